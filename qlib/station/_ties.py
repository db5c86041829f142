"""Who took which turn, among customers whose arrivals share a stamp.

The m customers of a tie take the same m turns in any order, and the likelihood is the mean over
all m! orders. Using only the likeliest order would flatter a small number of servers, and a
random one a large number. So one order is drawn, with a chance q that is nearly its posterior
chance, and the likelihood is weighted by 1 / (m! q): an importance sample of that mean.
"""

import math

import numpy as np

from qlib._core.jit import kernel

# Any turn stays possible for anyone, since they may have jumped the queue.
_LEAST = 1e-6


@kernel
def _densities(lengths: np.ndarray, finished: np.ndarray, shape: float) -> np.ndarray:
    """A gamma density of mean 1, up to a constant; flat for a service that has not ended."""
    found = np.ones(len(lengths))
    for index, length in enumerate(lengths):
        if finished[index]:
            found[index] = _LEAST
            if length > 0:
                found[index] += math.exp((shape - 1) * math.log(length) - shape * (length - 1))
    return found


@kernel
def share_turns(
    turn: np.ndarray,
    end: np.ndarray,
    finished: np.ndarray,
    ties: np.ndarray,
    shape: float,
    uniform: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Deal out each tie's turns, earliest first.

    A turn t goes to a customer with chance proportional to g(end - t), over the sum of g(end - u)
    for the later turns u: that is, to whoever it suits better than the rest would.

    Args:
        turn, end: In units of a mean service.
        ties: Rows of the first customer of a tie, and the one after its last.
        shape: Of a gamma law g that is roughly the service law.

    Returns:
        For each customer, the index of the turn that they take, and their part of the log weight.
    """
    taken, log_weight = np.arange(len(turn)), np.zeros(len(turn))
    for first, stop in ties:
        ends, done = end[first:stop], finished[first:stop]
        later, waiting = np.zeros(stop - first), np.ones(stop - first)
        for dealing in (False, True):
            # The first pass sums g over all the turns, and the second takes each away again.
            for place in range(first, stop):
                if place == first or turn[place] != turn[place - 1]:
                    suits = _densities(ends - turn[place], done, shape)
                if not dealing:
                    later += suits
                    continue
                later -= suits
                chances = waiting * suits / np.maximum(later, _LEAST)
                running = np.cumsum(chances)
                pick = np.searchsorted(running, uniform[place] * running[-1], side="right")
                waiting[pick], taken[first + pick] = 0.0, place
                log_weight[first + pick] = -math.log((stop - place) * chances[pick] / running[-1])
    return taken, log_weight
