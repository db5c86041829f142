"""From a path, an open file or a DataFrame to a table of cells."""

import bz2
import datetime
import gzip
import io
import lzma
import os
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

import pandas as pd
import pyarrow as pa

from qlib._core import limits
from qlib._core.errors import QlibError
from qlib.logs._options import Options
from qlib.logs._parse.cells import TEXT
from qlib.logs._parse.page import SAMPLE_ROWS, Table, find_layout, headings, tabulate, unique
from qlib.logs._parse.text import marked_encoding, read_text

_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_BYTES_A_ROW = 200


def load(source: Any, options: Options) -> Table:
    """The cells of any source. A file's kind comes from its first bytes, never from its name."""
    if isinstance(source, pd.DataFrame | pd.Series):
        return _from_frame(source.to_frame() if isinstance(source, pd.Series) else source)
    if isinstance(source, str | os.PathLike):
        path = Path(os.path.expanduser(source))
        try:
            with path.open("rb") as file:
                return _from_file(
                    file if file.seekable() else io.BytesIO(file.read()), path.name, options
                )
        except (OSError, ValueError) as error:
            if isinstance(error, QlibError) or (path.is_file() and os.access(path, os.R_OK)):
                raise
            cause = getattr(error, "strerror", None) or error
            raise QlibError(
                f"Cannot read {path}: {cause}. Give the path of one log file."
            ) from error
    if hasattr(source, "read"):
        content = source.read()
        data = content.encode() if isinstance(content, str) else content
        return _from_file(io.BytesIO(data), "The file", options)
    raise QlibError(f"A log is the path of a file or a DataFrame, not {type(source).__name__}.")


def check_size(rows: int, name: str) -> None:
    """Refuse a table with more rows than the limit."""
    if rows > limits.ROWS:
        raise QlibError(
            f"{name} has more than {limits.ROWS:,} rows, which is qlib's limit. Split it, for "
            "example by month or by queue."
        )


def _from_frame(frame: pd.DataFrame, file: str = "") -> Table:
    check_size(len(frame), "The table")
    labelled = all(name is not None and name not in frame for name in frame.index.names)
    frame = frame.reset_index(drop=not (labelled or isinstance(frame.index, pd.DatetimeIndex)))
    if "index" in frame.columns[:1] and frame["index"].dtype.kind == "M":
        frame = frame.rename(columns={"index": "time"})
    frame.columns = unique([str(name) for name in frame.columns])
    return Table(frame, frame.iloc[:0], [], file)


def _from_file(file: IO[bytes], name: str, options: Options) -> Table:
    try:
        file = _unpacked(file, name)
        head = file.read(4096)
        file.seek(0)
        if not head:
            raise QlibError(f"{name} is empty. Export the log again.")
        if head.startswith(b"PAR1"):
            return _from_parquet(file, name)
        if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            return _from_workbook(file, name, options)
        marked_encoding(head, name, options)
        _count_lines(file, name)
        data = file.read()
    except (
        OSError,
        EOFError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
        pa.ArrowException,
    ) as error:
        raise QlibError(f"{name} is damaged or cut short. Copy or export it again.") from error
    return read_text(data, name, options)


def _unpacked(file: IO[bytes], name: str) -> IO[bytes]:
    head = file.read(8)
    file.seek(0)
    for mark, opener in _COMPRESSED.items():
        if head.startswith(mark):
            return opener(file)
    if head.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(file)
        members = [m for m in archive.namelist() if not m.endswith("/") and "__MACOSX" not in m]
        if not {"[Content_Types].xml", "mimetype"} & set(members):
            if len(members) != 1 or archive.getinfo(members[0]).flag_bits & 1:
                raise QlibError(f"{name} is not an archive of one unlocked file. Unpack it first.")
            return archive.open(members[0])
        file.seek(0)
    return file


def _count_lines(file: IO[bytes], name: str) -> None:
    """Check a file's size without holding it, and go back to its start."""
    feeds = returns = size = 0
    while block := file.read(1 << 22):
        feeds, returns = feeds + block.count(b"\n"), returns + block.count(b"\r")
        size += len(block)
        check_size(max(feeds, returns) - 1, name)
        if size > _BYTES_A_ROW * limits.ROWS:
            raise QlibError(
                f"{name} holds more than {_BYTES_A_ROW * limits.ROWS:,} bytes of text, which is "
                "qlib's limit. Split it, or export fewer columns."
            )
    file.seek(0)


def _from_parquet(file: IO[bytes], name: str) -> Table:
    from pyarrow import parquet

    check_size(parquet.read_metadata(file).num_rows, name)
    return _from_frame(pd.read_parquet(file), name)


def _from_workbook(file: IO[bytes], name: str, options: Options) -> Table:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(file)
        titles = _chosen_sheets(book.sheet_names, options.sheet)
        sheets = {title: book.get_sheet_by_name(title) for title in titles}
    except CalamineError as error:
        raise QlibError(
            f"{name} is not a workbook that can be opened: it is damaged, locked or of another "
            "kind. Save it again as xlsx or CSV."
        ) from error
    layouts = {}
    for title, sheet in sheets.items():
        top = sheet.to_python(skip_empty_area=False, nrows=SAMPLE_ROWS)
        if layout := find_layout([[_as_text(cell) for cell in row] for row in top], options):
            layouts[title] = layout
    if not layouts:
        raise QlibError(f"{name} is empty. Export the log again.")
    likely = [title for title in layouts if layouts[title].known > 1]
    likely = likely or [title for title in layouts if layouts[title].known] or list(layouts)
    if len(likely) > 1:
        raise QlibError(
            f"{name} has several sheets that could be the log: {', '.join(map(repr, likely))}. "
            "Choose one with `sheet=`."
        )
    if len(layouts) > 1:
        options.note(f"The sheet {likely[0]!r} was read; `sheet=` chooses another.", "sheet")
    layout = layouts[likely[0]]
    page = sheets[likely[0]].to_python(skip_empty_area=False)
    rows = [[_as_text(cell) for cell in row] for row in page]
    numbers = range(layout.first + 1, len(rows) + 1)
    names = headings(rows, layout, layout.width)
    return tabulate(pd.DataFrame(rows[layout.first :], numbers, names, TEXT), {}, name)


def _chosen_sheets(titles: list[str], sheet: str | int | None) -> list[str]:
    if sheet is None:
        return titles
    if str(sheet) in titles:
        return [str(sheet)]
    if isinstance(sheet, int) and 0 <= sheet < len(titles):
        return [titles[sheet]]
    raise QlibError(f"There is no sheet {sheet!r}. Choose from: {', '.join(map(repr, titles))}.")


def _as_text(cell: Any) -> str:
    """A spreadsheet's cell as a CSV would hold it, so that both are read by the same rules."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(abs(cell.total_seconds()), 60)
        return f"{'-' * (cell.days < 0)}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return str(cell).strip()
