"""From a file or a frame to the tidy table."""

import re
from io import StringIO
from typing import Any

import numpy as np
import pandas as pd

from qlib._errors import QlibError

_TIMES = ["arrival", "start", "end"]
_NAMES = {"arrive": "arrival", "departure": "end", "serv_start": "start", "serv_end": "end"}


def read_log(
    source: Any,
    columns: Any = None,
    *,
    timezone: str | None = None,
    dayfirst: bool | None = None,
    duration_unit: str | None = None,
) -> pd.DataFrame:
    """Read a log: one row per customer, with arrival, start, end and outcome."""
    if isinstance(columns, str):
        columns = dict(re.split("[:=]", pair, maxsplit=1) for pair in columns.split(","))
    if isinstance(source, pd.DataFrame):
        raw = source.reset_index(drop=True)
    else:
        with open(source) as file:
            first = file.readline()
        header = None if first[0].isdigit() else 0
        raw = pd.read_csv(source, sep="\t" if "\t" in first else ",", header=header)
        if header is None and not columns and raw.shape[1] == 2:
            columns = {"end": 0, "response": 1}
    named = {
        raw.columns[int(theirs)] if str(theirs).isdigit() else theirs: ours
        for ours, theirs in (columns or {}).items()
    }
    log = raw.rename(columns=lambda name: named.get(name, _NAMES.get(str(name).lower(), name)))
    log = log.rename(columns={"Arrival": "arrival"})
    reason = pd.Series("", log.index)
    if "vru_exit" in log:
        day = pd.to_datetime(log["date"].astype(str), format="%y%m%d")
        entry, leave = pd.to_timedelta(log["vru_entry"]), pd.to_timedelta(log["vru_exit"])
        late = (leave - entry) < pd.Timedelta(hours=-12)
        log["arrival"] = day + leave + pd.to_timedelta(late.astype(int), unit="D")
        served = log["outcome"] == "AGENT"
        waited = log["arrival"] + pd.to_timedelta(log["q_time"], unit="s")
        log["start"] = waited.where(served)
        log["end"] = waited + pd.to_timedelta(log["ser_time"] * served, unit="s")
        reason[served & (log["ser_time"] == 0)] = "answered, but with no talk time"
        reason[~served & (log["q_time"] == 0)] = "left before joining the queue"
        reason[log["outcome"] == "PHANTOM"] = "no real call"
        log["outcome"] = np.where(served, "served", "abandoned")
    for name in _TIMES:
        if name in log and log[name].dtype.kind == "O" and log[name].notna().any():
            text = log["Date"] + " " + log[name] if "Date" in log else log[name]
            log[name] = pd.to_datetime(text, dayfirst="Date" in log)
    if "response" in log:
        log["arrival"] = pd.to_datetime(log["end"] - log["response"], unit="s").dt.round("ms")
        log["end"] = pd.to_datetime(log["end"], unit="s").dt.round("ms")
    have = [name for name in _TIMES if name in log and log[name].notna().any()]
    if not have:
        raise QlibError("No column of times was found. Name one with `columns=`.")
    for name in _TIMES:
        if name not in have:
            log[name] = log[have[0]].where(np.zeros(len(log), bool))
    if "outcome" not in log:
        log["outcome"] = np.where(log["end"].isna(), "unfinished", "served")
    reason[(log["start"] < log["arrival"]) | (log["end"] < log["arrival"])] = "negative duration"
    aside = raw[reason != ""].assign(row=lambda rows: rows.index + 2, reason=reason)
    first_four = [*_TIMES, "outcome"]
    log = log.loc[reason == "", first_four + [name for name in log if name not in first_four]]
    log = log.sort_values(have[0], kind="stable", ignore_index=True)
    resolution = 0.0
    if log[have[0]].dtype.kind == "M":
        gaps = (log[have[0]] - log[have[0]].min()).dt.total_seconds()
        resolution = next((step for step in (60.0, 1.0) if not (gaps % step).any()), 0.0)
    log.attrs = {"resolution": resolution, "notes": (), "shape": "visits"}
    log.attrs["set_aside"] = aside.to_csv(index=False)
    return log


def as_log(source: Any) -> pd.DataFrame:
    """The tidy table for a path, a hand-built frame or a log that has been read."""
    if isinstance(source, pd.DataFrame) and "shape" in source.attrs:
        return source
    return read_log(source)


def set_aside(log: pd.DataFrame) -> pd.DataFrame:
    """The rows left out of a log, each with its `row` number and `reason`."""
    return pd.read_csv(StringIO(log.attrs.get("set_aside", "row,reason")))


def read_services(source: Any, like: pd.DataFrame, **options: Any) -> pd.DataFrame:
    """A table of task, station, time [, run], with times of the same kind as the log `like`."""
    table = source.copy() if isinstance(source, pd.DataFrame) else pd.read_csv(source)
    if like["arrival"].dtype.kind == "M":
        table["time"] = pd.to_datetime(table["time"])
    return table
