"""The filled cells of an xlsx workbook, streamed from its XML (ECMA-376, part 1, section 18).

Libraries that read workbooks convert each cell by its format, and so lose what a log needs: an
error becomes a blank, minus four seconds becomes 23:59:56, and a stay of 30 hours becomes a day in
1900. They also lay out the whole grid, which one stray cell can make a million rows long.
"""

import math
import posixpath
import re
import zipfile
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qlib.logs._parse.cells import flags, floats
from qlib.logs._parse.markup import Tags, blocks, changed, elements, last_before, spread
from qlib.logs._parse.size import check_size

# What a cell holds, by its type or else by its number format. CLOCK shows a time of day and
# ELAPSED a length of time, as in [h]:mm.
_TEXT, _SHARED, _FLAG, _NUMBER, _DATE, _CLOCK, _ELAPSED = range(7)
_TYPES = {"s": _SHARED, "b": _FLAG, "n": _NUMBER}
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
                link = next(value for key, value in attributes.items() if key.endswith(":id"))
                self._sheets[attributes["name"]] = links[link][1]
        self.titles = list(self._sheets)
        self._styles = self._read_styles(parts.get("styles", ""))
        self._shared = self._read_strings(parts.get("sharedStrings", ""))

    def cells(self, title: str, enough_rows: int | None = None) -> Cells:
        """A sheet's cells as a CSV would hold them; with `enough_rows`, perhaps only the first."""
        parts = [Cells(np.zeros(0, int), np.zeros(0, int), pa.array([], pa.large_string()))]
        last_row = filled_rows = filled = 0
        for tags in self._blocks(self._sheets[title], "row"):
            opens_row, opens_cell = tags.named("row"), tags.named("c")
            rows = _counted_on(floats(tags.attribute("r", opens_row)), last_row)
            cell, stored = _values(tags, opens_cell)
            row = np.cumsum(opens_row)[opens_cell] - 1
            texts = self._written(self._kinds(tags, opens_cell)[cell], stored)
            columns = _columns(tags.attribute("r", opens_cell), row)
            parts.append(Cells(rows[row[cell]], columns[cell], texts))
            last_row = rows[-1] if len(rows) else last_row
            filled_rows, filled = filled_rows + len(np.unique(row[cell])), filled + len(cell)
            check_size(filled_rows, self._name, filled // max(filled_rows, 1))
            if enough_rows is not None and filled_rows > enough_rows:
                break
        numbers, places, written = zip(*parts, strict=True)
        return Cells(np.concatenate(numbers), np.concatenate(places), pa.concat_arrays(written))

    def _kinds(self, tags: Tags, cells: np.ndarray) -> np.ndarray:
        """What each cell holds, by its type or else by its style."""
        stated = _each(tags.attribute("t", cells).fill_null("n"), lambda t: _TYPES.get(t, _TEXT))
        styles = tags.attribute("s", cells).fill_null("0")
        shown = _each(styles, lambda style: self._styles.get(style, _NUMBER))
        return np.where(stated == _NUMBER, shown, stated)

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
        parts = [pa.array([], pa.large_string())]
        for tags in self._blocks(part, "si"):
            opens_string = tags.named("si")
            filled, texts = _values(tags, opens_string)
            parts.append(
                spread(texts, np.isin(np.arange(opens_string.sum()), filled)).fill_null("")
            )
        return pc.utf8_trim_whitespace(changed(pa.concat_arrays(parts), "_x00", _unescaped))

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

    def _elements(self, part: str) -> list[tuple[str, dict[str, str]]]:
        """The elements of a short part. A part that is absent is taken as empty."""
        if part.lower() not in self._members:
            return []
        with self._archive.open(self._members[part.lower()]) as stream:
            return elements(stream, self._name)

    def _blocks(self, part: str, whole: str) -> Iterator[Tags]:
        """Likewise the tags of a long one."""
        if part.lower() in self._members:
            with self._archive.open(self._members[part.lower()]) as stream:
                yield from blocks(stream, self._name, whole)


def _values(tags: Tags, holders: np.ndarray) -> tuple[np.ndarray, pa.Array]:
    """Which of some cells or strings hold anything, counted from 0, and the text of each."""
    # An rPh holds a guide to pronunciation, which is no part of the text.
    pieces = tags.named("v") | (tags.named("t") & ~np.roll(tags.named("rPh"), 1))
    holder = np.cumsum(holders) - 1
    pieces &= holder >= 0
    holder, texts = holder[pieces], tags.text(pieces)
    firsts = np.flatnonzero(np.diff(holder, prepend=-1))
    if len(firsts) < len(holder):
        # Text in several fonts comes in a piece for each.
        runs = pa.LargeListArray.from_arrays(np.append(firsts, len(holder)), texts)
        texts = pc.binary_join(runs, pa.scalar("", texts.type))
    return holder[firsts], texts


def _counted_on(stated: np.ndarray, before: int) -> np.ndarray:
    """Numbers, in which each that is missing is one more than the number before it."""
    stated = np.append(before, stated)
    last = last_before(~np.isnan(stated))
    if not (abs(stated[last]) < 2**31).all():
        raise ValueError("no such row")
    return (stated[last] + np.arange(len(stated)) - last)[1:].astype(np.int64)


def _columns(places: pa.Array, row: np.ndarray) -> np.ndarray:
    """The column of each cell, from a place such as B7 or else from the cell to its left."""
    letters = pc.ascii_rtrim(places, "0123456789").fill_null("A")
    known = flags(places.is_valid()) | (np.diff(row, prepend=-1) > 0)
    return _counted_on(np.where(known, _each(letters, _column), np.nan), -1)


def _each(words: pa.Array, number: Callable[[str], int]) -> np.ndarray:
    """A number for each word, found once for each that is distinct."""
    encoded = words.dictionary_encode()
    numbers = np.array([number(word) for word in encoded.dictionary.to_pylist()], np.int64)
    return numbers[encoded.indices.to_numpy()]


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
        # Arrow would write a long number, such as a telephone's, with an exponent.
        long = abs(days) >= 1e10
        in_full = pa.array(map(number_text, days[long].tolist()), pa.large_string())
        return pc.replace_with_mask(pa.array(days).cast(pa.large_string()), pa.array(long), in_full)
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


@lru_cache(maxsize=1 << 16)
def length_text(seconds: float) -> str:
    """A time of day or a length of time, to the millisecond: hh:mm:ss, with any number of hours."""
    if not math.isfinite(1000 * seconds):
        return "#NUM!"
    whole, milliseconds = divmod(round(1000 * abs(seconds)), 1000)
    sign = "-" if seconds < 0 and (whole or milliseconds) else ""
    text = f"{sign}{whole // 3600:02}:{whole // 60 % 60:02}:{whole % 60:02}"
    return f"{text}.{milliseconds:03}" if milliseconds else text
