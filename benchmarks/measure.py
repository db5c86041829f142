"""What every benchmark shares: the row of the table, and the stopwatch."""

import resource
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from qlib import QlibWarning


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


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    return megabytes_of(resource.getrusage(resource.RUSAGE_SELF))


def megabytes_of(usage: resource.struct_rusage) -> float:
    """The peak memory in a record of usage, whose unit depends on the system."""
    return usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def run_group(group: Callable[[], Iterator[Row]]) -> tuple[list[Row], float]:
    """A group's rows, and the peak memory of its process."""
    warnings.simplefilter("ignore", QlibWarning)
    return list(group()), peak_megabytes()
