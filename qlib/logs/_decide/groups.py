"""The columns that divide a log: into queues, into periods of observation, and by direction."""

import re

import numpy as np
import pandas as pd

from qlib._core.errors import QlibError
from qlib.logs import _names
from qlib.logs._decide.columns import Casting
from qlib.logs._decide.content import numbered
from qlib.logs._options import Options
from qlib.logs._parse import cells as _cells
from qlib.logs._parse.dates import HOUR
from qlib.logs._parse.stamps import read_stamps

OUTBOUND = r"(o|out|outbound|outgoing|outward|internal|dialled|dialed)\b.*"
INBOUND = r"(i|in|inbound|incoming|inward)\b.*"

_MOST_QUEUES = 500


def cast_groups(cast: Casting, row: str, options: Options) -> None:
    """Find the columns of queues, periods and directions, where they divide anything."""
    if cast.is_tidy or row == "step":
        return
    queues = [name for name in cast.headed("queue") if _names_queues(cast, name, row)]
    cast.offer("queue", queues or (_queues_of_intervals(cast) if row == "interval" else []))
    if cast.has("queue") and row != "event" and cast.cells[cast.roles["queue"]].nunique() < 2:
        del cast.roles["queue"]
    cast.offer("period", _periods(cast, options))
    cast.offer("direction", [name for name in cast.holding("word") if _tells_direction(cast, name)])
    if row != "interval":
        flags = [name for name in cast.headed("direction") if cast.contents[name] == "flag"]
        cast.offer(
            "direction", [name for name in flags if re.search("bound|ing$", _names.key(name))]
        )


def periods_of(cells: pd.DataFrame, name: str) -> np.ndarray:
    """A number from 0 for each row's period. A blank belongs to the period above it."""
    periods = pd.Series(numbered(cells, [name]))
    return periods.mask(periods < 0).ffill().fillna(0).to_numpy(int)


def _names_queues(cast: Casting, name: str, row: str) -> bool:
    """Beside a customer, a small number under "Queue" may be its length."""
    holds = cast.contents[name]
    lengths = holds in ("number", "flag") and _names.key(name) == "queue" and row == "customer"
    named = holds in ("word", "other", "number", "flag") and not lengths
    return named and cast.cells[name].iloc[:20_000].nunique() <= _MOST_QUEUES


def _queues_of_intervals(cast: Casting) -> list[str]:
    """If each interval comes several times, the label that tells its rows apart."""
    times = [cast.roles[role] for role in ("date", "arrival", "end") if role in cast.roles]
    head = cast.cells.iloc[:20_000]
    if not times or head.duplicated(times).mean() < 0.2:
        return []
    labels = [name for name in cast.holding("word", "other") if not cast.headed("date").count(name)]
    apart = [name for name in labels if head.duplicated([*times, name]).mean() < 0.02]
    return [name for name in apart if not _are_weekdays(head[name])]


def _are_weekdays(column: pd.Series) -> bool:
    days = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
    return all(cell.lower().startswith(days) for cell in _cells.sample(column))


def _tells_direction(cast: Casting, name: str) -> bool:
    words = pd.Series(_cells.sample(cast.cells[name], 5000), dtype=str).drop_duplicates()
    if len(words) > 12:
        return False
    words = words.map(_names.english).astype(str)
    if "direction" in _names.kinds(name):
        # Through a gate or a door, those who go "out" queue as well.
        inward = words.str.fullmatch(INBOUND).any() and _names.speaks_of_calls(cast.cells)
        return bool(inward or words.str.match("inbound|incoming|outbound|outgo").any())
    return bool(words.str.match("inbound|incoming").any() & words.str.match("outbound|outgo").any())


def _periods(cast: Casting, options: Options) -> list[str]:
    """A column that keeps one value through each of several spells of observation."""
    times = [cast.roles[role] for role in _names.STAMPS if role in cast.roles]
    named = [name for name in cast.headed("period") if _runs(cast.cells[name]) is not None]
    # A web server's sessions are visitors, each of a few rows; a period has many.
    named = [name for name in named if 1 < cast.cells[name].nunique() <= len(cast.cells) / 3]
    if named or not times or cast.has(*_names.DATES) or cast.contents[times[0]] != "clock":
        return named
    try:
        clock = read_stamps({"arrival": cast.cells[times[0]]}, options)["arrival"].values
    except QlibError:
        return []
    goes_back = np.flatnonzero(np.diff(clock) < -2 * HOUR) + 1
    if not len(goes_back):
        return []
    changes = {name: _runs(cast.cells[name]) for name in cast.holding("word", "number", "flag")}
    return [
        name
        for name, rows in changes.items()
        if rows is not None and len(rows) < len(clock) / 3 and np.isin(goes_back, rows).all()
        # Numbers such as 240313 under "Date" are dates in a layout that the user must give.
        if "date" not in _names.kinds(name) or max(map(len, _cells.sample(cast.cells[name]))) != 6
    ]


def _runs(column: pd.Series) -> np.ndarray | None:
    """The rows at which a column takes a new value, if it never goes back to an old one."""
    steps = np.diff(periods_of(column.to_frame(), str(column.name)))
    return None if (steps < 0).any() else np.flatnonzero(steps) + 1
