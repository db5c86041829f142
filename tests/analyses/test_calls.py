import html
import re
from dataclasses import replace
from functools import partial

import numpy as np
import openpyxl
import pandas as pd
import pytest

import qlib
from qlib import QlibError, modulated, planning, show
from qlib._core.notes import Note
from qlib.analyses import calls
from qlib.analyses.calls._contents import Contents
from qlib.analyses.calls._states import compare_states

pytestmark = pytest.mark.filterwarnings("ignore::qlib.QlibWarning")
QUICK = {"draws": 40, "states": [1], "days": 1}
RATE, HANDLING = 0.4, 180


def mornings(count):
    """Simulated days of four hours, with three agents and a mean patience of five minutes."""
    days = [
        modulated.simulate(RATE, 60 / HANDLING, 0.2, 3, duration="4h", opens=day, seed=seed)
        for seed, day in enumerate(pd.date_range("2025-03-03 09:00", periods=count))
    ]
    return pd.concat(days, ignore_index=True).drop(columns="state").dropna(subset="end")


def counts(days):
    sizes = mornings(days).groupby(mornings(days)["arrival"].dt.floor("30min")).size()
    return sizes.rename_axis("time").rename("calls").reset_index()


def plain():
    generator = [[-0.02, 0.02], [0.02, -0.02]]
    log = modulated.simulate((0.5, 3), 1, 0.5, 3, generator, duration=400, seed=1)
    return log.drop(columns="state")


def codes(analysis):
    return {note.code for note in analysis.notes}


def test_a_dated_log_is_planned_by_time_of_day():
    log = mornings(6)
    analysis = calls.analyse(log, **QUICK, shrinkage=0.25)
    ahead, staffing = analysis.time_of_day, analysis.staffing
    assert analysis.steady_load is None
    assert analysis.fit is ahead.fit
    assert set(analysis.files) == {"plan", "fit", "profile"}
    assert (staffing.plan["chance"] >= 0.9).all()
    assert staffing.daily["hours on the phones"].sum() == staffing.plan["agents"].sum() / 2
    assert staffing.daily["paid hours"].sum() >= staffing.daily["hours on the phones"].sum() / 0.75
    assert ahead.held_days == 2
    served = log[log["outcome"] == "served"]
    mean, low, high = analysis.states.duration("service")
    assert low < (served["end"] - served["start"]).mean().total_seconds() < high
    assert low < mean < high
    assert "unclassified" not in codes(analysis)


def test_the_states_multiply_a_profile_when_asked():
    shape = np.r_[np.zeros(9), 0.3, 1.7, 1.5, 0.5, np.zeros(11)]
    log = modulated.simulate(
        0.6, 0.5, 0.2, 3, duration="96h", opens="2025-03-03", profile=shape, seed=1
    )
    log = log.drop(columns="state")
    ours, flat = (calls.analyse(log, **QUICK, state_profile=p) for p in ("auto", False))
    assert ours.states.profiled
    assert "time_of_day" not in codes(ours)
    assert "time_of_day" in [note.code for note in flat.files["fit"].notes]
    assert ours.states.duration("service")[0] == pytest.approx(flat.states.duration("service")[0])
    rates = [part.key_figures()["overall arrival rate (per minute)"] for part in (ours, flat)]
    assert abs(rates[0].mean() - rates[1].mean()) < rates[1].std()


def test_states_that_follow_the_time_of_day_are_joined_by_the_surges_beyond_it():
    shape, spells = (
        np.r_[np.zeros(9), 0.2, 1.8, 1.6, 0.4, np.zeros(11)],
        [[-0.02, 0.02], [0.1, -0.1]],
    )
    options = {"duration": "192h", "opens": "2025-03-03", "profile": shape, "seed": 1}
    log = modulated.simulate((1, 3), 1, 0.5, 3, spells, **options)
    fit_with = partial(modulated.fit, log, hours="09:00-13:00", draws=100, chains=2, seed=1)
    hidden = compare_states(fit_with, [1, 2], Contents.of(log, "min"))
    size = hidden.key_figures()["calls in a surge, over a calm spell's"]
    assert abs(size.mean() - 3) < 4 * size.std()
    assert "A surge brings" in hidden.reading
    assert not hidden.profiled


