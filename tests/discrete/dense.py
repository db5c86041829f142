"""The slow and obvious solution, which shares no code with qlib: a truncated matrix."""

import numpy as np
from scipy import stats


def dense(rate, prob, servers, arrivals, size, slots=200):
    """Occupancy after arrivals and after departures, wait, and the share turned away.

    There is room for `size - 1` customers.
    """
    n = np.arange(size)
    batch = stats.poisson(rate) if arrivals == "poisson" else stats.bernoulli(rate)
    gap = n[:, None] - n
    leave = stats.binom.pmf(gap, np.minimum(n, servers)[:, None], prob)
    join = np.where(gap <= 0, batch.pmf(n)[abs(gap)], 0.0)
    join[:, -1] = batch.sf(size - 2 - n)
    system = (leave @ join).T - np.eye(size)
    system[-1] = 1
    present = np.linalg.solve(system, np.eye(size)[-1])
    left = present @ leave
    ahead = np.convolve(left, batch.sf(n) / rate)[: size - 1]
    admitted = ahead.sum()
    within = [
        ahead @ stats.binom.sf(n[:-1] - servers, servers * k, prob) / admitted for k in range(slots)
    ]
    return present, left, np.diff(within, prepend=0), 1 - admitted


def gap_between(first, second):
    """The largest difference between two pmfs, one of which may have been cut short."""
    size = min(len(first), len(second))
    return np.abs(first[:size] - second[:size]).max()
