"""The exact likelihood of departure gaps, checked for trimming and underflow."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from qlib._core.errors import QlibError, positive
from qlib._queueing.laws import TABLE, Law, as_law, checked
from qlib.mg1._exact.forward import (
    MOST_JOINING,
    NO_HISTORY,
    Cuts,
    Model,
    forward,
    forward_in_logs,
    poisson_terms,
)
from qlib.mg1._exact.moments import NO_TABLE
from qlib.mg1._exact.quadrature import moment_table
from qlib.mg1._gaps import read_record, refuse_zeros

_MOST_EXPECTED = 20_000
_DEPTHS = tuple(36.0 * 2**doubling for doubling in range(16))
_DEEPEST_PLAIN = 300


def log_likelihood(
    log: Any,
    arrival_rate: float,
    service: Any,
    *,
    start: str | int | None = None,
    unit: str = "min",
) -> float:
    """The log density of the gaps, with every arrival time summed out; good to 1e-7.

    Args:
        log: As for `fit`. The gaps are taken as exact, so none may be zero.
        arrival_rate: λ, the paper's θ3.
        service: Any frozen continuous scipy.stats distribution on the positive line.
        start: As for `fit`.

    Returns:
        The log likelihood, which is -inf if the gaps are impossible under this service law.
    """
    record = read_record(log, start, unit=unit)
    rate, service = positive("arrival_rate", arrival_rate), checked("service", service)
    refuse_zeros(record.gaps)
    if rate * record.gaps.max() > _MOST_EXPECTED:
        raise QlibError(
            f"At this arrival_rate more than {_MOST_EXPECTED:,} customers would join in one gap. "
            "Check that the rate and the gaps are in the same unit of time."
        )
    return sum(_one_period(gaps, record.initial, rate, service) for gaps in record.periods)


def _one_period(gaps: np.ndarray, initial: np.ndarray, rate: float, service: Any) -> float:
    """Trim the upper tail ever deeper until the answer stops changing."""
    law = as_law(service)

    @functools.lru_cache(1)
    def model(depth: float) -> Model:
        if law is not None:
            return Model(gaps, initial, rate, law, NO_TABLE)
        table = moment_table(service, gaps, poisson_terms(rate * gaps.max(), depth))
        if np.isnan(table).any() or (table == np.inf).any():
            raise QlibError(
                "The service density is infinite or undefined at one of the gaps, or below it. "
                "Check the distribution's parameters."
            )
        return Model(gaps, initial, rate, Law(TABLE, 0.0, 0.0), table)

    def at(depth: float) -> float:
        # The first two depths share one table.
        period, value = model(max(depth, _DEPTHS[1])), math.nan
        if depth < _DEEPEST_PLAIN and rate * gaps.max() <= MOST_JOINING:
            value = forward(period, Cuts(depth, 0.0), NO_HISTORY)
        return forward_in_logs(period, depth) if math.isnan(value) else value

    return _settled(at)


def _settled(at: Callable[[float], float]) -> float:
    value = at(_DEPTHS[0])
    for depth in _DEPTHS[1:]:
        previous, value = value, at(depth)
        if math.isclose(value, previous, rel_tol=2e-14, abs_tol=1e-8):
            break
    return float(value)
