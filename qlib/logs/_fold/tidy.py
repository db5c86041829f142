"""From a table of cells to the tidy table: sorted, without repeats, and with its resolution."""

import re
from typing import Any

import numpy as np
import pandas as pd

from qlib.logs import _names
from qlib.logs._decide.columns import OUTCOMES, Roles, find_roles, locate
from qlib.logs._decide.outcomes import ABANDONED, BLANK, SERVED, WORDS, read_outcomes
from qlib.logs._fold.aside import Faults, pack, rows_aside
from qlib.logs._fold.bank import bank_columns, read_bank
from qlib.logs._fold.durations import read_durations, read_lengths
from qlib.logs._fold.timeline import Timeline, read_timeline
from qlib.logs._fold.visits import Visits, assemble, check, remark
from qlib.logs._options import Options
from qlib.logs._parse import cells as _cells
from qlib.logs._parse.dates import SECOND
from qlib.logs._parse.page import Table
from qlib.logs._parse.stamps import as_dates

TIMES = ("arrival", "start", "end")

_ENOUGH = 50_000
_RANGE = r"(?i)^(.*\d:\d\d(?: ?[ap]m)?) ?(?:-|–|to) ?\d\d?:\d\d(?: ?[ap]m)?$"


def tidy(table: Table, options: Options) -> pd.DataFrame:
    """The log in a table of cells."""
    cells = table.cells
    faults = Faults(len(cells))
    added: dict[str, Any] = {}
    if not options.columns.keys() - set(_names.LABELS) and (names := bank_columns(cells)):
        line, visits = read_bank(cells, names, faults, options)
        roles = {"outcome": names["outcome"]} | find_labels(table, options)
    else:
        roles = find_roles(table, options) | find_labels(table, options)
        _describe(roles, options)
        reader = _counts if "count" in roles else _gaps if "gap" in roles else _customers
        line, visits = reader(cells, roles, faults, added, options)
    if "count" not in roles:
        check(visits, faults)
    anchor = visits.end if visits.shape == "departures" else visits.arrival
    _repeats(cells, anchor, visits.end, faults, options)
    aside = rows_aside(table, faults)
    kept = np.flatnonzero(faults.kept)
    order = kept[np.argsort(anchor[kept], kind="stable")]
    visits = Visits._make(values[order] for values in visits)
    if "count" not in roles:
        remark(visits, cells.index[order], options)
    columns = {name: line.column(times) for name, times in zip(TIMES, visits, strict=False)}
    columns["outcome"] = pd.Series([*WORDS, None]).array.take(visits.outcome)
    columns |= {name: values[order] for name, values in added.items()}
    if "count" in added:
        columns["count"] = columns["count"].astype(np.int64)
    for name, values in passed_on(cells, roles).items():
        columns[f"{name} (file)" if name in columns else name] = values.take(order)
    log = pd.DataFrame(columns, copy=False)
    log.attrs = {
        "shape": "counts" if "count" in roles else "gaps" if "gap" in roles else visits.shape,
        "resolution": resolution([times[order] for times in line.times.values()], line.dated),
        "notes": options.notes,
        "set_aside": pack(aside),
    }
    return log


def find_labels(table: Table, options: Options) -> Roles:
    """The columns that a network's log identifies its tasks by, under our spelling."""
    names = {_names.key(name): name for name in table.cells}
    labels = {key: names[key] for key in _names.LABELS if key in names and "task" in names}
    given = {
        key: locate(table.cells, options.columns[key])
        for key in _names.LABELS
        if key in options.columns
    }
    return {key: name for key, name in (labels | given).items() if name is not None}


def passed_on(cells: pd.DataFrame, roles: Roles) -> dict[str, Any]:
    """The columns that play no part, and the labels; but not a saved index or an empty margin."""
    labels = {name: role for role, name in roles.items() if role in _names.LABELS}
    columns = {}
    for name in cells:
        if name in labels or name not in roles.values():
            values = _cells.natural(cells[name], label=name in labels)
            unnamed = re.fullmatch(r"column \d+|Unnamed: \d+", name) and name not in labels
            index = unnamed and name.endswith(" 0") and {*TIMES, "outcome"} <= set(cells)
            spare = unnamed or name in (*TIMES, "outcome")
            if not (index or (spare and pd.isna(values).all())):
                clash = name in labels.values() and name not in labels
                columns[f"{name} (file)" if clash else labels.get(name, name)] = values
    return columns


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


def _customers(
    cells: pd.DataFrame, roles: Roles, faults: Faults, added: dict[str, Any], options: Options
) -> tuple[Timeline, Visits]:
    line = read_timeline(cells, roles, faults, options)
    lengths = read_durations(cells, roles, line, faults, options)
    outcome = np.full(len(cells), BLANK, np.int8)
    for role in OUTCOMES:
        if role in roles:
            timed = np.any([~np.isnan(times) for times in line.times.values()], axis=0)
            stated = read_outcomes(cells[roles[role]], role, faults.kept & timed, options)
            left = (outcome == SERVED) & (stated == ABANDONED)
            outcome = np.where((outcome == BLANK) | left, stated, outcome)
    for role, values in lengths.items():
        faults.add(values < 0, f"negative {role} time".replace("wait time", "wait"))
        faults.add(line.dated & (values > 1e15), f"the {role} time is longer than thirty years")
    if {"wait", "service"} <= lengths.keys() and "start" not in line.times:
        unplaced = np.isnan(lengths["wait"]) & (lengths["service"] > 0)
        faults.add(unplaced, "a service time, but no wait (write 0 for none)")
    lengths = {role: np.where(faults.kept, values, np.nan) for role, values in lengths.items()}
    return line, assemble(line.times, lengths, outcome, roles, options)


