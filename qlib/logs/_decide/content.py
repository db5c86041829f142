"""What a column seems to hold, from a sample of its cells. A heading alone can mislead."""

import re
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from qlib.logs import _names
from qlib.logs._decide.outcomes import FLAGS
from qlib.logs._options import Options
from qlib.logs._parse import cells as _cells

_CLOCK = r"^-?(\d+ days?,? \+?)?(\d+-)?\d*:\d\d"
_MIDNIGHT = r"[ t](0?0:00(:00)?|12:00(:00)? am)$"
_DATE = r"^(?!\d{1,3}(\.\d{3})+$).*(\d[-/.]\w+[-/.]\d+\.?$|[a-z]{3}.*\d{4})"
_NUMBERED_DATE = r"^(19|20)\d\d[01]\d[0-3]\d$|^[345]\d{4}(\.0)?$"


def content(column: pd.Series) -> str | None:
    """One of flag, word, clock, stamp, date, number and other; None if the column is empty."""
    cells = [cell.lower() for cell in _cells.sample(column)]
    mostly = partial(matches, cells)
    if not cells:
        return None
    if set(cells) <= FLAGS.keys():
        return "flag"
    if not mostly(r"\d") or mostly(r"^[a-z]+[-_ ]?\d+$"):
        return "word"
    if mostly(_CLOCK):
        return "clock"
    if mostly(r"\d:\d\d"):
        return "date" if all(re.search(_MIDNIGHT, cell) for cell in cells) else "stamp"
    if mostly(_DATE) or ("date" in _names.key(column.name) and mostly(_NUMBERED_DATE)):
        return "date"
    return "number" if mostly(r"^[-+]?[\d.,' ]+(e[-+]?\d+)?$") else "other"


def matches(cells: list[str], pattern: str) -> bool:
    """Whether a pattern is found in most of the cells."""
    return 2 * sum(map(bool, map(re.compile(pattern).search, cells))) > len(cells)


def holds_gaps(column: pd.Series, options: Options) -> bool:
    """Bare numbers are gaps, unless they are mostly in order or lie far from zero like dates."""
    if content(column) not in ("number", "flag"):
        return False
    values = pd.Series(_cells.numbers(column, options).values).dropna()
    steps = values.diff().dropna()
    steps = steps[steps != 0]
    in_order = len(steps) and max((steps > 0).mean(), (steps < 0).mean()) > 0.9
    return not (in_order or values.median() > 1e8 or 0 < values.std() < values.mean() / 500)


def holds_lengths(column: pd.Series) -> bool:
    """Whether the cells look like lengths of time, and not like flags or codes."""
    spelt = r"(?i)^pt?\d|\d ?([dhms]|ms|(day|hour|hr|min|sec)[a-z]*)(?![a-z])"
    return content(column) in ("clock", "number") or matches(_cells.sample(column), spelt)


def holds_whole_numbers(column: pd.Series) -> bool:
    """Whether most cells are whole numbers, perhaps with their thousands grouped."""
    cells = [cell for cell in _cells.sample(column) if not re.fullmatch(r"0([.,]0+)?", cell)]
    return not cells or matches(cells, r"^(\d+|[1-9]\d{0,2}([,.' ]\d{3})+)([.,]0+)?$")


def holds_unix_times(column: pd.Series) -> bool:
    """Whether the cells look like seconds or milliseconds since 1970."""
    return matches(_cells.sample(column), r"^1\d{9}(\d{3}|\.\d+)?$")


def names_events(column: pd.Series) -> bool:
    """Whether the cells say "arrival" and "departure", as in a log with a row for each event."""
    kinds = {kind for cell in set(_cells.sample(column)) for kind in _names.kinds(cell)}
    return "end" in kinds and bool(kinds & {"arrival", "begin"})


def numbered(cells: pd.DataFrame, names: list[str]) -> np.ndarray:
    """A number from 0 for each combination of these columns' values; -1 if the first is blank."""
    first, *others = (_labels(cells[name]).dictionary_encode() for name in names)
    codes = first.indices.fill_null(-1).to_numpy().astype(np.int64)
    blank = codes < 0
    for other in others:
        finer = codes * (len(other.dictionary) + 1) + other.indices.fill_null(-1).to_numpy() + 1
        codes = pd.factorize(finer)[0]
    return np.where(blank, -1, codes)


def _labels(column: pd.Series) -> pa.Array:
    """A column as text. Where cases are lettered A to Z, AA to AZ and so on, NA is one of them."""
    labels = _cells.plain_characters(_cells.text(column))
    if labels.null_count and pc.any(pc.is_in(labels, pa.array(["MZ", "NB"], labels.type))).as_py():
        called_na = pa.array(column.astype("string").eq("NA").fillna(False).to_numpy(bool))
        return pc.if_else(called_na, "NA", labels)
    return labels


def orderliness(who: np.ndarray, what: np.ndarray, least: int) -> float:
    """How clearly an identifier's rows open, or close, with a name that is rare elsewhere.

    Rows of one agent, or of one returning customer, have no such order. The result is the gap
    between the name's share of the first rows and its share of the rest; it is 0 unless that is
    large and beyond chance, in at least `least` identifiers.
    """
    known = (who >= 0) & (what >= 0)
    known &= np.bincount(who + 1)[who + 1] > 1
    if known.sum() < len(who) / 3:
        return 0.0
    who, what = who[known], what[known]
    for way in (1, -1):
        _, first = np.unique(who[::way], return_index=True)
        outer, rest = what[::way][first], np.delete(what[::way], first)
        if len(outer) < least or not len(rest):
            return 0.0
        usual = np.bincount(outer).argmax()
        gap, overall = np.mean(outer == usual) - np.mean(rest == usual), np.mean(what == usual)
        error = np.sqrt(overall * (1 - overall) * (1 / len(outer) + 1 / len(rest)))
        if gap == 1 or gap > max(0.45, 4.5 * error):
            return float(gap)
    return 0.0
