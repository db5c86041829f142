"""The parts of the default sampler, each against a plain version."""

import itertools

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from qlib import modulated
from qlib.modulated._events import read_history, with_marks
from qlib.modulated._grid.chain import Start, Trial
from qlib.modulated._grid.density import Problem, log_density
from qlib.modulated._grid.modes import find_modes
from qlib.modulated._grid.pilot import _reshaped, find_starts
from qlib.modulated._grid.segments import Pace, cut, running_totals
from qlib.modulated._sampler import vectors
from qlib.modulated._sampler.conjugate import Hyperparameters
from qlib.modulated._sampler.filter import CLOSE, forward, workspace
from qlib.modulated._sampler.lanes import Parameters, log_likelihoods
from qlib.modulated._sampler.marginal import flattened
from tests.modulated import reference

PRIOR = Hyperparameters(np.array([[2.0, 1.0], [1.5, 0.5], [1.0, 2.0], [3.0, 4.0]]), 1.5)
WINDOWS = [(0, 4), (5, 8)]


def case(seed, states):
    """Random parameters, and a short log in two periods, whose gaps lie in three cells."""
    rng = np.random.default_rng(seed)
    *rates, generator = reference.random_model(rng, states)
    log = modulated.simulate(4, 2, 1, 2, duration=8, seed=seed)
    events = read_history(log, None, None, WINDOWS, "min").events
    cell = (np.arange(len(events.gap)) * 5 // len(events.gap) % 3).astype(np.int16)
    return rng, events, cell, np.array(rates), generator, rng.lognormal(0, 0.5, 3)


def on_a_grid(rng, events, cell, states, points):
    """So slow a pace that some states switch faster, and the floor on idle times matters."""
    pace = Pace.of(1.5, rng.exponential(size=11))
    problem = Problem(running_totals(events, cell), states, PRIOR, pace, vectors.width_for(states))
    grid = np.sort(rng.uniform(0, 7, points))
    return problem, grid, cut(problem.totals, pace, grid)


def by_enumeration(events, cell, grid, pace, rates, generator, heights):
    """The log prior, plus the log of the sum over every path on the grid."""
    states, ends = len(generator), np.cumsum(events.gap)
    gaps = np.searchsorted(ends, grid)
    marked, marks = with_marks(events, gaps, grid - (ends - events.gap)[gaps])
    demand, leave = heights[np.insert(cell, gaps, cell[gaps])], -np.diag(generator)
    idle = np.maximum(pace.rate - leave, 0.1 * pace.rate)
    at_risk = np.array([demand, marked.serving, marked.waiting])
    by_gap = -(at_risk.T @ rates + idle + leave - pace.rate) * marked.gap[:, None]
    seen = marked.kind < 3
    by_gap[seen] += np.log(rates[marked.kind[seen]])
    joint = (marked.kind == CLOSE) | np.isin(range(len(by_gap)), marks)
    stretch, terms = np.cumsum(joint) - joint, []
    for path in itertools.product(range(states), repeat=stretch[-1] + 1):
        term = by_gap[range(len(by_gap)), np.array(path)[stretch]].sum() - 2 * np.log(states)
        for time, mark in zip(grid, marks, strict=True):
            i, j = path[stretch[mark]], path[stretch[mark] + 1]
            extra = pace.extra[int(time * pace.rate)]
            term += np.log(idle[i] / pace.rate + extra if i == j else generator[i, j] / pace.rate)
        terms.append(term)
    (shape, rate), alpha = PRIOR.gammas.T, PRIOR.concentration
    shares = (generator / leave[:, None])[~np.eye(states, dtype=bool)]
    table = np.vstack([rates, leave])
    prior = np.sum(shape[:, None] * np.log(table) - rate[:, None] * table)
    prior += alpha * np.log(shares).sum() + np.sum(np.log(heights) - heights)
    return special.logsumexp(terms) + np.log(demand[marked.kind == 0]).sum() + prior


@pytest.mark.parametrize("states", [2, 3, 4, 5])
def test_the_density_on_a_grid_is_the_sum_over_its_paths(states):
    rng, events, cell, rates, generator, heights = case(states, states)
    problem, grid, segments = on_a_grid(rng, events, cell, states, 3)
    position = np.log(np.r_[flattened(rates, generator), heights])
    expected = by_enumeration(events, cell, grid, problem.pace, rates, generator, heights)
    assert log_density(problem, segments, position)[0] == pytest.approx(expected, abs=1e-8)


@given(st.integers(0, 10**6), st.integers(1, 5), st.booleans())
def test_the_gradient_matches_differences(seed, states, profile):
    rng, events, cell, rates, generator, heights = case(seed, states)
    problem, _, segments = on_a_grid(rng, events, cell * profile, states, 12 * (states > 1))
    position = np.log(np.r_[flattened(rates, generator), heights[: 3 * profile]])
    slopes = [
        log_density(problem, segments, position + step)[0]
        - log_density(problem, segments, position - step)[0]
        for step in 1e-5 * np.eye(len(position))
    ]
    slope = log_density(problem, segments, position)[1]
    np.testing.assert_allclose(slope, np.array(slopes) / 2e-5, rtol=1e-5, atol=1e-5)


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.integers(1, 3))
def test_likelihoods_side_by_side_match_those_one_at_a_time(seed, states):
    rng, events, cell, *_ = case(seed, states)
    models = [reference.random_model(rng, states) for _ in range(70)]
    rates, generators = np.array([m[:3] for m in models]), np.array([m[3] for m in models])
    rates[0, 1, 0] = 1e9  # as from the tail of a vague prior
    heights, room = rng.lognormal(0, 0.5, (70, 3)), workspace(events, states)
    expected = [
        forward(events._replace(demand=profile[cell]), table, generator, room)
        + np.log(profile[cell[events.kind == 0]]).sum()
        for table, generator, profile in zip(rates, generators, heights, strict=True)
    ]
    ours = log_likelihoods(events, cell, Parameters(rates, generators, heights))
    np.testing.assert_allclose(ours, expected, rtol=1e-8, atol=1e-6)


