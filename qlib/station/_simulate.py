"""Simulating a station."""

from typing import Any

import numpy as np
import pandas as pd

from qlib._core import limits
from qlib._core.errors import QlibError, positive, share, whole
from qlib._core.tasks import resolve_seed
from qlib._queueing.laws import checked
from qlib.station._kernels import serve
from qlib.station._visits import server_count


def simulate(
    arrival_rate: float,
    service: Any,
    servers: int | str,
    customers: int,
    *,
    jump_share: float = 0.0,
    seed: int | None = None,
) -> pd.DataFrame:
    """A log (arrival, start, end, outcome) of a station with Poisson arrivals, empty at time 0.

    Args:
        service: A frozen continuous scipy.stats distribution on the positive line.
        servers: A number, or "infinite".
        jump_share: The chance that a customer is served at once, even if no server is free.
    """
    rate, service = positive("arrival_rate", arrival_rate), checked("service", service)
    if (team := server_count(servers)) is None:
        raise QlibError('A simulation needs `servers`: a whole number, or "infinite".')
    count = whole("customers", customers, most=limits.ROWS)
    rng = np.random.default_rng(resolve_seed(seed))
    arrival = np.cumsum(rng.exponential(1 / rate, count))
    lengths = np.asarray(service.rvs(count, random_state=rng), float)
    start = starts(arrival, lengths, team, share("jump_share", jump_share, ends=True), rng)
    end = start + lengths
    return pd.DataFrame({"arrival": arrival, "start": start, "end": end, "outcome": "served"})


def starts(
    arrival: np.ndarray,
    service: np.ndarray,
    servers: float,
    jump_share: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """When each service begins, for arrivals in order."""
    if servers >= len(arrival):
        return arrival
    return serve(arrival, service, rng.random(len(arrival)) < jump_share, int(servers))
