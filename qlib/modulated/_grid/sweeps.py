"""The four steps of a sweep, as listed in this package's docstring."""

import math
from typing import NamedTuple

import numpy as np

from qlib._core.jit import inlined, kernel
from qlib.modulated._grid.density import Problem, model_at
from qlib.modulated._grid.hamiltonian import Tuning, hamiltonian_step
from qlib.modulated._grid.passes import Model
from qlib.modulated._grid.paths import Path, draw_grid, draw_path
from qlib.modulated._grid.segments import COUNTS, EXPOSURE, HEADS, Pace, Segments, cut
from qlib.modulated._sampler.conjugate import Tally, draw_gamma, draw_rates
from qlib.modulated._sampler.filter import ARRIVAL
from qlib.modulated._sampler.record import Record, keep


class Output(NamedTuple):
    """A row per sweep: the `record`, the profile, and step 1's chance of acceptance and slope."""

    record: Record
    profile: np.ndarray
    acceptance: np.ndarray
    slope: np.ndarray


@kernel
def run_sweeps(
    problem: Problem,
    tuning: Tuning,
    position: np.ndarray,
    grid: np.ndarray,
    output: Output,
    rng: np.random.Generator,
) -> np.ndarray:
    """Fill `output`, moving `position` in place, and return the last grid."""
    for sweep in range(len(output.acceptance)):
        segments = cut(problem.totals, problem.pace, grid)
        filtered, output.acceptance[sweep] = hamiltonian_step(
            problem, segments, tuning, position, output.slope[sweep], rng
        )
        model = model_at(problem, position)
        path = _path(problem, segments, model, filtered, rng)
        tally = Tally(path.by_state[COUNTS:EXPOSURE], path.by_state[EXPOSURE:HEADS], path.switches)
        keep(output.record, sweep, model.rates, model.generator, tally)
        for cell in range(len(model.profile)):
            output.profile[sweep, cell] = model.profile[cell]
        _conjugate(problem, model, path.time, tally, position, rng)
        if problem.states > 1:
            grid = _grid(segments, path, model_at(problem, position), problem.pace, rng)
    return grid


@inlined
def _path(
    problem: Problem,
    segments: Segments,
    model: Model,
    filtered: np.ndarray,
    rng: np.random.Generator,
) -> Path:
    """Step 2."""
    states, count, cells = problem.states, len(segments.cells), len(model.profile)
    sums, time = np.zeros((HEADS, states)), np.zeros((cells, states))
    switches, spells = np.zeros((states, states)), np.empty((count, 2), np.int32)
    room = Path(sums, time, switches, spells)
    used = draw_path(segments, model.back, filtered, rng.random(count), room, problem.width)
    return Path(sums, time, switches, spells[:used])


@inlined
def _grid(
    segments: Segments, path: Path, model: Model, pace: Pace, rng: np.random.Generator
) -> np.ndarray:
    """Step 4, with twelve standard deviations more points than are expected to reach the end."""
    expected = pace.marks[-1]
    points, total = rng.standard_exponential(int(expected + 12 * math.sqrt(expected)) + 50), 0.0
    count = 0
    while total < expected and count < len(points):
        total += points[count]
        points[count], count = total, count + 1
    grid, chances = np.empty(len(path.spells) + count), (points[:count], rng.random(count))
    return grid[: draw_grid(segments, path.spells, model.step, pace, chances, grid)]


@inlined
def _conjugate(
    problem: Problem,
    model: Model,
    time: np.ndarray,
    tally: Tally,
    position: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Draw the profile and then the rates, given the path, into `position`.

    A cell's height is Gamma(1 + its arrivals, 1 + Σ λ[i] (its time in state i)).
    """
    states, arrivals = problem.states, problem.totals.arrivals
    demand, first_cell = np.zeros(states), states * (states + 2)
    for cell in range(len(arrivals)):
        height, load = 1.0, 0.0
        if len(arrivals) > 1:
            for i in range(states):
                load += model.rates[ARRIVAL, i] * time[cell, i]
            height = draw_gamma(1 + arrivals[cell], 1 + load, rng)
            position[first_cell + cell] = math.log(height)
        for i in range(states):
            demand[i] += height * time[cell, i]
    rates, generator = draw_rates(tally, demand, problem.prior, rng)
    place = 3 * states
    for i in range(states):
        for kind in range(3):
            position[kind * states + i] = math.log(rates[kind, i])
        for j in range(states):
            if j != i:
                position[place], place = math.log(generator[i, j]), place + 1
