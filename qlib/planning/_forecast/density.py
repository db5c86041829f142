"""The profile model's log density and gradient, with the hidden states summed out.

A position holds the standardised effects, then the logs of six standard deviations, then the
environment: a log spread for each state, and a size, an entry and an exit for each state but the
first. State 0 is ordinary, 1 a surge and 2 a lull.
"""

import math
from typing import NamedTuple

import numpy as np

from qlib._core.jit import kernel

SPREADS = 6
WEEKDAYS = 7
# The sign of each state's log multiplier: none when ordinary, up in a surge, down in a lull.
DIRECTION = (0, 1, -1)


class Cells(NamedTuple):
    """Counts by (day, interval). `distinct[which]` gives them back; exposure 0 means unobserved."""

    distinct: np.ndarray
    which: np.ndarray
    exposure: np.ndarray
    weekday: np.ndarray


class Design(NamedTuple):
    """How independent normal effects make up the log rate, and the priors of all else.

    The effects are the daily profile's cosine terms, `terms` more for each weekday, and the day
    levels' principal components. Effect j has variance `weights[j] @ (the six variances, 1)`,
    and `precision[j]` is roughly what the data say about it.
    """

    cosines: np.ndarray  # (interval, term)
    components: np.ndarray  # (day, component)
    terms: int
    centre: float
    weights: np.ndarray
    precision: np.ndarray
    prior_mean: np.ndarray
    prior_sd: np.ndarray


class Environment(NamedTuple):
    """Each state's factor on the rate and gamma shape, and the chain from interval to interval."""

    multiplier: np.ndarray
    shape: np.ndarray
    transition: np.ndarray
    initial: np.ndarray


class Scores(NamedTuple):
    """What a forward-backward pass adds up, for the gradient and for the states' probabilities."""

    states: np.ndarray  # (day, interval, state)
    log_rate: np.ndarray  # (day, interval)
    log_multiplier: np.ndarray
    shape: np.ndarray
    moves: np.ndarray  # expected transitions


@kernel
def new_scores(days: int, intervals: int, states: int) -> Scores:
    return Scores(
        np.zeros((days, intervals, states)),
        np.zeros((days, intervals)),
        np.zeros(states),
        np.zeros(states),
        np.zeros((states, states)),
    )


@kernel
def environment(values: np.ndarray) -> Environment:
    """Read the last part of a position. Surges and lulls begin and end in the ordinary state."""
    states = (len(values) + 3) // 4
    multiplier, shape, initial = np.zeros(states), np.zeros(states), np.zeros(states)
    transition = np.zeros((states, states))
    multiplier[0] = initial[0] = odds = total = 1.0
    for k in range(states):
        shape[k] = math.exp(-2 * values[k])
        if k:
            odds += math.exp(values[states + 3 * k - 2])
    transition[0, 0] = 1 / odds
    for k in range(1, states):
        at = states + 3 * (k - 1)
        multiplier[k] = math.exp(DIRECTION[k] * math.exp(values[at]))
        transition[0, k] = math.exp(values[at + 1]) / odds
        transition[k, 0] = 1 / (1 + math.exp(-values[at + 2]))
        transition[k, k] = 1 - transition[k, 0]
        initial[k] = transition[0, k] / transition[k, 0]
        total += initial[k]
    for k in range(states):
        initial[k] /= total
    return Environment(multiplier, shape, transition, initial)


@kernel
def _digamma(x: float) -> float:
    shift = 0.0
    while x < 8:
        shift += 1 / x
        x += 1
    square = 1 / (x * x)
    return math.log(x) - 0.5 / x - square * (1 / 12 - square * (1 / 120 - square / 252)) - shift


