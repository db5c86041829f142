import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from qlib import QlibError, network
from qlib.network._fitting.engines import Auxiliary
from qlib.network._fitting.model import Model
from tests.network.reference import Reference, random_description

SEEDS = st.integers(0, 2**32)


def log(*stays, **columns):
    table = pd.DataFrame(stays, columns=["arrival", "end"], dtype=float)
    return table.assign(task=list("abcdefgh")[: len(table)], **columns)


def random_case(seed, observed, **options):
    description = random_description(np.random.default_rng(seed))
    net = network.Network(**description)
    tasks, services = network.simulate(net, customers=3, observed=observed, seed=seed, **options)
    return net, Reference(description, observed), tasks, services


@settings(max_examples=60)
@given(SEEDS, st.sampled_from([0.0, 0.4, 1.0]))
def test_matches_enumeration_on_random_networks(seed, observed):
    net, reference, tasks, services = random_case(seed, observed)
    expected = np.log(reference.likelihood(tasks, services))
    assert network.log_likelihood(tasks, net, services, observed) == pytest.approx(expected, 1e-8)


@given(SEEDS)
def test_tasks_still_inside_match_enumeration(seed):
    net, reference, tasks, services = random_case(seed, 0.3)
    horizon = max(tasks["arrival"].max(), tasks["end"].min()) + 0.2
    tasks, services = (
        tasks.assign(end=tasks["end"].where(tasks["end"] < horizon)),
        services[services["time"] < horizon],
    )
    found = network.log_likelihood(tasks, net, services, 0.3, windows=(0, horizon))
    assert found == pytest.approx(np.log(reference.likelihood(tasks, services, horizon=horizon)))


@given(SEEDS)
def test_ties_match_enumeration_over_their_orders(seed):
    net, reference, tasks, _ = random_case(seed, 0.0)
    tasks = tasks.assign(arrival=tasks["arrival"].round(), end=tasks["end"].round())
    tasks = pd.concat([tasks, log((100, 101)).assign(run=1, task=4, **{"class": "x"})])
    if np.unique(tasks[["arrival", "end"]], return_counts=True)[1].max() < 5:
        expected = np.log(reference.likelihood(tasks, spacing=1.0))
        assert network.log_likelihood(tasks, net) == pytest.approx(expected, 1e-8)


@settings(max_examples=40)
@given(SEEDS)
def test_both_engines_refuse_just_the_logs_that_enumeration_finds_impossible(seed):
    rng = np.random.default_rng(seed)
    description = random_description(rng)
    description["stations"]["a"] = description["stations"]["b"] = {}
    net = network.Network(**description)
    tasks = log(*zip([0, 1, 2], rng.permutation([3, 4, 5]), strict=True), **{"class": "x"})
    model = Model.read(tasks, net)
    attempts = (
        lambda: network.log_likelihood(tasks, net),
        lambda: Auxiliary(model, np.arange(1), 0.5, 2.0, 100),
    )
    for attempt in attempts:
        if Reference(description, 0.0).likelihood(tasks) > 1e-13:
            assert attempt() is not None
        else:
            with pytest.raises(QlibError, match="cannot produce"):
                attempt()


@given(SEEDS, st.sampled_from([0.0, 0.3]))
def test_pruning_while_building_loses_no_state(seed, observed):
    net = network.Network(**random_description(np.random.default_rng(seed)))
    tasks, services = network.simulate(net, customers=5, runs=3, observed=observed, seed=seed)
    pruned, plain = (
        network.StateGraph(tasks, net, services, observed, prune=prune, max_states=200_000).sizes()
        for prune in (True, False)
    )
    assert pruned["kept"].equals(plain["kept"])
    assert (pruned["built"] <= plain["built"]).all()


@pytest.mark.parametrize("servers", [2, 3])
def test_pruning_at_a_station_with_several_servers_loses_no_state(servers):
    net = network.Network(
        {1: {"discipline": "ps"}, 2: {"servers": servers}}, entry=1, routes={1: 2, 2: "exit"}
    )
    tasks, _ = network.simulate(
        net, arrival_rate=3, service_rate=[2, 0.5], customers=7, runs=8, seed=1
    )
    pruned, plain = (network.StateGraph(tasks, net, prune=prune).sizes() for prune in (True, False))
    assert pruned["kept"].equals(plain["kept"])
    assert pruned["built"].sum() < plain["built"].sum() / 1.5


