"""Which column plays which part, from `columns=`, the headings and a look at the cells."""

import numbers
import re
from typing import Any

import pandas as pd

from qlib._core.errors import QlibError, one_of
from qlib.logs import _names
from qlib.logs._decide.content import content, holds_gaps, matches, names_events
from qlib.logs._names import DATES, DURATIONS, LABELS, STAMPS
from qlib.logs._options import Options
from qlib.logs._parse import cells as _cells
from qlib.logs._parse.page import Table

Roles = dict[str, str]
"""From a part, such as "arrival", to the heading of the column that plays it."""

OUTCOMES = ("outcome", "served", "abandoned")
ROLES = (*STAMPS, *OUTCOMES, *DATES, *DURATIONS, "count", *LABELS)

_ALIASES = {"talk": "service", "begin": "start", "stamp": "arrival", "interval": "arrival"}
_ALIASES |= {"ring": "wait", "registration": "arrival"}
_CONTENTS = {
    **dict.fromkeys(
        [*STAMPS, "begin", "stamp", "interval", "registration"],
        ("stamp", "clock", "number", "date", "other"),
    ),
    **dict.fromkeys([*DATES, "begin_date"], ("date",)),
    **dict.fromkeys([*DURATIONS, "talk", "duration", "ring"], ("clock", "number", "flag", "other")),
    "count": ("number", "flag", "other"),
    "outcome": ("word", "flag", "number", "other"),
    "served": ("flag",),
    "abandoned": ("flag",),
}
_ODD_SECONDS = r"\d:\d\d:(?!00)\d\d"


class _Casting:
    """Hands out parts: those in `columns=` first, then each to the one free column that suits."""

    def __init__(self, cells: pd.DataFrame, options: Options) -> None:
        self.cells = cells
        self.given = {_role(ours): locate(cells, name) for ours, name in options.columns.items()}
        self.roles = {role: name for role, name in self.given.items() if name is not None}
        if len(set(self.roles.values())) < len(self.roles):
            raise QlibError("`columns` gives one column two parts. Give each column once.")
        free = [name for name in cells if name not in self.roles.values()]
        if {"arrival", "start", "end", "outcome"} <= set(cells):
            # A tidy table's other columns have been weighed once already, and lost.
            ours = (*STAMPS[:3], "outcome", "count", "handling_time")
            free = [name for name in free if name in ours or "date" in _names.kinds(name)]
        self.found = _candidates(cells, free)
        if "start" in self.found.get("start", []) and "arrival" not in (*self.found, *self.given):
            # A telephone exchange writes start, answer and end.
            self.found["start"].remove("start")
            self.found.setdefault("begin", []).append("start")
        if "duration" in self.roles:
            self.found["duration"] = [self.roles.pop("duration")]

    def has(self, *roles: str) -> bool:
        """Whether any of these parts is played."""
        return not self.roles.keys().isdisjoint(roles)

    def take(self, role: str, *kinds: str) -> None:
        """Fill a vacant part from the first of `kinds` of heading that the table has."""
        for kind in kinds or (role,):
            names = [name for name in self.found.get(kind, []) if name not in self.roles.values()]
            if names and role not in self.roles and role not in self.given:
                self.roles[role] = _only(role, names, self.cells)

    def recast(self, old: str, new: str) -> None:
        """Give a column another part, if that one is vacant."""
        if self.has(old) and not self.has(new):
            self.roles[new] = self.roles.pop(old)


def find_roles(table: Table, options: Options) -> Roles:
    """The parts played by a table's columns."""
    cells = table.cells
    cast = _Casting(cells, options)
    if cast.has("count") or _holds_counts(cells, cast.found, cast.roles):
        _cast_counts(cast)
    else:
        _cast_visits(cast)
    roles = cast.roles
    if not cast.has("arrival", "end", "gap", "count") and not {"start", "wait"} <= roles.keys():
        _without_headings(table, roles, options)
    _note_unread(cast, options)
    contents = (content(cells[roles[role]]) for role in STAMPS if role in roles)
    if cast.has(*DATES) and all(kind in ("stamp", None) for kind in contents):
        return {role: name for role, name in roles.items() if role not in DATES}
    return roles


def _cast_counts(cast: _Casting) -> None:
    cast.take("count")
    cast.take("date", "date", "begin_date")
    cast.take("arrival", "arrival", "interval", "begin", "stamp")
    cast.recast("date", "arrival")
    cast.recast("service", "handling_time")
    cast.take("handling_time", "handling_time", "service", "talk")
    if not cast.has("arrival") and len(cast.cells.columns) > len(cast.roles):
        raise QlibError(
            f"Which of {listing(cast.cells)} is the start of each interval? Name it, as in "
            'columns="arrival:From".'
        )


def _cast_visits(cast: _Casting) -> None:
    """Headings such as "Start", "Time" and "Duration" take the parts that the rest leave open."""
    _cast_outcomes(cast)
    for role in (*DATES, "arrival", "start", "end"):
        cast.take(role)
    cast.take("arrival", "registration")
    if not cast.has("start") and "begin" in cast.found:
        cast.take("arrival", "stamp")
    cast.take("start_date" if cast.has("arrival") else "date", "begin_date")
    cast.take("start" if cast.has("arrival") else "arrival", "begin")
    if not {"arrival", "start", "end"} <= cast.roles.keys():
        _cast_durations(cast)
    outcome_alone = cast.has(*OUTCOMES) and not cast.has("response")
    if cast.has("start", "wait", "service", "end") or outcome_alone or "duration" in cast.found:
        cast.take("arrival", "stamp")
    elif not cast.has("arrival"):
        cast.take("end", "stamp")
        if cast.has("end"):
            _refuse_events(cast.cells)
    _cast_abandonment(cast)
    if cast.has("end_date", "response") and not cast.has(*STAMPS):
        cast.recast("date", "arrival")
        cast.recast("end_date", "end")
    if not cast.has("arrival", "end"):
        cast.take("gap")


