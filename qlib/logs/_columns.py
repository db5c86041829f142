"""Which column plays which part, from `columns=`, the headings and a look at the cells."""

import numbers
import re
from typing import Any

import pandas as pd

from qlib._errors import QlibError, one_of
from qlib.logs import _cells, _names
from qlib.logs._layout import Table
from qlib.logs._names import DATES, DURATIONS, LABELS, STAMPS
from qlib.logs._options import Options
from qlib.logs._outcomes import FLAGS

Roles = dict[str, str]
"""From a part, such as "arrival", to the heading of the column that plays it."""

OUTCOMES = ("outcome", "served", "abandoned")
ROLES = (*STAMPS, *OUTCOMES, *DATES, *DURATIONS, "count", *LABELS)

_ALIASES = {"talk": "service", "begin": "start", "stamp": "arrival"}
_CONTENTS = {
    **dict.fromkeys([*STAMPS, "begin", "stamp"], ("stamp", "clock", "number", "date", "other")),
    **dict.fromkeys([*DATES, "begin_date"], ("date",)),
    **dict.fromkeys([*DURATIONS, "talk", "duration"], ("clock", "number", "flag", "other")),
    "count": ("number", "flag"),
    "outcome": ("word", "flag", "number", "other"),
    "served": ("flag",),
    "abandoned": ("flag",),
}


def find_roles(table: Table, options: Options) -> Roles:
    """The parts played by a table's columns."""
    cells = table.cells
    given = {_role(ours): locate(cells, theirs) for ours, theirs in options.columns.items()}
    roles = {role: name for role, name in given.items() if name is not None}
    if len(set(roles.values())) < len(roles):
        raise QlibError("`columns` gives one column two parts. Give each column once.")
    free = [name for name in cells if name not in roles.values()]
    if {"arrival", "start", "end", "outcome"} <= set(cells):
        # A tidy table's other columns have been weighed once already, and lost.
        free = [name for name in free if name in (*STAMPS[:3], "outcome", "count", "handling_time")]
    found = _candidates(cells, free)

    def take(role: str, *kinds: str) -> None:
        for kind in kinds or (role,):
            names = [name for name in found.get(kind, []) if name not in roles.values()]
            if names and role not in roles and role not in given:
                roles[role] = _only(role, names)

    if "duration" in roles:
        found["duration"] = [roles.pop("duration")]
    if "count" in roles or _holds_counts(cells, found, roles):
        take("count")
        take("date", "date", "begin_date")
        take("arrival", "arrival", "begin", "stamp")
        take("handling_time", "handling_time", "service", "talk")
        if "service" in roles:
            roles.setdefault("handling_time", roles.pop("service"))
    else:
        for role in ("outcome", "abandoned", "served"):
            if not roles.keys() & set(OUTCOMES):
                take(role)
        for role in (*DATES, *STAMPS):
            take(role)
        _take_loose(roles, found, take)
    if not roles.keys() & {"arrival", "end", "gap"}:
        _without_headings(table, roles, options)
    return roles


def _take_loose(roles: Roles, found: dict[str, list[str]], take: Any) -> None:
    """Assign the durations, and headings such as "Start" and "Time" that depend on the rest."""
    if "start" not in roles and "arrival" not in roles and "stamp" in found and "begin" in found:
        take("arrival", "stamp")
    take("start_date" if "arrival" in roles else "date", "begin_date")
    take("start" if "arrival" in roles else "arrival", "begin")
    if {"arrival", "start", "end"} <= roles.keys():
        return
    if "start" not in roles:
        take("wait")
    take("service", "service", "talk", "handling_time")
    if "end" not in roles or "arrival" not in roles:
        take("service" if roles.keys() & {"wait", "start"} else "response", "duration")
        take("response")
    if "arrival" not in roles:
        alone = not roles.keys() & {"start", "end", "wait", "service", *OUTCOMES}
        take("end" if alone and "duration" not in found else "arrival", "stamp")
    if not roles.keys() & {"arrival", "end"}:
        take("gap")


def _role(ours: Any) -> str:
    """One of our names, or a usual heading for it such as "departure"."""
    if ours in ROLES:
        return ours
    for kind in _names.kinds(str(ours)):
        if _ALIASES.get(kind, kind) in (*ROLES, "duration"):
            return _ALIASES.get(kind, kind)
    try:
        return one_of("name", ours, ROLES)
    except QlibError as error:
        raise QlibError(
            f'`columns` maps our names to the file\'s, as in "arrival:Time In". {error}'
        ) from None


def locate(cells: pd.DataFrame, theirs: Any) -> str | None:
    """The column with this heading or position. None, or "none", says that there is none."""
    names = list(cells.columns)
    if isinstance(theirs, str):
        alike = [name for name in names if _names.key(name) == _names.key(theirs)]
        if theirs in names or len(alike) == 1:
            return theirs if theirs in names else alike[0]
        theirs = int(theirs) if theirs.isdecimal() else theirs
    if theirs is None or str(theirs).lower() in ("", "none"):
        return None
    if isinstance(theirs, numbers.Integral) and 0 <= int(theirs) < len(names):
        return names[theirs]
    raise QlibError(
        f"There is no column {theirs!r}. Give a position, counted from 0, or one of: "
        f"{listing(cells)}."
    )


