"""The engines' workings as tables, for lessons and for the curious."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qlib._core.errors import QlibError, positive, whole
from qlib._core.files import PathLike
from qlib._core.tasks import generators
from qlib.network._auxiliary.sampler import (
    FILTER_SIZE,
    LEG,
    PINNED,
    ROUTE,
    SEEN,
    TIME,
    VIRTUAL,
    lay_grid,
    replay,
    resample,
)
from qlib.network._data.timeline import make_timeline
from qlib.network._description.layout import EXIT, Layout
from qlib.network._description.network import Network, as_network
from qlib.network._description.parameters import ARRIVAL
from qlib.network._description.values import assign
from qlib.network._exact.graph import BUILT, EVENT, HIDDEN, STATES
from qlib.network._fitting.engines import MAX_STATES, Exact, engines
from qlib.network._fitting.model import Model
from qlib.network._simulation import simulator
from qlib.network._simulation.simulate import poisson_arrivals, rated_network
from qlib.network._states.pruning import without_pruning
from qlib.network._states.states import HEAD, NODE_BITS, NODE_MASK, SIZE, make_moves, successors

_MOST_LISTED = 20_000


class StateGraph:
    """The states that fit a log. Gap k is the time before its k-th event, counted from 0.

    Args:
        prune: Whether to drop doomed states while building. The result is the same without it,
            but far more states are `built` on the way.
    """

    def __init__(
        self,
        log: pd.DataFrame | PathLike,
        network: Network | PathLike,
        services: pd.DataFrame | PathLike | None = None,
        observed: float = 0.0,
        *,
        prune: bool = True,
        max_states: int = MAX_STATES,
    ) -> None:
        model = Model.read(log, network, services, observed)
        # A fit takes tasks one at a time where they never queue, but this shows their joint states.
        model = replace(model, line=make_timeline(model.records, model.layout))
        if not prune:
            model = replace(model, rules=without_pruning(model.rules))
        self._exact = Exact.whole(model, whole("max_states", max_states, most=2_000_000))

    def sizes(self) -> pd.DataFrame:
        """For each gap with tasks inside: its start and end, and the states built and kept."""
        graphs, model = self._exact.graphs, self._exact.model
        layers = np.concatenate([graph.layers[:-1] for graph in graphs])
        gap, time = layers[:, EVENT], model.line.events.time
        columns = {
            "start": model.records.clock.times(time[gap - 1]),
            "end": model.records.clock.times(time[gap]),
            "built": layers[:, BUILT],
            "kept": np.concatenate([np.diff(graph.layers[:, STATES]) for graph in graphs]),
        }
        table = pd.DataFrame(columns).set_axis(pd.Index(gap, name="gap"))
        return table.drop(model.line.pieces[:, 0])

    def moves(self) -> pd.DataFrame:
        """Every move of a small graph. One that is `logged` ends its gap.

        A state is written station by station, with the head of each queue first: in "b c | a",
        tasks b and c are at the first station and a is at the second.
        """
        exact, model, rows = self._exact, self._exact.model, []
        if exact.states > _MOST_LISTED:
            raise QlibError(f"{exact.states:,} states are too many to list. Use a shorter log.")
        moves = make_moves(model.rules, int(model.line.peak.max()))
        following = {0: np.zeros(HEAD, np.int64)}
        for graph in exact.graphs:
            for layer, (_, hidden, jumps, step, _) in enumerate(graph.layers[:-1]):
                states, following = following, {}
                for edge in range(hidden, graph.layers[layer + 1, HIDDEN]):
                    source, target, route, leg = map(int, graph.edges[edge])
                    seen, state = bool(edge >= jumps), states[source]
                    successors(
                        model.rules, model.line.events, state, step, seen, (leg, route), moves
                    )
                    after = (following if seen else states)[target] = moves.rows[0].copy()
                    words = _words(model, state), _words(model, after)
                    rows.append((step, *words, *_move(model, leg, route), seen))
        return pd.DataFrame(
            rows, columns=["gap", "before", "after", "task", "from", "to", "logged"]
        )


class Iteration(NamedTuple):
    """One iteration of the paper's sampler, as tables with a row for each time of its grid.

    Both have the `time`, `task`, `from` and `to` of each move; the last three are empty for a
    virtual one. They also say whether it is `logged` or `pinned` by an auxiliary observation, and
    `after` has the number of `states` that the filter held.
    """

    before: pd.DataFrame
    after: pd.DataFrame


def one_iteration(
    log: pd.DataFrame | PathLike,
    network: Network | PathLike,
    services: pd.DataFrame | PathLike | None = None,
    observed: float = 0.0,
    *,
    p: float = 0.5,
    omega: float = 2.0,
    seed: int | None = None,
    **values: Any,
) -> Iteration:
    """Update the automatic starting path of a log's first piece; `values` are as for `simulate`."""
    model = Model.read(log, network, services, observed)
    model = replace(model, line=make_timeline(model.records, model.layout))
    rates, (rng,) = model.rates(assign(model.layout, values, ARRIVAL)), generators(seed, 1)
    sampler = engines(model, "auxiliary", MAX_STATES, p, omega)[1]
    assert sampler is not None
    rules, events, workspace = model.rules, model.line.events, sampler.workspace()
    holding = replay(rules, events, sampler.path, rates, workspace, model.empty_tally())
    path, dominating = sampler.path[: len(holding)], sampler.dominating(rates.node)[0]
    whole("The size of the grid", int(dominating * np.ptp(path[:, TIME])), 0, _MOST_LISTED)
    grid = lay_grid(path, holding, dominating, sampler.p[0], rng)
    before = _grid_table(model, grid)
    if not resample(rules, events, grid, rates, dominating, workspace, rng):
        raise QlibError("The filter outgrew its memory. Raise p, or use a shorter log.")
    return Iteration(
        before, _grid_table(model, grid).assign(states=grid[:, FILTER_SIZE].astype(int))
    )


