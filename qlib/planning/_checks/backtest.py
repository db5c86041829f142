"""Fitting the earlier days of a log and scoring forecasts of the later ones."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import optimize, stats

from qlib._core.errors import QlibError, share, whole
from qlib._core.fit import Fit, with_notes
from qlib._core.notes import Note, misfits, warn
from qlib._core.tasks import resolve_seed
from qlib._time.dates import wall_clock
from qlib._time.windows import Hours
from qlib.logs import as_log
from qlib.planning._checks import plots, rolling
from qlib.planning._checks.entry import fit as fit_profile
from qlib.planning._checks.entry import forecast
from qlib.planning._checks.replay import overall, replay
from qlib.planning._data.counts import Counts, count_calls, end_of, share_passed
from qlib.planning._data.grid import Arrivals, Grid, choose_grid, dated
from qlib.planning._forecast.update import update

_FEWEST_DAYS = 2
_ROLLING_DRAWS, _SPLIT_DRAWS, _SPLIT_CELLS = 1000, 4000, 4_000_000
_GROWTH_TO_REFIT, _LEAST_DAYS_TO_REFIT = 0.25, 10


@dataclass(frozen=True, eq=False)
class Backtest:
    """How forecasts fared on days that they had not seen.

    Attributes:
        fit: The fit to the earlier days, with the backtest's `notes` among its own.
        level: The probability that the forecast's ranges claim.
        intervals: For each later interval: `time`, `day`, `calls`, and the `lower`, `median` and
            `upper` of the forecast from `fit` alone, with no updating.
        scores: That forecast's `coverage`, mean `width` and `interval_score` (lower is better),
            beside Poisson and negative binomial ranges around the earlier days' mean profile.
        replay: Abandonment and mean wait on the later days, `observed` and `replayed`; None
            without answer times.
        origins: The rolling forecasts: a row for each `origin` (the last day seen), `day`,
            `horizon`, `scale` ("interval" or "day") and `forecaster`, with sums over its `counts`.
        notes: Whether the rolling forecasts lost to the plain rival.
    """

    fit: Fit
    level: float
    intervals: pd.DataFrame
    scores: pd.DataFrame
    replay: pd.DataFrame | None
    origins: pd.DataFrame = field(default_factory=pd.DataFrame)
    notes: tuple[Note, ...] = ()

    @property
    def horizons(self) -> pd.DataFrame:
        """The rolling forecasts' scores by scale, horizon and forecaster, as in `summary`."""
        table = rolling.summarise(self.origins, ["scale", "horizon"])
        return table.sort_index(level=["scale", "horizon"], sort_remaining=False)

    def summary(self, horizons: Any = None) -> pd.DataFrame:
        """The rolling forecasts' scores by scale and forecaster, over these horizons or all.

        `loss` is the mean pinball loss in calls, and `relative_loss` is that over the loss of the
        same weekday's earlier counts. `coverage` is the share held by the ranges, and `bias` is how
        far the forecast's mean ran above the calls, as a share of them.
        """
        rows = self.origins
        if horizons is not None:
            rows = rows[rows["horizon"].isin(np.atleast_1d(horizons))]
        if rows.empty:
            raise QlibError(f"The horizons tested were 1 to {self.origins['horizon'].max()}.")
        return rolling.summarise(rows, ["scale"]).sort_index(level="scale", sort_remaining=False)

    def plot(self) -> Figure:
        """The later days' calls over the ranges that `fit` forecast for them."""
        return plots.backtest(self.intervals, self.level)

    def plot_horizons(self) -> Figure:
        """The rolling forecasts' loss and cover, by how far ahead they looked."""
        return plots.horizons(self.horizons, self.level)


def backtest(
    log: Any,
    days: int | None = None,
    *,
    horizon: int = 5,
    window: int | None = None,
    refit: int | None = None,
    holidays: Any = None,
    events: Any = None,
    hours: Hours | None = None,
    interval: Any = None,
    states: int = 3,
    level: float = 0.9,
    seed: int | None = None,
    progress: bool = True,
    executor: Executor | None = None,
) -> Backtest:
    """Hold back the last `days` open days (by default a third), and forecast them in two ways.

    First, all are forecast from one fit to the earlier days. Then the origin rolls on a day at a
    time: the fit is updated with that day, and forecasts the next `horizon` open days.

    Args:
        window: The most open days that a fit, or a rival, may look back. By default a fit sees all.
        refit: The days between full fits. By default, when the log has grown by a quarter.
    """
    log, seed, tail = dated(as_log(log)), resolve_seed(seed), (1 - share("level", level)) / 2
    arrivals = Arrivals(log)
    grid = choose_grid(arrivals, hours, interval)
    counts = count_calls(arrivals, grid)
    # Nothing is known past the end of the log.
    counts.exposure[-1] *= share_passed(grid, counts.days[-1], end_of(arrivals)) > 0
    held = max(1, round(len(counts.days) / 3)) if days is None else whole("days", days)
    cut, horizon = len(counts.days) - held, whole("horizon", horizon)
    if cut < _FEWEST_DAYS:
        raise QlibError(
            f"A backtest needs {_FEWEST_DAYS} days to fit and {held} to hold back, but the log has "
            f"{len(counts.days)}. Give a longer log."
        )
    back = len(counts.days) if window is None else whole("window", window, least=_FEWEST_DAYS)
    options: dict[str, Any] = {"seed": seed, "progress": progress, "executor": executor}
    options |= {"holidays": holidays, "events": events, "hours": grid.hours}
    fitter = partial(fit_profile, states=states, interval=f"{grid.step}s", **options)
    roller = _Roller(log, grid, counts, fitter, back, seed)

    fit = roller.fit(cut)
    table, scores = _from_one_fit(fit, counts.rows(slice(cut, None)), tail, seed)
    later, replayed = roller.rows(cut, len(counts.days)), None
    if not arrivals.counted and later["start"].notna().any() and "service_rate" in fit.posterior:
        replayed = overall(replay(fit, later, seed=seed))
    origins = roller.roll(fit, cut, horizon, refit and whole("refit", refit), tail)
    notes = rolling.verdict(origins)
    for note in misfits(notes):
        warn(note)
    return Backtest(with_notes(fit, notes), level, table, scores, replayed, origins, notes)


