"""Executing one notebook with papermill."""

import json
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import Any, TextIO

import nbformat
import papermill
from papermill.exceptions import PapermillExecutionError

from qlib._core.errors import QlibError
from qlib._reports.kernel import Kernel, started_kernel

KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}


def execute(
    notebook: Any,
    parameters: dict[str, Any] | None = None,
    stderr: TextIO | None = None,
    kernel: Kernel | None = None,
) -> Any:
    """The executed notebook, without timings or anything else particular to this run."""
    notebook.metadata = {"kernelspec": KERNEL, "papermill": {}}
    for cell in notebook.cells:
        cell.metadata.setdefault("tags", [])
    with nullcontext(kernel) if kernel else started_kernel() as running:
        done = papermill.execute_notebook(
            notebook,
            None,
            parameters,
            progress_bar=False,
            request_save_on_cell_execute=False,
            km=running,
            start_timeout=300,
            stderr_file=stderr,
            log_output=stderr is not None,
        )
    done.metadata = {"kernelspec": KERNEL, "language_info": {"name": "python"}}
    for number, cell in enumerate(done.cells):
        kept = ("tags", "lines_to_next_cell")
        cell.metadata = {key: cell.metadata[key] for key in kept if cell.metadata.get(key)}
        cell.id = f"cell-{number}"
    return done


def run_job(folder: Path, kernel: Kernel) -> None:
    """Execute the notebook in `folder`, and leave there either executed.ipynb or error.txt."""
    parameters = json.loads((folder / "parameters.json").read_text(encoding="utf-8"))
    try:
        done = execute(nbformat.read(folder / "source.ipynb", 4), parameters, sys.stdout, kernel)
    except PapermillExecutionError as error:
        message = error.evalue
        if error.ename != QlibError.__name__:
            message = f"The report's code cell {error.exec_count} raised {error.ename}: {message}"
        (folder / "error.txt").write_text(message, encoding="utf-8")
        return
    for cell in done.cells:
        if "injected-parameters" in cell.metadata.get("tags", ()):
            # The scratch folder will be gone by the time anyone runs this copy again.
            lines = cell.source.splitlines()
            cell.source = "\n".join(line for line in lines if not line.startswith("save_to = "))
        if cell.cell_type == "code":
            # Progress bars and warnings went to the terminal; the page has the fit's notes.
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    nbformat.write(done, folder / "executed.ipynb")
