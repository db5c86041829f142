"""The simulator's inner loop."""

import numpy as np

from qlib._core.jit import kernel


@kernel
def first_come_first_served(
    arrival: np.ndarray, service: np.ndarray, servers: int, room: int
) -> np.ndarray:
    """When each service starts, or NaN for a customer who finds `room` others waiting."""
    start, admitted = np.empty(len(arrival)), np.empty(len(arrival))
    free = np.zeros(servers)  # a heap of the times at which the servers come free
    count = 0
    for customer in range(len(arrival)):
        now = arrival[customer]
        if free[0] > now and count >= room and (room == 0 or admitted[count - room] > now):
            start[customer] = np.nan
            continue
        start[customer] = admitted[count] = max(now, free[0])
        count += 1
        until, place = start[customer] + service[customer], 0
        while 2 * place + 1 < servers:
            child = 2 * place + 1
            child += child + 1 < servers and free[child + 1] < free[child]
            if free[child] >= until:
                break
            free[place], place = free[child], child
        free[place] = until
    return start
