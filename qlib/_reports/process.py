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
from qlib._core.tasks import checkpoint

_SECONDS_TO_STOP = 10


def run_notebook(
    notebook: Any, parameters: Mapping[str, Any], scratch: Path, directory: Path, progress: bool
) -> None:
    """Execute a notebook in `directory`, leaving executed.ipynb and page.html in `scratch`."""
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


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)
