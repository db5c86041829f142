"""The exact likelihood: one pass over the state graph, for many sets of rates side by side.

Across a gap of length t the weights are multiplied by exp(At), where A holds the unrecorded moves
and, on its diagonal, minus each state's total rate. With Ω the largest total, A + ΩI has no
negative entry, so its Taylor series never cancels and even a tiny weight keeps its digits. That
matters, since the next event may need exactly that state. The factor exp(-Ωt) stays a logarithm.

The last axis of every array is a *lane*, one for each set of rates, so the inner loops vectorise.
"""

import math
from typing import NamedTuple

import numpy as np

from qlib._core.jit import kernel, leaf
from qlib.network._exact.graph import HIDDEN, JUMPS, ROUTE, SOURCE, STATES, TARGET, Graph
from qlib.network._states.states import ZERO

GAP_START, GAP_END = 0, 1
"""The rows of the weights that `forward` keeps for a backward draw."""
_TOLERANCE = 1e-11
_LARGEST_MATRIX = 4_000_000
_LONGEST_STRIDE = 200.0
"""The largest Ωt that one series covers: its sum stays below exp(200)."""


class Rates(NamedTuple):
    """Service rates by node, and rate times probability by route; by lane too in a forward pass."""

    node: np.ndarray
    route: np.ndarray


class _Buffers(NamedTuple):
    alpha: np.ndarray  # (state, lane) forward weights
    stay: np.ndarray  # (state, lane) the diagonal of A + ΩI
    flow: np.ndarray  # (edge, lane) its other entries
    terms: np.ndarray  # (2, state, lane)
    log_scale: np.ndarray  # (lane,)
    scale: np.ndarray  # (lane,) factors gathered, to spare a logarithm at each event
    scratch: np.ndarray  # (lane,)


@kernel
def _make_buffers(states: int, edges: int, lanes: int) -> _Buffers:
    """Room for the widest layer, with all the weight on the empty state."""
    work = _Buffers(
        np.zeros((states, lanes)),
        np.zeros((states, lanes)),
        np.zeros((edges, lanes)),
        np.empty((2, states, lanes)),
        np.zeros(lanes),
        np.zeros(lanes),
        np.zeros(lanes),
    )
    for lane in range(lanes):
        work.alpha[0, lane] = work.scale[lane] = 1.0
    return work


@kernel
def forward(graph: Graph, rates: Rates, kept: np.ndarray) -> np.ndarray:
    """The log likelihood in each lane, given the arrivals and without the factors q.

    It is the paper's equation (1), integrated over every path that fits the log:

        L = α₀ exp(A₁t₁) J₁ exp(A₂t₂) J₂ ... 1,

    where α₀ is 1 on the empty state, tₖ is the gap before event k, Aₖ is the generator within that
    gap, and Jₖ holds the rates of the moves that event k could be.

    If `kept` has shape (2, state), it receives lane 0's weights at both ends of every gap.
    """
    layers, lanes = graph.layers, rates.node.shape[1]
    most_states = most_edges = ZERO + 1
    for layer in range(len(graph.duration)):
        most_states = max(most_states, layers[layer + 1, STATES] - layers[layer, STATES])
        most_edges = max(most_edges, layers[layer, JUMPS] - layers[layer, HIDDEN])
    work = _make_buffers(most_states, most_edges, lanes)
    for layer in range(len(graph.duration)):
        base, time = layers[layer, STATES], graph.duration[layer]
        size = layers[layer + 1, STATES] - base
        edges = graph.edges[layers[layer, HIDDEN] : layers[layer, JUMPS]]
        for state in range(size if kept.shape[1] else 0):
            kept[GAP_START, base + state] = work.alpha[state, 0]
        if time > 0:
            mean_ticks = _load_gap(graph, rates, layer, work)
            if _squaring_is_cheaper(mean_ticks, size, len(edges), lanes):
                _square(edges, size, time, mean_ticks, work)
            elif size > 1 or len(edges):
                strides = int(mean_ticks / _LONGEST_STRIDE) + 1
                for stride in range(strides):
                    if stride:
                        _rescale(size, work)
                    _series(edges, size, time / strides, _TOLERANCE, work)
        for state in range(size if kept.shape[1] else 0):
            kept[GAP_END, base + state] = work.alpha[state, 0]
        _jump(graph, rates, layer, work)
    for lane in range(lanes):
        work.log_scale[lane] += math.log(work.scale[lane])
    return work.log_scale


