"""Rows left out of a log: why, whether there are too many, and how they travel with it."""

import base64

import numpy as np
import pandas as pd
import pyarrow as pa

from qlib._core.errors import QlibError
from qlib.logs._parse import cells as _cells
from qlib.logs._parse.page import REMARK, Table

_MOST_SHARE = 0.2
_ALWAYS_ALLOWED = 3


class Faults:
    """The first reason found against each row. An `expected` reason is no sign of a misreading."""

    def __init__(self, rows: int) -> None:
        self.codes = np.zeros(rows, np.int8)
        self.reasons = [""]
        self.expected = {REMARK}

    def add(self, rows: np.ndarray, reason: str, *, expected: bool = False) -> None:
        """Set aside the rows in a mask."""
        if rows.any():
            self.codes[rows & self.kept] = len(self.reasons)
            self.reasons.append(reason)
            if expected:
                self.expected.add(reason)

    @property
    def kept(self) -> np.ndarray:
        """A mask of the rows with nothing against them."""
        return self.codes == 0


def rows_aside(table: Table, faults: Faults) -> pd.DataFrame:
    """The rows left out, as the source had them. Refuses when too much of it would go."""
    if faults.kept.all() and not table.reasons:
        return pd.DataFrame()
    cells = pd.concat([table.cells[~faults.kept], table.extra])
    reasons = [*np.array(faults.reasons, object)[faults.codes[~faults.kept]], *table.reasons]
    aside = pd.DataFrame({"row": cells.index, "reason": reasons})
    for name in cells:
        values = cells[name] if cells[name].dtype != object else cells[name].astype("string")
        aside[f"{name} (file)" if name in aside else name] = _cells.natural(values)
    aside = aside.sort_values("row", ignore_index=True)
    faulty, kept = aside[~aside["reason"].isin(faults.expected)], int(faults.kept.sum())
    allowed = max(_MOST_SHARE * (kept + len(faulty)), min(_ALWAYS_ALLOWED, kept))
    if not kept or len(faulty) > allowed:
        groups = (faulty if len(faulty) else aside).groupby("reason")["row"].agg(["size", "min"])
        causes = "; ".join(
            f"{reason} ({size:,}, the first in row {first:,})"
            for reason, size, first in groups.nlargest(3, "size").itertuples()
        )
        raise QlibError(
            f"{len(aside):,} of {kept + len(aside):,} rows would be set aside, which is too many "
            f"to trust the rest: {causes}. Check that the right columns were read (`columns=`), "
            "and `dayfirst=` and `duration_unit=`; or correct those rows."
        )
    return aside


def pack(aside: pd.DataFrame) -> str:
    """A table as one string, which pandas copies at no cost, compares, and saves to Parquet."""
    if aside.empty:
        return ""
    table = pa.Table.from_pandas(aside, preserve_index=False)
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(
        sink, table.schema, options=pa.ipc.IpcWriteOptions(compression="zstd")
    ) as writer:
        writer.write_table(table)
    return base64.b64encode(sink.getvalue()).decode()


def unpack(packed: str) -> pd.DataFrame:
    """The inverse of `pack`."""
    if not packed:
        return pd.DataFrame({"row": pd.Series(dtype=int), "reason": pd.Series(dtype=str)})
    return pa.ipc.open_stream(base64.b64decode(packed)).read_pandas()
