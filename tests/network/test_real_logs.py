"""What real logs bring: overtaking, bursts, long stays without queues, and columns not modelled."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import qlib
from qlib import QlibError, QlibWarning, network
from qlib.network import Network
from qlib.network._description.values import fixed_values
from qlib.network._fitting.engines import Exact
from qlib.network._fitting.model import Model
from tests.network.checks import assert_covers, assert_mean
from tests.network.reference import Reference, random_description

pytestmark = pytest.mark.filterwarnings("ignore::qlib.QlibWarning")

LOGS = Path(__file__).parent / "logs"
THREE, WARD = LOGS / "three.toml", LOGS / "ed_ward.toml"
DESK = Network([1], entry=1, routes={1: "exit"})
QUICK = {"draws": 300, "chains": 2, "seed": 1}


def notes(fit):
    return {note.code: note for note in fit.notes}


def test_one_task_that_overtakes_is_named_and_served_alone(tmp_path):
    prior = network.Prior(service_rate=qlib.priors.Gamma(1, 10))
    with pytest.warns(QlibWarning, match=r"Overtook others.*: task 4\."):
        network.fit(LOGS / "overtake.csv", THREE, prior=prior, seed=1).save(tmp_path / "fit.nc")
    fit = qlib.load(tmp_path / "fit.nc")
    assert fit.trusted
    # Nobody waits then, so the six stays are six services.
    assert_mean(fit["service_rate[s, 1]"], (1 + 6) / (10 + 100 + 105 + 110 + 25 + 30 + 40))
    present = network.queue_lengths(fit, [12, 20, 50, 150], draws=2)
    assert (present.sel(station="s") == [3, 4, 3, 0]).all()
    with pytest.raises(QlibError, match="cannot produce"):
        network.fit(LOGS / "overtake.csv", THREE, overtaking=0)


@pytest.mark.parametrize("method", ["auto", "auxiliary"])
def test_jumpers_and_a_forgotten_task_are_told_apart_from_the_rest(method):
    rates = {"arrival_rate": 0.12, "service_rate": [0.2, 0.5]}
    tasks = network.simulate(network.tandem(), **rates, customers=150, seed=2).tasks
    ahead = tasks["end"].shift(2) - tasks["arrival"]
    jumpers = ahead[(ahead > 1) & (tasks.index < 100)].index[[0, -1]]
    tasks.loc[jumpers, "end"] = tasks["arrival"] + ahead / 2
    tasks.loc[120, "end"] += 5000
    fit = network.fit(tasks, network.tandem(), method=method, draws=50, chains=1, seed=1)
    first, second = jumpers + 1
    assert f"queues: task {first} and task {second}." in notes(fit)["overtaking"]
    assert "arrival only: task 121." in notes(fit)["overtaking"]
    assert_covers(fit["service_rate[1, 1]"], 0.2)
    assert "replay" not in notes(fit)


def test_a_log_full_of_overtaking_is_refused_or_is_a_misfit():
    tasks = network.simulate(THREE, arrival_rate=1, service_rate=1, customers=40, seed=1).tasks
    with pytest.raises(QlibError, match="Too many tasks break the order"):
        network.fit(tasks, DESK)
    assert notes(network.fit(tasks, DESK, overtaking=1, **QUICK))["overtaking"].severity == "misfit"


def test_bursts_are_named_and_predicted_from_the_logs_own_arrivals():
    log = pd.read_csv(LOGS / "bursts.csv")
    fit = network.fit(log, THREE, **QUICK)
    assert notes(fit)["bursts"].severity == "misfit"
    assert "bursts" not in notes(network.fit(log, THREE, check=False, **QUICK))
    options = {"draws": 50, "customers": 2000, "seed": 1}
    with pytest.warns(QlibWarning, match='bursts.*understate.*pattern="log"'):
        steady = network.predict(fit, **options)["mean_stay"]
    own = network.predict(fit, pattern="log", **options)["mean_stay"]
    stay = (log["end"] - log["arrival"]).mean()
    assert steady.max() < stay
    assert own.quantile(0.05) < stay < own.quantile(0.95)
    assert not network.predict(fit, servers={"s": 50}, **options).attrs["notes"]


@pytest.mark.parametrize("demand", [0.5, 1, 2])
def test_batches_in_the_logs_pattern_wait_as_in_closed_form(demand):
    # The k-th of a batch stays for k services. Each batch is a run, and demand scales its size.
    log = pd.DataFrame({"run": np.repeat(range(10), 4), "arrival": 0.0, "end": [1, 2, 3, 4.0] * 10})
    desk = Network(**DESK.to_dict(), service_rate={1: 1.0})
    fit = network.fit(log, desk, **QUICK)
    runs = network.predict(fit, pattern="log", demand=demand, draws=20, customers=2000, seed=1)
    stays = runs["mean_stay"]
    assert abs(stays.mean() - (4 * demand + 1) / 2) < 4.5 * stats.sem(stays)


def test_a_daily_peak_is_named():
    rng = np.random.default_rng(1)
    arrival = np.sort(1440 * rng.integers(0, 20, 600) + rng.normal(720, 120, 600))
    service = rng.exponential(9, 600)
    end = np.cumsum(service) + np.maximum.accumulate(arrival - np.cumsum(service) + service)
    origin = pd.Timestamp("2025-03-03")
    times = {"arrival": arrival, "end": end}
    log = pd.DataFrame({name: origin + pd.to_timedelta(own, "min") for name, own in times.items()})
    assert "understate" in notes(network.fit(log, DESK, **QUICK))["time_of_day"]


def test_thirty_patients_in_two_unlimited_stations():
    fit = network.fit(LOGS / "ed_ward.csv", WARD, seed=1)
    assert fit.trusted
    table = fit.summary()
    log = pd.read_csv(LOGS / "ed_ward.csv")
    for label, value in {
        "service_rate[ed, 1]": 1 / 4.08,
        "routing_probability[ed, 1, ward]": 0.37,
        "service_rate[ward, 1]": 1 / 189,
        "arrival_rate[1]": 29 / np.ptp(log["arrival"]),
    }.items():
        assert table.loc[label, "lower"] < value < table.loc[label, "upper"]
    present = network.queue_lengths(fit, [5, 100], draws=20, seed=1)
    inside = [((log["arrival"] < time) & (log["end"] > time)).sum() for time in (5, 100)]
    assert (present.sum("station") == inside).all()


def desk_and_ward():
    """A log in which the desk takes a thousandth of a stay, and its network."""
    stations = {"desk": {}, "ward": {"discipline": "infinite"}}
    net = Network(stations, entry="desk", routes={"desk": "ward", "ward": "exit"})
    rates = {"arrival_rate": 0.05, "service_rate": [10, 0.01]}
    return network.simulate(net, **rates, customers=100, observed=1, seed=1), net


def test_a_default_prior_that_holds_a_fast_station_down_is_named():
    (tasks, services), net = desk_and_ward()
    fit = network.fit(tasks, net, services, 1, **QUICK)
    assert fit["service_rate[desk, 1]"].max() < 10
    assert "at station desk" in notes(fit)["prior_conflict"]
    prior = network.Prior(service_rate=qlib.priors.Gamma(1, 0.01))
    fit = network.fit(tasks, net, services, 1, prior=prior, **QUICK)
    assert_covers(fit["service_rate[desk, 1]"], 10)
    assert "prior_conflict" not in notes(fit)


def test_a_crowd_at_an_unlimited_station_beside_a_queue_is_warned_of():
    (tasks, _), net = desk_and_ward()
    with pytest.warns(QlibWarning, match="pass one another at ward"):
        fit = network.fit(tasks[:8], net, max_states=1, draws=10, chains=1, seed=1)
    assert "crowded_network" in notes(fit)
    assert "crowded_network" not in notes(network.fit(tasks[:8], net, **QUICK))


def test_the_table_for_many_patients_matches_the_closed_form():
    first, second, admitted = 1 / 4, 1 / 190, 0.35
    values = {"service_rate": [first, second], "routing_probability": {("ed", 1, "ward"): admitted}}
    tasks = network.simulate(WARD, arrival_rate=6, **values, customers=2000, seed=1).tasks
    stay = tasks["end"] - tasks["arrival"]
    both = first * second / (first - second) * (np.exp(-second * stay) - np.exp(-first * stay))
    expected = np.log((1 - admitted) * first * np.exp(-first * stay) + admitted * both).sum()
    assert network.log_likelihood(tasks, WARD, **values) == pytest.approx(expected, abs=1e-5)


def unlimited(seed):
    description = random_description(np.random.default_rng(seed))
    stations = {name: {"discipline": "infinite"} for name in description["stations"]}
    return {**description, "stations": stations}


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from([0.0, 0.5, 1.0]))
def test_the_table_matches_the_forward_pass_on_random_networks(seed, observed):
    net = Network(**unlimited(seed))
    tasks, services = network.simulate(
        net, customers=40, runs=10, observed=observed, drain=False, seed=seed
    )
    model = Model.read(tasks, net, services, observed)
    exact, theta = Exact.whole(model, 1000), fixed_values(model.layout)[None]
    assert exact.log_likelihood(theta) == pytest.approx(exact._forward(theta), abs=1e-5)


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_tasks_taken_alone_match_enumeration_of_their_joint_states(seed):
    description = unlimited(seed)
    tasks = network.simulate(Network(**description), customers=3, seed=seed).tasks
    expected = np.log(Reference(description, 0.0).likelihood(tasks))
    assert network.log_likelihood(tasks, Network(**description)) == pytest.approx(expected, 1e-8)


def test_logged_starts_show_a_wrong_number_of_servers():
    arrival = np.cumsum(np.random.default_rng(1).exponential(1.0, 200))
    log = pd.DataFrame({"arrival": arrival, "start": arrival, "end": arrival + 2.5})
    found = notes(network.fit(log, DESK, **QUICK))
    assert {"overlapping_services", "service_shape", "replay"} <= set(found)
    waits = network.check(network.fit(log, DESK, **QUICK)).summary().loc["waits"]
    assert "overstates waits" in waits["meaning"]


def test_a_task_that_left_at_an_unknown_time_counts_only_as_an_arrival():
    log = pd.DataFrame({"arrival": [0, 1, 3, 9], "end": [2, 5, np.nan, 10]})
    log["outcome"] = ["served", "served", "abandoned", "served"]
    prior = network.Prior(
        service_rate=qlib.priors.Gamma(2, 3), arrival_rate=qlib.priors.Gamma(1, 2)
    )
    fit = network.fit(log, DESK, prior=prior, seed=1)
    assert "untimed_exits" in notes(fit)
    assert_mean(fit["service_rate[1, 1]"], (2 + 3) / (3 + 6))
    assert_mean(fit["arrival_rate[1]"], (1 + 3) / (2 + 10))
