"""Cells that a spreadsheet has filled with an error, in the columns that are read."""

from collections.abc import Mapping

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from qlib.logs._decide.columns import GROUPS, OUTCOMES
from qlib.logs._fold.aside import Faults
from qlib.logs._names import STAMPS
from qlib.logs._options import Options
from qlib.logs._parse import cells as _cells

# Such as #DIV/0!, #NAME?, #WERT!, LibreOffice's Err:502, and a column too narrow to show its value.
_ERROR = r"^\s*(#[\pL¡¿/_0]+[!?]|#{3,}|Err:\d{3})\s*$"
_NOT_AVAILABLE = "#N/A"
_RARE = 3


def spoilt_cells(
    cells: pd.DataFrame, roles: Mapping[str, str], faults: Faults, options: Options
) -> None:
    """Set aside the rows with an error in a column that has a role."""
    outcome = next((roles[role] for role in OUTCOMES if role in roles), None)
    for role, name in roles.items():
        # A label that is an error is a label like any other.
        if role in (*GROUPS, "resource") or cells[name].dtype != _cells.TEXT:
            continue
        column = pa.array(cells[name])
        if cells.attrs.get("hides_errors") and (empty := int((cells[name] == "").sum())):
            options.note(
                f"{empty:,} cell(s) of {name!r} seem empty, but in this kind of workbook so does "
                "an error such as #DIV/0!, which could then pass for a hang-up or an unfinished "
                "visit. Save it as xlsx or CSV, where errors are seen and set aside.",
                "hidden_errors",
                "caution",
            )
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
