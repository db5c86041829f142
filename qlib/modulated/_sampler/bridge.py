"""Stage 2: the hidden path inside one gap, drawn by uniformization."""

import math

import numpy as np

from qlib._core.jit import kernel
from qlib._inference.random import pick


@kernel
def bridge(
    start: np.ndarray,
    end: int,
    matrix: np.ndarray,
    gap: float,
    must_switch: bool | np.bool_,
    rng: np.random.Generator,
    dwell: np.ndarray,
    switches: np.ndarray,
) -> int:
    """Draw a path that ends in state `end`, and return the state in which it starts.

    These are equations 20-22, with Q = `matrix` in place of G. Uniformization lets the path move
    only at the ticks of a Poisson process of rate ρ = max(-Q[i, i]), by M = I + Q / ρ (20). Then

        P(n ticks) ∝ (ρ gap)ⁿ / n! (start Mⁿ)[end]                                       (21)
        P(state i before tick n | state j after it) ∝ (start Mⁿ⁻¹)[i] M[i, j]             (22)

    and the ticks fall uniformly in the gap. We draw them from the last to the first.

    Args:
        start: Weights of the states at the start of the gap.
        matrix: G - diag(event rate), since the path must also explain why nothing happened. The
            paper's equations 20-22 use G alone.
        must_switch: Whether to draw only among paths that switch at least once.
        dwell, switches: The path's time in each state and its switches are added to these.
    """
    states = len(start)
    rate = 0.0
    for i in range(states):
        rate = max(rate, -matrix[i, i])
    tick = np.empty((states, states))
    for i in range(states):
        for j in range(states):
            tick[i, j] = (matrix[i, j] + (rate if i == j else 0.0)) * gap
    reach, switched, weights = _tick_weights(start, end, tick, must_switch)
    state, time, choices = end, gap, np.empty(states)
    for ticks in range(pick(weights, rng.random()), 0, -1):
        # The latest of so many uniform times.
        earlier = time * rng.random() ** (1 / ticks)
        dwell[state] += time - earlier
        for i in range(states):
            choices[i] = reach[ticks - 1, i] * tick[i, state]
        if must_switch:
            choices[state] = switched[ticks - 1] * tick[state, state]
        previous = pick(choices, rng.random())
        if previous != state:
            switches[previous, state] += 1
            must_switch = False
        state, time = previous, earlier
    dwell[state] += time
    return state


@kernel
def _tick_weights(
    start: np.ndarray, end: int, tick: np.ndarray, must_switch: bool | np.bool_
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The terms of equation 21, for n = 0, 1, ... until they vanish, given `tick` = ρ gap M.

    Returns:
        reach: Row n is start tickⁿ / n!, the weight of each state after n ticks.
        switched: The part of reach[n, end] that comes from paths with at least one switch.
        weights: Proportional to the chance of n ticks: `switched`, or reach[:, end].
    """
    states = len(start)
    size = 0.0
    for i in range(states):
        size = max(size, tick[i].sum())
    # The count is no larger than a Poisson one of mean `size`: allow eight standard deviations.
    most = int(size + 8 * math.sqrt(size)) + 12 + states
    reach, switched, weights = np.zeros((most, states)), np.zeros(most), np.zeros(most)
    for i in range(states):
        reach[0, i] = start[i]
    weights[0] = 0.0 if must_switch else start[end]
    total = weights[0]
    for n in range(1, most):
        share, largest = 1 / n, 0.0
        switched[n] = switched[n - 1] * tick[end, end] * share
        for j in range(states):
            for i in range(states):
                flow = reach[n - 1, i] * tick[i, j] * share
                reach[n, j] += flow
                if j == end and i != end:
                    switched[n] += flow
            largest = max(largest, reach[n, j])
        weights[n] = switched[n] if must_switch else reach[n, end]
        total += weights[n]
        if n > 2 * size and largest < 1e-14 * total:
            return reach, switched, weights[: n + 1]
        if largest > 1e100:
            # Rows of `reach` are only ever compared within themselves, so earlier ones can stay.
            switched[n] /= largest
            total /= largest
            for j in range(states):
                reach[n, j] /= largest
            for m in range(n + 1):
                weights[m] /= largest
    return reach, switched, weights


@kernel
def repeat_bridge(
    start: int, end: int, matrix: np.ndarray, gap: float, draws: int, rng: np.random.Generator
) -> np.ndarray:
    """The time in each state, shape (draws, states), of many bridges between two known states."""
    states = len(matrix)
    known, dwell, switches = np.zeros(states), np.zeros((draws, states)), np.zeros((states, states))
    known[start] = 1
    for draw in range(draws):
        bridge(known, end, matrix, gap, np.bool_(False), rng, dwell[draw], switches)
    return dwell
