"""Cutting a log of customers into slots."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from qlib._core import limits
from qlib._core.errors import QlibError, one_of, positive
from qlib._core.notes import Note, misfits
from qlib._time.clock import Clock
from qlib._time.windows import Hours, Periods, Windows, censored_ends, observation_windows
from qlib.discrete._data.grid import default_slot, length_in_words, slot_number
from qlib.discrete._data.history import History
from qlib.discrete._data.intervals import from_intervals
from qlib.discrete._steady.queue import TIMINGS
from qlib.logs import as_log

# The checks look at this many moments of a log, and replay this many of its customers.
_MOST_MOMENTS = 20_000
_MOST_WAITS = 1000


def from_log(
    log: Any,
    slot: Any = None,
    *,
    timing: str = "late",
    rounding: str = "difference",
    hours: Hours | None = None,
    windows: Periods | None = None,
    handling_time: Any = None,
    unit: str = "min",
) -> History:
    """Cut a log of customers, or of counts per interval, into slots.

    Args:
        log: A path, a hand-built frame or the result of `qlib.read_log`.
        slot: Its length, such as "30min", or a number in the log's unit. By default, a round length
            that is at most a fifth of the mean service time.
        timing: With "early" arrivals a service takes up both its first and its last slot.
        rounding: "difference" takes a service's last slot number less its first, which keeps the
            mean; "up" rounds its length up to whole slots, which adds about half a slot.
        hours, windows: When the queue was open and watched; by default, judged from the log.
        handling_time: A mean service time, which helps to choose the slot if the log has none.
        unit: What a number given as `slot` means when the log has dates.
    """
    one_of("timing", timing, TIMINGS)
    one_of("rounding", rounding, ("difference", "up"))
    table = as_log(log)
    if table["arrival"].isna().all():
        raise QlibError("This log has no arrival times. For departures alone, use qlib.mg1.")
    lost_rows = misfits(table.attrs["notes"])
    clock = Clock.of(table["arrival"], unit)
    length = None if slot is None else positive("slot", clock.duration("slot", slot))
    mean = None
    if handling_time is not None:
        mean = positive("handling_time", clock.duration("handling_time", handling_time))
    if "count" in table and table["end"].isna().all() and table["start"].isna().all():
        history = from_intervals(table, clock, length, mean, hours, windows)
        return dataclasses.replace(history, notes=(*lost_rows, *history.notes))
    arrival, start, end = (clock.numbers(table[name]) for name in ("arrival", "start", "end"))
    # A hang-up, and a service that is known to have ended but not when, count only as arrivals.
    unfinished = (table["outcome"] == "unfinished").to_numpy()
    timed = unfinished | ((table["outcome"] == "served").to_numpy() & np.isfinite(end))
    began = np.where(timed, arrival if np.isnan(start).all() else start, np.nan)
    if length is None:
        length = default_slot(table, clock, mean or _mean(end - began), arrival)
    watched = observation_windows(arrival, end, clock, hours, windows)
    starts, counts, inside, notes = _count(arrival, clock, length, watched)
    latest = np.fmax(np.fmax(arrival, start), end)
    ended = np.where(unfinished, np.nan, latest)
    until = np.minimum(censored_ends(arrival, latest, ended, watched, notes), latest.max())
    if length < 0.99 * (tick := clock.tick(table.attrs["resolution"])) and counts.max() > 1:
        notes.append(
            Note(
                f"The stamps are rounded to {length_in_words(tick, clock)}, so shorter slots make "
                "arrivals look bunched. Use a slot at least that long.",
                "rounded_stamps",
            )
        )
    if np.isnan(end).all():
        began[:] = np.nan
    history = History(counts, starts=starts, slot=length, clock=clock, timing=timing)
    history = _with_services(history, began[inside], end[inside], until[inside], rounding)
    return dataclasses.replace(
        history,
        notes=(*lost_rows, *_cautions(table), *notes, *history.notes),
        occupancy=_occupancy(began, end, starts, length),
        waits=_waits(arrival, start, inside, length),
    )


def _occupancy(began: np.ndarray, end: np.ndarray, starts: np.ndarray, slot: float) -> np.ndarray:
    """How many of the slots open with 0, 1, 2, ... of the finished services under way."""
    finished = np.isfinite(began + end)
    if not finished.any():
        return np.zeros(0, int)
    # The nudge lets one service begin at the very boundary where another ends.
    moments = starts[:: 1 + len(starts) // _MOST_MOMENTS] + 1e-6 * slot
    begun, ended = (np.sort(times[finished]).searchsorted(moments) for times in (began, end))
    return np.bincount(begun - ended)


def _waits(arrival: np.ndarray, start: np.ndarray, inside: np.ndarray, slot: float) -> np.ndarray:
    """The first customers' slots of arrival and waits; no rows if the log has no starts."""
    if np.isnan(start).all():
        return np.zeros((0, 2))
    first = np.flatnonzero(inside)[:_MOST_WAITS]
    came, served = slot_number(arrival[first], slot), slot_number(start[first], slot)
    return np.column_stack([came - came[:1], served - came])


