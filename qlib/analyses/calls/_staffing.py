"""The agents that a forecast needs, the shifts that supply them, and the user's own schedule."""

import numbers
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from qlib import planning
from qlib._core.errors import QlibError
from qlib._core.fit import Estimate
from qlib._core.notes import Note
from qlib._core.words import chance
from qlib._time.dates import read_dates
from qlib.analyses.calls._goal import Goal
from qlib.analyses.calls._plan_errors import plan_errors
from qlib.analyses.calls._plan_tables import Tables, hours_text
from qlib.planning._staffing.brief import STEADY_DRAWS, Brief, can_judge
from qlib.planning._staffing.staff import total_agents

_MOST_RUNS = 500
_PROBABILITIES = (0.8, 0.9, 0.95, 0.98)


@dataclass(frozen=True, eq=False)
class Staffing:
    """The plan for the days ahead.

    Attributes:
        forecast: The part of the forecast that is planned for.
        plan: From `planning.staff`, or the `roster`'s.
        roster, review: From `planning.roster` and `planning.review`, if they were asked for.
        schedules: How the plan and two calculators' plans fare over simulated days, from
            `planning.compare_schedules`; None unless the plan has agents and was simulated.
        certainty: For several probabilities, the hours on the phones that are needed with no
            shifts; None for a plan by costs.
    """

    limits: ClassVar[str] = (
        "The plan treats all agents and callers as one first-come, first-served queue. That starts "
        "empty, or from the `backlog`, and carries over midnight only if the centre stays open. At "
        "a shift change, newcomers start at once and those who leave first finish the call in "
        "hand. It cannot foresee campaigns or faults that it was not told of."
    )

    goal: Goal
    forecast: xr.Dataset
    plan: pd.DataFrame
    roster: planning.Roster | None
    review: planning.Review | None
    schedules: pd.DataFrame | None
    certainty: pd.Series | None

    @property
    def notes(self) -> tuple[Note, ...]:
        """What is short, and any paid time outside the opening hours."""
        return () if self.roster is None else self.roster.notes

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

    def hours(self, column: str = "agents") -> float:
        """The total of one of the plan's columns, in hours."""
        return float(self.plan[column].sum() * self.plan.attrs["interval_seconds"] / 3600)

    @property
    def paid_hours(self) -> float:
        """Those of the shifts, or else of the people `scheduled` in each interval."""
        return self.hours("scheduled") if self.roster is None else self.roster.paid_hours

    @property
    def headline(self) -> str:
        """The answer, with the bold marks of `show.text`. It holds none of the user's text."""
        opening = "You need" if self.roster is None else "The shifts below give"
        return (
            f"{opening} **{hours_text(self.hours())} agent-hours** on the phones {self.span}, with "
            f"**{self.peak.agents} agents at the peak**, first on {self.peak.time:%A at %H:%M}."
        )

    @property
    def pay(self) -> str:
        """How paid hours differ from those on the phones, marked like the `headline`."""
        paid, shrinkage = hours_text(self.paid_hours), self.goal.shrinkage
        verb = f"With {100 * shrinkage:g}% shrinkage, schedule" if shrinkage else "Schedule"
        schedule = f"{verb} **{paid} paid hours**"
        if self.roster is not None:
            return (
                f"{schedule}, in {self.roster.shifts['people'].sum():,} shifts. If agents could "
                "come and go by the interval, "
                f"{hours_text(self.hours('need'))} hours on the phones would do."
            )
        if shrinkage:
            return f"{schedule}."
        return (
            "These are agents free to take calls. Set `shrinkage` for breaks and other work, "
            "`shifts` for a roster, and `per` for a target by the day or the week."
        )

    @property
    def promise(self) -> str:
        """What the plan achieves, as a sentence or two."""
        target, wanted = self.goal.target, f"{100 * self.goal.probability:g}%"
        if self.goal.costs is not None:
            return f"That has the least expected cost, {self.plan['cost'].sum():,.0f} in all."
        minutes = self.plan.attrs["interval_seconds"] / 60
        period = f"{minutes:g}-minute interval" if target.per == "interval" else target.per
        if self.roster is None:
            return (
                f"That gives each {period} a chance of {wanted} or more of meeting the target: "
                f"{target}."
            )
        verdict = "They were chosen to give" if self.roster.met else "They fail to give"
        chances = self._open["chance"]
        return (
            f"{verdict} each {period} a chance of {wanted} of meeting the target: {target}. On "
            f"fresh simulated days the lowest chance is {chance(chances.min())}, give or take "
            f"{200 * self._chance_error(chances.min()):.0f} points, and the mean is "
            f"{chance(chances.mean())}."
        )

    @property
    def worst(self) -> str:
        """The interval with the worst expected service, as a sentence."""
        if self.plan["service_level"].isna().all():
            return ""
        row = self.plan.loc[self.plan["service_level"].idxmin()]
        target = self.goal.target
        unguarded = target.per != "interval" and target.floor is None and self.goal.costs is None
        return (
            f"The worst interval is {row.time:%A %d %B at %H:%M}, when {row.service_level:.0%} of "
            f"calls can expect an answer within {target.within}."
        ) + unguarded * " Set a floor to protect such intervals."

    @property
    def own_verdict(self) -> str:
        """What the user's own schedule is worth, marked like the `headline`."""
        assert self.review is not None
        paid = self.review.paid_hours
        return (
            f"**Your own schedule** has {hours_text(self.review.phone_hours)} hours on the phones"
            + ("" if paid is None else f" and {hours_text(paid)} paid hours")
            + f". **Its chance of meeting the target is {chance(self.review.chance)}**, on average "
            f"over its {self.goal.target.per}s."
        )

    @property
    def daily(self) -> pd.DataFrame:
        """The peak and the hours of each day that has agents, beside the calculators' hours."""
        headings = {
            "agents": "hours on the phones",
            **({"scheduled": "paid hours"} if self.goal.shrinkage or self.roster else {}),
            "erlang_c": "Erlang C hours on the phones",
            "erlang_a": "Erlang A hours on the phones",
        }
        days = self.plan.groupby(self._days)
        table = days[list(headings)].sum() * (self.plan.attrs["interval_seconds"] / 3600)
        table.insert(0, "peak", days["agents"].max())
        if self.roster is not None:
            # A night shift that began before the first day is paid with that day.
            shifts = self.roster.shifts
            paid = shifts["paid_hours"].groupby(shifts["day"].clip(*self._days[[0, -1]])).sum()
            table["scheduled"] = paid.reindex(table.index, fill_value=0.0)
        if self.goal.target.per != "interval" and "chance" in self.plan:
            table[f"chance for the {self.goal.target.per}"] = days["chance"].first()
        return table[table["peak"] + table.get("scheduled", 0) > 0].rename(columns=headings)

    @property
    def first_day(self) -> pd.DataFrame:
        """The plan's rows for the first day that needs agents."""
        return self.plan[self._days == self.daily.index[0]]

    @property
    def tables(self) -> Tables:
        """The tables of the page and of the workbook."""
        return Tables(self)

    def key_figures(self) -> dict[str, Any]:
        """The hours and the peak, with the errors that the choice of seed leaves in them."""
        errors = plan_errors(self.plan, self.forecast, self.goal, self.roster)
        figures = {
            "hours on the phones": Estimate(self.hours(), errors.hours),
            "agents at the peak": Estimate(float(self.peak.agents), errors.peak),
        }
        if self.goal.shrinkage or self.roster:
            ratio = self.paid_hours / max(self.hours(), 1e-9)
            figures["paid hours"] = Estimate(self.paid_hours, errors.hours * ratio)
        if self.review is not None:
            found = self.review.chance
            figures["own schedule's chance"] = Estimate(found, self._chance_error(found))
        return figures

    def _chance_error(self, found: float) -> float:
        runs = self.plan.attrs["runs"] or STEADY_DRAWS
        return float(np.sqrt((found * (1 - found) + 1 / runs) / runs))

    @property
    def _open(self) -> pd.DataFrame:
        return self.plan[self.plan["calls"] > 0]

    @property
    def _days(self) -> pd.Index:
        return self.forecast["day"].to_index().rename("day")


