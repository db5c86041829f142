"""Dates, zones, units and decimal marks: settled by the file, or asked for."""

import io
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

import qlib
from qlib import QlibError
from tests.logs.helper import read, same, seconds, simulated_calls


def arrivals(*cells, **options):
    return read("arrival,id\n" + "".join(f'"{cell}",a\n' for cell in cells), **options)["arrival"]


def days(*dates, **options):
    return arrivals(*(f"{date} 09:00" for date in dates), **options).dt.strftime("%d %b").tolist()


def test_one_late_row_settles_day_against_month():
    assert days(*["01/02/2024"] * 3000, "13/02/2024")[0] == "01 Feb"
    assert days(*["01/02/2024"] * 3000, "01/13/2024")[0] == "02 Jan"


def test_another_column_settles_day_against_month():
    log = read("in,out\n11/03/2024 09:00,11/03/2024 10:00\n12/03/2024 23:00,13/03/2024 01:00")
    assert log["arrival"].dt.month.tolist() == [3, 3]


def test_a_visit_past_midnight_settles_day_against_month():
    log = read("in,out\n3/1/2024 23:00,3/2/2024 1:00\n3/2/2024 9:00,3/2/2024 10:00")
    assert seconds(log, "end", "arrival") == [7200, 3600]


def test_ambiguous_dates_are_refused_when_it_matters():
    with pytest.raises(QlibError, match=r"'01/02/2024 09:00' \(row 2.*dayfirst=True"):
        days("01/02/2024", "02/02/2024")
    assert days("01/02/2024", "02/02/2024", dayfirst=True) == ["01 Feb", "02 Feb"]
    assert days("01/02/2024", "02/02/2024", dayfirst=False) == ["02 Jan", "02 Feb"]
    assert "dayfirst=" in read("end\n01/02/2024 09:00\n01/02/2024 09:05").attrs["notes"][0]


def test_contradictory_dates_are_refused():
    with pytest.raises(QlibError, match=r"13/02/2024.*day first.*02/14/2024.*month first"):
        days("13/02/2024", "02/14/2024")
    with pytest.raises(QlibError, match="dayfirst=True does not fit"):
        days(*["02/01/2024"] * 20, "02/14/2024", dayfirst=True)
    assert days("2024-01-02", "2024-01-03", dayfirst=True) == ["02 Jan", "03 Jan"]


def test_dates_that_a_spreadsheet_half_converted_are_refused():
    with pytest.raises(QlibError, match="swapped"):
        days("2024-11-03", "2024-12-03", "13/03/2024", "14/03/2024")


def test_a_leading_two_digit_year_is_not_taken_for_a_day():
    with pytest.raises(QlibError, match="two-digit year"):
        days("24-03-05", "24-03-06")
    assert days("24-03-05", "24-03-06", time_format="%y-%m-%d %H:%M") == ["05 Mar", "06 Mar"]


def test_noon_and_midnight_on_a_twelve_hour_clock():
    clocks = ["12:05 AM", "1:05 am", "12:05\u202fPM", "11:05 p.m."]
    assert arrivals(*(f"3/13/2024 {c}" for c in clocks)).dt.hour.tolist() == [0, 1, 12, 23]


def test_a_date_alone_among_stamps_is_its_midnight():
    found = arrivals("13/03/2024 23:59", "14/03/2024", "14/03/2024 24:00")
    assert found.dt.strftime("%d %H:%M").tolist() == ["13 23:59", "14 00:00", "15 00:00"]


def test_offsets():
    found = arrivals("2024-03-13T09:00:00+05:30", "2024-03-13T09:01:00.25+0530")
    assert found.dt.hour.tolist() == [9, 9]
    assert found[1] == pd.Timestamp("2024-03-13 03:31:00.25Z")
    text = "in,out\n2024-03-31T00:59:00Z,2024-03-31T02:01:00+01:00\n"
    log = read(text + "2024-03-30T21:00:00-05:00,2024-03-31T03:05:00+01", timezone="Europe/London")
    assert seconds(log, "end", "arrival") == [120, 300]
    assert log["arrival"].dt.hour.tolist() == [0, 3]


@pytest.mark.parametrize("begin", ["2024-03-31 00:20", "2024-10-26 23:40"])
@pytest.mark.parametrize("layout", ["stamps", "clocks", "durations"])
def test_a_clock_change_distorts_nothing(begin, layout):
    expected = simulated_calls(3, 150, begin)
    local = expected.copy()
    for name in ("arrival", "start", "end"):
        expected[name] = (
            expected[name].dt.tz_localize("UTC").dt.tz_convert(ZoneInfo("Europe/London"))
        )
        local[name] = expected[name].dt.tz_localize(None)
    if layout == "clocks":
        local["date"] = local["arrival"].dt.date
        local = local.assign(**{name: local[name].dt.time for name in ("arrival", "start", "end")})
    if layout == "durations":
        local["wait"] = expected["start"].fillna(expected["end"]) - expected["arrival"]
        local["service"] = expected["end"] - expected["start"]
        local = local.drop(columns=["start", "end"])
    same(read(local.to_csv(index=False), timezone="Europe/London"), expected)


