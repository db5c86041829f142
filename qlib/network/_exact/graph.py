"""The graph of the states that fit a log: grown forwards, then cut back to those that can finish.

Each logged event has a *layer*: the states possible in the gap before it, the unrecorded moves
among them, and the *jumps* that the event itself makes into the next layer. None of this depends
on the rates. Pieces follow one another, as each starts and ends with the empty state.
"""

from typing import Any, NamedTuple

import numpy as np

from qlib._core.jit import kernel, leaf
from qlib.network._states.layers import Layers, find_or_add, forget
from qlib.network._states.states import (
    ANY,
    DONE,
    HEAD,
    HELD_UP,
    NODE_MASK,
    SIZE,
    ZERO,
    Events,
    Moves,
    Rules,
    station_block,
    successors,
)

STATES, HIDDEN, JUMPS, EVENT, BUILT = range(5)
"""Columns of `Graph.layers`: its first state, move and jump; its event; its size before the cut."""
SOURCE, TARGET, ROUTE, LEG = range(4)
"""Columns of `Graph.edges`. States are numbered within their layer."""
FITS, TOO_LARGE, IMPOSSIBLE = range(3)
"""How the attempt on a piece ended."""
_LAYER, _STATE, _EDGE, _TERM = range(4)
"""The counters in `GraphBuilder.used`."""


class Graph(NamedTuple):
    """Layers of states. A state's *terms* list the nodes being served, and with what effort."""

    layers: np.ndarray  # (layer + 1, 5)
    duration: np.ndarray  # (layer,)
    edges: np.ndarray  # (edge, 4)
    share: np.ndarray  # (edge,)
    term_start: np.ndarray  # (state + 1,)
    term_node: np.ndarray  # (term,)
    effort: np.ndarray  # (term,) in servers


class GraphBuilder(NamedTuple):
    """A graph under construction."""

    graph: Graph
    used: np.ndarray  # (4,) layers, states, edges and terms so far
    number: np.ndarray  # (state,) scratch for the cut
    layers: Layers
    moves: Moves


@kernel
def build(
    rules: Rules, events: Events, pieces: np.ndarray, builder: GraphBuilder, outcome: np.ndarray
) -> tuple[int, int]:
    """Add pieces, given as rows of (first event, one past the last, states allowed), to the graph.

    Writes each piece's `outcome`. Returns how many pieces were tried before the arrays filled or
    one proved impossible, and the event at which the last of them stopped.
    """
    used, step = builder.used, 0
    for index in range(len(pieces)):
        first, last, allowed = pieces[index, 0], pieces[index, 1], pieces[index, 2]
        if index and (
            used[_STATE] + allowed >= len(builder.number)
            or 2 * used[_EDGE] > len(builder.graph.share)
            or 2 * used[_TERM] > len(builder.graph.effort)
        ):
            return index, step
        layer, state, edge, term = used[_LAYER], used[_STATE], used[_EDGE], used[_TERM]
        outcome[index], step = _grow(rules, events, first, last, state + allowed, builder)
        if outcome[index] == IMPOSSIBLE:
            return index + 1, step
        if outcome[index] == FITS:
            _mark_finishers(builder, layer)
            _compact(builder, layer)
        else:
            used[_LAYER], used[_STATE], used[_EDGE], used[_TERM] = layer, state, edge, term
        _write_ends(builder)
    return len(pieces), step


@leaf
def _write_ends(builder: GraphBuilder) -> None:
    """Write the entry after the last layer and state, from which their lengths are read."""
    graph, used = builder.graph, builder.used
    graph.layers[used[_LAYER], STATES] = used[_STATE]
    graph.layers[used[_LAYER], HIDDEN] = used[_EDGE]
    graph.term_start[used[_STATE]] = used[_TERM]


@leaf
def _grow(
    rules: Rules, events: Events, first: int, last: int, most: int, builder: GraphBuilder
) -> tuple[int, int]:
    """Add a layer for each event of a piece, with every state that can be reached.

    These are the states with α > 0 in the paper's Algorithm 2, for any grid of times. Returns the
    outcome and the event reached; the graph may grow to `most` states.
    """
    graph, used, rows = builder.graph, builder.used, builder.layers.rows
    side, size = first % 2, ZERO + 1
    rows[side, 0, SIZE] = rows[side, 0, DONE] = builder.layers.slot[0] = 0
    for step in range(first, last):
        layer = used[_LAYER]
        _write_ends(builder)
        size = _add_edges(rules, events, step, size, np.False_, builder)
        if size < 0 or used[_STATE] + size > most:
            return TOO_LARGE, step
        for index in range(size):
            if used[_TERM] + rows[step % 2, index, SIZE] > len(graph.effort):
                return TOO_LARGE, step
            _add_terms(rules, rows[step % 2, index], builder)
        graph.layers[layer, JUMPS], graph.layers[layer, EVENT] = used[_EDGE], step
        graph.layers[layer, BUILT] = size
        graph.duration[layer] = events.time[step] - events.time[max(first, step - 1)]
        used[_LAYER] += 1
        builder.moves.conflict[HELD_UP] = -1
        size = _add_edges(rules, events, step, size, np.True_, builder)
        if size <= 0:
            return (TOO_LARGE if size else IMPOSSIBLE), step
    forget(builder.layers, size)
    _write_ends(builder)
    return FITS, last


