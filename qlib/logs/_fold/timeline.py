"""A visit's stamps on one line of time: dates joined to clocks, midnights and clock changes."""

import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd

from qlib._core.errors import QlibError
from qlib.logs._decide.columns import Roles
from qlib.logs._decide.groups import periods_of
from qlib.logs._fold.aside import Faults
from qlib.logs._fold.clock_changes import both_passes, choose_passes
from qlib.logs._names import DATES, STAMPS, is_hour, kinds
from qlib.logs._options import Options
from qlib.logs._parse.cells import cell_at
from qlib.logs._parse.dates import DAY, HOUR, SECOND
from qlib.logs._parse.stamps import Stamps, as_dates, read_stamps

_NOMINAL_DAY = 10957 * DAY  # 1 January 2000
_OWN_DATE = {"arrival": "date", "start": "start_date", "end": "end_date", "abandon": "end_date"}
# The entry, to a voice menu for one, comes before the arrival and only serves to date it.
_IN_ORDER = ("entry", *STAMPS)
_ENOUGH = 50_000


Times = dict[str, np.ndarray]


class Timeline(NamedTuple):
    """Times by role: microseconds since 1970 if `dated` (in UTC if there is a `zone`)."""

    times: dict[str, np.ndarray]
    dated: bool
    zone: datetime.tzinfo | None
    unix: bool = False

    def column(self, values: np.ndarray) -> np.ndarray | pd.DatetimeIndex:
        """Times as the tidy table holds them."""
        if not self.dated:
            return values
        dates = as_dates(values)
        return dates.tz_localize("UTC").tz_convert(self.zone) if self.zone else dates


def read_timeline(cells: pd.DataFrame, roles: Roles, faults: Faults, options: Options) -> Timeline:
    """Read the stamps named in `roles`, marking in `faults` those that cannot be read."""
    columns = {role: cells[roles[role]] for role in (*DATES, *_IN_ORDER) if role in roles}
    read = read_stamps(columns, options)
    stamps = {role: read[role] for role in _IN_ORDER if role in read and read[role].kind != "empty"}
    dates = {role: read[role] for role in DATES if role in read and read[role].kind != "empty"}
    for role, found in stamps.items():
        _check_readable(found, columns[role])
        faults.add(found.unreadable, f"the {role} time cannot be read")
    if not stamps:
        raise QlibError("The columns of times are empty. Name the right ones with `columns=`.")
    periods = np.zeros(len(cells), int)
    if all(found.kind == "clock" for found in stamps.values()):
        _check_dates_are_read(cells, roles, dates, options)
        if "period" in roles:
            periods = periods_of(cells, roles["period"])
    plain = [role for role in stamps if stamps[role].kind == "number"]
    fractions = all(np.nanmax(stamps[role].values, initial=0) <= 1.5 for role in plain)
    if plain and dates and options.time_format != "number" and (fractions or plain == [*stamps]):
        stamps |= {role: _day_fractions(stamps[role], columns[role]) for role in plain}
    elif len(plain) == len(stamps):
        if options.time_format != "number":
            _refuse_bare_clocks(np.concatenate([stamps[role].values[:1000] for role in plain]))
        if options.timezone:
            options.note(
                "The times are plain numbers, so `timezone` has no effect.", "timezone_unused"
            )
        return Timeline({role: stamps[role].values for role in stamps}, False, None)
    elif plain:
        length = {"end": "response", "abandon": "patience"}.get(plain[0], "wait")
        raise QlibError(
            f"Column {roles[plain[0]]!r} holds plain numbers, but other times are dates. If it is "
            f'a duration, say so, as in columns="{length}:{roles[plain[0]]}".'
        )
    dated = _with_dates(stamps, dates, columns, periods, faults, options)
    dated.pop("entry", None)
    return _in_one_zone(dated, faults, options)


