"""The process behind a report, which is run as a module with the job's folder as its argument.

papermill needs an event loop and the signal handlers to itself, which a notebook, a thread or a
cluster's worker cannot give it. The parent writes a byte to our input once the job is in its
folder, and closes that input to stop us.
"""

import os
import shutil
import sys
import threading
from pathlib import Path

from qlib._reports.kernel import Kernel, started_kernel


def _obey_parent(folder: Path, kernel: Kernel, job_given: threading.Event) -> None:
    """Pass on the parent's word. If it closes our input or dies, tidy up and go."""
    while os.read(0, 1):
        job_given.set()
    kernel.end()
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(1)


def _main(folder: Path) -> None:
    with started_kernel() as kernel:
        job_given = threading.Event()
        threading.Thread(target=_obey_parent, args=[folder, kernel, job_given], daemon=True).start()
        # papermill is slow to import, so that is done while the kernel starts. It is quicker
        # without pyarrow, with which it would only read notebooks from Hadoop.
        sys.modules["pyarrow"] = None  # type: ignore[assignment]
        from qlib._reports.execute import run_job

        job_given.wait()
        run_job(folder, kernel)


if __name__ == "__main__":
    _main(Path(sys.argv[1]))
