"""Checks of the arguments that describe a queue."""

from typing import Any

from qlib._core import limits
from qlib._core.errors import QlibError, one_of, positive, whole
from qlib.discrete._steady.measures import Queue

ARRIVALS = ("bernoulli", "poisson")
TIMINGS = ("late", "early")


def checked_queue(servers: Any, arrivals: Any, timing: Any = "late", capacity: Any = None) -> Queue:
    """The user's description of a queue, as the kernels take it."""
    servers = whole("servers", servers, most=limits.SERVERS)
    room = 0 if capacity is None else whole("capacity", capacity, most=limits.ROWS)
    if 0 < room < servers:
        raise QlibError(
            f"capacity counts those in service too, so it must be at least servers ({servers}), "
            f"not {room}."
        )
    poisson = one_of("arrivals", arrivals, ARRIVALS) == "poisson"
    return Queue(servers, poisson, one_of("timing", timing, TIMINGS) == "early", room)


def checked_rates(arrival_rate: Any, service_prob: Any, queue: Queue) -> tuple[float, float]:
    """λ and μ as floats, if they are possible for this queue."""
    rate, prob = positive("arrival_rate", arrival_rate), positive("service_prob", service_prob)
    if prob > 1:
        raise QlibError(
            f"service_prob is the chance that a service ends in a given slot, so it cannot be "
            f"{prob:g}. Give one over the mean service time in slots, or use shorter slots."
        )
    if rate > 1 and not queue.poisson:
        raise QlibError(
            f"Bernoulli arrivals bring at most one customer a slot, so arrival_rate cannot be "
            f'{rate:g}. Use arrivals="poisson", or shorter slots.'
        )
    return rate, prob


def require_stable(rate: float, prob: float, queue: Queue) -> None:
    """Refuse a queue that has no steady state."""
    load = rate / (queue.servers * prob)
    # The margin catches a load of exactly 1 that rounding has left just short of it.
    if load > 1 - 1e-14 and not queue.capacity:
        raise QlibError(
            f"The load is {load:.4g}, so the queue is unstable and has no steady state. "
            f"Use at least {int(rate / prob + 1e-9) + 1} servers, or give a capacity."
        )
