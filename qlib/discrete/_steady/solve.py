"""Either route to performance, for any number of rates at once."""

from typing import NamedTuple

import numpy as np

from qlib._core.errors import QlibError, one_of
from qlib._core.tasks import checkpoint
from qlib.discrete._steady import measures
from qlib.discrete._steady.measures import COLUMNS, Queue, Sums, Weights, accumulate
from qlib.discrete._steady.roots import GeneratingFunctions, invert

LONGEST = 10_000_000
"""The most terms of any distribution."""

_CHUNK = 100  # draws between chances for Ctrl-C
_MOST_BUSY = 10_000
_MOST_BAND = 50_000_000
_HIGHEST_LOAD = 1 - 1e-9
_NO_WEIGHTS = Weights(np.zeros(0), np.zeros(0))


class Lengths(NamedTuple):
    """How many terms to compute of occupancy, and of wait and delay."""

    counts: int
    slots: int


def lengths_for(rates: np.ndarray, queue: Queue) -> Lengths:
    """Lengths that hold nearly all the probability for nine in ten rows of `rates` (λ, μ)."""
    rate, prob = rates.T
    offered, output = rate / prob, queue.servers * prob
    with np.errstate(divide="ignore"):
        # In heavy traffic the queue is exponential, with mean variance / (2 drift).
        waiting = 20 * (rate + output * (1 - prob)) / np.maximum(output - rate, 0) + 30
    if queue.capacity:
        waiting = np.minimum(waiting, queue.capacity)
    counts = np.minimum(queue.servers, offered + 10 * np.sqrt(offered)) + waiting + 1
    slots = (waiting + 10 * np.sqrt(waiting)) / output + 40 / prob
    typical = np.quantile([counts, slots], 0.9, axis=1, method="higher")
    return Lengths(*(int(length) for length in np.minimum(typical, 2 * LONGEST)))


def solve(
    rates: np.ndarray,
    queue: Queue,
    lengths: Lengths,
    method: str = "direct",
    weights: Weights = _NO_WEIGHTS,
) -> tuple[Sums, np.ndarray]:
    """The summed distributions for stable `rates` (draw, 2), and each draw's `COLUMNS`."""
    sums = Sums(np.zeros(lengths.counts), np.zeros(lengths.slots), np.zeros(lengths.slots))
    # A gamma or beta draw can underflow to zero, where no customer defines a wait.
    rates = np.maximum(rates, 1e-30, order="C")
    if not queue.capacity:
        # Nearer to 1 than this, rounding could tip the load over; the queue is in the billions.
        rates[:, 0] = np.minimum(rates[:, 0], _HIGHEST_LOAD * queue.servers * rates[:, 1])
    elif queue.servers == 1 and not queue.poisson and (rates == 1).all():
        # One comes and one goes in every slot, so a queue that starts empty never forms.
        queue = queue._replace(capacity=1)
    table = np.empty((len(rates), len(COLUMNS)))
    if one_of("method", method, ("direct", "roots")) == "roots":
        for draw, (rate, prob) in enumerate(rates):
            table[draw] = _by_roots(rate, prob, queue, sums)
        return sums, table
    _refuse_if_huge(rates, queue)
    for first in range(0, len(rates), _CHUNK):
        chunk = slice(first, first + _CHUNK)
        table[chunk] = accumulate(rates[chunk], queue, sums, weights)
        checkpoint()
    return sums, table


def tail_to_pmf(tail: np.ndarray) -> np.ndarray:
    """P(X = k) from P(X > k), without the negative zeros that rounding leaves."""
    return np.maximum(-np.diff(tail, prepend=1.0), 0.0)


def _by_roots(rate: float, prob: float, queue: Queue, sums: Sums) -> np.ndarray:
    if queue.capacity:
        raise QlibError('The generating functions assume unlimited room. Use method="direct".')
    laws = GeneratingFunctions(
        rate, prob, queue.servers, "poisson" if queue.poisson else "bernoulli"
    )
    present = laws._left_behind if queue.early else laws.occupancy
    wait = 1 - invert(laws.wait, len(sums.wait)).cumsum()
    sums.occupancy[:] += np.maximum(invert(present, len(sums.occupancy)), 0.0)
    sums.wait[:] += wait
    sums.delay[:] += 1 - invert(laws.delay, len(sums.delay)).cumsum()
    waiting = max(laws._mean_waiting(), 0.0)
    row = np.zeros(len(COLUMNS))
    row[measures.P_WAIT] = max(wait[0], 0.0)
    row[measures.MEAN_WAIT] = waiting / rate
    row[measures.MEAN_OCCUPANCY] = waiting + rate / prob - queue.early * rate
    return row


def _refuse_if_huge(rates: np.ndarray, queue: Queue) -> None:
    rate, prob = rates.T
    busy = np.minimum(rate / prob, queue.servers)
    if max(busy.max(initial=0), rate.max(initial=0)) > _MOST_BUSY:
        raise QlibError(
            f"qlib solves slotted queues with up to {_MOST_BUSY:,} busy servers, or arrivals a "
            "slot. Split the queue, or use shorter slots."
        )
    width = int(2 * (rate + busy * prob).max(initial=0)) + 60
    if queue.capacity * width > _MOST_BAND:
        raise QlibError(
            f"At these rates qlib's limit on capacity is {_MOST_BAND // width:,}. "
            "Use a smaller one, or leave it out for unlimited room."
        )
