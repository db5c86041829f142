"""When each customer's turn comes, and the likelihood of the service times that follow from it.

Customers are in order of arrival. With c servers, a customer's turn comes when fewer than c of
those who came earlier are still present:

    turn = max(arrival, the c-th latest end among earlier customers).
"""

import math
from typing import NamedTuple

import numpy as np

from qlib._core.jit import kernel
from qlib._queueing.serving import change_team, empty_team, occupy_earliest

_LARGE = 1e100


class Waiters(NamedTuple):
    """Customers whose turn came after their arrival, grouped by two columns of a table of chances.

    Attributes:
        in_turn: The column for the time from their turn to their end.
        at_once: The column for their whole stay, which is their service if they jumped the queue.
        size: How many there are with this pair.
    """

    in_turn: np.ndarray
    at_once: np.ndarray
    size: np.ndarray


@kernel
def turns(arrival: np.ndarray, end: np.ndarray, servers: int) -> np.ndarray:
    """Each customer's turn, from everyone's end. The team holds the c latest ends so far."""
    turn, latest = np.empty(len(arrival)), empty_team(servers)
    change_team(latest, 0, servers, -np.inf)
    for customer in range(len(arrival)):
        turn[customer] = max(arrival[customer], latest[0])
        if end[customer] > latest[0]:
            occupy_earliest(latest, servers, end[customer])
    return turn


@kernel
def serve(arrival: np.ndarray, service: np.ndarray, jumps: np.ndarray, servers: int) -> np.ndarray:
    """Each customer's start, from everyone's service: their turn, or their arrival if they jump."""
    start, latest = np.empty(len(arrival)), empty_team(servers)
    change_team(latest, 0, servers, -np.inf)
    for customer in range(len(arrival)):
        now = arrival[customer]
        start[customer] = now if jumps[customer] else max(now, latest[0])
        if start[customer] + service[customer] > latest[0]:
            occupy_earliest(latest, servers, start[customer] + service[customer])
    return start


@kernel
def log_ratio(chances: np.ndarray, jump_share: np.ndarray, waiters: Waiters) -> np.ndarray:
    """The log likelihood of a number of servers, less that of unlimited servers.

    With g the density of a service time and ε the share who jump, this is the sum over those who
    would have waited of log(ε + (1 - ε) g(end - turn) / g(end - arrival)).

    Args:
        chances: g, as (point, column), for several points in the space of parameters.
        jump_share: ε at each point.
    """
    total = np.zeros(len(chances))
    for point in range(len(chances)):
        chance, share, product = chances[point], jump_share[point], 1.0
        for group in range(len(waiters.size)):
            ratio = chance[waiters.in_turn[group]] / chance[waiters.at_once[group]]
            factor = share + (1 - share) * ratio
            if waiters.size[group] > 1:
                total[point] += waiters.size[group] * math.log(factor)
                continue
            # Most groups are of one, and multiplying their factors spares a logarithm for each.
            product *= factor
            if not 1 / _LARGE < product < _LARGE:
                total[point] += math.log(product)
                product = 1.0
        total[point] += math.log(product)
    return total
