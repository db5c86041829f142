"""`simulate`."""

import math
from typing import Any

import numpy as np
import pandas as pd

from qlib._core import limits
from qlib._core.errors import QlibError, positive
from qlib._core.tasks import generators
from qlib._time.clock import Clock
from qlib.modulated._parameters import checked, numbers, room
from qlib.modulated._sampler.filter import ARRIVAL
from qlib.modulated._simulator import Calls, Cycle, run_queue


def simulate(
    arrival_rate: Any,
    service_rate: Any,
    abandonment_rate: Any,
    servers: float,
    generator: Any = None,
    *,
    duration: Any,
    capacity: int | None = None,
    opens: Any = None,
    unit: str = "min",
    seed: int | None = None,
    profile: Any = None,
) -> pd.DataFrame:
    """A simulated log, from an empty queue and a hidden state chosen with equal chances.

    Args:
        duration: How long to watch. Callers still present then are "unfinished".
        capacity: Callers who find no room are not logged; `attrs["turned_away"]` counts them.
        opens: A date and time at which to start, with rates per `unit`. Without it, times are
            plain numbers from 0.
        profile: Factors on the arrival rate in equal parts of each 24 hours from midnight, such as
            24 for the hours. It needs `opens`.

    Returns:
        A log as from `qlib.read_log`, with the hidden `state` that each caller met on arrival.
    """
    rates, generator = checked(arrival_rate, service_rate, abandonment_rate, generator)
    servers, places = room(servers, capacity)
    clock = Clock.at(opens, unit)
    length = positive("duration", clock.duration("duration", duration))
    peak, cycle = _cycle(profile, clock)
    rates[ARRIVAL] *= peak
    most = rates[ARRIVAL].max() * length
    if most > limits.ROWS:
        raise QlibError(f"That could be over {limits.ROWS:,} calls. Use a shorter duration.")
    size = int(most + 12 * math.sqrt(most)) + 50
    calls = Calls(
        np.empty(size), np.full(size, np.nan), np.full(size, np.nan), np.empty(size, "i1")
    )
    sizes, rng = (float(servers), float(places)), generators(seed, 1)[0]
    count, blocked = run_queue(rates, generator, cycle, sizes, length, calls, rng)
    arrival, start, end, state = (column[:count] for column in calls)
    outcome = np.where(np.isnan(end), np.int8(2), np.isnan(start))
    log = pd.DataFrame(
        {
            "arrival": clock.times(arrival),
            "start": clock.times(start),
            "end": clock.times(end),
            "outcome": pd.Categorical.from_codes(outcome, ["served", "abandoned", "unfinished"]),
            "state": state + 1,
        }
    )
    log.attrs["turned_away"] = blocked
    return log


def _cycle(profile: Any, clock: Clock) -> tuple[float, Cycle]:
    """The profile's peak, and the rest of it as shares of that."""
    if profile is None:
        return 1.0, Cycle(np.ones(1), math.inf, 0.0)
    heights = numbers("profile", profile)
    if heights.ndim != 1 or not heights.any():
        raise QlibError("profile must be a list of factors, one for each equal part of the day.")
    if clock.origin is None:
        raise QlibError('A daily profile needs dates. Give `opens`, such as "2025-03-03".')
    wall = clock.origin.tz_localize(None)
    before = clock.duration("opens", wall - wall.normalize())
    part = clock.duration("day", "24h") / len(heights)
    return float(heights.max()), Cycle(heights / heights.max(), part, before)
