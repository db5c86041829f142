"""The two engines as objects: they hold the kernels' memory, and share the pieces of a log."""

import numpy as np
from scipy import special

from qlib._core.errors import QlibError, one_of, positive, share, whole
from qlib._core.tasks import checkpoint
from qlib.network._auxiliary import sampler
from qlib.network._auxiliary.start import find_path
from qlib.network._exact.backward import Tally, draw_path
from qlib.network._exact.forward import forward
from qlib.network._exact.graph import (
    BUILT,
    FITS,
    IMPOSSIBLE,
    LEG,
    TOO_LARGE,
    Graph,
    GraphBuilder,
    build,
)
from qlib.network._fitting.legs import tabulate_legs
from qlib.network._fitting.model import Model
from qlib.network._states.layers import make_layers
from qlib.network._states.states import make_moves

MAX_STATES = 20_000
"""The default budget: states in any one gap. The other limits on memory are multiples of it."""
_PIECE_BUDGETS, _LOG_BUDGETS, _STATES_PER_EVENT = 10, 25, 10
_LANES = 64
"""Sets of rates in one forward pass."""
_FILTER_SIZE = 12
"""The mean number of states in the filter at which `tune` aims."""
_NOTHING_KEPT = np.empty((2, 0))


class Exact:
    """The state graph of those `pieces` that fit the budget; the others are `left_over`."""

    def __init__(self, model: Model, pieces: np.ndarray, max_states: int) -> None:
        self.model = model
        self.graphs: list[Graph] = []
        outcome, done = np.zeros(len(pieces), np.int64), 0
        # A task on its own has at most one state for each node.
        per_event = len(model.layout.station) if model.layout.queue_free else _STATES_PER_EVENT
        while done < len(pieces):
            checkpoint()
            batch = pieces[done : done + 2000]
            spare = max(0, _LOG_BUDGETS * max_states - self.states)
            spans = model.line.pieces[batch]
            allowed = min(spare, _PIECE_BUDGETS * max_states) + per_event * np.diff(spans)
            builder = _new_builder(model, batch, int(allowed.max()), max_states)
            tried, step = build(
                model.rules, model.line.events, np.hstack([spans, allowed]), builder, outcome[done:]
            )
            done += tried
            if outcome[done - 1] == IMPOSSIBLE:
                raise model.impossible(step, builder.moves.conflict)
            if builder.used[0]:
                self.graphs.append(_trimmed(builder))
        self.pieces, self.left_over = pieces[outcome == FITS], pieces[outcome == TOO_LARGE]
        self.legs = tabulate_legs(model, self.pieces)

    @classmethod
    def whole(cls, model: Model, max_states: int) -> "Exact":
        """The graph of a whole log, or an error if some of it is too large."""
        exact = cls(model, np.arange(len(model.line.pieces)), max_states)
        if len(exact.left_over):
            first, last = model.line.pieces[exact.left_over[0]]
            records, stamps = model.records, model.line.stamp
            raise QlibError(
                f"The exact likelihood needs more states than max_states={max_states:,} allows in "
                f"{len(exact.left_over):,} busy stretches of the log; the first runs from "
                f"{records.when(stamps[first])} to {records.when(stamps[last - 1])}"
                f"{records.in_run(model.line.record[first])}. Raise max_states, or fit with "
                'method="auto", which needs no likelihood for those stretches.'
            )
        return exact

    @property
    def states(self) -> int:
        """The size of the graph."""
        return sum(len(graph.term_start) - 1 for graph in self.graphs)

    def log_likelihood(self, thetas: np.ndarray) -> np.ndarray:
        """The log likelihood of these pieces for θ of shape (n, parameter), less the constant."""
        if not self.legs:
            return self._forward(thetas)
        checkpoint()
        total = sum(legs.log_likelihood(thetas) for legs in self.legs) + np.zeros(len(thetas))
        # The forward pass keeps its digits at rates so unlikely that the table underflows.
        lost = ~np.isfinite(total)
        total[lost] = self._forward(thetas[lost])
        return total

    def _forward(self, thetas: np.ndarray) -> np.ndarray:
        total = np.zeros(len(thetas))
        # The fastest lane sets the cost of its batch, so like goes with like.
        order = np.argsort(thetas[:, self.model.layout.rate].max(axis=1))
        for first in range(0, len(thetas), _LANES):
            batch = order[first : first + _LANES]
            rates = self.model.rates(thetas[batch].T)
            for graph in self.graphs:
                checkpoint()
                total[batch] += forward(graph, rates, _NOTHING_KEPT)
        return total

    def draw(self, theta: np.ndarray, tally: Tally, rng: np.random.Generator) -> np.ndarray:
        """Tally a path drawn given θ, and return its moves as rows of (event, time, route)."""
        model, paths = self.model, [np.empty((0, 3))]
        lane, rates = model.rates(theta[:, None]), model.rates(theta)
        for graph in self.graphs:
            checkpoint()
            kept = np.empty((2, len(graph.term_start) - 1))
            if not np.isfinite(forward(graph, lane, kept)[0]):
                raise QlibError(
                    "The log is too unlikely to compute with at rates that the network allows. "
                    "Check its fixed rates and bounds against the log's unit of time."
                )
            paths.append(draw_path(graph, rates, kept, model.line.events.time, tally, rng)[::-1])
        return np.concatenate(paths)


