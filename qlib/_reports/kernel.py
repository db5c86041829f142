"""The Jupyter kernel that runs a notebook: this very interpreter, with none of a user's set-up."""

import math
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from queue import Empty
from typing import Any

from jupyter_client import AsyncKernelClient, AsyncKernelManager
from jupyter_client.kernelspec import KernelSpec
from jupyter_core.utils import run_sync

# A socket's path may have only about a hundred bytes, of which our own names take some thirty.
_LONGEST_SOCKET_FOLDER = 60
# Importing, compiling and drawing make millions of objects that last, and at its usual pace the
# garbage collector would visit them again and again.
_SELDOM_COLLECT = "__import__('gc').set_threshold(20_000, 10, 100)"


class _Client(AsyncKernelClient):
    async def wait_for_ready(self, timeout: float | None = None) -> None:  # type: ignore[override]
        """Return once the kernel's output reaches us, or raise if it dies first.

        Jupyter's own goes on to wait for a silence, in which to drop the replies to its greetings.
        papermill ignores those anyway.
        """
        deadline = time.monotonic() + (timeout or math.inf)
        while time.monotonic() < deadline and await self.is_alive():
            self.kernel_info()
            with suppress(Empty):
                await self.get_iopub_msg(timeout=0.1)
                return
        raise RuntimeError("The kernel did not start.")


class Kernel(AsyncKernelManager):
    """A kernel that owes nothing to the user's set-up.

    It ignores registered kernels, any of which may belong to another environment, and the user's
    IPython profile and matplotlibrc, which could change the form of the figures or run other code.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(client_factory=_Client, **options)
        self.clients: list[AsyncKernelClient] = []
        roomy = len(os.fsencode(tempfile.gettempdir())) <= _LONGEST_SOCKET_FOLDER
        parent = None if roomy or not os.access("/tmp", os.W_OK) else "/tmp"
        self.private = Path(tempfile.mkdtemp(prefix="qlib-", dir=parent))
        self.connection_file = str(self.private / "kernel.json")
        if os.name == "posix" and (roomy or parent):
            # Sockets in a private folder: no port for other users to reach or for runs to share.
            self.transport, self.ip = "ipc", str(self.private / "kernel")

    @property
    def kernel_spec(self) -> KernelSpec:
        command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
        command += [f"--IPKernelApp.exec_lines={_SELDOM_COLLECT}", "--HistoryManager.enabled=False"]
        settings = self.private / "matplotlibrc"
        settings.touch()
        environment = {
            "IPYTHONDIR": str(self.private),
            "MATPLOTLIBRC": str(settings),
            "MPLBACKEND": "module://matplotlib_inline.backend_inline",
            "PYTHONSTARTUP": "",
        }
        return KernelSpec(argv=command, env=environment, language="python")

    def client(self, **options: Any) -> AsyncKernelClient:  # type: ignore[override]
        """A new client, which `started_kernel` closes: papermill leaves that to the owner."""
        self.clients.append(super().client(**options))
        return self.clients[-1]

    def end(self) -> None:
        """Kill the kernel and remove its files. Any thread may call this."""
        if process := getattr(self.provisioner, "process", None):
            process.kill()
            process.wait()
        shutil.rmtree(self.private, ignore_errors=True)


@contextmanager
def started_kernel() -> Iterator[Kernel]:
    """A kernel that has been launched, and gets ready while the caller goes on."""
    kernel = Kernel()
    try:
        run_sync(kernel.start_kernel)()
        yield kernel
    finally:
        for client in kernel.clients:
            client.stop_channels()
        try:
            if kernel.has_kernel:
                run_sync(kernel.shutdown_kernel)(now=True)
        finally:
            kernel.end()
