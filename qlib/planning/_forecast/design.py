"""The profile model's priors, as independent normal effects on the log of the rate."""

from typing import NamedTuple

import numpy as np
from scipy import fft, special

from qlib.planning._forecast.density import SPREADS, WEEKDAYS, Cells, Design

STATES = ("ordinary", "surge", "lull")
SPREAD_NAMES = ("roughness", "weekday_spread", "shape_spread", "drift", "swell", "day_spread")
MEMORY_DAYS = {"drift": 28.0, "swell": 3.0}
"""The correlation times of the two parts of a day's level that later days inherit."""

# Medians, and standard deviations of the log, in the order of SPREAD_NAMES and of STATES.
_SPREAD_PRIORS = ((0.4, 0.7), (0.15, 0.8), (0.07, 0.8), (0.08, 0.8), (0.08, 0.8), (0.05, 0.8))
_STATE_SPREAD_PRIORS = ((0.08, 0.8), (0.2, 0.4), (0.6, 0.4))
_LOG_MULTIPLIER_MEDIANS = (0.5, 0.8)
_HOURS_BETWEEN, _HOURS_WITHIN = 30.0, 1.0
_LEVEL_SD = 2.0
_MOST_TERMS = 24


class Layout(NamedTuple):
    """The days (numbered on the calendar), and how many intervals of how many hours each has."""

    day_numbers: np.ndarray
    intervals: int
    hours: float


def make_cells(counts: np.ndarray, exposure: np.ndarray, weekday: np.ndarray) -> Cells:
    """Counts (day, interval) in the form that spares the kernel most of its gamma functions."""
    distinct, which = np.unique(np.where(exposure > 0, counts, 0), return_inverse=True)
    return Cells(
        distinct.astype(float),
        np.ascontiguousarray(which.reshape(counts.shape), np.int64),
        np.array(exposure, float, order="C"),
        np.array(weekday, np.int64),
    )


def correlation(part: str, days: np.ndarray) -> np.ndarray:
    """The correlation of the "drift" or the "swell" among these day numbers."""
    return np.exp(-np.abs(np.subtract.outer(days, days)) / MEMORY_DAYS[part])


def make_design(layout: Layout, states: int, typical: float) -> Design:
    """The prior, centred on a `typical` count. The data have yet to fill in `precision`."""
    intervals, days = layout.intervals, len(layout.day_numbers)
    terms = min(intervals, round(intervals * layout.hours) + 1, _MOST_TERMS)
    frequency = np.pi * np.arange(1, intervals) / intervals
    sizes, components = np.linalg.eigh(correlation("drift", layout.day_numbers))

    # Cosines are the principal components of a random walk, which the daily profile is taken to be.
    daily = np.zeros((intervals, SPREADS + 1))
    daily[0, SPREADS] = intervals * _LEVEL_SD**2
    daily[1:, 0] = layout.hours / (2 - 2 * np.cos(frequency))
    # A weekday has a level, and a shape whose departures from the daily one last about an hour.
    weekly = np.zeros((terms, SPREADS + 1))
    spectrum = 1 / (1 + (frequency[: terms - 1] / layout.hours) ** 2)
    weekly[0, 1] = intervals
    weekly[1:, 2] = intervals * spectrum / (spectrum.sum() or 1)
    levels = np.zeros((days, SPREADS + 1))
    # The drift's components are all but the swell's too; what correlation is left is dropped.
    swell = (components * (correlation("swell", layout.day_numbers) @ components)).sum(axis=0)
    levels[:, 3], levels[:, 4], levels[:, 5] = np.maximum(sizes, 0), swell, 1.0

    weights = np.vstack([daily, *[weekly] * WEEKDAYS, levels])
    cosines = fft.idct(np.eye(intervals), axis=0, norm="ortho")
    mean, sd = np.array(_scalar_priors(layout.hours, states)).T.copy()
    return Design(
        np.ascontiguousarray(cosines),
        np.ascontiguousarray(components),
        terms,
        float(np.log(typical)),
        weights,
        np.zeros(len(weights)),
        mean,
        sd,
    )


def _scalar_priors(hours: float, states: int) -> list[tuple[float, float]]:
    spreads = (*_SPREAD_PRIORS, *_STATE_SPREAD_PRIORS[:states])
    priors = [(np.log(median), sd) for median, sd in spreads]
    # With long intervals an episode fills one of them, and must still be rare.
    hours = min(hours, 2.0)
    leave = -np.expm1(-hours / _HOURS_WITHIN)
    for median in _LOG_MULTIPLIER_MEDIANS[: states - 1]:
        priors.append((np.log(median), 0.35))
        priors.append((np.log(hours / _HOURS_BETWEEN), 0.8))
        priors.append((special.logit(leave), 0.6))
    return priors


def variances(design: Design, scalars: np.ndarray) -> np.ndarray:
    """The prior variance of each effect, (..., effect), given the rest of a position."""
    squares = np.exp(2 * scalars[..., :SPREADS])
    weights = design.weights
    return np.einsum("...h,jh->...j", squares, weights[:, :SPREADS]) + weights[:, SPREADS]


def scales(design: Design, scalars: np.ndarray) -> np.ndarray:
    """What turns standardised values into effects."""
    variance = variances(design, scalars)
    return np.sqrt(variance / (1 + variance * design.precision))


def profile_and_levels(design: Design, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Log profiles (draw, weekday, interval) and log day levels (draw, day) at these positions."""
    count, days = len(design.precision), len(design.components)
    effects = positions[:, :count] * scales(design, positions[:, count:])
    cosines, intervals = design.cosines, len(design.cosines)
    weekly = effects[:, intervals:-days].reshape(len(effects), WEEKDAYS, -1)
    # Unlike a matrix product, einsum rounds a draw alike however many are taken with it.
    daily = np.einsum("nj,tj->nt", effects[:, :intervals], cosines)
    profile = (
        design.centre
        + daily[:, None]
        + np.einsum("nwj,tj->nwt", weekly, cosines[:, : design.terms])
    )
    return profile, np.einsum("nj,dj->nd", effects[:, -days:], design.components)


def normal_equations(
    cells: Cells, design: Design, weight: np.ndarray, response: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """X'WX and X'Wy for the regression of `response` (day, interval) on the effects."""
    weekly = np.kron(np.eye(WEEKDAYS), design.cosines[:, : design.terms])
    profile = np.hstack([np.tile(design.cosines, (WEEKDAYS, 1)), weekly])
    levels = design.components
    member = np.eye(WEEKDAYS)[cells.weekday]
    shared = (member[:, :, None] * weight[:, None, :]).reshape(len(weight), -1)
    cross = profile.T @ shared.T @ levels
    information = np.block(
        [
            [(profile.T * shared.sum(axis=0)) @ profile, cross],
            [cross.T, (levels.T * weight.sum(axis=1)) @ levels],
        ]
    )
    weighted = weight * response
    pull = np.r_[profile.T @ (member.T @ weighted).ravel(), levels.T @ weighted.sum(axis=1)]
    return information, pull
