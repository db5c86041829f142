"""The ways in: for users, for the models, and for a network's table of services."""

import warnings
from collections.abc import Mapping, Sequence
from datetime import tzinfo
from typing import IO, Any, TypeAlias

import numpy as np
import pandas as pd

from qlib._core.errors import QlibError, QlibWarning
from qlib._core.files import PathLike
from qlib.logs import _names
from qlib.logs._decide.columns import listing, locate
from qlib.logs._fold.aside import Faults, pack, unpack
from qlib.logs._fold.passed import passed_on
from qlib.logs._fold.select import select
from qlib.logs._fold.tidy import tidy, tidy_steps
from qlib.logs._fold.timeline import read_timeline
from qlib.logs._options import Options
from qlib.logs._parse.cells import cell_at
from qlib.logs._parse.page import Table
from qlib.logs._parse.size import check_size, within_memory
from qlib.logs._parse.source import load
from qlib.logs._sound import is_sound, keeps_resolution

Source: TypeAlias = PathLike | pd.DataFrame | IO[Any]


def read_log(
    path: Source,
    columns: Mapping[str, str | int | None] | Sequence[str] | str | None = None,
    *,
    where: Mapping[str, Any] | str | None = None,
    timezone: str | tzinfo | None = None,
    dayfirst: bool | None = None,
    duration_unit: str | None = None,
    time_format: str | None = None,
    outcomes: Mapping[Any, str] | str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    layout: PathLike | None = None,
) -> pd.DataFrame:
    """Read a queue's log as one row per customer, in order of arrival.

    An ordinary export needs no option. Where a file is ambiguous, the error names the one that
    settles it. Events, legs of a call and steps of a case are folded into their customers.
    docs/formats.md has an example of every format, and docs/layouts.md lists the systems known.

    Args:
        path: Delimited text (compressed or not), a workbook, Parquet, XES, JSON lines, an access
            log or a DataFrame.
        columns: Our names mapped to the file's headings or positions (from 0), as a dict or as
            text such as "arrival:Time In,end:Out". Ours are arrival, start, end, outcome, date,
            wait, service, hold, wrap, response, patience, count, handling_time, gap, id, event,
            station, queue and period.
        where: Keep only the rows with these values, as a dict or as text such as "Team:Sales".
        timezone: The log's zone, such as "Europe/London", so that clock changes are allowed for.
        dayfirst: Whether 03/04/2024 is the third of April.
        duration_unit: "us", "ms", "s", "min", "h" or "day", for durations that state none.
        time_format: A `strptime` pattern or, for numbers, "number", "unix", "unix_ms" or "serial".
        outcomes: The file's own words mapped to "served", "abandoned", "unfinished" or "ignore";
            in a log of events, to "arrival", "start", "end", "abandoned" or "ignore".
        decimal: "point" or "comma".
        sheet: A workbook's sheet, by name or position.
        encoding: The encoding of a text file, such as "cp1250".
        layout: The system that wrote the file, such as "3cx"; the path of a TOML file that
            describes one; or what a row is: "customer", "event", "leg", "step" or "interval".

    Returns:
        The columns arrival, start, end and outcome ("served", "abandoned" or "unfinished"), then
        the file's other columns. Times are dates, or plain numbers if the file has those, and are
        missing where there are none. Counts per interval come as `arrival`, `count` and perhaps
        `handling_time` and `abandoned`. Several queues or periods of observation are told apart by
        `queue` and `period`. `attrs` holds "shape", "row", "layout", "roles", "resolution" and
        "notes" on each choice made; `set_aside` gives the rows left out.
    """
    options = Options(
        columns,
        timezone,
        dayfirst,
        duration_unit,
        time_format,
        outcomes,
        decimal,
        sheet,
        encoding,
        layout,
        where,
    )
    return _read(path, options)


def read_steps(
    path: Source,
    columns: Mapping[str, str | int | None] | Sequence[str] | str | None = None,
    *,
    where: Mapping[str, Any] | str | None = None,
    timezone: str | tzinfo | None = None,
    dayfirst: bool | None = None,
    duration_unit: str | None = None,
    time_format: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    layout: PathLike | None = None,
) -> pd.DataFrame:
    """Read an event log as one row for each step of each case, in order of time.

    The log is XES or any table that `read_log` opens, and the options are the same. A step may
    have one row, or a row for its start and another for its completion; these are paired within
    each case and activity, the oldest start first. In `columns`, our names are task, station,
    start, end, service, resource and lifecycle.

    Returns:
        The columns task, station, start, end and resource, then the file's others. `start` is
        missing where only the completion was logged, and `end` where only the start was. `attrs`
        and `set_aside` are as for `read_log`.
    """
    options = Options(
        columns,
        timezone,
        dayfirst,
        duration_unit,
        time_format,
        None,
        decimal,
        sheet,
        encoding,
        layout,
        where,
    )
    return _read(path, options, steps=True)


def read_departures(source: Source, **given: Any) -> pd.DataFrame:
    """As `read_log`, for a caller that needs departures: a lone time is one, with no question."""
    return _read(source, Options(**given, lone_time="end"))


def set_aside(log: pd.DataFrame) -> pd.DataFrame:
    """The rows left out of a log: `row`, `reason`, and the cells as the source had them.

    A file's rows are numbered as an editor shows them, and a DataFrame's by position from 0.
    """
    return unpack(_checked(log).attrs.get("set_aside", ""))


