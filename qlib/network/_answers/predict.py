"""What follows from a fit's rates: completion times, utilisation, and what-if runs."""

import math
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qlib._core import limits
from qlib._core.errors import QlibError, one_of, positive, share, whole
from qlib._core.fit import Fit
from qlib._core.notes import warn
from qlib._core.tasks import checkpoint, generators, map_tasks
from qlib.network._answers.pattern import arrival_findings, logged_arrivals
from qlib.network._description.layout import EXIT, UNLIMITED, Layout
from qlib.network._description.spelling import find, shown
from qlib.network._fitting.model import layout_of, records_of, thetas_of
from qlib.network._simulation import simulator
from qlib.network._simulation.simulate import poisson_arrivals, rated_network
from qlib.network._simulation.simulator import Arrivals


def completion_times(fit: Fit, *, level: float = 0.9) -> pd.DataFrame:
    """Each class's mean time from entry to exit if it never waits: the paper's Table 4.

    The columns are the posterior mean and sd, and a central interval (lower, upper).
    """
    layout = layout_of(fit)
    times = [_demands(layout, theta).sum(axis=1) for theta in thetas_of(fit, layout, 2000)]
    return _table(np.array(times), pd.Index(shown(layout.arriving), name="task_class"), level)


def utilisation(fit: Fit, *, level: float = 0.9) -> pd.DataFrame:
    """The load ρ of each station: the work that it is offered, per server.

    Besides the mean, sd and a central interval, `p_bottleneck` is the probability that a station
    has the highest load, and `p_overloaded` that its load is 1 or more. Infinite-server stations
    have a load of 0; `busy_servers` is the mean number in service.
    """
    layout = layout_of(fit)
    busy = np.array([_busy_servers(layout, theta) for theta in thetas_of(fit, layout, 2000)])
    load = busy / np.where(layout.servers == UNLIMITED, np.inf, layout.servers)
    table = _table(load, pd.Index(shown(layout.stations), name="station"), level)
    highest = load >= load.max(axis=1, keepdims=True) * (1 - 1e-9)
    return table.assign(
        busy_servers=busy.mean(axis=0),
        p_bottleneck=np.mean((load > 0) * highest / highest.sum(axis=1, keepdims=True), axis=0),
        p_overloaded=np.mean(load >= 1, axis=0),
    )


def predict(
    fit: Fit,
    *,
    demand: float | Mapping[Any, float] = 1.0,
    speed: Mapping[Any, float] | None = None,
    servers: Mapping[Any, int] | None = None,
    pattern: str = "poisson",
    customers: int = 20_000,
    draws: int = 200,
    seed: int | None = None,
    progress: bool = True,
    executor: Executor | None = None,
) -> xr.Dataset:
    """Long-run performance over the posterior, as things are or after a change.

    Args:
        demand: A factor on all the arrival rates, or factors by class.
        speed: Factors on the service rates, by station.
        servers: New numbers of servers, by station.
        pattern: "poisson" for a steady stream, with a warning if the log shows that to mislead; or
            "log" for the log's own arrivals, with their bursts and busy hours. Each of its runs
            then starts empty, and `demand` puts more tasks into the same peaks.
        customers: How many tasks to simulate for each draw. Poisson stays leave out the first
            tenth; the log is served whole, as often as this needs.

    Returns:
        By draw: `utilisation` (station), whether all are below 1 (`stable`), the `mean_stay` from
        entry to exit and its 90th percentile `long_stay`, `class_stay` (task_class), the
        `mean_wait` that a task loses to queueing or sharing at all its stations, and the mean
        number `present` (station). The last five are infinite in a draw that is not stable, so
        summarise them by quantiles. They stay finite for a log of several runs served in its own
        `pattern`, since each run drains. `attrs["notes"]` has the text of any warnings.
    """
    layout, records = layout_of(fit), records_of(fit)
    one_of("pattern", pattern, ("poisson", "log"))
    customers = whole("customers", customers, 100, limits.ROWS)
    thetas = thetas_of(fit, layout, draws)
    factors = _demand_factors(layout, demand)
    layout, thetas = _changed(layout, thetas, factors, speed or {}, servers or {})
    whole(
        "The log's tasks times `demand`",
        math.ceil(len(records["end"]) * factors.max()),
        1,
        limits.ROWS,
    )
    own, notes = None, []
    if pattern == "log":
        own = logged_arrivals(layout, records, factors)
    else:
        findings = arrival_findings(layout, records, thetas.mean(axis=0), factors)
        notes = [str(found.note) for found in findings if found.note]
    for note in notes:
        warn(note)
    work = list(zip(thetas, generators(seed, len(thetas)), strict=True))
    rows = map_tasks(
        partial(_long_run, layout, customers, own),
        work,
        label="what if",
        progress=progress,
        executor=executor,
    )
    dims = {"utilisation": ["station"], "class_stay": ["task_class"], "present": ["station"]}
    return xr.Dataset(
        {name: (["draw", *dims.get(name, [])], [row[name] for row in rows]) for name in rows[0]},
        {"station": shown(layout.stations), "task_class": shown(layout.arriving)},
        {"pattern": pattern, "notes": " ".join(notes)},
    )


