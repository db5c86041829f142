"""CI's run of the notebooks notices when the library's answers change."""

import shutil
import subprocess
import sys

import nbformat
import pytest

from qlib._core.key_figures import recorded
from tools.execute_notebooks import NOTEBOOKS

# Every model labels its draws with this function, so this is a 5% error in every arrival rate.
FAULT = """
import qlib._core.fit as _fit
_labelled = _fit.labelled
_fit.labelled = lambda draws, *rest, **options: _labelled(
    {name: value * 1.05 if name == "arrival_rate" else value for name, value in draws.items()},
    *rest, **options,
)
"""


@pytest.mark.parametrize("path", sorted(NOTEBOOKS.rglob("*.ipynb")), ids=lambda path: path.stem)
def test_every_notebook_has_recorded_its_key_figures(path):
    cells = nbformat.read(path, 4).cells
    assert recorded(output for cell in cells for output in cell.get("outputs", ()))


def test_a_five_percent_change_to_a_rate_turns_the_notebook_run_red(tmp_path):
    notebook = nbformat.read(NOTEBOOKS / "reports" / "departures.ipynb", 4)
    first = next(cell for cell in notebook.cells if cell.cell_type == "code")
    first.source = FAULT + first.source
    nbformat.write(notebook, tmp_path / "faulty.ipynb")
    shutil.copy(NOTEBOOKS.parent / "conftest.py", tmp_path)
    (tmp_path / "pytest.ini").write_text(f'[pytest]\npythonpath = "{NOTEBOOKS.parent.as_posix()}"')
    options = ["--nbval", "--nbval-current-env"]
    command = [sys.executable, "-m", "pytest", "-q", *options, "faulty.ipynb"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    table = done.stdout.partition("Key figures of faulty.ipynb have moved")[2]
    assert done.returncode == 1 and "arrival" in table.lower(), done.stdout
