"""What qlib tells its user beside a result, in a form that a program can read too."""

import inspect
import warnings
from collections.abc import Iterable
from typing import Any, Literal, get_args

from qlib._core.errors import QlibWarning, one_of

Severity = Literal["info", "caution", "misfit"]
SEVERITIES: tuple[Severity, ...] = get_args(Severity)

UNCLASSIFIED = "unclassified"
"""The code of a note that came as bare text, such as one from a fit saved in format 1."""


class Note(str):
    """A sentence or two for the user. It is a `str`, with two more attributes.

    Attributes:
        code: What the note is about, such as "not_converged". The wording of a note may change
            between releases; its code does not.
        severity: "info" for a choice that was made for the user, "caution" for something that may
            bend the answer, and "misfit" where the model fails in a way that does bend it.
    """

    code: str
    severity: Severity

    def __new__(cls, text: str, code: str = UNCLASSIFIED, severity: Severity = "caution") -> "Note":
        note = super().__new__(cls, text)
        one_of("severity", severity, SEVERITIES)
        note.code, note.severity = code, severity
        return note

    def to_json(self) -> dict[str, str]:
        """Plain values, from which `Note(**values)` makes the note again."""
        return {"text": str(self), "code": self.code, "severity": self.severity}


def as_notes(items: Iterable[Any]) -> tuple[Note, ...]:
    """Notes without repeats, from notes, their `to_json` forms or bare text; None is skipped."""
    notes = (
        item if isinstance(item, Note) else Note(**item) if isinstance(item, dict) else Note(item)
        for item in items
        if item is not None
    )
    return tuple(dict.fromkeys(notes))


def misfits(notes: Iterable[Any]) -> tuple[Note, ...]:
    """Those of the notes which say that the model does not fit."""
    return tuple(note for note in as_notes(notes) if note.severity == "misfit")


def warn(note: str) -> None:
    """Raise a `QlibWarning` that points at the user's own line, however deep in qlib we are."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("qlib."):
        frame, level = frame.f_back, level + 1
    warnings.warn(note, QlibWarning, stacklevel=level)
