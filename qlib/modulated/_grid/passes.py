"""The hidden Markov chain on a grid: its likelihood, and the chance of each state.

Tables have a column for each state, and are padded to the `width` of `vectors` with states that
can never be entered.
"""

import math
from typing import NamedTuple

import numpy as np

from qlib._core.jit import inlined, inner
from qlib.modulated._grid.segments import (
    CANDIDATE,
    COUNTS,
    EXPOSURE,
    HEADS,
    OPENING,
    TIME,
    Segments,
)
from qlib.modulated._sampler.filter import ARRIVAL
from qlib.modulated._sampler.vectors import Width, add_product, largest, product, put, row, total

# A state that explains a segment worse than the best by this much is as good as ruled out.
_LEAST_LOG_WEIGHT = -300.0
# A recursion is rescaled when its sum leaves this range.
_SMALL, _LARGE = 1e-40, 1e40
_TERMS, _SQUARINGS = 8, 10
_TAYLOR = np.array([1 / math.factorial(n) for n in range(_TERMS)])
# After a row for each of a segment's sums, the table of slopes has these two.
_DEMAND, _REAL = HEADS, HEADS + 1


class Model(NamedTuple):
    """One set of parameters, and what the grid makes of them.

    Attributes:
        step: The weight of each change of state at a candidate time: G[i, j] / Ω, and on the
            diagonal the rate of idle candidates over Ω, which a segment's `extra` adds to. It is
            padded, and `back` is its transpose.
        excess: By how much each state's rate of candidates passes Ω; almost always zero.
    """

    rates: np.ndarray
    log_rates: np.ndarray
    generator: np.ndarray
    profile: np.ndarray
    step: np.ndarray
    back: np.ndarray
    excess: np.ndarray


class Smoothed(NamedTuple):
    """The chance of each state in each segment, and means over the paths.

    Attributes:
        filtered: In proportion to the chances given the past, (segment, state).
        chances: Those given the whole log.
        by_state: The segments' sums, (sum, state).
        time: The time by (cell, state).
        by_step: The derivative of the log likelihood by `Model.step`.
    """

    filtered: np.ndarray
    chances: np.ndarray
    by_state: np.ndarray
    time: np.ndarray
    by_step: np.ndarray


@inlined
def smooth(segments: Segments, model: Model, width: Width) -> tuple[float, Smoothed]:
    """Sum out the states, and return the log likelihood given the grid."""
    count, size = len(segments.extra), len(width)
    weights = np.empty((count, size))
    filtered, chances = np.empty((count, size)), np.empty((count, size))
    by_state, time = np.zeros((HEADS, size)), np.zeros((len(model.profile), size))
    out = Smoothed(filtered, chances, by_state, time, np.zeros((size, size)))
    slopes = np.zeros((_REAL + 1, size))
    value = _log_weights(segments, model, slopes, weights, width)
    _exponentiate(weights.reshape(count * size))
    value += _recursions(segments, model, slopes, weights, out, width)
    _add_up(segments, weights, out, width)
    return value, out


@inner
def _log_weights(
    segments: Segments, model: Model, slopes: np.ndarray, out: np.ndarray, width: Width
) -> float:
    """Fill `out` with log e[j] = Σ (count log rate[j] - rate[j] exposure) over the kinds of event.

    The exposure of arrivals is the segment's demand: its length times the profile's height. Each
    segment's logs have their largest taken off, and the sum of those is returned. `slopes` is
    filled with the factor on each sum and on the demand, and a row of ones for the real states.
    """
    sums, cells, states = segments.sums, segments.cells, len(model.excess)
    for column in range(len(width)):
        j = min(column, states - 1)  # padding repeats a state, and so changes no largest
        for kind in range(3):
            slopes[COUNTS + kind, column] = model.log_rates[kind, j]
            slopes[_DEMAND if kind == ARRIVAL else EXPOSURE + kind, column] = -model.rates[kind, j]
        slopes[TIME, column], slopes[_REAL, column] = -model.excess[j], column < states
    taken_off = 0.0
    for k in range(len(cells)):
        logs = row(slopes, _DEMAND, width) * (sums[k, TIME] * model.profile[np.uint32(cells[k])])
        for which in range(HEADS):
            logs = add_product(logs, row(slopes, which, width), sums[k, which])
        best = largest(logs)
        put(out, k, logs + -best)
        taken_off += best
    return taken_off