@kernel
def forward_backward(cells: Cells, log_rate: np.ndarray, world: Environment, out: Scores) -> float:
    """The negative binomial log likelihood less its log factorials; adds derivatives to `out`."""
    days, intervals = log_rate.shape
    multiplier, shape, transition, initial = world
    distinct, which, exposure, _ = cells
    belief, by_rate, by_multiplier, by_shape, moves = out
    states = len(shape)
    constant, slope = np.zeros((len(distinct), states)), np.zeros((len(distinct), states))
    for k in range(states):
        base, base_slope = math.lgamma(shape[k]), _digamma(shape[k])
        log_scale = math.log(multiplier[k] / shape[k])
        for i in range(len(distinct)):
            constant[i, k] = math.lgamma(distinct[i] + shape[k]) - base + distinct[i] * log_scale
            slope[i, k] = _digamma(distinct[i] + shape[k]) - base_slope
    ahead, pull = np.zeros((intervals, states)), np.zeros((intervals, states))
    stretch, weight = np.zeros((intervals, states)), np.zeros(states)
    total = 0.0
    for day in range(days):
        for t in range(intervals):
            for k in range(states):
                ahead[t, k] = 0.0 if t else initial[k]
                for j in range(states if t else 0):
                    ahead[t, k] += belief[day, t - 1, j] * transition[j, k]
                belief[day, t, k] = ahead[t, k]
                pull[t, k] = stretch[t, k] = 0.0
            if exposure[day, t] == 0:
                continue
            i, log_mean = which[day, t], log_rate[day, t]
            count, mean, largest, mass = distinct[i], math.exp(log_mean), -np.inf, 0.0
            for k in range(states):
                ratio = mean * multiplier[k] / shape[k]
                log_sum = math.log(1 + ratio)
                weight[k] = constant[i, k] - (count + shape[k]) * log_sum
                pull[t, k] = (count - ratio * shape[k]) / (1 + ratio)
                stretch[t, k] = slope[i, k] - log_sum - pull[t, k] / shape[k]
                largest = max(largest, weight[k])
            for k in range(states):
                if weight[k] < largest:
                    belief[day, t, k] *= math.exp(weight[k] - largest)
                mass += belief[day, t, k]
            for k in range(states):
                belief[day, t, k] /= mass
            total += largest + math.log(mass) + count * log_mean
        for t in range(intervals - 1, -1, -1):
            for k in range(states):
                by_rate[day, t] += belief[day, t, k] * pull[t, k]
                by_multiplier[k] += belief[day, t, k] * pull[t, k]
                by_shape[k] += belief[day, t, k] * stretch[t, k]
                weight[k] = belief[day, t, k] / (ahead[t, k] + 1e-300)
            for j in range(states if t else 0):
                smoothed = 0.0
                for k in range(states):
                    move = belief[day, t - 1, j] * transition[j, k] * weight[k]
                    moves[j, k] += move
                    smoothed += move
                belief[day, t - 1, j] = smoothed
    return total


@kernel
def _log_rates(cells: Cells, design: Design, effects: np.ndarray) -> np.ndarray:
    """The log of each cell's expected count in the ordinary state."""
    cosines, components, terms = design.cosines, design.components, design.terms
    days, intervals = cells.which.shape
    levels = effects[len(effects) - days :]
    profile, log_rate = np.zeros((WEEKDAYS, intervals)), np.zeros((days, intervals))
    for t in range(intervals):
        daily = design.centre
        for j in range(intervals):
            daily += cosines[t, j] * effects[j]
        for weekday in range(WEEKDAYS):
            own, first = daily, intervals + weekday * terms
            for j in range(terms):
                own += cosines[t, j] * effects[first + j]
            profile[weekday, t] = own
    for day in range(days):
        level = 0.0
        for j in range(days):
            level += components[day, j] * levels[j]
        for t in range(intervals):
            log_rate[day, t] = profile[cells.weekday[day], t] + level
            if 0 < cells.exposure[day, t] < 1:
                log_rate[day, t] += math.log(cells.exposure[day, t])
    return log_rate