def test_pruning_sees_past_the_last_station():
    """After a merge, the order at station 2 is settled by the exits from station 3."""
    net = network.Network(
        {1: {"discipline": "infinite"}, 2: {}, 3: {}}, entry=1, routes={1: 2, 2: 3, 3: "exit"}
    )
    tasks, _ = network.simulate(net, arrival_rate=2, service_rate=[0.2, 3, 3], customers=40, seed=1)
    sizes = network.StateGraph(tasks, net).sizes()
    assert sizes["built"].equals(sizes["kept"])


@pytest.mark.parametrize("stay", [1e-9, 1.0, 300.0, 5e3, 1e7])
@pytest.mark.parametrize("fast", [0.5, 4000.0])
def test_one_task_has_the_hypoexponential_density_over_any_gap(stay, fast):
    slow = 0.2
    expected = np.log(slow * fast / (fast - slow) * -np.expm1((slow - fast) * stay)) - slow * stay
    found = network.log_likelihood(log((0, stay)), network.tandem(), service_rate=[slow, fast])
    assert found == pytest.approx(expected, rel=1e-9)


def test_many_moves_in_a_short_gap_keep_their_digits():
    net = network.Network(range(30), entry=0, routes={**{k: k + 1 for k in range(29)}, 29: "exit"})
    found = network.log_likelihood(log((0, 0.01)), net, service_rate=2.0)
    assert found == pytest.approx(stats.gamma(30, scale=0.5).logpdf(0.01), rel=1e-10)


def test_stations_in_tandem_can_be_swapped():
    tasks, _ = network.simulate(
        network.tandem(), arrival_rate=0.12, service_rate=[0.2, 0.5], customers=300, seed=1
    )
    one, other = (
        network.log_likelihood(tasks, network.tandem(), service_rate=rates)
        for rates in ([0.2, 0.5], [0.5, 0.2])
    )
    assert one == pytest.approx(other, rel=1e-10)


def test_arrivals_add_a_poisson_term():
    tasks, options = log((1, 3), (2, 7)), {"service_rate": [1, 2], "windows": (0, 10)}
    with_arrivals = network.log_likelihood(tasks, network.tandem(), arrival_rate=0.3, **options)
    without = network.log_likelihood(tasks, network.tandem(), **options)
    assert with_arrivals - without == pytest.approx(2 * np.log(0.3) - 3)


@pytest.mark.parametrize("method", ["auto", "exact", "auxiliary"])
def test_overtaking_names_the_tasks_and_the_time(method):
    tasks = log((0, 1), (2, 9.5), (3.25, 7.5), run=["mon", "tue", "tue"])
    message = (
        "run tue.*task c, which leaves at 7.5, would have to overtake task b, which leaves at 9"
    )
    with pytest.raises(QlibError, match=message):
        network.fit(tasks, network.tandem(), method=method, overtaking=0)


def test_a_service_that_no_route_allows_is_named():
    services = pd.DataFrame({"task": ["a"], "station": [2], "time": [0.5]})
    with pytest.raises(QlibError, match=r"task a arrives at 0.*moves on from station 2 at 0\.5"):
        network.fit(log((0, 1)), network.tandem(), services, 0.5)


def test_the_budget_is_named_when_the_graph_is_too_large():
    tasks = log(*((arrival, 10 + arrival) for arrival in range(8)))
    with pytest.raises(QlibError, match="max_states=3"):
        network.log_likelihood(tasks, network.tandem(), service_rate=1, max_states=3)


def test_the_moves_of_a_small_graph_are_listed():
    moves = network.StateGraph(log((0, 2), (1, 3)), network.tandem()).moves()
    assert moves.loc[moves["gap"] == 2, ["before", "after"]].to_numpy().tolist() == [
        ["a b | –", "b | a"],
        ["b | a", "– | a b"],
        ["b | a", "b | –"],
        ["– | a b", "– | b"],
    ]
