"""Telling closed hours and holidays from quiet ones, before the model sees the counts."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

from qlib._core.notes import Note
from qlib.planning._data.counts import SMALL_DAY, Counts, share_passed
from qlib.planning._data.grid import WEEKDAYS, Grid

# A stretch is closed if it brings under a tenth of the calls expected, and enough were expected.
_SILENT_SHARE, _ENOUGH_CALLS = 0.1, 15.0
_STRAY_SHARE = 0.02
_NEAR_EMPTY_SHARE, _NEAR_EMPTY_CALLS = 0.05, 3.0
_LONG_SECONDS = 3 * 3600
_HOLIDAY_FACTOR, _HOLIDAY_SDS = 2.0, 4.0
_SHUT_FACTOR = 20.0
_FEW_CALLS, _NEARLY_OVER = 7.0, 0.9


def screen(counts: Counts, grid: Grid, marked: np.ndarray, first: int = 0) -> Counts:
    """Give closed time no exposure, and drop very quiet days unless the calendar has `marked` them.

    The days before `first` have been screened already. They only show what is usual.
    """
    closed = _closed_cells(counts, grid, first)
    exposure = np.where(closed, 0.0, counts.exposure)
    notes = list(counts.notes)
    if closed.any():
        text = (
            f"{closed.sum() * grid.step / 3600:,.1f} nearly silent hours, with "
            f"{counts.calls[closed].sum():,.0f} call(s) among them, count as closed, not as quiet."
        )
        notes.append(Note(text, "closed_time", "info"))
    unusual = _unusual_days(counts._replace(exposure=exposure), marked)
    unusual[:first] = False
    if unusual.any():
        dates = ", ".join(counts.days[unusual][:8].strftime("%a %d %b %Y"))
        dates += f" and {unusual.sum() - 8} more" if unusual.sum() > 8 else ""
        text = (
            f"Left out as closed days, holidays or broken records, being so quiet: {dates}. "
            "If they were open, name them in `holidays` or `events` to forecast such days."
        )
        notes.append(Note(text, "unusual_days", "info"))
    return counts._replace(exposure=exposure, notes=notes).rows(~unusual)


def near_empty(counts: Counts) -> np.ndarray:
    """Intervals of the day that are open but all but unused, such as a bank's small hours.

    A handful of calls there is a twentyfold surge, which the model would then expect at the peak.
    """
    usual = usual_counts(counts)
    return usual < min(_NEAR_EMPTY_SHARE * np.quantile(usual, 0.9), _NEAR_EMPTY_CALLS)


def usual_counts(counts: Counts) -> np.ndarray:
    """The mean count of each interval, (interval,)."""
    seen = counts.exposure.sum(axis=0)
    return (counts.calls * (counts.exposure > 0)).sum(axis=0) / np.where(seen > 0, seen, 1)


def _closed_cells(counts: Counts, grid: Grid, first: int) -> np.ndarray:
    usual = usual_counts(counts)
    closed = np.zeros(counts.calls.shape, bool)
    for run in _runs(usual == 0):
        # Never a call, where even the quieter open intervals would have brought many.
        expected = np.quantile(usual[usual > 0], 0.25) * counts.exposure[:, run].sum()
        closed[first:, run] = expected >= _ENOUGH_CALLS and (
            len(counts.days) > 1 or _at_edge_or_long(run, grid)
        )
    # A day's size is judged by its busiest quarter, since the rest may be closed.
    quarter = np.minimum(4 * (np.cumsum(usual) - usual / 2) / usual.sum(), 3).astype(int)
    for day, calls in enumerate(counts.calls[first:], first):
        expected = usual * counts.exposure[day]
        sizes = np.bincount(quarter, calls) / np.maximum(np.bincount(quarter, expected), 1e-9)
        expected *= min(sizes.max(), 1.0)
        for run in _runs(calls <= _SILENT_SHARE * expected + 1):
            total = expected[run].sum()
            if total >= _ENOUGH_CALLS and calls[run].sum() <= _SILENT_SHARE * total:
                closed[day, run] |= _at_edge_or_long(run, grid)
    return closed & (counts.exposure > 0)


def _runs(mask: np.ndarray) -> list[slice]:
    return [run for (run,) in ndimage.find_objects(ndimage.label(mask)[0])]


def _at_edge_or_long(run: slice, grid: Grid) -> bool:
    """A short silence in the middle of a day is a lull, which the model allows for."""
    long = (run.stop - run.start) * grid.step >= _LONG_SECONDS
    return long or run.start == 0 or run.stop == grid.intervals


def _unusual_days(counts: Counts, marked: np.ndarray) -> np.ndarray:
    """Days far below both the same weekday and the days around, by medians."""
    calls = (counts.calls * (counts.exposure > 0)).sum(axis=1)
    # A few callers try even on a day that is always closed.
    busy = np.quantile(calls, 0.75)
    strays = (calls < min(_STRAY_SHARE * busy, _ENOUGH_CALLS)) & (busy >= SMALL_DAY)
    if len(calls) < 4:
        return strays
    level = pd.Series(np.log((calls + 0.5) / (counts.exposure @ usual_counts(counts) + 0.5)))
    weekdays = level.groupby(counts.days.day_of_week)
    # Of two such weekdays the busier is taken as usual, and a lone one is compared with all days.
    usual = weekdays.transform("quantile", 0.5, interpolation="higher")
    level -= usual.where(weekdays.transform("size") > 1, level.median())
    level -= level.rolling(9, center=True, min_periods=1).median()
    scatter = np.hypot(1.5 * level.abs().median(), 1 / np.sqrt(calls * np.exp(-level) + 1))
    # A weekday seen once may simply be a quiet one, unless it has hardly a call.
    lone = (weekdays.transform("size") == 1) & (calls >= _ENOUGH_CALLS)
    low = -level > np.maximum(np.log(_HOLIDAY_FACTOR), _HOLIDAY_SDS * scatter)
    explained = marked & (-level < np.log(_SHUT_FACTOR))
    return np.asarray(low & ~lone & ~explained) | strays


def usual_opening(counts: Counts) -> np.ndarray:
    """Whether each (weekday, interval) is open on most such days."""
    seen = counts.exposure > 0
    opening = np.tile(seen.mean(axis=0) >= seen.mean(axis=0).max() / 2, (WEEKDAYS, 1))
    # The log may begin and end in mid-day, which says nothing of that weekday's hours.
    cut = np.zeros(seen.shape, bool)
    cut[0], cut[-1] = ~np.maximum.accumulate(seen[0]), ~np.maximum.accumulate(seen[-1, ::-1])[::-1]
    for weekday in np.unique(counts.days.day_of_week):
        same = counts.days.day_of_week == weekday
        votes = (~cut[same]).sum(axis=0)
        opening[weekday] = np.where(votes, seen[same].sum(axis=0) >= votes / 2, opening[weekday])
    return opening


def stop_at(
    counts: Counts, grid: Grid, until: pd.Timestamp, opening: np.ndarray, stated: bool
) -> tuple[Counts, dict[str, Any]]:
    """Cut the last day at `until` if it is still under way, and say so in entries for `fit.info`.

    Unless `until` was `stated`, it is only the last call's time. The day is then taken as over if
    so few more calls were due that none may have come.
    """
    day, usual = counts.days[-1], usual_counts(counts.rows(slice(max(len(counts.days) - 1, 1))))
    passed = share_passed(grid, day, until)
    due = (opening[day.day_of_week] * (1 - passed)) @ usual
    under_way = bool(day == counts.last_day and due > (0 if stated else _FEW_CALLS))
    exposure = counts.exposure.copy()
    if under_way:
        exposure[-1] = np.minimum(exposure[-1], np.where(passed < 1, passed, np.inf))
    over = min(int(np.sum(passed > _NEARLY_OVER)), grid.intervals - 1)
    info = {"until": until.isoformat(), "under_way": under_way, "intervals_over": over}
    return counts._replace(exposure=exposure), info
