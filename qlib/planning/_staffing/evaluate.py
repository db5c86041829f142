"""A forecast's days, run through the simulator: the outcome of a schedule, and simulated logs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qlib._core.errors import QlibError, one_of, share
from qlib._core.tasks import generators, map_tasks
from qlib.planning._staffing import queue
from qlib.planning._staffing.callers import Backlog, Stretch
from qlib.planning._staffing.days import (
    choose_runs,
    firsts,
    periods,
    pooled,
    schedule_for,
    split_days,
    stretches,
)
from qlib.planning._staffing.queue import CALLS
from qlib.planning._staffing.targets import DEFAULT_TARGET, PERIODS, Limits, Target
from qlib.planning._staffing.trial import SERVICE, Simulation, measures, occupancy


def evaluate(
    forecast: xr.Dataset,
    agents: Any,
    target: Target = DEFAULT_TARGET,
    *,
    by: str = "interval",
    level: float = 0.9,
    backlog: int | Backlog | None = None,
    runs: int | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """The outcome of a schedule, by simulating whole days so that queues carry over.

    Args:
        agents: Agents taking calls: a plan from `staff`, a number, or a list for one day or all.
        by: One row per "interval", "day" or "week", or one for "all". Each row's callers are
            judged together, whatever the target's `per`. Callers count where they arrive.
        backlog: The callers waiting as the first interval opens, or a `Backlog`.
        level: The probability held by the `_lower` and `_upper` columns.

    Returns:
        `time`, `agents`, `calls`, the `chance` of meeting the target, `occupancy`, and the
        `service_level`, `abandonment` and `mean_wait_seconds` over all runs, each with its range.
    """
    days, limits = split_days(forecast), Limits.of(target)
    tail, count = (1 - share("level", level)) / 2, choose_runs(days, runs)
    labels = periods(forecast, one_of("grouping", by, (*PERIODS, "all")))
    schedule = schedule_for(forecast, agents)
    (played,) = _play(forecast, [schedule], limits.within, count, backlog, seed, progress)
    totals, staffed = pooled(played, labels), pooled(schedule, labels)
    table = pd.DataFrame(
        {
            "time": forecast.get_index("time")[firsts(labels)],
            "agents": staffed / np.bincount(labels),
            "calls": totals[CALLS].mean(axis=0),
            "chance": limits.met(measures(totals)).mean(axis=0),
            "occupancy": occupancy(totals, staffed * forecast.attrs["interval_seconds"]),
        }
    )
    for name, overall, each in zip(
        SERVICE, measures(totals.sum(axis=1)), measures(totals), strict=True
    ):
        table[name] = overall
        bounds = pd.DataFrame(each).quantile([tail, 1 - tail]).to_numpy()
        table[f"{name}_lower"], table[f"{name}_upper"] = bounds
    return table


def compare_schedules(
    forecast: xr.Dataset,
    schedules: Mapping[str, Any],
    target: Target = DEFAULT_TARGET,
    *,
    backlog: int | Backlog | None = None,
    runs: int | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """How several schedules fare against the same simulated callers.

    Args:
        schedules: Each schedule by name, in any form that `evaluate` takes.

    Returns:
        A row per schedule: `agent_hours` on the phones; `on_target`, the expected share of the open
        intervals (or of the target's days or weeks) that meet the target; and all callers'
        `service_level`, `abandonment` and `mean_wait_seconds`.
    """
    if not isinstance(schedules, Mapping) or not schedules:
        raise QlibError('Give the schedules by name, as in {"the plan": plan, "flat": 7}.')
    count, limits = choose_runs(split_days(forecast), runs), Limits.of(target)
    listed, rows = [schedule_for(forecast, agents) for agents in schedules.values()], []
    played = _play(forecast, listed, limits.within, count, backlog, seed, progress)
    for agents, totals in zip(listed, played, strict=True):
        by_period = pooled(totals, periods(forecast, target.per))
        met = limits.met(measures(by_period))[:, by_period[CALLS].any(axis=0)]
        service = map(float, measures(totals.sum(axis=(1, 2))))
        rows.append(
            {
                "agent_hours": agents.sum() * forecast.attrs["interval_seconds"] / 3600,
                "on_target": met.mean() if met.size else np.nan,
                **dict(zip(SERVICE, service, strict=True)),
            }
        )
    return pd.DataFrame(rows, index=list(schedules))


def _play(
    forecast: xr.Dataset,
    schedules: list[np.ndarray],
    within: float,
    runs: int,
    backlog: Any,
    seed: int | None,
    progress: bool,
) -> list[np.ndarray]:
    """Each schedule's totals (5, run, interval), against the same callers."""
    labels, waiting = stretches(forecast), Backlog.of(backlog, forecast)
    rngs = generators(seed, labels[-1] + 1)

    def play(label: int) -> list[np.ndarray]:
        inside = labels == label
        data = forecast.isel(draw=slice(runs), time=inside)
        stretch = Stretch.of(data, waiting if label == 0 else None)
        trial = Simulation.of([stretch], [rngs[label]], keep=len(schedules) > 1)
        return [trial.run(agents[inside], within) for agents in schedules]

    parts = map_tasks(play, range(len(rngs)), label="Simulating", progress=progress)
    return [np.concatenate(pieces, axis=2) for pieces in zip(*parts, strict=True)]


def simulate(forecast: xr.Dataset, agents: Any, *, seed: int | None = None) -> pd.DataFrame:
    """A simulated log of one draw, picked by the seed, of a forecast or a `scenario`.

    `agents` is as for `evaluate`. The log has the columns that `qlib.read_log` gives.
    """
    choose_runs(split_days(forecast), 1)
    labels, schedule = stretches(forecast), schedule_for(forecast, agents)
    picker, *rngs = generators(seed, labels[-1] + 2)
    draw, parts = picker.integers(forecast.sizes["draw"]), []
    for label, rng in enumerate(rngs):
        data, staffed = forecast.isel(draw=[draw], time=labels == label), schedule[labels == label]
        stretch = Stretch.of(data)
        callers = stretch.draw(np.array([0]), rng)
        present = (staffed + rng.random((1, 1))).astype(np.int64)
        queue.run_days(callers, present, stretch.step, 0.0)
        _, arrival, service, patience, offered = callers
        served = (offered - arrival <= patience) & (offered < np.inf)
        cut_off = np.where(offered < np.inf, np.inf, stretch.step * len(staffed))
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
