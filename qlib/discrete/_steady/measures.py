"""From the law of the number present to occupancy, wait and delay, summed over many rates."""

import math
from typing import NamedTuple

import numpy as np

from qlib._core.jit import inlined, kernel
from qlib.discrete._steady.chain import limited_law, unlimited_law
from qlib.discrete._steady.slot import NEGLIGIBLE, Law, Slot, add_scaled, count_pmf


class Queue(NamedTuple):
    """All that defines a queue but its rates. A `capacity` of 0 stands for unlimited room."""

    servers: int
    poisson: bool
    early: bool
    capacity: int


class Sums(NamedTuple):
    """Sums over draws of P(occupancy = n), P(wait > k) and P(delay > k).

    The last two have the same length.
    """

    occupancy: np.ndarray
    wait: np.ndarray
    delay: np.ndarray


class Weights(NamedTuple):
    """A draw's score is sum(wait[k] P(wait > k) + delay[k] P(delay > k)); both of one length."""

    wait: np.ndarray
    delay: np.ndarray


COLUMNS = P_WAIT, MEAN_WAIT, MEAN_OCCUPANCY, P_BLOCKED, SCORE = (0, 1, 2, 3, 4)
"""The columns of the table that has a row for each draw."""


@inlined
def _term(law: Law, n: int) -> float:
    """Term n of a law: head[n], or head[last] × ratio^(n - last) past the end of the head."""
    last = len(law.head) - 1
    return law.head[n] if n <= last else law.head[last] * law.ratio ** float(n - last)


@kernel
def _after_departures(law: Law, slot: Slot) -> Law:
    """The number present once a slot's departures have left, and before the next arrivals.

    From the law π just after the arrivals, it is Σ_n π(n) Binomial(n - k; min(n, c), μ) at k. Its
    generating function is (2.9) without the factor A(z).
    """
    left = np.zeros(len(law.head))
    stays = 1 - slot.service_prob
    # Horner's rule thins all the states below c at once.
    for n in range(slot.servers - 1, -1, -1):
        for k in range(slot.servers - 1 - n, 0, -1):
            left[k] = left[k] * slot.service_prob + left[k - 1] * stays
        left[0] = left[0] * slot.service_prob + law.head[n]
    for n in range(slot.servers, len(left) + len(slot.departures)):
        term = _term(law, n)
        for gone in range(max(0, n - len(left) + 1), len(slot.departures)):
            left[n - gone] += term * slot.departures[gone]
    return Law(left, law.ratio)


@kernel
def _queue_ahead(law: Law, slot: Slot, throughput: float) -> Law:
    """P(an admitted customer finds at least c + r others ahead), for r from 0.

    Arrivals cross each level upwards as often as departures cross it downwards, so this follows
    from the departures alone, whatever the batches and the capacity. With N present and
    D ~ Binomial(c, μ) departures, it is Σ_{j ≥ 1} P(D ≥ j) P(N ≥ c + r + j) / throughput.
    """
    down, size = len(slot.departures) - 1, len(law.head) - slot.servers
    at_least = np.zeros(size + down + 1)
    beyond = law.head[-1] * law.ratio / (1 - law.ratio)
    for r in range(size, size + down + 1):
        at_least[r] = beyond
        beyond *= law.ratio
    for r in range(size - 1, -1, -1):
        at_least[r] = at_least[r + 1] + law.head[slot.servers + r]
    ahead = np.zeros(size)
    crossing = 0.0
    for gone in range(down, 0, -1):
        crossing += slot.departures[gone]
        add_scaled(ahead, 0, at_least, gone, size, crossing / throughput)
    return Law(ahead, law.ratio)


@kernel
def _wait_tail(ahead: Law, slot: Slot, tail: np.ndarray) -> None:
    """Fill `tail` with P(wait > k): the chance that k slots of departures leave c or more ahead.

    P(wait > k) = Σ_r Binomial(r; k c, μ) ahead[r], the law that (2.10) generates. Write ahead[r] as
    level × ratio^r + excess[r]. The geometric part sums to level × (1 - μ (1 - ratio))^(k c). The
    excess is summed term by term, and dies out within a few slots. `ahead` is overwritten.
    """
    excess, size = ahead.head, len(ahead.head)
    level = 0.0
    if ahead.ratio > 0:
        level = excess[size - 1]
        for r in range(size - 1, 0, -1):
            excess[r] -= level
            level /= ahead.ratio
        excess[0] -= level
    decay = math.exp(slot.servers * math.log1p(-slot.service_prob * (1 - ahead.ratio)))
    for k in range(len(tail)):
        tail[k] = level
        level = level * decay if level > NEGLIGIBLE else 0.0
    while size > 1 and abs(excess[size - 1]) < 1e-15:
        size -= 1
    served, following = np.zeros(size), np.zeros(size)
    served[0] = 1.0
    first, end = 0, 1
    for k in range(len(tail)):
        correction = magnitude = 0.0
        for r in range(first, end):
            part = served[np.uint64(r)] * excess[np.uint64(r)]
            correction += part
            magnitude += abs(part)
        tail[k] += correction
        if magnitude < 1e-16:
            break
        grown = min(size, end + len(slot.departures) - 1)
        following[first:grown] = 0.0
        for gone in range(min(len(slot.departures), size - first)):
            count = min(end, size - gone) - first
            add_scaled(following, first + gone, served, first, count, slot.departures[gone])
        served, following, end = following, served, grown
        while first < end and served[first] < NEGLIGIBLE:
            first += 1
        while first < end and served[end - 1] < NEGLIGIBLE:
            end -= 1