@leaf
def _load_gap(graph: Graph, rates: Rates, layer: int, work: _Buffers) -> float:
    """Fill in A + ΩI, take exp(-Ωt) out, and return the largest Ωt of any lane."""
    layers, stay, dominating, lanes = graph.layers, work.stay, work.scratch, len(work.scratch)
    base, first = layers[layer, STATES], layers[layer, HIDDEN]
    size, time = layers[layer + 1, STATES] - base, graph.duration[layer]
    for lane in range(lanes):
        dominating[lane] = 0.0
    for state in range(size):
        for lane in range(lanes):
            stay[state, lane] = 0.0
        for term in range(graph.term_start[base + state], graph.term_start[base + state + 1]):
            node, effort = graph.term_node[term], graph.effort[term]
            for lane in range(lanes):
                stay[state, lane] += effort * rates.node[node, lane]
        for lane in range(lanes):
            dominating[lane] = (
                stay[state, lane] if stay[state, lane] > dominating[lane] else dominating[lane]
            )
    for state in range(size):
        for lane in range(lanes):
            stay[state, lane] = dominating[lane] - stay[state, lane]
    for edge in range(layers[layer, JUMPS] - first):
        route, share = graph.edges[first + edge, ROUTE], graph.share[first + edge]
        for lane in range(lanes):
            work.flow[edge, lane] = share * rates.route[route, lane]
    for lane in range(lanes):
        work.log_scale[lane] -= dominating[lane] * time
    mean_ticks = 0.0
    if size > 1 or layers[layer, JUMPS] > first:
        for lane in range(lanes):
            mean_ticks = max(mean_ticks, dominating[lane] * time)
    return mean_ticks


@leaf
def _series(edges: np.ndarray, size: int, time: float, tolerance: float, work: _Buffers) -> None:
    """Multiply the weights by exp((A + ΩI)t), until no term adds to any one of them.

    The sum is Σₙ α (A + ΩI)ⁿ tⁿ / n!, which is uniformization (the paper's section 3) with the
    number of ticks summed out. Term n is term n - 1 times (A + ΩI) t / n.
    """
    alpha, lanes = work.alpha, len(work.scratch)
    term, fresh = work.terms[0], work.terms[1]
    for state in range(size):
        for lane in range(lanes):
            term[state, lane] = alpha[state, lane]
            fresh[state, lane] = alpha[state, lane] * work.stay[state, lane]
    order, pending = 0, 1
    while pending:
        order, pending = order + 1, 0
        for edge in range(len(edges)):
            source, target = edges[edge, SOURCE], edges[edge, TARGET]
            for lane in range(lanes):
                fresh[target, lane] += term[source, lane] * work.flow[edge, lane]
        factor = time / order
        for state in range(size):
            for lane in range(lanes):
                value = fresh[state, lane] * factor
                total = alpha[state, lane] + value
                pending += value > tolerance * total
                alpha[state, lane], term[state, lane] = total, value
                fresh[state, lane] = value * work.stay[state, lane]


@leaf
def _squaring_is_cheaper(mean_ticks: float, size: int, edges: int, lanes: int) -> bool:
    """Whether `_square` needs fewer operations than `_series`.

    The series takes about Ωt sparse products. Squaring takes about log Ωt dense ones, after a short
    series of a dozen terms for each row.
    """
    if mean_ticks < 50 or size * size * lanes > _LARGEST_MATRIX:
        return False
    entries = 2 * size + edges
    return size**3 * math.log(mean_ticks) + 12 * size * entries < mean_ticks * entries


