"""Layouts: what one system's export means, as a TOML file. docs/layouts.md has the format."""

import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cache
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from qlib._core.errors import QlibError, one_of

ROWS = ("customer", "event", "leg", "step", "interval")
MEANINGS = ("aside", "outbound", "served", "abandoned", "unfinished", "menu", "waiting")
FOLDER = Path(__file__).parent / "layouts"

_MOST_BYTES = 1 << 20


@dataclass(frozen=True)
class Rule:
    """Rows whose cells match every pattern in `when`, and none in `unless`, have this meaning.

    A heading may list its other spellings after bars. A rule whose columns are absent is idle.
    """

    means: str
    when: dict[str, str] = field(default_factory=dict)
    unless: dict[str, str] = field(default_factory=dict)
    reason: str = "the layout sets such rows aside"


@dataclass(frozen=True)
class Layout:
    """One export's description. Every field but `name` is a key of its file."""

    name: str
    title: str = ""
    source: str = ""
    note: str = ""
    row: str = ""
    format: str = ""
    headings: list[list[str]] = field(default_factory=list)
    words: list[str] = field(default_factory=list)
    fields: list[str] = field(default_factory=list)
    line: str = ""
    separator: str = ""
    comment: str = ""
    blank: list[str] = field(default_factory=list)
    duration_unit: str = ""
    time_format: str = ""
    queue_marks: str = ""
    totals: list[str] = field(default_factory=list)
    columns: dict[str, list[str]] = field(default_factory=dict)
    outcomes: dict[str, str] = field(default_factory=dict)
    rule: list[Rule] = field(default_factory=list)


@cache
def shipped() -> dict[str, Layout]:
    """The layouts that come with qlib, by name."""
    return {path.stem: _from_file(path) for path in sorted(FOLDER.glob("*.toml"))}


def chosen(given: Any) -> Layout | None:
    """The layout that `layout=` names: one of ours, a kind of row, or a user's file."""
    if given is None or isinstance(given, Layout):
        return given
    if not isinstance(given, str | os.PathLike):
        raise QlibError(f"layout must be a name or the path of a TOML file, not {given!r}.")
    name = re.sub("[ _]", "-", str(given).strip().lower())
    row = {"counts": "interval"}.get(name, name.removesuffix("s"))
    if row in ROWS:
        return Layout("", row=row)
    if name not in shipped() and (name.endswith(".toml") or os.path.isfile(given)):
        return _from_file(Path(os.path.expanduser(given)))
    return shipped()[one_of("layout", name, [*ROWS, *shipped()])]


def _from_file(path: Path) -> Layout:
    try:
        with path.open("rb") as file:
            text = file.read(_MOST_BYTES + 1)
        if len(text) > _MOST_BYTES:
            raise QlibError("It is far too long to be a layout.")
        return _checked(path.stem, tomllib.loads(text.decode("utf-8-sig")))
    except OSError as error:
        raise QlibError(
            f"Cannot read the layout {path}: {error.strerror}. Give the path of a TOML file."
        ) from error
    except (ValueError, RecursionError) as error:
        cause = str(error).removesuffix(".")
        raise QlibError(
            f"The layout {path.name} cannot be used. {cause}. docs/layouts.md has the format."
        ) from error


def _checked(name: str, given: dict[str, Any]) -> Layout:
    for key in ("columns", "outcomes"):
        _expect(key, given.get(key, {}), dict)
    given["columns"] = {
        role: [str(name) for name in (names if isinstance(names, list) else [names])]
        for role, names in given.get("columns", {}).items()
    }
    rules = _expect("rule", given.pop("rule", []), list)
    if all(isinstance(item, str) for item in _expect("headings", given.get("headings", []), list)):
        given["headings"] = [given["headings"]] if given.get("headings") else []
    _check_keys(given, Layout(name))
    for headings in given["headings"]:
        _check_text("headings", _expect("headings", headings, list))
    layout = Layout(name, **given, rule=[_rule(_expect("rule", rule, dict)) for rule in rules])
    if layout.row:
        one_of("row", layout.row, ROWS)
    if layout.format:
        one_of("format", layout.format, ("xes", "json"))
    if layout.line:
        _check_pattern(layout.line)
        if not (layout.fields and layout.separator) and "(?P<" not in layout.line:
            raise QlibError("`line` needs named groups, or else `fields` and `separator`.")
    return layout


def _rule(given: dict[str, Any]) -> Rule:
    _check_keys(given, Rule(""))
    one_of("meaning of a rule", given.get("means"), MEANINGS)
    rule = Rule(**given)
    if not (rule.when or rule.unless):
        raise QlibError("A rule needs `when` or `unless`.")
    for pattern in (*rule.when.values(), *rule.unless.values()):
        _check_pattern(pattern)
    return rule


def _check_keys(given: Mapping[str, Any], defaults: Layout | Rule) -> None:
    for key, value in given.items():
        one_of("key", key, [item.name for item in fields(defaults) if item.name != "name"])
        _expect(key, value, type(getattr(defaults, key)))
        if key not in ("columns", "headings") and not isinstance(value, str):
            _check_text(key, value.values() if isinstance(value, dict) else value)


def _check_text(key: str, values: Any) -> None:
    for value in values:
        _expect(f"each item of {key}", value, str)


def _expect(key: str, value: Any, kind: type) -> Any:
    if not isinstance(value, kind):
        word = {"str": "text in quotes", "list": "a list", "dict": "a table"}[kind.__name__]
        raise QlibError(f"{key} must be {word}, not {value!r}.")
    return value


def _check_pattern(pattern: str) -> None:
    # Arrow's expressions (RE2) take linear time, so no layout can make the reader hang.
    try:
        pc.match_substring_regex(pa.array([""]), pattern)
    except pa.ArrowInvalid as error:
        raise QlibError(f"{pattern!r} is not a regular expression: {error}") from error
