"""A log as one sequence of events, with its ties, cut into independent pieces.

Stamps are taken at face value, except that k events with one stamp are placed at k evenly spaced
times within the rounding interval, where k uniform times would fall on average. Which event comes
at which of those times is unknown, and both engines sum over every order.

Tasks that can meet form a *group*: those of one run, except that a task treated as ALONE is a group
of its own. Events are sorted by group and then by time, and no piece spans two groups.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from qlib._core.errors import QlibError
from qlib._time import rounding
from qlib.network._data.records import ALONE, LEFT_OUT, Records
from qlib.network._description.layout import EXIT, Layout
from qlib.network._description.spelling import listing
from qlib.network._states.states import CLOSE, HELD_UP, INSIDE, STAY, Events

MOST_TIED = 6
"""Longer ties are taken in blocks of this many, since the orders multiply as k!."""
_ARRIVAL, _SERVICE, _EXIT, _CLOSE = range(4)


class ImpossibleLog(QlibError):
    """A log that the network cannot produce at any rates.

    Attributes:
        step: The event beyond which no path fits.
        involved: The records of the tasks that are inside then, or are in each other's way.
    """

    step: int
    involved: np.ndarray


@dataclass(frozen=True, eq=False)
class Timeline:
    """The events of a log, with what is needed to name them."""

    events: Events
    record: np.ndarray  # (event,) its task; for the end of a run, any task still inside
    run: np.ndarray  # (event,)
    stamp: np.ndarray  # (event,) the time as logged
    pieces: np.ndarray  # (piece, 2) the first event, and one past the last
    peak: np.ndarray  # (piece,) no more tasks than this are ever inside
    spacing: float  # the interval over which a tie is spread
    tied: int  # events that share their stamp
    split: int  # ties longer than MOST_TIED
    log_orders: float  # the log of the number of orders summed over


def make_timeline(records: Records, layout: Layout) -> Timeline:
    """Sort the arrivals, services and exits, and link each to the next of its task."""
    own_group = len(records["run"]) + np.arange(len(records["end"]))
    group_of = np.where(records.treatment == ALONE, own_group, records["run_index"])
    record, kind, stamp, goal = _sorted_events(records, group_of)
    group, count = group_of[record], len(record)
    number = np.arange(count)
    opens = np.r_[True, (np.diff(stamp) != 0) | (np.diff(group) != 0) | (kind[1:] == _CLOSE)]
    start, size = _groups(opens)
    spacing = _spacing(stamp[kind != _CLOSE], records.resolution)
    time = stamp + spacing * (rounding.expected(number - start, size) - 0.5)
    closes = np.flatnonzero(kind == _CLOSE)
    time[closes] = np.maximum(time[closes], time[closes - 1])
    first, length = _groups((number - start) % MOST_TIED == 0)
    follower = np.zeros(count, int)
    if len(closes):
        follower = closes[np.searchsorted(group[closes], group) % len(closes)]
    by_task = np.flatnonzero(kind != _CLOSE)
    by_task = by_task[np.argsort(record[by_task], kind="stable")]
    linked = np.diff(record[by_task]) == 0
    follower[by_task[:-1][linked]] = by_task[1:][linked]
    change = (kind == _ARRIVAL).astype(int) - (kind == _EXIT)
    change[closes] = -np.bincount(group, change)[group[closes]]
    inside = np.cumsum(change)
    cut = (inside == 0) & (number + 1 == first + length)
    arrival_node = np.where(
        kind == _ARRIVAL, layout.arrival_node[records["class_index"][record]], INSIDE
    )
    arrival_node[closes] = CLOSE
    # An exit starts no leg, so what is written for it here is never read.
    next_goal = np.where(kind < _EXIT, goal[follower], EXIT)
    # The extra entries let a kernel ask about the step after the last.
    bounds = np.append(first, count), np.append(first + length, count)
    events = Events(time, *bounds, arrival_node, follower, next_goal, first[follower], cut)
    edges = np.r_[0, np.flatnonzero(cut) + 1]
    return Timeline(
        events=events,
        record=record,
        run=records["run_index"][record],
        stamp=stamp,
        pieces=np.column_stack([edges[:-1], edges[1:]]),
        peak=np.maximum.reduceat(inside + length, edges[:-1]),
        spacing=spacing,
        tied=int(np.sum(size > 1)),
        split=int(np.sum(size[opens] > MOST_TIED)),
        log_orders=float(special.gammaln(length[first == number] + 1).sum()),
    )


def impossible(
    records: Records, layout: Layout, line: Timeline, step: int, conflict: np.ndarray
) -> QlibError:
    """The error for a log that no path fits beyond the event `step`."""
    events, names = line.events, records["task"]
    first = line.pieces[np.searchsorted(line.pieces[:, 1], step, side="right"), 0]
    arrived = line.record[first : events.last[step]]
    inside = np.unique(arrived[~(records["end"][arrived] < line.stamp[step])])

    def described(event: int) -> str:
        if events.arrival_node[event] == CLOSE:
            return "is still inside at the end"
        when = records.when(line.stamp[event])
        if events.arrival_node[event] >= 0:
            return f"arrives at {when}"
        goal = events.goal[np.flatnonzero(line.record[:event] == line.record[event])[-1]]
        verb = "leaves" if goal == EXIT else f"moves on from station {layout.stations[goal]}"
        return f"{verb} at {when}"

    if conflict[HELD_UP] >= 0:
        quick, slow = (
            f"task {names[line.record[leg]]}, which {described(events.follower[leg])}"
            for leg in conflict
        )
        cause = f"{quick}, would have to overtake {slow}"
    else:
        cause = "no route and order of service allows that"
        if events.arrival_node[step] >= 0 or events.goal[step] != EXIT:
            cause += f", given that it next {described(events.follower[step])}"
    advice = "Check these rows, the routes and the number of servers"
    advice += ", and whether `observed` is really 1" if records.observed == 1 else ""
    advice += ", or log finer stamps, as many events share one" if line.split else ""
    error = ImpossibleLog(
        f"The network cannot produce this log. When {records.name(line.record[step])} "
        f"{described(step)}, {cause}. Tasks inside then: {listing(names[inside].tolist(), 10)}. "
        f"{advice}."
    )
    in_the_way = line.record[conflict] if conflict[HELD_UP] >= 0 else inside
    error.step, error.involved = step, np.union1d(inside, in_the_way)
    return error


def _sorted_events(records: Records, group: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each event's task, kind, stamp, and the goal that it is for the event before it."""
    tasks, served = np.arange(len(records["end"])), records["record_index"]
    arrival, end, service = _snapped(records)
    if (bad := (service < arrival[served]) | (service > end[served])).any():
        raise QlibError(
            f"{bad.sum():,} services fall outside their task's stay; the first is of "
            f"{records.name(served[bad][0])}, at {records.when(service[bad][0])}. Correct them."
        )
    left, run = np.isfinite(end), records["run_index"]
    used = records.treatment != LEFT_OUT
    # One of the tasks still inside stands for the end of its group.
    staying = tasks[~left & used]
    staying = staying[np.unique(group[staying], return_index=True)[1]]
    parts: list[tuple[Any, ...]] = [
        (tasks, _ARRIVAL, arrival, EXIT),
        (served, _SERVICE, service, records["station_index"]),
        (tasks[left], _EXIT, end[left], EXIT),
        (staying, _CLOSE, records.horizon[run[staying]], STAY),
    ]
    record, kind, stamp, goal = (
        np.concatenate([np.broadcast_to(part[column], len(part[0])) for part in parts])
        for column in range(4)
    )
    # Within a tie, tasks that leave sooner go first: the order most likely to be possible, should
    # the tie have to be split.
    keys = (kind, record, arrival[record], end[record], kind == _CLOSE, stamp, group[record])
    order = np.lexsort(keys)
    order = order[used[record[order]]]
    return record[order], kind[order], stamp[order], goal[order]


def _snapped(records: Records) -> list[np.ndarray]:
    """The stamps, with those that differ only by floating-point error made equal."""
    columns = [records[name] for name in ("arrival", "end", "service_time")]
    distinct = np.unique(np.concatenate(columns))
    finite = distinct[np.isfinite(distinct)]
    tolerance = max(64 * np.spacing(np.abs(finite).max()), 1e-6 * records.resolution)
    start, _ = _groups(np.r_[True, ~(np.diff(distinct) <= tolerance)])
    return [distinct[start][np.searchsorted(distinct, column)] for column in columns]


def _groups(opens: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each item, the start and the size of its group, given the items that open one."""
    starts, group = np.flatnonzero(opens), np.cumsum(opens) - 1
    return starts[group], np.diff(starts, append=len(opens))[group]


def _spacing(stamps: np.ndarray, resolution: float) -> float:
    spacing = np.diff(np.unique(stamps)).min(initial=resolution or np.inf)
    if not np.isfinite(spacing):
        raise QlibError("Every stamp in the log is the same, so it says nothing about any rate.")
    return float(spacing)
