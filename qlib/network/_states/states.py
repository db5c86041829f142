"""The states of a network and the one transition function that both engines walk.

A state is a row of integers: the number of tasks inside, a bit for each event of the current tie
that has happened, and one entry for each task. An entry joins the task's *node* (its station and
class) to its *leg* (the number of its latest logged event, which says what the log shows it doing
next, and when). Entries are grouped by station. Those in service come first, sorted, and those
who wait follow in their order of arrival, so that each state has exactly one row.
"""

from typing import NamedTuple, cast

import numpy as np

from qlib._core.jit import kernel, leaf
from qlib.network._description.layout import EXIT

SIZE, DONE, HEAD = 0, 1, 2
"""Places in a state's row: the number of tasks, the bits of the tie, and the first entry."""
NODE_BITS = 16
NODE_MASK = (1 << NODE_BITS) - 1
"""An entry is `leg << NODE_BITS | node`."""

STAY = -2
"""The goal of a task that is still inside when its run ends. Other goals are EXIT or a station."""
INSIDE, CLOSE = -1, -2
"""In `Events.arrival_node`: a service or exit, and the end of a run."""
APART, SAME_QUEUE = 0, 1
"""The tables of `Rules.passes`: in general, and for a task behind the other at a single server."""
HELD_UP, AHEAD = 0, 1
"""The two legs of `Moves.conflict`: the task that is due sooner, and the one in its way."""
_LOOK_AHEAD, _LOOK_AHEAD_PER_TASK = 32, 4
"""How many coming events `_can_finish` searches for arrivals: so many, and more for each task."""
ANY = cast(int, np.int64(-1))
"""In place of a leg or a route: no restriction."""
ZERO = cast(int, np.int64(0))
"""Counters start from this, since numba compiles a callee afresh for each plain literal."""


class Rules(NamedTuple):
    """A network as arrays. A *position* is a node with a goal; see pruning.py for the tables."""

    station: np.ndarray  # (node,); an arrival node lies past the last station
    servers: np.ndarray  # (station,)
    ordered: np.ndarray  # (station,) whether it is first come, first served
    route_start: np.ndarray  # (node + 1,)
    target: np.ndarray  # (route,) a node or EXIT; the last route ends a run
    position: np.ndarray  # (node, goal), or -1 where the goal is out of reach
    passes: np.ndarray  # (2, position, position)
    stuck: np.ndarray  # (position,)
    needs: np.ndarray  # (position, station)
    unseen: float  # 1 - q


class Events(NamedTuple):
    """A log as arrays of shape (event,), in order of run and time."""

    time: np.ndarray
    first: np.ndarray  # the first event of this one's tie
    last: np.ndarray  # one past the last event of its tie
    arrival_node: np.ndarray  # the node from which an arrival comes, or INSIDE or CLOSE
    follower: np.ndarray  # the same task's next event
    goal: np.ndarray  # what the follower is: a service at this station, EXIT or STAY
    due: np.ndarray  # the first event of the follower's tie
    cut: np.ndarray  # whether the network is empty after this event, which ends a piece


class Moves(NamedTuple):
    """Room for the moves out of one state."""

    rows: np.ndarray  # (move, width) the states that they lead to
    leg: np.ndarray
    route: np.ndarray
    share: np.ndarray  # of one server; times 1 - q for a move that the log did not record
    conflict: np.ndarray  # (2,) the legs of the last pair pruned: the one held up, the one ahead


@kernel
def make_moves(rules: Rules, tasks: int) -> Moves:
    """Room for every move of a state that holds up to `tasks` tasks."""
    widest = 1
    for node in range(len(rules.station)):
        widest = max(widest, rules.route_start[node + 1] - rules.route_start[node])
    count = (tasks + 1) * widest
    return Moves(
        np.empty((count, HEAD + tasks + 1), np.int64),
        np.empty(count, np.int64),
        np.empty(count, np.int64),
        np.empty(count, np.float64),
        np.zeros(2, np.int64),
    )


