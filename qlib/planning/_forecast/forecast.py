"""Draws of the calls in each interval of days to come."""

import numbers
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qlib._core import limits
from qlib._core.errors import QlibError, positive, whole
from qlib._core.fit import Fit
from qlib._core.notes import Note
from qlib._time.clock import Clock
from qlib._time.dates import read_dates, wall_clock
from qlib._time.windows import Hours
from qlib.planning._data.grid import DAY, Grid
from qlib.planning._data.profile import Profile
from qlib.planning._forecast import first_release
from qlib.planning._forecast.future import draw_rates
from qlib.planning._forecast.model import Model
from qlib.planning._forecast.regressors import Regressors
from qlib.planning._forecast.result import check_size, draw_calls
from qlib.planning._forecast.states import Environment, modulate

MOST_DAYS_AHEAD = 1100
# A lognormal whose spread is itself in doubt has no mean: after a short log, one wild draw in
# thousands would swamp every average.
_MOST_OVER_MEDIAN = 8.0
_SEASON_MATTERS_DAYS = 28


def forecast_fit(
    fit: Fit,
    days: Any,
    seed: int,
    *,
    hours: Hours | None = None,
    interval: Any = None,
    demand: float = 1.0,
    events: Any = None,
    profile: Any = None,
    draws: int = 2000,
) -> xr.Dataset:
    """`qlib.planning.forecast` of a fit. `hours` and `interval` are None unless they were given."""
    count, demand = whole("draws", draws, most=limits.DRAWS), positive("demand", demand)
    if ahead := isinstance(days, numbers.Real):
        least = 0 if fit.info.get("under_way") else 1
        dates = dates_after(fit, whole("days", days, least=least, most=MOST_DAYS_AHEAD))
    else:
        dates = read_dates(days)
    grid, rng = Grid(**fit.info["grid"]), np.random.default_rng([seed, 2])
    shares = None if profile is None else Profile.of(profile, grid, hours, interval)
    if shares is None:
        _check_grid(grid, hours, interval)
    check_size(count, dates, grid if shares is None else shares.grid)

    sample = _pick(fit, count, rng)
    expected, notes = _expected(fit, sample, dates, ahead, events, rng)
    expected *= demand
    if shares is not None:
        grid, expected = shares.grid, shares.spread(expected[:, :, 0], dates, rng)
        notes.append(shares.note)

    spread, unit = fit.info["handling_spread"], Clock.from_json(fit.info["clock"]).seconds
    by_day = rng.lognormal(-(spread**2) / 2, spread, (count, len(dates)))
    handling = by_day * unit / sample.get("service_rate", np.full(count, np.nan))[:, None]
    known = "abandonment_rate" in sample
    patience = unit / sample["abandonment_rate"] if known else np.full(count, np.inf)
    result = draw_calls(grid, dates, expected, handling, patience, rng)
    kept = [note for note in fit.notes if shares is None or note.code != "daily_totals"]
    result.attrs.update(seed=seed, notes=[*kept, *notes])
    if fit.info.get("under_way") and shares is None:
        result = _with_day_so_far(result, fit, grid)
    return result.assign({name: fit.data[name] for name in ("service_law", "patience_law")})


def dates_after(fit: Fit, days: int) -> pd.DatetimeIndex:
    """This many calendar days after the log's last; or, for 0, that day itself."""
    return pd.date_range(fit.info["last_day"], periods=days + 1)[min(days, 1) :]


