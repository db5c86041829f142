"""Files that are no delimited table: XES, JSON, and lines of a pattern such as an access log's."""

import re
from dataclasses import replace
from typing import IO

from qlib._core.errors import QlibError
from qlib.logs._layout import Layout, chosen, shipped
from qlib.logs._options import Options
from qlib.logs._parse.json_lines import read_json
from qlib.logs._parse.page import Table
from qlib.logs._parse.patterned import fits, read_lines, read_ruled, without_comments
from qlib.logs._parse.size import check_lines
from qlib.logs._parse.text import marked_encoding, read_text, unix_text
from qlib.logs._parse.xes import read_xes

_JSON = re.compile(r'\s*\[?\s*\{\s*"')


def read_records(file: IO[bytes], head: bytes, name: str, options: Options) -> Table:
    """The cells of a file of text, of whichever kind. A layout that fits is left in `options`."""
    given = options.layout = chosen(options.layout)
    start = head.decode(marked_encoding(head, name, options) or "latin-1", "replace")
    form = given.format if given else ""
    if form == "xes" or (start.lstrip().startswith("<") and re.search(r"<(\w+:)?log[\s>]", start)):
        _adopt(shipped()["xes"], options)
        return read_xes(file, name)
    if re.match(r"\s*<[?!a-z]", start):
        raise QlibError(
            f"{name} is not a table that qlib can read: it is a web page, or XML other than an XES "
            "event log. Save it as CSV, xlsx or Parquet."
        )
    check_lines(file, name)
    data = unix_text(file.read(), name, options)
    if form == "json" or _JSON.match(start) or 2 * start.count('\n{"') > start.count("\n"):
        _adopt(shipped()["json-lines"], options)
        return read_json(data, name)
    if layout := _by_lines(data, name, given):
        _adopt(layout, options)
        return read_lines(data, name, layout)
    return read_ruled(data, name) or read_text(without_comments(data), name, options)


def _by_lines(data: bytes, name: str, given: Layout | None) -> Layout | None:
    """The layout whose pattern the first lines have. Of several, the one that finds most times."""
    if given is not None and given.name:
        only_way = not (given.headings or given.words or given.fields)
        return given if given.line and (only_way or fits(data, given)) else None
    found = [
        layout
        for layout in shipped().values()
        if layout.line and fits(data, layout)
        # Rows of bare numbers could be anything, without the format's comments or its suffix.
        if not layout.comment
        or data.lstrip().startswith(layout.comment.encode())
        or f".{layout.name}" in name.lower()
    ]
    return max(found, key=lambda layout: len(layout.columns), default=None)


def _adopt(layout: Layout, options: Options) -> None:
    """Use this layout, unless the user named another; a kind of row that they named still holds."""
    given = options.layout
    if given is None or not given.name:
        options.layout = replace(layout, row=given.row) if given else layout