def test_plain_numbers_get_one_steady_load_and_a_stand_in_for_within():
    log = plain()
    analysis = calls.analyse(log, draws=60, states=[2, 1], handling_time=2)
    steady = analysis.steady_load
    assert analysis.time_of_day is None
    assert analysis.states.count == 2
    assert analysis.checks is analysis.states.checks
    assert {"no_profile", "default_within", "unused_parameters", "most_states"} <= codes(analysis)
    assert steady.target.within == pytest.approx((log["end"] - log["start"]).mean() / 10, rel=0.1)
    assert steady.needed == planning.staff_long_run(analysis.fit, steady.target)["needed"]
    assert steady.needed > steady.erlang_c >= steady.erlang_a
    assert analysis.states.spells["share"].sum() == pytest.approx(1)


def test_a_short_stretch_has_no_profile_unless_hours_are_given():
    log = mornings(2)
    log = log[log["arrival"].dt.hour < 11]
    assert "short stretches" in calls.analyse(log, **QUICK).no_profile
    assert calls.analyse(log, **QUICK, hours="09:00-11:00").staffing.staffed


def test_a_count_of_agents_parts_waiting_from_service():
    log = mornings(2).drop(columns="start")
    without = calls.analyse(log, **QUICK)
    assert "servers" in without.no_states
    assert set(without.files) == {"forecast", "fit"}
    analysis = calls.analyse(log, **QUICK, servers=3)
    seconds = 60 / analysis.fit["service_rate"].mean()
    assert abs(seconds - HANDLING) < 4 * HANDLING / np.sqrt(len(log))
    assert analysis.staffing.staffed


def test_costs_replace_the_target():
    options = {"service_level": None, "agent_cost": 20, "abandonment_cost": 10}
    staffing = calls.analyse(mornings(2), **QUICK, **options).staffing
    assert f"least expected cost, {staffing.plan['cost'].sum():,.0f}" in staffing.promise
    assert staffing.goal.target.service_level == 0.8


def test_a_log_without_arrivals_is_sent_to_the_departures_report():
    with pytest.raises(QlibError, match="departures report"):
        calls.analyse(plain()[["end"]].dropna())


def run(table, folder, **parameters):
    """The report's visible text, and the endings of the files beside it."""
    table.to_csv(folder / "log.csv", index=False)
    page = qlib.report("calls", folder / "log.csv", QUICK | parameters, output=folder / "out")
    body = page.read_text("utf-8").partition("<body")[2]
    files = {path.name.partition(".")[2]: path for path in page.parent.iterdir()}
    return html.unescape(re.sub(r"<[^>]+>", "", body)), files


def test_the_report_on_dated_calls(tmp_path):
    text, files = run(mornings(2), tmp_path, shrinkage=0.2)
    plan = pd.read_csv(files["plan.csv"])
    assert f"You need {plan['agents'].sum() / 2:g} agent-hours" in text
    assert f"{plan['agents'].max()} agents at the peak" in text
    assert f"schedule {plan['scheduled'].sum() / 2:g} paid hours" in text
    assert qlib.load(files["nc"]).model == "modulated"
    assert qlib.load(files["profile.nc"]).model == "planning"


def test_the_report_on_calls_without_answer_times(tmp_path):
    log = mornings(2)
    text, _ = run(log.drop(columns="start"), tmp_path, servers=3)
    seconds = float(re.search(r"A call takes ([\d.]+) ", text)[1])
    assert abs(seconds - HANDLING) < 4 * HANDLING / np.sqrt(len(log))
    assert re.search(r"You need [\d.]+ agent-hours", text)


def test_the_report_on_counts(tmp_path):
    text, files = run(counts(7), tmp_path)
    low, high = re.search(r"Expect \d+ \((\d+) to (\d+)\) calls", text).groups()
    assert int(low) < RATE * 240 < int(high)
    assert len(pd.read_csv(files["forecast.csv"])) == 8
    assert "plan.csv" not in files


def test_the_report_on_plain_numbers(tmp_path):
    text, files = run(plain(), tmp_path, states=[1, 2], within=0.2)
    choices = pd.read_csv(files["plan.csv"])
    assert f"{choices['agents'][choices['chance'] >= 0.9].min()} agents are the fewest" in text
    assert "2 fits best" in text
    assert sum(map(int, re.findall(r"State \d holds (\d+)%", text))) == 100


