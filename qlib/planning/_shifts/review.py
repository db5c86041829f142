"""Judging a schedule of the user's own: its chance, its thin and wasteful spells, and its cures."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from scipy import sparse

from qlib._core.notes import Note
from qlib._core.tasks import generators, map_tasks
from qlib.planning._data.grid import DAY
from qlib.planning._shifts import changes, plots
from qlib.planning._shifts.choices import Calendar
from qlib.planning._shifts.schedule import read_schedule
from qlib.planning._shifts.shortfalls import runs_of
from qlib.planning._staffing.brief import Brief, Part, split_parts
from qlib.planning._staffing.callers import Backlog
from qlib.planning._staffing.days import split_days
from qlib.planning._staffing.optimise import Search
from qlib.planning._staffing.search import first_step
from qlib.planning._staffing.staff import first_guess, join_plans, outcome_of
from qlib.planning._staffing.targets import DEFAULT_TARGET, Limits, Target

_VERDICTS = np.array(["", "thin", "wasteful"])


@dataclass(frozen=True, eq=False)
class Review:
    """What a schedule is worth.

    Attributes:
        intervals: For each: `time`, `calls`, the schedule's `agents` on the phones, the `need` that
            `staff` finds, the `chance` and service as in a plan, and a `verdict`. That is "thin"
            where the agents are below the need and the target is at risk, and "wasteful" where
            they are well above it.
        spells: The `start`, `end` and `verdict` of each thin or wasteful spell, with the `hours` on
            the phones that it lacks or could spare; the largest first.
        changes: The few that help most, to be made in order: each `change` in words, the `hours` it
            adds (paid, if the schedule is `paid`), and the `chance` once it is made.
        chance: That an interval, day or week meets the target, averaged over those with calls.
        paid_hours: Of the schedule; None if it counts only agents on the phones.
        notes: How the schedule was read.
    """

    intervals: pd.DataFrame
    spells: pd.DataFrame
    changes: pd.DataFrame
    chance: float
    paid_hours: float | None
    notes: tuple[Note, ...]

    @property
    def phone_hours(self) -> float:
        """The schedule's hours on the phones."""
        step = self.intervals.attrs["interval_seconds"]
        return float(self.intervals["agents"].sum() * step / 3600)

    def plot(self) -> Figure:
        """Draw the schedule beside the need."""
        return plots.plot_review(self.intervals)


def review(
    forecast: xr.Dataset,
    schedule: Any,
    target: Target = DEFAULT_TARGET,
    *,
    probability: float = 0.9,
    shrinkage: float = 0.0,
    max_occupancy: float | None = None,
    backlog: int | Backlog | None = None,
    sheet: str | int | None = None,
    dayfirst: bool | None = None,
    runs: int | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> Review:
    """Judge a schedule on those days of a forecast that it covers.

    Args:
        schedule: A file or a DataFrame. By interval, it has `time` and either `agents` on the
            phones or `people` at work. Of shifts, it has `start`, `end` or `length`, and optionally
            `people` and `breaks`. Times of day repeat daily, unless `day` has dates or weekdays.
        shrinkage: Comes off people and shifts, but not off `agents` on the phones.
        sheet, dayfirst: As for `qlib.read_log`.

    The other arguments are those of `staff`.
    """
    Limits.of(target)  # costs have no chance to judge
    split_days(forecast)  # which refuses anything but a forecast
    whole = Calendar.of(forecast)
    own = read_schedule(schedule, whole, sheet=sheet, dayfirst=dayfirst)
    # A night shift does not make the next day one that the schedule covers.
    listed = np.isin(whole.day, whole.day[whole.first_within(own.rows["start"].to_numpy())])
    forecast = forecast.isel(time=listed)
    own = replace(own, working=sparse.csr_array(own.working)[np.flatnonzero(listed)])
    calendar = Calendar.of(forecast, whole.origin)
    brief = Brief.of(
        forecast,
        target,
        probability=probability,
        shrinkage=shrinkage,
        max_occupancy=max_occupancy,
        backlog=backlog if listed[0] else None,
        method="auto",
        runs=runs,
    )
    edits = changes.Edits.of(own, calendar, shrinkage)
    agents = edits.agents(own.working @ own.rows["people"].to_numpy())
    rngs = generators(seed, calendar.stretch[-1] + 1)

    def judge(part: Part) -> tuple[pd.DataFrame, changes.Advice]:
        trial, staffed = part.trial(rngs), agents[part.intervals]
        table = pd.DataFrame(
            {
                "time": part.data.get_index("time"),
                "calls": part.data["expected"].to_numpy().mean(axis=0),
                "agents": staffed,
                "need": Search(part, trial, first_guess(part)).free(),
                **outcome_of(part, trial.run(staffed, brief.limits.within), staffed),
            },
            part.intervals,
        )
        return table, changes.advise(part, trial, edits, table["need"].to_numpy())

    parts = split_parts(forecast, brief, edits.links)
    tables, advice = zip(*map_tasks(judge, parts, label="Judging", progress=progress), strict=True)
    table = join_plans(list(tables), brief)
    verdicts = _verdicts(table, probability)
    table["verdict"] = _VERDICTS[verdicts]
    notes = list(own.notes)
    if len(skipped := np.unique(whole.day[whole.opened & ~listed])):
        days = ", ".join(calendar.times(skipped * DAY).strftime("%a %d %b"))
        text = f"The schedule has no rows for {days}, though calls are expected: not judged."
        notes.append(Note(text, "unscheduled_days"))
    hours = own.rows["people"] @ own.rows["length"] / 3600
    return Review(
        table,
        _spells(table, verdicts, calendar),
        *changes.best_few(advice),
        float(hours) if own.paid else None,
        tuple(notes),
    )


def _verdicts(table: pd.DataFrame, probability: float) -> np.ndarray:
    """Each interval's place in `_VERDICTS`."""
    need, spare = table["need"].to_numpy(), (table["agents"] - table["need"]).to_numpy()
    at_risk = table.filter(["chance", "floor_chance"]).min(axis=1).to_numpy() < probability
    return np.select([(spare < 0) & at_risk, spare > first_step(need) * (need > 0)], [1, 2], 0)


def _spells(table: pd.DataFrame, verdicts: np.ndarray, calendar: Calendar) -> pd.DataFrame:
    gap = np.abs(table["agents"] - table["need"]).to_numpy() * calendar.step / 3600
    rows = [
        (*calendar.times(list(calendar.span(run))), _VERDICTS[verdicts[run[0]]], gap[run].sum())
        for run in runs_of(calendar, verdicts)
    ]
    spells = pd.DataFrame(rows, columns=["start", "end", "verdict", "hours"])
    return spells.sort_values("hours", ascending=False, kind="stable", ignore_index=True)
