"""From a forecast to the people who start each shift, chosen against the uncertain days."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from scipy import sparse

from qlib._core.errors import QlibError
from qlib._core.notes import Note, warn
from qlib._core.tasks import generators, map_tasks
from qlib.planning._data.grid import DAY
from qlib.planning._shifts import plots, shortfalls
from qlib.planning._shifts.choices import Calendar, Choices, lay_out
from qlib.planning._shifts.shift import Shift, as_shifts
from qlib.planning._staffing.brief import Brief, Part, membership, split_parts
from qlib.planning._staffing.callers import Backlog
from qlib.planning._staffing.optimise import Search
from qlib.planning._staffing.program import Menu
from qlib.planning._staffing.staff import first_guess, join_plans, outcome_of, plan_table
from qlib.planning._staffing.targets import Costs, Target


@dataclass(frozen=True, eq=False)
class Roster:
    """How many people start which shift when, and the cover that results.

    Attributes:
        shifts: A row for each shift that is worked: its `day`, the name of the `shift`, its `start`
            and `end`, its `breaks`, the `people` on it, and their `paid_hours` and `cost` in all.
        plan: As from `staff`, judged on draws that the search did not see. `scheduled` are the
            people at work, and `agents` those left on the phones after breaks and shrinkage. `need`
            is what a plan with no shifts would put on the phones.
        shortfalls: If the target is out of reach, a row for each spell that lacks agents: its
            `start`, `end`, the most agents `short`, and the `cause`. Otherwise empty.
        notes: What is short, and any paid time outside the opening hours.
    """

    shifts: pd.DataFrame
    plan: pd.DataFrame
    shortfalls: pd.DataFrame
    notes: tuple[Note, ...]

    @property
    def met(self) -> bool:
        """Whether the search met the target, with any floor and occupancy cap."""
        return not any(note.code == shortfalls.CODE for note in self.notes)

    @property
    def paid_hours(self) -> float:
        """The hours of all the shifts, with their breaks."""
        return float(self.shifts["paid_hours"].sum())

    @property
    def phone_hours(self) -> float:
        """The hours on the phones: those of the plan's `agents`."""
        return float(self.plan["agents"].sum() * self.plan.attrs["interval_seconds"] / 3600)

    @property
    def cost(self) -> float:
        """The cost of all the shifts; their hours, if nothing has a price."""
        return float(self.shifts["cost"].sum())

    def plot(self, days: Any = None) -> Figure:
        """Draw the shifts stacked over the need, for some `days` or by default the first seven."""
        return plots.plot_roster(self.shifts, self.plan, days)

    def __repr__(self) -> str:
        summary = (
            f"Roster of {self.shifts['people'].sum():,} shifts: {self.paid_hours:,.8g} paid hours, "
            f"{self.phone_hours:,.8g} on the phones. See .shifts and .plan."
        )
        return "\n".join([summary, *self.notes])


class _Solved(NamedTuple):
    """A part's rows of the plan, the people on every choice, and the agents that it lacks."""

    table: pd.DataFrame
    people: np.ndarray
    short: np.ndarray


