import csv

import nbformat
import pandas as pd
import pytest

from qlib import show
from qlib._reports.page import render

NASTY = "<script>alert(1)</script> **{x}** $a$"


def test_users_text_stays_text_on_a_page(monkeypatch, tmp_path):
    shown = []
    monkeypatch.setattr("qlib.show._display.display", lambda data, raw: shown.append(data))
    file = tmp_path / "<img src=x>.csv"
    file.write_text("abc")
    show.text("**Queue** {name}", name=NASTY)
    show.notes([NASTY])
    show.table(pd.DataFrame({NASTY: [NASTY]}, pd.Index([NASTY], name=NASTY)))
    show.provenance({"data": NASTY}, [file, None])
    outputs = [nbformat.v4.new_output("display_data", data) for data in shown]
    cells = [nbformat.v4.new_code_cell(outputs=outputs), nbformat.v4.new_markdown_cell("$x_1^2$")]
    page = render(nbformat.v4.new_notebook(cells=cells))
    assert "<script" not in page
    assert "<img" not in page
    assert page.count("&lt;script&gt;alert(1)&lt;/script&gt; **{x}** $a$") == 7
    assert page.count("<strong>") == page.count("<math") == 1
    assert "ba7816bf8f01cfea" in page  # the published SHA-256 of "abc"


def test_users_text_stays_text_in_a_spreadsheet(tmp_path):
    table = pd.DataFrame({"=name": ["=1+1", " @x", "-2+3", "plain"], "number": [-1, 2, 3, 4]})
    show.save(tmp_path, table=table.assign(kind=table["=name"].astype("category")), none=table[:0])
    assert [file.name for file in tmp_path.iterdir()] == ["table.csv"]
    rows = list(csv.reader((tmp_path / "table.csv").read_text("utf-8-sig").splitlines()))
    assert [row[0] for row in rows] == ["'=name", "'=1+1", "' @x", "'-2+3", "plain"]
    assert rows[1] == ["'=1+1", "-1", "'=1+1"]


@pytest.mark.parametrize(
    ("value", "text"), [(0.5, "0.500"), (185.34, "185"), (12345.6, "12,346"), (99.99, "100")]
)
def test_numbers_are_rounded_for_reading(value, text):
    assert show.number(value) == text
