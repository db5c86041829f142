"""The forward pass over the backlog: the number of customers that each departure leaves behind.

The backlog is the M/G/1 queue's embedded Markov chain, and the gaps are what that chain emits. So
the forward algorithm for hidden Markov models gives the integral in Shestopaloff and Neal's
equation 6. Lesson 05 derives the weights of a step, with g the service density and m_k the partial
moments of `moments.py`:

    busy(k) = g(y) Poisson(k; λy)        from a backlog j > 0, to j - 1 + k
    idle(k) = λ m_k(y) Poisson(k; λy)    from a backlog of 0, to k

In the first, the gap y is one service, during which k customers join. In the second it is an idle
spell and then a service of length s: idle(k) = ∫ λ exp(-λ(y - s)) g(s) Poisson(k; λs) ds.

The filter is the law of the backlog given the gaps so far. A backlog as large as the number of
departures still to come never empties, so all such backlogs share one state.
"""

import math
from typing import NamedTuple

import numpy as np

from qlib._core.jit import kernel
from qlib._queueing.laws import TABLE, Law, log_density
from qlib.mg1._exact.moments import LOG_DENSITY, LOG_MOMENTS, log_moment, moment_ratios

MOST_JOINING = 600.0
"""The largest λy that `forward` can hold in floating point."""

# `_convolve` takes this many terms at a time, so its arrays carry as many zeros at each end.
_LANES = 8
_UNDERFLOW = 1e-200


class Model(NamedTuple):
    """One observation period and one value of the parameters."""

    gaps: np.ndarray
    initial: np.ndarray
    """The probability of each backlog before the first gap."""
    arrival_rate: float
    law: Law
    table: np.ndarray
    """For a law outside the named families, its `moment_table`; otherwise empty."""


class Cuts(NamedTuple):
    """What a pass may leave out."""

    depth: float
    """Upper tails are trimmed where they fall this many e-folds below the whole."""
    least_empty: float
    """Once an empty queue is less likely than this, take it never to empty again; 0 for never."""


class History(NamedTuple):
    """Room for the filter before gap i, in `weights[offsets[i] : offsets[i + 1]]`.

    Either array may be empty, and is then not filled. If the pass stops early under
    `Cuts.least_empty`, the later offsets are left alone.
    """

    offsets: np.ndarray
    weights: np.ndarray


NO_HISTORY = History(np.empty(0, np.int64), np.empty(0))


@kernel
def poisson_terms(expected: float, depth: float) -> int:
    """How many values of a Poisson count, from 0, hold all but about exp(-depth) of it.

    It walks up from the mode by P(k) / P(k - 1) = expected / k, until P has fallen that far.
    """
    count, log_chance = int(expected) + 1, 0.0
    while log_chance > -depth:
        count += 1
        log_chance += math.log(expected / count)
    return count + 1


@kernel
def transitions(
    model: Model, index: int, depth: float, busy: np.ndarray, idle: np.ndarray
) -> tuple[int, float, float]:
    """Fill in the module's busy(k) and idle(k) for one gap, each scaled to sum to 1 over k.

    Returns how many values of k matter, and the logs of the two sums: g(y), and
    λ Σ_k m_k(y) Poisson(k; λy).
    """
    gap = model.gaps[index]
    expected = model.arrival_rate * gap
    count, term, negligible = 0, math.exp(-expected), math.exp(-depth)
    while count < len(busy) - _LANES and (count <= expected + 1 or term > negligible):
        busy[count] = term
        count += 1
        term *= expected / count
    for k in range(_LANES):
        busy[count + k] = 0.0
    if model.law.family == TABLE:
        log_busy, log_mass = model.table[index, LOG_DENSITY], model.table[index, LOG_MOMENTS]
        for k in range(count):
            log_ratio = model.table[index, LOG_MOMENTS + k] - log_mass
            idle[k] = math.exp(log_ratio) if log_mass > -np.inf else 0.0
    else:
        log_busy = log_density(model.law, gap)
        log_mass = moment_ratios(model.law, gap, log_busy, count, idle)
    total = 1e-300  # not 0, so that an impossible gap does not divide by zero
    for k in range(count):
        idle[k] *= busy[k]
        total += idle[k]
    for k in range(count):
        idle[k] /= total
    return count, log_busy, log_mass + math.log(model.arrival_rate * total)


@kernel
def row_length(model: Model, depth: float) -> int:
    """The length of the arrays that `transitions` fills."""
    longest = 0.0
    for gap in model.gaps:
        longest = max(longest, gap)
    return poisson_terms(model.arrival_rate * longest, depth) + _LANES


