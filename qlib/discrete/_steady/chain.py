"""The stationary law of the number present, without truncating the chain or finding its roots.

One slot takes n customers to n - Binomial(min(n, c), μ) + arrivals. From c upwards that step no
longer depends on n, so the chain is a random walk there. The walk's ladder heights say where an
excursion above c comes back, which leaves a small chain below c. That is solved by state reduction,
which never subtracts and so keeps its precision at any load.
"""

import math

import numpy as np

from qlib._core.jit import kernel
from qlib.discrete._steady.slot import NEGLIGIBLE, Law, Slot, add_scaled


@kernel
def _ladder_heights(slot: Slot) -> tuple[np.ndarray, np.ndarray, float]:
    """Factor the random walk by Grassmann and Jain's iteration.

    One step, arrivals less departures, has pmf s. The Wiener-Hopf factors a (`rise`) and b solve

        b[j] = s(-j) + Σ_i a[i] b[i + j],    a[i] = (s(i) + Σ_j a[i + j] b[j]) / Σ_j b[j],

    for i and j from 1, and are found by substitution from zero.

    Returns:
        rise: The chance that the first new high lies i above the start. It sums to less than 1.
        fall: The chance that the first new low lies j below the start, which is b[j] / Σ b.
        leaving: Σ b, the chance that the walk goes below its start before it next returns there.
    """
    down, arrivals = len(slot.departures) - 1, len(slot.arrivals)
    step = np.zeros(down + arrivals)
    for gone in range(down + 1):
        add_scaled(step, down - gone, slot.arrivals, 0, arrivals, slot.departures[gone])
    up = arrivals - 1
    while up > 1 and step[down + up] < NEGLIGIBLE * min(slot.arrival_rate, 1.0):
        up -= 1
    rise, fall = np.zeros(up + 1), np.zeros(down + 1)
    leaving = 0.0
    for _ in range(1000):
        leaving = change = 0.0
        for j in range(down, 0, -1):
            total = step[down - j]
            for i in range(1, min(up, down - j) + 1):
                total += rise[np.uint64(i)] * fall[np.uint64(j + i)]
            fall[j] = total
            leaving += total
        scale = 1 / leaving
        for i in range(up, 0, -1):
            total = step[down + i]
            for j in range(1, min(down, up - i) + 1):
                total += rise[np.uint64(i + j)] * fall[np.uint64(j)]
            change += abs(total * scale - rise[i])
            rise[i] = total * scale
        if change < 2e-15:
            break
    for j in range(down + 1):
        fall[j] /= leaving
    return rise, fall, leaving


@kernel
def _tail_ratio(rise: np.ndarray) -> float:
    """The ratio r at which the stationary law decays far above c: Σ rise[i] / r^i = 1.

    The log of that sum is convex in -log r. Newton's method starts where one term alone is 1, which
    is beyond the root, and so closes in without overshooting.
    """
    exponent = np.inf
    for i in range(1, len(rise)):
        if rise[i] > 0:
            exponent = min(exponent, -math.log(rise[i]) / i)
    if exponent > 600:
        return 0.0
    for _ in range(100):
        z = math.exp(exponent)
        value = slope = 0.0
        for i in range(len(rise) - 1, 0, -1):
            value, slope = (value + rise[i]) * z, (slope + i * rise[i]) * z
        move = math.log(value) * value / slope
        exponent -= move
        if move < 1e-15 * (1 + exponent):
            break
    return math.exp(-exponent)


@kernel
def _transitions(slot: Slot, low: int, last: int, ceiling: int) -> np.ndarray:
    """Rows `low` to `last` of the transition matrix (2.3), with moves kept in [low, ceiling].

    P(n to m) = Σ_j Binomial(j; min(n, c), μ) P(m - n + j arrivals), which is (2.2), corrected, when
    arrivals are Bernoulli. A move past either end stops at that end.

    Stored as a band: the move from n to m is at [n - low, m - n + down], where `down` is the most
    departures that a slot can hold.
    """
    down, up = len(slot.departures) - 1, len(slot.arrivals) - 1
    band = np.zeros((last - low + 1, down + up + 1))
    change = np.zeros(down + up + 2)
    add_scaled(change, down, slot.arrivals, 0, up + 1, 1.0)
    prob = slot.service_prob
    for n in range(last + 1):
        if n >= low:
            row = band[n - low]
            first, final = max(0, low - n + down), min(down + up, ceiling - n + down)
            add_scaled(row, first, change, first, final - first + 1, 1.0)
            for k in range(first):
                row[first] += change[k]
            for k in range(final + 1, down + up + 1):
                row[final] += change[k]
        if n < slot.servers:
            # One more busy server is one more chance of a departure.
            for k in range(down + up + 1):
                mixed = (1 - prob) * change[np.uint64(k)] + prob * change[np.uint64(k + 1)]
                change[np.uint64(k)] = mixed if mixed > 1e-60 else 0.0  # subnormals are slow
    return band


