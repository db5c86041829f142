"""Executing one notebook with papermill, on this very interpreter.

Run as a module, it is the child process behind a report: papermill needs an event loop and the
signal handlers to itself, which a notebook, a thread or a cluster's worker cannot give it.
"""

import json
import os
import shutil
import sys
import tempfile
import threading
from pathlib import Path
from typing import Any, ClassVar, TextIO

import papermill
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpec
from papermill.exceptions import PapermillExecutionError

from qlib._core.errors import QlibError

KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}


# A socket's path may have only about a hundred bytes, of which our own names take some thirty.
_LONGEST_SOCKET_FOLDER = 60
# Importing, compiling and drawing make millions of objects that last, and at its usual pace the
# garbage collector would visit them again and again.
_SELDOM_COLLECT = "__import__('gc').set_threshold(20_000, 10, 100)"


class _OwnKernel(AsyncKernelManager):
    """A kernel that owes nothing to the user's set-up.

    It ignores registered kernels, any of which may belong to another environment, and the user's
    IPython profile and matplotlibrc, which could change the form of the figures or run other code.
    """

    latest: "ClassVar[_OwnKernel | None]" = None

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        _OwnKernel.latest = self
        roomy = len(os.fsencode(tempfile.gettempdir())) <= _LONGEST_SOCKET_FOLDER
        parent = None if roomy or not os.access("/tmp", os.W_OK) else "/tmp"
        self.private = tempfile.TemporaryDirectory(prefix="qlib-", dir=parent)
        self.connection_file = str(Path(self.private.name, "kernel.json"))
        if os.name == "posix" and (roomy or parent):
            # Sockets in a private folder: no port for other users to reach or for runs to share.
            self.transport, self.ip = "ipc", str(Path(self.private.name, "kernel"))

    @property
    def kernel_spec(self) -> KernelSpec:
        command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
        command.append(f"--IPKernelApp.exec_lines={_SELDOM_COLLECT}")
        settings = Path(self.private.name, "matplotlibrc")
        settings.touch()
        environment = {
            "IPYTHONDIR": self.private.name,
            "MATPLOTLIBRC": str(settings),
            "MPLBACKEND": "module://matplotlib_inline.backend_inline",
            "PYTHONSTARTUP": "",
        }
        return KernelSpec(argv=command, env=environment, language="python")


def execute(
    notebook: Any, parameters: dict[str, Any] | None = None, stderr: TextIO | None = None
) -> Any:
    """The executed notebook, without timings or anything else particular to this run."""
    notebook.metadata = {"kernelspec": KERNEL, "papermill": {}}
    for cell in notebook.cells:
        cell.metadata.setdefault("tags", [])
    done = papermill.execute_notebook(
        notebook,
        None,
        parameters,
        progress_bar=False,
        request_save_on_cell_execute=False,
        kernel_manager_class=_OwnKernel,
        start_timeout=300,
        shutdown_kernel="immediate",
        stderr_file=stderr,
        log_output=stderr is not None,
    )
    done.metadata = {"kernelspec": KERNEL, "language_info": {"name": "python"}}
    for number, cell in enumerate(done.cells):
        kept = ("tags", "lines_to_next_cell")
        cell.metadata = {key: cell.metadata[key] for key in kept if cell.metadata.get(key)}
        cell.id = f"cell-{number}"
    return done


def _run_job(folder: Path) -> None:
    import nbformat

    parameters = json.loads((folder / "parameters.json").read_text(encoding="utf-8"))
    try:
        done = execute(nbformat.read(folder / "source.ipynb", 4), parameters, sys.stdout)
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


def _stop_with_parent(folder: Path) -> None:
    """Wait until the parent closes our input or dies; then end the kernel, tidy up and go."""
    os.read(0, 1)
    if (kernel := _OwnKernel.latest) is not None:
        if process := getattr(kernel.provisioner, "process", None):
            process.kill()
            process.wait()
        shutil.rmtree(kernel.private.name, ignore_errors=True)
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_stop_with_parent, args=[Path(sys.argv[1])], daemon=True).start()
    _run_job(Path(sys.argv[1]))
