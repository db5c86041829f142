"""From a log of callers to the sequence of events that the likelihood needs."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from qlib._core import limits
from qlib._core.errors import QlibError, whole
from qlib._core.notes import Note
from qlib._time.clock import Clock
from qlib._time.windows import Hours, Periods, Windows, censored_ends, observation_windows
from qlib.logs import as_log
from qlib.modulated._calls import Calls, untied, without_run_off
from qlib.modulated._sampler.filter import ABANDONMENT, ARRIVAL, CLOSE, NOTHING, SERVICE, Events
from qlib.modulated._sampler.totals import totals
from qlib.modulated._unrecorded import with_unrecorded_ends

# The order of changes that share a time stamp.
_HANG_UP, _FINISH, _ARRIVE, _ANSWER, _INSTANT_HANG_UP, _INSTANT_FINISH = np.arange(6, dtype=np.int8)

_KEPT = ("gap", "serving", "waiting", "kind")


class History(NamedTuple):
    """The `events`, the `time` of each on the `clock`, and any choices made on the way.

    `calls` has the visits behind the events, with unfinished ones ending where they are censored,
    and `ending` the kind of event that ended each. `calls` is None if the log has no answer times.
    `tick` is the length to which stamps are rounded. `cell` is each gap's cell of the profile,
    and `unknown_waits` counts the hang-ups whose times had to be filled in.
    """

    events: Events
    time: np.ndarray
    clock: Clock
    notes: list[Note]
    calls: Calls | None
    ending: np.ndarray
    tick: float
    cell: np.ndarray
    unknown_waits: int

    def to_dataset(self) -> xr.Dataset:
        columns = {"time": self.time} | {name: getattr(self.events, name) for name in _KEPT}
        columns |= {"cell": self.cell} if self.cell.any() else {}
        data = xr.Dataset({name: ("event", values) for name, values in columns.items()})
        if self.calls is None:
            return data
        by_call = {**self.calls._asdict(), "ending": self.ending}
        return data.assign({name: ("call", values) for name, values in by_call.items()})


class _Changes(NamedTuple):
    """Moments at which the numbers present and in service change, in order."""

    time: np.ndarray
    kind: np.ndarray
    present: np.ndarray
    serving: np.ndarray


def events_of(data: xr.Dataset) -> Events:
    """The events kept in a fit, with a demand of one throughout."""
    gap, serving, waiting, kind = (
        np.require(data[name].to_numpy(), requirements=("C", "W")) for name in _KEPT
    )
    return Events(gap, serving, waiting, kind, np.ones(len(gap)))


def cells_of(data: xr.Dataset) -> np.ndarray:
    """The cell of the daily profile in which each of a fit's gaps lies; 0 without a profile."""
    cells = data["cell"].to_numpy() if "cell" in data else np.zeros(data.sizes["event"])
    return cells.astype(np.int16)


def periods(events: Events, time: np.ndarray) -> np.ndarray:
    """The periods of observation, as rows of (opens, closes)."""
    closes = events.kind == CLOSE
    return np.column_stack([(time - events.gap)[np.roll(closes, 1)], time[closes]])


def with_marks(events: Events, gaps: np.ndarray, into: np.ndarray) -> tuple[Events, np.ndarray]:
    """Cut gaps with empty events, `into` them by so much; return the new events' positions too."""
    ends = np.insert(events.gap, gaps, np.clip(into, 0, events.gap[gaps]))
    marks = gaps + np.arange(len(gaps))
    lengths = ends.copy()
    lengths[marks + 1] -= ends[marks]
    serving, waiting, demand = (
        np.insert(column, gaps, column[gaps])
        for column in (events.serving, events.waiting, events.demand)
    )
    return Events(lengths, serving, waiting, np.insert(events.kind, gaps, NOTHING), demand), marks


