"""Draws of the calls in each interval of days to come: from a fit, or from your own figures."""

import numbers
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from qlib._core import limits
from qlib._core.errors import QlibError, positive, share, whole
from qlib._core.fit import Fit, expect
from qlib._core.notes import Note
from qlib._core.tasks import resolve_seed
from qlib._time.clock import Clock
from qlib._time.windows import Hours
from qlib.planning._data import laws
from qlib.planning._data.dates import read_dates
from qlib.planning._data.grid import MOST_DAYS, Grid, seconds, wall_clock
from qlib.planning._forecast.design import MEMORY_DAYS
from qlib.planning._forecast.fit import fit as fit_profile
from qlib.planning._forecast.result import draw_calls


class _Default(str):
    """Text that can be told, by identity, from the same text given by the user."""


_HOURS, _INTERVAL = ("07:00", "24:00"), _Default("30min")
# A lognormal whose spread is itself in doubt has no mean: after a short log, one wild draw in
# thousands would swamp every average.
_MOST_OVER_MEDIAN = 8.0


class States(NamedTuple):
    """The hidden environment of each draw, all (draw, state); state 0 is the ordinary one."""

    multiplier: np.ndarray
    interval_spread: np.ndarray
    time_share: np.ndarray
    stay_probability: np.ndarray


def forecast(
    fit: Any,
    days: Any,
    hours: Hours | None = _HOURS,
    interval: Any = _INTERVAL,
    seed: int | None = None,
    *,
    demand: float = 1.0,
    draws: int = 2000,
    progress: bool = True,
    executor: Executor | None = None,
) -> xr.Dataset:
    """Predictive draws of the calls in each interval of the days ahead.

    Args:
        fit: The result of `fit`, which brings its own hours and interval; or a log of calls or
            counts, or its path, which is fitted first.
        days: A list of dates, or a number of calendar days after the log's last. With a number, a
            weekday that the log passes over without a call is taken as closed.
        demand: A factor on the arrival rate, such as 1.2 for a fifth more calls.

    Returns:
        `arrivals` (draw, time) is the count in the interval that starts at `time`, on the local
        clock, and `expected` is its Poisson mean. The other variables are for `staff`, and
        `attrs["notes"]` holds the notes of the fit and of these dates.
    """
    seed, count = resolve_seed(seed), whole("draws", draws, most=limits.DRAWS)
    demand = positive("demand", demand)
    ahead = isinstance(days, numbers.Real)
    wanted: Any = whole("days", days, most=MOST_DAYS) if ahead else read_dates(days)
    if isinstance(fit, Fit):
        fit = expect(fit, "planning")
        _check_grid(Grid(**fit.info["grid"]), hours, interval)
    else:
        options: dict[str, Any] = {"seed": seed, "progress": progress, "executor": executor}
        fit = fit_profile(fit, hours=hours, interval=interval, **options)
    grid, rng = Grid(**fit.info["grid"]), np.random.default_rng([seed, 2])
    past = wall_clock(fit.data["day"].to_numpy())
    dates = pd.date_range(fit.info["last_day"], periods=wanted + 1)[1:] if ahead else wanted
    _check_size(count, dates, grid)

    sizes = fit.posterior.sizes
    picks = np.resize(rng.permutation(sizes["chain"] * sizes["draw"]), count)
    sample = {
        str(name): values.to_numpy().reshape(-1, *values.shape[2:])[picks]
        for name, values in fit.posterior.data_vars.items()
    }
    unit = Clock.from_json(fit.info["clock"]).seconds
    ordinary = np.nan_to_num(sample["arrival_rate"][:, dates.day_of_week]) * grid.step / unit
    closed, notes = _unseen_weekdays(past, dates, ahead)
    ordinary[:, closed] = 0
    ordinary *= _future_levels(sample, past, dates, rng)[:, :, None]
    ordinary = demand * np.minimum(ordinary, _MOST_OVER_MEDIAN * np.median(ordinary, axis=0))
    expected = _modulate(ordinary, States(*(sample[name] for name in States._fields)), rng)

    spread = fit.info["handling_spread"]
    by_day = rng.lognormal(-(spread**2) / 2, spread, (count, len(dates)))
    handling = by_day * unit / sample.get("service_rate", np.full(count, np.nan))[:, None]
    known = "abandonment_rate" in sample
    patience = unit / sample["abandonment_rate"] if known else np.full(count, np.inf)
    result = draw_calls(grid, dates, expected, handling, patience, rng)
    result.attrs.update(seed=seed, notes=[*fit.notes, *notes])
    return result.assign({name: fit.data[name] for name in ("service_law", "patience_law")})


