"""Simulating a single-server queue."""

from typing import Any

import numpy as np
import pandas as pd

from qlib._core import limits
from qlib._core.errors import positive, whole
from qlib._core.tasks import resolve_seed
from qlib._queueing.laws import Law, checked, draw


def simulate(
    arrival_rate: float, service: Any, customers: int, *, seed: int | None = None
) -> pd.DataFrame:
    """A log (arrival, start, end, outcome) of a first-come, first-served queue, empty at time 0.

    Its gaps are `np.diff(log["end"], prepend=0)`.

    Args:
        service: A frozen continuous scipy.stats distribution on the positive line.
    """
    rate, service = positive("arrival_rate", arrival_rate), checked("service", service)
    count = whole("customers", customers, most=limits.ROWS)
    rng = np.random.default_rng(resolve_seed(seed))
    arrival = np.cumsum(rng.exponential(1 / rate, count))
    end = _departures(arrival, service.rvs(count, random_state=rng))
    start = np.maximum(arrival, np.r_[0.0, end[:-1]])
    end = np.maximum(start, end)
    return pd.DataFrame({"arrival": arrival, "start": start, "end": end, "outcome": "served"})


def simulate_gaps(
    rate: float, law: Law, count: int, initial: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The gaps of one period, which begins with a backlog drawn from `initial`."""
    spacings = rng.exponential(1 / rate, count)
    spacings[: rng.choice(len(initial), p=initial)] = 0
    return np.diff(_departures(np.cumsum(spacings), draw(law, rng, count)), prepend=0)


def _departures(arrival: np.ndarray, service: np.ndarray) -> np.ndarray:
    """Each customer leaves after all the work so far and all the idleness so far."""
    work = np.cumsum(service)
    return work + np.maximum.accumulate(arrival - (work - service))
