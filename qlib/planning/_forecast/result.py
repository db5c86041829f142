"""The Dataset that `forecast` and `scenario` return."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qlib._core import limits
from qlib._core.errors import QlibError
from qlib._time.dates import wall_clock
from qlib.planning._data.grid import Grid


class _Default(str):
    """Text that can be told, by identity, from the same text given by the user."""


HOURS, INTERVAL = ("07:00", "24:00"), _Default("30min")


class Forecast(xr.Dataset):
    """A Dataset whose notes are written to netCDF as plain text, since h5py refuses a `Note`."""

    __slots__ = ()

    def to_netcdf(self, *args: Any, **kwargs: Any) -> Any:
        """As `xarray.Dataset.to_netcdf`."""
        plain = self.copy()
        if isinstance(notes := self.attrs.get("notes"), list):
            plain = plain.assign_attrs(notes=[str(note) for note in notes])
        return xr.Dataset.to_netcdf(plain, *args, **kwargs)


def draw_calls(
    grid: Grid,
    dates: pd.DatetimeIndex,
    expected: np.ndarray,
    handling: np.ndarray,
    patience: np.ndarray,
    rng: np.random.Generator,
) -> xr.Dataset:
    """Poisson counts about `expected` (draw, day, interval), with the days laid end to end."""
    means, both = expected.reshape(len(expected), -1), ("draw", "time")
    variables = {
        "arrivals": (both, rng.poisson(means), {"units": "calls"}),
        "expected": (both, means, {"units": "calls"}),
        "handling_time": (both, handling.repeat(grid.intervals, axis=1), {"units": "s"}),
        "patience": ("draw", patience, {"units": "s"}),
    }
    coords = {
        "draw": np.arange(len(means)),
        "time": grid.times(dates),
        "day": ("time", wall_clock(dates).repeat(grid.intervals)),
    }
    return Forecast(variables, coords, {"interval_seconds": grid.step})


def check_size(draws: int, dates: pd.DatetimeIndex, grid: Grid) -> None:
    """Refuse a forecast too large to hold."""
    if draws * len(dates) * grid.intervals > limits.SLOTS:
        raise QlibError(
            f"{draws:,} draws of {len(dates) * grid.intervals:,} intervals pass qlib's limit of "
            f"{limits.SLOTS:,} in all. Use fewer days or draws."
        )
