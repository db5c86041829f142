"""The tables of docs/forecast.md: `python -m benchmarks.studies.forecast [STUDY ...]`."""

import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd

import qlib
from benchmarks.forecast import SERIES, backtest_of, log_of
from qlib import planning
from qlib.planning._checks.rolling import LEVELS, pinball

# A score hangs much on which days are held, so the short series are also tested from earlier on.
_LONGER = [("us-bank", 70), ("bank", 22)]


def backtests() -> None:
    """Rolling backtests on the public series."""
    print("| Series | Held | Ahead | Intervals: score | Cover | Totals: score | Cover | Bias |")
    print("|---" * 8 + "|")
    for name, held in [(name, series.held) for name, series in SERIES.items()] + _LONGER:
        later, trial = range(2, SERIES[name].horizon + 1), backtest_of(name, held)
        for label, horizons in (("1", [1]), ("2" if len(later) == 1 else f"2-{later[-1]}", later)):
            scores = trial.summary(list(horizons)).xs("qlib", level="forecaster")
            cells = [
                f"{scores['relative_loss'][scale]:.3f} | {scores['coverage'][scale]:.1%}"
                for scale in ("interval", "day")
            ]
            bias = f"{scores['bias']['day']:+.1%}"
            print(f"| {name} | {held} | {label} | {' | '.join(cells)} | {bias} |")


def mornings() -> None:
    """The US bank from 10:00 on, forecast the night before and after seeing the morning.

    The last 60 days are taken in three runs, each from a fit to all the days before it.
    """
    log, series = log_of("us-bank"), SERIES["us-bank"]
    date, losses = log["arrival"].dt.normalize(), np.zeros((3, 2))
    options: dict[str, Any] = {"holidays": series.holidays, "hours": series.hours, "seed": 1}
    for run, days in enumerate(np.split(date.unique().to_numpy()[-60:], len(losses))):
        fit = planning.fit(log[date < days[0]], **options, progress=False)
        for day in pd.DatetimeIndex(days):
            today, ten = log[date == day], day + pd.Timedelta("10h")
            calls = today.groupby(today["arrival"].dt.floor("30min"))["count"].sum()
            for index, known in enumerate([fit, planning.update(fit, today, until=ten)]):
                rest = planning.forecast(known, [day], seed=1)["arrivals"]
                rest = rest.sel(time=slice(ten, None))
                seen = calls[rest["time"].to_numpy()].to_numpy()
                losses[run, index] += pinball(seen, np.quantile(rest, LEVELS, axis=0)).sum()
            fit = planning.update(fit, today)
    whole, *each = (f"{1 - after / before:.1%}" for before, after in [losses.sum(axis=0), *losses])
    print(f"\nSeeing the morning cuts the later loss by {whole}; by run, {', '.join(each)}.")


def seasons(centres: int = 20) -> None:
    """The next two months' total at simulated centres whose calls triple in a spring peak."""
    days, inside, widths = pd.bdate_range("2030-01-01", "2033-04-30"), [], []
    peak = 1 + 2 * np.exp(-0.5 * ((days.day_of_year - 100) / 20) ** 2)
    for seed in range(centres):
        rng = np.random.default_rng(seed)
        years = rng.lognormal(0.05 * np.arange(4), 0.05)[days.year - days.year[0]]
        counts = rng.poisson(200 * peak * years * rng.lognormal(0, 0.1, len(days)))
        log, past = pd.DataFrame({"arrival": days, "count": counts}), days < "2033-03-01"
        ahead = planning.forecast(log[past], days[~past], seed=seed, progress=False)
        low, high = ahead["arrivals"].sum("time").quantile([0.05, 0.95]) / counts[~past].sum()
        inside.append(low <= 1 <= high)
        widths.append((high - low) / 2)
    print(
        f"\nSeasonal totals: {sum(map(bool, inside))} of {centres} within ±{np.mean(widths):.0%}."
    )


def convergence(each: int = 100) -> None:
    """How many default fits converge, on stretches of the public series from 4 to 400 days long."""
    rng, converged = np.random.default_rng(1), []
    for name, series in SERIES.items():
        log = log_of(name)
        day, dates = pd.factorize(log["arrival"].dt.normalize(), sort=True)
        for seed in range(each):
            length = round(4 * (min(len(dates), 400) / 4) ** rng.random())
            first = rng.integers(len(dates) - length + 1)
            stretch = log[(day >= first) & (day < first + length)]
            options: dict[str, Any] = {"seed": seed, "check": False, "progress": False}
            fit = planning.fit(stretch, holidays=series.holidays, **options)
            converged.append(all(note.code != "not_converged" for note in fit.notes))
    print(
        f"\nOf {len(converged)} fits to stretches of the public series, {sum(converged)} converged."
    )


def false_alarms(centres: int = 15) -> None:
    """How often a default fit to a simulated centre gets a misfit, or fails to converge."""
    misfits = unconverged = 0
    for seed in range(centres):
        size, days = (0.3, 1, 4)[seed % 3], pd.bdate_range("2030-01-07", periods=5 + seed)
        times: dict[str, Any] = {
            "handling_time": "3min",
            "patience": "5min",
            "day_spread": 0.1,
            "surge": 1.5,
        }
        calls = size * np.array([20, 35, 50, 60, 45, 40, 55, 30])
        centre = planning.scenario(calls, days, "09:00-13:00", **times, draws=1, seed=seed)
        log = planning.simulate(centre, int(2 + 4 * size), seed=seed)
        fit = planning.fit(log, seed=seed, progress=False)
        misfits += any(note.severity == "misfit" for note in fit.notes)
        unconverged += any(note.code == "not_converged" for note in fit.notes)
    print(
        f"\nOf {centres} simulated centres, {misfits} got a misfit; {unconverged} did not converge."
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", qlib.QlibWarning)
    for study in (backtests, mornings, seasons, convergence, false_alarms):
        if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
            study()
