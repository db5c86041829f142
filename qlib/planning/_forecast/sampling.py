"""Sampling the spreads and the environment, in groups that are independent given the rates."""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from qlib._inference.chains import Draws
from qlib._inference.metropolis import Metropolis
from qlib.planning._forecast.design import SPREADS
from qlib.planning._forecast.states import Environment

_FARTHEST = 7.0  # prior sds, beyond which variances overflow the arithmetic
_STEP = 1e-4
_GOOD_PROPOSAL = 0.75  # the importance efficiency from which every draw is worth keeping
_PAIRS = (("trend", "drift"), ("swell", "day_spread"), ("shape_swell", "wiggle"))

LogLikelihood = Callable[[np.ndarray], np.ndarray]


class Group(NamedTuple):
    """Some entries of the position, with their normal priors and a likelihood of their own.

    Two spreads that can stand in for each other have a posterior shaped like an L, which is hard to
    sample. So each of the `pairs` is sampled as the log of its joint size and the log of its ratio.
    That straightens the L, and its Jacobian is 1.
    """

    entries: np.ndarray
    priors: np.ndarray
    log_likelihood: LogLikelihood
    pairs: list[tuple[int, int]]

    def straightened(self, logs: np.ndarray) -> np.ndarray:
        """The sampler's coordinates of these entries, (..., entry)."""
        values = logs.copy()
        for first, second in self.pairs:
            one, other = logs[..., first], logs[..., second]
            values[..., first], values[..., second] = (
                np.logaddexp(2 * one, 2 * other) / 2,
                other - one,
            )
        return values

    def restored(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `straightened`."""
        logs = values.copy()
        for first, second in self.pairs:
            logs[..., first] -= np.logaddexp(0, 2 * values[..., second]) / 2
            logs[..., second] += logs[..., first]
        return logs

    def log_density(self, values: np.ndarray) -> np.ndarray:
        """The log posterior of straightened `values` (trial, entry), up to a constant."""
        mean, sd = self.priors.T
        distance = (self.restored(values) - mean) / sd
        inside = mean + sd * distance.clip(-_FARTHEST, _FARTHEST)
        return self.log_likelihood(inside) - 0.5 * (distance**2).sum(axis=1)

    def climb(self, start: np.ndarray) -> np.ndarray:
        """A few steps towards the mode."""
        steps = np.vstack([np.zeros(len(start)), _STEP * np.eye(len(start))])

        def descent(at: np.ndarray) -> tuple[float, np.ndarray]:
            values = self.log_density(at + steps)
            return -values[0], (values[0] - values[1:]) / _STEP

        options = {"maxfun": 15, "gtol": 0.1}
        found = optimize.minimize(
            descent, self.straightened(start), jac=True, method="L-BFGS-B", options=options
        )
        return self.restored(found.x)


def pairs_among(entries: np.ndarray) -> list[tuple[int, int]]:
    """The places in `entries` of the spreads that can stand in for each other."""
    place = {name: list(entries).index(at) for at, name in enumerate(SPREADS) if at in entries}
    return [(place[first], place[second]) for first, second in _PAIRS if first in place]


def tuned_samplers(
    groups: list[Group], position: np.ndarray, rng: np.random.Generator
) -> list[tuple[Group, Metropolis]]:
    """A sampler for each group. Tuning is dear, so all chains share it."""
    samplers = []
    for group in groups:
        start, scale = group.straightened(position[group.entries]), group.priors[:, 1] / 2
        sampler = Metropolis(group.log_density, start, rng, scale=scale, block=50)
        sampler.warm_up()
        sampler.thin = int(np.clip(np.ceil(_GOOD_PROPOSAL / sampler.efficiency), 1, 4))
        samplers.append((group, sampler))
    return samplers


class PositionChain:
    """A `Chain` of "position" (steps, entry). Entries that the log cannot show follow the prior."""

    def __init__(
        self,
        priors: np.ndarray,
        samplers: list[tuple[Group, Metropolis]],
        rng: np.random.Generator,
    ) -> None:
        self.priors, self.rng = priors, rng
        self.samplers = [(group, copy.copy(sampler)) for group, sampler in samplers]
        for (_, sampler), own in zip(self.samplers, rng.spawn(len(samplers)), strict=True):
            sampler.rng = own

    def warm_up(self) -> None:
        """Leave the common start for a draw from the proposal, which is wider than the target."""
        for _, sampler in self.samplers:
            sampler.position = sampler.proposal.sample(sampler.rng, 1)[0]
            sampler.value = float(sampler.log_density(sampler.position[None])[0])
            sampler.advance(50)

    def advance(self, steps: int) -> Draws:
        mean, sd = self.priors.T
        positions = self.rng.normal(mean, sd, (steps, len(self.priors)))
        for group, sampler in self.samplers:
            positions[:, group.entries] = group.restored(sampler.advance(steps)["position"])
        # The stopping rule must also see these, as R-hat in the tails depends on the scale.
        world = Environment.at(positions[:, len(SPREADS) :])._asdict()
        return {"position": positions, "spreads": np.exp(positions[:, : len(SPREADS)]), **world}
