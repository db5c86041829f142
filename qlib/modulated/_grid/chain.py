"""One chain of the default sampler."""

import math
from typing import NamedTuple

import numpy as np

from qlib._core.tasks import checkpoint
from qlib._inference.chains import Draws
from qlib.modulated._grid.density import Problem
from qlib.modulated._grid.hamiltonian import Tuning
from qlib.modulated._grid.modes import Mode, even_grid
from qlib.modulated._grid.segments import time_by_cell
from qlib.modulated._grid.sweeps import Output, run_sweeps
from qlib.modulated._sampler.filter import ARRIVAL
from qlib.modulated._sampler.labels import in_order
from qlib.modulated._sampler.marginal import flattened
from qlib.modulated._sampler.record import Record, empty_record

_ROUNDS, _SWEEPS_PER_ROUND = 10, 5
_ACCEPTANCE = 0.75
# A quarter of a turn, π / 2, would take a normal law to an independent point.
_LENGTH, _MOST_STEPS = 1.7, 10


class Start(NamedTuple):
    """A mode, and the shape of the steps to take near it, as in `Tuning`."""

    mode: Mode
    root: np.ndarray
    log_knees: np.ndarray


class Trial(NamedTuple):
    """A row per sweep: the logs of the rates and of the generator, and `Output.slope`."""

    logs: np.ndarray
    slopes: np.ndarray


def sweeps_per_draw(states: int) -> int:
    """More states mix more slowly, and each draw that is kept costs a pass over the whole log."""
    return min(max(states - 1, 1), 3)


class GridChain:
    """A `Chain` whose draws are those of `in_order`, the `profile` and the `profile_scale`.

    Only the product of an arrival rate and the profile shows in a log. So a draw's profile is
    divided by its scale, the mean over the observed time, and its arrival rates are multiplied.

    It starts from a draw of the normal law about the mode of one of the `starts`.
    """

    def __init__(self, problem: Problem, starts: list[Start], rng: np.random.Generator) -> None:
        self.problem, self.rng, self.grid = problem, rng, even_grid(problem)
        self.time = time_by_cell(problem.totals)
        mode, self.root, self.log_knees = starts[rng.integers(len(starts))]
        root, dimension = np.linalg.cholesky(mode.covariance), len(mode.position)
        self.position = mode.position + root @ rng.standard_normal(dimension)
        self._set_step_size(dimension**-0.25)

    def warm_up(self) -> None:
        """Burn in, and steer the step size to a set rate of acceptance, by ever less."""
        for done in range(_ROUNDS):
            surplus = self._run(_SWEEPS_PER_ROUND).acceptance.mean() - _ACCEPTANCE
            self._set_step_size(self.tuning.step_size * math.exp(surplus / math.sqrt(1 + done)))

    def advance(self, steps: int) -> Draws:
        every = sweeps_per_draw(self.problem.states)
        record, profile, *_ = self._run(steps * every)
        record, profile = Record(*(column[::every] for column in record)), profile[::every]
        scale = (profile * self.time).sum(axis=1, keepdims=True) / self.time.sum()
        record.rates[:, ARRIVAL] *= scale
        return in_order(record) | {"profile": profile / scale, "profile_scale": scale[:, 0]}

    def explore(self, sweeps: int) -> Trial:
        """Make so many sweeps, and keep each as it is."""
        parts = [self._run(_SWEEPS_PER_ROUND) for _ in range(sweeps // _SWEEPS_PER_ROUND)]
        rates = np.vstack([flattened(part.record.rates, part.record.generator) for part in parts])
        return Trial(np.log(rates), np.vstack([part.slope for part in parts]))

    def _run(self, sweeps: int) -> Output:
        checkpoint()
        profile = np.empty((sweeps, len(self.time)))
        slope = np.empty((sweeps, len(self.position)))
        output = Output(empty_record(sweeps, self.problem.states), profile, np.empty(sweeps), slope)
        self.grid = run_sweeps(
            self.problem, self.tuning, self.position, self.grid, output, self.rng
        )
        return output

    def _set_step_size(self, size: float) -> None:
        steps = int(np.clip(round(_LENGTH / size), 1, _MOST_STEPS))
        self.tuning = Tuning(self.root, self.log_knees, size, steps)