@kernel
def forward(model: Model, cuts: Cuts, history: History) -> float:
    """The log likelihood; NaN if small backlogs underflow, which a later long gap might need.

    With f the filter before a gap, the filter after it is

        f'(k) = [f(0) idle(k) + Σ_(j > 0) f(j) busy(k - j + 1)] / c,

    where c makes it sum to 1. That c is the density of the gap given those before it, so the log
    likelihood is the sum of log c over the gaps.
    """
    count, length = len(model.gaps), row_length(model, cuts.depth)
    busy, idle = np.empty(length), np.empty(length)
    size = max(count, len(model.initial)) + length + 3 * _LANES
    weights, updated, padded = np.zeros(size), np.zeros(size), np.zeros(size)
    largest, first_empty = _begin(model.initial, count, weights)
    total, negligible = 0.0, math.exp(-cuts.depth)
    for index in range(count):
        _record(history, index, weights, largest)
        # Before gap `first_empty`, those present at the start cannot all have left.
        if index >= first_empty and weights[0] < max(cuts.least_empty, _UNDERFLOW):
            if not cuts.least_empty:
                return np.nan
            # The server never rests again, so every later gap is a service.
            for later in range(index, count):
                total += log_density(model.law, model.gaps[later])
            return total
        joining, log_busy, log_idle = transitions(model, index, cuts.depth, busy, idle)
        log_idle += math.log(weights[0])
        occupied = 0.0
        for j in range(largest):
            occupied += weights[j + 1]
        log_busy += math.log(occupied)
        scale = max(log_busy, log_idle)
        if scale == -np.inf:
            return -np.inf
        from_busy, from_idle = math.exp(log_busy - scale), math.exp(log_idle - scale)
        total += scale + math.log(from_busy + from_idle)
        busy_states = largest if from_busy > 0 else 0
        largest = max(busy_states, 1) + joining - 2
        for j in range(largest + 2 * _LANES):
            updated[j] = 0.0
        if busy_states:
            share = from_busy / (from_busy + from_idle) / occupied
            for j in range(busy_states + _LANES):
                padded[j + _LANES - 1] = weights[j + 1] * share if j < busy_states else 0.0
            _convolve(padded, busy_states, busy, joining, updated)
        for k in range(joining):
            updated[k] += idle[k] * (from_idle / (from_busy + from_idle))
        while largest > count - index - 1 or (largest > 0 and updated[largest] < negligible):
            # Only the upper tail is ever cut, and its weight moves down rather than being lost.
            updated[largest - 1] += updated[largest]
            largest -= 1
        weights, updated = updated, weights
    return total


@kernel
def _begin(initial: np.ndarray, count: int, weights: np.ndarray) -> tuple[int, int]:
    """Fill in the first filter; return its largest backlog and its smallest."""
    smallest = count
    for j in range(len(initial)):
        weights[min(j, count)] += initial[j]
        if initial[j] > 0:
            smallest = min(smallest, j)
    return min(len(initial) - 1, count), smallest


@kernel
def _record(history: History, index: int, weights: np.ndarray, largest: int) -> None:
    """Keep the filter before this gap, or only its length, as `history` has room for."""
    if len(history.offsets):
        history.offsets[index + 1] = history.offsets[index] + largest + 1
    if len(history.weights):
        for j in range(largest + 1):
            history.weights[history.offsets[index] + j] = weights[j]


@kernel
def _convolve(
    padded: np.ndarray, length: int, taps: np.ndarray, count: int, out: np.ndarray
) -> None:
    """Add a convolution: out[n] += Σ_k taps[k] x[n - k].

    `padded` holds the `length` values of x after `_LANES - 1` zeros. The `count` taps are taken
    eight at a time, so that each store does more work.
    """
    for first in range(0, count, _LANES):
        a, b, c, d = taps[first], taps[first + 1], taps[first + 2], taps[first + 3]
        e, f, g, h = taps[first + 4], taps[first + 5], taps[first + 6], taps[first + 7]
        window = out[first:]
        for j in range(length + _LANES - 1):
            near = a * padded[j + 7] + b * padded[j + 6] + c * padded[j + 5] + d * padded[j + 4]
            far = e * padded[j + 3] + f * padded[j + 2] + g * padded[j + 1] + h * padded[j]
            window[j] += near + far


@kernel
def forward_in_logs(model: Model, depth: float) -> float:
    """The recursion of `forward` on logarithms: many times slower, but nothing can underflow.

    The weights are never divided by c. After the last gap all backlogs share one state, whose
    weight is therefore the likelihood.
    """
    count, length = len(model.gaps), row_length(model, depth)
    size = max(count, len(model.initial)) + length
    weights, updated, busy = np.zeros(size), np.empty(size), np.empty(length)
    largest, _ = _begin(model.initial, count, weights)
    for j in range(largest + 1):
        weights[j] = math.log(weights[j])
    for index in range(count):
        gap, to_come = model.gaps[index], count - index - 1
        expected, tabled = model.arrival_rate * gap, model.law.family == TABLE
        joining = poisson_terms(expected, depth)
        log_busy = model.table[index, LOG_DENSITY] if tabled else log_density(model.law, gap)
        updated[: largest + joining] = -np.inf
        for k in range(joining):
            poisson = k * math.log(expected) - expected - math.lgamma(k + 1.0)
            if tabled:
                moment = model.table[index, LOG_MOMENTS + k]
            else:
                moment = log_moment(model.law, gap, float(k))
            term = weights[0] + math.log(model.arrival_rate) + moment + poisson
            updated[min(k, to_come)] = _log_add(updated[min(k, to_come)], term)
            if k <= to_come:
                busy[k] = log_busy + poisson
            else:
                busy[to_come] = _log_add(busy[to_come], log_busy + poisson)
        for j in range(largest):
            for k in range(min(joining, to_come + 1)):
                state = min(j + k, to_come)
                updated[state] = _log_add(updated[state], weights[j + 1] + busy[k])
        largest, peak = min(largest + joining - 1, to_come), -np.inf
        for j in range(largest + 1):
            peak = max(peak, updated[j])
        while largest > 0 and not updated[largest] > peak - depth:
            largest -= 1
        weights, updated = updated, weights
    return weights[0]


@kernel
def _log_add(a: float, b: float) -> float:
    """log(exp(a) + exp(b)). A term 40 e-folds below the other is lost in rounding anyway."""
    high, low = max(a, b), min(a, b)
    return high + math.log1p(math.exp(low - high)) if low > high - 40 else high
