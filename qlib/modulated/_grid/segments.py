"""The log between neighbouring times of a grid, each stretch summed in constant time."""

from typing import NamedTuple

import numpy as np

from qlib._core.jit import kernel
from qlib.modulated._sampler.filter import ARRIVAL, CLOSE, Events

COUNTS, EXPOSURE, HEADS = 0, 3, 6
"""Where columns start: three counts of events, three exposures, and two head counts."""
TIME = EXPOSURE + ARRIVAL
"""The column of observed time, with the periods of observation laid end to end."""

OPENING, CANDIDATE, CARRIED = range(3)
"""How a segment begins: with every state equally likely, a chance to switch, or no change."""


class RunningTotals(NamedTuple):
    """A log, arranged so that the totals up to any time can be looked up.

    Attributes:
        rows: For each gap, the counts and exposures before it, and the numbers serving and waiting
            in it. One more row has the totals of the whole log.
        first_gaps: The gap in which each of many equal stretches of time begins.
        stops, cells, joints: The log in pieces, each within one period and one cell of the
            profile: the gap after its last, its cell, and how it begins.
        arrivals: The count in each cell.
    """

    rows: np.ndarray
    first_gaps: np.ndarray
    stops: np.ndarray
    cells: np.ndarray
    joints: np.ndarray
    arrivals: np.ndarray


class Pace(NamedTuple):
    """Candidate times come at Ω (1 + extra), where Ω is the `rate`.

    `extra` has an entry for each bin of length 1 / Ω, and these reach past the log's end. `marks`
    is the number of times expected before each bin, and then in all.
    """

    rate: float
    extra: np.ndarray
    marks: np.ndarray

    @classmethod
    def of(cls, rate: float, extra: np.ndarray) -> "Pace":
        return cls(rate, extra, np.r_[0, np.cumsum(1 + extra)])


class Segments(NamedTuple):
    """For each segment: its counts and exposures, when and how it begins, its cell, and `extra`.

    `sums` has a column for each segment, and `joints` ends with one more OPENING.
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
    first_gaps = np.searchsorted(rows[:, TIME], marks, "right") - 1
    closes = events.kind == CLOSE
    last = np.flatnonzero(closes | (cell != np.roll(cell, -1)))
    joints = np.where(np.roll(closes[last], 1), OPENING, CARRIED)
    arrivals = np.bincount(cell, events.kind == ARRIVAL)
    return RunningTotals(rows, first_gaps, last + 1, cell[last].astype(np.int64), joints, arrivals)


def time_by_cell(totals: RunningTotals) -> np.ndarray:
    """The observed time in each cell."""
    return np.bincount(totals.cells, np.diff(totals.rows[totals.stops, TIME], prepend=0))


@kernel
def cut(totals: RunningTotals, pace: Pace, grid: np.ndarray) -> Segments:
    """Cut the log at the sorted times of `grid`, and wherever a period or a cell ends.

    The totals at time t in gap k are those of row k, plus (t - its start) times the numbers at
    risk. A segment's sums are the difference between the totals at its two ends.
    """
    rows, first_gaps, stops, piece_cells, piece_joints, _ = totals
    (rate, extras, _), points = pace, len(grid)
    while points and grid[points - 1] >= rows[-1, TIME]:
        points -= 1
    size = points + len(stops)
    sums, begins, extra = np.empty((HEADS, size)), np.empty(size), np.empty(size)
    joints, cells = np.empty(size + 1, np.int32), np.empty(size, np.int32)
    # All the look-ups come first, since the processor can then wait for many of them at once.
    gaps, marks_per_time = np.empty(points, np.int32), (len(rows) - 1) / rows[-1, TIME]
    for point in range(points):
        gap = first_gaps[int(grid[point] * marks_per_time)]
        while rows[gap + 1, TIME] <= grid[point]:
            gap += 1
        gaps[point] = gap
    before, joints[size] = np.zeros(HEADS), OPENING
    count = point = 0
    for piece in range(len(stops)):
        joint, closing, inside = piece_joints[piece], rows[stops[piece], TIME], True
        while inside:
            inside = point < points and grid[point] < closing
            gap, into = stops[piece], 0.0
            if inside:
                gap = gaps[point]
                into, point = grid[point] - rows[gap, TIME], point + 1
            begins[count], joints[count], cells[count] = before[TIME], joint, piece_cells[piece]
            extra[count] = extras[int(before[TIME] * rate)]
            for column in range(HEADS):
                total = rows[gap, column]
                if column == TIME:
                    total += into
                elif column > TIME:
                    total += into * rows[gap, HEADS + column - TIME - 1]
                sums[column, count], before[column] = total - before[column], total
            count, joint = count + 1, CANDIDATE
    return Segments(sums, begins, joints, cells, extra)
