"""The calendar as columns of a regression: week, month, season, growth, holidays and events."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qlib._time.calendar import LISTED_HOLIDAY, Calendar
from qlib.planning._data.grid import WEEKDAYS

YEAR = 365.25
DAYS_TO_SHOW = {"month": 56, "date": 180, "growth": 330, "season": 330}
"""How long a log must be to show each part. In a shorter one the part only widens the forecast."""

_MONTH_WAVES = {1: 1.0, 2: 0.7, 3: 0.2}  # cycles in a month, and their relative sizes
_SEASON_WAVES, _BROAD_WAVES, _SHAPED_WAVES = 20, 3, 2
_OPENING_DAYS = 3
# Prior sds, on the log scale, of the effects that are too few to show their own spread.
_LEVEL_SD, _GROWTH_SD, _HOLIDAY_SD, _AROUND_SD, _EVENT_SD = 2.0, 0.1, 0.4, 0.08, 0.4
_UNSEEN_MONTH_SD, _UNSEEN_SEASON_SD = 0.02, 0.12
_MARGIN = pd.Timedelta(days=40)  # reaches the ends of the month, and the holidays on either side


class Column(NamedTuple):
    """One regressor, with the prior sd of its effect: `scale` times the named `spread`, if any.

    If it has a `shape`, it also changes the day's shape, with that spread.
    """

    part: str
    values: np.ndarray
    spread: str | None
    scale: float = 1.0
    shape: str | None = None


@dataclass(frozen=True)
class Regressors:
    """All that decides the columns, so that days to come get the same ones as the log's.

    Attributes:
        first, last: The first and last day that was fitted.
        latest: The last day seen, by the fit or by an update. Parts that the log cannot show start
            from nothing there, so that an update never learns them from a few days' noise.
        weekdays: Those on which the centre opens, with Monday as 0.
        worked: For each holiday that the log passes over, whether the centre took calls.
        holidays, events: The names that have an effect of their own.
    """

    calendar: Calendar
    first: str
    last: str
    latest: str
    weekdays: list[int]
    worked: dict[str, bool]
    holidays: list[str]
    events: list[str]

    @classmethod
    def of(cls, calendar: Calendar, days: pd.DatetimeIndex) -> "Regressors":
        """For a log that is open on these days."""
        first, last = (str(day.date()) for day in days[[0, -1]])
        passed = np.bincount(pd.date_range(first, last).day_of_week, minlength=WEEKDAYS)
        opened = np.bincount(days.day_of_week, minlength=WEEKDAYS)
        # A weekday that opens only now and then is no part of the working week.
        weekdays = np.flatnonzero(opened > passed * opened.max() / passed.max() / 3).tolist()
        names = sorted(set(calendar.holidays_on(days)) - {""})
        bare = cls(calendar, first, last, last, weekdays, {}, names, list(calendar.events))
        return bare.having_seen(days)

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Regressors":
        return cls(**{**saved, "calendar": Calendar(**saved["calendar"])})

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    def having_seen(self, days: pd.DatetimeIndex) -> "Regressors":
        """Note the last of these open days, and whether each holiday among them was last worked."""
        span = pd.date_range(days[0], days[-1])
        span = span[span.day_of_week.isin(self.weekdays)]
        seen = zip(self.calendar.holidays_on(span), span.isin(days), strict=True)
        taken = pd.DataFrame([row for row in seen if row[0]], columns=["name", "open"])
        worked = taken.groupby("name")["open"].last().to_dict()
        if LISTED_HOLIDAY in worked:  # unlike holidays share this name, so the majority decides
            worked[LISTED_HOLIDAY] = taken["open"][taken["name"] == LISTED_HOLIDAY].mean() >= 0.5
        worked = {str(name): bool(open_) for name, open_ in worked.items()}
        return replace(self, latest=str(days[-1].date()), worked=worked)

    def closed_on(self, days: pd.DatetimeIndex) -> np.ndarray:
        """Holidays on which the centre shuts. One that the log lacks goes with the majority."""
        usually = np.mean([*self.worked.values()] or [True]) >= 0.5
        names = self.calendar.holidays_on(days)
        return np.array([bool(name) and not self.worked.get(name, usually) for name in names])

    def shows(self, part: str) -> bool:
        """Whether the log is long enough to show this part of `DAYS_TO_SHOW`."""
        return (pd.Timestamp(self.last) - pd.Timestamp(self.first)).days >= DAYS_TO_SHOW[part]

    def columns(self, days: pd.DatetimeIndex) -> list[Column]:
        """The columns on these days. The first is constant, and the next seven are weekdays."""
        span = pd.date_range(days.min() - _MARGIN, days.max() + _MARGIN)
        usual, shut = span.day_of_week.isin(self.weekdays), self.closed_on(span)
        working = usual & ~shut
        columns = [
            Column("level", np.ones(len(span)), None, _LEVEL_SD, "roughness"),
            *self._week(span, _next_working(usual & shut, working)),
            *self._month(span, working),
            *self._year(span),
            *self._holidays(span, usual, working),
            *self._events(span),
        ]
        rows = span.get_indexer(days)
        return [
            column._replace(values=np.asarray(column.values, float)[rows]) for column in columns
        ]

    def _week(self, span: pd.DatetimeIndex, reopening: np.ndarray) -> Iterator[Column]:
        """A day that follows a closed holiday is taken to be like the first of the working week."""
        firsts = [day for day in self.weekdays if (day - 1) % WEEKDAYS not in self.weekdays]
        weekday = span.day_of_week.to_numpy()
        weekday = np.where(reopening, firsts[0], weekday) if firsts else weekday
        for day in range(WEEKDAYS):
            yield Column("week", weekday == day, "weekday_spread", shape="shape_spread")

    def _month(self, span: pd.DatetimeIndex, working: np.ndarray) -> Iterator[Column]:
        """Waves through the month, its first and last working days, and each single date."""
        angle = 2 * np.pi * np.asarray((span.day - 1) / span.days_in_month)
        month = pd.Series(working).groupby(np.asarray(span.year * 12 + span.month))
        rank, total = month.cumsum().to_numpy(), month.transform("sum").to_numpy()
        waves = [(wave(k * angle), size) for k, size in _MONTH_WAVES.items() for wave in _WAVES]
        if not self.shows("month"):
            ahead = span > self.latest
            yield from (Column("month", x * ahead, None, _UNSEEN_MONTH_SD * s) for x, s in waves)
            return
        yield from (Column("month", values, "month_spread", scale) for values, scale in waves)
        # The turn of the month has an effect in common, and each of its days adds to that.
        edges = [*(rank <= k + 1 for k in range(_OPENING_DAYS)), rank == total]
        for edge, scale in [(edges[-2] | edges[-1], 2.5), *((edge, 1.0) for edge in edges)]:
            shape = "calendar_shape" if scale > 1 else None
            yield Column("month", edge & working, "month_spread", scale, shape)
        if self.shows("date"):
            dates = span.day.to_numpy()
            yield from (Column("month", dates == date, "date_spread") for date in range(1, 32))

    def _year(self, span: pd.DatetimeIndex) -> Iterator[Column]:
        """Growth and the seasons. Those that the log cannot show start from nothing at its end."""
        years = np.asarray((span - pd.Timestamp(self.last)).days) / YEAR
        ahead = np.maximum(np.asarray((span - pd.Timestamp(self.latest)).days), 0) / YEAR
        yield Column("level", years if self.shows("growth") else ahead, None, _GROWTH_SD)
        shown = self.shows("season")
        for k in range(1, (_SEASON_WAVES if shown else _BROAD_WAVES) + 1):
            for wave in _WAVES:
                if not shown:
                    values = wave(2 * np.pi * k * ahead) - wave(0)
                    yield Column("season", values, None, _UNSEEN_SEASON_SD / k**2)
                elif k <= _BROAD_WAVES:
                    shape = "calendar_shape" if k <= _SHAPED_WAVES else None
                    values = wave(2 * np.pi * k * years)
                    yield Column("season", values, "season_spread", 1 / k, shape)
                else:
                    values = wave(2 * np.pi * k * years)
                    yield Column("season", values, "season_detail", _BROAD_WAVES / k)

    def _holidays(
        self, span: pd.DatetimeIndex, usual: np.ndarray, working: np.ndarray
    ) -> Iterator[Column]:
        """Holidays and the working days around them: what all share, and what each has alone."""
        if not (self.calendar.place or self.calendar.listed):
            return
        names = self.calendar.holidays_on(span)
        plain = working & (names == "")

        def around(holiday: np.ndarray) -> list[np.ndarray]:
            after = _next_working(holiday & usual, plain)
            return [_next_working((holiday & usual)[::-1], plain[::-1])[::-1], after]

        before, after = around(names != "")
        yield Column("holidays", names != "", None, _HOLIDAY_SD, "holiday_shape")
        yield Column("holidays", before, None, _AROUND_SD / 2)
        yield Column("holidays", after, None, _AROUND_SD, "calendar_shape")
        yield Column("holidays", _next_working(after, plain), None, _AROUND_SD / 2)
        yield Column("holidays", ~np.isin(names, ["", *self.holidays]), "holiday_spread")
        for name in self.holidays:
            yield Column("holidays", names == name, "holiday_spread", shape="holiday_shape")
            for values in around(names == name):
                yield Column("holidays", values, "holiday_spread", 0.4)

    def _events(self, span: pd.DatetimeIndex) -> Iterator[Column]:
        """A column for each event, and one for any that is first named after the fit."""
        dates = {name: self.calendar.event_on(name, span) for name in self.calendar.events}
        for name in self.events:
            yield Column("events", dates.pop(name), None, _EVENT_SD, "holiday_shape")
        others = np.any([np.zeros(len(span), bool), *dates.values()], axis=0)
        yield Column("events", others, None, _EVENT_SD)


_WAVES = (np.cos, np.sin)


def _next_working(marked: np.ndarray, working: np.ndarray) -> np.ndarray:
    """The first working day after each marked day."""
    days = np.flatnonzero(working)
    following = np.searchsorted(days, np.flatnonzero(marked), side="right")
    return np.isin(np.arange(len(marked)), days[following[following < len(days)]])
