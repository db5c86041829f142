"""Writing files so that a failure loses nothing and a spreadsheet runs nothing."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qlib._core.errors import QlibError

if TYPE_CHECKING:
    import pandas as pd

PathLike = str | os.PathLike[str]


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only once it is written whole."""
    target = Path(path).expanduser()
    scratch = target.with_name(f".{uuid.uuid4().hex}.part")
    with write_errors_explained(target):
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)


@contextmanager
def write_errors_explained(target: Path) -> Iterator[None]:
    """Turn the system's errors while writing `target` into one that says what to do."""
    try:
        yield
    except OSError as error:
        raise QlibError(
            f"Cannot write {target}: {error.strerror or error}. "
            "Choose a place that you may write to and that has room."
        ) from error


def write_csv(table: "pd.DataFrame", path: PathLike) -> None:
    """Write a table's columns, with a quote before any text that a spreadsheet would evaluate."""
    safe = table.rename(columns=_as_text)
    for position, dtype in enumerate(safe.dtypes):
        if dtype.kind == "O":
            safe.isetitem(position, safe.iloc[:, position].astype(object).map(_as_text))
    with atomic(path) as scratch:
        # The writer quotes a cell that holds a character of the line ending. With both in it, no
        # carriage return can start a new row, whose first cell might then be a formula.
        safe.to_csv(scratch, index=False, encoding="utf-8-sig", lineterminator="\r\n")


def _as_text(cell: Any) -> Any:
    risky = isinstance(cell, str) and (
        cell.startswith(("\t", "\r")) or cell.lstrip().startswith(("=", "+", "-", "@"))
    )
    return f"'{cell}" if risky else cell