@leaf
def _add_edges(
    rules: Rules, events: Events, step: int, size: int, seen: Any, builder: GraphBuilder
) -> int:
    """Close a layer under unrecorded moves, or jump from it: the new size, or -1 if too large."""
    graph, used, layers, moves = builder.graph, builder.used, builder.layers, builder.moves
    side, filled, index = (step + seen) % 2, ZERO if seen else size, 0
    while index < (size if seen else filled):
        state = layers.rows[step % 2, index]
        for move in range(successors(rules, events, state, step, seen, (ANY, ANY), moves)):
            target, edge = find_or_add(layers, side, filled, moves.rows[move]), used[_EDGE]
            filled += target == filled
            if target < 0 or edge == len(graph.share):
                forget(layers, filled)
                return -1
            graph.edges[edge, SOURCE], graph.edges[edge, TARGET] = index, target
            graph.edges[edge, ROUTE], graph.edges[edge, LEG] = moves.route[move], moves.leg[move]
            graph.share[edge] = moves.share[move]
            used[_EDGE] += 1
        index += 1
    if not seen:
        forget(layers, filled)
    return filled


@leaf
def _add_terms(rules: Rules, state: np.ndarray, builder: GraphBuilder) -> None:
    """Add a state to the graph, as the terms of its total rate of service.

    The total is -Q(x, x) = Σ effort × service rate, over the nodes being served. A node's effort is
    the number of servers at work on it, which may be a fraction under processor sharing.
    """
    graph, used = builder.graph, builder.used
    graph.term_start[used[_STATE]] = used[_TERM]
    used[_STATE] += 1
    start = ZERO + HEAD
    while start < HEAD + state[SIZE]:
        stop, serving, share = station_block(rules, state, start)
        first_term = used[_TERM]
        for place in range(start, start + serving):
            term, node = first_term, state[place] & NODE_MASK
            while term < used[_TERM] and graph.term_node[term] != node:
                term += 1
            if term == used[_TERM]:
                graph.term_node[term], graph.effort[term] = node, 0.0
                used[_TERM] += 1
            graph.effort[term] += share
        start = stop


@leaf
def _mark_finishers(builder: GraphBuilder, first: int) -> None:
    """Give each state that can finish its new number within its layer, and the others -1.

    A state can finish if one of its edges leads to a state that can. Layers are taken last first,
    each until nothing changes, since unrecorded moves may form loops.
    """
    layers, edges, number = builder.graph.layers, builder.graph.edges, builder.number
    number[builder.used[_STATE]] = 0
    for layer in range(builder.used[_LAYER] - 1, first - 1, -1):
        base, beyond = layers[layer, STATES], layers[layer + 1, STATES]
        for state in range(base, beyond):
            number[state] = -1
        changed = True
        while changed:
            changed = False
            for edge in range(layers[layer + 1, HIDDEN] - 1, layers[layer, HIDDEN] - 1, -1):
                target = edges[edge, TARGET] + (base if edge < layers[layer, JUMPS] else beyond)
                if number[target] >= 0 and number[base + edges[edge, SOURCE]] < 0:
                    number[base + edges[edge, SOURCE]], changed = 0, True
        kept = 0
        for state in range(base, beyond):
            if number[state] >= 0:
                number[state] = kept
                kept += 1


@leaf
def _compact(builder: GraphBuilder, first: int) -> None:
    """Drop the unmarked states, and their edges and terms, in place."""
    graph, used, number = builder.graph, builder.used, builder.number
    layers, edges = graph.layers, graph.edges
    states, links = layers[first, STATES], layers[first, HIDDEN]
    terms = graph.term_start[states]
    for layer in range(first, used[_LAYER]):
        base, beyond = layers[layer, STATES], layers[layer + 1, STATES]
        hidden, jumps = layers[layer, HIDDEN], layers[layer, JUMPS]
        layers[layer, STATES], layers[layer, HIDDEN] = states, links
        for state in range(base, beyond):
            if number[state] >= 0:
                start, stop = graph.term_start[state], graph.term_start[state + 1]
                graph.term_start[states] = terms
                states += 1
                for term in range(start, stop):
                    graph.term_node[terms] = graph.term_node[term]
                    graph.effort[terms] = graph.effort[term]
                    terms += 1
        for edge in range(hidden, layers[layer + 1, HIDDEN]):
            if edge == jumps:
                layers[layer, JUMPS] = links
            target = number[edges[edge, TARGET] + (base if edge < jumps else beyond)]
            if target >= 0:
                edges[links, SOURCE] = number[base + edges[edge, SOURCE]]
                edges[links, TARGET], edges[links, ROUTE] = target, edges[edge, ROUTE]
                edges[links, LEG], graph.share[links] = edges[edge, LEG], graph.share[edge]
                links += 1
    used[_STATE], used[_EDGE], used[_TERM] = states, links, terms
