"""Whole days of a first-come, first-served queue with hang-ups, under a schedule of agents.

At a shift change newcomers start at once. When the schedule falls, the agents who are first to be
free go, each finishing the call in hand. The last shift of a day stays until its queue is empty.
"""

from typing import NamedTuple

import numpy as np

from qlib._core.jit import inlined, kernel

CALLS, IN_TIME, ABANDONED, WAIT, WORK = range(5)


class Callers(NamedTuple):
    """Many runs of a day, end to end. Run r has callers `first[r]` up to `first[r + 1]`.

    Times are seconds from opening, and arrivals are in order. `run_days` fills in `offered`: when
    an agent was, or would have been, free for each caller.
    """

    first: np.ndarray
    arrival: np.ndarray
    service: np.ndarray
    patience: np.ndarray
    offered: np.ndarray


@kernel
def spread_arrivals(counts: np.ndarray, step: float, gaps: np.ndarray) -> np.ndarray:
    """Sorted uniform times for counts (run, interval), from one exponential per caller and cell."""
    arrival = np.empty(len(gaps) - counts.size)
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


@inlined
def _replace_first(free: np.ndarray, size: int, time: float) -> None:
    """Drop the first of some sorted times, which infinities pad, and put in a later one.

    Having no branch to mispredict, this beats a heap for all but very large teams.
    """
    for at in range(size):
        here, after = free[at], free[at + 1]
        later = here if here > time else time
        free[at] = later if later < after else after


@kernel
def _change_shift(free: np.ndarray, size: int, wanted: int, now: float) -> int:
    while size > wanted:
        _replace_first(free, size, np.inf)
        size -= 1
    while size < wanted:
        at = size
        while at and free[at - 1] > now:
            free[at] = free[at - 1]
            at -= 1
        free[at] = now
        size += 1
    return size


@kernel
def run_days(callers: Callers, agents: np.ndarray, step: float, within: float) -> np.ndarray:
    """Totals (5, run, interval) by interval of arrival, for whole agents (run, interval).

    Callers are answered in order, so each needs only the time at which the next agent is free.
    """
    first, arrival, service, patience, offered = callers
    runs, intervals = agents.shape
    totals, most = np.zeros((5, runs, intervals)), 0
    for run in range(runs):
        for t in range(intervals):
            most = max(most, agents[run, t])
    free = np.empty(most + 2)
    for run in range(runs):
        last = intervals - 1
        while last >= 0 and agents[run, last] == 0:
            last -= 1
        for i in range(len(free)):
            free[i] = np.inf
        size, shift, caller = 0, -1, first[run]
        for t in range(intervals):
            calls = in_time = abandoned = waited = work = 0.0
            ends = (t + 1) * step if t < intervals - 1 else np.inf
            while caller < first[run + 1] and arrival[caller] < ends:
                start = max(arrival[caller], free[0]) if t <= last else np.inf
                while start >= (shift + 1) * step and shift < last and t <= last:
                    shift += 1
                    size = _change_shift(free, size, agents[run, shift], shift * step)
                    start = max(arrival[caller], free[0])
                wait, offered[caller] = start - arrival[caller], start
                if wait <= patience[caller] and t <= last:
                    _replace_first(free, size, start + service[caller])
                    in_time += wait <= within
                    waited += wait
                    work += service[caller]
                else:
                    abandoned += 1
                    # After the last shift even the most patient are cut off, when the day ends.
                    cut_off = wait if t <= last else intervals * step - arrival[caller]
                    waited += min(patience[caller], cut_off)
                calls += 1
                caller += 1
            totals[CALLS, run, t], totals[IN_TIME, run, t] = calls, in_time
            totals[ABANDONED, run, t], totals[WAIT, run, t] = abandoned, waited
            totals[WORK, run, t] = work
    return totals
