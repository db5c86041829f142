"""The log between neighbouring times of a grid, each stretch summed in constant time."""

from typing import NamedTuple

import numpy as np

from qlib._core.jit import inner, kernel
from qlib.modulated._sampler.filter import ARRIVAL, CLOSE, Events
from qlib.modulated._sampler.vectors import put, row

COUNTS, EXPOSURE, HEADS = 0, 3, 6
"""Where columns start: three counts of events, three exposures, and two head counts."""
TIME = EXPOSURE + ARRIVAL
"""The column of observed time, with the periods of observation laid end to end."""

OPENING, CANDIDATE, CARRIED = range(3)
"""How a segment begins: with every state equally likely, a chance to switch, or no change."""

# So many gaps are tested at once, which spares the processor a guess at where a search will end.
_GAPS_AT_ONCE = 8
_WHOLE_ROW = (0,) * (HEADS + 2)


class RunningTotals(NamedTuple):
    """A log, arranged so that the totals up to any time can be looked up.

    Attributes:
        rows: For each gap, the counts and exposures before it, and the numbers serving and waiting
            in it. One more row has the totals of the whole log.
        times: Their column TIME, where it is quick to search, and then some infinities.
        first_gaps: The gap in which each of many equal stretches of time begins.
        stops, cells, joints: The log in pieces, each within one period and one cell of the
            profile: the gap after its last, its cell, and how it begins.
        arrivals: The count in each cell.
    """

    rows: np.ndarray
    times: np.ndarray
    first_gaps: np.ndarray
    stops: np.ndarray
    cells: np.ndarray
    joints: np.ndarray
    arrivals: np.ndarray


class Pace(NamedTuple):
    """Candidate times come at Ω (1 + extra), where Ω is the `rate`.

    `extra` has an entry for each bin of length 1 / Ω, and these reach past the log's end. `marks`
    is the number of times expected before each bin, and then in all. `first_bins` is the bin in
    which each whole number of them is reached.
    """

    rate: float
    extra: np.ndarray
    marks: np.ndarray
    first_bins: np.ndarray

    @classmethod
    def of(cls, rate: float, extra: np.ndarray) -> "Pace":
        marks = np.r_[0, np.cumsum(1 + extra)]
        first_bins = np.searchsorted(marks[:-1], np.arange(int(marks[-1]) + 1), "right") - 1
        return cls(rate, extra, marks, first_bins)


class Segments(NamedTuple):
    """For each segment: its counts and exposures, when and how it begins, its cell, and `extra`.

    `sums` has a row for each segment, and `joints` ends with one more OPENING.
    """

    sums: np.ndarray
    begins: np.ndarray
    joints: np.ndarray
    cells: np.ndarray
    extra: np.ndarray


def running_totals(events: Events, cell: np.ndarray) -> RunningTotals:
    """Arrange events, given the cell of the profile in which each gap lies."""
    count = len(events.gap)
    rows = np.zeros((count + 1, HEADS + 2))
    for kind, at_risk in enumerate((1, events.serving, events.waiting)):
        rows[1:, COUNTS + kind] = np.cumsum(events.kind == kind)
        rows[1:, EXPOSURE + kind] = np.cumsum(events.gap * at_risk)
    rows[:-1, HEADS], rows[:-1, HEADS + 1] = events.serving, events.waiting
    # Each mark is a little early, so that rounding never starts a search past its goal.
    marks = np.arange(count + 1) * (rows[-1, TIME] / count * (1 - 1e-12))
    times = np.r_[rows[:, TIME], np.full(_GAPS_AT_ONCE, np.inf)]
    first_gaps = (np.searchsorted(times, marks, "right") - 1).astype(np.uint32)
    closes = events.kind == CLOSE
    last = np.flatnonzero(closes | (cell != np.roll(cell, -1)))
    joints = np.where(np.roll(closes[last], 1), OPENING, CARRIED)
    arrivals = np.bincount(cell, events.kind == ARRIVAL)
    cells = cell[last].astype(np.int64)
    return RunningTotals(rows, times, first_gaps, last + 1, cells, joints, arrivals)


def time_by_cell(totals: RunningTotals) -> np.ndarray:
    """The observed time in each cell."""
    return np.bincount(totals.cells, np.diff(totals.rows[totals.stops, TIME], prepend=0))


@kernel
def cut(totals: RunningTotals, pace: Pace, grid: np.ndarray) -> Segments:
    """Cut the log at the sorted times of `grid`, and wherever a period or a cell ends.

    The totals at time t in gap k are those of row k, plus (t - its start) times the numbers at
    risk. A segment's sums are the difference between the totals at its two ends.
    """
    rows, times, _, stops, piece_cells, piece_joints, _ = totals
    rate, extras, points = pace.rate, pace.extra, len(grid)
    while points and grid[points - 1] >= rows[-1, TIME]:
        points -= 1
    size = points + len(stops)
    sums, begins, extra = np.empty((size, HEADS)), np.empty(size), np.empty(size)
    joints, cells = np.empty(size + 1, np.int32), np.empty(size, np.int32)
    found = np.empty((points + 1, HEADS + 2))
    _look_up(totals, grid, np.empty(points, np.uint32), found)
    before, joints[size] = np.zeros(HEADS), OPENING
    count = point = np.uint64(0)
    for piece in range(len(stops)):
        joint, closing, inside = piece_joints[piece], times[stops[piece]], True
        put(found, points, row(rows, stops[piece], _WHOLE_ROW))
        while inside:
            inside = bool(point < np.uint64(points) and grid[point] < closing)
            end, into = np.uint64(points), 0.0
            if inside:
                end, into, point = point, grid[point] - found[point, TIME], point + np.uint64(1)
            begins[count], joints[count], cells[count] = before[TIME], joint, piece_cells[piece]
            extra[count] = extras[np.uint32(before[TIME] * rate)]
            for column in range(HEADS):
                total = found[end, column]
                if column == TIME:
                    total += into
                elif column > TIME:
                    total += into * found[end, HEADS + column - TIME - 1]
                sums[count, column], before[column] = total - before[column], total
            count, joint = count + np.uint64(1), CANDIDATE
    return Segments(sums, begins, joints, cells, extra)


@inner
def _look_up(totals: RunningTotals, grid: np.ndarray, gaps: np.ndarray, found: np.ndarray) -> None:
    """Fill `gaps` with those in which the grid's times fall, and `found` with their rows.

    Most of the time goes in waiting for memory. Each step has a short loop of its own, in which
    the processor can wait for many points at once.
    """
    rows, times, first_gaps = totals.rows, totals.times, totals.first_gaps
    marks_per_time = (len(rows) - 1) / rows[-1, TIME]
    for point in range(len(gaps)):
        gaps[point] = first_gaps[np.uint32(grid[point] * marks_per_time)]
    for point in range(len(gaps)):
        gap, passed = np.int64(gaps[point]), _GAPS_AT_ONCE
        while passed == _GAPS_AT_ONCE:
            passed = 0
            for ahead in range(_GAPS_AT_ONCE):
                passed += times[np.uint64(gap + 1 + ahead)] <= grid[point]
            gap += passed
        gaps[point] = gap
    for point in range(len(gaps)):
        put(found, point, row(rows, gaps[point], _WHOLE_ROW))
