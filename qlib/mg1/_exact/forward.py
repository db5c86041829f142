"""The forward pass over the backlog: the number of customers that each departure leaves behind.

From a backlog j > 0 the next gap y is a service, and k customers join with weight
g(y) Poisson(k; λy). From 0 it is an idle spell and a service, and k are left with weight
λ m_k(y) Poisson(k; λy). A backlog as large as the departures still to come never empties, so all
such backlogs share one state.
"""

import math
from typing import NamedTuple

import numpy as np

from qlib._core.jit import kernel
from qlib._queueing.laws import TABLE, Law, log_density
from qlib.mg1._exact.moments import log_moment, moment_ratios

MOST_JOINING = 600.0
"""The largest λy that `forward` can hold in floating point."""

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


class Cuts(NamedTuple):
    """What a pass may leave out."""

    depth: float
    """Upper tails are trimmed where they fall this many e-folds below the whole."""
    swamped: float
    """Once an empty queue is less likely than this, take it never to empty again; 0 for never."""


class History(NamedTuple):
    """Room for the filter before gap i, in `weights[offsets[i] : offsets[i + 1]]`.

    Either array may be empty, and is then not filled. `offsets` is left alone past a swamping.
    """

    offsets: np.ndarray
    weights: np.ndarray


NO_HISTORY = History(np.empty(0, np.int64), np.empty(0))


@kernel
def reach(expected: float, depth: float) -> int:
    """How many values of a Poisson count, from 0, hold all but about exp(-depth) of it."""
    count, log_chance = int(expected) + 1, 0.0
    while log_chance > -depth:
        count += 1
        log_chance += math.log(expected / count)
    return count + 1


@kernel
def transitions(
    model: Model, index: int, depth: float, busy: np.ndarray, idle: np.ndarray
) -> tuple[int, float, float]:
    """Fill the weights of k joining in a busy gap and in an idle one, each up to a factor.

    Returns how many values of k matter, and the logs of the two factors.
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
        log_busy, log_mass = model.table[index, 0], model.table[index, 1]
        for k in range(count):
            idle[k] = math.exp(model.table[index, 1 + k] - log_mass) if log_mass > -np.inf else 0.0
    else:
        log_busy = log_density(model.law, gap)
        log_mass = moment_ratios(model.law, gap, log_busy, count, idle)
    total = 1e-300
    for k in range(count):
        idle[k] *= busy[k]
        total += idle[k]
    for k in range(count):
        idle[k] /= total
    return count, log_busy, log_mass + math.log(model.arrival_rate * total)


@kernel
def row_room(model: Model, depth: float) -> int:
    """The length of the arrays that `transitions` fills."""
    longest = 0.0
    for gap in model.gaps:
        longest = max(longest, gap)
    return reach(model.arrival_rate * longest, depth) + _LANES


@kernel
def forward(model: Model, cuts: Cuts, history: History) -> float:
    """The log likelihood; NaN if small backlogs underflow, which a later long gap might need."""
    count, room = len(model.gaps), row_room(model, cuts.depth)
    busy, idle = np.empty(room), np.empty(room)
    size = max(count, len(model.initial)) + room + 3 * _LANES
    weights, ahead, padded = np.zeros(size), np.zeros(size), np.zeros(size)
    top, unreachable = _begin(model.initial, count, weights)
    total, negligible = 0.0, math.exp(-cuts.depth)
    for index in range(count):
        _record(history, index, weights, top)
        if index >= unreachable and weights[0] < max(cuts.swamped, _UNDERFLOW):
            if not cuts.swamped:
                return np.nan
            for later in range(index, count):
                total += log_density(model.law, model.gaps[later])
            return total
        joining, log_busy, log_idle = transitions(model, index, cuts.depth, busy, idle)
        log_idle += math.log(weights[0])
        occupied = 0.0
        for j in range(top):
            occupied += weights[j + 1]
        log_busy += math.log(occupied)
        scale = max(log_busy, log_idle)
        if scale == -np.inf:
            return -np.inf
        from_busy, from_idle = math.exp(log_busy - scale), math.exp(log_idle - scale)
        total += scale + math.log(from_busy + from_idle)
        serving = top if from_busy > 0 else 0
        top = max(serving, 1) + joining - 2
        for j in range(top + 2 * _LANES):
            ahead[j] = 0.0
        if serving:
            share = from_busy / (from_busy + from_idle) / occupied
            for j in range(serving + _LANES):
                padded[j + _LANES - 1] = weights[j + 1] * share if j < serving else 0.0
            _convolve(padded, serving, busy, joining, ahead)
        for k in range(joining):
            ahead[k] += idle[k] * (from_idle / (from_busy + from_idle))
        while top > count - index - 1 or (top > 0 and ahead[top] < negligible):
            # Only the upper tail is ever cut, and its weight moves down rather than being lost.
            ahead[top - 1] += ahead[top]
            top -= 1
        weights, ahead = ahead, weights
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
def _record(history: History, index: int, weights: np.ndarray, top: int) -> None:
    if len(history.offsets):
        history.offsets[index + 1] = history.offsets[index] + top + 1
    if len(history.weights):
        for j in range(top + 1):
            history.weights[history.offsets[index] + j] = weights[j]


@kernel
def _convolve(
    padded: np.ndarray, length: int, taps: np.ndarray, count: int, out: np.ndarray
) -> None:
    """Add a convolution to `out`, eight taps at a time so that each store does more work."""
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
    """The same pass on logarithms: many times slower, but nothing can underflow."""
    count, room = len(model.gaps), row_room(model, depth)
    size = max(count, len(model.initial)) + room
    weights, ahead, busy = np.zeros(size), np.empty(size), np.empty(room)
    top, _ = _begin(model.initial, count, weights)
    for j in range(top + 1):
        weights[j] = math.log(weights[j])
    for index in range(count):
        gap, left = model.gaps[index], count - index - 1
        expected, tabled = model.arrival_rate * gap, model.law.family == TABLE
        joining = reach(expected, depth)
        log_busy = model.table[index, 0] if tabled else log_density(model.law, gap)
        ahead[: top + joining] = -np.inf
        for k in range(joining):
            poisson = k * math.log(expected) - expected - math.lgamma(k + 1.0)
            moment = model.table[index, 1 + k] if tabled else log_moment(model.law, gap, float(k))
            term = weights[0] + math.log(model.arrival_rate) + moment + poisson
            ahead[min(k, left)] = _log_add(ahead[min(k, left)], term)
            if k <= left:
                busy[k] = log_busy + poisson
            else:
                busy[left] = _log_add(busy[left], log_busy + poisson)
        for j in range(top):
            for k in range(min(joining, left + 1)):
                state = min(j + k, left)
                ahead[state] = _log_add(ahead[state], weights[j + 1] + busy[k])
        top, peak = min(top + joining - 1, left), -np.inf
        for j in range(top + 1):
            peak = max(peak, ahead[j])
        while top > 0 and not ahead[top] > peak - depth:
            top -= 1
        weights, ahead = ahead, weights
    return weights[0]


@kernel
def _log_add(a: float, b: float) -> float:
    high, low = max(a, b), min(a, b)
    return high + math.log1p(math.exp(low - high)) if low > high - 40 else high
