import ciw
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from qlib import QlibError, discrete
from tests.discrete.dense import dense, gap_between

REFERENCE = [
    ((0.3, 0.4, 1, "bernoulli"), 2.1, 0.357143, 4.5),
    ((0.5, 0.2, 3, "bernoulli"), 4.552258, 0.419263, 4.104516),
    ((0.3, 0.4, 1, "poisson"), 2.55, 0.291549, 6.0),
    ((1.6895, 0.1898, 10, "poisson"), 13.599641, 0.427741, 2.780802),
]


def mean(pmf):
    return pmf @ np.arange(len(pmf))


@st.composite
def queues(draw, most_load=0.85, most_servers=25):
    servers = draw(st.integers(1, most_servers))
    prob = draw(st.floats(0.01, 1.0))
    rate = draw(st.floats(0.001, most_load)) * servers * prob
    return rate, prob, servers, "bernoulli" if rate <= 1 and draw(st.booleans()) else "poisson"


@pytest.mark.parametrize("method", ["direct", "roots"])
@pytest.mark.parametrize(("queue", "occupancy", "no_wait", "wait"), REFERENCE)
def test_reference_values(queue, occupancy, no_wait, wait, method):
    state = discrete.steady_state(*queue, method=method)
    assert [state.mean_occupancy, 1 - state.p_wait, state.mean_wait] == pytest.approx(
        [occupancy, no_wait, wait], abs=6e-7
    )
    assert [mean(state.occupancy), state.wait[0], mean(state.wait)] == pytest.approx(
        [occupancy, no_wait, wait], abs=6e-7
    )
    assert mean(state.delay) == pytest.approx(wait + 1 / queue[1], abs=1e-6)


@given(queues())
def test_direct_solution_matches_a_dense_matrix(queue):
    present, left, wait, _ = dense(*queue, size=220, slots=30)
    state = discrete.steady_state(*queue)
    assert gap_between(state.occupancy, present) < 1e-10
    assert gap_between(state.wait, wait) < 1e-10
    assert (
        gap_between(state.delay, np.convolve(wait, stats.geom.pmf(range(30), queue[1]))[:30])
        < 1e-10
    )
    assert gap_between(discrete.steady_state(*queue, timing="early").occupancy, left) < 1e-10


@given(queues(most_load=3.0), st.integers(0, 60))
def test_finite_capacity_matches_a_dense_matrix_at_any_load(queue, room):
    capacity = queue[2] + room
    present, left, wait, blocked = dense(*queue, size=capacity + 1, slots=30)
    state = discrete.steady_state(*queue, capacity=capacity)
    assert state.occupancy == pytest.approx(present, abs=1e-10)
    assert gap_between(state.wait, wait) < 1e-10
    assert state.p_blocked == pytest.approx(blocked, abs=1e-10)
    early = discrete.steady_state(*queue, capacity=capacity, timing="early")
    assert early.occupancy == pytest.approx(left, abs=1e-10)
    assert early.mean_occupancy == pytest.approx(mean(left), abs=1e-8)


@given(queues(most_load=0.999, most_servers=600))
def test_distributions_sum_to_one_and_obey_littles_law(queue):
    state = discrete.steady_state(*queue)
    for pmf in (state.occupancy, state.wait, state.delay):
        assert pmf.min() >= 0
        assert pmf.sum() == pytest.approx(1, abs=1e-9)
    assert mean(state.occupancy) == pytest.approx(queue[0] * mean(state.delay), rel=1e-8)
    busy = state.occupancy @ np.minimum(np.arange(len(state.occupancy)), queue[2])
    assert busy == pytest.approx(queue[0] / queue[1], rel=1e-9)


@pytest.mark.parametrize(
    "queue",
    [(99, 0.2, 500, "poisson"), (445.5, 0.9, 500, "poisson"), (0.99, 0.002, 500, "bernoulli")],
)
def test_five_hundred_servers_at_a_load_of_99_per_cent(queue):
    present, _, wait, lost = dense(*queue, size=2600, slots=20)
    state = discrete.steady_state(*queue)
    assert abs(lost) < 1e-10
    assert gap_between(state.occupancy, present) < 1e-9
    assert gap_between(state.wait, wait) < 1e-9


@pytest.mark.parametrize("load", [0.01, 0.75, 0.9999])
def test_one_server_has_the_closed_form_2_5(load):
    prob = 0.4
    rate = load * prob
    found = discrete.steady_state(rate, prob, 1).occupancy
    n = np.arange(len(found))
    ratio = rate * (1 - prob) / (prob * (1 - rate))
    assert gap_between(found, (1 - load) * ratio**n / (1 - prob) ** (n > 0)) < 1e-13


