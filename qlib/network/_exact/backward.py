"""An exact draw of the hidden path, made backwards over the state graph after a forward pass."""

from typing import NamedTuple

import numpy as np

from qlib._core.jit import kernel, leaf
from qlib.network._exact.forward import GAP_END, GAP_START, Rates
from qlib.network._exact.graph import EVENT, HIDDEN, JUMPS, ROUTE, SOURCE, STATES, TARGET, Graph
from qlib.network._states.states import ZERO

MOVE_EVENT, MOVE_TIME, MOVE_ROUTE = range(3)
"""Columns of a drawn path."""


class Tally(NamedTuple):
    """All that a path says about the parameters."""

    counts: np.ndarray  # (route,) the paper's γ and κ
    exposure: np.ndarray  # (node,) server time spent: its τ, or its ∫φ under processor sharing


@kernel
def draw_path(
    graph: Graph,
    rates: Rates,
    kept: np.ndarray,
    times: np.ndarray,
    tally: Tally,
    rng: np.random.Generator,
) -> np.ndarray:
    """Add one path to `tally`, and return its moves as rows of (event, time, route), last first.

    The path has the density of the paper's equation (1). From the last gap to the first, we draw
    the move that the logged event was, then the number of ticks in the gap, then each tick's move,
    as in lines 9 to 15 of Algorithm 2. Given their number, the ticks' times are uniform.

    Args:
        kept: The forward weights at these rates, of shape (2, state).
        times: The times of the log's events. A move's event is the next of them.
    """
    layers, edges = graph.layers, graph.edges
    path, count = np.empty((4 * len(layers), 3)), ZERO
    terms, stay = np.empty(1024), np.empty(kept.shape[1])
    state = ZERO
    for layer in range(len(graph.duration) - 1, -1, -1):
        base, left = layers[layer, STATES], graph.duration[layer]
        size, event = layers[layer + 1, STATES] - base, layers[layer, EVENT]
        hidden, jumps = layers[layer, HIDDEN], layers[layer, JUMPS]
        span = (jumps, layers[layer + 1, HIDDEN])
        edge, order = _draw_edge(graph, rates, span, state, kept[GAP_END, base:], 0.0, rng), 0
        if jumps > hidden and left > 0:
            _fill_stay(graph, rates, base, size, stay)
            start, end = kept[GAP_START, base : base + size], edges[edge, SOURCE]
            order = _draw_ticks(graph, rates, layer, start, end, stay, terms, rng)
            while order < 0:
                terms = np.empty(4 * len(terms))
                order = _draw_ticks(graph, rates, layer, start, end, stay, terms, rng)
        for tick in range(order, -1, -1):
            if edge >= 0:
                path = with_room(path, count + 1)
                path[count, MOVE_EVENT], path[count, MOVE_ROUTE] = event, edges[edge, ROUTE]
                path[count, MOVE_TIME] = times[event] - (graph.duration[layer] - left)
                tally.counts[edges[edge, ROUTE]] += 1
                state, count = edges[edge, SOURCE], count + 1
            # The latest of `tick` uniform times in what is left of the gap.
            earlier = left * rng.random() ** (1 / tick) if tick else 0.0
            for term in range(graph.term_start[base + state], graph.term_start[base + state + 1]):
                tally.exposure[graph.term_node[term]] += graph.effort[term] * (left - earlier)
            left = earlier
            if tick:
                before = terms[(tick - 1) * size :]
                virtual = before[state] * stay[state]
                edge = _draw_edge(graph, rates, (hidden, jumps), state, before, virtual, rng)
    return path[:count]


@kernel
def with_room(table: np.ndarray, rows: int) -> np.ndarray:
    """A two-dimensional table, moved to a longer one if it has fewer than `rows` rows."""
    if rows <= len(table):
        return table
    longer = np.empty((2 * rows, table.shape[1]), table.dtype)
    for row in range(len(table)):
        for column in range(table.shape[1]):
            longer[row, column] = table[row, column]
    return longer


@leaf
def _fill_stay(graph: Graph, rates: Rates, base: int, size: int, stay: np.ndarray) -> None:
    """Each state's rate of virtual moves, Ω + Q(x, x), with Ω the layer's largest total rate."""
    dominating = 0.0
    for state in range(size):
        stay[state] = 0.0
        for term in range(graph.term_start[base + state], graph.term_start[base + state + 1]):
            stay[state] += graph.effort[term] * rates.node[graph.term_node[term]]
        dominating = max(dominating, stay[state])
    for state in range(size):
        stay[state] = dominating - stay[state]


@leaf
def _draw_ticks(
    graph: Graph,
    rates: Rates,
    layer: int,
    start: np.ndarray,
    end: int,
    stay: np.ndarray,
    terms: np.ndarray,
    rng: np.random.Generator,
) -> int:
    """Draw the number of real and virtual moves in a gap that finishes in the state `end`.

    P(n ticks) is proportional to entry `end` of start × (A + ΩI)ⁿ tⁿ / n!; see forward.py for A.
    Each n replaces the choice so far with probability its weight over the running total.

    Leaves the terms of the Taylor series in `terms`, each up to a factor, or returns -1 if they
    do not fit.
    """
    size, total, chosen = len(start), start[end], 0
    for state in range(size):
        terms[state % len(terms)] = start[state]
    for order in range(1, len(terms) // size):
        old, new, mass = terms[(order - 1) * size :], terms[order * size :], 0.0
        for state in range(size):
            new[state] = old[state] * stay[state]
        for edge in range(graph.layers[layer, HIDDEN], graph.layers[layer, JUMPS]):
            flow = graph.share[edge] * rates.route[graph.edges[edge, ROUTE]]
            new[graph.edges[edge, TARGET]] += old[graph.edges[edge, SOURCE]] * flow
        for state in range(size):
            mass += new[state]
        factor = graph.duration[layer] / order
        shrink = 1e-100 if mass * factor > 1e100 else 1.0
        for state in range(size):
            new[state] *= factor * shrink
        total = total * shrink + new[end]
        if rng.random() * total < new[end]:
            chosen = order
        if mass * factor * shrink <= 1e-10 * total:
            return chosen
    return -1


@leaf
def _draw_edge(
    graph: Graph,
    rates: Rates,
    span: tuple[int, int],
    state: int,
    weights: np.ndarray,
    total: float,
    rng: np.random.Generator,
) -> int:
    """Draw the edge that led to `state`, or -1 for a virtual move, whose weight is `total`.

    An edge from x has probability proportional to α(x) Q(x, state): line 12 of Algorithm 2.
    """
    chosen = -1
    for edge in range(span[0], span[1]):
        if graph.edges[edge, TARGET] == state:
            flow = graph.share[edge] * rates.route[graph.edges[edge, ROUTE]]
            weight = weights[graph.edges[edge, SOURCE]] * flow
            total += weight
            if weight == total or rng.random() * total < weight:
                chosen = edge
    return chosen
