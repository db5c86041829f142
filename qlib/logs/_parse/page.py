"""Where the table is on the page: its header, and the titles, units and totals around it."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from qlib._time.units import SPELLINGS
from qlib.logs import _names
from qlib.logs._options import Options
from qlib.logs._parse import cells as _cells

SAMPLE_ROWS = 200
REMARK = "a total, heading or remark, not a record"
STRAY = "a stray cell outside the table"

_STAMP = re.compile(r"\d+[-/.]\d+[-/.]\d+[ T]\d\d?:\d\d")
_TOTAL = r"(?i)^\s*((grand |sub-?)?totals?|sum|summe|gesamt|average|mean)"


class Placing(NamedTuple):
    """The header's position if there is one, the first row of data, and the usual row's width."""

    header: int | None
    first: int
    width: int
    known: int


class Table(NamedTuple):
    """Cells indexed by row number, with the rows that are no records at all listed in `extra`.

    `extra` has the same columns as `cells`, and `reasons` one entry for each of its rows.
    """

    cells: pd.DataFrame
    extra: pd.DataFrame
    reasons: list[str]
    file: str = ""


def find_placing(rows: Sequence[Sequence[str]], options: Options) -> Placing | None:
    """Where the table lies among a page's first rows, or None if they are all empty."""
    filled = [sum(map(bool, row)) for row in rows]
    values = [sum(map(_cells.is_value, row)) for row in rows]
    if not any(filled):
        return None
    data = [index for index, count in enumerate(values) if count]
    later = data[len(data) // 2 :] or [filled.index(max(filled))]
    width = Counter(len(rows[index]) for index in later).most_common(1)[0][0]
    usual = Counter(filled[index] for index in later).most_common(1)[0][0]
    full = [index for index in data if 2 * filled[index] > usual]
    wanted = {_names.key(name) for name in options.columns.values() if isinstance(name, str)}
    candidates = []
    # Once rows of data have run on for a while, no header is still to come.
    for index, row in enumerate(rows[: full[40] if len(full) > 40 else None]):
        # A header may have a number or a date among its names, but a full stamp marks a record.
        mostly_names = index == 0 and 2 * values[0] < filled[0] and not any(map(_STAMP.match, row))
        if filled[index] and (not values[index] or mostly_names):
            known = sum(
                bool(_names.kinds(cell)) or _names.key(cell) in wanted for cell in row if cell
            )
            # A title or a label such as "Date:" has names too, but is narrower than the table.
            wide = 2 * filled[index] > usual or (known and len(row) == width and not row[0])
            in_time = 2 * sum(above < index for above in full) <= len(full)
            if known > 1 or (wide and in_time and not values[index]):
                candidates.append((known, filled[index], -index))
    if not candidates:
        return Placing(None, full[0] if full else 0, width, 0)
    known, _, before = max(candidates)
    return Placing(-before, 1 - before, width, known)


def headings(rows: Sequence[Sequence[str]], placing: Placing, width: int) -> list[str]:
    """Distinct names for `width` columns, taking in a row of units below the header."""
    names = [""] * width
    if placing.header is not None:
        names = [*(" ".join(name.split()) for name in rows[placing.header]), *names][:width]
        below = rows[placing.first] if placing.first < len(rows) else []
        if not any(map(_cells.is_value, below)):
            for position, cell in enumerate(below[:width]):
                if _names.key(cell) in SPELLINGS or re.search("mm?:ss|h:mm", cell):
                    names[position] += f" ({cell.strip('()[]')})"
    return unique([name or f"column {position}" for position, name in enumerate(names)])


def unique(names: Sequence[str]) -> list[str]:
    """Names with a mark after each repeat, which leaves what they announce unchanged."""
    seen: Counter[str] = Counter()
    marked = []
    for name in names:
        marked.append(name + "*" * seen[name])
        seen[name] += 1
    return marked


def tabulate(cells: pd.DataFrame, faults: dict[int, str], file: str) -> Table:
    """Drop a page's empty rows, and separate its totals, remarks and `faults` from its records."""
    empty = np.ones(len(cells), bool)
    for name in cells:
        if empty.any():
            trimmed = pc.utf8_trim_whitespace(pa.array(cells[name]))
            empty &= _cells.flags(pc.equal(trimmed, ""))
    cells = cells[~empty] if empty.any() else cells
    reasons = faults | dict.fromkeys(_remarks(cells), REMARK)
    if not reasons:
        return Table(cells, cells.iloc[:0], [], file)
    odd = cells.index.isin(list(reasons))
    return Table(cells[~odd], cells[odd], [reasons[row] for row in cells.index[odd]], file)


def _remarks(cells: pd.DataFrame) -> list[int]:
    """Row numbers of totals, repeated headers and lines of prose."""
    first = pa.array(cells.iloc[:, 0])
    pattern = rf"{_TOTAL}\s*:?\s*$|^\s*(#|\x{{feff}}?{re.escape(cells.columns[0])}\s*$)"
    suspect = _cells.flags(pc.match_substring_regex(first, pattern)).copy()
    if suspect.sum() > min(1000, max(10, len(cells) / 3)):
        suspect[:] = False
    suspect[:2] = suspect[-10:] = True
    found = []
    for number, *raw in cells[suspect].itertuples(name=None):
        row = [cell.strip() for cell in raw if cell.strip().lower() not in _cells.BLANKS]
        dated = any(re.match(r"\d+[-/.]\w+[-/.]\d", cell) for cell in row)
        labels = [cell for cell in row[:2] if not dated and re.match(rf"{_TOTAL}\b", cell)]
        # "Average" may be a class of customer, but then it recurs, and in rows that are full.
        total = labels and (len(row) < len(raw) or _occurs_once(cells, raw, labels[0]))
        if total or (row and all(map(_is_prose, row))):
            found.append(number)
    return found


def _occurs_once(cells: pd.DataFrame, row: list[str], label: str) -> bool:
    position = [cell.strip() for cell in row].index(label)
    return (cells.iloc[:, position] == row[position]).sum() == 1


def _is_prose(cell: str) -> bool:
    return not re.search(r"\d", cell) or bool(re.match(r"#|\(?\d+ (rows|records)", cell))
