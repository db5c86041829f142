"""The forecast by time of day, and how far to trust it."""

from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr

from qlib import planning
from qlib._core.checks import Checks
from qlib._core.fit import Fit
from qlib._core.notes import Note, as_notes
from qlib._time.clock import Clock
from qlib.analyses.calls._goal import Goal
from qlib.planning._data.grid import DAY, Arrivals, dated
from qlib.planning._data.profile import HOW_TO_GIVE

_FEWEST_DAYS_TO_TEST, _MOST_DAYS_HELD = 6, 10
# The share of counts that 90% ranges may hold and still be about as promised.
_LEAST_COVERAGE, _MOST_COVERAGE = 0.85, 0.96


@dataclass(frozen=True, eq=False)
class TimeOfDay:
    """A forecast of the days ahead.

    Attributes:
        fit, checks, forecast: From `planning.fit`, `planning.check` and `planning.forecast`.
        backtest: Forecasts of the log's last `held_days`; None for a short log.
    """

    fit: Fit
    checks: Checks
    forecast: xr.Dataset
    backtest: planning.Backtest | None
    held_days: int

    @property
    def notes(self) -> tuple[Note, ...]:
        """What to know about the fit, the forecast and its backtest."""
        return as_notes(
            [*self.forecast.attrs["notes"], *(self.backtest.notes if self.backtest else ())]
        )

    @property
    def outlook(self) -> pd.DataFrame:
        """The median calls in each interval, and their 90% range."""
        spread = self.forecast["arrivals"].quantile(
            [0.05, 0.5, 0.95], "draw", method="inverted_cdf"
        )
        columns = ["calls_lower", "calls", "calls_upper"]
        return pd.DataFrame(spread.T, self.forecast["time"].to_index(), columns).reset_index()

    @property
    def daily_totals(self) -> bool:
        """Whether the forecast is of whole days, which cannot be staffed."""
        return bool(self.forecast.attrs["interval_seconds"] >= DAY)

    @property
    def why_no_plan(self) -> str:
        """What a plan needs that the log lacks, as sentences."""
        reasons = [f"It has only daily totals. {HOW_TO_GIVE}"] * self.daily_totals
        if "service_rate" not in self.fit.posterior:
            calls = self.fit.info["rows"] == "calls"
            reasons.append(
                "It does not show how long calls take. Give a handling_time such as 3min"
                f"{', or set servers to the number of agents' * calls}."
            )
        return " ".join(reasons)

    @property
    def open_days(self) -> pd.Index:
        """The days of the forecast that have calls; or, if none has, all of them."""
        totals = self.forecast["expected"].max("draw").groupby("day").sum().to_series()
        return totals.index[(totals > 0) | (totals == 0).all()]

    @property
    def backtest_text(self) -> str | None:
        """How the rolling forecasts fared, in a few sentences."""
        if self.backtest is None:
            return None
        scores = self.backtest.summary().xs("qlib", level="forecaster")
        coverage, loss = scores["coverage"]["interval"], scores["relative_loss"]["interval"]
        verdict = "That is about as promised."
        if coverage < _LEAST_COVERAGE:
            verdict = "That is too few: the later days changed in a way that was not foreseen."
        elif coverage > _MOST_COVERAGE:
            verdict = "That is more than promised, so the plan may be on the generous side."
        bias = scores["bias"]["day"]
        return (
            f"As a test, each of the log's last {self.held_days} days was forecast from the days "
            f"before it, up to {self.backtest.origins['horizon'].max()} days ahead. **The 90% "
            f"ranges held {coverage:.0%} of the counts.** {verdict} The forecast ran "
            f"{abs(bias):.0%} {'high' if bias > 0 else 'low'} on average. Its loss, which charges "
            f"for both width and misses, was {loss:.2f} times that of taking the same weekday's "
            "earlier counts; under 1 is better. The second figure is a harder test, with all those "
            "days forecast at once."
        )

    def key_figures(self) -> dict[str, Any]:
        """The calls to expect, and the handling time if it is known."""
        figures = {"calls expected": self.forecast["expected"].sum("time")}
        if "service_rate" in self.fit.posterior:
            unit = Clock.from_json(self.fit.info["clock"]).seconds
            figures["mean handling time (s)"] = unit / self.fit["service_rate"]
        return figures


def forecast_by_time_of_day(
    log: pd.DataFrame,
    days: Any,
    goal: Goal,
    *,
    grid: dict[str, Any],
    calendar: dict[str, Any],
    profile: Any,
    fitting: dict[str, Any],
) -> TimeOfDay:
    """Fit, forecast and test. The three dicts hold arguments of `planning.fit`."""
    seed, shared = fitting["seed"], dict[str, Any]()
    if Arrivals(dated(log)).daily:
        # Daily totals have no hours of their own, so those given are for the profile.
        grid, shared = {}, {} if profile is None else grid
    # The full checks follow, so the fit can spare its quick ones.
    fit = planning.fit(log, check=False, **grid, **calendar, **fitting)
    forecast = planning.forecast(fit, days, **shared, profile=profile, seed=seed)
    checks = planning.check(fit, target=goal.aim, probability=goal.probability, seed=seed)
    seen, held, backtest = fit.data.sizes["day"], 0, None
    if seen >= _FEWEST_DAYS_TO_TEST:
        held = min(round(seen / 3), _MOST_DAYS_HELD)
        backtest = planning.backtest(log, held, **grid, **calendar, seed=seed)
    return TimeOfDay(fit, checks, forecast, backtest, held)
