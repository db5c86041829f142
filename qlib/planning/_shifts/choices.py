"""Kinds of shift laid on a forecast's calendar: each start that is allowed, and what it covers.

Times here are seconds from the midnight that begins the forecast's first day.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from qlib.planning._data.grid import DAY
from qlib.planning._shifts.shift import Shift
from qlib.planning._staffing.days import firsts, is_open, stretches


@dataclass(frozen=True, eq=False)
class Calendar:
    """For each interval of a forecast: when it `begins`, its `day` from zero, and its `stretch`."""

    origin: pd.Timestamp
    step: float
    begins: np.ndarray
    day: np.ndarray
    stretch: np.ndarray
    opened: np.ndarray

    @classmethod
    def of(cls, forecast: xr.Dataset, origin: pd.Timestamp | None = None) -> "Calendar":
        """Some days of a longer forecast can keep its `origin`, and so its times."""
        days = forecast["day"].to_index()
        origin = days[0] if origin is None else origin
        begins = np.asarray((forecast.get_index("time") - origin).total_seconds())
        step, day = forecast.attrs["interval_seconds"], np.asarray((days - origin).days)
        return cls(origin, step, begins, day, stretches(forecast), is_open(forecast))

    @property
    def round_the_clock(self) -> bool:
        """Whether some day is open for all 24 hours, or runs on into the next."""
        runs_on = (np.diff(self.day) > 0) & (np.diff(self.stretch) == 0)
        return bool(runs_on.any() or np.bincount(self.day, self.opened).max() * self.step >= DAY)

    def times(self, seconds: Any) -> Any:
        """Dates and times, from seconds."""
        return self.origin + pd.to_timedelta(seconds, unit="s")

    def span(self, marked: np.ndarray) -> tuple[float, float]:
        """When the first of some intervals begins, and when the last of them ends."""
        return self.begins[marked][0], self.begins[marked][-1] + self.step

    def first_within(self, start: np.ndarray) -> np.ndarray:
        """For spells that `start` at these times, the first interval that each can reach into."""
        return np.searchsorted(self.begins + self.step, start, side="right")

    def overlap(self, start: np.ndarray, end: np.ndarray) -> Any:
        """Sparse (interval, spell): the share of each interval that lies within each spell."""
        first = self.first_within(start)
        counts = np.maximum(np.searchsorted(self.begins, end) - first, 0)
        spell = np.repeat(np.arange(len(start)), counts)
        interval = first[spell] + np.arange(len(spell)) - (np.cumsum(counts) - counts)[spell]
        begins = self.begins[interval]
        seconds = np.minimum(end[spell], begins + self.step) - np.maximum(start[spell], begins)
        shape = len(self.begins), len(start)
        return sparse.csc_array((seconds / self.step, (interval, spell)), shape)


@dataclass(frozen=True, eq=False)
class Choices:
    """Every shift that somebody could be given.

    Attributes:
        table: A row for each: its `kind` (a place in the list of kinds), `start`, `end`, the `day`
            that it belongs to, and a `pattern` that days with the same opening hours share.
        present, working: Sparse (interval, choice): the share of each interval that it spans, and
            that share less its breaks.
    """

    table: pd.DataFrame
    present: Any
    working: Any


def lay_out(calendar: Calendar, kinds: list[Shift], same_starts: bool = False) -> Choices:
    """The choices of each kind of shift that cover some open time."""
    parts = [_of_one_kind(calendar, shift, same_starts) for shift in kinds]
    table = pd.concat([part.table.assign(kind=kind) for kind, part in enumerate(parts)])
    return Choices(
        table.reset_index(drop=True),
        sparse.hstack([part.present for part in parts], format="csc"),
        sparse.hstack([part.working for part in parts], format="csc"),
    )


def _of_one_kind(calendar: Calendar, shift: Shift, same_starts: bool) -> Choices:
    marks = np.unique(calendar.begins % DAY)
    # A pattern that repeats round the clock must be free to cross the ends of the forecast.
    endless = same_starts and calendar.round_the_clock
    clock = marks if endless and shift.starts is None else shift.clock_starts(marks)
    if clock is None:
        start = _fitting_starts(calendar, shift.seconds)
    else:
        dates = np.unique(calendar.day[:, None] + [-1, 0, 1])
        start = np.add.outer(dates * DAY, clock).ravel()
    present = working = calendar.overlap(start, start + shift.seconds)
    for begins, ends in shift.pauses:
        working = working - calendar.overlap(start + begins, start + ends)
    useful = sparse.csc_array(working.multiply(calendar.opened[:, None]))
    useful.eliminate_zeros()
    useful.sort_indices()
    kept = np.flatnonzero(np.diff(useful.indptr))
    day = calendar.day[useful.indices[useful.indptr[kept]]]
    hours = {
        one: np.subtract(calendar.span(calendar.opened & (calendar.day == one)), one * DAY)
        for one in np.unique(day)
    }
    pattern = [str(hours[one]) for one in day]
    if calendar.round_the_clock:
        # The night shift that is at work as the forecast opens belongs to the day before.
        day = ((start[kept] - (calendar.begins - calendar.day * DAY).min()) // DAY).astype(int)
    table = pd.DataFrame({"start": start[kept], "day": day, "pattern": pattern}, kept)
    if clock is not None and not endless:
        table = table[~_outdone(useful[:, kept], day)]
    table = table.assign(end=table["start"] + shift.seconds)
    return Choices(table, present[:, table.index], working[:, table.index])


def _fitting_starts(calendar: Calendar, length: float) -> np.ndarray:
    """The starts that keep a shift within the opening hours; one start, where those are too few."""
    found = [np.zeros(0)]
    for label in np.unique(calendar.stretch[calendar.opened]):
        inside = calendar.stretch == label
        opens, closes = calendar.span(inside & calendar.opened)
        if closes - opens >= length:
            begins = calendar.begins[inside & calendar.opened]
            found += [begins[begins + length <= closes], np.array([closes - length])]
        else:
            # It starts at opening, or earlier if that keeps its end within the forecast's hours.
            earliest, latest = calendar.span(inside)
            found.append(np.array([max(earliest, min(opens, latest - length))]))
    return np.unique(np.concatenate(found))


def _outdone(useful: Any, day: np.ndarray) -> np.ndarray:
    """Which choices idle past the opening hours, when another that day covers all they do."""
    outdone = np.zeros(len(day), bool)
    for group in np.split(np.arange(len(day)), firsts(day)[1:]) if len(day) else ():
        cover = useful[:, group].toarray()
        cover = cover[cover.any(axis=1)]
        covers_all = (cover[:, :, None] >= cover[:, None, :]).all(axis=0)
        outdone[group] = (covers_all & ~covers_all.T).any(axis=0)
    return outdone
