"""Files of no known layout: what a row is, and whether the reader's advice leads to it."""

import numpy as np
import pandas as pd
import pytest

import qlib
from tests.logs.helper import read, same
from tests.logs.rows.helper import (
    ARRIVAL,
    END,
    HANDLING,
    HOLD,
    LEFT,
    LOG,
    NUMBER,
    START,
    TALK,
    WAIT,
    WRAP,
    choices,
    clock,
    csv,
    events,
    later,
)

STATUS = np.where(LEFT, "Abandoned", "Answered")
DURATIONS = {"Arrival": ARRIVAL, "Wait": clock(WAIT), "Talk": clock(HANDLING)}
PARTS = {"Talk": clock(TALK), "Hold": clock(HOLD), "ACW": clock(WRAP)}
QUEUE_WORDS = ["queued", "answered", "completed", "abandoned"]
SAME_CALLS = {
    "events": events(QUEUE_WORDS),
    "events, newest first": events(QUEUE_WORDS)[::-1],
    "events that all end alike": events(["Call Started", "Connected", "Hangup", "Hangup"]),
    "events under any headings": events(QUEUE_WORDS, "k", "x", "y"),
    "events in German": events(
        ["Eingang", "Angenommen", "Ende", "Aufgelegt"], "Anruf ID", "Ereignis", "Zeit"
    ),
    "German": {
        "Zeitpunkt": ARRIVAL,
        "Wartezeit": clock(WAIT),
        "Gesprächsdauer": clock(HANDLING - WRAP),
        "Nachbearbeitung": clock(WRAP),
        "Ergebnis": np.where(LEFT, "Aufgelegt", "Angenommen"),
    },
    "Spanish": {
        "Fecha": ARRIVAL.dt.date,
        "Hora de llegada": ARRIVAL.dt.time,
        "Tiempo de espera": clock(WAIT),
        "Tiempo de conversación": clock(HANDLING),
        "Estado": np.where(LEFT, "Abandonada", "Atendida"),
    },
    "no outcome, but no talk": DURATIONS,
    "an outcome under any heading": DURATIONS | {"Talk": clock(HANDLING + LEFT), "How": STATUS},
    "handling time has it all": DURATIONS
    | PARTS
    | {"Handle Time": clock(HANDLING), "Status": STATUS},
    "on hold in the queue": {"Arrival": ARRIVAL, "Hold Time": clock(WAIT), "Talk": clock(HANDLING)},
    "wrap-up after the last stamp": {
        "Arrival": ARRIVAL,
        "Answered": START,
        "End": later(END, -WRAP),
    }
    | PARTS,
    "wrap-up before the last stamp": {"Arrival": ARRIVAL, "Answered": START, "End": END} | PARTS,
    "a survey before the last stamp": DURATIONS | {"End": later(END, 30), "Status": STATUS},
    "handling time beyond the last stamp": {"Started": ARRIVAL, "Answered": START}
    | {"Finished": later(END, -WRAP), "Handle Time": HANDLING},
    "a menu before the queue": {"Call Start": later(ARRIVAL, -9), "IVR Time": "0:00:09"}
    | {"Wait": clock(WAIT), "Talk": clock(HANDLING)},
    "ringing after the queue": DURATIONS
    | {"Wait": clock(WAIT * LEFT), "Ring Time": clock(WAIT * ~LEFT), "Status": STATUS},
    "a switch's own events": events(
        ["QueueCallerJoin", "AgentConnect", "AgentComplete", "QueueCallerAbandon"]
    ),
    "callers who ring again": DURATIONS | {"Customer ID": NUMBER % 7, "Status": STATUS},
}


@pytest.mark.parametrize("kind", SAME_CALLS)
def test_the_same_calls(kind):
    same(read(csv(SAME_CALLS[kind])), LOG)