def read_history(
    log: Any,
    servers: int | None,
    hours: Hours | None,
    windows: Periods | None,
    unit: str,
    *,
    spread_ties: bool = False,
) -> History:
    """The events inside the observation windows; callers who straddle an edge are censored."""
    table = as_log(log)
    _check_shape(table)
    clock, notes = Clock.of(table["arrival"], unit), list[Note]()
    calls = Calls(*(clock.numbers(table[name]) for name in Calls._fields))
    kind = np.full(len(table), NOTHING, np.int8)
    kind[(table["outcome"] == "served").to_numpy(bool)] = SERVICE
    kind[(table["outcome"] == "abandoned").to_numpy(bool)] = ABANDONMENT
    ended = ~np.isnan(calls.end)
    servers = _servers_if_needed(np.isnan(calls.start[(kind == SERVICE) & ended]), servers)
    unknown_waits = int(np.sum((kind == ABANDONMENT) & ~ended))
    calls, kind = with_unrecorded_ends(calls, kind, servers, notes)
    if spread_ties:
        calls = untied(calls, table.attrs["resolution"], clock, notes)
    watched = observation_windows(calls.arrival, calls.latest, clock, hours, windows)
    notes += [watched.note] if watched.note else []
    end = censored_ends(calls.arrival, calls.latest, calls.end, watched, notes)
    if watched.inferred:
        watched = without_run_off(watched, calls.arrival, end[kind == SERVICE], notes)
    opens, closes = watched.bounds.T
    outside = np.searchsorted(opens, end, "right") == np.searchsorted(closes, calls.arrival)
    if outside.any():
        text = f"{outside.sum():,} calls lie wholly outside the hours or windows: not used."
        notes.append(Note(text, "outside_windows", "info"))
    start = calls.start if servers is None else np.full(len(table), np.nan)
    changes = _changes(calls.arrival, start, end, kind)
    if servers is not None:
        changes = changes._replace(serving=np.minimum(changes.present, np.int32(servers)))
    time, events = _inside(changes, watched)
    _count_as_waiting(events, servers, notes)
    _check_events(events)
    visits = calls._replace(end=end) if servers is None else None
    tick = float(clock.tick(table.attrs["resolution"]))
    cell = np.zeros(len(time), np.int16)
    return History(events, time, clock, notes, visits, kind, tick, cell, unknown_waits)


def head_count_term(events: Events) -> float:
    """The part of the log likelihood that no rate touches: how many could have left each time."""
    could = (events.serving[events.kind == SERVICE], events.waiting[events.kind == ABANDONMENT])
    return float(sum(np.log(count, dtype=float).sum() for count in could))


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
        servers = whole("servers", servers, most=limits.SERVERS)
    if not unanswered.any():
        return None
    if servers is None:
        raise QlibError(
            f"{unanswered.sum():,} of {len(unanswered):,} served calls have no answer time, so "
            "waiting cannot be told from service. Give `servers=`, or name the column of answer "
            "times with `columns=`."
        )
    return servers


def _changes(arrival: np.ndarray, start: np.ndarray, end: np.ndarray, kind: np.ndarray) -> _Changes:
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
    end_rank = np.where(kind == ABANDONMENT, _HANG_UP, _FINISH)
    end_rank[instant] = np.where(kind[instant] == ABANDONMENT, _INSTANT_HANG_UP, _INSTANT_FINISH)
    order = np.lexsort((column(_ARRIVE, _ANSWER, end_rank), time))
    return _Changes(
        time[order],
        column(ARRIVAL, NOTHING, kind)[order],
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
    columns = (gap, serving, present - serving, kind, np.ones(len(gap)))
    return time[keep], Events._make(column[keep] for column in columns)


def _count_as_waiting(events: Events, servers: int | None, notes: list[Note]) -> None:
    """Count a caller who hung up beside a free server as waiting, unless many of them did.

    Rounded stamps, a short break and callers from before the log began all cause a few.
    """
    abandoned = events.kind == ABANDONMENT
    stranded = abandoned & (events.waiting == 0)
    if not stranded.any():
        return
    fact = (
        f"With servers={servers}, nobody was waiting at {stranded.sum():,} of the log's "
        f"{abandoned.sum():,} abandonments."
    )
    if stranded.sum() > abandoned.sum() / 3:
        raise QlibError(
            f"{fact} Give fewer servers, or a log with answer times, which needs no count."
        )
    events.serving[stranded] -= 1
    events.waiting[stranded] = 1
    text = (
        f"{fact} Each of those callers counts as waiting just before they left. If the cause is "
        "not rounded stamps, there were fewer servers and patience is understated."
    )
    notes.append(Note(text, "fewer_servers"))


def _check_events(events: Events) -> None:
    counts, exposure = totals(events)
    if not (counts[ARRIVAL] and exposure[ARRIVAL] > 0):
        raise QlibError(
            "There are too few arrivals in the time observed to learn a rate. "
            "Use a longer log, or check `hours` and `windows`."
        )
    if not (counts[SERVICE] and exposure[SERVICE] > 0):
        raise QlibError(
            "No service of any length ends in the time observed, so its rate cannot be learnt. "
            "Name the column of end times or service durations with `columns=`."
        )
