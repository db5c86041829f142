"""`fit` and `forecast` as users call them, so that no log is fitted without being checked."""

from concurrent.futures import Executor
from typing import Any

import xarray as xr

from qlib._core.checks import finish
from qlib._core.errors import QlibError, whole
from qlib._core.fit import Fit, expect
from qlib._core.tasks import resolve_seed
from qlib._time.calendar import Calendar
from qlib._time.windows import Hours
from qlib.logs import as_log
from qlib.planning._checks.check import check_quickly
from qlib.planning._data.grid import Arrivals, choose_grid, dated
from qlib.planning._data.times import Times
from qlib.planning._forecast.fit import estimate
from qlib.planning._forecast.forecast import forecast_fit
from qlib.planning._forecast.result import HOURS, INTERVAL
from qlib.planning._forecast.states import STATES


def fit(
    log: Any,
    states: int = 3,
    *,
    holidays: Any = None,
    events: Any = None,
    hours: Hours | None = None,
    interval: Any = None,
    handling_time: Any = None,
    patience: Any = None,
    unit: str = "min",
    check: bool = True,
    draws: int | None = None,
    chains: int = 4,
    seed: int | None = None,
    progress: bool = True,
    executor: Executor | None = None,
) -> Fit:
    """Fit the calls in each interval as profile × day level × hidden state × noise.

    Args:
        log: A dated log of calls or of counts per interval, or its path.
        states: 1 for no hidden environment, 2 to allow surges, 3 for surges and lulls.
        holidays: The code of a country or region, such as "US" or "GB-WLS", or a list of dates.
        events: The dates of each kind of event, past and planned, such as
            `{"mailing": ["2030-01-08", "2030-02-05 to 2030-02-07"]}`; or a table or CSV file with
            the columns `date` and `name`.
        hours: Opening hours, such as ("07:00", "24:00"). By default, those that hold the calls.
        interval: The planning interval. By default 30 minutes, or a file's own if that is longer.
        handling_time: A mean such as "3min", in place of the log's.
        patience: A mean such as "5min", in place of the log's.
        unit: Rates are per this unit.
        check: Test the model against the log, and note where it fails.

    Returns:
        A `Fit` with `arrival_rate` by (weekday, interval) in the ordinary state and NaN when
        closed, `day_level`, the states' `multiplier`, and the rest that docs/forecast.md lists.
    """
    log, calendar = dated(as_log(log)), Calendar.of(holidays, events)
    if whole("states", states) > len(STATES):
        raise QlibError(f"states must be 1, 2 (surges) or 3 (surges and lulls), not {states}.")
    arrivals, times = Arrivals(log), Times(log, handling_time, patience)
    grid = choose_grid(arrivals, hours, interval)
    sampling = {"draws": draws, "chains": chains, "progress": progress, "executor": executor}
    result = estimate(
        arrivals, grid, calendar, times, int(states), unit, resolve_seed(seed), sampling
    )
    return finish(result, check=check_quickly if check else None, log=log)


def forecast(
    fit: Any,
    days: Any,
    hours: Hours | None = HOURS,
    interval: Any = INTERVAL,
    seed: int | None = None,
    *,
    demand: float = 1.0,
    holidays: Any = None,
    events: Any = None,
    profile: Any = None,
    draws: int = 2000,
    progress: bool = True,
    executor: Executor | None = None,
) -> xr.Dataset:
    """Predictive draws of the calls in each interval of the days ahead.

    Args:
        fit: The result of `fit` or `update`, which brings its own hours, interval and calendar; or
            a log of calls or counts, or its path, which is fitted first.
        days: A list of dates, or a number of calendar days after the log's last. With a number, a
            weekday that the log passes over without a call is taken as closed. If the log stops
            partway through a day, list that date or give 0 for the rest of it.
        demand: A factor on the arrival rate, such as 1.2 for a fifth more calls.
        holidays: As for `fit`, if a log is given.
        events: As for `fit`. Given a fit, these are further dates, planned since it was made.
        profile: For daily totals, how a day's calls are shared among its intervals: hours such as
            "09:00-17:00" for an even share, weights such as {"09:00": 30, "10:00": 50}, or a log
            of some days' calls or counts by interval.

    Returns:
        `arrivals` (draw, time) is the count in the interval that starts at `time`, on the local
        clock, and `expected` is its Poisson mean. The other variables are for `staff`, and
        `attrs["notes"]` holds the notes of the fit and of these dates. On a day that is under way,
        the intervals marked `observed` hold the real counts, and the rest begin at `attrs["now"]`.
    """
    seed = resolve_seed(seed)
    if not isinstance(fit, Fit):
        log = dated(as_log(fit))
        options: dict[str, Any] = {"seed": seed, "progress": progress, "executor": executor}
        if not Arrivals(log).daily:
            options |= {"hours": hours, "interval": interval}
        fit = _fit(log, holidays=holidays, events=events, **options)
    elif holidays is not None or (events is not None and "regressors" not in fit.info):
        raise QlibError(
            "This fit's calendar cannot be changed in that way. Fit the log again with "
            "qlib.planning.fit(log, holidays=..., events=...), and forecast that."
        )
    return forecast_fit(
        expect(fit, "planning"),
        days,
        seed,
        hours=None if hours is HOURS else hours,
        interval=None if interval is INTERVAL else interval,
        demand=demand,
        events=events,
        profile=profile,
        draws=draws,
    )


_fit = fit  # for `forecast`, whose first argument hides the name