def uniformize(
    network: Network | PathLike,
    *,
    duration: float,
    dominating_rate: float,
    seed: int | None = None,
    **values: Any,
) -> pd.DataFrame:
    """The paper's Algorithm 1: a path made from the ticks of one Poisson clock of rate Ω.

    Returns the `time`, `task`, `from` and `to` of each tick; the last three are empty for a
    virtual one. `values` are as for `simulate`.
    """
    layout = as_network(network)._layout
    theta, (rng,) = assign(layout, values), generators(seed, 1)
    inflow, fastest = (
        theta[layout.arrival[layout.arrival_node >= 0]].sum(),
        np.zeros(len(layout.servers) + 1),
    )
    np.maximum.at(fastest, layout.station, theta[layout.rate])
    least = inflow + layout.servers @ fastest[:-1]
    if positive("dominating_rate", dominating_rate) < least * (1 - 1e-12):
        raise QlibError(
            f"dominating_rate must be at least the largest total rate of any state, {least:.6g}. "
            "A network with an infinite-server station has none: use `simulate`."
        )
    whole("The number of ticks", int(dominating_rate * positive("duration", duration)), 0, 10**7)
    # The ticks that are arrivals form a Poisson process of their own, whatever the state.
    arrivals = poisson_arrivals(layout, theta, rng, None, duration, drain=False)
    ticks = simulator.run(
        rated_network(layout, theta), arrivals, dominating_rate - inflow, True, rng
    ).moves
    names = np.array([_ends(layout, route) for route in range(len(layout.source))] + [("", "")])
    task, route = ticks[:, simulator.TASK].astype(int), ticks[:, simulator.ROUTE].astype(int)
    columns = {"task": np.where(task < 0, "", (task + 1).astype(str)), "from": names[route, 0]}
    return pd.DataFrame({"time": ticks[:, simulator.TIME], **columns, "to": names[route, 1]})


def _ends(layout: Layout, route: int) -> tuple[str, str]:
    names, target = [*layout.stations, "entry"], layout.target[route]
    end = "exit" if target == EXIT else names[layout.station[target]]
    return names[layout.station[layout.source[route]]], end


def _move(model: Model, leg: int, route: int) -> tuple[str, str, str]:
    if route in (VIRTUAL, len(model.layout.source)):
        return "", "", ""
    return str(model.records["task"][model.line.record[leg]]), *_ends(model.layout, route)


def _words(model: Model, state: np.ndarray) -> str:
    """A state in words. A task that has switched class is marked with a prime."""
    layout, records = model.layout, model.records
    queues: list[list[str]] = [[] for _ in layout.stations]
    for entry in state[HEAD : HEAD + state[SIZE]]:
        record, node = model.line.record[entry >> NODE_BITS], entry & NODE_MASK
        switched = layout.task_class[node] != records["class_index"][record]
        queues[layout.station[node]].append(f"{records['task'][record]}{'′' if switched else ''}")
    return " | ".join(" ".join(queue) or "–" for queue in queues)


def _grid_table(model: Model, grid: np.ndarray) -> pd.DataFrame:
    moves = [_move(model, int(row[LEG]), int(row[ROUTE])) for row in grid]
    table = pd.DataFrame(moves, columns=["task", "from", "to"])
    table.insert(0, "time", model.records.clock.times(grid[:, TIME].copy()))
    return table.assign(logged=grid[:, SEEN] > 0, pinned=grid[:, PINNED] > 0)
