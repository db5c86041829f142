"""From a path, an open file or a DataFrame to a table of cells."""

import bz2
import gzip
import io
import json
import lzma
import os
import zipfile
import zlib
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import pandas as pd
import pyarrow as pa

from qlib._core.errors import QlibError
from qlib.logs import _names
from qlib.logs._options import Options
from qlib.logs._parse.page import Table, unique
from qlib.logs._parse.records import read_records
from qlib.logs._parse.size import bounded, check_size
from qlib.logs._parse.workbook import read_workbook

_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}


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


def _from_frame(frame: pd.DataFrame, file: str = "") -> Table:
    check_size(len(frame), "The table")
    labelled = all(name is not None and name not in frame for name in frame.index.names)
    frame = frame.reset_index(drop=not (labelled or isinstance(frame.index, pd.DatetimeIndex)))
    if "index" in frame.columns[:1] and frame["index"].dtype.kind == "M":
        frame = frame.rename(columns={"index": "time"})
    frame.columns = unique([str(name) for name in frame.columns])
    for name in frame:
        if frame[name].dtype == object and _names.kinds(name):
            frame[name] = _plain_cells(frame[name])
    return Table(frame, frame.iloc[:0], [], file)


def _plain_cells(column: pd.Series) -> pd.Series:
    """A column with its bytes and nested values, such as Parquet can hold, written as text."""

    def plain(cell: Any) -> Any:
        if isinstance(cell, bytes):
            return cell.decode(errors="replace")
        return cell if isinstance(cell, Hashable) else str(cell)

    odd = pd.api.types.infer_dtype(column).startswith(("bytes", "mixed", "unknown"))
    return column.map(plain) if odd else column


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
            return read_workbook(file, name, options)
        return read_records(file, head, name, options)
    except (
        OSError,
        EOFError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
        NotImplementedError,  # An archive that names an unknown method of compression.
        pa.ArrowException,
    ) as error:
        if isinstance(error, MemoryError):
            raise
        raise QlibError(f"{name} is damaged or cut short. Copy or export it again.") from error


def _unpacked(file: IO[bytes], name: str) -> IO[bytes]:
    head = file.read(8)
    file.seek(0)
    for mark, opener in _COMPRESSED.items():
        if head.startswith(mark):
            return bounded(opener(file), file, name)
    if head.startswith(b"PK\x03\x04"):
        with _as_damage():
            archive = zipfile.ZipFile(file)
        members = [m for m in archive.namelist() if not m.endswith("/") and "__MACOSX" not in m]
        if not {"[Content_Types].xml", "mimetype"} & set(members):
            if len(members) != 1 or archive.getinfo(members[0]).flag_bits & 1:
                raise QlibError(f"{name} is not an archive of one unlocked file. Unpack it first.")
            with _as_damage():
                return bounded(archive.open(members[0]), file, name)
        file.seek(0)
    return file


def _from_parquet(file: IO[bytes], name: str) -> Table:
    from pyarrow import parquet

    with _as_damage():
        contents = parquet.read_metadata(file)
    check_size(contents.num_rows, name, contents.num_columns)
    with _as_damage():
        table = parquet.read_table(file)
        table.validate(full=True)
        frame = table.to_pandas()
        # Older releases of pyarrow leave behind the attrs, which hold the rows set aside.
        frame.attrs = frame.attrs or json.loads(
            (table.schema.metadata or {}).get(b"PANDAS_ATTRS", "{}")
        )
    return _from_frame(frame, name)


@contextmanager
def _as_damage() -> Iterator[None]:
    """A library that trips over a file's own index raises whatever it happened to trip on."""
    try:
        yield
    except (ValueError, LookupError, TypeError, OverflowError) as error:
        raise OSError(str(error)) from error