def test_an_exact_duration_beats_two_coarse_stamps():
    minutes = {name: LOG[name].dt.floor("min") for name in ("arrival", "start", "end")}
    for stamps in (minutes, {name: minutes[name] for name in ("arrival", "end")}):
        log = read(csv(stamps | {"Wait": WAIT, "Talk": HANDLING, "Status": STATUS}))
        assert (log["end"] - log["arrival"]).dt.seconds.tolist() == list(WAIT + HANDLING)
    log = read(csv({"In": minutes["arrival"], "Out": minutes["end"], "Duration": WAIT + HANDLING}))
    assert (log["end"] - log["arrival"]).dt.seconds.tolist() == list(WAIT + HANDLING)
    assert log.attrs["roles"]["response"] == "Duration"


def test_rounded_durations_do_not_beat_exact_stamps():
    rounded = {"Wait (min)": (WAIT / 60).round(1), "Talk (min)": (HANDLING / 60).round(1)}
    same(read(csv({"Arrival": ARRIVAL, "Answered": START, "End": END} | rounded)), LOG)
    log = read(csv({"Arrival": ARRIVAL, "End": END, "Status": STATUS} | rounded))
    assert log["end"][~LEFT].equals(END[~LEFT])


def test_outcomes_find_their_column():
    text = csv(DURATIONS | {"Talk": clock(HANDLING + LEFT), "Fate": np.where(LEFT, "q", "r")})
    same(read(text, outcomes="q:abandoned,r:served"), LOG)
    assert "outcomes_unused" in [
        note.code for note in read(text, outcomes="z:served").attrs["notes"]
    ]


def test_a_wait_of_zero_for_every_hang_up_is_unknown():
    log = read(csv(DURATIONS | {"Wait": clock(WAIT * ~LEFT), "Status": STATUS}))
    assert log["end"].isna().equals(LEFT)


def test_calls_that_were_passed_over_hung_up():
    log = read(csv({"Arrival": ARRIVAL, "Answer Time": START}))
    assert log["outcome"].equals(LOG["outcome"])


def test_a_caller_who_tries_again_is_two_customers():
    tries = [
        {"Customer ID": NUMBER, "Time": later(ARRIVAL, 600 * n), "Status": word}
        for n, word in enumerate(["Abandoned", "Answered"])
    ]
    assert read(csv(*tries))["outcome"].value_counts().tolist() == [80, 80]


def test_a_few_callers_still_queued_make_no_log_of_events():
    status = np.where(NUMBER >= 78, "Queued", STATUS)
    assert len(read(csv({"Customer ID": NUMBER % 30, "Time": ARRIVAL, "Status": status}))) == 80


def test_an_empty_first_column_is_no_comment():
    same(read(csv({"": None} | DURATIONS, sep=";")), LOG)


def test_a_talk_time_under_another_name_is_asked_about():
    text = csv(
        {
            "Arrival": ARRIVAL,
            "Wait": clock(WAIT),
            "Spoken length": clock(HANDLING),
            "Status": STATUS,
        }
    )
    named, with_wait, without = choices(text)
    assert with_wait == {"columns": "response:Spoken length"}
    same(read(text, **named), LOG)
    assert read(text, **without)["end"].isna().equals(~LEFT)


def test_an_identifier_and_a_time_alone():
    text = csv(events(QUEUE_WORDS).drop(columns="Event"))
    assert read(text, **choices(text)[0])["end"].equals(END)


def test_queues_and_directions():
    queue, way = np.where(NUMBER % 2, "A", "B"), np.where(NUMBER < 30, "Outgoing", "Incoming")
    text = csv(DURATIONS | {"Skill": queue, "Type": way})
    same(read(text), LOG[30:])
    same(read(text, where="queue:A"), LOG[31::2])


def test_unknown_events_are_asked_about():
    text = csv(events(["e1", "e2", "e3", "e4"], "k", "x", "y"))
    as_steps, as_events, as_customers = choices(text)
    assert read(text, **as_steps)["end"].equals(END)
    assert len(read(text, **as_customers, columns="arrival:y")) == text.count("\n") - 1
    (advice,) = (options for options in choices(text, **as_events) if "outcomes" in options)
    assert advice["outcomes"].startswith("e1:")
    same(read(text, **as_events, outcomes="e1:arrival,e2:start,e3:end,e4:abandoned"), LOG)


