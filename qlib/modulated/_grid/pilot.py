"""Short trial chains, which find the directions in which the curvature at a mode misleads."""

from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial

import numpy as np
from scipy import linalg

from qlib._core.tasks import map_tasks
from qlib.modulated._grid.chain import GridChain, Start, Trial
from qlib.modulated._grid.density import Problem
from qlib.modulated._grid.hamiltonian import shaped
from qlib.modulated._grid.modes import Mode
from qlib.modulated._sampler.filter import ARRIVAL

_CHAINS, _SWEEPS = 2, 100
# No direction's variance is changed by more than this factor. The cap is for a vague prior, whose
# tails no step could cross.
_MOST_CHANGE = 25.0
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
    if simple or (draws or _SWEEPS) < _SWEEPS:
        return starts
    run = partial(map_tasks, label="trial", progress=progress, executor=executor)

    def trial(start: Start) -> Trial:
        by_chain = run(partial(_explore, problem, start), rng.spawn(_CHAINS))
        return Trial(*map(np.vstack, zip(*by_chain, strict=True)))

    found = trial(starts[0])
    seen, kept = _comparable(found.logs, states), [_reshaped(starts[0], found)]

    def apart(place: np.ndarray) -> bool:
        return bool((np.abs(place - seen.mean(axis=0)) > _REACH * seen.std(axis=0)).any())

    for rival in starts[1:]:
        if apart(_comparable(rival.mode.position, states)):
            # It may be only the far end of a ridge, whose curvature would suit no chain for long.
            found = trial(rival)
            if apart(_comparable(found.logs, states).mean(axis=0)):
                kept.append(_reshaped(rival, found))
    return kept


def _explore(problem: Problem, start: Start, rng: np.random.Generator) -> Trial:
    chain = GridChain(problem, [start], rng)
    chain.warm_up()
    return chain.explore(_SWEEPS)


def _comparable(logs: np.ndarray, states: int) -> np.ndarray:
    """Log rates (..., 3, states), free of the states' numbers and of the profile's scale."""
    rates = np.sort(logs[..., : 3 * states].reshape(*logs.shape[:-1], 3, states))
    rates[..., ARRIVAL, :] -= rates[..., ARRIVAL, :].mean(axis=-1, keepdims=True)
    return rates


def _reshaped(start: Start, trial: Trial) -> Start:
    """Fit the steps in the rates to how far a trial's draws spread, and how steep its slopes were.

    For a normal law, the covariance C of the draws is the inverse of the covariance F of the
    slopes. Here C is the wider: it is how far a chain must travel, while F says how long a step it
    can take. The shape S is their geometric mean, which solves S F S = C. Much of the two
    estimates' noise cancels in it, so a short trial will do.
    """
    logs, slopes = trial
    count, entries, root = logs.shape[1], len(start.log_knees), start.root
    softplus = np.exp((logs[:, -entries:] - start.log_knees) / 2)
    moved = np.hstack([logs[:, :-entries], softplus + np.log(-np.expm1(-softplus))])
    # Both are taken in the coordinates in which the present shape is the identity.
    spread = np.cov(linalg.solve_triangular(root[:count, :count], moved.T, lower=True))
    steepness = np.cov((slopes @ root[:, :count]).T)
    if not np.isfinite(spread + steepness).all():
        return start
    # With F = L Lᵀ, S is L⁻ᵀ (Lᵀ C L)^½ L⁻¹.
    lower = np.linalg.cholesky(_bounded(steepness))
    inverse, middle = np.linalg.inv(lower), lower.T @ _bounded(spread) @ lower
    shape = inverse.T @ _with_eigenvalues(middle, np.sqrt) @ inverse
    columns = [root[:, :count] @ np.linalg.cholesky(shape), root[:, count:]]
    return start._replace(root=np.ascontiguousarray(np.hstack(columns)))


def _bounded(covariance: np.ndarray) -> np.ndarray:
    return _with_eigenvalues(covariance, lambda v: np.clip(v, 1 / _MOST_CHANGE, _MOST_CHANGE))


def _with_eigenvalues(matrix: np.ndarray, change: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """A symmetric matrix with a function applied to its eigenvalues."""
    values, directions = np.linalg.eigh(matrix)
    return (directions * change(values)) @ directions.T
