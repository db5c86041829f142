"""Columns of times as floats: microseconds since 1970 for dates, which floats hold exactly."""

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
from qlib.logs._parse import dates as _dates
from qlib.logs._parse.dates import DAY, SECOND, Written
from qlib.logs._parse.xlsx import DAYS_TO_1970

_EPOCHS = {"unix": SECOND, "unix_ms": 1e3, "unix_us": 1.0, "unix_ns": 1e-3}
_EPOCH_WORDS = {
    "unix": "seconds",
    "unix_ms": "milliseconds",
    "unix_us": "microseconds",
    "unix_ns": "nanoseconds",
}
_ANCIENT = -(DAYS_TO_1970[1900] - 3) * DAY  # 2 January 1900
# Access logs join the date to the time with a colon: 17/Mar/2031:09:00:00 +0000.
_WEB_SERVER = r"^(\d\d/\w{3}/\d{4}):"
_COMPACT = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


class Stamps(NamedTuple):
    """A column of times, NaN where blank or `unreadable`.

    `kind` is "number" (as written), "clock" (since midnight), "wall" (a date with no zone),
    "instant" (in UTC, to be shown in `zone`), "unix" (in UTC, with no zone) or "empty".
    """

    values: np.ndarray
    unreadable: np.ndarray
    kind: str
    zone: datetime.tzinfo | None = None


def read_stamps(columns: dict[str, pd.Series], options: Options) -> dict[str, Stamps]:
    """Read columns together, since one of them may settle how another is written."""
    stamps: dict[str, Stamps] = {}
    written: dict[str, tuple[pd.Series, Written]] = {}
    numeric: dict[str, _cells.Parsed] = {}
    for role, column in columns.items():
        found = _read(column, options)
        if isinstance(found, Stamps):
            stamps[role] = found
        elif isinstance(found, Written):
            written[role] = (column, found)
        elif role.endswith("date"):
            stamps |= _from_numbers({role: found}, column, options, dates=True)
        else:
            numeric[role] = found
    if written:
        order = _dates.day_order(list(written.values()), options)
        stamps |= {role: _assembled(*written[role], order) for role in written}
    if numeric:
        stamps |= _from_numbers(numeric, columns[next(iter(numeric))], options, dates=False)
    return {role: _without_placeholders(stamps[role]) for role in columns}


def micros(times: pd.Series | pd.Index) -> np.ndarray:
    """Dates or lengths of time as whole microseconds, NaN where missing."""
    array = times.array
    if array.unit == "ns":
        array = (array.tz_convert("UTC") if getattr(array, "tz", None) else array).round("us")
    return np.where(array.isna(), np.nan, array.as_unit("us").asi8)


def as_dates(values: np.ndarray) -> pd.DatetimeIndex:
    """The inverse of `micros`, for dates with no zone."""
    missing = np.isnan(values)
    ticks = np.rint(np.where(missing, 0, values)).astype(np.int64)
    ticks[missing] = np.iinfo(np.int64).min
    return pd.DatetimeIndex(ticks.view("datetime64[us]"))


def _read(column: pd.Series, options: Options) -> Stamps | Written | _cells.Parsed:
    clean = np.zeros(len(column), bool)
    if column.dtype.kind in "Mm":
        index = (pd.DatetimeIndex if column.dtype.kind == "M" else pd.TimedeltaIndex)(column)
        zone = getattr(index, "tz", None)
        kind = "clock" if column.dtype.kind == "m" else "instant" if zone else "wall"
        return Stamps(micros(index), clean, kind, zone)
    if "%" in (options.time_format or "") and (found := _by_pattern(column, options)):
        return found
    if _cells.is_numeric(column):
        return _cells.numbers(column, options)
    sample = _cells.sample(column)
    if not sample:
        return Stamps(np.full(len(column), np.nan), clean, "empty")
    number = r"[-+]?(\d{1,3}([ .,']\d{3})+|\d*)([.,]\d*)?([eE][-+]?\d+)?"
    if 2 * sum(bool(re.fullmatch(number, cell)) for cell in sample) > len(sample):
        return _cells.numbers(column, options)
    cells = _cells.plain_characters(_cells.text(column))
    if re.fullmatch(r"\d{4}-\d\d-\d\d[ T][\d:.]+", sample[0]):
        try:
            return Stamps(
                _cells.floats(cells.cast(pa.timestamp("us")).cast(pa.int64())), clean, "wall"
            )
        except pa.ArrowInvalid:
            pass
    if re.match(_WEB_SERVER, sample[0]):
        cells = pc.replace_substring_regex(cells, _WEB_SERVER, r"\1 ")
    return _dates.take_apart(column, cells)


