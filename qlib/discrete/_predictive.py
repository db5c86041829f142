"""What the next observation will be, with the rates integrated out."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

from qlib._core import limits
from qlib._core.errors import QlibError, one_of, whole
from qlib._core.fit import Fit, expect, spread_draws

_QUANTITIES = ("interarrival", "service", "arrivals", "completion")


def predictive(fit: Fit, quantity: str, *, slots: int = 1) -> Any:
    """The posterior predictive law of an observation, as a `scipy.stats` distribution.

    It has `pmf`, `cdf`, `sf`, `ppf`, `interval`, `mean` and `rvs`. Under independent priors it is
    the closed form of (3.7), (3.11) or (3.12), or for Poisson batches a negative binomial. The
    ordered prior has no closed form, so there it is the average (3.8) over the draws.

    Args:
        quantity: "interarrival", the slots until the next one with an arrival, from 1; "service",
            the next service time, from 1; "arrivals", the number in the next `slots` slots (for one
            slot, the next batch); or "completion", 1 if a busy server finishes in the next slot.
    """
    info = expect(fit, "discrete").info
    one_of("quantity", quantity, _QUANTITIES)
    if whole("slots", slots, most=limits.SLOTS) > 1 and quantity != "arrivals":
        raise QlibError(f'`slots` applies to "arrivals" only, so leave it out for {quantity!r}.')
    of_service, counted = quantity in ("service", "completion"), quantity in _QUANTITIES[2:]
    poisson = info["arrivals"] == "poisson" and not of_service
    if of_service:
        require_service(fit)
    if info["method"] != "conjugate":
        return _averaged(fit, of_service, counted, poisson, slots)
    parameters = info["posterior"]["service" if of_service else "arrival"]
    if not isinstance(parameters, list):
        return stats.bernoulli(parameters) if counted else stats.geom(parameters)
    a, b = parameters
    if poisson and counted:
        return stats.nbinom(a, b / (b + slots))
    if poisson:
        return _FromTail.of(lambda k: np.exp(-a * np.log1p(k / b)), 1, _lomax_mean(a, b))
    return stats.betabinom(slots, a, b) if counted else stats.betanbinom(1, a, b, loc=1)


def require_service(fit: Any) -> Fit:
    """Return a discrete fit that has a service probability; otherwise say how to get one."""
    if "service_prob" not in expect(fit, "discrete").posterior:
        raise QlibError(
            "This fit knows nothing of service. Fit again with handling_time, "
            "or with service or handling times in the data."
        )
    return fit


def _lomax_mean(a: float, b: float) -> float:
    """The sum over k from 0 of (1 + k / b)^-a, with the far terms by Euler and Maclaurin."""
    if a <= 1:
        return np.inf
    terms = np.exp(-a * np.log1p(np.arange(10_001) / b))
    return float(terms.sum() + terms[-1] * ((b + 10_000) / (a - 1) - 0.5))


def _averaged(fit: Fit, of_service: bool, counted: bool, poisson: bool, slots: int) -> Any:
    draws = spread_draws(fit, 4000)["service_prob" if of_service else "arrival_rate"].to_numpy()
    if counted:
        law = stats.poisson(slots * draws) if poisson else stats.binom(slots, draws)
    else:
        law = stats.geom(-np.expm1(-draws) if poisson else draws)
    # Near zero the posterior density is a power of the rate; 1 / rate needs that power above 0.
    used, spare, _ = fit.info["prior"]["concentrations"]
    power = used + int(fit.data["count"].sum())
    power += spare + fit.info["completions"] if of_service else 0
    mean = float(law.mean().mean()) if counted or power > 1 else np.inf
    tail = np.vectorize(lambda k: law.sf(k).mean(), otypes=[float])
    return _FromTail.of(tail, 0 if counted else 1, mean)


class _FromTail(stats.rv_discrete):
    """A law on the whole numbers, known by P(X > k) and its mean."""

    @classmethod
    def of(cls, tail: Callable[[Any], Any], least: int, mean: float) -> "_FromTail":
        law = cls(a=least, name="predictive")
        law._tail, law._mean = tail, mean
        return law

    def _sf(self, k: Any) -> Any:
        return self._tail(np.floor(k))

    def _cdf(self, k: Any) -> Any:
        return 1 - self._sf(k)

    def _pmf(self, k: Any) -> Any:
        return self._sf(k - 1) - self._sf(k)

    def _stats(self) -> tuple[float, float | None, None, None]:
        return self._mean, None if np.isfinite(self._mean) else np.inf, None, None
