"""Rows that each tell of one leg of a call: a menu, a queue, a ringing desk, a transfer."""

import numpy as np
import pandas as pd

from qlib.logs._decide.content import numbered
from qlib.logs._decide.outcomes import ABANDONED, IGNORED, SERVED, UNFINISHED
from qlib.logs._decide.reading import Reading
from qlib.logs._fold.aside import Faults
from qlib.logs._fold.customers import NOT_INBOUND, read_rows
from qlib.logs._fold.folded import Folded, earliest, first_rows, latest
from qlib.logs._fold.rules import marked, obeying, outbound
from qlib.logs._fold.visits import Visits, assemble
from qlib.logs._layout import Rule
from qlib.logs._options import Options
from qlib.logs._parse import cells as _cells
from qlib.logs._parse.dates import SECOND

_DESTINATION = "Destination|To|Callee|Called|Target|Agent|Answered By|Leg Type|Segment Type|Type"
_MENU = Rule("menu", {_DESTINATION: r".*\b(ivr|menu|auto.?attendant|digital receptionist)\b.*"})
_WAITING = Rule("waiting", {_DESTINATION: r".*\b(queue|voicemail)\b.*"})
_HANDOVER = 2 * SECOND


def fold_legs(cells: pd.DataFrame, reading: Reading, faults: Faults, options: Options) -> Folded:
    """One visit for each call: from when it left the menus, with all that agents spent on it."""
    roles = reading.roles
    line, lengths, outcome = read_rows(cells, reading, faults, options)
    menu, waiting = marked(cells, reading, "menu"), marked(cells, reading, "waiting")
    if not reading.layout.rule:
        menu, waiting = obeying(cells, _MENU), obeying(cells, _WAITING)
    call = _calls(cells, reading)
    if "arrival" in line.times:
        parts = [np.nan_to_num(lengths[role]) for role in ("wait", "service") if role in lengths]
        length = np.sum(parts, axis=0) if parts else np.zeros(len(call))
        begin = line.times["arrival"] = _continued(line.times["arrival"], length, call)
        unrung = (outcome == SERVED) & (lengths.get("wait", np.nan) == 0) & ~waiting
        if "caller" in roles and call.max() == len(call) - 1 and "id" not in roles:
            call = _by_caller(cells[roles["caller"]], begin, length, menu | waiting | unrung)
        if "resource" in roles:
            desk = numbered(cells, [roles["resource"]])
            queued = begin >= earliest(begin, call, waiting)
            menu |= _machines(desk, outcome == SERVED, unrung & ~queued)
    # A menu or a queue that picks up is no answer, but its leg lasts as long as it "talks".
    outcome = np.where(menu | waiting, SERVED, outcome)
    legs = assemble(line.times, lengths, outcome, roles, options)
    if legs.shape == "departures":
        legs = legs._replace(arrival=np.fmin(legs.start, legs.end))
    faults.add(legs.outcome == IGNORED, "its outcome says that it is no visit", expected=True)
    faults.add(np.isnan(legs.arrival), "no arrival time")
    faults.add((legs.start < legs.arrival) | (legs.end < legs.start), "its times are out of order")
    call = np.where(faults.kept, call, -1)

    answered = (legs.outcome == SERVED) & ~menu & ~waiting
    was_answered = ~np.isnan(earliest(legs.arrival, call, answered))
    arrival = earliest(legs.arrival, call, ~menu)
    start = earliest(legs.start, call, answered)
    wrap = np.nan_to_num(lengths.get("wrap", 0.0))
    spent = np.where(answered, np.nan_to_num(legs.end + wrap - legs.start), 0)
    # Legs that run side by side, as when a whole group rings, must not count twice.
    handled = np.minimum(
        start + np.bincount(call + 1, spent)[call + 1], latest(legs.end + wrap, call, answered)
    )
    end = np.where(np.isnan(start), latest(legs.end, call, ~menu), handled)
    going_on = ~np.isnan(earliest(legs.arrival, call, legs.outcome == UNFINISHED))
    outcome = np.where(going_on, UNFINISHED, np.where(was_answered, SERVED, ABANDONED))

    opening = first_rows(call, legs.arrival == earliest(legs.arrival, call, faults.kept))
    faults.add(outbound(cells, reading, options)[opening], NOT_INBOUND, expected=True)
    faults.add(np.isnan(arrival), "the call never left the menus", expected=True)
    visits = Visits(arrival, start, np.where(going_on, np.nan, end), outcome)
    return Folded(line, visits, {}, first_rows(call, answered, ~menu))


def _calls(cells: pd.DataFrame, reading: Reading) -> np.ndarray:
    """A number for each row's call: by its identifier, or else a row with no time continues one."""
    roles = reading.roles
    timed = _cells.flags(_cells.text(cells[roles.get("arrival") or roles["end"]]).is_valid())
    if "id" not in roles:
        return np.cumsum(timed) - 1
    call = numbered(cells, [roles["id"]])
    call = np.where((call < 0) & timed, call.max() + 1 + np.arange(len(call)), call)
    return pd.Series(call).mask(call < 0).ffill().fillna(-1).to_numpy(np.int64)


def _continued(begin: np.ndarray, length: np.ndarray, call: np.ndarray) -> np.ndarray:
    """A leg with no time of its own begins when the one above it ends."""
    elapsed = np.cumsum(length) - length
    origin = pd.Series(begin - elapsed).groupby(call).ffill().to_numpy()
    return np.where(np.isnan(begin), origin + elapsed, begin)


def _by_caller(
    caller: pd.Series, begin: np.ndarray, length: np.ndarray, passes_on: np.ndarray
) -> np.ndarray:
    """Calls where no identifier joins the legs: a leg follows on from another of the same caller.

    It does so by beginning as that one ends, or while a menu or queue still `passes_on` the call.
    """
    who = numbered(caller.to_frame(), [str(caller.name)])
    order = np.lexsort((~passes_on, begin, who))
    who, begin, end = who[order], begin[order], (begin + length)[order]
    held_until = pd.Series(np.where(passes_on[order], end, -np.inf)).groupby(who).cummax()
    follows = begin[1:] <= held_until.to_numpy()[:-1] + _HANDOVER
    follows |= abs(begin[1:] - end[:-1]) <= _HANDOVER
    follows &= (who[1:] == who[:-1]) & (who[1:] >= 0)
    call = np.empty(len(who), np.int64)
    call[order] = np.concatenate([[0], np.cumsum(~follows)])
    return call


def _machines(desk: np.ndarray, answered: np.ndarray, at_once: np.ndarray) -> np.ndarray:
    """The legs of menus under any name: they answer without a ring, where people let it ring."""
    answers, instant = (np.bincount(desk + 1, rows) for rows in (answered, at_once))
    machine = (instant >= 0.95 * answers) & (answers > 0)
    if machine[answers > 0].all():
        return np.zeros(len(desk), bool)
    return machine[desk + 1] & (desk >= 0)