def listing(cells: pd.DataFrame) -> str:
    """A table's headings, for a message."""
    return ", ".join(repr(name[:40]) for name in cells.columns[:30])


def _candidates(cells: pd.DataFrame, names: list[str]) -> dict[str, list[str]]:
    """For each kind of heading, the columns that have it and whose cells do not belie it."""
    found: dict[str, list[str]] = {}
    for name in names:
        kinds = [kind for kind in _names.kinds(name) if kind in _CONTENTS]
        content = _content(cells[name]) if kinds else None
        suited = [kind for kind in kinds if content in _CONTENTS[kind]]
        if content == "date" and set(suited) & {*DATES, "begin_date"}:
            suited = [kind for kind in suited if kind not in (*STAMPS, "begin")]
        if name in STAMPS[:3] or (content == "flag" and name.lower() in STAMPS[:3]):
            suited = [name.lower()]
        if name in ("outcome", "handling_time") and content is None:
            suited = [name]
        if _names.key(name) == "day" and content == "number":
            suited = []
        for kind in suited:
            found.setdefault(kind, []).append(name)
    return found


def _content(column: pd.Series) -> str | None:
    """What most of a column's cells look like, or None if it is empty."""
    cells = [cell.lower() for cell in _cells.sample(column)]

    def mostly(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, cell)) for cell in cells) > len(cells)

    if not cells:
        return None
    if set(cells) <= FLAGS.keys():
        return "flag"
    if not mostly(r"\d") or mostly(r"^[a-z]+[-_ ]?\d+$"):
        return "word"
    if column.dtype.kind == "m" or mostly(r"^-?(\d+ days?,? \+?)?\d+:\d\d"):
        return "clock"
    if mostly(r"\d:\d\d"):
        return (
            "date"
            if all(re.search(r"[ t](0?0:00(:00)?|12:00(:00)? am)$", c) for c in cells)
            else "stamp"
        )
    if mostly(r"\d[-/.]\w+[-/.]\d+\.?$|[a-z]{3}.*\d{4}") and not mostly(r"^\d{1,3}(\.\d{3})+$"):
        return "date"
    if mostly(r"^(19|20)\d\d[01]\d[0-3]\d$|^[345]\d{4}(\.0)?$") and "date" in _names.key(
        column.name
    ):
        return "date"
    return "number" if mostly(r"^[-+]?[\d.,' ]+(e[-+]?\d+)?$") else "other"


def _only(role: str, names: list[str]) -> str:
    if role in names and f"{role}*" not in names:
        return role
    if len(names) > 1:
        raise QlibError(
            f"Both {names[0]!r} and {names[1]!r} could be the {role}. Choose one, as in "
            f'columns="{role}:{names[0]}".'
        )
    return names[0]


def _holds_counts(cells: pd.DataFrame, found: dict[str, list[str]], roles: Roles) -> bool:
    """Whether rows are intervals. A visit can have a count too, such as the size of a party."""
    others = {
        kind: [name for name in names if name not in found.get("count", [])]
        for kind, names in found.items()
    }
    stamps = [
        name for kind in ("arrival", "begin", "stamp", "date") for name in others.get(kind, [])
    ]
    if "count" not in found or not (stamps or "arrival" in roles):
        return False
    if roles.keys() & {"start", "end", "wait", "response"}:
        return False
    if "count" in cells and "outcome" in cells and "end" in cells:
        return not _cells.sample(cells["end"])
    if others.get("end") and stamps:
        opens, closes = (
            cells[name].iloc[:50].astype(str) for name in (stamps[0], others["end"][0])
        )
        return closes.isin(opens).mean() > 0.6
    return not any(others.get(kind) for kind in ("end", "outcome"))


def _without_headings(table: Table, roles: Roles, options: Options) -> None:
    """Read the two layouts that need no heading, or say what to give."""
    cells = table.cells
    filled = [name for name in cells if _cells.sample(cells[name])]
    unnamed = [name for name in filled if re.fullmatch(r"(column )?\d+", name)]
    if len(filled) == 1 and not roles and "inter" not in filled[0].lower():
        roles["gap" if _looks_like_gaps(cells[filled[0]], options) else "end"] = filled[0]
    elif len(unnamed) == len(filled) == 2 and not roles and "response" in table.file.lower():
        roles.update(end=filled[0], response=filled[1])
    elif unnamed == filled:
        raise QlibError(
            f"The table has no header, so say what its {len(cells.columns)} column(s) hold by "
            'position from 0, as in columns="arrival:0,start:1,end:2" or, for a completion '
            'stamp and a response time, columns="end:0,response:1".'
        )
    else:
        raise QlibError(
            f"No column of arrival or end times was recognised among {listing(cells)}. Name them, "
            'as in columns="arrival:Time In,end:Time Out".'
        )


def _looks_like_gaps(column: pd.Series, options: Options) -> bool:
    """Bare numbers are gaps unless they mostly rise or fall, or are too large to be anything but dates."""
    if _content(column) not in ("number", "flag"):
        return False
    values = pd.Series(_cells.numbers(column, options).values).dropna()
    steps = values.diff().dropna()
    steps = steps[steps != 0]
    in_order = len(steps) and max((steps > 0).mean(), (steps < 0).mean()) > 0.9
    return not in_order and not values.median() > 1e8 and not 0 < values.std() < values.mean() / 500
