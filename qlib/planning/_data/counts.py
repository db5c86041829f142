"""A log's arrivals counted on a grid, with what was observed told from what was not."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from qlib._core.errors import QlibError
from qlib._core.notes import Note
from qlib._time.clock import Clock
from qlib.planning._data.grid import DAY, Arrivals, Grid

MOST_DAYS = 4000
SMALL_DAY = 30.0
"""A queue whose busier days bring fewer calls than this can have an open day with none."""
_QUIET_CALLS = 6.0  # with this many expected, one day in 400 has none by chance


class Counts(NamedTuple):
    """Calls and the share of each interval that was observed, (day, interval), with notes.

    `last_day` is the day of the log's last row, even if that lies outside the hours.
    """

    days: pd.DatetimeIndex
    calls: np.ndarray
    exposure: np.ndarray
    last_day: pd.Timestamp
    notes: list[Note]

    def rows(self, which: np.ndarray | slice) -> "Counts":
        """Some of the days."""
        return self._replace(
            days=self.days[which], calls=self.calls[which], exposure=self.exposure[which]
        )

    def then(self, later: "Counts") -> "Counts":
        """These days followed by `later` ones, with the notes of the later."""
        return later._replace(
            days=pd.DatetimeIndex(self.days.append(later.days)),
            calls=np.vstack([self.calls, later.calls]),
            exposure=np.vstack([self.exposure, later.exposure]),
        )


def count_calls(arrivals: Arrivals, grid: Grid) -> Counts:
    """Count the calls on each day that was open within the grid's hours."""
    day, offset = placed = grid.place(arrivals.times)
    busy = day[(offset < grid.length) & (arrivals.calls > 0)]
    if busy.empty:
        raise QlibError(
            f"Nobody arrives within the hours {'-'.join(grid.hours)}. Check them and the time zone."
        )
    if (span := (busy.max() - busy.min()).days + 1) > MOST_DAYS:
        raise QlibError(f"The log spans {span:,} days; keep the latest {MOST_DAYS:,} or fewer.")
    counts = count_on_days(arrivals, grid, placed, pd.date_range(busy.min(), busy.max(), unit="us"))
    return open_days(counts, arrivals.counted)


def count_on_days(
    arrivals: Arrivals,
    grid: Grid,
    placed: tuple[pd.DatetimeIndex, np.ndarray],
    days: pd.DatetimeIndex,
) -> Counts:
    """Count the calls on every one of these days, given the `Grid.place` of their times."""
    day, offset = placed
    log, weights, inside = arrivals.log, arrivals.calls, offset < grid.length
    row = days.get_indexer(day)
    used = inside & (row >= 0)
    cell = row * grid.intervals + (offset // grid.step).astype(int)
    shape = (len(days), grid.intervals)
    calls = np.bincount(cell[used], weights[used], shape[0] * shape[1]).reshape(shape)
    passes = grid.clock_exposure(
        days, Clock.of(log["arrival"]).to_json()["zone"] if len(log) else None
    )
    notes = []
    if outside := weights[~inside].sum():
        span = "-".join(grid.hours)
        text = f"{outside:,.0f} call(s) outside the hours {span} are not in the forecast."
        notes.append(Note(text, "outside_hours", "info"))
    if "queue" in log and (queues := log["queue"].nunique()) > 1:
        text = (
            f"The log's {queues} queues are added together, as if one team served them all. If "
            'each has its own agents, plan for one at a time, as with where="queue:NAME".'
        )
        notes.append(Note(text, "queues_pooled", "caution"))
    if not arrivals.counted:
        if (tick := arrivals.coarse_tick) and grid.step % tick:
            raise QlibError(
                f"The arrival times are rounded to {tick / 60:g} minutes, so they cannot be shared "
                f"among intervals of {grid.step / 60:g} minutes. Make `interval` a multiple of it."
            )
        return Counts(days, calls, passes, day.max(), notes)

    length = arrivals.row_length
    if grid.step % length or (offset[used] % length).any():
        cure = "Leave them out, and give a `profile`" if length >= DAY else "Change either"
        raise QlibError(
            f"The file counts calls every {length / 60:g} minutes, which does not fit intervals of "
            f"{grid.step / 60:g} minutes from {grid.hours[0]}. Those come from `interval` and "
            f"`hours`. {cure}."
        )
    listed = used & log["count"].notna().to_numpy() & ~log["arrival"].duplicated().to_numpy()
    exposure = np.bincount(cell[listed], minlength=calls.size).reshape(shape) * length / grid.step
    # Many exports leave out empty intervals. They list counts near zero but never zero itself.
    omitted = 0 < weights.min(initial=np.inf) <= 2
    if (exposure < passes)[exposure.any(axis=1)].any():
        meaning = "empty, since the file never lists a zero" if omitted else "not observed"
        text = f"Intervals that the file does not list are taken as {meaning}."
        notes.append(Note(text, "unlisted_intervals", "info"))
    return Counts(
        days, calls, passes if omitted else np.minimum(exposure, passes), day.max(), notes
    )


def open_days(counts: Counts, listed: bool, first: int = 0) -> Counts:
    """Drop the days from `first` on that were closed or are missing, and keep the merely quiet.

    A day with no calls is missing if a file of counts, where days are `listed`, has no row for it.
    Otherwise it is quiet where chance alone could leave that weekday empty, and closed where not.
    """
    totals, seen = counts.calls.sum(axis=1), counts.exposure.any(axis=1)
    weekday = counts.days.day_of_week.to_numpy()
    usual = (np.bincount(weekday, totals) / np.maximum(np.bincount(weekday, seen), 1))[weekday]
    silent = (totals == 0) & (usual > 0) & (np.arange(len(totals)) >= first)
    small = np.quantile(totals[totals > 0], 0.75) < SMALL_DAY
    quiet = silent & seen & (usual < _QUIET_CALLS) & small
    shut = (
        "are listed with no calls, and count as closed"
        if listed
        else "with no calls, on weekdays that are otherwise open, count as closed or missing"
    )
    notes = [
        Note(f"{which.sum():,} day(s) {meaning}.", code, "info")
        for which, meaning, code in [
            (quiet, "with no calls count as open and quiet, since so few are usual", "quiet_days"),
            (silent & seen & ~quiet, shut, "closed_time"),
            (
                silent & ~seen,
                "are not in the file, and count as missing, not as quiet",
                "missing_days",
            ),
        ]
        if which.any()
    ]
    kept = (totals > 0) | quiet | (np.arange(len(totals)) < first)
    return counts._replace(notes=[*counts.notes, *notes]).rows(kept)


def end_of(arrivals: Arrivals) -> pd.Timestamp:
    """The time that a log reaches: its last call, or the end of its last row of counts."""
    if not arrivals.counted:
        return arrivals.times.max()
    listed = arrivals.times[arrivals.log["count"].notna().to_numpy()]
    return listed.max() + pd.Timedelta(seconds=arrivals.row_length)


def share_passed(grid: Grid, day: pd.Timestamp, until: pd.Timestamp) -> np.ndarray:
    """How much of each of a day's intervals is over by `until`."""
    passed = ((until - day).total_seconds() - grid.opens) / grid.step
    return np.clip(passed - np.arange(grid.intervals), 0, 1)
