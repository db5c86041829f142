import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

from qlib import QlibError, modulated
from qlib._queueing.erlang import erlang_a
from tests.modulated import reference
from tests.modulated.reference import GENERATOR, RATES


def measures(result, within):
    return result.p_wait, result.p_abandon, result.mean_wait, result.service_level(within)


def test_reference_values():
    small = (0.5420702855, 0.1251100357, 0.2502200714, 0.6421235659)
    assert measures(modulated.steady_state(5, 0.5, 0.5, 10), 1 / 3) == pytest.approx(
        small, abs=1e-9
    )
    assert erlang_a(5.0, 0.5, 0.5, 10, 1 / 3) == pytest.approx(small, abs=1e-9)
    found = (
        modulated.steady_state(487, 1, 0.5, 500).p_abandon,
        modulated.steady_state(487, 1, 0, 500).p_wait,
        modulated.steady_state(10 / 3, 1 / 3, 0, 14).service_level(1 / 3),
    )
    assert found == pytest.approx((0.0058010471, 0.4464745453, 0.8883500192), abs=1e-9)


def test_arrivals_meet_the_busy_state_more_often_than_the_clock_does():
    result = modulated.steady_state(*RATES, 8, GENERATOR)
    found = (result.mean_occupancy, result.p_wait, result.p_abandon)
    assert found == pytest.approx((5.4379958, 0.4596565, 0.1991203), abs=1e-7)
    assert result.occupancy[8:].sum() < result.p_wait - 0.1


@pytest.mark.parametrize("servers", [1, 30, 1000, 10_000])
@pytest.mark.parametrize(("load", "abandon"), [(0.5, 0), (0.995, 0), (0.99, 0.02), (1.2, 3.0)])
def test_two_like_states_give_the_closed_forms_at_any_size(servers, load, abandon):
    within = 0.5 / math.sqrt(servers)
    expected = erlang_a(load * servers, 1.0, float(abandon), servers, within)
    for generator in (None, GENERATOR):
        result = modulated.steady_state(load * servers, 1, abandon, servers, generator)
        assert measures(result, within) == pytest.approx(expected, abs=1e-9, rel=1e-9)


@pytest.mark.parametrize(("servers", "load"), [(math.inf, 7), (1, 3), (10_000, 10_050)])
def test_occupancy_is_poisson_when_waiting_ends_as_fast_as_service(servers, load):
    occupancy = modulated.steady_state(load, 1, 1, servers).occupancy
    np.testing.assert_allclose(
        occupancy, stats.poisson.pmf(range(len(occupancy)), load), atol=1e-11
    )
    table = modulated.transient([0.4, 0.1], load, 1, 1, servers)
    means = load * -np.expm1(-table["time"].to_numpy()[:, None])
    np.testing.assert_allclose(table, stats.poisson.pmf(table["present"], means), atol=1e-10)


@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 5), st.integers(0, 6))
def test_a_finite_queue_matches_dense_algebra(seed, states, servers, places):
    *rates, generator = reference.random_model(np.random.default_rng(seed), states)
    capacity = servers + places
    full = reference.dense_generator(*rates, servers, generator, capacity)
    joint = linalg.null_space(full.T)[:, 0].reshape(-1, states)
    joint /= joint.sum()
    result = modulated.steady_state(*rates, servers, generator, capacity=capacity)
    np.testing.assert_allclose(result.joint, joint, atol=1e-10)
    # Little's law counts only those who got in.
    joining = joint[:-1].sum(axis=0) @ rates[0]
    assert result.mean_time == pytest.approx(joint.sum(axis=1) @ np.arange(capacity + 1) / joining)
    assert result.service_level(1e9) + result.p_abandon + result.p_blocked == pytest.approx(1)
    assert result.service_level(0) + result.p_wait + result.p_blocked == pytest.approx(1)
    later = modulated.transient(
        1.5, *rates, servers, generator, capacity=capacity, present=1, state=1
    )
    expected = linalg.expm(1.5 * full)[states].reshape(-1, states).sum(axis=1)
    np.testing.assert_allclose(later[0], expected, atol=1e-10)


def test_an_overloaded_queue_has_no_steady_state_but_does_have_a_future():
    with pytest.raises(QlibError, match="no steady state"):
        modulated.steady_state(10, 1, 0, 10)
    with pytest.raises(QlibError, match="no steady state"):
        modulated.steady_state((1, 3), 0.2, 0, 8, GENERATOR)
    assert erlang_a(10.0, 1.0, 0.0, 10, 1.0) == (1, 0, math.inf, 0)
    table = modulated.transient([100, 200], 5, 1, 0, 2)
    assert (table @ table["present"]).diff("time") == pytest.approx(300)


def test_a_queue_overloaded_in_one_state_alone_is_cut_off_far_enough():
    rates = ((1, 3), (0.3, 0.25), (0, 0))
    long = modulated.steady_state(*rates, 8, GENERATOR, capacity=20_000)
    assert modulated.steady_state(*rates, 8, GENERATOR).mean_wait == pytest.approx(
        long.mean_wait, abs=1e-9
    )
