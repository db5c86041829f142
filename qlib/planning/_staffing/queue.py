"""Whole days of a first-come, first-served queue with hang-ups, under a schedule of agents.

At a shift change newcomers start at once. When the schedule falls, the agents who are first to be
free go, each finishing the call in hand. The last shift of a day stays until its queue is empty.
"""

from typing import NamedTuple

import numpy as np

from qlib._core.jit import kernel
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


@kernel
def spread_arrivals(counts: np.ndarray, step: float, gaps: np.ndarray) -> np.ndarray:
    """Sorted uniform times for counts (run, interval), from one exponential per caller and cell.

    With partial sums S of n + 1 exponential `gaps`, the ratios S_1 / S_(n+1), ..., S_n / S_(n+1)
    have the law of n sorted uniform numbers (Devroye, 1986, chapter V), so nothing needs sorting.
    """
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


@kernel
def run_days(callers: Callers, agents: np.ndarray, step: float, within: float) -> np.ndarray:
    """Totals (5, run, interval) by interval of arrival, for whole agents (run, interval).

    Callers are answered in order, by the recursion of `qlib._queueing.serving`. Each is offered an
    agent at max(arrival, earliest free time), and takes it if that wait is within their patience.
    Otherwise they hang up when their patience ends, and the free times stay as they were.
    """
    first, arrival, service, patience, offered = callers
    runs, intervals = agents.shape
    totals, most = np.zeros((TOTALS, runs, intervals)), 0
    for run in range(runs):
        for t in range(intervals):
            most = max(most, agents[run, t])
    free = empty_team(most)
    for run in range(runs):
        last_shift = intervals - 1
        while last_shift >= 0 and agents[run, last_shift] == 0:
            last_shift -= 1
        for place in range(len(free)):
            free[place] = np.inf
        # `shift` is the interval whose team is in `free`. A backlog takes it ahead of `t`.
        size, shift, caller = 0, -1, first[run]
        for t in range(intervals):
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
    return totals
