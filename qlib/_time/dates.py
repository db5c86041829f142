"""The days that a user asks about, read without guessing."""

import numbers
import re
from typing import Any

import numpy as np
import pandas as pd

from qlib._core.errors import QlibError

_YEAR_FIRST = r"\d{4}(?:[-/.]\d\d?[-/.]\d\d?|\d{4})"


def wall_clock(times: Any) -> pd.DatetimeIndex:
    """Times as a clock on the wall shows them."""
    return pd.DatetimeIndex(times).tz_localize(None).as_unit("us")


def read_dates(days: Any, name: str = "days") -> pd.DatetimeIndex:
    """One date or several, as sorted and distinct midnights on the local clock."""
    if not isinstance(days, str):
        listed = list(days) if np.iterable(days) else [days]
    else:
        listed = days.split(",") if re.match(rf"{_YEAR_FIRST}\s*,", days) else [days]
    try:
        dates = wall_clock([_date(day) for day in listed])
        if dates.empty or dates.hasnans:
            raise ValueError
    except (TypeError, ValueError) as error:
        raise QlibError(
            f"{name} must be a list of dates, each in full and with no doubt as to which part is "
            f'the month, such as ["2030-01-07", "2030-01-08"], not {days!r}.'
        ) from error
    return dates.normalize().unique().sort_values()


def _date(day: Any) -> pd.Timestamp:
    if isinstance(day, pd.Period) and day.freqstr == "D":
        return day.start_time
    if isinstance(day, numbers.Real) or (isinstance(day, str) and not _is_plain(day.strip())):
        raise ValueError
    return pd.Timestamp(day).tz_localize(None)


def _is_plain(text: str) -> bool:
    """Whether text names one day. pandas would fill in missing parts, and guess at 03/04/2030."""
    if re.match(_YEAR_FIRST, text):
        return True
    if parts := re.match(r"(\d\d?)[-/.](\d\d?)[-/.]\d{4}", text):
        first, second = int(parts[1]), int(parts[2])
        return first == second or max(first, second) > 12
    # What is left must spell out its month, beside a day and a year.
    return all(re.search(part, text) for part in ("[A-Za-z]{3}", r"\d{4}", r"(?<!\d)\d\d?(?!\d)"))
