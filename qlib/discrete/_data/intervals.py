"""Counts per interval, as slots."""

import math

import numpy as np
import pandas as pd

from qlib._core.errors import QlibError
from qlib._core.notes import Note
from qlib._time.clock import Clock
from qlib._time.windows import Hours, Periods, observation_windows
from qlib.discrete._data.grid import length_in_words, slot_number, slot_within
from qlib.discrete._data.history import History, whole_numbers


def from_intervals(
    table: pd.DataFrame,
    clock: Clock,
    slot: float | None,
    mean: float | None,
    hours: Hours | None,
    windows: Periods | None,
) -> History:
    """The history in a table of counts; `mean` is a mean service time, if one was given."""
    starts, counts = clock.numbers(table["arrival"]), whole_numbers("count", table["count"], 0)
    handling = _handling_times(table, clock)
    interval, notes = _interval(starts, clock)
    if hours is not None or windows is not None:
        watched = observation_windows(starts, starts, clock, hours, windows)
        window = np.searchsorted(watched.bounds[:, 0], starts + 1e-9 * interval, side="right") - 1
        inside = (window >= 0) & (starts + interval * (1 - 1e-9) <= watched.bounds[window, 1])
        if not inside.any():
            raise QlibError("No interval lies within the hours or windows given. Widen them.")
        notes.append(
            Note(
                f"{np.sum(~inside):,} interval(s) outside the hours watched are left out.",
                "left_out",
                "info",
            )
        )
        starts, counts, handling = starts[inside], counts[inside], handling[inside]
    timed = np.isfinite(handling)
    completions, work = int(counts[timed].sum()), float(counts[timed] @ handling[timed])
    slot = slot or slot_within(interval, mean or work / max(completions, 1), clock)
    span, merged = max(round(interval / slot), 1), max(round(slot / interval), 1)
    if not math.isclose(slot * span, interval * merged, rel_tol=1e-6):
        raise QlibError(
            f"The counts are per {length_in_words(interval, clock)}, so the slot must divide that "
            f"or be a multiple of it, and {length_in_words(slot, clock)} does neither."
        )
    if merged > 1:
        starts, counts = _merge(starts, counts, slot, merged, notes)
    notes.append(
        Note(
            f"Slots last {length_in_words(slot, clock)}"
            + (f", so each count covers {span:,} of them." if span > 1 else "."),
            "slot_length",
            "info",
        )
    )
    return History(
        counts, span, completions, work / slot, starts=starts, slot=slot, clock=clock,
        rounded=True, notes=tuple(notes),
    )  # fmt: skip


def _handling_times(table: pd.DataFrame, clock: Clock) -> np.ndarray:
    """Each interval's mean service time on the clock, or NaN."""
    if "handling_time" not in table:
        return np.full(len(table), np.nan)
    column = table["handling_time"]
    if clock.origin is None:
        return column.to_numpy(float, na_value=np.nan)
    if not pd.api.types.is_timedelta64_dtype(column):
        raise QlibError("handling_time has no unit. Read the table with read_log(duration_unit=).")
    return column.dt.total_seconds().to_numpy() / clock.seconds


def _interval(starts: np.ndarray, clock: Clock) -> tuple[float, list[Note]]:
    gaps = np.diff(starts)
    if not len(gaps) or not (gaps > 0).all():
        raise QlibError(
            "Counts need at least two intervals, each with a start of its own. "
            "If the file holds several queues, keep one or add them up."
        )
    interval = float(f"{np.quantile(gaps, 0.25, method='lower'):.10g}")
    # A day may be an hour short or long when the clocks change.
    if gaps.min() < 0.95 * interval:
        raise QlibError(
            f"The intervals differ in length, from {length_in_words(gaps.min(), clock)} up. "
            "Add the counts up over intervals of one length."
        )
    breaks = int(np.sum(gaps > 1.5 * interval))
    note = Note(
        f"The intervals have {breaks:,} gap(s), which count as closed time. "
        "If nobody came then, add rows with a count of 0.",
        "closed_time",
        "info",
    )
    return interval, [note] if breaks else []


def _merge(
    starts: np.ndarray, counts: np.ndarray, slot: float, merged: int, notes: list[Note]
) -> tuple[np.ndarray, np.ndarray]:
    """Add up `merged` intervals into each slot, and note any slot that they do not fill."""
    numbers, which, sizes = np.unique(
        slot_number(starts - starts[0], slot), return_inverse=True, return_counts=True
    )
    full = sizes == merged
    if not full.any():
        raise QlibError("The intervals fill no slot of that length. Choose a shorter slot.")
    if not full.all():
        notes.append(
            Note(
                f"{sizes[~full].sum():,} interval(s) fill no whole slot and are left out.",
                "left_out",
                "info",
            )
        )
    return starts[0] + numbers[full] * slot, np.bincount(which, counts)[full].astype(np.int64)
