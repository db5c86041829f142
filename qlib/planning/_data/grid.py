"""The intervals of a day, and a log's arrivals counted on them, by the clock on the wall."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from qlib._core.errors import QlibError, positive
from qlib._time.clock import Clock, localize
from qlib._time.dates import wall_clock
from qlib._time.units import UNITS
from qlib._time.windows import Hours, opening_hours

DAY = UNITS["day"].seconds
WEEKDAYS = 7
MOST_INTERVALS = 288
_STRAYS = 0.005  # the share of the calls that default hours leave out, at each end of the day
_HALF_HOUR = 1800.0


def seconds(name: str, value: Any, *, zero: bool = False) -> float:
    """A length of time in seconds. A bare number could be in any unit, so it is refused."""
    if isinstance(value, int | float | np.number) and not isinstance(value, np.timedelta64):
        raise QlibError(f'Give {name} with its unit, such as "20s" or "3min", not {value!r}.')
    value = str(value) if isinstance(value, str) else value  # pandas 2.2 refuses a subclass of str
    return positive(name, Clock(pd.Timestamp(0), "s").duration(name, value), zero=zero)


def clock_text(offset: float) -> str:
    """Seconds from midnight as "07:30"; the end of the day is "24:00"."""
    minutes = round(offset / 60)
    return "{:02}:{:02}".format(*divmod(minutes - 1440 if minutes > 1440 else minutes, 60))


@dataclass(frozen=True)
class Grid:
    """`intervals` intervals of `step` seconds, from `opens` seconds after each midnight."""

    opens: float
    step: float
    intervals: int

    @classmethod
    def of(cls, hours: Hours, interval: Any) -> "Grid":
        opens, closes = (edge.total_seconds() for edge in opening_hours(hours))
        step = seconds("interval", interval)
        if step % 60 or (closes - opens) % step:
            raise QlibError(
                f"interval must be whole minutes that divide the hours {clock_text(opens)}-"
                f"{clock_text(closes)} exactly, and {step / 60:g} minutes do not. Change either."
            )
        if (closes - opens) / step > MOST_INTERVALS:
            raise QlibError(f"A day may have {MOST_INTERVALS} intervals. Use a longer interval.")
        return cls(opens, step, round((closes - opens) / step))

    @property
    def length(self) -> float:
        return self.step * self.intervals

    @property
    def hours(self) -> tuple[str, str]:
        return clock_text(self.opens), clock_text(self.opens + self.length)

    @property
    def labels(self) -> list[str]:
        return [clock_text((self.opens + self.step * t) % DAY) for t in range(self.intervals)]

    def times(self, days: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """The start of every interval of these days."""
        offsets = pd.to_timedelta(self.opens + self.step * np.arange(self.intervals), unit="s")
        return wall_clock(np.add.outer(days.to_numpy(), offsets.to_numpy()).ravel())

    def clock_exposure(self, days: pd.DatetimeIndex, zone: str | None) -> np.ndarray:
        """How many times the clock passes through each interval, (day, interval).

        That is once, but for the hour that it skips in spring and the one it repeats in autumn.
        """
        passes = np.ones((len(days), self.intervals))
        if zone is None or self.step >= DAY:
            return passes
        day, local = pd.Timedelta(days=1), pd.Timestamp(0, tz=zone).tz
        before, after = (localize(days + shift, local) for shift in (-day, 2 * day))
        for row in np.flatnonzero(after - before != 3 * day):
            minutes = pd.date_range(before[row], after[row] + day, freq="min")
            offset = np.asarray((wall_clock(minutes) - days[row]).total_seconds()) - self.opens
            cell = offset[(offset >= 0) & (offset < self.length)] // self.step
            passes[row] = np.bincount(cell.astype(int), minlength=self.intervals) * 60 / self.step
        return passes

    def place(self, times: Any) -> tuple[pd.DatetimeIndex, np.ndarray]:
        """The day of each time and the seconds since it opened: `length` or more once closed."""
        shifted = wall_clock(times) - pd.Timedelta(seconds=self.opens)
        days = shifted.normalize()
        return days, np.asarray((shifted - days).total_seconds())


def dated(log: pd.DataFrame) -> pd.DataFrame:
    """The rows of a log that have a date and time of arrival, of which there must be some."""
    if log["arrival"].isna().all():
        raise QlibError("Planning needs arrival times, and this log has none.")
    if not pd.api.types.is_datetime64_any_dtype(log["arrival"]):
        raise QlibError(
            "This log's times are plain numbers, so it shows no time of day or day of the week. "
            "Give dates, or fit qlib.modulated and pass that to qlib.planning.staff_long_run."
        )
    return log[log["arrival"].notna()]


def is_counts(log: pd.DataFrame) -> bool:
    """Whether rows are intervals, and not callers who happen to have a column named `count`."""
    return "count" in log and ("end" not in log or bool(log["end"].isna().all()))


class Arrivals:
    """A dated log's rows on the wall clock: read once, to choose a grid and then to count on it."""

    def __init__(self, log: pd.DataFrame, row_length: float | None = None) -> None:
        self.log, self.counted = log, is_counts(log)
        if row_length:  # known from an earlier log, since a few rows may not show it
            self.row_length = row_length
        self.times = wall_clock(log["arrival"])
        self.calls = log["count"].fillna(0).to_numpy(float) if self.counted else np.ones(len(log))

    @cached_property
    def _stamps(self) -> pd.DatetimeIndex:
        return self.times.unique().sort_values()

    @cached_property
    def row_length(self) -> float:
        """The seconds that one row of a file of counts covers: the stamps' common step."""
        if len(self._stamps) < 2:
            raise QlibError(
                "One interval is too few to plan from. Give the counts of a day or more."
            )
        gaps = np.round((self._stamps[1:] - self._stamps[:-1]).total_seconds()).astype(int)
        return float(min(max(np.gcd.reduce(gaps), 1), DAY))

    @property
    def daily(self) -> bool:
        """Whether the rows are the totals of whole days."""
        return self.counted and self.row_length >= DAY

    @property
    def coarse_tick(self) -> float:
        """The seconds that arrival times were rounded to, if that is whole minutes; otherwise 0."""
        # A handful of times can share a large factor by chance.
        tick = self.row_length if len(self._stamps) >= 12 else 0.0
        return 0.0 if tick % 60 else tick


def choose_grid(arrivals: Arrivals, hours: Hours | None, interval: Any) -> Grid:
    """The grid asked for. By default: half hours, over the hours that hold all but stray calls."""
    if interval is None:
        tick = arrivals.row_length if arrivals.counted else arrivals.coarse_tick or _HALF_HOUR
        interval = pd.Timedelta(seconds=tick if _HALF_HOUR % tick else _HALF_HOUR)
    if hours is not None:
        return Grid.of(hours, interval)
    step = seconds("interval", interval)
    time_of_day = np.asarray((arrivals.times - arrivals.times.normalize()).total_seconds())
    phase = time_of_day.min() % arrivals.row_length if arrivals.counted else 0.0
    totals = np.cumsum(np.bincount(((time_of_day - phase) // step).astype(int), arrivals.calls))
    first = np.searchsorted(totals, _STRAYS * totals[-1], side="right") if totals[-1] else 0
    last = np.searchsorted(totals, (1 - _STRAYS) * totals[-1])
    return Grid.of([clock_text(phase + step * edge) for edge in (first, last + 1)], interval)
