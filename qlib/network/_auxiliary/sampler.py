"""Perez, Hodge and Kypraios's sampler: uniformization, auxiliary observations and Algorithm 2.

A path, and the grid of real and virtual moves laid over it, is a table with a row for each move.
"""

from typing import NamedTuple

import numpy as np

from qlib._core.jit import kernel, leaf
from qlib.network._exact.backward import Tally, with_room
from qlib.network._exact.forward import Rates
from qlib.network._states.layers import Layers, copy_state, find_or_add, forget
from qlib.network._states.states import (
    ANY,
    DONE,
    HEAD,
    NODE_MASK,
    SIZE,
    ZERO,
    Events,
    Moves,
    Rules,
    station_block,
    successors,
)

# The columns of a path or a grid.
STEP = 0  # the number of the next logged event
TIME = 1
ROUTE = 2  # the route taken, or VIRTUAL
LEG = 3  # who takes it
SEEN = 4  # whether the move is that logged event
PINNED = 5  # whether an auxiliary observation fixes the move
FILTER_SIZE = 6  # how many states the filter held after it
NEXT_PIN = 7  # for a pinned move, the node that the same leg's next pinned move leaves, or -1
COLUMNS = 8
VIRTUAL = -1
_PREVIOUS, _VIA_LEG, _VIA_ROUTE = range(3)
"""Columns of `Workspace.links`."""


class Workspace(NamedTuple):
    """Scratch space, which also sets the limits on memory."""

    layers: Layers
    moves: Moves
    alpha: np.ndarray  # (2, state)
    links: np.ndarray  # (state of any layer, 3) the state before it, and the leg and route between
    source: np.ndarray  # (route,) the node that it leaves
    leads_to: np.ndarray  # (node, node) whether any routes lead from one to the other
    awaited: np.ndarray  # (event,) for a leg, the node that its next pinned move leaves, or -1


class Tuning(NamedTuple):
    """The sampler's settings for each piece of the log."""

    p: np.ndarray  # (piece,) the chance that an auxiliary observation pins a move
    dominating: np.ndarray  # (piece,) Ω
    abandoned: np.ndarray  # (piece,) a count of updates that outgrew the workspace


@kernel
def sweep(
    rules: Rules,
    events: Events,
    path: np.ndarray,
    rates: Rates,
    tuning: Tuning,
    workspace: Workspace,
    tally: Tally,
    rng: np.random.Generator,
) -> np.ndarray:
    """Update every piece of `path`, add the new path to `tally`, and return it.

    This is one iteration of the paper's section 3.1.2: `lay_grid`, then `resample`, and then the
    virtual moves are dropped.

    An update that outgrows the workspace is abandoned. That leaves the posterior intact, as the
    filter's size depends on the grid and the pins alone, and not on the path beneath them.
    """
    fresh, count, start = np.empty((len(path) + 64, COLUMNS)), 0, 0
    unused = Tally(np.zeros(len(tally.counts)), np.zeros(len(tally.exposure)))
    for piece in range(len(tuning.p)):
        holding = replay(rules, events, path[start:], rates, workspace, unused)
        old, dominating = path[start : start + len(holding)], tuning.dominating[piece]
        new, start, updated = old, start + len(holding), False
        if dominating * (old[-1, TIME] - old[0, TIME]) < len(workspace.links) / 4:
            grid = lay_grid(old, holding, dominating, tuning.p[piece], rng)
            updated = resample(rules, events, grid, rates, dominating, workspace, rng)
            new = grid if updated else old
        tuning.abandoned[piece] += not updated
        fresh, first = with_room(fresh, count + len(new)), count
        for row in range(len(new)):
            if new[row, ROUTE] != VIRTUAL:
                for column in range(COLUMNS):
                    fresh[count, column] = new[row, column]
                count += 1
        replay(rules, events, fresh[first:count], rates, workspace, tally)
    return fresh[:count]


@kernel
def replay(
    rules: Rules, events: Events, path: np.ndarray, rates: Rates, workspace: Workspace, tally: Tally
) -> np.ndarray:
    """Tally the first piece of `path`, and return the total rate before each of its moves.

    The tally is the counts and exposures of the paper's section 3.1.4, and the total rate in a
    state x is -Q(x, x), without the arrivals.
    """
    length = 1
    while not (path[length - 1, SEEN] and events.cut[int(path[length - 1, STEP])]):
        length += 1
    state, holding = workspace.layers.rows[0, 0], np.empty(length)
    state[SIZE] = state[DONE] = 0
    for row in range(length):
        held = path[row, TIME] - path[max(0, row - 1), TIME]
        holding[row] = _total_rate(rules, state, rates, held, tally.exposure)
        step, only = int(path[row, STEP]), (int(path[row, LEG]), int(path[row, ROUTE]))
        successors(rules, events, state, step, path[row, SEEN] > 0, only, workspace.moves)
        copy_state(workspace.moves.rows[0], state)
        tally.counts[int(path[row, ROUTE])] += 1
    return holding


