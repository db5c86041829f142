"""Kernels for a chain on (level, hidden state) that moves one level at a time: equation 5."""

import math
from typing import NamedTuple

import numpy as np

from qlib._core.jit import kernel


class Levels(NamedTuple):
    """Rates of shape (levels, states): one level `up`, one level `down`, and `out` for good."""

    up: np.ndarray
    down: np.ndarray
    out: np.ndarray


@kernel
def stationary(chain: Levels, generator: np.ndarray) -> np.ndarray:
    """The steady state, by folding each level into the one below it, from the top.

    This solves π Q = 0 (equation 11) by linear level reduction (Gaver, Jacobs and Latouche, 1984):

        π(n) = π(n - 1) R(n),  where  R(n) = diag(up(n - 1)) N(n).

    N(n)[i, j] is the mean time spent in state j of level n, from state i, before the chain first
    drops below n. Seen only while on level n, the chain switches at G + R(n + 1) diag(down(n + 1)).

    No step subtracts (the device of Grassmann, Taksar and Heyman), so tiny probabilities keep
    their relative accuracy however many levels there are.
    """
    up, down = chain.up, chain.down
    levels, states = up.shape
    ratios, moves = np.zeros((levels, states, states)), generator.copy()
    for level in range(levels - 1, 0, -1):
        ratio = ratios[level]
        _time_before_leaving(moves, down[level], ratio)
        for i in range(states):
            for j in range(states):
                ratio[i, j] *= up[level - 1, i]
                moves[i, j] = generator[i, j] + ratio[i, j] * down[level, j]
    # At the bottom, time between visits to the first state is proportional to probability.
    returns = np.zeros(states)
    for i in range(states):
        returns[i], moves[i, 0] = moves[i, 0] if i else 1.0, 0.0
    _time_before_leaving(moves, returns, ratios[0])
    shares, log_mass = np.zeros((levels, states)), np.full(levels, -np.inf)
    for level in range(levels):
        for j in range(states):
            for i in range(states):
                below = shares[level - 1, i] if level else 1.0 * (i == 0)
                shares[level, j] += below * ratios[level, i, j]
        mass = shares[level].sum()
        if mass == 0:
            break
        log_mass[level] = math.log(mass)
        for j in range(states):
            shares[level, j] /= mass
    _weigh(shares, log_mass)
    return shares


@kernel
def _weigh(shares: np.ndarray, log_growth: np.ndarray) -> None:
    """Scale level n by its probability, which is proportional to exp(Σ log_growth[m], m ≤ n).

    The sums run outwards from the likeliest level, so that they are small where it matters.
    """
    peak, best, running = 0, -np.inf, 0.0
    for level in range(len(shares)):
        running += log_growth[level]
        if running > best:
            peak, best = level, running
    weights = np.zeros(len(shares))
    for level in range(peak + 1, len(shares)):
        weights[level] = weights[level - 1] + log_growth[level]
    for level in range(peak, 0, -1):
        weights[level - 1] = weights[level] - log_growth[level]
    total = 0.0
    for level in range(len(shares)):
        weights[level] = math.exp(weights[level])
        total += weights[level]
    for level in range(len(shares)):
        for state in range(shares.shape[1]):
            shares[level, state] *= weights[level] / total


@kernel
def _time_before_leaving(moves: np.ndarray, exits: np.ndarray, times: np.ndarray) -> None:
    """Fill `times[i, j]` with the mean time in j, starting from i. Overwrites `moves`.

    With W the off-diagonal `moves`, that is the inverse of diag(exits + row sums of W) - W. It
    comes from Gauss-Jordan elimination in which each pivot is the sum of the rates out of a state.
    """
    states = len(exits)
    exits = exits.copy()
    for i in range(states):
        for j in range(states):
            times[i, j] = i == j
    for k in range(states):
        pivot = exits[k]
        for j in range(k + 1, states):
            pivot += moves[k, j]
        exits[k] /= pivot
        for j in range(states):
            moves[k, j] /= pivot
            times[k, j] /= pivot
        for i in range(states):
            if i != k:
                through = moves[i, k]
                exits[i] += through * exits[k]
                for j in range(states):
                    times[i, j] += through * times[k, j]
                    if j > k:
                        moves[i, j] += through * moves[k, j]


@kernel
def mix_ticks(
    start: np.ndarray, chain: Levels, generator: np.ndarray, rate: float, chances: np.ndarray
) -> np.ndarray:
    """The distribution start exp(Q t) of equations 7 and 8, by uniformization at this `rate`.

    It equals Σ chances[n] start (I + Q / rate)ⁿ, where `chances` are the Poisson probabilities of
    n ticks at a mean of rate t.
    """
    levels, states = start.shape
    now, then, mixed = start.copy(), np.zeros((levels, states)), np.zeros((levels, states))
    low, high = 0, levels
    for chance in chances:
        # Levels that hold nothing are skipped; with many servers, that is most of them.
        while low < high and now[low].sum() < 1e-40:
            now[low], then[low] = 0.0, 0.0
            low += 1
        while low < high and now[high - 1].sum() < 1e-40:
            now[high - 1], then[high - 1] = 0.0, 0.0
            high -= 1
        low, high = max(low - 1, 0), min(high + 1, levels)
        for n in range(low, high):
            for j in range(states):
                mixed[n, j] += chance * now[n, j]
                flow = -now[n, j] * (chain.up[n, j] + chain.down[n, j] + chain.out[n, j])
                for i in range(states):
                    flow += now[n, i] * generator[i, j]
                if n > 0:
                    flow += now[n - 1, j] * chain.up[n - 1, j]
                if n + 1 < levels:
                    flow += now[n + 1, j] * chain.down[n + 1, j]
                then[n, j] = max(0.0, now[n, j] + flow / rate)
        now, then = then, now
    return mixed
