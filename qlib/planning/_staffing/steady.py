"""Staffing from the steady-state Erlang formulas, for known rates or for draws of them."""

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qlib._core.errors import QlibError, positive, share
from qlib._core.tasks import checkpoint
from qlib._queueing.erlang import erlang_a_table
from qlib._queueing.search import fewest_servers
from qlib._time.clock import Clock
from qlib.planning._staffing.targets import DEFAULT_TARGET, Limits, Measures, Target


class Rates(NamedTuple):
    """λ, μ and θ, each of shape (draw, interval)."""

    arrival: np.ndarray
    service: np.ndarray
    abandonment: np.ndarray

    @classmethod
    def of(cls, *rates: Any) -> "Rates":
        """Broadcast three rates to one shape."""
        return cls(*(np.array(r, float, order="C", ndmin=2) for r in np.broadcast_arrays(*rates)))


def steady(rates: Rates, agents: np.ndarray, within: float) -> Measures:
    """Erlang A for each draw and interval, or Erlang C where θ is zero."""
    checkpoint()
    return Measures(*erlang_a_table(*rates, agents.astype(np.int64), within))


def fewest(rates: Rates, enough: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The least agents in each interval that are `enough`, by bisection; none if nobody calls."""
    return fewest_servers((rates.arrival / rates.service).max(axis=0), enough)


def for_target(rates: Rates, limits: Limits, probability: float) -> np.ndarray:
    """The fewest agents whose steady state meets the target in this share of the draws."""
    return fewest(
        rates,
        lambda agents: limits.met(steady(rates, agents, limits.within)).mean(axis=0) >= probability,
    )


def agents_needed(
    arrival_rate: Any,
    service_rate: Any,
    abandonment_rate: Any = 0.0,
    target: Target = DEFAULT_TARGET,
    *,
    probability: float = 0.9,
    unit: str = "min",
) -> int:
    """The fewest agents whose long-run service meets the target, at one steady load.

    With numbers for the rates this is the Erlang A calculator, or Erlang C if nobody abandons. With
    draws, such as any fit's posterior, the target must hold in a `probability` share of them.
    Rates are per `unit`, and so are any of the target's times that are given as bare numbers.
    """
    clock = Clock.at("1970-01-01", unit)

    def length(name: str, value: Any, zero: bool = False) -> float:
        given = value if isinstance(value, numbers.Real) else clock.duration(name, value)
        return positive(name, given, zero=zero)

    limits = Limits.of(target, length)
    try:
        given = np.broadcast_arrays(arrival_rate, service_rate, abandonment_rate)
        rates = Rates.of(*(np.reshape(rate, (-1, 1)) for rate in given))
        usable = np.isfinite(rates).all() and np.min(rates) >= 0 and rates.service.min() > 0
    except (TypeError, ValueError):
        usable = False
    if not usable:
        raise QlibError(
            "The rates must be numbers, or draws of one shape, that are finite and not negative; "
            "the service rate must be above zero."
        )
    return int(for_target(rates, limits, share("probability", probability))[0])
