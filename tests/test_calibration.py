"""The quick form of simulation-based calibration; `make calibrate` is the full one."""

from functools import partial

import pytest

from qlib import QlibError
from qlib.calibration import calibrate, samplers


@pytest.mark.parametrize("name", samplers())
def test_a_right_sampler_passes(name):
    assert calibrate(name, 100, seed=1).p_value > 1e-4


@pytest.mark.parametrize("name", samplers(wrong=True))
def test_a_wrong_sampler_is_caught(name):
    assert calibrate(name, 100, seed=1).p_value < 1e-4


def normal_trial(shift, stretch, rng):
    truth = rng.normal()
    centre, spread = (truth + rng.normal()) / 2, 0.5**0.5
    return {"mean": (truth, rng.normal(centre + shift * spread, stretch * spread, 50))}


@pytest.mark.parametrize(("shift", "stretch"), [(0, 1), (0.4, 1), (0, 0.7), (0, 1.4)])
def test_the_harness_sees_a_shifted_narrow_or_wide_posterior(shift, stretch):
    result = calibrate(partial(normal_trial, shift, stretch), 500, seed=1)
    assert (result.p_value > 1e-4) == ((shift, stretch) == (0, 1))


def test_tied_ranks_are_spread_and_too_few_draws_are_refused():
    def coin(draws, rng):
        return {"coin": (rng.integers(2), rng.integers(2, size=draws))}

    assert calibrate(partial(coin, 50), 500, seed=1).p_value > 1e-4
    with pytest.raises(QlibError, match="at least 50 draws"):
        calibrate(partial(coin, 5), 10)
