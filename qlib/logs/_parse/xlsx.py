"""The filled cells of an xlsx workbook, streamed from its XML (ECMA-376, part 1, section 18).

Libraries that read workbooks convert each cell by its format, and so lose what a log needs: an
error becomes a blank, minus four seconds becomes 23:59:56, and a stay of 30 hours becomes a day in
1900. They also lay out the whole grid, which one stray cell can make a million rows long.
"""

import posixpath
import re
import zipfile
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple
from xml.parsers import expat

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qlib._core.errors import QlibError
from qlib.logs._parse.cells import floats
from qlib.logs._parse.size import check_size

# What a cell holds, by its type or else by its number format. CLOCK shows a time of day and
# ELAPSED a length of time, as in [h]:mm.
_TEXT, _SHARED, _FLAG, _NUMBER, _DATE, _CLOCK, _ELAPSED = range(7)
_TYPES = {"s": _SHARED, "b": _FLAG, "n": None, None: None}
_BUILT_IN = {
    **dict.fromkeys([14, 15, 16, 17, 22, *range(27, 32), 36, *range(50, 59)], _DATE),
    **dict.fromkeys([18, 19, 20, 21, *range(32, 36), 45, 47], _CLOCK),
    46: _ELAPSED,
}
DAYS_TO_1970 = {1900: 25569, 1904: 24107}
"""The serial number of 1 January 1970, for each year from which a workbook can count."""
# Under the format of a clock, a serial from here up (1954) is a date of which only the time shows.
_FIRST_DATE = 20_000
_LAST_DATE = 2_957_000  # The year 9999.
_BLOCK = 1 << 16

Attributes = dict[str, str]


class Cells(NamedTuple):
    """A sheet's filled cells: each one's row (from 1), column (from 0) and text."""

    rows: np.ndarray
    columns: np.ndarray
    texts: pa.Array


