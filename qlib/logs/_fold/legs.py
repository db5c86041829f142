"""Rows that each tell of one leg of a call: a menu, a queue, a ringing desk, a transfer."""

import numpy as np
import pandas as pd

from qlib._core.errors import QlibError
from qlib.logs import _names
from qlib.logs._decide.content import numbered
from qlib.logs._decide.outcomes import ABANDONED, IGNORED, SERVED, UNFINISHED
from qlib.logs._decide.reading import Reading
from qlib.logs._fold.aside import Faults
from qlib.logs._fold.customers import NOT_INBOUND, read_rows
from qlib.logs._fold.folded import Folded, earliest, first_rows, latest
from qlib.logs._fold.rules import marked, obeying, outbound
from qlib.logs._fold.timeline import Times
from qlib.logs._fold.visits import Visits, assemble
from qlib.logs._layout import Rule
from qlib.logs._options import Options
from qlib.logs._parse import cells as _cells
from qlib.logs._parse.dates import HOUR, SECOND

_DESTINATION = "Destination|To|Callee|Called|Target|Agent|Answered By|Leg Type|Segment Type|Type"
_MENU = Rule("menu", {_DESTINATION: r".*\b(ivr|menu|auto.?attendant|digital receptionist)\b.*"})
_WAITING = Rule("waiting", {_DESTINATION: r".*\b(queue|voicemail)\b.*"})
_EVIDENCE_ROWS = 50_000


def fold_legs(cells: pd.DataFrame, reading: Reading, faults: Faults, options: Options) -> Folded:
    """One visit for each call: from when it left the menus, with all that agents spent on it."""
    roles = reading.roles
    line, lengths, outcome = read_rows(cells, reading, faults, options)
    call = _calls(cells, reading)
    if "arrival" in line.times:
        line.times["arrival"] = _continued(line.times["arrival"], lengths, call)
    menu, waiting = marked(cells, reading, "menu"), marked(cells, reading, "waiting")
    if not reading.layout.rule:
        menu, waiting = obeying(cells, _MENU), obeying(cells, _WAITING)
    # A menu or a queue that picks up is no answer, but its leg lasts as long as it "talks".
    outcome = np.where(menu | waiting, SERVED, outcome)
    legs = assemble(line.times, lengths, outcome, roles, options)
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


def _continued(arrival: np.ndarray, lengths: Times, call: np.ndarray) -> np.ndarray:
    """A leg with no time of its own begins when the one above it ends."""
    parts = [np.nan_to_num(lengths[role]) for role in ("wait", "service") if role in lengths]
    spent = np.sum(parts, axis=0) if parts else np.zeros(len(call))
    elapsed = np.cumsum(spent) - spent
    origin = pd.Series(arrival - elapsed).groupby(call).ffill().to_numpy()
    return np.where(np.isnan(arrival), origin + elapsed, arrival)


def check_not_legs(
    cells: pd.DataFrame, reading: Reading, folded: Folded, faults: Faults, options: Options
) -> None:
    """Stop if rows that were read as customers follow on from one another, as legs do."""
    cells = cells.iloc[:_EVIDENCE_ROWS]
    spare = [name for name in cells if name not in reading.roles.values()]
    names = [name for name in spare if {"id", "call_id", "case_id"} & {*_names.kinds(name)}]
    for name in [reading.roles["id"]] if "id" in reading.roles else names[:4]:
        repeats, following = _following_on(cells, name, reading, folded, faults)
        if following < max(1, repeats / 2):
            continue
        cure = f'give layout="leg" and columns="id:{name}" to join them'
        if following >= max(2, len(cells) / 200):
            raise QlibError(
                f"{following:,} rows follow straight on from another with the same {name!r}. If "
                f"such rows are the legs of one call or stay, {cure}. If each row is a customer, "
                'give layout="customer".'
            )
        options.note(
            f"{following:,} row(s) follow straight on from another with the same {name!r}, and "
            f"count as customers of their own. If they are legs of one call, {cure}.",
            "repeated_ids",
            "caution",
        )
    _check_not_continuations(cells, reading)


def _following_on(
    cells: pd.DataFrame, name: str, reading: Reading, folded: Folded, faults: Faults
) -> tuple[int, int]:
    """How many rows repeat an identifier, and how many of those begin as the last one ends."""
    groups = [reading.roles[role] for role in ("run", "period") if role in reading.roles]
    who = numbered(cells, [name, *groups])
    arrival, _, end, _ = (values[: len(cells)] for values in folded.visits)
    arrival = np.where(np.isnan(arrival), end, arrival)
    rows = np.flatnonzero((who >= 0) & faults.kept[: len(cells)])
    rows = rows[np.lexsort((arrival[rows], who[rows]))]
    same = who[rows[1:]] == who[rows[:-1]]
    before, now = rows[:-1][same], rows[1:][same]
    pause = arrival[now] - end[before]
    if not folded.line.dated:
        close = pause == 0
    elif "call_id" in _names.kinds(name) or "case_id" in _names.kinds(name):
        close = np.where(np.isnan(pause), arrival[now] - arrival[before], pause) <= HOUR / 2
    else:
        # A customer who rings again does so a little later; a transfer leaves no pause.
        close = abs(pause) <= 5 * SECOND
    distinct = (
        ~cells.iloc[rows].astype(str).duplicated().to_numpy()[1:][same] if close.any() else True
    )
    return len(now), int(np.sum(close & distinct))


def _check_not_continuations(cells: pd.DataFrame, reading: Reading) -> None:
    """Some exports write a call's time on its first leg alone, and its caller on every one."""
    name = reading.roles.get("arrival")
    if name is None or reading.roles.keys().isdisjoint(("wait", "service")):
        return
    blank = np.flatnonzero(~_cells.flags(_cells.text(cells[name]).is_valid())[1:]) + 1
    if len(blank) < max(2, len(cells) / 50):
        return
    for other in cells:
        who = numbered(cells, [other])
        repeats = np.mean((who[blank] == who[blank - 1]) & (who[blank] >= 0))
        if repeats > 0.9 and np.mean(who[1:] == who[:-1]) < 0.7 and who.max() >= len(blank) / 2:
            raise QlibError(
                f"{len(blank):,} rows have no {name!r} and repeat the {other!r} above them. If "
                'they are further legs of that call, give layout="leg". To set them aside, give '
                'layout="customer".'
            )
