import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import qlib
from qlib import planning
from qlib.planning._forecast.density import SPREADS, environment, log_density
from qlib.planning._forecast.design import (
    Layout,
    make_cells,
    make_design,
    profile_and_levels,
    variances,
)
from qlib.planning._forecast.sampler import ProfileChain


def problem(seed, states):
    rng = np.random.default_rng(seed)
    layout = Layout(np.array([0, 1, 4, 7]), 5, 0.5)
    counts, exposure = rng.poisson(20 * rng.random((4, 5))), rng.choice([0, 0.5, 1, 1], (4, 5))
    design = make_design(layout, states, 10.0)
    design = design._replace(precision=rng.uniform(0, 50, len(design.precision)))

    def position():
        scalars = rng.normal(design.prior_mean, design.prior_sd / 2)
        return np.r_[rng.standard_normal(len(design.precision)), scalars]

    return make_cells(counts, exposure, layout.day_numbers % 7), design, position


def density(cells, design, position):
    gradient = np.empty(len(position))
    return log_density(cells, design, position, gradient), gradient


def test_likelihood_is_the_sum_over_every_path():
    counts, means = np.array([[3, 0, np.nan, 19], [7, 8, 2, 1]]), np.array([4.0, 6, 5, 8])
    factor, spread = np.array([1, 2, 0.3]), np.array([0.1, 0.3, 0.8])
    moves = np.array([[0.8, 0.15, 0.05], [0.4, 0.5, 0.1], [0.3, 0, 0.7]])
    initial, expected = np.linalg.matrix_power(moves, 500)[0], 0.0
    for day in counts:
        total = 0.0
        for path in map(np.array, itertools.product(range(3), repeat=4)):
            size = spread[path] ** -2
            chances = stats.nbinom.pmf(day, size, size / (size + means * factor[path]))
            total += initial[path[0]] * moves[path[:-1], path[1:]].prod() * np.nanprod(chances)
        expected += np.log(total)
    assert planning.log_likelihood(counts, means, factor, spread, moves) == pytest.approx(expected)


@pytest.mark.parametrize("bad", [{0: [[-1]]}, {1: 0}, {1: [1, 2]}, {2: [1, 2]}, {4: [[0.5]]}])
def test_likelihood_refuses_what_is_no_model(bad):
    arguments = dict(enumerate([[[3]], 4.0, [1.0], [0.1], [[1.0]]])) | bad
    with pytest.raises(qlib.QlibError, match="transition matrix"):
        planning.log_likelihood(*arguments.values())


@given(st.integers(0, 1000), st.integers(1, 3))
def test_gradient_matches_finite_differences(seed, states):
    cells, design, position = problem(seed, states)
    at = position()
    steps = 1e-5 * np.eye(len(at))
    slopes = [density(cells, design, at + h)[0] - density(cells, design, at - h)[0] for h in steps]
    assert np.allclose(density(cells, design, at)[1], np.array(slopes) / 2e-5, rtol=1e-4, atol=1e-4)


@given(st.integers(0, 1000), st.integers(1, 3))
def test_density_is_prior_times_likelihood(seed, states):
    cells, design, position = problem(seed, states)
    count = len(design.precision)

    def gap(at):
        scalars = at[count:]
        (profile,), (levels,) = profile_and_levels(design, at[None])
        world = environment(scalars[SPREADS:])
        assert world.initial @ world.transition == pytest.approx(world.initial)
        calls = np.where(cells.exposure > 0, cells.distinct[cells.which], np.nan)
        means = cells.exposure * np.exp(profile[cells.weekday] + levels[:, None])
        parts = world.multiplier, world.shape**-0.5, world.transition
        width = np.sqrt(1 + variances(design, scalars) * design.precision)
        prior = stats.norm.logpdf(
            at, np.r_[0 * width, design.prior_mean], np.r_[width, design.prior_sd]
        )
        return (
            planning.log_likelihood(calls, means, *parts)
            + prior.sum()
            - density(cells, design, at)[0]
        )

    assert gap(position()) == pytest.approx(gap(position()), abs=1e-6)


def test_chunks_do_not_change_the_draws():
    cells, design, _ = problem(0, 3)
    whole, parts = (ProfileChain(cells, design, np.random.default_rng(1)) for _ in range(2))
    whole.warm_up()
    parts.warm_up()
    pieces = [parts.advance(steps) for steps in (1, 31, 8)]
    for name, draws in whole.advance(40).items():
        assert np.array_equal(draws, np.concatenate([piece[name] for piece in pieces]))
