"""The few changes that most help a schedule: moving, adding or dropping a shift or a block of time.

Changes are ranked by what a step of agents is worth in each interval, and the best is then put to
the simulator. Once a part of the forecast meets its target, it is searched for savings instead.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from qlib.planning._shifts.choices import Calendar, lay_out
from qlib.planning._shifts.schedule import Schedule
from qlib.planning._shifts.shift import Shift
from qlib.planning._shifts.shortfalls import when
from qlib.planning._staffing.brief import Part
from qlib.planning._staffing.days import pooled
from qlib.planning._staffing.queue import CALLS
from qlib.planning._staffing.response import excess, measure_response
from qlib.planning._staffing.search import first_step
from qlib.planning._staffing.trial import Trial, measures

_BLOCK = 2 * 3600  # seconds: the unit of change for a schedule by interval
_MOST_CHANGES, _MOST_SAVINGS, _MOST_IN_A_PART = 6, 2, 3
_MOVE_SHARE = 0.5  # a move costs nothing, so it is preferred if it does this much of an addition


@dataclass(frozen=True, eq=False)
class Edits:
    """The spells in which people can be put `on`, and those from which they can be taken `off`.

    Each is a table of `start` and `end`, with its cover as a sparse (interval, spell).
    """

    schedule: Schedule
    calendar: Calendar
    shrinkage: float
    on: pd.DataFrame
    on_cover: Any
    off: pd.DataFrame
    off_cover: Any

    @classmethod
    def of(cls, schedule: Schedule, calendar: Calendar, shrinkage: float) -> "Edits":
        rows = schedule.rows
        if schedule.of_shifts:
            # New shifts are like the commonest of the schedule's own, with their breaks.
            usual = rows.groupby("length")["breaks"].agg(["size", "first"]).nlargest(3, "size")
            kinds = [
                Shift(f"{length}s", breaks=[(f"{a}s", f"{b - a}s") for a, b in pauses if b > a])
                for length, pauses in usual["first"].items()
            ]
        else:
            kinds = [Shift(f"{max(_BLOCK, calendar.step)}s")]
        new = lay_out(calendar, kinds)
        off = (rows, schedule.working) if schedule.of_shifts else (new.table, new.working)
        return cls(schedule, calendar, shrinkage, new.table, new.working, *off)

    @property
    def links(self) -> Any:
        """The intervals that each spell ties together, for `split_parts`."""
        return sparse.hstack([self.on_cover, self.off_cover])

    def agents(self, at_work: np.ndarray) -> np.ndarray:
        """The agents on the phones. As in a roster, shrinkage leaves a whole number."""
        if not self.schedule.paid:
            return at_work
        return np.floor(at_work * (1 - self.shrinkage) + 1e-6).astype(int)

    def describe(self, people: int, off: int | None, on: int | None) -> tuple[str, float]:
        """A change in words, and the hours that it adds."""
        spells, hours = [], 0.0
        for table, row, sign in ((self.off, off, -1), (self.on, on, 1)):
            if row is not None:
                start, end = table["start"].iloc[row], table["end"].iloc[row]
                spells.append(when(*self.calendar.times([start, end])))
                hours += sign * people * (end - start) / 3600
        who = ("shift" if self.schedule.of_shifts else "agent") + "s" * (people > 1)
        form = "Move {} from {} to {}"
        if hours:
            form = "Change {} from {} to {}"
        if off is None or on is None:
            form = "Add {}, {}" if off is None else "Drop {}, {}"
        return form.format(f"{people} {who}", *spells), hours


class Change(NamedTuple):
    """`relief` is the fall in the shortfall, and `gain` the rise in the sum of periods' chances."""

    words: str
    hours: float
    relief: float
    gain: float


class Advice(NamedTuple):
    """A part's changes in order, and the chances before them of its periods that have calls."""

    changes: list[Change]
    chances: np.ndarray