def test_naming_the_time_does_not_make_events_customers():
    assert (
        len(choices(csv(events(["e1", "e2", "e3", "e4"], "k", "x", "y")), columns="arrival:y")) == 3
    )


def test_an_identifier_that_comes_back_is_another_visit():
    day = events(QUEUE_WORDS)
    log = read(csv(day, day.assign(Time=later(day["Time"], 86_400))))
    same(log[:80], LOG)
    assert len(log) == 160


def test_a_log_of_events_that_is_cut_at_both_ends():
    rows = [(1, "completed", 0), (2, "queued", 1), (2, "answered", 2), (3, "queued", 3)]
    rows += [(4, "queued", 4), (4, "ringing", 5), (4, "abandoned", 6)]
    log = read(csv(pd.DataFrame(rows, columns=["Call ID", "Event", "Time"])))
    assert log["outcome"].tolist() == ["served", "unfinished", "abandoned"]
    assert qlib.set_aside(log)["row"].tolist() == [2]


def test_legs_are_asked_about():
    menu = {"Call ID": NUMBER, "To": "Main IVR", "Arrival": later(ARRIVAL, -9), "Wait": "0:00:00"}
    menu |= {"Talk": "0:00:09", "Status": "Answered"}
    text = csv(menu, DURATIONS | {"Call ID": NUMBER, "To": "Desk", "Status": STATUS})
    as_legs, as_customers = choices(text)
    same(read(text, **as_legs), LOG)
    assert len(read(text, **as_customers)) == 160


def test_rows_that_continue_the_one_above_are_asked_about():
    menu = {"From": 5550100 + NUMBER, "To": "IVR", "Arrival": later(ARRIVAL, -9)}
    menu |= {"Wait": "0:00:00", "Talk": "0:00:09", "Status": "Answered"}
    desk = DURATIONS | {"From": 5550100 + NUMBER, "To": "Desk", "Status": STATUS}
    direct = NUMBER % 8 > 0
    tables = [pd.DataFrame(menu)[~direct], pd.DataFrame(desk | {"Arrival": ARRIVAL.where(direct)})]
    text = csv(pd.concat(tables).sort_index(kind="stable"))
    same(read(text, **choices(text)[0]), LOG)


def test_rows_that_abut_under_any_heading_are_asked_about():
    text = csv(
        {"Thread": NUMBER, "In": ARRIVAL, "Out": later(ARRIVAL, 1)},
        {"Thread": NUMBER, "In": later(ARRIVAL, 1), "Out": END},
    )
    assert read(text, **choices(text)[0])["end"].equals(END)


def test_agents_states_are_no_customers():
    states = np.array(["Ready", "Talking", "Not Ready", "Wrap"])[NUMBER % 4]
    text = csv({"Agent": "Desk 1", "State": states, "Start": ARRIVAL, "End": END})
    assert [len(read(text, **options)) for options in choices(text)] == [20, 80]


def test_a_ward_transfer_is_no_new_patient():
    stays = {"Patient ID": NUMBER, "In": ARRIVAL, "Out": later(ARRIVAL, 5000)}
    text = csv(stays, {"Patient ID": NUMBER, "In": stays["Out"], "Out": later(END, 9000)})
    log = read(text, **choices(text)[0])
    assert log["end"].tolist() == later(END, 9000).tolist()
    assert set(log["outcome"]) == {"served"}


