"""JSON: an object on each line, or one list of objects. Nested keys are joined by dots."""

import io
import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from qlib._core.errors import QlibError
from qlib.logs._parse.page import Table
from qlib.logs._parse.patterned import as_table
from qlib.logs._parse.size import check_size

_DEEPEST = 4

# Numbers stay as they were written, to be read by the same rules as any other cell.
_decode = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str).decode


class Columns:
    """Cells gathered a record at a time, when no record need have every key."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.cells: dict[str, list[str | None]] = {}
        self.rows = 0

    def add(self, record: dict[str, Any]) -> None:
        """Append one record, whose values are all text or None."""
        cells, rows = self.cells, self.rows
        for key, value in record.items():
            column = cells.get(key)
            if column is None:
                check_size(rows, self.name, len(cells) + 1)
                column = cells[key] = []
            if len(column) < rows:
                column += [None] * (rows - len(column))
            column.append(value)
        self.rows += 1
        if not self.rows % 100_000:
            check_size(self.rows, self.name, len(cells))

    def arrays(self) -> dict[str, pa.Array]:
        """The columns, all of one length."""
        return {
            key: pa.array(column + [None] * (self.rows - len(column)), pa.large_string())
            for key, column in self.cells.items()
        }


def read_json(data: bytes, name: str) -> Table:
    """A row for each object, numbered by its line or by its place in the list."""
    columns, numbers, odd = Columns(name), [], {}
    for number, record in _records(data):
        if isinstance(record, dict):
            flat = all(type(value) is str for value in record.values())
            columns.add(record if flat else dict(_flattened(record)))
            numbers.append(number)
        else:
            odd[number] = str(record)
    try:
        arrays = columns.arrays()
    except UnicodeError as error:
        raise QlibError(f"{name} has an escape that is no character. Export it again.") from error
    if not arrays or len(numbers) < max(2, len(odd)):
        raise QlibError(
            f"{name} is not a table that qlib can read: as JSON, it must have one object on each "
            "line, or be one whole list of objects."
        )
    reasons = ["the line is cut short, or is not a JSON object"] * len(odd)
    return as_table(arrays, np.array(numbers), odd, reasons, name)


def _records(data: bytes) -> Iterator[tuple[int, Any]]:
    try:
        whole = _decode(data.decode())
    except (ValueError, RecursionError):
        whole = None
    if isinstance(whole, dict):
        # An answer from a web service wraps its list, as in {"calls": [...], "count": 2}.
        lists = [value for value in whole.values() if isinstance(value, list)]
        whole = max(lists, key=len, default=[whole])
    if isinstance(whole, list):
        yield from enumerate(whole, 1)
        return
    for number, line in enumerate(io.BytesIO(data), 1):
        if text := line.decode().strip():
            try:
                yield number, _decode(text)
            except (ValueError, RecursionError):
                yield number, text


def _flattened(record: dict[str, Any], path: str = "", depth: int = 0) -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if value is None or isinstance(value, str):
            yield path + key, value
        elif isinstance(value, dict) and depth < _DEEPEST:
            yield from _flattened(value, f"{path}{key}.", depth + 1)
        else:
            yield path + key, str(value) if isinstance(value, bool) else json.dumps(value)
