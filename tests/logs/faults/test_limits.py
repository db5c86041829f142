"""Small files that unpack to huge ones are refused by a stated limit, in little memory."""

import gzip
import io
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import qlib
from qlib.logs._parse import size

# The cap is set once qlib is imported, at 500 MB above what the process has by then.
CAPPED = """
import io, os, resource, sys
import qlib
qlib.read_log(io.StringIO("arrival,end\\n1,2\\n3,4\\n"))
with open("/proc/self/statm") as status:
    cap = int(status.read().split()[0]) * os.sysconf("SC_PAGE_SIZE") + 500_000_000
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for path in sys.argv[1:]:
    try:
        print(len(qlib.read_log(path)), "rows")
    except qlib.QlibError as error:
        print(error)
"""
CASES = Path(__file__).parent / "cases"


def packed(head, megabyte, times=3000):
    """A gzip file may have many members, so a large one is quick to make."""
    return gzip.compress(head) + gzip.compress(megabyte) * times


def workbook_of_many_rows():
    file = io.BytesIO()
    with (
        zipfile.ZipFile(CASES / "far_cell.xlsx") as old,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as new,
    ):
        rows = b"<row><c><v>1</v></c></row>" * 1_000_000
        for member in old.namelist():
            new.writestr(member, old.read(member).replace(b"</sheetData>", rows + b"</sheetData>"))
    return file.getvalue()


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is set as Linux does it")
def test_files_that_expand_hugely_under_a_cap_on_memory(tmp_path):
    wide = b"1," * 9999 + b"1\n"
    files = {
        "rows.gz": (packed(b"arrival,end\n", b"1,2\n" * 250_000), "200 times its size"),
        "fewer rows.gz": (packed(b"arrival,end\n", b"1,2\n" * 250_000, 70), "200 times its size"),
        "blank lines.gz": (packed(b"arrival,end\n", b"\n" * 10**6), "200 times its size"),
        "wide rows.gz": (packed(b"arrival,end\n", wide * 50), "200 times its size"),
        "columns.gz": (packed(b"arrival,end", b",a" * 100_000 + b"\n", 9), "16,384 columns"),
        "line.gz": (packed(b"arrival,end\n1,2\n", b"1" * 10**6), "line of more than 1,000,000"),
        "rows.xlsx": (workbook_of_many_rows(), "200 times its size"),
        "far.xlsx": ((CASES / "far_cell.xlsx").read_bytes(), "30 rows"),
    }
    for name, (data, _) in files.items():
        (tmp_path / name).write_bytes(data)
    command = [sys.executable, "-c", CAPPED, *(tmp_path / name for name in files)]
    answers = subprocess.check_output(command, text=True, timeout=300).splitlines()
    for answer, (_, expected) in zip(answers, files.values(), strict=True):
        assert expected in answer


@pytest.mark.parametrize("before", [0, 7, size.LINE_BYTES - 3])
def test_the_limit_on_a_line_is_exact(before):
    def file(length):
        return io.BytesIO(b"\n" * before + b"1" * length + b"\r\n2\n")

    size.check_lines(file(size.LINE_BYTES), "log")
    with pytest.raises(qlib.QlibError, match="a line of more than"):
        size.check_lines(file(size.LINE_BYTES + 1), "log")


def test_running_out_of_memory_is_explained(monkeypatch):
    def exhausted(*arguments):
        raise MemoryError

    monkeypatch.setattr("qlib.logs._parse.records.check_lines", exhausted)
    with pytest.raises(qlib.QlibError, match="more memory"):
        qlib.read_log(CASES / "clean.csv")
