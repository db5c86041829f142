"""A forecast made from the user's own figures."""

from typing import Any

import numpy as np
import xarray as xr

from qlib._core.errors import QlibError, positive, share, whole
from qlib._core.tasks import resolve_seed
from qlib._time.dates import read_dates
from qlib._time.windows import Hours
from qlib.planning._data import laws
from qlib.planning._data.grid import Grid, seconds
from qlib.planning._forecast.result import HOURS, INTERVAL, check_size, draw_calls
from qlib.planning._forecast.states import Environment, modulate


def scenario(
    calls: Any,
    days: Any = ("2030-01-07",),
    hours: Hours = HOURS,
    interval: Any = INTERVAL,
    *,
    handling_time: Any,
    patience: Any = None,
    service_law: Any = None,
    patience_law: Any = None,
    day_spread: float = 0.0,
    interval_spread: float = 0.0,
    surge: float = 1.0,
    surge_share: float = 0.05,
    draws: int = 2000,
    seed: int | None = None,
) -> xr.Dataset:
    """A forecast made from your own figures, to plan for or to simulate.

    Args:
        calls: Mean calls in an ordinary interval: one number, one per interval, or (day, interval).
        days: A list of dates.
        handling_time, patience: Means, such as "3min". With no patience, callers never give up.
        service_law, patience_law: Frozen scipy.stats distributions that give the shapes of those
            times; exponential by default.
        day_spread, interval_spread: The relative sd of the rate, by day and by interval.
        surge, surge_share: The factor on the rate in a surge, which lasts an hour on average, and
            the share of the time that surges take up (at most half).
    """
    grid, dates, seed = Grid.of(hours, interval), read_dates(days), resolve_seed(seed)
    count, rng = whole("draws", draws), np.random.default_rng([seed, 2])
    check_size(count, dates, grid)
    try:
        means = np.broadcast_to(np.asarray(calls, float), (len(dates), grid.intervals))
    except (TypeError, ValueError):
        means = np.array(np.nan)
    if not ((means >= 0) & (means < 1e9)).all():
        raise QlibError(
            f"calls must be zero or more: one number, one for each of the {grid.intervals} "
            f"intervals of a day, or a table of {len(dates)} such rows."
        )
    if share("surge_share", surge_share) > 0.5:
        raise QlibError("Surges may take up half the time at most. Lower surge_share.")
    leave = -np.expm1(-grid.step / 3600)
    states = (
        (1.0, positive("surge", surge)),
        (positive("interval_spread", interval_spread, zero=True),) * 2,
        (1 - surge_share, surge_share),
        (1 - leave * surge_share / (1 - surge_share), 1 - leave),
    )
    width = np.sqrt(np.log1p(positive("day_spread", day_spread, zero=True) ** 2))
    ordinary = means * rng.lognormal(-(width**2) / 2, width, (count, len(dates), 1))
    expected = modulate(ordinary, Environment(*(np.tile(row, (count, 1)) for row in states)), rng)
    handling = np.full((count, len(dates)), seconds("handling_time", handling_time))
    willing = np.full(count, np.inf if patience is None else seconds("patience", patience))
    result = draw_calls(grid, dates, expected, handling, willing, rng)
    result.attrs.update(seed=seed, notes=[])
    return result.assign(
        service_law=("quantile", laws.table_of("service_law", service_law)),
        patience_law=("quantile", laws.table_of("patience_law", patience_law)),
    )
