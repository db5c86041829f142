"""The named service families: their parameters, moments and random draws."""

from typing import Any

import numpy as np
from scipy import special, stats

from qlib._errors import QlibError
from qlib.mg1._moments import GAMMA, LOGNORMAL, UNIFORM, WEIBULL, Law

CODES = {
    "uniform": UNIFORM,
    "exponential": GAMMA,
    "gamma": GAMMA,
    "lognormal": LOGNORMAL,
    "weibull": WEIBULL,
}


def log_power_mean(family: int, first: Any, second: Any, power: int) -> Any:
    """log E[S^power], for a family with the two parameters of `Law`."""
    if family == UNIFORM:
        terms = sum(first**k * second ** (power - k) for k in range(power + 1))
        return np.log(terms / (power + 1))
    if family == GAMMA:
        unscaled = sum(np.log(first + k) for k in range(power))
    elif family == WEIBULL:
        unscaled = special.gammaln(1 + power / first)
    else:
        unscaled = (power * first) ** 2 / 2
    return unscaled + power * np.log(second)


def log_variation(family: int, shape: np.ndarray) -> np.ndarray:
    """The log coefficient of variation (sd over mean) at each shape."""
    excess = log_power_mean(family, shape, 1.0, 2) - 2 * log_power_mean(family, shape, 1.0, 1)
    return np.log(1 / shape if family == GAMMA else np.expm1(excess)) / 2


def named(service: str, rate: Any, first: Any, second: Any) -> dict[str, np.ndarray]:
    """A fit's variables, from draws of the arrival rate and of the two parameters of `Law`."""
    mean = np.exp(log_power_mean(CODES[service], first, second, 1))
    draws = {"arrival_rate": rate, "service_mean": mean}
    if service == "uniform":
        draws |= {"service_min": first, "service_max": second}
    elif service != "exponential":
        variation = np.exp(log_variation(CODES[service], first))
        draws |= {"service_shape": first, "service_scale": second, "service_cv": variation}
    return {**draws, "load": rate * mean}


def draw(law: Law, rng: np.random.Generator, count: int, *, in_progress: bool = False) -> Any:
    """Service times; with `in_progress`, those met at a random moment, which favours long ones."""
    bias = int(in_progress)
    if law.family == UNIFORM:
        ends = law.first ** (1 + bias), law.second ** (1 + bias)
        return rng.uniform(*ends, count) ** (1 / (1 + bias))
    if law.family == GAMMA:
        return rng.gamma(law.first + bias, law.second, count)
    if law.family == WEIBULL:
        return law.second * rng.gamma(1 + bias / law.first, 1.0, count) ** (1 / law.first)
    return law.second * rng.lognormal(bias * law.first**2, law.first, count)


def checked(name: str, distribution: Any) -> Any:
    """Return a frozen continuous scipy distribution on the positive line, or say why it is not."""
    if isinstance(distribution, stats.rv_continuous) and not distribution.shapes:
        distribution = distribution()
    if not isinstance(getattr(distribution, "dist", None), stats.rv_continuous):
        raise QlibError(
            f"{name} must be a frozen continuous scipy.stats distribution, such as "
            f"scipy.stats.gamma(2, scale=3), not {distribution!r:.60}."
        )
    low = distribution.support()[0]
    if np.ndim(low) or np.isnan(low):
        raise QlibError(f"{name} needs one valid value for each of its parameters. Check them.")
    if low < 0:
        raise QlibError(f"{name} allows negative values. Use a distribution on the positive line.")
    return distribution


def as_law(service: Any) -> Law | None:
    """The named family that a frozen distribution belongs to, if any."""
    names = [*(service.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0, **dict(zip(names, service.args, strict=False))}
    *shapes, loc, scale = ({**given, **service.kwds}[name] for name in names)
    kind = type(service.dist)
    if kind is type(stats.uniform):
        return Law(UNIFORM, float(loc), float(loc + scale))
    known = {stats.expon: GAMMA, stats.gamma: GAMMA, stats.lognorm: LOGNORMAL}
    for member, family in {**known, stats.weibull_min: WEIBULL}.items():
        if kind is type(member) and loc == 0:
            return Law(family, float(shapes[0]) if shapes else 1.0, float(scale))
    return None
