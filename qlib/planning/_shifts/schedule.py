"""A schedule of the user's own, read from a table of agents by interval or of shifts."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qlib._core.errors import QlibError
from qlib._core.notes import Note
from qlib.logs._options import Options
from qlib.logs._parse.cells import cell_at, numbers
from qlib.logs._parse.dates import SECOND
from qlib.logs._parse.source import load
from qlib.logs._parse.stamps import read_stamps
from qlib.planning._data.grid import DAY, seconds
from qlib.planning._shifts.choices import Calendar
from qlib.planning._shifts.shift import clock_seconds

# For each role, its headings in order of preference. `agents` are on the phones, and `people` paid.
_HEADINGS = {
    "start": ("start", "time", "start time", "shift start", "interval start", "interval", "from"),
    "end": ("end", "end time", "shift end", "interval end", "finish", "to"),
    "length": ("length", "hours", "duration"),
    "date": ("date", "day", "weekday", "days", "weekdays", "day of week"),
    "agents": ("agents", "on the phones", "agents on the phones"),
    "people": ("people", "scheduled", "staff", "count", "headcount", "number", "fte"),
    "breaks": ("breaks", "break"),
}
_WEEKDAYS = ("mondays", "tuesdays", "wednesdays", "thursdays", "fridays", "saturdays", "sundays")
_LONGEST_INTERVAL = 3600  # rows that last longer are shifts
_FORMS = (
    "A schedule needs the columns time and agents, or for shifts start, end (or length) and "
    "people. Times of day repeat on every day, unless a column day gives dates or weekdays."
)


@dataclass(frozen=True, eq=False)
class Schedule:
    """Spells of work, in the seconds of a `Calendar`.

    Attributes:
        rows: Each spell's `start`, `end` and `people`.
        working: Sparse (interval, row): the share of each interval that one of them works.
        of_shifts: The rows are shifts, and not intervals.
        paid: The people are those at work, so that shrinkage has yet to come off.
    """

    rows: pd.DataFrame
    working: Any
    of_shifts: bool
    paid: bool
    notes: list[Note]


def read_schedule(source: Any, calendar: Calendar, **options: Any) -> Schedule:
    """Read a file or a DataFrame. `options` are those of `read_log` that concern cells."""
    reading = Options(**options)
    table = load(source, reading)
    named = {re.sub(r"[\W_]+", " ", str(name)).strip().lower(): name for name in table.cells}
    columns = {
        role: table.cells[named[next(name for name in names if name in named)]]
        for role, names in _HEADINGS.items()
        if named.keys() & set(names)
    }
    if "agents" in columns:
        columns.pop("people", None)
    if "end" in columns:
        columns.pop("length", None)
    used = {column.name for column in columns.values()}
    if "start" not in columns and "date" in columns:
        columns["start"] = columns.pop("date")
    has_end, counts = {"end", "length"} & set(columns), columns.get("agents", columns.get("people"))
    if "start" not in columns or table.cells.empty or (not has_end and counts is None):
        found = f"{len(table.cells)} rows under {', '.join(map(str, table.cells.columns))}"
        raise QlibError(f"Cannot read this schedule, which has {found}. {_FORMS}")

    rows = _times(columns, calendar, reading)
    rows["people"] = 1.0 if counts is None else _numbers(counts, reading, "a number of people")
    rows["breaks"] = _breaks(columns["breaks"], rows) if "breaks" in columns else [[]] * len(rows)
    of_shifts = bool(has_end) and bool((rows["length"] > _LONGEST_INTERVAL).any())
    rows = _on_each_day(rows, calendar, of_shifts) if "weekdays" in rows else rows
    if not has_end:
        rows["length"] = _own_interval(rows["start"], calendar)
    rows = rows.assign(end=rows["start"] + rows["length"])

    inside = calendar.overlap(rows["start"].to_numpy(), rows["end"].to_numpy()).sum(axis=0) > 0
    if not inside.any():
        first, last = calendar.times(calendar.begins[[0, -1]])
        raise QlibError(
            f"No row of the schedule falls within the forecast, from {first:%Y-%m-%d %H:%M} to "
            f"{last:%Y-%m-%d %H:%M}. Forecast the schedule's own days, or leave its dates out."
        )
    paid = of_shifts or "agents" not in columns
    what = "shifts" if of_shifts else "people at work" if paid else "agents on the phones"
    text = f"The schedule was read as {what}{'' if of_shifts else ' in each interval'}."
    if counts is None:
        text += " With no column people, each row is one person."
    if of_shifts and "agents" in columns:
        text += " Its agents are the people on each shift, so any shrinkage comes off them."
    if unread := [str(name) for name in table.cells if name not in used]:
        text += f" Columns that were not used: {', '.join(unread)}."
    if left_out := (~inside).sum() + len(table.extra):
        text += f" Rows outside the time planned, or with no times, were left out: {left_out:,}."
    rows, notes = rows[inside].reset_index(drop=True), [Note(text, "schedule_reading", "info")]
    return Schedule(rows, _working(rows, calendar), of_shifts, paid, notes + reading.notes)


def _refuse(column: pd.Series, bad: np.ndarray, wanted: str) -> None:
    if bad.any():
        cell = cell_at(column, int(np.argmax(bad)))
        raise QlibError(f"The schedule has {cell}, which is not {wanted}. Correct that cell.")


def _numbers(column: pd.Series, reading: Options, wanted: str) -> np.ndarray:
    values = numbers(column, reading).values
    _refuse(column, ~((values >= 0) & (values < np.inf)), wanted)
    return values


def _times(columns: dict[str, pd.Series], calendar: Calendar, reading: Options) -> pd.DataFrame:
    """Each row's `start` and any `length`; with its set of `weekdays` if it has no date."""
    weekdays = [set(range(7))] * len(columns["start"])
    timed = {role: column for role, column in columns.items() if role in ("date", "start", "end")}
    if "date" in timed:
        words = timed["date"].astype(str).str.strip().str.lower()
        if words.str.fullmatch(r"\D+").any():
            weekdays = [_weekdays(str(cell)) for cell in words]
            unknown = np.array([not days for days in weekdays])
            _refuse(timed.pop("date"), unknown, "a weekday, or several such as Mon-Wed, Fri")
    origin, found, dated = calendar.origin.timestamp(), {}, {}
    for role, stamps in read_stamps(timed, reading).items():
        usable = stamps.kind == "wall" or (stamps.kind == "clock" and role != "date")
        wanted = "a date" if role == "date" else "a local time such as 09:00 or 2030-01-07 09:00"
        _refuse(timed[role], np.isnan(stamps.values) | (not usable), wanted)
        dated[role] = stamps.kind == "wall"
        found[role] = np.round(stamps.values / SECOND) - origin * dated[role]
    rows = pd.DataFrame({"start": found["start"]})
    if not dated["start"]:
        # In a day that runs past midnight, the small hours come last.
        closes = (calendar.begins + calendar.step - calendar.day * DAY).max()
        rows["start"] += DAY * (rows["start"] + DAY < closes) + found.get("date", 0)
        rows = rows if "date" in found else rows.assign(weekdays=weekdays)
    if "end" in found:
        length = found["end"] - rows["start"].to_numpy()
        rows["length"] = length if dated["end"] else DAY - (-length) % DAY
        _refuse(timed["end"], ~rows["length"].between(1, DAY), "within a day after the start")
    elif "length" in columns:
        rows["length"] = [_length(cell) for cell in columns["length"]]
        _refuse(columns["length"], ~rows["length"].between(1, DAY), "a length such as 8h, or hours")
    return rows


