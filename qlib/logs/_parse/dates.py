"""Dates and clock times written as text, and whether the day or the month comes first.

A stamp is cut at its first colon. The part before it, a date and an hour, takes few distinct
values however long the log is, so Python reads each once; the rest is read in bulk.
"""

import datetime
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from qlib._core.errors import QlibError
from qlib.logs._options import Options
from qlib.logs._parse import cells as _cells

SECOND = 1e6
HOUR = 3600 * SECOND
DAY = 24 * HOUR

_MONTHS = "january february march april may june july august september october november december"
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")
_HOUR = re.compile(r"(?:(.*?)(?:,? at |[\s,t_]+|\s-\s))?(\d\d?)")
_PARTS = re.compile(
    r"(\d+|[a-z]+)(?:st|nd|rd|th)?([-/. ,]+)(\d+|[a-z]+)(?:st|nd|rd|th)?[-/. ,]+(\d+)\.?"
)
_AFTER_HOUR = (
    r"(?i)^(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?|60))?\s*(?:(?P<half>[ap])\.?\s?m\.?)?"
    r"\s*(?P<zone>z|utc|gmt)?\s*(?:(?P<sign>[-+])(?P<hours>[01]?\d)(?::?(?P<minutes>[0-5]\d))?)?$"
)


class Written(NamedTuple):
    """Text stamps in parts, NaN where a cell lacks one. All are in microseconds.

    `days` has two rows, for the day-first and the month-first reading of each distinct date, and
    `date` is each cell's position in them. `hint` is the order that the punctuation suggests.
    """

    days: np.ndarray
    date: np.ndarray
    has_date: np.ndarray
    clock: np.ndarray
    offset: np.ndarray
    hint: str


def take_apart(column: pd.Series, cells: pa.Array) -> Written:
    """Split the cells of a column into dates, clock times and zone offsets."""
    timed = _cells.flags(pc.match_substring(cells, ":"))
    joined = pc.binary_join_element_wise(
        cells.fill_null(""), pa.scalar("", cells.type), pa.scalar(":", cells.type)
    )
    halves = pc.split_pattern(joined, ":", max_splits=1)
    # The colon kept on a head tells "2024-01-05 09:" from a date alone.
    heads, head = _cells.distinct(pc.list_element(halves, 0))
    tails, tail = _cells.distinct(pc.list_element(halves, 1))
    with_hour = np.zeros(len(heads), bool)
    with_hour[head[timed]] = True
    dates, hours = zip(*map(_date_and_hour, heads.to_pylist(), with_hour), strict=True)
    within, half, offset = _after_the_hour(pc.utf8_rtrim(tails, ":"))
    hour, half = np.array(hours)[head], half[tail]
    hour = np.where(half < 0, hour, np.where(hour > 12, np.nan, hour % 12 + 12 * half))
    date, spellings = pd.factorize(np.array(dates, object))
    has_date = (spellings != "")[date][head]
    clock = np.where(timed, hour * HOUR + within[tail], np.where(has_date, 0.0, np.nan))
    clock[clock > np.where(has_date, DAY, 2 * DAY)] = np.nan
    _check_year_is_last(column, list(spellings))
    _check_not_half_converted(column, list(spellings))
    days = np.array([_readings(spelling) for spelling in spellings]).T
    dotted = any(re.match(r"\d\d?\.\d", spelling) for spelling in spellings)
    hint = "dots" if dotted else "twelve hours" if (half >= 0).any() else ""
    return Written(days, date[head], has_date, clock, offset[tail], hint)


def _date_and_hour(head: str | None, timed: bool) -> tuple[str, float]:
    head = _WEEKDAY.sub("", (head or "").lower())
    found = _HOUR.fullmatch(head) if timed and len(head) < 60 else None
    return (found[1] or "", float(found[2])) if found else (head, np.nan)


