import numpy as np
import pytest
from scipy import linalg, stats

from qlib._queueing.erlang import erlang_a, erlang_a_table


@pytest.mark.parametrize(("load", "servers"), [(0.7, 1), (8.0, 10), (4900.0, 5000)])
def test_without_hang_ups_it_is_erlang_c(load, servers):
    blocking = stats.poisson.pmf(servers, load) / stats.poisson.cdf(servers, load)
    p_wait = blocking / (1 - load / servers * (1 - blocking))
    spare = 2 * (servers - load)
    expected = p_wait, 0, p_wait / spare, 1 - p_wait * np.exp(-spare * 0.01)
    assert erlang_a(2 * load, 2.0, 0.0, servers, 0.01) == pytest.approx(expected)


@pytest.mark.parametrize(("load", "servers"), [(0.7, 1), (12.0, 10), (5000.0, 3000)])
def test_with_patience_as_long_as_service_the_number_present_is_poisson(load, servers):
    present = np.arange(3 * servers + 100)
    chances = stats.poisson.pmf(present, load)
    mean_wait = chances @ np.maximum(present - servers, 0) / load
    expected = chances[servers:].sum(), mean_wait, mean_wait
    assert erlang_a(load, 1.0, 1.0, servers, 0.1)[:3] == pytest.approx(expected)


@pytest.mark.parametrize(("arrival", "abandonment"), [(2.0, 0.3), (5.0, 0.4), (4.0, 6.0)])
def test_the_service_level_is_that_of_a_caller_followed_through_the_queue(arrival, abandonment):
    servers, within, ahead = 3, 0.4, np.arange(80)
    leaving = np.r_[1:servers, servers + abandonment * ahead]
    present = np.r_[1, np.cumprod(arrival / leaving)]
    present /= present.sum()
    # State 0 is "answered", and state j + 1 is waiting behind j others. Hanging up leaves them all.
    advance = servers + abandonment * ahead
    generator = np.diag(advance, -1) - np.diag(np.r_[0, advance + abandonment])
    answered = linalg.expm(generator * within)[1:, 0]
    expected = present[:servers].sum() + present[servers:] @ answered
    assert erlang_a(arrival, 1.0, abandonment, servers, within)[3] == pytest.approx(expected)


def test_the_table_has_one_server_an_idle_queue_and_an_overloaded_one():
    arrival = np.array([[0.5, 0.0, 3.0]])
    found = erlang_a_table(arrival, np.ones((1, 3)), np.zeros((1, 3)), np.array([1, 0, 2]), 2.0)
    expected = [1 - 0.5 * np.exp(-1), 1, 0], [0, 0, 0], [1, 0, np.inf]
    np.testing.assert_allclose(np.concatenate(found), expected)
