"""Simulating a single-server queue."""

from typing import Any

import numpy as np
import pandas as pd

from qlib._core import limits
from qlib._core.errors import positive, whole
from qlib._core.tasks import resolve_seed
from qlib._queueing.laws import Law, checked, draw
from qlib._queueing.serving import first_come_first_served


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
    lengths = np.asarray(service.rvs(count, random_state=rng), float)
    start = first_come_first_served(arrival, lengths, servers=1, room=count)
    end = start + lengths
    return pd.DataFrame({"arrival": arrival, "start": start, "end": end, "outcome": "served"})


def simulate_gaps(
    rate: float, law: Law, count: int, initial: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The gaps of one period, which begins with a backlog drawn from `initial`."""
    spacings = rng.exponential(1 / rate, count)
    spacings[: rng.choice(len(initial), p=initial)] = 0
    lengths = draw(law, rng, count)
    start = first_come_first_served(np.cumsum(spacings), lengths, servers=1, room=count)
    return np.diff(start + lengths, prepend=0)
