"""A Metropolis chain that tunes itself to any log density of a few to some tens of dimensions.

Warm-up fits a mixture of Student-t laws to the target by importance sampling. The chain then takes
independent proposals from the mixture, which can be evaluated many at a time, and mixes in local
steps as often as the mixture's fit calls for. Nothing adapts after warm-up, so the chain is exact.
"""

import copy
from collections.abc import Callable
from typing import Self

import numpy as np
from scipy import optimize

from qlib._core.errors import QlibError
from qlib._core.jit import kernel
from qlib._core.tasks import checkpoint
from qlib._inference.mixture import Mixture

LogDensity = Callable[[np.ndarray], np.ndarray]

_MOST_ROUNDS = 60


class Metropolis:
    """A `Chain` whose draws are "position" (steps, dimension) and "log_density" (steps,).

    For `run_chains`, pass `partial(Metropolis, log_density, start)`.

    Args:
        log_density: Picklable; takes (n, dimension) on an unbounded scale and returns (n,), with
            -inf outside the support. If a batch is slow, it should call `checkpoint()`.
        start: A point of positive density, (dimension,).
        scale: A guess at the distance from `start` to the mass, one number or one per dimension.
        smooth: Begin at the mode with its curvature. This saves much work on a narrow or
            high-dimensional target; turn it off for one with jumps or several modes.
        population: Evaluations in each round of warm-up; by default 40 per dimension, and 80 more.
        block: Proposals evaluated at once. Larger blocks spare Python's overhead.
        thin: Proposals for each draw that is kept.
    """

    def __init__(
        self,
        log_density: LogDensity,
        start: np.ndarray,
        rng: np.random.Generator,
        *,
        scale: float | np.ndarray = 1.0,
        smooth: bool = True,
        population: int | None = None,
        block: int = 100,
        thin: int = 1,
    ) -> None:
        self.log_density, self.rng, self.smooth = log_density, rng, smooth
        self.position = np.array(start, float)
        self.value = -np.inf
        dimension = len(self.position)
        self.scale = np.ones(dimension) * scale
        self.population = population or 40 * (dimension + 2)
        self.block, self.thin = block, thin
        # `outline` is one Student-t law over the whole target; local steps take its shape.
        self.outline = self.proposal = Mixture.single(self.position, np.diag(self.scale**2))
        self.efficiency = 0.0
        self.stride = min(1.0, 2.4 / np.sqrt(dimension))
        self._waiting = np.empty((0, dimension + 1))
        self._tuned = False

    def warm_up(self) -> None:
        """Fit the proposal and tune the local step, unless that is done; then burn in."""
        if not self._tuned:
            self._tune()
        self._independent_steps(self._offers(20))

    def sibling(self, rng: np.random.Generator) -> Self:
        """Another chain with this one's tuning, so that several can share one thorough warm-up.

        After `warm_up`, pass this method to `run_chains`. Each sibling starts from its own draw
        from the proposal, which is wider than the target.
        """
        other = copy.copy(self)
        other.rng, other._waiting = rng, self._waiting[:0]
        start = other._offers(1)[0]
        if np.isfinite(start[-1]):
            other.position, other.value = start[:-2], start[-2]
        return other

    def _tune(self) -> None:
        self.value = float(self._evaluate(self.position[None])[0])
        if not np.isfinite(self.value):
            raise QlibError(
                "The data are impossible at the sampler's starting point. "
                "Check that the prior allows values that could have produced them."
            )
        if self.smooth:
            self.outline = self.proposal = _laplace(self._evaluate, self.position, self.scale)
        self._fit_proposal()
        if self._run_length() < self.block:
            for step in range(200):
                change = (self._local_step() - 0.3) / np.sqrt(1 + step / 4)
                self.stride = min(1.0, self.stride * np.exp(change))
        self._tuned = True

    def advance(self, steps: int) -> dict[str, np.ndarray]:
        """The next draws. Whole blocks are made and the rest kept, so chunking changes nothing."""
        blocks, ready = [self._waiting], len(self._waiting)
        while ready < steps:
            blocks.append(self._next_block())
            ready += len(blocks[-1])
        rows = np.concatenate(blocks)
        self._waiting = rows[steps:].copy()
        return {"position": rows[:steps, :-1], "log_density": rows[:steps, -1]}

    def _evaluate(self, points: np.ndarray) -> np.ndarray:
        checkpoint()
        with np.errstate(all="ignore"):
            values = np.asarray(self.log_density(points), float)
        return np.where(np.isfinite(values), values, -np.inf)

    def _offers(self, count: int) -> np.ndarray:
        """Rows of a proposed point, its log density and its log importance weight."""
        points = self.proposal.sample(self.rng, count)
        values = self._evaluate(points)
        return np.column_stack([points, values, values - self.proposal.log_density(points)])

    def _fit_proposal(self) -> None:
        """Move the outline to the mass by tempered rounds, then pool rounds to shape a mixture."""
        pool: list[tuple[np.ndarray, np.ndarray]] = []
        for done in range(_MOST_ROUNDS):
            offers = self._offers(self.population)
            if np.isfinite(offers[:, -1]).sum() < 2:
                self.outline = self.proposal = Mixture.single(
                    self.position, self.outline.covariance / 9
                )
                continue
            weights, self.efficiency = _tempered_weights(offers[:, -1])
            pick = self.rng.choice(len(offers), p=weights / weights.sum())
            self.position, self.value = offers[pick, :-2], offers[pick, -2]
            pool = [*pool[-3:], (offers, weights)] if self.efficiency > 0.05 else []
            offers, weights = map(np.concatenate, zip(*pool or [(offers, weights)], strict=True))
            self.outline = self.outline.refitted(offers[:, :-2], weights)
            if len(pool) != 3:  # EM is the dearest part, and the next round repeats it
                self.proposal = self.outline.split(offers[:, :-2], weights, self.rng)
            # Without the mode to start from, a poor fit may still be on its way to the mass.
            arrived = self.smooth or self.efficiency > 0.3 or done >= _MOST_ROUNDS // 3
            if arrived and len(pool) >= (2 if self.smooth and self.efficiency > 0.6 else 4):
                return

    def _run_length(self) -> int:
        """Independent proposals between local steps: the worse the mixture, the fewer."""
        if self.efficiency > 0.35:
            return self.block
        return 8 if self.efficiency > 0.15 else 1

    def _next_block(self) -> np.ndarray:
        offers, run = self._offers(self.block * self.thin), self._run_length() * self.thin
        rows = []
        for first in range(0, len(offers), run):
            self._local_step()
            rows.append(self._independent_steps(offers[first : first + run]))
        return np.concatenate(rows)[self.thin - 1 :: self.thin]

    def _independent_steps(self, offers: np.ndarray) -> np.ndarray:
        weight = self.value - self.proposal.log_density(self.position[None])[0]
        states = np.vstack([np.r_[self.position, self.value, weight], offers])
        held = _accept(states[:, -1].copy(), self.rng.standard_exponential(len(offers)))
        self.position, self.value = states[held[-1], :-2].copy(), states[held[-1], -2]
        return states[held, :-1]

    def _local_step(self) -> bool:
        point = self.outline.neighbour(self.position, self.stride, self.rng)
        value = self._evaluate(point[None])[0]
        here, there = self.outline.log_density(np.array([self.position, point]))
        accepted = (value - there) - (self.value - here) > -self.rng.standard_exponential()
        if accepted:
            self.position, self.value = point, value
        return bool(accepted)


