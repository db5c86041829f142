"""The compiled simulator of a network, directly or by uniformization (the paper's Algorithm 1)."""

from typing import NamedTuple

import numpy as np

from qlib._core.jit import kernel, leaf
from qlib.network._exact.backward import with_room
from qlib.network._states.states import EXIT

TASK, TIME, ROUTE = range(3)
"""Columns of the moves that `run` records."""


class RatedNetwork(NamedTuple):
    """A network with values for its parameters."""

    station: np.ndarray  # (node,)
    servers: np.ndarray  # (station,)
    ordered: np.ndarray  # (station,)
    route_start: np.ndarray  # (node + 1,)
    target: np.ndarray  # (route,)
    rate: np.ndarray  # (node,)
    probability: np.ndarray  # (route,)


class Arrivals(NamedTuple):
    """The tasks to serve, in order of run and time."""

    time: np.ndarray  # (task,)
    arrival_node: np.ndarray  # (task,)
    run_start: np.ndarray  # (run + 1,)
    stop: np.ndarray  # (run,) when to stop watching; infinite to let the network drain


class Served(NamedTuple):
    """What became of the tasks. A time is NaN if the run stopped before it."""

    end: np.ndarray  # (task,) its exit
    first_start: np.ndarray  # (task,) when its first service began
    first_end: np.ndarray  # (task,) and when that ended
    spent: np.ndarray  # (station,) the time that tasks spent there
    moves: np.ndarray  # (move, 3) task, time and route, with -1 for a virtual move; if recorded
    waited: float  # lost to waiting or sharing: ∫ max(0, tasks - servers) dt over the stations


class _Queues(NamedTuple):
    tasks: np.ndarray  # (station, room) circular buffers, with those in service at the head
    head: np.ndarray  # (station,)
    length: np.ndarray  # (station,)
    served_rate: np.ndarray  # (station,) summed over those in service, before any sharing
    total: np.ndarray  # (station,) after sharing
    node: np.ndarray  # (task,)


@kernel
def run(
    network: RatedNetwork,
    arrivals: Arrivals,
    dominating: float,
    record: bool,
    rng: np.random.Generator,
) -> Served:
    """Serve the arrivals.

    In state x, the time to the next tick is exponential with rate max(Ω, R), where R = -Q(x, x) is
    the total rate of service. The tick is a service with probability R / max(Ω, R), and falls to
    each task in proportion to its rate (Algorithm 1, line 5). An arrival that comes sooner goes
    first, which is exact because the exponential law has no memory.

    Args:
        dominating: Services tick at this rate Ω, and ticks that no service claims are virtual.
            Zero simulates directly.
        record: Whether to list every move.
    """
    count, stations, room = len(arrivals.time), len(network.servers), 1
    for index in range(len(arrivals.stop)):
        while room <= arrivals.run_start[index + 1] - arrivals.run_start[index]:
            room *= 2
    end, spent, waited = np.empty(count), np.zeros(stations), 0.0
    first_start, first_end = np.full(count, np.nan), np.full(count, np.nan)
    log, rows = np.empty((3 * count if record else 0, 3)), 0
    rings, node = np.empty((stations, room), np.int64), np.empty(count, np.int64)
    for index in range(len(arrivals.stop)):
        head, length = np.zeros(stations, np.int64), np.zeros(stations, np.int64)
        queues = _Queues(rings, head, length, np.zeros(stations), np.zeros(stations), node)
        next_task, last = arrivals.run_start[index], arrivals.run_start[index + 1]
        time = arrivals.time[next_task] if next_task < last and not dominating else 0.0
        while True:
            total = 0.0
            for station in range(stations):
                total += queues.total[station]
            tick_rate = max(total, dominating)
            tick = time + rng.standard_exponential() / tick_rate
            arrives = next_task < last and arrivals.time[next_task] <= tick
            tick = arrivals.time[next_task] if arrives else tick
            if not tick < arrivals.stop[index]:
                break
            for station in range(stations):
                spent[station] += length[station] * (tick - time)
                waited += max(0, length[station] - network.servers[station]) * (tick - time)
            time, task, route = tick, -1, -1
            if arrives:
                task, node[next_task], end[next_task] = (
                    next_task,
                    arrivals.arrival_node[next_task],
                    np.nan,
                )
                next_task += 1
            elif tick_rate == total or rng.random() * tick_rate < total:
                task = _finish(network, queues, rng.random() * total)
                _note_first(first_end, task, time)
                _note_start(network, queues, network.station[node[task]], first_start, time)
            if task >= 0:
                route = _send_on(network, queues, task, rng.random())
                end[task] = time if network.target[route] == EXIT else np.nan
            if arrives:
                _note_start(network, queues, network.station[node[task]], first_start, time)
            if record:
                if rows == len(log):
                    log = with_room(log, rows + 1)
                log[rows, TASK], log[rows, TIME], log[rows, ROUTE] = task, time, route
                rows += 1
    return Served(end, first_start, first_end, spent, log[:rows], waited)