@inner
def _exponentiate(values: np.ndarray) -> None:
    """exp(x) = exp(x / 1024)^1024 by its series, in place, since `math.exp` does not vectorise."""
    for place in range(len(values)):
        x, value = max(values[place], _LEAST_LOG_WEIGHT) / 2**_SQUARINGS, 0.0
        for n in range(_TERMS):
            value = add_product(_TAYLOR[_TERMS - 1 - n], value, x)
        for _ in range(_SQUARINGS):
            value *= value
        values[place] = value


@inner
def _recursions(
    segments: Segments,
    model: Model,
    slopes: np.ndarray,
    weights: np.ndarray,
    out: Smoothed,
    width: Width,
) -> float:
    """The forward and backward recursions of Baum and Welch; returns the log likelihood.

    With e the `weights`, and B = `step` + extra I at a candidate time and the identity at any other
    joint,

        a(k) = a(k - 1) B diag(e(k)),      b(k - 1) = B diag(e(k)) b(k).

    These go into `out.filtered` and `out.chances`. Whenever a grows small, and at each close, it
    and e(k) are divided by its sum. The scale of b does not matter.

    Each step of a recursion must wait for the one before it, so the two share a loop, in which the
    processor works on both at once.
    """
    joints, extra = segments.joints, segments.extra
    real, count, value = row(slopes, _REAL, width), len(extra), 0.0
    opening = before = real * (1 / total(real))
    later = real  # which comes into each step as e(k + 1) b(k + 1)
    for k in range(count):
        if joints[k] == CANDIDATE:
            before = product(before, model.step, extra[k])
        elif joints[k] == OPENING:
            before = opening
        before = before * row(weights, k, width)
        norm = total(before)
        if joints[k + 1] == OPENING or not _SMALL < norm < _LARGE:
            value += math.log(norm)
            before = before * (1 / norm)
            put(weights, k, row(weights, k, width) * (1 / norm))
        put(out.filtered, k, before)

        here, after = np.uint64(count - 1 - k), np.uint64(count - k)
        if joints[after] == CANDIDATE:
            later = product(later, model.back, extra[after])
        elif joints[after] == OPENING:
            later = real
        norm = total(later)
        if not _SMALL < norm < _LARGE:
            later = later * (1 / norm)
        put(out.chances, here, later)
        later = later * row(weights, here, width)
    return value


@inner
def _add_up(segments: Segments, weights: np.ndarray, out: Smoothed, width: Width) -> None:
    """Finish `out`, given the a and b of `_recursions`.

    Once b(k) is scaled so that a(k) b(k) = 1, the chance of state j is a(k)[j] b(k)[j]. At a
    candidate time, the derivative of the log likelihood by B[i, j] is a(k - 1)[i] e(k)[j] b(k)[j].
    """
    sums, _, joints, cells, _ = segments
    filtered, chances, by_state, time, by_step = out
    # One name for each of a segment's sums keeps their totals in registers, and out of memory.
    arrivals = services = abandonments = spent = serving = waiting = row(by_state, 0, width)
    for k in range(len(cells)):
        later = row(chances, k, width)
        both = later * row(filtered, k, width)
        scale = 1 / total(both)
        chance = both * scale
        put(chances, k, chance)
        if joints[k] == CANDIDATE:
            later, earlier = later * row(weights, k, width) * scale, np.uint64(k - 1)
            for i in range(len(width)):
                put(by_step, i, add_product(row(by_step, i, width), later, filtered[earlier, i]))
        arrivals = add_product(arrivals, chance, sums[k, COUNTS])
        services = add_product(services, chance, sums[k, COUNTS + 1])
        abandonments = add_product(abandonments, chance, sums[k, COUNTS + 2])
        spent = add_product(spent, chance, sums[k, TIME])
        serving = add_product(serving, chance, sums[k, TIME + 1])
        waiting = add_product(waiting, chance, sums[k, TIME + 2])
        put(time, cells[k], add_product(row(time, cells[k], width), chance, sums[k, TIME]))
    for which, found in enumerate((arrivals, services, abandonments, spent, serving, waiting)):
        put(by_state, which, found)
