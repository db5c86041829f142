"""Whole days of a first-come, first-served queue with hang-ups, under a schedule of agents.

At a shift change newcomers start at once. When the schedule falls, the agents who are first to be
free go, each finishing the call in hand. The last shift of a day stays until its queue is empty.
"""

from typing import NamedTuple

import numpy as np

from qlib._core.jit import inlined, kernel
from qlib._queueing.serving import change_team, empty_team, occupy_earliest

# The rows of the totals: callers, those answered in time, those lost, and the seconds of waiting
# and of handling.
TOTALS = 5
CALLS, IN_TIME, ABANDONED, WAIT, WORK = range(TOTALS)


class Callers(NamedTuple):
    """Many runs of a day, end to end. Run r has callers `first[r]` up to `first[r + 1]`.

    Times are seconds from opening, and arrivals are in order. `run_days` fills in `offered`: when
    an agent was, or would have been, free for each caller. Those with a negative arrival were there
    before the opening: they take up agents, but are counted in no interval.
    """

    first: np.ndarray
    arrival: np.ndarray
    service: np.ndarray
    patience: np.ndarray
    offered: np.ndarray


class Record(NamedTuple):
    """How the last schedule went, so that the next is played only where it could differ.

    An interval that opens in the same state and is served by the same teams has the same outcome.
    A queue soon forgets a change of agents, so most intervals of a like schedule can be skipped.

    Attributes:
        totals: As `run_days` returns them.
        agents, last_shift: The schedule (run, interval), and each run's last interval with agents.
        caller, shift, free: The state as each interval opens and as the last closes, by (run,
            interval): the next caller, the interval whose team is at work, and its free times.
    """

    totals: np.ndarray
    agents: np.ndarray
    last_shift: np.ndarray
    caller: np.ndarray
    shift: np.ndarray
    free: np.ndarray

    @classmethod
    def blank(cls, shape: tuple[int, ...], room: int, *, states: bool = True) -> "Record":
        """For (runs, intervals) and up to `room` agents. Without `states` it holds only totals."""
        runs, intervals = shape
        noted = runs if states else 0
        return cls(
            np.zeros((TOTALS, runs, intervals)),
            np.zeros((noted, intervals), np.int64),
            np.full(noted, intervals),  # which is no schedule's last shift
            np.zeros((noted, intervals + 1), np.int64),
            np.full((noted, intervals + 1), -1),
            np.zeros((noted, intervals + 1, room + 1)),
        )

    @property
    def room(self) -> int:
        """The largest team that it can hold."""
        return self.free.shape[2] - 1


@kernel
def spread_arrivals(counts: np.ndarray, step: float, gaps: np.ndarray) -> np.ndarray:
    """Sorted uniform times for counts (run, interval), from one exponential per caller and cell.

    With partial sums S of n + 1 exponential `gaps`, the ratios S_1 / S_(n+1), ..., S_n / S_(n+1)
    have the law of n sorted uniform numbers (Devroye, 1986, chapter V), so nothing needs sorting.
    The times are written over gaps that have been used.
    """
    arrival = gaps[: len(gaps) - counts.size]
    caller = gap = 0
    for run in range(counts.shape[0]):
        for t in range(counts.shape[1]):
            count, total = counts[run, t], 0.0
            for i in range(count):
                total += gaps[gap + i]
                arrival[caller + i] = total
            scale = step / (total + gaps[gap + count])
            for i in range(caller, caller + count):
                arrival[i] = t * step + arrival[i] * scale
            caller, gap = caller + count, gap + count + 1
    return arrival


@kernel
def scale_picks(
    law: np.ndarray, picks: np.ndarray, means: np.ndarray, counts: np.ndarray, times: np.ndarray
) -> None:
    """Set `times` to law[picks] × repeat(means, counts), with no large array made on the way."""
    first = 0
    for group in range(len(counts)):
        for caller in range(first, first + counts[group]):
            times[caller] = law[picks[caller]] * means[group]
        first += counts[group]


def run_days(
    callers: Callers, agents: np.ndarray, step: float, within: float, record: Record | None = None
) -> np.ndarray:
    """Totals (5, run, interval) by interval of arrival, for whole agents (run, interval).

    A `record` must have room for these agents, and be blank or of the same callers and `within`.
    It is brought up to date, and the totals that are returned are its own.
    """
    if record is None:
        record = Record.blank(agents.shape, agents.max(), states=False)
    _play(callers, agents, step, within, record)
    return record.totals


