"""All that the exact likelihood needs of a service law, for each of the named families.

For a gap y these are the density g(y) and the partial moments m_k(y) = ∫ (s/y)^k g(s) ds over
0 < s < y. Any other law comes as a table with a row per gap: log g, log m_0, log m_1, ...
"""

import math

import numpy as np

from qlib._core.jit import kernel
from qlib._queueing.laws import (
    GAMMA,
    LOG_ROOT_TWO_PI,
    LOGLOGISTIC,
    LOGNORMAL,
    UNIFORM,
    WEIBULL,
    Law,
)

NO_TABLE = np.empty((0, 0))
# A table's columns: log m_k is in column LOG_MOMENTS + k.
LOG_DENSITY, LOG_MOMENTS = range(2)
# Within this many sds of its mean, a normal tail and its reciprocal both fit in floating point.
_MOST_SDS = 35
# The logistic law has 1e-6 of its mass beyond the first of these, and exp(-x) is still a normal
# floating-point number at the second.
_LOGISTIC_REACH, _MOST_LOG_ODDS = 14, 600
# The log of the logistic function at 14, 13, 12, ... From -37 down it equals its argument.
_LOG_LOGISTIC = -np.log1p(np.exp(-np.arange(_LOGISTIC_REACH, -37.0, -1)))


@kernel
def log_moment(law: Law, gap: float, order: float) -> float:
    """log m_k(y), for k = `order` and y = `gap`, by direct integration of each density.

    With shape a, z = y / scale and L(p, x) = ∫ u^(p - 1) exp(-x u) du over 0 < u < 1:

        uniform on (A, B)   (t^(k + 1) - A^(k + 1)) / ((k + 1) (B - A) y^k), where t = min(y, B)
        gamma               z^a L(a + k, z) / Γ(a)
        Weibull             z^a L(1 + k / a, z^a)
        lognormal           z^-k exp((k a)² / 2) Φ(log(z) / a - k a)
        log-logistic        see `_loglogistic_ratios`
    """
    if law.family == UNIFORM:
        if gap <= law.first:
            return -np.inf
        top = min(gap, law.second)
        covered = -math.expm1((order + 1) * math.log1p((law.first - top) / top))
        mass = top * covered / ((order + 1) * (law.second - law.first))
        return order * math.log(top / gap) + math.log(mass)
    shape, log_ratio = law.first, math.log(gap / law.second)
    if law.family == GAMMA:
        return shape * log_ratio - math.lgamma(shape) + _log_lower_gamma(shape + order, log_ratio)
    if law.family == WEIBULL:
        return shape * log_ratio + _log_lower_gamma(1 + order / shape, shape * log_ratio)
    if law.family == LOGLOGISTIC:
        ratios = np.empty(2)
        return _loglogistic_ratios(law, gap, order, ratios) + math.log(ratios[1])
    tilt = order * shape
    return tilt * tilt / 2 - order * log_ratio + _log_normal_cdf(log_ratio / shape - tilt)


