"""From a workbook to a table of cells: which sheet is the log, and which cells belong to it."""

import datetime
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any
from xml.parsers.expat import ExpatError

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from qlib._core.errors import QlibError
from qlib.logs._options import Options
from qlib.logs._parse.cells import TEXT, flags
from qlib.logs._parse.page import (
    SAMPLE_ROWS,
    STRAY,
    Placing,
    Table,
    find_placing,
    headings,
    tabulate,
)
from qlib.logs._parse.size import check_size, check_unpacked
from qlib.logs._parse.xlsx import Cells, Xlsx, length_text, number_text

# So many empty rows or columns lie between a table and a cell that is no part of it.
_FAR = 50


def read_workbook(file: IO[bytes], name: str, options: Options) -> Table:
    """The table in the sheet that holds the log."""
    with _opening(name):
        book = _open(file, name)
        titles = _chosen_sheets(book.titles, options.sheet)
        tops = {title: _grid(book.cells(title, SAMPLE_ROWS), name) for title in titles}
    placings = {
        title: placing for title in tops if (placing := find_placing(_top(tops[title]), options))
    }
    title = _likeliest(placings, name, options)
    with _opening(name):
        grid = _grid(book.cells(title), name)
    rows = _top(grid)
    placing = find_placing(rows, options) or placings[title]
    cells = grid.iloc[placing.first :].set_axis(headings(rows, placing, grid.shape[1]), axis=1)
    cells.attrs["first_year"] = book.first_year
    cells.attrs["hides_errors"] = isinstance(book, _OtherFormat)
    return tabulate(cells, dict.fromkeys(_strays(cells), STRAY), name)


class _OtherFormat:
    """An xls, xlsb or ods workbook, read by calamine, with the face of an `Xlsx`."""

    first_year = 1900

    def __init__(self, file: IO[bytes], name: str) -> None:
        from python_calamine import CalamineWorkbook

        self._book, self._name = CalamineWorkbook.from_filelike(file), name
        self.titles = self._book.sheet_names

    def cells(self, title: str, enough_rows: int | None = None) -> Cells:
        sheet = self._book.get_sheet_by_name(title)
        check_size(sheet.total_height, self._name, sheet.total_width)
        page = sheet.to_python(skip_empty_area=False, nrows=enough_rows)
        filled = [
            (row, column, _as_text(cell))
            for row, cells in enumerate(page, 1)
            for column, cell in enumerate(cells)
            if cell != ""
        ]
        rows, columns, texts = zip(*filled, strict=True) if filled else ((), (), ())
        return Cells(
            np.array(rows, int), np.array(columns, int), pa.array(texts, pa.large_string())
        )


def _as_text(cell: Any) -> str:
    """A spreadsheet's cell as a CSV would hold it, so that both are read by the same rules."""
    if isinstance(cell, float):
        return number_text(cell)
    if isinstance(cell, datetime.datetime) and cell.year == 1900 and cell.month < 3:
        # A length of more than a day, under the format of a clock.
        cell -= datetime.datetime(1899, 12, 31)
    if isinstance(cell, datetime.timedelta):
        return length_text(cell.total_seconds())
    return str(cell).strip()


def _open(file: IO[bytes], name: str) -> Xlsx | _OtherFormat:
    if zipfile.is_zipfile(file):
        archive = zipfile.ZipFile(file)
        # A member is never read past the size that the archive states for it.
        size = sum(member.file_size for member in archive.infolist())
        check_unpacked(size, file.seek(0, os.SEEK_END), name)
        if any(member.lower().endswith("workbook.xml") for member in archive.namelist()):
            return Xlsx(archive, name)
    file.seek(0)
    return _OtherFormat(file, name)


@contextmanager
def _opening(name: str) -> Iterator[None]:
    from python_calamine import CalamineError

    damage = (
        CalamineError,
        ExpatError,
        LookupError,
        ValueError,
        OverflowError,
        StopIteration,
        RuntimeError,
    )
    try:
        yield
    except QlibError:
        raise
    except damage as error:
        raise QlibError(
            f"{name} is not a workbook that can be opened: it is damaged, locked or of another "
            "kind. Save it again as xlsx or CSV."
        ) from error


def _chosen_sheets(titles: list[str], sheet: str | int | None) -> list[str]:
    if sheet is None:
        return titles
    if str(sheet) in titles:
        return [str(sheet)]
    if isinstance(sheet, int) and 0 <= sheet < len(titles):
        return [titles[sheet]]
    raise QlibError(f"There is no sheet {sheet!r}. Choose from: {', '.join(map(repr, titles))}.")


def _likeliest(placings: dict[str, Placing], name: str, options: Options) -> str:
    """The title of the sheet whose headings are those of a log."""
    if not placings:
        raise QlibError(f"{name} is empty. Export the log again.")
    likely = [title for title in placings if placings[title].known > 1]
    likely = likely or [title for title in placings if placings[title].known] or list(placings)
    if len(likely) > 1:
        raise QlibError(
            f"{name} has several sheets that could be the log: {', '.join(map(repr, likely))}. "
            "Choose one with `sheet=`."
        )
    if len(placings) > 1:
        options.note(f"The sheet {likely[0]!r} was read; `sheet=` chooses another.", "sheet")
    return likely[0]


def _grid(cells: Cells, name: str) -> pd.DataFrame:
    """The rows that have anything in them, by number.

    Empty columns keep their places, since a column can be chosen by position, unless there is a
    long run of them.
    """
    filled = flags(pc.not_equal(cells.texts, ""))
    numbers, row = np.unique(cells.rows[filled], return_inverse=True)
    used, column = np.unique(cells.columns[filled], return_inverse=True)
    steps = np.diff(used, prepend=-1)
    places = np.cumsum(np.where(steps > _FAR, 1, steps)) - 1
    width = int(places.max(initial=-1)) + 1
    check_size(len(numbers), name, width)
    texts = pa.concat_arrays(
        [cells.texts.filter(pa.array(filled)), pa.array([""], pa.large_string())]
    )
    positions = np.full((width, len(numbers)), len(texts) - 1, np.int32)
    positions[places[column], row] = np.arange(len(row))
    columns = {place: pd.array(texts.take(each), TEXT) for place, each in enumerate(positions)}
    return pd.DataFrame(columns, numbers)


def _top(grid: pd.DataFrame) -> list[list[str]]:
    return grid.head(SAMPLE_ROWS).to_numpy(object).tolist()


def _strays(cells: pd.DataFrame) -> list[int]:
    """The rows that hold only one cell, which is far below the table or outside its columns."""
    filled = (cells != "").to_numpy(bool)
    if not filled.size:
        return []
    alone = filled.sum(axis=1) == 1
    numbers = cells.index.to_numpy()
    far_below = np.maximum.accumulate(np.diff(numbers, prepend=numbers[0])) > _FAR
    outside = (filled.sum(axis=0) == 1)[filled.argmax(axis=1)] & (len(cells) > 2)
    few_below = far_below.sum() <= max(1, len(cells) / 20)
    return numbers[alone & (outside | (far_below & few_below))].tolist()
