"""`fit` as users call it, and the answers drawn from its result."""

import pickle
from concurrent.futures import Executor, Future

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import qlib
from qlib import QlibError, QlibWarning, network
from qlib.network import Network
from tests.network.checks import assert_covers, assert_mean
from tests.network.reference import Reference, random_description

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not mixed")

QUICK = {"draws": 100, "chains": 2, "seed": 1}
TRUTH = {
    "arrival_rate": [0.3, 0.15],
    "service_rate": [[3.0, 3.0], [0.9, 0.6]],
    "routing_probability": {(1, 1, "exit"): 0.3, (1, 2, "exit"): 0.6},
}
UNORDERED = Network([1, 2], entry=1, routes={1: 2, 2: "exit"})


@pytest.fixture(scope="module")
def shifts():
    return network.simulate(
        network.feedback(2), **TRUTH, duration=20, runs=120, drain=False, seed=1
    )


@pytest.fixture(scope="module")
def fit(shifts):
    return network.fit(shifts.tasks, network.feedback(2), windows=(0, 20), chains=2, seed=1)


@pytest.fixture(scope="module")
def short():
    rates = {"arrival_rate": 0.12, "service_rate": [0.2, 0.5]}
    return network.simulate(network.tandem(), **rates, customers=60, observed=0.5, seed=1)


def test_the_feedback_network_is_recovered_from_runs_cut_short(fit, shifts):
    assert shifts.tasks["end"].isna().sum() > 50
    assert fit.converged
    assert (fit.info["method"], fit.notes) == ("exact", ())
    assert fit["service_rate"].dims == ("chain", "draw", "station", "task_class")
    assert fit.posterior["task_class"].to_numpy().tolist() == [1, 2]
    for task_class in (1, 2):
        assert_covers(fit[f"service_rate[1, {task_class}]"], 3.0)
        assert_covers(
            fit[f"service_rate[2, {task_class}]"], TRUTH["service_rate"][1][task_class - 1]
        )
        assert_covers(fit[f"arrival_rate[{task_class}]"], TRUTH["arrival_rate"][task_class - 1])
        assert_covers(fit[f"routing_probability[1, {task_class}, exit]"], 0.3 * task_class)


