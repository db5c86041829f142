import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import qlib
from qlib._queueing.search import fewest_servers


@given(st.lists(st.tuples(st.floats(0.01, 500), st.integers(0, 5000)), min_size=1, max_size=5))
def test_the_search_finds_any_threshold_from_any_start(queues):
    load, needed = map(np.array, zip(*queues, strict=True))
    found = fewest_servers(load, lambda servers: servers >= needed)
    assert found.tolist() == np.maximum(needed, 1).tolist()


def test_servers_for_all_present_in_an_endless_team_are_a_poisson_quantile():
    load = np.array([0.0, 0.5, 20.0, 3000.0])
    found = fewest_servers(load, lambda servers: stats.poisson.cdf(servers, load) >= 0.999)
    assert found.tolist() == [0, *stats.poisson.ppf(0.999, load[1:])]


@pytest.mark.parametrize("load", [3.0, 1e9])
def test_a_hopeless_search_stops_at_the_limit(load):
    with pytest.raises(qlib.QlibError, match="limit"):
        fewest_servers(np.array([load]), lambda servers: servers < 0)
