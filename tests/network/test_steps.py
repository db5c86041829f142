"""Networks drafted from event logs, against logs that Ciw simulated and a real factory's."""

import ciw
import numpy as np
import pandas as pd
import pytest

import qlib
from qlib import QlibError, network
from qlib.network import Network
from tests.network.checks import assert_covers, assert_mean
from tests.network.event_logs import MEANS, ROUTES, workshop

pytestmark = pytest.mark.filterwarnings("ignore::qlib.QlibWarning")

BUSY = {"weld": {"servers": 3}, "cool": {"discipline": "infinite"}, "inspect": {"servers": 1}}


def codes(fit, severity=None):
    return {note.code for note in fit.notes if severity in (None, note.severity)}


def table(*rows):
    return pd.DataFrame(rows, columns=["task", "station", "start", "end"])


@pytest.fixture(scope="module")
def steps():
    return workshop(1500, seed=1)


@pytest.fixture(scope="module")
def fit(steps):
    return network.from_steps(steps, seed=1)


def test_servers_rates_and_routes_are_recovered(fit):
    drafted = fit.info["network"]
    assert {"cut": {"servers": 2}, **BUSY}.items() <= drafted["stations"].items()
    assert sorted(drafted["routes"]["inspect"]) == ["exit", "repair", "weld"]
    assert fit.trusted
    for station in ("cut", *BUSY):
        assert_covers(fit[f"service_rate[{station}, 1]"], 1 / MEANS[station])
    assert_covers(fit["routing_probability[inspect, 1, weld]"], ROUTES["inspect"]["weld"])
    assert_covers(fit["arrival_rate[1]"], 1.0)


@pytest.mark.parametrize(
    "columns", [["task", "station", "end"], ["task", "station", "end", "resource"]]
)
def test_completions_alone_give_the_servers_and_rates_after_the_first_station(steps, columns):
    fit = network.from_steps(steps[columns].sample(frac=1, random_state=1), seed=1)
    assert BUSY.items() <= fit.info["network"]["stations"].items()
    assert fit.trusted
    assert fit.info["untimed"] == ["cut"]
    assert {"untimed_stations", "completions_only"} <= codes(fit)
    for station in BUSY:
        assert_covers(fit[f"service_rate[{station}, 1]"], 1 / MEANS[station])