@kernel
def _square(edges: np.ndarray, size: int, time: float, mean_ticks: float, work: _Buffers) -> None:
    """Cross a long gap by repeated squaring, at a cost that grows with the log of its length.

    With B = A + ΩI, exp(Bt) is exp(Bt / 2ʰ) squared h times. We choose h so that Ωt / 2ʰ < 1/2.
    """
    alpha, shift, lanes = work.alpha, work.scratch, len(work.scratch)
    halvings = int(math.log2(mean_ticks)) + 2
    matrix, product = np.empty((size, size, lanes)), np.empty((size, size, lanes))
    start, log_scale = np.empty((size, lanes)), np.empty(lanes)
    for lane in range(lanes):
        # Growth at the slowest state's pace is taken out, so the powers seldom need rescaling.
        log_scale[lane] = 0.0
        for state in range(size):
            start[state, lane] = alpha[state, lane]
            log_scale[lane] = max(log_scale[lane], work.stay[state, lane] * time * 0.5**halvings)
        shift[lane] = math.exp(-log_scale[lane])
    for row in range(size):
        for state in range(size):
            for lane in range(lanes):
                alpha[state, lane] = shift[lane] * (state == row)
        _series(edges, size, time * 0.5**halvings, 1e-17, work)
        for state in range(size):
            for lane in range(lanes):
                matrix[row, state, lane] = alpha[state, lane]
    for _ in range(halvings):
        for row in range(size):
            _times_matrix(matrix[row], matrix, product[row])
        matrix, product = product, matrix
        _rescale_square(matrix, log_scale, shift)
    _times_matrix(start, matrix, alpha)
    for lane in range(lanes):
        work.log_scale[lane] += log_scale[lane]


@leaf
def _times_matrix(vector: np.ndarray, matrix: np.ndarray, product: np.ndarray) -> None:
    """product = vector × matrix, in each lane."""
    size, _, lanes = matrix.shape
    for column in range(size):
        for lane in range(lanes):
            product[column, lane] = 0.0
        for row in range(size):
            for lane in range(lanes):
                product[column, lane] += vector[row, lane] * matrix[row, column, lane]


@leaf
def _rescale_square(matrix: np.ndarray, log_scale: np.ndarray, total: np.ndarray) -> None:
    """After a squaring, double the log scale, and move into it any sum that nears overflow."""
    size, _, lanes = matrix.shape
    for lane in range(lanes):
        total[lane], log_scale[lane] = 0.0, 2 * log_scale[lane]
    for row in range(size):
        for column in range(size):
            for lane in range(lanes):
                total[lane] += matrix[row, column, lane]
    for lane in range(lanes):
        if not 1e-20 < total[lane] < 1e20:
            log_scale[lane] += math.log(total[lane])
            for row in range(size):
                for column in range(size):
                    matrix[row, column, lane] /= total[lane]


@leaf
def _jump(graph: Graph, rates: Rates, layer: int, work: _Buffers) -> None:
    """Pass a logged event: α(x') = Σ α(x) Q(x, x'), over the moves that it could be."""
    layers, before, lanes = graph.layers, work.terms[0], len(work.scratch)
    for state in range(layers[layer + 1, STATES] - layers[layer, STATES]):
        for lane in range(lanes):
            before[state, lane] = work.alpha[state, lane]
    size = layers[layer + 2, STATES] - layers[layer + 1, STATES] if layer + 2 < len(layers) else 1
    for state in range(size):
        for lane in range(lanes):
            work.alpha[state, lane] = 0.0
    for edge in range(layers[layer, JUMPS], layers[layer + 1, HIDDEN]):
        source, target = graph.edges[edge, SOURCE], graph.edges[edge, TARGET]
        route, share = graph.edges[edge, ROUTE], graph.share[edge]
        for lane in range(lanes):
            work.alpha[target, lane] += before[source, lane] * share * rates.route[route, lane]
    _rescale(size, work)


@leaf
def _rescale(size: int, work: _Buffers) -> None:
    """Make each lane's weights sum to one."""
    total, lanes, extreme = work.scratch, len(work.scratch), 0
    for lane in range(lanes):
        total[lane] = 0.0
    for state in range(size):
        for lane in range(lanes):
            total[lane] += work.alpha[state, lane]
    for lane in range(lanes):
        work.scale[lane] *= total[lane]
        extreme += (work.scale[lane] < 1e-50) | (work.scale[lane] > 1e50)
        total[lane] = 1 / (total[lane] + 1e-300)
    for state in range(size):
        for lane in range(lanes):
            work.alpha[state, lane] *= total[lane]
    for lane in range(lanes if extreme else 0):
        work.log_scale[lane] += math.log(work.scale[lane])
        work.scale[lane] = 1.0
