"""Sentences and tables, in which the user's text stays text."""

import hashlib
import html
import platform
import re
import string
from collections.abc import Iterable, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import pandas as pd
from IPython.display import display

from qlib._core.files import PathLike, write_csv
from qlib._core.fit import Fit
from qlib._core.notes import misfits as only_misfits
from qlib._core.version import __version__
from qlib._core.words import number
from qlib.datasets import credit as data_credit
from qlib.logs import set_aside as rows_set_aside


def text(template: str, /, **values: Any) -> None:
    """Show a paragraph. `template` is filled as by `str.format`, and may mark **bold** or `code`.

    Put anything that comes from a file in `values`: it is shown exactly as it is.
    """
    marked = re.sub(r"\*\*(.+?)\*\*", r"<strong>\1</strong>", html.escape(template), flags=re.S)
    _display(f"<p>{_Escaping().vformat(_code(marked), (), values)}</p>", template.format(**values))


def notes(sentences: Iterable[str]) -> None:
    """Show cautions, such as `fit.notes`, as a list; nothing if there are none."""
    items = list(sentences)
    if items:
        rows = "".join(f"<li>{_code(html.escape(item))}</li>" for item in items)
        _display(f'<ul class="qlib-notes">{rows}</ul>', "\n".join(items))


def misfits(found: Iterable[str], opening: str = "Do not rely on the figures below.") -> None:
    """Show, boxed under some `opening` words, the notes that are misfits; nothing if none is."""
    if items := only_misfits(found):
        rows = "".join(f"<li>{_code(html.escape(item))}</li>" for item in items)
        head = f"The model does not fit this log. {opening}"
        markup = f"<p><strong>{html.escape(head)}</strong></p><ul>{rows}</ul>"
        _display(f'<div class="qlib-misfits">{markup}</div>', "\n".join([head, *items]))


def credit(name: str) -> None:
    """Show whose a public data set is, and the terms of its use."""
    text("**Data.** {credit}", credit=data_credit(name))


def table(
    frame: pd.DataFrame,
    digits: int = 3,
    *,
    decimals: int | None = None,
    index: bool = True,
    attached: Mapping[str, Any] | None = None,
) -> None:
    """Show a table with its numbers rounded to `digits` figures, or else to `decimals` places.

    Anything `attached`, by MIME type, is kept in the notebook beside the table and is not shown.
    """

    def rounded(value: float) -> str:
        return number(value, digits) if decimals is None else f"{value:z,.{decimals}f}"

    options = {"float_format": rounded, "na_rep": "–", "index": index}
    with pd.option_context("display.max_colwidth", None):
        _display(
            frame.to_html(border=0, escape=True, **options), frame.to_string(**options), attached
        )


def set_aside(log: pd.DataFrame, rows: int = 10) -> None:
    """Show how a log was read: the reader's notes, and the rows left out, counted by reason."""
    aside = rows_set_aside(log)
    notes(log.attrs.get("notes", ()))
    if aside.empty:
        text("All {kept:,} rows were used; none was set aside.", kept=len(log))
        return
    text("{kept:,} rows were used and {left:,} set aside:", kept=len(log), left=len(aside))
    counts = aside["reason"].astype(str).value_counts()
    table(counts.rename("rows").reset_index(), index=False)
    text("The first of them:")
    table(aside.head(rows), 12, index=False)


def provenance(parameters: Mapping[str, Any], files: Iterable[PathLike | None] = ()) -> None:
    """Show what is needed to repeat a report: parameters, inputs' checksums and versions."""
    rows = [(name, str(value)) for name, value in parameters.items()]
    for path in (Path(file).expanduser() for file in files if file is not None):
        with path.open("rb") as file:
            rows.append(
                (f"SHA-256 of {path.name}", hashlib.file_digest(file, "sha256").hexdigest())
            )
    versions = [f"qlib {__version__}", f"Python {platform.python_version()}"]
    versions += [
        f"{name} {metadata.version(name)}" for name in ("numpy", "scipy", "numba", "pandas")
    ]
    rows.append(("versions", ", ".join(versions)))
    table(pd.DataFrame(rows, columns=["setting", "value"]), index=False)


def save(
    folder: PathLike | None, **results: Fit | pd.DataFrame | Mapping[str, pd.DataFrame]
) -> None:
    """Write a report's fits as NAME.nc and its non-empty tables as NAME.csv, if given a folder.

    Tables by name become the sheets of a workbook, NAME.xlsx.
    """
    if folder is None:
        return
    for name, result in results.items():
        if isinstance(result, Fit):
            result.save(Path(folder, f"{name}.nc"))
        elif isinstance(result, Mapping):
            if result:
                from qlib._core.workbook import write_workbook  # slow to import

                write_workbook(result, Path(folder, f"{name}.xlsx"))
        elif not result.empty:
            write_csv(result, Path(folder, f"{name}.csv"))


class _Escaping(string.Formatter):
    def format_field(self, value: Any, format_spec: str) -> str:
        return html.escape(format(value, format_spec))


def _code(escaped: str) -> str:
    return re.sub(r"`(.+?)`", r"<code>\1</code>", escaped)


def _display(markup: str, plain: str, attached: Mapping[str, Any] | None = None) -> None:
    # The classes stop Jupyter from reading a user's dollar signs as formulas.
    wrapped = f'<div class="tex2jax_ignore mathjax_ignore">{markup}</div>'
    display({"text/html": wrapped, "text/plain": plain, **(attached or {})}, raw=True)
