"""Choosing one queue's rows from a log that holds several."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from qlib._core.errors import QlibError, one_of
from qlib.logs._fold.aside import pack, unpack


def labels(column: pd.Series) -> pd.Series:
    """A column as the text that `where` is compared with; an empty cell is ""."""
    return column.astype("string").fillna("")


def select(log: pd.DataFrame, where: Mapping[str, Any]) -> pd.DataFrame:
    """The rows that have these values, or one of a list of them, and likewise those set aside."""
    aside = unpack(log.attrs["set_aside"])
    for name, value in where.items():
        # A column that played a part, such as "Activity", may be in the table under our name.
        parts = {heading: role for role, heading in log.attrs["roles"].items()}
        ours = name if name in log else {"id": "task"}.get(parts.get(name, ""), parts.get(name))
        column = labels(log[ours if ours in log else one_of("column", name, map(str, log.columns))])
        wanted = [str(item) for item in np.atleast_1d(value)]
        if absent := sorted(set(wanted) - set(column.unique())):
            seen = ", ".join(map(repr, column.value_counts().index[:10]))
            raise QlibError(f"No row has {name} {absent[0]!r}. Its commonest values are {seen}.")
        chosen = column.isin(wanted).to_numpy()
        note = (
            f"Only the {chosen.sum():,} of {len(log):,} rows whose {name} is "
            f"{' or '.join(map(repr, wanted))} are used."
        )
        log = log[chosen].reset_index(drop=True)
        log.attrs["notes"] = [*log.attrs["notes"], note]
        if name in aside.columns[2:]:
            aside = aside[labels(aside[name]).isin(wanted)]
    log.attrs["set_aside"] = pack(aside)
    return log
