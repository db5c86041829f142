"""Files with a row for each customer, in which something resembles events, legs or counts."""

import numpy as np
import pandas as pd
import pytest

from tests.logs.helper import read, same, simulated_calls
from tests.logs.rows.helper import (
    ARRIVAL,
    END,
    HANDLING,
    HOLD,
    LEFT,
    LOG,
    NUMBER,
    START,
    WAIT,
    WRAP,
    choices,
    clock,
    csv,
    later,
)

DAYS = pd.concat(
    [simulated_calls(day, calls=40, begin=f"2024-03-{day} 09:00") for day in (13, 14, 25)]
)
TICKET = pd.Series(DAYS.index)
DAYS = DAYS.reset_index(drop=True)
VISITS = {"Arrival": DAYS["arrival"], "Seen": DAYS["start"], "Departure": DAYS["end"]}
RANDOM = np.random.default_rng(1)
PATIENT = pd.Series(RANDOM.integers(0, 50, len(DAYS)))
DESK = RANDOM.integers(1, 4, len(DAYS))
BESIDE_VISITS = {
    "tickets that start afresh": {"Ticket": TICKET, "Day": DAYS["arrival"].dt.day_name()},
    "tickets that go round": {"Ticket No": TICKET % 20},
    "cases that start afresh": {"Case": TICKET, "Station": DESK},
    "patients who return": {
        "Patient ID": PATIENT,
        "Visit": np.where(PATIENT.duplicated(), "Follow-up", "First"),
    },
    "kinds of task": {"Task": RANDOM.choice(["Cash", "Loan"], len(DAYS)), "Station": DESK},
    "what they came about": {"Reason": RANDOM.choice(["Missed delivery", "Bill"], len(DAYS))},
    "ways through a gate": {"Direction": RANDOM.choice(["In", "Out"], len(DAYS))},
    "what they found": {"Server": DESK, "Found": RANDOM.choice(["Busy", "Idle"], len(DAYS))},
}


@pytest.mark.parametrize("kind", BESIDE_VISITS)
def test_each_row_stays_a_customer(kind):
    same(read(csv(BESIDE_VISITS[kind] | VISITS)), DAYS)


def test_a_client_that_sends_one_request_after_another():
    text = csv({"Client ID": 1, "Arrival": ARRIVAL[:-1], "End": ARRIVAL.shift(-1)[:-1]})
    assert len(read(text)) == len(ARRIVAL) - 1


CALLS = {"Arrival": ARRIVAL, "Wait": clock(WAIT), "Talk": clock(HANDLING)}
SAME_CALLS = {
    "a flag for hold": CALLS | {"On Hold": np.where(NUMBER % 2, "Y", "N")},
    "a code for wrap-up": CALLS | {"Wrap Up": "01 Sale"},
    "a flag beside a hold": CALLS
    | {"Talk": clock(HANDLING - HOLD), "Held": 1, "Hold Time": clock(HOLD)},
    "a mean beside a wrap-up": CALLS
    | {"Talk": clock(HANDLING - WRAP), "Avg ACW": "0:00:30", "ACW": clock(WRAP)},
    "an hour beside a stamp": {"Timestamp": ARRIVAL, "Time": ARRIVAL.dt.hour}
    | {"Wait": clock(WAIT), "Talk": clock(HANDLING)},
    "outcomes at length": CALLS
    | {"Result": np.where(LEFT, "Abandoned while ringing", "Answered by agent")},
    "outcomes among directions": CALLS | {"Call Type": np.where(LEFT, "missed", "inbound")},
    "a chat": {"Requested": ARRIVAL, "Accepted": START, "Ended": END},
    "a counter": {"Token Issued": ARRIVAL, "Token Called": START, "Completed": END},
    "a textbook": {"Arrival": ARRIVAL, "Time service begins": START, "Time service ends": END},
    "words around the usual ones": {"x_ArrivalDTTM": ARRIVAL, "Expected Departure": ARRIVAL}
    | {"Dr Seen At": START, "Actual Departure": END},
    "whose talk it is": {"dt": ARRIVAL, "Wait": clock(WAIT), "Agent Talk Time": clock(HANDLING)},
    "dates first": {"date_started": ARRIVAL, "date_connected": START, "date_ended": END},
    "a plainer heading wins": {"Arrival": ARRIVAL, "Requested": later(ARRIVAL, -99)}
    | {"Seen": START, "Closed": END, "Resolved": later(END, -1)},
}


@pytest.mark.parametrize("kind", SAME_CALLS)
def test_the_same_calls(kind):
    same(read(csv(SAME_CALLS[kind])), LOG)


def test_one_column_settles_the_thousands_of_another():
    def grouped(seconds):
        return (1000 * seconds).map("{:,}".format).str.replace(",", ".")

    table = {"Time": later(ARRIVAL, -12), "IVR Time (ms)": "12.000", "Wait (ms)": grouped(WAIT)}
    same(read(csv(table | {"Talk (ms)": grouped(HANDLING)}, sep=";")), LOG)


def test_a_hint_in_a_heading_yields_to_the_order_of_the_times():
    log = read(csv({"Start": ARRIVAL, "Bed Requested": END, "End": END}))
    assert log["arrival"].equals(ARRIVAL)


def test_a_time_to_abandon_says_nothing_of_the_served():
    log = read(csv({"Arrival": ARRIVAL, "Time to Abandon (s)": WAIT * LEFT, "Abandoned": LEFT}))
    assert log["start"].isna().all() and log["end"].equals(END.where(LEFT))


def test_the_advice_on_unknown_headings_names_the_dates_too():
    times = {"x": DAYS["arrival"].dt.date, "y": DAYS["arrival"].dt.time, "z": DAYS["end"].dt.time}
    assert read(csv(times), **choices(csv(times))[0])["end"].equals(DAYS["end"])


def test_a_help_desks_tickets():
    status = np.where(NUMBER < 78, "Closed", "Pending")
    log = read(csv({"Created": ARRIVAL, "Status": status, "Resolved": END[:78]}))
    assert log["end"][:78].equals(END[:78])
    assert log["outcome"].value_counts().to_dict() == {"served": 78, "unfinished": 2}


def test_the_advice_on_unknown_outcomes_covers_them_all():
    text = csv(CALLS | {"Status": np.where(LEFT, "Voicemail", "Sale")})
    same(read(text, **choices(text)[0]), LOG)


@pytest.mark.parametrize(
    "others", [{"Receipt": NUMBER, "Amount": 9.5}, {"Note": "fine"}, {"Agent": "Jo", "Paid": 2}]
)
def test_a_lone_time_is_a_departure_with_a_caution(others):
    log = read(csv({"Time": END} | others))
    assert log["end"].tolist() == sorted(END)
    assert ("lone_time", "caution") in [(note.code, note.severity) for note in log.attrs["notes"]]


def test_receipts_in_most_minutes_are_no_counts():
    minutes = ARRIVAL.dt.floor("min").drop_duplicates()
    log = read(csv({"Time": minutes, "Items": minutes.index.to_series() % 7 + 2}))
    assert log["end"].tolist() == minutes.tolist()


@pytest.mark.parametrize(
    "others", [{"Abandoned %": 2}, {"Abandoned": 0.05}, {"Answered": 3, "Handled": 2}]
)
def test_rates_and_rivals_beside_the_calls_offered(others):
    hours = pd.date_range("2024-03-13 08:00", periods=12, freq="h")
    log = read(csv({"Interval": hours, "Calls": NUMBER[:12] + 5} | others))
    assert log["count"].tolist() == list(range(5, 17))
    assert "abandoned" not in log.attrs["roles"]
