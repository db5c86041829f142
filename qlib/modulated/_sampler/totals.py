"""The sufficient statistics of a queue with one state, and a start for more states near them."""

import numpy as np

from qlib.modulated._sampler.conjugate import SWITCH, Hyperparameters
from qlib.modulated._sampler.filter import ARRIVAL, Events

# How far apart the states of a start are, as standard deviations of their log rates.
_SPREADS = np.array([[0.6], [0.2], [0.2]])
_ARRIVALS_PER_SPELL = 50


def totals(events: Events) -> tuple[np.ndarray, np.ndarray]:
    """Arrivals, services and abandonments; and the time spent open, serving and waiting."""
    counts = np.bincount(events.kind, minlength=3)[:3].astype(float)
    gap = events.gap
    return counts, np.array([gap.sum(), (gap * events.serving).sum(), (gap * events.waiting).sum()])


def random_start(
    seen: tuple[np.ndarray, np.ndarray],
    states: int,
    prior: Hyperparameters,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Rates scattered about the overall ones, given the `totals`, and a generator."""
    (counts, exposure), (shape, rate) = seen, prior.gammas[:SWITCH].T
    overall = (counts + 1 + shape) / (exposure + rate)
    rates = overall[:, None] * rng.lognormal(0, _SPREADS, (3, states))
    generator = np.full((states, states), overall[ARRIVAL] / _ARRIVALS_PER_SPELL / states)
    return rates, generator - np.diag(generator.sum(axis=1))
