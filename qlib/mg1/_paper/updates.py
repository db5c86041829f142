"""Shestopaloff and Neal's five updates of the arrival times v and of η (their section 2).

η is (service_min, service_max - service_min, log arrival_rate), y the gaps and x the departures.
"""

import math
from typing import NamedTuple

import numpy as np

from qlib._core.jit import inlined, kernel

METROPOLIS, SHIFT, RANGE, RATE = range(4)
# The components of η, and the columns of `Target.prior`.
SHORTEST, WIDTH, LOG_RATE = range(3)
LOW, HIGH, LOG_MEDIAN, PRECISION = range(4)


class Target(NamedTuple):
    """The data and the prior."""

    gaps: np.ndarray
    departures: np.ndarray
    """With a leading 0, so customer i leaves at `departures[i + 1]`."""
    prior: np.ndarray
    """For each η: its two bounds, and the centre and precision of a lognormal prior (0 if flat)."""


class Steps(NamedTuple):
    """The size of each proposal, where 0 leaves the update out."""

    gibbs: bool
    metropolis_updates: int
    metropolis_sd: tuple[float, float, float]
    shift_sd: float
    log_range_scale: float
    log_rate_scale: float
    range_jacobian: int
    """How many variables the range scale update stretches: n + 1 (equation 22)."""
    rate_jacobian: int
    """The same for the rate scale update: n (equation 23)."""


class State(NamedTuple):
    """What the updates change in place."""

    eta: np.ndarray
    arrivals: np.ndarray
    accepted: np.ndarray


@kernel
def iterate(
    target: Target, steps: Steps, state: State, rng: np.random.Generator, thin: int, out: np.ndarray
) -> None:
    """Fill each row of `out` with η after `thin` more iterations.

    An iteration is a Gibbs sweep, the Metropolis updates, and then the shift, range scale and rate
    scale updates. Each of those three is accepted with probability min(1, ratio of posterior
    densities × Jacobian), which is equations 21 to 23.
    """
    eta, arrivals, accepted = state
    proposed = np.empty(len(arrivals))
    for row in range(len(out)):
        for _ in range(thin):
            if steps.gibbs:
                _gibbs(target, eta, arrivals, rng)
            density = _metropolis(target, steps, state, rng)
            sizes = (0.0, steps.shift_sd, steps.log_range_scale, steps.log_rate_scale)
            for move in range(SHIFT, RATE + 1):
                if not sizes[move]:
                    continue
                new, log_jacobian = _propose(move, sizes[move], target, steps, state, proposed, rng)
                if not _feasible(target, proposed, new):
                    continue
                new_density = _log_density(target.prior, len(proposed), new, proposed[-1])
                if new_density + log_jacobian - density > -rng.standard_exponential():
                    eta[SHORTEST], eta[WIDTH], eta[LOG_RATE] = new
                    for i in range(len(proposed)):
                        arrivals[i] = proposed[i]
                    density = new_density
                    accepted[move] += 1
        for h in range(3):
            out[row, h] = eta[h]


@inlined
def _gibbs(target: Target, eta: np.ndarray, arrivals: np.ndarray, rng: np.random.Generator) -> None:
    """Each arrival is uniform between its limits (8-10), and the last is exponential (11).

    v_i lies below min(v_(i+1), x_i - θ1). It lies above x_i - θ2 if its gap is too long to be a
    service, and otherwise above v_(i-1).
    """
    gaps, departures, last = target.gaps, target.departures, len(arrivals) - 1
    shortest, longest, previous = eta[SHORTEST], eta[SHORTEST] + eta[WIDTH], 0.0
    for i in range(last + 1):
        low = departures[i + 1] - longest if gaps[i] > longest else previous
        high = departures[i + 1] - shortest
        if i < last:
            previous = low + rng.random() * (min(high, arrivals[i + 1]) - low)
        else:
            # Equation 12 with its missing factor -1/λ, and measured from `low` against underflow.
            rate = math.exp(eta[LOG_RATE])
            previous = low - math.log1p(rng.random() * math.expm1(-rate * (high - low))) / rate
        arrivals[i] = previous


