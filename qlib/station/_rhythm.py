"""What a log's days show that one service law for everyone does not.

A real ward discharges at set hours, and some days are slow throughout. A range for the number
present that ignores this is off centre and too narrow. Both effects are estimated by moments: what
the log shows beyond chance is taken as real, so that they vanish where the one law is true.
"""

import numpy as np

from qlib.station._answers import Station, replayed
from qlib.station._visits import Visits

_FEWEST_DAYS = 5


def day_spread(day: np.ndarray, service: np.ndarray) -> float:
    """The relative sd of the true mean service between days, given each service's `day`."""
    group = np.unique(day, return_inverse=True)[1]
    sizes = np.bincount(group)
    if len(sizes) < _FEWEST_DAYS or not service.var():
        return 0.0
    ratio = service / service.mean()
    excess = (np.bincount(group, ratio) / sizes - 1) ** 2 - ratio.var() / sizes
    return float(np.sqrt(max(0.0, np.average(excess, weights=sizes))))


def day_factors(day: np.ndarray, spread: float, rng: np.random.Generator) -> np.ndarray:
    """For each entry of `day`, that day's lognormal factor, which has mean 1 and this sd."""
    distinct, group = np.unique(day, return_inverse=True)
    width = np.sqrt(np.log1p(spread**2))
    return rng.lognormal(-(width**2) / 2, width, len(distinct))[group]


def clock_factors(
    visits: Visits, drawn: list[Station], times: np.ndarray, day: float, rng: np.random.Generator
) -> np.ndarray:
    """At the time of day of each of `times`, the log's number present over the model's.

    The model's is the mean over replays of the log's arrivals, one for each of `drawn`. Each day's
    own level is taken out first, so the factors move people between hours and add none.
    """
    seconds, which = np.unique(np.rint(times / day * 86_400) % 86_400, return_inverse=True)
    # The first and the last day are only partly covered.
    days = np.unique(visits.arrival // day)[1:-1]
    if len(days) < _FEWEST_DAYS:
        return np.ones(len(times))
    moments = day * (days[:, None] + seconds / 86_400)

    def present(end: np.ndarray) -> np.ndarray:
        came = visits.arrival.searchsorted(moments, "right")
        return came - np.sort(end).searchsorted(moments, "right")

    ends = (visits.arrival + np.add(*replayed(one, visits.arrival, rng)) for one in drawn)
    seen, expected = present(visits.end), np.mean([present(end) for end in ends], axis=0)
    level = seen.sum(axis=1) / np.maximum(expected.sum(axis=1), 1e-9)
    errors = seen - level[:, None] * expected
    error, chance = errors.mean(axis=0), errors.var(axis=0, ddof=1) / len(days)
    real = max(0.0, np.mean(error**2 - chance))
    shrunk = error * real / np.maximum(real + chance, 1e-9)
    return np.maximum(0, 1 + shrunk / np.maximum(expected.mean(axis=0), 1e-9))[which]
