"""Where the chains start: the posterior's highest modes, and its curvature there."""

import math
from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import optimize

from qlib._core.tasks import checkpoint, map_tasks
from qlib.modulated._grid.density import Problem, log_density, model_at
from qlib.modulated._grid.segments import (
    COUNTS,
    EXPOSURE,
    HEADS,
    OPENING,
    TIME,
    Pace,
    RunningTotals,
    Segments,
    cut,
    time_by_cell,
)
from qlib.modulated._sampler.conjugate import Hyperparameters
from qlib.modulated._sampler.filter import ARRIVAL
from qlib.modulated._sampler.marginal import flattened
from qlib.modulated._sampler.totals import random_start
from qlib.modulated._sampler.vectors import width_for

# The grid has this many times for each spell of the most fleeting state, within limits that are
# set by the number of arrivals. A finer one costs more, and lets the parameters move further.
_TIMES_PER_SPELL = 3.0
_SEARCH_TIMES_PER_ARRIVAL, _FEWEST_PER_ARRIVAL, _MOST_PER_ARRIVAL = 0.25, 0.1, 4.0
_FEWEST_TIMES = 100
# So many more times fall near each clear change of state, so that it can move by small steps.
_TIMES_PER_CHANGE = 10.0
# A mode whose log density is within this of the best may hold a share of the posterior.
_RIVAL, _MOST_STARTS = 3.0, 12
# The search ends when the slope is about this many standard deviations of a rate, given the path.
_FLAT = 0.02
# No direction is taken to be wider than the log of an exponential variable, at its mode.
_LEAST_CURVATURE = 0.5


class Mode(NamedTuple):
    """A peak's position, and the inverse of the curvature there."""

    position: np.ndarray
    covariance: np.ndarray


def even_grid(problem: Problem) -> np.ndarray:
    """Evenly spaced candidate times. On these the likelihood is close to the exact one."""
    count = 0 if problem.states == 1 else int(problem.totals.rows[-1, TIME] * problem.pace.rate)
    return (np.arange(count) + 0.5) / problem.pace.rate


def find_modes(
    totals: RunningTotals,
    states: int,
    prior: Hyperparameters,
    rng: np.random.Generator,
    progress: bool = False,
    executor: Executor | None = None,
) -> tuple[Problem, list[Mode]]:
    """A problem with a `pace` that suits the log, and the best of the modes from several starts.

    Hidden Markov models have poor local modes, which a chain may never leave. Modes that rival the
    best are all kept, so that chains which start in them and fail to meet will show it.
    """
    pace = _pace(totals, _SEARCH_TIMES_PER_ARRIVAL)
    problem = Problem(totals, states, prior, pace, width_for(states))
    starts = [
        _random_position(problem, rng)
        for _ in range(min(max(states * (states - 1), 1), _MOST_STARTS))
    ]
    run = partial(map_tasks, label="finding a start", progress=progress, executor=executor)
    peaks = sorted(run(partial(_climb, problem), starts), key=lambda peak: -peak[0])
    best, position = peaks[0]
    mean_gap = totals.rows[-1, TIME] / totals.rows[-1, COUNTS + ARRIVAL]
    rivals = [peak for height, peak in peaks if height > best - _RIVAL]
    fastest = max(-model_at(problem, peak).generator.min() for peak in rivals)
    suited = problem._replace(pace=_pace(totals, _TIMES_PER_SPELL * fastest * mean_gap))
    # On a coarser grid than the search's a peak moves, and the curvature where it was misleads.
    finer = suited if suited.pace.rate > pace.rate else problem
    return _focused(suited, position), run(partial(_mode, finer), _distinct(problem, rivals))


def _even_segments(problem: Problem) -> Segments:
    return cut(problem.totals, problem.pace, even_grid(problem))