@kernel
def moment_ratios(law: Law, gap: float, log_g: float, count: int, ratios: np.ndarray) -> float:
    """Put m_k / m_0 in `ratios[:count]` and return log m_0; by recurrence where there is one.

    For the gamma law with shape a and x = y / scale, integration by parts gives
    (a + k) m_k = y g(y) + x m_(k+1). It is run downwards in k for small x and upwards for large x,
    so that nothing cancels. The other branches are `log_moment`'s formulas with their common
    factors taken out. `log_g` is log g(y).
    """
    if law.family == LOGLOGISTIC:
        return _loglogistic_ratios(law, gap, 1.0, ratios[:count])
    shape, x = law.first, gap / law.second
    ratios[0] = 1.0
    if law.family == GAMMA and x <= shape + min(count, 500):
        moment = _gamma_series(shape + count, x)
        for k in range(count - 1, -1, -1):
            moment = (1 + x * moment) * (1 / (shape + k))
            ratios[k] = moment
        for k in range(count):
            ratios[k] /= moment
        return log_g + math.log(gap * moment)
    log_mass = log_moment(law, gap, 0.0)
    if law.family == GAMMA and x > shape + count:
        edge = gap * math.exp(log_g - log_mass)
        for k in range(1, count):
            ratios[k] = ((shape + k - 1) * ratios[k - 1] - edge) / x
    elif law.family == WEIBULL and x**shape < 40:
        hazard = x**shape
        mass = _gamma_series(1.0, hazard)
        for k in range(1, count):
            ratios[k] = _gamma_series(1 + k / shape, hazard) / mass
    elif law.family == LOGNORMAL and abs(math.log(x)) / shape + count * shape < _MOST_SDS:
        # From k - 1 to k, the factor x^-k exp((k a)² / 2) grows by exp((k - 1/2) a²) / x.
        sds, spread = math.log(x) / shape, math.exp(shape * shape)
        factor, growth = 0.5 * math.exp(-log_mass), 1 / (x * math.sqrt(spread))
        for k in range(1, count):
            growth *= spread
            factor *= growth
            ratios[k] = factor * math.erfc((k * shape - sds) / math.sqrt(2))
    elif law.family == UNIFORM:
        top = min(gap, law.second)
        below, within = min(1.0, law.first / top), top / gap
        series, power = 1.0, 1.0
        for k in range(1, count):
            series, power = 1 + below * series, power * within
            ratios[k] = power * series / (k + 1)
    else:
        for k in range(1, count):
            ratios[k] = math.exp(log_moment(law, gap, float(k)) - log_mass)
    return log_mass


@kernel
def _loglogistic_ratios(law: Law, gap: float, step: float, ratios: np.ndarray) -> float:
    """Fill `ratios` with m_k / m_0 for k = 0, step, 2 step, ..., and return log m_0.

    Let a be the shape, x = (y / scale)^a and F(t) = 1 / (1 + exp(-t)). Then m_0 = x / (1 + x), and
    the change of variable (s / y)^a = F(t) gives

        m_k / m_0 = ∫ F(t)^(k / a) F'(t + log(1 + x)) dt, over the whole line.

    The integrand is smooth and dies away at both ends, so its sum over the whole numbers t is good
    to about five figures.
    """
    log_odds = law.first * math.log(gap / law.second)
    shift = max(log_odds, 0.0) + math.log1p(math.exp(-abs(log_odds)))
    highest = min(_LOGISTIC_REACH, math.floor(_MOST_LOG_ODDS - shift))
    lowest = math.floor(-_LOGISTIC_REACH - shift)
    odds, power = math.exp(-highest - shift), step / law.first
    ratios[:] = 0.0
    for t in range(highest, lowest, -1):
        place = _LOGISTIC_REACH - t
        factor = math.exp(power * (_LOG_LOGISTIC[place] if place < len(_LOG_LOGISTIC) else t))
        term = odds / (1 + odds) ** 2
        for k in range(len(ratios)):
            ratios[k] += term
            term *= factor
        odds *= math.e
    return log_odds - shift


@kernel
def _log_lower_gamma(power: float, log_x: float) -> float:
    """The log of ∫ u^(power - 1) exp(-x u) du over 0 < u < 1.

    That is γ(power, x) / x^power, with γ the lower incomplete gamma function. Far above `power`,
    γ is Γ(power) to within rounding; otherwise the integral is exp(-x) times `_gamma_series`.
    SciPy's compiled gammainc cannot be cached by numba, and it underflows where this is needed.
    """
    x = math.exp(log_x)
    if x > power + 40 + 9 * math.sqrt(power):
        return math.lgamma(power) - power * log_x
    return math.log(_gamma_series(power, x)) - x


@kernel
def _gamma_series(power: float, x: float) -> float:
    """The sum of x^n / (power (power + 1) ... (power + n)) over n from 0."""
    term = total = 1 / power
    while term > 1e-16 * total:
        power += 1
        term *= x / power
        total += term
    return total


@kernel
def _log_normal_cdf(z: float) -> float:
    """log Φ(z). Where erfc would underflow, Φ(z) = φ(z) / |z| × (1 - 1/z² + 3/z⁴ - 15/z⁶ ...)."""
    if z > -_MOST_SDS:
        return math.log(0.5 * math.erfc(-z / math.sqrt(2)))
    u = 1 / (z * z)
    series = 1 - u * (1 - 3 * u * (1 - 5 * u * (1 - 7 * u)))
    return math.log(series / -z) - z * z / 2 - LOG_ROOT_TWO_PI
