"""From the law of the number present to occupancy, wait and delay, summed over many rates."""

import math
from typing import NamedTuple

import numpy as np

from qlib._core.jit import inlined, kernel
from qlib.discrete._steady.chain import (
    NEGLIGIBLE,
    Law,
    Slot,
    add_scaled,
    count_pmf,
    limited_law,
    unlimited_law,
)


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


COLUMNS = ("p_wait", "mean_wait", "mean_occupancy", "p_blocked", "score")


@inlined
def _term(law: Law, n: int) -> float:
    last = len(law.head) - 1
    return law.head[n] if n <= last else law.head[last] * law.ratio ** float(n - last)


@kernel
def _after_departures(law: Law, slot: Slot) -> Law:
    """The number present once a slot's departures have left, and before the next arrivals."""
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
    from the departures alone, whatever the batches and the capacity.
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

    The geometric part of `ahead` has a closed form. What is left dies out within a few slots.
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
    """The mean numbers in service and in the queue."""
    beyond = law.head[-1] * law.ratio / (1 - law.ratio)
    busy = servers * beyond
    waiting = beyond * (len(law.head) - 1 - servers + 1 / (1 - law.ratio))
    for n in range(len(law.head)):
        busy += min(n, servers) * law.head[n]
        waiting += max(n - servers, 0) * law.head[n]
    return busy, waiting


@kernel
def _add_occupancy(law: Law, total: np.ndarray) -> None:
    add_scaled(total, 0, law.head, 0, min(len(total), len(law.head)), 1.0)
    term, least = law.head[-1], NEGLIGIBLE * (1 - law.ratio)
    for n in range(len(law.head), len(total)):
        term *= law.ratio
        if term < least:
            break
        total[n] += term


@kernel
def _add_times(wait: np.ndarray, service_prob: float, sums: Sums, weights: Weights) -> float:
    """Add one draw's tails of wait and delay to `sums`, and return its score."""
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
    """Add each row of `rates` (λ, μ) to `sums`, and return its `COLUMNS`: shape (draw, 5)."""
    table = np.zeros((len(rates), 5))
    wait = np.zeros(len(sums.wait))
    for draw in range(len(rates)):
        rate, prob = rates[draw, 0], rates[draw, 1]
        # Servers past this many are needed with a chance below 1e-20.
        servers = min(queue.servers, int(rate / prob + 10 * math.sqrt(rate / prob) + 30))
        arrivals = count_pmf(rate, np.inf if queue.poisson else 1.0)
        slot = Slot(arrivals, count_pmf(servers * prob, float(servers)), rate, prob, servers)
        law = limited_law(slot, queue.capacity) if queue.capacity else unlimited_law(slot)
        busy, waiting = _busy_and_waiting(law, servers)
        throughput = busy * prob
        _wait_tail(_queue_ahead(law, slot, throughput), slot, wait)
        _add_occupancy(_after_departures(law, slot) if queue.early else law, sums.occupancy)
        table[draw, 0] = min(max(wait[0], 0.0), 1.0)
        table[draw, 1] = waiting / throughput
        table[draw, 2] = busy + waiting - (throughput if queue.early else 0.0)
        table[draw, 3] = max(1 - throughput / rate, 0.0) if queue.capacity else 0.0
        table[draw, 4] = _add_times(wait, prob, sums, weights)
    return table