@leaf
def successors(
    rules: Rules,
    events: Events,
    state: np.ndarray,
    step: int,
    seen: bool,
    only: tuple[int, int],
    moves: Moves,
) -> int:
    """Write the moves out of `state` that the log leaves possible, and return their number.

    These are the positive entries in row x of the generator Q (the paper's section 2) that are
    compatible with the log (section 2.1). A move along route r out of node n has

        Q(x, x') = share × service rate of n × probability of r,

    where `share` is the part of a server that the task has. An unrecorded move's share also takes
    the factor 1 - q of equation (1). The rates are left to the caller.

    Args:
        step: The number of the next logged event.
        seen: Whether the move is that event (or any other of its tie), or an unrecorded one.
        only: A leg and a route to which the move is pinned, or (ANY, ANY).
    """
    if seen and events.arrival_node[step] == CLOSE:
        moves.rows[0, SIZE] = moves.rows[0, DONE] = 0
        moves.leg[0], moves.route[0], moves.share[0] = step, len(rules.target) - 1, 1.0
        return 1
    count, tie = ZERO, events.first[step]
    only_leg, only_route = only
    if seen:
        for event in range(tie, events.last[step]):
            waiting = events.arrival_node[event] >= 0 and not state[DONE] >> (event - tie) & 1
            if only_leg != ANY and only_leg != event:
                continue
            if waiting:
                mover = _Mover(ANY, event, events.arrival_node[event], event, 1.0)
                count = _take_routes(rules, events, state, step, mover, only_route, moves, count)
    elif rules.unseen == 0:
        return 0
    start, end = ZERO + HEAD, HEAD + state[SIZE]
    while start < end:
        stop, serving, share = station_block(rules, state, start)
        for place in range(start, start + serving):
            leg, node = state[place] >> NODE_BITS, state[place] & NODE_MASK
            if only_leg != ANY and only_leg != leg:
                continue
            if not seen:
                mover = _Mover(place, leg, node, leg, share * rules.unseen)
            elif events.due[leg] == tie and (
                events.goal[leg] == EXIT or events.goal[leg] == rules.station[node]
            ):
                mover = _Mover(place, leg, node, events.follower[leg], share)
            else:
                continue
            count = _take_routes(rules, events, state, step, mover, only_route, moves, count)
        start = stop
    return count


@leaf
def station_block(rules: Rules, state: np.ndarray, start: int) -> tuple[int, int, float]:
    """Where the station's entries that begin at `start` stop, how many are served, and how fast.

    With n tasks and c servers, first come, first served gives a whole server to each of the first
    min(n, c). Processor sharing gives min(n, c) / n of a server to all n.
    """
    station, stop = rules.station[state[start] & NODE_MASK], start + 1
    while stop < HEAD + state[SIZE] and rules.station[state[stop] & NODE_MASK] == station:
        stop += 1
    present = stop - start
    busy = min(present, rules.servers[station])
    if rules.ordered[station]:
        return stop, busy, 1.0
    return stop, present, busy / present


class _Mover(NamedTuple):
    place: int  # in the row; -1 for an arrival
    leg: int
    node: int
    next_leg: int
    share: float


@leaf
def _take_routes(
    rules: Rules,
    events: Events,
    state: np.ndarray,
    step: int,
    mover: _Mover,
    only: int,
    moves: Moves,
    count: int,
) -> int:
    """Append a move for each route open to one task, and return the new number of moves.

    The task's leg advances if the move is logged. It may leave the network only by a logged exit,
    and a move after which some task could not meet its next event is dropped.
    """
    arrives, advances = mover.place < 0, mover.next_leg != mover.leg
    leaves = advances and events.goal[mover.leg] == EXIT
    now = step + 1 if arrives or advances else step
    for route in range(rules.route_start[mover.node], rules.route_start[mover.node + 1]):
        target = rules.target[route]
        if (only != ANY and only != route) or leaves != (target == EXIT):
            continue
        entry = mover.next_leg << NODE_BITS | target
        if not leaves and not _can_finish(rules, events, state, now, mover.place, entry, moves):
            continue
        row = moves.rows[count]
        _rewrite(rules, state, mover.place, EXIT if leaves else entry, row)
        if arrives:
            row[DONE] |= 1 << (mover.leg - events.first[step])
        if now == events.last[step]:
            row[DONE] = 0
        moves.leg[count], moves.route[count], moves.share[count] = mover.leg, route, mover.share
        count += 1
    return count