@kernel
def _busy_and_waiting(law: Law, servers: int) -> tuple[float, float]:
    """The mean numbers in service, Σ min(n, c) π(n), and in the queue, Σ max(n - c, 0) π(n).

    The terms past the head are geometric, and are summed in closed form.
    """
    beyond = law.head[-1] * law.ratio / (1 - law.ratio)
    busy = servers * beyond
    waiting = beyond * (len(law.head) - 1 - servers + 1 / (1 - law.ratio))
    for n in range(len(law.head)):
        busy += min(n, servers) * law.head[n]
        waiting += max(n - servers, 0) * law.head[n]
    return busy, waiting


@kernel
def _add_occupancy(law: Law, total: np.ndarray) -> None:
    """total[n] += π(n), until the rest of the geometric tail is negligible."""
    add_scaled(total, 0, law.head, 0, min(len(total), len(law.head)), 1.0)
    term, least = law.head[-1], NEGLIGIBLE * (1 - law.ratio)
    for n in range(len(law.head), len(total)):
        term *= law.ratio
        if term < least:
            break
        total[n] += term


@kernel
def _add_times(wait: np.ndarray, service_prob: float, sums: Sums, weights: Weights) -> float:
    """Add one draw's tails of wait and delay to `sums`, and return its score (see `Weights`).

    Delay is the wait plus a geometric service (2.11), so
    P(delay > k + 1) = (1 - μ) P(delay > k) + μ P(wait > k).
    """
    delay, score = 1.0, 0.0
    for k in range(len(wait)):
        sums.wait[k] += wait[k]
        sums.delay[k] += delay
        if k < len(weights.wait):
            score += weights.wait[k] * wait[k] + weights.delay[k] * delay
        delay = (1 - service_prob) * delay + service_prob * wait[k]
        if delay < NEGLIGIBLE:
            break
    return score


@kernel
def accumulate(rates: np.ndarray, queue: Queue, sums: Sums, weights: Weights) -> np.ndarray:
    """Add each row of `rates` (λ, μ) to `sums`, and return a table of shape (draw, `COLUMNS`).

    Divided by the number of draws, the sums are the predictive average (3.8). The throughput is μ
    times the mean number in service. The mean wait is the mean queue over the throughput, by
    Little's law, and the share turned away is 1 - throughput / λ.
    """
    table = np.zeros((len(rates), len(COLUMNS)))
    wait = np.zeros(len(sums.wait))
    for draw in range(len(rates)):
        rate, prob = rates[draw]
        # Servers past this many are needed with a chance below 1e-20.
        servers = min(queue.servers, int(rate / prob + 10 * math.sqrt(rate / prob) + 30))
        arrivals = count_pmf(rate, np.inf if queue.poisson else 1.0)
        slot = Slot(arrivals, count_pmf(servers * prob, float(servers)), rate, prob, servers)
        law = limited_law(slot, queue.capacity) if queue.capacity else unlimited_law(slot)
        busy, waiting = _busy_and_waiting(law, servers)
        throughput = busy * prob
        _wait_tail(_queue_ahead(law, slot, throughput), slot, wait)
        _add_occupancy(_after_departures(law, slot) if queue.early else law, sums.occupancy)
        table[draw, P_WAIT] = min(max(wait[0], 0.0), 1.0)
        table[draw, MEAN_WAIT] = waiting / throughput
        table[draw, MEAN_OCCUPANCY] = busy + waiting - (throughput if queue.early else 0.0)
        table[draw, P_BLOCKED] = max(1 - throughput / rate, 0.0) if queue.capacity else 0.0
        table[draw, SCORE] = _add_times(wait, prob, sums, weights)
    return table