def _cast_outcomes(cast: _Casting) -> None:
    if {"wait", "ring", "start", "talk"}.isdisjoint((*cast.found, *cast.roles)):
        # A web server's status says how a request was served, not whether.
        cast.found["outcome"] = [
            name
            for name in cast.found.get("outcome", [])
            if not matches(_cells.sample(cast.cells[name]), r"^[1-5]\d\d$")
        ]
    if not cast.has(*OUTCOMES):
        cast.take("outcome")
        # "Completed" may describe the record, and a flag beside it the caller.
        cast.take("abandoned")
    if not cast.has(*OUTCOMES):
        cast.take("served")


def _cast_abandonment(cast: _Casting) -> None:
    """Beside a wait, "Abandon Time" is a length too unless it is written like the arrival."""
    if not cast.has("end"):
        cast.take("patience")
    if not cast.has("wait"):
        cast.take("abandon")
    elif cast.has("arrival") and not cast.has("end", "patience") and "abandon" in cast.found:
        arrival, abandon = (
            content(cast.cells[name]) for name in (cast.roles["arrival"], cast.found["abandon"][0])
        )
        if abandon == "stamp" or abandon != arrival:
            cast.take("abandon" if abandon == "stamp" else "patience", "abandon")


def _note_unread(cast: _Casting, options: Options) -> None:
    """Point to times under an unknown heading, when the log lacks something that they could be."""
    if cast.has("count") or (cast.has("arrival") and cast.has("start", "wait")):
        return
    spare = [name for name in cast.cells if name not in cast.roles.values()]
    if unread := [name for name in spare if content(cast.cells[name]) in ("stamp", "clock")]:
        options.note(
            f"The times in {listing(cast.cells[unread])} were not used. If they are arrivals, "
            f'starts of service or waits, say so, as in columns="start:{unread[0]}".',
            "unused_columns",
            "caution",
        )


def _cast_durations(cast: _Casting) -> None:
    if not (cast.has("arrival") and cast.has("start")):
        cast.take("wait", "wait", "ring")
    cast.take("service", "service", "talk")
    if cast.has("wait", "start"):
        cast.take("service", "handling_time", "duration")
    if not (cast.has("arrival") and cast.has("end")):
        cast.take("response", "response", *(() if cast.has("wait", "start") else ("duration",)))


def _refuse_events(cells: pd.DataFrame) -> None:
    for name in cells:
        if names_events(cells[name]):
            raise QlibError(
                f"Column {name!r} shows that each row is an event, but qlib needs one row for each "
                "customer. Put a customer's arrival and end side by side, as DataFrame.pivot does."
            )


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
        for kind in _suited(name, cells[name]):
            found.setdefault(kind, []).append(name)
    return found


def _suited(name: str, column: pd.Series) -> list[str]:
    if name in (*STAMPS[:3], "outcome", "handling_time"):
        return [name]
    kinds = [kind for kind in _names.kinds(name) if kind in _CONTENTS]
    holds = content(column) if kinds else None
    if holds == "flag" and name.lower() in STAMPS[:3]:
        return [name.lower()]
    suited = [kind for kind in kinds if holds in _CONTENTS[kind]]
    dates = [kind for kind in suited if kind.endswith("date")]
    return dates or suited


def _only(role: str, names: list[str], cells: pd.DataFrame) -> str:
    if role in names and f"{role}*" not in names:
        return role
    for other in names[1:]:
        if not cells[other].equals(cells[names[0]]):
            raise QlibError(
                f"Both {names[0]!r} and {other!r} could be the {role}. Choose one, as in "
                f'columns="{role}:{names[0]}".'
            )
    return names[0]


def _holds_counts(cells: pd.DataFrame, found: dict[str, list[str]], roles: Roles) -> bool:
    """Whether rows are intervals. A visit can have a count too, such as the size of a party."""
    others = {
        kind: [name for name in names if name not in found.get("count", [])]
        for kind, names in found.items()
    }
    kinds = ("arrival", "interval", "begin", "stamp", "date")
    stamps = [name for kind in kinds for name in others.get(kind, [])]
    if "count" not in found:
        return False
    if not stamps and "arrival" not in roles:
        # Counts alone are numbered slots, but a lone column of "arrivals" holds their times.
        return len(cells.columns) == 1 and "arrival" not in found
    if roles.keys() & {"start", "end", "wait", "response"}:
        return False
    if "count" in cells and "outcome" in cells and "end" in cells:
        return not _cells.sample(cells["end"])
    if others.get("wait") and stamps and matches(_cells.sample(cells[stamps[0]]), _ODD_SECONDS):
        return False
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
    if len(filled) == 1 and not roles and "arriv" not in filled[0].lower():
        roles["gap" if holds_gaps(cells[filled[0]], options) else "end"] = filled[0]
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
