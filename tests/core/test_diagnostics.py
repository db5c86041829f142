"""Our ESS, R-hat and Monte Carlo error are ArviZ's."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import signal

from qlib._core import diagnostics
from qlib._core.diagnostics import ess_and_r_hat, mean_error

KINDS = {
    "smooth": lambda draws: draws,
    "tied": np.round,
    "true or false": lambda draws: (draws > 0).astype(float),
    "apart": lambda draws: draws + np.arange(len(draws))[:, None],
    "unequal spread": lambda draws: draws * (1 + np.arange(len(draws)))[:, None],
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", [(1, 101), (2, 8), (2, 9), (3, 14), (4, 67), (4, 1000)])
def test_the_values_are_those_of_arviz(shape, kind):
    rng = np.random.default_rng(1)
    for memory in (-0.7, 0.0, 0.5, 0.9, 0.995):
        draws = KINDS[kind](signal.lfilter([1], [1, -memory], rng.normal(size=shape)))
        if draws.min() == draws.max():
            continue
        pair = draws if len(draws) > 1 else draws[0, :-1].reshape(2, -1)
        with np.errstate(all="ignore"):
            expected = array_stats.ess(draws, method="bulk"), array_stats.rhat(pair)
        np.testing.assert_allclose(np.ravel(ess_and_r_hat(draws)), expected, rtol=1e-9)
        assert mean_error(draws) == pytest.approx(array_stats.mcse(draws, method="mean"), rel=1e-9)


def test_fixed_and_missing_quantities_have_none():
    draws = np.random.default_rng(2).normal(size=(2, 50, 4))
    draws[..., 0], draws[0, 3, 1], draws[1, :5, 2] = 1.0, np.nan, np.inf
    ess, r_hat = ess_and_r_hat(draws)
    assert np.isnan(ess).tolist() == np.isnan(r_hat).tolist() == [True, True, False, False]


def test_the_same_draws_are_diagnosed_once_and_edited_ones_afresh(monkeypatch):
    calls, diagnose = [], diagnostics._diagnose
    monkeypatch.setattr(diagnostics, "_diagnose", lambda x: calls.append(1) or diagnose(x))
    draws = np.random.default_rng(3).normal(size=(4, 500))
    assert ess_and_r_hat(draws) == ess_and_r_hat(draws.copy())
    assert len(calls) == 1
    draws[0] += 3
    assert ess_and_r_hat(draws)[1] > 1.2
