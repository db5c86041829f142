"""The agents effectively available, read from a log, and the log's own arrivals replayed."""

from typing import Any

import numpy as np
import pandas as pd

from qlib._core.errors import QlibError, whole
from qlib._core.fit import Fit, expect
from qlib._core.tasks import checkpoint, generators
from qlib._time.clock import Clock
from qlib._time.windows import Hours
from qlib.logs import as_log
from qlib.planning._data import laws
from qlib.planning._data.calls import calls_of
from qlib.planning._data.grid import Arrivals, Grid, choose_grid, dated, is_counts, wall_clock
from qlib.planning._staffing import queue
from qlib.planning._staffing.days import draw_times, schedule

_AT_ONCE = 2_000_000  # simulated callers


def _with_answers(log: pd.DataFrame) -> pd.DataFrame:
    """The log, which must be of calls and show when they were answered."""
    if is_counts(log) or log["start"].isna().all():
        raise QlibError(
            "This needs the time at which each call was answered, which the log does not have."
        )
    return log


def effective_agents(log: Any, *, hours: Hours | None = None, interval: Any = None) -> pd.Series:
    """The number of agents able to take a call, in each interval of each day of a log.

    While somebody waits, nobody able is idle, so the number is the number busy. In a spell with no
    queue it is the most that were busy then, or the mean of its values at the spell's two ends if
    that is larger. An interval's figure is the average over its talk time, since breaks taken
    when it is quiet cost callers little. Agents who are never needed cannot be seen.
    """
    log = _with_answers(dated(as_log(log)))
    grid = choose_grid(Arrivals(log), hours, interval)
    return _effective(log, grid, *grid.place(log["arrival"]))


def _effective(
    log: pd.DataFrame, grid: Grid, day: pd.DatetimeIndex, offset: np.ndarray
) -> pd.Series:
    """`effective_agents`, given each call's day and its seconds since opening."""
    days = day[offset < grid.length].unique().sort_values()
    if days.empty:
        raise QlibError(f"Nobody arrives within the hours {'-'.join(grid.hours)}. Check them.")
    times = grid.times(days)
    opens = np.asarray((times - times[0]).total_seconds())
    arrival, start, end = (
        np.asarray((wall_clock(log[name]) - times[0]).total_seconds())
        for name in ("arrival", "start", "end")
    )
    served, left = np.isfinite(start), np.where(np.isfinite(start), start, end)
    # A call that was served took up an agent even if its end is not recorded; one that is merely
    # unfinished cannot be told from a broken record, and is left out.
    untimed = (log["outcome"] == "served").to_numpy() & np.isnan(end)
    if np.isfinite(end - start).any():
        end = np.where(untimed, start + np.nanmean(end - start), end)
    ended, queued = served & np.isfinite(end), left > arrival
    moments = np.unique(
        np.r_[arrival, left[np.isfinite(left)], end[ended], opens, opens + grid.step]
    )
    busy = _present(start[ended], end[ended], moments[:-1])
    waiting = _present(arrival[queued], left[queued], moments[:-1]) > 0
    able = _fill_spells(busy, waiting, np.isin(moments[:-1], np.r_[opens, opens + grid.step]))

    def integral(values: np.ndarray) -> np.ndarray:
        area = np.r_[0, np.cumsum(values * np.diff(moments))]
        return np.interp(opens + grid.step, moments, area) - np.interp(opens, moments, area)

    # Rounding keeps a constant number of agents exactly whole.
    mean = np.round(integral(able * busy) / np.maximum(integral(busy), 1e-9), 6)
    return pd.Series(mean, times.rename("time"), name="agents")


def _present(entries: np.ndarray, exits: np.ndarray, moments: np.ndarray) -> np.ndarray:
    entered, gone = (np.searchsorted(np.sort(t), moments, side="right") for t in (entries, exits))
    return entered - gone


def _fill_spells(busy: np.ndarray, waiting: np.ndarray, boundary: np.ndarray) -> np.ndarray:
    begins = boundary | np.r_[True, waiting[1:] != waiting[:-1]]
    peak = np.maximum.reduceat(busy, np.flatnonzero(begins))[np.cumsum(begins) - 1]
    interval = np.cumsum(boundary)
    known = pd.Series(np.where(waiting, busy, np.nan)).groupby(interval)
    ends = pd.concat([known.ffill(), known.bfill()], axis=1).mean(axis=1).to_numpy()
    return np.where(waiting, busy, np.fmax(peak, ends))