def roster(
    forecast: xr.Dataset,
    target: Target | Costs,
    shifts: Any,
    *,
    probability: float = 0.9,
    shrinkage: float = 0.0,
    max_occupancy: float | None = None,
    same_starts: bool = False,
    backlog: int | Backlog | None = None,
    method: str = "auto",
    runs: int | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> Roster:
    """The cheapest shifts that meet a target with this probability, or that cost least in all.

    On a day shorter than a shift, the shift spans the whole day and is paid in full. If no roster
    can meet the target, the result is the nearest that was found, with a warning of what is short.

    Args:
        shifts: The kinds of shift on offer: a list of `Shift` objects, or of lengths such as "8h".
        same_starts: Have the same number begin each shift at each time, on all days that have the
            same opening hours.

    The other arguments are those of `staff`.
    """
    kinds = as_shifts(shifts)
    brief = Brief.of(
        forecast,
        target,
        probability=probability,
        shrinkage=shrinkage,
        max_occupancy=max_occupancy,
        backlog=backlog,
        method=method,
        runs=runs,
    )
    calendar = Calendar.of(forecast)
    choices = lay_out(calendar, kinds, same_starts)
    if choices.table.empty and calendar.opened.any():
        raise QlibError("None of these shifts overlaps the opening hours. Check their `starts`.")
    prices = _prices(kinds, brief.costs)[choices.table["kind"]]
    # `tied` (choice, decision) marks the choices that must have the same number of people.
    keys = choices.table.assign(clock=choices.table["start"] % DAY)
    keys = keys.groupby(["kind", "pattern", "clock"] if same_starts else ["kind", "start"])
    tied = membership(keys.ngroup().to_numpy())
    pools, most = _pools(choices, kinds)
    whole_menu = Menu(choices.working @ tied, prices @ tied, pools @ tied, most, shrinkage)
    stretch_count = calendar.stretch[-1] + 1
    rngs = generators(seed, 2 * stretch_count)

    def solve(part: Part) -> _Solved:
        decisions = np.flatnonzero(whole_menu.cover[part.intervals].sum(axis=0))
        menu = whole_menu.part(part.intervals, decisions)
        search = Search(part, part.trial(rngs[:stretch_count]), first_guess(part))
        need = search.free()
        best = search.best(menu, need)
        short = search.lacking(best, need)
        del search  # and its callers, to make room for the fresh ones
        fresh = part.trial(rngs[stretch_count:], fresh=True).run(best.agents, brief.limits.within)
        people = (tied[:, decisions] @ best.people).astype(int)
        at_work = np.round(choices.present @ people, 6)[part.intervals]
        outcome = outcome_of(part, fresh, best.agents)
        if brief.costs:
            # Each shift's pay is spread over its intervals, in place of pay by the hour.
            pay = choices.present @ (people * prices / choices.present.sum(axis=0))
            outcome["cost"] += pay[part.intervals] - brief.pay(best.agents)
        table = plan_table(part, best.agents, at_work, outcome).assign(need=need)
        return _Solved(table, people, short)

    # Shifts that draw on the same people must be chosen together, even across a gap in the day.
    links = sparse.hstack([choices.present @ tied, choices.present @ pools.T])
    parts = split_parts(forecast, brief, links)
    solved = map_tasks(solve, parts, label="Rostering", progress=progress)
    plan = join_plans([one.table for one in solved], brief)
    plan["scheduled"] = whole_if_possible(plan["scheduled"])
    people = np.sum([one.people for one in solved], axis=0)
    short = np.zeros(len(plan), int)
    for part, one in zip(parts, solved, strict=True):
        short[part.intervals] = one.short
    reachable = choices.working.sum(axis=1) > 0
    if not len(most) and short[~reachable].any():
        short[reachable] = 0  # with people to spare, only the time that no shift covers is to blame
    lacking = shortfalls.spells(calendar, short, reachable)
    worked = _worked(calendar, choices, kinds, people, prices)
    notes = shortfalls.closed_time(calendar, choices, people)
    if not lacking.empty:
        notes.insert(0, shortfalls.out_of_reach(lacking, plan, short, brief))
        warn(notes[0])
    return Roster(worked, plan, lacking, tuple(notes))


def whole_if_possible(values: pd.Series) -> pd.Series:
    """Head counts as integers, unless some shift begins or ends within an interval."""
    return values.astype(int) if (values % 1 == 0).all() else values


def _prices(kinds: list[Shift], costs: Costs | None) -> np.ndarray:
    """What one person on each kind of shift costs."""
    unpriced = [shift.label for shift in kinds if shift.cost is None]
    if costs is None and 0 < len(unpriced) < len(kinds):
        raise QlibError(
            f"Some shifts have a cost, but not {', '.join(unpriced)}, and money cannot be weighed "
            "against hours. Give every shift a cost, or none."
        )
    hourly = 1.0 if costs is None else costs.agent_hour
    return np.array([shift.cost or hourly * shift.seconds / 3600 for shift in kinds])


def _pools(choices: Choices, kinds: list[Shift]) -> tuple[Any, np.ndarray]:
    """Sparse (pool, choice) for each limited kind on each day, and the people in each pool."""
    days = choices.table.groupby(["kind", "day"])
    limits = [np.inf if shift.most is None else shift.most for shift in kinds]
    most = np.array(limits)[days["kind"].first().to_numpy()]
    return membership(days.ngroup().to_numpy()).T.tocsr()[most < np.inf], most[most < np.inf]


def _worked(
    calendar: Calendar, choices: Choices, kinds: list[Shift], people: np.ndarray, prices: np.ndarray
) -> pd.DataFrame:
    """The table of `Roster.shifts`."""
    used = choices.table.assign(people=people, cost=people * prices)[people > 0]
    used = used.sort_values(["start", "end", "kind"], ignore_index=True)

    def breaks(kind: int, start: float) -> str:
        pauses = (calendar.times(start + pause) for pause in kinds[kind].pauses)
        return ", ".join(f"{begins:%H:%M}-{ends:%H:%M}" for begins, ends in pauses)

    return pd.DataFrame(
        {
            "day": calendar.times(used["day"] * DAY),
            "shift": [kinds[kind].label for kind in used["kind"]],
            "start": calendar.times(used["start"]),
            "end": calendar.times(used["end"]),
            "breaks": list(map(breaks, used["kind"], used["start"])),
            "people": used["people"],
            "paid_hours": used["people"] * (used["end"] - used["start"]) / 3600,
            "cost": used["cost"],
        }
    )
