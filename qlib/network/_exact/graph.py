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
_LAYER, _STATE, _EDGE, _TERM = range(4)


class Graph(NamedTuple):
    """Layers of states. A state's *terms* list the nodes being served, and with what effort."""

    layers: np.ndarray  # (layer + 1, 5)
    duration: np.ndarray  # (layer,)
    edges: np.ndarray  # (edge, 4)
    share: np.ndarray  # (edge,)
    term_start: np.ndarray  # (state + 1,)
    term_node: np.ndarray  # (term,)
    effort: np.ndarray  # (term,) in servers


class Site(NamedTuple):
    """A graph under construction."""

    graph: Graph
    used: np.ndarray  # (4,) layers, states, edges and terms so far
    number: np.ndarray  # (state,) scratch for the cut
    layers: Layers
    moves: Moves


@kernel
def build(
    rules: Rules, events: Events, pieces: np.ndarray, site: Site, outcome: np.ndarray
) -> tuple[int, int]:
    """Add pieces, given as rows of (first event, one past the last, states allowed), to the site.

    Writes each piece's `outcome`. Returns how many pieces were tried before the site filled or
    one proved impossible, and the event at which the last of them stopped.
    """
    used, step = site.used, 0
    for index in range(len(pieces)):
        first, last, allowed = pieces[index, 0], pieces[index, 1], pieces[index, 2]
        if index and (
            used[_STATE] + allowed >= len(site.number)
            or 2 * used[_EDGE] > len(site.graph.share)
            or 2 * used[_TERM] > len(site.graph.effort)
        ):
            return index, step
        layer, state, edge, term = used[_LAYER], used[_STATE], used[_EDGE], used[_TERM]
        outcome[index], step = _grow(rules, events, first, last, state + allowed, site)
        if outcome[index] == IMPOSSIBLE:
            return index + 1, step
        if outcome[index] == FITS:
            _mark_finishers(site, layer)
            _compact(site, layer)
        else:
            used[_LAYER], used[_STATE], used[_EDGE], used[_TERM] = layer, state, edge, term
        _close(site)
    return len(pieces), step


@leaf
def _close(site: Site) -> None:
    graph, used = site.graph, site.used
    graph.layers[used[_LAYER], STATES] = used[_STATE]
    graph.layers[used[_LAYER], HIDDEN] = used[_EDGE]
    graph.term_start[used[_STATE]] = used[_TERM]


@leaf
def _grow(
    rules: Rules, events: Events, first: int, last: int, most: int, site: Site
) -> tuple[int, int]:
    graph, used, rows = site.graph, site.used, site.layers.rows
    side, size = first % 2, ZERO + 1
    rows[side, 0, SIZE] = rows[side, 0, DONE] = site.layers.slot[0] = 0
    for step in range(first, last):
        layer = used[_LAYER]
        _close(site)
        size = _link(rules, events, step, size, np.False_, site)
        if size < 0 or used[_STATE] + size > most:
            return TOO_LARGE, step
        for index in range(size):
            if used[_TERM] + rows[step % 2, index, SIZE] > len(graph.effort):
                return TOO_LARGE, step
            _add_terms(rules, rows[step % 2, index], site)
        graph.layers[layer, JUMPS], graph.layers[layer, EVENT] = used[_EDGE], step
        graph.layers[layer, BUILT] = size
        graph.duration[layer] = events.time[step] - events.time[max(first, step - 1)]
        used[_LAYER] += 1
        site.moves.blame[0] = -1
        size = _link(rules, events, step, size, np.True_, site)
        if size <= 0:
            return (TOO_LARGE if size else IMPOSSIBLE), step
    forget(site.layers, size)
    _close(site)
    return FITS, last


@leaf
def _link(rules: Rules, events: Events, step: int, size: int, seen: Any, site: Site) -> int:
    """Close a layer under unrecorded moves, or jump from it: the new size, or -1 if too large."""
    graph, used, layers, moves = site.graph, site.used, site.layers, site.moves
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
def _add_terms(rules: Rules, state: np.ndarray, site: Site) -> None:
    graph, used = site.graph, site.used
    graph.term_start[used[_STATE]] = used[_TERM]
    used[_STATE] += 1
    start = ZERO + HEAD
    while start < HEAD + state[SIZE]:
        stop, serving, share = station_block(rules, state, start)
        own = used[_TERM]
        for place in range(start, start + serving):
            term, node = own, state[place] & NODE_MASK
            while term < used[_TERM] and graph.term_node[term] != node:
                term += 1
            if term == used[_TERM]:
                graph.term_node[term], graph.effort[term] = node, 0.0
                used[_TERM] += 1
            graph.effort[term] += share
        start = stop


@leaf
def _mark_finishers(site: Site, first: int) -> None:
    """Give each state that can finish its new number within its layer, and the others -1."""
    layers, edges, number = site.graph.layers, site.graph.edges, site.number
    number[site.used[_STATE]] = 0
    for layer in range(site.used[_LAYER] - 1, first - 1, -1):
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
def _compact(site: Site, first: int) -> None:
    """Drop the unmarked states, and their edges and terms, in place."""
    graph, used, number = site.graph, site.used, site.number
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
