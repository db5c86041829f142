"""Occupancy, wait and delay for given rates."""

from dataclasses import dataclass, field

import numpy as np

from qlib._core.errors import QlibError
from qlib.discrete._steady.queue import checked_queue, checked_rates, require_stable
from qlib.discrete._steady.solve import LONGEST, Lengths, lengths_for, solve, tail_to_pmf


@dataclass(frozen=True, eq=False)
class SteadyState:
    """A queue in the long run. Each array starts at 0 and ends once the rest is negligible.

    Attributes:
        occupancy: P(n customers are waiting or in service at the end of a slot).
        wait: P(an admitted customer waits k slots for a server).
        delay: P(wait and service together take k slots).
        load: ρ = λ / (c μ).
        p_wait: The share of admitted customers who wait at all.
        p_blocked: The share of arrivals turned away for lack of room.
    """

    occupancy: np.ndarray = field(repr=False)
    wait: np.ndarray = field(repr=False)
    delay: np.ndarray = field(repr=False)
    load: float
    p_wait: float
    p_blocked: float
    mean_occupancy: float
    mean_wait: float
    mean_delay: float


def steady_state(
    arrival_rate: float,
    service_prob: float,
    servers: int,
    arrivals: str = "bernoulli",
    *,
    timing: str = "late",
    capacity: int | None = None,
    method: str = "direct",
) -> SteadyState:
    """The long-run occupancy, wait and delay of a first-come, first-served queue in slots.

    Args:
        arrival_rate: λ, the mean arrivals in a slot.
        service_prob: μ, the chance that a busy server finishes in a slot.
        servers: c.
        arrivals: "bernoulli" (at most one a slot) or "poisson" (batches).
        timing: "late" arrivals come at the end of a slot, after its departures. "early" ones come
            at its start and may be served in it. Only `occupancy` differs between the two.
        capacity: Room for this many in all, those in service included; None for no limit.
        method: "direct" solves the chain. "roots" inverts the paper's generating functions.
    """
    queue = checked_queue(servers, arrivals, timing, capacity)
    rate, prob = checked_rates(arrival_rate, service_prob, queue)
    require_stable(rate, prob, queue)
    rates, load = np.array([[rate, prob]]), rate / (queue.servers * prob)
    lengths = lengths_for(rates, queue)
    while True:
        if max(lengths) > LONGEST:
            raise QlibError(
                f"At a load of {load:.9g} and a mean service of {1 / prob:,.0f} slots, the "
                f"distributions run past {LONGEST:,} terms. Add a server, or use longer slots."
            )
        sums, table = solve(rates, queue, lengths)
        if max(1 - sums.occupancy.sum(), sums.delay[-1]) < 1e-10:
            break
        lengths = Lengths(2 * lengths.counts, 2 * lengths.slots)
    if method != "direct":
        # The roots are too inexact to judge how long the arrays must be, but they give each figure.
        sums, table = solve(rates, queue, lengths, method)
    p_wait, mean_wait, mean_occupancy, p_blocked, _ = table[0].tolist()
    occupancy = sums.occupancy
    if queue.capacity:
        occupancy = np.pad(occupancy, (0, queue.capacity))[: queue.capacity + 1]
    return SteadyState(
        occupancy,
        tail_to_pmf(sums.wait),
        tail_to_pmf(sums.delay),
        load=load,
        p_wait=p_wait,
        p_blocked=p_blocked,
        mean_occupancy=mean_occupancy,
        mean_wait=mean_wait,
        mean_delay=mean_wait + 1 / prob,
    )
