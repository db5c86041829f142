"""Between the parameter vector θ and the labelled arrays that users give and read."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from qlib._core.errors import QlibError, one_of, positive, share
from qlib._core.fit import labelled
from qlib.network._description.layout import Layout
from qlib.network._description.parameters import PROBABILITY
from qlib.network._description.spelling import find, shown, spelt

DIMS = {
    "service_rate": ("station", "task_class"),
    "arrival_rate": ("task_class",),
    "entry_probability": ("station", "task_class"),
    "routing_probability": ("station", "task_class", "to"),
}


def fixed_values(layout: Layout) -> np.ndarray:
    """θ, with NaN for every unknown."""
    return np.array([parameter.value for parameter in layout.parameters])


def cells(layout: Layout) -> tuple[dict[str, np.ndarray], dict[str, list[str]]]:
    """The parameter in each cell of each variable, or -1, and the labels along each dim.

    Fixed probabilities are left out. So is a class reached only by switching, unless it has an
    unknown that no other class shows.
    """
    stations, classes = len(layout.stations), len(layout.classes)
    unknown = np.isnan(fixed_values(layout))
    inside = layout.station[layout.source] < stations
    routes = np.flatnonzero(unknown[layout.probability])
    places = list(dict.fromkeys(layout.destination(route) for route in routes[inside[routes]]))
    service, entry = np.full((stations + 1, classes), -1), np.full((stations, classes), -1)
    routing = np.full((stations, classes, len(places)), -1)
    service[layout.station, layout.task_class] = layout.rate
    for route in routes:
        node, parameter = layout.source[route], layout.probability[route]
        if inside[route]:
            place = places.index(layout.destination(int(route)))
            routing[layout.station[node], layout.task_class[node], place] = parameter
        else:
            entry[layout.station[layout.target[route]], layout.task_class[node]] = parameter
    kept = layout.arrival_node >= 0
    for task_class in np.flatnonzero(~kept):
        new = np.setdiff1d(
            np.append(service[:, task_class], routing[:, task_class]),
            np.append(service[:, kept], routing[:, kept]),
        )
        kept[task_class] = unknown[new[new >= 0]].any()
    tables = (service[:-1, kept], layout.arrival[kept], entry[:, kept], routing[:, kept])
    names = [name for name, keep in zip(layout.classes, kept, strict=True) if keep]
    labels = {"station": layout.stations, "task_class": names, "to": places}
    return dict(zip(DIMS, tables, strict=True)), labels


def to_posterior(layout: Layout, draws: np.ndarray, unit: str) -> xr.Dataset:
    """Draws of θ, of shape (chain, draw, parameter), as labelled variables."""
    tables, labels = cells(layout)
    variables = {
        name: np.where(table >= 0, draws[..., table], np.nan)
        for name, table in tables.items()
        if (table >= 0).any()
    }
    coords = {dim: shown(labels[dim]) for dim in ("station", "task_class")}
    if labels["to"]:
        coords["to"] = labels["to"]
    units = dict.fromkeys(["service_rate", "arrival_rate"], f"per {unit}")
    return labelled(variables, DIMS, coords, units)


def from_posterior(layout: Layout, posterior: xr.Dataset) -> np.ndarray:
    """The inverse of `to_posterior`: θ along a last axis, after the dims of the draws."""
    lead = [dim for dim in ("chain", "draw") if dim in posterior.dims]
    draws = np.tile(fixed_values(layout), (*(posterior.sizes[dim] for dim in lead), 1))
    for name, table in cells(layout)[0].items():
        if name in posterior:
            values = posterior[name].transpose(*lead, *DIMS[name]).to_numpy()
            draws[..., table[table >= 0]] = values[..., table >= 0]
    return draws


def assign(layout: Layout, given: Mapping[str, Any], optional: str = "") -> np.ndarray:
    """θ from a user's values by variable. Unknowns of the `optional` kind may be left as NaN."""
    tables, labels = cells(layout)
    theta = fixed_values(layout)
    for name, value in given.items():
        if value is None:
            continue
        table = tables[one_of("variable", name, DIMS)]
        grid = _as_grid(name, value, table.shape, labels)
        if not ((table >= 0) & ~np.isnan(grid)).any():
            raise QlibError(f"The network has no such {name} to set. Leave it out.")
        for index, number in zip(table[table >= 0], grid[table >= 0].tolist(), strict=True):
            if not math.isnan(number):
                _set(layout, theta, index, number)
    _complete_rows(layout, theta)
    for parameter, number in zip(layout.parameters, theta, strict=True):
        if math.isnan(number) and parameter.kind != optional:
            raise QlibError(
                f"The {parameter.name} is unknown. Give it a value, through one of "
                f"{', '.join(DIMS)}, or fix it in the network."
            )
    return theta


def _as_grid(
    name: str, value: Any, shape: tuple[int, ...], labels: Mapping[str, list[str]]
) -> np.ndarray:
    dims, grid = DIMS[name], np.full(shape, np.nan)
    if isinstance(value, xr.DataArray) and set(value.dims) == set(dims):
        value = value.transpose(*dims).to_series().to_dict()
    items = value.items() if isinstance(value, Mapping) else [((), value)]
    for key, item in items:
        keys = key if isinstance(key, tuple) else (key,)
        index = tuple(find(dim, spelt(at), labels[dim]) for dim, at in zip(dims, keys))  # noqa: B905
        try:
            # Transposing lines a short list up with the first dims, as a short key is.
            grid[index] = np.broadcast_to(np.array(item, float).T, grid[index].T.shape).T
        except (TypeError, ValueError):
            raise QlibError(
                f"{name} must be a number, an array of shape {shape} by {', '.join(dims)}, or a "
                f"dict keyed by those labels, not {value!r}."
            ) from None
    return grid


def _set(layout: Layout, theta: np.ndarray, index: int, number: float) -> None:
    parameter = layout.parameters[index]
    check = share if parameter.kind == PROBABILITY else positive
    check(f"The {parameter.name}", number)
    if not math.isnan(theta[index]) and not math.isclose(theta[index], number):
        reason = "shared, and also given as" if math.isnan(parameter.value) else "fixed at"
        raise QlibError(f"The {parameter.name} is {reason} {theta[index]:g}, not {number:g}.")
    theta[index] = number


def _complete_rows(layout: Layout, theta: np.ndarray) -> None:
    groups = np.array([parameter.group for parameter in layout.parameters])
    for leader in np.unique(groups[groups >= 0]):
        members, total = groups == leader, layout.parameters[leader].total
        missing, rest = members & np.isnan(theta), total - np.nansum(theta[members])
        if missing.sum() == 1 and rest > 0:
            theta[missing] = rest
        elif rest <= 0 if missing.any() else abs(rest) > 1e-6:
            raise QlibError(
                f"The {layout.parameters[leader].name} and the rest of its row must sum to one. "
                "Leave one of them out, and it takes the remainder."
            )
