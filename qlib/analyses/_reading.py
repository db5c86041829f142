"""The parameters that every report hands to the reader, and a first look at what it gives."""

import inspect
from collections.abc import Mapping
from typing import Any

import pandas as pd

from qlib.logs import read_log

# A daily profile needs calls in this many half-hours of a day, on average.
_FEWEST_HALF_HOURS = 6


def reader_options(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a report's parameters that are options of `read_log`, and that have been set.

    In a notebook, `reader_options(globals())`.
    """
    _, *options = inspect.signature(read_log).parameters
    return {name: parameters[name] for name in options if parameters.get(name) is not None}


def shows_time_of_day(log: pd.DataFrame) -> bool:
    """Whether a log with dates covers enough of its days to show a daily profile."""
    wall = log["arrival"].dt.tz_localize(None)
    return bool(
        wall.dt.floor("30min").nunique() >= _FEWEST_HALF_HOURS * wall.dt.normalize().nunique()
    )
