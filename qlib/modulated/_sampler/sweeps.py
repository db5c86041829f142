"""The sampler's loop: whole sweeps, each with an optional Metropolis step before it."""

import math
from typing import NamedTuple

import numpy as np

from qlib._core.jit import kernel
from qlib.modulated._sampler.filter import Events, Filtered, forward
from qlib.modulated._sampler.gibbs import SWITCH, Hyperparameters, backward, draw_rates
from qlib.modulated._sampler.marginal import from_point, log_prior, write_point


class Scheme(NamedTuple):
    """The prior, the `directions` (rows) of Metropolis steps, and choices for stages 2 and 3."""

    prior: Hyperparameters
    directions: np.ndarray
    exact: bool
    overrelaxed: bool


class Record(NamedTuple):
    """A row per sweep: the rates, their log likelihood, and the tally of a path given them.

    `point` is the rates once more, as in `marginal`, and `gibbs_move` is how stage 3 moved it.
    """

    rates: np.ndarray
    generator: np.ndarray
    log_likelihood: np.ndarray
    counts: np.ndarray
    exposure: np.ndarray
    switches: np.ndarray
    point: np.ndarray
    gibbs_move: np.ndarray


def empty_record(sweeps: int, states: int) -> Record:
    """Room for so many sweeps."""
    table, square, point = (3, states), (states, states), (states * (states + 2),)
    shapes = (table, square, (), table, table, square, point, point)
    return Record(*(np.empty((sweeps, *shape)) for shape in shapes))


@kernel
def run_sweeps(
    events: Events,
    scheme: Scheme,
    point: np.ndarray,
    room: tuple[Filtered, Filtered],
    record: Record,
    rng: np.random.Generator,
) -> None:
    """Fill `record` with sweeps of the Gibbs sampler of section 3, moving `point` in place.

    If the scheme has directions, a sweep first proposes x' = x + s d, for one of the directions d
    and a size s that is symmetric about zero. It accepts with probability min(1, f(x') / f(x)),
    where f is the prior times the likelihood of `forward`. That sums out the hidden path, so the
    step is valid as long as a fresh path is drawn next, which `backward` does.

    `room` holds a forward pass for the current point and another for the proposal.
    """
    prior, directions, exact, overrelaxed = scheme
    states = record.rates.shape[2]
    proposal, old = np.empty(len(point)), np.zeros((4, states))
    for sweep in range(len(record.rates)):
        rates, generator = from_point(point, states)
        filtered = room[0]
        log_likelihood = forward(events, rates, generator, filtered)
        if len(directions):
            # The slowest direction comes up most often; short steps, which gain little, never.
            direction = directions[int(rng.random() ** 2 * len(directions))]
            size = math.copysign(0.8 + 1.2 * rng.random(), rng.random() - 0.5)
            for index in range(len(point)):
                proposal[index] = point[index] + size * direction[index]
            log_prior_ratio = log_prior(proposal, states, prior) - log_prior(point, states, prior)
            if log_prior_ratio > -np.inf:
                new_rates, new_generator = from_point(proposal, states)
                proposed = forward(events, new_rates, new_generator, room[1])
                if log_prior_ratio + proposed - log_likelihood > -rng.standard_exponential():
                    rates, generator, log_likelihood = new_rates, new_generator, proposed
                    filtered = room[1]
        tally = backward(events, rates, generator, filtered, exact, rng)
        record.log_likelihood[sweep] = log_likelihood
        _copy(rates, record.rates[sweep])
        _copy(generator, record.generator[sweep])
        _copy(tally.counts, record.counts[sweep])
        _copy(tally.exposure, record.exposure[sweep])
        _copy(tally.switches, record.switches[sweep])
        write_point(rates, generator, record.point[sweep])
        if overrelaxed:
            _copy(rates, old)
            for state in range(states):
                old[SWITCH, state] = -generator[state, state]
        rates, generator = draw_rates(tally, prior, old, rng)
        write_point(rates, generator, point)
        for index in range(len(point)):
            record.gibbs_move[sweep, index] = point[index] - record.point[sweep, index]


@kernel
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    """Copy a table; a loop compiles in a fraction of the time that a slice assignment takes."""
    for row in range(source.shape[0]):
        for column in range(source.shape[1]):
            target[row, column] = source[row, column]
