"""Running a report's notebook in a child process, which never outlives us."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from qlib._core.errors import QlibError
from qlib._core.files import write_errors_explained

_SECONDS_TO_STOP = 10


class Child(NamedTuple):
    """A process that is waiting for one notebook, and the folder that we share with it."""

    process: "subprocess.Popen[bytes]"
    scratch: Path


@contextmanager
def started_child(directory: Path, progress: bool) -> Iterator[Child]:
    """A child that works in `directory`, and gets ready while the caller prepares its job."""
    with tempfile.TemporaryDirectory(prefix="qlib-", ignore_cleanup_errors=True) as scratch:
        with Path(scratch, "log.txt").open("wb") as log:
            process = subprocess.Popen(
                # -P keeps a user's file such as `calendar.py` from standing in for a module.
                [sys.executable, "-P", "-m", "qlib._reports.child", scratch],
                bufsize=0,
                cwd=directory,
                env={**os.environ, "QLIB_VERIFY": "0"},
                # The child stops its work when this pipe closes, as it does however we end.
                stdin=subprocess.PIPE,
                stdout=2 if progress else log,
                stderr=log,
            )
        try:
            yield Child(process, Path(scratch))
        finally:
            with suppress(subprocess.TimeoutExpired):
                process.communicate(timeout=_SECONDS_TO_STOP)
            process.kill()
            process.wait()


def run_notebook(child: Child, notebook: Any, parameters: Mapping[str, Any]) -> Any:
    """Execute a notebook and return it, leaving its page.html in the child's `scratch`."""
    import nbformat

    process, scratch = child
    (scratch / "parameters.json").write_text(json.dumps(parameters, default=_plain), "utf-8")
    nbformat.write(notebook, scratch / "source.ipynb")
    assert process.stdin is not None
    with suppress(OSError):  # a child that has died is explained below
        process.stdin.write(b"\n")
    # These are slow to import, and here they cost nothing: we have only to wait.
    from qlib._core.tasks import checkpoint
    from qlib._reports.page import render

    while process.poll() is None:
        checkpoint()
        with suppress(subprocess.TimeoutExpired):
            process.wait(0.2)
    if (scratch / "error.txt").exists():
        raise QlibError((scratch / "error.txt").read_text("utf-8"))
    if process.returncode:
        last = (scratch / "log.txt").read_text("utf-8", "replace").strip().rpartition("\n")[2]
        raise QlibError(f"The report's process ended early, perhaps for lack of memory. {last}")
    executed = nbformat.read(scratch / "executed.ipynb", 4)
    with write_errors_explained(scratch):
        (scratch / "page.html").write_text(render(executed), encoding="utf-8")
    return executed


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)