def test_a_skipped_hour_is_set_aside():
    stamps = [f"2024-03-31 0{hour}:30" for hour in range(5)]
    log = read("\n".join(["end", *stamps]), timezone="Europe/London")
    assert qlib.set_aside(log)["row"].tolist() == [3]


def test_clock_times_cross_midnight_but_slips_do_not():
    rows = ["23:58,23:59,00:04", "23:59,00:01,00:02", "10:00,09:59,10:05", "00:00,23:59,00:05"]
    log = read("\n".join(["date,arrival,start,end", *(f"2024-03-13,{row}" for row in rows)]))
    assert seconds(log, "end", "arrival") == [360, 180]
    assert qlib.set_aside(log)["row"].tolist() == [4, 5]


def test_each_clock_can_have_its_own_date():
    header = "Arrival Date,Arrival Time,Departure Date,Departure Time\n"
    log = read(header + "13/3/24,9:00,15/3/24,10:00\n14/3/24,9:00,14/3/24,9:30")
    assert seconds(log, "end", "arrival") == [49 * 3600, 1800]


def test_clock_times_with_no_date():
    assert arrivals("23:50", "23:55", "00:05").diff().max() == pd.Timedelta("10min")
    with pytest.raises(QlibError, match="several days"):
        arrivals(*[f"{hour}:00" for hour in range(9, 17)] * 3)


def test_numbers_beside_dates_are_not_overlaid():
    text = "date,arrival,end\n2024-03-13,955,1005\n2024-03-14,30,45"
    with pytest.raises(QlibError, match="%H%M"):
        read(text)
    assert seconds(read(text, time_format="%H%M"), "end", "arrival") == [600, 900]
    log = read("date,arrival,end\n45364,0.375,0.5\n45365,0.25,0.375")
    assert log["arrival"].tolist() == [
        pd.Timestamp("2024-03-13 9:00"),
        pd.Timestamp("2024-03-14 6:00"),
    ]


@pytest.mark.parametrize(("gap", "decimals"), [(30, 0), (0.05, 3), (30, 12)])
def test_seconds_since_midnight_are_not_spreadsheet_dates(gap, decimals):
    times = np.round(36_000 + np.random.default_rng(0).exponential(gap, 200).cumsum(), decimals)
    assert arrivals(*times).tolist() == times.tolist()


def test_numbers_that_could_be_either_are_refused():
    times = 45_000 + np.random.default_rng(0).exponential(0.01, 200).cumsum()
    with pytest.raises(QlibError, match='time_format="serial"'):
        arrivals(*times)
    assert arrivals(*times, time_format="serial")[0].year == 2023
    assert arrivals(*times, time_format="number").tolist() == times.tolist()


def with_durations(log, names, scale):
    wait = (log["start"].fillna(log["end"]) - log["arrival"]).dt.total_seconds()
    service = (log["end"] - log["start"]).dt.total_seconds()
    return log[["arrival", "outcome"]].assign(**{names[0]: wait / scale, names[1]: service / scale})


@pytest.mark.parametrize("scale", [1e-3, 1, 60, 3600, 86400])
def test_the_queue_itself_settles_the_unit(scale):
    expected = simulated_calls(4, 200)
    log = qlib.read_log(with_durations(expected, ["wait", "service"], scale))
    same(log, expected)
    assert "duration_unit=" in log.attrs["notes"][-1]


@pytest.mark.parametrize("scale", [1, 60])
def test_an_end_stamp_settles_the_unit(scale):
    expected = simulated_calls(4)
    frame = with_durations(expected, ["wait", "other"], scale).assign(end=expected["end"])
    same(qlib.read_log(frame), expected)


@pytest.mark.parametrize("seed", range(10))
def test_a_unit_with_no_evidence_is_asked_for(seed):
    rng = np.random.default_rng(seed)
    minutes = rng.exponential(3, 300).cumsum().round()
    frame = pd.DataFrame({"arrival": pd.Timestamp("2024-03-13") + pd.to_timedelta(minutes, "min")})
    frame = frame.assign(wait=rng.integers(0, 30, 300), service=rng.integers(1, 60, 300))
    with pytest.raises(QlibError, match=r"'wait' and 'service'.*duration_unit="):
        qlib.read_log(frame)
    log = qlib.read_log(frame, duration_unit="minutes")
    assert seconds(log, "start", "arrival") == (60 * frame["wait"]).tolist()


