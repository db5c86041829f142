"""Three samplers for the posterior under the ordered Dirichlet prior.

The state is the three parts that the prior is Dirichlet in: λ / c, μ - λ / c and 1 - μ. Keeping all
three, not two rates, keeps the middle one exact when the load is very close to 1.
"""

import math
from typing import NamedTuple

import numpy as np

from qlib._core.jit import kernel

MOST_TRIES = 2_000_000

_SLICE_WIDTH = 40.0


class Tally(NamedTuple):
    """The sufficient statistics.

    `exposure` is the empty slots for Bernoulli arrivals and all slots for Poisson ones, and
    `continuations` is the busy slots that ended no service.
    """

    customers: float
    exposure: float
    completions: float
    continuations: float
    poisson: bool


class Target(NamedTuple):
    """A posterior: the data, the servers, and the Dirichlet's parameters for the three parts."""

    tally: Tally
    servers: float
    used: float
    spare: float
    rest: float


@kernel
def _times_log(count: float, value: float) -> float:
    return count * math.log(value) if count > 0 else 0.0


@kernel
def _arrival_term(tally: Tally, rate: float) -> float:
    if tally.poisson:
        return _times_log(tally.customers, rate) - tally.exposure * rate
    if rate > 1:
        return -np.inf
    return _times_log(tally.customers, rate) + _times_log(tally.exposure, 1 - rate)


@kernel
def _service_term(tally: Tally, prob: float, rest: float) -> float:
    return _times_log(tally.completions, prob) + _times_log(tally.continuations, rest)


@kernel
def _log_density(target: Target, used: float, spare: float, rest: float) -> float:
    """The posterior density of the logarithms of the ratios between the parts."""
    if min(used, spare, rest) < 1e-300:
        return -np.inf
    prior = target.used * math.log(used) + target.spare * math.log(spare)
    prior += target.rest * math.log(rest)
    arrivals = _arrival_term(target.tally, target.servers * used)
    return prior + arrivals + _service_term(target.tally, used + spare, rest)


@kernel
def _shifted(parts: np.ndarray, direction: int, factor: float) -> tuple[float, float, float]:
    """The parts after one ratio is multiplied by `factor`, while μ, λ or the load stays put."""
    used, spare, rest = parts[0], parts[1], parts[2]
    if direction == 0:
        scale = (used + spare) / (used * factor + spare)
        return used * factor * scale, spare * scale, rest
    if direction == 1:
        scale = (spare + rest) / (spare * factor + rest)
        return used, spare * factor * scale, rest * scale
    scale = 1 / (used + spare + rest * factor)
    return used * scale, spare * scale, rest * factor * scale


@kernel
def slice_sweeps(
    target: Target, parts: np.ndarray, rng: np.random.Generator, out: np.ndarray
) -> bool:
    """Fill `out` (steps, 3) by slice sampling along three directions in turn.

    Whichever of λ, μ and the load the data pin down, one direction leaves it alone. Each bracket
    shrinks geometrically, so the cost grows only with the logarithm of the amount of data.
    """
    current = _log_density(target, parts[0], parts[1], parts[2])
    for step in range(len(out)):
        for direction in range(3):
            level = current + math.log(1 - rng.random())
            left = -_SLICE_WIDTH * rng.random()
            right = left + _SLICE_WIDTH
            while right - left > 1e-14:
                shift = left + (right - left) * rng.random()
                used, spare, rest = _shifted(parts, direction, math.exp(shift))
                proposed = _log_density(target, used, spare, rest)
                if proposed > level:
                    parts[0], parts[1], parts[2], current = used, spare, rest, proposed
                    break
                left, right = (shift, right) if shift < 0 else (left, shift)
        out[step, 0], out[step, 1], out[step, 2] = parts[0], parts[1], parts[2]
    return True


@kernel
def truncated(a: float, b: float, gamma: bool, limit: float, rng: np.random.Generator) -> float:
    """A Gamma(a, rate b) or Beta(a, b) draw below `limit`; for the beta, b must be at least 1.

    Inverting the cdf would underflow far out in the tail. The density of the logarithm is
    log-concave, so its tangent at the limit is an envelope that is tight just there.
    """
    if not gamma and limit >= 1:
        return rng.beta(a, b)
    pull = b * limit if gamma else (b - 1) * limit / (1 - limit)
    slope, curvature = a - pull, pull if gamma else pull / (1 - limit)
    while True:
        if slope > 0.5 * math.sqrt(curvature):
            drop = math.log(1 - rng.random()) / slope
            shortfall = -limit * math.expm1(drop)
            gain = b * shortfall if gamma else (b - 1) * math.log1p(shortfall / (1 - limit))
            if math.log(1 - rng.random()) <= gain + pull * drop:
                return limit * math.exp(drop)
        else:
            value = rng.standard_gamma(a) / b if gamma else rng.beta(a, b)
            if value < limit:
                return value


@kernel
def gibbs_sweeps(
    target: Target, parts: np.ndarray, rng: np.random.Generator, out: np.ndarray
) -> bool:
    """Fill `out` (steps, 3) from the truncated conditionals, which hold if `spare` is 1."""
    tally, servers = target.tally, target.servers
    first, second = tally.customers + target.used, tally.exposure + (0 if tally.poisson else 1)
    unfinished = tally.continuations + target.rest
    for step in range(len(out)):
        used = truncated(first, second, tally.poisson, servers * (1 - parts[2]), rng) / servers
        rest = truncated(unfinished, tally.completions + 1, False, 1 - used, rng)
        parts[0], parts[1], parts[2] = used, max(1 - used - rest, 0.0), rest
        out[step, 0], out[step, 1], out[step, 2] = parts[0], parts[1], parts[2]
    return True


@kernel
def rejection_sweeps(
    target: Target, parts: np.ndarray, rng: np.random.Generator, out: np.ndarray
) -> bool:
    """Fill `out` (steps, 3) by the paper's steps 1 to 8, corrected. False if a draw stalls."""
    tally, servers = target.tally, target.servers
    slots = tally.exposure + (0 if tally.poisson else tally.customers)
    likeliest_prob = tally.completions / max(tally.completions + tally.continuations, 1.0)
    for step in range(len(out)):
        prob, tries = parts[0] + parts[1], 0
        best = _arrival_term(tally, min(servers * prob, tally.customers / slots))
        while True:
            used = prob * rng.beta(target.used, target.spare)
            if math.log(1 - rng.random()) <= _arrival_term(tally, servers * used) - best:
                break
            tries += 1
            if tries > MOST_TRIES:
                return False
        prob = max(used, likeliest_prob)
        best = _service_term(tally, prob, 1 - prob)
        while True:
            spare = (1 - used) * rng.beta(target.spare, target.rest)
            rest = max(1 - used - spare, 0.0)
            if math.log(1 - rng.random()) <= _service_term(tally, used + spare, rest) - best:
                break
            tries += 1
            if tries > MOST_TRIES:
                return False
        parts[0], parts[1], parts[2] = used, spare, rest
        out[step, 0], out[step, 1], out[step, 2] = used, spare, rest
    return True
