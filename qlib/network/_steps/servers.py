"""How many servers a station's steps show, and for how long those servers worked."""

import bisect
from typing import NamedTuple

import numpy as np

from qlib._checking.services import work_beyond
from qlib.network._description.layout import UNLIMITED
from qlib.network._steps.table import Steps, number_present

_SPARE_WORK = 0.02
"""The share of a station's work that may lie beyond its drafted servers, as in batches."""
_STRAY_WORK = 0.003
_OFTEN_FULL = 10
"""So many starts that fill the last server show a ceiling, even where no wait is logged."""
_OVERTAKING_COST = 5.0
"""The log likelihood lost for each step that breaks the order of its queue."""
_QUEUE_EVIDENCE = 6.0
"""How much better than unlimited servers, in log likelihood, a queue must explain completions."""


class Levels(NamedTuple):
    """A station between each two of its events, from the steps that have a start."""

    length: np.ndarray
    busy: np.ndarray
    waiting: np.ndarray

    @classmethod
    def of(cls, steps: Steps) -> "Levels":
        """The levels of one station's steps."""
        timed = np.isfinite(steps.start)
        joined, start, end = steps.joined[timed], steps.start[timed], steps.end[timed]
        times = np.unique([joined, start, end])
        busy, waiting = number_present(start, end, times), number_present(joined, start, times)
        return cls(np.diff(times), busy[:-1], waiting[:-1])


class Work(NamedTuple):
    """All that a station's steps say about its exponential service rate."""

    completed: int
    exposure: float  # the time that its servers worked
    durations: np.ndarray  # of the completed services, where they can be told apart


def draft_servers(steps: Steps) -> int:
    """The number of servers that best explains one station's steps, or UNLIMITED."""
    return _from_starts(steps) if steps.has_starts else _from_completions(steps)


def work(steps: Steps, servers: int, ordered: bool) -> Work:
    """The counts of the paper's section 3.1.4, for one station whose every move is logged.

    With n tasks present, min(n, c) of the c servers are at work whatever the discipline. So the
    exposure is ∫ min(n, c) dt, and needs no start of service.
    """
    since = steps.start if steps.has_starts else steps.ready
    if not steps.has_starts and servers == 1 and ordered:
        # Every completion frees a lone server, even that of a task whose arrival is not logged.
        ends = np.r_[-np.inf, np.sort(steps.end)]
        since = np.maximum(since, ends[np.argsort(np.argsort(steps.end, kind="stable"))])
    timed = np.isfinite(since)
    since, end, done = since[timed], steps.end[timed], steps.done[timed]
    if servers == UNLIMITED or (ordered and (steps.has_starts or servers == 1)):
        return Work(int(done.sum()), float(np.sum(end - since)), (end - since)[done])
    times = np.unique([since, end])
    busy = np.minimum(number_present(since, end, times)[:-1], servers)
    return Work(int(done.sum()), float(busy @ np.diff(times)), np.empty(0))


def _from_starts(steps: Steps) -> int:
    """The number that least conflicts with the log.

    Too few servers conflict with the work done beyond them. Too many conflict with the time for
    which a task waited while one of them stood idle. A first-come queue has neither.
    """
    length, busy, waiting = Levels.of(steps)
    if not busy @ length:
        return UNLIMITED
    beyond = work_beyond(busy, length)
    if waiting @ length > _STRAY_WORK * beyond[0]:
        idle = np.r_[0, np.cumsum(np.bincount(busy, length * (waiting > 0)))[:-1]]
        return int(np.argmin(np.where(beyond <= _SPARE_WORK * beyond[0], beyond + idle, np.inf)))
    # No wait is logged. Either there is no queue, or tasks come into view only as they start.
    ceiling, timed = int(np.argmax(beyond <= _STRAY_WORK * beyond[0])), np.isfinite(steps.start)
    found = number_present(steps.start[timed], steps.end[timed], steps.start[timed])
    often_full = np.sum(found == ceiling) >= max(_OFTEN_FULL, 5 * np.sum(found > ceiling))
    if often_full and steps.first.any():
        return ceiling
    resources = len(np.unique(steps.resource[steps.resource >= 0]))
    return resources if resources >= busy.max() else 1 if busy.max() == 1 else UNLIMITED


def _from_completions(steps: Steps) -> int:
    """The likeliest number of first-come servers, given when each task came and left.

    With n exponential services in an exposure τ, the log likelihood is at most n log(n / τ) - n.
    Fewer servers always make τ smaller, and only the order of leaving holds them up: a task cannot
    leave while as many earlier ones as there are servers are still present.
    """
    ready, end = steps.ready[~steps.first], steps.end[~steps.first]
    if not np.any(end > ready):
        return UNLIMITED
    times = np.unique([ready, end])
    beyond = work_beyond(number_present(ready, end, times)[:-1], np.diff(times))
    servers, passed = np.arange(1, len(beyond)), np.sort(_tasks_passed(ready, end))
    overtakers = len(passed) - np.searchsorted(passed, servers)
    gain = -len(end) * np.log1p(-beyond[1:] / beyond[0]) - _OVERTAKING_COST * overtakers
    return int(servers[gain.argmax()]) if gain.max() > _QUEUE_EVIDENCE else UNLIMITED


def _tasks_passed(ready: np.ndarray, end: np.ndarray) -> list[int]:
    """For each task in order of arrival, how many earlier ones were still there when it left."""
    ends: list[float] = []
    passed = []
    for time in end[np.lexsort((end, ready))].tolist():
        place = bisect.bisect_right(ends, time)
        passed.append(len(ends) - place)
        ends.insert(place, time)
    return passed
