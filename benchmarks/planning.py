"""Planning and rostering a week, fitting the profile, and the whole-day simulator beside Ciw."""

from collections.abc import Iterator

import ciw
import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

import qlib
from benchmarks.measure import Row, seconds
from qlib import planning

PROFILE = 100 + 50 * np.sin(np.linspace(-1.5, 4.5, 34))


def _centre(days: int, draws: int = 1, *, closes: bool = True) -> xr.Dataset:
    return planning.scenario(
        PROFILE if closes else np.r_[np.full(14, 15), PROFILE],
        pd.date_range("2030-01-07", periods=days),
        "07:00-24:00" if closes else "00:00-24:00",
        handling_time="3min",
        patience="5min",
        service_law=stats.lognorm(1.0),
        day_spread=0.1,
        interval_spread=0.08,
        surge=1.5,
        draws=draws,
        seed=1,
    )


def _fit(days: int) -> qlib.Fit:
    centre = _centre(days)
    counts = pd.DataFrame({"arrival": centre["time"], "count": centre["arrivals"][0]})
    return planning.fit(counts, handling_time="3min", patience="5min", seed=1, progress=False)


def _planning(fit: qlib.Fit, days: int) -> float:
    def plan() -> None:
        planning.staff(planning.forecast(fit, days, seed=1), seed=1, progress=False)

    return seconds(plan, repeats=2)


def _ciw_seconds_per_call() -> float:
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(100 / 30)],
        service_distributions=[ciw.dists.Lognormal(np.log(3) - 0.5, 1.0)],
        reneging_time_distributions=[ciw.dists.Exponential(1 / 5)],
        number_of_servers=[12],
    )
    calls = 10_000
    return seconds(lambda: ciw.Simulation(network).simulate_until_max_time(0.3 * calls)) / calls


def _rosters() -> Iterator[Row]:
    daily, found = planning.Target(0.8, "20s", per="day"), []

    def rostering(week: xr.Dataset) -> float:
        def roster() -> None:
            found.append(planning.roster(week, daily, "4h,6h,8h", seed=1, progress=False))

        return seconds(roster, repeats=1)

    taken = rostering(_centre(7, draws=2000))
    yield Row("Roster a week of half hours for a daily target", taken, "s", at_most=20)
    over_free = found[0].paid_hours / (found[0].plan["need"].sum() / 2)
    yield Row("Its shifts' hours over those of a plan with none", over_free, "×", at_most=1.05)
    taken = rostering(_centre(7, draws=2000, closes=False))
    yield Row("Roster such a week for a centre that never closes", taken, "s", at_most=20)


def rows() -> Iterator[Row]:
    month = _fit(28)
    week = _planning(month, 7)
    yield Row(
        "Forecast and staff a week of half hours, 100 calls each",
        week,
        "s",
        at_most=5,
        ten_times=_planning(month, 20) / _planning(month, 2),
    )
    fitting = seconds(lambda: _fit(14), repeats=1)
    longer = seconds(lambda: _fit(140), repeats=1)
    yield Row("Fit two weeks of half hours", fitting, "s", ten_times=longer / fitting)

    yield from _rosters()

    options = {"handling_time": "3min", "patience": "5min", "service_law": stats.lognorm(1.0)}
    day = planning.scenario(100, draws=3000, seed=1, **options)

    def ours(runs: int) -> float:
        return seconds(lambda: planning.evaluate(day, 12, runs=runs, seed=1, progress=False))

    short = ours(300)
    yield Row(
        "Whole-day simulator, calls a second over Ciw's",
        _ciw_seconds_per_call() * 300 * 3400 / short,
        "×",
        at_least=100,
        ten_times=ours(3000) / short,
    )

    def per_call(agents: int) -> float:
        hour = planning.scenario(9 * agents, hours="09:00-10:00", draws=200, seed=1, **options)
        taken = seconds(lambda: planning.evaluate(hour, agents, runs=200, seed=1, progress=False))
        return taken / float(hour["arrivals"].sum())

    yield Row(
        "Whole-day simulator, time per call with 3,000 agents over that with 300",
        per_call(3000) / per_call(300),
        "×",
        at_most=2,
    )
