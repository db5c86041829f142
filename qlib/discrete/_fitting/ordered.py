"""Three samplers for the posterior under the ordered Dirichlet prior.

The prior (3.13) of Caglar and Soyer is a Dirichlet law for three parts that add up to one. They
split what can happen to one server in one slot:

    used        λ / c        its share of the arrivals;
    spare       μ - λ / c    what it could finish beyond that;
    unfinished  1 - μ        the chance that a service goes on.

The samplers keep all three parts, and not two rates, so that `spare` stays exact when the load is
very close to 1.
"""

import math
from typing import NamedTuple

import numpy as np

from qlib._core.jit import kernel
from qlib._inference.slice import slice_step

MOST_TRIES = 2_000_000

USED, SPARE, UNFINISHED = range(3)
"""Where each part lies in the state."""

# The slice sampler's three directions, each named for what it leaves unchanged.
_KEEP_SERVICE_PROB, _KEEP_ARRIVAL_RATE, _KEEP_LOAD = range(3)
_SLICE_WIDTH = 40.0  # in the logarithm of a ratio, so wide that no stepping out is needed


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
    used_weight: float
    spare_weight: float
    unfinished_weight: float


@kernel
def _times_log(count: float, value: float) -> float:
    """count × log(value), taking 0 log 0 as 0."""
    return count * math.log(value) if count > 0 else 0.0


@kernel
def _arrival_term(tally: Tally, rate: float) -> float:
    """The log likelihood of λ, given n customers and an exposure of e slots.

    It is n log λ + e log(1 - λ) for Bernoulli arrivals (3.3), and n log λ - e λ for Poisson batches
    (3.17, corrected).
    """
    if tally.poisson:
        return _times_log(tally.customers, rate) - tally.exposure * rate
    if rate > 1:
        return -np.inf
    return _times_log(tally.customers, rate) + _times_log(tally.exposure, 1 - rate)


@kernel
def _service_term(tally: Tally, prob: float, unfinished: float) -> float:
    """The log likelihood of μ (3.3): completions × log μ + continuations × log(1 - μ)."""
    return _times_log(tally.completions, prob) + _times_log(tally.continuations, unfinished)


@kernel
def _log_density(target: Target, used: float, spare: float, unfinished: float) -> float:
    """The log posterior density of the logarithms of the ratios between the parts.

    For the parts x themselves, with weights w, the density is the likelihood times ∏ x^(w - 1):
    (3.16), corrected. The change to log ratios has Jacobian ∏ x, which makes each power w.
    """
    if min(used, spare, unfinished) < 1e-300:
        return -np.inf
    prior = target.used_weight * math.log(used) + target.spare_weight * math.log(spare)
    prior += target.unfinished_weight * math.log(unfinished)
    arrivals = _arrival_term(target.tally, target.servers * used)
    return prior + arrivals + _service_term(target.tally, used + spare, unfinished)


@kernel
def _shifted(parts: np.ndarray, direction: int, factor: float) -> tuple[float, float, float]:
    """The parts after one ratio is multiplied by `factor`.

    The ratio is used / spare to keep μ, spare / unfinished to keep λ, and unfinished / μ to keep
    the load. The parts in it are then scaled back to their former sum.
    """
    used, spare, unfinished = parts[USED], parts[SPARE], parts[UNFINISHED]
    if direction == _KEEP_SERVICE_PROB:
        scale = (used + spare) / (used * factor + spare)
        return used * factor * scale, spare * scale, unfinished
    if direction == _KEEP_ARRIVAL_RATE:
        scale = (spare + unfinished) / (spare * factor + unfinished)
        return used, spare * factor * scale, unfinished * scale
    scale = 1 / (used + spare + unfinished * factor)
    return used * scale, spare * scale, unfinished * factor * scale


@kernel
def _log_density_along(shift: float, line: tuple[Target, np.ndarray, int]) -> float:
    """`_log_density` once `shift` is added to the log ratio that `line` names."""
    target, parts, direction = line
    used, spare, unfinished = _shifted(parts, direction, math.exp(shift))
    return _log_density(target, used, spare, unfinished)


@kernel
def _record(parts: np.ndarray, row: np.ndarray) -> None:
    """row[:] = parts, written out because a loop compiles far faster than a slice."""
    for part in range(len(parts)):
        row[part] = parts[part]