def _weekdays(text: str) -> set[int]:
    """The days, from 0 for Monday, in lower-case text like "mon-wed, fri"; none if it is not so."""
    found: set[int] = set()
    for item in re.split(r"[,;/&]| and ", text):
        ends = [_weekday(name.strip(" .")) for name in re.split("[-–]| to ", item, maxsplit=1)]
        if min(ends) < 0:
            return set()
        found |= {(ends[0] + later) % 7 for later in range((ends[-1] - ends[0]) % 7 + 1)}
    return found


def _weekday(word: str) -> int:
    """The day whose name begins with this word of two letters or more, or -1."""
    days = (day for day, name in enumerate(_WEEKDAYS) if len(word) > 1 and name.startswith(word))
    return next(days, -1)


def _length(cell: Any) -> float:
    """Seconds from a number of hours, "7:30" or "450min"; NaN from anything else."""
    text = str(cell).strip().replace(",", ".")
    if re.fullmatch(r"[\d.]+", text):
        text += "h"
    try:
        return clock_seconds(text) if re.fullmatch(r"[\d:]+", text) else seconds("length", text)
    except QlibError:
        return np.nan


def _breaks(column: pd.Series, rows: pd.DataFrame) -> list[list[tuple[float, float]]]:
    """Each row's breaks, in seconds into its shift, from text like "12:00-12:30, 15:00-15:15"."""
    found, bad = [], np.zeros(len(rows), bool)
    lengths = rows.get("length", np.zeros(len(rows)))
    for row, (cell, start, length) in enumerate(zip(column, rows["start"], lengths, strict=True)):
        spells = [] if pd.isna(cell) else filter(str.strip, re.split("[,;]", str(cell)))
        pairs = [re.split("[-–]", spell + "-")[:2] for spell in spells]
        clock = np.reshape([list(map(clock_seconds, pair)) for pair in pairs], (-1, 2))
        times = (clock - start) % DAY
        bad[row] = not (np.diff(np.r_[0, times.ravel(), length]) >= 0).all()
        found.append(list(map(tuple, times)))
    _refuse(column, bad, "a list of breaks within the shift, such as 12:00-12:30, 15:00-15:15")
    return found


