"""The paper's Gibbs sampler: filter forwards, draw the path backwards, draw the rates.

As in the paper there is no daily profile, so the events' `demand` must be one throughout.
"""

import math

import numpy as np

from qlib._core.jit import inlined, kernel
from qlib._inference.random import pick
from qlib.modulated._sampler.bridge import bridge
from qlib.modulated._sampler.conjugate import Hyperparameters, Tally, draw_rates
from qlib.modulated._sampler.filter import (
    ABANDONMENT,
    ARRIVAL,
    CLOSE,
    SERVICE,
    Events,
    Filtered,
    event_factors,
    event_rate,
    forward,
)
from qlib.modulated._sampler.record import Record, keep

# How many gaps are tested at once for a switch.
_BLOCK = 12


@kernel
def run_sweeps(
    events: Events,
    prior: Hyperparameters,
    start: tuple[np.ndarray, np.ndarray],
    exact: bool,
    filtered: Filtered,
    record: Record,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Fill `record` with sweeps of section 3, from and to a pair of rates and generator."""
    rates, generator = start
    for sweep in range(len(record.rates)):
        if len(generator) == 2:
            forward(events, rates, generator, filtered, (0, 0))
        else:
            forward(events, rates, generator, filtered)
        tally = backward(events, rates, generator, filtered, exact, rng)
        keep(record, sweep, rates, generator, tally)
        rates, generator = draw_rates(tally, tally.exposure[ARRIVAL], prior, rng)
    return rates, generator


@kernel
def backward(
    events: Events,
    rates: np.ndarray,
    generator: np.ndarray,
    filtered: Filtered,
    exact: bool,
    rng: np.random.Generator,
) -> Tally:
    """Draw the hidden path from its end to its start, keeping only its tally (stages 1 and 2).

    This is equation 19 with time reversed. Given state j at the end of gap k, the state at its
    start is i with probability proportional to w(k - 1)[i] T(k)[i, j], where w and T are those of
    `forward`. Only a gap that holds a switch needs `bridge`. If not `exact`, every gap is bridged
    by equations 20-22 as printed.
    """
    gaps, serving, waiting, kinds, _ = events
    states = len(generator)
    tally = Tally(np.zeros((3, states)), np.zeros((3, states)), np.zeros((states, states)))
    factors, unused = event_factors(rates), np.zeros((states, states))
    start, dwell, matrix = np.empty(states), np.empty(states), generator.copy()
    event, state = len(gaps) - 1, 0
    while event >= 0:
        if kinds[event] == CLOSE:
            state = pick(filtered.weights[event], rng.random())
        threshold = rng.random() if exact else np.inf
        event, switched = _stay(
            events, event, state, threshold, factors, generator, filtered, tally
        )
        if switched:
            gap, busy, queue, end = gaps[event], serving[event], waiting[event], state
            opens = event == 0 or kinds[event - 1] == CLOSE
            for i in range(states):
                start[i], dwell[i] = 1.0 if opens else filtered.weights[event - 1, i], 0.0
                matrix[i, i] = generator[i, i] - event_rate(rates, i, busy, queue)
            switches = tally.switches if exact else unused
            state = bridge(start, end, matrix, gap, exact, rng, dwell, switches)
            if not exact:
                # As printed: keep the two ends, and join them as if the silence said nothing.
                for i in range(states):
                    start[i], dwell[i] = i == state, 0.0
                bridge(start, end, generator, gap, exact, rng, dwell, tally.switches)
            for i in range(states):
                _add(tally.exposure, i, dwell[i], dwell[i] * busy, dwell[i] * queue)
        event -= 1
    return tally


@kernel
def _stay(
    events: Events,
    event: int,
    state: int,
    threshold: float,
    factors: np.ndarray,
    generator: np.ndarray,
    filtered: Filtered,
    tally: Tally,
) -> tuple[int, bool]:
    """Walk back in one state, to the gap that holds a switch or else to the period's first gap.

    Given state j after event k, the chance that the path was in j all through gap k is

        w(k - 1)[j] exp(-(ρ[j] + event rate[j]) gap) (rate of event k in j) / w(k)[j],

    which is the share of w(k)[j], in the recursion of `forward`, that comes from never switching.

    Nearly every gap passes without a switch, so one uniform `threshold` serves a whole run of
    them: the run goes on while the product of their chances of no switch stays above it. That
    product telescopes, so it is tested a block of gaps at a time until the switch is near.

    Returns the gap at which the walk stopped, and whether it holds a switch.
    """
    gaps, serving, waiting, kinds, _ = events
    weights, norms, shifts, _ = filtered
    arrive, serve = factors[ARRIVAL, state], factors[SERVICE, state]
    abandon = factors[ABANDONMENT, state]
    run, block = 1.0, _BLOCK if threshold < 1 else 1
    while True:
        time, busy, queue, shift, event_rates, divisors = 0.0, 0.0, 0.0, 0.0, 1.0, 1.0
        arrivals, services, abandonments, first, opens = 0, 0, 0, event + 1, False
        while not opens and first > event + 1 - block:
            first -= 1
            at = np.uint64(first)
            kind, gap = np.uint8(kinds[at]), gaps[at]
            arrivals += kind == ARRIVAL
            services += kind == SERVICE
            abandonments += kind == ABANDONMENT
            time, busy, queue = time + gap, busy + gap * serving[at], queue + gap * waiting[at]
            shift += shifts[at]
            event_rates *= factors[kind, state]
            divisors *= norms[at]
            opens = first == 0 or kinds[first - 1] == CLOSE
        hazard = (arrive - generator[state, state]) * time + serve * busy + abandon * queue
        before = 1 / len(generator) if opens else weights[first - 1, state]
        stay = (
            math.exp(-hazard - shift) * (event_rates / divisors) * (before / weights[event, state])
        )
        switched = time > 0 and run * stay < threshold
        if block > 1 and (
            switched or not (1e-100 < event_rates < 1e100 and 1e-100 < divisors < 1e100)
        ):
            block = 1
            continue
        _add(tally.counts, state, arrivals, services, abandonments)
        if not switched:
            _add(tally.exposure, state, time, busy, queue)
        if switched or opens:
            return first, switched
        run, event = run * stay, first - 1


@inlined
def _add(table: np.ndarray, state: int, arrival: float, service: float, abandonment: float) -> None:
    """Add to one state's column of counts or of exposure."""
    table[ARRIVAL, state] += arrival
    table[SERVICE, state] += service
    table[ABANDONMENT, state] += abandonment
