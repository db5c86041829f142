"""The figures in docs/shifts.md. Name hours, replay, simulated or large to run only those."""

import time
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

import qlib
from benchmarks.studies.tables import Table, print_tables
from qlib import planning
from qlib.planning import Target
from qlib.planning._data import laws
from qlib.planning._staffing import queue
from qlib.planning._staffing.days import draw_times

EACH, DAILY = Target(0.8, "20s"), Target(0.8, "20s", per="day")
MIXED, LONG, FORMULAS = "4h,6h,8h", "8h", "none, by the formulas"
_BANK_HOURS, _REPLAYS, _CENTRES, _RUNS = "07:00-24:00", 200, 12, 500


def _plan(forecast: xr.Dataset, target: Target, shifts: str | None) -> tuple[pd.DataFrame, float]:
    """A plan or a roster's plan, and its paid hours."""
    if shifts in (None, FORMULAS):
        plan = planning.staff(forecast, target, method="steady" if shifts else "auto", seed=1)
        return plan, plan["agents"].sum() / 2
    roster = planning.roster(forecast, target, shifts, seed=1)
    return roster.plan, roster.paid_hours


def _on_target(forecast: xr.Dataset, plan: pd.DataFrame, target: Target) -> float:
    """The share of periods on target over all the draws, a few hundred of them at a time."""
    shares = []
    for first in range(0, forecast.sizes["draw"], _RUNS):
        some = forecast.isel(draw=slice(first, first + _RUNS))
        found = planning.compare_schedules(some, {"": plan}, target, runs=_RUNS, seed=2 + first)
        shares.append(found["on_target"].item())
    return float(np.mean(shares))


def _priced(fit: qlib.Fit, days: int, kinds: list[tuple[Target, str | None]]) -> Table:
    yield "Target for each", "Shifts", "Paid hours", "Periods on target", "CPU seconds"
    forecast, other = (planning.forecast(fit, days, draws=4 * _RUNS, seed=seed) for seed in (1, 2))
    for target, shifts in kinds:
        began = time.process_time()
        plan, paid = _plan(forecast, target, shifts)
        taken = time.process_time() - began
        met = _on_target(other, plan, target)
        name = target.per + (f", floor {target.floor:.0%}" if target.floor else "")
        yield name, shifts or "none", f"{paid:,g}", f"{met:.1%}", f"{taken:.1f}"


def hours() -> Table:
    """The week after the bank's January."""
    log = qlib.datasets.load("bank")
    fit = planning.fit(log[log["arrival"] < "1999-02-01"], hours=_BANK_HOURS, seed=1)
    kinds = [(target, shifts) for target in (EACH, DAILY) for shifts in (None, MIXED, LONG)]
    others = [Target(0.8, per="day", floor=0.5), Target(0.8, per="week")]
    return _priced(fit, 7, kinds + [(target, None) for target in others])


def large() -> Table:
    """The day after the US bank's first 100, with calls of four minutes and no hang-ups."""
    log = qlib.datasets.load("us-bank")
    log = log[log["arrival"].dt.normalize().rank(method="dense") <= 100]
    fit = planning.fit(log, hours="07:00-21:00", interval="30min", handling_time="4min", seed=1)
    return _priced(fit, 1, [(EACH, None), (EACH, FORMULAS), (DAILY, None), (DAILY, MIXED)])