@inlined
def _metropolis(target: Target, steps: Steps, state: State, rng: np.random.Generator) -> float:
    """Updates of η at constant cost (section 2.2). Returns the log density at the end.

    A normal proposal is accepted with probability min(1, ratio of `_log_density`), equation 13,
    provided that θ1 and θ2 still enclose every service time (16-19).
    """
    eta, count, final = state.eta, len(state.arrivals), state.arrivals[-1]
    least, most = _service_extremes(target, state.arrivals)
    density = _log_density(target.prior, count, (eta[SHORTEST], eta[WIDTH], eta[LOG_RATE]), final)
    sd = steps.metropolis_sd
    for _ in range(steps.metropolis_updates):
        # Most proposals fail a constraint, so the later coordinates are drawn only if needed.
        shortest = eta[SHORTEST] + sd[SHORTEST] * rng.standard_normal()
        if shortest > least:
            continue
        width = eta[WIDTH] + sd[WIDTH] * rng.standard_normal()
        if shortest + width < most:
            continue
        new = (shortest, width, eta[LOG_RATE] + sd[LOG_RATE] * rng.standard_normal())
        new_density = _log_density(target.prior, count, new, final)
        if new_density - density > -rng.standard_exponential():
            eta[SHORTEST], eta[WIDTH], eta[LOG_RATE] = new
            density = new_density
            state.accepted[METROPOLIS] += 1
    return density


@inlined
def _propose(
    move: int,
    size: float,
    target: Target,
    steps: Steps,
    state: State,
    proposed: np.ndarray,
    rng: np.random.Generator,
) -> tuple[tuple[float, float, float], float]:
    """Fill in new arrivals, and return the η that goes with them and the log Jacobian (2.3).

    With s normal, and c the update's scale factor or its inverse with equal chances:

        shift    v_i - s,                              θ1 + s          Jacobian 1
        range    (x_i - θ1) - c (x_i - θ1 - v_i),      c (θ2 - θ1)     Jacobian c^(n + 1)
        rate     c v_i,                                θ3 / c          Jacobian c^n
    """
    eta, arrivals, departures = state.eta, state.arrivals, target.departures
    shortest, width, log_rate = eta[SHORTEST], eta[WIDTH], eta[LOG_RATE]
    if move == SHIFT:
        shift = size * rng.standard_normal()
        for i in range(len(arrivals)):
            proposed[i] = arrivals[i] - shift
        return (shortest + shift, width, log_rate), 0.0
    log_scale = size if rng.random() < 0.5 else -size
    scale = math.exp(log_scale)
    if move == RANGE:
        for i in range(len(arrivals)):
            # The paper prints X_1 here for X_i.
            latest = departures[i + 1] - shortest
            proposed[i] = latest - scale * (latest - arrivals[i])
        return (shortest, width * scale, log_rate), steps.range_jacobian * log_scale
    for i in range(len(arrivals)):
        proposed[i] = scale * arrivals[i]
    return (shortest, width, log_rate - log_scale), steps.rate_jacobian * log_scale


@inlined
def _feasible(target: Target, arrivals: np.ndarray, eta: tuple[float, float, float]) -> bool:
    """Whether the arrivals are in order and every service time is within range (16-19)."""
    gaps, departures = target.gaps, target.departures
    faults = int(arrivals[0] < 0)
    for i in range(len(arrivals) - 1):
        faults += arrivals[i + 1] < arrivals[i]
    for i in range(len(arrivals)):
        service = gaps[i] - max(0.0, arrivals[i] - departures[i])
        faults += (service < eta[SHORTEST]) | (service > eta[SHORTEST] + eta[WIDTH])
    return faults == 0


@inlined
def _service_extremes(target: Target, arrivals: np.ndarray) -> tuple[float, float]:
    """The least and greatest service time, u_i = y_i - max(0, v_i - x_(i-1)) by equation 1."""
    least, most = np.inf, 0.0
    for i in range(len(arrivals)):
        service = target.gaps[i] - max(0.0, arrivals[i] - target.departures[i])
        least, most = min(least, service), max(most, service)
    return least, most


@kernel
def _log_density(
    prior: np.ndarray, count: int, eta: tuple[float, float, float], final: float
) -> float:
    """Equation 14, as a density in η; `final` is the last arrival time.

    log π(θ) + n log θ3 - θ3 v_n - n log(θ2 - θ1), plus log θ3 for the change of variable to η.
    """
    shortest, width, log_rate = eta
    rate = math.exp(log_rate)
    total = (count + 1) * log_rate - rate * final - count * math.log(width)
    values = (shortest, width, rate)
    for h in range(3):
        if not prior[h, LOW] < values[h] < prior[h, HIGH]:
            return -np.inf
        if prior[h, PRECISION]:
            log_value = log_rate if h == LOG_RATE else math.log(values[h])
            total -= prior[h, PRECISION] * (log_value - prior[h, LOG_MEDIAN]) ** 2 / 2 + log_value
    return total