HOURS = pd.Series(pd.date_range("2024-03-13 08:00", periods=12, freq="h"))
CALLS = pd.Series([12, 40, 33, 51, 28, 30, 47, 22, 19, 9, 14, 6])
LOST = CALLS // 10
SAME_COUNTS = {
    "any headings": {"ds": HOURS, "y": CALLS},
    "a count among other numbers": {"when": HOURS, "temp": CALLS % 7, "num_tickets": CALLS},
    "answered and abandoned": {"Time": HOURS, "Answered": CALLS - LOST, "Abandoned": LOST},
    "with means": {"Start": HOURS, "Wait": "0:00:20", "Handled": CALLS - LOST, "Missed": LOST},
    "closing times": {"Hour Ending": later(HOURS, 3600), "Calls": CALLS},
    "French": {"Date": HOURS.dt.date, "Heure": HOURS.dt.time, "Appels reçus": CALLS},
    "hours as numbers": {"dteday": HOURS.dt.date, "hr": HOURS.dt.hour, "cnt": CALLS},
    "a date in parts": {"year": 2024, "month": 3, "day": 13, "hour": HOURS.dt.hour, "count": CALLS},
    "closing a second early": {"Start": HOURS, "End": later(HOURS, 3599), "Tickets": CALLS},
    "a count that sounds like a time": {"From": HOURS, "Entered": CALLS},
    "a date written once": {"Date": HOURS.dt.date.head(1), "Time": HOURS.dt.time, "Calls": CALLS},
}


@pytest.mark.parametrize("kind", SAME_COUNTS)
def test_the_same_counts(kind):
    log = read(csv(SAME_COUNTS[kind]))
    assert (log["arrival"].tolist(), log["count"].tolist()) == (list(HOURS), list(CALLS))


@pytest.mark.parametrize("label", ["Total", "Daily total", "00:00:00", "08:00:00"])
def test_a_total_is_no_interval(label):
    days = [
        {"Date": day, "Time": HOURS.dt.time, "Calls": CALLS} for day in ("2024-03-13", "2024-03-14")
    ]
    total = {"Date": ["2024-03-13"], "Time": label, "Calls": CALLS.sum()}
    log = read(csv(days[0], total, days[1]))
    assert (log["count"].sum(), qlib.set_aside(log)["row"].tolist()) == (2 * CALLS.sum(), [14])


def test_rival_counts_are_asked_about():
    text = csv({"Time": HOURS, "north": CALLS, "south": 2 * CALLS})
    assert read(text, **choices(text)[0])["count"].equals(CALLS)


@pytest.mark.parametrize("across", ["times", "days"])
def test_a_grid_of_counts(across):
    days = {f"2024-03-{day}": list(CALLS + day) for day in (13, 14, 15)}
    grid = pd.DataFrame(days, HOURS.dt.strftime("%H:%M"))
    grid = grid.T if across == "times" else grid
    log = read(grid.assign(Total=grid.sum(axis=1)).to_csv(index_label="When"))
    assert log["count"].tolist() == [count for day in days.values() for count in day]
    assert log["arrival"][12:24].tolist() == later(HOURS, 86_400).tolist()


@pytest.mark.parametrize("headings", [["Occupancy"], ["queue_length", "wait_time"]])
def test_numbers_present_are_no_arrivals(headings):
    with pytest.raises(qlib.QlibError, match="numbers present"):
        read(csv({"Time": HOURS} | dict.fromkeys(headings, CALLS)))


def test_times_that_grow_with_the_calls_are_totals():
    log = read(csv({"Time": HOURS, "Calls": CALLS, "Talk Time": clock(CALLS * 200)}))
    assert set(log["handling_time"].dt.seconds) == {200}


def test_a_label_that_tells_intervals_apart_is_their_queue():
    log = read(csv(*({"Time": HOURS, "Site": site, "Calls": CALLS} for site in ("north", "south"))))
    assert log.groupby("queue")["count"].sum().tolist() == [CALLS.sum()] * 2


def test_rounded_arrivals_are_no_intervals():
    times = HOURS.repeat(LOST + 1)
    log = read(csv({"Arrival": times, "Party": np.arange(len(times)) % 5 + 2}))
    assert (log.attrs["shape"], len(log)) == ("arrivals", len(times))


def test_a_column_that_changes_as_the_clock_goes_back_is_the_period():
    visits = {"In": ARRIVAL.dt.time, "Out": END.dt.time}
    late = {name: later(times, 30_000).dt.time for name, times in (("In", ARRIVAL), ("Out", END))}
    log = read(csv({"Shift": "late"} | late, {"Shift": "early"} | visits))
    assert log.groupby("period")["arrival"].first().dt.day.to_dict() == {"late": 1, "early": 2}
