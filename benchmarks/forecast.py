"""The forecast: the time to fit and to update, and its loss beside Prophet's on real series."""

import subprocess
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import qlib
from benchmarks.measure import Row, peak_megabytes, seconds
from qlib import planning
from qlib._time.calendar import Calendar
from qlib.planning._checks.rolling import LEVELS, pinball
from qlib.planning._data.counts import count_calls
from qlib.planning._data.grid import Arrivals, choose_grid

ROOT = Path(__file__).parents[1]
_PROPHET_DAYS = 730  # the most that it looks back, which bounds its time


class Series(NamedTuple):
    """A public series and how it is backtested. Prophet is fitted at every `stride`-th origin."""

    last_day: str
    hours: str
    holidays: str | None
    held: int
    horizon: int
    window: int | None
    stride: int


SERIES = {
    "us-bank": Series("2003-07-24", "07:00-21:00", "US", 40, 5, 100, 3),
    "emergency-hourly": Series("2018-02-28", "00:00-24:00", "GB-WLS", 365, 2, None, 37),
    "bank": Series("1999-01-31", "07:00-24:00", None, 15, 5, None, 1),
}


@cache
def log_of(name: str) -> pd.DataFrame:
    log = qlib.datasets.load(name)
    return log[log["arrival"].dt.tz_localize(None).dt.normalize() <= SERIES[name].last_day]


def backtest_of(name: str, held: int) -> planning.Backtest:
    series = SERIES[name]
    options = {key: getattr(series, key) for key in ("hours", "holidays", "horizon", "window")}
    return planning.backtest(log_of(name), held, **options, seed=1, progress=False)


def over_prophet(name: str) -> float:
    """qlib's pinball loss by interval over Prophet's, from the same origins."""
    series, arrivals = SERIES[name], Arrivals(log_of(name))
    trial = backtest_of(name, series.held)
    grid = choose_grid(arrivals, series.hours, None)
    counts = count_calls(arrivals, grid)
    # Prophet knows no closed hours, so it is shown, and scored on, only the open ones.
    opening = trial.fit["arrival_rate"][0, 0].notnull().to_numpy()[counts.days.day_of_week]
    used = (counts.exposure == 1) & opening
    starts, days = np.r_[0, np.cumsum(used.sum(axis=1))], len(counts.days)
    cuts = np.arange(days - series.held, days, series.stride)
    firsts = np.maximum(cuts - (series.window or _PROPHET_DAYS), 0)
    splits = starts[np.column_stack([firsts, cuts, np.minimum(cuts + series.horizon, days)])]
    span = pd.date_range(counts.days[0], counts.days[-1])
    holidays = span[Calendar.of(series.holidays).marks(span)].to_numpy()
    calls, times = counts.calls[used], grid.times(counts.days).to_numpy()[used.ravel()]
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "exchange.npz")
        np.savez(file, calls=calls, times=times, holidays=holidays, splits=splits)
        script = ROOT / "benchmarks/peers/prophet_forecast.py"
        subprocess.run([ROOT / ".peers/prophet/bin/python", script, file], check=True)
        draws = dict(np.load(file))
    theirs = sum(
        pinball(calls[cut:end], np.quantile(draws[str(origin)], LEVELS, axis=0)).sum()
        for origin, (_, cut, end) in enumerate(splits)
    )
    ours = trial.origins.query("forecaster == 'qlib' and scale == 'interval'")
    return float(ours["loss"][ours["origin"].isin(counts.days[cuts - 1])].sum() / theirs)


def _counts(days: int, hours: str, interval: str, calls: float) -> pd.DataFrame:
    """Simulated counts, with a daily and a yearly wave."""
    dates = pd.date_range("2030-01-07", periods=days)
    size = planning.scenario(1, hours=hours, interval=interval, handling_time="3min", draws=1)
    daily = 1 + 0.5 * np.sin(np.linspace(-1.5, 4.5, size.sizes["time"]))
    means = calls * np.outer(1 + 0.1 * np.sin(np.arange(days) / 58), daily)
    noise = {"day_spread": 0.05, "interval_spread": 0.05, "surge": 1.5, "surge_share": 0.02}
    drawn = planning.scenario(
        means, dates, hours, interval, handling_time="3min", **noise, draws=1, seed=1
    )
    return pd.DataFrame({"arrival": drawn["time"], "count": drawn["arrivals"][0]})


def _timed(what: str, counts: pd.DataFrame, limit: float) -> Iterator[Row]:
    planning.fit(counts[:100], draws=10, seed=1, progress=False)
    last = counts["arrival"].dt.normalize() == counts["arrival"].max().normalize()
    fits = []

    def fit() -> None:
        fits.append(planning.fit(counts[~last], holidays="US", seed=1, progress=False))

    yield Row(f"Fit {what}", seconds(fit, repeats=1), "s", at_most=limit)
    yield Row("… largest R-hat", fits[0].summary()["r_hat"].max(), "", at_most=1.01)
    taken = seconds(lambda: planning.update(fits[0], counts[last]))
    yield Row("… update with a day", taken, "s", at_most=0.3)


def hundred_days() -> Iterator[Row]:
    yield from _timed("100 days of half hours", _counts(101, "07:00-21:00", "30min", 1000), 3)


def five_years() -> Iterator[Row]:
    yield from _timed("five years of hours", _counts(1827, "00:00-24:00", "1h", 15), 30)
    yield Row("… peak memory", peak_megabytes(), "MB", at_most=1000)


def against_prophet() -> Iterator[Row]:
    for name in SERIES:
        try:
            log_of(name)
        except qlib.QlibError as error:
            print(f"skipped: {error}")
        else:
            yield Row(f"Pinball loss over Prophet's, {name}", over_prophet(name), "×", at_most=0.95)


GROUPS = [hundred_days, five_years, against_prophet]