def _mean(durations: np.ndarray) -> float:
    known = durations[np.isfinite(durations)]
    return float(known.mean()) if len(known) else 0.0


def _count(
    arrival: np.ndarray, clock: Clock, slot: float, watched: Windows
) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[Note]]:
    """Each watched slot's start and count, which customers those hold, and any notes."""
    opens, closes = watched.bounds.T
    if watched.inferred:
        # After the last arrival, a log shows customers leaving but not whether others came.
        times = np.sort(arrival)
        first = slot_number(opens, slot)
        last = slot_number(times[np.searchsorted(times, closes, side="right") - 1], slot)
        if len(first) > 1:
            # Each period lost a gap at either end, which adds up when a day has few customers.
            gap = np.sum(last - first) / max(len(times) - len(first), 1)
            last = np.minimum(last + np.floor(2 * gap), np.fmax(last, np.r_[first[1:] - 1, np.inf]))
        first[1:] = np.maximum(first[1:], last[:-1] + 1)
        opens, sizes = first * slot, last - first + 1
    else:
        sizes = slot_number(closes - opens, slot)
    if not 0 < sizes.sum() <= limits.SLOTS:
        raise QlibError(
            f"Slots of {length_in_words(slot, clock)} cut this log into {sizes.sum():,.0f}, but "
            f"qlib needs from 1 to {limits.SLOTS:,}. Choose another slot length."
        )
    opens, sizes = opens[sizes > 0], sizes[sizes > 0].astype(int)
    offsets = sizes.cumsum() - sizes
    nudged = arrival + 1e-9 * slot + 1e-15 * abs(arrival)
    window = np.maximum(np.searchsorted(opens, nudged, side="right") - 1, 0)
    place = np.floor((nudged - opens[window]) / slot)
    inside = (place >= 0) & (place < sizes[window])
    counts = np.bincount(offsets[window[inside]] + place[inside].astype(int), minlength=sizes.sum())
    starts = np.repeat(opens - offsets * slot, sizes) + slot * np.arange(len(counts))
    notes = [watched.note] if watched.note else []
    if not inside.all():
        notes.append(
            Note(
                f"{np.sum(~inside):,} customer(s) are not counted as arrivals: they came "
                "outside the whole slots that fit in the hours watched.",
                "left_out",
                "info",
            )
        )
    return starts, counts, inside, notes


def _with_services(
    history: History, began: np.ndarray, end: np.ndarray, until: np.ndarray, rounding: str
) -> History:
    slot, early = history.slot, history.timing == "early"
    began, end, until = (times[np.isfinite(began)] for times in (began, end, until))
    if not len(began):
        return history
    finished = np.isfinite(end)
    end = until
    if rounding == "up":
        lengths = np.ceil((end - began) / slot - 1e-9)
        lengths = np.where(finished, np.maximum(lengths, 1), slot_number(end - began, slot))
        how = "rounded up to whole slots, which adds about half a slot to the mean"
    else:
        lengths = slot_number(end, slot) - slot_number(began, slot) + early
        how = (
            "counted from its first slot to its last, both included, as early arrival requires"
            if early
            else "counted as the slot boundaries that it crosses, which keeps the mean"
        )
    times = lengths[finished].astype(np.int64)
    note = f"Slots last {length_in_words(slot, history.clock)}. Each service is {how}"
    note += f"; {np.sum(times == 0):,} cross none." if (times == 0).any() else "."
    if not finished.all():
        note += (
            f" {np.sum(~finished):,} unfinished one(s) count as running while they were watched."
        )
    return dataclasses.replace(
        history,
        completions=len(times),
        busy_slots=int(lengths.sum()),
        service_times=times,
        rounded=bool(lengths.min() < 1 or not np.allclose(lengths - early, (end - began) / slot)),
        notes=(Note(note, "slot_length", "info"),),
    )


def _cautions(table: pd.DataFrame) -> list[Note]:
    notes = []
    if table["start"].isna().all() and table["end"].notna().any():
        notes.append(
            Note(
                "This log has no service start, so each whole stay counts as service. Stays "
                "include waiting, so service looks longer, and the servers needed more, than they "
                "really are.",
                "stays_only",
            )
        )
    elif untimed := int((table["start"].isna() & (table["outcome"] == "served")).sum()):
        notes.append(
            Note(
                f"{untimed:,} served customer(s) have no start, so count only as arrivals.",
                "missing_starts",
            )
        )
    endless = table["end"].isna() & (table["outcome"] == "served")
    if endless.any() and not table["end"].isna().all():
        notes.append(
            Note(
                f"{endless.sum():,} served customer(s) have no end, so count only as arrivals.",
                "missing_ends",
                "info",
            )
        )
    abandoned = int((table["outcome"] == "abandoned").sum())
    if abandoned:
        notes.append(
            Note(
                f"{abandoned:,} customer(s) left unserved. They count as arrivals, but nobody "
                "gives up in this model, so it overstates the queue. qlib.modulated allows for "
                "giving up.",
                "abandonment",
            )
        )
    return notes