class Auxiliary:
    """The paper's sampler on some `pieces`, with its current `path`.

    Args:
        p: The chance of an auxiliary observation. None lets `tune` choose it for each piece.
        omega: The dominating rate Ω, as a multiple of the largest total rate.
    """

    def __init__(
        self, model: Model, pieces: np.ndarray, p: float | None, omega: float, max_states: int
    ) -> None:
        self.model, self.pieces, self.omega, self.tunable = model, pieces, omega, p is None
        # The budget that sent a piece here may be far too small to filter it.
        self.max_states = max(max_states, MAX_STATES)
        self.p = np.full(len(pieces), 0.9 if p is None else p)
        self.abandoned, self.sweeps = np.zeros(len(pieces), np.int64), 0
        self.peak = model.line.peak[pieces]
        self.busiest = np.minimum(self.peak[:, None], model.layout.servers).astype(float)
        self.path = np.concatenate([self._first_path(piece) for piece in pieces])

    def workspace(self) -> sampler.Workspace:
        """Scratch space for `sweep`."""
        tasks, longest = int(self.peak.max()), np.diff(self.model.line.pieces[self.pieces]).max()
        layers = make_layers(self.max_states // 10, tasks)
        return sampler.Workspace(
            layers=layers,
            moves=make_moves(self.model.rules, tasks),
            alpha=np.empty((2, len(layers.slot))),
            links=np.empty((20 * self.max_states + 100 * longest, 3), np.int32),
            source=np.append(self.model.layout.source, -1),
            leads_to=self.model.layout.leads_to,
            awaited=np.empty(len(self.model.line.run), np.int64),
        )

    def dominating(self, node_rates: np.ndarray) -> np.ndarray:
        """Ω for each piece: `omega` times a bound on the total rate of its states."""
        fastest = np.zeros(self.busiest.shape[1] + 1)
        np.maximum.at(fastest, self.model.layout.station, node_rates)
        return self.omega * (self.busiest @ fastest[:-1])

    def sweep(
        self, theta: np.ndarray, workspace: sampler.Workspace, rng: np.random.Generator
    ) -> Tally:
        """Update the path given θ, and tally it."""
        checkpoint()
        model, tally, rates = self.model, self.model.empty_tally(), self.model.rates(theta)
        tuning = sampler.Tuning(self.p, self.dominating(rates.node), self.abandoned)
        self.path = sampler.sweep(
            model.rules, model.line.events, self.path, rates, tuning, workspace, tally, rng
        )
        self.sweeps += 1
        return tally

    def tune(self) -> None:
        """Steer each piece's p towards a filter of modest width, and start a new count."""
        if self.tunable:
            steps = self.path[:, sampler.STEP]
            starts = np.searchsorted(steps, self.model.line.pieces[self.pieces, 0])
            widths = np.add.reduceat(self.path[:, sampler.FILTER_SIZE], starts)
            widths /= np.diff(starts, append=len(steps))
            change = np.where(self.abandoned > 0, 0.5, 0.15 * np.tanh(widths / _FILTER_SIZE - 1))
            self.p = np.clip(special.expit(special.logit(self.p) + change), 0.05, 0.99)
        self.abandoned[:], self.sweeps = 0, 0

    def _first_path(self, piece: int) -> np.ndarray:
        model = self.model
        first, last = model.line.pieces[piece]
        moves = make_moves(model.rules, int(model.line.peak[piece]))
        for room in (32 * (last - first), 200 * (self.max_states + last - first)):
            checkpoint()
            visited = np.zeros(2 ** int(room).bit_length(), np.int64)
            outcome, step, path = find_path(
                model.rules, model.line.events, first, last, moves, visited
            )
            if outcome == FITS:
                return path
            if outcome == IMPOSSIBLE:
                raise model.impossible(step, moves.conflict)
        records, line = model.records, model.line
        raise QlibError(
            f"The search for a path through the log gave up at {records.name(line.record[step])}, "
            f"time {records.when(line.stamp[step])}. The network may be unable to produce the log "
            "there; if it can, raise max_states."
        )


def engines(
    model: Model, method: str, max_states: int, p: float | None = None, omega: float = 2.0
) -> tuple[Exact, Auxiliary | None]:
    """Divide the pieces of a log between the engines."""
    method = one_of("method", method, ("auto", "exact", "auxiliary"))
    max_states = whole("max_states", max_states, most=2_000_000)
    if positive("omega", omega) <= 1 or (p is not None and share("p", p, ends=True) == 1):
        raise QlibError("The path could never change unless omega is above 1 and p is below 1.")
    if method == "exact":
        return Exact.whole(model, max_states), None
    # Quiet pieces go first, so that it is the crowded ones that find the budget spent.
    pieces = np.argsort(model.line.peak, kind="stable")
    exact = Exact(model, pieces if method == "auto" else pieces[:0], max_states)
    rest = np.setdiff1d(pieces, exact.pieces)
    return exact, Auxiliary(model, rest, p, omega, max_states) if len(rest) else None


def _new_builder(model: Model, pieces: np.ndarray, allowed: int, max_states: int) -> GraphBuilder:
    # Memory that is never written costs nothing, so these can be generous.
    events, states = int(np.diff(model.line.pieces[pieces]).sum()), 2 * allowed + 2
    tasks, links = int(model.line.peak[pieces].max()), 6 * states
    graph = Graph(
        np.empty((events + 1, BUILT + 1), np.int64),
        np.empty(events),
        np.empty((links, LEG + 1), np.int32),
        np.empty(links),
        np.empty(states + 1, np.int32),
        np.empty(links, np.int32),
        np.empty(links),
    )
    scratch = make_layers(max_states, tasks), make_moves(model.rules, tasks)
    return GraphBuilder(graph, np.zeros(4, np.int64), np.empty(states + 1, np.int32), *scratch)


def _trimmed(builder: GraphBuilder) -> Graph:
    layers, states, edges, terms = builder.used
    sizes = (layers + 1, layers, edges, edges, states + 1, terms, terms)
    return Graph(*(array[:size].copy() for array, size in zip(builder.graph, sizes, strict=True)))
