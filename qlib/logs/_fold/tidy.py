"""From a table of cells to the tidy table: sorted, without repeats, and with its resolution."""

from typing import Any

import numpy as np
import pandas as pd

from qlib.logs import _names
from qlib.logs._decide.columns import Roles, locate
from qlib.logs._decide.outcomes import WORDS
from qlib.logs._decide.reading import Reading, decide
from qlib.logs._fold.aside import Faults, pack, rows_aside
from qlib.logs._fold.counts import fold_counts
from qlib.logs._fold.customers import fold_customers, fold_gaps
from qlib.logs._fold.errors import spoilt_cells
from qlib.logs._fold.events import fold_events
from qlib.logs._fold.legs import fold_legs
from qlib.logs._fold.outliers import outliers
from qlib.logs._fold.passed import add_groups, of_the_whole, pass_on, spent
from qlib.logs._fold.repeats import check_not_legs, identical_rows
from qlib.logs._fold.rules import with_blanks
from qlib.logs._fold.steps import find_steps, fold_steps
from qlib.logs._fold.timeline import Timeline, resolution
from qlib.logs._fold.visits import Visits, check, remark
from qlib.logs._options import Options
from qlib.logs._parse import cells as _cells
from qlib.logs._parse.page import Table

TIMES = ("arrival", "start", "end")

_FOLDS = {
    "customer": fold_customers,
    "event": fold_events,
    "leg": fold_legs,
    "step": fold_steps,
    "interval": fold_counts,
}
_WHOLES = {"event": "customer", "leg": "call", "step": "case"}


def tidy(table: Table, options: Options) -> pd.DataFrame:
    """The log in a table of cells: a row for each customer, or for each interval."""
    table, reading, faults = _prepare(table, options)
    cells, roles = table.cells, reading.roles
    fold = fold_gaps if "gap" in roles else _FOLDS[reading.row]
    folded = fold(with_blanks(cells, reading), reading, faults, options)
    line, visits, added, heads = folded
    counts = reading.row == "interval"
    if not counts:
        check(visits, faults)
    if "gap" not in roles:
        outliers(visits[:3], line.dated, cells.index, faults, options, heads)
    anchor = visits.end if visits.shape == "departures" else visits.arrival
    if heads is None:
        identical_rows(cells, anchor, visits.end, faults, options)
    if reading.row == "customer" and not reading.settled:
        check_not_legs(cells, reading, folded, faults, options)
    aside = rows_aside(table, faults, options)
    kept = np.flatnonzero(faults.kept)
    if heads is not None:
        kept = kept[heads[kept] == kept]
        options.note(
            f"Each row is one {reading.row}: {faults.kept.sum():,} of them make {len(kept):,} "
            f"{_WHOLES[reading.row]}(s).",
            "folded",
        )
    order = kept[np.argsort(anchor[kept], kind="stable")]
    visits = Visits._make(values[order] for values in visits)
    if not counts:
        remark(visits, cells.index[order], options)
    columns = {name: line.column(times) for name, times in zip(TIMES, visits, strict=False)}
    columns["outcome"] = pd.Series([*WORDS, None]).array.take(visits.outcome)
    columns |= {name: values[order] for name, values in added.items()}
    if reading.row in ("event", "step"):
        cells = cells[of_the_whole(cells, reading, heads, added)]
    pass_on(columns, cells, spent(reading), order)
    add_groups(columns, reading, options)
    log = pd.DataFrame(columns, copy=False)
    shape = "counts" if counts else "gaps" if "gap" in roles else visits.shape
    log.attrs = _attrs(shape, reading, line, order, aside, options)
    return log


def tidy_steps(table: Table, options: Options) -> pd.DataFrame:
    """The steps in a table of cells, in order of time."""
    table, reading, faults = _prepare(table, options, "step")
    cells, roles = table.cells, reading.roles
    line, _, start, end, stands = find_steps(with_blanks(cells, reading), reading, faults, options)
    aside = rows_aside(table, faults, options)
    kept = np.flatnonzero(stands & faults.kept)
    order = kept[np.argsort(np.fmin(start, end)[kept], kind="stable")]

    def labels(role: str) -> Any:
        if role not in roles:
            return pd.array([None] * len(order), "str")
        return _cells.natural(cells[roles[role]], label=True).take(order)

    columns = {"task": labels("id"), "station": labels("station")}
    columns |= {"start": line.column(start[order]), "end": line.column(end[order])}
    columns["resource"] = labels("resource")
    if "arrival" in line.times:
        columns["arrival"] = line.column(line.times["arrival"][order])
    used = [name for role, name in roles.items() if role not in ("run", "class")]
    pass_on(columns, cells.drop(columns=used), roles, order)
    steps = pd.DataFrame(columns, copy=False)
    steps.attrs = _attrs("steps", reading, line, order, aside, options)
    return steps


def _prepare(table: Table, options: Options, row: str = "") -> tuple[Table, Reading, Faults]:
    """Decide how to read a table, and mark the rows that a spreadsheet's errors have spoilt."""
    table, reading = decide(table, options, row)
    _add_labels(table, reading, options)
    faults = Faults(len(table.cells))
    spoilt_cells(table.cells, reading.roles, faults, options)
    return table, reading, faults


def _attrs(
    shape: str,
    reading: Reading,
    line: Timeline,
    order: np.ndarray,
    aside: pd.DataFrame,
    options: Options,
) -> dict[Any, Any]:
    _describe(reading.roles, options)
    return {
        "shape": shape,
        "row": reading.row,
        "layout": reading.layout.name or None,
        "roles": dict(reading.roles),
        "resolution": resolution([times[order] for times in line.times.values()], line.dated),
        "notes": options.notes,
        "set_aside": pack(aside),
    }


def _add_labels(table: Table, reading: Reading, options: Options) -> None:
    """Give parts to the columns that a network's log identifies its tasks by."""
    names = {_names.key(name): name for name in table.cells}
    wanted = ("run", "class") if reading.row in ("event", "step") else _names.LABELS
    for label in wanted:
        if label in options.columns:
            name = locate(table.cells, options.columns[label])
        else:
            name = names.get(label) if "task" in names else None
        if name is not None and (label in options.columns or name not in reading.roles.values()):
            reading.roles[label] = name


def _describe(roles: Roles, options: Options) -> None:
    parts = [
        f"{name!r} as {role}"
        for role, name in roles.items()
        if _names.key(name) != _names.key(role)
    ]
    if parts:
        options.note(
            f"Columns were read thus: {', '.join(parts)}. `columns=` changes this.", "columns"
        )
