"""A forecast's days, run through the simulator: the outcome of a schedule, and simulated logs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qlib._core.errors import QlibError, one_of, share, whole
from qlib._core.limits import SERVERS
from qlib._core.tasks import checkpoint, generators, map_tasks, resolve_seed
from qlib.planning._staffing import queue
from qlib.planning._staffing.queue import ABANDONED, CALLS, IN_TIME, WAIT, WORK, Callers
from qlib.planning._staffing.targets import DEFAULT_TARGET, Limits, Measures, Target

_NEEDED = ("arrivals", "expected", "handling_time", "patience", "service_law", "patience_law")
_SERVICE = ("service_level", "abandonment", "mean_wait_seconds")
_CALLERS_A_DAY, _FEWEST_RUNS, _MOST_RUNS = 2_000_000, 200, 1000
_MOST_CALLERS = 20_000_000


def split_days(forecast: Any) -> list[xr.Dataset]:
    """Check a forecast for planning, and cut it into its unbroken stretches of one day each."""
    if not isinstance(forecast, xr.Dataset) or not all(name in forecast for name in _NEEDED):
        raise QlibError("This needs the result of qlib.planning.forecast or scenario.")
    if forecast["arrivals"].dims != ("draw", "time") or not forecast["arrivals"].size:
        raise QlibError("The forecast must keep dims (draw, time), with at least one of each.")
    if forecast["handling_time"].isnull().any():
        raise QlibError(
            "The log does not show how long calls take, so agents cannot be planned from it. Use "
            'qlib.planning.fit(log, handling_time="3min") with your own figure, and forecast that.'
        )
    gaps = np.diff(forecast["time"].to_numpy()) / np.timedelta64(1, "s")
    days = forecast["day"].to_numpy()
    breaks = (gaps != forecast.attrs["interval_seconds"]) | (days[1:] != days[:-1])
    pieces = np.split(np.arange(len(days)), np.flatnonzero(breaks) + 1)
    return [forecast.isel(time=slice(piece[0], piece[-1] + 1)) for piece in pieces]


def busiest(days: list[xr.Dataset]) -> float:
    """The most calls expected on any one day."""
    return max(float(day["arrivals"].mean("draw").sum()) for day in days)


def choose_runs(days: list[xr.Dataset], runs: int | None) -> int:
    """How many times to simulate each day: fewer for a large centre, to bound the time taken."""
    calls, available = busiest(days) + 1, days[0].sizes["draw"]
    if runs is None:
        runs = min(available, int(np.clip(_CALLERS_A_DAY / calls, _FEWEST_RUNS, _MOST_RUNS)))
    if whole("runs", runs) > available:
        raise QlibError(f"runs is {runs}, but the forecast has {available} draws. Ask for more.")
    if runs * calls > _MOST_CALLERS:
        raise QlibError(
            f"{runs:,} runs of {calls:,.0f} calls a day pass qlib's limit of {_MOST_CALLERS:,} "
            "simulated calls at a time. Lower `runs`."
        )
    return int(runs)


def draw_times(
    law: np.ndarray, means: np.ndarray, counts: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """`counts[i]` times from a table of quantiles, scaled by `means[i]`, for each i in turn."""
    picks = rng.integers(len(law), size=int(counts.sum()), dtype=np.uint16)
    # A time of exactly zero would turn an endless patience into NaN.
    return np.maximum(law, 1e-12)[picks] * np.repeat(means.ravel(), counts.ravel())


class Day:
    """Many runs of one day. Every schedule meets the same callers, so comparisons are sharp."""

    def __init__(self, day: xr.Dataset, runs: int, rng: np.random.Generator) -> None:
        day = day.isel(draw=slice(runs))
        counts = np.array(day["arrivals"], np.int64, order="C")
        if counts.min() < 0:
            raise QlibError("The forecast's arrivals must be whole numbers from zero.")
        sizes = counts.sum(axis=1)
        self.step = float(day.attrs["interval_seconds"])
        gaps = rng.standard_exponential(sizes.sum() + counts.size)
        self.callers = Callers(
            np.r_[0, np.cumsum(sizes)],
            queue.spread_arrivals(counts, self.step, gaps),
            draw_times(day["service_law"].to_numpy(), day["handling_time"].to_numpy(), counts, rng),
            draw_times(day["patience_law"].to_numpy(), day["patience"].to_numpy(), sizes, rng),
            np.empty(sizes.sum()),
        )
        self.rounding = rng.random((runs, 1))

    def run(self, agents: np.ndarray, within: float) -> np.ndarray:
        """Totals (5, run, interval). 7.25 agents are 8 in a quarter of the runs and otherwise 7."""
        checkpoint()
        present = (agents + self.rounding).astype(np.int64)
        return queue.run_days(self.callers, present, self.step, within)


def measures(totals: np.ndarray) -> Measures:
    """Shares and the mean wait from totals; NaN where nobody called."""
    calls = np.where(totals[CALLS] > 0, totals[CALLS], np.nan)
    return Measures(totals[IN_TIME] / calls, totals[ABANDONED] / calls, totals[WAIT] / calls)


def schedule(agents: Any, times: pd.DatetimeIndex, per_day: int) -> np.ndarray:
    """Agents for each of `times`, from a plan, a number, one day's list, or the whole list."""
    if isinstance(agents, pd.DataFrame) and {"time", "agents"} <= set(agents):
        agents = pd.Series(agents["agents"].to_numpy(), pd.DatetimeIndex(agents["time"]))
    try:
        if isinstance(agents, pd.Series) and isinstance(agents.index, pd.DatetimeIndex):
            agents = agents.tz_localize(None).reindex(times)
        values = np.asarray(agents, float).ravel()
    except (TypeError, ValueError):
        values = np.array([np.nan])
    usable = ((values >= 0) & (values <= SERVERS)).all()
    if not usable or len(values) not in (1, per_day, len(times)):
        raise QlibError(
            f"agents must be from 0 to {SERVERS:,} in every interval: one number, a plan "
            f"for these times, or a list of {per_day} (one day) or {len(times)} (all days)."
        )
    return np.resize(values, len(times))


