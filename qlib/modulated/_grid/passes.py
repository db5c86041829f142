"""The hidden Markov chain on a grid: its likelihood, and the chance of each state.

Tables have a row for each state and a column for each segment, so that loops along a row vectorise.
"""

import math
from typing import NamedTuple

import numpy as np

from qlib._core.jit import inlined, leaf
from qlib.modulated._grid.segments import CANDIDATE, COUNTS, EXPOSURE, OPENING, TIME, Segments
from qlib.modulated._sampler.filter import ABANDONMENT, ARRIVAL, SERVICE

# A state that explains a segment worse than the best by this much is as good as ruled out.
_LEAST_LOG_WEIGHT = -300.0
_TERMS, _SQUARINGS = 8, 10
_TAYLOR = np.array([1 / math.factorial(n) for n in range(_TERMS)])


class Model(NamedTuple):
    """One set of parameters, and what the grid makes of them.

    Attributes:
        step: The weight of each change of state at a candidate time: G[i, j] / Ω, and on the
            diagonal the rate of idle candidates over Ω, which a segment's `extra` adds to.
        excess: By how much each state's rate of candidates passes Ω; almost always zero.
    """

    rates: np.ndarray
    log_rates: np.ndarray
    generator: np.ndarray
    profile: np.ndarray
    step: np.ndarray
    excess: np.ndarray


class Smoothed(NamedTuple):
    """The log likelihood given the grid, and the chance of each state in each segment.

    `filtered` is in proportion to the chances given the past, and `chances` are given the whole
    log. `onward` is the derivative of the log likelihood by the weights after a candidate time.
    """

    log_likelihood: float
    filtered: np.ndarray
    chances: np.ndarray
    onward: np.ndarray


@inlined
def smooth(segments: Segments, model: Model) -> Smoothed:
    """Sum out the states."""
    states, joints, extra = len(model.step), segments.joints, segments.extra
    tables = np.empty((3, states, len(extra)))
    filtered, weights, onward = tables[0], tables[1], tables[2]
    value = _weigh(segments, model, weights, filtered[0], onward[0])
    step, later = model.step, np.empty((2, states))
    # A tuple's length is part of its type, so the commonest cases are compiled apart, unrolled.
    if states == 2:
        value += _recursions(joints, extra, step, tables, later, (0, 0))
    elif states == 3:
        value += _recursions(joints, extra, step, tables, later, (0, 0, 0))
    elif states == 4:
        value += _recursions(joints, extra, step, tables, later, (0, 0, 0, 0))
    else:
        value += _recursions(joints, extra, step, tables, later, ())
    return Smoothed(value, filtered, weights, onward)


@leaf
def _weigh(
    segments: Segments, model: Model, weights: np.ndarray, demand: np.ndarray, best: np.ndarray
) -> float:
    """Fill `weights` with e[j] = Π rate[j]^count exp(-rate[j] exposure), over the kinds of event.

    The exposure of arrivals is the segment's length times the profile's height. Each segment's
    weights are divided by their largest, and the sum of the logs of those is returned. `demand`
    and `best` are scratch space.
    """
    sums, cells, count = segments.sums, segments.cells, len(best)
    rates, log_rates = model.rates, model.log_rates
    for k in range(count):
        demand[k], best[k] = sums[TIME, k] * model.profile[np.uint32(cells[k])], -np.inf
    for j in range(len(weights)):
        arrive, serve, abandon = rates[ARRIVAL, j], rates[SERVICE, j], rates[ABANDONMENT, j]
        log_arrive, log_serve = log_rates[ARRIVAL, j], log_rates[SERVICE, j]
        log_abandon, excess = log_rates[ABANDONMENT, j], model.excess[j]
        for k in range(count):
            weights[j, k] = (
                (sums[COUNTS + ARRIVAL, k] * log_arrive - demand[k] * arrive)
                + (sums[COUNTS + SERVICE, k] * log_serve - sums[EXPOSURE + SERVICE, k] * serve)
                + sums[COUNTS + ABANDONMENT, k] * log_abandon
                - (sums[EXPOSURE + ABANDONMENT, k] * abandon + sums[TIME, k] * excess)
            )
        for k in range(count):
            best[k] = max(best[k], weights[j, k])
    for j in range(len(weights)):
        for k in range(count):
            # exp(x) = exp(x / 1024)^1024 by its series, since `math.exp` does not vectorise.
            x, value = max(weights[j, k] - best[k], _LEAST_LOG_WEIGHT) / 2**_SQUARINGS, 0.0
            for n in range(_TERMS):
                value = value * x + _TAYLOR[_TERMS - 1 - n]
            for _ in range(_SQUARINGS):
                value *= value
            weights[j, k] = value
    total = 0.0
    for k in range(count):
        total += best[k]
    return total


@leaf
def _recursions(
    joints: np.ndarray,
    extra: np.ndarray,
    step: np.ndarray,
    tables: np.ndarray,
    later: np.ndarray,
    size: tuple[int, ...],
) -> float:
    """The forward and backward recursions of Baum and Welch; returns the log likelihood.

    With B = `step` + extra I at a candidate time, and the identity at any other joint,

        a(k) = a(k - 1) B diag(e(k)),      b(k - 1) = B diag(e(k)) b(k).

    Whenever a grows small, and at each close, it and e(k) are divided by its sum. Then a(k)[j]
    b(k)[j] is the chance of state j, which takes the place of e. `size` has an entry for each
    state, or none to leave their number open.
    """
    filtered, weights, onward = tables[0], tables[1], tables[2]
    states, count, total = len(size) or len(step), len(extra), 0.0
    for k in range(count):
        joint, before, norm, idle = joints[k], np.uint64(max(k - 1, 0)), 0.0, extra[k]
        for j in range(states):
            chance = 1 / states if joint == OPENING else filtered[j, before]
            if joint == CANDIDATE:
                chance *= idle
                for i in range(states):
                    chance += filtered[i, before] * step[i, j]
            chance *= weights[j, k]
            filtered[j, k], norm = chance, norm + chance
        if joints[k + 1] == OPENING or not 1e-40 < norm < 1e40:
            total += math.log(norm)
            for j in range(states):
                filtered[j, k] /= norm
                weights[j, k] /= norm
    for done in range(count):
        here, after = np.uint64(count - 1 - done), np.uint64(count - done)
        joint = joints[after]
        idle = extra[after] if joint == CANDIDATE else 0.0
        # Row 0 of `later` comes in as e(k + 1) b(k + 1), and row 1 takes b(k).
        for i in range(states):
            weight = 1.0 if joint == OPENING else later[0, i]
            onward[i, here] = weight if joint == CANDIDATE else 0.0
            if joint == CANDIDATE:
                weight *= idle
                for j in range(states):
                    weight += step[i, j] * later[0, j]
            later[1, i] = weight
        for j in range(states):
            later[0, j], weights[j, here] = (
                weights[j, here] * later[1, j],
                filtered[j, here] * later[1, j],
            )
    return total
