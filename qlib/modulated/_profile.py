"""The daily profile's cells: which times of which weekdays share one height.

Cells that are too wide leave a pattern for the hidden states to mimic, and cells that are too
narrow soak up surges. So they are chosen by how well the other days predict each day's arrivals.
Surges make that score noisy but do not bias it, since they fall at other times on other days.
"""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd

from qlib._core.errors import QlibError
from qlib._core.notes import Note
from qlib._time.clock import Clock
from qlib.modulated._events import History, periods, with_marks
from qlib.modulated._sampler.filter import ARRIVAL

SLOT_MINUTES = 5
"""Every cell is a run of slots of this length."""
UNOBSERVED = -1
"""The cell of a time of the week that the log never saw."""
WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")

_WHOLE_WEEK = list(range(len(WEEKDAYS)))
_SLOTS = 24 * 60 // SLOT_MINUTES
_HOUR = 60 // SLOT_MINUTES
_WIDTHS = tuple(minutes // SLOT_MINUTES for minutes in (240, 120, 60, 30, 15, 10, 5))
_FEWEST_DAYS, _FEWEST_ARRIVALS, _MOST_CELLS = 3, 20, 200
_LEAST_GAIN = 3.0


class Cells(NamedTuple):
    """The cell at each (weekday, slot) of the `week`, and each cell's name."""

    week: np.ndarray
    names: list[str]


class _Days(NamedTuple):
    """Arrivals and observed time by (day, slot), and each day's weekday."""

    arrivals: np.ndarray
    time: np.ndarray
    weekday: np.ndarray


def with_profile(history: History, *, only_if_shown: bool) -> tuple[History, Cells | None]:
    """The history with its gaps cut where cells meet, and the cells; None if none are needed."""
    if history.clock.origin is None:
        if only_if_shown:
            return history, None
        raise QlibError(
            "A daily profile needs a log with dates, but these times are plain numbers. "
            "Give them as dates and times, or fit without `profile`."
        )
    days = _by_day(history)
    groups, width, notes = [_WHOLE_WEEK], _HOUR, list(history.notes)
    if len(days.weekday) >= _FEWEST_DAYS:
        groups = _group_weekdays(days)
        width, flat = _width(days, groups), _scores(days, [_WHOLE_WEEK], _SLOTS)
        if only_if_shown and not _clearly_better(_scores(days, groups, width), flat):
            return history, None
    elif only_if_shown:
        return history, None
    else:
        text = (
            f"With only {len(days.weekday)} day(s), a surge cannot be told from the daily profile, "
            "which takes one height for each hour. Use a longer log."
        )
        notes.append(Note(text, "short_profile"))
    cells = _cells(days, groups, width)
    return cut_at_cells(history._replace(notes=notes), cells.week), cells


def cell_at(week: np.ndarray, wall: pd.DatetimeIndex) -> np.ndarray:
    """The cell in which each time falls."""
    return week[wall.day_of_week, _slot_of(wall)]


def into_week(clock: Clock, time: float) -> float:
    """How long after the start of its week, on the wall clock, a time falls."""
    wall = _wall(clock, np.array([time]))[0]
    monday = wall.normalize() - pd.Timedelta(days=wall.day_of_week)
    return (wall - monday).total_seconds() / clock.seconds


def _slot_of(wall: pd.DatetimeIndex) -> np.ndarray:
    return np.asarray((wall.hour * 60 + wall.minute) // SLOT_MINUTES)


def _wall(clock: Clock, times: np.ndarray) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(clock.times(times)).tz_localize(None)


def _slots(history: History) -> tuple[np.ndarray, float]:
    """When each slot that the log touches begins, and a slot's length."""
    slot = history.clock.duration("slot", f"{SLOT_MINUTES}min")
    bounds = periods(history.events, history.time) / slot
    seen = [np.arange(np.floor(opens), np.floor(closes) + 1) for opens, closes in bounds]
    return np.unique(np.concatenate(seen)) * slot, slot


def _by_day(history: History) -> _Days:
    """Sum the log by the date and the slot on the wall clock."""
    bounds, (begins, slot) = periods(history.events, history.time), _slots(history)
    lengths = np.diff(bounds)[:, 0]
    passed = np.column_stack([np.cumsum(lengths) - lengths, np.cumsum(lengths)]).ravel()
    edges = np.column_stack([begins, begins + slot])
    time = np.diff(np.interp(edges, bounds.ravel(), passed))[:, 0]
    # A stamp on an edge belongs to the later slot, whichever way its last digit was rounded.
    stamps = history.time[history.events.kind == ARRIVAL] + 1e-6 * slot
    arrivals = np.diff(np.searchsorted(stamps, edges))[:, 0]
    used = time > 1e-4 * slot
    wall = _wall(history.clock, begins[used] + slot / 2)
    day, dates = pd.factorize(wall.normalize())
    tables = np.zeros((2, len(dates), _SLOTS))
    for table, values in zip(tables, (arrivals, time), strict=True):
        np.add.at(table, (day, _slot_of(wall)), values[used])
    return _Days(tables[0], tables[1], np.asarray(pd.DatetimeIndex(dates).day_of_week))


def _scores(days: _Days, groups: list[list[int]], width: int) -> np.ndarray:
    """Each day's Poisson log score, under the rates of the other days in its group."""
    arrivals, time = (table.reshape(len(table), -1, width).sum(axis=2) for table in days[:2])
    mean_gap, scores = time.sum() / max(arrivals.sum(), 1), np.zeros(len(time))
    for group in groups:
        rows = np.isin(days.weekday, group)
        own, own_time = arrivals[rows], time[rows]
        rate = (1 + own.sum(axis=0) - own) / (mean_gap + own_time.sum(axis=0) - own_time)
        scores[rows] = (own * np.log(rate) - rate * own_time).sum(axis=1)
    return scores


def _clearly_better(finer: np.ndarray, coarser: np.ndarray) -> bool:
    """Whether finer cells gain more than two standard errors in their total score."""
    gains = finer - coarser
    return bool(gains.sum() > max(_LEAST_GAIN, 2 * np.sqrt(len(gains)) * gains.std()))


def _group_weekdays(days: _Days) -> list[list[int]]:
    """Start with each weekday apart, and join the two most alike until that clearly costs.

    A group of one day has no other to predict it, and would soak up all of that day's surges.
    """
    groups = [[int(weekday)] for weekday in np.unique(days.weekday)]
    while len(groups) > 1:
        lone = [group for group in groups if np.isin(days.weekday, group).sum() == 1]
        options = [
            [sorted(first + second), *(other for other in groups if other not in (first, second))]
            for first, second in itertools.combinations(groups, 2)
            if not lone or first in lone or second in lone
        ]
        joined = max(options, key=lambda option: _scores(days, option, _HOUR).sum())
        if not lone and _clearly_better(_scores(days, groups, _HOUR), _scores(days, joined, _HOUR)):
            break
        groups = joined
    return sorted(groups)


def _width(days: _Days, groups: list[list[int]]) -> int:
    """The widest cells, in slots, that score about as well as any."""
    allowed = [width for width in _WIDTHS if len(_cells(days, groups, width).names) <= _MOST_CELLS]
    scores = {width: _scores(days, groups, width).sum() for width in allowed}
    return next(width for width in allowed if scores[width] > max(scores.values()) - _LEAST_GAIN)


def _cells(days: _Days, groups: list[list[int]], width: int) -> Cells:
    """Cells of one width, except that quiet neighbours are joined until they hold enough calls."""
    week, spans = np.full((len(WEEKDAYS), _SLOTS), UNOBSERVED, np.int16), []
    for group in groups:
        rows = np.isin(days.weekday, group)
        arrivals, time = (table[rows].sum(axis=0).reshape(-1, width) for table in days[:2])
        word = "" if len(groups) == 1 else " ".join(WEEKDAYS[day] for day in group) + " "
        held = np.inf
        for part in np.flatnonzero(time.any(axis=1)).tolist():
            count, first, stop = arrivals[part].sum(), part * width, (part + 1) * width
            if max(held, count) >= _FEWEST_ARRIVALS:
                spans.append((word, first, stop))
                held = 0
            spans[-1], held = (word, spans[-1][1], stop), held + count
            # With one group, a weekday that the log never saw is taken to be like the others.
            week[group if len(groups) > 1 else slice(None), first:stop] = len(spans) - 1
    return Cells(week, [f"{word}{_clock(first)}-{_clock(stop)}" for word, first, stop in spans])


def _clock(slot: int) -> str:
    return "{:02}:{:02}".format(*divmod(slot * SLOT_MINUTES, 60))


def cut_at_cells(history: History, week: np.ndarray) -> History:
    """Add an empty event wherever one cell gives way to another, and note each gap's cell."""
    events, time, (begins, slot) = history.events, history.time, _slots(history)
    cells = cell_at(week, _wall(history.clock, begins + slot / 2))
    edges = begins[1:][np.diff(cells) != 0]
    gaps = np.minimum(np.searchsorted(time, edges - 1e-6 * slot), len(time) - 1)
    into = edges - (time - events.gap)[gaps]
    inside = (into > 0) & (edges < time[-1])
    events, _ = with_marks(events, gaps[inside], into[inside])
    time = np.insert(time, gaps[inside], np.minimum(edges, time[gaps])[inside])
    place = np.searchsorted(begins, time - events.gap / 2 + 1e-6 * slot) - 1
    # Only a gap of no length can lie outside every cell, so any cell will do for it.
    return history._replace(
        events=events, time=time, cell=np.maximum(cells[place], 0).astype(np.int16)
    )
