import ciw
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qlib._queueing.serving import (
    LARGEST_SORTED,
    change_team,
    empty_team,
    first_come_first_served,
    occupy_earliest,
)


@pytest.mark.parametrize("room", [0, 3, 10**6])
@pytest.mark.parametrize("servers", [1, 4, LARGEST_SORTED + 1])
def test_every_customer_starts_as_in_ciw(servers, room):
    rng, count = np.random.default_rng(1), 200 + 3 * servers
    gaps, service = rng.exponential(0.5 / servers, count), rng.lognormal(0, 0.5, count)

    class OwnService(ciw.dists.Distribution):
        def sample(self, t=None, ind=None):
            return float(service[ind.id_number - 1])

    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Sequential([*gaps.tolist(), 1e9])],
        service_distributions=[OwnService()],
        number_of_servers=[servers],
        queue_capacities=[room],
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(1e6)
    expected = np.full(count, np.nan)
    for record in simulation.get_all_records(only=["service"]):
        expected[record.id_number - 1] = record.service_start_date
    start = first_come_first_served(np.cumsum(gaps), service, servers, room)
    assert (start != np.cumsum(gaps)).any(), "the servers were never all busy"
    np.testing.assert_allclose(start, expected, atol=1e-9)


@pytest.mark.parametrize("most", [1, 7, LARGEST_SORTED, LARGEST_SORTED + 1, 2 * LARGEST_SORTED])
@given(seed=st.integers(0, 1000))
def test_free_times_follow_a_plain_list_through_any_shifts(most, seed):
    rng, free, plain = np.random.default_rng(seed), empty_team(most), []
    for now, wanted in enumerate(rng.permutation([0, 1, most, *rng.integers(most + 1, size=3)])):
        change_team(free, len(plain), wanted, float(now))
        plain = sorted(plain, reverse=True)[:wanted] + [float(now)] * (wanted - len(plain))
        # Whole service times make ties, and services of no length.
        for service in rng.integers(4, size=min(2 * wanted, 200)):
            assert free[0] == min(plain)
            until = max(now, free[0]) + service
            plain[plain.index(free[0])] = until
            occupy_earliest(free, wanted, until)
        assert sorted(free[:wanted]) == sorted(plain) and np.isinf(free[wanted:]).all()
