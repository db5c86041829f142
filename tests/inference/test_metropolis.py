import pickle
from functools import partial

import numpy as np
import pytest
from scipy import special

from qlib import QlibError
from qlib._core.diagnostics import ess_and_r_hat, mean_error
from qlib._inference.chains import run_chains
from qlib._inference.metropolis import Metropolis


def log_gammas(shapes, mixing, points):
    """Logs of independent gamma variables, seen through a linear map: skewed and correlated."""
    logs = points @ mixing
    return (shapes * logs - np.exp(logs)).sum(axis=1)


def two_modes(points):
    left = np.log(0.3) - ((points + 2) ** 2).sum(axis=1) / 0.5
    return np.logaddexp(left, np.log(0.7) - ((points - 2) ** 2).sum(axis=1) / 0.5)


def narrow_corner(points):
    """Exponential laws of scale 1e-4 that begin at 0.5."""
    return np.where((points > 0.5).all(axis=1), -1e4 * points.sum(axis=1), -np.inf)


def sample(log_density, start, chain=Metropolis, **options):
    make = partial(chain, log_density, start, **options)
    settings = {"chains": 4, "seed": 1, "progress": False, "executor": None, "label": "test"}
    return run_chains(make, draws=2000, **settings).draws["position"]


def errors_from(expected, draws):
    return abs(draws.mean() - expected) / mean_error(draws)


@pytest.mark.parametrize("dimension", [1, 2, 10, 40])
def test_skewed_correlated_target_has_its_known_moments(dimension):
    rng = np.random.default_rng(dimension)
    shapes = np.geomspace(2, 2000, dimension)
    mixing = np.eye(dimension) + 0.3 * rng.standard_normal((dimension, dimension)) / dimension**0.5
    logs = sample(partial(log_gammas, shapes, mixing), np.zeros(dimension)) @ mixing
    for column, shape in zip(np.moveaxis(logs, 2, 0), shapes, strict=True):
        mean = special.digamma(shape)
        assert errors_from(mean, column) < 4.5
        assert errors_from(special.polygamma(1, shape), (column - mean) ** 2) < 4.5
    assert ess_and_r_hat(logs)[0].min() > 600


def test_two_modes_get_their_shares():
    draws = sample(two_modes, np.zeros(2), smooth=False, scale=3.0, population=600)
    assert errors_from(0.7, draws[..., 0] > 0) < 4
    assert ess_and_r_hat(draws)[0].min() > 1500


def test_a_narrow_target_with_hard_edges_is_found_from_afar():
    draws = sample(narrow_corner, np.ones(2), smooth=False)
    assert errors_from(0.5001, draws[..., 0]) < 4
    assert ess_and_r_hat(draws)[0].min() > 800


class LocalOnly(Metropolis):
    def _independent_steps(self, offers):
        return np.r_[self.position, self.value][None]

    def _run_length(self):
        return 1


def test_local_steps_alone_keep_the_target():
    draws = sample(partial(log_gammas, np.ones(2), np.eye(2)), np.zeros(2), LocalOnly)[..., 0]
    assert errors_from(special.digamma(1), draws) < 4
    assert errors_from(1.0, np.exp(draws)) < 4


def test_chunks_and_pickling_change_nothing():
    chain = Metropolis(two_modes, np.zeros(2), np.random.default_rng(1), thin=3)
    chain.warm_up()
    copy = pickle.loads(pickle.dumps(chain))
    pieces = [copy.advance(steps)["position"] for steps in (1, 120, 7, 122)]
    np.testing.assert_array_equal(np.concatenate(pieces), chain.advance(250)["position"])


def test_an_impossible_start_is_refused():
    with pytest.raises(QlibError, match="starting point"):
        sample(narrow_corner, np.zeros(2))
