"""Between a log's times (dates or plain numbers) and the floats that kernels see."""

import datetime
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qlib._core.errors import QlibError, one_of
from qlib._time.units import UNITS


@dataclass(frozen=True)
class Clock:
    """Counts `unit`s from `origin` for dates. Plain numbers have no origin and stay as they are."""

    origin: pd.Timestamp | None = None
    unit: str = "min"

    @classmethod
    def of(cls, times: pd.Series, unit: str = "min") -> "Clock":
        """The clock for a column of times; for dates it starts at their first midnight."""
        unit = one_of("unit", unit, UNITS)
        if not pd.api.types.is_datetime64_any_dtype(times):
            return cls(None, unit)
        first = times.min()
        return cls(localize(first.tz_localize(None).normalize(), first.tz), unit)

    @classmethod
    def at(cls, origin: Any, unit: str = "min") -> "Clock":
        """A clock that starts at a user's date and time, or counts plain numbers given None."""
        unit = one_of("unit", unit, UNITS)
        try:
            return cls(None if origin is None else pd.Timestamp(origin), unit)
        except (TypeError, ValueError) as error:
            raise QlibError(
                f'Write a date and time as "2025-03-03 08:00", not {origin!r}.'
            ) from error

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Clock":
        """The inverse of `to_json`."""
        if saved["origin"] is None:
            return cls(None, saved["unit"])
        origin = pd.Timestamp(saved["origin"])
        return cls(origin.tz_convert(saved["zone"]) if saved["zone"] else origin, saved["unit"])

    def to_json(self) -> dict[str, Any]:
        """Plain values for `Fit.info`."""
        if self.origin is None:
            return {"origin": None, "zone": None, "unit": self.unit}
        zone = getattr(self.origin.tz, "key", None) or getattr(self.origin.tz, "zone", None)
        return {"origin": self.origin.isoformat(), "zone": zone, "unit": self.unit}

    @property
    def word(self) -> str:
        """The unit in words, as in "calls per minute"."""
        return "time unit" if self.origin is None else UNITS[self.unit].word

    @property
    def seconds(self) -> float:
        """The length of the unit in seconds, for a clock that counts from a date."""
        return UNITS[self.unit].seconds

    def numbers(self, times: Any) -> np.ndarray:
        """Times as floats, NaN where missing. Dates without a zone are taken in the log's."""
        if self.origin is None:
            return pd.Series(times).to_numpy(float, na_value=np.nan)
        stamps = pd.DatetimeIndex(times)
        if stamps.tz is None:
            stamps = localize(stamps, self.origin.tz)
        return np.asarray((stamps - self.origin) / self._step, float)

    def times(self, values: np.ndarray) -> pd.Index:
        """The inverse of `numbers`, to the microsecond."""
        if self.origin is None:
            return pd.Index(values)
        microseconds = np.round(np.asarray(values) * self.seconds * 1e6)
        return self.origin + pd.to_timedelta(microseconds, unit="us")

    def duration(self, name: str, value: Any) -> float:
        """A length of time in this clock's unit: a number as it is, or text such as "30min"."""
        if isinstance(value, numbers.Real) and not isinstance(value, bool):
            return float(value)
        if self.origin is None:
            raise QlibError(
                f"This log's times are plain numbers, so give {name} as a number in the same "
                f"unit, not {value!r}."
            )
        try:
            readable = isinstance(value, datetime.timedelta | np.timedelta64) or (
                any(mark.isalpha() or mark == ":" for mark in value)
            )
            if readable:
                return float(pd.Timedelta(value) / self._step)
        except (TypeError, ValueError):
            pass
        raise QlibError(f'{name} must be a length of time such as "30min" or "20s", not {value!r}.')

    def tick(self, resolution: float) -> float:
        """A log's resolution, which is in seconds for dates, in this clock's unit."""
        return resolution if self.origin is None else resolution / self.seconds

    @property
    def _step(self) -> pd.Timedelta:
        return pd.Timedelta(seconds=self.seconds)


def localize(wall: Any, zone: datetime.tzinfo | None) -> Any:
    """Wall-clock times in a zone; a repeated hour reads as its first pass."""
    first = True if isinstance(wall, pd.Timestamp) else np.ones(len(wall), bool)
    return wall.tz_localize(zone, ambiguous=first, nonexistent="shift_forward")
