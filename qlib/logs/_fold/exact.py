"""Where a log has both stamps and the durations between them, which to believe."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from qlib._core.errors import QlibError
from qlib._time.units import UNITS
from qlib.logs import _names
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
        if "start" in line.times:
            exact |= _handling(cells, reading, visits, options)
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
    if "wrap" in lengths and not _ends_after_wrap_up(reading, line, lengths):
        end = end + np.where(served, np.nan_to_num(lengths["wrap"]), 0)
    _drop_unused(reading, line, exact, visits)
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
            for scale, values in _readings(cells[reading.spare[role]], options):
                # Minutes to two decimals are no better than stamps to the second.
                if (step >= _MINUTE or scale <= SECOND) and _refines(values, spans[role], step):
                    # One that belies its own stamps is a slip, and the stamps stand.
                    sound = (values >= 0) & (abs(values - spans[role]) <= 2 * step)
                    exact[role] = np.where(sound, values, np.nan)
                    reading.roles[role] = reading.spare[role]
                    break
    return exact


def _readings(column: pd.Series, options: Options) -> Iterator[tuple[float, np.ndarray]]:
    """Each unit that a column of durations could have, and the durations in it; in microseconds."""
    try:
        found = read_lengths(column, options)[0]
    except QlibError:
        return
    for unit in [found.unit] if found.unit else UNITS:
        scale = UNITS[unit].seconds * SECOND
        yield scale, np.round(found.values * scale)


def _refines(values: np.ndarray, span: np.ndarray, step: float) -> bool:
    values = values[:_EVIDENCE_ROWS]
    span = span[: len(values)]
    known = (values > 0) & ~np.isnan(span)
    values, span = values[known], span[known]
    if not len(values) or not 0.5 * span.sum() <= values.sum() <= 2 * span.sum():
        return False
    off_the_grid = abs(values / step - np.round(values / step)) > 0.01
    return bool(np.mean(abs(values - span) <= step) > 0.9 and off_the_grid.mean() > 0.3)


def _handling(cells: pd.DataFrame, reading: Reading, visits: Visits, options: Options) -> Times:
    """A column of handling time, if it runs on past the last stamp as wrap-up makes it."""
    name = reading.spare.get("service", "")
    if not _names.is_handling(name):
        return {}
    span = visits.end - visits.start
    for _, values in _readings(cells[name], options):
        known = (span > 0) & (values > 0)
        excess = (values - span)[known]
        if not known.any() or excess.sum() > 3 * span[known].sum():
            continue
        rounding = resolution([values], True) * SECOND + SECOND
        if np.mean(excess > rounding) > 0.3 and np.mean(excess >= -rounding) > 0.9:
            reading.roles["service"] = name
            return {"service": values}
    return {}


def _ends_after_wrap_up(reading: Reading, line: Timeline, lengths: Times) -> bool:
    """Whether the stamps of start and end take in the wrap-up already, as the talk time shows."""
    if not ({"start", "end"} <= line.times.keys() and "service" in lengths):
        return False
    wrapped = (lengths["wrap"] > 0) & (lengths["service"] > 0)
    room = (line.times["end"] - line.times["start"] - lengths["service"])[wrapped]
    if wrapped.any() and np.mean(room >= 0.9 * lengths["wrap"][wrapped]) > 0.9:
        del reading.roles["wrap"]
        return True
    return False


def _drop_unused(reading: Reading, line: Timeline, exact: Times, visits: Visits) -> None:
    if {"start", "end"} <= line.times.keys() and "service" not in exact:
        reading.roles.pop("service", None)
    if {"wait", "service"} <= exact.keys():
        left = visits.outcome == ABANDONED
        known = np.where(left, exact["wait"] > 0, exact["wait"] + exact["service"] >= 0)
        if (known | np.isnan(visits.end)).all():
            reading.roles.pop("end", None)
            reading.roles.pop("start", None)
