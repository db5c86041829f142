"""Rows that can be read and cannot be true: a mistyped date, an absurd duration or count.

A real log can be sparse, long, or heavy in its tail, so nothing here rests on size alone. A row
goes only if a wide and empty gap parts it from all the others. docs/set-aside.md has the rules.
"""

from functools import reduce
from typing import Any

import numpy as np

from qlib.logs._fold.aside import Faults
from qlib.logs._options import Options
from qlib.logs._parse.dates import DAY, HOUR

_YEAR = 365.25 * DAY
# A wrong year moves a row by at least a year, less the length of the log; likewise a month.
_NEARLY_A_YEAR = 300 * DAY
_NEARLY_A_MONTH = 20 * DAY
_FEW = 0.05
_ENOUGH_ROWS = 10


def outliers(
    times: tuple[np.ndarray, ...],
    dated: bool,
    rows: Any,
    faults: Faults,
    options: Options,
    heads: np.ndarray | None = None,
) -> None:
    """Set aside the rows whose `times`, such as arrival, start and end, the others belie.

    `rows` numbers them, in the order of the file. Where a customer has several rows, `heads` has
    the position of the one that stands for each, and they go together.
    """
    first, last = reduce(np.fmin, times), reduce(np.fmax, times)
    known = np.flatnonzero(faults.kept & ~np.isnan(first))
    if heads is not None:
        known = known[heads[known] == known]
    if len(known) < 3:
        return

    def set_aside(found: np.ndarray, reason: str) -> np.ndarray:
        mask = np.zeros(len(first), bool)
        mask[known[found]] = True
        faults.add(mask if heads is None else mask[heads], reason)
        # Unlike a cell that cannot be read, this is a judgement, which the user should see.
        if found.any():
            options.note(
                f"{found.sum():,} record(s) were set aside, the first at row "
                f"{rows[mask.argmax()]:,}: {reason}. `qlib.set_aside(log)` shows them.",
                "outlying_rows",
                "caution",
            )
        return known[~found]

    known = set_aside(
        _absurd_lengths(last[known] - first[known], first[known], dated),
        "it lasts far longer than any other visit, so a date or a duration is wrong",
    )
    if dated:
        known = set_aside(_wrong_year(first[known]), "its year is not that of the rows around it")
    far, doubtful = _far_from_the_rest(first[known], last[known], dated)
    if doubtful.any():
        options.note(
            f"{doubtful.sum():,} row(s) lie far in time from all the others, the first at row "
            f"{rows[known[doubtful.argmax()]]:,}. They were kept; check their dates.",
            "far_rows",
            "caution",
        )
    set_aside(far, f"its {'date' if dated else 'time'} is far from those of all the other rows")


