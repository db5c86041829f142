"""The shape of the day that a user gives, to share daily totals among intervals."""

import os
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qlib._core.errors import QlibError
from qlib._core.notes import Note
from qlib.logs import as_log
from qlib.planning._data.counts import count_calls
from qlib.planning._data.grid import DAY, WEEKDAYS, Arrivals, Grid, choose_grid, clock_text, dated

HOW_TO_GIVE = (
    'Give a profile that says how a day\'s calls are spread: hours such as "09:00-17:00" for an '
    'even spread, weights such as {"09:00": 30, "10:00": 50, "11:00": 20}, or a file of a few '
    "days' calls or counts by interval."
)
_TIME = r"(\d\d?):(\d\d)(?::00)?"
# Totals cannot show how intervals stray from the profile. This is usual for a call centre.
_ASSUMED_SPREAD = 0.1
_DAYS_FOR_OWN_SHAPE = 2


class Profile(NamedTuple):
    """The share of a day's calls in each (weekday, interval) of a grid."""

    grid: Grid
    shares: np.ndarray

    @classmethod
    def of(cls, given: Any, fitted: Grid, hours: Any, interval: Any) -> "Profile":
        """Read the argument `profile`. `hours` and `interval` are None unless they were given."""
        if fitted.step < DAY:
            raise QlibError(
                "`profile` is for daily totals, and this log has times of day. Leave it out."
            )
        if isinstance(given, str) and re.fullmatch(rf"\s*{_TIME}\s*-\s*{_TIME}\s*", given):
            grid = Grid.of(given, interval or "30min")
            weights: Any = np.ones(grid.intervals)
        elif isinstance(given, Mapping | pd.Series):
            grid, weights = _by_time(dict(given.items()))
        elif isinstance(given, str | os.PathLike | pd.DataFrame):
            grid, weights = _from_log(given, hours, interval)
        elif hours is not None:
            grid, weights = Grid.of(hours, interval or "30min"), given
        else:
            raise QlibError(f"A bare list does not say when its intervals are. {HOW_TO_GIVE}")
        try:
            weights = np.broadcast_to(np.asarray(weights, float), (WEEKDAYS, grid.intervals))
        except (TypeError, ValueError):
            weights = np.full((1, 1), np.nan)
        if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any(axis=1).all()):
            raise QlibError(
                f"The profile needs a weight for each of its {grid.intervals} intervals: zero or "
                "more, and not all zero."
            )
        return cls(grid, weights / weights.sum(axis=1, keepdims=True))

    @property
    def note(self) -> Note:
        text = (
            "The daily totals are shared among the intervals by the profile given, from which each "
            f"is assumed to stray by about {_ASSUMED_SPREAD:.0%}. The log cannot check either."
        )
        return Note(text, "given_profile", "caution")

    def spread(
        self, totals: np.ndarray, dates: pd.DatetimeIndex, rng: np.random.Generator
    ) -> np.ndarray:
        """Share `totals` (draw, date) among the intervals, keeping each day's sum."""
        noise = rng.gamma(_ASSUMED_SPREAD**-2, size=(*totals.shape, self.grid.intervals))
        weights = self.shares[dates.day_of_week] * noise
        return totals[:, :, None] * weights / weights.sum(axis=2, keepdims=True)


def _by_time(weights: dict[Any, Any]) -> tuple[Grid, list[Any]]:
    """Weights by the evenly spaced times at which their intervals start."""
    times = [re.fullmatch(_TIME, str(time).strip()) for time in weights]
    starts = np.array([3600 * int(time[1]) + 60 * int(time[2]) for time in times if time])
    steps = set(np.diff(starts) % DAY)
    if len(starts) < len(times) or len(steps) != 1:
        raise QlibError(f"A profile's times must be two or more, evenly spaced. {HOW_TO_GIVE}")
    step = steps.pop()
    hours = [clock_text(starts[0]), clock_text(starts[0] + step * len(starts))]
    return Grid.of(hours, f"{step}s"), list(weights.values())


def _from_log(source: Any, hours: Any, interval: Any) -> tuple[Grid, np.ndarray]:
    """The mean day of a log; each weekday's own, if the log has a few of it."""
    if isinstance(source, str) and not os.path.exists(source):
        raise QlibError(f"The profile {source!r} is neither hours nor a file. {HOW_TO_GIVE}")
    arrivals = Arrivals(dated(as_log(source)))
    grid = choose_grid(arrivals, hours, interval)
    if grid.step >= DAY:
        raise QlibError(f"The profile's own log has only daily totals. {HOW_TO_GIVE}")
    counts = count_calls(arrivals, grid)

    def mean(days: np.ndarray) -> np.ndarray:
        days = days if days.sum() >= _DAYS_FOR_OWN_SHAPE else np.ones(len(days), bool)
        return counts.calls[days].sum(axis=0) / np.maximum(counts.exposure[days].sum(axis=0), 1e-9)

    return grid, np.array([mean(counts.days.day_of_week == day) for day in range(WEEKDAYS)])
