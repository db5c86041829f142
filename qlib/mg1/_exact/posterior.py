"""The posterior with the arrival times summed out, on scales that suit a Metropolis chain."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from qlib._core.errors import QlibError
from qlib._core.jit import kernel
from qlib._core.tasks import checkpoint
from qlib._inference.metropolis import Metropolis
from qlib._queueing.laws import CODES, UNIFORM, Law, log_power_mean, log_variation, named
from qlib.mg1._exact.forward import MOST_JOINING, Cuts, History, Model, forward
from qlib.mg1._exact.opening import log_bounds, log_busy_share, opening_law
from qlib.mg1._exact.uniform import UniformLikelihood
from qlib.mg1._gaps import Record
from qlib.mg1._prior import Marginal

# Numbers of gaps: a likelihood costs next to nothing up to the first, polynomials pay for a large
# warm-up until the second, and past the third the posterior is sharp and each draw is dear.
CHEAP, SHORT, LONG = 100, 300, 1000

_VARIATION = (0.005, 50.0)
_GAPS_A_CALL = 100_000
_PINNING_GAPS = 15
# The width, in log load, of the peak near a load of 1 that many short periods give.
_NEAR_FULL = 0.25


class _Periods(NamedTuple):
    gaps: np.ndarray
    edges: np.ndarray
    initial: np.ndarray


class Posterior:
    """A batch log density, with every constant, over positions (n, dimension).

    For uniform service a position is (arrival_rate, service_min, service_range), each freed of its
    bounds; service_max replaces the range if enough gaps are plain services to pin it down.
    Otherwise it is the logs of (throughput, load, shape). The throughput, the lesser of the arrival
    and service rates, is what departures measure: in terms of the two rates themselves, the
    posterior can be a thin ridge with a right angle in it. If the record is `pooled`, a last
    coordinate is the log of `opening_queue`, freed of its bounds; the throughput allows for it;
    and the log load is squeezed by arcsinh, since a long plateau lies beside its peak.
    """

    def __init__(self, record: Record, service: str, priors: dict[str, Marginal]) -> None:
        self.service, self.family, self.priors = service, CODES[service], priors
        edges = np.cumsum([0, *map(len, record.periods)])
        self.periods = _Periods(record.gaps, edges, record.initial)
        gaps = self.periods.gaps
        self.opening = log_bounds(len(gaps), len(record.periods)) if record.pooled else None
        self.most_rate = MOST_JOINING / gaps.max()
        self.bounds = [(prior.low, prior.high) for prior in priors.values()]
        self.polynomials, self.by_maximum = [], False
        if self.family == UNIFORM:
            self.bounds[1] = (self.bounds[1][0], min(self.bounds[1][1], gaps.min()))
            if record.start == "empty" and len(gaps) >= 5 * len(record.periods):
                self.polynomials = [UniformLikelihood(part) for part in record.periods]
        # Paths that empty after a very long queue are far likelier at a lower arrival rate, so they
        # can be dropped at this one, provided that the prior allows the lower rate.
        rate = 1 / gaps.mean()
        allowed = priors["arrival_rate"].log_density(np.array([rate]))[0] + math.log(rate) > -10
        self.cuts = Cuts(18.0, 1e-30 if allowed and record.initial[0] else 0.0)

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            points, values = self.unpack(positions)
            possible = np.isfinite(values) & (points[:, 0] > 0) & (points[:, 0] < self.most_rate)
            if possible.all():
                return values + self.log_likelihood(points)
            values[possible] += self.log_likelihood(points[possible])
            return np.where(possible, values, -np.inf)

    def unpack(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows of λ, the two parameters of `Law` and any `opening_queue`; and the log prior."""
        opening, log_prior = [], np.zeros(len(positions))
        if self.opening is not None:
            log_opening, log_slope = _bounded(positions[:, -1], self.opening)
            opening, log_prior = [np.exp(log_opening)], log_slope - np.log(np.ptp(self.opening))
        if self.family == UNIFORM:
            pairs = map(_bounded, positions.T.copy(), self.bounds)
            values, slopes = zip(*pairs, strict=True)
            if self.by_maximum:
                values = (*values[:2], values[2] - values[1])
            log_prior, law = sum(slopes, log_prior), (values[1], values[1] + values[2])
        else:
            log_load = positions[:, 1]
            if opening:
                log_prior = log_prior + np.log(_NEAR_FULL * np.cosh(log_load))
                log_load = _NEAR_FULL * np.sinh(log_load)
            log_mean = self._log_busy_share(log_load, opening) - positions[:, 0]
            values = (np.exp(log_load - log_mean), np.exp(log_mean))
            log_prior, shape = log_prior + log_load, np.ones(len(positions))
            if "service_cv" in self.priors:
                shape = np.exp(positions[:, 2])
                variation, log_slope = _variation(self.family, shape)
                values, log_prior = (*values, variation), log_prior + log_slope
            law = (shape, values[1] * np.exp(-log_power_mean(self.family, shape, 1.0, 1)))
        for prior, value in zip(self.priors.values(), values, strict=True):
            log_prior = log_prior + prior.log_density(value)
        return np.column_stack([values[0], *law, *opening]), log_prior

    def pack(self, points: np.ndarray) -> np.ndarray:
        """The positions of rows as `unpack` gives them."""
        rate, first, second, *opening = points.T
        if self.family == UNIFORM:
            values = (rate, first, second if self.by_maximum else second - first)
            columns = list(map(_unbounded, values, self.bounds))
        else:
            log_mean = log_power_mean(self.family, first, second, 1)
            log_load = np.log(rate) + log_mean
            columns = [
                self._log_busy_share(log_load, opening) - log_mean,
                np.arcsinh(log_load / _NEAR_FULL) if opening else log_load,
            ]
            columns += [np.log(first)] if "service_cv" in self.priors else []
        if self.opening is not None:
            columns.append(_unbounded(np.log(opening[0]), self.opening))
        return np.column_stack(columns)

    def _log_busy_share(self, log_load: np.ndarray, opening: list[np.ndarray]) -> np.ndarray:
        """The throughput is this share over the mean service."""
        if not opening:
            return np.minimum(log_load, 0)
        per_period = len(self.periods.gaps) / (len(self.periods.edges) - 1)
        return log_busy_share(log_load, opening[0] / per_period)

    def log_likelihood(self, points: np.ndarray) -> np.ndarray:
        """At rows as `unpack` gives them."""
        values = np.full(len(points), 0.0 if self.polynomials else np.nan)
        for period in self.polynomials:
            values += period(points)
        due, size = np.flatnonzero(np.isnan(values)), 1 + _GAPS_A_CALL // len(self.periods.gaps)
        for first in range(0, len(due), size):
            checkpoint()
            rows = due[first : first + size]
            values[rows] = _passes(self.periods, self.family, points[rows], self.cuts)
        return values

    def chains(self) -> Callable[..., "ExactChain"]:
        """Find a start, settle how deep to trim, and return what makes a chain."""
        count, uniform = len(self.periods.gaps), self.family == UNIFORM
        start = self._start()
        self._deepen(start)
        start, overloaded = self._raise_rate(start)
        sharp, smooth = min(1.0, 2 / math.sqrt(count)), count > LONG and "service_cv" in self.priors
        if uniform:
            start, share = self._prefer_maximum(start)
            scale = [
                sharp if count > LONG and not overloaded else 1.0,
                1.0,
                share * min(1, 100 / count),
            ]
        else:
            scale = [sharp, *[0.3 if smooth else 1.0] * (len(self.priors) - 1)]
        if self.opening is not None:
            scale.append(1.0)
        quick = count <= SHORT and bool(self.polynomials)
        population = 1000 if quick else int(np.clip(120_000 // count, 120, 600))
        if self.opening is not None and not smooth:
            population *= 2
        return partial(
            ExactChain,
            self,
            start,
            scale=np.array(scale),
            smooth=smooth,
            population=population,
            block=2000 if quick else int(np.clip(50_000 // count, 25, 250)),
            thin=2 if quick or count <= CHEAP else 1,
        )

    def _start(self) -> np.ndarray:
        """The best of a rough grid of service laws, at the arrival rate that the gaps suggest."""
        gaps, priors = self.periods.gaps, list(self.priors.values())
        rate = priors[0].inside(1 / gaps.mean())
        if self.family != UNIFORM:
            means = priors[1].inside(gaps.mean() * np.array([0.03, 0.1, 0.3, 0.5, 0.7, 0.85, 0.97]))
            shapes = np.ones(1)
            if len(priors) == 3:
                variations = priors[2].inside(np.geomspace(0.05, 1.6, 6))
                shapes = np.exp(log_shapes(self.family, variations))
            shapes, means = (grid.ravel() for grid in np.meshgrid(shapes, means))
            scales = means * np.exp(-log_power_mean(self.family, shapes, 1.0, 1))
            starts = self._packed(rate, shapes, scales)
            return starts[self._best(starts)]
        low, high = self.bounds[1]
        shortest = high - (high - low) / (len(gaps) + 1)
        levels = np.linspace(0, 1, 21)
        for _ in range(1 if len(gaps) <= SHORT else 3):
            ranges = priors[2].inside(np.quantile(gaps, levels) * (1 + 1e-9) - shortest)
            starts = self._packed(rate, shortest, shortest + ranges)
            best = self._best(starts)
            levels = np.linspace(levels[max(best - 1, 0)], levels[min(best + 1, 20)], 21)
        return starts[best]

    def _packed(self, rate: float, first: Any, second: Any) -> np.ndarray:
        """The positions of these laws, with an opening queue of one if that is a parameter."""
        opening = [] if self.opening is None else [1.0]
        return self.pack(np.column_stack(np.broadcast_arrays(rate, first, second, *opening)))

    def _raise_rate(self, start: np.ndarray) -> tuple[np.ndarray, bool]:
        """Try higher arrival rates, which a server that hardly rests would call for."""
        starts = np.tile(start, (5, 1))
        starts[:, 0 if self.family == UNIFORM else 1] += [0.0, 0.15, 0.4, 0.9, 1.6]
        best = self._best(starts)
        return starts[best], best > 0

    def _prefer_maximum(self, start: np.ndarray) -> tuple[np.ndarray, float]:
        """Switch to service_max if that suits; return the start and the factor on its scale."""
        _, shortest, longest = self.unpack(start[None])[0][0, :3]
        if np.sum(self.periods.gaps <= longest) < _PINNING_GAPS:
            return start, 1.0
        low, high = np.add(self.bounds[1], self.bounds[2])
        self.by_maximum, self.bounds[2] = True, (low, high)
        moved = np.r_[start[:2], _unbounded(longest, (low, high)), start[3:]]
        return moved, (1 - shortest / longest) / 2

    def _best(self, starts: np.ndarray) -> int:
        values = np.nan_to_num(self(starts), nan=-np.inf, neginf=-np.inf)
        if values.max() == -np.inf:
            raise QlibError(
                "The data lie outside the prior's support: no value that it allows was found to "
                "give these gaps. Widen the prior, or check that it is in the gaps' unit of time."
            )
        return int(values.argmax())

    def _deepen(self, start: np.ndarray) -> None:
        """Long busy spells at a low average rate need backlogs from far out in the upper tail."""
        value = self(start[None])[0]
        while self.cuts.depth < 200:
            shallow, self.cuts = self.cuts, self.cuts._replace(depth=self.cuts.depth * 1.5)
            previous, value = value, self(start[None])[0]
            if abs(value - previous) < 1e-3:
                self.cuts = shallow
                return


class ExactChain(Metropolis):
    """A `Chain` of the named parameters, with "log_likelihood"."""

    log_density: Posterior

    def positions(self, steps: int) -> np.ndarray:
        """The next draws, on the sampler's own scales."""
        return super().advance(steps)["position"]

    def advance(self, steps: int) -> dict[str, np.ndarray]:
        """The next draws."""
        draws = super().advance(steps)
        points, log_prior = self.log_density.unpack(draws.pop("position"))
        draws["log_likelihood"] = draws.pop("log_density") - log_prior
        rate, first, second, *opening = points.T.copy()
        if opening:
            draws["opening_queue"] = opening[0]
        return {**named(self.log_density.service, rate, first, second), **draws}


@kernel
def _passes(periods: _Periods, family: int, points: np.ndarray, cuts: Cuts) -> np.ndarray:
    """The log likelihood at each row of `points`: the sum of `forward` over the periods."""
    values = np.zeros(len(points))
    # Global arrays would be typed as read-only, and `forward` would be compiled a second time.
    table = np.empty((0, 0))
    history = History(np.empty(0, np.int64), np.empty(0))
    for row in range(len(points)):
        rate, law = points[row, 0], Law(family, points[row, 1], points[row, 2])
        for period in range(len(periods.edges) - 1):
            gaps = periods.gaps[periods.edges[period] : periods.edges[period + 1]]
            pooled = points.shape[1] > 3
            initial = opening_law(points[row, 3], len(gaps)) if pooled else periods.initial
            model = Model(gaps, initial, rate, law, table)
            values[row] += forward(model, cuts, history)
    return values


def _variation(family: int, shape: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficient of variation, and the log of its slope in log shape; -inf past its limits."""
    step = 1e-3
    below, logs, above = (log_variation(family, shape * math.exp(h)) for h in (-step, 0, step))
    usable = (logs > math.log(_VARIATION[0])) & (logs < math.log(_VARIATION[1]))
    return np.exp(logs), np.where(usable, logs + np.log(abs(above - below) / (2 * step)), -np.inf)


def log_shapes(family: int, variations: np.ndarray) -> np.ndarray:
    """The log shapes that give these coefficients of variation."""
    grid = np.linspace(-9, 14, 2000)
    with np.errstate(all="ignore"):
        logs = log_variation(family, np.exp(grid))
    order = np.argsort(logs)[: np.isfinite(logs).sum()]
    return np.interp(np.log(variations), logs[order], grid[order])


def _bounded(free: np.ndarray, bounds: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
    """Values within the bounds, and the log Jacobian."""
    low, high = bounds
    if high == math.inf:
        return low + np.exp(free), free
    share = 1 / (1 + np.exp(-free))
    return low + (high - low) * share, np.log((high - low) * share * share) - free


def _unbounded(values: np.ndarray, bounds: tuple[float, float]) -> np.ndarray:
    low, high = bounds
    with np.errstate(all="ignore"):
        if high == math.inf:
            return np.log(values - low)
        return special.logit((values - low) / (high - low))
