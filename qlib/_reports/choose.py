"""Which report suits a file, for `qlib report` when none is named and for `qlib inspect`."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from qlib._core.files import PathLike
from qlib._reports.notebooks import open_report, parameter_lines
from qlib.analyses import reader_options
from qlib.analyses._reading import shows_time_of_day
from qlib.logs import read_log

PURPOSES = {
    "calls": "forecasts the arrivals and, given service times, plans the staff",
    "stays": "infers the servers, waits and occupancy from arrivals and departures",
    "slots": "finds the servers that a steady load needs, slot by slot",
    "departures": "infers one server's load and waits from its departures",
    "network": "finds the bottleneck among several stations",
}


def suited(log: pd.DataFrame, parameters: Mapping[str, Any]) -> list[str]:
    """The reports that can use a log, with the one to run first.

    That is the calls report wherever it has an answer to give, so that a command which names no
    report keeps writing the same files.
    """
    shape = log.attrs["shape"]
    if log.attrs["row"] == "step":
        return ["network", "stays"]
    if shape in ("departures", "gaps"):
        return ["departures"]
    dated = log["arrival"].dtype.kind == "M"
    forecasts = dated and (
        shape == "counts" or parameters.get("hours") is not None or shows_time_of_day(log)
    )
    if shape == "visits":
        return ["calls", "stays", "slots"]
    if shape == "stays":
        first = forecasts or parameters.get("servers") is not None
        return ["calls", "stays", "slots"] if first else ["stays", "slots", "calls"]
    return ["calls", "slots"] if forecasts else ["slots", "calls"]


def choose(data: PathLike | None, parameters: Mapping[str, Any]) -> str:
    """The first report that suits the file and takes these parameters; "calls" with no file."""
    if data is None:
        return "calls"
    if parameters.get("network") is not None:
        return "network"
    names = suited(read_log(data, **reader_options(parameters)), parameters)
    if not parameters:
        return names[0]
    takers = (n for n in names if parameters.keys() <= parameter_lines(open_report(n)).keys())
    return next(takers, names[0])