@kernel
def _accept(log_weights: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """The index of the state held after each independent proposal, starting from state 0."""
    held = np.empty(len(slack), np.int64)
    current = 0
    for step in range(len(slack)):
        if log_weights[step + 1] - log_weights[current] > -slack[step]:
            current = step + 1
        held[step] = current
    return held


def _tempered_weights(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Weights that sum to their effective number, and the untempered effective share.

    They are flattened until enough points count, or one lucky point would collapse the next fit.
    """
    possible = np.isfinite(log_weights)
    centred = log_weights[possible] - log_weights[possible].max()
    weights, shares = np.zeros(len(log_weights)), []
    for power in 0.7 ** np.arange(100):
        weights[possible] = np.exp(power * centred)
        effective = weights.sum() ** 2 / (weights**2).sum()
        shares.append(effective / len(weights))
        if effective >= 0.15 * len(centred):
            break
    return weights * effective / weights.sum(), shares[0]


def _laplace(log_density: LogDensity, start: np.ndarray, scale: np.ndarray) -> Mixture:
    """The mode and the curvature there, by finite differences in units of `scale`."""
    dimension = len(start)
    axes = np.eye(dimension)

    def descent(at: np.ndarray, step: float = 1e-4) -> tuple[float, np.ndarray]:
        offsets = np.vstack([np.zeros(dimension), step * axes, -step * axes])
        values = log_density(start + scale * (at + offsets))
        if not np.isfinite(values).all():
            return 1e100, np.zeros(dimension)
        return -values[0], (values[1 + dimension :] - values[1 : 1 + dimension]) / (2 * step)

    options = {"maxfun": 100 + 10 * dimension, "ftol": 1e-9, "gtol": 1e-2}
    mode = optimize.minimize(descent, 0 * start, jac=True, method="L-BFGS-B", options=options).x
    step = 3e-3
    slopes = [descent(mode + step * a, step)[1] - descent(mode - step * a, step)[1] for a in axes]
    hessian = np.array(slopes) / (2 * step)
    curvature, directions = np.linalg.eigh((hessian + hessian.T) / 2)
    # A flat or upturned direction gets a finite width, which the later rounds correct.
    root = scale[:, None] * directions / np.sqrt(np.maximum(abs(curvature), 0.1))
    return Mixture.single(start + scale * mode, root @ root.T)
