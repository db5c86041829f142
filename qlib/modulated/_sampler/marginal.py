"""The posterior of the rates with the hidden path summed out, on a scale where it is near normal.

A point is the cube root of each rate, then of each off-diagonal entry of the generator. Cube roots
make gamma distributions nearly normal, even that of a switch seen only once or twice.
"""

import math

import numpy as np

from qlib._core.jit import kernel
from qlib.modulated._sampler.filter import ARRIVAL
from qlib.modulated._sampler.gibbs import RATE, SHAPE, SWITCH, Hyperparameters


def to_point(rates: np.ndarray, generator: np.ndarray) -> np.ndarray:
    """Points from rates (..., 3, states) and generators (..., states, states)."""
    states = generator.shape[-1]
    points = np.empty((*generator.shape[:-2], states * (states + 2)))
    for index in np.ndindex(points.shape[:-1]):
        write_point(rates[index].copy(), generator[index].copy(), points[index])
    return points


@kernel
def write_point(rates: np.ndarray, generator: np.ndarray, point: np.ndarray) -> None:
    """Fill one point: the cube roots of `rates` by rows, then of G by rows less its diagonal."""
    states = len(generator)
    position = 3 * states
    for i in range(states):
        for kind in range(3):
            point[kind * states + i] = rates[kind, i] ** (1 / 3)
        for j in range(states):
            if j != i:
                point[position] = generator[i, j] ** (1 / 3)
                position += 1


@kernel
def from_point(point: np.ndarray, states: int) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of `write_point`."""
    rates, generator = np.empty((3, states)), np.zeros((states, states))
    position = 3 * states
    for i in range(states):
        for kind in range(3):
            rates[kind, i] = point[kind * states + i] ** 3
        for j in range(states):
            if j != i:
                generator[i, j] = point[position] ** 3
                generator[i, i] -= generator[i, j]
                position += 1
    return rates, generator


@kernel
def log_prior(point: np.ndarray, states: int, prior: Hyperparameters) -> float:
    """The log density of a point under the prior (section 3, stage 3) with its labels in order.

    For K states the density is the product of: K!, since one labelling stands for all; the gamma
    densities of each λ, μ, θ and ρ; the Dirichlet density of each row of P; the Jacobian ρ^(2 - K)
    from a state's ρ and row of P to its row of G; and the Jacobian 3 x² of each cube root x.
    """
    total = math.lgamma(states + 1)
    for root in point:
        if not root > 1e-100:
            return -np.inf
        total += math.log(3 * root * root)
    rates, generator = from_point(point, states)
    gammas, alpha = prior
    for i in range(states):
        if i and rates[ARRIVAL, i] < rates[ARRIVAL, i - 1]:
            return -np.inf
        for kind in range(3):
            total += _log_gamma(rates[kind, i], gammas[kind, SHAPE], gammas[kind, RATE])
        if states > 1:
            leave = -generator[i, i]
            total += _log_gamma(leave, gammas[SWITCH, SHAPE], gammas[SWITCH, RATE])
            total += math.lgamma((states - 1) * alpha) - (states - 1) * math.lgamma(alpha)
            # From a rate of leaving and its shares to the separate rates of switching.
            total -= (states - 2) * math.log(leave)
            for j in range(states):
                if j != i:
                    total += (alpha - 1) * math.log(generator[i, j] / leave)
    return total


@kernel
def _log_gamma(x: float, shape: float, rate: float) -> float:
    """The log of the gamma density, (rate x)^shape exp(-rate x) / (x Γ(shape))."""
    return shape * math.log(rate * x) - rate * x - math.lgamma(shape) - math.log(x)
