"""The likelihood of tasks that never meet, at a cost that does not grow with their number.

Between two of its logged events, a task alone moves among the nodes with a generator A. The time
t of such a *leg* has the phase-type density

    f(t) = start × exp(At) × goal,

and the log likelihood is Σ log f(tᵢ). Since log f is smooth, a polynomial through a few nearby
points of a grid gives each term. The sum is then Σ w log f(g) over the points g of the grid, with
weights w that depend on the log alone. The grid repeats itself each time t doubles (an *octave*),
so one squaring carries exp(At) from a point to its twin in the next octave.
"""

import math

import numpy as np
from numpy.polynomial import chebyshev

from qlib._core.jit import kernel, leaf

_PANELS, _POINTS = 4, 8
"""Each octave has so many panels, and each panel a polynomial through so many points."""
_MOST_TICKS, _SPARE_TERMS = 0.5, 14
"""A series serves up to this Ωt, with so many terms beyond the first that reaches every node."""


def grid_weights(times: np.ndarray, kinds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first octave's points, and the weights (point, octave, kind) of legs of these kinds."""
    shortest, nodes = times.min(), chebyshev.chebpts1(_POINTS)
    panel, within = np.divmod(_PANELS * np.log2(times / shortest), 1)
    octave, panel = np.divmod(panel.astype(int), _PANELS)
    # Row i holds the value, at leg i, of the polynomial that is 1 at one point and 0 at the rest.
    basis = chebyshev.chebvander(2 * within - 1, _POINTS - 1)
    basis = basis @ np.linalg.inv(chebyshev.chebvander(nodes, _POINTS - 1))
    weights = np.zeros((_PANELS, _POINTS, octave.max() + 1, kinds.max() + 1))
    for point in range(_POINTS):
        np.add.at(weights[:, point], (panel, octave, kinds), basis[:, point])
    points = shortest * 2 ** ((np.arange(_PANELS)[:, None] + (nodes + 1) / 2) / _PANELS)
    return points.ravel(), weights.reshape(points.size, *weights.shape[2:])


@kernel
def weighted_log_density(
    generator: np.ndarray,
    starts: np.ndarray,
    goals: np.ndarray,
    points: np.ndarray,
    weights: np.ndarray,
) -> float:
    """Σ w log(start × exp(At) × goal) over the grid and the kinds of leg; not finite on underflow.

    For a short time, exp(At) = exp(-Ωt) Σ (I + A/Ω)ⁿ (Ωt)ⁿ / n!, with Ω the largest rate of leaving
    a node. Neither this series nor the squarings that follow have a negative term.

    Args:
        generator: A, of shape (node, node).
        starts, goals: Of shape (kind, node).
        points, weights: From `grid_weights`.
    """
    size, dominating = len(generator), -np.diag(generator).min()
    tick = np.eye(size) + generator / dominating
    terms = np.empty((size + _SPARE_TERMS, size, size))
    terms[0] = np.eye(size)
    for order in range(1, len(terms)):
        _multiply(terms[order - 1], tick, 1 / order, terms[order])
    matrix, square = np.empty((size, size)), np.empty((size, size))
    total = log_scale = 0.0
    for point in range(len(points)):
        lowest = min(0, math.floor(math.log2(_MOST_TICKS / (dominating * points[point]))))
        for octave in range(lowest, weights.shape[1]):
            ticks = dominating * points[point] * 2.0**octave
            if ticks <= _MOST_TICKS or octave == lowest:
                _sum_series(terms, ticks, matrix)
                log_scale = -ticks
            else:
                mass = matrix.sum()
                _multiply(matrix, matrix, 1 / mass**2, square)
                matrix, square, log_scale = square, matrix, 2 * (log_scale + math.log(mass))
            for kind in range(len(starts) if octave >= 0 else 0):
                weight = weights[point, octave, kind]
                if weight != 0:
                    density = _between(starts[kind], matrix, goals[kind])
                    total += weight * (math.log(density) + log_scale)
    return total


@leaf
def _multiply(left: np.ndarray, right: np.ndarray, factor: float, product: np.ndarray) -> None:
    """product = factor × left × right, for matrices too small to be worth a call to BLAS."""
    for row in range(len(left)):
        for column in range(len(left)):
            entry = 0.0
            for inner in range(len(left)):
                entry += left[row, inner] * right[inner, column]
            product[row, column] = factor * entry


@leaf
def _sum_series(terms: np.ndarray, ticks: float, total: np.ndarray) -> None:
    """total = Σ terms[n] × ticksⁿ, by Horner's rule."""
    for row in range(len(total)):
        for column in range(len(total)):
            entry = 0.0
            for order in range(len(terms) - 1, -1, -1):
                entry = entry * ticks + terms[order, row, column]
            total[row, column] = entry


@leaf
def _between(start: np.ndarray, matrix: np.ndarray, goal: np.ndarray) -> float:
    """start × matrix × goal, or 0 if that is so small that it has begun to lose its digits."""
    value = 0.0
    for row in range(len(start)):
        for column in range(len(goal) if start[row] else 0):
            value += start[row] * matrix[row, column] * goal[column]
    return value if value > 1e-280 else 0.0