def _after_the_hour(tails: pa.Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The time past the hour; 0 for a.m., 1 for p.m. or else -1; and the zone's offset."""
    found = pc.extract_regex(tails, _AFTER_HOUR)
    part = dict(zip((field.name for field in found.type), found.flatten(), strict=True))

    def equal(name: str, value: str) -> np.ndarray:
        return _cells.flags(pc.equal(pc.ascii_lower(part[name]), value))

    seconds = np.nan_to_num(_cells.floats(pc.replace_substring(part["second"], ",", ".")))
    within = np.round((60 * _cells.floats(part["minute"]) + seconds) * SECOND)
    offset = _cells.floats(part["hours"]) + np.nan_to_num(_cells.floats(part["minutes"])) / 60
    offset[np.isnan(offset) & ~np.isnan(within) & ~equal("zone", "")] = 0
    offset[equal("sign", "-")] *= -1
    return within, 2 * equal("half", "p") + equal("half", "a") - 1, np.round(offset * HOUR)


def _readings(date: str) -> tuple[float, float]:
    """A date's midnight if the day comes first, and if the month does; NaN where impossible."""
    found = _PARTS.fullmatch(re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", date))
    if not found:
        return np.nan, np.nan
    first, _, second, last = found.groups()
    if len(first) == 4 and first.isdigit():
        return (_midnight(first, second, last),) * 2
    if first.isalpha() or second.isalpha():
        month, day = (first, second) if first.isalpha() else (second, first)
        return (_midnight(last, month, day),) * 2
    return _midnight(last, second, first), _midnight(last, first, second)


def _midnight(year: str, month: str, day: str) -> float:
    if len(year) == 2:
        year = ("19" if year >= "69" else "20") + year
    if month.isalpha() and len(month) >= 3:
        names = enumerate(_MONTHS.split(), 1)
        month = next((str(number) for number, name in names if name.startswith(month)), "")
    try:
        date = datetime.date(int(year) if len(year) == 4 else 0, int(month), int(day))
    except (ValueError, OverflowError):
        return np.nan
    return (date - datetime.date(1970, 1, 1)).days * DAY


def _check_year_is_last(column: pd.Series, dates: list[str]) -> None:
    parts = [found.groups() for d in dates if (found := re.fullmatch(r"(\d\d)\D(\d\d)\D(\d\d)", d))]
    if parts:
        first, second, last = (len(set(values)) for values in zip(*parts, strict=True))
        if last > max(first, second):
            raise QlibError(
                f"The dates in column {column.name!r} may start with a two-digit year. Give "
                'their layout, as in time_format="%y-%m-%d %H:%M:%S".'
            )


def _check_not_half_converted(column: pd.Series, dates: list[str]) -> None:
    """A spreadsheet set to the other order converts days up to the 12th, wrongly, and no others."""
    parts = [
        found.groups() for date in dates if (found := re.fullmatch(r"(\d+)\D(\d+)\D(\d+)", date))
    ]
    converted = [int(day) for year, _, day in parts if len(year) == 4]
    left = [max(int(first), int(second)) for first, second, _ in parts if len(first) < 4]
    months = {month for year, month, _ in parts if len(year) == 4}
    if left and len(months) > 1 and max(converted) <= 12 < min(left):
        raise QlibError(
            f"Column {column.name!r} mixes true dates with text, as when a spreadsheet has swapped "
            "day and month wherever it could. Use the file as it was first exported."
        )


def day_order(columns: list[tuple[pd.Series, Written]], options: Options) -> int:
    """Which row of `Written.days` is right, settled from all the columns together."""
    days = np.hstack([written.days for _, written in columns])
    only = np.isfinite(days) & np.isnan(days[::-1])
    proved = only.any(axis=1)

    def example(order: int) -> str:
        for column, written in columns:
            telling = np.isfinite(written.days[order]) & (written.days[0] != written.days[1])
            if proved[order]:
                telling &= np.isnan(written.days[1 - order])
            if telling.any():
                return _cells.cell_at(column, int(telling[written.date].argmax()))
        return ""

    if options.dayfirst is not None:
        order = 0 if options.dayfirst else 1
        if proved[1 - order] and not proved[order]:
            raise QlibError(
                f"dayfirst={bool(options.dayfirst)} does not fit {example(1 - order)}. Change it "
                "or leave it out."
            )
        return order
    if proved.all():
        # One slip among many rows that prove the other order is a bad cell, and costs its row.
        rows = [
            np.count_nonzero(sum(_proves(each, order) for _, each in columns)) for order in (0, 1)
        ]
        if min(rows) == 1 and max(rows) >= 20:
            return int(np.argmax(rows))
        raise QlibError(
            f"{example(0)} has the day first, but {example(1)} has the month first. Correct the "
            "file, or give dayfirst=True or False to set aside the rows that do not fit."
        )
    if proved.any() or not example(0):
        return int(proved[1])
    likely = _likely_order(columns, days)
    if likely is None:
        raise QlibError(
            f"{example(0)} could have the day or the month first, and no date in the file settles "
            "it. Give dayfirst=True or dayfirst=False."
        )
    options.note(
        f"Dates such as {example(0)} were read with the {('day', 'month')[likely]} first. "
        "If that is wrong, give `dayfirst=`.",
        "day_order",
    )
    return likely


def _proves(written: Written, order: int) -> np.ndarray:
    """A mask of the cells that can be read in this order and not in the other."""
    return (np.isfinite(written.days[order]) & np.isnan(written.days[1 - order]))[written.date]


def _likely_order(columns: list[tuple[pd.Series, Written]], days: np.ndarray) -> int | None:
    hints = {written.hint for _, written in columns}
    if "dots" in hints:
        return 0
    if len(np.unique(days[0][np.isfinite(days[0])])) == 1:
        # On a single day, no gap or duration depends on the answer.
        return int("twelve hours" in hints)
    first, last = columns[0][1], columns[-1][1]
    nights = (
        np.nan_to_num(abs(last.days[:, last.date] - first.days[:, first.date])).max(axis=1) / DAY
    )
    # A visit that runs past midnight lasts a night on one reading and a month on the other.
    return int(nights.argmin()) if 0 < nights.min() <= 7 and nights.max() >= 28 else None
