import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import qlib
from qlib import planning
from qlib.planning import Costs, Target
from qlib.planning._staffing.brief import Brief
from qlib.planning._staffing.staff import total_agents
from tests.planning.centres import DAYS, HOURS, PROFILE, centre, quick_fit

TARGETS = [Target(0.8, "20s"), Target(abandonment=0.05), Target(mean_wait="15s")]


@pytest.fixture(scope="module")
def day():
    return centre(DAYS[:1], day_spread=0.15, interval_spread=0.1, draws=1000)


def test_the_calculators_give_14_and_13():
    assert planning.agents_needed(100 / 30, 1 / 3) == 14
    assert planning.agents_needed(100 / 30, 1 / 3, 1 / 5) == 13
    assert planning.agents_needed(200, 20, 12, Target(0.8, 1 / 180), unit="h") == 13
    plan = planning.staff(centre(DAYS[:1], 100, draws=200), method="steady")
    assert (plan[["erlang_c", "erlang_a", "agents"]] == [14, 13, 13]).all(axis=None)


@given(st.floats(0.1, 300), st.floats(0, 2), st.floats(0.5, 0.99))
def test_agents_needed_is_the_fewest(load, abandonment_rate, level):
    agents = planning.agents_needed(load, 1, round(abandonment_rate, 2), Target(level, 0.2))

    def service(servers):
        if not round(abandonment_rate, 2) and servers <= load:
            return 0
        state = qlib.modulated.steady_state(load, 1, round(abandonment_rate, 2), servers)
        return state.service_level(0.2)

    assert service(agents) >= level
    assert agents == 1 or service(agents - 1) < level


def test_uncertain_rates_are_staffed_at_their_quantile():
    rates = np.linspace(2, 6, 101)
    assert planning.agents_needed(rates, 1 / 3, probability=0.9) == planning.agents_needed(
        5.6, 1 / 3
    )


@pytest.mark.parametrize("target", TARGETS, ids=str)
def test_plan_meets_its_target_with_no_agent_to_spare(day, target):
    plan = planning.staff(day, target, seed=1)
    assert (planning.evaluate(day, plan, target, seed=1)["chance"] >= 0.9).all()
    for fewer in plan["agents"].to_numpy() - np.eye(len(plan)):
        assert planning.evaluate(day, fewer, target, seed=1)["chance"].min() < 0.9


@pytest.mark.parametrize("method", ["simulation", "steady"])
def test_no_neighbour_of_the_cheapest_plan_costs_less(day, method):
    costs = Costs(agent_hour=20, abandoned_call=8, waiting_hour=15)
    plan = planning.staff(day, costs, shrinkage=0.2, method=method, seed=1)

    def cost(agents):
        row = planning.evaluate(day, agents, by="all", seed=1).iloc[0]
        lost = row["calls"] * (8 * row["abandonment"] + 15 * row["mean_wait_seconds"] / 3600)
        return lost + agents.sum() * 20 / 2 / 0.8

    agents = plan["agents"].to_numpy()
    if method == "simulation":
        assert plan["cost"].sum() == pytest.approx(cost(agents))
    moves = np.r_[np.eye(8), -np.eye(8)] if method == "simulation" else np.array([[1], [-1]])
    assert min(cost(agents + move) for move in moves) > cost(agents)


def test_shrinkage_and_the_cap_come_before_rounding():
    known = centre(DAYS[:1], 100, patience=None, draws=100)
    assert set(planning.staff(known, method="steady", shrinkage=0.3)["scheduled"]) == {20}
    # 10 / 0.7 / 0.715 is 19.98, but 15 agents, rounded first, would call for 21.
    plan = planning.staff(known, method="steady", shrinkage=0.285, max_occupancy=0.7)
    assert (plan[["agents", "scheduled"]] == [15, 20]).all(axis=None)


def test_closed_intervals_get_nobody_and_quiet_ones_somebody():
    plan = planning.staff(centre(DAYS[:1], [0, 20, 0.01, 0, 0, 20, 20, 0], draws=500), seed=1)
    assert (plan["agents"] > 0).tolist() == [False, True, True, False, False, True, True, False]


