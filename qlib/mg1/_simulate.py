"""Simulating a single-server queue."""

from typing import Any

import numpy as np
import pandas as pd

from qlib._core import limits
from qlib._core.errors import positive, whole
from qlib._core.tasks import resolve_seed
from qlib._queueing.laws import Law, checked, draw
from qlib._queueing.serving import first_come_first_served
from qlib.mg1._gaps import Record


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
    record: Record, families: np.ndarray, points: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Gaps (draw, gap) for periods as long as the record's, from draws as `points_of` gives."""
    sizes = np.array([len(gaps) for gaps in record.periods])
    shape = (len(points), len(sizes))
    if record.pooled:
        backlogs = rng.geometric(1 / (1 + points[:, 3:]), shape) - 1
    else:
        backlogs = rng.choice(len(record.initial), shape, p=record.initial)
    gaps = services(families, points, sizes.sum(), rng)
    for backlog, period in zip(
        backlogs.T, np.split(gaps, sizes.cumsum()[:-1], axis=1), strict=True
    ):
        spacings = rng.exponential(1 / points[:, :1], period.shape)
        spacings[np.arange(period.shape[1]) < backlog[:, None]] = 0
        period[:] = np.diff(departures(spacings.cumsum(axis=1), period), prepend=0)
    return gaps


def services(
    families: np.ndarray, points: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Service times (draw, customer), from draws as `points_of` gives."""
    lengths = np.empty((len(points), count))
    for family in np.unique(families):
        rows = families == family
        first, second = points[rows, 1:3].T.repeat(count, axis=1)
        lengths[rows] = draw(Law(family, first, second), rng, len(first)).reshape(-1, count)
    return lengths


def departures(arrival: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """When one server finishes each customer, for many rows of service times at once.

    Unrolling x_i = max(v_i, x_(i-1)) + s_i gives the largest, over j ≤ i, of v_j + s_j + ... + s_i.
    """
    work = lengths.cumsum(axis=1)
    return work + np.maximum.accumulate(arrival - (work - lengths), axis=1)
