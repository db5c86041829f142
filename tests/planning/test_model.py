"""The forecast's arithmetic, against dense algebra, enumeration and quadrature."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import qlib
from qlib import planning
from qlib.planning._forecast import series
from qlib.planning._forecast.cells import Cells, Normal
from qlib.planning._forecast.design import MEMORY_DAYS, UNUSUAL_SHARE, Design, decay, make_terms
from qlib.planning._forecast.level import LevelPrior, correct_level
from qlib.planning._forecast.sampling import Group
from qlib.planning._forecast.states import Environment, StateLikelihood, state_priors


@given(st.integers(0, 1000))
def test_the_smoother_is_the_conditional_normal(seed):
    rng = np.random.default_rng(seed)
    days = np.cumsum(rng.integers(1, 5, 9))
    x, y, noise = rng.normal(size=(9, 2)), rng.normal(size=9), rng.uniform(0.01, 1, 9)
    variances, kept = rng.uniform(0.01, 1, 6), decay(np.diff(days, prepend=days[0]))
    apart = np.abs(np.subtract.outer(days, days))
    parts = [
        v * np.exp(-apart / m) for v, m in zip(variances[2:], MEMORY_DAYS.values(), strict=False)
    ]
    joint = x * variances[:2] @ x.T + sum(parts) + np.diag(noise + variances[-1])
    cross = np.vstack([(x * variances[:2]).T, *(part[-1] for part in parts)])
    precision, found = np.linalg.inv(joint), series.smooth(kept, x, y[:, None], noise, variances)
    assert np.allclose(found.pull[:, 0], precision @ y)
    assert np.allclose(found.diagonal, np.diag(precision))
    assert np.allclose(found.state[:, 0], cross @ precision @ y)
    assert np.allclose(found.covariance, np.diag(variances[:-1]) - cross @ precision @ cross.T)
    ours = series.log_likelihood(kept, np.c_[x, y][None], noise[None], variances[None, None])
    dense = stats.multivariate_normal(cov=joint).logpdf(y) + 9 / 2 * np.log(2 * np.pi)
    assert ours[0] == pytest.approx(dense)


def test_terms_are_orthogonal_and_add_up_to_a_change_of_shape():
    information = np.array([1.0, 4, 0, 9, 2])
    terms = make_terms(information, np.ones(5), 0.5)
    assert np.allclose(terms.basis.T * information @ terms.basis, 16 * np.eye(4))
    assert (terms.basis[4] - terms.basis[0]) ** 2 @ terms.other == pytest.approx(
        2 * (1 - np.exp(-2 / 6))
    )


@pytest.mark.parametrize("calls", [0, 1, 4, 300])
def test_a_small_count_gives_the_posterior_found_by_quadrature(calls):
    cells = Cells(
        Design(0.0, make_terms(np.ones(1), np.ones(1), 1.0), None),
        np.full((1, 1), calls),
        np.ones((1, 1)),
    )
    centre, world = np.log(calls + 2), Environment(*np.array([[1.0], [1e-4], [1.0], [1.0]]))
    for _ in range(20):
        cells.measure_terms(Normal(np.full((1, 1), centre), np.full((1, 1), 0.25)))
        cells.measure_rates(world)
    logs = centre + np.linspace(-4, 4, 8001)
    weights = stats.norm.pdf(logs, centre, 0.5) * stats.poisson.pmf(calls, np.exp(logs))
    mean = np.average(logs, weights=weights)
    sd = np.sqrt(np.average((logs - mean) ** 2, weights=weights))
    assert cells.rate.mean.item() == pytest.approx(mean, abs=0.01 * sd)
    assert np.sqrt(cells.rate.variance.item()) == pytest.approx(sd, rel=0.02)


@pytest.mark.parametrize("calls", [[31, 28, 33], [44, 47, 41], [46, 45, 30], [17, 15, 19]])
def test_a_day_that_may_be_busy_or_surging_gets_the_level_found_by_enumeration(calls):
    world = Environment.at(state_priors(0.5, 3)[:, 0])
    logs, usual, further = np.linspace(-1.5, 1.5, 3001), 0.15**2, 0.3**2
    weights, size = np.zeros(len(logs)), world.interval_spread**-2
    for path in map(list, itertools.product(range(3), repeat=3)):
        means = 30 * np.exp(logs)[:, None] * world.multiplier[path]
        chances = stats.nbinom.pmf(calls, size[path], size[path] / (size[path] + means)).prod(1)
        weights += (
            world.time_share[path[0]] * world.transition[path[:-1], path[1:]].prod() * chances
        )
    kinds = stats.norm.pdf(logs, 0, np.sqrt([[usual], [usual + further]]))
    weights *= np.array([1 - UNUSUAL_SHARE, UNUSUAL_SHARE]) @ kinds
    mean = np.average(logs, weights=weights)
    sd = np.sqrt(np.average((logs - mean) ** 2, weights=weights))

    design = Design(np.log(30), make_terms(np.ones(3), np.ones(3), 0.5), None)
    cells = Cells(design, np.array([calls]), np.ones((1, 3)))
    prior = Normal(np.zeros((1, 3)), np.array([[usual, 1e-8, 1e-8]]))
    level = LevelPrior(Normal(np.zeros(1), np.full(1, usual)), further)
    for _ in range(10):
        measured = cells.measure_terms(prior)
        correct_level(cells, prior, measured, level, world)
        cells.measure_rates(world)
    variance = 1 / (1 / usual + 1 / measured.variance[0, 0])
    assert variance * measured.mean[0, 0] / measured.variance[0, 0] == pytest.approx(
        mean, abs=0.2 * sd
    )
    # A measurement cannot leave as much doubt as there was before it.
    assert np.sqrt(variance) == pytest.approx(min(sd, np.sqrt(0.8 * usual)), rel=0.1)


@given(st.integers(0, 1000))
def test_straightening_is_undone_and_keeps_volume(seed):
    group, logs = Group(None, None, None, [(0, 2)]), np.random.default_rng(seed).normal(size=3)
    assert np.allclose(group.restored(group.straightened(logs)), logs)
    slopes = (group.straightened(logs + 1e-6 * np.eye(3)) - group.straightened(logs)) / 1e-6
    assert np.linalg.det(slopes) == pytest.approx(1, abs=1e-4)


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


@pytest.mark.parametrize("states", [1, 2, 3])
def test_the_samplers_likelihood_is_the_public_one(states):
    counts, means = np.array([[3, 0, np.nan, 19], [7, 40, 2, 1]]), np.array([4.0, 6, 5, 8])
    seen, position = ~np.isnan(counts), np.random.default_rng(1).normal(*state_priors(1, states).T)
    world, logs = Environment.at(position), np.log(np.tile(means, (2, 1)))
    assert world.time_share @ world.transition == pytest.approx(world.time_share)
    found = StateLikelihood(counts, seen, logs, 0 * logs)(position[None])[0]
    public = planning.log_likelihood(counts, means, *world[:2], world.transition)
    assert found - special.gammaln(counts[seen] + 1).sum() == pytest.approx(public)