def route_shares(fit: Fit) -> pd.DataFrame:
    """The mean share of tasks sent from each station to each other, for a network of one class."""
    layout = layout_of(fit)
    shares = np.zeros((len(layout.station),) * 2)
    theta = thetas_of(fit, layout, 200).mean(axis=0)
    shares[layout.source, layout.target] = theta[layout.probability]
    return pd.DataFrame(shares, [*layout.stations, "entry"], [*layout.stations, "exit"])


def _demands(layout: Layout, theta: np.ndarray) -> np.ndarray:
    """The mean service that one task needs, by arriving class and station."""
    inner, size = layout.target != EXIT, len(layout.station)
    balance = np.eye(size)
    balance[layout.source[inner], layout.target[inner]] -= theta[layout.probability[inner]]
    at_station = layout.station[:, None] == np.arange(len(layout.stations))
    demands = np.linalg.solve(balance, at_station / theta[layout.rate][:, None])
    return demands[layout.arrival_node[layout.arrival_node >= 0]]


def _busy_servers(layout: Layout, theta: np.ndarray) -> np.ndarray:
    return theta[layout.arrival[layout.arrival_node >= 0]] @ _demands(layout, theta)


def _table(draws: np.ndarray, index: pd.Index, level: float) -> pd.DataFrame:
    tail = (1 - share("level", level)) / 2
    lower, upper = np.quantile(draws, [tail, 1 - tail], axis=0)
    columns = {"mean": draws.mean(axis=0), "sd": draws.std(axis=0), "lower": lower, "upper": upper}
    return pd.DataFrame(columns, index)


def _demand_factors(layout: Layout, demand: Any) -> np.ndarray:
    """The factor on each class's arrivals."""
    if not isinstance(demand, Mapping):
        return np.full(len(layout.classes), positive("demand", demand))
    factors = np.ones(len(layout.classes))
    for task_class, factor in demand.items():
        find("class", task_class, layout.arriving)
        factors[find("class", task_class, layout.classes)] = positive("demand", factor)
    return factors


def _changed(
    layout: Layout, thetas: np.ndarray, demand: np.ndarray, speed: Any, servers: Any
) -> tuple[Layout, np.ndarray]:
    """The changed network. Each rate gets its own entry in θ, since a shared one may now differ."""
    if not isinstance(speed, Mapping) or not isinstance(servers, Mapping):
        raise QlibError("Give `speed` and `servers` by station, as in speed={2: 1.5}.")
    rates, inflow = thetas[:, layout.rate], thetas[:, layout.arrival] * demand
    count = layout.servers.copy()
    for station, factor in speed.items():
        nodes = layout.station == find("station", station, layout.stations)
        rates[:, nodes] *= positive("speed", factor)
    for station, number in servers.items():
        index = find("station", station, layout.stations)
        if count[index] == UNLIMITED:
            raise QlibError(f"Station {station} already has a server for every task.")
        count[index] = whole("servers", number, most=limits.SERVERS)
    size, nodes = thetas.shape[1], rates.shape[1]
    places = {"rate": size + np.arange(nodes), "arrival": size + nodes + np.arange(inflow.shape[1])}
    return replace(layout, servers=count, **places), np.hstack([thetas, rates, inflow])


def _long_run(
    layout: Layout,
    customers: int,
    own: Arrivals | None,
    work: tuple[np.ndarray, np.random.Generator],
) -> dict[str, Any]:
    checkpoint()
    (theta, rng), arrival_nodes = work, layout.arrival_node[layout.arrival_node >= 0]
    servers = np.where(layout.servers == UNLIMITED, np.inf, layout.servers)
    load = _busy_servers(layout, theta) / servers
    result = {
        "utilisation": load,
        "stable": load.max() < 1,
        "mean_stay": np.inf,
        "mean_wait": np.inf,
        "long_stay": np.inf,
        "class_stay": np.full(len(arrival_nodes), np.inf),
        "present": np.full(len(load), np.inf),
    }
    if not result["stable"] and (own is None or len(own.stop) == 1):
        return result
    if own is None:
        arrivals, warm_up = poisson_arrivals(layout, theta, rng, customers), customers // 10
    else:
        arrivals, warm_up = _repeated(own, math.ceil(customers / len(own.time))), 0
    served = simulator.run(rated_network(layout, theta), arrivals, 0.0, False, rng)
    stay, node = (served.end - arrivals.time)[warm_up:], arrivals.arrival_node[warm_up:]
    size, count = len(layout.station), len(arrivals.time)
    with np.errstate(invalid="ignore"):
        by_node = np.bincount(node, stay, size) / np.bincount(node, minlength=size)
    # By Little's law, the number present is the arrival rate times the time that each task spends.
    inflow = theta[layout.arrival[layout.arrival_node >= 0]].sum()
    return result | {
        "mean_stay": stay.mean(),
        "mean_wait": served.waited / count,
        "long_stay": np.quantile(stay, 0.9),
        "class_stay": by_node[arrival_nodes],
        "present": inflow * served.spent / count,
    }


def _repeated(arrivals: Arrivals, times: int) -> Arrivals:
    """The same runs, so many times over."""
    time, node, sizes, stop = (
        np.tile(column, times)
        for column in arrivals._replace(run_start=np.diff(arrivals.run_start))
    )
    return Arrivals(time, node, np.r_[0, np.cumsum(sizes)], stop)