def _on_each_day(rows: pd.DataFrame, calendar: Calendar, of_shifts: bool) -> pd.DataFrame:
    """Rows with no date, repeated on each open day that is one of their weekdays."""
    days = np.unique(calendar.day[calendar.opened])
    if of_shifts and calendar.round_the_clock:
        days = np.r_[days[0] - 1, days]  # whose night shift is still at work
    copies = []
    for day in days:
        weekday = calendar.times(day * DAY).day_of_week
        today = rows[[weekday in weekdays for weekdays in rows["weekdays"]]]
        today = today.assign(start=today["start"] + day * DAY)
        if day < calendar.day[0]:
            today = today[today["start"] + today["length"] > calendar.begins[0]]
        copies.append(today)
    return pd.concat(copies, ignore_index=True)


def _own_interval(starts: pd.Series, calendar: Calendar) -> float:
    """How long each row of a table by interval lasts: the shortest step between its times."""
    if starts.duplicated().any():
        twice = calendar.times(starts[starts.duplicated()].iloc[0])
        raise QlibError(
            f"The schedule has two rows for {twice:%a %d %b %H:%M}. Keep one, or if its rows are "
            "shifts, add a column end or length."
        )
    step = np.diff(np.sort(starts)).min(initial=np.inf)
    if step > max(_LONGEST_INTERVAL, calendar.step) and len(starts):
        raise QlibError(
            "The schedule's times are over an hour apart, so it is not clear how long each row "
            "lasts. Add a column end or length, or give a row for every interval."
        )
    return step if len(starts) else calendar.step


def _working(rows: pd.DataFrame, calendar: Calendar) -> Any:
    start = rows["start"].to_numpy()
    working = calendar.overlap(start, rows["end"].to_numpy())
    for place in range(rows["breaks"].map(len).max()):
        pauses = np.array([[*breaks[place:], (0, 0)][0] for breaks in rows["breaks"]])
        working = working - calendar.overlap(start + pauses[:, 0], start + pauses[:, 1])
    return working
