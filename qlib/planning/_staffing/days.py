"""A forecast's days, weeks and unbroken stretches, and schedules laid on its intervals."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qlib._core.errors import QlibError, whole
from qlib._core.limits import SERVERS
from qlib.planning._data.grid import DAY
from qlib.planning._data.profile import HOW_TO_GIVE
from qlib.planning._staffing.queue import scale_picks

_NEEDED = ("arrivals", "expected", "handling_time", "patience", "service_law", "patience_law")
_CALLERS_A_DAY, _FEWEST_RUNS, _MOST_RUNS = 2_000_000, 200, 1000
_MOST_CALLERS = 20_000_000


def split_days(forecast: Any) -> list[xr.Dataset]:
    """Check a forecast for planning, and cut it into its unbroken stretches of one day each."""
    if not isinstance(forecast, xr.Dataset) or not all(name in forecast for name in _NEEDED):
        raise QlibError("This needs the result of qlib.planning.forecast or scenario.")
    if forecast["arrivals"].dims != ("draw", "time") or not forecast["arrivals"].size:
        raise QlibError("The forecast must keep dims (draw, time), with at least one of each.")
    if forecast.attrs["interval_seconds"] >= DAY:
        raise QlibError(f"Daily totals cannot be staffed. {HOW_TO_GIVE} Pass it to `forecast`.")
    if forecast["handling_time"].isnull().any():
        raise QlibError(
            "The log does not show how long calls take, so agents cannot be planned from it. Use "
            'qlib.planning.fit(log, handling_time="3min") with your own figure, and forecast that.'
        )
    breaks = ~_follows(forecast) | (np.diff(periods(forecast, "day")) > 0)
    pieces = np.split(np.arange(forecast.sizes["time"]), np.flatnonzero(breaks) + 1)
    return [forecast.isel(time=slice(piece[0], piece[-1] + 1)) for piece in pieces]


def _follows(forecast: xr.Dataset) -> np.ndarray:
    """Whether each interval after the first begins just as the one before it ends."""
    gaps = np.diff(forecast["time"].to_numpy()) / np.timedelta64(1, "s")
    return gaps == forecast.attrs["interval_seconds"]


def is_open(forecast: xr.Dataset) -> np.ndarray:
    """Whether anyone may call in each interval."""
    return forecast["expected"].to_numpy().max(axis=0) > 0


def stretches(forecast: xr.Dataset) -> np.ndarray:
    """Number each interval by its stretch: a run of time through which the queue carries on.

    A stretch is a day, or several days where the centre is open on both sides of their boundary.
    """
    opened, same_day = is_open(forecast), np.diff(periods(forecast, "day")) == 0
    carries_on = _follows(forecast) & (same_day | (opened[:-1] & opened[1:]))
    return np.r_[0, np.cumsum(~carries_on)]


def periods(forecast: xr.Dataset, per: str) -> np.ndarray:
    """Number each interval by its "interval", "day" or "week", from zero; "all" is one period."""
    days = forecast["day"].to_numpy()
    elapsed = (days - days[0]) // np.timedelta64(1, "D")
    labels = {
        "interval": np.arange(len(days)),
        "day": elapsed,
        "week": elapsed // 7,
        "all": np.zeros(len(days)),
    }
    return pd.factorize(labels[per])[0]


def firsts(labels: np.ndarray) -> np.ndarray:
    """Where each run of equal labels begins."""
    return np.flatnonzero(np.r_[True, np.diff(labels) != 0])


def pooled(values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Sums over each period, of values whose last axis is the interval."""
    return np.add.reduceat(values, firsts(labels), axis=-1)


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
    times = np.empty(len(picks))
    # A time of exactly zero would turn an endless patience into NaN.
    scale_picks(np.maximum(law, 1e-12), picks, means.astype(float).ravel(), counts.flatten(), times)
    return times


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


def schedule_for(forecast: xr.Dataset, agents: Any) -> np.ndarray:
    """`schedule`, for the times of a forecast."""
    sizes = np.bincount(periods(forecast, "day"))
    per_day = sizes[0] if len(set(sizes)) == 1 else sizes.sum()
    return schedule(agents, forecast.get_index("time"), per_day)
