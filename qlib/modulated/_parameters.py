"""Checks of the rates, generators and server counts that users give."""

import math
from typing import Any

import numpy as np

from qlib._core import limits
from qlib._core.errors import QlibError, whole


def checked(
    arrival_rate: Any, service_rate: Any, abandonment_rate: Any, generator: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Rates (3, states) and the generator (states, states). One number serves every state."""
    given = {
        "arrival_rate": arrival_rate,
        "service_rate": service_rate,
        "abandonment_rate": abandonment_rate,
    }
    rows = {name: np.atleast_1d(numbers(name, value)) for name, value in given.items()}
    if generator is None:
        if any(row.size > 1 for row in rows.values()):
            raise QlibError("Rates that differ by state need a `generator` of the switching rates.")
        generator = [[0.0]]
    matrix = _generator(generator)
    for name, row in rows.items():
        if row.shape not in ((1,), (len(matrix),)):
            raise QlibError(f"{name} must be one number, or one for each of {len(matrix)} states.")
    if not (rows["service_rate"] > 0).all():
        raise QlibError("service_rate must be above zero in every state.")
    return np.array([np.broadcast_to(row, len(matrix)) for row in rows.values()]), matrix


def numbers(name: str, value: Any) -> np.ndarray:
    """`value` as an array of finite numbers, none below zero."""
    try:
        array = np.array(value, float)
        if array.size and np.isfinite(array).all() and (array >= 0).all():
            return array
    except (TypeError, ValueError):
        pass
    raise QlibError(f"{name} must be finite and not negative, not {value!r}.")


def room(servers: Any, capacity: Any) -> tuple[float, float]:
    """The number of servers and of places in all, either of which may be infinite."""
    if servers != math.inf:
        servers = whole("servers", servers, most=limits.SERVERS)
    if capacity is None or capacity == math.inf:
        return servers, math.inf
    capacity = whole("capacity", capacity)
    if capacity < servers < math.inf:
        raise QlibError(
            f"capacity counts callers in service too, so it must be at least servers ({servers})."
        )
    return servers, capacity


def _generator(generator: Any) -> np.ndarray:
    try:
        matrix = np.array(generator, float, order="C")
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1] > 0 and np.isfinite(matrix).all():
        whole("The number of states", len(matrix), most=limits.STATES)
        switches = matrix - np.diag(np.diag(matrix))
        leave = switches.sum(axis=1)
        if (switches >= 0).all() and np.allclose(-np.diag(matrix), leave, rtol=1e-6, atol=0):
            return switches - np.diag(leave)
    raise QlibError(
        "generator must be a square matrix of switching rates whose rows sum to zero, "
        "such as [[-0.1, 0.1], [0.2, -0.2]]."
    )