def as_log(source: Source) -> pd.DataFrame:
    """What a model takes: the tidy table for a path, a hand-built frame or a log already read.

    A sound log is returned as it is. A frame's numbers stay numbers, however much they look like
    Unix times. Rows set aside here raise a warning, since the caller never sees the table.
    """
    log = _checked(source)
    before = source.attrs.get("set_aside", "") if isinstance(source, pd.DataFrame) else ""
    if log.attrs.get("set_aside", "") != before:
        counts = set_aside(log)["reason"].iloc[len(unpack(before)) :].value_counts()
        causes = "; ".join(f"{reason} ({count:,})" for reason, count in counts.items())
        warnings.warn(
            f"{counts.sum():,} row(s) of the log were set aside: {causes}. "
            "qlib.set_aside(log) lists them.",
            QlibWarning,
            stacklevel=3,
        )
    return log


def read_services(source: Source, like: pd.DataFrame, **given: Any) -> pd.DataFrame:
    """A network's table of task, station, time and perhaps run, in the order given.

    Its times are of the same kind, and in the same zone, as those of the log `like`. The options
    are those of `read_log`. Nothing is set aside: a time that cannot be read is an error.
    """
    dated = like["arrival"].dtype.kind == "M"
    zone = like["arrival"].dt.tz if dated else None
    defaults: dict[str, Any] = {"timezone": zone, "time_format": None if dated else "number"}
    options = Options(**(defaults | {k: v for k, v in given.items() if v is not None}))
    cells = load(source, options).cells
    names = {_names.key(name): name for name in cells}
    roles = {key: names.get(key) for key in ("run", "task", "station", "time", "date")}
    roles |= {key: locate(cells, options.columns[key]) for key in roles if key in options.columns}
    if not (roles["task"] and roles["station"] and roles["time"]):
        raise QlibError(
            f"The services need the columns task, station and time, not {listing(cells)}."
        )
    found = {"end" if role == "time" else role: name for role, name in roles.items() if name}
    services = pd.DataFrame(passed_on(cells, found))
    if cells.empty:
        return services.reindex(columns=[*found.keys() - {"end"}]).assign(
            time=like["arrival"].array[:0]
        )
    faults = Faults(len(cells))
    line = read_timeline(cells, found, faults, options)
    missing = np.isnan(line.times["end"])
    if missing.any():
        raise QlibError(
            f"The service time {cell_at(cells[found['end']], int(missing.argmax()))} is missing "
            "or cannot be read. Correct it or remove the row."
        )
    if line.dated != dated or (line.zone is None) != (zone is None):
        raise QlibError(
            "Write the times of the services as those of the tasks are written: both as numbers "
            "or both as dates, and both with a zone or both without."
        )
    return services.assign(time=line._replace(zone=zone).column(line.times["end"]))


def _checked(source: Source) -> pd.DataFrame:
    if not isinstance(source, pd.DataFrame):
        return _read(source, Options(lone_time="end"))
    check_size(len(source), "The table")
    if is_sound(source):
        return source
    ours = not {"arrival", "end"}.isdisjoint(source.columns)
    return _read(source, Options(time_format="number" if ours else None, lone_time="end"))


@within_memory()
def _read(source: Source, options: Options, *, steps: bool = False) -> pd.DataFrame:
    table = load(source, options)
    shape = table.cells.attrs.get("shape")
    earlier = table.cells.attrs if shape and (shape == "steps" or not steps) else {}
    if earlier:
        options.notes += earlier.get("notes", [])
        options.time_format = options.time_format or "number"
    _check_length(table, options)
    log = (tidy_steps if steps else tidy)(table, options)
    if earlier:
        _inherit(log, earlier)
    return select(log, options.where) if options.where else log


def _inherit(log: pd.DataFrame, earlier: Mapping[Any, Any]) -> None:
    """Keep what was known of a log that has been read for a second time."""
    if earlier["shape"] == "gaps" and "gap" in log and log["gap"].cumsum().equals(log["end"]):
        log.attrs["shape"] = "gaps"
    coarser = earlier.get("resolution", 0) > log.attrs["resolution"]
    if coarser and "arrival" in log and keeps_resolution(log, earlier):
        log.attrs["resolution"] = earlier["resolution"]
    if earlier["shape"] != "steps" or log.attrs["shape"] == "steps":
        log.attrs |= {key: earlier[key] for key in ("row", "layout", "roles") if key in earlier}
    old, new = earlier.get("set_aside", ""), log.attrs["set_aside"]
    if old and new:
        parts = [unpack(old), unpack(new)]
        as_text = [part.astype(dict.fromkeys(part.columns[2:], "string")) for part in parts]
        old = pack(pd.concat(as_text, ignore_index=True))
    log.attrs["set_aside"] = old or new


def _check_length(table: Table, options: Options) -> None:
    name = table.file or "The table"
    if table.cells.empty:
        raise QlibError(
            f"{name} has no rows of data. Check the export, or the filter that made it."
        )
    # One line of text may be a fragment of anything, but a document of events is whole.
    if table.file and len(table.cells) == 1 and getattr(options.layout, "format", "") != "xes":
        raise QlibError(
            f"{name} has only one row of data, too few to learn from. Give a longer log."
        )