@kernel
def _effect_gradient(cells: Cells, design: Design, by_rate: np.ndarray) -> np.ndarray:
    """The transpose of `_log_rates`."""
    cosines, components, terms = design.cosines, design.components, design.terms
    days, intervals = by_rate.shape
    gradient, profile = np.zeros(len(design.precision)), np.zeros((WEEKDAYS, intervals))
    levels = gradient[len(gradient) - days :]
    for day in range(days):
        level = 0.0
        for t in range(intervals):
            level += by_rate[day, t]
            profile[cells.weekday[day], t] += by_rate[day, t]
        for j in range(days):
            levels[j] += components[day, j] * level
    for t in range(intervals):
        daily = 0.0
        for weekday in range(WEEKDAYS):
            own, first = profile[weekday, t], intervals + weekday * terms
            daily += own
            for j in range(terms):
                gradient[first + j] += cosines[t, j] * own
        for j in range(intervals):
            gradient[j] += cosines[t, j] * daily
    return gradient


@kernel
def _environment_gradient(
    values: np.ndarray, world: Environment, scores: Scores, gradient: np.ndarray
) -> None:
    states, days = len(world.shape), len(scores.states)
    starts, from_ordinary = np.zeros(states), scores.moves[0, 0]
    for k in range(states):
        gradient[k] -= 2 * world.shape[k] * scores.shape[k]
        if k:
            for day in range(days):
                starts[k] += scores.states[day, 0, k] - world.initial[k]
            from_ordinary += scores.moves[0, k] + starts[k]
    for k in range(1, states):
        at, leave = states + 3 * (k - 1), world.transition[k, 0]
        gradient[at] += DIRECTION[k] * math.exp(values[at]) * scores.log_multiplier[k]
        gradient[at + 1] += scores.moves[0, k] + starts[k] - world.transition[0, k] * from_ordinary
        gradient[at + 2] += (scores.moves[k, 0] - starts[k]) * (1 - leave)
        gradient[at + 2] -= scores.moves[k, k] * leave


@kernel
def log_density(cells: Cells, design: Design, position: np.ndarray, gradient: np.ndarray) -> float:
    """The log posterior up to a constant; writes its gradient.

    An effect of variance v is its standardised value times sqrt(v / (1 + v * precision)), about
    its posterior sd. That is the centred form where the data are strong and the non-centred form
    where they are weak, so neither case leaves a funnel.
    """
    count, total = len(design.precision), 0.0
    weights, precision = design.weights, design.precision
    for h in range(len(design.prior_mean)):
        distance = (position[count + h] - design.prior_mean[h]) / design.prior_sd[h]
        total -= 0.5 * distance * distance
        gradient[count + h] = -distance / design.prior_sd[h]
    squares, variance, effects = np.zeros(SPREADS), np.zeros(count), np.zeros(count)
    for h in range(SPREADS):
        squares[h] = math.exp(2 * position[count + h])
    for j in range(count):
        variance[j] = weights[j, SPREADS]
        for h in range(SPREADS):
            variance[j] += weights[j, h] * squares[h]
        effects[j] = position[j] * math.sqrt(variance[j] / (1 + variance[j] * precision[j]))
    values = position[count + SPREADS :]
    world = environment(values)
    scores = new_scores(cells.which.shape[0], cells.which.shape[1], len(world.shape))
    total += forward_backward(cells, _log_rates(cells, design, effects), world, scores)
    _environment_gradient(values, world, scores, gradient[count + SPREADS :])
    by_effect = _effect_gradient(cells, design, scores.log_rate)
    for j in range(count):
        width = 1 + variance[j] * precision[j]
        square = position[j] * position[j] / width
        total -= 0.5 * (square + math.log(width))
        gradient[j] = by_effect[j] * math.sqrt(variance[j] / width) - position[j] / width
        by_variance = (
            by_effect[j] * effects[j] / variance[j] + precision[j] * (square - 1)
        ) / width
        for h in range(SPREADS):
            gradient[count + h] += by_variance * weights[j, h] * squares[h]
    return total