@kernel
def lay_grid(
    path: np.ndarray, holding: np.ndarray, dominating: float, p: float, rng: np.random.Generator
) -> np.ndarray:
    """Add virtual moves to one piece, at the rate Ω less the total, and pin each with chance p.

    While the path is in state x, virtual moves are a Poisson process of rate Ω + Q(x, x), as in the
    paper's section 3.1.2. The pins are the auxiliary observations of its equation (2).
    """
    expected = int(dominating * (path[-1, TIME] - path[0, TIME]))
    grid, count = np.empty((len(path) + expected + 8, COLUMNS)), 0
    for row in range(len(path)):
        time, real = path[max(0, row - 1), TIME], False
        while not real:
            time += rng.standard_exponential() / (dominating - holding[row])
            real = time >= path[row, TIME]
            if count == len(grid):
                grid = with_room(grid, count + 1)
            for column in range(COLUMNS):
                grid[count, column] = path[row, column]
            if not real:
                grid[count, TIME], grid[count, ROUTE], grid[count, SEEN] = time, VIRTUAL, 0
            grid[count, PINNED] = rng.random() < p
            count += 1
    return grid[:count]


@leaf
def resample(
    rules: Rules,
    events: Events,
    grid: np.ndarray,
    rates: Rates,
    dominating: float,
    workspace: Workspace,
    rng: np.random.Generator,
) -> bool:
    """Algorithm 2: redraw the moves of `grid` in place, or return False if there is no room.

    At each tick the filter sums, over the moves that agree with the log and the pin (line 5),

        α'(x') = Σ α(x) w(x, x'),

    where w is Ω + Q(x, x) for a virtual move, and Q(x, x') for a real one, times 1 - q if it was
    not logged. The paper's density with virtual jumps prints these two cases the other way round.

    Each state draws its predecessor as the forward weights are summed, with just the backward
    probabilities of the paper's line 12. So earlier states need not be stored.
    """
    layers, moves, alpha, links = (
        workspace.layers,
        workspace.moves,
        workspace.alpha,
        workspace.links,
    )
    layers.rows[0, 0, SIZE] = layers.rows[0, 0, DONE] = 0
    _link_pins(grid, workspace)
    alpha[0, 0], base, size, total = 1.0, 0, 1, 1.0
    for tick in range(len(grid)):
        step, seen, pinned = int(grid[tick, STEP]), grid[tick, SEEN] > 0, grid[tick, PINNED] > 0
        only = (int(grid[tick, LEG]), int(grid[tick, ROUTE])) if pinned else (ANY, ANY)
        only_leg, only_route = only
        if pinned and only_route != VIRTUAL:
            workspace.awaited[only_leg] = int(grid[tick, NEXT_PIN])
        may_move = not pinned or only_route != VIRTUAL
        may_stay = not seen and (not pinned or only_route == VIRTUAL)
        side, filled, scale, total = 1 - tick % 2, ZERO, 1 / total, 0.0
        for index in range(size):
            state = layers.rows[tick % 2, index]
            count = successors(rules, events, state, step, seen, only, moves) if may_move else 0
            for move in range(-1 if may_stay else 0, count):
                if move < 0:
                    row, leg, route = state, ANY, VIRTUAL
                    rate = dominating - _total_rate(rules, state, rates, 0.0, rates.node)
                else:
                    row, leg, route = moves.rows[move], moves.leg[move], moves.route[move]
                    rate = moves.share[move] * rates.route[route]
                    # A task that could no longer make its next pinned move is a dead end.
                    awaited = -1 if seen else workspace.awaited[leg]
                    if awaited >= 0 and not workspace.leads_to[rules.target[route], awaited]:
                        continue
                target = find_or_add(layers, side, filled, row)
                if target == filled:
                    alpha[side, target], filled = 0.0, filled + 1
                if target < 0 or base + size + filled > len(links):
                    forget(layers, filled)
                    return False
                weight = alpha[tick % 2, index] * scale * rate
                alpha[side, target] += weight
                total += weight
                if weight == alpha[side, target] or rng.random() * alpha[side, target] < weight:
                    link = links[base + size + target]
                    link[_PREVIOUS], link[_VIA_LEG], link[_VIA_ROUTE] = base + index, leg, route
        forget(layers, filled)
        base, size, grid[tick, FILTER_SIZE] = base + size, filled, filled
        if not total > 0:
            return False
    for tick in range(len(grid) - 1, -1, -1):
        grid[tick, LEG], grid[tick, ROUTE] = links[base, _VIA_LEG], links[base, _VIA_ROUTE]
        base = links[base, _PREVIOUS]
    return True


@leaf
def _link_pins(grid: np.ndarray, workspace: Workspace) -> None:
    """Note each leg's first pinned move, and give each pinned move its NEXT_PIN."""
    for step in range(int(grid[0, STEP]), int(grid[-1, STEP]) + 1):
        workspace.awaited[step] = -1
    for tick in range(len(grid) - 1, -1, -1):
        if grid[tick, PINNED] and grid[tick, ROUTE] != VIRTUAL:
            leg = int(grid[tick, LEG])
            grid[tick, NEXT_PIN] = workspace.awaited[leg]
            workspace.awaited[leg] = workspace.source[int(grid[tick, ROUTE])]


@leaf
def _total_rate(
    rules: Rules, state: np.ndarray, rates: Rates, held: float, exposure: np.ndarray
) -> float:
    """The rate of all services in `state`, after adding any time `held` there to `exposure`."""
    total, start = 0.0, ZERO + HEAD
    while start < HEAD + state[SIZE]:
        stop, serving, share = station_block(rules, state, start)
        for place in range(start, start + serving):
            total += share * rates.node[state[place] & NODE_MASK]
            if held > 0:
                exposure[state[place] & NODE_MASK] += share * held
        start = stop
    return total