class _State:
    """A part's schedule, as the simulator finds it."""

    def __init__(self, part: Part, trial: Trial, agents: np.ndarray) -> None:
        brief, self.agents = part.brief, agents
        self.totals = trial.run(agents, brief.limits.within)
        by_period, calls = pooled(self.totals, part.period), self.totals[CALLS].mean(axis=0)
        self.chances = brief.limits.met(measures(by_period)).mean(axis=0)
        self.chances = self.chances[by_period[CALLS].any(axis=0)]
        # Shortfalls are the excess of strain times the calls that suffer it.
        self.of_intervals, self.of_periods = np.zeros(len(agents)), np.zeros(len(by_period[0, 0]))
        if brief.each is not None:
            over = excess(self.totals, brief.each, brief.probability)
            self.of_intervals = calls * np.maximum(over, 0)
        if brief.per != "interval":
            self.of_periods = np.maximum(excess(by_period, brief.limits, brief.probability), 0)
        self.period_calls = pooled(calls, part.period)
        self.shortfall = self.of_intervals.sum() + self.of_periods @ self.period_calls
        self.fewest = np.maximum(part.load / (brief.max_occupancy or np.inf), part.load > 0)


def advise(part: Part, trial: Trial, edits: Edits, need: np.ndarray) -> Advice:
    """Make the best change, and then the best after that, for as long as they help.

    `need` is the agents that each interval would have with no shifts.
    """
    own = edits.schedule
    at_work = (own.working @ own.rows["people"].to_numpy())[part.intervals]
    on, off = (cover[part.intervals].toarray() for cover in (edits.on_cover, edits.off_cover))
    spare = own.rows["people"].to_numpy().copy() if own.of_shifts else np.full(off.shape[1], np.inf)
    first = state = _State(part, trial, edits.agents(at_work))
    # A large centre is changed by several people at least, since one would not be noticed.
    step = int(first_step(part.load.mean()))
    shrinkage = edits.shrinkage if own.paid else 0.0

    def helpful(state: _State, at_work: np.ndarray) -> Iterator[tuple[Any, ...]]:
        can_go = off.any(axis=0) & (at_work[:, None] >= step * off).all(axis=0) & (spare >= step)
        lacking = (need - state.agents) / (1 - shrinkage)
        for taken, put in _candidates(part, trial, state, step, on, off, can_go, lacking):
            moved = np.zeros(len(at_work)) if put is None else on[:, put]
            moved = moved if taken is None else moved - off[:, taken]
            size = _size(moved, lacking, step)
            if taken is None:
                # After shrinkage it can take a second person to make one more agent.
                sizes = [size, size + 1] if shrinkage else [size]
            else:
                sizes = sorted({int(min(size, spare[taken])), step}, reverse=True)
            for people in sizes:
                after = _State(part, trial, edits.agents(at_work + people * moved))
                relief = state.shortfall - after.shortfall
                capped = (after.agents >= np.minimum(state.fewest, state.agents)).all()
                if capped and (relief > 0 or (put is None and relief == 0)):
                    yield people, taken, put, after, at_work + people * moved

    changes = []
    for _ in range(min(_MOST_IN_A_PART * len(np.unique(part.data["day"])), _MOST_CHANGES)):
        if (found := next(helpful(state, at_work), None)) is None:
            break
        people, taken, put, after, at_work = found
        relief, gain = state.shortfall - after.shortfall, (after.chances - state.chances).sum()
        changes.append(Change(*edits.describe(people, taken, put), relief, gain))
        state = after
        if taken is not None:
            spare[taken] -= people
    return Advice(changes, first.chances)


def _size(change: np.ndarray, lacking: np.ndarray, step: int) -> int:
    """How many people should make a change: as many as are wanted and can be spared, or a step.

    The number wanted is what three quarters of the intervals that would gain are `lacking`.
    """
    wanted = np.quantile(lacking[change > 0], 0.25) if (change > 0).any() else np.inf
    spared = np.min(-lacking[change < 0], initial=np.inf)
    return max(step, int(min(wanted, spared) + 1e-6)) if change.any() else step


