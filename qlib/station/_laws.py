"""Service laws by their mean and spread, and the chance that each gives to a recorded length."""

from functools import cache
from typing import Any

import numpy as np
from scipy import special, stats

from qlib._queueing.laws import CODES, GAMMA, LOGNORMAL, Law, log_power_mean, log_variation

FAMILIES = ("exponential", "gamma", "lognormal", "weibull")
AUTO = FAMILIES[1:]
"""The families that "auto" weighs. The exponential law is a gamma and a Weibull law already."""

# A bin ends this many times as far from zero as it begins, unless it is of the finest width.
GROWTH = 1.02
# Past this many ticks, rounding blurs a length by too little to matter.
_BLURRED_TICKS = 16
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
# No length is impossible, so one mistyped stamp cannot decide a fit.
_LEAST_CHANCE = 1e-10


@cache
def _weibull_table() -> tuple[np.ndarray, np.ndarray]:
    """Rising values of the log cv, and the log shape that gives each."""
    log_shapes = np.linspace(8, -2.5, 4000)
    return log_variation(CODES["weibull"], np.exp(log_shapes)), log_shapes


def law_of(family: str, mean: Any, cv: Any) -> Law:
    """The member of a family with this mean and cv (sd over mean); arrays give arrays."""
    code = CODES[family]
    if code == GAMMA:
        shape = np.ones_like(cv) if family == "exponential" else cv**-2.0
    elif code == LOGNORMAL:
        shape = np.sqrt(np.log1p(cv**2))
    else:
        shape = np.exp(np.interp(np.log(cv), *_weibull_table()))
    return Law(code, shape, mean / np.exp(log_power_mean(code, shape, 1.0, 1)))


def frozen(law: Law) -> Any:
    """The same law as a `scipy.stats` distribution."""
    family = {GAMMA: stats.gamma, LOGNORMAL: stats.lognorm}.get(law.family, stats.weibull_min)
    return family(law.first, scale=law.second)


def survival(law: Law, time: np.ndarray) -> np.ndarray:
    """The chance that a service lasts longer than a positive `time`."""
    ratio = time / law.second
    if law.family == GAMMA:
        return special.gammaincc(law.first, ratio)
    if law.family == LOGNORMAL:
        return special.ndtr(-np.log(ratio) / law.first)
    with np.errstate(over="ignore"):
        return np.exp(-(ratio**law.first))


def draw_beyond(law: Law, elapsed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Whole service times, each given that it is longer than the time `elapsed` so far."""
    with np.errstate(divide="ignore"):
        level = (1 - rng.random(len(elapsed))) * survival(law, elapsed)
        if law.family == GAMMA:
            ratio = special.gammainccinv(law.first, level)
        elif law.family == LOGNORMAL:
            ratio = np.exp(-law.first * special.ndtri(level))
        else:
            ratio = (-np.log(level)) ** (1 / law.first)
    # A service that has lasted beyond all that the law allows is taken to end now.
    return np.where(level > 0, np.maximum(law.second * ratio, elapsed), elapsed)


class Bins:
    """Narrow ranges of length, so that a law is evaluated for each range and not each customer.

    The table of `chances` has a column for a service that ended within each range, then one for a
    service still under way within each, and last the columns `impossible` and `certain`. The first
    kind is a density, the range's chance over its width, since one recorded end falls in ranges of
    different widths under different numbers of servers.
    """

    def __init__(self, longest: float, tick: float, finest: float) -> None:
        """Cover lengths up to the `longest`, in multiples of the tick, or else of `finest`."""
        self.tick, least = tick, tick or finest
        steps = np.ceil(np.log(max(longest / least, 1)) / np.log(GROWTH))
        multiples = np.unique(np.ceil(np.r_[0, GROWTH ** np.arange(steps + 2)]))
        self.upper_edges = least * (multiples + 0.5)
        self.impossible, self.certain = 2 * len(self.upper_edges), 2 * len(self.upper_edges) + 1
        self._widths = np.diff(self.upper_edges, prepend=-tick / 2)
        # A length between two rounded stamps passes an edge with the law's chance of passing a
        # point placed at random in the tick around that edge.
        self._blurred = int(np.sum(self.upper_edges < _BLURRED_TICKS * tick))
        around = self.upper_edges[: self._blurred, None] + tick * _NODES / 2
        self._times = np.r_[around.ravel(), self.upper_edges[self._blurred :]]

    def columns(self, length: np.ndarray, finished: np.ndarray) -> np.ndarray:
        """The column for each service, from its length so far; negative if it has yet to start."""
        bins = np.searchsorted(self.upper_edges, length)
        begun = length > -self.tick / 2
        return np.where(
            finished,
            np.where(begun, bins, self.impossible),
            np.where(length > self.tick / 2, len(self.upper_edges) + bins, self.certain),
        )

    def chances(self, family: str, mean: np.ndarray, cv: np.ndarray) -> np.ndarray:
        """The table (law, column) for some laws of one family."""
        values = survival(law_of(family, mean[:, None], cv[:, None]), self._times)
        around, sharp = np.hsplit(values, [self._blurred * len(_NODES)])
        blurred = around.reshape(len(mean), self._blurred, len(_NODES)) @ _WEIGHTS / 2
        ones = np.ones((len(mean), 1))
        beyond = np.hstack([ones, blurred, sharp])
        ended, under_way = -np.diff(beyond), (beyond[:, :-1] + beyond[:, 1:]) / 2
        density = (ended + _LEAST_CHANCE) / self._widths
        return np.hstack([density, under_way + _LEAST_CHANCE, 0 * ones, ones])
