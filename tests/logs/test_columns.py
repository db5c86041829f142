"""Which column is which, the shapes of log, and outcomes."""

import numpy as np
import pandas as pd
import pytest

import qlib
from qlib import QlibError
from qlib.logs import read_services
from tests.logs.helper import read, same, seconds

ROWS = "\n1,2,3\n4,6,9"


@pytest.mark.parametrize(
    "header",
    [
        "Arrive,Serv_start,Serv_end",
        "arrivedAt,answeredAt,endedAt",
        "Call Start,Answer Time,Hangup Time",
        "CHECK-IN,Service Start Time,Check Out",
        "Time of arrival,Start of service,Departure",
        "timestamp,start_time,finish_time",
    ],
)
def test_usual_names(header):
    same(read(header + ROWS), read("arrival,start,end" + ROWS))


@pytest.mark.parametrize(
    "columns",
    [
        {"arrival": "Came, at last", "start": "B", "end": "C: gone"},
        {"arrival": 0, "start": 1, "departure": 2},
        "arrival:Came, at last,start:b,end:C: gone",
        "arrival=0, start=1, end=2",
        ["arrival:0", "start:1", "end:2"],
        "arrival,start,end",
    ],
)
def test_mapping(columns):
    same(read('"Came, at last",B,C: gone' + ROWS, columns), read("arrival,start,end" + ROWS))


def test_a_mapping_overrides_the_usual_names():
    log = read("arrival,x,end" + ROWS, "arrival:x")
    assert (log["arrival"].tolist(), log["arrival (file)"].tolist()) == ([2, 6], [1, 4])


@pytest.mark.parametrize(
    ("header", "columns", "message"),
    [
        ("a,b,c", "arival:a", "Did you mean 'arrival'"),
        ("a,b,c", "arrival:z", "no column 'z'.*'a', 'b', 'c'"),
        ("a,b,c", "arrival:3", "counted from 0"),
        ("a,b,c", "arrival:a,end:a", "two parts"),
        ("Arrived,Entry,end", None, "Both 'Arrived' and 'Entry'"),
        ("arrival,end,end", None, "Both 'end' and"),
        ("arrival,wait,c", None, "no service time or end"),
    ],
)
def test_mistakes_are_named(header, columns, message):
    with pytest.raises(QlibError, match=message):
        read(header + ROWS, columns)


def test_a_label_is_not_taken_for_a_duration():
    log = read("arrival,end,Queue,Service,Customers\n1,2,1,Loans,2\n3,4,2,Cards,1")
    assert log.attrs["shape"] == "stays"
    assert list(log)[4:] == ["Queue", "Service", "Customers"]


def test_a_duration_that_may_include_the_wait_is_asked_about():
    text = "arrival,wait,duration\n" + "".join(f"{n},{n},{n + 2}\n" for n in range(9))
    with pytest.raises(QlibError, match="may include it"):
        read(text)
    assert read(text, "response:duration")["end"][1] == 4
    assert read(text, "service:duration")["end"][1] == 5


def test_durations_under_the_name_of_a_stamp_are_refused():
    rows = "".join(f"2024-03-13 15:0{n}:00,0:00:1{n},2024-03-13 15:2{n}:00\n" for n in range(9))
    with pytest.raises(QlibError, match="wait:Answer Time"):
        read("arrival,Answer Time,end\n" + rows)


def test_unknown_outcomes_are_named():
    text = "arrival,start,end,Status\n1,2,3,Answered\n2,,4,Voicemail\n3,,5,Test"
    with pytest.raises(QlibError, match=r"'Voicemail', 'Test'.*row 3.*outcomes="):
        read(text)
    log = read(text, outcomes="voicemail:abandoned,test:ignore")
    assert log["outcome"].tolist() == ["served", "abandoned"]
    assert qlib.set_aside(log)["row"].tolist() == [4]
    assert read(text, "outcome:none")["Status"].tolist() == ["Answered", "Voicemail", "Test"]


def test_zeros_and_ones_need_a_telling_header():
    rows = "\n1,2,1\n3,4,0"
    assert read("arrival,end,abandoned" + rows)["outcome"].tolist() == ["abandoned", "served"]
    assert read("arrival,end,Answered?" + rows)["outcome"].tolist() == ["served", "abandoned"]
    assert read("arrival,end,ok" + rows, "served:ok")["outcome"][0] == "served"
    with pytest.raises(QlibError, match="Unknown outcome '1', '0'"):
        read("arrival,end,status" + rows)
    log = read("arrival,end,status" + rows, outcomes={1: "served", 0: "abandoned"})
    assert log["outcome"].tolist() == ["served", "abandoned"]


def test_outcomes_follow_from_the_times():
    outcomes = ["served", "abandoned", "unfinished", "unfinished"]
    assert read("arrival,start,end\n1,2,3\n2,,4\n3,5,\n4,,")["outcome"].tolist() == outcomes
    log = read("arrival,wait,service\n1,1,1\n2,2,\n4,,")
    assert (log["outcome"].tolist(), log["end"][1]) == (outcomes[:3], 4)


@pytest.mark.parametrize("filler", ["", "NULL", "0:00:00", "09:03:00", "1900-01-01 00:00:00"])
def test_fillers_for_an_answer_that_never_came(filler):
    rows = [f"2024-03-13,09:0{n}:00,09:04:00,09:05:00,answered" for n in range(2)]
    rows += [f"2024-03-13,09:02:00,{filler},09:03:00,abandoned"]
    log = read("\n".join(["date,arrival,start,end,status", *rows]))
    assert log["start"].isna().tolist() == [False, False, True]