def test_the_report_on_arrivals_alone_in_plain_numbers(tmp_path):
    text, files = run(plain()[["arrival"]], tmp_path)
    assert "because the log does not say when calls ended" in text
    assert "No model could be fitted." in text
    assert "nc" not in files


def test_the_report_with_a_roster_and_a_schedule_of_ones_own(tmp_path):
    (tmp_path / "own.csv").write_text("start,end,people\n09:00,13:00,2\n09:00,11:00,4\n")
    name = '=HYPERLINK("x") <b>$a$'
    options = {
        "handling_time": "3min",
        "per": "day",
        "floor": 0.4,
        "shrinkage": 0.2,
        "shifts": [{"length": "3h", "breaks": "30min", "name": name}, "2h"],
        "schedule": str(tmp_path / "own.csv"),
    }
    text, files = run(counts(5), tmp_path, **options | {"days": ["2025-03-10", "2025-03-11"]})
    book = openpyxl.load_workbook(files["workbook.xlsx"])
    assert not any(cell.data_type == "f" for sheet in book for row in sheet for cell in row)
    sheets = pd.read_excel(files["workbook.xlsx"], None, engine="calamine")
    shifts, intervals, days = sheets["Shifts"], sheets["Intervals"], sheets["Days"]
    assumed = sheets["Assumptions"].set_index("item")["value"]
    assert {shifts["start"].dtype.kind, intervals["time"].dtype.kind, days["day"].dtype.kind} == {
        "M"
    }
    assert name in assumed["shifts"]
    assert set(shifts["shift"]) <= {name, "2h"}

    paid, on_phones = shifts["paid hours"].sum(), intervals["agents on the phones"].sum() / 2
    assert paid == days["paid hours"].sum() == assumed["paid hours"]
    assert paid == intervals["people at work (paid)"].sum() / 2
    assert on_phones == days["hours on the phones"].sum() == assumed["hours on the phones"]
    assert f"schedule {paid:g} paid hours" in text
    assert f"{on_phones:g} agent-hours on the phones" in text
    needed = sheets["Certainty"].set_index("chance").iloc[:, 0]
    assert needed.is_monotonic_increasing
    assert f"{needed[0.9]:g} hours on the phones would do" in text
    assert "Your own schedule has 20 hours on the phones and 32 paid hours" in text
    assert sheets["Changes"]["change"][0] in text
    assert "The worst interval is" in text


def test_text_in_a_workbook_stays_text(tmp_path):
    words = ["=1+1", "#N/A", "007", "@x", "bell\a"]
    show.save(tmp_path, book={"A": pd.DataFrame({"=B2": words, "n": [1, 2.5, np.inf, None, 0]})})
    rows = list(openpyxl.load_workbook(tmp_path / "book.xlsx")["A"])
    assert [row[0].value for row in rows] == ["=B2", *words[:-1], "bell\N{REPLACEMENT CHARACTER}"]
    assert {row[0].data_type for row in rows} == {"s"}
    assert [row[1].value for row in rows] == ["n", 1, 2.5, "inf", None, 0]


def test_the_rest_of_today_starts_from_its_backlog():
    options = {"handling_time": "3min", "now": "2025-03-06 11:10", "backlog": 20}
    plan = calls.analyse(counts(3), **QUICK, **options).staffing.plan
    assert plan["time"].dt.strftime("%d %H:%M").tolist()[::3] == ["06 11:00", "06 12:30"]
    assert plan["agents"][0] > plan["agents"][2] + 2


def test_each_misfit_is_shown_once_with_the_answer_that_it_bends():
    analysis = calls.analyse(mornings(2), **QUICK, shifts="2h")
    reader, states = (Note(text, "test", "misfit") for text in ("rows lost", "wrong states"))
    best = replace(analysis.states.best, notes=(reader, states))
    analysis = replace(
        analysis, reading_notes=(reader,), states=replace(analysis.states, best=best)
    )
    opening = {note: words for words, notes in analysis.misfits.items() for note in notes}
    assert "every answer" in opening[reader]
    assert "not the plan" in opening[states]
    figures = analysis.key_figures()
    assert figures["paid hours"].value == analysis.staffing.roster.paid_hours
    assert 0 < figures["paid hours"].error < 0.1 * figures["paid hours"].value
