"""The one-state queue in closed form: Erlang A, and Erlang C when nobody abandons.

With arrival rate λ, service rate μ, abandonment rate θ and c servers, the number present is a birth
and death process (Garnett, Mandelbaum and Reiman, 2002). Relative to that of c present, the
long-run probabilities of c - k present and of c + j present are the weights

    below(k) = c (c - 1) ... (c - k + 1) / (λ / μ)^k,
    above(j) = λ^j / ((cμ + θ) (cμ + 2θ) ... (cμ + jθ)).

Poisson arrivals see these probabilities, so each measure is a ratio of sums of weights. In the
code, `drain` is cμ, the rate at which a fully busy team finishes calls.
"""

import math

import numpy as np

from qlib._core.jit import kernel

_NEGLIGIBLE = 1e-18
_HUGE = 1e200


@kernel
def erlang_a(
    arrival_rate: float, service_rate: float, abandonment_rate: float, servers: int, within: float
) -> tuple[float, float, float, float]:
    """Return (p_wait, p_abandon, mean_wait, share of all arrivals answered `within` that time).

    p_wait is the sum of above(j) over the sum of all weights. The mean wait is the mean number
    waiting over λ (Little's law), and p_abandon is θ times the mean wait. With θ = 0 the sum of
    above(j) is cμ / (cμ - λ), and a wait, if there is one, is exponential with rate cμ - λ.

    An overloaded queue without abandonment gives (1, 0, inf, 0).
    """
    if arrival_rate == 0 and servers > 0:
        return 0.0, 0.0, 0.0, 1.0
    drain = servers * service_rate
    if abandonment_rate == 0 and arrival_rate >= drain:
        return 1.0, 0.0, math.inf, 0.0
    if servers == 0:
        return 1.0, 1.0, 1 / abandonment_rate, 0.0
    free = _weight_below(arrival_rate / service_rate, servers)
    if free == math.inf:
        return 0.0, 0.0, 0.0, 1.0
    if abandonment_rate == 0:
        spare = drain - arrival_rate
        p_wait = 1 / (1 + free * spare / drain)
        return p_wait, 0.0, p_wait / spare, 1 - p_wait * math.exp(-spare * within)
    busy, queue, answered, scale = _weights_above(arrival_rate, drain, abandonment_rate, within)
    total = free * scale + busy
    mean_wait = queue / total / arrival_rate
    return busy / total, abandonment_rate * mean_wait, mean_wait, (free * scale + answered) / total


@kernel
def erlang_a_table(
    arrival_rate: np.ndarray,
    service_rate: np.ndarray,
    abandonment_rate: np.ndarray,
    servers: np.ndarray,
    within: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The service level, p_abandon and mean wait of `erlang_a`, each by (draw, queue).

    Rates are by (draw, queue) and `servers` by (queue,). Where nobody calls, service is perfect.
    """
    shape = arrival_rate.shape
    service_level, p_abandon, mean_wait = np.ones(shape), np.zeros(shape), np.zeros(shape)
    for draw in range(shape[0]):
        for queue in range(shape[1]):
            at = draw, queue
            if arrival_rate[at] > 0:
                _, p_abandon[at], mean_wait[at], service_level[at] = erlang_a(
                    arrival_rate[at], service_rate[at], abandonment_rate[at], servers[queue], within
                )
    return service_level, p_abandon, mean_wait


@kernel
def _weight_below(load: float, servers: int) -> float:
    """The sum of below(k) for k = 1 to c: P(fewer than c present) over P(exactly c present)."""
    term, total = 1.0, 0.0
    for present in range(servers, 0, -1):
        term *= present / load
        total += term
        if term < _NEGLIGIBLE * total or total == math.inf:
            break
    return total


@kernel
def _weights_above(
    arrival_rate: float, drain: float, abandonment_rate: float, within: float
) -> tuple[float, float, float, float]:
    """Sums over the number waiting, j, of above(j) times 1, j and P(answered in time).

    Sums that would overflow are scaled down, and the factor is the last value returned.

    A caller behind j others passes j + 1 exponential stages and is answered with probability
    drain / (drain + (j + 1) θ). Given that, the wait is at most t with the probability that a
    negative binomial count, of size drain / θ + 1 and chance 1 - exp(-θ t), exceeds j.
    """
    chance = -math.expm1(-abandonment_rate * within)
    size = drain / abandonment_rate + 1
    log_mass, at_most = -(drain + abandonment_rate) * within, 0.0
    weight, scale, busy, queue, answered = 1.0, 1.0, 0.0, 0.0, 0.0
    waiting = 0
    while True:
        leaving = drain + (waiting + 1) * abandonment_rate
        busy += weight
        queue += waiting * weight
        if at_most < 1 - 1e-15:
            at_most += math.exp(log_mass)
            answered += weight * drain / leaving * max(0.0, 1 - at_most)
            log_mass += math.log((size + waiting) / (waiting + 1) * chance)
        weight *= arrival_rate / leaving
        waiting += 1
        if not weight * waiting > _NEGLIGIBLE * busy:
            return busy, queue, answered, scale
        if weight > _HUGE:
            weight, scale, busy = weight / _HUGE, scale / _HUGE, busy / _HUGE
            queue, answered = queue / _HUGE, answered / _HUGE
