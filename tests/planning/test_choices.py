"""Staffing for a steady load, and the comparison of schedules."""

import numpy as np
import pytest
from scipy import stats

import qlib
from qlib import modulated, planning
from qlib.planning import Target
from tests.planning.centres import DAYS, PROFILE, centre

TARGET = Target(0.8, 0.1)


@pytest.fixture(scope="module")
def fit():
    """One state and nobody giving up, so that Erlang C holds in every draw."""
    log = modulated.simulate(6.0, 1.0, 0.0, 9, duration=60, seed=1)
    return modulated.fit(log, 1, seed=1)


def erlang_c_level(arrival, service, agents, within):
    load = arrival / service
    blocked = stats.poisson.pmf(agents, load) / stats.poisson.cdf(agents, load)
    waits = blocked / (1 - load / agents * (1 - blocked))
    return np.where(load < agents, 1 - waits * np.exp((arrival - agents * service) * within), 0)


@pytest.mark.parametrize("target", [TARGET, Target(0.2, 0.1), Target(0.999, 0.1)])
def test_the_long_run_chances_are_erlang_cs(fit, target):
    result = planning.staff_long_run(fit, target)
    rates = [fit[name].to_numpy().ravel() for name in ("arrival_rate", "service_rate")]
    for agents, found in result["chance"].to_series().items():
        chance = np.mean(erlang_c_level(*rates, agents, 0.1) >= target.service_level)
        assert abs(found - chance) <= 4 * np.sqrt(chance * (1 - chance) / 200) + 1 / 200
    assert ((result["chance"] >= 0.9) == (result["agents"] >= result["needed"])).all()


def test_hidden_states_need_more_agents_than_their_mean_rate():
    switching = [[-0.05, 0.05], [0.05, -0.05]]
    log = modulated.simulate([1.0, 9.0], 1.0, 0.5, 10, switching, duration=300, seed=1)
    fit = modulated.fit(log, 2, seed=1)
    needed = planning.staff_long_run(fit, TARGET, draws=40)["needed"]
    mean_rate, peak_rate = (planning.agents_needed(rate, 1.0, 0.5, TARGET) for rate in (5.0, 11.0))
    assert mean_rate < needed <= peak_rate


def test_the_cap_and_shrinkage_come_before_rounding(fit):
    result = planning.staff_long_run(fit, TARGET, max_occupancy=0.3, shrinkage=0.6, draws=20)
    load = float((fit["arrival_rate"] / fit["service_rate"]).median())
    assert result["needed"] == np.ceil(load / 0.3)
    assert result["scheduled"] == np.ceil(load / 0.3 / 0.4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": Target(0.8, "20s")}, "plain numbers"),
        ({"target": Target(abandonment=0.05, within=1)}, "Nobody hangs up"),
        ({"probability": 90}, "probability"),
        ({"shrinkage": 1}, "shrinkage"),
    ],
)
def test_unanswerable_requests_are_refused(fit, options, message):
    with pytest.raises(qlib.QlibError, match=message):
        planning.staff_long_run(fit, **({"target": TARGET} | options))


def test_a_target_without_a_service_level_needs_no_answer_time(fit):
    result = planning.staff_long_run(fit, Target(mean_wait=0.1), draws=20)
    assert (result["mean_wait"].sel(agents=result["needed"]) <= 0.1).mean() >= 0.9


def test_schedules_meet_the_same_callers_and_weigh_each_alike():
    day = centre(DAYS[:1], np.r_[0, PROFILE[1:]], draws=100)
    schedules = {"flat": 5, "again": [5] * 8, "ample": 60}
    table = planning.compare_schedules(day, schedules, seed=1)
    assert list(table["agent_hours"]) == [20, 20, 240]
    assert list(table.loc["ample"])[1:] == pytest.approx([1, 1, 0, 0])
    pooled = ["service_level", "abandonment", "mean_wait_seconds"]
    whole = planning.evaluate(day, 5, by="all", seed=1)
    assert list(table.loc["flat", pooled]) == pytest.approx(list(whole.loc[0, pooled]))
    assert table.loc["flat", "on_target"] == planning.evaluate(day, 5, seed=1)["chance"][1:].mean()
    unseeded = planning.compare_schedules(day, schedules)
    assert list(unseeded.loc["flat"]) == list(unseeded.loc["again"])
    with pytest.raises(qlib.QlibError, match="by name"):
        planning.compare_schedules(day, [5, 6])