def _counts(
    cells: pd.DataFrame, roles: Roles, faults: Faults, added: dict[str, Any], options: Options
) -> tuple[Timeline, Visits]:
    if "arrival" not in roles:
        options.note(
            "The counts have no times, so their intervals were numbered from 0.", "no_times"
        )
        cells, roles = cells.assign(slot=np.arange(len(cells))), roles | {"arrival": "slot"}
    name = roles["arrival"]
    closes = {cell[-5:] for cell in _cells.sample(cells[name]) if re.match(_RANGE, cell)}
    if len(closes) > 2:
        # Intervals such as 09:00-09:30; zone offsets look the same but take two values at most.
        cells = cells.assign(
            **{name: cells[name].astype(_cells.TEXT).str.replace(_RANGE, r"\1", regex=True)}
        )
    line = read_timeline(cells, roles, faults, options)
    arrival = line.times["arrival"]
    count = added["count"] = _cells.numbers(cells[roles["count"]], options).values
    faults.add(np.isnan(arrival), "no time for the interval")
    faults.add(np.isnan(count), "the count is missing or cannot be read")
    faults.add(
        (count < 0) | (count % 1 > 0) | (count > 1e15), "the count is not a whole number from 0 up"
    )
    for handling in read_durations(cells, roles, line, faults, options).values():
        faults.add(handling < 0, "negative handling time")
        added["handling_time"] = (
            as_dates(handling) - pd.Timestamp(0).as_unit("us") if line.dated else handling
        )
    nothing = np.full(len(cells), np.nan)
    return line, Visits(arrival, nothing, nothing, np.full(len(cells), BLANK))


def _gaps(
    cells: pd.DataFrame, roles: Roles, faults: Faults, added: dict[str, Any], options: Options
) -> tuple[Timeline, Visits]:
    lengths, _ = read_lengths(cells[roles["gap"]], options)
    gaps = added["gap"] = lengths.values
    faults.add(np.isnan(gaps), "the gap is missing or cannot be read")
    faults.add(gaps < 0, "negative gap")
    options.note("The rows are gaps between departures; `end` is their running total.", "gaps")
    end, nothing = np.cumsum(np.where(faults.kept, gaps, 0)), np.full(len(gaps), np.nan)
    return Timeline({"gap": gaps}, False, None), Visits(
        nothing, nothing, end, np.zeros(len(gaps), int)
    )


def _repeats(
    cells: pd.DataFrame, anchor: np.ndarray, end: np.ndarray, faults: Faults, options: Options
) -> None:
    """Identical rows are two customers who tie, unless an identifier shows them to be one."""
    signature = anchor.view(np.int64) * 1_000_003 + np.nan_to_num(end).view(np.int64)
    ordered = np.sort(signature)
    shared = ordered[1:][ordered[1:] == ordered[:-1]]
    if not len(shared):
        return
    suspects = np.flatnonzero(pd.Index(signature).isin(shared) & faults.kept)
    rows = cells.iloc[suspects]
    rows = rows.astype({name: str for name in rows if rows[name].dtype == object})
    repeated = np.zeros(len(cells), bool)
    repeated[suspects] = rows.duplicated()
    if not repeated.any():
        return
    for name in cells:
        identifies = "id" in _names.kinds(name) or _names.key(name) == "task"
        if identifies and cells[name].nunique() > 0.9 * np.sum(~repeated):
            reason = f"duplicate of an earlier row, with the same {name}"
            faults.add(repeated, reason, expected=True)
            return
    options.note(
        f"{repeated.sum():,} row(s) are exact duplicates of an earlier one, the first at row "
        f"{cells.index[repeated.argmax()]:,}. With no identifier to show that they are the same "
        "customer, they were kept.",
        "duplicates",
        "caution",
    )


def resolution(columns: list[np.ndarray], dated: bool) -> float:
    """The step to which times were rounded, in seconds if `dated`; 0.0 if there is none."""
    # The two ends of a long log say as much as the whole of it.
    values = np.concatenate(
        [part for times in columns for part in (times[:_ENOUGH], times[-_ENOUGH:])]
    )
    values = values[~np.isnan(values)] / (SECOND if dated else 1)
    if not len(values):
        return 0.0
    error = 4 * np.spacing(abs(values).max(initial=1.0))
    for scale in (10**digits for digits in range(4 if dated else 7)):
        if error * scale > 0.01:
            break
        if (abs(values * scale - np.rint(values * scale)) <= error * scale).all():
            ticks = np.rint(values * scale).astype(np.int64)
            step = int(np.gcd.reduce(ticks - ticks[:1]))
            if len(np.unique(ticks)) >= 12:
                return step / scale
            # A handful of times can share a large factor by chance.
            return 60.0 if dated and not (ticks % (60 * scale)).any() else 1 / scale
    return 0.0