def test_vectors_in_a_kernel_do_as_they_do_in_numpy():
    def work(table, square, width):
        mixed = vectors.product(vectors.row(table, 1, width) * 0.5 + 2.0, square, 0.3)
        first = vectors.add_product(vectors.row(table, 0, width), mixed, 0.7)
        vectors.put(table, 2, vectors.add_product(mixed * mixed + first, first, mixed))
        return vectors.add_product(1.5, vectors.total(mixed), 2.5), vectors.largest(mixed)

    rng, width = np.random.default_rng(1), vectors.width_for(9)
    table, square = rng.normal(size=(3, 12)), rng.normal(size=(12, 12))
    compiled = table.copy()
    assert numba.njit(work)(compiled, square, width) == pytest.approx(work(table, square, width))
    np.testing.assert_allclose(compiled, table)


def test_a_rival_mode_from_which_chains_join_the_best_is_no_start():
    rng, generator = np.random.default_rng(1), (np.ones((3, 3)) - 3 * np.eye(3)) / 40
    log = modulated.simulate((1, 3, 8), 2, 1, 3, generator, duration=400, seed=1)
    history = read_history(log, None, None, None, "min")
    problem, (best, *_) = find_modes(running_totals(history.events, history.cell), 3, PRIOR, rng)
    astray = best._replace(position=best.position + np.eye(len(best.position))[3] * 0.7)
    assert len(find_starts(problem, [best, astray], None, rng)) == 1


@pytest.mark.parametrize("steepening", [1, 4])
def test_a_trial_gives_the_shape_between_its_spread_and_its_slopes(steepening):
    """A normal law's slopes are exact, so 200 draws give its covariance with no error at all."""
    rng = np.random.default_rng(1)
    truth, root = (np.eye(8) + 0.2 * np.tril(rng.normal(size=(8, 8))) for _ in range(2))
    covariance, x = truth @ truth.T, rng.normal(size=(200, 8)) @ truth.T
    knees = np.array([-1.0, 2.0])
    logs = np.hstack([x[:, :6], knees + 2 * np.log(np.logaddexp(0, x[:, 6:]))])
    trial = Trial(logs, -(steepening**0.5) * x @ np.linalg.inv(covariance))
    found = _reshaped(Start(None, root, knees), trial).root
    np.testing.assert_allclose(found @ found.T, covariance / steepening**0.5, atol=1e-8)
