"""The forecast by time of day, and how far to trust it."""

from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr

from qlib import planning
from qlib._core.checks import Checks
from qlib._core.fit import Fit
from qlib._core.notes import Note, as_notes
from qlib.analyses.calls._goal import Goal

_FEWEST_DAYS_TO_TEST, _MOST_DAYS_HELD = 6, 10
# The share of counts that 90% ranges may hold and still be about as promised.
_LEAST_COVERAGE, _MOST_COVERAGE = 0.85, 0.96


@dataclass(frozen=True, eq=False)
class TimeOfDay:
    """A forecast of the days ahead.

    Attributes:
        fit, checks, forecast: From `planning.fit`, `planning.check` and `planning.forecast`.
        backtest: A forecast of the log's last `held_days` from the rest; None for a short log.
    """

    fit: Fit
    checks: Checks
    forecast: xr.Dataset
    backtest: planning.Backtest | None
    held_days: int

    @property
    def notes(self) -> tuple[Note, ...]:
        """What to know about the fit and the forecast."""
        return as_notes(self.forecast.attrs["notes"])

    @property
    def outlook(self) -> pd.DataFrame:
        """The median calls in each interval, and their 90% range."""
        spread = self.forecast["arrivals"].quantile(
            [0.05, 0.5, 0.95], "draw", method="inverted_cdf"
        )
        columns = ["calls_lower", "calls", "calls_upper"]
        return pd.DataFrame(spread.T, self.forecast["time"].to_index(), columns).reset_index()

    @property
    def backtest_verdict(self) -> str | None:
        """Whether the backtest's 90% ranges held enough of the counts, as a sentence."""
        if self.backtest is None:
            return None
        coverage = self.backtest.scores["coverage"]["qlib"]
        if coverage < _LEAST_COVERAGE:
            return "That is too few: the later days changed in a way that could not be foreseen."
        if coverage > _MOST_COVERAGE:
            return "That is more than promised, so the plan may be on the generous side."
        return "That is about as promised."


def forecast_by_time_of_day(
    log: pd.DataFrame, fit: Fit, days: Any, goal: Goal, grid: dict[str, Any], seed: int | None
) -> TimeOfDay:
    """Forecast and test a `planning` fit of this log, made with the options `grid`."""
    forecast = planning.forecast(fit, days, seed=seed)
    backtest = None
    checks = planning.check(fit, target=goal.aim, probability=goal.probability, seed=seed)
    seen, held = fit.data.sizes["day"], 0
    if seen >= _FEWEST_DAYS_TO_TEST:
        held = min(round(seen / 3), _MOST_DAYS_HELD)
        backtest = planning.backtest(log, held, **grid, seed=seed)
    return TimeOfDay(fit, checks, forecast, backtest, held)