def _candidates(
    part: Part,
    trial: Trial,
    state: _State,
    step: int,
    on: np.ndarray,
    off: np.ndarray,
    can_go: np.ndarray,
    lacking: np.ndarray,
) -> Iterator[tuple[int | None, int | None]]:
    """Pairs of a spell to take people off and one to put them on, the likeliest to help first."""
    gain, loss = _worth(part, trial, state, step)
    loss = loss + 1e9 * (state.agents - step < state.fewest) * (state.fewest > 0)
    leaving, joining = np.flatnonzero(can_go), np.flatnonzero(on.any(axis=0))
    if state.shortfall > 0 and len(joining):
        added = gain @ on[:, joining] * [_size(on[:, put], lacking, step) for put in joining]
        # People stay within their own day: a move is between spells that begin on the same one.
        days = part.data["day"].to_numpy()
        moves = []
        for taken in leaving:
            near = joining[days[on[:, joining].argmax(axis=0)] == days[off[:, taken].argmax()]]
            change = on[:, near] - off[:, [taken]]
            net = gain @ np.maximum(change, 0) - loss @ np.maximum(-change, 0)
            if len(near):
                best = net.argmax()
                moves.append((net[best] * _size(change[:, best], lacking, step), taken, near[best]))
        if moves and max(moves)[0] >= _MOVE_SHARE * added.max():
            _, source, destination = max(moves)
            yield int(source), destination
        for place in np.argsort(-added, kind="stable")[:2]:
            yield None, joining[place]
    for place in np.argsort(loss @ off[:, leaving], kind="stable")[:2]:
        yield leaving[place], None


def _worth(part: Part, trial: Trial, state: _State, step: int) -> tuple[np.ndarray, np.ndarray]:
    """For each interval, the shortfall's fall with `step` more agents, and its rise with fewer."""
    more, fewer = state.agents + step, np.maximum(state.agents - step, 0)
    # A trace of the occupancy settles ties, in favour of taking from where it is quietest.
    gain, loss = np.zeros(len(more)), 1e-6 * part.load / np.maximum(fewer, 1)
    if part.brief.each is not None:
        gain += state.of_intervals - _State(part, trial, more).of_intervals
        loss += _State(part, trial, fewer).of_intervals - state.of_intervals
    if part.brief.per != "interval":
        response = measure_response(part, trial, state.agents, state.totals, 1, 0.0)
        now, calls = response.saved(state.agents), state.period_calls[part.period]
        gain += calls * (response.saved(more) - now) * (state.of_periods > 0)[part.period]
        loss += calls * (now - response.saved(fewer))
    return gain, loss


def best_few(advice: Sequence[Advice]) -> tuple[pd.DataFrame, float]:
    """The table of `Review.changes`, and the mean chance before any of them."""
    chances = np.concatenate([one.chances for one in advice])
    before = chance = float(chances.mean()) if len(chances) else 1.0
    waiting, savings = [list(one.changes) for one in advice], 0
    rows: list[tuple[str, float, float]] = []
    while len(rows) < _MOST_CHANGES and any(waiting):
        # A part's changes build on each other, so only the first of each is on offer.
        queues = [queue for queue in waiting if queue]
        # The last places are kept for savings, if there are any.
        saving = [queue for queue in queues if not queue[0].relief]
        if saving and len(rows) >= _MOST_CHANGES - _MOST_SAVINGS + savings:
            queues = saving
        change = max(queues, key=lambda queue: (queue[0].relief, queue[0].gain)).pop(0)
        savings += not change.relief
        chance += change.gain / max(len(chances), 1)
        rows.append((change.words, change.hours, chance))
    return pd.DataFrame(rows, columns=["change", "hours", "chance"]), before
