"""The model's priors: a day's log rate as a sum of terms, each a regression over the days.

The log rate in interval t of day d is centre + Σ_j basis[t, j] × term_j(d). Term 0 is the day's
level and the others make up its shape. Each term is

    Σ_c column_c(d) × effect_c  +  three parts that wander  +  a part of the day's own,

all normal and independent under the prior, with variances that are set by the `SPREADS`.
"""

from typing import NamedTuple

import numpy as np

from qlib.planning._forecast.regressors import Column

MEMORY_DAYS = {"trend": 365.0, "drift": 28.0, "swell": 3.0}
"""The correlation times of the three wandering parts, which later days inherit."""
WANDERING = len(MEMORY_DAYS)

# Each spread's prior median, and the standard deviation of its log.
LEVEL_SPREADS = {
    "weekday_spread": (0.15, 0.8),
    "trend": (0.05, 0.9),
    "drift": (0.05, 0.9),
    "swell": (0.06, 0.8),
    "day_spread": (0.04, 0.8),
    "month_spread": (0.015, 1.0),
    "date_spread": (0.01, 1.0),
    "season_spread": (0.08, 1.0),
    "season_detail": (0.02, 1.0),
    "holiday_spread": (0.12, 0.7),
}
SHAPE_SPREADS = {
    "roughness": (0.4, 0.7),
    "shape_spread": (0.07, 0.8),
    "shape_drift": (0.015, 0.8),
    "shape_swell": (0.02, 0.8),
    "wiggle": (0.04, 0.8),
    "calendar_shape": (0.02, 0.8),
    "holiday_shape": (0.1, 0.7),
}
SPREADS = LEVEL_SPREADS | SHAPE_SPREADS
_FIXED = len(SPREADS)  # the place, after the spreads, of variances that depend on none

# The spread of each wandering part and of the own part: in the level, and (scaled) in the shape.
# Counts can hardly tell the shape's two slow parts apart, so these share a spread.
_MOVING = {
    "trend": ("shape_drift", 2.0),
    "drift": ("shape_drift", 1.0),
    "swell": ("shape_swell", 1.0),
    "day_spread": ("wiggle", 1.0),
}
# How many hours a change of shape lasts: a weekday's own, and any other.
_WEEKDAY_HOURS, _SHAPE_HOURS = 1.5, 6.0
_MOST_RELATIVE_CHANGE = 2.5
_CALENDAR_TERMS = 8  # the calendar changes only the broadest terms of the shape

UNUSUAL_SHARE = 0.02
"""The share of days whose level is far from the rest, for reasons that the calendar lacks."""
_UNUSUAL_FACTOR, _LEAST_UNUSUAL_SD = 4.0, 0.15


class Terms(NamedTuple):
    """Curves over the day, and how much of a unit spread of each kind falls to each curve."""

    basis: np.ndarray  # (interval, term); zero in the intervals that the model leaves out
    profile: np.ndarray  # (term,), as are the next two
    weekday: np.ndarray
    other: np.ndarray


def make_terms(information: np.ndarray, usual: np.ndarray, hours: float) -> Terms:
    """A constant, then ever faster waves, for intervals of this many `hours`.

    They are the principal components of a change of shape, made orthogonal under the `information`
    that a usual day's counts hold about each interval. So a day's counts measure each term almost
    apart from the others. A change is relatively larger where the `usual` count is small, as at
    the edges of the day: it is even on the scale of the count's square root.
    """
    used = np.flatnonzero(information > 0)
    share, at = information[used] / information.sum(), hours * used
    apart = np.abs(np.subtract.outer(at, at))
    size = np.minimum(np.sqrt(usual[used].mean() / usual[used]), _MOST_RELATIVE_CHANGE)
    weekday, other = (
        np.outer(size, size) * np.exp(-apart / length) for length in (_WEEKDAY_HOURS, _SHAPE_HOURS)
    )
    walk = -apart / 2  # the profile is a random walk, and this is its covariance once centred
    root = np.sqrt(share)[:, None] * (np.eye(len(used)) - share)  # centres a curve, and weighs it
    waves = np.linalg.eigh(root @ other @ root.T)[1][:, :0:-1]
    waves *= np.where(waves[0] < 0, -1, 1)
    basis = np.zeros((len(information), len(used)))
    basis[used] = np.column_stack([np.ones(len(used)), waves / np.sqrt(share)[:, None]])
    measure = waves.T @ root  # from a curve to its terms

    def variances(covariance: np.ndarray) -> np.ndarray:
        return np.r_[0.0, ((measure @ covariance) * measure).sum(axis=1)]

    return Terms(basis, *map(variances, (walk, weekday, other)))


class Design(NamedTuple):
    """The prior of every term.

    A term's unknowns are its columns' effects, its wandering parts and the day's own part, in that
    order. Their variances are `weights` (term, unknown, spread) times the spreads squared.
    """

    centre: float
    terms: Terms
    weights: np.ndarray

    def variances(self, spreads: np.ndarray) -> np.ndarray:
        """(..., term, unknown), from `spreads` (..., spread) in the order of `SPREADS`."""
        return np.tensordot(squares(spreads), self.weights, (-1, -1))

    def log_rate(self, terms: np.ndarray) -> np.ndarray:
        """The log of an ordinary interval's mean count, (..., interval), from (..., term)."""
        return self.centre + terms @ self.terms.basis.T


def make_design(centre: float, terms: Terms, columns: list[Column]) -> Design:
    """The prior for these regressors, about a typical log count `centre`."""
    place = {name: index for index, name in enumerate([*SPREADS, None])}
    weights = np.zeros((len(terms.other), len(columns) + WANDERING + 1, _FIXED + 1))
    broad = terms.other * (np.arange(len(terms.other)) <= _CALENDAR_TERMS)
    shares = {"roughness": terms.profile, "shape_spread": terms.weekday}
    for index, column in enumerate(columns):
        weights[0, index, place[column.spread]] = column.scale**2
        if column.shape:
            weights[:, index, place[column.shape]] = shares.get(column.shape, broad)
    for index, (of_level, (of_shape, scale)) in enumerate(_MOVING.items(), len(columns)):
        weights[0, index, place[of_level]] = 1.0
        weights[:, index, place[of_shape]] = scale**2 * terms.other
    return Design(centre, terms, weights)


def squares(spreads: np.ndarray) -> np.ndarray:
    """The spreads squared, and a 1 for the fixed variances."""
    return np.concatenate([spreads**2, np.ones((*spreads.shape[:-1], 1))], axis=-1)


def decay(gaps: np.ndarray) -> np.ndarray:
    """The share of each wandering part that is left after these gaps in days, (..., part)."""
    return np.exp(-np.divide.outer(gaps, list(MEMORY_DAYS.values())))


def unusual_variance(spreads: np.ndarray) -> np.ndarray:
    """The further variance of an unusual day's level, given `spreads` (..., spread)."""
    names = list(SPREADS)
    usual = np.hypot(spreads[..., names.index("swell")], spreads[..., names.index("day_spread")])
    return np.maximum(_UNUSUAL_FACTOR * usual, _LEAST_UNUSUAL_SD) ** 2
