"""The compiled simulator of a network, directly or by uniformization (the paper's Algorithm 1)."""

from typing import NamedTuple

import numpy as np

from qlib._core.jit import kernel, leaf
from qlib.network._exact.backward import with_room
from qlib.network._states.states import EXIT


class Floor(NamedTuple):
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
    door: np.ndarray  # (task,)
    run_start: np.ndarray  # (run + 1,)
    stop: np.ndarray  # (run,) when to stop watching; infinite to let the network drain


class _Queues(NamedTuple):
    tasks: np.ndarray  # (station, room) rings, with those in service at the head
    head: np.ndarray  # (station,)
    length: np.ndarray  # (station,)
    served_rate: np.ndarray  # (station,) summed over those in service, before any sharing
    total: np.ndarray  # (station,) after sharing
    node: np.ndarray  # (task,)


@kernel
def run(
    floor: Floor, arrivals: Arrivals, dominating: float, record: bool, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Serve the arrivals.

    Args:
        dominating: Services tick at this rate Ω, and ticks that no service claims are virtual.
            Zero simulates directly.

    Returns:
        Each task's exit time, or NaN; the time that tasks spent at each station; and, with
        `record`, rows of (task, time, route) for every move, with -1 for a virtual one.
    """
    count, stations, room = len(arrivals.time), len(floor.servers), 1
    for index in range(len(arrivals.stop)):
        while room <= arrivals.run_start[index + 1] - arrivals.run_start[index]:
            room *= 2
    end, spent = np.empty(count), np.zeros(stations)
    log, rows = np.empty((3 * count if record else 0, 3)), 0
    rings, node = np.empty((stations, room), np.int64), np.empty(count, np.int64)
    for index in range(len(arrivals.stop)):
        head, length = np.zeros(stations, np.int64), np.zeros(stations, np.int64)
        queues = _Queues(rings, head, length, np.zeros(stations), np.zeros(stations), node)
        waiting, last = arrivals.run_start[index], arrivals.run_start[index + 1]
        time = arrivals.time[waiting] if waiting < last and not dominating else 0.0
        while True:
            total = 0.0
            for station in range(stations):
                total += queues.total[station]
            clock = max(total, dominating)
            tick = time + rng.standard_exponential() / clock
            arrives = waiting < last and arrivals.time[waiting] <= tick
            tick = arrivals.time[waiting] if arrives else tick
            if not tick < arrivals.stop[index]:
                break
            for station in range(stations):
                spent[station] += length[station] * (tick - time)
            time, task, route = tick, -1, -1
            if arrives:
                task, node[waiting], end[waiting] = waiting, arrivals.door[waiting], np.nan
                waiting += 1
            elif clock == total or rng.random() * clock < total:
                task = _finish(floor, queues, rng.random() * total)
            if task >= 0:
                route = _send_on(floor, queues, task, rng.random())
                end[task] = time if floor.target[route] == EXIT else np.nan
            if record:
                if rows == len(log):
                    log = with_room(log, rows + 1)
                log[rows, 0], log[rows, 1], log[rows, 2] = task, time, route
                rows += 1
    return end, spent, log[:rows]


@leaf
def _finish(floor: Floor, queues: _Queues, pick: float) -> int:
    """Take out the task whose share of the total rate holds `pick`."""
    station = 0
    for other in range(len(queues.total)):
        if queues.length[other]:
            station = other
            if pick < queues.total[other]:
                break
            pick -= queues.total[other]
    ring, head, length = queues.tasks[station], queues.head[station], queues.length[station]
    mask, servers, place = len(ring) - 1, floor.servers[station], head
    pick *= queues.served_rate[station] / queues.total[station]
    for place in range(head, head + (min(length, servers) if floor.ordered[station] else length)):
        pick -= floor.rate[queues.node[ring[place & mask]]]
        if pick < 0:
            break
    task, ring[place & mask] = ring[place & mask], ring[head & mask]
    change = -floor.rate[queues.node[task]]
    if floor.ordered[station] and length > servers:
        change += floor.rate[queues.node[ring[(head + servers) & mask]]]
    queues.head[station] += 1
    _resize(floor, queues, station, length - 1, change)
    return task


@leaf
def _send_on(floor: Floor, queues: _Queues, task: int, pick: float) -> int:
    """Send a task along the route whose share of the probability holds `pick`."""
    route = floor.route_start[queues.node[task]]
    while route + 1 < floor.route_start[queues.node[task] + 1] and pick >= floor.probability[route]:
        pick -= floor.probability[route]
        route += 1
    node = floor.target[route]
    if node != EXIT:
        station = floor.station[node]
        length = queues.length[station]
        queues.tasks[station, (queues.head[station] + length) & (queues.tasks.shape[1] - 1)] = task
        queues.node[task] = node
        waits = floor.ordered[station] and length >= floor.servers[station]
        _resize(floor, queues, station, length + 1, 0.0 if waits else floor.rate[node])
    return route


@leaf
def _resize(floor: Floor, queues: _Queues, station: int, length: int, change: float) -> None:
    queues.length[station] = length
    queues.served_rate[station] = queues.served_rate[station] + change if length else 0.0
    crowded = not floor.ordered[station] and length > floor.servers[station]
    share = floor.servers[station] / length if crowded else 1.0
    queues.total[station] = queues.served_rate[station] * share
