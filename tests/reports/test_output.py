"""A report replaces only its own earlier files, and does so whole or not at all."""

import csv
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
import pandas as pd
import pytest

import qlib
from qlib._core.files import write_csv
from qlib._reports.output import Origin, plain_name, publish

ROOT = Path(__file__).parents[2]


@pytest.fixture
def run(tmp_path):
    """Publish a stand-in report, all of whose files hold the same mark."""

    def publish_marked(data, mark, endings=(".html", ".plan.csv", ".nc")):
        (source := tmp_path / f"made-{mark}").write_text(mark)
        (data := tmp_path / data).parent.mkdir(exist_ok=True)
        data.touch()
        wanted = tmp_path / "reports" / f"{plain_name('calls', data)}.html"
        origin = Origin.of(data, None, wanted.parent)
        return publish(nbformat.v4.new_notebook(), dict.fromkeys(endings, source), wanted, origin)

    return publish_marked


def marks(folder):
    return {f.name: f.read_text() for f in (folder / "reports").iterdir() if f.suffix != ".ipynb"}


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (
            "Customer service line, all inbound calls by agent, November.csv",
            "Customer service line, all inbound calls by agent, December.csv",
        ),
        ("é" * 100 + "1.csv", "é" * 100 + "2.csv"),
        ("north/march.csv", "south/march.csv"),
        ("march.csv", "march.xlsx"),
        ("a b.csv", "a&b.csv"),
    ],
)
def test_no_report_replaces_one_made_from_another_file(run, first, second):
    pages = [run(first, "one"), run(second, "two")]
    assert [page.read_text() for page in pages] == ["one", "two"]
    assert [run(second, "three"), run(first, "four")] == pages[::-1]
    assert [page.read_text() for page in pages] == ["four", "three"]


def test_a_file_that_has_moved_keeps_its_report(run, tmp_path):
    page = run("old/march.csv", "one")
    (tmp_path / "old").rename(tmp_path / "new")
    assert run("new/march.csv", "two") == page


def test_a_report_from_the_first_release_is_known_by_its_parameters(run, tmp_path):
    cell = nbformat.v4.new_code_cell(f'data = "{tmp_path / "a" / "march.csv"}"')
    cell.metadata["tags"] = ["injected-parameters"]
    (tmp_path / "reports").mkdir()
    record = nbformat.v4.new_notebook(cells=[cell], metadata={"qlib_files": []})
    nbformat.write(record, tmp_path / "reports" / "calls-march.ipynb")
    assert run("b/march.csv", "one").name == "calls-march-2.html"
    assert run("a/march.csv", "two").name == "calls-march.html"


@pytest.mark.parametrize("failing", range(7))
def test_a_failure_at_any_step_leaves_the_earlier_report(run, tmp_path, monkeypatch, failing):
    page = run("march.csv", "old")
    earlier, steps, move = marks(tmp_path), iter(range(100)), Path.replace

    def replace(source, target):
        beside = {file.read_text() for file in page.parent.glob("*.plan.csv")}
        assert not page.exists() or beside == {page.read_text()}
        if next(steps) == failing:
            raise OSError(5, "Input/output error")
        return move(source, target)

    monkeypatch.setattr(Path, "replace", replace)
    with pytest.raises(qlib.QlibError, match="Input/output error"):
        run("march.csv", "new", (".html", ".plan.csv"))
    assert marks(tmp_path) == earlier


def test_runs_at_once_leave_the_files_of_one(run, tmp_path):
    with ThreadPoolExecutor(8) as pool:
        pages = set(pool.map(lambda number: run("march.csv", str(number)), range(24)))
    assert len(pages) == len(set(marks(tmp_path).values())) == 1


@pytest.mark.parametrize("text", ["a\r=1+1", "a\n=1+1", "\r=1+1", " =1+1", "a\r\n@SUM(1)"])
def test_no_text_in_a_csv_file_starts_a_formula(text, tmp_path):
    write_csv(pd.DataFrame({text: [text], "n": [1]}), tmp_path / "table.csv")
    with (tmp_path / "table.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.reader(file))
    assert [row[0].removeprefix("'") for row in rows] == [text, text]
    assert not any(row[0].lstrip().startswith(("=", "@")) for row in rows)


@pytest.mark.parametrize("name", ["`touch ran` $HOME $(shell touch ran) 'a\" #;.csv"])
def test_make_takes_a_file_name_as_text(name, tmp_path):
    (tmp_path / "tools").symlink_to(ROOT / "tools")
    (tmp_path / "ready-run").touch()
    settings = [f"PY={sys.executable}", "READY=ready", "--old-file=ready-run"]
    command = ["make", "-f", ROOT / "Makefile", *settings, "report", f"DATA={name}"]
    environment = {key: value for key, value in os.environ.items() if not key.startswith("MAKE")}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert name in done.stderr and not (tmp_path / "ran").exists()
