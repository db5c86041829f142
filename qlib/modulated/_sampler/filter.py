"""Stage 1: the forward pass over the events, which sums out the hidden path."""

import math
from typing import NamedTuple

import numpy as np

from qlib._core.jit import inlined, kernel

ARRIVAL, SERVICE, ABANDONMENT, NOTHING, CLOSE = range(5)
"""What ends a gap. The first three also index the rows of `rates`."""

# Sixteen Taylor terms give exp(A) to 5e-14 when no row of |A| sums to more than one.
_TERMS = 16
_TAYLOR = np.array([1 / math.factorial(n) for n in range(_TERMS)])
# Taylor coefficients are cached in a hash table, keyed by the numbers serving and waiting. Its size
# is a power of two, and the multiplier keeps nearby pairs of counts in different slots.
_SLOTS = 512
_HASH_MULTIPLIER = 23


class Events(NamedTuple):
    """Gaps during which the numbers `serving` and `waiting` stand still, each ended by a `kind`.

    NOTHING marks a change that has no rate of its own, such as an answer. CLOSE ends a period of
    observation, after which every hidden state is equally likely again. `demand` multiplies the
    arrival rate during the gap: it is the height of the daily profile, or else one.
    """

    gap: np.ndarray
    serving: np.ndarray
    waiting: np.ndarray
    kind: np.ndarray
    demand: np.ndarray


class Filtered(NamedTuple):
    """Each state's weight given the events so far, after a division by `norm * exp(shift)`.

    `opening` has the weights before the first gap, which are equal unless a pass is being resumed.
    """

    weights: np.ndarray
    norm: np.ndarray
    shift: np.ndarray
    opening: np.ndarray


def workspace(events: Events, states: int) -> Filtered:
    """Room for one forward pass."""
    count = len(events.gap)
    opening = np.full(states, 1 / states)
    return Filtered(np.empty((count, states)), np.empty(count), np.empty(count), opening)


@inlined
def event_rate(
    rates: np.ndarray, state: int, serving: int, waiting: int, demand: float = 1.0
) -> float:
    """The rate at which anything visible happens: λ + serving μ + waiting θ, as in equation 16."""
    return (
        demand * rates[ARRIVAL, state]
        + serving * rates[SERVICE, state]
        + waiting * rates[ABANDONMENT, state]
    )


@kernel
def event_factors(rates: np.ndarray) -> np.ndarray:
    """What each kind of event multiplies each state's weight by: λ, μ or θ (equation 18), else 1.

    A table (kind, state) spares the forward pass a branch.
    """
    factors = np.ones((CLOSE + 1, rates.shape[1]))
    for kind in range(NOTHING):
        for state in range(rates.shape[1]):
            factors[kind, state] = rates[kind, state]
    return factors


@kernel
def forward(
    events: Events,
    rates: np.ndarray,
    generator: np.ndarray,
    out: Filtered,
    size: tuple[int, ...] = (),
) -> float:
    """Fill `out` and return the log likelihood, less the factors that are alike in every state.

    Those are the head count at each departure, and the `demand` at each arrival.

    This is the paper's product 18, taken from the left. The row vector w starts each period of
    observation with 1 / K for each of the K states, and event k takes it to

        w T(k) diag(rate of that kind of event),  where  T(k) = exp((G - diag(event rate)) gap).

    T(k), equation 16, is the chance of each change of state together with no event in the gap.
    The likelihood is the product, over the periods, of the sum of the last w.

    T(k) comes from scaling and squaring a Taylor series (Moler and Van Loan, 2003, method 3). The
    matrix depends on the head counts and the demand alone, so its coefficients are cached for those
    seen lately, and a gap costs one polynomial per entry.

    A tuple's length is part of its type, so `size=(0, 0)` compiles a quicker pass for two states.
    """
    gaps, serving, waiting, kinds, demand = events
    weights, norms, shifts, opening = out
    states = len(size) or len(generator)
    factors = event_factors(rates)
    series = np.empty((_SLOTS, _TERMS, states * states))
    tags, centres, sizes = np.empty(_SLOTS, np.int64), np.empty(_SLOTS), np.empty(_SLOTS)
    demands = np.empty(_SLOTS)
    for place in range(_SLOTS):
        tags[place] = -1
    step, spare = np.empty(states * states), np.empty(states * states)
    before, total = np.empty(states), 0.0
    for j in range(states):
        before[j] = opening[j]
    for event in range(len(gaps)):
        slot = np.uint64((serving[event] + _HASH_MULTIPLIER * waiting[event]) & (_SLOTS - 1))
        # Both counts in one integer, to tell which pair the slot holds.
        tag = (np.int64(serving[event]) << 32) + waiting[event]
        if tags[slot] != tag or demands[slot] != demand[event]:
            tags[slot], demands[slot] = tag, demand[event]
            centres[slot], sizes[slot] = _expand(
                rates, generator, serving[event], waiting[event], demand[event], series[slot]
            )
        x, halvings = sizes[slot] * gaps[event], 0
        while x > 1 and halvings < 1000:
            x, halvings = x / 2, halvings + 1
        if len(size) == 2:
            _two_states(series, slot, x, step)
        else:
            for entry in range(states * states):
                step[entry] = _polynomial(series, slot, entry, x)
        shift = centres[slot] * gaps[event]
        if halvings:
            shift += _square(step, spare, states, halvings)
        kind, norm = np.uint8(kinds[event]), 0.0
        for j in range(states):
            weight = 0.0
            for i in range(states):
                weight += before[i] * step[i * states + j]
            spare[j] = weight * factors[kind, j]
            norm += spare[j]
        total, norms[event], shifts[event] = total + shift, 1.0, shift
        # Rescaling only now and then keeps a division out of the chain from one event to the next.
        if kind == CLOSE or not 1e-30 < norm < 1e30:
            if not norm > 0:
                return -np.inf
            total, norms[event] = total + math.log(norm), norm
            for j in range(states):
                spare[j] /= norm
        for j in range(states):
            weights[event, j] = spare[j]
            before[j] = 1 / states if kind == CLOSE else spare[j]
    return total


