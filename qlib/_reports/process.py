"""Running a report's notebook in a child process, which never outlives us."""

import json
import os
import subprocess
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import nbformat

from qlib._core.errors import QlibError
from qlib._core.files import write_errors_explained
from qlib._core.tasks import checkpoint

_SECONDS_TO_STOP = 10


def run_notebook(
    notebook: Any, parameters: Mapping[str, Any], scratch: Path, directory: Path, progress: bool
) -> Any:
    """Execute a notebook in `directory` and return it, leaving its page.html in `scratch`."""
    (scratch / "parameters.json").write_text(json.dumps(parameters, default=_plain), "utf-8")
    nbformat.write(notebook, scratch / "source.ipynb")
    # -P keeps a user's file such as `calendar.py` from standing in for a module.
    command = [sys.executable, "-P", "-m", "qlib._reports.execute", str(scratch)]
    with (scratch / "log.txt").open("wb") as log:
        # The child stops its work when this pipe closes, as it does however we end.
        child = subprocess.Popen(
            command,
            cwd=directory,
            env={**os.environ, "QLIB_VERIFY": "0"},
            stdin=subprocess.PIPE,
            stdout=2 if progress else log,
            stderr=log,
        )
        try:
            # This is slow to import, and here it costs nothing: the child has yet to get going.
            from qlib._reports.page import render

            while child.poll() is None:
                checkpoint()
                with suppress(subprocess.TimeoutExpired):
                    child.wait(0.2)
        finally:
            with suppress(subprocess.TimeoutExpired):
                child.communicate(timeout=_SECONDS_TO_STOP)
            child.kill()
            child.wait()
    if (scratch / "error.txt").exists():
        raise QlibError((scratch / "error.txt").read_text("utf-8"))
    if child.returncode:
        last = (scratch / "log.txt").read_text("utf-8", "replace").strip().rpartition("\n")[2]
        raise QlibError(f"The report's process ended early, perhaps for lack of memory. {last}")
    executed = nbformat.read(scratch / "executed.ipynb", 4)
    with write_errors_explained(scratch):
        (scratch / "page.html").write_text(render(executed), encoding="utf-8")
    return executed


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)