def test_a_large_centre_allows_for_the_queue_that_its_peak_leaves():
    options = {"handling_time": "20s", "day_spread": 0.04, "interval_spread": 0.1, "draws": 200}
    day, other = (
        planning.scenario([18_000, 3000], hours="09:00-10:00", seed=seed, **options)
        for seed in (1, 2)
    )
    plans = {
        name: planning.staff(day, method=name, runs=100, seed=1) for name in ("auto", "steady")
    }
    auto, steady = (planning.evaluate(other, plan, seed=2)["chance"][1] for plan in plans.values())
    assert plans["auto"].attrs["method"] == "simulation"
    assert abs(auto - 0.9) < 4 * np.sqrt(0.09 * (1 / 100 + 1 / 200))
    assert auto > steady


def test_a_very_large_centre_is_planned_from_the_steady_state():
    plan = planning.staff(centre(DAYS[:1], 20_000, day_spread=0.05, draws=200))
    assert plan.attrs["method"] == "steady"
    assert plan["chance"].between(0.9, 0.92).all()


def test_plan_survives_a_csv(day, tmp_path):
    plan = planning.staff(day, seed=1)
    plan.to_csv(tmp_path / "plan.csv", index=False)
    again = planning.evaluate(day, pd.read_csv(tmp_path / "plan.csv"), seed=1)
    assert again["chance"].tolist() == plan["chance"].tolist()


def test_plans_for_90_percent_come_true_about_that_often():
    """Simulate a log, fit it, plan, and play the plan against the centre's true law."""
    met, promised, calculator = [], [], []
    for seed in range(8):
        truth = {"day_spread": 0.12, "interval_spread": 0.08, "surge": 1.4, "seed": seed}
        truth |= {"calls": 3 * PROFILE, "service_law": stats.lognorm(0.9)}
        log = planning.simulate(centre(**truth), 16, seed=seed)
        ahead = planning.forecast(quick_fit(log, hours=HOURS, seed=seed), ["2030-01-28"], seed=seed)
        plan = planning.staff(ahead, runs=400, seed=seed)
        future = centre(["2030-01-28"], draws=400, **(truth | {"seed": 100 + seed}))
        met.append(planning.evaluate(future, plan, seed=seed)["chance"].mean())
        promised.append(plan["chance"].mean())
        calculator.append(planning.evaluate(future, plan["erlang_a"], seed=seed)["chance"].mean())
    assert 0.9 <= np.mean(promised) < 0.93
    assert abs(np.mean(met) - np.mean(promised)) < 4 * stats.sem(met)
    assert np.mean(calculator) < 0.75


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda day: Target(), "needs a service_level"),
        (lambda day: Target(80), "write 80% as 0.8"),
        (lambda day: Costs(agent_hour=20), "Give a price"),
        (lambda day: planning.staff(day, Target(0.8, 20)), "with its unit"),
        (lambda day: planning.staff(day, 0.8), "target must be"),
        (lambda day: planning.staff(day, shrinkage=1), "below 1"),
        (lambda day: planning.staff(day, max_occupancy=0), "above 0"),
        (lambda day: planning.staff(day, probability=0.9999), "too few"),
        (lambda day: planning.staff(day, runs=5000), "Ask for more"),
        (lambda day: planning.staff(day["arrivals"]), "result of qlib.planning.forecast"),
        (lambda day: planning.staff(centre(patience=None, draws=50), TARGETS[1]), "Nobody hangs"),
        (lambda day: planning.agents_needed(1, 0), "above zero"),
        (lambda day: planning.agents_needed(1e9, 1), "limit"),
    ],
)
def test_bad_requests_name_the_cure(day, make, message):
    with pytest.raises(qlib.QlibError, match=message):
        make(day)


@pytest.mark.parametrize("per", ["interval", "day"])
def test_probabilities_that_share_callers_get_the_agents_of_separate_plans(day, per):
    target, wanted = Target(0.8, "20s", per=per), [0.95, 0.6]
    options = {"shrinkage": 0.2, "max_occupancy": 0.9, "backlog": 5, "method": "auto", "runs": 200}
    plans = [planning.staff(day, target, probability=p, seed=1, **options) for p in wanted]
    totals = total_agents(day, Brief.of(day, target, probability=0.9, **options), wanted, seed=1)
    assert list(totals) == [plan["agents"].sum() for plan in plans]
    assert totals[0] > totals[1]
