"""The rates on a scale where their posterior is near normal, and their prior on that scale.

A point is the cube root of each rate, then of each off-diagonal entry of the generator. Cube roots
make gamma distributions nearly normal, even that of a switch seen only once or twice.
"""

import math

import numpy as np
from scipy import special

from qlib.modulated._sampler.conjugate import RATE, SHAPE, SWITCH, Hyperparameters
from qlib.modulated._sampler.filter import ARRIVAL


def flattened(rates: np.ndarray, generator: np.ndarray) -> np.ndarray:
    """Rates (..., 3, states) by rows, then generators (..., states, states) less the diagonal."""
    apart = ~np.eye(generator.shape[-1], dtype=bool)
    return np.concatenate([rates.reshape(*rates.shape[:-2], -1), generator[..., apart]], axis=-1)


def to_point(rates: np.ndarray, generator: np.ndarray) -> np.ndarray:
    """Points from rates and generators."""
    return np.cbrt(flattened(rates, generator))


def from_point(point: np.ndarray, states: int) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of `to_point`."""
    lead, same = point.shape[:-1], np.eye(states, dtype=bool)
    generator = np.zeros((*lead, states, states))
    generator[..., ~same] = point[..., 3 * states :] ** 3
    generator[..., same] = -generator.sum(axis=-1)
    return point[..., : 3 * states].reshape(*lead, 3, states) ** 3, generator


def log_prior(points: np.ndarray, states: int, prior: Hyperparameters) -> np.ndarray:
    """The log density of points under the prior (section 3, stage 3) with its labels in order.

    For K states the density is the product of: K!, since one labelling stands for all; the gamma
    densities of each λ, μ, θ and ρ; the Dirichlet density of each row of P; the Jacobian ρ^(2 - K)
    from a state's ρ and row of P to its row of G; and the Jacobian 3 x² of each cube root x.
    """
    gammas, alpha = prior
    possible = points.min(axis=1) > 1e-100
    points = np.where(possible[:, None], points, 1.0)
    rates, generator = from_point(points, states)
    possible &= (np.diff(rates[:, ARRIVAL]) >= 0).all(axis=1)
    total = math.lgamma(states + 1) + np.log(3 * points**2).sum(axis=1)
    total += _log_gamma(rates, gammas[:SWITCH, [SHAPE]], gammas[:SWITCH, [RATE]]).sum(axis=(1, 2))
    if states > 1:
        leave = -np.diagonal(generator, axis1=1, axis2=2)
        shares = (generator / leave[..., None])[:, ~np.eye(states, dtype=bool)]
        total += (_log_gamma(leave, *gammas[SWITCH]) - (states - 2) * np.log(leave)).sum(axis=1)
        total += states * (math.lgamma((states - 1) * alpha) - (states - 1) * math.lgamma(alpha))
        total += (alpha - 1) * np.log(shares).sum(axis=1)
    return np.where(possible, total, -np.inf)


def _log_gamma(x: np.ndarray, shape: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """The log of the gamma density, (rate x)^shape exp(-rate x) / (x Γ(shape))."""
    return shape * np.log(rate * x) - rate * x - special.gammaln(shape) - np.log(x)
