import re

import numpy as np
import pandas as pd
import pytest

import qlib
from qlib import planning
from qlib.planning import Shift, Target
from tests.planning.centres import DAYS, centre

DAILY = Target(0.8, "20s", per="day")


@pytest.fixture(scope="module")
def days():
    return centre(DAYS[:2], day_spread=0.1, draws=500)


def judged(days, tmp_path, text, **options):
    (tmp_path / "own.csv").write_text(text)
    return planning.review(days, tmp_path / "own.csv", **({"runs": 50, "seed": 1} | options))


@pytest.mark.parametrize(
    ("text", "agents"),
    [
        ("time,agents\n09:00,3\n10:00,4\n11:00,5\n12:00,6\n", [3, 3, 4, 4, 5, 5, 6, 6] * 2),
        ("Start;End;People\n09:00;13:00;2\n10:00;12:15;2\n", [2, 2, 4, 4, 4, 4, 3, 2] * 2),
        ("day,start,hours,staff\nMonday,09:00,4,2\nTue,11:00,2h,3\n", [2] * 8 + [0] * 4 + [3] * 4),
        (
            "name,date,from,to\nA,2030-01-08,09:00,13:00\nB,2030-01-08,9:00,11:00\n",
            [2] * 4 + [1] * 4,
        ),
        ("start,end,people,breaks\n09:00,13:00,2,11:00-11:45\n", [2, 2, 2, 2, 0, 1, 2, 2] * 2),
        ("time,agents\n2030-01-07 09:00,3\n2030-01-07 09:15,4\n", [3.5] + [0] * 7),
        (
            'days,start,end,FTE\nMon-Fri,09:00,13:00,2\n"Tues, Thu",09:00,13:00,1\n',
            [2] * 8 + [3] * 8,
        ),
        ("day,start,end\nSaturday to Monday,09:00,13:00\n", [1] * 8),
    ],
)
def test_schedules_are_read_as_people_write_them(days, tmp_path, text, agents):
    found = judged(days, tmp_path, text)
    assert found.intervals["agents"].tolist() == agents
    assert any(note.code == "unscheduled_days" for note in found.notes) == (len(agents) == 8)


@pytest.mark.parametrize("per", ["interval", "week"])
def test_days_left_out_are_not_judged_though_the_centre_never_closes(per, tmp_path):
    days = planning.scenario(10, DAYS[:3], "00:00-24:00", "1h", handling_time="3min", draws=50)
    text = "day,start,end,people\nTue,00:00,22:00,9\nTue,22:00,06:00,9\n"
    found = judged(days, tmp_path, text, target=Target(0.8, per=per), backlog=500)
    assert found.intervals["time"].tolist() == list(pd.date_range(DAYS[1], periods=24, freq="h"))
    assert (found.chance, found.paid_hours) == (1, 9 * 30)
    assert "Mon 07 Jan, Wed 09 Jan" in found.notes[-1]


def test_a_column_that_was_not_understood_is_named(days, tmp_path):
    (note,) = judged(days, tmp_path, "start,end,heads\n09:00,13:00,7\n").notes
    assert "each row is one person" in note and "not used: heads" in note


def test_a_roster_reads_back_as_itself(days, tmp_path):
    kinds = [Shift("3h", breaks="30min"), Shift("2h")]
    roster = planning.roster(days, DAILY, kinds, shrinkage=0.2, seed=1)
    for table in (roster.shifts, roster.plan):
        found = judged(days, tmp_path, table.to_csv(index=False), shrinkage=0.2)
        assert found.intervals["agents"].tolist() == roster.plan["agents"].tolist()
        assert found.paid_hours == (roster.paid_hours if table is roster.shifts else None)


@pytest.mark.parametrize("target", [Target(0.8), DAILY], ids=str)
def test_the_changes_do_what_they_claim(days, target):
    agents = np.array([12, 12, 12, 12, 5, 5, 5, 5] * 2)
    times = days.get_index("time")
    found = planning.review(days, pd.DataFrame({"time": times, "agents": agents}), target, seed=1)
    assert found.intervals["verdict"][[0, 6]].tolist() == ["wasteful", "thin"]

    def chance():
        return planning.evaluate(days, agents, target, by=target.per, seed=1)["chance"].mean()

    assert found.chance == pytest.approx(chance())
    assert found.changes["change"][0].startswith("Move")
    for words, _, claimed in found.changes.itertuples(index=False):
        signs = {"Move": (-1, 1), "Add": (1,), "Drop": (-1,)}[words.split()[0]]
        spells = re.findall(r"(\d\d) Jan ([\d:]+)-([\d:]+)", words)
        for sign, (day, start, end) in zip(signs, spells, strict=True):
            agents += (
                int(words.split()[1])
                * sign
                * ((times >= f"2030-01-{day} {start}") & (times < f"2030-01-{day} {end}"))
            )
        assert claimed == pytest.approx(chance())
    assert found.changes["chance"].iloc[-1] > found.chance + 0.1
    found.plot()


def test_a_very_thin_schedule_is_given_several_people_at_once(days, tmp_path):
    found = judged(days, tmp_path, "start,end,people\n09:00,13:00,1\n", target=DAILY, runs=200)
    lacking, added = found.intervals["need"] - 1, found.changes["hours"][0] / 4
    assert 1 < added <= lacking.median()


def test_a_generous_schedule_is_offered_savings(days, tmp_path):
    found = judged(days, tmp_path, "start,end,people\n09:00,13:00,20\n")
    assert found.chance == 1
    need = found.intervals["need"].to_numpy().reshape(2, 8).max(axis=1)
    assert found.changes["hours"].sum() <= -4 * (20 - need).sum()
    assert found.changes["chance"].min() >= 0.9
    assert set(found.spells["verdict"]) == {"wasteful"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("when,who\n09:00,3\n", "needs the columns"),
        ("time,agents\n09:00,3\n09:30,many\n10:00,3\n", "'many'"),
        ("time,agents\n09:00,3\n09:30,-1\n", "number of people"),
        ("time,agents\n09:00,3\n09:00,4\n", "two rows"),
        ("start,people\n09:00,3\n11:00,4\n", "Add a column end"),
        ("time,agents\n2031-01-07 09:00,3\n2031-01-07 09:30,3\n", "No row"),
        ("day,start,end\nSat,09:00,13:00\n", "No row"),
        ("day,start,end\nsomeday,09:00,13:00\n", "a weekday"),
        ("day,start,end\nMon if wet,09:00,13:00\n", "a weekday"),
        ("start,end,breaks\n09:00,13:00,14:00-14:30\n", "within the shift"),
    ],
)
def test_bad_schedules_name_the_cure(days, tmp_path, text, message):
    with pytest.raises(qlib.QlibError, match=message):
        judged(days, tmp_path, text)
