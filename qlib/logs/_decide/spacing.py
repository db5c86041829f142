"""Whether a table's times step along a grid, as those of intervals do."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from qlib._core.errors import QlibError
from qlib.logs import _names
from qlib.logs._decide.columns import Casting
from qlib.logs._decide.content import holds_unix_times, matches
from qlib.logs._options import Options
from qlib.logs._parse import cells as _cells
from qlib.logs._parse.dates import HOUR, SECOND
from qlib.logs._parse.stamps import read_stamps

TIME_KINDS = ("arrival", "interval", "begin", "stamp")
_RANGE = r"(?i)^(?P<opens>.*\d:\d\d(?: ?[ap]m)?) ?(?:-|–|to) ?(?P<closes>\d\d?:\d\d(?: ?[ap]m)?)$"
_HALF_OF_DAY = r"(?i)[ap]m$"
_EVIDENCE_ROWS = 2000


def openings(cells: pd.DataFrame, name: str) -> pd.Series:
    """A column of times, with ranges such as 09:00-09:30 cut down to their starts.

    Some reports write AM or PM only at the close, in the same cell or in one just to its right.
    """
    opens, sample = cells[name], _cells.sample(cells[name])
    beside = [cells[other] for other in cells.columns[cells.columns.get_loc(name) + 1 :][:2]]
    # Zone offsets look like ranges too, but take two values at most.
    if len({cell[-7:].split("-")[-1] for cell in sample if re.match(_RANGE, cell)}) > 2:
        parts = opens.astype("str").str.strip().str.extract(_RANGE)
        opens, beside = parts["opens"].fillna(opens.astype("str")).rename(name), [parts["closes"]]
    closing = [column for column in beside if matches(_cells.sample(column), _HALF_OF_DAY)]
    if not closing or not matches(_cells.sample(opens), r"^\d\d?:\d\d$"):
        return opens
    closes = closing[0].astype("str").str.strip().str.lower()
    # An interval that closes at 12:00 opened in the other half of the day.
    afternoon = closes.str.endswith("pm") != closes.str.startswith("12:00")
    return opens.astype("str").str.strip() + np.where(afternoon, " PM", " AM")


def time_by_content(cast: Casting) -> list[str]:
    """Under unknown headings, the first stamps, or else clock times, or else dates."""
    clocks = [name for name in cast.holding("clock") if not _names.kinds(name)]
    clocks = [
        name
        for name in clocks
        if not re.search(r"\b(avg|average|mean|max)\b", _names.english(name))
    ]
    return cast.holding("stamp") or clocks or cast.holding("date")


def evenly_spaced(cast: Casting, options: Options) -> bool:
    """Whether the times step along a grid, and each comes once, or once for each queue."""
    named = [cast.roles[role] for role in ("arrival", "end") if role in cast.roles]
    named += [name for kind in (*TIME_KINDS, "interval_end") for name in cast.found.get(kind, [])]
    hours = [name for name in named if _names.is_hour(name)]
    named = [
        name
        for name in named
        if cast.contents[name] in ("stamp", "clock", "date") or holds_unix_times(cast.cells[name])
    ]
    names = named or hours or time_by_content(cast)
    if not names:
        return False
    head, scale = cast.cells.iloc[:_EVIDENCE_ROWS], HOUR if names is hours else 1
    orders = [options.dayfirst] if options.dayfirst is not None else [True, False]
    trials = (replace(options, dayfirst=order) for order in orders)
    return any(
        _on_a_grid(scale * first_times(cast, names[0], trial), head, cast) for trial in trials
    )


def first_times(
    cast: Casting, name: str, options: Options, rows: int = _EVIDENCE_ROWS
) -> np.ndarray:
    """The first times of a column, as evidence only: all NaN if they raise a question."""
    column = openings(cast.cells.iloc[:rows], name)
    try:
        return read_stamps({"arrival": column}, replace(options, notes=[]))["arrival"].values
    except QlibError:
        return np.full(len(column), np.nan)


def _on_a_grid(times: np.ndarray, head: pd.DataFrame, cast: Casting) -> bool:
    distinct = np.unique(times[np.isfinite(times)])
    if len(distinct) < 3:
        return False
    steps, often = np.unique(np.diff(distinct), return_counts=True)
    step, share = steps[often.argmax()], often.max() / often.sum()
    if share < 0.5 or (step <= 60 * SECOND and share < 0.95):
        return False
    if step < 60 * SECOND and len(distinct) < 20:
        return False
    if np.mean(distinct % min(step, 900 * SECOND) == 0) < 0.9:
        return False
    # Customers with rounded stamps fall on a grid too, but in heaps that no label explains.
    labels = [name for name in head if cast.contents[name] in ("date", "word")]
    labels += [name for name in cast.headed("queue", "date") if name not in labels]
    labels = [name for name in labels if head[name].nunique() <= len(head) / 3]
    return bool(head[labels].assign(**{" time": times}).duplicated().mean() < 0.05)