@leaf
def _rewrite(rules: Rules, state: np.ndarray, drop: int, entry: int, row: np.ndarray) -> None:
    """`state` without its entry at `drop`, and with `entry` at the back of its station."""
    end = HEAD
    for place in range(HEAD, HEAD + state[SIZE]):
        if place != drop:
            row[end] = state[place]
            end += 1
    if entry != EXIT:
        place, station = end, rules.station[entry & NODE_MASK]
        while place > HEAD and rules.station[row[place - 1] & NODE_MASK] > station:
            row[place] = row[place - 1]
            place -= 1
        row[place] = entry
        end += 1
    row[SIZE], row[DONE] = end - HEAD, state[DONE]
    start = ZERO + HEAD
    while start < end:
        stop, serving, _ = station_block(rules, row, start)
        for place in range(start + 1, start + serving):
            while place > start and row[place - 1] > row[place]:
                row[place - 1], row[place] = row[place], row[place - 1]
                place -= 1
        start = stop


@leaf
def _can_finish(
    rules: Rules, events: Events, state: np.ndarray, now: int, drop: int, entry: int, moves: Moves
) -> bool:
    """Whether a task that becomes `entry` neither blocks one due sooner, nor is blocked itself.

    This is a necessary condition only, tested on each pair of tasks with the tables of pruning.py.
    A pair that fails is written to `moves.conflict`, for the error message.
    """
    leg, node = entry >> NODE_BITS, entry & NODE_MASK
    position, due, station = (
        rules.position[node, events.goal[leg]],
        events.due[leg],
        rules.station[node],
    )
    if position < 0:
        return False
    first_come = rules.ordered[station]
    other_servers = rules.servers[station] - 1
    if (
        first_come
        and other_servers
        and _held_past(rules, events, state, drop, station, due) > other_servers
    ):
        return False
    # With no unrecorded move left, the task keeps one of the servers until its next logged event.
    keeps_server = first_come and other_servers > 0 and rules.stuck[position]
    # Tasks yet to arrive count too. Looking only so far ahead keeps the cost of a move bounded.
    soon = now if events.first[now] == now else events.last[now]
    inside = state[SIZE]
    horizon = _LOOK_AHEAD + _LOOK_AHEAD_PER_TASK * inside
    for index in range(inside + max(0, min(due - soon, horizon))):
        if index < inside:
            other, other_node = state[HEAD + index] >> NODE_BITS, state[HEAD + index] & NODE_MASK
        else:
            other = soon + index - inside
            other_node = events.arrival_node[other]
        if other_node < 0 or HEAD + index == drop:
            continue
        other_position, same_station = (
            rules.position[other_node, events.goal[other]],
            rules.station[other_node] == station,
        )
        if other_position < 0:
            continue
        if events.due[other] > due and index < inside:
            if not rules.passes[
                SAME_QUEUE if same_station and first_come and other_servers == 0 else APART,
                position,
                other_position,
            ]:
                moves.conflict[HELD_UP], moves.conflict[AHEAD] = leg, other
                return False
        elif events.due[other] < due and (
            not rules.passes[APART, other_position, position]
            or (
                keeps_server
                and rules.needs[other_position, station]
                and _held_past(rules, events, state, drop, station, events.due[other])
                >= other_servers
            )
        ):
            moves.conflict[HELD_UP], moves.conflict[AHEAD] = other, leg
            return False
    return True


@leaf
def _held_past(
    rules: Rules, events: Events, state: np.ndarray, drop: int, station: int, due: int
) -> int:
    """How many tasks cannot leave `station` until after the event `due`."""
    count = 0
    for place in range(HEAD, HEAD + state[SIZE]):
        leg, node = state[place] >> NODE_BITS, state[place] & NODE_MASK
        if place != drop and rules.station[node] == station and events.due[leg] > due:
            count += rules.stuck[rules.position[node, events.goal[leg]]]
    return count