def _with_dates(
    stamps: dict[str, Stamps],
    dates: dict[str, Stamps],
    columns: dict[str, pd.Series],
    periods: np.ndarray,
    faults: Faults,
    options: Options,
) -> dict[str, Stamps]:
    """Give each clock time its own date, or else the day that follows from the stamp before."""
    clocks = [found.values for found in stamps.values() if found.kind == "clock"]
    elapsed = not dates and len(clocks) == len(stamps) and any((c > DAY).any() for c in clocks)
    previous, dated = None, {}
    for role, found in stamps.items():
        own = None if "entry" in dated else dates.get(_OWN_DATE.get(role, "date"))
        own = own or (dates.get("date") if previous is None else None)
        if found.kind != "clock":
            values = found.values
        elif elapsed:
            options.note(
                "The times have no dates, and were counted from 1 January 2000.", "no_dates"
            )
            values = _NOMINAL_DAY + found.values
        elif own is not None:
            faults.add(np.isnan(own.values) & ~np.isnan(found.values), "the date cannot be read")
            values = own.values // DAY * DAY + found.values
        elif previous is None:
            values = _on_nominal_days(found.values, columns[role], periods, options)
        else:
            values = _following(found.values % DAY, previous, columns[role])
        dated[role] = found._replace(values=values, kind=found.kind.replace("clock", "wall"))
        previous = values if previous is None else np.fmax(values, previous)
    return dated


def _check_dates_are_read(
    cells: pd.DataFrame, roles: Roles, dates: dict[str, Stamps], options: Options
) -> None:
    """Clock times whose dates went unread would be laid on top of each other, in one day."""
    unread = [roles[role] for role in dates if dates[role].kind in ("number", "clock")]
    if not dates and "date" not in options.columns:
        named = [name for name in cells if "date" in kinds(name) and name not in roles.values()]
        unread = [name for name in named if cells[name].nunique() > 1]
    if unread:
        raise QlibError(
            f"{cell_at(cells[unread[0]], 0)} cannot be read as a date. Name the column and give "
            f'its layout, as in columns="date:{unread[0]}" and time_format="%y%m%d". If the log '
            'covers one day, give columns="date:none".'
        )


def _check_readable(stamps: Stamps, column: pd.Series) -> None:
    if stamps.unreadable.sum() > np.isfinite(stamps.values).sum():
        raise QlibError(
            f"{cell_at(column, int(stamps.unreadable.argmax()))} cannot be read as a time, nor can "
            'most of that column. Give its layout, as in time_format="%d/%m/%Y %H.%M.%S", or '
            "name another column with `columns=`."
        )


def _refuse_bare_clocks(values: np.ndarray) -> None:
    """Stop at numbers that skip from 959 to 1000, or from 9.59 to 10.00, as only a clock does."""
    for scale, pattern in ((1, "%H%M"), (100, "%H.%M")):
        marks = np.unique((scale * values[np.isfinite(values)]).round(6))
        minutes = marks % 100
        if len(np.unique(minutes)) < 10 or len(marks) < 20 or np.ptp(marks) < 200:
            continue
        if marks[0] >= 0 and marks[-1] <= 2400 and minutes.max() < 60 and not (marks % 1).any():
            raise QlibError(
                f"Times such as {marks[-1] / scale:g} look like hours and minutes. Give "
                f'time_format="{pattern}" if they are, or time_format="number" if not.'
            )


def _day_fractions(stamps: Stamps, column: pd.Series) -> Stamps:
    """Beside a column of dates, numbers are hours or a spreadsheet's fractions of a day."""
    if is_hour(column.name) and np.nanmax(stamps.values) <= 24:
        return stamps._replace(values=stamps.values * HOUR, kind="clock")
    if np.nanmax(stamps.values) > 1.5:
        raise QlibError(
            f"Column {column.name!r} holds plain numbers beside a column of dates. For clock "
            'times such as 0930 give time_format="%H%M"; to ignore the dates, '
            'time_format="number".'
        )
    seconds = stamps.values * 86400
    digits = 0 if np.nanmax(abs(seconds - np.round(seconds))) < 0.05 else 3
    return stamps._replace(values=np.round(np.round(seconds, digits) * 1e6), kind="clock")


def _following(clock: np.ndarray, previous: np.ndarray, column: pd.Series) -> np.ndarray:
    """Just before the previous stamp is a slip, but long before it is the next day."""
    step = clock - previous % DAY
    like_durations = (clock > 0) & (clock < HOUR) & (step > -22 * HOUR) & (step < -HOUR)
    if like_durations.sum() > max(3, np.sum(clock > 0) / 2):
        raise QlibError(
            f"The times in column {column.name!r} come long before the arrivals. If they are "
            f'durations, say so, with columns="wait:{column.name}" or '
            f'columns="service:{column.name}".'
        )
    longest = np.nanmax(step, initial=0, where=step < 23 * HOUR)
    overnight = (step < 0) & (step + DAY < np.clip(2 * longest, 12 * HOUR, 22 * HOUR))
    # Far from midnight, 0:00:00 says that the event never happened.
    never = (clock == 0) & (step < 0) & (step + DAY > max(longest, HOUR))
    return np.where(never, np.nan, previous + step + DAY * overnight - DAY * (step > 23.5 * HOUR))


