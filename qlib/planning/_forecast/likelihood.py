"""The likelihood of counts per interval, for given parameters."""

from typing import Any

import numpy as np
from scipy import special

from qlib._core.errors import QlibError
from qlib.planning._forecast.states import forward, log_chances


def log_likelihood(
    calls: Any, ordinary_calls: Any, multiplier: Any, interval_spread: Any, transition: Any
) -> float:
    """The log probability of counts (day, interval), with the hidden states summed out.

    In state k a count is negative binomial: Poisson, with a gamma mean of `ordinary_calls` times
    `multiplier[k]` and relative sd `interval_spread[k]`. The state moves by the matrix `transition`
    and starts each day from its stationary law. A count of NaN was not observed.
    """
    counts = np.atleast_2d(np.asarray(calls, float))
    factor, spread = (np.array(part, float, ndmin=1) for part in (multiplier, interval_spread))
    moves, seen = np.array(transition, float, ndmin=2, order="C"), ~np.isnan(counts)
    try:
        means = np.where(seen, np.broadcast_to(np.asarray(ordinary_calls, float), counts.shape), 1)
    except ValueError:
        means = np.array([np.nan])
    valid = (
        counts.ndim == 2
        and moves.shape == (*factor.shape, *spread.shape) == moves.shape[::-1]
        and all(((part > 0) & (part < np.inf)).all() for part in (means, factor, spread))
        and (moves >= 0).all()
        and np.allclose(moves.sum(axis=1), 1)
        and ((counts[seen] >= 0) & (counts[seen] % 1 == 0)).all()
    )
    if not valid:
        raise QlibError(
            "Give whole counts by (day, interval), positive means of that shape, a positive "
            "multiplier and spread for each state, and a transition matrix whose rows sum to 1."
        )
    balance = moves.T - np.eye(len(factor)) + 1
    initial = np.maximum(np.linalg.lstsq(balance, np.ones(len(factor)))[0], 0)
    counts = np.where(seen, counts, 0)
    logs = log_chances(counts[..., None], means[..., None] * factor, spread**2)
    total = forward(logs * seen[..., None], initial, moves).log_likelihood.sum()
    return float(total - special.gammaln(counts + 1).sum())
