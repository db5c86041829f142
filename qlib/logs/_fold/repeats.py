"""Rows that were read as customers, but that repeat or continue one another."""

import re

import numpy as np
import pandas as pd

from qlib._core.errors import QlibError
from qlib.logs import _names
from qlib.logs._decide.content import numbered
from qlib.logs._decide.reading import Reading
from qlib.logs._fold.aside import Faults
from qlib.logs._fold.folded import Folded
from qlib.logs._options import Options
from qlib.logs._parse import cells as _cells
from qlib.logs._parse.dates import HOUR, SECOND

_EVIDENCE_ROWS = 50_000
_MOST_LEGS = 12


def check_not_legs(
    cells: pd.DataFrame, reading: Reading, folded: Folded, faults: Faults, options: Options
) -> None:
    """Stop if rows that were read as customers follow on from one another, as legs do."""
    cells = cells.iloc[:_EVIDENCE_ROWS]
    spare = [name for name in cells if name not in reading.roles.values()]
    names = [name for name in spare if {"id", "call_id", "case_id"} & {*_names.kinds(name)}]
    # Under any other heading, an identifier has many values; a server's name has few.
    # A frame's cells may be lists, which can be counted only as text.
    head = cells.iloc[:2000].apply(
        lambda column: column.map(repr, na_action="ignore") if column.dtype == object else column
    )
    others = [name for name in spare[:12] if not _names.kinds(name)]
    others = [
        name for name in others if max(8, len(head) / 6) <= head[name].nunique() < 0.98 * len(head)
    ]
    for name in [reading.roles["id"]] if "id" in reading.roles else names[:4] + others[:4]:
        repeats, following = _following_on(cells, name, reading, folded, faults)
        if following < max(1 if _names.kinds(name) else 4, repeats / 2):
            continue
        cure = f'give layout="leg" and columns="id:{name}" to join them'
        labels = [other for other in spare if other != name and cells[other].nunique() > 1]
        if labels and folded.visits.shape in ("arrivals", "departures"):
            cure = f'name what tells them apart, as in columns="id:{name},station:{labels[0]}"'
        if following >= max(2, len(cells) / 200):
            raise QlibError(
                f"{following:,} rows follow on from another with the same {name!r}. If "
                f"such rows are the parts of one call or case, {cure}. If each row is a customer, "
                'give layout="customer".'
            )
        options.note(
            f"{following:,} row(s) follow on from another with the same {name!r}, and "
            f"count as customers of their own. If they are legs of one call, {cure}.",
            "repeated_ids",
            "caution",
        )
    _check_not_continuations(cells, reading)


def _following_on(
    cells: pd.DataFrame, name: str, reading: Reading, folded: Folded, faults: Faults
) -> tuple[int, int]:
    """How many rows repeat an identifier, and how many of those begin as the last one ends."""
    groups = [reading.roles[role] for role in ("run", "period") if role in reading.roles]
    who = numbered(cells, [name, *groups])
    arrival, _, end, _ = (values[: len(cells)] for values in folded.visits)
    arrival = np.where(np.isnan(arrival), end, arrival)
    rows = np.flatnonzero((who >= 0) & faults.kept[: len(cells)])
    rows = rows[np.lexsort((arrival[rows], who[rows]))]
    same = who[rows[1:]] == who[rows[:-1]]
    before, now = rows[:-1][same], rows[1:][same]
    pause, stays = arrival[now] - end[before], (end - arrival)[before]
    of_a_whole = not {"call_id", "case_id"}.isdisjoint(_names.kinds(name))
    if not len(now) or (
        not of_a_whole and np.median(np.bincount(who[rows])[who[now]]) > _MOST_LEGS
    ):
        # A client that sends one request after another has far more rows than a call has legs.
        return len(now), 0
    if not folded.line.dated:
        close = pause == 0
    elif of_a_whole:
        close = np.where(np.isnan(pause), arrival[now] - arrival[before], pause) <= HOUR / 2
    else:
        # A customer who rings again does so a little later; a transfer leaves no pause.
        close = abs(pause) <= np.clip(np.median(np.nan_to_num(stays)), 0, 5 * SECOND)
    if re.match("order|job|ticket|visit|stay|encounter|hadm|case", _names.key(name)):
        # Numbers that start afresh each day come back far more slowly than a case's steps do.
        place = np.argsort(np.argsort(arrival))
        close |= (pause >= 0) & (place[now] - place[before] <= 1 + len(np.unique(who[rows])) / 5)
    if _names.kinds(name):
        close |= (arrival[now] == arrival[before]) & ~(abs(end[now] - end[before]) > 0)
    else:
        close &= (arrival[now] > arrival[before]) & (abs(pause) <= SECOND)
    distinct = (
        ~cells.iloc[rows].astype(str).duplicated().to_numpy()[1:][same] if close.any() else True
    )
    return len(now), int(np.sum(close & distinct))


def _check_not_continuations(cells: pd.DataFrame, reading: Reading) -> None:
    """Some exports write a call's time on its first leg alone, and its caller on every one."""
    name = reading.roles.get("arrival")
    if name is None or reading.roles.keys().isdisjoint(("wait", "service")):
        return
    blank = np.flatnonzero(~_cells.flags(_cells.text(cells[name]).is_valid())[1:]) + 1
    if len(blank) < max(2, len(cells) / 50):
        return
    for other in cells:
        who = numbered(cells, [other])
        repeats = np.mean((who[blank] == who[blank - 1]) & (who[blank] >= 0))
        if repeats > 0.9 and np.mean(who[1:] == who[:-1]) < 0.7 and who.max() >= len(blank) / 2:
            raise QlibError(
                f"{len(blank):,} rows have no {name!r} and repeat the {other!r} above them. If "
                'they are further legs of that call, give layout="leg". To set them aside, give '
                'layout="customer".'
            )


def identical_rows(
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
