"""The plan by time of day: a forecast, its staffing, and how far to trust them."""

from dataclasses import dataclass
from typing import Any, ClassVar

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
_MOST_RUNS = 500


@dataclass(frozen=True, eq=False)
class TimeOfDay:
    """A forecast of the days ahead, and the agents that it needs.

    Attributes:
        fit, checks, forecast: From `planning.fit`, `planning.check` and `planning.forecast`.
        plan: From `planning.staff`; None if nothing says how long calls take.
        schedules: How the plan and two calculators' plans fare over simulated days, from
            `planning.compare_schedules`; None unless the plan has agents and was simulated.
        backtest: A forecast of the log's last `held_days` from the rest; None for a short log.
    """

    limits: ClassVar[str] = (
        "The plan treats all agents and callers as one first-come, first-served queue that starts "
        "each day empty. At a shift change, newcomers start at once and those who leave first "
        "finish the call in hand. It cannot foresee holidays, campaigns or faults."
    )

    goal: Goal
    fit: Fit
    checks: Checks
    forecast: xr.Dataset
    plan: pd.DataFrame | None
    schedules: pd.DataFrame | None
    backtest: planning.Backtest | None
    held_days: int

    @property
    def notes(self) -> tuple[Note, ...]:
        """What to know about the fit and the forecast."""
        return as_notes(self.forecast.attrs["notes"])

    @property
    def staffed(self) -> bool:
        """Whether there is a plan, and it needs any agents."""
        return self.plan is not None and bool(self.plan["agents"].any())

    @property
    def span(self) -> str:
        """The days planned, in words."""
        first, last = self._days[[0, -1]]
        return ("on " if first == last else f"from {first:%A %d %B} to ") + f"{last:%A %d %B %Y}"

    @property
    def peak(self) -> Any:
        """The plan's first row with the most agents."""
        return self._plan.loc[self._plan["agents"].idxmax()]

    @property
    def promise(self) -> str:
        """What the plan achieves, as a sentence."""
        if self.goal.costs is not None:
            return f"That has the least expected cost, {self._plan['cost'].sum():,.0f} in all."
        return (
            f"That gives each {self._plan.attrs['interval_seconds'] / 60:g}-minute interval a "
            f"chance of {100 * self.goal.probability:g}% or more of meeting the target: "
            f"{self.goal.target}."
        )

    @property
    def daily(self) -> pd.DataFrame:
        """The peak and the agent-hours of each day that needs agents, beside the calculators'."""
        headings = {
            "agents": "hours",
            **({"scheduled": "paid hours"} if self.goal.shrinkage else {}),
            "erlang_c": "Erlang C hours",
            "erlang_a": "Erlang A hours",
        }
        days = self._plan.groupby(self._days)
        table = days[list(headings)].sum() * (self._plan.attrs["interval_seconds"] / 3600)
        table.insert(0, "peak", days["agents"].max())
        return table[table["agents"] > 0].rename(columns=headings)

    @property
    def first_day(self) -> pd.DataFrame:
        """The plan's rows for the first day that needs agents."""
        return self._plan[self._days == self.daily.index[0]]

    @property
    def schedule_table(self) -> pd.DataFrame | None:
        """`schedules` as text, under headings for a reader."""
        if self.schedules is None:
            return None
        within = self.goal.target.within
        return pd.DataFrame(
            {
                "agent-hours": self.schedules["agent_hours"].round(1).map("{:,.8g}".format),
                "intervals on target": self.schedules["on_target"].map("{:.0%}".format),
                f"answered in {within}": self.schedules["service_level"].map("{:.0%}".format),
                "hang up": self.schedules["abandonment"].map("{:.1%}".format),
                "mean wait": self.schedules["mean_wait_seconds"].map("{:,.1f} s".format),
            }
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

    @property
    def _days(self) -> pd.Index:
        return self.forecast["day"].to_index()

    @property
    def _plan(self) -> pd.DataFrame:
        if self.plan is None:
            raise AttributeError("There is no plan, since nothing says how long calls take.")
        return self.plan


def plan_by_time_of_day(
    log: pd.DataFrame, fit: Fit, days: Any, goal: Goal, grid: dict[str, Any], seed: int | None
) -> TimeOfDay:
    """Forecast, staff and test a `planning` fit of this log, made with the options `grid`."""
    forecast = planning.forecast(fit, days, seed=seed)
    plan = schedules = backtest = None
    if "service_rate" in fit.posterior:
        plan = planning.staff(forecast, goal.aim, **goal.staffing, seed=seed)
        if plan["agents"].any() and plan.attrs["method"] == "simulation":
            schedules = _beside_calculators(forecast, plan, goal.target, seed)
    checks = planning.check(fit, target=goal.aim, probability=goal.probability, seed=seed)
    seen, held = fit.data.sizes["day"], 0
    if seen >= _FEWEST_DAYS_TO_TEST:
        held = min(round(seen / 3), _MOST_DAYS_HELD)
        backtest = planning.backtest(log, held, **grid, seed=seed)
    return TimeOfDay(goal, fit, checks, forecast, plan, schedules, backtest, held)


def _beside_calculators(
    forecast: xr.Dataset, plan: pd.DataFrame, target: planning.Target, seed: int | None
) -> pd.DataFrame:
    schedules = {"this plan": plan, "Erlang C": plan["erlang_c"], "Erlang A": plan["erlang_a"]}
    runs = min(_MOST_RUNS, plan.attrs["runs"])
    # A new seed, so that the plan meets other callers than those it was made for.
    fresh = None if seed is None else seed + 1
    return planning.compare_schedules(forecast, schedules, target, runs=runs, seed=fresh)
