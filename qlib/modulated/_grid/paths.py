"""Drawing the states on a grid, and then a new grid for them, from given random numbers."""

from typing import NamedTuple

import numpy as np

from qlib._core.jit import leaf
from qlib.modulated._grid.segments import CANDIDATE, CARRIED, HEADS, OPENING, TIME, Pace, Segments


class Path(NamedTuple):
    """Each segment's `state`, its sums by (row, state), time by (cell, state), and the switches."""

    state: np.ndarray
    by_state: np.ndarray
    time: np.ndarray
    switches: np.ndarray


@leaf
def draw_path(
    segments: Segments, step: np.ndarray, filtered: np.ndarray, uniforms: np.ndarray, out: Path
) -> None:
    """Draw the state in each segment, from last to first, and add up the path in `out`.

    Before a candidate time that leads to state j, the state is i with a chance proportional to
    filtered[i] B[i, j]. This is the paper's equation 19, with time reversed. That is nearly always
    j again, so j is tried first.
    """
    sums, _, joints, cells, extra = segments
    path, by_state, time, switches = out
    states, state = len(step), 0
    for k in range(len(cells) - 1, -1, -1):
        joint, after = joints[k + 1], state
        if joint != CARRIED:
            total = stay = 0.0 if joint == OPENING else filtered[after, k] * extra[k + 1]
            for i in range(states):
                total += filtered[i, k] * (1.0 if joint == OPENING else step[i, after])
            stay += filtered[after, k] * (1.0 if joint == OPENING else step[after, after])
            left = uniforms[k] * total - stay
            for i in range(states if left >= 0 else 0):
                if i != after and left >= 0 and filtered[i, k] > 0:
                    state = i
                    left -= filtered[i, k] * (1.0 if joint == OPENING else step[i, after])
            if state != after and joint == CANDIDATE:
                switches[state, after] += 1
        path[k] = state
        time[cells[k], state] += sums[TIME, k]
        for row in range(HEADS):
            by_state[row, state] += sums[row, k]


@leaf
def draw_grid(
    segments: Segments,
    path: np.ndarray,
    step: np.ndarray,
    pace: Pace,
    chances: tuple[np.ndarray, np.ndarray],
    out: np.ndarray,
) -> int:
    """Fill `out` with a grid given the path, and return its length.

    The grid is the path's switches, and a Poisson process of idle candidate times, at the rate
    Ω (step[i, i] + extra) in state i. That is a process of rate Ω (1 + extra), thinned. `chances`
    has a Poisson process of rate one, which the pace's `marks` turn into times, and a uniform
    number for each of its points. Its last point lies beyond the log.
    """
    begins, joints, (rate, extras, marks) = segments.begins, segments.joints, pace
    points, uniforms = chances
    count = k = place = 0
    for point in range(len(points)):
        while place + 1 < len(extras) and marks[place + 1] <= points[point]:
            place += 1
        extra = extras[place]
        time = (place + (points[point] - marks[place]) / (1 + extra)) / rate
        while k + 1 < len(path) and begins[k + 1] <= time:
            k += 1
            if path[k] != path[k - 1] and joints[k] == CANDIDATE:
                out[count], count = begins[k], count + 1
        out[count] = time
        count += uniforms[point] * (1 + extra) < step[path[k], path[k]] + extra
    return count
