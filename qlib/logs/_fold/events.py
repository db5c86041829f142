"""Rows that each tell of one event: joining the queue, being answered, leaving."""

import numpy as np
import pandas as pd

from qlib._core.errors import QlibError
from qlib.logs._decide.content import numbered
from qlib.logs._decide.outcomes import (
    ABANDONED,
    ABANDONS,
    ARRIVES,
    ENDS,
    PASSES,
    SERVED,
    STARTS,
    UNFINISHED,
    event_meanings,
)
from qlib.logs._decide.reading import Reading
from qlib.logs._fold.aside import Faults
from qlib.logs._fold.customers import NOT_INBOUND
from qlib.logs._fold.folded import Folded, earliest, first_rows, latest
from qlib.logs._fold.rules import outbound, set_aside_by_rule
from qlib.logs._fold.timeline import read_timeline
from qlib.logs._fold.visits import Visits
from qlib.logs._options import Options
from qlib.logs._parse import cells as _cells
from qlib.logs._parse.dates import SECOND

# A caller whom a queue turns out, and who is back within this time, has gone on waiting.
_REJOINING = 120 * SECOND


def fold_events(cells: pd.DataFrame, reading: Reading, faults: Faults, options: Options) -> Folded:
    """One visit for each time that a customer joined a queue."""
    roles = reading.roles
    set_aside_by_rule(cells, reading, faults)
    event = _events(cells[roles["event"]], reading, faults, options)
    line = read_timeline(cells, roles, faults, options)
    time = line.times["arrival"]
    who = _whose(cells, reading, event)
    faults.add((who < 0) & (event == PASSES), "an event of no customer", expected=True)
    faults.add(who < 0, "no identifier")
    faults.add(np.isnan(time), "no time")
    visit = _visits(who, time, event, faults.kept, _REJOINING if line.dated else 0)

    arrival = earliest(time, visit, event == ARRIVES)
    start = earliest(time, visit, event == STARTS)
    gave_up = latest(time, visit, event == ABANDONS)
    end = np.fmax(latest(time, visit, event == ENDS), gave_up)
    # If the log records answers at all, whoever left without one hung up.
    unanswered = np.isnan(start) & ((event == STARTS).any() | ~np.isnan(gave_up))
    outcome = np.where(unanswered, ABANDONED, SERVED)
    outcome[np.isnan(start) & np.isnan(end)] = UNFINISHED

    faults.add(np.isnan(arrival) & (event == PASSES), "an event of no customer", expected=True)
    faults.add(np.isnan(arrival), "the customer's arrival is not in the log")
    heads = first_rows(visit, event == ARRIVES)
    faults.add(outbound(cells, reading, options)[heads], NOT_INBOUND, expected=True)
    added = {}
    if "resource" in roles:
        agent = _cells.text(cells[roles["resource"]]).take(first_rows(visit, event == STARTS))
        added["server"] = agent.to_pandas().mask(np.isnan(start)).array
    return Folded(line, Visits(arrival, start, end, outcome), added, heads)


def _events(column: pd.Series, reading: Reading, faults: Faults, options: Options) -> np.ndarray:
    """What each row's word stands for. A layout lists all the words that matter."""
    values, positions = _cells.distinct(_cells.text(column))
    words = values.to_pylist()[:-1]
    usual = reading.layout.outcomes
    meanings = event_meanings(words, usual | options.outcomes, guess=not usual)
    unknown = np.array([code is None for code in meanings] + [False])[positions] & faults.kept
    if unknown.any() and not usual:
        strange = [words[position][:40] for position in pd.unique(positions[unknown])[:12]]
        example = "ignore" if ARRIVES in meanings else "arrival"
        raise QlibError(
            f"Each row is an event, but {', '.join(map(repr, strange))} in column {column.name!r} "
            "is not known. Say whether each means arrival, start (of service), end, abandoned or "
            f'ignore, as in outcomes="{strange[0]}:{example}". If the rows are steps of a case, '
            'give layout="step".'
        )
    if ARRIVES not in meanings:
        raise QlibError(
            f"Each row is an event, but no word in column {column.name!r} is known to mean an "
            f'arrival. Say which does, as in outcomes="{next(iter(words), "Queued")}:arrival".'
        )
    return np.array([PASSES if code is None else code for code in [*meanings, None]])[positions]


def _whose(cells: pd.DataFrame, reading: Reading, event: np.ndarray) -> np.ndarray:
    """A number for each customer, or for each customer in each queue if all events name theirs."""
    roles = reading.roles
    names = [roles[role] for role in ("id", "period", "run") if role in roles]
    who = numbered(cells, names)
    if "queue" not in roles or cells[roles["queue"]].nunique() < 2:
        return who
    by_queue = numbered(cells, [*names, roles["queue"]])

    def explained(group: np.ndarray) -> int:
        arrived = ~np.isnan(earliest(np.zeros(len(group)), group, event == ARRIVES))
        return int(np.sum(arrived & (event != ARRIVES) & (event != PASSES)))

    return by_queue if explained(by_queue) >= 0.95 * explained(who) else who


def _visits(
    who: np.ndarray, time: np.ndarray, event: np.ndarray, kept: np.ndarray, rejoining: float
) -> np.ndarray:
    """A number for each row's visit, or -1. An identifier that comes back opens another."""
    rows = np.flatnonzero(kept)
    rows = rows[np.lexsort((event[rows], time[rows], who[rows]))]
    who, time, event = who[rows], time[rows], event[rows]
    opens = np.diff(who, prepend=-1) != 0
    telling = np.flatnonzero(event != PASSES)
    before, now = telling[:-1], telling[1:]
    stayed_away = (event[before] == ABANDONS) & (time[now] - time[before] > rejoining)
    was_served = (event[before] == ENDS) | (event[before] == STARTS)
    returns = (event[now] == ARRIVES) & (who[now] == who[before]) & (was_served | stayed_away)
    opens[now[returns]] = True
    visit = np.full(len(kept), -1)
    visit[rows] = np.cumsum(opens) - 1
    return visit
