"""Gamma and Dirichlet priors under bounds and orderings, and their update given a path."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse, special

from qlib._core.errors import QlibError
from qlib._core.fit import Estimate
from qlib._core.jit import in_python
from qlib._inference.slice import slice_step
from qlib.network._description.layout import Layout
from qlib.network._description.parameters import inner_point

_TINY = 1e-200
_MASS_DRAWS = 200_000
_BRACKET = 4.0
"""The width of a slice step's first bracket, in the log of a rate."""


class JointPrior:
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
        for members in (np.flatnonzero(part == label) for label in np.unique(part[self.limited])):
            draws, bounded = self._bounded_draws(members, rng)
            met = np.ones(_MASS_DRAWS, bool)
            for unknown in members.tolist():
                met &= (draws[unknown] >= self.lower[unknown]) & (
                    draws[unknown] <= self.upper[unknown]
                )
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
            for unknown in rng.permutation(self.limited):
                step = self._slice_rate if self.is_rate[unknown] else self._slice_share
                step(fresh, unknown, shape, rate, rng)
        return fresh

    def _normalised(self, weights: np.ndarray) -> np.ndarray:
        return self.total * weights / np.bincount(self.leader, weights)[self.leader]

    def _bounded_draws(
        self, members: np.ndarray, rng: np.random.Generator
    ) -> tuple[dict[int, np.ndarray], float]:
        """Prior draws with each rate inside its bounds, and the chance of that."""
        draws = {
            unknown: rng.standard_gamma(self.shape[unknown], _MASS_DRAWS) for unknown in members
        }
        if not self.is_rate[members[0]]:
            rows = {
                leader: sum(draws[unknown] for unknown in members if self.leader[unknown] == leader)
                for leader in self.leader[members]
            }
            return {
                unknown: self.total[unknown] * draws[unknown] / rows[self.leader[unknown]]
                for unknown in draws
            }, 1
        chance = 1.0
        for unknown in members:
            limits = self.rate[unknown] * np.array([self.lower[unknown], self.upper[unknown]])
            low, high = special.gammainc(self.shape[unknown], limits)
            if high - low < 1:
                draws[unknown] = special.gammaincinv(
                    self.shape[unknown], rng.uniform(low, high, _MASS_DRAWS)
                )
            draws[unknown] /= self.rate[unknown]
            chance *= high - low
        return draws, chance

    def _slice_rate(
        self,
        values: np.ndarray,
        unknown: int,
        shape: np.ndarray,
        rate: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        smaller, larger = self.pairs.T
        least = values[smaller[larger == unknown]].max(initial=self.lower[unknown])
        most = values[larger[smaller == unknown]].min(initial=self.upper[unknown])

        def log_density(log_rate: float, _: None) -> float:
            value = math.exp(log_rate)
            return (
                shape[unknown] * log_rate - rate[unknown] * value
                if least < value < most
                else -math.inf
            )

        now = math.log(values[unknown])
        left = now - _BRACKET * rng.random()
        height = log_density(now, None)
        moved, _ = in_python(slice_step)(log_density, None, now, height, left, left + _BRACKET, rng)
        if moved != now:
            values[unknown] = math.exp(moved)

    def _slice_share(
        self,
        values: np.ndarray,
        unknown: int,
        shape: np.ndarray,
        rate: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        mates = np.flatnonzero(self.leader == self.leader[unknown])
        pair = [unknown, rng.choice(mates[mates != unknown])]
        both, trial = values[pair].sum(), values.copy()

        def log_density(part: float, _: None) -> float:
            trial[pair] = part, both - part
            return (shape[pair] - 1) @ np.log(trial[pair]) if self.allows(trial) else -math.inf

        now = values[unknown]
        height = log_density(now, None)
        moved, _ = in_python(slice_step)(log_density, None, now, height, 0.0, both, rng)
        if moved != now:
            values[pair] = moved, both - moved
