"""What every benchmark shares: the row of the table, and the stopwatch."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Row:
    """One line of the table. A ratio compares two things timed in the same run."""

    what: str
    value: float
    unit: str
    at_most: float | None = None
    at_least: float | None = None
    ten_times: float | None = None
    """The cost at ten times the size, over the cost at this size."""


def seconds(work: Callable[[], Any], repeats: int = 3) -> float:
    """The least wall time of `repeats` calls. Compile first, with a small call."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)