def absurd_counts(columns: dict[str, Any], faults: Faults) -> None:
    """Set aside the intervals whose count or handling time is beyond all reason."""
    for name, ratio in (("count", 1000), ("handling_time", 100)):
        if name in columns and len(faults.kept) >= _ENOUGH_ROWS:
            values = np.asarray(columns[name])
            if values.dtype.kind == "m":
                values = values / np.timedelta64(1, "s")
            values = np.where(faults.kept, np.nan_to_num(values), 0)
            faults.add(
                _above_a_gap(values, ratio, max(2, len(values) // 200)),
                f"the {name.replace('_', ' ')} is over {ratio:,} times that of any other interval",
            )


def _absurd_lengths(lengths: np.ndarray, first: np.ndarray, dated: bool) -> np.ndarray:
    """A mask of the visits that last a year, or half a day, where no other comes near."""
    if lengths.max() <= (12 * HOUR if dated else 0):
        return np.zeros(len(lengths), bool)
    rows = len(lengths)
    absurd = np.zeros(rows, bool)
    if dated:
        absurd = _above_a_gap(lengths, 10, max(2, int(_FEW * rows)), least=360 * DAY)
    ordinary = lengths[~absurd & (lengths > 0)]
    if len(ordinary) < _ENOUGH_ROWS:
        return absurd
    # Lengths with a heavy tail, as those of computing jobs have, can be very far apart. For a
    # lognormal law this bound is 5.8 standard deviations out, and is passed once in 10^8 visits.
    median, upper = np.quantile(ordinary, [0.5, 0.9], method="lower")
    beyond_tail = median * min(upper / median, 1e6) ** 4.5
    # Plain numbers have no hours to go by, so such a visit must outlast the log many times over.
    least = max(beyond_tail, 12 * HOUR if dated else 10 * np.ptp(first[~absurd]))
    return absurd | _above_a_gap(np.where(absurd, 0, lengths), 30, max(2, rows // 200), least)


def _above_a_gap(values: np.ndarray, ratio: float, most: int, least: float = 0.0) -> np.ndarray:
    """A mask of up to `most` values, from `least` up, that are `ratio` times all the others."""
    most = min(most, (int(np.count_nonzero(values)) - 1) // 2)
    if most < 1:
        return np.zeros(len(values), bool)
    top = np.sort(np.partition(values, -most - 1)[-most - 1 :])
    above = top[1:][(top[1:] / ratio > top[:-1]) & (top[1:] >= least)]
    return values >= above.min(initial=np.inf)


def _in_order(times: np.ndarray) -> bool:
    """Whether the file runs forwards or backwards in time, but for a few rows and a few hours."""
    steps = np.diff(times)
    against = min(np.sum(steps < -DAY), np.sum(steps > DAY))
    return bool(against <= max(2, _FEW * len(steps)))


def _wrong_year(times: np.ndarray) -> np.ndarray:
    """A mask of the rows that would lie between their neighbours, were it not for the year.

    This finds a wrong year that falls inside a long log, or just beyond it.
    """
    wrong = np.zeros(len(times), bool)
    leaps = abs(np.diff(times)) > _NEARLY_A_YEAR
    suspects = np.flatnonzero(leaps[:-1] & leaps[1:]) + 1
    if not len(suspects) or not _in_order(times):
        return wrong
    before, own, after = times[suspects - 1], times[suspects], times[suspects + 1]
    middle, room = (before + after) / 2, abs(after - before) / 2
    mended = own - np.round((own - middle) / _YEAR) * _YEAR
    wrong[suspects] = (room < _NEARLY_A_MONTH) & (abs(mended - middle) <= room + 2 * DAY)
    # Dates that were sorted as text alternate between the years all the way down the file.
    return wrong & (wrong.sum() <= max(2, _FEW * len(times)))


def _far_from_the_rest(
    first: np.ndarray, last: np.ndarray, dated: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the rows at either end of a log that are surely astray, and of those that may be."""
    far, doubtful = np.zeros((2, len(first)), bool)
    if dated and np.ptp(first) < _NEARLY_A_MONTH:
        return far, doubtful
    order = np.argsort(first, kind="stable")
    # A gap is a time with nobody present, so a long stay that reaches the rest is part of it.
    gaps = first[order[1:]] - np.maximum.accumulate(last[order])[:-1]
    low, high = _bulk(first[order], gaps, dated)
    if high - low == len(first):
        return far, doubtful
    bulk = order[low:high]
    begins, ends = first[bulk[0]], first[bulk[-1]]
    usual = np.median(np.diff(np.unique(first[bulk]))) if ends > begins else 0.0
    in_order = dated and _in_order(first[np.sort(bulk)])
    # Each group runs outwards from the bulk, with the gap that comes before each of its rows.
    for group, before in ((order[:low][::-1], gaps[:low][::-1]), (order[high:], gaps[high - 1 :])):
        if not len(group):
            continue
        # A true period of observation is as busy as the others, and has its own place in the file.
        lonely = len(group) <= 2 or np.median(abs(np.diff(first[group]))) > 10 * usual
        inside = in_order & (group > bulk.min()) & (group < bulk.max())
        years_away = np.maximum.accumulate(before) > _NEARLY_A_YEAR
        same_season = (first[group] - begins + 2 * DAY) % _YEAR <= ends - begins + 4 * DAY
        if not dated:
            far[group] = lonely
        elif lonely:
            far[group] = years_away | (inside & (len(group) <= 2))
        else:
            far[group] = years_away & inside & same_season
        doubtful[group] = ~far[group]
    return far, doubtful


def _bulk(times: np.ndarray, gaps: np.ndarray, dated: bool) -> tuple[int, int]:
    """Where the log proper begins and ends among sorted times, leaving a few beyond a wide gap."""
    rows = len(times)
    few = min(max(2, int(_FEW * rows)), (rows - 1) // 3)
    # The middle of the log says how wide a gap can be and still be usual.
    middle = slice(few, rows - 1 - few)
    span = times[middle.stop] - times[few]
    if not dated:
        wide = gaps > (100 * span if rows >= _ENOUGH_ROWS and span else np.inf)
    else:
        wide = gaps > 20 * gaps[middle].max(initial=0)
        wide |= (rows >= _ENOUGH_ROWS) & (gaps > 5 * span)
        wide &= gaps > _NEARLY_A_MONTH
    below, above = np.flatnonzero(wide[:few]), np.flatnonzero(wide[middle.stop :])
    return int(below.max(initial=-1)) + 1, middle.stop + 1 + int(above.min(initial=few))
