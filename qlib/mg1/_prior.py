"""Priors: the user's, the paper's, and defaults that follow the data's time scale."""

import math
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from qlib._core.errors import QlibError, positive
from qlib._queueing.laws import checked


@dataclass(frozen=True, kw_only=True)
class Prior:
    """Independent priors: each a pair (low, high) for a uniform law, or a frozen scipy law.

    One left as None is lognormal and wide, and follows the mean gap (see docs/mg1.md).

    Attributes:
        arrival_rate: λ, the paper's θ3.
        service_min: For uniform service; θ1.
        service_range: For uniform service, the longest less the shortest; θ2 - θ1.
        service_mean: For every other family.
        service_cv: The service time's sd over its mean, for gamma, lognormal and Weibull service.
    """

    arrival_rate: Any = None
    service_min: Any = None
    service_range: Any = None
    service_mean: Any = None
    service_cv: Any = None

    def __post_init__(self) -> None:
        for entry in fields(self):
            if getattr(self, entry.name) is not None:
                _marginal(entry.name, getattr(self, entry.name))


class Marginal(NamedTuple):
    """One prior: `frozen` if given, lognormal if `log_sd` is above 0, and otherwise uniform."""

    low: float
    high: float
    log_median: float = 0.0
    log_sd: float = 0.0
    frozen: Any = None

    def log_density(self, values: np.ndarray) -> np.ndarray:
        """With every constant, as the evidence needs."""
        if self.frozen is not None:
            return self.frozen.logpdf(values)
        if self.log_sd:
            logs, height = np.log(values), math.log(self.log_sd * math.sqrt(2 * math.pi))
            return -(((logs - self.log_median) / self.log_sd) ** 2) / 2 - logs - height
        inside = (values >= self.low) & (values <= self.high)
        return np.where(inside, -math.log(self.high - self.low), -np.inf)

    def inside(self, values: Any) -> Any:
        """The values, with any that lie beyond a bound moved just within it."""
        margin = 1e-3 * min(self.high - self.low, self.low)
        return np.clip(values, self.low + margin, self.low + 0.999 * (self.high - self.low))

    def __str__(self) -> str:
        if self.frozen is not None:
            named = [f"{name}={value}" for name, value in self.frozen.kwds.items()]
            return f"{self.frozen.dist.name}({', '.join([*map(str, self.frozen.args), *named])})"
        if self.log_sd:
            return f"lognormal, median {math.exp(self.log_median):.6g}, log sd {self.log_sd:g}"
        return f"uniform from {self.low:.6g} to {self.high:.6g}"


def resolve(prior: Any, service: str, mean_gap: float) -> tuple[dict[str, Marginal], list[str]]:
    """The prior of each of a family's parameters, and the entries of `prior` it has no use for."""
    if prior is not None and not isinstance(prior, Prior):
        raise QlibError(
            "prior must be a qlib.mg1.Prior, such as Prior(arrival_rate=(0, 2)), "
            f"not a {type(prior).__name__}."
        )
    defaults = {"arrival_rate": (1 / mean_gap, 1.0)}
    if service == "uniform":
        defaults |= {"service_min": (mean_gap / 5, 1.5), "service_range": (mean_gap / 3, 1.5)}
    else:
        defaults["service_mean"] = (mean_gap / 3, 1.5)
        if service != "exponential":
            defaults["service_cv"] = (0.5, 1.0)
    given = {name: value for name, value in vars(prior or Prior()).items() if value is not None}
    marginals = {
        name: _marginal(name, given[name])
        if name in given
        else Marginal(0.0, math.inf, math.log(median), log_sd)
        for name, (median, log_sd) in defaults.items()
    }
    return marginals, [name for name in given if name not in defaults]


def _marginal(name: str, value: Any) -> Marginal:
    if not isinstance(value, tuple | list):
        frozen = checked(f"The prior of {name}, unless a pair (low, high),", value)
        low, high = frozen.support()
        return Marginal(float(low), float(high), frozen=frozen)
    bounds = [positive(f"Each bound of {name}", bound, zero=True) for bound in value]
    if len(bounds) != 2 or bounds[0] >= bounds[1]:
        raise QlibError(f"The prior of {name} must be (low, high) with low < high, not {value!r}.")
    return Marginal(bounds[0], bounds[1])


BENCHMARK_PRIOR = Prior(service_min=(0, 10), service_range=(0, 10), arrival_rate=(0, 1 / 3))
"""Shestopaloff and Neal's equation 24, which they take from Fearnhead and Prangle (2012)."""
