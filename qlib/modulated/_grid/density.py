"""The posterior given a grid, with the states summed out, and its gradient.

A position is the log of each rate by rows, of each off-diagonal entry of the generator by rows,
and of the profile's height in each cell, if there is a profile.
"""

import math
from typing import NamedTuple

import numpy as np

from qlib._core.jit import kernel
from qlib.modulated._grid.passes import Model, Smoothed, smooth
from qlib.modulated._grid.segments import COUNTS, EXPOSURE, TIME, Pace, RunningTotals, Segments
from qlib.modulated._sampler.conjugate import RATE, SHAPE, SWITCH, Hyperparameters
from qlib.modulated._sampler.filter import ARRIVAL
from qlib.modulated._sampler.vectors import Width

# Candidate times that change nothing come at the rate Ω - ρ, but at least this share of Ω. The
# floor keeps the sampler exact for a state that switches faster than the grid was made for.
_LEAST_IDLE = 0.1


class Problem(NamedTuple):
    """The log, the model to fit to it, and the `pace` at which candidate times come.

    A log with one cell has no profile. With more, each height has an exponential prior of mean one.
    `width` is `width_for(states)`.
    """

    totals: RunningTotals
    states: int
    prior: Hyperparameters
    pace: Pace
    width: Width


@kernel
def model_at(problem: Problem, position: np.ndarray) -> Model:
    """The parameters that a position stands for."""
    states, pace, cells = problem.states, problem.pace.rate, len(problem.totals.arrivals)
    rates, log_rates = np.zeros((3, states)), np.zeros((3, states))
    generator, square = np.zeros((states, states)), (len(problem.width), len(problem.width))
    step, back = np.zeros(square), np.zeros(square)
    excess, profile = np.zeros(states), np.zeros(cells)
    place = 3 * states
    for i in range(states):
        for kind in range(3):
            log_rates[kind, i] = position[kind * states + i]
            rates[kind, i] = math.exp(log_rates[kind, i])
        leave = 0.0
        for j in range(states):
            if j != i:
                generator[i, j], place = math.exp(position[place]), place + 1
                step[i, j], leave = generator[i, j] / pace, leave + generator[i, j]
        generator[i, i], step[i, i] = -leave, max(1 - leave / pace, _LEAST_IDLE)
        for j in range(states):
            back[j, i] = step[i, j]
        excess[i] = max(leave - (1 - _LEAST_IDLE) * pace, 0.0)
    for cell in range(cells):
        profile[cell] = math.exp(position[place + cell]) if cells > 1 else 1.0
    return Model(rates, log_rates, generator, profile, step, back, excess)


@kernel
def log_density(
    problem: Problem, segments: Segments, position: np.ndarray
) -> tuple[float, np.ndarray, Smoothed]:
    """The log posterior up to a constant, its gradient, and the chances of the states.

    By Fisher's identity the gradient is the mean, over paths, of the gradient given the path. For
    the log of a rate with a Gamma(a, b) prior, that is (a + count) - (b + exposure) rate.

    A state's rate of leaving, ρ, is Gamma(a, b), and its shares are Dirichlet(α). So the logs of
    its K - 1 entries of G have the prior density ρ^(a - (K - 1) α) exp(-b ρ) Π G[i, j]^α. Each
    entry also takes its weight from the idle candidate times, or past their floor, adds to the
    rate of all candidate times.
    """
    states, (gammas, alpha), arrivals = problem.states, problem.prior, problem.totals.arrivals
    model = model_at(problem, position)
    rates, generator, profile = model.rates, model.generator, model.profile
    (value, smoothed), slope = smooth(segments, model, problem.width), np.zeros(len(position))
    _, _, by_state, time, by_step = smoothed
    place = 3 * states
    for i in range(states):
        demand = 0.0
        for cell in range(len(profile)):
            demand += profile[cell] * time[cell, i]
        for kind in range(3):
            shape, rate = gammas[kind, SHAPE], gammas[kind, RATE]
            exposure = demand if kind == ARRIVAL else by_state[EXPOSURE + kind, i]
            value += shape * model.log_rates[kind, i] - rate * rates[kind, i]
            count = by_state[COUNTS + kind, i]
            slope[kind * states + i] = shape + count - (rate + exposure) * rates[kind, i]
        if states == 1:
            break
        leave, power = -generator[i, i], gammas[SWITCH, SHAPE] - (states - 1) * alpha
        value += power * math.log(leave) - gammas[SWITCH, RATE] * leave
        idle = by_step[i, i] / problem.pace.rate
        exposure = by_state[TIME, i] if model.excess[i] > 0 else idle
        per_rate = power / leave - gammas[SWITCH, RATE] - exposure
        for j in range(states):
            if j != i:
                value += alpha * position[place]
                switches = by_step[i, j] * model.step[i, j]
                slope[place], place = alpha + switches + per_rate * generator[i, j], place + 1
    for cell in range(len(position) - place):
        load = 0.0
        for i in range(states):
            load += rates[ARRIVAL, i] * time[cell, i]
        value += (1 + arrivals[cell]) * position[place + cell] - profile[cell]
        slope[place + cell] = 1 + arrivals[cell] - (1 + load) * profile[cell]
    return value, slope, smoothed
