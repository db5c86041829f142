"""`qlib.report` and `qlib.report_each`: from a file to a page, leaving earlier pages whole.

The notebook runs in another process, which takes a second to get ready. So that is started first,
and whatever is slow to import is imported only by the steps that need it.
"""

import itertools
import os
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from qlib._core.errors import QlibError, one_of
from qlib._core.files import PathLike
from qlib._reports.notebooks import open_report, parameter_lines
from qlib._reports.output import Origin, own_page, plain_name, publish, read_record
from qlib._reports.process import Child, run_notebook, started_child

if TYPE_CHECKING:
    import pandas as pd

    from qlib._core.key_figures import Figures

_MOST_QUEUES = 500


class _Job(NamedTuple):
    notebook: Any
    parameters: dict[str, Any]
    page: Path
    directory: Path
    saves: bool
    check: bool
    queue: str | None


def report(
    notebook: PathLike | None = None,
    data: PathLike | None = None,
    parameters: Mapping[str, Any] | None = None,
    *,
    output: PathLike = "reports",
    progress: bool = True,
    check: bool = False,
) -> Path:
    """Run a report and return its page, which has the executed notebook and the fit beside it.

    Args:
        notebook: "calls", "stays", "departures", "slots" or "network", or the path of your own
            notebook. Without one, the report that suits the file, as `qlib inspect` names it.
        data: Your file. Without one the report runs on a simulated example.
        parameters: Values for the notebook's `parameters` cell.
        output: The folder to write to. A report that fails changes nothing there.
        check: Write nothing, and raise `QlibError`, with a table of what moved, if the answers
            differ from those of the report saved in `output` by more than Monte Carlo error.
    """
    values = dict(parameters or {}) | ({} if data is None else {"data": data})
    with started_child(Path.cwd(), progress) as child:
        notebook = _named_or_suited(notebook, values.get("data"), values)
        name = plain_name(notebook, values.get("data"))
        return _make(_job(notebook, values, Path(output), name, check), child)


def report_each(
    notebook: PathLike | None,
    files: Sequence[PathLike] | PathLike,
    parameters: Mapping[str, Any] | None = None,
    *,
    by: str | None = None,
    output: PathLike = "reports",
    progress: bool = True,
    executor: Executor | None = None,
    check: bool = False,
) -> "pd.DataFrame":
    """One report for each file or, with `by`, for each value of that column in each file.

    A report that fails does not stop the others. Returns a row for each: `data`, `queue`, and
    either its `page` or its `error`. An executor's workers must see the same files as we do.
    With `check`, as in `report`, an answer that has moved is an `error`. With None for the
    `notebook`, each file gets the report that suits it.
    """
    import pandas as pd

    from qlib._core.tasks import map_tasks

    rows: list[dict[str, Any]] = []
    jobs: dict[int, _Job] = {}
    taken: set[str] = set()
    for file in [files] if isinstance(files, str | os.PathLike) else files:
        try:
            chosen = _named_or_suited(notebook, file, parameters or {})
            queues = [None] if by is None else _queues(file, by, parameters or {})
        except QlibError as error:
            rows.append({"data": str(file), "error": str(error)})
            continue
        for queue in queues:
            name = plain = plain_name(chosen, file, queue)
            repeat = itertools.count(2)
            while name.casefold() in taken:
                name = f"{plain}-{next(repeat)}"
            taken.add(name.casefold())
            values = {**(parameters or {}), "data": file}
            values |= {} if queue is None else {"where": {by: queue}}
            jobs[len(rows)] = _job(chosen, values, Path(output), name, check, queue)
            rows.append({"data": str(file), "queue": queue})
    results = map_tasks(
        _attempt, list(jobs.values()), label="reports", progress=progress, executor=executor
    )
    for row, result in zip(jobs, results, strict=True):
        rows[row] |= result
    return pd.DataFrame(rows, columns=["data", "queue", "page", "error"])


def _named_or_suited(
    notebook: PathLike | None, data: PathLike | None, parameters: Mapping[str, Any]
) -> PathLike:
    if notebook:
        return notebook
    from qlib._reports.choose import choose

    return choose(data, parameters)


def _queues(file: PathLike, by: str, parameters: Mapping[str, Any]) -> list[str]:
    from qlib.analyses import reader_options
    from qlib.logs import read_log
    from qlib.logs._fold.select import labels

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


def _job(
    notebook: PathLike,
    values: dict[str, Any],
    output: Path,
    name: str,
    check: bool,
    queue: str | None = None,
) -> _Job:
    source = open_report(notebook)
    known = parameter_lines(source)
    saves = known.pop("save_to", None) is not None
    for parameter in values:
        one_of("parameter", parameter, known)
    page = output.expanduser() / f"{name}.html"
    if page.with_suffix(".ipynb").resolve() == Path(notebook).expanduser().resolve():
        raise QlibError(f"The report would overwrite {notebook}. Choose another output folder.")
    return _Job(source, values, page, Path.cwd(), saves, check, queue)


def _attempt(job: _Job) -> dict[str, str]:
    try:
        with started_child(job.directory, progress=False) as child:
            return {"page": str(_make(job, child))}
    except QlibError as error:
        return {"error": str(error)}


def _make(job: _Job, child: Child) -> Path:
    """Run the job, then publish its report or compare it with the saved one; return the page."""
    wanted, data = job.directory / job.page, job.parameters.get("data")
    data = job.directory / Path(data).expanduser() if isinstance(data, str | os.PathLike) else None
    origin = Origin.of(data, job.queue, wanted.parent)
    if job.check:
        page, saved = _saved_figures(wanted, origin)
    values = job.parameters | ({"save_to": child.scratch / "saved"} if job.saves else {})
    executed = run_notebook(child, job.notebook, values)
    if not job.check:
        files = {".html": child.scratch / "page.html"}
        for file in sorted(child.scratch.glob("saved/*")):
            files[".nc" if file.name == "fit.nc" else f".{file.name}"] = file
        page = publish(executed, files, wanted, origin)
    page = job.page.with_name(page.name)
    if job.check:
        _compare(saved, _figures(executed), page)
    return page


def _compare(saved: "Figures", found: "Figures", page: Path) -> None:
    from qlib._core.key_figures import moved

    if not (changes := moved(saved, found)).empty:
        raise QlibError(
            f"{len(changes)} answer(s) differ from those of {page} by more than Monte Carlo error."
            f"\n\n{changes.to_string()}\n\nIf that is as it should be, run the report again "
            "without the check, to save the new answers."
        )


def _saved_figures(wanted: Path, origin: Origin) -> tuple[Path, "Figures"]:
    """The report to check against: this input's own, or else the one that has its name."""
    page = own_page(wanted, origin)
    page = page if page.with_suffix(".ipynb").exists() else wanted
    record = page.with_suffix(".ipynb")
    if not (figures := _figures(read_record(record))):
        lack = "records no key figures" if record.exists() else "does not exist"
        raise QlibError(
            f"There is nothing to check against: {record} {lack}. Run the report once without the "
            "check. A notebook of your own must call show.key_figures."
        )
    return page, figures


def _figures(notebook: Mapping[str, Any]) -> "Figures":
    from qlib._core.key_figures import recorded

    return recorded(out for cell in notebook["cells"] for out in cell.get("outputs", ()))
