"""Workbooks are read from what their cells hold, whatever their formats show."""

import datetime
import io
import re
import zipfile
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import qlib
from tests.logs.helper import as_workbook, same

CASES = Path(__file__).parent / "cases"


def case(name):
    return qlib.read_log(CASES / f"{name}.xlsx")


def rewritten(name, change):
    """A case with `change` applied to the XML of its sheet."""
    file = io.BytesIO()
    with zipfile.ZipFile(CASES / f"{name}.xlsx") as old, zipfile.ZipFile(file, "w") as new:
        for member in old.namelist():
            text = old.read(member).decode()
            new.writestr(member, change(text) if "worksheets/" in member else text)
    return io.BytesIO(file.getvalue())


@pytest.mark.parametrize(
    ("name", "rows", "reason"),
    [
        ("negative_wait", [5], "negative wait"),
        ("error_cells", [6, 8], "spreadsheet's error"),
        ("phone_number_as_duration", [5], "longer"),
    ],
)
def test_a_bad_cell_costs_its_row(name, rows, reason):
    log = case(name)
    assert qlib.set_aside(log)["row"].tolist() == rows
    assert qlib.set_aside(log)["reason"].str.contains(reason).all()
    # All these cases are the same thirty customers.
    same(log, case("serials_1904").drop([row - 2 for row in rows]))


def test_stays_of_over_a_day_under_the_format_of_a_clock():
    log = case("long_stays")
    assert len(log) == 30
    assert (log["end"] - log["arrival"]).mean() == pd.Timedelta("16h10min")


def test_serials_that_count_from_1904():
    assert case("serials_1904")["arrival"][0] == pd.Timestamp("2024-03-13 09:00:54")


def test_dates_that_count_from_1904():
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.epoch = datetime.datetime(1904, 1, 1)
    times = [datetime.datetime(2024, 3, 13, 9, minute) for minute in range(4)]
    for row in [("arrival", "service"), *((time, datetime.time(0, 2)) for time in times)]:
        book.active.append(row)
    book.save(file)
    log = qlib.read_log(io.BytesIO(file.getvalue()))
    assert log["arrival"].tolist() == times
    assert (log["end"] - log["arrival"] == pd.Timedelta("2min")).all()


@pytest.mark.parametrize("place", ["Z1048576", "XFD1048576", "A1048576", "XFD32", "XFD1", "XFD9"])
def test_a_far_cell_changes_nothing(place):
    book, file = openpyxl.load_workbook(CASES / "far_cell.xlsx"), io.BytesIO()
    del book.active["Z1048576"]
    book.active[place] = 45364.5
    book.save(file)
    same(qlib.read_log(io.BytesIO(file.getvalue())), case("serials_1904"))


def test_a_far_cell_is_named():
    assert len(case("far_cell")) == 30
    assert qlib.set_aside(case("far_cell"))["row"].tolist() == [1048576]


def test_a_date_of_which_only_the_time_shows_keeps_its_day():
    book, file = openpyxl.load_workbook(CASES / "far_cell.xlsx"), io.BytesIO()
    for row in book.active["A2:C31"]:
        for cell in row:
            cell.number_format = "h:mm AM/PM"
    book.save(file)
    same(qlib.read_log(io.BytesIO(file.getvalue())), case("serials_1904"))


@pytest.mark.parametrize(
    "change",
    [
        lambda xml: re.sub(r"<(/?)(\w)", r"<\1x:\2", xml).replace("xmlns=", "xmlns:x="),
        lambda xml: re.sub(r' r="\w+"', "", xml),
        lambda xml: xml.replace("><", ">\n  <"),
        lambda xml: xml.replace(
            't="s"><v>0</v>',
            't="inlineStr"><is><r><t>arr</t></r><r><t>ival</t></r><rPh><t>x</t></rPh></is>',
        ),
    ],
    ids=["prefixes", "no places", "indented", "inline rich text"],
)
def test_the_ways_in_which_programs_write_a_sheet(change, monkeypatch):
    expected = case("serials_1904")
    monkeypatch.setattr("qlib.logs._parse.markup._BLOCK", 499)
    same(qlib.read_log(rewritten("serials_1904", change)), expected)


def test_other_columns_keep_their_values():
    rows = [[row, row + 1.5, row == 1, "a & <b>", 1e20] for row in range(3)]
    log = qlib.read_log(as_workbook(log=[["arrival", "end", "vip", "team", "card"], *rows]))
    assert log.loc[1, ["end", "vip", "team", "card"]].tolist() == [
        2.5,
        True,
        "a & <b>",
        str(10**20),
    ]


def test_an_error_that_another_format_hides_is_warned_of():
    error = '<table:table-cell office:value-type="string" office:string-value="">'
    error += "<text:p>#DIV/0!</text:p></table:table-cell>"
    cell = '<table:table-cell office:value-type="string" office:string-value="{}"/>'.format

    def notes(start):
        rows = [map(cell, ["arrival", "start", "end"]), map(cell, "123"), [cell(4), start, cell(6)]]
        table = "".join(f"<table:table-row>{''.join(row)}</table:table-row>" for row in rows)
        file = io.BytesIO()
        with zipfile.ZipFile(file, "w") as book:
            book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
            book.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
            book.writestr("content.xml", f'<table:table table:name="log">{table}</table:table>')
        return [note.code for note in qlib.read_log(io.BytesIO(file.getvalue())).attrs["notes"]]

    assert "hidden_errors" in notes(error)
    assert not notes(cell(5))


def test_entities_are_refused():
    declared = '?><!DOCTYPE a [<!ENTITY b "c">]>'
    with pytest.raises(qlib.QlibError, match="entities"):
        qlib.read_log(rewritten("long_stays", lambda xml: xml.replace("?>", declared)))
