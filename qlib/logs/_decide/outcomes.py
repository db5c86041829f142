"""The words that logs use for how a visit ended."""

from typing import Any

import numpy as np
import pandas as pd

from qlib._core.errors import QlibError, one_of
from qlib.logs import _names
from qlib.logs._options import Options
from qlib.logs._parse import cells

WORDS = ("served", "abandoned", "unfinished", "ignore")
SERVED, ABANDONED, UNFINISHED, IGNORED, BLANK = range(5)

FLAGS = {
    **dict.fromkeys(["1", "1.0", "true", "t", "yes", "y", "x"], True),
    **dict.fromkeys(["0", "0.0", "false", "f", "no", "n"], False),
}
_USUAL = {
    SERVED: "served serviced answered answer agent handled completed complete connected done "
    "finished seen treated discharged admitted",
    ABANDONED: "abandoned abandon aband abandonment abandonedinqueue hang hangup hungup reneged "
    "renege missed unanswered noanswer notanswered lost gaveup lwbs leftwithoutbeingseen",
    UNFINISHED: "unfinished inprogress ongoing active open waiting queued inqueue inservice "
    "censored",
    IGNORED: "phantom",
}
_CODES = {word: code for code, words in _USUAL.items() for word in words.split()}


def read_outcomes(column: pd.Series, role: str, used: np.ndarray, options: Options) -> np.ndarray:
    """A code for each cell. `role` is "outcome", or the outcome that a 1 in the column stands for.

    An unknown word matters only in the rows marked `used`.
    """
    values, positions = cells.distinct(cells.text(column))
    known = dict(_CODES)
    if role == "outcome":
        role = next((k for k in _names.kinds(str(column.name)) if k in WORDS), role)
    if role != "outcome":
        yes = WORDS.index(role)
        known |= {_key(word): yes if flag else 1 - yes for word, flag in FLAGS.items()}
    for word, meaning in options.outcomes.items():
        if word in WORDS and meaning not in WORDS:
            word, meaning = meaning, word
        known[_key(word)] = WORDS.index(one_of("outcome", meaning, WORDS))
    words = values.to_pylist()
    codes = np.array([BLANK if w is None else known.get(_key(w), -1) for w in words], np.int8)
    found = codes[positions]
    unknown = (found < 0) & used
    if unknown.any():
        strange = [words[position][:40] for position in pd.unique(positions[unknown])[:8]]
        raise QlibError(
            f"Unknown outcome {', '.join(map(repr, strange))} in column {column.name!r}, first in "
            f"row {column.index[unknown.argmax()]:,}. Say whether each means served, abandoned, "
            f'unfinished or ignore, as in outcomes="{strange[0]}:served". If the column is not '
            'the outcome of a wait, give columns="outcome:none".'
        )
    return np.where(found < 0, BLANK, found)


def _key(word: Any) -> str:
    plain = str(word).strip().removesuffix(".0")
    return plain if plain.lstrip("-").isdigit() else _names.key(plain) or plain
