"""The layout of the Technion's "Anonymous Bank" call logs (see docs/data.md)."""

from dataclasses import replace

import numpy as np
import pandas as pd

from qlib.logs import _names
from qlib.logs._decide.outcomes import ABANDONED, IGNORED, SERVED, read_outcomes
from qlib.logs._fold.aside import Faults
from qlib.logs._fold.timeline import Timeline, read_timeline
from qlib.logs._fold.visits import Visits
from qlib.logs._options import Options
from qlib.logs._parse import cells as _cells

_NEEDED = ("date", "vruentry", "vruexit", "qtime", "sertime", "outcome")


def bank_columns(cells: pd.DataFrame) -> dict[str, str] | None:
    """The headings that the bank's layout needs, if this table has that layout."""
    names = {_names.key(name): name for name in cells}
    if "arrival" in names or not names.keys() >= set(_NEEDED):
        return None
    return {key: names[key] for key in _NEEDED}


def read_bank(
    cells: pd.DataFrame, names: dict[str, str], faults: Faults, options: Options
) -> tuple[Timeline, Visits]:
    """Calls from vru_exit, q_time and ser_time, which are more reliable than the other clocks."""
    options.note(
        "This is the Technion bank layout: a caller joins the queue at vru_exit, waits q_time "
        "and talks for ser_time.",
        "layout",
    )
    # The date is that of entering the voice menu, which the caller may leave after midnight.
    date = _cells.text(cells[names["date"]]).to_pandas().str.removesuffix(".0")
    clocks = cells[[names["vruentry"], names["vruexit"]]].assign(date=date.array)
    roles = {"date": "date", "arrival": names["vruentry"], "start": names["vruexit"]}
    line = read_timeline(clocks, roles, faults, replace(options, time_format="%y%m%d"))
    arrival = line.times["start"]
    wait, talk = (_cells.numbers(cells[names[key]], options).values for key in ("qtime", "sertime"))
    faults.add(np.isnan(wait + talk), "q_time or ser_time cannot be read")
    outcome = read_outcomes(cells[names["outcome"]], "outcome", faults.kept, options)
    served = outcome == SERVED
    faults.add(outcome == IGNORED, "phantom call: nobody was on the line", expected=True)
    faults.add(
        (outcome == ABANDONED) & (wait == 0), "hung up before joining the queue", expected=True
    )
    faults.add(served & (talk == 0), "answered, but with no talk time", expected=True)
    faults.add(~served & (outcome != ABANDONED), "no outcome")
    answer = arrival + wait * 1e6
    end = answer + np.where(served, talk, 0) * 1e6
    return line, Visits(arrival, np.where(served, answer, np.nan), end, outcome)
