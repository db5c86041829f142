"""From a log of callers to the sequence of events that the likelihood needs."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from qlib import _limits
from qlib._clock import Clock
from qlib._errors import QlibError, whole
from qlib._windows import Hours, Periods, Windows, observation_windows
from qlib.logs import as_log
from qlib.modulated._filter import ABANDONMENT, ARRIVAL, CLOSE, NOTHING, SERVICE, Events


class History(NamedTuple):
    """The `events`, the `time` of each on the `clock`, and any choices made on the way."""

    events: Events
    time: np.ndarray
    clock: Clock
    notes: list[str]

    def to_dataset(self) -> xr.Dataset:
        columns = {"time": self.time, **self.events._asdict()}
        return xr.Dataset({name: ("event", values) for name, values in columns.items()})


class _Changes(NamedTuple):
    """Moments at which the numbers present and in service change, in order."""

    time: np.ndarray
    kind: np.ndarray
    present: np.ndarray
    serving: np.ndarray


def events_of(data: xr.Dataset) -> Events:
    """The events kept in a fit."""
    return Events(
        *(np.require(data[name].to_numpy(), requirements="CW") for name in Events._fields)
    )


def read_history(
    log: Any, servers: int | None, hours: Hours | None, windows: Periods | None, unit: str
) -> History:
    """The events inside the observation windows; callers who straddle an edge are censored."""
    table = as_log(log)
    _check_shape(table)
    clock = Clock.of(table["arrival"], unit)
    arrival, start, end = (clock.numbers(table[name]) for name in ("arrival", "start", "end"))
    kind = np.full(len(table), NOTHING, np.int8)
    kind[(table["outcome"] == "served").to_numpy(bool) & ~np.isnan(end)] = SERVICE
    kind[(table["outcome"] == "abandoned").to_numpy(bool) & ~np.isnan(end)] = ABANDONMENT
    servers = _servers_if_needed(np.isnan(start[kind == SERVICE]), servers)
    latest = np.fmax(np.fmax(arrival, start), end)
    watched = observation_windows(arrival, latest, clock, hours, windows)
    notes = [watched.note] if watched.note else []
    opens, closes = watched.bounds.T
    # An unfinished call lasts until its period closes; one of unknown arrival, since it opened.
    closing = closes[np.minimum(np.searchsorted(closes, latest), len(closes) - 1)]
    end = np.where(np.isnan(end), np.fmax(closing, latest), end)
    earliest = np.fmin(start, end)
    opening = opens[np.maximum(np.searchsorted(opens, earliest, "right") - 1, 0)]
    seen = ~np.isnan(arrival)
    arrival = np.where(seen, arrival, np.fmin(opening, earliest))
    outside = np.searchsorted(opens, end, "right") == np.searchsorted(closes, arrival)
    if outside.any():
        notes.append(f"{outside.sum():,} calls lie wholly outside the hours or windows: not used.")
    if servers is not None:
        start = np.full(len(table), np.nan)
    changes = _changes(arrival, start, end, seen, kind)
    if servers is not None:
        changes = changes._replace(serving=np.minimum(changes.present, np.int32(servers)))
    time, events = _inside(changes, watched)
    _check_events(events, servers)
    return History(events, time, clock, notes)


def head_count_term(events: Events) -> float:
    """The part of the log likelihood that no rate touches: how many could have left each time."""
    could = (events.serving[events.kind == SERVICE], events.waiting[events.kind == ABANDONMENT])
    return float(sum(np.log(count, dtype=float).sum() for count in could))


def totals(events: Events) -> tuple[np.ndarray, np.ndarray]:
    """Arrivals, services and abandonments; and the time spent open, serving and waiting."""
    counts = np.bincount(events.kind, minlength=3)[:3].astype(float)
    gap = events.gap
    return counts, np.array([gap.sum(), (gap * events.serving).sum(), (gap * events.waiting).sum()])


def _check_shape(table: pd.DataFrame) -> None:
    if table.attrs.get("shape") == "counts" or ("count" in table and table["end"].isna().all()):
        raise QlibError(
            "This log has counts per interval, but the modulated model needs a row per call. "
            "Use qlib.planning for staffing, or qlib.discrete (the `slots` report)."
        )
    if table["arrival"].isna().all():
        raise QlibError(
            "This log has no arrival times. Name their column with `columns=`, or use qlib.mg1 "
            "(the `departures` report), which needs departures alone."
        )


def _servers_if_needed(unanswered: np.ndarray, servers: int | None) -> int | None:
    if servers is not None:
        servers = whole("servers", servers, most=_limits.SERVERS)
    if not unanswered.any():
        return None
    if servers is None:
        raise QlibError(
            f"{unanswered.sum():,} of {len(unanswered):,} served calls have no answer time, so "
            "waiting cannot be told from service. Give `servers=`, or name the column of answer "
            "times with `columns=`."
        )
    return servers


def _changes(
    arrival: np.ndarray, start: np.ndarray, end: np.ndarray, seen: np.ndarray, kind: np.ndarray
) -> _Changes:
    answered = ~np.isnan(start)
    calls, answers = len(arrival), int(answered.sum())
    time = np.concatenate([arrival, start[answered], end])

    def column(*parts: Any) -> np.ndarray:
        sizes = (calls, answers, calls)
        return np.concatenate(
            [np.broadcast_to(np.int8(part), size) for part, size in zip(parts, sizes, strict=True)]
        )

    # Among ties, leavers free their places first, unless their own visit took no time at all.
    instant = end == np.fmax(arrival, start)
    order = np.lexsort((column(2, 3, (kind != ABANDONMENT) + 4 * instant), time))
    return _Changes(
        time[order],
        column(np.where(seen, ARRIVAL, NOTHING), NOTHING, kind)[order],
        np.cumsum(column(1, 0, -1)[order], dtype=np.int32),
        np.cumsum(column(0, 1, -answered.astype(np.int8))[order], dtype=np.int32),
    )


def _inside(changes: _Changes, watched: Windows) -> tuple[np.ndarray, Events]:
    opens, closes = watched.bounds.T
    first = np.searchsorted(changes.time, opens)
    last = np.searchsorted(changes.time, closes, "right" if watched.inferred else "left")
    # Each window takes its own changes and one more position, which becomes its CLOSE.
    sizes = last - first + 1
    stops = np.cumsum(sizes)
    source = np.arange(stops[-1]) + np.repeat(first - (stops - sizes), sizes)
    time, kind = (values.take(source, mode="clip") for values in changes[:2])
    time[stops - 1], kind[stops - 1] = closes, CLOSE
    gap = np.diff(time, prepend=0.0)
    gap[stops - sizes] = time[stops - sizes] - opens
    if watched.inferred:
        kind[(stops - sizes)[sizes > 1]] = NOTHING
    present, serving = (np.insert(values, 0, 0)[source] for values in changes[2:])
    keep = (kind != NOTHING) | (gap > 0)
    return time[keep], Events(gap[keep], serving[keep], (present - serving)[keep], kind[keep])


def _check_events(events: Events, servers: int | None) -> None:
    counts, exposure = totals(events)
    if not (counts[ARRIVAL] and exposure[ARRIVAL] > 0):
        raise QlibError(
            "There are too few arrivals in the time observed to learn a rate. "
            "Use a longer log, or check `hours` and `windows`."
        )
    if stranded := np.sum((events.kind == ABANDONMENT) & (events.waiting == 0)):
        raise QlibError(
            f"With servers={servers}, nobody was waiting at {stranded:,} of the log's "
            "abandonments. Give fewer servers, or a log with answer times, which needs no count."
        )
    if not (counts[SERVICE] and exposure[SERVICE] > 0):
        raise QlibError(
            "No service of any length ends in the time observed, so its rate cannot be learnt. "
            "Name the column of end times or service durations with `columns=`."
        )