def _replayed(calls: pd.DataFrame, day: xr.Dataset, agents: np.ndarray) -> float:
    """How often a day's real calls meet the target. Patience, and unseen lengths, are drawn."""
    rng, opens, step = np.random.default_rng(1), day.get_index("time")[0], 1800.0
    offset = (calls["arrival"] - opens).dt.total_seconds()
    calls = calls.assign(offset=offset)[offset.between(0, step * len(agents), "left")]
    calls, sizes = calls.sort_values("offset"), np.full(_REPLAYS, len(calls))
    own = np.tile(laws.elapsed(calls["start"], calls["end"]), _REPLAYS)
    drawn, patience = (
        draw_times(day[law].to_numpy(), means.to_numpy()[:_REPLAYS], sizes, rng)
        for law, means in [
            ("service_law", day["handling_time"].isel(time=0)),
            ("patience_law", day["patience"]),
        ]
    )
    arrival = np.tile(calls["offset"].to_numpy(), _REPLAYS)
    service = np.where(np.isnan(own), drawn, own)
    callers = queue.Callers(np.r_[0, np.cumsum(sizes)], arrival, service, patience, 0 * arrival)
    totals = queue.run_days(callers, np.tile(agents, (_REPLAYS, 1)), step, 20.0).sum(axis=2)
    return float(np.mean(totals[queue.IN_TIME] >= 0.8 * totals[queue.CALLS]))


def replay() -> Table:
    """The bank's days from 15 January, each planned from the calls up to the Thursday before."""
    yield "Plan", "Paid hours", "Days", "Days on target"
    log, found = qlib.datasets.load("bank"), []
    for first in pd.date_range("1999-01-15", "1999-01-31", freq="7D"):
        fit = planning.fit(log[log["arrival"] < first], hours=_BANK_HOURS, seed=1)
        days = pd.date_range(first, "1999-01-31")[:7]
        forecast = planning.forecast(fit, days, seed=1)
        plan, paid = _plan(forecast, DAILY, MIXED)
        schedules = {
            "Daily target, no shifts": (plan["need"], plan["need"].sum() / 2),
            f"Daily target, {MIXED}": (plan["agents"], paid),
            "Erlang C": (plan["erlang_c"], plan["erlang_c"].sum() / 2),
        }
        for name, (agents, paid) in schedules.items():
            for day in days:
                inside = (forecast["day"] == day).to_numpy()
                met = _replayed(log, forecast.isel(time=inside), agents[inside].to_numpy())
                found.append((name, paid / len(days), met))
    for name, rows in pd.DataFrame(found).groupby(0, sort=False):
        share = f"{rows[2].mean():.0%} ± {100 * rows[2].sem():.0f}"
        yield name, f"{rows[1].sum():,.6g}", len(rows), share


def simulated() -> Table:
    """Centres of 30 to 300 calls in the busiest half hour: a log, a fit, a plan, then the truth."""
    yield "Daily target, shifts", "Chance stated", "Chance under the true law"
    shape, found = np.interp(np.arange(20), [0, 4, 9, 13, 19], [0.3, 1, 0.6, 0.9, 0.3]), []
    history, ahead = pd.bdate_range("2030-01-07", periods=20), ["2030-02-04"]
    for seed, peak in enumerate(np.geomspace(30, 300, _CENTRES)):
        truth: dict[str, Any] = {
            "hours": "08:00-18:00",
            "handling_time": "3min",
            "patience": "5min",
        }
        truth |= {"service_law": stats.lognorm(0.9), "day_spread": 0.1, "interval_spread": 0.06}
        past = planning.scenario(peak * shape, history, draws=1, seed=seed, **truth)
        log = planning.simulate(past, np.ceil(peak * shape / 10 + 1), seed=seed)
        fit = planning.fit(log, hours=truth["hours"], seed=seed)
        forecast = planning.forecast(fit, ahead, seed=seed)
        future = planning.scenario(peak * shape, ahead, seed=_CENTRES + seed, **truth)
        for shifts in (None, MIXED):
            plan, _ = _plan(forecast, DAILY, shifts)
            true = planning.evaluate(future, plan, DAILY, by="day", seed=seed)["chance"].item()
            found.append((shifts or "none", plan["chance"][0], true))
    for name, rows in pd.DataFrame(found).groupby(0, sort=False):
        yield name, f"{rows[1].mean():.1%}", f"{rows[2].mean():.1%} ± {100 * rows[2].sem():.1f}"


if __name__ == "__main__":
    print_tables(hours, replay, simulated, large)
