"""The agents that a forecast needs."""

from dataclasses import dataclass
from typing import Any, ClassVar

import pandas as pd
import xarray as xr

from qlib import planning
from qlib.analyses.calls._goal import Goal

_MOST_RUNS = 500


@dataclass(frozen=True, eq=False)
class Staffing:
    """The plan for the days ahead.

    Attributes:
        plan: From `planning.staff`.
        schedules: How the plan and two calculators' plans fare over simulated days, from
            `planning.compare_schedules`; None unless the plan has agents and was simulated.
    """

    limits: ClassVar[str] = (
        "The plan treats all agents and callers as one first-come, first-served queue that starts "
        "each day empty. At a shift change, newcomers start at once and those who leave first "
        "finish the call in hand. It cannot foresee holidays, campaigns or faults."
    )

    goal: Goal
    forecast: xr.Dataset
    plan: pd.DataFrame
    schedules: pd.DataFrame | None

    @property
    def staffed(self) -> bool:
        """Whether the plan needs any agents."""
        return bool(self.plan["agents"].any())

    @property
    def span(self) -> str:
        """The days planned, in words."""
        first, last = self._days[[0, -1]]
        return ("on " if first == last else f"from {first:%A %d %B} to ") + f"{last:%A %d %B %Y}"

    @property
    def peak(self) -> Any:
        """The plan's first row with the most agents."""
        return self.plan.loc[self.plan["agents"].idxmax()]

    @property
    def promise(self) -> str:
        """What the plan achieves, as a sentence."""
        if self.goal.costs is not None:
            return f"That has the least expected cost, {self.plan['cost'].sum():,.0f} in all."
        return (
            f"That gives each {self.plan.attrs['interval_seconds'] / 60:g}-minute interval a "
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
        days = self.plan.groupby(self._days)
        table = days[list(headings)].sum() * (self.plan.attrs["interval_seconds"] / 3600)
        table.insert(0, "peak", days["agents"].max())
        return table[table["agents"] > 0].rename(columns=headings)

    @property
    def first_day(self) -> pd.DataFrame:
        """The plan's rows for the first day that needs agents."""
        return self.plan[self._days == self.daily.index[0]]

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
    def _days(self) -> pd.Index:
        return self.forecast["day"].to_index()


def staff_forecast(forecast: xr.Dataset, goal: Goal, seed: int | None) -> Staffing | None:
    """Plan for a forecast; None if nothing says how long calls take."""
    if forecast["handling_time"].isnull().any():
        return None
    plan, schedules = planning.staff(forecast, goal.aim, **goal.staffing, seed=seed), None
    if plan["agents"].any() and plan.attrs["method"] == "simulation":
        schedules = _beside_calculators(forecast, plan, goal.target, seed)
    return Staffing(goal, forecast, plan, schedules)


def _beside_calculators(
    forecast: xr.Dataset, plan: pd.DataFrame, target: planning.Target, seed: int | None
) -> pd.DataFrame:
    schedules = {"this plan": plan, "Erlang C": plan["erlang_c"], "Erlang A": plan["erlang_a"]}
    runs = min(_MOST_RUNS, plan.attrs["runs"])
    # A new seed, so that the plan meets other callers than those it was made for.
    fresh = None if seed is None else seed + 1
    return planning.compare_schedules(forecast, schedules, target, runs=runs, seed=fresh)
