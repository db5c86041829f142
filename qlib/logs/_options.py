"""The reader's options, checked once, in the forms that Python and the command line give them."""

import datetime
import numbers
import re
import zoneinfo
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from qlib._core.errors import QlibError, one_of
from qlib._core.notes import Note, Severity
from qlib._time.units import SPELLINGS, UNITS

NUMBER_FORMATS = ("number", "unix", "unix_ms", "unix_us", "unix_ns", "serial")


@dataclass
class Options:
    """The arguments of `read_log`, and the `notes` of every choice made while reading."""

    columns: Any = None
    timezone: Any = None
    dayfirst: bool | None = None
    duration_unit: str | None = None
    time_format: str | None = None
    outcomes: Any = None
    decimal: str | None = None
    sheet: str | int | None = None
    encoding: str | None = None
    layout: Any = None
    where: Any = None
    lone_time: str | None = None
    """What a time that nothing else explains is taken to be; with None, the reader asks."""
    decimal_seen: str | None = None
    """The decimal mark that some column has shown, for another whose own cells cannot."""
    notes: list[Note] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.columns = pairs("columns", self.columns, "arrival:Time In,end:Out")
        self.outcomes = pairs("outcomes", self.outcomes, "resolved:served,voicemail:abandoned")
        self.where = pairs("where", self.where, "Team:Sales")
        self.timezone = _zone(self.timezone)
        if self.dayfirst not in (None, True, False):
            raise QlibError(f"dayfirst must be True or False, not {self.dayfirst!r}.")
        if self.duration_unit is not None:
            spelt = str(self.duration_unit).lower()
            self.duration_unit = one_of("duration_unit", SPELLINGS.get(spelt, spelt), UNITS)
        if self.time_format is not None and "%" not in str(self.time_format):
            one_of("time_format", self.time_format, (*NUMBER_FORMATS, "%d/%m/%Y %H:%M"))
        if self.decimal is not None:
            self.decimal = {".": "point", ",": "comma"}.get(str(self.decimal), self.decimal)
            one_of("decimal", self.decimal, ("point", "comma"))
        try:
            b"text".decode(self.encoding or "utf-8", "replace")
        except (LookupError, TypeError, ValueError):
            raise QlibError(
                f'Unknown encoding {self.encoding!r}. Give a name such as "cp1252".'
            ) from None

    def note(self, sentence: str, code: str, severity: Severity = "info") -> None:
        """Record a choice, once."""
        if sentence not in self.notes:
            self.notes.append(Note(sentence, code, severity))


def pairs(name: str, given: Any, example: str) -> dict[Any, Any]:
    """A mapping, from itself or from "a:b,c=d". A bare item maps to its position."""
    if given is None or isinstance(given, Mapping):
        return dict(given or {})
    if isinstance(given, str):
        # A comma belongs to a column's name unless another pair follows it.
        between = r",(?=[^,:=]+[:=])" if re.search("[:=]", given) else ","
        given = re.split(between, given.strip().strip("{}"))
    if not isinstance(given, Sequence) or not all(isinstance(item, str) for item in given):
        raise QlibError(f'{name} must be a dict, or text such as "{example}", not {given!r}.')
    found: dict[Any, Any] = {}
    for position, item in enumerate(given):
        key, *value = (part.strip(" \"'") for part in re.split("[:=]", item, maxsplit=1))
        if key in found:
            raise QlibError(f"{name} gives {key!r} twice. Give it once.")
        if key:
            found[key] = value[0] if value else position
    return found


def _zone(given: Any) -> datetime.tzinfo | None:
    if given is None or isinstance(given, datetime.tzinfo):
        return given
    offset = re.fullmatch(r"(?:UTC|GMT)?([+-])([01]?\d)(?::?([0-5]\d))?", str(given))
    if offset and not isinstance(given, numbers.Number):
        shift = datetime.timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return datetime.timezone(shift if offset[1] == "+" else -shift)
    try:
        return zoneinfo.ZoneInfo(str(given))
    except (KeyError, ValueError, OSError):
        raise QlibError(
            f'Unknown timezone {given!r}. Give a name such as "Europe/London" or "UTC".'
        ) from None