@kernel
def _reduce(band: np.ndarray, down: int, weights: np.ndarray) -> None:
    """Fill `weights` with the stationary law π of a banded chain, overwriting the band.

    This is the state reduction of Grassmann, Taksar and Heyman. From the top down, state n is
    removed by P(i, j) += P(i, n) P(n, j) / S(n) for i and j below n, where S(n) = Σ_{j < n} P(n,
    j). Then, from the bottom up, π(n) = Σ_{i < n} π(i) P(i, n) / S(n).
    """
    size, width = band.shape
    up, flat = width - 1 - down, band.reshape(size * width)
    first = 0
    for n in range(size - 1, 0, -1):
        reach = min(down, n)
        leaving = 0.0
        for k in range(down - reach, down):
            leaving += band[n, k]
        if leaving < 1e-100:
            first = n  # the chain never returns to the states below
            break
        for gap in range(1, min(up, n) + 1):
            entry = (n - gap) * width + down + gap
            if flat[entry] > NEGLIGIBLE * leaving:
                flat[entry] /= leaving
                add_scaled(flat, entry - reach, band[n], down - reach, reach, flat[entry])
            else:
                flat[entry] = 0.0
    weights[first] = total = 1.0
    for n in range(first + 1, size):
        for gap in range(1, min(up, n) + 1):
            weights[n] += weights[n - gap] * band[n - gap, down + gap]
        total += weights[n]
        if total > 1e100:
            for k in range(first, n + 1):
                weights[k] /= total
            total = 1.0
            while weights[first] < 1e-150:
                weights[first] = 0.0
                first += 1
    for n in range(size):
        weights[n] /= total


@kernel
def limited_law(slot: Slot, capacity: int) -> Law:
    """The number present just after the arrivals, when there is room for `capacity` in all.

    It solves π = π P, where P is (2.3) with every move past the capacity stopped there.
    """
    head = np.zeros(capacity + 1)
    low = 0 * capacity  # a literal 0 would make numba compile `_transitions` a second time
    _reduce(_transitions(slot, low, capacity, capacity), len(slot.departures) - 1, head)
    return Law(head, 0.0)


@kernel
def unlimited_law(slot: Slot) -> Law:
    """The number present just after the arrivals, for a stable queue with unlimited room.

    It solves π = π P for the infinite matrix (2.3), whose generating function is (2.9) or (2.14).
    A move to a state m of c or more is passed down to m - j with chance fall[j], until it lands
    below c. That leaves a chain on the states below c, which `_reduce` solves and `_extend` carries
    upwards.
    """
    servers, down, up = slot.servers, len(slot.departures) - 1, len(slot.arrivals) - 1
    # Even with unlimited servers, fewer than this are present with a chance below 1e-17.
    offered = slot.arrival_rate / slot.service_prob
    low = max(0, int(offered - 9 * math.sqrt(offered)))
    rise, fall, leaving = _ladder_heights(slot)
    band = _transitions(slot, low, servers - 1, servers + up)
    backwards = fall[:0:-1].copy()
    for n in range(low, servers):
        row = band[n - low]
        for k in range(down + up, servers - n + down - 1, -1):
            if row[k] > NEGLIGIBLE:
                add_scaled(row, k - down, backwards, 0, down, row[k])
        for k in range(low - n + down):
            row[low - n + down] += row[k]
    head = np.zeros(servers + up + 40 * len(rise))
    _reduce(band, down, head[low:])
    # The reduction left alone the moves to c and above, which feed the states there.
    for n in range(max(low, servers - up), servers):
        reach = n + up - servers + 1
        add_scaled(head, servers, band[n - low], servers - n + down, reach, head[n] / leaving)
    return _extend(head, rise, servers, up)


@kernel
def _extend(head: np.ndarray, rise: np.ndarray, servers: int, up: int) -> Law:
    """Run the renewal recursion above c until it is geometric or nothing, then normalise.

    For n from c, π(n) = head[n] + Σ_i rise[i] π(n - i), over the i with n - i ≥ c. On entry head[n]
    is the part that comes from the states below c.
    """
    ratio, reach = _tail_ratio(rise), len(rise) - 1
    geometric = empty = 0
    end = servers
    while end + reach < len(head) and (end <= servers + up or max(geometric, empty) <= reach):
        term = head[end]
        add_scaled(head, end + 1, rise, 1, reach, term)
        geometric = geometric + 1 if abs(term - ratio * head[end - 1]) <= 1e-13 * term else 0
        empty = empty + 1 if term < NEGLIGIBLE * (1 - ratio) else 0
        end += 1
    if head[end - 1] < NEGLIGIBLE * (1 - ratio):
        ratio = 0.0
    total = head[end - 1] * ratio / (1 - ratio)
    for n in range(end):
        total += head[n]
    for n in range(end):
        head[n] /= total
    return Law(head[:end], ratio)
