"""Labels of stations, classes, tasks and runs, which may be written as numbers or as text."""

import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from qlib._core.errors import QlibError, one_of


def spelt(label: Any) -> str:
    """A label as text, so that 1, 1.0 and "1" are the same station."""
    if isinstance(label, numbers.Real) and float(label).is_integer():
        return str(int(label))  # type: ignore[call-overload]
    return str(label).strip()


def shown(labels: Sequence[str]) -> list[Any]:
    """Labels as whole numbers if they all are, and otherwise as text."""
    numbered = all(re.fullmatch(r"0|[1-9][0-9]{0,14}", label) for label in labels)
    return [int(label) for label in labels] if numbered else list(labels)


def find(kind: str, label: Any, labels: Sequence[str], where: str = "") -> int:
    """The index of a label, or an error that lists the known ones."""
    try:
        return labels.index(one_of(kind, spelt(label), labels))
    except QlibError as error:
        raise QlibError(f"In {where}: {error}" if where else str(error)) from None


def as_table(where: str, value: Any) -> Mapping[str, Any]:
    """`value`, if it is a table."""
    if not isinstance(value, Mapping):
        raise QlibError(f"In {where}: expected a table of names and values, not {value!r}.")
    return value


def only_keys(where: str, value: Any, keys: Iterable[str]) -> Mapping[str, Any]:
    """`value`, if it is a table with no keys but these."""
    for key in as_table(where, value):
        find("setting", key, list(keys), where)
    return value


def listing(items: Sequence[Any], most: int = 6) -> str:
    """The first few items in words, as in "3, 4 and 5"."""
    words = [str(item) for item in items[:most]]
    if len(items) > most:
        words.append(f"{len(items) - most:,} more")
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
