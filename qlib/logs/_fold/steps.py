"""Rows that each tell of one step of a case, or of the start or completion of one."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from qlib.logs._decide.content import numbered
from qlib.logs._decide.outcomes import BLANK, IGNORED, SERVED, UNFINISHED, stated_outcomes, word_key
from qlib.logs._decide.reading import Reading
from qlib.logs._fold.aside import Faults
from qlib.logs._fold.durations import read_durations
from qlib.logs._fold.folded import Folded, earliest, first_rows, latest
from qlib.logs._fold.outliers import outliers
from qlib.logs._fold.rules import set_aside_by_rule
from qlib.logs._fold.timeline import Timeline, read_timeline
from qlib.logs._fold.visits import Visits
from qlib.logs._options import Options
from qlib.logs._parse import cells as _cells

OPENS, CLOSES, ABORTS, NEITHER = range(4)

# The transitions of the XES standard's lifecycle, and plain words for the two that matter most.
_TRANSITIONS = {
    OPENS: "start started begin began in enter entry arrival",
    ABORTS: "ateabort piabort abort aborted",
    NEITHER: "schedule scheduled assign assigned reassign suspend suspended resume resumed "
    "withdraw autoskip manualskip",
}
_MEANINGS = {word: code for code, words in _TRANSITIONS.items() for word in words.split()}


class Steps(NamedTuple):
    """For each row, its case's number and its step's times. `stands` marks one row a step."""

    line: Timeline
    case: np.ndarray
    start: np.ndarray
    end: np.ndarray
    stands: np.ndarray


def find_steps(cells: pd.DataFrame, reading: Reading, faults: Faults, options: Options) -> Steps:
    """The steps of an event log, with starts and completions paired where they have a row each."""
    roles = reading.roles
    set_aside_by_rule(cells, reading, faults)
    line = read_timeline(cells, roles, faults, options)
    nothing = np.full(len(cells), np.nan)
    start, end = (line.times.get(role, nothing) for role in ("start", "end"))
    if "service" in roles:
        end = start + read_durations(cells, roles, line, faults, options).get("service", nothing)
    case = numbered(cells, [roles[role] for role in ("id", "run") if role in roles])
    faults.add(case < 0, "no case")
    faults.add(~_cells.flags(_cells.text(cells[roles["station"]]).is_valid()), "no activity")
    faults.add(np.isnan(start) & np.isnan(end), "no time")
    faults.add(end < start, "negative service time: it ends before it starts")
    outliers((start, end), line.dated, cells.index, faults, options)
    stands = faults.kept
    if "lifecycle" in roles and not {"start", "end"} <= line.times.keys():
        start, end, stands = _paired(cells, reading, np.fmax(start, end), faults.kept)
    times = tuple(np.where(stands, values, np.nan) for values in (start, end))
    outliers(times, line.dated, cells.index, faults, options)
    stands = stands & faults.kept
    if np.isnan(start).all():
        options.note("The log has only the completion of each step.", "completions_only")
    elif (unclosed := stands & np.isnan(end)).any() and not np.isnan(end).all():
        options.note(
            f"{unclosed.sum():,} step(s) start and never complete, the first at row "
            f"{cells.index[unclosed.argmax()]:,}.",
            "open_steps",
        )
    return Steps(line, case, start, end, stands)


def fold_steps(cells: pd.DataFrame, reading: Reading, faults: Faults, options: Options) -> Folded:
    """One stay for each case, from its first recorded time to its last."""
    said = stated_outcomes(cells[reading.roles["station"]], options)
    faults.add(said == IGNORED, "`outcomes` says to ignore its activity", expected=True)
    line, case, start, end, stands = find_steps(cells, reading, faults, options)
    kept = faults.kept
    arrival = earliest(np.fmin.reduce([start, end, *line.times.values()]), case, kept)
    last = latest(np.fmax.reduce([start, end, *line.times.values()]), case, kept)
    under_way = latest(start, case, stands & np.isnan(end)) >= last
    under_way &= not np.isnan(end).all()
    # The last activity that `outcomes` names says how the case ended.
    time, named = np.fmax(start, end), kept & (said != BLANK)
    stated = latest(said.astype(float), case, named & (time == latest(time, case, named)))
    outcome = np.where(np.isnan(stated), np.where(under_way, UNFINISHED, SERVED), stated).astype(
        int
    )
    under_way = outcome == UNFINISHED
    visits = Visits(arrival, np.full(len(case), np.nan), np.where(under_way, np.nan, last), outcome)
    task = _cells.natural(cells[reading.roles["id"]], label=True)
    return Folded(line, visits, {"task": task}, first_rows(case, kept))


def _paired(
    cells: pd.DataFrame, reading: Reading, time: np.ndarray, kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each step's start and end, on the row of its completion or else of its start."""
    roles = reading.roles
    words, codes = _cells.distinct(_cells.text(cells[roles["lifecycle"]]))
    meanings = [_MEANINGS.get(word_key(word), CLOSES) for word in words.to_pylist()]
    transition = np.where(kept, np.array(meanings)[codes], NEITHER)
    names = [roles[role] for role in ("id", "run", "station") if role in roles]
    opened, closed = _first_in_first_out(numbered(cells, names), time, transition)
    if "resource" in roles and len(opened):
        # Two people can be at one activity of a case at once; but one may also finish another's.
        finer = _first_in_first_out(numbered(cells, [*names, roles["resource"]]), time, transition)
        if len(finer[0]) == len(opened):
            opened, closed = finer
    start, end = np.where(transition == OPENS, time, np.nan), np.full(len(time), np.nan)
    stands = (transition == OPENS) | (transition == CLOSES)
    stands[closed], stands[opened] = True, False
    start[closed] = time[opened]
    end[stands & (transition != OPENS)] = time[stands & (transition != OPENS)]
    return start, end, stands


def _first_in_first_out(
    group: np.ndarray, time: np.ndarray, transition: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rows of matching starts and closes: each close takes its group's oldest open start."""
    rows = np.flatnonzero(transition != NEITHER)
    rows = rows[np.lexsort((transition[rows], time[rows], group[rows]))]
    group, opens = group[rows], transition[rows] == OPENS
    balance = pd.Series(np.where(opens, 1, -1)).groupby(group, sort=False).cumsum()
    # Each new low below zero in starts minus closes is a close that found nothing open.
    orphans = -balance.groupby(group, sort=False).cummin().clip(upper=0)
    before = orphans.groupby(group, sort=False).shift(fill_value=0)
    closes = ~opens & (orphans == before).to_numpy()
    rank = pd.Series(opens).groupby(group, sort=False).cumsum().to_numpy()
    matched = np.bincount(group[closes], minlength=group.max(initial=0) + 1)
    return rows[opens & (rank <= matched[group])], rows[closes]
