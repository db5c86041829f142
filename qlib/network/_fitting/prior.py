"""Gamma and Dirichlet priors under bounds and orderings, and their update given a path."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse, special

from qlib._core.errors import QlibError
from qlib._core.fit import Estimate
from qlib.network._description.layout import Layout
from qlib.network._description.parameters import inner_point

_TINY = 1e-200
_MASS_DRAWS = 200_000


class Prior:
    """The unknowns of some kinds, as a vector of their own; `index` places them in θ.

    Args:
        time_scale: A rate with no stated prior gets a gamma prior whose mean is ten events in
            this time. It thus weighs as much as a tenth of this time under observation.
    """

    def __init__(self, layout: Layout, kinds: Sequence[str], time_scale: float) -> None:
        chosen = {
            index: parameter
            for index, parameter in enumerate(layout.parameters)
            if parameter.kind in kinds and math.isnan(parameter.value)
        }
        self.index = np.array(list(chosen), int)
        self.shape, self.rate, self.lower, self.upper, self.total, group = (
            np.array([getattr(parameter, name) for parameter in chosen.values()], float)
            for name in ("shape", "rate", "lower", "upper", "total", "group")
        )
        self.is_rate = group < 0
        self.rate = np.where(np.isnan(self.rate), self.shape * time_scale / 10, self.rate)
        # A rate is a group of its own; a row of probabilities goes by its first member.
        self.leader = np.searchsorted(self.index, np.where(self.is_rate, self.index, group))
        self.pairs = np.searchsorted(
            self.index, layout.order[np.isin(layout.order[:, 0], self.index)]
        )
        limited = (self.lower > 0) | np.isfinite(self.upper)
        limited[self.pairs.ravel()] = True
        self.limited = np.flatnonzero(np.isin(self.leader, self.leader[limited]))
        self.even_shares = self._normalised(self.shape)
        if not self.is_rate[self.limited].all():
            self.even_shares = inner_point(layout.parameters, layout.order)[self.index]

    def allows(self, values: np.ndarray) -> np.ndarray | np.bool_:
        """Whether each vector along the last axis meets the bounds and the order."""
        ordered = values[..., self.pairs[:, 0]] <= values[..., self.pairs[:, 1]]
        return ((values > self.lower) & (values < self.upper)).all(-1) & ordered.all(-1)

    def log_density(self, values: np.ndarray) -> np.ndarray:
        """The log prior, normalised as if there were no bounds or order: see `log_mass`."""
        scale = np.where(self.is_rate, self.rate, 1 / self.total)
        terms = (self.shape - 1) * np.log(values) - self.is_rate * self.rate * values
        rows = np.unique(self.leader[~self.is_rate])
        weights = np.bincount(self.leader, self.shape)[rows]
        constant = np.sum(self.shape * np.log(scale) - special.gammaln(self.shape))
        constant += np.sum(special.gammaln(weights) + np.log(self.total[rows]))
        return np.where(self.allows(values), terms.sum(-1) + constant, -np.inf)

    def log_mass(self, rng: np.random.Generator) -> Estimate:
        """The log of the chance that unconstrained draws would meet the bounds and the order."""
        size = len(self.index)
        links = np.vstack([self.pairs, np.column_stack([np.arange(size), self.leader])])
        graph = sparse.coo_array((np.ones(len(links)), tuple(links.T)), shape=(size, size))
        part = sparse.csgraph.connected_components(graph, directed=False)[1]
        value = variance = 0.0
        for members in (np.flatnonzero(part == own) for own in np.unique(part[self.limited])):
            draws, bounded = self._bounded_draws(members, rng)
            met = np.ones(_MASS_DRAWS, bool)
            for own in members.tolist():
                met &= (draws[own] >= self.lower[own]) & (draws[own] <= self.upper[own])
            for smaller, larger in self.pairs[np.isin(self.pairs[:, 0], members)]:
                met &= draws[smaller] <= draws[larger]
            if met.sum() < 10 or bounded == 0:
                raise QlibError(
                    "The bounds and order leave too little of the prior to measure, so the "
                    "evidence cannot be found. Choose priors that agree with them."
                )
            value += math.log(met.mean() * bounded)
            variance += (1 - met.mean()) / met.sum()
        return Estimate(value, math.sqrt(variance))

    def update(
        self, values: np.ndarray, counts: np.ndarray, exposure: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """A step that is reversible for the posterior given these counts and exposures.

        It is the conjugate draw if that meets the constraints. If not, which does not depend on
        `values`, the constrained unknowns take slice steps instead, so nothing ever stalls.
        """
        shape, rate = self.shape + counts, self.rate + exposure
        gammas = np.maximum(rng.standard_gamma(shape), _TINY)
        fresh = np.where(self.is_rate, gammas / rate, self._normalised(gammas))
        if len(self.limited) and not self.allows(fresh):
            fresh[self.limited] = values[self.limited]
            for own in rng.permutation(self.limited):
                step = self._slice_rate if self.is_rate[own] else self._slice_share
                step(fresh, own, shape, rate, rng)
        return fresh

    def _normalised(self, weights: np.ndarray) -> np.ndarray:
        return self.total * weights / np.bincount(self.leader, weights)[self.leader]

    def _bounded_draws(
        self, members: np.ndarray, rng: np.random.Generator
    ) -> tuple[dict[int, np.ndarray], float]:
        """Prior draws with each rate inside its bounds, and the chance of that."""
        draws = {own: rng.standard_gamma(self.shape[own], _MASS_DRAWS) for own in members}
        if not self.is_rate[members[0]]:
            rows = {
                leader: sum(draws[own] for own in members if self.leader[own] == leader)
                for leader in self.leader[members]
            }
            return {own: self.total[own] * draws[own] / rows[self.leader[own]] for own in draws}, 1
        chance = 1.0
        for own in members:
            limits = self.rate[own] * np.array([self.lower[own], self.upper[own]])
            low, high = special.gammainc(self.shape[own], limits)
            if high - low < 1:
                draws[own] = special.gammaincinv(
                    self.shape[own], rng.uniform(low, high, _MASS_DRAWS)
                )
            draws[own] /= self.rate[own]
            chance *= high - low
        return draws, chance

    def _slice_rate(
        self,
        values: np.ndarray,
        own: int,
        shape: np.ndarray,
        rate: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        smaller, larger = self.pairs.T
        least = values[smaller[larger == own]].max(initial=self.lower[own])
        most = values[larger[smaller == own]].min(initial=self.upper[own])

        def log_density(log_rate: float) -> float:
            value = math.exp(log_rate)
            return shape[own] * log_rate - rate[own] * value if least < value < most else -math.inf

        now = math.log(values[own])
        left = now - 4 * rng.random()
        if (moved := _slice(log_density, now, left, left + 4, rng)) != now:
            values[own] = math.exp(moved)

    def _slice_share(
        self,
        values: np.ndarray,
        own: int,
        shape: np.ndarray,
        rate: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        mates = np.flatnonzero(self.leader == self.leader[own])
        pair = [own, rng.choice(mates[mates != own])]
        both, trial = values[pair].sum(), values.copy()

        def log_density(part: float) -> float:
            trial[pair] = part, both - part
            return (shape[pair] - 1) @ np.log(trial[pair]) if self.allows(trial) else -math.inf

        if (moved := _slice(log_density, values[own], 0.0, both, rng)) != values[own]:
            values[pair] = moved, both - moved


def _slice(
    log_density: Callable[[float], float],
    now: float,
    left: float,
    right: float,
    rng: np.random.Generator,
) -> float:
    """One slice step that shrinks the interval towards `now`."""
    level = log_density(now) - rng.standard_exponential()
    for _ in range(100):
        trial = left + (right - left) * rng.random()
        if log_density(trial) > level:
            return trial
        left, right = (trial, right) if trial < now else (left, trial)
    return now
