"""Rows left out of a log: why, whether there are too many, and how they travel with it."""

import base64

import numpy as np
import pandas as pd
import pyarrow as pa

from qlib._core.errors import QlibError
from qlib.logs._options import Options
from qlib.logs._parse import cells as _cells
from qlib.logs._parse.page import REMARK, STRAY, Table

_MOST_SHARE = 0.2
_ALWAYS_ALLOWED = 3
# Losing this share of the arrivals moves a busy queue's waits by a quarter or more.
_BIASING_SHARE = 0.05


class Faults:
    """The first reason found against each row. An `expected` reason is no sign of a misreading."""

    def __init__(self, rows: int) -> None:
        self.codes = np.zeros(rows, np.int8)
        self.reasons = [""]
        self.expected = {REMARK, STRAY}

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


def rows_aside(table: Table, faults: Faults, options: Options) -> pd.DataFrame:
    """The rows left out, as the source had them. Notes a misfit, or refuses, if too many go."""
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
        causes = _causes(faulty if len(faulty) else aside)
        raise QlibError(
            f"{len(aside):,} of {kept + len(aside):,} rows would be set aside, which is too many "
            f"to trust the rest: {causes}. Check that the right columns were read (`columns=`), "
            "and `dayfirst=` and `duration_unit=`; or correct those rows."
        )
    share = len(faulty) / (kept + len(faulty))
    if share > _BIASING_SHARE and len(faulty) >= _ALWAYS_ALLOWED:
        options.note(
            f"{len(faulty):,} of {kept + len(faulty):,} rows ({share:.0%}) are faulty and were set "
            f"aside: {_causes(faulty)}. If they were real customers, the arrival rate is too low "
            "by that share, and so are the waits and the servers needed; if they were unlike the "
            "rest, other figures are bent too. Correct them: `qlib.set_aside(log)` lists them.",
            "rows_lost",
            "misfit",
        )
    return aside


def _causes(aside: pd.DataFrame) -> str:
    """The three commonest reasons, each with its count and its first row."""
    groups = aside.groupby("reason")["row"].agg(["size", "min"])
    return "; ".join(
        f"{reason} ({size:,}, the first in row {first:,})"
        for reason, size, first in groups.nlargest(3, "size").itertuples()
    )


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
