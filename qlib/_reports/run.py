"""`qlib.report` and `qlib.report_each`: from a file to a page, leaving earlier pages whole."""

import itertools
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple

import nbformat
import pandas as pd

from qlib._core.errors import QlibError, one_of
from qlib._core.files import PathLike, atomic
from qlib._core.tasks import checkpoint, map_tasks
from qlib._reports.notebooks import open_report, parameter_lines
from qlib.analyses import reader_options
from qlib.logs import read_log
from qlib.logs._fold.select import labels

_MOST_QUEUES = 500


class _Job(NamedTuple):
    notebook: Any
    parameters: dict[str, Any]
    page: Path
    directory: Path
    saves: bool
    progress: bool


def report(
    notebook: PathLike = "calls",
    data: PathLike | None = None,
    parameters: Mapping[str, Any] | None = None,
    *,
    output: PathLike = "reports",
    progress: bool = True,
) -> Path:
    """Run a report and return its page, which has the executed notebook and the fit beside it.

    Args:
        notebook: "calls", "departures", "slots" or "network", or the path of your own notebook.
        data: Your file. Without one the report runs on a simulated example.
        parameters: Values for the notebook's `parameters` cell.
        output: The folder to write to. A report that fails changes nothing there.
    """
    values = dict(parameters or {}) | ({} if data is None else {"data": data})
    job = _job(notebook, values, Path(output), _name(notebook, values.get("data")), progress)
    _make(job)
    return job.page


def report_each(
    notebook: PathLike,
    files: Sequence[PathLike] | PathLike,
    parameters: Mapping[str, Any] | None = None,
    *,
    by: str | None = None,
    output: PathLike = "reports",
    progress: bool = True,
    executor: Executor | None = None,
) -> pd.DataFrame:
    """One report for each file or, with `by`, for each value of that column in each file.

    A report that fails does not stop the others. Returns a row for each: `data`, `queue`, and
    either its `page` or its `error`. An executor's workers must see the same files as we do.
    """
    rows: list[dict[str, Any]] = []
    jobs: dict[int, _Job] = {}
    taken: set[str] = set()
    for file in [files] if isinstance(files, str | os.PathLike) else files:
        try:
            queues = [None] if by is None else _queues(file, by, parameters or {})
        except QlibError as error:
            rows.append({"data": str(file), "error": str(error)})
            continue
        for queue in queues:
            name = plain = _name(notebook, file, queue)
            repeat = itertools.count(2)
            while name.casefold() in taken:
                name = f"{plain}-{next(repeat)}"
            taken.add(name.casefold())
            values = {**(parameters or {}), "data": file}
            values |= {} if queue is None else {"where": {by: queue}}
            jobs[len(rows)] = _job(notebook, values, Path(output), name, progress=False)
            rows.append({"data": str(file), "queue": queue})
    results = map_tasks(
        _attempt, list(jobs.values()), label="reports", progress=progress, executor=executor
    )
    for row, result in zip(jobs, results, strict=True):
        rows[row] |= result
    return pd.DataFrame(rows, columns=["data", "queue", "page", "error"])


def _queues(file: PathLike, by: str, parameters: Mapping[str, Any]) -> list[str]:
    if parameters.get("where") is not None:
        raise QlibError("Give either `by` or the parameter `where`, not both.")
    log = read_log(file, **reader_options(parameters))
    queues = sorted(labels(log[one_of("column", by, map(str, log.columns))]).unique())
    if len(queues) > _MOST_QUEUES:
        raise QlibError(
            f"{by} has {len(queues):,} different values, and the limit is {_MOST_QUEUES} reports "
            "for a file. Split by a column that names the queue."
        )
    return queues


def _name(notebook: PathLike, data: PathLike | None, queue: str | None = None) -> str:
    parts = [Path(notebook).stem]
    parts += [] if data is None else [Path(str(data).removesuffix(".gz")).stem]
    parts += [] if queue is None else [queue or "blank"]
    return "-".join(re.sub(r"[^\w-]+", "_", part)[:40] for part in parts)


def _job(
    notebook: PathLike, values: dict[str, Any], output: Path, name: str, progress: bool
) -> _Job:
    source = open_report(notebook)
    known = parameter_lines(source)
    saves = known.pop("save_to", None) is not None
    for parameter in values:
        one_of("parameter", parameter, known)
    page = output.expanduser() / f"{name}.html"
    if page.with_suffix(".ipynb").resolve() == Path(notebook).expanduser().resolve():
        raise QlibError(f"The report would overwrite {notebook}. Choose another output folder.")
    return _Job(source, values, page, Path.cwd(), saves, progress)


def _attempt(job: _Job) -> dict[str, str]:
    try:
        _make(job)
    except QlibError as error:
        return {"error": str(error)}
    return {"page": str(job.page)}


def _make(job: _Job) -> None:
    with tempfile.TemporaryDirectory(prefix="qlib-", ignore_cleanup_errors=True) as name:
        scratch = Path(name)
        values = dict(job.parameters)
        if job.saves:
            values["save_to"] = scratch / "saved"
        (scratch / "parameters.json").write_text(json.dumps(values, default=_plain), "utf-8")
        nbformat.write(job.notebook, scratch / "source.ipynb")
        _execute(scratch, job)
        _publish(scratch, job.directory / job.page)


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _execute(scratch: Path, job: _Job) -> None:
    # -P keeps a user's file such as `calendar.py` from standing in for a module.
    command = [sys.executable, "-P", "-m", "qlib._reports.execute", str(scratch)]
    with (scratch / "log.txt").open("wb") as log:
        child = subprocess.Popen(
            command,
            cwd=job.directory,
            env={**os.environ, "MPLBACKEND": "module://matplotlib_inline.backend_inline"},
            stdin=subprocess.DEVNULL,
            stdout=2 if job.progress else log,
            stderr=log,
        )
        try:
            while child.poll() is None:
                checkpoint()
                with suppress(subprocess.TimeoutExpired):
                    child.wait(0.2)
        finally:
            # The notebook's kernel watches its parent, and follows it within a second.
            child.kill()
            child.wait()
    if (scratch / "error.txt").exists():
        raise QlibError((scratch / "error.txt").read_text("utf-8"))
    if child.returncode:
        last = (scratch / "log.txt").read_text("utf-8", "replace").strip().rpartition("\n")[2]
        raise QlibError(f"The report's process ended early, perhaps for lack of memory. {last}")


def _publish(scratch: Path, page: Path) -> None:
    record = page.with_suffix(".ipynb")
    saved = {
        page.with_suffix(".nc" if file.name == "fit.nc" else f".{file.name}"): file
        for file in sorted(scratch.glob("saved/*"))
    }
    earlier = []
    with suppress(OSError, ValueError, KeyError):
        earlier = json.loads(record.read_text("utf-8"))["metadata"]["qlib_files"]
    executed = nbformat.read(scratch / "executed.ipynb", 4)
    executed.metadata["qlib_files"] = [target.name for target in saved]
    # Every file is written in full before any replaces its predecessor; the page goes last.
    with ExitStack() as stack:
        for target, source in {page: scratch / "page.html", **saved}.items():
            shutil.copyfile(source, stack.enter_context(atomic(target)))
        nbformat.write(executed, stack.enter_context(atomic(record)))
    for stale in page.parent.glob(f"{page.stem}.*"):
        if stale.name in earlier and stale not in saved:
            stale.unlink()
