"""Which column plays which part, from `columns=`, a layout, the headings and the cells."""

import numbers
from functools import cached_property
from typing import Any

import pandas as pd

from qlib._core.errors import QlibError, one_of
from qlib.logs import _names
from qlib.logs._decide.content import content, holds_lengths, holds_whole_numbers
from qlib.logs._layout import Layout
from qlib.logs._names import DATES, DURATIONS, LABELS, STAMPS
from qlib.logs._options import Options

Roles = dict[str, str]
"""From a part, such as "arrival", to the heading of the column that plays it."""

TIDY = ("arrival", "start", "end", "outcome")
OUTCOMES = ("outcome", "served", "abandoned")
GROUPS = ("id", "caller", "event", "lifecycle", "resource", "queue", "period", "direction")
"""Parts that sort rows into customers, queues and periods. Their columns are passed on too."""
ROLES = (*STAMPS, "entry", *OUTCOMES, *DATES, *DURATIONS, "count", *LABELS, *GROUPS)

_ALIASES = {"talk": "service", "begin": "start", "stamp": "arrival", "interval": "arrival"}
_ALIASES |= {"ring": "wait", "registration": "arrival", "mean_talk": "handling_time"}
_ALIASES |= {"case_id": "id", "call_id": "id", "activity": "station"}
_LENGTHS = (*DURATIONS, "talk", "duration", "mean_talk", "total_talk", "total_handling", "work")
_CONTENTS = {
    **dict.fromkeys(
        [*STAMPS, "begin", "stamp", "interval", "interval_end", "registration"],
        ("stamp", "clock", "number", "date", "other"),
    ),
    **dict.fromkeys([*DATES, "begin_date"], ("date",)),
    **dict.fromkeys(_LENGTHS, ("clock", "number", "flag", "other")),
    "count": ("number", "flag", "other"),
    "served_count": ("number", "flag"),
    "abandoned_count": ("number", "flag"),
    "outcome": ("word", "flag", "number", "other"),
    "served": ("flag",),
    "abandoned": ("flag",),
}
# A part that the user names takes the place of those by which a layout would have found it.
_REPLACES = {
    "arrival": ("entry", "menu"),
    "start": ("wait", "ring"),
    "wait": ("start", "ring"),
    "end": ("service", "hold", "response"),
    "response": ("end",),
    "handling_time": ("service", "hold", "wrap"),
}


