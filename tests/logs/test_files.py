"""Kinds of file, what surrounds the table, and files that must be refused."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest

import qlib
from qlib import QlibError
from qlib._core import limits
from tests.logs.helper import as_workbook, read, same, simulated_calls

PLAIN = "arrival,end\n1,2\n3,5\n4,9\n"


@pytest.mark.parametrize(
    "text",
    [
        "sep=;\narrival;end\n1;2\n3;5\n4;9",
        "```csv\narrival,end\n1,2\n3,5\n4,9\n```\n",
        '"arrival", "end"\n"1", "2"\n"3", "5"\n"4", "9"\n',
        "arrival,end,\n1,2,\n3,5,\n4,9,\n,,\n,,\n",
        "arrival,end\n1,2,\n3,5,\n4,9,\n",
        "Times,\narrival,end\nmin,min\n1,2\n   \n3,5\n4,9\n",
        "arrival,end\n1,2\narrival,end\n3,5\n4,9\n3 rows exported\n",
        "# by hand\n  arrival   end\n        1     2\n        3     5\n        4     9\n",
        '"arrival" "end"\n"1" 1 2\n"2" 3 5\n"3" 4 9\n',
        "id,arrival,end\na,1,2\nb,3,5\nc,4,9\nGrand Total,8,16\n",
        'arrival,end,remark\n1,2,"two\nlines"\n3,5,\n4,9,5" disk\n',
        "arrival,end\n１,2\n3e0,5.0\n+4,9\n",
    ],
)
def test_what_surrounds_the_table_changes_nothing(text):
    same(read(text), read(PLAIN))


def test_aligned_columns_with_spaces_inside_the_stamps():
    expected = simulated_calls(0).query("outcome == 'served'")
    same(read(expected.to_string(index=False)), expected)


def zipped(data):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("log.csv", data)
    return file.getvalue()


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_a_file_is_known_by_its_content(tmp_path, compress):
    path = tmp_path / "my log (2).XLSX"
    path.write_bytes(compress(PLAIN.encode()))
    same(qlib.read_log(path), read(PLAIN))


@pytest.mark.parametrize(
    ("label", "encoding"),
    [
        ("Zoë’s café €", "cp1252"),
        ("Отдел продаж и поддержки", "cp1251"),
        ("営業部 サポート窓口 山田太郎", "cp932"),
    ],
)
def test_code_pages(label, encoding):
    text = "arrival,end,team\n" + "".join(f"{row},99,{label}\n" for row in range(20))
    log = qlib.read_log(io.BytesIO(text.encode(encoding)))
    assert set(log["team"]) == {label}
    assert "encoding=" in log.attrs["notes"][0]


def test_encoding_can_be_given():
    data = "arrival,end,team\n1,2,Łódź\n3,5,Łódź\n".encode("cp1250")
    assert qlib.read_log(io.BytesIO(data), encoding="cp1250")["team"][0] == "Łódź"


def test_labels_stay_as_they_were_written():
    labels = ["=1+1", "NA", "<b>x</b>", "None"]
    rows = [f"{row},9,{label},00{row},+4420{row}" for row, label in enumerate(labels)]
    log = read("\n".join(["arrival,end,class,line,phone", *rows]))
    assert log["class"].tolist() == labels
    assert (log["line"][1], log["phone"][1]) == ("001", "+44201")


def test_labels_that_floats_would_merge_stay_apart():
    log = read(
        "task,arrival,end,card\n1.1,1,5,90000000000000001\n1.10,2,6,90000000000000002\n2,3,7,"
    )
    assert (log["task"].nunique(), log["card"].nunique()) == (3, 2)


def test_rows_are_numbered_as_in_an_editor():
    rows = ["Title", "", "arrival,end", *[f"{n},{n + 1}" for n in range(20)], "", "7,3", "1,2,3"]
    aside = qlib.set_aside(read("\n".join(rows)))
    assert aside["row"].tolist() == [rows.index("7,3") + 1, len(rows)]
    assert aside["reason"][1] == "more cells than the header"


def test_a_short_row_is_noted():
    log = read(PLAIN.replace("\n", ",a\n") + "5,6")
    assert len(log) == 4
    assert "stop short, the first at row 5" in log.attrs["notes"][0]


def test_several_sheets_need_a_choice():
    sheets = {
        name: [["arrival", "end"], [n, 8], [n + 1, 9]] for n, name in enumerate(["May", "June"])
    }
    with pytest.raises(QlibError, match=r"'May', 'June'.*sheet="):
        qlib.read_log(as_workbook(**sheets))
    for sheet in ("June", 1):
        assert qlib.read_log(as_workbook(**sheets), sheet=sheet)["arrival"].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "is empty"),
        (b"\xef\xbb\xbf \r\n\r\n", "is empty"),
        (gzip.compress(b""), "is empty"),
        (b"arrival,end\n", "no rows"),
        (b"arrival,end\n1,2\n", "only one row"),
        (np.random.default_rng(0).bytes(5000), "binary"),
        (b"<!doctype html><table>", "not a table"),
        (b'[{"arrival": 1}]', "not a table"),
        (gzip.compress(PLAIN.encode() * 50)[:-12], "damaged"),
        (b"PK\x03\x04 and no more", "damaged"),
        (b"PAR1 and no more", "damaged"),
        (b"\xd0\xcf\x11\xe0 and no more", "not a workbook"),
        (b'arrival,end,a\n1,2,"x\n3,4,y\n5,6,z\n', "Row 2 opens a quotation mark"),
        (b'a,arrival,end\nw,0,1\n"x,1,2\ny,3,4\nz,5,6\n', "Row 3 opens a quotation mark"),
        (b"arrival,end\n1,5,2,5\n3,5,4,5\n", "names 2 column.*rows have 4"),
        (b"1,2\n3,4\n", "no header.*by position"),
        (b"apples,pears\n1,2\n3,4\n", "'apples', 'pears'.*columns="),
        (b"Dear all,\nthe log follows.\nRegards\n", "no rows|recognised"),
    ],
    ids=range(18),
)
def test_refusals_name_the_cause(data, message):
    with pytest.raises(QlibError, match=message):
        qlib.read_log(io.BytesIO(data))


def test_sources_that_are_no_file(tmp_path):
    for source in (tmp_path / "absent.csv", tmp_path):
        with pytest.raises(QlibError, match="Cannot read"):
            qlib.read_log(source)
    with pytest.raises(QlibError, match="not list"):
        qlib.read_log([1, 2])


def test_the_limit_on_rows(monkeypatch):
    frame = pd.read_csv(io.StringIO(PLAIN))
    files = [PLAIN.encode(), gzip.compress(PLAIN.encode()), frame.to_parquet()]
    monkeypatch.setattr(limits, "ROWS", 2)
    for source in (frame, *map(io.BytesIO, files)):
        with pytest.raises(QlibError, match="more than 2 rows"):
            qlib.read_log(source)
    monkeypatch.setattr(limits, "ROWS", 3)
    assert len(read(PLAIN)) == 3
    with pytest.raises(QlibError, match="bytes of text"):
        read(PLAIN + "1" * 1000)
