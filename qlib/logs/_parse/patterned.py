"""Lines of text that a layout's pattern takes apart, and columns that a ruler marks out."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from qlib._core.errors import QlibError
from qlib.logs._layout import Layout
from qlib.logs._parse import cells as _cells
from qlib.logs._parse.page import REMARK, Table, tabulate, unique

_SAMPLE_BYTES = 1 << 17
_SAMPLE_LINES = 100
_RULER = re.compile(rb"\s*(?P<header>[^\n]*)\n(?P<ruler>(-{3,} )+-{3,}) *\n")


def fits(data: bytes, layout: Layout) -> bool:
    """Whether most of the first lines have the layout's pattern, and come under no header."""
    lines, _ = _lines(data[: data.rfind(b"\n", 0, _SAMPLE_BYTES) + 1], layout.comment)
    matching = _cells.flags(pc.match_substring_regex(lines[:_SAMPLE_LINES], layout.line))
    if not len(matching) or matching.mean() <= 0.5:
        return False
    above = lines[: matching.argmax()].to_pylist()
    return not (
        layout.separator.strip() and any(line.count(layout.separator) > 3 for line in above)
    )


def read_lines(data: bytes, name: str, layout: Layout) -> Table:
    """A cell for each of the pattern's groups, or for each of the layout's fields."""
    lines, numbers = _lines(data, layout.comment)
    if layout.fields and layout.separator:
        sound = _cells.flags(pc.match_substring_regex(lines, layout.line))
        columns = _split(lines.filter(pa.array(sound)), layout)
    else:
        found = pc.extract_regex(lines, layout.line)
        sound = _cells.flags(found.is_valid())
        found = found.filter(pa.array(sound))
        columns = dict(zip((field.name for field in found.type), found.flatten(), strict=True))
    if not sound.any():
        raise QlibError(
            f"No line of {name} has the pattern of the layout {layout.name!r}. Leave `layout` out, "
            "or choose another."
        )
    odd = lines.filter(pa.array(~sound)).to_pylist()
    reasons = [
        "the line is cut short, or is not in the layout" if re.search(r"\d", line) else REMARK
        for line in odd
    ]
    return as_table(
        columns, numbers[sound], dict(zip(numbers[~sound], odd, strict=True)), reasons, name
    )


def as_table(
    columns: dict[str, pa.Array],
    numbers: np.ndarray,
    odd: dict[int, str],
    reasons: list[str],
    name: str,
) -> Table:
    """Columns of text as a table. Each `odd` line is shown whole, in the first column."""
    cells = pd.DataFrame(
        {
            heading: pd.arrays.ArrowExtensionArray(column.cast(pa.large_string()).fill_null(""))
            for heading, column in columns.items()
        },
        index=numbers,
    )
    extra = pd.DataFrame("", list(odd), cells.columns, _cells.TEXT)
    if odd:
        extra[cells.columns[0]] = pd.array([line[:1000] for line in odd.values()], _cells.TEXT)
    return Table(cells, extra, reasons, name)


def read_ruled(data: bytes, name: str) -> Table | None:
    """Columns of fixed width, if a line of dashes under the header shows where they lie."""
    found = _RULER.match(data[:_SAMPLE_BYTES])
    if not found:
        return None
    header = data[data.rfind(b"\n", 0, found.start("header")) + 1 : found.end("header")].decode()
    starts = [dashes.start() for dashes in re.finditer(rb"-+", found["ruler"])]
    spans = list(zip(starts, [*starts[1:], 1 << 30], strict=True))
    lines, numbers = _lines(data[found.end() :], "")
    names = unique([header[a:b].strip() or f"column {n}" for n, (a, b) in enumerate(spans)])
    columns = {
        heading: pc.utf8_trim_whitespace(pc.utf8_slice_codeunits(lines, *span))
        for heading, span in zip(names, spans, strict=True)
    }
    numbers = numbers + data.count(b"\n", 0, found.end())
    return tabulate(as_table(columns, numbers, {}, [], name).cells, {}, name)


def without_comments(data: bytes) -> bytes:
    """Text with its opening lines of `;` remarks emptied, unless semicolons part its cells."""
    # A web server's log in the W3C's format has its header in a comment, which must stay.
    if data.startswith(b"#"):
        data = data.replace(b"#Fields: ", b"", 1)
    remarks = re.match(rb"(?:[ \t]*(?:;[^\n]*)?\n)*", data)
    end = remarks.end() if remarks else 0
    if end == len(data) or b";" not in data[:end] or b";" in data[end : data.find(b"\n", end)]:
        return data
    return b"\n" * data.count(b"\n", 0, end) + data[end:]


def _lines(data: bytes, comment: str) -> tuple[pa.Array, np.ndarray]:
    """The lines that are neither empty nor comments, and their numbers from 1."""
    whole = pa.array([data], pa.large_binary()).cast(pa.large_string())
    lines = pc.utf8_rtrim_whitespace(pc.split_pattern(whole, "\n").flatten())
    wanted = _cells.flags(pc.not_equal(lines, ""))
    if comment:
        wanted &= ~_cells.flags(pc.starts_with(pc.utf8_ltrim_whitespace(lines), comment))
    return lines.filter(pa.array(wanted)), np.flatnonzero(wanted) + 1


def _split(lines: pa.Array, layout: Layout) -> dict[str, pa.Array]:
    if layout.separator == " ":
        parts = pc.ascii_split_whitespace(pc.utf8_ltrim_whitespace(lines))
    else:
        parts = pc.split_pattern(lines, layout.separator, max_splits=len(layout.fields) - 1)
    offsets = parts.offsets.to_numpy()
    first, count = offsets[:-1], np.diff(offsets)
    return {
        heading: parts.values.take(pa.array(first + position, mask=count <= position))
        for position, heading in enumerate(layout.fields[: count.max(initial=0)])
    }
