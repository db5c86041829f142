"""The Dataset that `forecast` and `scenario` return."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qlib.planning._data.grid import Grid, wall_clock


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
