"""Logs simulated from a network with known rates."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qlib._core import limits
from qlib._core.errors import QlibError, positive, share, whole
from qlib._core.files import PathLike
from qlib._core.tasks import generators
from qlib.network._description.layout import EXIT, Layout
from qlib.network._description.network import Network, as_network
from qlib.network._description.spelling import shown
from qlib.network._description.values import assign
from qlib.network._simulation import simulator
from qlib.network._simulation.simulator import Arrivals, RatedNetwork


class Simulated(NamedTuple):
    """A simulated log: `tasks` and `services`, as `fit` takes them."""

    tasks: pd.DataFrame
    services: pd.DataFrame


def simulate(
    network: Network | PathLike,
    *,
    arrival_rate: Any = None,
    service_rate: Any = None,
    routing_probability: Any = None,
    entry_probability: Any = None,
    customers: int | None = None,
    duration: float | None = None,
    runs: int = 1,
    observed: float = 0.0,
    drain: bool = True,
    seed: int | None = None,
) -> Simulated:
    """Simulate runs of a network, each from empty at time 0.

    Every unknown needs a value: one number for all, an array laid out as in a fit (a short one
    covers the first dims), or a dict by label, as in `service_rate={1: 0.2, (2, "urgent"): 0.5}`
    or `routing_probability={(1, "urgent", "exit"): 0.3}`. One probability in a row may be left out.

    Args:
        customers: Arrivals in each run. Give this or `duration`.
        duration: How long each run takes arrivals.
        observed: The chance that a move between stations is logged: the paper's q.
        drain: Serve all the tasks. If false, a run stops with its arrivals, and those still inside
            have no `end`.
    """
    layout = as_network(network)._layout
    theta = assign(
        layout,
        {
            "arrival_rate": arrival_rate,
            "service_rate": service_rate,
            "routing_probability": routing_probability,
            "entry_probability": entry_probability,
        },
    )
    observed, (rng,) = share("observed", observed, ends=True), generators(seed, 1)
    arrivals = poisson_arrivals(layout, theta, rng, customers, duration, whole("runs", runs), drain)
    return simulate_log(layout, theta, arrivals, observed, rng)


def simulate_log(
    layout: Layout,
    theta: np.ndarray,
    arrivals: Arrivals,
    observed: float,
    rng: np.random.Generator,
) -> Simulated:
    """Serve these arrivals, and write the tables."""
    served = simulator.run(rated_network(layout, theta), arrivals, 0.0, observed > 0, rng)
    end, moves = served.end, served.moves
    run = np.repeat(np.arange(len(arrivals.stop)), np.diff(arrivals.run_start))
    task = np.arange(len(run)) - arrivals.run_start[run] + 1
    classes = np.array(shown(layout.classes))[layout.task_class[arrivals.arrival_node]]
    who, route = moves[:, simulator.TASK].astype(int), moves[:, simulator.ROUTE].astype(int)
    station = layout.station[layout.source[route]]
    inner = (layout.target[route] != EXIT) & (station < len(layout.stations))
    logged = inner & (rng.random(len(moves)) < observed)
    tasks = {"run": run + 1, "task": task, "class": classes, "arrival": arrivals.time, "end": end}
    services = {
        "run": run[who[logged]] + 1,
        "task": task[who[logged]],
        "station": np.array(shown(layout.stations))[station[logged]],
        "time": moves[logged, simulator.TIME],
    }
    return Simulated(pd.DataFrame(tasks), pd.DataFrame(services))


def rated_network(layout: Layout, theta: np.ndarray) -> RatedNetwork:
    """The network as the simulator sees it."""
    return RatedNetwork(
        layout.station,
        layout.servers,
        layout.ordered,
        layout.route_start,
        layout.target,
        theta[layout.rate],
        theta[layout.probability],
    )


def poisson_arrivals(
    layout: Layout,
    theta: np.ndarray,
    rng: np.random.Generator,
    customers: int | None,
    duration: float | None = None,
    runs: int = 1,
    drain: bool = True,
) -> Arrivals:
    """Runs of so many `customers`, or of such a `duration`."""
    if (customers is None) == (duration is None):
        raise QlibError("Say how long each run is, with either `customers` or `duration`.")
    rates = theta[layout.arrival[layout.arrival_node >= 0]]
    if duration is None:
        count = whole("customers", customers)
        whole("customers times runs", count * runs, most=limits.ROWS)
        times = np.cumsum(rng.exponential(1 / rates.sum(), (runs, count)), axis=1)
        time, counts, stop = times.ravel(), np.full(runs, count), np.nextafter(times[:, -1], np.inf)
    else:
        expected = rates.sum() * positive("duration", duration)
        whole("The number of customers or runs", int(max(expected, 1) * runs), most=limits.ROWS)
        counts, stop = rng.poisson(expected, runs), np.full(runs, float(duration))
        time = rng.uniform(0, duration, counts.sum())
        time = time[np.lexsort((time, np.repeat(np.arange(runs), counts)))]
    arrival_node = rng.choice(
        layout.arrival_node[layout.arrival_node >= 0], len(time), p=rates / rates.sum()
    )
    return Arrivals(
        time, arrival_node, np.r_[0, np.cumsum(counts)], stop + (np.inf if drain else 0)
    )
