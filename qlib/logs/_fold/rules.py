"""Rows that a layout's rules, or a column of directions, mark out."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from qlib.logs import _names
from qlib.logs._decide.columns import find
from qlib.logs._decide.groups import OUTBOUND
from qlib.logs._decide.outcomes import FLAGS
from qlib.logs._decide.reading import Reading
from qlib.logs._fold.aside import Faults
from qlib.logs._layout import Rule
from qlib.logs._options import Options
from qlib.logs._parse import cells as _cells


def marked(cells: pd.DataFrame, reading: Reading, means: str) -> np.ndarray:
    """A mask of the rows to which any of the layout's rules gives this meaning."""
    masks = [obeying(cells, rule) for rule in reading.layout.rule if rule.means == means]
    return np.any(masks, axis=0) if masks else np.zeros(len(cells), bool)


def obeying(cells: pd.DataFrame, rule: Rule) -> np.ndarray:
    """A mask of the rows that a rule applies to."""
    mask = np.ones(len(cells), bool)
    for patterns, wanted in ((rule.when, True), (rule.unless, False)):
        for headings, pattern in patterns.items():
            name = find(cells, headings.split("|"))
            if name is not None:
                mask &= _matching(cells[name], pattern) == wanted
            elif wanted or not rule.when:
                return np.zeros(len(cells), bool)
    return mask


def set_aside_by_rule(
    cells: pd.DataFrame,
    reading: Reading,
    faults: Faults,
    exempt: np.ndarray | None = None,
) -> None:
    """Set aside the rows that the layout says are no customers, unless they are `exempt`."""
    for rule in reading.layout.rule:
        if rule.means == "aside":
            mask = obeying(cells, rule)
            faults.add(mask if exempt is None else mask & ~exempt, rule.reason, expected=True)


def outbound(cells: pd.DataFrame, reading: Reading, options: Options) -> np.ndarray:
    """A mask of the calls that did not come in from outside, unless `where` asks for those."""
    mask = np.zeros(len(cells), bool)
    for rule in reading.layout.rule:
        if rule.means == "outbound" and not any(
            find(cells, [h]) in options.where for h in rule.when
        ):
            mask |= obeying(cells, rule)
    name = reading.roles.get("direction")
    if name is None or name in options.where:
        return mask
    words, codes = _cells.distinct(_cells.text(cells[name]))
    english = pd.Series([_names.english(word or "") for word in words.to_pylist()], dtype=str)
    if english[:-1].isin(FLAGS).all():
        # A column of yes and no, whose heading says for which direction.
        return mask | (english.map(FLAGS) == ("out" in _names.key(name))).to_numpy()[codes]
    return mask | english.str.fullmatch(OUTBOUND).to_numpy()[codes]


def with_blanks(cells: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """The cells, with a layout's own words for "nothing", such as -1, taken out of the times."""
    if not reading.layout.blank:
        return cells
    cells = cells.copy(deep=False)
    for role in reading.roles.keys() & {*_names.STAMPS, *_names.DURATIONS}:
        column = cells[reading.roles[role]]
        blank = pc.is_in(_cells.text(column), pa.array(reading.layout.blank, pa.large_string()))
        cells[reading.roles[role]] = column.mask(_cells.flags(blank))
    return cells


def _matching(column: pd.Series, pattern: str) -> np.ndarray:
    words, codes = _cells.distinct(_cells.text(column))
    words = _cells.plain_characters(words).fill_null("")
    if column.dtype.kind == "f":
        # A DataFrame holds whole numbers as floats if any is missing.
        words = pc.replace_substring_regex(words, r"\.0$", "")
    found = pc.match_substring_regex(words, rf"^(?:{pattern})\.?$", ignore_case=True)
    return _cells.flags(found)[codes]
