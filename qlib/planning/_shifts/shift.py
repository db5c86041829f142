"""A kind of shift, as its user describes it."""

import datetime
import inspect
import re
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from qlib._core.errors import QlibError, one_of, positive, whole
from qlib.planning._data.grid import DAY, seconds


@dataclass(frozen=True)
class Shift:
    """A kind of shift that people can work.

    Attributes:
        length: From start to end, breaks included, such as "8h". All of it is paid.
        starts: The times at which it may begin: a list such as ["07:00", "15:00"], in which
            "07:00-10:00" stands for every interval's start from the one to the other. By default,
            any start that keeps it within the opening hours.
        breaks: Pairs of the time into the shift and the break's length, such as
            [("4h", "30min")]. A length alone is one break in the middle.
        cost: Of one person's shift. By default its hours, at the `agent_hour` of any `Costs`.
        most: The most people who can begin it on any one day.
        name: What tables and figures call it; by default, its length.
    """

    length: Any
    _: KW_ONLY
    starts: Any = None
    breaks: Any = ()
    cost: float | None = None
    most: int | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        if self.seconds > DAY:
            raise QlibError(f"A shift may last 24 hours at most, not {self.length!r}.")
        edges = np.r_[0, self.pauses.ravel(), self.seconds]
        if (np.diff(edges) < 0).any() or np.diff(self.pauses).sum() >= self.seconds:
            raise QlibError(
                f"The breaks {self.breaks!r} must lie within the shift of {self.length}, must not "
                "overlap, and must leave some time for work."
            )
        self.clock_starts(np.zeros(0))
        if self.cost is not None:
            positive("A shift's cost", self.cost)
        if self.most is not None:
            whole("most", self.most, least=0)

    @property
    def seconds(self) -> float:
        """The length in seconds."""
        return seconds("a shift's length", self.length)

    @property
    def label(self) -> str:
        """The `name`, or else the length."""
        return f"{self.seconds / 3600:g}h" if self.name is None else str(self.name)

    @property
    def pauses(self) -> np.ndarray:
        """The seconds into the shift at which each break begins and ends, (break, 2), in order."""
        if isinstance(self.breaks, str | datetime.timedelta):
            length = seconds("a break", self.breaks)
            return (self.seconds + np.array([[-length, length]])) / 2
        pairs = self.breaks or ()
        if not isinstance(pairs, list | tuple) or not all(
            isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs
        ):
            raise QlibError(
                'breaks must be a length, such as "30min", or a list of pairs of the time into the '
                f'shift and the length, such as [("4h", "30min")], not {self.breaks!r}.'
            )
        found = [
            (seconds("a break's start", after, zero=True), seconds("a break", length))
            for after, length in pairs
        ]
        return np.cumsum(np.reshape(sorted(found), (-1, 2)), axis=1)

    def clock_starts(self, marks: np.ndarray) -> np.ndarray | None:
        """The `starts` in seconds from midnight; `marks` are those at which intervals begin."""
        if self.starts is None:
            return None
        listed = self.starts.split(",") if isinstance(self.starts, str) else self.starts
        found: list[float] = []
        for item in listed if np.iterable(listed) else [listed]:
            ends = re.split("[-–]", item, maxsplit=1) if isinstance(item, str) else [item]
            times = [clock_seconds(end) for end in ends]
            if np.isnan(times).any():
                raise QlibError(
                    'starts must be times of day in quotes, such as ["07:00", "15:00"] or '
                    f'"07:00-10:00", not {item!r}.'
                )
            first, last = times[0], times[-1]
            width = last - first if last >= first else last - first + DAY
            found += [first, last, *marks[(marks - first) % DAY <= width]]
        if not found:
            raise QlibError("starts is empty. List some times, or leave it out to allow any.")
        return np.unique(np.array(found) % DAY)


def clock_seconds(value: Any) -> float:
    """Seconds from midnight of a time such as "07:30", "24:00" or "3:30 pm"; NaN if it is none."""
    text = str(value).strip().lower() if isinstance(value, str | datetime.time) else ""
    found = re.fullmatch(r"(\d\d?):([0-5]\d)(?::([0-5]\d))?\s*([ap]m)?", text)
    if found is None or (found[4] and int(found[1]) > 12):
        return np.nan
    hour = int(found[1]) % 12 + 12 * (found[4] == "pm") if found[4] else int(found[1])
    total = 3600.0 * hour + 60 * int(found[2]) + int(found[3] or 0)
    return total if total <= DAY else np.nan


def as_shifts(shifts: Any) -> list[Shift]:
    """Kinds of shift from `Shift`s, lengths such as "8h,4h", or mappings of `Shift`'s arguments."""
    if isinstance(shifts, str):
        shifts = [length.strip() for length in shifts.split(",")]
    listed = shifts if isinstance(shifts, list | tuple) else [shifts]
    if not listed or shifts is None:
        raise QlibError('Give at least one kind of shift, as in [Shift("8h"), Shift("4h")].')
    return [_as_shift(item) for item in listed]


def _as_shift(item: Any) -> Shift:
    if not isinstance(item, Mapping):
        return item if isinstance(item, Shift) else Shift(item)
    for key in item:
        one_of("setting of a shift", key, inspect.signature(Shift).parameters)
    if "length" not in item:
        raise QlibError(f'The shift {dict(item)!r} needs a length, such as "8h".')
    return Shift(**item)