def _by_pattern(column: pd.Series, options: Options) -> Stamps | None:
    """A column read by `time_format`, or None if no cell has that layout."""
    pattern = str(options.time_format)
    values, codes = _cells.distinct(_cells.text(column))
    if pattern in ("%H%M", "%H%M%S"):
        values = pc.utf8_lpad(pc.replace_substring_regex(values, r"\.0$", ""), len(pattern), "0")
    zoned = "%z" in pattern.lower()
    try:
        dates = pd.to_datetime(values.to_pandas(), format=pattern, errors="coerce", utc=zoned)
    except (ValueError, re.error) as error:
        raise QlibError(f"time_format={pattern!r} is not a valid pattern: {error}") from error
    if dates.isna().all():
        return None
    times = micros(dates)[codes]
    unreadable = np.isnan(times) & (codes < len(values) - 1)
    return Stamps(
        times, unreadable, "instant" if zoned else "wall", datetime.UTC if zoned else None
    )


def _assembled(column: pd.Series, written: Written, order: int) -> Stamps:
    filled = _cells.flags(_cells.text(column).is_valid())
    timed = np.isfinite(written.clock)
    dated = written.days[order][written.date] + written.clock
    if (timed & ~written.has_date).sum() > np.isfinite(dated).sum():
        kind, values = "clock", np.where(written.has_date, np.nan, written.clock)
        filled &= ~(dated < _ANCIENT)
    else:
        kind, values = "wall", dated
        # Beside full stamps, a bare 0:00:00 says that the event never happened.
        filled &= written.has_date | (written.clock != 0)
    zoned = np.isfinite(written.offset) & np.isfinite(values)
    zone = None
    if zoned.any():
        if kind == "clock" or 2 * zoned.sum() < np.isfinite(values).sum():
            values[zoned] = np.nan
        else:
            offsets = pd.Series(written.offset[zoned]).value_counts(sort=False)
            zone = datetime.timezone(datetime.timedelta(microseconds=offsets.idxmax()))
            kind, values = "instant" if len(offsets) == 1 else "shifting", values - written.offset
    return Stamps(values, filled & np.isnan(values), kind, zone)


def _without_placeholders(stamps: Stamps) -> Stamps:
    """Blank the dates that databases write for "never"; a spreadsheet's day zero is no date."""
    values = stamps.values
    if stamps.kind not in ("number", "clock", "empty"):
        ancient = values < _ANCIENT
        if ancient.any() and (ancient | np.isnan(values)).all():
            return stamps._replace(values=values % DAY, kind="clock")
        recent = (values > 3650 * DAY).any()
        impossible = ancient | (values > 1e5 * DAY)
        if impossible.any():
            # Placeholders fall at the turn of a year, as 0001-01-01 and 9999-12-31 do. Any other
            # such date has had its year mistyped.
            mistyped = impossible.copy()
            mistyped[impossible] = _days_from_new_year(values[impossible]) > 2
            stamps = stamps._replace(unreadable=stamps.unreadable | mistyped)
        values = np.where(impossible | (values == 0) & recent, np.nan, values)
    return stamps._replace(
        values=values, kind="empty" if _is_blank(values, stamps) else stamps.kind
    )


