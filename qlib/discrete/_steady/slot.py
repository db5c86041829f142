"""One slot's arrivals and departures, and the sequences in which the solver keeps its laws."""

import math
from typing import NamedTuple

import numpy as np

from qlib._core.jit import inlined, kernel

NEGLIGIBLE = 1e-18


class Slot(NamedTuple):
    """One slot of a queue: the pmfs, from 0, of arrivals and of departures when all are busy."""

    arrivals: np.ndarray
    departures: np.ndarray
    arrival_rate: float
    service_prob: float
    servers: int


class Law(NamedTuple):
    """A sequence that starts with `head`, after which each term is `ratio` times the last."""

    head: np.ndarray
    ratio: float


@inlined
def add_scaled(
    target: np.ndarray, to: int, source: np.ndarray, start: int, count: int, weight: float
) -> None:
    """target[to : to + count] += weight * source[start : start + count]."""
    # Unsigned indices spare the test for negative ones, which would stop vectorisation.
    for k in range(count):
        target[np.uint64(to + k)] += weight * source[np.uint64(start + k)]


@kernel
def count_pmf(mean: float, trials: float) -> np.ndarray:
    """The binomial pmf with this mean, or the Poisson one if `trials` is infinite.

    With mean m and n trials, p(k + 1) / p(k) = m (1 - k / n) / ((k + 1) (1 - m / n)). The recursion
    runs outwards from the mode, so that nothing overflows, and stops where terms are negligible.
    """
    last = int(min(trials, mean + 10 * math.sqrt(mean) + 25))
    mode = min(int(mean), last)
    failure = 1 - mean / trials
    pmf = np.zeros(last + 1)
    pmf[mode] = total = 1.0
    top = mode
    while top < last and pmf[top] > NEGLIGIBLE * min(mean, 1.0):
        pmf[top + 1] = pmf[top] * (mean * (1 - top / trials) / ((top + 1) * failure))
        top += 1
        total += pmf[top]
    while mode > 0 and pmf[mode] > NEGLIGIBLE:
        pmf[mode - 1] = pmf[mode] * (mode * failure / (mean * (1 - (mode - 1) / trials)))
        mode -= 1
        total += pmf[mode]
    for k in range(top + 1):
        pmf[k] /= total
    return pmf[: top + 1]