def scenario(
    calls: Any,
    days: Any = ("2030-01-07",),
    hours: Hours = _HOURS,
    interval: Any = _INTERVAL,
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
    _check_size(count, dates, grid)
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
    expected = _modulate(ordinary, States(*(np.tile(row, (count, 1)) for row in states)), rng)
    handling = np.full((count, len(dates)), seconds("handling_time", handling_time))
    willing = np.full(count, np.inf if patience is None else seconds("patience", patience))
    result = draw_calls(grid, dates, expected, handling, willing, rng)
    result.attrs.update(seed=seed, notes=[])
    return result.assign(
        service_law=("quantile", laws.table_of("service_law", service_law)),
        patience_law=("quantile", laws.table_of("patience_law", patience_law)),
    )


def _check_grid(grid: Grid, hours: Hours | None, interval: Any) -> None:
    asked = Grid.of(
        grid.hours if hours is None or hours is _HOURS else hours,
        f"{grid.step}s" if interval is None or interval is _INTERVAL else interval,
    )
    if asked != grid:
        raise QlibError(
            f"This fit is for {'-'.join(grid.hours)} in intervals of {grid.step / 60:g} minutes. "
            "For other hours or intervals, fit again or pass the log itself."
        )


def _check_size(draws: int, dates: pd.DatetimeIndex, grid: Grid) -> None:
    if draws * len(dates) * grid.intervals > limits.SLOTS:
        raise QlibError(
            f"{draws:,} draws of {len(dates) * grid.intervals:,} intervals pass qlib's limit of "
            f"{limits.SLOTS:,} in all. Use fewer days or draws."
        )


def _unseen_weekdays(
    past: pd.DatetimeIndex, dates: pd.DatetimeIndex, ahead: bool
) -> tuple[np.ndarray, list[Note]]:
    """Which dates to take as closed, and what to say about weekdays that the log lacks."""
    unseen = ~dates.day_of_week.isin(past.day_of_week)
    closed = unseen & ahead & dates.day_of_week.isin(pd.date_range(past[0], past[-1]).day_of_week)

    def lacks(which: np.ndarray) -> str:
        return f"The log has no calls on {', '.join(dates[which].day_name().unique() + 's')}"

    notes = []
    if closed.any():
        meaning = "so the forecast takes them as closed. List the dates if they are open."
        notes.append(Note(f"{lacks(closed)}, {meaning}", "closed_time", "info"))
    if (guessed := unseen & ~closed).any():
        meaning = "so their forecast is that of an average day, with a wider range."
        notes.append(Note(f"{lacks(guessed)}, {meaning}", "unseen_weekday", "caution"))
    return closed, notes


def _future_levels(
    sample: dict[str, np.ndarray],
    past: pd.DatetimeIndex,
    dates: pd.DatetimeIndex,
    rng: np.random.Generator,
) -> np.ndarray:
    """Day levels (draw, date), by a Kalman filter over the fitted levels and then running on.

    A date that the log has already reached gets a new day with the drift and swell known by then.
    """
    sizes = np.column_stack([sample[part] for part in MEMORY_DAYS])
    memory, noise = np.array(list(MEMORY_DAYS.values())), sample["day_spread"]
    stationary = sizes[:, :, None] ** 2 * np.eye(len(memory))
    mean, covariance = np.zeros(sizes.shape), stationary
    days, levels = past.union(dates), {}
    for day, gap in zip(days, np.diff((days - days[0]).days, prepend=0), strict=True):
        kept = np.exp(-gap / memory)
        mean, covariance = (
            mean * kept,
            stationary + (covariance - stationary) * np.outer(kept, kept),
        )
        if day in past:
            cross = covariance.sum(axis=2)
            gain = cross / (cross.sum(axis=1) + noise**2)[:, None]
            misfit = np.log(sample["day_level"][:, past.get_loc(day)]) - mean.sum(axis=1)
            mean, covariance = (
                mean + gain * misfit[:, None],
                covariance - gain[:, :, None] * cross[:, None],
            )
        if day in dates:
            root = np.linalg.cholesky(covariance + 1e-9 * stationary)
            parts = mean + np.einsum("nij,nj->ni", root, rng.standard_normal(mean.shape))
            levels[day] = parts.sum(axis=1) + noise * rng.standard_normal(len(noise))
            if day >= past[-1]:
                # Later days follow on from this draw, so that a busy week stays busy.
                mean, covariance = parts, np.zeros(covariance.shape)
    return np.exp(np.column_stack(list(levels.values())))


def _modulate(ordinary: np.ndarray, states: States, rng: np.random.Generator) -> np.ndarray:
    """Multiply ordinary means (draw, day, interval) by a path of the environment and by noise."""
    count, days, intervals = ordinary.shape
    draw = np.arange(count)[:, None]
    # All episodes return to the ordinary state, so balance gives the chances of entering them.
    entering = states.time_share * (1 - states.stay_probability) / states.time_share[:, :1]
    entering[:, 0] = states.stay_probability[:, 0]

    def pick(chances: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        return (uniform[:, :, None] > chances.cumsum(axis=1)[:, None, :-1]).sum(axis=2)

    expected = np.empty(ordinary.shape)
    state = pick(states.time_share, rng.random((count, days)))
    for t in range(intervals):
        shape = np.maximum(states.interval_spread[draw, state], 1e-9) ** -2
        noise = np.where(shape < 1e17, rng.gamma(shape, 1 / shape), 1.0)
        expected[:, :, t] = ordinary[:, :, t] * states.multiplier[draw, state] * noise
        uniform = rng.random((count, days))
        stays = uniform < states.stay_probability[draw, state]
        state = np.where(state == 0, pick(entering, uniform), state * stays)
    return expected
