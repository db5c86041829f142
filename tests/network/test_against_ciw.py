"""The simulator and both engines against Ciw, an independent simulator."""

from functools import cache

import ciw
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from qlib import network
from tests.network.checks import assert_covers

pytestmark = pytest.mark.filterwarnings("ignore::qlib.QlibWarning")

ARRIVALS = {"x": 0.4, "y": 0.25}
FIRST = {"x": 3.0, "y": 2.0}
REPEAT = 0.2
SECOND = {
    "fcfs": ({}, {"x": 2.5, "y": 1.5}),
    "servers": ({"servers": 2}, {"x": 1.2, "y": 0.6}),
    "ps": ({"discipline": "ps"}, {"x": 2.5, "y": 1.5}),
    "infinite": ({"discipline": "infinite"}, {"x": 1.2, "y": 0.6}),
}


def our_network(kind, repeat):
    """Two stations. With `repeat`, a task may go round again, and then does so as class y."""
    routes = {1: 2, 2: {"1 as y": "repeat", "exit": "?"} if repeat else "exit"}
    return network.Network(
        {1: {}, 2: SECOND[kind][0]},
        entry=1,
        routes=routes,
        classes=["x", "y"],
        parameters=["repeat"] if repeat else [],
    )


@cache
def ciw_log(kind, repeat, until):
    settings, second = SECOND[kind]
    exponential = ciw.dists.Exponential
    keep = {
        task_class: {other: float(task_class == other) for other in "xy"} for task_class in "xy"
    }
    model = ciw.create_network(
        arrival_distributions={
            task_class: [exponential(ARRIVALS[task_class]), None] for task_class in "xy"
        },
        service_distributions={
            task_class: [exponential(FIRST[task_class]), exponential(second[task_class])]
            for task_class in "xy"
        },
        number_of_servers=[
            1,
            float("inf") if "discipline" in settings else settings.get("servers", 1),
        ],
        routing={task_class: [[0.0, 1.0], [repeat, 0.0]] for task_class in "xy"},
        class_change_matrices=[keep, {task_class: {"x": 0.0, "y": 1.0} for task_class in "xy"}],
    )
    ciw.seed(1)
    run = ciw.Simulation(model, node_class=[ciw.Node, ciw.PSNode if kind == "ps" else ciw.Node])
    run.simulate_until_max_time(until)
    visits = pd.DataFrame(run.get_all_records()).sort_values("exit_date")
    by_task = visits.groupby("id_number")
    tasks = pd.DataFrame(
        {
            "class": by_task["original_customer_class"].first(),
            "arrival": by_task["arrival_date"].min(),
            "end": by_task["exit_date"].max().where(by_task["destination"].last() == -1),
        }
    ).reset_index(names="task")
    unrecorded = [
        (task.id_number, task.customer_class, task.arrival_date, np.nan)
        for task in run.nodes[1].all_individuals
        if not task.data_records
    ]
    tasks = pd.DataFrame(
        [*tasks.itertuples(index=False, name=None), *unrecorded], columns=tasks.columns
    )
    inner = visits[visits["destination"] != -1].set_axis(range(np.sum(visits["destination"] != -1)))
    inner = inner[np.random.default_rng(1).random(len(inner)) < 0.5]
    names = {"id_number": "task", "node": "station", "exit_date": "time"}
    return tasks, inner[list(names)].rename(columns=names)


@pytest.mark.parametrize("kind", SECOND)
def test_the_simulator_gives_the_same_stays(kind):
    ours, _ = network.simulate(
        our_network(kind, REPEAT),
        arrival_rate=ARRIVALS,
        service_rate=[list(FIRST.values()), list(SECOND[kind][1].values())],
        routing_probability={(2, task_class, "exit"): 1 - REPEAT for task_class in "xy"},
        customers=200_000,
        seed=1,
    )
    for task_class in "xy":
        mine, theirs = (
            (log["end"] - log["arrival"])[log["class"] == task_class].dropna().to_numpy()
            for log in (ours, ciw_log(kind, REPEAT, 5000)[0])
        )
        for shape in (np.log, lambda stay: stay > 4):
            batches = [part.mean() for part in np.array_split(shape(theirs), 20)]
            assert abs(np.mean(batches) - shape(mine).mean()) < 4.5 * stats.sem(batches)


def recovered(kind, repeat, until, method, **options):
    tasks, services = ciw_log(kind, repeat, until)
    options |= {"windows": (0, until), "draws": 200, "chains": 1, "seed": 1}
    fit = network.fit(tasks, our_network(kind, repeat), services, 0.5, method, **options)
    for task_class in "xy":
        assert_covers(fit[f"service_rate[1, {task_class}]"], FIRST[task_class])
        assert_covers(fit[f"service_rate[2, {task_class}]"], SECOND[kind][1][task_class])
        assert_covers(fit[f"arrival_rate[{task_class}]"], ARRIVALS[task_class])
    return fit


@pytest.mark.parametrize("kind", SECOND)
@pytest.mark.parametrize("method", ["exact", "auxiliary"])
def test_rates_are_recovered(kind, method):
    recovered(kind, 0.0, 700, method, p=0.3, omega=1.3)


def test_a_loop_is_recovered_by_the_two_engines_together():
    fit = recovered("ps", REPEAT, 500, "auto", max_states=50, omega=1.3)
    assert fit.info["method"] == "mixed"
    assert_covers(fit["routing_probability[2, x, exit]"], 1 - REPEAT)