def _days_from_new_year(times: np.ndarray) -> np.ndarray:
    days = (times // DAY).astype(np.int64).astype("datetime64[D]")
    year = days.astype("datetime64[Y]")
    return np.minimum(days - year, year + 1 - days).astype(int)


def _is_blank(values: np.ndarray, stamps: Stamps) -> bool:
    return bool(np.isnan(values).all() and not stamps.unreadable.any())


def _from_numbers(
    columns: dict[str, _cells.Parsed], first: pd.Series, options: Options, *, dates: bool
) -> dict[str, Stamps]:
    """Numbers as they are, or as the dates that they encode."""
    values = np.concatenate(
        [parsed.values[:: 1 + len(first) // 20_000] for parsed in columns.values()]
    )
    values = values[np.isfinite(values) & (values != 0)]
    form = options.time_format if not dates and "%" not in (options.time_format or "%") else None
    first_year = first.attrs.get("first_year", 1900)
    if form is None:
        form = _number_format(values, next(iter(columns.values())).values, first, dates)
        if form in _EPOCHS:
            zone = "" if options.timezone else ", in UTC; `timezone=` gives local time"
            options.note(f"Times were read as Unix {_EPOCH_WORDS[form]}{zone}.", "time_format")
        elif form == "serial":
            since = "" if first_year == 1900 else f", which this one counts from {first_year}"
            options.note(
                f"Times were read as a spreadsheet's serial numbers of days{since}.", "time_format"
            )
    stamps = {}
    for role, (numbers, unreadable) in columns.items():
        if form == "number":
            stamps[role] = Stamps(numbers, unreadable, "number")
            continue
        numbers = np.where(numbers == 0, np.nan, numbers)
        if form in _EPOCHS:
            times = np.round(numbers * _EPOCHS[form])
        elif form == "serial":
            step = SECOND if _on_whole_seconds(values) else 1e3
            times = np.round((numbers - DAYS_TO_1970[first_year]) * DAY / step) * step
        else:
            digits = pd.Series(numbers).map("{:.0f}".format)
            times = micros(pd.to_datetime(digits, format=form, errors="coerce"))
        times[abs(times) > 1e5 * DAY] = np.nan
        unreadable = unreadable | (np.isnan(times) & ~np.isnan(numbers))
        stamps[role] = Stamps(times, unreadable, "unix" if form in _EPOCHS else "wall")
    return stamps


def _number_format(values: np.ndarray, anchor: np.ndarray, first: pd.Series, dates: bool) -> str:
    """Numbers are dates only if nearly all fall between 1980 and 2100 on that reading."""
    if not len(values):
        return "number"
    # A few wrong cells do not change what the column is.
    spare = min(max(6, len(values) // 50), len(values) // 10)
    low, high = np.sort(values)[[spare, -1 - spare]]
    values = values[(values >= low) & (values <= high)]
    whole = not (values % 1).any()
    for digits, pattern in _COMPACT.items():
        if whole and low / 10 ** (digits - 4) >= 1980 and high / 10 ** (digits - 4) < 2100:
            some = pd.Series(values[:200]).map("{:.0f}".format)
            if pd.to_datetime(some, format=pattern, errors="coerce").notna().mean() > 0.9:
                return pattern
    for form, scale in _EPOCHS.items():
        if low * scale > 3650 * DAY and high * scale < 47_500 * DAY and high < 1.6 * low:
            return form
    if not (low > 29_000 and high < 73_000):
        return "number"
    if dates:
        return "serial"
    # Seconds since midnight fall in this range too, but their customers are not minutes apart
    # when read as days, and they come with few decimals.
    gaps = np.diff(np.unique(anchor[np.isfinite(anchor)]))
    if _decimals(values) <= 3 or (len(gaps) and np.median(gaps) > 0.5):
        return "number"
    if _on_whole_seconds(values) or _near_grid(values * 86_400_000, 0.02):
        return "serial"
    raise QlibError(
        f"{_cells.cell_at(first, int(np.isfinite(anchor).argmax()))} could be a spreadsheet's date "
        'or a plain number. Give time_format="serial" or time_format="number".'
    )


def _near_grid(values: np.ndarray, tolerance: float) -> bool:
    return bool(np.mean(abs(values - np.round(values)) <= tolerance) > 0.98)


def _decimals(values: np.ndarray) -> int:
    return next((n for n in range(9) if _near_grid(values * 10**n, 10.0 ** (n - 10))), 9)


def _on_whole_seconds(serials: np.ndarray) -> bool:
    return _near_grid(serials * 86400, 0.51 * 86400 / 10 ** _decimals(serials))
