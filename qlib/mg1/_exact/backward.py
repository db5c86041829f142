"""Sampling what happened in each gap, backwards through the forward pass's filters."""

import math

import numpy as np

from qlib._core.jit import kernel
from qlib._inference.random import pick
from qlib._queueing.laws import Law
from qlib.mg1._exact.forward import Cuts, History, Model, forward, row_room, transitions
from qlib.mg1._exact.moments import log_moment

_BISECTIONS = 30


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
    """Overwrite `idle` and `joined` wherever the gaps say more than the Poisson law does."""
    count, room, offsets = len(model.gaps), row_room(model, depth), history.offsets
    busy_row, idle_row, chances = np.empty(room), np.empty(room), np.empty(room + 2)
    steps, backlog = len(offsets) - 1, 0
    if steps < count:
        # The queue was swamped before the last filter kept, and never emptied after it.
        steps -= 1
        backlog = pick(history.weights[offsets[steps] : offsets[steps + 1]], uniforms[steps, 0])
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
        before = lowest + pick(chances[:sources], uniforms[index, 0])
        needed, row = backlog - max(before - 1, 0), busy_row if before else idle_row
        joined[index] = needed + (pick(row[needed:joining], uniforms[index, 1]) if merged else 0)
        idle[index], backlog = before == 0, before
    if backlog == count:
        backlog += pick(model.initial[count:], uniforms[-1, 1])
    return backlog, idle, joined


@kernel
def services_after_idling(
    law: Law, gaps: np.ndarray, joined: np.ndarray, uniforms: np.ndarray
) -> np.ndarray:
    """Draws from the densities proportional to s^joined g(s) on 0 < s < gap, by bisection."""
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
