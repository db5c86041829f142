"""What a roster's user must be told: where it falls short, and where it pays for closed time."""

import numpy as np
import pandas as pd

from qlib._core.notes import Note
from qlib._core.words import chance
from qlib.planning._data.grid import DAY
from qlib.planning._shifts.choices import Calendar, Choices
from qlib.planning._staffing.brief import Brief
from qlib.planning._staffing.days import firsts

CODE = "roster_short"
_MOST_NAMED = 4
_NO_SHIFT, _NO_PEOPLE = "no shift covers this time", "too few people are available"


def runs_of(calendar: Calendar, labels: np.ndarray) -> list[np.ndarray]:
    """The intervals of each unbroken spell, within a day, that has one label other than zero."""
    changes = (np.diff(labels) != 0) | (np.diff(calendar.day) + np.diff(calendar.stretch) > 0)
    pieces = np.split(np.arange(len(labels)), firsts(np.r_[0, np.cumsum(changes)])[1:])
    return [piece for piece in pieces if labels[piece[0]]]


def when(start: pd.Timestamp, end: pd.Timestamp) -> str:
    """A spell in words, such as "Mon 07 Jan 09:00-11:00"."""
    return f"{start:%a %d %b %H:%M}-" + f"{end:%H:%M}".replace("00:00", "24:00")


def spells(calendar: Calendar, short: np.ndarray, reachable: np.ndarray) -> pd.DataFrame:
    """The table of `Roster.shortfalls`, from the agents `short` in each interval."""
    rows = [
        (
            *calendar.times(list(calendar.span(piece))),
            short[piece].max(),
            _NO_PEOPLE if reachable[piece[0]] else _NO_SHIFT,
        )
        for piece in runs_of(calendar, (short > 0) * (1 + reachable))
    ]
    return pd.DataFrame(rows, columns=["start", "end", "short", "cause"])


def out_of_reach(
    lacking: pd.DataFrame, plan: pd.DataFrame, short: np.ndarray, brief: Brief
) -> Note:
    """The note that no roster was enough, naming the worst spells."""
    worst = lacking.nlargest(_MOST_NAMED, "short").sort_index()
    named = [
        f"{when(start, end)} lacks up to {count} ({cause})"
        for start, end, count, cause in worst.itertuples(index=False)
    ]
    if others := len(lacking) - len(worst):
        named.append(f"and {others} more in `shortfalls`")
    text = (
        "No roster of these shifts was found to do all that was asked, so this is the nearest. It "
        f"is {short.sum() * brief.step / 3600:,.6g} hours short on the phones: {'; '.join(named)}. "
    )
    if "chance" in plan:
        text += f"The worst {brief.per}'s chance of the target is {chance(plan['chance'].min())}. "
    return Note(text + "Allow more starts, more people or another kind of shift.", CODE)


def closed_time(calendar: Calendar, choices: Choices, people: np.ndarray) -> list[Note]:
    """A note of the paid hours that fall outside the open intervals, if there are any."""
    table = choices.table
    inside = (calendar.opened @ choices.present) * calendar.step
    idle = people * np.round(table["end"] - table["start"] - inside) / 3600
    if not idle.any():
        return []
    days = calendar.times(np.unique(table["day"][idle > 0]) * DAY).strftime("%a %d %b")
    listed = ", ".join(days) if len(days) <= _MOST_NAMED else f"{len(days)} days"
    if calendar.round_the_clock:
        why = "shifts run past the ends of the time that is planned"
    else:
        why = "the day is shorter than a shift, or a shift's start takes it past the opening hours"
    text = (
        f"On {listed}, {why}. Such shifts are paid in full, so {idle.sum():,.6g} of the paid hours "
        "fall outside the plan's open intervals."
    )
    return [Note(text, "paid_while_closed", "info")]