def days_from(now: Any, days: Any) -> Any:
    """The days to forecast. With a time `now` and no list of dates, that is its own day."""
    return read_dates([now]) if now is not None and isinstance(days, numbers.Real) else days


def staff_forecast(
    forecast: xr.Dataset, goal: Goal, own: dict[str, Any], now: Any, seed: int | None
) -> Staffing | None:
    """Plan from `now` on; None if nothing says how long calls take.

    `own` holds the `schedule` for `planning.review` to judge, if any, and how to read it.
    """
    if forecast["handling_time"].isnull().any():
        return None
    forecast = _from_now(forecast, forecast.attrs.get("now") if now is None else now)
    options = {**goal.staffing, "backlog": goal.backlog, "seed": seed}
    roster = review = schedules = certainty = None
    if own["schedule"] is not None:
        review = planning.review(forecast, target=goal.target, **own, **options)
    if goal.shifts is None:
        plan = planning.staff(forecast, goal.aim, **options)
    else:
        same = goal.same_starts
        roster = planning.roster(forecast, goal.aim, goal.shifts, same_starts=same, **options)
        plan = roster.plan
    if plan["agents"].any() and plan.attrs["runs"]:
        schedules = _beside_calculators(forecast, plan, goal, seed)
    if plan["agents"].any() and goal.costs is None:
        certainty = _price_of_certainty(forecast, plan, goal, seed)
    return Staffing(goal, forecast, plan, roster, review, schedules, certainty)


