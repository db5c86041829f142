"""Untidy rows, and what happens to a log after it has been read."""

import io
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qlib
from qlib import QlibError, QlibWarning
from qlib.logs import as_log
from tests.logs.helper import read, same, simulated_calls

GOOD = "arrival,start,end,outcome\n" + "".join(f"{n},{n + 1},{n + 2},served\n" for n in range(20))


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ("5,4,6,served", "negative wait"),
        ("5,7,6,served", "negative service"),
        ("5,,4,abandoned", "negative stay"),
        (",6,7,served", "no arrival"),
        ("5,6,about 7,served", "end time cannot be read"),
        ("5,6,inf,served", "end time cannot be read"),
        ("5,#VALUE!,7,served", "start time cannot be read"),
        ("5,,7,served", "no start"),
        ("5,6,7,abandoned", "yet has a service"),
    ],
)
def test_an_impossible_row_is_set_aside_with_its_reason(row, reason):
    log = read(GOOD + row)
    same(log, read(GOOD))
    (found,) = qlib.set_aside(log).itertuples()
    assert found.row == 22
    assert reason in found.reason


def test_ties_and_zero_durations_are_kept():
    log = read(GOOD + "5,5,5,served\n5,5,5,served\n5,,5,abandoned")
    assert len(log) == 23
    assert "1 row(s) are exact duplicates" in log.attrs["notes"][0]


def test_an_identifier_shows_a_duplicate():
    log = simulated_calls(0).assign(call_id=range(60))
    twice = read(pd.concat([log, log]).to_csv(index=False))
    same(twice, log)
    assert qlib.set_aside(twice)["row"].tolist() == list(range(62, 122))


def test_a_file_that_would_lose_much_is_refused():
    assert len(read(GOOD + "5,4,6,served\n" * 5)) == 20
    with pytest.raises(QlibError, match=r"6 of 26 rows.*negative wait.*row 22"):
        read(GOOD + "5,4,6,served\n" * 6)


def test_the_bank_layout():
    rows = [
        "date vru_entry vru_exit q_time outcome ser_time type",
        "990301 23:59:58 0:00:03 10 AGENT 60 PS",
        "990301 9:00:50 9:00:20 30 HANG 0 NW",
        "990301 9:01:00 9:01:05 0 HANG 0 PS",
        "990301 9:02:00 9:02:05 4 PHANTOM 2 PS",
        "990301 9:03:00 9:03:05 4 AGENT 0 PS",
    ]
    log = read("\n".join(rows).replace(" ", "\t", 20).replace("NW", "N W"))
    assert log["arrival"].astype(str).tolist() == ["1999-03-01 09:00:20", "1999-03-02 00:00:03"]
    assert log["end"].astype(str).tolist() == ["1999-03-01 09:00:50", "1999-03-02 00:01:13"]
    assert log["type"].tolist() == ["N W", "PS"]
    assert qlib.set_aside(log)["reason"].nunique() == 3


@pytest.mark.parametrize(
    "change",
    [
        lambda log: log[log["arrival"] > 3],
        lambda log: log.copy(),
        lambda log: pd.concat([log[10:], log[:10]]),
        lambda log: pickle.loads(pickle.dumps(log)),
        lambda log: pd.read_parquet(io.BytesIO(log.to_parquet())),
        lambda log: qlib.read_log(io.BytesIO(log.to_parquet())),
        qlib.read_log,
    ],
)
@pytest.mark.filterwarnings("error")
def test_attrs_travel_with_the_log(change):
    log = read(GOOD + "5,4,6,served")
    changed = as_log(change(log))
    assert changed.attrs == log.attrs
    assert changed["arrival"].is_monotonic_increasing
    pd.testing.assert_frame_equal(qlib.set_aside(changed), qlib.set_aside(log))


def test_a_read_log_passes_unchanged_but_is_checked():
    log = read(GOOD + "5,4,6,served")
    assert as_log(log) is log
    log.loc[3, "end"] = 0
    with pytest.warns(QlibWarning, match=r"1 row\(s\).*negative service"):
        assert len(as_log(log)) == 19
    assert qlib.set_aside(log)["row"].tolist() == [22, 3]
    log.loc[4, "outcome"] = "escaped"
    with pytest.raises(QlibError, match="'escaped'"):
        as_log(log)


def test_resolution_follows_a_change_to_the_times():
    log = qlib.read_log(simulated_calls(0))
    coarse = log.assign(**{name: log[name].dt.floor("min") for name in ("arrival", "start", "end")})
    assert (log.attrs["resolution"], as_log(coarse).attrs["resolution"]) == (1, 60)


def test_a_hand_built_frame_keeps_its_numbers():
    frame = pd.DataFrame({"arrival": [1.7e9], "start": [None], "end": [1_700_000_005]}, index=["a"])
    log = as_log(frame)
    assert (log["end"][0], log["outcome"][0]) == (1_700_000_005, "served")


cells = st.one_of(st.integers(0, 30).map(float), st.sampled_from([np.nan, np.inf]))
words = st.sampled_from(["served", "abandoned", "unfinished", None])


@given(st.lists(st.tuples(cells, cells, cells, words), max_size=5))
def test_every_row_is_kept_or_reported(odd):
    rows = [(n, n + 1, n + 2, "served") for n in range(30)] + odd
    frame = pd.DataFrame(rows, columns=["arrival", "start", "end", "outcome"])
    frame["number"] = frame.index
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        log = as_log(frame)
    aside = qlib.set_aside(frame)
    assert sorted([*log["number"], *aside["row"]]) == list(frame.index)
    assert len(caught) == (not aside.empty)
    assert not ((log["start"] < log["arrival"]) | (log["end"] < log["start"])).any()
    assert as_log(log) is log


def test_a_service_with_no_wait_is_not_taken_as_unfinished():
    log = read("arrival,wait,service\n1,0,2\n2,,3\n3,1,1")
    assert qlib.set_aside(log)["row"].tolist() == [3]


def test_an_end_missing_long_before_the_log_closes_is_noted():
    assert not read(GOOD + "19,20,,").attrs["notes"]
    assert "row 22" in read(GOOD + "1,2,,").attrs["notes"][0]


def test_coarse_stamps_with_fine_durations_keep_their_resolution():
    log = read("arrival,stay (s)\n" + "".join(f"2024-03-13 09:{n:02},{n}\n" for n in range(40)))
    assert as_log(log) is log
    assert as_log(log[::-1]).attrs["resolution"] == log.attrs["resolution"] == 60
