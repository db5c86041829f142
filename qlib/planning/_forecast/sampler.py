"""Hamiltonian Monte Carlo for the profile model, preconditioned by its Fisher information."""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from qlib._core.jit import kernel
from qlib._core.tasks import checkpoint
from qlib._inference.chains import Draws
from qlib.planning._forecast.density import SPREADS, Cells, Design, log_density
from qlib.planning._forecast.design import normal_equations, profile_and_levels, scales, variances

_ACCEPTANCE = 0.8
_PATH_LENGTH = 2.2
_MOST_LEAPS = 60
_WINDOWS = (25, 50, 100)
# Checking hundreds of rates for convergence costs about as much a draw as sampling them.
_THINNING = 2


class Tuning(NamedTuple):
    """A square root of the posterior covariance, upper triangular, and the log step size (1,)."""

    root: np.ndarray
    log_step: np.ndarray


@kernel
def _kick(root: np.ndarray, gradient: np.ndarray, step: float, momentum: np.ndarray) -> None:
    for i in range(len(momentum)):
        row, tail, force = root[i, i:], momentum[i:], step * gradient[i]
        for j in range(len(row)):
            tail[j] += row[j] * force


@kernel
def _drift(root: np.ndarray, momentum: np.ndarray, step: float, position: np.ndarray) -> None:
    for i in range(len(position)):
        row, tail = root[i, i:], momentum[i:]
        # Four sums, so that each addition need not wait for the one before.
        a = b = c = d = 0.0
        for j in range(len(row) // 4):
            a, b = a + row[4 * j] * tail[4 * j], b + row[4 * j + 1] * tail[4 * j + 1]
            c, d = c + row[4 * j + 2] * tail[4 * j + 2], d + row[4 * j + 3] * tail[4 * j + 3]
        for j in range(len(row) // 4 * 4, len(row)):
            a += row[j] * tail[j]
        position[i] += step * (a + b + c + d)


@kernel
def _sample(
    cells: Cells,
    design: Design,
    tuning: Tuning,
    path: np.ndarray,
    gain: float,
    rng: np.random.Generator,
) -> None:
    """Fill `path[1:]` with draws that follow `path[0]`; a positive `gain` tunes the step size."""
    size = path.shape[1]
    position, momentum, gradient = np.zeros(size), np.zeros(size), np.zeros(size)
    for draw in range(1, len(path)):
        change = 0.0
        for i in range(size):
            position[i], momentum[i] = path[draw - 1, i], rng.standard_normal()
            change += 0.5 * momentum[i] * momentum[i]
        density = log_density(cells, design, position, gradient)
        change -= density
        # Now and then a short step lets the chain out of a corner too tight for the usual one.
        step = math.exp(tuning.log_step[0]) * (0.4 if rng.random() < 0.1 else 1.0)
        leaps = min(_MOST_LEAPS, 1 + int(_PATH_LENGTH * (0.5 + rng.random()) / step))
        for leap in range(leaps):
            _kick(tuning.root, gradient, step if leap else step / 2, momentum)
            _drift(tuning.root, momentum, step, position)
            density = log_density(cells, design, position, gradient)
            if not math.isfinite(density):
                break
        _kick(tuning.root, gradient, step / 2, momentum)
        for i in range(size):
            change -= 0.5 * momentum[i] * momentum[i]
        change += density
        chance = math.exp(min(change, 0.0)) if math.isfinite(change) else 0.0
        accepted = rng.random() < chance
        for i in range(size):
            path[draw, i] = position[i] if accepted else path[draw - 1, i]
        tuning.log_step[0] = min(0.0, tuning.log_step[0] + gain * (chance - _ACCEPTANCE))


class ProfileChain:
    """One chain. Its draws are the log profile, the log day levels and the remaining scalars."""

    def __init__(self, cells: Cells, design: Design, rng: np.random.Generator) -> None:
        self.cells, self.design, self.rng = cells, design, rng

    def warm_up(self) -> None:
        self._start()
        count = len(self.design.precision)
        widths = np.minimum(self.design.prior_sd, 0.2)
        visited = self.position[None]
        for length in _WINDOWS:
            self._precondition(visited, widths)
            visited = self._run(length, gain=0.3)[length // 4 :]
            widths = np.sqrt(0.9 * visited[:, count:].var(axis=0) + 0.1 * widths**2)
        self._precondition(visited, widths)
        self._run(25, gain=0.2)
        self._run(50, gain=0.05)

    def advance(self, steps: int) -> Draws:
        positions = self._run(_THINNING * steps, gain=0.0)[_THINNING - 1 :: _THINNING]
        scalars = positions[:, len(self.design.precision) :]
        profile, levels = profile_and_levels(self.design, positions)
        return {"profile": profile, "levels": levels, "scalars": scalars}

    def _start(self) -> None:
        """Scatter the scalars about their prior, and regress the log counts on the effects."""
        design = self.design
        scalars = self.rng.normal(design.prior_mean, design.prior_sd / 2)
        counts = self.cells.distinct[self.cells.which] + 0.5
        response = np.log(counts / np.where(self.cells.exposure > 0, self.cells.exposure, 1))
        response -= design.centre
        information, pull = normal_equations(
            self.cells, design, self._weight(counts, 0.15), response
        )
        effects = np.linalg.solve(information + np.diag(1 / variances(design, scalars)), pull)
        self.design = design._replace(precision=np.diag(information).copy())
        self.position = np.r_[effects / scales(self.design, scalars), scalars]
        self.tuning = Tuning(np.zeros((0, 0)), np.log([0.1]))

    def _weight(self, means: np.ndarray, spread: float) -> np.ndarray:
        """The information in each count about the log of its mean."""
        return np.where(self.cells.exposure > 0, means / (1 + means * spread**2), 0.0)

    def _precondition(self, visited: np.ndarray, widths: np.ndarray) -> None:
        design, count = self.design, len(self.design.precision)
        scalars = visited[:, count:].mean(axis=0)
        profile, levels = (part.mean(axis=0) for part in profile_and_levels(design, visited))
        means = self.cells.exposure * np.exp(profile[self.cells.weekday] + levels[:, None])
        weight = self._weight(means, np.exp(scalars[SPREADS]))
        information, _ = normal_equations(self.cells, design, weight, weight)
        information += np.diag(1 / variances(design, scalars))
        scale = scales(design, scalars)
        lower = np.linalg.cholesky(information * np.outer(scale, scale))
        root = linalg.block_diag(np.triu(np.linalg.inv(lower).T), np.diag(widths))
        self.tuning = Tuning(np.ascontiguousarray(root), self.tuning.log_step)

    def _run(self, steps: int, gain: float) -> np.ndarray:
        path = np.empty((steps + 1, len(self.position)))
        path[0] = self.position
        for first in range(0, steps, 25):
            _sample(self.cells, self.design, self.tuning, path[first : first + 26], gain, self.rng)
            checkpoint()
        self.position = path[-1].copy()
        return path[1:]
