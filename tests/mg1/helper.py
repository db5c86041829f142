import numpy as np
from scipy import stats

from qlib import mg1
from qlib._core.diagnostics import mean_error

SCENARIOS = ("frequent", "intermediate", "rare")
LAWS = {
    "uniform": stats.uniform(0.4, 0.6),
    "exponential": stats.expon(scale=0.7),
    "gamma": stats.gamma(6, scale=0.11),
    "lognormal": stats.lognorm(0.4, scale=0.6),
    "weibull": stats.weibull_min(3, scale=0.75),
}


def gaps_of(rate, service, customers, seed=1):
    return np.diff(mg1.simulate(rate, service, customers, seed=seed)["end"], prepend=0)


def eta(fit):
    """The paper's three parameters, each (chain, draw)."""
    shortest = fit["service_min"].to_numpy()
    return shortest, fit["service_max"].to_numpy() - shortest, np.log(fit["arrival_rate"].values)


def errors_apart(first, second):
    """How far apart two sets of draws' means are, in Monte Carlo errors."""
    first, second = np.atleast_2d(first), np.atleast_2d(second)
    return abs(first.mean() - second.mean()) / np.hypot(mean_error(first), mean_error(second))
