"""Tables as the sheets of an Excel workbook, in which dates are dates and text is only text."""

import datetime
import io
import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from openpyxl import Workbook
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.styles import Alignment, Font

from qlib._core.files import PathLike, atomic

_NARROWEST, _WIDEST = 10, 80  # characters


def write_workbook(sheets: Mapping[str, pd.DataFrame], path: PathLike) -> None:
    """Write each table's columns, under a frozen row of headings, to a sheet of its name."""
    book = Workbook()
    book.remove(book.active)
    for name, table in sheets.items():
        sheet = book.create_sheet(name)
        sheet.freeze_panes = "A2"
        for place, (heading, column) in enumerate(table.items(), 1):
            values = [str(heading), *column]
            cells = [_fill(sheet.cell(row, place), value) for row, value in enumerate(values, 1)]
            cells[0].font = Font(bold=True)
            longest = max(len(cell.value) if cell.data_type == "s" else 0 for cell in cells)
            dates = max(len(cell.number_format) if cell.is_date else 0 for cell in cells)
            width = min(max(longest, dates, _NARROWEST), _WIDEST) + 2
            sheet.column_dimensions[cells[0].column_letter].width = width
    content = io.BytesIO()
    book.save(content)
    with atomic(path) as scratch:
        scratch.write_bytes(content.getvalue())


def _fill(cell: Any, value: Any) -> Any:
    if pd.isna(value) is True:
        return cell
    if isinstance(value, datetime.datetime):
        cell.value, cell.number_format = value.replace(tzinfo=None), "ddd yyyy-mm-dd hh:mm"
    elif isinstance(value, datetime.date):
        cell.value, cell.number_format = value, "ddd yyyy-mm-dd"
    elif isinstance(value, bool | np.bool_):
        cell.value = bool(value)
    elif isinstance(value, numbers.Real) and math.isfinite(value):
        cell.value = value
    else:
        cell.value = ILLEGAL_CHARACTERS_RE.sub("\N{REPLACEMENT CHARACTER}", str(value))
        # Left to itself, text that begins with "=" would be stored as a formula. The prefix keeps
        # it text even when somebody edits the cell.
        cell.data_type, cell.quotePrefix = "s", True
        if len(cell.value) > _WIDEST:
            cell.alignment = Alignment(wrap_text=True, vertical="top")
    return cell
