"""The repository keeps in step with itself: environments, notebook pairs and docs."""

import re
import tomllib
from pathlib import Path

import jupytext
import matplotlib.pyplot as plt
import pytest
import yaml

import qlib

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(
    {
        path.with_suffix(".py")
        for pattern in ("*.py", "*.ipynb", "reports/*.py", "reports/*.ipynb")
        for path in (ROOT / "notebooks").glob(pattern)
    }
)


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def test_the_conda_environment_matches_pyproject():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    wanted = set(project["dependencies"]).union(*project["optional-dependencies"].values())
    *conda, pip = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    extras = {f"python{project['requires-python']}", "make", "pip", "--editable ."}
    assert {*conda, *pip["pip"]} == wanted | extras


def test_the_citation_names_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == qlib.__version__


@pytest.mark.parametrize(
    "source", sorted(ROOT.glob("notebooks/reports/*.py")), ids=lambda path: path.stem
)
def test_a_report_is_short_enough_only_to_present(source):
    assert len(source.read_text("utf-8").splitlines()) <= 300


@pytest.mark.parametrize("source", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_pair_is_in_step_and_executed(source):
    script, executed = jupytext.read(source), jupytext.read(source.with_suffix(".ipynb"))

    def inputs(notebook):
        return [(c.cell_type, c.source, c.metadata.get("tags", [])) for c in notebook.cells]

    assert inputs(script) == inputs(executed), "edit the .py, then run `make notebooks`"
    code = [cell for cell in executed.cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    assert sum("parameters" in tags for *_, tags in inputs(script)) == 1
    assert not any(output.get("name") == "stderr" for cell in code for output in cell.outputs)


@pytest.mark.parametrize("page", [*PAGES, *NOTEBOOKS], ids=lambda path: path.name)
def test_links_and_named_tests_exist(page):
    text = page.read_text("utf-8")
    links = re.findall(r"\]\(([\w./-]+\.(?:md|ipynb|png|py|toml))(?:#[\w-]+)?\)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []
    for file, name in re.findall(r"(tests/[\w/]+\.py)::(\w+)", text):
        assert f"def {name}(" in (ROOT / file).read_text("utf-8")


@pytest.mark.filterwarnings("error::qlib.QlibWarning")
@pytest.mark.parametrize("page", list(filter(python_blocks, PAGES)), ids=lambda path: path.name)
def test_the_code_in_the_docs_runs_without_warnings(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(python_blocks(page)), page.name, "exec"), {})
    plt.close("all")
