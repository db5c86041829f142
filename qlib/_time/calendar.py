"""Public holidays and the events that a user names, as sets of dates."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from qlib._core.errors import QlibError
from qlib._time.dates import read_dates

LISTED_HOLIDAY, LISTED_EVENT = "holiday", "event"
"""The names of holidays and of events that were given as bare dates."""

MOST_EVENTS = 50
_PLACE = r"([A-Za-z]{2,3})(?:[-_]([\w ]+))?"
_RANGE = r"\s*\.\.\s*|\s+to\s+"

NamedDates = dict[str, list[str]]


@dataclass(frozen=True)
class Calendar:
    """Holidays and events, in plain values that a saved fit can hold.

    Attributes:
        place: A country or region whose public holidays count, such as "US" or "GB-WLS".
        listed: Holidays given as dates, by name.
        events: The dates of each named event, past and planned.
    """

    place: str | None = None
    listed: NamedDates = field(default_factory=dict)
    events: NamedDates = field(default_factory=dict)

    @classmethod
    def of(cls, holidays: Any = None, events: Any = None) -> "Calendar":
        """Read the arguments `holidays` and `events` of `qlib.planning.fit`."""
        if hasattr(holidays, "subdiv"):
            return cls._of_package(holidays).with_events(events)
        if isinstance(holidays, str) and re.fullmatch(_PLACE, holidays.strip()):
            _public_holidays(holidays.strip(), 2000)
            return cls(holidays.strip()).with_events(events)
        return cls(None, _named_dates("holidays", holidays, LISTED_HOLIDAY)).with_events(events)

    @classmethod
    def _of_package(cls, given: Any) -> "Calendar":
        """From an object of the `holidays` package, which holds only the years asked of it so far.

        Its place stands for every year, and any dates that the user has added are kept beside it.
        """
        if not isinstance(country := getattr(given, "country", None), str):
            raise QlibError(
                "These holidays are not those of one country or region. Give them as {date: name}, "
                "for every year of the log and the forecast: dict(holidays.NYSE(years=[...]))."
            )
        place = "-".join(filter(None, [country, given.subdiv]))
        added = {
            date: name
            for date, name in given.items()
            if date.isoformat() not in _public_holidays(place, date.year)
        }
        return cls(place, _named_dates("holidays", added, LISTED_HOLIDAY))

    def with_events(self, events: Any) -> "Calendar":
        """This calendar with more events, or more dates for those that it has."""
        merged = dict(self.events)
        for name, dates in _named_dates("events", events, LISTED_EVENT).items():
            merged[name] = sorted({*merged.get(name, ()), *dates})
        if len(merged) > MOST_EVENTS:
            raise QlibError(
                f"events has {len(merged)} names, and {MOST_EVENTS} are allowed. Give events of "
                "one kind the same name, so that each teaches the forecast about the next."
            )
        return replace(self, events=merged)

    def holidays_on(self, days: pd.DatetimeIndex) -> np.ndarray:
        """The name of each day's holiday, or ""."""
        names = {date: name for name, dates in self.listed.items() for date in dates}
        for year in days.year.unique() if self.place else ():
            names |= _public_holidays(self.place, int(year))
        return np.array([names.get(date, "") for date in _iso(days)], object)

    def event_on(self, name: str, days: pd.DatetimeIndex) -> np.ndarray:
        """Whether this event falls on each day."""
        return np.isin(_iso(days), self.events[name])

    def marks(self, days: pd.DatetimeIndex) -> np.ndarray:
        """Whether each day is a holiday or has an event."""
        events = [self.event_on(name, days) for name in self.events]
        return np.any([self.holidays_on(days) != "", *events], axis=0)


def _iso(days: pd.DatetimeIndex) -> list[str]:
    return list(map(str, days.to_numpy().astype("datetime64[D]")))


@lru_cache(maxsize=256)
def _public_holidays(place: str, year: int) -> dict[str, str]:
    import holidays  # slow to import

    country, _, region = place.replace("_", "-").partition("-")
    try:
        found = holidays.country_holidays(
            country.upper(),
            subdiv=(region.upper() if len(region) <= 3 else region) or None,
            years=year,
            language="en_US",
        )
    except NotImplementedError as error:
        regions = holidays.list_supported_countries().get(country.upper())
        known = f" The regions of {country.upper()} are {', '.join(regions)}." if regions else ""
        raise QlibError(
            f'No public holidays are known for {place!r}. Give a country\'s code such as "US", a '
            f'region\'s such as "GB-WLS", or a list of dates.{known}'
        ) from error
    return {date.isoformat(): name for date, name in found.items()}


def _named_dates(argument: str, given: Any, default: str) -> NamedDates:
    """Read {name: dates}, {date: name}, a table, a CSV file, "name: dates; ..." or bare dates."""
    if given is None or (hasattr(given, "__len__") and not len(given)):
        return {}
    if isinstance(given, os.PathLike) or (isinstance(given, str) and given.endswith(".csv")):
        try:
            given = pd.read_csv(given, dtype=str, skipinitialspace=True)
        except (OSError, ValueError) as error:
            raise QlibError(f"The file of {argument} cannot be read: {error}") from error
    if isinstance(given, pd.DataFrame):
        pairs = _table_rows(argument, given, default)
    elif isinstance(given, Mapping):
        pairs = [(b, a) if _is_date(a) and not _is_date(b) else (a, b) for a, b in given.items()]
    elif isinstance(given, str) and re.match(r"[^:]*[^\d:\s][^:]*:\s*\d{4}", given):
        pairs = [(name, dates) for name, _, dates in (p.partition(":") for p in given.split(";"))]
    else:
        pairs = [(default, given)]
    named: NamedDates = {}
    for name, dates in pairs:
        label = str(name).strip()
        named[label] = sorted({*named.get(label, ()), *_dates(argument, dates)})
    return named


def _table_rows(argument: str, table: pd.DataFrame, default: str) -> list[tuple[Any, Any]]:
    headings = {str(heading).strip().lower(): table[heading] for heading in table}
    dates = next((headings[h] for h in ("date", "day", "ds") if h in headings), None)
    if dates is None:
        raise QlibError(f"A table of {argument} needs a column `date`, and may have a `name`.")
    names = next((headings[h] for h in ("name", "event", "holiday") if h in headings), None)
    labels = [default] * len(table) if names is None else names.fillna(default)
    return list(zip(labels, dates, strict=True))


def _is_date(value: Any) -> bool:
    try:
        return bool(_dates("", value))
    except QlibError:
        return False


def _dates(argument: str, given: Any) -> list[str]:
    """Dates, of which any may be a range such as "2030-01-07 to 2030-01-09"."""
    if isinstance(given, str):
        items = given.split(",") if re.match(r"\s*\d{4}", given) else [given]
    else:
        items = list(given) if np.iterable(given) else [given]
    dates = []
    for item in items:
        ends = re.split(_RANGE, item.strip()) if isinstance(item, str) else [item]
        span = read_dates(ends, argument)
        dates += _iso(pd.date_range(span[0], span[-1]))
    return dates
