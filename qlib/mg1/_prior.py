"""Priors: the user's, the paper's, and defaults that follow the data's time scale."""

import math
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from qlib._core.errors import QlibError
from qlib._queueing.laws import checked, frozen_parameters
from qlib.priors import Beta, Gamma, Uniform, as_family, named_law


@dataclass(frozen=True, kw_only=True)
class Prior:
    """Independent priors: each a law from `qlib.priors`, or any frozen continuous scipy law.

    One left as None is lognormal and wide, and follows the mean gap (see docs/mg1.md).

    Attributes:
        arrival_rate: λ, the paper's θ3.
        service_min: For uniform service; θ1.
        service_range: For uniform service, the longest less the shortest; θ2 - θ1.
        service_mean: For every other family.
        service_cv: The service time's sd over its mean, unless it is uniform or exponential.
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

    def to_json(self) -> dict[str, Any] | None:
        """Plain values for `Fit.info`; None for a law that scipy.stats does not have by name."""
        values = self._asdict()
        # JSON has no infinity.
        values["high"] = None if self.high == math.inf else self.high
        if self.frozen is not None:
            name, kind = self.frozen.dist.name, type(self.frozen.dist)
            if type(getattr(stats, name, None)) is not kind:
                return None
            shapes, loc, scale = frozen_parameters(self.frozen)
            values["frozen"] = [name, *map(float, [*shapes, loc, scale])]
        return values

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Marginal":
        """The inverse of `to_json`."""
        values = {**saved, "high": saved["high"] or math.inf}
        if saved["frozen"] is not None:
            name, *parameters = saved["frozen"]
            values["frozen"] = getattr(stats, name)(*parameters)
        return cls(**values)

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
            "prior must be a qlib.mg1.Prior, such as Prior(arrival_rate=Uniform(0, 2)), "
            f"not a {type(prior).__name__}."
        )
    defaults = _defaults(service, mean_gap)
    given = {name: value for name, value in vars(prior or Prior()).items() if value is not None}
    marginals = {
        name: _marginal(name, given[name])
        if name in given
        else Marginal(0.0, math.inf, math.log(median), log_sd)
        for name, (median, log_sd) in defaults.items()
    }
    return marginals, [name for name in given if name not in defaults]


def priors_of(info: dict[str, Any], mean_gap: float) -> dict[str, Marginal]:
    """The priors that a fit was made with, from its `info`."""
    saved = info.get("prior_laws")
    if saved is not None and all(saved.values()):
        return {name: Marginal.from_json(saved[name]) for name in _defaults(info["service"], 1.0)}
    # A fit from the first release only describes its priors, which is enough to know these two.
    for candidate in (None, BENCHMARK_PRIOR):
        priors = resolve(candidate, info["service"], mean_gap)[0]
        if {name: str(prior) for name, prior in priors.items()} == info["prior"]:
            return priors
    raise QlibError(
        "This fit does not hold its prior in full: it was saved by an earlier release, or the "
        "prior is a distribution of your own. Give the log and the prior to qlib.mg1.compare."
    )


def _defaults(service: str, mean_gap: float) -> dict[str, tuple[float, float]]:
    """The median and the sd of the log of each default prior, in the order that samplers use."""
    defaults = {"arrival_rate": (1 / mean_gap, 1.0)}
    if service == "uniform":
        defaults |= {"service_min": (mean_gap / 5, 1.5), "service_range": (mean_gap / 3, 1.5)}
    else:
        defaults["service_mean"] = (mean_gap / 3, 1.5)
        if service != "exponential":
            defaults["service_cv"] = (0.5, 1.0)
    return defaults


def _marginal(name: str, given: Any) -> Marginal:
    if isinstance(given, Gamma | Beta):
        given = as_family(name, given, type(given)).frozen()  # type: ignore[type-var]
    if not isinstance(given, tuple | list):
        given = checked(f"The prior of {name}, unless a law from qlib.priors,", given)
        if not isinstance(named_law(given), Uniform):
            low, high = given.support()
            return Marginal(float(low), float(high), frozen=given)
    return Marginal(*as_family(name, given, Uniform))


BENCHMARK_PRIOR = Prior(
    service_min=Uniform(0, 10), service_range=Uniform(0, 10), arrival_rate=Uniform(0, 1 / 3)
)
"""Shestopaloff and Neal's equation 24, which they take from Fearnhead and Prangle (2012)."""
