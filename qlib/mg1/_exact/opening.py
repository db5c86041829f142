"""The queue with which each period opens, when there are enough periods to learn its size from.

Where customers come by appointment, or gather before the doors open, the server starts with much
of the period's work in hand. Idle spells are then rare and, as few are still to come, long. A model
that opens near empty can explain long idle spells only by a low load. It must then find many short
ones too, and it takes them out of the services, whose mean comes out too low.

So the backlog at each opening is geometric, with one mean for all periods, `opening_queue`. Its
prior is uniform in the logarithm, from next to nobody to several times a period's customers.
"""

import math

import numpy as np

from qlib._core.jit import kernel

_LEAST_MEAN, _MOST_PERIODS_OF_WORK = 0.05, 4
_NEGLIGIBLE = 1e-16


def log_bounds(gaps: int, periods: int) -> tuple[float, float]:
    """The range of the log of `opening_queue`, for a record of this size."""
    return math.log(_LEAST_MEAN), math.log(_MOST_PERIODS_OF_WORK * gaps / periods)


@kernel
def opening_law(mean: float, most: int) -> np.ndarray:
    """P(backlog = j) = (1 - r) r^j, with r = mean / (1 + mean); the last entry takes the tail.

    `most` is the period's number of gaps, since a backlog that large already lasts to its end.
    """
    ratio = mean / (1 + mean)
    chances = np.empty(min(most, int(math.log(_NEGLIGIBLE) / math.log(ratio))) + 1)
    tail = 1.0
    for backlog in range(len(chances) - 1):
        chances[backlog] = tail * (1 - ratio)
        tail *= ratio
    chances[-1] = tail
    return chances


def log_busy_share(log_load: np.ndarray, share_waiting: np.ndarray) -> np.ndarray:
    """Roughly the log of the share of a period for which the server works.

    If a share x of a period's customers are there as it opens, it lasts max(1, (1 - x) / load)
    times as long as their services. For x exponential with mean m = `share_waiting`, and with
    d = max(1 - load, 0), that averages 1 + (d - m (1 - exp(-d / m))) / load. The sampler uses this
    only to straighten its coordinates, so the approximation does not touch the posterior.
    """
    spare = -np.expm1(np.minimum(log_load, 0))
    unfilled = spare + share_waiting * np.expm1(-spare / share_waiting)
    return -np.log1p(unfilled * np.exp(-log_load))
