"""Cells that a spreadsheet or a broken transfer has spoilt, in the columns that are read."""

from collections.abc import Mapping

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from qlib.logs._decide.columns import GROUPS, OUTCOMES
from qlib.logs._fold.aside import Faults
from qlib.logs._names import STAMPS
from qlib.logs._options import Options
from qlib.logs._parse import cells as _cells
from qlib.logs._parse.lines import CUT_SHORT

# Such as #DIV/0!, #NAME?, #WERT!, LibreOffice's Err:502, and a column too narrow to show its value.
_ERROR = r"^\s*(#[\pL¡¿/_0]+[!?]|#{3,}|Err:\d{3})\s*$"
_NOT_AVAILABLE = "#N/A"
_RARE = 3


def spoilt_cells(
    cells: pd.DataFrame, roles: Mapping[str, str], faults: Faults, options: Options
) -> None:
    """Set aside the rows with an error in a column that has a role, or with half an outcome."""
    outcome = next((roles[role] for role in OUTCOMES if role in roles), None)
    for role, name in roles.items():
        # A label that is an error is a label like any other.
        if role in (*GROUPS, "resource") or cells[name].dtype != _cells.TEXT:
            continue
        column = pa.array(cells[name])
        if pc.any(pc.or_(pc.starts_with(column, "#"), pc.starts_with(column, "Err:"))).as_py():
            errors = _cells.flags(pc.match_substring_regex(column, _ERROR))
            # A lookup writes #N/A for what never happened, such as the answer to a lost call. It
            # is taken so where it is common, or where an outcome says what did happen.
            absent = _cells.flags(pc.equal(column, _NOT_AVAILABLE))
            if absent.sum() <= _RARE and outcome in (None, name):
                errors = errors | absent
            # A column that is all errors is no bad cell, and is refused by whoever reads it.
            if 2 * errors.sum() < len(errors):
                what = (
                    f"{role} time" if role in (*STAMPS, "wait", "service") else f"column {name!r}"
                )
                faults.add(errors, f"the {what} cannot be read: it is a spreadsheet's error")
    if outcome is not None and cells[outcome].dtype == _cells.TEXT and outcome == cells.columns[-1]:
        _half_words(cells[outcome], faults, options)


def _half_words(column: pd.Series, faults: Faults, options: Options) -> None:
    """A line that is cut within its last cell still has every cell, and ends in "aban"."""
    counts = column.value_counts()
    common = [word for word in counts.index[counts > _RARE][:20] if len(word) > 3]
    for word in counts.index[counts == 1][:20]:
        given = word in options.outcomes or word in options.outcomes.values()
        if word and not given and any(whole.startswith(word) for whole in common):
            faults.add((column == word).to_numpy(bool, na_value=False), CUT_SHORT)
