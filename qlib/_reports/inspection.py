"""`qlib inspect`: how a file is read and which report suits it, with no model fitted."""

import inspect
import re
import shlex
import textwrap
from collections.abc import Mapping
from typing import Any

from qlib._core.errors import one_of
from qlib._reports.choose import PURPOSES, suited
from qlib.logs import read_log
from qlib.logs._summary import summarise

_WIDTH, _MARGIN = 100, 13
# These notes say what the lines above them have said.
_REPEATED = ("columns", "outlying_rows")


def inspection(file: str, options: Mapping[str, Any], settings: list[str]) -> str:
    """The text to print. `options` are the reader's, and `settings` the same as they were typed."""
    _, *known = inspect.signature(read_log).parameters
    log = read_log(file, **{one_of("option", name, known): options[name] for name in options})
    reading, (first, *others) = summarise(log), suited(log, options)
    lines = [("File", file), *reading.lines().items()]
    lines += [
        ("Note" if note.severity == "info" else note.severity.title(), note)
        for note in reading.notes
        if note.code not in _REPEATED
    ]
    lines.append(("Report", f"{first}, which {PURPOSES[first]}"))
    lines += [("Or", f"{name}, which {PURPOSES[name]}") for name in others]
    command = ["qlib", "report", first, "--data", file, *(["-p", *settings] if settings else [])]
    paragraphs = [_paragraph(label, text) for label, text in lines]
    return "\n".join([*paragraphs, "", _printable(shlex.join(command))])


def _paragraph(label: str, text: str) -> str:
    return textwrap.fill(
        _printable(text),
        _WIDTH,
        initial_indent=f"{label}:".ljust(_MARGIN),
        subsequent_indent=" " * _MARGIN,
        break_long_words=False,
        break_on_hyphens=False,
    )


def _printable(text: str) -> str:
    """A file's text with nothing in it that a terminal would take as a command."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", "?", text)
