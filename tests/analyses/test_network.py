"""What the network report decides, and the report itself on users' files."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qlib
from qlib import QlibError, network, show
from qlib._core.key_figures import as_figure, moved
from qlib.analyses.network import analyse, example
from tests.network.event_logs import workshop

pytestmark = pytest.mark.filterwarnings("ignore::qlib.QlibWarning")

SHOP = network.Network(
    {"till": {}, "packing": {"servers": 2}},
    entry="till",
    routes={"till": "packing", "packing": "exit"},
)
# The till's load is 0.2, and that of packing 0.5.
RATES = {"arrival_rate": 0.2, "service_rate": [1.0, 0.2]}


def dated(minutes, zone=None):
    start = pd.Timestamp("2025-03-03 08:00", tz=zone)
    return start + pd.to_timedelta((60 * minutes).round(2), "s")


@pytest.fixture(scope="module")
def shop():
    return network.simulate(SHOP, **RATES, customers=120, observed=0.5, seed=1)


@pytest.fixture(scope="module")
def analysis(shop):
    tasks, services = shop
    zone = "Europe/Paris"
    log = tasks.assign(arrival=dated(tasks["arrival"], zone), end=dated(tasks["end"], zone))
    services = services.assign(time=dated(services["time"], zone))
    return analyse(log, network=SHOP, services=services, observed=0.5, growth=1.1, draws=150)


def test_the_changes_are_tried_at_the_busiest_station(analysis):
    assert analysis.busiest == "packing"
    now, *changed = (run["utilisation"] for run in analysis.what_if.values())
    for load, factors in zip(changed, ([1.1, 1.1], [1, 1 / 1.25], [1, 2 / 3]), strict=True):
        np.testing.assert_allclose(load, now * np.array(factors))


def test_the_stays_and_estimates_are_those_of_the_log_and_the_fit(analysis, shop):
    assert analysis.finished == analysis.classes.loc[1, "tasks"] == 120
    stays = shop.tasks["end"] - shop.tasks["arrival"]
    assert analysis.mean_stay == pytest.approx(stays.mean(), abs=1e-3)
    times = 1 / analysis.fit["service_rate"]
    assert analysis.mean_work == pytest.approx(float(times.sum("station").mean()))
    row = analysis.estimates().set_index("station").loc["packing"]
    assert row["what"] == "mean service (minutes)"
    expected = np.quantile(times.sel(station="packing"), [0.5, 0.05, 0.95])
    assert row[["estimate", "lower", "upper"]].tolist() == pytest.approx(expected)


def test_the_queues_are_drawn_round_the_longest_stay_in_the_logs_zone(analysis, shop):
    tasks, times = shop.tasks, analysis.worst_queues.indexes["time"]
    assert str(times.tz) == "Europe/Paris"
    arrival, end = (dated(tasks[name], times.tz) for name in ("arrival", "end"))
    longest = (end - arrival).idxmax()
    assert times[0] < arrival[longest] < end[longest] < times[-1]
    inside = [((arrival <= time) & (time < end)).sum() for time in times]
    assert (analysis.worst_queues.sum("station") == np.array(inside)).all()


def test_with_no_queue_there_is_no_bottleneck_and_a_misfit_is_noted():
    net = network.Network({1: {"discipline": "infinite"}}, entry=1, routes={1: "exit"})
    arrival = np.cumsum(np.random.default_rng(1).exponential(5, 150))
    found = analyse(pd.DataFrame({"arrival": arrival, "end": arrival + 1}), network=net, draws=50)
    assert (found.busiest, len(found.what_if), found.well_determined) == (None, 2, False)
    assert [note.code for note in found.notes] == ["replay", "not_converged"]


def test_bad_settings_are_named():
    given = example(1)
    with pytest.raises(QlibError, match="which network"):
        analyse(given.log)
    with pytest.raises(QlibError, match="growth"):
        analyse(**given._asdict(), growth=-1)


def assert_report(folder, tasks, parameters, *phrases):
    tasks.to_csv(folder / "log.csv", index=False)
    page = qlib.report("network", folder / "log.csv", {**parameters, "draws": 50}, output=folder)
    text, loads = page.read_text("utf-8"), pd.read_csv(page.with_suffix(".utilisation.csv"))
    for phrase in (*phrases, f"takes up {loads['mean'].max():.0%} of"):
        assert phrase in text


def test_the_report_on_plain_numbers_and_a_built_in_network(tmp_path):
    rates = {"arrival_rate": 0.1, "service_rate": [0.2, 0.5]}
    tasks = network.simulate(network.tandem(), **rates, customers=60, seed=1).tasks
    stay = show.number((tasks["end"] - tasks["arrival"]).mean())
    phrases = "The busiest station is 1", "The 60 finished tasks", f"{stay} time units"
    assert_report(tmp_path, tasks, {"network": "tandem"}, *phrases)


def test_the_report_on_dated_runs_with_files_of_network_services_and_windows(tmp_path):
    tasks, services = network.simulate(SHOP, **RATES, duration=200, runs=2, observed=0.5, seed=1)
    stay = show.number((tasks["end"] - tasks["arrival"]).mean())

    def stamps(table, name):
        return dated(table[name] + 1440 * (table["run"] - 1))

    files = {"network": "shop.toml", "services": "moves.csv", "windows": "open.csv"}
    files = {name: str(tmp_path / file) for name, file in files.items()}
    SHOP.save(files["network"])
    services.assign(time=stamps(services, "time")).to_csv(files["services"], index=False)
    days = pd.DataFrame({"run": [1, 2], "start": 0.0, "end": 200.0})
    days = days.assign(start=stamps(days, "start"), end=stamps(days, "end"))
    days.to_csv(files["windows"], index=False)
    tasks = tasks.assign(arrival=stamps(tasks, "arrival"), end=stamps(tasks, "end"))
    phrases = "The busiest station is packing", f"{stay} minutes", "SHA-256 of open.csv"
    assert_report(tmp_path, tasks, {**files, "observed": 0.5}, *phrases)


def test_bursts_are_answered_with_the_logs_own_arrivals():
    logs = Path(__file__).parents[1] / "network" / "logs"
    found = analyse(logs / "bursts.csv", network=logs / "three.toml", draws=200)
    stays = found.what_if["As now"]["mean_stay"]
    assert found.pattern == "log"
    assert stays.quantile(0.05) < found.mean_stay < stays.quantile(0.95)


def test_key_figures_hold_across_seeds_and_move_with_the_rates():
    def figures(steps, seed):
        found = analyse(steps, seed=seed).key_figures()
        return {name: as_figure(name, figure) for name, figure in found.items()}

    steps = workshop(200, seed=1).query("station != 'repair'")
    saved = figures(steps, 1)
    assert moved(saved, figures(steps, 2)).empty
    slower = steps.assign(start=1.05 * steps["start"], end=1.05 * steps["end"])
    assert "service rate at weld" in moved(saved, figures(slower, 1)).index


def test_the_report_on_an_event_log_saves_a_draft_that_can_be_edited(tmp_path):
    steps = workshop(150, seed=1)
    steps = steps.assign(start=dated(steps["start"]), end=dated(steps["end"]))
    steps = steps.set_axis(["Case ID", "Activity", "Start", "Complete", "Resource"], axis=1)
    assert_report(tmp_path, steps, {}, "drafted from the log", "The 150 finished tasks")
    (draft,) = tmp_path.glob("*.network.toml")
    draft.write_text(draft.read_text().replace("servers = 3", "servers = 4"))
    edited = analyse(tmp_path / "log.csv", network=draft, draws=50)
    assert edited.from_steps and not edited.drafted
    assert edited.network.to_dict()["stations"]["weld"] == {"servers": 4}
