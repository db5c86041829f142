"""Where a log has both stamps and the durations between them, which to believe."""

import numpy as np
import pandas as pd

from qlib._core.errors import QlibError
from qlib._time.units import UNITS
from qlib.logs._decide.outcomes import ABANDONED, SERVED
from qlib.logs._decide.reading import Reading
from qlib.logs._fold.durations import read_lengths
from qlib.logs._fold.timeline import Timeline, Times, resolution
from qlib.logs._fold.visits import Visits
from qlib.logs._options import Options
from qlib.logs._parse.dates import SECOND

_EVIDENCE_ROWS = 2000
_MINUTE = 60 * SECOND


def prefer_durations(
    cells: pd.DataFrame,
    reading: Reading,
    line: Timeline,
    lengths: Times,
    visits: Visits,
    options: Options,
) -> Visits:
    """Rebuild the later times from durations that say more than the stamps, and add the wrap-up.

    A duration says more if it is finer than the stamps, or if the stamps also take in something
    else, such as a voice menu. The columns that were used in the end are left in `reading.roles`.
    """
    arrival, start, end, outcome = visits
    served, left = outcome == SERVED, outcome == ABANDONED
    exact = {}
    if line.dated and "end" in line.times and (reading.spare or lengths):
        step = resolution([v[:_EVIDENCE_ROWS] for v in line.times.values()], True) * SECOND
        exact = _finer(cells, reading, lengths, visits, step, options)
        if line.times.keys() == {"arrival", "end"} and _stamps_hold_more(lengths, visits):
            exact = {role: lengths[role] for role in ("wait", "service")}
    if "wait" in exact:
        joined = arrival + exact["wait"]
        start = np.where(np.isnan(start + joined), start, joined)
        end = np.where(left & (exact["wait"] > 0), joined, np.where(end < start, start, end))
    if "service" in exact:
        if "wait" not in exact:
            start = np.where(start < arrival, arrival, start)
        end = np.where(served & (start + exact["service"] >= start), start + exact["service"], end)
    elif "response" in exact:
        end = np.where(np.isnan(end + exact["response"]), end, arrival + exact["response"])
    if "wrap" in lengths and not _ends_after_wrap_up(cells, reading, line, lengths, options):
        end = end + np.where(served, np.nan_to_num(lengths["wrap"]), 0)
    _drop_unused_stamps(reading, exact, visits)
    return Visits(arrival, start, end, outcome)


def _stamps_hold_more(lengths: Times, visits: Visits) -> bool:
    """Whether a stay often differs from its wait and service by more than their rounding."""
    if not {"wait", "service"} <= lengths.keys():
        return False
    rounding = resolution([lengths["wait"], lengths["service"]], True) * SECOND
    served = visits.outcome == SERVED
    unexplained = (visits.end - visits.start - lengths["service"])[served]
    return bool(np.sum(abs(unexplained) > rounding + SECOND) > served.sum() / 10)


def _finer(
    cells: pd.DataFrame,
    reading: Reading,
    lengths: Times,
    visits: Visits,
    step: float,
    options: Options,
) -> Times:
    """The durations that agree with the stamps to within their rounding, and are finer."""
    arrival, start, end, _ = visits
    spans = {
        "wait": np.where(np.isnan(start), end, start) - arrival,
        "service": end - start,
        "response": end - arrival,
    }
    exact = {}
    for role in spans if step >= SECOND else ():
        if role in lengths and step >= _MINUTE and _refines(lengths[role], spans[role], step):
            exact[role] = lengths[role]
        elif role in reading.spare and not (role == "response" and np.isfinite(start).any()):
            column = cells[reading.spare[role]]
            scale = _refining_scale(column.iloc[:_EVIDENCE_ROWS], spans[role], step, options)
            if scale:
                values = np.round(read_lengths(column, options)[0].values * scale)
                # One that belies its own stamps is a slip, and the stamps stand.
                exact[role] = np.where(
                    (values >= 0) & (abs(values - spans[role]) <= 2 * step), values, np.nan
                )
                reading.roles[role] = reading.spare[role]
    return exact


def _refining_scale(column: pd.Series, span: np.ndarray, step: float, options: Options) -> float:
    """Microseconds in the unit at which a column refines the stamps; 0 if there is none."""
    try:
        found = read_lengths(column, options)[0]
    except QlibError:
        return 0.0
    for unit in [found.unit] if found.unit else UNITS:
        scale = UNITS[unit].seconds * SECOND
        # Minutes to two decimals are no better than stamps to the second.
        if (step >= _MINUTE or scale <= SECOND) and _refines(found.values * scale, span, step):
            return scale
    return 0.0


def _refines(values: np.ndarray, span: np.ndarray, step: float) -> bool:
    values = values[:_EVIDENCE_ROWS]
    span = span[: len(values)]
    known = (values > 0) & ~np.isnan(span)
    values, span = values[known], span[known]
    if not len(values) or not 0.5 * span.sum() <= values.sum() <= 2 * span.sum():
        return False
    off_the_grid = abs(values / step - np.round(values / step)) > 0.01
    return bool(np.mean(abs(values - span) <= step) > 0.9 and off_the_grid.mean() > 0.3)


def _ends_after_wrap_up(
    cells: pd.DataFrame, reading: Reading, line: Timeline, lengths: Times, options: Options
) -> bool:
    """Whether the stamps of start and end take in the wrap-up already, as the talk time shows."""
    if not ({"start", "end"} <= line.times.keys() and "service" in reading.spare and line.dated):
        return False
    talk = read_lengths(cells[reading.spare["service"]], options)[0]
    talked = talk.values * UNITS[talk.unit or options.duration_unit or "s"].seconds * SECOND
    wrapped = (lengths["wrap"] > 2 * SECOND) & (talked > 0)
    room = (line.times["end"] - line.times["start"] - talked - lengths["wrap"])[wrapped]
    if wrapped.any() and np.mean(room >= -SECOND) > 0.9:
        del reading.roles["wrap"]
        return True
    return False


def _drop_unused_stamps(reading: Reading, exact: Times, visits: Visits) -> None:
    if {"wait", "service"} <= exact.keys():
        left = visits.outcome == ABANDONED
        known = np.where(left, exact["wait"] > 0, exact["wait"] + exact["service"] >= 0)
        if (known | np.isnan(visits.end)).all():
            reading.roles.pop("end", None)
            reading.roles.pop("start", None)
