"""The data's variability beside that of data simulated from the fit: a predictive check."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from qlib._checking.limits import FEWEST
from qlib._core.fit import Fit, spread_draws
from qlib._core.tasks import generators
from qlib.discrete._checks.variability import pooled
from qlib.discrete._data.history import of_fit

_MOST_SERVICES = 2000
_WIDEST_TABLE = 2000


class _Row(NamedTuple):
    observed: float
    lower: float
    upper: float
    p_value: float


def replicated_statistics(fit: Fit, draws: int, seed: int) -> pd.DataFrame:
    """A row for the counts at each length of stretch, and one for the service times."""
    history, picked, rng = of_fit(fit), spread_draws(fit, draws), generators(seed, 1)[0]
    rates, rows = np.resize(picked["arrival_rate"].to_numpy(), draws), {}
    for slots, counts in pooled(history):
        replicated = _count_dispersion(rates, slots, len(counts), fit.info["arrivals"], rng)
        name = f"variance / mean of arrivals in {slots:,} slot{'s' * (slots > 1)}"
        rows[name] = _row(counts.var(ddof=1) / counts.mean(), replicated)
    times = history.service_times
    times = times[:: math.ceil(len(times) / _MOST_SERVICES) or 1]
    if len(times) >= FEWEST and times.any():
        probs = np.resize(picked["service_prob"].to_numpy(), draws)
        replicated = np.array([_spread(rng.geometric(prob, len(times))) for prob in probs])
        rows["sd / mean of service times"] = _row(_spread(times), replicated)
    return pd.DataFrame(list(rows.values()), list(rows), list(_Row._fields), dtype=float)


def _count_dispersion(
    rates: np.ndarray, slots: int, periods: int, arrivals: str, rng: np.random.Generator
) -> np.ndarray:
    """Variance over mean of `periods` simulated counts, once for each rate."""
    column = rates[:, None]
    law = stats.poisson(slots * column) if arrivals == "poisson" else stats.binom(slots, column)
    low, high = slots * rates.min(), slots * rates.max()
    first, last = max(0, int(low - 8 * low**0.5)), int(high + 8 * high**0.5) + 10
    if periods <= min(5 * (last - first), _WIDEST_TABLE):
        counts = law.rvs((len(rates), periods), random_state=rng)
        mean, variance = counts.mean(axis=1), counts.var(axis=1, ddof=1)
    elif last - first > _WIDEST_TABLE:
        # Counts this large are as good as normal.
        mean = law.mean()[:, 0]
        variance = law.var()[:, 0] * rng.chisquare(periods - 1, len(rates)) / (periods - 1)
    else:
        # Drawing how often each count occurs costs the same for any number of periods.
        sizes = np.arange(first, last + 1)
        pmf = law.pmf(sizes)
        shares = rng.multinomial(periods, pmf / pmf.sum(axis=1, keepdims=True)) / periods
        mean = shares @ sizes
        variance = (shares * (sizes - mean[:, None]) ** 2).sum(axis=1) * periods / (periods - 1)
    return np.divide(variance, mean, out=np.ones(len(rates)), where=mean > 0)


def _spread(times: np.ndarray) -> float:
    return float(times.std(ddof=1) / times.mean())


def _row(observed: float, replicated: np.ndarray) -> _Row:
    at_least = np.mean(replicated >= observed * (1 - 1e-9))
    lower, upper = np.quantile(replicated, [0.05, 0.95])
    return _Row(observed, lower, upper, float(at_least))
