"""How the mean service time varies with the hour of arrival and from day to day.

The fit has one law for everyone. On a real ward, those who come at night stay longer and some days
are slow throughout, and a range for the number present that ignores this is too narrow.
"""

from typing import NamedTuple

import numpy as np

_FEWEST_DAYS = 5


class Pace(NamedTuple):
    """Factors on service times: one for each hour of the day, and the sd of a whole day's."""

    by_hour: np.ndarray = np.ones(24)
    day_spread: float = 0.0

    @classmethod
    def of(cls, days: np.ndarray, service: np.ndarray) -> "Pace":
        """Estimate it from services, and their arrivals in days since a midnight."""
        day = np.unique(np.floor(days), return_inverse=True)[1]
        if len(service) == 0 or day.max() + 1 < _FEWEST_DAYS or not service.var():
            return cls()
        ratio, hour = service / service.mean(), _hour(days)
        by_hour = np.ones(24)
        hours, group = np.unique(hour, return_inverse=True)
        by_hour[hours] = _group_factors(group, ratio)[0]
        return cls(by_hour, _group_factors(day, ratio / by_hour[hour])[1])

    def draw(self, days: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A factor for each arrival, with a fresh one of mean 1 for each day."""
        distinct, day = np.unique(np.floor(days), return_inverse=True)
        width = np.sqrt(np.log1p(self.day_spread**2))
        return self.by_hour[_hour(days)] * rng.lognormal(-(width**2) / 2, width, len(distinct))[day]


def _hour(days: np.ndarray) -> np.ndarray:
    return np.floor(24 * days).astype(int) % 24


def _group_factors(group: np.ndarray, ratio: np.ndarray) -> tuple[np.ndarray, float]:
    """Each group's mean, shrunk towards 1, and the sd of the groups' true means.

    A mean of n ratios varies by var / n through chance alone, and what the groups show beyond that
    is real (the method of moments). Each mean keeps the real share of its variance.
    """
    sizes = np.bincount(group)
    means, chance = np.bincount(group, ratio) / sizes, ratio.var() / sizes
    real = max(0.0, np.average((means - 1) ** 2 - chance, weights=sizes))
    return 1 + (means - 1) * real / (real + chance), float(np.sqrt(real))