def _pick(fit: Fit, count: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """`count` posterior draws in random order, each used as evenly as can be."""
    sizes = fit.posterior.sizes
    picks = np.resize(rng.permutation(sizes["chain"] * sizes["draw"]), count)
    return {
        str(name): values.to_numpy().reshape(-1, *values.shape[2:])[picks]
        for name, values in fit.posterior.data_vars.items()
    }


def _expected(
    fit: Fit,
    sample: dict[str, np.ndarray],
    dates: pd.DatetimeIndex,
    ahead: bool,
    events: Any,
    rng: np.random.Generator,
) -> tuple[np.ndarray, list[Note]]:
    """Draws of each interval's Poisson mean (draw, date, interval), and notes on these dates."""
    grid, clock = Grid(**fit.info["grid"]), fit.info["clock"]
    past = wall_clock(fit.data["day"].to_numpy())
    usual = (
        sample["arrival_rate"][:, dates.day_of_week] * grid.step / Clock.from_json(clock).seconds
    )
    closed, notes = _unseen_weekdays(past, dates, ahead)
    states_now = None
    if "regressors" in fit.info:
        model = Model.of(fit).with_events(events)
        rates, states_now = draw_rates(fit, model, sample, dates, rng)
        # Near-empty intervals are outside the model, and keep their plain rate.
        ordinary = np.where(np.isnan(usual), 0.0, np.where(model.modelled, rates, usual))
        ordinary *= grid.clock_exposure(dates, clock["zone"])
        shut, on_holidays = _holidays(model.regressors, dates, ahead, closed)
        closed = closed | shut
        notes += [*on_holidays, *_unlearnt(model.regressors, past, dates)]
    else:
        levels = first_release.future_levels(sample, past, dates, rng)
        ordinary = np.nan_to_num(usual) * levels[:, :, None]
    ordinary[:, closed] = 0
    ordinary = np.minimum(ordinary, _MOST_OVER_MEDIAN * np.median(ordinary[:500], axis=0))
    world = Environment(*(sample[name] for name in Environment._fields))
    return modulate(ordinary, world, rng, states_now), notes


def _with_day_so_far(result: xr.Dataset, fit: Fit, grid: Grid) -> xr.Dataset:
    """Put the real counts in the intervals of the log's last day that are over."""
    today, over = wall_clock(fit.data["day"].to_numpy()[-1:]), fit.info["intervals_over"]
    times = grid.times(today)
    observed = result.get_index("time").isin(times[:over])
    if today[0] not in result["day"].to_index():
        return result
    for name in ("arrivals", "expected"):
        result[name].to_numpy()[:, observed] = fit.data["calls"].to_numpy()[-1, :over]
    result.attrs["now"] = times[over].isoformat()
    return result.assign_coords(observed=("time", observed))


def _check_grid(grid: Grid, hours: Hours | None, interval: Any) -> None:
    asked = Grid.of(
        grid.hours if hours is None else hours,
        f"{grid.step}s" if interval is None else interval,
    )
    if asked != grid:
        raise QlibError(
            f"This fit is for {'-'.join(grid.hours)} in intervals of {grid.step / 60:g} minutes. "
            + (
                "Give a `profile` to share its daily totals among other intervals."
                if grid.step >= DAY
                else "For other hours or intervals, fit again or pass the log itself."
            )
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


def _holidays(
    regressors: Regressors, dates: pd.DatetimeIndex, ahead: bool, closed: np.ndarray
) -> tuple[np.ndarray, list[Note]]:
    """Which dates to take as closed for a holiday, and what to say of holidays that the log lacks.

    Leaving an open day unstaffed is the worse mistake. So a date that the user lists is closed only
    if the log shows that very holiday closed.
    """
    names = np.where(closed, "", regressors.calendar.holidays_on(dates))
    shut = (
        regressors.closed_on(dates) & (names != "") & (ahead | np.isin(names, [*regressors.worked]))
    )
    unseen = (names != "") & ~shut & ~np.isin(names, regressors.holidays)

    def listing(which: np.ndarray) -> str:
        days = [
            f"{date:%a %d %b %Y} ({name})"
            for date, name in zip(dates[which], names[which], strict=True)
        ]
        return ", ".join(days)

    notes = []
    if shut.any():
        text = f"Taken as closed, since the log has no calls on such holidays: {listing(shut)}."
        notes.append(Note(text, "closed_time", "info"))
    if unseen.any():
        text = (
            f"The log does not show the calls on these holidays: {listing(unseen)}. They are taken "
            "as open, with a wide range. Leave out any on which you close."
        )
        notes.append(Note(text, "unseen_holiday", "caution"))
    return shut, notes


def _unlearnt(
    regressors: Regressors, past: pd.DatetimeIndex, dates: pd.DatetimeIndex
) -> list[Note]:
    """Cautions for the parts of the calendar that bear on these dates, and that the log lacks."""
    notes, calendar = [], regressors.calendar
    for name in calendar.events:
        learnt = name in regressors.events and calendar.event_on(name, past).any()
        if calendar.event_on(name, dates).any() and not learnt:
            text = (
                f"The fit has seen no day of the event {name!r}, so it only widens the range on "
                "its days. If you expect a rise, forecast those days with `demand`."
            )
            notes.append(Note(text, "unseen_event", "caution"))
    if not regressors.shows("season") and (dates[-1] - past[-1]).days > _SEASON_MATTERS_DAYS:
        text = (
            "A log of under a year cannot show the seasons or growth. The ranges widen to allow "
            "for mild ones; a strongly seasonal centre needs a longer log to look this far ahead."
        )
        notes.append(Note(text, "unseen_season", "caution"))
    return notes
