"""Small invented files, one for each way in which an export was once misread."""

import gzip
from pathlib import Path

import pandas as pd
import pytest

import qlib
from tests.logs.helper import read
from tests.logs.rows.helper import choices

HERE = Path(__file__).parent


def mean(log, later, earlier):
    lengths = log[later] - log[earlier]
    return (lengths.dt.total_seconds() if lengths.dtype.kind == "m" else lengths).mean()


@pytest.mark.parametrize(
    ("file", "row", "served", "abandoned", "wait", "handling"),
    [
        ("calls/unanswered_no_wait.csv", "customer", 16, 4, 29.5, 200),
        ("calls/talk_hold_wrap.csv", "customer", 8, 2, 25, 280),
        ("calls/uccx_detail.csv", "leg", 8, 2, 30, 260),
        ("calls/zendesk_talk.csv", "customer", 8, 2, 25, 280),
        ("calls/queue_log_raw.csv", "event", 5, 1, 15, 120),
        ("calls/3cx_legs.csv", "leg", 9, 1, 89 / 9, 1680 / 9),
        ("calls/3cx_v20.csv", "leg", 5, 2, 24, 188),
        ("flows/sacct_steps.csv", "customer", 3, 0, 1800, 1200),
    ],
)
def test_calls(file, row, served, abandoned, wait, handling):
    log = qlib.read_log(HERE / file)
    assert log.attrs["row"] == row
    assert (len(log), (log["outcome"] == "abandoned").sum()) == (served + abandoned, abandoned)
    assert mean(log, "start", "arrival") == pytest.approx(wait)
    assert mean(log, "end", "start") == pytest.approx(handling)
    assert qlib.logs.as_log(log) is log
    again = read(log.to_csv(index=False))
    pd.testing.assert_frame_equal(again.iloc[:, :4], log.iloc[:, :4])


def test_what_is_not_known_stays_unknown():
    log = qlib.read_log(HERE / "calls/unanswered_no_wait.csv")
    assert log["end"].isna().equals(log["outcome"] == "abandoned")
    log = qlib.read_log(HERE / "calls/answer_no_end.csv")
    assert log["outcome"].value_counts().to_dict() == {"served": 7, "abandoned": 1}
    assert log["end"].isna().all()
    assert qlib.logs.as_log(log) is log


def test_outbound_calls_are_set_aside_unless_asked_for():
    aside = qlib.set_aside(qlib.read_log(HERE / "calls/3cx_v20.csv"))
    assert aside["Direction"].tolist() == ["Outbound"] * 3
    assert len(qlib.read_log(HERE / "calls/3cx_v20.csv", where="Direction:Outbound")) == 3


def test_a_note_names_only_columns_that_were_used():
    log = qlib.read_log(HERE / "calls/uccx_detail.csv", outcomes="1:abandoned,2:served")
    assert mean(log, "end", "start") == 260
    assert not any("Call End Time" in note for note in log.attrs["notes"])


def test_outcomes_overrule_a_layout():
    log = qlib.read_log(HERE / "calls/zendesk_talk.csv", outcomes="abandoned_in_queue:ignore")
    assert (len(log), len(qlib.set_aside(log))) == (8, 2)


@pytest.mark.parametrize(
    ("file", "total", "handling"),
    [("avaya_interval.csv", 732, 245), ("hourly_unknown_count.csv", 344, None)],
)
def test_counts(file, total, handling):
    log = qlib.read_log(HERE / "calls" / file)
    assert (log.attrs["row"], log["count"].sum()) == ("interval", total)
    assert handling is None or set(log["handling_time"].dt.total_seconds()) == {handling}


def test_counts_of_two_queues():
    queues = qlib.read_log(HERE / "calls/connect_interval.csv").groupby("queue")
    assert queues["count"].sum().to_dict() == {"Help": 732, "Sales": 732}
    assert queues["handling_time"].mean().dt.seconds.to_dict() == {"Help": 360, "Sales": 240}


def test_daily_totals_say_that_they_need_a_profile():
    log = qlib.read_log(HERE / "calls/daily_counts.csv")
    (note,) = (note for note in log.attrs["notes"] if note.code == "daily_totals")
    assert "profile=" in note
    assert log["count"].tolist() == list(range(903, 985, 3))


@pytest.mark.parametrize(
    ("file", "cases", "steps", "stay"),
    [("events.csv", 3, 9, 26_400), ("events_complete.csv", 3, 9, 7_320), ("log.xes", 1, 1, 0)],
)
def test_event_logs(file, cases, steps, stay):
    log, found = (reader(HERE / "flows" / file) for reader in (qlib.read_log, qlib.read_steps))
    assert (len(log), len(found), mean(log, "end", "arrival")) == (cases, steps, stay)
    assert list(found)[:5] == ["task", "station", "start", "end", "resource"]
    assert set(found["task"]) == set(log["task"])
    assert found["start"].isna().all() == (file != "events.csv")


def test_a_lone_time_is_asked_about():
    text = (HERE / "flows/llm_arrivals.csv").read_text()
    logs = [read(text, **options) for options in choices(text)]
    assert [(len(log), log.attrs["shape"]) for log in logs] == [
        (12, "arrivals"),
        (12, "departures"),
    ]


def test_a_model_of_departures_does_not_ask():
    for reader in (qlib.logs.as_log, qlib.logs.read_departures):
        assert reader(HERE / "flows/llm_arrivals.csv").attrs["shape"] == "departures"


def test_a_load_test():
    log = qlib.read_log(HERE / "flows/loadtest.jtl")
    assert (len(log), log["arrival"][0].value // 10**6) == (8, 1_931_000_000_000)
    assert mean(log, "end", "arrival") == pytest.approx(1.6385)


def test_an_access_log_with_a_line_cut_short():
    file = HERE / "flows/access_cut.log.gz"
    log = qlib.read_log(file)
    assert gzip.decompress(file.read_bytes()).count(b"\n") == 1500
    assert (len(log), qlib.set_aside(log)["row"].tolist()) == (1499, [1451])
    assert log["arrival"].iloc[-1] == pd.Timestamp("2031-03-17 09:24:59Z")


def test_lines_of_comment():
    log = qlib.read_log(HERE / "flows/commented.owf", "arrival:1,start:2,end:3")
    assert (len(log), mean(log, "start", "arrival"), mean(log, "end", "start")) == (6, 2, 7)


def test_sessions_are_separate_periods():
    log = qlib.read_log(HERE / "flows/sessions.csv")
    assert log["start"].dt.day.tolist() == log["period"].tolist()
    one = qlib.read_log(HERE / "flows/sessions.csv", where="Session:1")
    assert (len(one), mean(one, "end", "start")) == (9, 525)