def test_a_column_for_the_time_of_abandoning():
    log = read("arrival,answered,ended,abandoned\n1,2,3,\n2,,,7")
    assert (log["end"].tolist(), log["outcome"][1]) == ([3, 7], "abandoned")


@pytest.mark.parametrize(
    ("text", "shape", "end"),
    [
        ("departure\n5\n1\n3", "departures", [1, 3, 5]),
        ("1.5\n3\n4", "departures", [1.5, 3, 4]),
        ("gap\n1\n2\n3", "gaps", [1, 3, 6]),
        ("y\n2,5\n1\n3", "gaps", [2.5, 3.5, 6.5]),
        ("customer,Interdeparture time\n1,2\n2,3", "gaps", [2, 5]),
        ("timestamp,latency\n5,1\n7,2", "stays", [5, 7]),
        ("timestamp,duration\n5,1\n7,2", "stays", [6, 9]),
    ],
)
def test_shapes(text, shape, end):
    log = read(text)
    assert (log.attrs["shape"], log["end"].tolist()) == (shape, end)
    assert qlib.logs.as_log(log) is log


@pytest.mark.parametrize(
    ("header", "interval"),
    [
        ("Interval Start", "2024-03-13 {0}"),
        ("Date,Time", "13/03/2024,{0}"),
        ("Date,Interval", "13/03/2024,{0}-{1}"),
        ("Start,End", "2024-03-13 {0},2024-03-13 {1}"),
    ],
)
def test_counts(header, interval):
    edges = ["09:00", "09:30", "10:00", "10:30", "11:00"]
    cells = ["12,1,180", "0,0,", "7,0,200", "9,2,190"]
    rows = [f"{interval.format(*edges[n:])},{rest}" for n, rest in enumerate(cells)]
    log = read("\n".join([f"{header},Calls Offered,Abandoned,AHT", *rows]))
    assert log.attrs["shape"] == "counts"
    assert log["arrival"].tolist() == list(
        pd.date_range("2024-03-13 9:00", periods=4, freq="30min")
    )
    assert log["count"].tolist() == [12, 0, 7, 9]
    np.testing.assert_array_equal(log["handling_time"].dt.total_seconds(), [180, np.nan, 200, 190])
    assert qlib.logs.as_log(log) is log


def test_impossible_counts_are_set_aside():
    counts = [*range(20), -1, 2.5, None]
    log = qlib.read_log(pd.DataFrame({"slot": range(23), "arrivals": counts}))
    assert qlib.set_aside(log)["row"].tolist() == [20, 21, 22]


def test_a_network_and_its_services(tmp_path):
    text = "Task;Class;In;Out\n1;a;13.03.2024 09:00;13.03.2024 09:10\n2;b;13.03.2024 09:01;"
    tasks = read(text, timezone="Europe/Paris")
    assert (tasks["class"].tolist(), seconds(tasks, "end", "arrival")[0]) == (["a", "b"], 600)
    file = tmp_path / "services.csv"
    file.write_text("Task;Station;Time\n1;desk;13.03.2024 09:04\n")
    services = read_services(file, tasks)
    assert list(services) == ["task", "station", "time"]
    assert services["time"][0] - tasks["arrival"][0] == pd.Timedelta("4min")
    file.write_text("task,station,time\n")
    assert read_services(file, tasks).empty
    for rows, message in [("1,1,4.5", "both as numbers"), ("1,1,2024-03-13 9:04\n2,1,", "row 3")]:
        file.write_text(f"task,station,time\n{rows}")
        with pytest.raises(QlibError, match=message):
            read_services(file, tasks)


def test_a_start_that_follows_the_wait():
    text = "Start,End,Wait,Talk\n" + "".join(f"{n + 9},{n + 19},{n},10\n" for n in range(9))
    with pytest.raises(QlibError, match='columns="start:Start"'):
        read(text)
    assert set(read(text, "start:Start")["arrival"]) == {9}
    assert set(read(text, "start:Start,end:none")["end"]) == set(range(19, 28))


def test_a_class_called_average_is_no_totals_row():
    log = read("priority,arrival,end\nAverage,1,2\nHigh,3,4\nAverage,5,6\nTotal,9,12")
    assert log["priority"].tolist() == ["Average", "High", "Average"]


def test_counts_by_day_by_hour_and_alone():
    assert read("Date,Calls\n2024-03-13,5\n2024-03-14,6")["arrival"].dt.day.tolist() == [13, 14]
    log = read("Date,Hour,Calls\n2024-03-13,9,5\n2024-03-13,10,6")
    assert log["arrival"].dt.hour.tolist() == [9, 10]
    assert read("count\n3\n1\n4")[["arrival", "count"]].values.tolist() == [[0, 3], [1, 1], [2, 4]]


def test_stays_in_whole_days():
    log = read("Admission Date,Discharge Date\n2024-03-13,2024-03-15\n2024-03-14,2024-03-14")
    assert seconds(log, "end", "arrival") == [2 * 86400, 0]


def test_a_visits_interval_is_not_its_arrival():
    assert read("Interval,Start,End\n0,1,2\n0,3,4")["arrival"].tolist() == [1, 3]


def test_a_log_of_events_is_not_read_as_departures():
    with pytest.raises(QlibError, match="each row is an event"):
        read("time,event\n1,arrival\n2,departure\n3,arrival")
