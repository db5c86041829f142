"""Rows that each tell of one visit, or of one leg of a call."""

import numpy as np
import pandas as pd

from qlib.logs import _names
from qlib.logs._decide.columns import OUTCOMES
from qlib.logs._decide.outcomes import (
    ABANDONED,
    BLANK,
    SERVED,
    STRANGE,
    WORDS,
    read_outcomes,
    stated_outcomes,
)
from qlib.logs._decide.reading import Reading
from qlib.logs._fold.aside import Faults
from qlib.logs._fold.durations import read_durations, read_lengths
from qlib.logs._fold.exact import prefer_durations
from qlib.logs._fold.folded import Folded
from qlib.logs._fold.rules import marked, outbound, set_aside_by_rule
from qlib.logs._fold.timeline import Timeline, Times, read_timeline
from qlib.logs._fold.visits import Visits, assemble
from qlib.logs._options import Options

NOT_INBOUND = "an outbound or internal call"


def fold_customers(
    cells: pd.DataFrame, reading: Reading, faults: Faults, options: Options
) -> Folded:
    """One visit from each row."""
    faults.add(outbound(cells, reading, options), NOT_INBOUND, expected=True)
    line, lengths, outcome = read_rows(cells, reading, faults, options)
    _forget_filler_waits(lengths, outcome)
    _recast_start_of_service(line, lengths, reading, options)
    visits = assemble(line.times, lengths, outcome, reading.roles, options)
    return Folded(line, prefer_durations(cells, reading, line, lengths, visits, options), {})


def fold_gaps(cells: pd.DataFrame, reading: Reading, faults: Faults, options: Options) -> Folded:
    """Departures from the gaps between them."""
    gaps = read_lengths(cells[reading.roles["gap"]], options)[0].values
    faults.add(np.isnan(gaps), "the gap is missing or cannot be read")
    faults.add(gaps < 0, "negative gap")
    options.note("The rows are gaps between departures; `end` is their running total.", "gaps")
    end, nothing = np.cumsum(np.where(faults.kept, gaps, 0)), np.full(len(gaps), np.nan)
    visits = Visits(nothing, nothing, end, np.zeros(len(gaps), int))
    return Folded(Timeline({"gap": gaps}, False, None), visits, {"gap": gaps})


def read_rows(
    cells: pd.DataFrame, reading: Reading, faults: Faults, options: Options
) -> tuple[Timeline, Times, np.ndarray]:
    """Each row's stamps, durations and stated outcome, with the parts of a duration added up."""
    roles = reading.roles
    stated = np.zeros(len(cells), bool)
    if "outcome" in roles:
        stated = stated_outcomes(cells[roles["outcome"]], options) != BLANK
    set_aside_by_rule(cells, reading, faults, stated)
    line = read_timeline(cells, roles, faults, options)
    lengths = read_durations(cells, roles, line, faults, options)
    outcome = np.full(len(cells), BLANK, np.int8)
    for word in WORDS[:3]:
        outcome[marked(cells, reading, word) & ~stated] = WORDS.index(word)
    timed = np.any([~np.isnan(times) for times in line.times.values()], axis=0)
    open_to_words = faults.kept & (timed | (reading.row == "leg")) & (outcome == BLANK)
    for role in OUTCOMES:
        if role in roles:
            usual = reading.layout.outcomes
            said = read_outcomes(cells[roles[role]], role, open_to_words, usual, options)
            faults.add(said == STRANGE, "its outcome is unknown (`outcomes=` can give its meaning)")
            said[said == STRANGE] = BLANK
            left = (outcome == SERVED) & (said == ABANDONED) & ~stated
            outcome = np.where((outcome == BLANK) | left, said, outcome)
    for role, values in lengths.items():
        faults.add(values < 0, f"negative {role} time".replace("wait time", "wait"))
        faults.add(line.dated & (values > 1e15), f"the {role} time is longer than thirty years")
    _add_up(line.times, lengths)
    if {"wait", "service"} <= lengths.keys() and "start" not in line.times:
        unplaced = np.isnan(lengths["wait"]) & (lengths["service"] > 0)
        faults.add(unplaced, "a service time, but no wait (write 0 for none)")
    lengths = {role: np.where(faults.kept, values, np.nan) for role, values in lengths.items()}
    return line, lengths, outcome


def _add_up(times: Times, lengths: Times) -> None:
    """The wait runs from the end of any menu through the ringing; handling takes in the hold."""
    if "menu" in lengths and "arrival" in times:
        times["arrival"] = times["arrival"] + np.nan_to_num(lengths.pop("menu"))
    if "ring" in lengths:
        ring = lengths.pop("ring")
        wait = lengths.get("wait", ring * np.nan)
        lengths["wait"] = np.where(np.isnan(wait), ring, wait + np.nan_to_num(ring))
    if "hold" in lengths and "service" in lengths:
        hold = np.nan_to_num(lengths.pop("hold"))
        lengths["service"] = lengths["service"] + np.where(lengths["service"] > 0, hold, 0)


def _forget_filler_waits(lengths: Times, outcome: np.ndarray) -> None:
    """A speed of answer of 0 for every caller who was not answered is no wait at all."""
    left = outcome == ABANDONED
    if "wait" in lengths and left.sum() >= 3 and "patience" not in lengths:
        wait = lengths["wait"]
        if not (wait[left] > 0).any() and (wait[~left] > 0).any():
            lengths["wait"] = np.where(left, np.nan, wait)


def _recast_start_of_service(
    line: Timeline, lengths: Times, reading: Reading, options: Options
) -> None:
    """A bare start and a service time are one server's services, if they follow without overlap."""
    roles = reading.roles
    if line.times.keys() != {"arrival"} or lengths.keys() != {"service"}:
        return
    named = "arrival" in options.columns or not roles.keys().isdisjoint(OUTCOMES)
    of_calls = any(
        word in _names.key(roles[r]) for r in ("arrival", "service") for word in ("call", "handl")
    )
    plain = "begin" in _names.kinds(roles["arrival"]) and "service" in _names.kinds(
        roles["service"]
    )
    if named or of_calls or not plain:
        return
    order = np.argsort(line.times["arrival"])
    start, service = line.times["arrival"][order], lengths["service"][order]
    # Stamps that were rounded can overlap a little.
    gaps = np.diff(start)
    if np.mean(gaps < 0.9 * service[:-1]) < 0.1 and np.mean(gaps < 4 * service[:-1]) > 0.5:
        line.times["start"] = line.times.pop("arrival")
        roles["start"] = roles.pop("arrival")
        options.note(
            f"{roles['start']!r} was read as the start of service, so the log has no arrivals. If "
            f'it is the arrival, give columns="arrival:{roles["start"]}".',
            "no_arrivals",
        )
