"""Tables laid out for the eye, put into the form that the rest of the reader takes."""

import re

import numpy as np
import pandas as pd

from qlib.logs._decide.columns import find
from qlib.logs._decide.content import content
from qlib.logs._options import Options
from qlib.logs._parse.page import Table, unique

_CLOCK = re.compile(r"(?i)\d\d?:\d\d(:00)?( ?[ap]m)?( ?[-–] ?\d\d?:\d\d( ?[ap]m)?)?")
_DATE = re.compile(r"([A-Za-z]{3,9},? )?\d{1,4}[-/.]\w{1,3}[-/.]\d{2,4}( 00:00:00)?")
_UNNAMED = re.compile(r"column \d+")


def with_whole_dates(table: Table) -> Table:
    """A table whose only dates are a year, a month and a day, with a column that joins them."""
    names = [find(table.cells, [part]) for part in ("year", "month", "day")]
    others = (content(table.cells[name]) for name in table.cells if name not in names)
    if None in names or "date" in table.cells or not {"date", "stamp"}.isdisjoint(others):
        return table
    year, month, day = (table.cells[name].astype("string").str.strip() for name in names)
    return table._replace(cells=table.cells.assign(date=year + "-" + month + "-" + day))


def one_count_a_row(table: Table, options: Options) -> Table:
    """A grid of counts, with days down and times across or the other way, as a row for each cell.

    Any other table comes back as it is. The rows keep the numbers of those that they came from.
    """
    cells = table.cells
    if all(map(_UNNAMED.fullmatch, cells)):
        # Times or dates in a header pass for a row of data.
        names = unique([str(cell).strip() or "label" for cell in cells.iloc[0]])
        cells = cells.iloc[1:].set_axis(names, axis=1)
    times = [name for name in cells if _CLOCK.fullmatch(name)]
    dates = [name for name in cells if _DATE.fullmatch(name)]
    across, down, wanted = (times, "date", "date") if times[2:] else (dates, "time", "clock")
    if len(across) < 3 or any(
        content(cells[name]) not in ("number", "flag", None) for name in across
    ):
        return table
    rest = {name: content(cells[name]) for name in cells if name not in across}
    side = next((name for name in rest if rest[name] == wanted), None)
    if side is None:
        return table
    labels = [
        name for name in rest if rest[name] == "word" and name not in ("date", "time", "count")
    ]
    long = cells[[side, *labels]].rename(columns={side: down})
    long = long.iloc[np.repeat(np.arange(len(cells)), len(across))]
    long["time" if down == "date" else "date"] = np.tile(across, len(cells))
    long["count"] = pd.array(cells[across].to_numpy().ravel(), "string")
    left_out = [name for name in rest if name not in (side, *labels)]
    options.note(
        f"The file is a grid with a column for each {'time' if down == 'date' else 'day'}, and "
        "each cell was read as the number of arrivals in its interval."
        + (f" {', '.join(map(repr, left_out))} was not used." if left_out else ""),
        "grid",
    )
    return table._replace(cells=long)
