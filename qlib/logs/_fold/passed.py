"""The columns that go into the tidy table as they are: labels, queues, periods and the rest."""

import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from qlib.logs import _names
from qlib.logs._decide.columns import GROUPS, TIDY, Roles, is_tidy
from qlib.logs._decide.reading import Reading
from qlib.logs._options import Options
from qlib.logs._parse import cells as _cells

_TERMS = ("menu", "ring", "hold", "wrap")


def of_the_whole(
    cells: pd.DataFrame, reading: Reading, heads: Any, added: dict[str, Any]
) -> list[str]:
    """The columns that describe a customer, and not one event: they never change along the way."""
    roles = reading.roles
    of_one_row = {roles.get(role) for role in ("event", "station", "lifecycle", "resource")}
    names = []
    for name in cells:
        if name in of_one_row or (name in added and name == roles["id"]):
            continue
        column = _cells.text(cells[name])
        same = pc.equal(column, column.take(heads))
        lost = pc.and_(column.is_valid(), same.is_null())
        if name == roles.get("queue") or (pc.all(same).as_py() and not pc.any(lost).as_py()):
            names.append(name)
    return names


def spent(reading: Reading) -> Roles:
    """The parts whose columns the tidy table replaces, or renames.

    A column that is only one term of a time or a count, such as the wrap-up, is still of use. So is
    all of a system's own export, which its users know by its headings.
    """
    kept = {*_TERMS, *(["served", "service"] if reading.row == "interval" else [])}
    if reading.row == "interval" and reading.roles.get("abandoned") != "abandoned":
        kept.add("abandoned")
    return {
        role: name
        for role, name in reading.roles.items()
        if role in _names.LABELS
        or name in (*TIDY, "count")
        or not (reading.layout.columns or role in kept or name in reading.spare.values())
    }


def pass_on(columns: dict[str, Any], cells: pd.DataFrame, roles: Roles, rows: np.ndarray) -> None:
    """Add these rows of the file's other columns, marking any heading that is taken."""
    if 2 * len(rows) < len(cells):
        cells, rows = cells.iloc[rows], np.arange(len(rows))
    for name, values in passed_on(cells, roles).items():
        columns[f"{name} (file)" if name in columns else name] = values.take(rows)


def passed_on(cells: pd.DataFrame, roles: Roles) -> dict[str, Any]:
    """The columns that play no part, and the labels; but not a saved index or an empty margin."""
    labels = {name: role for role, name in roles.items() if role in _names.LABELS}
    used = {name for role, name in roles.items() if role not in GROUPS}
    columns = {}
    for name in cells:
        if name in labels or name not in used:
            values = _cells.natural(cells[name], label=name in labels)
            unnamed = re.fullmatch(r"column \d+|Unnamed: \d+", name) and name not in labels
            index = unnamed and name.endswith(" 0") and is_tidy(cells)
            spare = unnamed or name in TIDY
            if not (index or (spare and pd.isna(values).all())):
                clash = name in labels.values() and name not in labels
                columns[f"{name} (file)" if clash else labels.get(name, name)] = values
    return columns


def add_groups(columns: dict[str, Any], reading: Reading, options: Options) -> None:
    """Give a file's queues and periods our names too, if it has several."""
    for role in ("queue", "period"):
        name = reading.roles.get(role)
        labels = pd.Series(columns.get(name or "", []))
        if role == "queue" and reading.layout.queue_marks and labels.dtype.kind == "O":
            labels = labels.str.translate(dict.fromkeys(map(ord, reading.layout.queue_marks)))
        count = labels.nunique()
        if count < 2:
            reading.roles.pop(role, None)
            continue
        if role in columns and name != role:
            columns[f"{role} (file)"] = columns.pop(role)
        columns[role] = labels.array
        if name not in options.where and role not in options.where:
            first = labels.mode()[0]
            options.note(
                f"The file has {count:,} {role}s, told apart by {name!r}. To take just one, give "
                f'where="{role}:{first}".',
                f"{role}s",
            )
