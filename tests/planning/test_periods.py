"""Targets for a day or a week, and queues that do not start empty."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qlib
from qlib import planning
from qlib.planning import Backlog, Target
from qlib.planning._staffing import trial
from tests.planning.centres import DAYS, PROFILE, centre

DAILY = Target(0.8, "20s", per="day")
UNSURE = {"day_spread": 0.12, "interval_spread": 0.08}


def error(chance, *runs):
    """The standard error of a difference between chances estimated from these numbers of runs."""
    return np.sqrt(chance * (1 - chance) * sum(1 / count for count in runs))


@pytest.mark.parametrize(
    "target",
    [DAILY, Target(abandonment=0.04, mean_wait="15s", per="day"), Target(0.8, per="week")],
    ids=str,
)
def test_a_longer_period_takes_fewer_hours_and_holds_on_other_days(target):
    days = centre(DAYS[:2], draws=1000, **UNSURE)
    plan = planning.staff(days, target, seed=1)
    strict = Target(
        target.service_level, abandonment=target.abandonment, mean_wait=target.mean_wait
    )
    assert plan["agents"].sum() < 0.95 * planning.staff(days, strict, seed=1)["agents"].sum()
    own = planning.evaluate(days, plan, target, by=target.per, seed=1)["chance"]
    assert own.tolist() == plan["chance"][:: len(plan) // len(own)].tolist()
    assert (own >= 0.9).all()
    others = centre(DAYS[:2], draws=1000, seed=2, **UNSURE)
    fresh = planning.evaluate(others, plan, target, by=target.per, seed=2)["chance"]
    assert (abs(fresh - own) < 4 * error(0.9, 1000, 1000)).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_tiny_daily_plan_has_the_fewest_hours_of_all(seed):
    options = {"handling_time": "3min", "patience": "5min", "draws": 500, "seed": seed}
    day = planning.scenario([6, 25, 12], hours="09:00-10:30", day_spread=0.1, **options)
    hours = planning.staff(day, DAILY, seed=seed)["agents"].sum()
    fewer = [a for a in itertools.product(range(1, hours), repeat=3) if sum(a) == hours - 1]
    table = planning.compare_schedules(day, dict(enumerate(fewer)), DAILY, seed=seed)
    assert table["on_target"].max() < 0.9


def test_a_floor_protects_the_quiet_intervals():
    day = centre(DAYS[:1], [6, 150, 150, 150, 150, 150, 150, 6], draws=500, **UNSURE)
    floor = Target(0.7, "20s")
    bare = planning.staff(day, Target(0.75, per="day"), seed=1)
    guarded = planning.staff(day, Target(0.75, per="day", floor=0.7), seed=1)
    assert planning.evaluate(day, bare, floor, seed=1)["chance"].min() < 0.9
    reached = planning.evaluate(day, guarded, floor, seed=1)["chance"]
    assert reached.tolist() == guarded["floor_chance"].tolist()
    assert min(reached.min(), guarded["chance"].min()) >= 0.9


def test_the_cap_and_closed_days_hold_under_a_daily_target():
    days = centre(DAYS[:2], [PROFILE, 0 * PROFILE], draws=500)
    plan = planning.staff(days, DAILY, max_occupancy=0.5, seed=1)
    assert (plan["agents"][:8] >= PROFILE / 10 / 0.5).all()
    assert not plan["agents"][8:].any()


@pytest.mark.parametrize("method", ["auto", "steady"])
def test_a_large_centre_keeps_a_daily_promise(method):
    options = {"hours": "09:00-11:00", "handling_time": "30s", "patience": "2min"}
    days = [
        planning.scenario([4000, 7000, 6000, 4000], day_spread=0.08, seed=seed, **options)
        for seed in (1, 2)
    ]
    target = Target(0.8, "5s", per="day")
    plan = planning.staff(days[0], target, method=method, runs=100, seed=1)
    assert plan.attrs["method"] == method.replace("auto", "simulation")
    chance = planning.evaluate(days[1], plan, target, by="day", runs=400, seed=2)["chance"].item()
    assert abs(chance - 0.9) < 4 * error(0.9, 400, 400)


def test_callers_who_are_not_kept_in_memory_are_drawn_again_alike(monkeypatch):
    day = centre(DAYS[:1], draws=500, **UNSURE)
    monkeypatch.setattr(trial, "_CALLERS_AT_ONCE", 50_000)
    kept = planning.staff(day, DAILY, seed=1)
    monkeypatch.setattr(trial, "_CALLERS_KEPT", 60_000)
    pd.testing.assert_frame_equal(planning.staff(day, DAILY, seed=1), kept)


def test_the_queue_carries_over_midnight():
    calls = np.full((2, 24), 20.0)
    calls[0, -1] = 200
    options = {"handling_time": "3min", "draws": 200, "seed": 1}
    nights = planning.scenario(calls, DAYS[:2], "00:00-24:00", "1h", **options)
    # The same callers, in a day that begins at noon and so has no boundary at midnight.
    noon = planning.scenario(calls.ravel()[12:36], DAYS[:1], "12:00-12:00", "1h", **options)
    waits = [
        planning.evaluate(days, 4, seed=1)["mean_wait_seconds"][at]
        for days, at in ((nights, 24), (noon, 12))
    ]
    # The wait is about the work left over, 200 calls of variance 2 * 180², shared by four agents.
    assert abs(waits[0] - waits[1]) < 4 * np.sqrt(2 * 220 * 2 / 200) * 180 / 4
    assert waits[0] > 3000
    log = planning.simulate(nights, 4, seed=1)
    assert log["start"].is_monotonic_increasing


def test_a_backlog_delays_callers_by_the_work_that_it_holds():
    # One agent and calls of exactly a minute: half a minute is left of the call in progress, on
    # average, and 100 wait. A lone caller, who comes after 15 minutes on average, waits the rest.
    options = {"handling_time": "1min", "service_law": stats.uniform(1, 1e-9), "draws": 1000}
    day = planning.scenario(1, hours="09:00-09:30", seed=1, **options)
    day["arrivals"][:] = 1
    row = planning.evaluate(day, 1, backlog=Backlog(100, in_service=1), seed=1).iloc[0]
    assert row["calls"] == 1
    assert abs(row["mean_wait_seconds"] - 60 * (100.5 - 15)) < 4 * 1800 / np.sqrt(12 * 1000)


def test_the_rest_of_a_day_is_planned_from_its_backlog():
    rest = centre(DAYS[:1], draws=500).sel(time=slice("2030-01-07 11:00", None))
    calm, behind = (planning.staff(rest, backlog=count, seed=1) for count in (0, 40))
    assert behind["agents"][0] > calm["agents"][0] + 3
    assert planning.evaluate(rest, calm, backlog=40, seed=1)["chance"][0] < 0.2
    assert planning.evaluate(rest, behind, backlog=40, seed=1)["chance"].min() >= 0.9


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda day: Target(0.8, per="days"), "Did you mean 'day'"),
        (lambda day: Target(0.8, floor=0.5), 'Add per="day"'),
        (lambda day: Target(0.8, per="day", floor=50), "write 80% as 0.8"),
        (lambda day: planning.staff(day, backlog=-1), "whole number"),
        (lambda day: planning.staff(day, backlog=5, method="steady"), "no backlog"),
        (lambda day: planning.staff(centre(calls=np.arange(8), draws=50), backlog=5), "closed"),
        (
            lambda day: planning.staff(
                day.assign_coords(observed=("time", np.arange(8) < 2)), backlog=5
            ),
            "already past",
        ),
    ],
)
def test_bad_requests_name_the_cure(make, message):
    with pytest.raises(qlib.QlibError, match=message):
        make(centre(DAYS[:1], draws=50))
