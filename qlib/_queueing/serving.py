"""First-come, first-served service by a team of identical servers.

Customers start in order of arrival, so all that matters of the past is the set of times at which
the servers come free. Each customer takes the earliest of them (Kiefer and Wolfowitz, 1955):

    start = max(arrival, earliest free time),

and that time is replaced by start + service.

The set is an array `free`, made by `empty_team`. Its first `size` entries are the times, with the
earliest at `free[0]`, and infinities fill the rest; so with no servers, nobody ever starts. A small
team's times are kept sorted, and a large team's as a binary heap. The results are the same.
"""

import numpy as np

from qlib._core.jit import inlined, kernel, leaf

# A pass over sorted times uses vector instructions, and so beats a heap for small teams.
LARGEST_SORTED = 256


@kernel
def empty_team(most: int) -> np.ndarray:
    """The free times of no servers, with room for `most` and for one infinity after them."""
    return np.full(most + 1, np.inf)


@inlined
def _is_heap(free: np.ndarray) -> bool:
    """Decided by the room and not by the size, so that it holds through every change of shift."""
    return len(free) - 1 > LARGEST_SORTED


@inlined
def _middle(earlier: float, time: float, later: float) -> float:
    """`time`, held between two others: min(max(earlier, time), later), without a branch."""
    time = earlier if earlier > time else time
    return time if time < later else later


@inlined
def occupy_earliest(free: np.ndarray, size: int, until: float) -> None:
    """Replace the earliest of `size` free times by `until`, which must be no earlier than it.

    Along a chain of rising times from the earliest, those before `until` move up one place, `until`
    follows them, and later ones stay. Sorted times are one such chain. In a heap, the chain goes
    from place p to the earlier of its children, 2p + 1 and 2p + 2, and has log2(size) links.
    """
    if _is_heap(free):
        place, child = 0, 1
        while child < size:
            child += free[child + 1] < free[child]
            free[place] = _middle(free[place], until, free[child])
            place, child = child, 2 * child + 1
        free[place] = _middle(free[place], until, np.inf)
    else:
        for place in range(size):
            free[place] = _middle(free[place], until, free[place + 1])


@leaf
def change_team(free: np.ndarray, size: int, wanted: int, now: float) -> None:
    """Go from `size` servers to `wanted`: the first to be free leave, or newcomers start `now`."""
    for remaining in range(size - 1, wanted - 1, -1):
        # The time in the last place takes over from the earliest, which is thereby dropped.
        moved, free[remaining] = free[remaining], np.inf
        if remaining:
            occupy_earliest(free, remaining, moved)
    for place in range(size, wanted):
        # A newcomer enters at the end, and rises past every later time.
        while place:
            ahead = (place - 1) // 2 if _is_heap(free) else place - 1
            if free[ahead] <= now:
                break
            free[place], place = free[ahead], ahead
        free[place] = now


@kernel
def first_come_first_served(
    arrival: np.ndarray, service: np.ndarray, servers: int, room: int
) -> np.ndarray:
    """When each service starts, or NaN for a customer who finds `room` others waiting.

    Arrivals are in order, and all servers are free from time zero. Since starts are in order too,
    the waiting room is full just when the customer admitted `room` places ago has yet to start.
    """
    start, admitted_start = np.empty(len(arrival)), np.empty(len(arrival))
    free, admitted = empty_team(servers), 0
    change_team(free, 0, servers, 0.0)
    for customer in range(len(arrival)):
        now = arrival[customer]
        full = admitted >= room and (room == 0 or admitted_start[admitted - room] > now)
        if full and free[0] > now:
            start[customer] = np.nan
            continue
        start[customer] = admitted_start[admitted] = max(now, free[0])
        admitted += 1
        occupy_earliest(free, servers, start[customer] + service[customer])
    return start
