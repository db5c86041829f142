"""Simulating a single-server queue."""

from typing import Any

import numpy as np
import pandas as pd

from qlib import _limits
from qlib._errors import positive, whole
from qlib._tasks import resolve_seed
from qlib.mg1._families import checked


def simulate(
    arrival_rate: float, service: Any, customers: int, *, seed: int | None = None
) -> pd.DataFrame:
    """A log (arrival, start, end, outcome) of a first-come, first-served queue, empty at time 0.

    Its gaps are `np.diff(log["end"], prepend=0)`.

    Args:
        service: A frozen continuous scipy.stats distribution on the positive line.
    """
    rate, service = positive("arrival_rate", arrival_rate), checked("service", service)
    count = whole("customers", customers, most=_limits.ROWS)
    rng = np.random.default_rng(resolve_seed(seed))
    arrival = np.cumsum(rng.exponential(1 / rate, count))
    end = departures(arrival, service.rvs(count, random_state=rng))
    start = np.maximum(arrival, np.r_[0.0, end[:-1]])
    end = np.maximum(start, end)
    return pd.DataFrame({"arrival": arrival, "start": start, "end": end, "outcome": "served"})


def departures(arrival: np.ndarray, service: np.ndarray) -> np.ndarray:
    """Each customer leaves after all the work so far and all the idleness so far."""
    work = np.cumsum(service)
    return work + np.maximum.accumulate(arrival - (work - service))
