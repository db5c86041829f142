"""Short trial chains, which find the directions in which the curvature at a mode misleads."""

from concurrent.futures import Executor
from functools import partial

import numpy as np
from scipy import linalg

from qlib._core.tasks import map_tasks
from qlib.modulated._grid.chain import GridChain, Start
from qlib.modulated._grid.density import Problem
from qlib.modulated._grid.hamiltonian import shaped
from qlib.modulated._grid.modes import Mode
from qlib.modulated._sampler.filter import ARRIVAL

_CHAINS, _SWEEPS = 2, 200
# A direction is stretched when the variance along it is this many times what the curvature says.
# The cap is for a vague prior, whose tails no step could cross.
_WIDE, _WIDEST = 2.2, 25.0
# A mode is within the chains' reach when its rates are all within so many standard deviations.
_REACH = 3.0


def find_starts(
    problem: Problem,
    modes: list[Mode],
    draws: int | None,
    rng: np.random.Generator,
    progress: bool = False,
    executor: Executor | None = None,
) -> list[Start]:
    """A start at the best mode, and at each rival from which trial chains stay apart.

    States that are hard to tell apart leave long ridges in the posterior. A trial is not worth its
    cost for the simplest models, nor before only a few `draws`.
    """
    states = problem.states
    starts = [Start(mode, *shaped(states, *mode)) for mode in modes]
    simple = states == 1 or (states == 2 and len(problem.totals.arrivals) == 1)
    if simple or (draws or _SWEEPS) < _SWEEPS / 2:
        return starts
    run = partial(map_tasks, label="trial", progress=progress, executor=executor)

    def trial(start: Start) -> np.ndarray:
        return np.vstack(run(partial(_explore, problem, start), rng.spawn(_CHAINS)))

    logs = trial(starts[0])
    seen, kept = _comparable(logs, states), [_stretched(starts[0], logs)]

    def apart(place: np.ndarray) -> bool:
        return bool((np.abs(place - seen.mean(axis=0)) > _REACH * seen.std(axis=0)).any())

    for rival in starts[1:]:
        if apart(_comparable(rival.mode.position, states)):
            # It may be only the far end of a ridge, whose curvature would suit no chain for long.
            logs = trial(rival)
            if apart(_comparable(logs, states).mean(axis=0)):
                kept.append(_stretched(rival, logs))
    return kept


def _explore(problem: Problem, start: Start, rng: np.random.Generator) -> np.ndarray:
    chain = GridChain(problem, [start], rng)
    chain.warm_up()
    return chain.explore(_SWEEPS)


def _comparable(logs: np.ndarray, states: int) -> np.ndarray:
    """Log rates (..., 3, states), free of the states' numbers and of the profile's scale."""
    rates = np.sort(logs[..., : 3 * states].reshape(*logs.shape[:-1], 3, states))
    rates[..., ARRIVAL, :] -= rates[..., ARRIVAL, :].mean(axis=-1, keepdims=True)
    return rates


def _stretched(start: Start, logs: np.ndarray) -> Start:
    """Widen the steps wherever draws of the log rates, moved to their scale, spread far."""
    count, entries, root = logs.shape[1], len(start.log_knees), start.root
    softplus = np.exp((logs[:, -entries:] - start.log_knees) / 2)
    moved = np.hstack([logs[:, :-entries], softplus + np.log(-np.expm1(-softplus))])
    white = linalg.solve_triangular(root[:count, :count], moved.T, lower=True)
    variances, directions = np.linalg.eigh(np.cov(white))
    variances = np.where(variances > _WIDE, np.minimum(variances, _WIDEST), 1)
    wide = (directions * variances) @ directions.T
    columns = [root[:, :count] @ np.linalg.cholesky(wide), root[:, count:]]
    return start._replace(root=np.ascontiguousarray(np.hstack(columns)))
