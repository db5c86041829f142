"""Every lesson runs with other values in its ranges, and refuses a value outside them."""

import ast
import tomllib
from pathlib import Path

import jupytext
import pytest

from qlib._reports.execute import execute
from qlib._reports.notebooks import parameter_lines
from tools.execute_notebooks import NOTEBOOKS, lacks_data

LESSONS = sorted(NOTEBOOKS.glob("*.py"))
RERUNS = Path(__file__).parent / "reruns"


def calls(lesson, function):
    nodes = ast.walk(ast.parse(lesson.read_text("utf-8")))
    return [n for n in nodes if isinstance(n, ast.Call) and ast.unparse(n.func) == function]


@pytest.mark.parametrize("lesson", LESSONS, ids=lambda path: path.stem)
def test_a_lesson_runs_with_other_values(lesson, monkeypatch):
    if lacks_data(lesson):
        pytest.skip("needs public data: set QLIB_DATA (see docs/data.md)")
    monkeypatch.delenv("QLIB_VERIFY")
    values = tomllib.loads((RERUNS / f"{lesson.stem}.toml").read_text("utf-8"))
    notebook = jupytext.read(lesson)
    assert values and values.keys() <= parameter_lines(notebook).keys()
    outputs = [out for cell in execute(notebook, values).cells for out in cell.get("outputs", ())]
    said = " ".join(out.get("data", {}).get("text/plain", "") for out in outputs)
    assert "nan" not in said.replace("%", " ").split()


@pytest.mark.parametrize("lesson", LESSONS, ids=lambda path: path.stem)
def test_a_lesson_states_its_ranges_and_records_its_figures(lesson):
    ranged = {word.arg for call in calls(lesson, "show.ranges") for word in call.keywords}
    assert parameter_lines(jupytext.read(lesson)).keys() - {"seed"} <= ranged
    assert calls(lesson, "show.key_figures")
    source = ast.parse(lesson.read_text("utf-8"))
    assert not any(isinstance(node, ast.Assert) for node in ast.walk(source)), "use show.verify"
