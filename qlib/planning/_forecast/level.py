"""A day's level with its surges and lulls summed out, by quadrature.

Each count's normal measurement is made on its own. So between them they miss that several high
counts running may be either one surge or a busy day: they settle on one reading, and are too sure
of it. The level is a single number, so its posterior can instead be worked out on a grid:

    p(level | the day's counts) ∝ prior(level) × Σ_paths P(path) Π_t P(count_t | level, state_t).

The sum is the hidden chain's forward pass. The doubt about the day's shape enters as further noise
in each interval. That leaves out its correlation between intervals, so only the *difference* from
the normal measurements' answer, by the same shortcut and on the same grid, moves the level.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from qlib.planning._forecast.cells import MOST_DOUBT, Cells, Normal
from qlib.planning._forecast.design import UNUSUAL_SHARE
from qlib.planning._forecast.states import Environment, count_law, forward, log_chances

_GRID = np.linspace(-4.0, 4.0, 11)[:, None]  # in sds
_TINY = 1e-12
_ENTRIES_AT_ONCE = 200_000
# A day with two readings can leave more doubt than its prior had, which no measurement can express.
_LEAST_PRECISION = 0.25


class LevelPrior(NamedTuple):
    """What the other days say of each day's level, if it is a usual day; and an unusual one's."""

    usual: Normal
    further: float

    def log_density(self, levels: np.ndarray) -> np.ndarray:
        """At `levels` (point, day), up to a constant."""
        mean, usual = self.usual
        kinds = (1 - UNUSUAL_SHARE, usual), (UNUSUAL_SHARE, usual + self.further)
        logs = [np.log(share / v**0.5) - (levels - mean) ** 2 / (2 * v) for share, v in kinds]
        return np.logaddexp(*logs)


def correct_level(
    cells: Cells, terms: Normal, measured: Normal, level: LevelPrior, world: Environment
) -> None:
    """Put the quadrature's answer into the `measured` terms, and move the `cells`' rates with it.

    Args:
        terms: The prior (day, term) from which `Cells.measure_terms` made `measured`.
    """
    prior = Normal(terms.mean[:, 0], terms.variance[:, 0])
    settled = _product(prior, measured.mean[:, :1], 1 / measured.variance[:, :1])
    doubt = np.minimum(terms.variance[:, 1:] @ cells.design.terms.basis[:, 1:].T ** 2, MOST_DOUBT)
    shape = Normal(cells.design.log_rate(terms.mean) - prior.mean[:, None], doubt)
    values, precisions = cells.value - shape.mean, cells.weight / (1 + cells.weight * doubt)
    rough = _product(prior, values, precisions)

    # Half the points lie around the present reading, and half wherever another might be.
    around = [law.mean + _GRID * np.sqrt(law.variance) for law in (rough, level.usual)]
    levels = np.sort(np.vstack(around), axis=0)
    normal = levels * (precisions * values).sum(axis=1) - levels**2 * precisions.sum(axis=1) / 2
    exact = _log_likelihood(cells, shape, levels, world)
    before, after = (_moments(levels, logs + level.log_density(levels)) for logs in (normal, exact))
    moved = after.mean - before.mean
    # The grid may be too coarse to measure a distant reading's width, so it only ever widens.
    variance = np.maximum(rough.variance * after.variance / before.variance, settled.variance)

    least = _LEAST_PRECISION / np.maximum(measured.variance[:, 0], prior.variance)
    noise = 1 / np.maximum(1 / variance - 1 / prior.variance, least)
    error = (settled.mean + moved - prior.mean) * (1 + noise / prior.variance)
    measured.mean[:, 0], measured.variance[:, 0] = prior.mean + error, noise
    for rate in (cells.rate, cells.unseen):
        rate.mean[:] += moved[:, None]


def _product(prior: Normal, values: np.ndarray, precisions: np.ndarray) -> Normal:
    """Each day's posterior, given normal measurements (day, measurement)."""
    variance = 1 / (1 / prior.variance + precisions.sum(axis=1))
    return Normal(variance * (prior.mean / prior.variance + (precisions * values).sum(1)), variance)


def _moments(levels: np.ndarray, logs: np.ndarray) -> Normal:
    """The mean and variance of a log density on a sorted grid (point, day), by trapezoids."""
    weights = special.softmax(logs, axis=0) * np.gradient(levels, axis=0)
    mean = np.average(levels, axis=0, weights=weights)
    return Normal(mean, np.average((levels - mean) ** 2, axis=0, weights=weights) + _TINY)


def _log_likelihood(
    cells: Cells, shape: Normal, levels: np.ndarray, world: Environment
) -> np.ndarray:
    """The log chance of each day's counts at `levels` (point, day), up to a constant."""
    found, step = (
        np.empty(levels.shape),
        1 + _ENTRIES_AT_ONCE // (cells.calls[0].size * len(levels)),
    )
    for days in (slice(first, first + step) for first in range(0, len(cells.calls), step)):
        log_mean = shape.mean[days] + cells.offset[days] + levels[:, days, None]
        law = count_law(log_mean, shape.variance[days], world)
        logs = log_chances(cells.calls[days, :, None], *law) * cells.seen[days, :, None]
        found[:, days] = forward(logs, world.time_share, world.transition).log_likelihood
    return found
