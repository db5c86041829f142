"""A first path for the auxiliary sampler, by depth-first search through the pruned states."""

import numpy as np

from qlib._core.jit import kernel, leaf
from qlib.network._auxiliary.sampler import COLUMNS, LEG, ROUTE, SEEN, STEP, TIME
from qlib.network._exact.backward import with_room
from qlib.network._exact.graph import FITS, IMPOSSIBLE, TOO_LARGE
from qlib.network._states.layers import copy_state, fingerprint
from qlib.network._states.states import (
    AHEAD,
    ANY,
    HEAD,
    HELD_UP,
    NODE_BITS,
    NODE_MASK,
    SIZE,
    Events,
    Moves,
    Rules,
    successors,
)


@kernel
def find_path(
    rules: Rules, events: Events, first: int, last: int, moves: Moves, visited: np.ndarray
) -> tuple[int, int, np.ndarray]:
    """A path through the events from `first` up to `last`.

    Any path with a positive density in the paper's equation (1) will do. The search makes the next
    logged event if it can, and otherwise the unrecorded move that is needed soonest.

    Returns the outcome, the furthest event reached, and the path. `visited` is a zeroed hash
    table whose length is a power of two; the search gives up when it is half full.
    """
    states = np.zeros((2 * (last - first), moves.rows.shape[1]), np.int64)
    path = np.zeros((len(states), COLUMNS))
    depth, step, furthest = 0, first, first
    held_up = ahead = -1
    for _ in range(len(visited) // 2):
        moves.conflict[HELD_UP] = -1
        for attempt in range(2):
            seen = attempt == 0
            count = successors(rules, events, states[depth], step, seen, (ANY, ANY), moves)
            if seen and step == furthest and moves.conflict[HELD_UP] >= 0:
                held_up, ahead = moves.conflict[HELD_UP], moves.conflict[AHEAD]
            move = _choose(rules, events, states[depth], step + seen, count, moves, visited)
            if move >= 0:
                break
        if move < 0:
            if depth == 0:
                moves.conflict[HELD_UP], moves.conflict[AHEAD] = held_up, ahead
                return IMPOSSIBLE, furthest, path[:0]
            depth -= 1
            step = int(path[depth, STEP])
            continue
        states, path = with_room(states, depth + 2), with_room(path, depth + 1)
        path[depth, STEP], path[depth, SEEN] = step, seen
        path[depth, LEG], path[depth, ROUTE] = moves.leg[move], moves.route[move]
        depth, step = depth + 1, step + seen
        copy_state(moves.rows[move], states[depth])
        if step == last:
            _spread_times(events, path[:depth])
            return FITS, last, path[:depth]
        if step > furthest:
            furthest, held_up = step, -1
    return TOO_LARGE, furthest, path[:0]


@leaf
def _choose(
    rules: Rules,
    events: Events,
    state: np.ndarray,
    step: int,
    count: int,
    moves: Moves,
    visited: np.ndarray,
) -> int:
    """The most urgent move to a state not yet visited, which it now is; or -1."""
    chosen, soonest, chosen_slot, chosen_key = -1, len(events.time) + 1, 0, 0
    for move in range(count):
        # A state counts as visited only at this step. The key is odd, since 0 marks a free slot.
        key = (fingerprint(moves.rows[move]) + step * 0x1E3779B97F4A7C15) | 1
        slot = key >> 1 & (len(visited) - 1)
        while visited[slot] and visited[slot] != key:
            slot = (slot + 1) & (len(visited) - 1)
        due = _earliest_due(rules, events, state, moves.leg[move])
        if not visited[slot] and due < soonest:
            chosen, soonest, chosen_slot, chosen_key = move, due, slot, key
    if chosen >= 0:
        visited[chosen_slot] = chosen_key
    return chosen


@leaf
def _earliest_due(rules: Rules, events: Events, state: np.ndarray, leg: int) -> int:
    """The earliest event due from this task or from any that waits at its station."""
    due, station = events.due[leg], -1
    for place in range(HEAD, HEAD + state[SIZE]):
        other, other_station = state[place] >> NODE_BITS, rules.station[state[place] & NODE_MASK]
        if other == leg and rules.ordered[other_station]:
            station = other_station
        if other_station == station:
            due = min(due, events.due[other])
    return due


@leaf
def _spread_times(events: Events, path: np.ndarray) -> None:
    """Space the unrecorded moves of each gap evenly."""
    previous = 0
    for row in range(len(path)):
        if path[row, SEEN]:
            path[row, TIME] = events.time[int(path[row, STEP])]
            gap = path[row, TIME] - path[previous, TIME]
            for between in range(previous + 1, row):
                share = (between - previous) / (row - previous)
                path[between, TIME] = path[previous, TIME] + gap * share
            previous = row
