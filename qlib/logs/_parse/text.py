"""Delimited text: its encoding, its separator, and its cells."""

import codecs
import csv
import io
import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from qlib._core.errors import QlibError
from qlib.logs._options import Options
from qlib.logs._parse import cells as _cells
from qlib.logs._parse.lines import CUT_SHORT, close_quotes, cut_short, with_tabs
from qlib.logs._parse.page import SAMPLE_ROWS, Placing, Table, find_placing, headings, tabulate
from qlib.logs._parse.size import check_size

_SAMPLE_BYTES = 1 << 18
_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [f"cp{page}" for page in (874, 932, 949, 950, *range(1250, 1258))] + ["gb18030"]
# No text has this control character, so splitting at it leaves a single column.
_NO_SEPARATOR = "\x1f"
_STAMP = re.compile(rb'(?<!["\d])\d+[-/.]\d+[-/.]\d+ \d\d?:\d\d[^\s"]*( [AaPp][Mm]\b)?')


def marked_encoding(head: bytes, file: str, options: Options) -> str | None:
    """The encoding that a file's first bytes show, if any. Refuses a file that is not text."""
    encoding = options.encoding or next((_MARKS[m] for m in _MARKS if head.startswith(m)), None)
    head = head[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if encoding is None and max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 50:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    start = head.decode(encoding or "latin-1", "replace")
    controls = len(re.findall(r"[\x00-\x08\x0e-\x19\x1c-\x1f]", start))
    if controls > len(start) / 100 or start.lstrip().startswith("%PDF"):
        raise QlibError(
            f"{file} is not a table that qlib can read: it is binary, or a document of another "
            "kind. Save it as CSV, xlsx or Parquet."
        )
    return encoding


def unix_text(data: bytes, file: str, options: Options) -> bytes:
    """Text in UTF-8, with a line feed alone at the end of every line."""
    data = _as_utf8(data, file, options)
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not data.endswith(b"\n"):
        data = data.rstrip(b"\x1a\x00") + b"\n"
    return data


def read_text(data: bytes, file: str, options: Options) -> Table:
    """The table in delimited text, as `unix_text` gives it."""
    data = with_tabs(data)
    head = data[: data.rfind(b"\n", 0, _SAMPLE_BYTES) + 1]
    widest = max(
        line.count(mark) for line in data[:_SAMPLE_BYTES].split(b"\n") for mark in b"\t;,|"
    )
    check_size(1, file, widest + 1)
    if not head:
        raise QlibError(f"{file} has no line ends near its start, so it is not a table of rows.")
    separator, spacing, rows, placing = _dialect(head, file, options)
    header = [] if placing.header is None else rows[placing.header]
    width = max(placing.width, len(header)) if header else placing.width
    check_size(data.count(b"\n") - 1, file, width)
    named = max((position + 1 for position, name in enumerate(header) if name), default=0)
    if header and placing.width == len(header) + 1 and _has_row_names(rows[placing.first :]):
        header.insert(0, "")
    elif (
        header
        and placing.width > len(header)
        and all(row[-1] for row in rows[placing.first :] if row)
    ):
        raise QlibError(
            f"The header of {file} names {named} column(s), but its rows have {placing.width}. "
            "Name every column, and put quotes round any cell that contains the separator."
        )
    if spacing:
        data = _respaced(data, spacing)
    elif b' "' in head and separator != " ":
        data = re.sub(re.escape(separator.encode()) + b' +"', separator.encode() + b'"', data)
    cells, faults = _split(data, separator, placing, width, options)
    cells.columns = headings(rows, placing, width)
    cells.attrs["separator"] = separator
    return tabulate(cells, faults, file)


def _as_utf8(data: bytes, file: str, options: Options) -> bytes:
    encoding = marked_encoding(data, file, options)
    if encoding is None and data.isascii():
        return data
    try:
        return data.decode(encoding or "utf-8").removeprefix("\ufeff").encode()
    except UnicodeError as error:
        if encoding:
            raise QlibError(
                f"{file} is not valid {encoding} throughout. Give its true encoding with "
                "`encoding=`, or save it again as UTF-8."
            ) from error
    text = data.decode(errors="replace")
    if 20 * text.count("\ufffd") < len(data) - len(text):
        # A few stray bytes among many true characters spoil only their own cells.
        return text.encode()
    encoding = _code_page(data)
    options.note(
        f"The file is not UTF-8 and was read as {encoding}. If its labels look wrong, give "
        "`encoding=`.",
        "encoding",
    )
    return data.decode(encoding, "replace").encode()


def _code_page(data: bytes) -> str:
    lines = (line for line in io.BytesIO(data) if not line.isascii())
    sample = b"".join(line for line, _ in zip(lines, range(500), strict=False))
    # A few accents among Latin letters give a detector too little to go on.
    if not re.search(rb"[\x80-\xff]{3}", sample):
        return "cp1252"
    from charset_normalizer import from_bytes

    cells = dict.fromkeys(re.split(rb'[,;\t\n"]', sample))
    words = b" ".join(cell for cell in cells if not cell.isascii())
    best = from_bytes(words, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"


def _dialect(head: bytes, file: str, options: Options) -> tuple[str, str, list[list[str]], Placing]:
    """The way of splitting lines that fits the header and yields the most numbers and times."""
    head = b"\n".join(head.split(b"\n")[:SAMPLE_ROWS])
    ways = [(separator, "") for separator in ("\t", ";", ",", "|", _NO_SEPARATOR, " ")]
    ways += [(" ", "stamps"), (" ", "runs")]
    best = None
    for separator, spacing in ways:
        if separator.encode() not in head and separator not in (_NO_SEPARATOR, " "):
            continue
        try:
            rows = list(_rows(_respaced(head, spacing).decode(), separator))
        except csv.Error:
            continue
        placing = find_placing(rows, options)
        if placing is not None:
            score = _fit(rows, placing, separator)
            if best is None or score > best[0]:
                best = (score, (separator, spacing, rows, placing))
    if best is None:
        raise QlibError(f"{file} is empty. Export the log again.")
    return best[1]


def _fit(rows: list[list[str]], placing: Placing, separator: str) -> float:
    body = [row for row in rows[placing.first :] if any(row)]
    characters = sum(len(cell) for row in body for cell in row)
    in_values = sum(len(cell) for row in body for cell in row if _cells.is_value(cell))
    score = in_values / max(characters, 1) + (0.3 if separator != " " else 0)
    score += sum(len(row) == placing.width for row in body) / max(len(body), 1) / 2
    if placing.header is not None:
        header = rows[placing.header]
        score += 0.2 if len(header) == placing.width else -0.1 * (len(header) < placing.width)
        if placing.known and len(header) >= placing.width - 1:
            score += 0.5 + 0.15 * min(placing.known, 4)
        if separator in (_NO_SEPARATOR, " ") and any(re.search("[,;\t]", cell) for cell in header):
            score -= 1
    return score


def _rows(text: str, separator: str) -> Iterator[list[str]]:
    lines = io.StringIO(text)
    for row in csv.reader(lines, delimiter=separator, skipinitialspace=separator != " "):
        yield [cell.strip() for cell in row]


def _respaced(data: bytes, spacing: str) -> bytes:
    """Aligned columns as cells between single spaces; "stamps" keeps each date with its time."""
    if not spacing:
        return data
    data = data.replace(b"\t", b" ")
    while b"  " in data:
        data = data.replace(b"  ", b" ")
    data = data.replace(b"\n ", b"\n").replace(b" \n", b"\n").strip(b" ")
    return _STAMP.sub(rb'"\g<0>"', data) if spacing == "stamps" else data


def _has_row_names(rows: list[list[str]]) -> bool:
    """Whether rows begin 1, 2, 3, ... under no heading, as R writes them."""
    return all(row[0] == str(number) for number, row in enumerate(rows[:20], 1) if row)


def _split(
    data: bytes,
    separator: str,
    placing: Placing,
    width: int,
    options: Options,
    closed: Sequence[int] = (),
) -> tuple[pd.DataFrame, dict[int, str]]:
    """Every row below the header as `width` cells, and the rows that have too many or too few.

    `closed` has the rows in which an open quotation has already been closed.
    """
    ragged: dict[int, str] = {}

    def keep(row: arrow_csv.InvalidRow) -> str:
        ragged[row.number] = row.text
        return "skip"

    names = [str(position) for position in range(placing.width)]
    try:
        table = arrow_csv.read_csv(
            pa.py_buffer(data),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=1 << 24),
            arrow_csv.ParseOptions(
                delimiter=separator,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=keep,
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
        mended = {row: next(_rows(line, separator), []) for row, line in ragged.items()}
    except (pa.ArrowInvalid, csv.Error) as error:
        raise QlibError(
            "The file cannot be split into rows. Look for a quotation mark that is never closed."
        ) from error
    total = len(table) + len(ragged)
    numbers = np.delete(np.arange(1, total + 1), np.array(list(ragged), int) - 1)
    last_line = data[data.rfind(b"\n", 0, -1) + 1 :]
    if not closed and (total < data.count(b"\n") or last_line.count(b'"') % 2):
        whole, rows = close_quotes(data, separator, placing.width)
        if rows:
            return _split(whole, separator, placing, width, options, rows)
    if total < data.count(b"\n"):
        _check_quotes(table, numbers, ragged, separator)
    for position in range(placing.width, width):
        table = table.append_column(
            str(position), pa.repeat(pa.scalar("", table[0].type), len(table))
        )
    cells = (
        table.to_pandas(types_mapper=pd.ArrowDtype)
        .set_axis(numbers)
        .iloc[np.searchsorted(numbers, placing.first + 1) :]
    )
    mended = {number: row for number, row in mended.items() if number > placing.first and any(row)}
    short = {number: len(row) for number, row in mended.items() if len(row) < placing.width}
    # Where spaces align the columns, empty cells at the end of a line leave no trace.
    cut = cut_short(short, cells.iloc[:, : placing.width]) if short and separator != " " else []
    if mended:
        padded = [(row + [""] * width)[:width] for row in mended.values()]
        extra = pd.DataFrame(padded, list(mended), cells.columns, _cells.TEXT)
        cells = pd.concat([cells, extra]).sort_index()
    faults = {n: "more cells than the header" for n, row in mended.items() if any(row[width:])}
    faults |= dict.fromkeys([*cut, *closed], CUT_SHORT)
    if kept := [number for number, count in short.items() if count > 1 and number not in faults]:
        options.note(
            f"{len(kept):,} row(s) stop short, the first at row {kept[0]:,}; their last cells "
            "were taken as empty.",
            "short_rows",
            "caution",
        )
    return cells, faults


def _check_quotes(table: pa.Table, numbers: np.ndarray, ragged: dict[int, str], mark: str) -> None:
    """Refuse a stray quotation mark, which would fold the rows after it into one cell."""
    whole_row = rf"\n([^\n]*[{mark}]){{{table.num_columns - 1}}}[^\n]*\d|\n\d[^\n]*\n\d"
    rows = [number for number, line in ragged.items() if "\n" in line and line.count('"') % 2]
    for column in table.columns:
        rows += numbers[_cells.flags(pc.match_substring_regex(column, whole_row))].tolist()
    rows += [number for number, line in ragged.items() if line.count("\n") > 1 and number > 1]
    if rows:
        raise QlibError(
            f"Row {min(rows):,} opens a quotation mark that swallows the rows after it. "
            "Close it or remove it."
        )
