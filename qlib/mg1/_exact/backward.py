"""Sampling what happened in each gap, backwards through the forward pass's filters."""

import math

import numpy as np

from qlib._core.jit import kernel
from qlib._inference.random import pick
from qlib._queueing.laws import Law
from qlib.mg1._exact.forward import Cuts, History, Model, forward, row_length, transitions
from qlib.mg1._exact.moments import log_moment

_BISECTIONS = 30
# The two uniform numbers of a step pick the backlog, and how far the shared state was overshot.
_BACKLOG, _SURPLUS = range(2)


def sample_path(
    model: Model, cuts: Cuts, rng: np.random.Generator
) -> tuple[int, np.ndarray, np.ndarray]:
    """The first backlog; for each gap, whether it began idle and how many joined in its service."""
    # The first pass only measures the filters, and the second keeps them.
    offsets = np.zeros(len(model.gaps) + 1, np.int64)
    forward(model, cuts, History(offsets, np.empty(0)))
    offsets = offsets[: offsets.argmax() + 1]
    history = History(offsets, np.empty(offsets[-1]))
    forward(model, cuts, history)
    joined = rng.poisson(model.arrival_rate * model.gaps)
    idle = np.zeros(len(model.gaps), bool)
    return _walk_back(model, cuts.depth, history, rng.random((len(offsets), 2)), idle, joined)


@kernel
def _walk_back(
    model: Model,
    depth: float,
    history: History,
    uniforms: np.ndarray,
    idle: np.ndarray,
    joined: np.ndarray,
) -> tuple[int, np.ndarray, np.ndarray]:
    """Draw the backlogs from last to first, as in forward filtering, backward sampling.

    Given a backlog b after a gap, the backlog j before it has probability proportional to
    f(j) busy(b - j + 1) for j > 0 and f(0) idle(b) for j = 0, in the terms of `forward.py`. Where b
    is the state shared by all large backlogs, those weights are summed over every number joining
    that reaches it, and that number is then drawn too.

    `joined` comes filled with Poisson draws, which stand for gaps after the forward pass stopped.
    `uniforms` has a row for each filter kept, and a spare one.
    """
    count, length, offsets = len(model.gaps), row_length(model, depth), history.offsets
    busy_row, idle_row, chances = np.empty(length), np.empty(length), np.empty(length + 2)
    steps, backlog = len(offsets) - 1, 0
    if steps < count:
        # The forward pass stopped early: the queue never emptied after the last filter kept.
        steps -= 1
        backlog = pick(
            history.weights[offsets[steps] : offsets[steps + 1]], uniforms[steps, _BACKLOG]
        )
    for index in range(steps - 1, -1, -1):
        weights = history.weights[offsets[index] : offsets[index + 1]]
        joining, log_busy, log_idle = transitions(model, index, depth, busy_row, idle_row)
        merged = backlog >= count - index - 1
        lowest = max(0, backlog + 2 - joining) if backlog >= joining else 0
        sources = max(1, min(len(weights), backlog + 2) - lowest)
        for j in range(lowest, lowest + sources):
            needed, row = backlog - max(j - 1, 0), busy_row if j else idle_row
            chance = row[needed:joining].sum() if merged else row[needed] * (needed < joining)
            chances[j - lowest] = math.log(weights[j] * chance) + (log_busy if j else log_idle)
        peak = chances[:sources].max()
        for j in range(sources):
            chances[j] = math.exp(chances[j] - peak)
        before = lowest + pick(chances[:sources], uniforms[index, _BACKLOG])
        needed, row = backlog - max(before - 1, 0), busy_row if before else idle_row
        surplus = pick(row[needed:joining], uniforms[index, _SURPLUS]) if merged else 0
        joined[index] = needed + surplus
        idle[index], backlog = before == 0, before
    if backlog == count:
        backlog += pick(model.initial[count:], uniforms[-1, _SURPLUS])
    return backlog, idle, joined


@kernel
def services_after_idling(
    law: Law, gaps: np.ndarray, joined: np.ndarray, uniforms: np.ndarray
) -> np.ndarray:
    """Draws from the densities proportional to s^joined g(s) on 0 < s < gap, by bisection.

    That is the integrand of idle(k) in `forward.py`. Its distribution function at s is
    (s / gap)^k m_k(s) / m_k(gap), with k the number who joined.
    """
    services = np.empty(len(gaps))
    for i in range(len(gaps)):
        order, low, high = float(joined[i]), 0.0, gaps[i]
        wanted = math.log(uniforms[i]) + log_moment(law, high, order)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            if order * math.log(middle / gaps[i]) + log_moment(law, middle, order) < wanted:
                low = middle
            else:
                high = middle
        services[i] = (low + high) / 2
    return services