def replay(
    fit: Fit,
    log: Any = None,
    agents: Any = None,
    *,
    redraw_service: bool = False,
    runs: int = 100,
    seed: int | None = None,
) -> pd.DataFrame:
    """Run a log's own calls through the simulator, with patience drawn from a fit.

    Args:
        log: Calls with answer times, such as those of later days. By default, the fit's own.
        agents: As for `evaluate`; by default, `effective_agents` of this log.
        redraw_service: Draw every handling time from the fit. Otherwise calls keep their own, and
            only those that were never answered get a drawn one.

    Returns:
        For each day, the `calls`, and the `abandonment` and `mean_wait_seconds` of all callers,
        as `observed_` and as `replayed_` (the mean of the runs).
    """
    log = calls_of(expect(fit, "planning"), log)
    if log is None:
        raise QlibError("This fit holds no single calls. Give calls with answer times as `log`.")
    log = _with_answers(log)
    grid, count = Grid(**fit.info["grid"]), whole("runs", runs)
    if "service_rate" not in fit.posterior:
        raise QlibError("This fit has no handling time. Fit a log with answer times, or give one.")
    day, offset = grid.place(log["arrival"])
    staffed = _effective(log, grid, day, offset)
    given = staffed if agents is None else agents
    schedules = schedule(given, pd.DatetimeIndex(staffed.index), grid.intervals)
    wait, abandoned = laws.waits(log)
    service = np.nan if redraw_service else laws.elapsed(log["start"], log["end"])
    columns = {"offset": offset, "wait": wait, "abandoned": abandoned, "service": service}
    days = dict(list(pd.DataFrame(columns, day)[offset < grid.length].groupby(level=0)))
    rows, resolution = {}, float(log.attrs.get("resolution", 0.0))
    for (date, calls), present, rng in zip(
        days.items(), schedules.reshape(len(days), -1), generators(seed, len(days)), strict=True
    ):
        batches = np.array_split(np.arange(count), min(count, 1 + count * len(calls) // _AT_ONCE))
        totals = [_run(calls, resolution, present, fit, len(batch), rng) for batch in batches]
        means, known = np.sum(totals, axis=0) / count / len(calls), calls[calls["wait"].notna()]
        rows[date] = {
            "calls": len(calls),
            "observed_abandonment": calls["abandoned"][
                calls["wait"].notna() | calls["abandoned"]
            ].mean(),
            "replayed_abandonment": means[queue.ABANDONED],
            "observed_mean_wait_seconds": known["wait"].mean(),
            "replayed_mean_wait_seconds": means[queue.WAIT],
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("day")


def overall(replayed: pd.DataFrame) -> pd.DataFrame:
    """A replay's days pooled: each measure as `observed`, as `replayed`, and their `ratio`."""
    known = replayed.dropna()
    means = known.mul(known["calls"], axis=0).sum() / known["calls"].sum()
    names = ["abandonment", "mean_wait_seconds"]
    kinds = {kind: [means[f"{kind}_{name}"] for name in names] for kind in ("observed", "replayed")}
    table = pd.DataFrame(kinds, names)
    return table.assign(ratio=table["replayed"] / table["observed"])


def _run(
    calls: pd.DataFrame,
    resolution: float,
    agents: np.ndarray,
    fit: Fit,
    runs: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """The simulator's five totals over this many runs of one day."""
    checkpoint()
    unit = Clock.from_json(fit.info["clock"]).seconds
    sizes = np.full(runs, len(calls))

    def drawn(law: str, rate: str) -> np.ndarray:
        if rate not in fit.posterior:
            return np.full(sizes.sum(), np.inf)
        means = unit / rng.choice(fit[rate].to_numpy().ravel(), runs)
        return draw_times(fit.data[law].to_numpy(), means, sizes, rng)

    arrival = calls["offset"].to_numpy() + resolution * rng.random((runs, len(calls)))
    order = np.argsort(arrival, axis=1, kind="stable")
    own = calls["service"].to_numpy()[order].ravel()
    callers = queue.Callers(
        np.r_[0, np.cumsum(sizes)],
        np.take_along_axis(arrival, order, axis=1).ravel(),
        np.where(np.isnan(own), drawn("service_law", "service_rate"), own),
        drawn("patience_law", "abandonment_rate"),
        np.empty(arrival.size),
    )
    present = (agents + rng.random((runs, 1))).astype(np.int64)
    return queue.run_days(callers, present, fit.info["grid"]["step"], 0.0).sum(axis=(1, 2))