def test_two_part_durations():
    text = "arrival,stay\n2024-03-13 09:00,1:30\n2024-03-13 09:10,0:45"
    with pytest.raises(QlibError, match=r"mm:ss.*h:mm"):
        read(text)
    assert seconds(read(text, duration_unit="h"), "end", "arrival") == [5400, 2700]
    assert seconds(read(text, duration_unit="s"), "end", "arrival") == [90, 45]


def test_durations_beside_plain_numbers():
    assert read("arrival,wait,service\n1,2,3\n4,0,1")["end"].tolist() == [6, 5]
    assert read("arrival_min,wait_s,service_min\n1,30,3\n4,0,1")["end"].tolist() == [4.5, 5]
    with pytest.raises(QlibError, match="different units"):
        read("arrival,wait_s,service_min\n1,30,3\n4,0,1")


@pytest.mark.parametrize(
    ("separator", "cells", "expected"),
    [
        (";", ["1,5", "1.234,5"], [1.5, 1234.5]),
        (";", ["0,125", "1,250"], [0.125, 1.25]),
        (";", ["950", "1.250"], [950, 1250]),
        (";", ["1.5", "2.250"], [1.5, 2.25]),
        (",", ["950", '"1,250"'], [950, 1250]),
        (",", ["950", "1.250"], [1.25, 950]),
        (",", ['"1,5"', '"2,250"'], [1.5, 2.25]),
        ("\t", ["950,5", "1 250,5"], [950.5, 1250.5]),
    ],
)
def test_decimal_marks(separator, cells, expected):
    text = "\n".join(f"{cell}{separator}x" for cell in ["end", *cells])
    assert read(text)["end"].tolist() == expected


def test_an_ambiguous_decimal_mark_is_asked_for():
    text = "end\tid\n1,250\ta\n2,500\tb"
    with pytest.raises(QlibError, match='decimal="comma"'):
        read(text)
    assert read(text, decimal="comma")["end"][0] == 1.25
    assert read(text, decimal="point")["end"][0] == 1250


@pytest.mark.parametrize("step", [0.001, 0.1, 1, 60, 900])
def test_resolution(step):
    times = np.round(np.random.default_rng(0).uniform(0, 1e5, 300) / step) * step
    dates = pd.Timestamp("2024-03-13") + pd.to_timedelta(times, "s")
    for end in (times, dates):
        assert qlib.read_log(pd.DataFrame({"end": end})).attrs["resolution"] == step


def test_unrounded_times_have_no_resolution():
    times = np.random.default_rng(0).uniform(0, 1e5, 300)
    for end in (times, pd.Timestamp("2024-03-13") + pd.to_timedelta(times, "s")):
        assert qlib.read_log(pd.DataFrame({"end": end})).attrs["resolution"] == 0


@pytest.mark.parametrize(
    "option",
    [
        {"timezone": "Mars/Olympus"},
        {"dayfirst": "perhaps"},
        {"duration_unit": "weeks"},
        {"time_format": "excel"},
        {"decimal": "dot"},
        {"encoding": "morse"},
        {"columns": 3},
    ],
)
def test_a_bad_option_is_named(option):
    with pytest.raises(QlibError, match=next(iter(option))):
        read("end\n1\n2", **option)


def test_clocks_that_run_past_24_hours():
    for text in (
        "date,in,out\n2024-03-13,23:50,24:05\n2024-03-13,24:10,24:15",
        "in,out\n23:50,24:05\n24:10,24:15",
    ):
        assert seconds(read(text), "end", "arrival") == [900, 300]


def test_a_mistyped_year_is_noted():
    log = simulated_calls(0)
    log.loc[5, "end"] += pd.Timedelta(days=365)
    assert "row 5" in qlib.read_log(log).attrs["notes"][0]


def test_short_waits_that_fit_the_stay_in_two_units_are_asked_about():
    frame = simulated_calls(4)[["arrival"]].assign(wait=np.arange(60) % 9)
    with pytest.raises(QlibError, match="duration_unit="):
        qlib.read_log(frame.assign(end=frame["arrival"] + pd.Timedelta("10min")))


def test_days_that_cannot_be_read_are_not_overlaid():
    text = "date,in,out\n240313,9:00,9:05\n240314,9:30,9:35"
    for columns in (None, "date:date"):
        with pytest.raises(QlibError, match=r"'240313'.*time_format="):
            read(text, columns)
    assert read(text, "date:date", time_format="%y%m%d")["end"].dt.day.tolist() == [13, 14]
    assert read(text, "date:none")["end"].dt.day.tolist() == [1, 1]


def test_a_heading_can_state_microseconds():
    text = "timestamp,latency_us\n2024-03-13T10:00:01Z,250000\n2024-03-13T10:00:02Z,1500\n"
    log = qlib.read_log(io.StringIO(text))
    assert list((log["end"] - log["arrival"]).dt.total_seconds()) == [0.25, 0.0015]
