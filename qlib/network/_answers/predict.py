"""What follows from a fit's rates: completion times, utilisation, and what-if runs."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qlib._core import limits
from qlib._core.errors import QlibError, positive, share, whole
from qlib._core.fit import Fit, spread_draws
from qlib._core.tasks import checkpoint, generators, map_tasks
from qlib.network._description.layout import EXIT, UNLIMITED, Layout
from qlib.network._description.spelling import find, shown
from qlib.network._description.values import from_posterior
from qlib.network._fitting.model import layout_of, records_of
from qlib.network._simulation import simulator
from qlib.network._simulation.simulate import poisson_arrivals, rated_network


def completion_times(fit: Fit, *, level: float = 0.9) -> pd.DataFrame:
    """Each class's mean time from entry to exit if it never waits: the paper's Table 4.

    The columns are the posterior mean and sd, and a central interval (lower, upper).
    """
    layout = layout_of(fit)
    times = [_demands(layout, theta).sum(axis=1) for theta in thetas_of(fit, 2000)]
    return _table(np.array(times), pd.Index(_arriving(layout), name="task_class"), level)


def utilisation(fit: Fit, *, level: float = 0.9) -> pd.DataFrame:
    """The load ρ of each station: the work that it is offered, per server.

    Besides the mean, sd and a central interval, `p_bottleneck` is the probability that a station
    has the highest load, and `p_overloaded` that its load is 1 or more. Infinite-server stations
    have a load of 0; `busy_servers` is the mean number in service.
    """
    layout = layout_of(fit)
    busy = np.array([_busy_servers(layout, theta) for theta in thetas_of(fit, 2000)])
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
        customers: How many tasks to simulate for each draw. Stays leave out the first tenth.

    Returns:
        By draw: `utilisation` (station), whether all are below 1 (`stable`), the `mean_stay` from
        entry to exit and its 90th percentile `long_stay`, `class_stay` (task_class), the
        `mean_wait` that a task loses to queueing or sharing at all its stations, and the mean
        number `present` (station). The last five are infinite in a draw that is not stable, so
        summarise them by quantiles.
    """
    layout = layout_of(fit)
    customers, thetas = whole("customers", customers, 100, limits.ROWS), thetas_of(fit, draws)
    layout, thetas = _changed(layout, thetas, demand, speed or {}, servers or {})
    work = list(zip(thetas, generators(seed, len(thetas)), strict=True))
    rows = map_tasks(
        partial(_long_run, layout, customers),
        work,
        label="what if",
        progress=progress,
        executor=executor,
    )
    dims = {"utilisation": ["station"], "class_stay": ["task_class"], "present": ["station"]}
    return xr.Dataset(
        {name: (["draw", *dims.get(name, [])], [row[name] for row in rows]) for name in rows[0]},
        {"station": shown(layout.stations), "task_class": _arriving(layout)},
    )


def replay(fit: Fit, *, draws: int = 100, seed: int | None = None) -> xr.Dataset:
    """Serve the log's own arrivals again with posterior rates, to see whether the model fits.

    Returns:
        Each task's `logged` stay (record) and `simulated` stays (draw, record), with its `task`,
        `run`, `task_class` and `arrival`. If a run ended with tasks inside, its replays stop at
        the same time, and a task still inside has a stay of NaN.
    """
    layout, records = layout_of(fit), records_of(fit)
    order = np.lexsort((records["arrival"], records["run_index"]))
    time, end, run, task_class = (
        records[name][order] for name in ("arrival", "end", "run_index", "class_index")
    )
    runs = np.arange(len(records["run"]) + 1)
    stop = np.where(np.isin(runs[:-1], run[np.isnan(end)]), records.horizon, np.inf)
    arrivals = simulator.Arrivals(
        time,
        layout.arrival_node[task_class],
        np.searchsorted(run, runs),
        np.nextafter(stop, np.inf),
    )
    (rng,) = generators(seed, 1)
    ends = [
        simulator.run(rated_network(layout, theta), arrivals, 0.0, False, rng)[0]
        for theta in thetas_of(fit, draws)
    ]
    labels = {
        "task": records["task"][order],
        "run": records["run"][run],
        "task_class": np.array(_arriving(layout))[
            np.cumsum(layout.arrival_node >= 0)[task_class] - 1
        ],
        "arrival": time,
    }
    return xr.Dataset(
        {"logged": ("record", end - time), "simulated": (("draw", "record"), ends - time)},
        {name: ("record", values) for name, values in labels.items()},
    )


def thetas_of(fit: Fit, draws: int) -> np.ndarray:
    """Up to `draws` evenly spaced draws of θ."""
    return from_posterior(layout_of(fit), spread_draws(fit, draws))


def _arriving(layout: Layout) -> list[Any]:
    return shown(
        [name for name, node in zip(layout.classes, layout.arrival_node, strict=True) if node >= 0]
    )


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


def _changed(
    layout: Layout, thetas: np.ndarray, demand: Any, speed: Any, servers: Any
) -> tuple[Layout, np.ndarray]:
    """The changed network. Each rate gets its own entry in θ, since a shared one may now differ."""
    if not isinstance(speed, Mapping) or not isinstance(servers, Mapping):
        raise QlibError("Give `speed` and `servers` by station, as in speed={2: 1.5}.")
    rates, inflow, count = thetas[:, layout.rate], thetas[:, layout.arrival], layout.servers.copy()
    for station, factor in speed.items():
        nodes = layout.station == find("station", station, layout.stations)
        rates[:, nodes] *= positive("speed", factor)
    if not isinstance(demand, Mapping):
        inflow, demand = inflow * positive("demand", demand), {}
    for task_class, factor in demand.items():
        find("class", task_class, [str(name) for name in _arriving(layout)])
        inflow[:, find("class", task_class, layout.classes)] *= positive("demand", factor)
    for station, number in servers.items():
        index = find("station", station, layout.stations)
        if count[index] == UNLIMITED:
            raise QlibError(f"Station {station} already has a server for every task.")
        count[index] = whole("servers", number, most=limits.SERVERS)
    size, nodes = thetas.shape[1], rates.shape[1]
    places = {"rate": size + np.arange(nodes), "arrival": size + nodes + np.arange(inflow.shape[1])}
    return replace(layout, servers=count, **places), np.hstack([thetas, rates, inflow])


def _long_run(
    layout: Layout, customers: int, work: tuple[np.ndarray, np.random.Generator]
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
    if result["stable"]:
        arrivals = poisson_arrivals(layout, theta, rng, customers)
        end, spent, _, waited = simulator.run(
            rated_network(layout, theta), arrivals, 0.0, False, rng
        )
        stay, arrival_node = (
            (end - arrivals.time)[customers // 10 :],
            arrivals.arrival_node[customers // 10 :],
        )
        size = len(layout.station)
        with np.errstate(invalid="ignore"):
            by_node = np.bincount(arrival_node, stay, size) / np.bincount(
                arrival_node, minlength=size
            )
        result.update(mean_stay=stay.mean(), long_stay=np.quantile(stay, 0.9))
        result.update(mean_wait=waited / customers)
        result.update(class_stay=by_node[arrival_nodes], present=spent / arrivals.time[-1])
    return result
