"""One log, saved in many ways, reads back as the same table."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qlib
from tests.logs import helper
from tests.logs.helper import as_columns, as_text, as_workbook, same, simulated_calls


def choice(options):
    return st.sampled_from(list(options))


@st.composite
def exports(draw):
    log = simulated_calls(draw(st.integers(0, 1000)))
    shuffled = log.sample(frac=1, random_state=0) if draw(st.booleans()) else log
    ways = (helper.SHAPES, helper.STAMPS, helper.DURATIONS, helper.OUTCOMES)
    columns = as_columns(shuffled, *(draw(choice(options)) for options in ways))
    spell = draw(choice(helper.SPELLINGS))
    return log, {spell(name): columns[name] for name in draw(st.permutations(list(columns)))}


@st.composite
def pages(draw):
    log, columns = draw(exports())
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    if draw(st.booleans()):
        rows.insert(draw(st.integers(1, len(log))), [])
    if draw(st.booleans()):
        rows = [["Calls to the help desk"], ["Exported", "2024-03-15"], [], *rows]
    if draw(st.booleans()):
        rows += [[], ["Total", len(log)] + [None] * (len(columns) - 2)]
    return log, rows


@settings(max_examples=150)
@given(
    pages(),
    choice(helper.SEPARATORS),
    choice(helper.ENCODINGS),
    choice(["\n", "\r\n", "\r"]),
    st.booleans(),
)
def test_text(page, separator, encoding, line_end, compress):
    expected, rows = page
    log = qlib.read_log(as_text(rows, separator, encoding, line_end, compress))
    same(log, expected)
    assert log.shape[1] == 5
    assert set(log.iloc[:, 4]) == {"Café, 2nd floor"}
    assert log.attrs["resolution"] == 1
    assert len(qlib.set_aside(log)) == (rows[-1][0] == "Total")


@settings(max_examples=40)
@given(pages())
def test_workbook(page):
    expected, rows = page
    same(qlib.read_log(as_workbook(About=[["Made by the switch"]], Calls=rows)), expected)


@settings(max_examples=40)
@given(exports())
def test_frame_and_parquet(export):
    expected, columns = export
    frame = pd.DataFrame(columns)
    untouched = frame.copy()
    same(qlib.read_log(frame), expected)
    pd.testing.assert_frame_equal(frame, untouched)
    same(qlib.read_log(io.BytesIO(frame.to_parquet())), expected)


@given(choice(helper.STAMPS), choice(helper.SEPARATORS))
def test_no_header(stamp, separator):
    expected = simulated_calls(1)
    columns = as_columns(expected, "stamps", stamp, "bare", helper.OUTCOMES[1])
    file = as_text(zip(*columns.values(), strict=True), separator)
    same(qlib.read_log(file, "arrival:0,start:1,end:2,outcome:3"), expected)


@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("kind", ["dates", "zoned", "numbers", "stays", "departures", "counts"])
def test_a_log_written_by_to_csv_reads_back(kind, index):
    frame = simulated_calls(2).assign(line="007", priority=2, score=0.1, new=True, status="odd")
    if kind == "numbers":
        origin = frame["arrival"].min()
        for name in helper.CORE[:3]:
            frame[name] = (frame[name] - origin).dt.total_seconds() / np.pi
    if kind == "stays":
        frame = frame.assign(start=pd.NaT)
    if kind == "departures":
        frame = frame[["end", "line"]]
    if kind == "counts":
        starts = pd.date_range("2024-03-01", periods=20, freq="30min")
        frame = pd.DataFrame({"Interval": starts, "Calls": range(20), "AHT (s)": 181.5})
    zone = "Asia/Kolkata" if kind == "zoned" else None
    log = qlib.read_log(frame, timezone=zone)
    again = helper.read(log.to_csv(index=index), timezone=zone)
    pd.testing.assert_frame_equal(again, log, check_exact=True)
    assert again.attrs["shape"] == log.attrs["shape"]
