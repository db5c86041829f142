"""Surges and lulls: a hidden Markov chain through the day, with negative binomial counts.

State 0 is ordinary, 1 a surge and 2 a lull. A *position* holds the environment on an unbounded
scale: a log spread for each state, then a size, an entry and an exit for each state but the first.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from qlib._core.jit import leaf

STATES = ("ordinary", "surge", "lull")
_DIRECTION = np.array([1.0, -1.0])  # the log multiplier is up in a surge and down in a lull

# Prior medians, with the standard deviation of the log, in the order of STATES.
_SPREAD_PRIORS = ((0.06, 0.8), (0.2, 0.4), (0.6, 0.4))
_LOG_MULTIPLIER_PRIORS = ((0.5, 0.35), (0.8, 0.35))
_HOURS_BETWEEN, _HOURS_WITHIN = 30.0, 1.0


class Environment(NamedTuple):
    """Each state's factor on the rate, noise, share of the time and chance of lasting an interval.

    All are (..., state). Surges and lulls begin and end in the ordinary state.
    """

    multiplier: np.ndarray
    interval_spread: np.ndarray
    time_share: np.ndarray
    stay_probability: np.ndarray

    @classmethod
    def at(cls, position: np.ndarray) -> "Environment":
        """Read positions (..., entry)."""
        states = (position.shape[-1] + 3) // 4
        size, entry, leave = (position[..., states + k :: 3] for k in range(3))
        odds, leave = np.exp(entry), special.expit(leave)
        stays = 1 / (1 + odds.sum(axis=-1, keepdims=True))
        one = np.ones_like(stays)
        shares = np.concatenate([one, odds * stays / leave], axis=-1)
        return cls(
            np.concatenate([one, np.exp(_DIRECTION[: states - 1] * np.exp(size))], axis=-1),
            np.exp(position[..., :states]),
            shares / shares.sum(axis=-1, keepdims=True),
            np.concatenate([stays, 1 - leave], axis=-1),
        )

    @property
    def transition(self) -> np.ndarray:
        """The chain's matrix, (..., from, to). Balance gives the chances of entering an episode."""
        stay = self.stay_probability
        matrix = stay[..., None] * np.eye(stay.shape[-1])
        matrix[..., 1:, 0] = 1 - stay[..., 1:]
        matrix[..., 0, 1:] = (self.time_share * (1 - stay) / self.time_share[..., :1])[..., 1:]
        return matrix


def state_priors(hours: float, states: int) -> np.ndarray:
    """The normal prior of a position, as rows (mean, sd), for intervals of this many hours."""
    priors = [(np.log(median), sd) for median, sd in _SPREAD_PRIORS[:states]]
    # With long intervals an episode fills one of them, and must still be rare.
    hours = min(hours, 2.0)
    leave = -np.expm1(-hours / _HOURS_WITHIN)
    for median, sd in _LOG_MULTIPLIER_PRIORS[: states - 1]:
        priors += [(np.log(median), sd), (np.log(hours / _HOURS_BETWEEN), 0.8)]
        priors += [(special.logit(leave), 0.6)]
    return np.array(priors)