class Xlsx:
    """A workbook's sheet `titles`, the `first_year` that it counts days from, and its `cells`."""

    def __init__(self, archive: zipfile.ZipFile, name: str) -> None:
        self._archive, self._name = archive, name
        self._members = {member.lower().replace("\\", "/"): member for member in archive.namelist()}
        main = next(part for kind, part in self._links("").values() if kind == "officeDocument")
        links = self._links(main)
        parts = dict(links.values())
        self.first_year, self._sheets = 1900, {}
        for tag, attributes in self._elements(main):
            if tag == "workbookPr" and attributes.get("date1904") in ("1", "true"):
                self.first_year = 1904
            elif tag == "sheet":
                link = next(value for key, value in attributes.items() if _local(key) == "id")
                self._sheets[attributes["name"]] = links[link][1]
        self.titles = list(self._sheets)
        self._styles = self._read_styles(parts.get("styles", ""))
        self._shared = self._read_strings(parts.get("sharedStrings", ""))

    def cells(self, title: str, enough_rows: int | None = None) -> Cells:
        """A sheet's cells as a CSV would hold them; with `enough_rows`, perhaps only the first."""
        rows: list[int] = []
        columns: list[int] = []
        kinds: list[int] = []
        texts: list[str] = []
        row = column = filled_rows = 0
        kind, styles = _TEXT, self._styles

        def start(tag: str, attributes: Attributes) -> None:
            nonlocal row, column, kind
            if tag == "c":
                place = attributes.get("r")
                column = _column(place.rstrip("0123456789")) if place else column + 1
                stated = _TYPES.get(attributes.get("t"), _TEXT)
                kind = styles.get(attributes.get("s", "0"), _NUMBER) if stated is None else stated
            elif tag == "row":
                row, column = int(attributes.get("r", row + 1)), -1

        def add(text: str) -> None:
            nonlocal filled_rows
            if rows and rows[-1] == row:
                if columns[-1] == column:
                    texts[-1] += text
                    return
            else:
                filled_rows += 1
            rows.append(row)
            columns.append(column)
            kinds.append(kind)
            texts.append(text)

        for _ in self._parse(self._sheets[title], start, add):
            check_size(filled_rows, self._name, len(texts) // max(filled_rows, 1))
            if enough_rows is not None and filled_rows > enough_rows:
                break
        written = self._written(np.array(kinds), pa.array(texts, pa.large_string()))
        return Cells(np.array(rows, np.int64), np.array(columns, np.int64), written)

    def _written(self, kinds: np.ndarray, stored: pa.Array) -> pa.Array:
        """The text of each cell, from its kind and from what the file stores for it."""
        written = stored = pc.utf8_trim_whitespace(stored)
        for kind in set(np.unique(kinds).tolist()) - {_TEXT}:
            mask = pc.and_(pa.array(kinds == kind), pc.not_equal(stored, ""))
            values = stored.filter(mask)
            if kind == _SHARED:
                values = self._shared.take(values.cast(pa.int64()))
            elif kind == _FLAG:
                values = pc.if_else(pc.is_in(values, pa.array(["1", "true"])), "True", "False")
            else:
                values = _numbers_as_text(values, kind, DAYS_TO_1970[self.first_year])
            written = pc.replace_with_mask(written, mask, values.cast(pa.large_string()))
        return written

    def _read_styles(self, part: str) -> dict[str, int]:
        """What kind of number each style shows, by the style's position."""
        formats, styles, section = dict(_BUILT_IN), [], ""
        for tag, attributes in self._elements(part):
            if tag in ("numFmts", "cellXfs", "cellStyleXfs", "dxfs"):
                section = tag
            elif (section, tag) == ("numFmts", "numFmt"):
                formats[int(attributes["numFmtId"])] = _format_kind(attributes["formatCode"])
            elif (section, tag) == ("cellXfs", "xf"):
                styles.append(formats.get(int(attributes.get("numFmtId", 0)), _NUMBER))
        return {str(position): kind for position, kind in enumerate(styles)}

    def _read_strings(self, part: str) -> pa.Array:
        strings: list[str] = []

        def start(tag: str, attributes: Attributes) -> None:
            if tag == "si":
                strings.append("")

        def add(text: str) -> None:
            strings[-1] += text

        for _ in self._parse(part, start, add):
            pass
        return pa.array([_unescaped(text).strip() for text in strings], pa.large_string())

    def _links(self, part: str) -> dict[str, tuple[str, str]]:
        """The parts that a part refers to: each link's kind and target, by its identifier."""
        folder, file = posixpath.split(part)
        return {
            link["Id"]: (
                link["Type"].rpartition("/")[2],
                posixpath.normpath(posixpath.join("/", folder, link["Target"])).lstrip("/"),
            )
            for tag, link in self._elements(posixpath.join(folder, "_rels", f"{file}.rels"))
            if tag == "Relationship"
        }

    def _elements(self, part: str) -> list[tuple[str, Attributes]]:
        found: list[tuple[str, Attributes]] = []
        for _ in self._parse(part, lambda *element: found.append(element), lambda text: None):
            pass
        return found

    def _parse(
        self, part: str, start: Callable[[str, Attributes], None], add: Callable[[str], None]
    ) -> Iterator[None]:
        """Stream a part, pausing after each block. A part that is absent is taken as empty.

        `start` gets each element as it opens, and `add` the text of each value, in pieces.
        """
        if part.lower() not in self._members:
            return
        parser, previous = expat.ParserCreate(), ""

        def opened(tag: str, attributes: Attributes) -> None:
            nonlocal previous
            tag = _local(tag)
            # An rPh holds a guide to pronunciation, which is no part of the text.
            if tag == "v" or (tag == "t" and previous != "rPh"):
                parser.CharacterDataHandler = add
            else:
                start(tag, attributes)
            previous = tag

        def closed(tag: str) -> None:
            parser.CharacterDataHandler = None

        def refuse(*declaration: object) -> None:
            raise QlibError(f"{self._name} declares XML entities, as no workbook does.")

        parser.StartElementHandler, parser.EndElementHandler = opened, closed
        parser.StartDoctypeDeclHandler = refuse
        parser.buffer_text = True
        with self._archive.open(self._members[part.lower()]) as stream:
            while block := stream.read(_BLOCK):
                parser.Parse(block)
                yield
        parser.Parse(b"", True)


@cache
def _local(tag: str) -> str:
    return tag.rpartition(":")[2]


@cache
def _column(letters: str) -> int:
    """The position of column A, B, ..., Z, AA and so on, from 0."""
    if not re.fullmatch("[A-Za-z]{1,3}", letters):
        raise ValueError(f"no such column: {letters}")
    position = 0
    for letter in letters.upper():
        position = 26 * position + ord(letter) - ord("A") + 1
    return position - 1


def _unescaped(text: str) -> str:
    """A workbook writes a control character, such as a carriage return, as _x000D_."""
    return re.sub("_x(00[0-9A-F]{2})_", lambda code: chr(int(code[1], 16)), text)


def _format_kind(code: str) -> int:
    """Whether a number format shows a date, a time of day, a length of time or a number."""
    code = re.sub(r'"[^"]*"|[\\_*].', "", code).lower().partition(";")[0]
    if re.search(r"\[(h+|m+|s+)\]", code):
        return _ELAPSED
    code = re.sub(r"\[[^\]]*\]|general|standard", "", code)
    if re.search("[hs]", code) and "y" not in code:
        return _CLOCK
    return _DATE if re.search("[ymd]", code) else _NUMBER


def _numbers_as_text(stored: pa.Array, kind: int, days_to_1970: int) -> pa.Array:
    days = floats(stored)
    if kind == _NUMBER:
        return pa.array([number_text(value) for value in days.tolist()], pa.large_string())
    least = {_DATE: 1, _CLOCK: _FIRST_DATE, _ELAPSED: np.inf}[kind]
    dated = (days >= least) & (days < _LAST_DATE)
    ticks = np.rint((np.where(dated, days, 0) - days_to_1970) * 86_400_000).astype(np.int64)
    texts = pa.array(ticks.view("datetime64[ms]")).cast(pa.large_string())
    texts = pc.replace_substring_regex(texts, r"( 00:00:00)?\.000$", "")
    lengths = [length_text(86400 * value) for value in days[~dated].tolist()]
    return pc.replace_with_mask(texts, pa.array(~dated), pa.array(lengths, pa.large_string()))


def number_text(value: float) -> str:
    """A number with no decimal point unless it needs one."""
    return str(int(value)) if value.is_integer() else str(value)


def length_text(seconds: float) -> str:
    """A time of day or a length of time, to the millisecond: hh:mm:ss, with any number of hours."""
    if not np.isfinite(1000 * seconds):
        return "#NUM!"
    whole, milliseconds = divmod(round(1000 * abs(seconds)), 1000)
    sign = "-" if seconds < 0 and (whole or milliseconds) else ""
    text = f"{sign}{whole // 3600:02}:{whole // 60 % 60:02}:{whole % 60:02}"
    return f"{text}.{milliseconds:03}" if milliseconds else text