def test_a_reloaded_fit_gives_the_same_answers(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = qlib.load(tmp_path / "fit.nc")
    for answer in (
        network.completion_times,
        network.utilisation,
        lambda fit: network.predict(fit, draws=3, customers=500, seed=1),
        lambda fit: network.replay(fit, draws=3, seed=1),
        lambda fit: network.queue_lengths(fit, [5, 10], run=2, draws=3, seed=1),
    ):
        assert answer(loaded).equals(answer(fit))


def test_utilisation_follows_the_traffic_equations(fit):
    flow = fit["arrival_rate"] * fit["routing_probability"].sel(station=1, to="2")
    doctor = (flow / fit["service_rate"].sel(station=2)).sum("task_class")
    table = network.utilisation(fit)
    assert_mean(doctor, table.loc[2, "mean"])
    assert table.loc[2, "p_bottleneck"] > 0.99


def test_the_evidence_picks_the_true_network(fit, shifts):
    tasks = shifts.tasks[shifts.tasks["run"] <= 40]
    alone = Network({1: {"discipline": "ps"}}, entry=1, routes={1: "exit"}, classes=[1, 2])
    queue = Network([1], entry=1, routes={1: "exit"}, classes=[1, 2])
    true = Network(**{**network.feedback(2).to_dict(), "parameters": ["buffer"]})
    true = Network(**{**true.to_dict(), "service_rate": {1: "buffer"}})
    table = network.compare(tasks, {"true": true, "alone": alone, "queue": queue}, **QUICK)
    assert table["probability"].idxmax() == "true"
    assert table.loc["queue", "log_evidence"] == -np.inf


def test_the_evidence_of_one_station_is_the_gamma_integral():
    net = Network([1], entry=1, routes={1: "exit"}, service_rate={1: {"shape": 2, "rate": 3}})
    fit = network.fit(pd.DataFrame({"arrival": [0, 1, 9], "end": [2, 5, 10]}), net, seed=1)
    found = network.log_evidence(fit)
    assert abs(found.value - np.log(3**2 * 24 / (3 + 6) ** 5)) < 4.5 * found.error < 0.05


@pytest.fixture(scope="module")
def known():
    """A Jackson network with nothing unknown, so that what-if runs have closed forms."""
    net = Network(
        [1, 2], entry=1, routes={1: 2, 2: "exit"}, arrival_rate=1.0, service_rate={1: 2.0, 2: 4.0}
    )
    return network.fit(network.simulate(net, customers=5, seed=1).tasks, net, **QUICK)


@pytest.mark.parametrize(
    ("change", "stay"),
    [
        ({}, 1 + 1 / 3),
        ({"demand": 1.2}, 1 / 0.8 + 1 / 2.8),
        ({"demand": {1: 0.5}}, 1 / 1.5 + 1 / 3.5),
        ({"speed": {1: 1.5}}, 1 / 2 + 1 / 3),
        ({"servers": {1: 2}}, 0.5 / (1 - 0.25**2) + 1 / 3),
    ],
)
def test_what_if_runs_match_jackson_networks(known, change, stay):
    runs = network.predict(known, draws=30, seed=1, **change)
    assert abs(runs["mean_stay"].mean() - stay) < 4.5 * stats.sem(runs["mean_stay"])
    rate = runs["utilisation"].sel(station=2) * 4
    assert (runs["present"].sum("station") / rate).mean() == pytest.approx(stay, rel=0.02)


def test_an_overloaded_draw_has_no_finite_stay(known):
    runs = network.predict(known, demand=2.5, draws=2)
    assert not runs["stable"].any()
    assert np.isinf(runs["mean_stay"]).all()


def test_a_faster_station_leaves_one_that_shares_its_rate_alone():
    net = Network(**UNORDERED.to_dict(), service_rate={1: "both", 2: "both"}, parameters=["both"])
    tasks, _ = network.simulate(net, arrival_rate=1, service_rate=3, customers=200, seed=1)
    load = network.predict(network.fit(tasks, net, **QUICK), speed={1: 2}, draws=2)["utilisation"]
    np.testing.assert_allclose(load.sel(station=2), 2 * load.sel(station=1))


@pytest.mark.parametrize(("max_states", "draws"), [(20_000, 1000), (1, 150)])
def test_past_queues_match_enumeration(max_states, draws):
    description = random_description(np.random.default_rng(3))
    net, reference = Network(**description), Reference(description, 0.0)
    tasks = network.simulate(net, customers=3, seed=3).tasks
    time = tasks["arrival"].iloc[1] + 0.3
    whole = reference.likelihood(tasks)
    chance = reference.likelihood(tasks, look=(time, lambda state: not state[0])) / whole
    fit = network.fit(tasks, net, max_states=max_states, draws=draws, chains=1, seed=1)
    present = network.queue_lengths(fit, [-1, time, 1e6], draws=draws, seed=1)
    assert 0.05 < chance < 0.95
    assert_mean(present.sel(time=time, station="a") == 0, chance)
    inside = np.sum((tasks["arrival"] < time) & (tasks["end"] > time))
    assert (present.sum("station") == [0, inside, 0]).all()


def test_past_queues_need_a_run_and_stop_where_the_log_does(fit, shifts):
    run = shifts.tasks.loc[shifts.tasks["end"].isna(), "run"].iloc[0]
    present = network.queue_lengths(fit, [19.999, 21], run=run, draws=2).sum(
        "station", skipna=False
    )
    assert (present[:, 0] > 0).all()
    assert present[:, 1].isnull().all()
    with pytest.raises(QlibError, match="run="):
        network.queue_lengths(fit, [5])


def test_replays_resemble_a_log_that_the_model_made(fit):
    stays = network.replay(fit, draws=60, seed=1)
    means = stays["simulated"].mean("record")
    assert abs(means.mean() - stays["logged"].mean()) < 4.5 * means.std()


class Pickling(Executor):
    """Runs each task on a copy, as another process would."""

    def submit(self, function, *arguments):
        function, arguments = pickle.loads(pickle.dumps((function, arguments)))
        future = Future()
        future.set_result(pickle.loads(pickle.dumps(function(*arguments))))
        return future


@pytest.mark.parametrize("options", [{}, {"method": "auxiliary"}, {"max_states": 2}])
def test_one_seed_gives_one_result_anywhere(short, options):
    here, there = (
        network.fit(short.tasks, network.tandem(), short.services, 0.5, **QUICK, **options, **more)
        for more in ({}, {"executor": Pickling()})
    )
    xr.testing.assert_identical(here.posterior, there.posterior)


def test_files_dates_and_units_only_rescale_the_rates(short, tmp_path):
    origin, (tasks, services) = pd.Timestamp("2026-03-02"), short
    tasks.assign(
        arrival=origin + pd.to_timedelta(tasks["arrival"], "min").dt.round("us"),
        end=origin + pd.to_timedelta(tasks["end"], "min").dt.round("us"),
    ).to_csv(tmp_path / "tasks.csv", index=False)
    times = origin + pd.to_timedelta(services["time"], "min").dt.round("us")
    services.assign(time=times).to_csv(tmp_path / "services.csv", index=False)
    UNORDERED.save(tmp_path / "net.toml")
    paths = (str(tmp_path / name) for name in ("tasks.csv", "net.toml", "services.csv"))
    hours = network.fit(*paths, 0.5, unit="h", seed=1)
    minutes = network.fit(tasks, UNORDERED, services, 0.5, seed=2)
    for label in minutes.summary().index:
        assert_mean(
            hours[label] / 60 - minutes[label][:, :600].mean(), 0, 0.15 * minutes[label].std()
        )
    assert hours["service_rate"].attrs["units"] == "per hour"
    assert network.queue_lengths(hours, "2026-03-02 01:00", draws=2).sizes["time"] == 1


def test_rounded_stamps_move_the_rates_little():
    tasks, _ = network.simulate(network.feedback(2), **TRUTH, customers=800, seed=1)
    rounded = tasks.assign(arrival=tasks["arrival"].round(1), end=tasks["end"].round(1))
    assert (rounded["arrival"] == rounded["end"]).sum() > 10
    fine, coarse = (
        network.fit(log, network.feedback(2), draws=400, chains=1, seed=1).summary()
        for log in (tasks, rounded)
    )
    assert (abs(fine["mean"] - coarse["mean"]) < 0.6 * fine["sd"]).all()


def test_long_ties_are_split_and_coarse_stamps_noted():
    tasks = pd.DataFrame({"task": range(20), "arrival": 0, "end": np.arange(20)[::-1] // 3})
    net = Network(**UNORDERED.to_dict(), service_rate={2: 10.0})
    notes = " ".join(network.fit(tasks, net, **QUICK).notes)
    assert "shared by more than 6" in notes
    assert "coarse" in notes


@pytest.mark.parametrize("method", ["exact", "auxiliary"])
def test_a_tandem_with_no_order_is_flagged(short, method):
    with pytest.warns(QlibWarning, match="cannot be identified: exchanging stations 1 and 2"):
        fit = network.fit(short.tasks, UNORDERED, method=method, **QUICK)
    assert "cannot be identified" in fit.notes[0]


def test_parallel_stations_with_unknown_shares_are_flagged(short):
    net = Network([1, 2], entry=[1, 2], routes={1: "exit", 2: "exit"})
    with pytest.warns(QlibWarning, match="exchanging stations 1 and 2"):
        network.fit(short.tasks, net, **QUICK)


def test_logged_services_identify_a_tandem(short):
    fit = network.fit(short.tasks, UNORDERED, short.services, 0.5, **QUICK)
    assert not any("identif" in note for note in fit.notes)


def test_a_class_that_never_came_is_flagged(shifts):
    with pytest.warns(QlibWarning, match="cannot identify the service rate of class 3"):
        network.fit(shifts.tasks[shifts.tasks["run"] < 20], network.feedback(3), **QUICK)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t, s: {"observed": 0.0}, "go together"),
        (lambda t, s: {"services": None}, "go together"),
        (lambda t, s: {"observed": 50}, "between 0 and 1"),
        (lambda t, s: {"observed": 1.0}, "whether `observed` is really 1"),
        (lambda t, s: {"method": "fast"}, "Unknown method"),
        (lambda t, s: {"network": {}}, "must be a Network"),
        (lambda t, s: {"p": 1.0}, "never change"),
        (lambda t, s: {"omega": 1.0}, "never change"),
        (lambda t, s: {"log": t.assign(task=1)}, "Task 1 appears twice"),
        (lambda t, s: {"log": t.drop(columns="task")}, "needs a `task` column"),
        (lambda t, s: {"log": t.assign(**{"class": t["task"]})}, "Unknown class '2'"),
        (lambda t, s: {"services": s.assign(task=999)}, "task 999"),
        (lambda t, s: {"services": s.assign(station=7)}, "Unknown station '7'"),
        (lambda t, s: {"services": s.assign(time=0.0)}, "outside their task's stay"),
        (lambda t, s: {"windows": (0, 10)}, "arrive outside"),
        (lambda t, s: {"windows": (10, 0)}, "start before"),
        (lambda t, s: {"windows": 10}, "pair"),
    ],
)
def test_bad_input_is_explained(short, change, message):
    arguments = {"log": short.tasks, "network": network.tandem(), "services": short.services}
    with pytest.raises(QlibError, match=message):
        network.fit(**{**arguments, "observed": 0.5, **QUICK, **change(*short)})