def _by_day(forecast: xr.Dataset, days: list[xr.Dataset], agents: Any) -> list[np.ndarray]:
    sizes = [day.sizes["time"] for day in days]
    per_day = sizes[0] if len(set(sizes)) == 1 else sum(sizes)
    return np.split(schedule(agents, forecast.get_index("time"), per_day), np.cumsum(sizes)[:-1])


def evaluate(
    forecast: xr.Dataset,
    agents: Any,
    target: Target = DEFAULT_TARGET,
    *,
    by: str = "interval",
    level: float = 0.9,
    runs: int | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """The outcome of a schedule, by simulating whole days so that queues carry over.

    Args:
        agents: Agents taking calls: a plan from `staff`, a number, or a list for one day or all.
        by: One row per "interval" or per "day", or one for "all". Callers count where they arrive.
        level: The probability held by the `_lower` and `_upper` columns.

    Returns:
        `time`, `agents`, `calls`, the `chance` of meeting the target, `occupancy`, and the
        `service_level`, `abandonment` and `mean_wait_seconds` over all runs, each with its range.
    """
    days, limits = split_days(forecast), Limits.of(target)
    tail, count = (1 - share("level", level)) / 2, choose_runs(days, runs)
    times, schedules = forecast.get_index("time"), _by_day(forecast, days, agents)
    starts = {
        "interval": np.arange(len(times)),
        "day": np.unique(forecast["day"].to_numpy(), return_index=True)[1],
        "all": np.array([0]),
    }[one_of("grouping", by, ("interval", "day", "all"))]
    parts = map_tasks(
        lambda item: Day(item[0], count, item[2]).run(item[1], limits.within),
        list(zip(days, schedules, generators(seed, len(days)), strict=True)),
        label="Simulating",
        progress=progress,
    )
    totals = np.add.reduceat(np.concatenate(parts, axis=2), starts, axis=2)
    staffed = np.add.reduceat(np.concatenate(schedules), starts)
    table = pd.DataFrame(
        {
            "time": times[starts],
            "agents": staffed / np.diff(starts, append=len(times)),
            "calls": totals[CALLS].mean(axis=0),
            "chance": limits.met(measures(totals)).mean(axis=0),
            "occupancy": occupancy(totals, staffed * forecast.attrs["interval_seconds"]),
        }
    )
    for name, pooled, each in zip(
        _SERVICE, measures(totals.sum(axis=1)), measures(totals), strict=True
    ):
        table[name] = pooled
        bounds = pd.DataFrame(each).quantile([tail, 1 - tail]).to_numpy()
        table[f"{name}_lower"], table[f"{name}_upper"] = bounds
    return table


def compare_schedules(
    forecast: xr.Dataset,
    schedules: Mapping[str, Any],
    target: Target = DEFAULT_TARGET,
    *,
    runs: int | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """How several schedules fare against the same simulated callers.

    Args:
        schedules: Each schedule by name, in any form that `evaluate` takes.

    Returns:
        A row per schedule: `agent_hours`; `on_target`, the expected share of the open intervals
        that meet the target; and all callers' `service_level`, `abandonment` and
        `mean_wait_seconds`.
    """
    if not isinstance(schedules, Mapping) or not schedules:
        raise QlibError('Give the schedules by name, as in {"the plan": plan, "flat": 7}.')
    seed, rows = resolve_seed(seed), []
    for agents in schedules.values():
        table = evaluate(forecast, agents, target, runs=runs, seed=seed, progress=progress)
        hours = table["agents"].sum() * forecast.attrs["interval_seconds"] / 3600
        busy = table[table["calls"] > 0]
        weights = busy["calls"] / busy["calls"].sum()
        service = busy[list(_SERVICE)].mul(weights, axis=0).sum(min_count=1)
        rows.append({"agent_hours": hours, "on_target": busy["chance"].mean(), **service})
    return pd.DataFrame(rows, index=list(schedules))


def occupancy(totals: np.ndarray, agent_seconds: np.ndarray) -> np.ndarray:
    """The handling time of the calls that were answered, over the agents' time."""
    return totals[WORK].mean(axis=0) / np.where(agent_seconds > 0, agent_seconds, np.nan)


def simulate(forecast: xr.Dataset, agents: Any, *, seed: int | None = None) -> pd.DataFrame:
    """A simulated log of one draw, picked by the seed, of a forecast or a `scenario`.

    `agents` is as for `evaluate`. The log has the columns that `qlib.read_log` gives.
    """
    days = split_days(forecast)
    picker, *rngs = generators(seed, len(days) + 1)
    draw, parts = picker.integers(forecast.sizes["draw"]), []
    for data, staffed, rng in zip(days, _by_day(forecast, days, agents), rngs, strict=True):
        data = data.isel(draw=[draw])
        day = Day(data, choose_runs([data], 1), rng)
        day.run(staffed, 0.0)
        _, arrival, service, patience, offered = day.callers
        served = (offered - arrival <= patience) & (offered < np.inf)
        cut_off = np.where(offered < np.inf, np.inf, day.step * len(staffed))
        times = {
            "arrival": arrival,
            "start": np.where(served, offered, np.nan),
            "end": np.where(served, offered + service, np.minimum(arrival + patience, cut_off)),
        }
        opens = data.get_index("time")[0]
        part = pd.DataFrame(
            {
                name: opens + pd.to_timedelta(np.round(t * 1e6), unit="us")
                for name, t in times.items()
            }
        )
        parts.append(part.assign(outcome=np.where(served, "served", "abandoned")))
    return pd.concat(parts, ignore_index=True)