@leaf
def _note_first(times: np.ndarray, task: int, time: float) -> None:
    """Give a task this time, unless it has one."""
    if np.isnan(times[task]):
        times[task] = time


@leaf
def _note_start(
    network: RatedNetwork, queues: _Queues, station: int, first_start: np.ndarray, time: float
) -> None:
    """Note the start of a station's last task in service, the only one that can be new to it."""
    serving, ring = queues.length[station], queues.tasks[station]
    if network.ordered[station]:
        serving = min(serving, network.servers[station])
    if serving:
        _note_first(first_start, ring[(queues.head[station] + serving - 1) & (len(ring) - 1)], time)


@leaf
def _finish(network: RatedNetwork, queues: _Queues, pick: float) -> int:
    """Take out the task whose share of the total rate holds `pick`."""
    station = 0
    for other in range(len(queues.total)):
        if queues.length[other]:
            station = other
            if pick < queues.total[other]:
                break
            pick -= queues.total[other]
    ring, head, length = queues.tasks[station], queues.head[station], queues.length[station]
    mask, servers, place = len(ring) - 1, network.servers[station], head
    pick *= queues.served_rate[station] / queues.total[station]
    for place in range(head, head + (min(length, servers) if network.ordered[station] else length)):
        pick -= network.rate[queues.node[ring[place & mask]]]
        if pick < 0:
            break
    task, ring[place & mask] = ring[place & mask], ring[head & mask]
    change = -network.rate[queues.node[task]]
    if network.ordered[station] and length > servers:
        change += network.rate[queues.node[ring[(head + servers) & mask]]]
    queues.head[station] += 1
    _resize(network, queues, station, length - 1, change)
    return task


@leaf
def _send_on(network: RatedNetwork, queues: _Queues, task: int, pick: float) -> int:
    """Send a task along the route whose share of the probability holds `pick`."""
    route = network.route_start[queues.node[task]]
    while (
        route + 1 < network.route_start[queues.node[task] + 1]
        and pick >= network.probability[route]
    ):
        pick -= network.probability[route]
        route += 1
    node = network.target[route]
    if node != EXIT:
        station = network.station[node]
        length = queues.length[station]
        queues.tasks[station, (queues.head[station] + length) & (queues.tasks.shape[1] - 1)] = task
        queues.node[task] = node
        waits = network.ordered[station] and length >= network.servers[station]
        _resize(network, queues, station, length + 1, 0.0 if waits else network.rate[node])
    return route


@leaf
def _resize(
    network: RatedNetwork, queues: _Queues, station: int, length: int, change: float
) -> None:
    """Set a station's length and total rate, given the `change` in its tasks' summed rates.

    The total is the sum of the rates of those in service, times c / n if n > c tasks share c
    servers.
    """
    queues.length[station] = length
    queues.served_rate[station] = queues.served_rate[station] + change if length else 0.0
    crowded = not network.ordered[station] and length > network.servers[station]
    share = network.servers[station] / length if crowded else 1.0
    queues.total[station] = queues.served_rate[station] * share