def log_chances(calls: np.ndarray, mean: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    """log(calls! × the negative binomial probability), given the rate's relative variance."""
    shape, ratio = 1 / scatter, mean * scatter
    rising = special.gammaln(calls + shape) - special.gammaln(shape)
    return rising + special.xlogy(calls, ratio) - (calls + shape) * np.log1p(ratio)


def count_law(
    log_mean: np.ndarray, doubt: np.ndarray, world: Environment
) -> tuple[np.ndarray, np.ndarray]:
    """The rate's mean and relative variance in each state, if its ordinary log is normal."""
    mean = np.exp(log_mean + doubt / 2)[..., None] * world.multiplier
    return mean, (1 + world.interval_spread**2) * np.exp(doubt)[..., None] - 1


class Forward(NamedTuple):
    """A forward pass. The first two are lists by interval, of arrays (..., state)."""

    beliefs: list[np.ndarray]  # the states' probabilities given the counts so far
    ratios: list[np.ndarray]  # each count's chance in each state, over its chance given the earlier
    log_likelihood: np.ndarray  # (...)


def forward(logs: np.ndarray, initial: np.ndarray, transition: np.ndarray) -> Forward:
    """Filter each day's states, from log chances (..., interval, state)."""
    # NumPy is slow to reduce a short last axis, so states are compared in turn and summed by `@`.
    largest, ones = np.maximum.reduce(np.moveaxis(logs, -1, 0).copy()), np.ones(len(initial))
    chances = np.maximum(np.exp(logs - largest[..., None]), 1e-100)
    beliefs, ratios, total, ahead = [], [], largest.sum(axis=-1), initial
    for chance in np.moveaxis(chances, -2, 0):
        mass = (ahead * chance) @ ones
        ratios.append(chance / mass[..., None])
        beliefs.append(ahead * ratios[-1])
        total, ahead = total + np.log(mass), beliefs[-1] @ transition
    return Forward(beliefs, ratios, total)


def state_probabilities(logs: np.ndarray, world: Environment) -> np.ndarray:
    """Each state's probability given the whole day, from log chances (day, interval, state)."""
    transition = world.transition
    beliefs, ratios, _ = forward(logs, world.time_share, transition)
    later = np.ones(logs.shape[::2])
    for t in range(logs.shape[1] - 1, 0, -1):
        later = (later * ratios[t]) @ transition.T
        beliefs[t - 1] *= later
    return np.stack(beliefs, axis=1)


@leaf
def _forward(
    kinds: np.ndarray, chances: np.ndarray, initial: np.ndarray, moves: np.ndarray, out: np.ndarray
) -> None:
    """The forward pass of three states, for each trial; cell (d, t) has `chances[kinds[d, t]]`."""
    for trial in range(len(out)):
        table, move = chances[trial], moves[trial]
        calm, surge, lull = move[0, 0], move[1, 1], move[2, 2]
        rise, fall = move[0, 1], move[0, 2]
        total = 0.0
        for day in range(len(kinds)):
            a, b, c = initial[trial, 0], initial[trial, 1], initial[trial, 2]
            for t in range(kinds.shape[1]):
                kind = kinds[day, t]
                x, y, z = a * table[kind, 0], b * table[kind, 1], c * table[kind, 2]
                mass = x + y + z
                if mass < 1e-100:  # rescaling at every step would cost as much as all the rest
                    total += math.log(mass)
                    x, y, z = x / mass, y / mass, z / mass
                a = x * calm + y * (1 - surge) + z * (1 - lull)
                b, c = x * rise + y * surge, x * fall + z * lull
            total += math.log(a + b + c)
        out[trial] = total


class StateLikelihood:
    """The log likelihood of positions (trial, entry), given what other counts say of each rate.

    Cells that are nearly alike in count, surprise and doubt share their chances, so that years of
    counts cost about as many gamma functions as weeks do.
    """

    def __init__(
        self, calls: np.ndarray, seen: np.ndarray, log_mean: np.ndarray, doubt: np.ndarray
    ) -> None:
        calls, doubt = calls[seen], doubt[seen]
        surprise = log_mean[seen] - np.log(calls + 0.5)
        variance = doubt + 1 / (calls + 0.5)
        size = np.where(calls < 8, calls, 8 + np.round(4 * np.log(np.maximum(calls, 8) / 8)))
        steps = np.round(5 * np.arcsinh(surprise / np.sqrt(variance) / 4) * 4)
        key = (size * 1000 + steps) * 1000 + np.round(2 * np.log(variance * (calls + 0.5)))
        _, kind, self.sizes = np.unique(key, return_inverse=True, return_counts=True)
        self.kinds = np.full(seen.shape, len(self.sizes), np.uint32)  # the last: not observed
        self.kinds[seen] = kind
        self.calls, surprise, self.doubt = (
            np.bincount(kind, values) / self.sizes for values in (calls, surprise, doubt)
        )
        self.log_mean = surprise + np.log(self.calls + 0.5)

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        world, count = Environment.at(positions), len(positions)
        law = count_law(self.log_mean, self.doubt, Environment(*(part[:, None] for part in world)))
        logs = log_chances(self.calls[:, None], *law)
        largest, states = np.maximum.reduce(np.moveaxis(logs, 2, 0)), logs.shape[2]
        # The kernel always has three states; any that the model lacks are never entered.
        chances = np.ones((count, len(self.sizes) + 1, len(STATES)))
        chances[:, :-1, :states] = np.maximum(np.exp(logs - largest[..., None]), 1e-100)
        initial, moves = np.zeros((count, len(STATES))), np.zeros((count, *[len(STATES)] * 2))
        initial[:, :states], moves[:, :states, :states] = world.time_share, world.transition
        total = np.empty(count)
        _forward(self.kinds, chances, initial, moves, total)
        return total + largest @ self.sizes


def modulate(
    ordinary: np.ndarray,
    world: Environment,
    rng: np.random.Generator,
    known: tuple[int, int, np.ndarray] | None = None,
) -> np.ndarray:
    """Multiply ordinary means (draw, day, interval) by a path of the environment and by noise.

    `known` is a day, an interval and the states' probabilities then, for a day that is under way.
    """
    count, days, intervals = ordinary.shape
    draw, entering = np.arange(count)[:, None], world.transition[:, 0]

    def pick(chances: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        return (uniform[:, :, None] > chances.cumsum(axis=1)[:, None, :-1]).sum(axis=2)

    expected = np.empty(ordinary.shape)
    state = pick(world.time_share, rng.random((count, days)))
    for t in range(intervals):
        if known is not None and t == known[1]:
            state[:, known[0]] = pick(known[2][None], rng.random((count, 1)))[:, 0]
        shape = np.maximum(world.interval_spread[draw, state], 1e-9) ** -2
        noise = np.where(shape < 1e17, rng.gamma(shape, 1 / shape), 1.0)
        expected[:, :, t] = ordinary[:, :, t] * world.multiplier[draw, state] * noise
        uniform = rng.random((count, days))
        stays = uniform < world.stay_probability[draw, state]
        state = np.where(state == 0, pick(entering, uniform), state * stays)
    return expected