@kernel
def _play(callers: Callers, agents: np.ndarray, step: float, within: float, record: Record) -> None:
    """Fill in the record's totals, playing only those intervals whose outcome it does not know.

    Callers are answered in order, by the recursion of `qlib._queueing.serving`. Each is offered an
    agent at max(arrival, earliest free time), and takes it if that wait is within their patience.
    Otherwise they hang up when their patience ends, and the free times stay as they were.
    """
    first, arrival, service, patience, offered = callers
    (runs, intervals), totals = agents.shape, record.totals
    free, recording = empty_team(record.free.shape[2] - 1), record.free.size > 0
    for run in range(runs):
        last_shift = intervals - 1
        while last_shift >= 0 and agents[run, last_shift] == 0:
            last_shift -= 1
        for place in range(len(free)):
            free[place] = np.inf
        # `shift` is the interval whose team is in `free`. A backlog takes it ahead of `t`.
        size, shift, caller = 0, -1, first[run]
        opens_as_before = comparable = recording and record.last_shift[run] == last_shift
        for t in range(intervals):
            if opens_as_before:
                if _has_same_teams(record, agents, run, t):
                    continue
                if t > 0:
                    caller, shift = _resume(record, run, t, free)
                    size = agents[run, shift] if shift >= 0 else 0
            is_open = t <= last_shift
            calls = in_time = abandoned = waited = work = 0.0
            ends = (t + 1) * step if t < intervals - 1 else np.inf
            while caller < first[run + 1] and arrival[caller] < ends:
                start = max(arrival[caller], free[0]) if is_open else np.inf
                # Make each change of shift that comes before this caller would be answered.
                while start >= (shift + 1) * step and shift < last_shift and is_open:
                    shift += 1
                    change_team(free, size, agents[run, shift], shift * step)
                    size = agents[run, shift]
                    start = max(arrival[caller], free[0])
                wait, offered[caller] = start - arrival[caller], start
                if wait <= patience[caller] and is_open:
                    occupy_earliest(free, size, start + service[caller])
                    in_time += wait <= within
                    waited += wait
                    work += service[caller]
                else:
                    abandoned += 1
                    # After the last shift even the most patient are cut off, when the day ends.
                    cut_off = wait if is_open else intervals * step - arrival[caller]
                    waited += min(patience[caller], cut_off)
                calls += 1
                if arrival[caller] < 0:
                    # These come before all others, so the totals hold nothing else yet.
                    calls = in_time = abandoned = waited = work = 0.0
                caller += 1
            totals[CALLS, run, t], totals[IN_TIME, run, t] = calls, in_time
            totals[ABANDONED, run, t], totals[WAIT, run, t] = abandoned, waited
            totals[WORK, run, t] = work
            if recording:
                record.caller[run, t + 1] = caller
                unchanged = _note(record, run, t + 1, shift, free, (t + 1) * step)
                opens_as_before = comparable and unchanged
        if recording:
            record.last_shift[run] = last_shift
            for t in range(intervals):
                record.agents[run, t] = agents[run, t]


@inlined
def _has_same_teams(record: Record, agents: np.ndarray, run: int, t: int) -> bool:
    """Whether each team that took over while interval t's callers were served is as it was."""
    same = True
    for shift in range(record.shift[run, t] + 1, record.shift[run, t + 1] + 1):
        same &= agents[run, shift] == record.agents[run, shift]
    return same


@inlined
def _resume(record: Record, run: int, t: int, free: np.ndarray) -> tuple[int, int]:
    """Put back the free times with which interval t opened, and give its first caller and shift."""
    for place in range(len(free)):
        free[place] = record.free[run, t, place]
    return record.caller[run, t], record.shift[run, t]


@inlined
def _note(record: Record, run: int, t: int, shift: int, free: np.ndarray, now: float) -> bool:
    """Record the state in which interval t opens, and say whether the record had it already."""
    same = record.shift[run, t] == shift
    record.shift[run, t] = shift
    for place in range(len(free)):
        # How long an agent has been idle makes no difference to any later caller.
        time = max(free[place], now)
        same &= record.free[run, t, place] == time
        record.free[run, t, place] = time
    return same
