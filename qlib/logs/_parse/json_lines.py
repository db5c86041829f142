"""JSON: an object on each line, or one list of objects. Nested keys are joined by dots."""

import io
import json
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import numpy as np
import pyarrow as pa

from qlib._core.errors import QlibError
from qlib.logs._parse.page import Table
from qlib.logs._parse.patterned import as_table
from qlib.logs._parse.size import check_size

_BATCH = 10_000
_DEEPEST = 4
# Keeps the length of a batch whose records are all empty.
_ROW = "\0row"

# Numbers stay as they were written, to be read by the same rules as any other cell.
_decode = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str).decode


class _Columns:
    """Text cells gathered from batches of records, when no record need have every key."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.keys: dict[str, None] = {}
        self.batches: list[pa.Table] = []
        self.rows = 0

    def add(self, records: list[dict[str, Any]]) -> None:
        """Append records. Values that are not text are flattened or written out."""
        keys = dict.fromkeys(chain.from_iterable(records))
        check_size(self.rows + len(records), self.name, len(self.keys | keys))
        try:
            batch = pa.array(records, pa.struct(dict.fromkeys(keys, pa.large_string())))
        except pa.ArrowTypeError:
            self.add([dict(_flattened(record)) for record in records])
            return
        self.keys |= keys
        self.rows += len(records)
        numbered = {_ROW: np.arange(len(records)), **dict(zip(keys, batch.flatten(), strict=True))}
        self.batches.append(pa.table(numbered))

    def arrays(self) -> dict[str, pa.Array]:
        """The columns, all of one length."""
        if not self.keys:
            return {}
        table = pa.concat_tables(self.batches, promote_options="default")
        return {key: table[key].combine_chunks() for key in self.keys}


def read_json(data: bytes, name: str) -> Table:
    """A row for each object, numbered by its line or by its place in the list."""
    columns = _Columns(name)
    numbers: list[int] = []
    odd: dict[int, str] = {}
    try:
        for batch in _batches(data):
            objects = {number: item for number, item in batch.items() if isinstance(item, dict)}
            columns.add(list(objects.values()))
            numbers += objects
            odd |= {number: str(batch[number]) for number in sorted(batch.keys() - objects.keys())}
    except UnicodeError as error:
        raise QlibError(f"{name} has an escape that is no character. Export it again.") from error
    if not columns.keys or len(numbers) < max(2, len(odd)):
        raise QlibError(
            f"{name} is not a table that qlib can read: as JSON, it must have one object on each "
            "line, or be one whole list of objects."
        )
    reasons = ["the line is cut short, or is not a JSON object"] * len(odd)
    return as_table(columns.arrays(), np.array(numbers), odd, reasons, name)


def _batches(data: bytes) -> Iterator[dict[int, Any]]:
    """The records by number. A line that is not JSON comes as its text."""
    whole = _decoded(data)
    if isinstance(whole, dict):
        # An answer from a web service wraps its list, as in {"calls": [...], "count": 2}.
        lists = [value for value in whole.values() if isinstance(value, list)]
        whole = max(lists, key=len, default=[whole])
    if isinstance(whole, list):
        yield dict(enumerate(whole, 1))
        return
    lines = ((n, line) for n, line in enumerate(io.BytesIO(data), 1) if not line.isspace())
    while batch := dict(islice(lines, _BATCH)):
        # Lines decode several times faster as one list.
        records = _decoded(b"[" + b",".join(batch.values()) + b"]")
        if not isinstance(records, list) or len(records) != len(batch):
            records = [_decoded(line.rstrip(b",\n ")) for line in batch.values()]
        yield dict(zip(batch, records, strict=True))


def _decoded(data: bytes) -> Any:
    text = data.decode().strip()
    try:
        return _decode(text)
    except (ValueError, RecursionError):
        return text


def _flattened(record: dict[str, Any], path: str = "", depth: int = 0) -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if value is None or isinstance(value, str):
            yield path + key, value
        elif isinstance(value, dict) and depth < _DEEPEST:
            yield from _flattened(value, f"{path}{key}.", depth + 1)
        else:
            yield path + key, str(value) if isinstance(value, bool) else json.dumps(value)