def _on_nominal_days(
    clock: np.ndarray, column: pd.Series, periods: np.ndarray, options: Options
) -> np.ndarray:
    """Clock times with no dates. Each period of observation begins on a day of its own."""
    times, midnight = np.empty(len(clock)), _NOMINAL_DAY
    for rows in pd.Series(periods).groupby(periods).indices.values():
        days = _days_passed(clock[rows], column.iloc[rows])
        times[rows] = midnight + days + clock[rows]
        midnight += days[-1] + DAY
    laid = (
        "its periods were laid on successive days from"
        if periods.any()
        else "it was taken as one day,"
    )
    options.note(f"The file has clock times but no dates, so {laid} 1 January 2000.", "no_dates")
    return times


def _days_passed(clock: np.ndarray, column: pd.Series) -> np.ndarray:
    known = np.flatnonzero(np.isfinite(clock))
    steps = np.diff(clock[known])
    days = np.zeros(len(clock))
    back = np.flatnonzero(steps < -2 * HOUR)
    if (len(back) and np.mean(steps >= 0) > 0.75) or (len(back) == 1 and np.sum(steps < 0) == 1):
        if len(back) > 1 or steps[back[0]] > -12 * HOUR:
            raise QlibError(
                f"The clock in column {column.name!r} goes back at row "
                f"{column.index[known[back[0] + 1]]:,}, so the log seems to cover several days. "
                'Name a column of dates or of sessions, as in columns="date:Day" or '
                'columns="period:Session".'
            )
        days[known[back[0] + 1] :] = DAY
    return days


def _in_one_zone(stamps: dict[str, Stamps], faults: Faults, options: Options) -> Timeline:
    seen = {found.kind for found in stamps.values()}
    zone = options.timezone or next((s.zone for s in stamps.values() if s.zone), None)
    if not options.timezone and "wall" in seen and len(seen) > 1:
        raise QlibError(
            "Some columns of times have a zone and some have none. Give the zone of the latter, "
            'as in timezone="Europe/London".'
        )
    if not options.timezone and "shifting" in seen:
        options.note(
            f"The stamps have several zone offsets and are all shown in {zone}. Durations are "
            "right; for true local times of day, give `timezone=`.",
            "zone_offsets",
        )
    times = {role: found.values for role, found in stamps.items()}
    if zone and "wall" in seen:
        walls = [role for role in stamps if stamps[role].kind == "wall"]
        passes = {
            role: both_passes(times[role], zone) if role in walls else (times[role],) * 2
            for role in times
        }
        for role in walls:
            skipped = np.isnan(passes[role][0]) & ~np.isnan(times[role])
            faults.add(skipped, f"the {role} time does not exist: the clocks went forward")
        times = choose_passes(passes, options)
    return Timeline(times, True, zone, "unix" in seen)


def resolution(columns: list[np.ndarray], dated: bool) -> float:
    """The step to which times were rounded, in seconds if `dated`; 0.0 if there is none."""
    # The two ends of a long log say as much as the whole of it.
    values = np.concatenate(
        [part for times in columns for part in (times[:_ENOUGH], times[-_ENOUGH:])]
    )
    values = values[~np.isnan(values)] / (SECOND if dated else 1)
    if not len(values):
        return 0.0
    error = 4 * np.spacing(abs(values).max(initial=1.0))
    for scale in (10**digits for digits in range(4 if dated else 7)):
        if error * scale > 0.01:
            break
        if (abs(values * scale - np.rint(values * scale)) <= error * scale).all():
            ticks = np.rint(values * scale).astype(np.int64)
            step = int(np.gcd.reduce(ticks - ticks[:1]))
            if len(np.unique(ticks)) >= 12:
                return step / scale
            # A handful of times can share a large factor by chance.
            return 60.0 if dated and not (ticks % (60 * scale)).any() else 1 / scale
    return 0.0