class Casting:
    """Hands out parts: those in `columns=`, then a layout's, then each to the column that suits."""

    def __init__(self, cells: pd.DataFrame, layout: Layout, options: Options) -> None:
        self.cells, self.is_tidy = cells, is_tidy(cells)
        self.given = {_role(ours): locate(cells, name) for ours, name in options.columns.items()}
        self.roles = {role: name for role, name in self.given.items() if name is not None}
        if len(set(self.roles.values())) < len(self.roles):
            raise QlibError("`columns` gives one column two parts. Give each column once.")
        replaced = {other for role in self.roles for other in _REPLACES.get(role, ())}
        for ours, headings in layout.columns.items():
            role, name = _role(ours), find(cells, headings)
            if name in self.free and role not in {*self.given, *replaced}:
                self.roles[role] = name
        free = self.free
        if self.is_tidy:
            # A tidy table's other columns have been weighed once already, and lost.
            ours_too = (*STAMPS[:3], "outcome", "count", "handling_time")
            free = [name for name in free if name in ours_too or "date" in _names.kinds(name)]
        self.found = _candidates(cells, free)
        if "start" in self.found.get("start", []) and "arrival" not in (*self.found, *self.given):
            # A telephone exchange writes start, answer and end.
            self.found["start"].remove("start")
            self.found.setdefault("begin", []).append("start")
        if "duration" in self.roles:
            self.found["duration"] = [self.roles.pop("duration")]

    @property
    def free(self) -> list[str]:
        """The columns that have no part yet."""
        return [name for name in self.cells if name not in self.roles.values()]

    @cached_property
    def contents(self) -> dict[str, str | None]:
        """What each column seems to hold."""
        return {name: content(self.cells[name]) for name in self.cells}

    def holding(self, *contents: str) -> list[str]:
        """The free columns whose cells are of these kinds, whatever their headings."""
        return [name for name in self.free if self.contents[name] in contents]

    def headed(self, *kinds: str) -> list[str]:
        """The free columns with these kinds of heading, whatever their cells; best kind first."""
        names = (name for kind in kinds for name in self.free if kind in _names.kinds(name))
        return list(dict.fromkeys(names))

    def has(self, *roles: str) -> bool:
        """Whether any of these parts is played."""
        return not self.roles.keys().isdisjoint(roles)

    def offer(self, role: str, names: list[str]) -> None:
        """Fill a vacant part with the first of some columns, unless the user said "none"."""
        if names and role not in self.roles and role not in self.given:
            self.roles[role] = names[0]

    def take(self, role: str, *kinds: str) -> None:
        """Fill a vacant part from the first of `kinds` of heading that the table has."""
        for kind in kinds or (role,):
            names = [name for name in self.found.get(kind, []) if name not in self.roles.values()]
            if names and role not in self.roles and role not in self.given:
                self.roles[role] = _only(role, names, self.cells)

    def take_any(self, role: str, *kinds: str) -> None:
        """As `take`, for a part that the log can do without, so that rivals raise no question."""
        for kind in kinds or (role,):
            names = [name for name in self.found.get(kind, []) if name in self.free]
            self.offer(role, sorted(names, key=_names.is_mean))

    def recast(self, old: str, new: str) -> None:
        """Give a column another part, if that one is vacant."""
        if self.has(old) and not self.has(new):
            self.roles[new] = self.roles.pop(old)

    def drop_needless_dates(self) -> None:
        """Stamps that carry their own dates make no use of a column of dates."""
        contents = (content(self.cells[self.roles[role]]) for role in STAMPS if role in self.roles)
        if self.has(*DATES) and all(kind in ("stamp", None) for kind in contents):
            self.roles = {role: name for role, name in self.roles.items() if role not in DATES}


def is_tidy(cells: pd.DataFrame) -> bool:
    """Whether a table has the headings that `read_log` itself writes."""
    return set(TIDY) <= set(cells)


def find(cells: pd.DataFrame, headings: list[str]) -> str | None:
    """The column with the first of these headings that the table has, with or without a unit."""
    names = {_names.key(str(name).split(" (")[0]): name for name in cells if _names.unit(name)}
    names |= {_names.key(name): name for name in reversed(cells.columns) if "%" not in name}
    return next((names[key] for key in map(_names.key, headings) if key in names), None)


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
    suited = [kind for kind in kinds if holds in _CONTENTS[kind] and _bears_out(kind, name, column)]
    if "call_id" in _names.kinds(name) and holds != "clock":
        # Plain numbers under "Conversation" tell which one, and not how long it was.
        return []
    dates = [kind for kind in suited if kind.endswith("date")]
    return dates or suited


def _bears_out(kind: str, name: str, column: pd.Series) -> bool:
    """Some headings stand as often over flags, codes or rates as over times and counts."""
    if kind in ("hold", "wrap", "menu"):
        return holds_lengths(column)
    if kind in ("served_count", "abandoned_count"):
        return "%" not in name and holds_whole_numbers(column)
    return True


def _only(role: str, names: list[str], cells: pd.DataFrame) -> str:
    if role in names and f"{role}*" not in names:
        return role
    # A bare number beside a full stamp is its hour, or a length of time.
    if role in STAMPS and any(content(cells[name]) == "stamp" for name in names):
        names = [name for name in names if content(cells[name]) != "number"]
    for other in names[1:]:
        if not cells[other].equals(cells[names[0]]):
            raise QlibError(
                f"Both {names[0]!r} and {other!r} could be the {role}. Choose one, as in "
                f'columns="{role}:{names[0]}".'
            )
    return names[0]
