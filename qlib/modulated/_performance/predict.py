"""Performance over the posterior: the same solvers, once for each draw."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from qlib._core.errors import QlibError, positive
from qlib._core.fit import Fit
from qlib._time.clock import Clock
from qlib.modulated._parameters import room
from qlib.modulated._performance.loads import loads
from qlib.modulated._performance.solve import (
    NoSteadyState,
    SteadyState,
    solve,
    state_shares,
    transient,
)
from qlib.modulated._sampler.filter import ARRIVAL

# Each measure, and its limit in a queue that grows for ever.
_MEASURES = {
    "mean_occupancy": np.inf,
    "mean_queue": np.inf,
    "mean_time": np.inf,
    "mean_wait": np.inf,
    "p_wait": 1.0,
    "p_abandon": 0.0,
    "p_blocked": 0.0,
    "utilisation": 1.0,
}


def predict(
    fit: Fit,
    servers: float | Iterable[float],
    *,
    within: Any = None,
    capacity: int | None = None,
    draws: int = 400,
    demand: float = 1.0,
    at: Any = None,
) -> xr.Dataset:
    """Long-run performance for each of `draws` posterior draws.

    Args:
        servers: A number, or several to compare, which adds a `servers` dim.
        within: A time such as "20s", or a number in the fit's unit, for `service_level`.
        demand: A factor on the arrival rate of every state, such as 1.2 for a fifth more calls.
        at: For a fit with a profile, a time of day such as "10:30", or a date and time. None takes
            the log's hours as a whole, with each in the steady state of its own arrival rate.

    Returns:
        Each measure of `SteadyState` by `draw`; `state_share`; and `occupancy`, the predictive
        probability of each number `present`, given a steady state. If nobody in the log abandoned,
        nobody does here, and an overloaded draw has `stable` False and infinite waits.
        `mean_stay` is every model's name for `mean_time`.
    """
    if isinstance(servers, Iterable) and not isinstance(servers, str):
        counts = list(servers)
        if not counts:
            raise QlibError("Give at least one number of servers.")
        parts = [
            predict(fit, count, within=within, capacity=capacity, draws=draws, demand=demand, at=at)
            for count in counts
        ]
        joined = xr.concat(parts, "servers", data_vars="all", join="outer", fill_value=0)
        return joined.assign(state_share=parts[0]["state_share"].drop_vars("servers"))
    by_level, generators, time_shares = loads(fit, draws, demand, at)
    servers, places = room(servers, capacity)
    limits = dict(_MEASURES)
    if within is not None:
        within = Clock.from_json(fit.info["clock"]).duration("within", within)
        within, limits["service_level"] = positive("within", within, zero=True), 0.0
    columns = {name: np.full(len(generators), limit) for name, limit in limits.items()}
    stable, occupancy = np.zeros(len(generators), bool), np.zeros(1)
    for index, (levels, generator) in enumerate(zip(by_level, generators, strict=True)):
        try:
            results = [solve(rates, generator, servers, places, 1e-10) for rates in levels]
        except NoSteadyState:
            continue
        stable[index] = True
        for result, share in zip(results, time_shares, strict=True):
            occupancy = _add(occupancy, share * result.occupancy)
        calls = time_shares * levels[:, ARRIVAL].sum(axis=1)
        for name, value in _averages(results, time_shares, calls, within).items():
            columns[name][index] = value
    variables: dict[str, Any] = {name: ("draw", values) for name, values in columns.items()}
    variables["mean_stay"] = variables["mean_time"]
    variables["stable"] = ("draw", stable)
    variables["state_share"] = (("draw", "state"), [state_shares(g) for g in generators])
    variables["occupancy"] = ("present", occupancy / stable.sum() if stable.any() else [np.nan])
    present = np.arange(len(occupancy))
    return xr.Dataset(
        variables, {"present": present, "state": fit.posterior["state"], "servers": servers}
    )


def predict_transient(
    fit: Fit,
    times: Any,
    servers: float,
    *,
    capacity: int | None = None,
    present: int = 0,
    state: int | None = None,
    draws: int = 200,
    demand: float = 1.0,
    at: Any = None,
) -> xr.DataArray:
    """`transient` averaged over the posterior, with `times` in the fit's unit.

    `demand` and `at` are as for `predict`. A profile is held at the height that it starts with.
    """
    options: dict[str, Any] = {"capacity": capacity, "present": present, "state": state}
    (by_level, generators, time_shares), total = loads(fit, draws, demand, at), np.zeros((1, 1))
    for levels, generator in zip(by_level, generators, strict=True):
        for (arrive, serve, abandon), share in zip(levels, time_shares, strict=True):
            table = transient(times, arrive, serve, abandon, servers, generator, **options)
            total = _add(total, share * table.to_numpy())
    coords = {"time": table["time"].to_numpy(), "present": np.arange(total.shape[1])}
    return xr.DataArray(total / len(generators), coords)


def _averages(
    results: list[SteadyState], time: np.ndarray, calls: np.ndarray, within: float | None
) -> dict[str, float]:
    """Each measure over a profile's levels, weighted by the time or the callers that it is of."""
    admitted = calls * [1 - result.p_blocked for result in results]
    weights = dict.fromkeys(("mean_occupancy", "mean_queue", "utilisation"), time)
    weights |= dict.fromkeys(("mean_time", "mean_wait"), admitted)
    values = {name: [getattr(result, name) for result in results] for name in _MEASURES}
    if within is not None:
        values["service_level"] = [result.service_level(within) for result in results]
    return {
        name: float(np.average(found, weights=weights.get(name, calls)))
        for name, found in values.items()
    }


def _add(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The sum of distributions whose last axes were cut off at different lengths."""
    length = max(first.shape[-1], second.shape[-1])
    total = np.zeros((*second.shape[:-1], length))
    total[..., : first.shape[-1]] += first
    total[..., : second.shape[-1]] += second
    return total