@kernel
def slice_sweeps(
    target: Target, parts: np.ndarray, rng: np.random.Generator, out: np.ndarray
) -> bool:
    """Fill `out` (steps, 3) by slice sampling along three directions in turn.

    Whichever of λ, μ and the load the data pin down, one direction leaves it alone. Each bracket
    shrinks geometrically, so the cost grows only with the logarithm of the amount of data.
    """
    current = _log_density(target, parts[USED], parts[SPARE], parts[UNFINISHED])
    for step in range(len(out)):
        for direction in (_KEEP_SERVICE_PROB, _KEEP_ARRIVAL_RATE, _KEEP_LOAD):
            line, left = (target, parts, direction), -_SLICE_WIDTH * rng.random()
            shift, current = slice_step(
                _log_density_along, line, 0.0, current, left, left + _SLICE_WIDTH, rng
            )
            used, spare, unfinished = _shifted(parts, direction, math.exp(shift))
            parts[USED], parts[SPARE], parts[UNFINISHED] = used, spare, unfinished
        _record(parts, out[step])
    return True


@kernel
def truncated(a: float, b: float, gamma: bool, limit: float, rng: np.random.Generator) -> float:
    """A Gamma(a, rate b) or Beta(a, b) draw below `limit`; for the beta, b must be at least 1.

    Inverting the cdf would underflow far out in the tail. The log density of y = log x is
    h(y) = a y - b x for the gamma, and a y + (b - 1) log(1 - x) for the beta. Both are concave, so
    the tangent at the limit lies above h. Where it is steep, we propose y from that exponential
    envelope and accept with chance exp(h - tangent). Elsewhere a good share of plain draws is below
    the limit.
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
    """Fill `out` (steps, 3) from the two conditionals of (3.16), if the spare weight is 1.

    With n customers, an exposure of e slots and weights w:

        λ | μ      Beta(n + w_used, e + 1), or Gamma(n + w_used, rate e) for batches, below c μ;
        1 - μ | λ  Beta(continuations + w_unfinished, completions + 1), below 1 - λ / c.
    """
    tally, servers = target.tally, target.servers
    arrived = tally.customers + target.used_weight
    exposure = tally.exposure + (0 if tally.poisson else 1)
    continued = tally.continuations + target.unfinished_weight
    for step in range(len(out)):
        highest_rate = servers * (1 - parts[UNFINISHED])
        used = truncated(arrived, exposure, tally.poisson, highest_rate, rng) / servers
        unfinished = truncated(continued, tally.completions + 1, False, 1 - used, rng)
        parts[USED], parts[SPARE], parts[UNFINISHED] = (
            used,
            max(1 - used - unfinished, 0.0),
            unfinished,
        )
        _record(parts, out[step])
    return True


@kernel
def rejection_sweeps(
    target: Target, parts: np.ndarray, rng: np.random.Generator, out: np.ndarray
) -> bool:
    """Fill `out` (steps, 3) by the paper's steps 1 to 8, corrected. False if a draw stalls.

    Each rate is proposed from its prior given the other, with weights w:

        λ / c = μ Beta(w_used, w_spare),
        μ = λ / c + (1 - λ / c) Beta(w_spare, w_unfinished).

    A proposal is accepted with chance L / max L, where L is its likelihood and the maximum is over
    the values that the ordering allows.
    """
    tally, servers = target.tally, target.servers
    slots = tally.exposure + (0 if tally.poisson else tally.customers)
    likeliest_prob = tally.completions / max(tally.completions + tally.continuations, 1.0)
    for step in range(len(out)):
        prob, tries = parts[USED] + parts[SPARE], 0
        best = _arrival_term(tally, min(servers * prob, tally.customers / slots))
        while True:
            used = prob * rng.beta(target.used_weight, target.spare_weight)
            if math.log(1 - rng.random()) <= _arrival_term(tally, servers * used) - best:
                break
            tries += 1
            if tries > MOST_TRIES:
                return False
        prob = max(used, likeliest_prob)
        best = _service_term(tally, prob, 1 - prob)
        while True:
            spare = (1 - used) * rng.beta(target.spare_weight, target.unfinished_weight)
            unfinished = max(1 - used - spare, 0.0)
            if math.log(1 - rng.random()) <= _service_term(tally, used + spare, unfinished) - best:
                break
            tries += 1
            if tries > MOST_TRIES:
                return False
        parts[USED], parts[SPARE], parts[UNFINISHED] = used, spare, unfinished
        _record(parts, out[step])
    return True
