"""The named service families: their parameters, moments and random draws."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from qlib._core.errors import QlibError
from qlib._core.jit import kernel

# TABLE stands for any other law, whose values the caller works out beforehand.
UNIFORM, GAMMA, LOGNORMAL, WEIBULL, LOGLOGISTIC, TABLE = range(6)
LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)

CODES = {
    "uniform": UNIFORM,
    "exponential": GAMMA,
    "gamma": GAMMA,
    "lognormal": LOGNORMAL,
    "weibull": WEIBULL,
    "loglogistic": LOGLOGISTIC,
}


class Law(NamedTuple):
    """A family and its two parameters: scipy's shape and scale, or a uniform law's two ends."""

    family: int
    first: float
    second: float


@kernel
def log_density(law: Law, time: float) -> float:
    """log g(time), where g is the law's density.

    With shape k and z = time / scale, time × g(time) is z^k exp(-z) / Γ(k) for a gamma law,
    k z^k exp(-z^k) for a Weibull, k z^k / (1 + z^k)² for a log-logistic, and
    exp(-(log z)² / 2k²) / (k √(2π)) for a lognormal.
    """
    if law.family == UNIFORM:
        return -math.log(law.second - law.first) if law.first <= time <= law.second else -np.inf
    shape, log_ratio = law.first, math.log(time / law.second)
    if law.family == GAMMA:
        per_log = shape * log_ratio - time / law.second - math.lgamma(shape)
    elif law.family == WEIBULL:
        per_log = math.log(shape) + shape * log_ratio - math.exp(shape * log_ratio)
    elif law.family == LOGLOGISTIC:
        distance = abs(shape * log_ratio)  # The formula is the same for z and 1 / z.
        per_log = math.log(shape) - distance - 2 * math.log1p(math.exp(-distance))
    else:
        per_log = -0.5 * (log_ratio / shape) ** 2 - math.log(shape) - LOG_ROOT_TWO_PI
    return per_log - math.log(time)


def log_power_mean(family: int, first: Any, second: Any, power: int) -> Any:
    """log E[S^power], for a family with the two parameters of `Law`."""
    if family == UNIFORM:
        terms = sum(first**k * second ** (power - k) for k in range(power + 1))
        return np.log(terms / (power + 1))
    if family == GAMMA:
        unscaled = sum(np.log(first + k) for k in range(power))
    elif family == WEIBULL:
        unscaled = special.gammaln(1 + power / first)
    elif family == LOGLOGISTIC:
        # It is x / sin(x), for x = π power / shape, and infinite once the power reaches the shape.
        share = np.minimum(power / first, 1.0)
        unscaled = np.where(share < 1, -np.log(np.sinc(share)), np.inf)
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
    if law.family == LOGLOGISTIC:
        tilt = bias / law.first
        odds = rng.gamma(1 + tilt, 1.0, count) / rng.gamma(1 - tilt, 1.0, count)
        return law.second * odds ** (1 / law.first)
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


def frozen_parameters(frozen: Any) -> tuple[list[float], float, float]:
    """A frozen scipy distribution's shapes, loc and scale, however they were given."""
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0, **dict(zip(names, frozen.args, strict=False))}
    *shapes, loc, scale = ({**given, **frozen.kwds}[name] for name in names)
    return shapes, loc, scale


def as_law(service: Any) -> Law | None:
    """The named family that a frozen distribution belongs to, if any."""
    shapes, loc, scale = frozen_parameters(service)
    kind = type(service.dist)
    if kind is type(stats.uniform):
        return Law(UNIFORM, float(loc), float(loc + scale))
    known = {stats.expon: GAMMA, stats.gamma: GAMMA, stats.lognorm: LOGNORMAL}
    for member, family in {**known, stats.weibull_min: WEIBULL}.items():
        if kind is type(member) and loc == 0:
            return Law(family, float(shapes[0]) if shapes else 1.0, float(scale))
    return None
