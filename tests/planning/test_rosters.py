import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import qlib
from qlib import planning
from qlib.planning import Costs, Shift, Target
from tests.planning.centres import DAYS, PROFILE, centre

EACH, DAILY = Target(0.8, "20s"), Target(0.8, "20s", per="day")
TIMES = {"handling_time": "3min", "patience": "5min", "day_spread": 0.1}


@pytest.fixture(scope="module")
def day():
    return centre(DAYS[:1], day_spread=0.12, draws=1000)


def at_work(roster, *, less_breaks=False):
    """The mean number of people in each interval, counted minute by minute from the shifts."""
    step = int(roster.plan.attrs["interval_seconds"] // 60)
    offsets = pd.to_timedelta(np.arange(step), unit="min").to_numpy()
    minutes = pd.DatetimeIndex(np.add.outer(roster.plan["time"].to_numpy(), offsets).ravel())
    people, clock = np.zeros(len(minutes)), minutes.strftime("%H:%M")
    for row in roster.shifts.itertuples():
        there = (row.start <= minutes) & (minutes < row.end)
        for pause in filter(None, row.breaks.split(", ") if less_breaks else ()):
            there &= ~((pause[:5] <= clock) & (clock < pause[6:]))
        people += row.people * there
    return people.reshape(-1, step).mean(axis=1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("goal", [EACH, DAILY, Costs(agent_hour=20, abandoned_call=12)], ids=str)
def test_a_tiny_roster_matches_full_enumeration(goal, seed):
    day = planning.scenario(
        [14, 40, 22], DAYS[:1], "09:00-12:00", "1h", draws=500, seed=seed, **TIMES
    )
    kinds = [Shift("2h", cost=44), Shift("3h", cost=60)]
    cover, prices = np.array([[1, 1, 0], [0, 1, 1], [1, 1, 1]]), np.array([44, 44, 60])
    found = planning.roster(day, goal, kinds, seed=seed)
    people = np.array(list(itertools.product(range(7), repeat=3)))
    people = people[(people @ cover).all(axis=1)]
    pay, agents = people @ prices, people @ cover
    if isinstance(goal, Costs):
        table = planning.compare_schedules(day, dict(enumerate(agents)), seed=seed)
        total = pay + 12 * table["abandonment"] * day["arrivals"].sum().item() / 500
        assert found.plan["agents"].tolist() == agents[total.argmin()].tolist()
        return

    def meets(schedule):
        return planning.evaluate(day, schedule, goal, by=goal.per, seed=seed)["chance"].min() >= 0.9

    assert meets(found.plan)
    cheaper = agents[pay < found.cost]
    # More agents never hurt, so it is enough to try those that no other cheaper roster contains.
    within = (cheaper[:, None] <= cheaper).all(axis=2).sum(axis=1) > 1
    assert not any(map(meets, cheaper[~within]))


@pytest.mark.parametrize("target", [EACH, DAILY], ids=str)
def test_a_roster_is_judged_on_fresh_draws_and_holds_on_others(target):
    days = [centre(DAYS[:1], 2 * PROFILE, day_spread=0.12, seed=s, draws=2000) for s in (1, 2)]
    found = planning.roster(days[0], target, ["1h", "2h", "3h"], seed=1)
    free = planning.staff(days[0], target, seed=1)
    assert found.plan["need"].tolist() == free["agents"].tolist()
    assert set(free) <= set(found.plan)
    assert found.met
    assert found.paid_hours <= 1.05 * free["agents"].sum() / 2
    searched = planning.evaluate(days[0], found.plan, target, seed=1)
    assert (found.plan["mean_wait_seconds"] != searched["mean_wait_seconds"]).all()
    other = planning.evaluate(days[1], found.plan, target, by=target.per, seed=1)["chance"]
    stated = found.plan["chance"][: len(other)]
    assert (abs(stated - other) < 4 * np.sqrt(2 * 0.09 / 1000)).all()


@settings(max_examples=6, deadline=None)
@given(
    st.integers(4, 20), st.integers(0, 3), st.sampled_from([0, 0.3]), st.sampled_from([None, 0.6])
)
@example(4, 2, 0.3, 0.6)
def test_the_plan_is_the_cover_of_the_shifts(quarters, pause, shrinkage, cap):
    day = centre(DAYS[:1], draws=100)
    kinds = [Shift(f"{15 * quarters}min", breaks=[("15min", f"{15 * pause}min")] * bool(pause))]
    kinds.append(Shift("90min", most=9))
    options = {"shrinkage": shrinkage, "max_occupancy": cap, "seed": quarters}
    found = planning.roster(day, EACH, [*kinds, Shift("4h", name="whole")], **options)
    assert found.met
    assert found.plan["scheduled"].to_numpy() == pytest.approx(at_work(found))
    on_phones = np.floor(at_work(found, less_breaks=True) * (1 - shrinkage) + 1e-6)
    assert found.plan["agents"].tolist() == on_phones.tolist()
    assert (found.plan["agents"] >= PROFILE / 10 / (cap or np.inf)).all()
    hours = (found.shifts["end"] - found.shifts["start"]) / pd.Timedelta("1h")
    assert found.paid_hours == pytest.approx(hours @ found.shifts["people"])


def test_starts_limits_and_costs_are_obeyed(day):
    kinds = [
        Shift("2h", starts="09:00-10:00", cost=1, most=3, name="cheap"),
        Shift("2h", starts=["09:00", "11:00"], cost=10, name="dear"),
    ]
    shifts = planning.roster(day, DAILY, kinds, seed=1).shifts
    cheap, dear = (shifts[shifts["shift"] == name] for name in ("cheap", "dear"))
    assert cheap["people"].sum() == 3
    assert set(cheap["start"].dt.strftime("%H:%M")) <= {"09:00", "09:30", "10:00"}
    assert set(dear["start"].dt.hour) == {9, 11}
    assert shifts["cost"].sum() == 3 + 10 * dear["people"].sum()


def test_a_limit_on_people_holds_across_a_gap_in_the_day(day):
    kinds = [Shift("1h", cost=1, most=3, name="cheap"), Shift("1h", cost=9)]
    shifts = planning.roster(day.isel(time=[0, 1, 6, 7]), EACH, kinds, runs=100, seed=1).shifts
    assert shifts.query("shift == 'cheap'")["people"].sum() == 3


def test_a_shift_longer_than_the_day_is_paid_in_full(day):
    found = planning.roster(day, EACH, [Shift("8h")], seed=1)
    people = planning.staff(day, seed=1)["agents"].max()
    assert (found.shifts["people"].item(), found.paid_hours) == (people, 8 * people)
    assert found.shifts["start"].item().hour == 9
    assert f"{4 * people} of the paid hours" in found.notes[0]


def test_start_times_can_be_held_through_the_week():
    calls = [PROFILE, PROFILE[::-1], PROFILE * (np.arange(8) < 4)]
    days = centre(DAYS[:3], calls, draws=500)
    found = planning.roster(days, DAILY, ["1h", "2h"], same_starts=True, seed=1)
    shifts = found.shifts.assign(start=found.shifts["start"].dt.time)
    first, second, short = (
        rows[["shift", "start", "people"]].to_numpy().tolist() for _, rows in shifts.groupby("day")
    )
    assert first == second != short
    assert found.met


@pytest.mark.parametrize("same_starts", [False, True])
def test_night_shifts_cross_midnight(same_starts):
    days = planning.scenario(12, DAYS[:2], "00:00-24:00", "1h", draws=200, seed=1, **TIMES)
    kind = Shift("8h", starts=["06:00", "14:00", "22:00"])
    found = planning.roster(days, DAILY, [kind], same_starts=same_starts, seed=1)
    assert found.met
    assert found.shifts["start"].min() == DAYS[0] - pd.Timedelta("2h")
    assert found.plan["agents"].tolist() == at_work(found).tolist()
    assert found.plan["agents"][22:30].nunique() == 1


@pytest.mark.parametrize("target", [EACH, DAILY], ids=str)
def test_too_few_people_give_the_nearest_roster_and_a_warning(day, target):
    with pytest.warns(qlib.QlibWarning, match="Mon 07 Jan .*too few people"):
        found = planning.roster(day, target, [Shift("2h", most=9)], seed=1)
    assert not found.met
    assert found.shifts["people"].sum() == 9
    both = {"found": found.plan, "even": [4] * 4 + [5] * 4}
    levels = planning.compare_schedules(day, both, seed=1)["service_level"]
    assert levels["found"] >= levels["even"]


@pytest.mark.parametrize("target", [EACH, DAILY], ids=str)
def test_everyone_is_rostered_even_if_every_call_will_be_late(target):
    patient = centre(DAYS[:1], 60, patience=None, draws=100)  # the work of six agents
    with pytest.warns(qlib.QlibWarning, match="too few people"):
        found = planning.roster(patient, target, [Shift("4h", most=4)], seed=1)
    assert found.shifts["people"].sum() == 4


def test_a_time_that_no_shift_covers_is_named(day):
    with pytest.warns(qlib.QlibWarning, match=r"12:00-13:00 lacks up to \d+ \(no shift covers"):
        found = planning.roster(day, EACH, [Shift("3h", starts="09:00")], seed=1)
    assert (found.plan["chance"][:6] > 0.85).all()


def test_closed_days_get_no_shifts_and_names_stay_text():
    days = centre(DAYS[:2], [0 * PROFILE, PROFILE], draws=100)
    found = planning.roster(days, DAILY, [{"length": "2h", "name": r"$\oops$"}], seed=1)
    assert set(found.shifts["day"]) == {DAYS[1]}
    found.plot().canvas.draw()
    assert planning.roster(centre(DAYS[:1], 0, draws=100), DAILY, "2h", seed=1).shifts.empty


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda day: Shift(8), "with its unit"),
        (lambda day: Shift("25h"), "24 hours at most"),
        (lambda day: Shift("8h", starts=[1050]), "in quotes"),
        (lambda day: Shift("8h", starts=[]), "is empty"),
        (lambda day: Shift("4h", breaks=[("4h", "30min")]), "within the shift"),
        (lambda day: Shift("4h", breaks=["1h", "30min"]), "list of pairs"),
        (lambda day: Shift("4h", most=1.5), "whole number"),
        (lambda day: planning.roster(day, EACH, []), "at least one kind"),
        (lambda day: planning.roster(day, EACH, [{"lenght": "8h"}]), "Did you mean 'length'"),
        (lambda day: planning.roster(day, EACH, [Shift("2h", cost=9), "1h"]), "every shift a cost"),
        (lambda day: planning.roster(day, EACH, [Shift("2h", starts="20:00")]), "overlaps"),
    ],
)
def test_bad_requests_name_the_cure(day, make, message):
    with pytest.raises(qlib.QlibError, match=message):
        make(day)
