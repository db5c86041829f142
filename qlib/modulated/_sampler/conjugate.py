"""Stage 3: the rates given a hidden path, which both samplers draw in the same way."""

from typing import NamedTuple

import numpy as np

from qlib._core.jit import kernel
from qlib.modulated._sampler.filter import ARRIVAL

# A vague gamma prior often gives an unvisited state a rate that underflows to zero.
_FLOOR = 1e-60

SWITCH = 3
"""The row of the switch rate, after those of ARRIVAL, SERVICE and ABANDONMENT."""
SHAPE, RATE = range(2)
"""The columns of `Hyperparameters.gammas`."""


class Hyperparameters(NamedTuple):
    """Rows of gamma (shape, rate) for the arrival, service, abandonment and switch rates."""

    gammas: np.ndarray
    concentration: float


class Tally(NamedTuple):
    """All that the rates need to know of a path.

    `counts` and `exposure` have shape (3, states): arrivals, services and abandonments in each
    state, and the time spent open, serving and waiting. `switches` is (states, states).
    """

    counts: np.ndarray
    exposure: np.ndarray
    switches: np.ndarray


@kernel
def draw_rates(
    tally: Tally, demand: np.ndarray, prior: Hyperparameters, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Stage 3: (rates, generator) from their conjugate posteriors.

    By the paper's conditional likelihood (section 3, stage 3), a rate with a Gamma(a, b) prior is
    Gamma(a + its events, b + its exposure) given the path. Row i of P is Dirichlet(concentration +
    the switches from i to each other state), and G = diag(ρ) (P - I), equation 1.

    `demand` is the exposure of each state's arrival rate: the integral of the daily profile over
    the time in that state, or without a profile, that time itself.
    """
    gammas, concentration = prior
    counts, exposure, switches = tally
    states = len(switches)
    rates, generator = np.zeros((3, states)), np.zeros((states, states))
    for i in range(states):
        for kind in range(3):
            at_risk = demand[i] if kind == ARRIVAL else exposure[kind, i]
            shape = gammas[kind, SHAPE] + counts[kind, i]
            rates[kind, i] = draw_gamma(shape, gammas[kind, RATE] + at_risk, rng)
        if states == 1:
            break
        departures = total = 0.0
        for j in range(states):
            if j != i:
                generator[i, j] = draw_gamma(concentration + switches[i, j], 1.0, rng)
                departures, total = departures + switches[i, j], total + generator[i, j]
        time = exposure[ARRIVAL, i]
        leave = draw_gamma(gammas[SWITCH, SHAPE] + departures, gammas[SWITCH, RATE] + time, rng)
        for j in range(states):
            generator[i, j] *= leave / total
        generator[i, i] = -leave
    return rates, generator


@kernel
def draw_gamma(shape: float, rate: float, rng: np.random.Generator) -> float:
    """A gamma draw that is never exactly zero."""
    return max(rng.standard_gamma(shape), _FLOOR) / rate
