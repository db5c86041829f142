"""Sampling the spreads and the environment, in groups that are independent given the rates."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from qlib._core.tasks import map_tasks
from qlib._inference.chains import Draws, run_chains
from qlib._inference.metropolis import Metropolis
from qlib.planning._forecast.design import SPREADS
from qlib.planning._forecast.states import Environment

_FARTHEST = 7.0  # prior sds, beyond which variances overflow the arithmetic
_STEP = 1e-4
_GOOD_PROPOSAL = 0.75  # the importance efficiency from which every draw is worth keeping
_PAIRS = (("trend", "drift"), ("swell", "day_spread"), ("shape_swell", "wiggle"))
_LABEL = "Fitting the forecast"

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


def draw_positions(
    groups: list[Group],
    priors: np.ndarray,
    start: np.ndarray,
    rng: np.random.Generator,
    sampling: dict[str, Any],
) -> np.ndarray:
    """Draws (chain, draw, entry). Entries that are in no group follow their `priors`.

    Each group runs only as long as it needs. The one that mixes worst is often the environment,
    which is also by far the cheapest. Now and then a chain lingers in a corner that tuning missed,
    and its group then runs many times longer. `sampling` is for `run_chains`.
    """
    tasks = [partial(_tuned, group, start, rng.spawn(1)[0]) for group in groups]
    samplers = map_tasks(operator.call, tasks, label=_LABEL, progress=sampling["progress"])
    runs = [
        run_chains(
            partial(_GroupChain, group, sampler),
            **sampling,
            seed=int(rng.integers(2**63)),
            label=_LABEL,
            ess=500,
            first=500,
            thin=True,
        ).draws["entries"]
        for group, sampler in zip(groups, samplers, strict=True)
    ]
    mean, sd = priors.T
    positions = rng.normal(mean, sd, (*runs[0].shape[:2], len(priors)))
    for group, entries in zip(groups, runs, strict=True):
        positions[..., group.entries] = entries
    return positions


def _tuned(group: Group, position: np.ndarray, rng: np.random.Generator) -> Metropolis:
    """A sampler for the group. Tuning is dear, so all chains share it."""
    start, scale = group.straightened(position[group.entries]), group.priors[:, 1] / 2
    sampler = Metropolis(group.log_density, start, rng, scale=scale, block=50)
    sampler.warm_up()
    sampler.thin = int(np.clip(np.ceil(_GOOD_PROPOSAL / sampler.efficiency), 1, 4))
    return sampler


class _GroupChain:
    """A `Chain` of one group's "entries" (steps, entry)."""

    def __init__(self, group: Group, tuned: Metropolis, rng: np.random.Generator) -> None:
        self.group, self.sampler = group, tuned.sibling(rng)

    def warm_up(self) -> None:
        self.sampler.advance(50)

    def advance(self, steps: int) -> Draws:
        entries = self.group.restored(self.sampler.advance(steps)["position"])
        # The stopping rule must also see what is reported, as R-hat in the tails depends on scale.
        if self.group.entries[0] < len(SPREADS):
            return {"entries": entries, "spreads": np.exp(entries)}
        return {"entries": entries, **Environment.at(entries)._asdict()}
