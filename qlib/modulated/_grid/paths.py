"""Drawing the states on a grid, and then a new grid for them, from given random numbers."""

from typing import NamedTuple

import numpy as np

from qlib._core.jit import inner
from qlib.modulated._grid.segments import CANDIDATE, CARRIED, HEADS, OPENING, TIME, Pace, Segments
from qlib.modulated._sampler.vectors import Width, row, total


class Path(NamedTuple):
    """A path's sums by (sum, state), its time by (cell, state), its switches, and its spells.

    A row of `spells` has a spell's first segment and its state. They run from last to first.
    """

    by_state: np.ndarray
    time: np.ndarray
    switches: np.ndarray
    spells: np.ndarray


@inner
def draw_path(
    segments: Segments,
    back: np.ndarray,
    filtered: np.ndarray,
    uniforms: np.ndarray,
    out: Path,
    width: Width,
) -> int:
    """Draw the state in each segment, from last to first, into `out`; return how many spells.

    Before a candidate time that leads to state j, the state is i with a chance proportional to
    filtered[i] B[i, j], where row j of `back` is column j of B, but for the segment's `extra`.
    This is the paper's equation 19, with time reversed. That is nearly always j again, so j is
    tried first.
    """
    sums, _, joints, cells, extra = segments
    by_state, time, switches, spells = out
    state, count = np.uint64(0), 0
    for done in range(len(cells)):
        k, later = np.uint64(len(cells) - 1 - done), np.uint64(len(cells) - done)
        joint, after = joints[later], state
        if joint != CARRIED:
            chances, stay, idle = row(filtered, k, width), filtered[k, after], 0.0
            if joint == CANDIDATE:
                chances, idle = chances * row(back, after, width), stay * extra[later]
                stay = stay * back[after, after] + idle
            left = uniforms[k] * (total(chances) + idle) - stay
            if left >= 0:
                for i in range(len(switches)):
                    if i != after and left >= 0 and filtered[k, i] > 0:
                        state = np.uint64(i)
                        left -= filtered[k, i] * (1.0 if joint == OPENING else back[after, i])
            if state != after and done:
                spells[count, 0], spells[count, 1], count = later, after, count + 1
                switches[state, after] += joint == CANDIDATE
        time[np.uint32(cells[k]), state] += sums[k, TIME]
        for which in range(HEADS):
            by_state[which, state] += sums[k, which]
    spells[count, 0], spells[count, 1] = 0, state
    return count + 1


@inner
def draw_grid(
    segments: Segments,
    spells: np.ndarray,
    step: np.ndarray,
    pace: Pace,
    chances: tuple[np.ndarray, np.ndarray],
    out: np.ndarray,
) -> int:
    """Fill `out` with a grid given the path's `spells`, and return its length.

    The grid is the path's switches, and a Poisson process of idle candidate times, at the rate
    Ω (step[i, i] + extra) in state i. That is a process of rate Ω (1 + extra), thinned. `chances`
    has a Poisson process of rate one, which the pace's `marks` turn into times, and a uniform
    number for each of its points. Its last point lies beyond the log.
    """
    begins, joints, (rate, extras, marks, first_bins) = segments.begins, segments.joints, pace
    points, uniforms = chances
    count, spell, idle = 0, len(spells), 0.0
    next_spell = -np.inf
    for point in range(len(points)):
        place = first_bins[np.uint64(min(points[point], marks[-1]))]
        place = np.uint64(min(place + (marks[place + 1] <= points[point]), len(extras) - 1))
        extra = extras[place]
        time = (place + (points[point] - marks[place]) / (1 + extra)) / rate
        while next_spell <= time:
            spell -= 1
            first, state = spells[spell, 0], spells[spell, 1]
            if joints[first] == CANDIDATE:
                out[count], count = begins[first], count + 1
            idle = step[state, state]
            next_spell = begins[spells[spell - 1, 0]] if spell else np.inf
        out[count] = time
        count += uniforms[point] * (1 + extra) < idle + extra
    return count