def test_a_saved_fit_answers_as_a_jackson_network_does(fit, steps, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = qlib.load(tmp_path / "fit.nc")
    assert network.check(loaded).summary().equals(network.check(fit).summary())
    load = network.utilisation(loaded).loc["weld"]
    assert abs(load["mean"] - 0.99 / 0.79 * 1.7 / 3) < 4 * load["sd"]
    stays = network.predict(loaded, pattern="log", draws=30, customers=100, seed=1)["mean_stay"]
    tasks = steps.groupby("task").agg({"start": "min", "end": "max"})
    # The log leaves out the wait for the first step, which in an M/M/2 queue at 60% is 0.675.
    assert abs(stays.mean() - 0.675 - (tasks["end"] - tasks["start"]).mean()) < 4 * stays.std()
    inside = ((tasks["start"] <= 500) & (tasks["end"] > 500)).sum()
    assert (network.queue_lengths(loaded, [500], draws=2).sum("station") == inside).all()
    with pytest.raises(QlibError, match="no evidence"):
        network.log_evidence(loaded)


def test_the_draft_is_saved_and_an_edited_one_is_fitted_and_checked(fit, steps, tmp_path):
    path = tmp_path / "draft.toml"
    network.from_steps(steps, save_to=path, check=False, draws=10)
    assert network.read_network(path) == Network(**fit.info["network"])
    assert path.read_text().startswith("version = 1\n")
    again = network.from_steps(steps, seed=1, network=path)
    assert again.posterior.equals(fit.posterior)
    draft = path.read_text()
    for servers, code in ((1, "overlapping_services"), (9, "unexplained_waits")):
        path.write_text(draft.replace("servers = 3", f"servers = {servers}"))
        assert code in codes(network.from_steps(steps, seed=1, network=path), "misfit")
    path.write_text(draft.replace('"weld", "repair"]', '"repair"]'))
    with pytest.raises(QlibError, match="do not allow: inspect to weld"):
        network.from_steps(steps, network=path)


def test_the_posterior_is_conjugate_and_counts_a_step_in_progress():
    log = table(
        ("p", "a", 0, 2), ("p", "a", 2, 5), ("q", "a", 5, 6), ("q", "b", 6, 8), ("r", "a", 7, None)
    )
    prior = network.Prior(service_rate=qlib.priors.Gamma(2, 3))
    fit = network.from_steps(log, seed=1, prior=prior)
    assert_mean(fit["service_rate[a, 1]"], (2 + 3) / (3 + 6 + 1))
    assert_mean(fit["routing_probability[a, 1, exit]"], 1 / 3)
    bounded = Network(**fit.info["network"], service_rate={"a": {"upper": 0.3}})
    assert network.from_steps(log, seed=1, network=bounded)["service_rate[a, 1]"].max() < 0.3


def test_awkward_names_and_rare_activities_still_give_a_file(tmp_path):
    names = ["Mark as done", "exit", 'say "hi"', "rare", "rarer"]
    rows = [
        (task, name, 9 * task + k, 9 * task + k + 0.5)
        for task in range(6)
        for k, name in enumerate(names[: 5 - min(task, 2)])
    ]
    fit = network.from_steps(table(*rows), seed=1, most_stations=4, save_to=tmp_path / "n.toml")
    stations = network.read_network(tmp_path / "n.toml").stations
    assert stations == ["Mark_as_done", "(exit)", 'say "hi"', "(other)"]
    assert {"renamed_stations", "pooled_stations", "rare_stations"} <= codes(fit)
    again = network.from_steps(table(*rows), seed=1, network=tmp_path / "n.toml")
    assert again.posterior.equals(fit.posterior)


def test_steady_services_and_closed_nights_are_misfits_that_name_their_cause(steps):
    steady = network.from_steps(workshop(600, 1, ciw.dists.Deterministic), seed=1)
    (note,) = (note for note in steady.notes if note.code == "service_shape")
    assert note.severity == "misfit"
    assert "overstates" in note
    first = steps.groupby("task")["start"].transform("min")
    late = 20.0 * (steps["start"] > first)
    delayed = steps.assign(start=steps["start"] + late, end=steps["end"] + late)
    assert {"unexplained_waits", "replay"} <= codes(network.from_steps(delayed, seed=1), "misfit")


def test_routes_with_a_memory_are_noted():
    rng, rows = np.random.default_rng(1), []
    for task in range(200):
        times = 50.0 * task + np.cumsum(rng.exponential(1, 4))
        route = ("a", "hub", "x") if task % 2 else ("b", "hub", "y")
        rows += zip([task] * 3, route, times[:-1], times[1:], strict=True)
    assert "route_memory" in codes(network.from_steps(table(*rows), seed=1))


def test_logs_that_say_nothing_are_refused(steps):
    with pytest.raises(QlibError, match="read_steps"):
        network.from_steps(qlib.read_log(steps))
    with pytest.raises(QlibError, match="at least two tasks"):
        network.from_steps(table((1, "a", 0, 1), (1, "b", 1, 2)))
    with pytest.raises(QlibError, match="takes any time"):
        network.from_steps(table((1, "a", None, 1), (2, "b", None, 2)))


def test_the_factory_converges_and_says_why_it_does_not_fit(public_data):
    steps = qlib.read_steps(public_data / "factory" / "steps.csv")
    fit = network.from_steps(steps, seed=1, unit="h")
    assert fit.converged
    assert not fit.trusted
    assert {"parallel_steps", "unexplained_waits", "replay"} <= codes(fit, "misfit")
    assert fit.posterior.sizes["station"] == 24
    turning = steps[steps["station"] == "Turning & Milling"]
    hours = (turning["end"] - turning["start"]).mean() / pd.Timedelta("1h")
    assert_covers(fit["service_rate[Turning & Milling, 1]"], 1 / hours)