def _from_now(forecast: xr.Dataset, now: Any) -> xr.Dataset:
    """The intervals that have yet to end."""
    if now is None:
        return forecast
    read_dates([now])  # which refuses a date that could be either of two days
    ends = forecast.get_index("time") + pd.Timedelta(seconds=forecast.attrs["interval_seconds"])
    ahead = np.asarray(ends > pd.Timestamp(now).tz_localize(None))
    if not ahead.any():
        raise QlibError(f"By {now} the last interval has ended. Set `now` earlier, or add `days`.")
    return forecast.isel(time=ahead)


def _beside_calculators(
    forecast: xr.Dataset, plan: pd.DataFrame, goal: Goal, seed: int | None
) -> pd.DataFrame:
    schedules = {"this plan": plan, "Erlang C": plan["erlang_c"], "Erlang A": plan["erlang_a"]}
    runs = min(_MOST_RUNS, plan.attrs["runs"])
    # The last draws and a new seed, so that the plan meets other days than those it was made for.
    others, fresh = forecast.isel(draw=slice(-runs, None)), None if seed is None else seed + 1
    return planning.compare_schedules(
        others, schedules, goal.target, backlog=goal.backlog, runs=runs, seed=fresh
    )


def _price_of_certainty(
    forecast: xr.Dataset, plan: pd.DataFrame, goal: Goal, seed: int | None
) -> pd.Series:
    options = {**goal.staffing, "backlog": goal.backlog, "method": plan.attrs["method"]}
    brief = Brief.of(forecast, goal.target, **options, runs=None)
    draws = plan.attrs["runs"] or min(forecast.sizes["draw"], STEADY_DRAWS)
    others = [p for p in _PROBABILITIES if p != goal.probability and can_judge(p, draws)]
    agents = dict(zip(others, total_agents(forecast, brief, others, seed), strict=True))
    agents[goal.probability] = plan.get("need", plan["agents"]).sum()
    return pd.Series(agents).sort_index() * plan.attrs["interval_seconds"] / 3600