@dataclass
class _Roller:
    """A log, to be shown to the model a day at a time. Days are numbered as in `counts`."""

    log: pd.DataFrame
    grid: Grid
    counts: Counts
    fitter: Callable[..., Fit]
    window: int
    seed: int

    def __post_init__(self) -> None:
        self.opens = self.counts.days + pd.Timedelta(seconds=self.grid.opens)
        self.day = self.opens.searchsorted(wall_clock(self.log["arrival"]), side="right") - 1

    def rows(self, first: int, end: int) -> pd.DataFrame:
        return self.log[(self.day >= first) & (self.day < end)]

    def fit(self, end: int, check: bool = True) -> Fit:
        return self.fitter(self.rows(max(end - self.window, 0), end), check=check)

    def roll(
        self, fit: Fit, cut: int, horizon: int, refit: int | None, tail: float
    ) -> pd.DataFrame:
        """Forecast from each origin, starting with the `fit` to the first `cut` days."""
        counts, rows, fitted, taken = self.counts, [], cut, cut
        for seen in range(cut, len(counts.days)):
            grown = _GROWTH_TO_REFIT * min(fitted, self.window)
            if seen - fitted >= (refit or max(grown, _LEAST_DAYS_TO_REFIT)):
                fit, fitted, taken = self.fit(seen, check=False), seen, seen
            elif len(new := self.rows(taken, seen)):
                closes = self.opens[seen - 1] + pd.Timedelta(seconds=self.grid.length)
                fit, taken = update(fit, new, until=closes), seen
            ahead = counts.rows(slice(seen, seen + horizon))
            history = counts.rows(slice(max(seen - self.window, 0), seen))
            drawn = forecast(fit, ahead.days, seed=self.seed + seen, draws=_ROLLING_DRAWS)
            draws = drawn["arrivals"].to_numpy().reshape(_ROLLING_DRAWS, *ahead.calls.shape)
            for step, day in enumerate(ahead.days):
                calls, ours = ahead.calls[step], draws[:, step]
                # Closed hours would flatter the scores, unless calls came all the same.
                scored = (ahead.exposure[step] == 1) & (ours.any(axis=0) | (calls > 0))
                where = {"origin": history.days[-1], "day": day, "horizon": step + 1}
                for name, theirs in [("qlib", ours), *rolling.rivals(history, day)]:
                    found = rolling.score_day(
                        calls[scored], theirs[:, scored], tail, name == "qlib"
                    )
                    rows += [where | {"forecaster": name} | row for row in found if scored.any()]
        return pd.DataFrame(rows)


def _from_one_fit(
    fit: Fit, later: Counts, tail: float, seed: int
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """`Backtest.intervals` and `Backtest.scores`."""
    draws = int(np.clip(_SPLIT_CELLS // later.calls.size, 200, _SPLIT_DRAWS))
    ahead = forecast(fit, later.days, seed=seed, draws=draws)
    bounds = np.quantile(ahead["arrivals"], [tail, 0.5, 1 - tail], axis=0, method="inverted_cdf")
    table = pd.DataFrame(
        {
            "time": ahead["time"],
            "day": ahead["day"],
            "calls": later.calls.ravel(),
            **dict(zip(("lower", "median", "upper"), bounds, strict=True)),
        }
    )
    # Closed hours would flatter the coverage.
    scored = ahead["expected"].to_numpy().any(axis=0) & (later.exposure.ravel() == 1)
    if not scored.any():
        raise QlibError("The later days share no opening hours with the earlier ones. Hold more.")
    ranges = {"qlib": bounds[::2], **_rivals(fit, tail, len(later.days))}
    calls = table["calls"].to_numpy()[scored]
    scores = {name: _score(calls, pair[:, scored], tail) for name, pair in ranges.items()}
    return table[scored].reset_index(drop=True), pd.DataFrame(scores).T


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