@given(queues(most_load=0.95, most_servers=30), st.sampled_from(["late", "early"]))
def test_roots_agree_with_the_direct_solution_or_refuse(queue, timing):
    direct = discrete.steady_state(*queue, timing=timing)
    try:
        roots = discrete.steady_state(*queue, timing=timing, method="roots")
    except QlibError as error:
        assert queue[2] > 3 and 'method="direct"' in str(error)
        return
    for name in ("occupancy", "wait", "delay"):
        assert gap_between(getattr(roots, name), getattr(direct, name)) < 1e-8


def test_inversion_recovers_a_poisson_distribution():
    found = discrete.invert(lambda z: np.exp(7 * (z - 1)), 10)
    assert found == pytest.approx(stats.poisson.pmf(range(10), 7), abs=1e-12)


def test_a_huge_buffer_is_as_good_as_none_and_an_overloaded_one_stays_full():
    roomy = discrete.steady_state(0.5, 0.2, 3, capacity=5000)
    assert gap_between(roomy.wait, discrete.steady_state(0.5, 0.2, 3).wait) < 1e-12
    full = discrete.steady_state(6, 0.5, 3, "poisson", capacity=5000)
    assert full.p_blocked == pytest.approx(0.75)
    assert mean(full.wait) == pytest.approx(full.mean_wait)


def test_a_clockwork_queue_that_starts_empty_never_forms():
    assert discrete.steady_state(1, 1, 1, capacity=3).occupancy.tolist() == [0, 1, 0, 0]


def within_error(values, expected):
    batches = np.array([batch.mean() for batch in np.array_split(np.asarray(values, float), 30)])
    return abs(batches.mean() - expected) < 4.5 * stats.sem(batches)


@pytest.mark.parametrize(
    ("queue", "options"),
    [
        ((1.6895, 0.1898, 10, "poisson"), {}),
        ((0.5, 0.2, 3, "bernoulli"), {"timing": "early"}),
        ((2.0, 0.3, 4, "poisson"), {"capacity": 7}),
        ((0.6, 0.3, 2, "bernoulli"), {"capacity": 2, "timing": "early"}),
    ],
)
def test_simulator_agrees_with_the_steady_state(queue, options):
    slots, state = 300_000, discrete.steady_state(*queue, **options)
    log = discrete.simulate(*queue, slots=slots, seed=1, **options)
    served = log.dropna()
    wait = served["start"] - served["arrival"]
    times = served[["arrival", "end"]].to_numpy(int).T
    came, left = (np.bincount(column, minlength=slots)[:slots] for column in times)
    assert within_error(np.cumsum(came - left), state.mean_occupancy)
    if state.p_wait:
        assert within_error(wait, state.mean_wait)
        assert within_error(wait == 1, state.wait[1])
    if state.p_blocked:
        assert within_error(log["outcome"] == "abandoned", state.p_blocked)
    assert len(log) - len(served) == (log["outcome"] == "abandoned").sum()


def test_waits_agree_with_ciw():
    ciw.seed(1)
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Deterministic(1)],
        batching_distributions=[ciw.dists.Poisson(0.9)],
        service_distributions=[ciw.dists.Geometric(0.4)],
        number_of_servers=[3],
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(20_000)
    records = sorted(simulation.get_all_records(), key=lambda record: record.arrival_date)
    waits = np.array([record.waiting_time for record in records])
    state = discrete.steady_state(0.9, 0.4, 3, "poisson")
    assert within_error(waits, state.mean_wait)
    assert within_error(waits == 0, state.wait[0])


def test_simulator_repeats_a_pattern_of_rates_and_its_seed():
    log = discrete.simulate([0, 1], 0.9, 2, slots=10, seed=3)
    assert log["arrival"].tolist() == [1, 3, 5, 7, 9]
    assert log.equals(discrete.simulate([0, 1], 0.9, 2, slots=10, seed=3))


@pytest.mark.parametrize(
    ("queue", "options", "message"),
    [
        ((0.6, 0.2, 3), {}, "at least 4 servers"),
        ((1.5, 0.5, 4), {}, 'arrivals="poisson"'),
        ((0.5, 1.5, 4), {}, "shorter slots"),
        ((np.nan, 0.5, 4), {}, "arrival_rate"),
        ((0.5, 0.5, 2.5), {}, "whole number"),
        ((0.5, 0.5, 10**9), {}, "limit"),
        ((0.5, 0.5, 2, "poison"), {}, "Did you mean 'poisson'"),
        ((0.5, 0.5, 3), {"capacity": 2}, "at least servers"),
        ((0.5, 0.5, 3), {"capacity": 10**7}, "limit on capacity"),
        ((0.5, 0.5, 3), {"capacity": 9, "method": "roots"}, "unlimited room"),
        ((0.5 - 1e-10, 0.5, 1), {}, "Add a server"),
        ((2e4, 0.5, 50_000, "poisson"), {}, "busy servers"),
        ((99, 0.2, 500, "poisson"), {"method": "roots"}, 'method="direct"'),
    ],
)
def test_impossible_queues_are_refused_with_a_cure(queue, options, message):
    with pytest.raises(QlibError, match=message):
        discrete.steady_state(*queue, **options)
