"""The paper's figures, our corrections to it, and the public data."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import qlib
from qlib import network
from qlib.network._auxiliary import sampler
from qlib.network._description.values import assign
from qlib.network._fitting.engines import Auxiliary
from qlib.network._fitting.model import Model
from tests.network.checks import assert_mean


def test_the_indicators_of_the_density_with_virtual_jumps_are_swapped():
    """One task crosses a tandem. At which of four ticks does the sampler move it on?"""
    first, second, omega, ticks, draws = 0.2, 0.5, 0.8, 4, 2000
    model = Model.read(pd.DataFrame({"arrival": [0.0], "end": [5.0]}), network.tandem())
    theta = assign(model.layout, {"service_rate": [first, second], "arrival_rate": 1.0})
    engine = Auxiliary(model, np.arange(1), 0.0, 2.0, 100)
    arrives, moves_on, leaves = engine.path
    grid = np.array([arrives, *[moves_on] * ticks, leaves])
    grid[:, sampler.TIME] = np.arange(ticks + 2)
    workspace, rates, rng = engine.workspace(), model.rates(theta), np.random.default_rng(1)
    counts = np.zeros(ticks)
    for _ in range(draws):
        assert sampler.resample(model.rules, model.line.events, grid, rates, omega, workspace, rng)
        counts += grid[1:-1, sampler.ROUTE] != sampler.VIRTUAL

    def p_value(virtual_at_first, virtual_at_second):
        # The real move has the same weight at every tick, so only the virtual ones matter.
        weights = virtual_at_first ** np.arange(ticks) * virtual_at_second ** np.arange(ticks)[::-1]
        return stats.chisquare(counts, draws * weights / weights.sum()).pvalue

    assert p_value(omega - first, omega - second) > 1e-4  # Ω + Q(x, x)
    assert p_value(-first, -second) < 1e-12  # Q(x, x), as printed


def test_uniformization_gives_the_transient_law():
    net = network.Network([1], entry=1, routes={1: "exit"}, arrival_rate=1.0, service_rate={1: 1.5})
    paths = [network.uniformize(net, duration=2, dominating_rate=4, seed=k) for k in range(250)]
    inside = [np.sum(path["from"] == "entry") - np.sum(path["to"] == "exit") for path in paths]
    generator = np.eye(30, k=1) + 1.5 * np.eye(30, k=-1)
    law = linalg.expm(2 * (generator - np.diag(generator.sum(axis=1))))[0]
    assert abs(np.mean(inside) - law @ np.arange(30)) < 4.5 * stats.sem(inside)
    assert abs(np.mean([len(path) for path in paths]) - 8) < 4.5 * np.sqrt(8 / 250)
    with pytest.raises(qlib.QlibError, match=r"at least .* 2\.5"):
        network.uniformize(net, duration=2, dominating_rate=2)


def test_one_iteration_keeps_what_is_logged_or_pinned():
    tasks = pd.DataFrame({"task": ["a", "b"], "arrival": [0.0, 1.0], "end": [14.0, 19.0]})
    changed = 0
    for seed in range(10):
        before, after = network.one_iteration(
            tasks, network.tandem(), service_rate=[0.2, 0.5], seed=seed
        )
        kept, moves = before["logged"] | before["pinned"], ["time", "task", "from", "to"]
        assert before.loc[kept, moves].equals(after.loc[kept, moves])
        assert after.loc[after["from"] == "1", "task"].tolist() == ["a", "b"]
        changed += not before[moves].equals(after[moves])
    assert changed


def test_table_4_follows_from_table_3():
    description = network.feedback().to_dict()
    description.update(service_rate={1: 3.397, 2: 0.587}, parameters={})
    description["routes"]["1"] = {"exit": 0.25, 2: 0.75}
    tasks = pd.DataFrame({"arrival": [0.0, 1.0], "end": [2.0, 3.0]})
    fit = network.fit(tasks, network.Network(**description), draws=300, seed=1)
    admission = network.completion_times(fit).loc[1, "mean"]
    assert admission == pytest.approx(1 / 3.397 + 0.75 * (1 / 0.587 + 1 / 3.397))
    assert admission == pytest.approx(1.796, abs=0.005)


def test_the_bottleneck_data_give_the_reference_posterior(public_data):
    folder = public_data / "bottleneck"
    tasks, services = folder / "tasks.csv", folder / "services_half.csv"
    fit = network.fit(tasks, network.bottleneck(), services=services, observed=0.5, seed=1)
    means = [[0.323, 0.250, 0.188], [0.713, 0.508, 0.306], [1.573, 1.192, 0.682]]
    sds = [[0.020, 0.018, 0.017], [0.053, 0.040, 0.028], [0.085, 0.068, 0.047]]
    assert fit.converged
    for station, task_class in np.ndindex(3, 3):
        draws = fit.posterior["service_rate"].sel(station=station + 1, task_class=task_class + 1)
        mean, sd = means[station][task_class], sds[station][task_class]
        # The reference values are rounded, and are Monte Carlo estimates too.
        assert_mean(draws, mean, slack=0.0005 + 0.05 * sd)
        assert_mean((draws - mean) ** 2, sd**2, slack=0.001 * sd + 0.05 * sd**2)


def test_the_bottleneck_runs_overstate_the_arrival_rate(public_data):
    """The paper times each run from 0 to its last exit, which gives 0.25 for a true 0.18."""
    tasks = pd.read_csv(public_data / "bottleneck/tasks.csv")
    services = pd.read_csv(public_data / "bottleneck/services_all.csv")
    windows = tasks.groupby("run", as_index=False)["end"].max().assign(start=0.0)
    fit = network.fit(tasks, network.bottleneck(), services, 1.0, windows=windows, seed=1)
    total = fit["arrival_rate"].sum("task_class")
    assert total.mean() == pytest.approx(1281 / 5083, abs=0.002)
    assert total.min() > 0.2


def test_the_web_server_gives_its_measured_utilisation(public_data):
    folder = public_data / "web-server"
    parts = [
        pd.read_csv(folder / f"experiment1_WC{task_class}_RESPONSE_TIME.csv", names=["end", "stay"])
        for task_class in range(3)
    ]
    log = pd.concat(parts, keys=range(3), names=["class"]).reset_index(level=0)
    log = log.assign(arrival=log["end"] - log["stay"], task=np.arange(len(log))).drop(
        columns="stay"
    )
    for name in ("arrival", "end"):
        log[name] = pd.to_datetime((1000 * log[name]).round(), unit="ms")
    server = network.Network(
        {"cpu": {"discipline": "ps"}}, entry="cpu", routes={"cpu": "exit"}, classes=range(3)
    )
    fit = network.fit(log, server, unit="ms", draws=500, chains=2, seed=1)
    demands = network.completion_times(fit)
    assert np.all(abs(demands["mean"] - [23.3, 126.8, 75.4]) < 0.05 + 0.25 * demands["sd"])
    assert network.utilisation(fit).loc["cpu", "mean"] == pytest.approx(0.492, abs=0.0015)
