"""Layouts that telephone systems, hospitals and web servers write."""

import numpy as np
import pandas as pd
import pytest

from qlib import QlibError
from tests.logs.helper import read, same, simulated_calls

LOG = simulated_calls(1, calls=120, gap=50)
ARRIVAL, START, END = (LOG[name] for name in ("arrival", "start", "end"))
LEFT = LOG["outcome"] == "abandoned"
WAIT = (START.fillna(END) - ARRIVAL).dt.total_seconds()
TALK = (END - START).dt.total_seconds().fillna(0)
DURATIONS = {"Arrival": ARRIVAL, "Wait (s)": WAIT, "Talk (s)": TALK}
ANSWERED = {"Arrival": ARRIVAL, "Wait (s)": WAIT.mask(LEFT), "Talk (s)": TALK.mask(LEFT)}
LAYOUTS = {
    "exchange": {"start": ARRIVAL, "answer": START, "end": END},
    "cloud": {
        "EnqueueTimestamp": ARRIVAL,
        "ConnectedToAgentTimestamp": START,
        "DisconnectTimestamp": END,
    },
    "clinic": {"Registration Time": ARRIVAL, "Seen by Doctor": START, "Departure": END},
    "ringing": {"Call Start": ARRIVAL, "Ring (s)": WAIT, "Talk (s)": TALK, "Missed": LEFT},
    "time to abandon": ANSWERED | {"Time to Abandon (s)": WAIT.where(LEFT)},
    "zero for none": DURATIONS | {"Wait (s)": WAIT * ~LEFT, "Abandon Time (s)": WAIT * LEFT},
    "stamp of leaving": ANSWERED | {"Abandon Time": END.where(LEFT)},
    "status and flag": DURATIONS | {"Status": "Completed", "Abandoned": LEFT},
    "crosses": DURATIONS | {"Abandoned": np.where(LEFT, "X", "")},
    "only yes": DURATIONS | {"Answered": np.where(LEFT, "", "Yes")},
    "size of party": DURATIONS | {"Customers": 2, "Abandoned": LEFT},
}


def saved(columns, **options):
    return read(pd.DataFrame(columns).to_csv(index=False), **options)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_same_calls(layout):
    assert LEFT.sum() > 10
    same(saved(LAYOUTS[layout]), LOG)


def test_a_web_servers_status_is_no_outcome():
    log = saved({"timestamp": ARRIVAL, "status": np.where(LEFT, 500, 200), "time-taken (ms)": 250})
    assert log["end"].equals(ARRIVAL)
    assert set(log["outcome"]) == {"served"}
    assert set(log["status"]) == {200, 500}


def test_times_under_an_unknown_heading_are_pointed_out():
    log = saved({"Arrival": ARRIVAL, "Roomed": START, "Departure": END})
    assert any("'Roomed' were not used" in note for note in log.attrs["notes"])


@pytest.mark.parametrize("pattern", ["%H%M", "%H.%M"])
def test_clock_times_without_a_colon_are_not_taken_for_numbers(pattern):
    came = pd.date_range("2000-01-01 09:00", periods=40, freq="7min")
    left = came + pd.Timedelta(minutes=40)
    columns = {"Time In": came.strftime(pattern), "Time Out": left.strftime(pattern)}
    with pytest.raises(QlibError, match=pattern):
        saved(columns)
    log = saved(columns, time_format=pattern)
    assert (list(log["arrival"]), list(log["end"])) == (list(came), list(left))


@pytest.mark.parametrize("heading", ["Date of Admission", "Admit Date"])
def test_a_ward_records_days(heading):
    came = pd.date_range("2025-03-01", periods=20)
    left = came + pd.Timedelta(days=3)
    for stay in ({"Date of Discharge": left}, {"Length of Stay (days)": 3}):
        log = saved({heading: came} | stay)
        assert (list(log["arrival"]), list(log["end"])) == (list(came), list(left))