@kernel
def _expand(
    rates: np.ndarray,
    generator: np.ndarray,
    serving: int,
    waiting: int,
    demand: float,
    series: np.ndarray,
) -> tuple[float, float]:
    """Write G - diag(event rate) as centre * I + size * A, and fill `series` with A^n / n!."""
    states = len(generator)
    matrix = np.empty((states, states))
    low, high = np.inf, -np.inf
    for i in range(states):
        for j in range(states):
            matrix[i, j] = generator[i, j]
        matrix[i, i] -= event_rate(rates, i, serving, waiting, demand)
        low, high = min(low, matrix[i, i]), max(high, matrix[i, i])
    centre, size = (low + high) / 2, 1e-300
    for i in range(states):
        matrix[i, i] -= centre
        row = 0.0
        for j in range(states):
            row += abs(matrix[i, j])
            series[0, i * states + j] = i == j
        size = max(size, row)
    for n in range(1, _TERMS):
        factor = 1 / (size * n)
        for i in range(states):
            for j in range(states):
                value = 0.0
                for k in range(states):
                    value += series[n - 1, i * states + k] * matrix[k, j]
                series[n, i * states + j] = value * factor
    return centre, size


@inlined
def _polynomial(series: np.ndarray, slot: np.uint64, entry: int, x: float) -> float:
    """One entry of exp(A x) = Σ xⁿ Aⁿ / n!, the series of equation 7.

    It is Horner's rule in x⁴ over cubics, so that the processor can work on four terms at once.
    """
    x2 = x * x
    value = 0.0
    for n in range(_TERMS - 4, -1, -4):
        low = series[slot, n, entry] + x * series[slot, n + 1, entry]
        high = series[slot, n + 2, entry] + x * series[slot, n + 3, entry]
        value = value * (x2 * x2) + (low + x2 * high)
    return value


@inlined
def _two_states(series: np.ndarray, slot: np.uint64, x: float, step: np.ndarray) -> None:
    """Fill `step` with exp(A x) = cosh(r x) I + sinh(r x) A / r.

    That holds since a traceless 2 by 2 matrix has A² = r² I. Both functions are series in y =
    (r x)², and r² is twice the first entry of the cached A² / 2!.
    """
    y = 2 * series[slot, 2, 0] * x * x
    even = odd = 0.0
    for n in range(_TERMS - 2, -1, -2):
        even, odd = even * y + _TAYLOR[n], odd * y + _TAYLOR[n + 1]
    for entry in range(4):
        step[entry] = even * series[slot, 0, entry] + odd * x * series[slot, 1, entry]


@inlined
def _square(step: np.ndarray, spare: np.ndarray, states: int, times: int) -> float:
    """Undo the halvings of a gap, by exp(2 B) = exp(B)², on a flat matrix in place.

    Returns the log of what the matrix was divided by to keep it from overflowing.
    """
    log_scale = 0.0
    for done in range(times):
        largest = 0.0
        for i in range(states):
            for j in range(states):
                value = 0.0
                for k in range(states):
                    value += step[i * states + k] * step[k * states + j]
                spare[i * states + j] = value
                largest = max(largest, value)
        # The first few squarings cannot overflow, and most gaps need no more.
        scale = largest if done >= 4 else 1.0
        if done >= 4:
            log_scale = 2 * log_scale + math.log(scale)
        for entry in range(states * states):
            step[entry] = spare[entry] / scale
    return log_scale
