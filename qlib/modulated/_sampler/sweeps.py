"""The sampler's loop: whole sweeps, each with an optional leap on the summed-out likelihood."""

import math
from typing import NamedTuple

import numpy as np

from qlib._core.jit import kernel
from qlib.modulated._sampler.filter import Events, Filtered, forward
from qlib.modulated._sampler.gibbs import Hyperparameters, backward, draw_rates
from qlib.modulated._sampler.marginal import from_point, log_prior, write_point


class Scheme(NamedTuple):
    """The prior, the `directions` (rows) in which to leap, and the choices for stages 2 and 3."""

    prior: Hyperparameters
    directions: np.ndarray
    exact: bool
    overrelaxed: bool


class Record(NamedTuple):
    """A row per sweep: the rates, their log likelihood, and the tally of a path given them.

    `point` is the rates once more, as in `_marginal`, and `stride` is how far stage 3 moved it.
    """

    rates: np.ndarray
    generator: np.ndarray
    log_likelihood: np.ndarray
    counts: np.ndarray
    exposure: np.ndarray
    switches: np.ndarray
    point: np.ndarray
    stride: np.ndarray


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
    """Fill `record`, moving `point` in place."""
    prior, directions, exact, overrelaxed = scheme
    states = record.rates.shape[2]
    there, old = np.empty(len(point)), np.zeros((4, states))
    for sweep in range(len(record.rates)):
        rates, generator = from_point(point, states)
        filtered = room[0]
        log_likelihood = forward(events, rates, generator, filtered)
        if len(directions):
            # The slowest direction comes up most often; short steps, which gain little, never.
            direction = directions[int(rng.random() ** 2 * len(directions))]
            size = math.copysign(0.8 + 1.2 * rng.random(), rng.random() - 0.5)
            for index in range(len(point)):
                there[index] = point[index] + size * direction[index]
            odds = log_prior(there, states, prior) - log_prior(point, states, prior)
            if odds > -np.inf:
                new_rates, new_generator = from_point(there, states)
                proposed = forward(events, new_rates, new_generator, room[1])
                if odds + proposed - log_likelihood > -rng.standard_exponential():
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
                old[3, state] = -generator[state, state]
        rates, generator = draw_rates(tally, prior, old, rng)
        write_point(rates, generator, point)
        for index in range(len(point)):
            record.stride[sweep, index] = point[index] - record.point[sweep, index]


@kernel
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    # A plain loop compiles in a fraction of the time that a slice assignment takes.
    for row in range(source.shape[0]):
        for column in range(source.shape[1]):
            target[row, column] = source[row, column]
