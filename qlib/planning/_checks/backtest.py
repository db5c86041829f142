"""Fitting the earlier days of a log and scoring the forecast on the later ones."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import optimize, stats

from qlib._core.errors import QlibError, share, whole
from qlib._core.fit import Fit
from qlib._core.tasks import resolve_seed
from qlib._time.windows import Hours
from qlib.logs import as_log
from qlib.planning._checks import plots
from qlib.planning._checks.replay import overall, replay
from qlib.planning._data.grid import count_on_grid, dated, is_counts, wall_clock
from qlib.planning._forecast.fit import fit as fit_profile
from qlib.planning._forecast.forecast import forecast

_FEWEST_DAYS = 2


@dataclass(frozen=True, eq=False)
class Backtest:
    """How a forecast fared on days that its fit never saw.

    Attributes:
        fit: The fit to the earlier days.
        level: The probability that the forecast's ranges claim.
        intervals: For each later interval: `time`, `day`, `calls`, and the `lower`, `median` and
            `upper` of the forecast.
        scores: `coverage`, mean `width` and `interval_score` (lower is better), for qlib and for
            Poisson and negative binomial ranges around the earlier days' mean daily profile.
        replay: Abandonment and mean wait on the later days, `observed` and `replayed`; None
            without answer times.
    """

    fit: Fit
    level: float
    intervals: pd.DataFrame
    scores: pd.DataFrame
    replay: pd.DataFrame | None

    def plot(self) -> Figure:
        """The later days' calls over the ranges that were forecast for them."""
        return plots.backtest(self.intervals, self.level)


def backtest(
    log: Any,
    days: int | None = None,
    *,
    hours: Hours | None = None,
    interval: Any = None,
    states: int = 3,
    level: float = 0.9,
    seed: int | None = None,
    progress: bool = True,
    executor: Executor | None = None,
) -> Backtest:
    """Hold back the last `days` days that have calls (by default a third), and forecast them.

    All are forecast from one fit, so the last is as far ahead as the held-back days are long.
    """
    log, seed, tail = dated(as_log(log)), resolve_seed(seed), (1 - share("level", level)) / 2
    grid, counts = count_on_grid(log, hours, interval)
    held = max(1, round(len(counts.days) / 3)) if days is None else whole("days", days)
    if len(counts.days) - held < _FEWEST_DAYS:
        raise QlibError(
            f"A backtest needs {_FEWEST_DAYS} days to fit and {held} to hold back, but the log has "
            f"{len(counts.days)}. Give a longer log."
        )
    arrival = wall_clock(log["arrival"])
    later = np.asarray(arrival >= grid.times(counts.days[-held:])[0])
    options: dict[str, Any] = {"seed": seed, "progress": progress, "executor": executor}
    fit = fit_profile(log[~later], states, hours=grid.hours, interval=f"{grid.step}s", **options)
    ahead = forecast(fit, counts.days[-held:], seed=seed, draws=4000)
    bounds = np.quantile(ahead["arrivals"], [tail, 0.5, 1 - tail], axis=0, method="inverted_cdf")
    table = pd.DataFrame(
        {
            "time": ahead["time"],
            "day": ahead["day"],
            "calls": counts.calls[-held:].ravel(),
            **dict(zip(("lower", "median", "upper"), bounds, strict=True)),
        }
    )
    # Closed hours would flatter the coverage, and nothing is known past the end of the log.
    scored = (
        (ahead["expected"].max("draw").to_numpy() > 0)
        & (counts.exposure[-held:].ravel() == 1)
        & np.asarray(table["time"] <= arrival.max())
    )
    if not scored.any():
        raise QlibError("The later days share no opening hours with the earlier ones. Hold more.")
    ranges = {"qlib": bounds[::2], **_rivals(fit, tail, held)}
    calls = table["calls"].to_numpy()[scored]
    scores = {name: _score(calls, pair[:, scored], tail) for name, pair in ranges.items()}
    answered = not is_counts(log) and log["start"][later].notna().any()
    replayed = None
    if answered and "service_rate" in fit.posterior:
        replayed = overall(replay(fit, log[later], seed=seed))
    return Backtest(
        fit, level, table[scored].reset_index(drop=True), pd.DataFrame(scores).T, replayed
    )


def _rivals(fit: Fit, tail: float, days: int) -> dict[str, np.ndarray]:
    """Ranges (2, time) around the mean daily profile, the second with its likeliest dispersion."""
    exposure = fit.data["exposure"].to_numpy()
    calls, seen = fit.data["calls"].to_numpy(), exposure > 0
    profile = (calls * seen).sum(axis=0) / np.maximum(exposure.sum(axis=0), 1e-9) + 1e-9

    def law(log_size: float, mean: np.ndarray) -> Any:
        return stats.nbinom(np.exp(log_size), 1 / (1 + mean / np.exp(log_size)))

    best = optimize.minimize_scalar(
        lambda size: -law(size, (profile * exposure)[seen]).logpmf(calls[seen].round()).sum(),
        bounds=(-3, 12),
    )
    levels, means = np.array([[tail], [1 - tail]]), np.tile(profile, days)
    return {
        "negative binomial": law(best.x, means).ppf(levels),
        "Poisson": stats.poisson.ppf(levels, means),
    }


def _score(calls: np.ndarray, bounds: np.ndarray, tail: float) -> dict[str, float]:
    lower, upper = bounds
    miss = np.maximum(lower - calls, 0) + np.maximum(calls - upper, 0)
    return {
        "coverage": float(np.mean(miss == 0)),
        "width": float(np.mean(upper - lower)),
        "interval_score": float(np.mean(upper - lower + miss / tail)),
    }
