"""Step 1 of a sweep: Hamiltonian Monte Carlo on the posterior given the grid.

On the log scale, a switch that is seen only a few times has a density that is flat on one side and
a wall on the other, and no one step size suits both. So each such rate moves as x, where

    rate = knee softplus(x)²  and  softplus(x) = log(1 + exp(x)).

Below the knee x is like a log, and above it like a square root, on which a count's curvature is the
same everywhere. The other parameters move as their logs.
"""

import math
from typing import NamedTuple

import numpy as np

from qlib._core.jit import inlined, inner
from qlib.modulated._grid.density import Problem, log_density
from qlib.modulated._grid.segments import Segments


class Tuning(NamedTuple):
    """The shape, size and number of leapfrog steps.

    Attributes:
        root: A lower triangular R, such that R Rᵀ is about the posterior covariance of x.
        log_knees: For each off-diagonal entry of the generator.
    """

    root: np.ndarray
    log_knees: np.ndarray
    step_size: float
    steps: int


def shaped(states: int, mode: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`root` and `log_knees` from the normal law about a mode.

    A log's variance is about one over the count behind it, and the knee is where that count is one.
    """
    entries = slice(3 * states, states * (states + 2))
    variance, stretch = np.diag(covariance)[entries], np.ones(len(mode))
    softplus = 1 / np.sqrt(variance)
    stretch[entries] = softplus / (-2 * np.expm1(-softplus))  # dx / d(log rate)
    return stretch[:, None] * np.linalg.cholesky(covariance), mode[entries] + np.log(variance)


@inlined
def hamiltonian_step(
    problem: Problem,
    segments: Segments,
    tuning: Tuning,
    position: np.ndarray,
    first_slope: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, float]:
    """One step of Hamiltonian Monte Carlo (Neal, 2011) on `log_density`, in place.

    From a standard normal momentum p, each leapfrog step of size h does p += h Rᵀ slope / 2, then
    x += h R p, then p += h Rᵀ slope / 2 again. The end is accepted with probability
    min(1, exp(the gain in log density - the gain in |p|² / 2)).

    Returns the filtered chances at the position that is kept, and that probability. The slope by x
    at the start is left in `first_slope`.
    """
    _, log_knees, step_size, steps = tuning
    dimension, first = len(position), 3 * problem.states
    # A size that varies finds its way into narrow parts of the posterior.
    size, momentum = step_size * (0.7 + 0.6 * rng.random()), rng.standard_normal(dimension)
    x, moved, kept = np.zeros(dimension), np.zeros(dimension), np.zeros((0, 0))
    gain = 0.0
    for i in range(dimension):
        x[i] = moved[i] = position[i]
        gain += momentum[i] * momentum[i] / 2
    for entry in range(len(log_knees)):
        softplus = math.exp((position[first + entry] - log_knees[entry]) / 2)
        x[first + entry] = softplus + math.log(-math.expm1(-softplus))
    for step in range(steps + 1):
        value, slope, smoothed = log_density(problem, segments, moved)
        value += _change_of_variables(x, first, len(log_knees), slope)
        if step == 0:
            gain, kept = gain - value, smoothed.filtered
            for i in range(dimension):
                first_slope[i] = slope[i]
        kick = size if 0 < step < steps else size / 2
        _leap(tuning.root, slope, kick, size if step < steps else 0.0, momentum, x)
        _to_logs(x, first, log_knees, moved)
    for i in range(dimension):
        value -= momentum[i] * momentum[i] / 2
    chance = math.exp(min(gain + value, 0.0)) if gain + value < np.inf else 0.0  # NaN is refused
    if rng.random() < chance:
        kept = smoothed.filtered
        for i in range(dimension):
            position[i] = moved[i]
    return kept, chance


@inner
def _leap(
    root: np.ndarray, slope: np.ndarray, kick: float, drift: float, p: np.ndarray, x: np.ndarray
) -> None:
    """p += kick Rᵀ slope, and then x += drift R p."""
    for i in range(len(x)):
        for j in range(i + 1):
            p[j] += root[i, j] * (kick * slope[i])
    for i in range(len(x)):
        speed = 0.0
        for j in range(i + 1):
            speed += root[i, j] * p[j]
        x[i] += drift * speed


@inlined
def _softplus(x: float) -> float:
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))


@inner
def _to_logs(x: np.ndarray, first: int, log_knees: np.ndarray, out: np.ndarray) -> None:
    """The position at x, where the generator's entries begin at `first`."""
    for i in range(len(x)):
        out[i] = x[i]
    for entry in range(len(log_knees)):
        out[first + entry] = log_knees[entry] + 2 * math.log(_softplus(x[first + entry]))


@inner
def _change_of_variables(x: np.ndarray, first: int, count: int, slope: np.ndarray) -> float:
    """Return the log Jacobian, and make `slope` that of the density of x.

    An entry's Jacobian is J = 2 s / softplus(x), where s = 1 / (1 + exp(-x)). The slope of log J is
    1 - s - J / 2.
    """
    total = 0.0
    for i in range(first, first + count):
        logistic = 1 / (1 + math.exp(-x[i]))
        jacobian = 2 * logistic / _softplus(x[i])
        slope[i] = slope[i] * jacobian + 1 - logistic - jacobian / 2
        total += math.log(jacobian)
    return total
