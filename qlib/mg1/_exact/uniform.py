"""The likelihood for uniform service as polynomials, which is what makes short records quick.

The likelihood is λ^n / range^n times the integral of exp(-λ v_n) over the arrival times v that fit
the gaps. A gap longer than the longest service must begin idle, and such gaps cut the record into
runs. Customer i has the deadline x_i - service_min, and a run's first customer arrives within
`range` of theirs. So a run's arrival times fill a volume that is a polynomial in `range`, with
coefficients that depend on the gaps alone. The last run, where exp(-λ v_n) matters, contributes
one minus the chance that a Poisson stream misses some deadline.
"""

import math
from typing import NamedTuple

import numpy as np

from qlib._core.jit import kernel

_LONGEST_RUN = 100
_MOST_KEPT = 4_000_000
# Below this chance the subtraction from one would lose too many digits.
_LEAST_CHANCE = 1e-9


class Runs(NamedTuple):
    """One way of cutting a record. Times in a run are divided by its `unit`, against overflow."""

    edges: np.ndarray
    units: np.ndarray
    closed: np.ndarray
    """For a run from gap i, `closed[i + k]` multiplies range^(k + 1) / (k + 1)!."""
    last: np.ndarray
    """Row j has those coefficients for the first j + 1 gaps of the last run."""


class UniformLikelihood:
    """For one period that starts empty. It keeps the polynomials of each cut that it meets."""

    def __init__(self, gaps: np.ndarray) -> None:
        self.gaps, self.ordered = gaps, np.sort(gaps)
        self._runs: dict[int, Runs | None] = {}

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """At rows of (arrival_rate, service_min, service_max); NaN where a forward pass is due."""
        values = np.where(points[:, 1] < self.ordered[0], np.nan, -np.inf)
        ranks = np.searchsorted(self.ordered, points[:, 2], side="right")
        ranks[values == -np.inf] = -1
        # Short integers get NumPy's radix sort.
        order = np.argsort(ranks.astype(np.min_scalar_type(-len(self.gaps) - 1)), kind="stable")
        stops = np.cumsum(np.bincount(ranks + 1))
        for rank in np.flatnonzero(np.diff(stops)).tolist():
            runs = self._cut(rank)
            if runs is not None:
                _evaluate(self.gaps, runs, points, order[stops[rank] : stops[rank + 1]], values)
        return values

    def _cut(self, rank: int) -> Runs | None:
        """The runs when exactly `rank` gaps are short enough to be a service."""
        kept = self._runs
        if rank not in kept:
            if len(kept) * (len(self.gaps) + _LONGEST_RUN**2) > _MOST_KEPT:
                kept = self._runs = {}
            longest = self.ordered[rank - 1] if rank else 0.0
            edges = np.r_[0, np.flatnonzero(self.gaps[1:] > longest) + 1, len(self.gaps)]
            short = np.diff(edges).max() <= _LONGEST_RUN
            kept[rank] = Runs(edges, *_polynomials(self.gaps, edges)) if short else None
        return kept[rank]


@kernel
def _polynomials(gaps: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The arrays of `Runs`: the `_volume` of each run, and of each beginning of the last run."""
    units, closed = np.empty(len(edges) - 1), np.zeros(len(gaps))
    for run in range(len(units)):
        first, stop = edges[run], edges[run + 1]
        inner = gaps[first + 1 : stop]
        units[run] = inner.mean() if len(inner) else gaps[first]
        _volume(inner, units[run], closed[first:stop])
    first, length = edges[-2], edges[-1] - edges[-2]
    last = np.zeros((length, length))
    for j in range(length):
        _volume(gaps[first + 1 : first + 1 + j], units[-1], last[j])
    return units, closed, last


@kernel
def _volume(spacings: np.ndarray, unit: float, coefficients: np.ndarray) -> None:
    """Integrate out the arrivals from last to first, given the spacings between their deadlines.

    Let V(t) be the volume of the ordered arrival times of a run's later customers, when the one
    before them came t ahead of their own deadline. For the last customer V = 1. One customer
    earlier, with d the spacing of the two deadlines, V becomes the integral of V(s) over
    0 < s < t + d. In the basis t^k / k!, integrating moves each coefficient up one place, and
    the shift by d convolves them with d^k / k!.
    """
    powers, previous = np.ones(len(spacings) + 1), np.empty(len(spacings))
    coefficients[0] = 1.0
    for degree in range(1, len(spacings) + 1):
        for k in range(degree):
            previous[k] = coefficients[k]
            powers[k + 1] = powers[k] * spacings[len(spacings) - degree] / (unit * (k + 1))
        # Integrate once, and move the origin back to the previous deadline.
        for k in range(degree + 1):
            total = 0.0
            for j in range(max(k - 1, 0), degree):
                total += previous[j] * powers[j + 1 - k]
            coefficients[k] = total


@kernel
def _evaluate(
    gaps: np.ndarray, runs: Runs, points: np.ndarray, rows: np.ndarray, values: np.ndarray
) -> None:
    """Put the log likelihood of these `rows` of `points` in `values`, where rounding allows.

    It is range^-n × Π (λ^length × volume) × exp(-λ t) × `_chance_in_time`. The product is over all
    runs but the last, and t is the earliest time at which the last run's first customer can come.
    This is Shestopaloff and Neal's equation 14, less the prior, integrated over the arrival times.
    """
    count, first = len(gaps), runs.edges[-2]
    elapsed, powers = gaps[: first + 1].sum(), np.empty(count - first)
    for row in rows:
        rate, shortest, longest = points[row, 0], points[row, 1], points[row, 2]
        # The very first customer cannot have arrived before the record began.
        width = min(longest, gaps[0]) - shortest
        total, product = -count * math.log(longest - shortest), 1.0
        for run in range(len(runs.units) - 1):
            begin, stop, unit = runs.edges[run], runs.edges[run + 1], runs.units[run]
            volume, power = 0.0, 1.0
            for k in range(stop - begin):
                power *= width / (unit * (k + 1))
                volume += runs.closed[begin + k] * power
            product *= volume * (rate * unit) ** (stop - begin)
            if not 1e-50 < product < 1e50:
                total, product = total + math.log(product), 1.0
            width = longest - shortest
        total += math.log(product) - rate * (elapsed - shortest - width)
        chance = _chance_in_time(gaps[first:], runs, rate, width, powers)
        if chance > _LEAST_CHANCE and math.isfinite(total):
            values[row] = total + math.log(chance)


@kernel
def _chance_in_time(
    gaps: np.ndarray, runs: Runs, rate: float, width: float, powers: np.ndarray
) -> float:
    """The chance that Poisson arrivals, from `width` before the first deadline, meet them all.

    The first arrival is late with chance exp(-λ width). The first to be late is the one after j
    others with chance λ^j × (the volume of those j) × exp(-λ t), where t is its deadline.
    """
    unit, last = runs.units[-1], runs.last
    chance, time = -math.expm1(-rate * width), width
    power, log_rate = 1.0, math.log(rate * unit)
    for j in range(len(gaps) - 1):
        power *= width / (unit * (j + 1))
        powers[j] = power
        volume = 0.0
        for k in range(j + 1):
            volume += last[j, k] * powers[k]
        time += gaps[j + 1]
        chance -= volume * math.exp((j + 1) * log_rate - rate * time)
    return chance