def _focused(problem: Problem, position: np.ndarray) -> Problem:
    """Add candidate times where the chances of the states change, given these parameters."""
    segments, (rate, extra, *_) = _even_segments(problem), problem.pace
    chances = log_density(problem, segments, position)[2].chances
    change = np.abs(np.diff(chances, axis=0)).sum(axis=1) / 2
    change = np.nan_to_num(change) * (segments.joints[1:-1] != OPENING)
    by_bin = np.bincount((segments.begins[1:] * rate).astype(int), change, len(extra))
    blurred = np.convolve(by_bin, [0.2, 0.6, 0.2], "same")
    return problem._replace(pace=Pace.of(rate, _TIMES_PER_CHANGE * blurred))


def _pace(totals: RunningTotals, per_arrival: float) -> Pace:
    total = totals.rows[-1]
    per_arrival = np.clip(per_arrival, _FEWEST_PER_ARRIVAL, _MOST_PER_ARRIVAL)
    # The half keeps `even_grid` from hanging on the last digit of a division.
    times = max(round(per_arrival * total[COUNTS + ARRIVAL]), _FEWEST_TIMES) + 0.5
    return Pace.of(float(times / total[TIME]), np.zeros(math.ceil(times)))


def _distinct(problem: Problem, positions: list[np.ndarray]) -> list[np.ndarray]:
    """One of each set of positions whose rates agree to 5%, whatever their states' numbers."""
    kept: list[np.ndarray] = []
    seen: list[np.ndarray] = []
    for position in positions:
        rates = np.sort(model_at(problem, position).log_rates)
        if all(np.abs(rates - other).max() > 0.05 for other in seen):
            kept.append(position)
            seen.append(rates)
    return kept


def _random_position(problem: Problem, rng: np.random.Generator) -> np.ndarray:
    totals = problem.totals
    counts, exposure = totals.rows[-1, COUNTS:EXPOSURE], totals.rows[-1, EXPOSURE:HEADS]
    values = flattened(*random_start((counts, exposure), problem.states, problem.prior, rng))
    if len(totals.arrivals) > 1:
        expected = time_by_cell(totals) * counts[ARRIVAL] / exposure[ARRIVAL]
        values = np.r_[values, (1 + totals.arrivals) / (1 + expected)]
    return np.log(values)


def _climb(problem: Problem, start: np.ndarray) -> tuple[float, np.ndarray]:
    """The height and position of the mode above a start, by L-BFGS."""
    segments, scale = _even_segments(problem), _rough_scale(problem, start)

    def descent(offset: np.ndarray) -> tuple[float, np.ndarray]:
        checkpoint()
        value, slope, _ = log_density(problem, segments, start + scale * offset)
        if not np.isfinite(value + slope.sum()):
            return 1e100, np.zeros(len(start))
        return -value, -scale * slope

    options = {"ftol": 0, "gtol": _FLAT, "maxfun": 300, "maxcor": 30}
    found = optimize.minimize(descent, 0 * start, jac=True, method="L-BFGS-B", options=options)
    return -found.fun, start + scale * found.x


def _rough_scale(problem: Problem, position: np.ndarray) -> np.ndarray:
    """One over the root of the events behind each parameter, were the states equally common."""
    total, states, totals = problem.totals.rows[-1], problem.states, problem.totals
    switches = model_at(problem, position).generator * total[TIME]
    counts = flattened(np.tile(total[COUNTS:EXPOSURE, None], states), switches) / states
    # A switch is never seen for sure, so it says far less than an event does.
    counts[3 * states :] /= 4
    return 1 / np.sqrt(1 + np.r_[counts, totals.arrivals][: len(position)])


def _mode(problem: Problem, position: np.ndarray) -> Mode:
    return Mode(position, _covariance(problem, _even_segments(problem), position))


def _covariance(problem: Problem, segments: Segments, position: np.ndarray) -> np.ndarray:
    """The inverse of minus the Hessian, by differences of the gradient."""
    step, slopes = 1e-6, []
    for offset in (0, *np.eye(len(position))):
        checkpoint()
        slopes.append(log_density(problem, segments, position + step * offset)[1])
    hessian = np.nan_to_num(np.array(slopes[1:]) - slopes[0]) / step
    curvature, directions = np.linalg.eigh(-(hessian + hessian.T) / 2)
    return (directions / np.maximum(np.abs(curvature), _LEAST_CURVATURE)) @ directions.T
