"""Whether each row counts the arrivals in an interval, and the parts of such a table's columns."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from qlib._core.errors import QlibError
from qlib.logs import _names
from qlib.logs._decide.columns import Casting, listing
from qlib.logs._decide.content import matches
from qlib.logs._options import Options
from qlib.logs._parse import cells as _cells
from qlib.logs._parse.dates import HOUR, SECOND
from qlib.logs._parse.stamps import read_stamps

_TIMES = ("arrival", "interval", "begin", "stamp")
_ODD_SECONDS = r"\d:\d\d:(?!00)\d\d"
_RANGE = r"(?i)^(?P<opens>.*\d:\d\d(?: ?[ap]m)?) ?(?:-|–|to) ?(?P<closes>\d\d?:\d\d(?: ?[ap]m)?)$"
_HALF_OF_DAY = r"(?i)[ap]m$"
_COUNTING = re.compile(
    r"\b(n|num|number|count|counts|cnt|total|volume|calls|contacts|arrivals|attendances?|visits"
    r"|visitors|patients|customers|requests|tickets|orders|offered|demand|hits|jobs)\b"
)
_NOT_ARRIVALS = re.compile(
    r"\b(id|no|index|avg|average|mean|max|min|rate|percent|pct|level|time|wait|waiting|length|size"
    r"|occupancy|occupied|census|present|beds|agents|staff|servers|queue|age|year|month|week|day"
    r"|weekday|hour|holiday|temp|temperature|outbound|departures|discharges)\b|%"
)
_EVIDENCE_ROWS = 2000


def holds_intervals(cast: Casting, options: Options) -> bool:
    """Whether rows are intervals. Asks if they seem so, but no column is clearly a count."""
    if cast.has("count") or _has_headed_counts(cast):
        return True
    if cast.is_tidy or cast.has("start", "wait", "response", "outcome"):
        return False
    tallies = [
        name for kind in ("served_count", "abandoned_count") for name in _tallies(cast, kind)
    ]
    tallies += [cast.roles[role] for role in ("served", "abandoned") if _counts_many(cast, role)]
    counted = bool(tallies) or ("count" in cast.found and "outcome" not in cast.found)
    of_a_customer = {"start", "outcome", "wait", "service", "talk", "response", "duration"}
    if not counted and (not of_a_customer.isdisjoint(cast.found) or cast.has("service")):
        return False
    if not tallies and _has_own_ends(cast):
        return False
    if tallies and "count" in cast.found and not cast.holding("stamp"):
        return True
    if not _evenly_spaced(cast, options):
        return False
    return counted or _cast_unknown_count(cast, options)


def cast_intervals(cast: Casting, options: Options) -> None:
    """The start of each interval, its counts and its mean or total times."""
    if not cast.has("served"):
        offered = [name for name in cast.found.get("count", []) if "offered" in name.lower()]
        cast.offer("count", offered if len(offered) == 1 else [])
        cast.take("count")
    cast.take("abandoned", "abandoned_count")
    cast.take("served", "served_count")
    if not cast.has("count", "served") and not _cast_unknown_count(cast, options):
        raise _which_count(cast, _whole_numbers(cast) or cast.free)
    cast.take("date", "date", "begin_date")
    if not cast.has("end"):
        cast.take("arrival", *_TIMES)
    time = cast.roles.get("arrival")
    if time and (cast.contents[time] == "clock" or _names.is_hour(time)):
        cast.offer("date", cast.holding("date"))
    if not cast.has("arrival"):
        cast.take("end", "interval_end", "end")
    if not cast.has("arrival", "end"):
        cast.offer("date", cast.holding("date") if cast.holding("clock") else [])
        cast.offer("arrival", _time_by_content(cast))
        cast.recast("date", "arrival")
    if not cast.has("hold", "wrap") and "service" in cast.given:
        cast.recast("service", "handling_time")
    if not cast.has("service"):
        cast.take("handling_time", "handling_time", "service", "total_handling")
    if not cast.has("handling_time"):
        cast.take("service", "mean_talk", "talk", "total_talk")
    if cast.has("service"):
        cast.take("hold")
        cast.take("wrap")
    if not cast.has("arrival", "end") and cast.free:
        raise QlibError(
            f"Which of {listing(cast.cells)} is the start of each interval? Name it, as in "
            f'columns="arrival:{cast.free[0]}".'
        )


def openings(cells: pd.DataFrame, name: str) -> pd.Series:
    """A column of times, with ranges such as 09:00-09:30 cut down to their starts.

    Some reports write AM or PM only at the close, in the same cell or in one just to its right.
    """
    opens, sample = cells[name], _cells.sample(cells[name])
    beside = [cells[other] for other in cells.columns[cells.columns.get_loc(name) + 1 :][:2]]
    # Zone offsets look like ranges too, but take two values at most.
    if len({cell[-7:].split("-")[-1] for cell in sample if re.match(_RANGE, cell)}) > 2:
        parts = opens.astype("str").str.strip().str.extract(_RANGE)
        opens, beside = parts["opens"].fillna(opens.astype("str")).rename(name), [parts["closes"]]
    closing = [column for column in beside if matches(_cells.sample(column), _HALF_OF_DAY)]
    if not closing or not matches(_cells.sample(opens), r"^\d\d?:\d\d$"):
        return opens
    closes = closing[0].astype("str").str.strip().str.lower()
    # An interval that closes at 12:00 opened in the other half of the day.
    afternoon = closes.str.endswith("pm") != closes.str.startswith("12:00")
    return opens.astype("str").str.strip() + np.where(afternoon, " PM", " AM")


def _has_headed_counts(cast: Casting) -> bool:
    """Whether a heading such as "Calls" counts arrivals. It can also be the size of a party."""
    cells, found = cast.cells, cast.found
    others = {
        kind: [name for name in names if name not in found.get("count", [])]
        for kind, names in found.items()
    }
    stamps = [name for kind in (*_TIMES, "date") for name in others.get(kind, [])]
    if "count" not in found:
        return False
    if not stamps and not cast.has("arrival"):
        # Counts alone are numbered slots, but a lone column of "arrivals" holds their times.
        return len(cells.columns) == 1 and "arrival" not in found
    if cast.has("start", "end", "wait", "response"):
        return False
    if "count" in cells and "outcome" in cells and "end" in cells:
        return not _cells.sample(cells["end"])
    if others.get("wait") and stamps and matches(_cells.sample(cells[stamps[0]]), _ODD_SECONDS):
        return False
    return not _has_own_ends(cast) if others.get("end") else not others.get("outcome")


def _has_own_ends(cast: Casting) -> bool:
    """Whether a column of ends is a customer's, and not just where the next interval opens."""
    ends = [cast.roles["end"]] if cast.has("end") else cast.found.get("end", [])
    starts = [cast.roles["arrival"]] if cast.has("arrival") else []
    starts += [name for kind in (*_TIMES, "date") for name in cast.found.get(kind, [])]
    starts = [name for name in starts if name not in cast.found.get("count", [])]
    if not (ends and starts):
        return bool(ends)
    opens, closes = (cast.cells[names[0]].iloc[:50].astype(str) for names in (starts, ends))
    return bool(closes.isin(opens).mean() <= 0.6)


def _tallies(cast: Casting, kind: str) -> list[str]:
    return [name for name in cast.found.get(kind, []) if cast.contents[name] == "number"]


def _counts_many(cast: Casting, role: str) -> bool:
    return cast.has(role) and cast.contents[cast.roles[role]] == "number"


def _time_by_content(cast: Casting) -> list[str]:
    """Under unknown headings, the first stamps, or else clock times, or else dates."""
    clocks = [name for name in cast.holding("clock") if not _names.kinds(name)]
    clocks = [
        name
        for name in clocks
        if not re.search(r"\b(avg|average|mean|max)\b", _names.english(name))
    ]
    return cast.holding("stamp") or clocks or cast.holding("date")


def _evenly_spaced(cast: Casting, options: Options) -> bool:
    """Whether the times step along a grid, and each comes once, or once for each queue."""
    named = [cast.roles[role] for role in ("arrival", "end") if role in cast.roles]
    named += [name for kind in (*_TIMES, "interval_end") for name in cast.found.get(kind, [])]
    hours = [name for name in named if _names.is_hour(name)]
    named = [name for name in named if cast.contents[name] in ("stamp", "clock", "date")]
    names = named or hours or _time_by_content(cast)
    if not names:
        return False
    head = cast.cells.iloc[:_EVIDENCE_ROWS]
    for dayfirst in (options.dayfirst, True, False):
        try:
            trial = replace(options, dayfirst=dayfirst, notes=[])
            times = read_stamps({"arrival": openings(head, names[0])}, trial)["arrival"].values
        except QlibError:
            continue
        if _on_a_grid(times * (HOUR if names is hours else 1), head, cast):
            return True
    return False


def _on_a_grid(times: np.ndarray, head: pd.DataFrame, cast: Casting) -> bool:
    distinct = np.unique(times[np.isfinite(times)])
    if len(distinct) < 3:
        return False
    steps, often = np.unique(np.diff(distinct), return_counts=True)
    step, share = steps[often.argmax()], often.max() / often.sum()
    if share < 0.5 or (step < 60 * SECOND and (share < 0.95 or len(distinct) < 20)):
        return False
    if np.mean(distinct % min(step, 900 * SECOND) == 0) < 0.9:
        return False
    # Customers with rounded stamps fall on a grid too, but in heaps that no label explains.
    labels = [name for name in head if cast.contents[name] in ("date", "word")]
    labels += [name for name in cast.headed("queue", "date") if name not in labels]
    labels = [name for name in labels if head[name].nunique() <= len(head) / 3]
    return bool(head[labels].assign(**{" time": times}).duplicated().mean() < 0.05)


def _whole_numbers(cast: Casting) -> list[str]:
    """The free columns that could be counts: whole numbers that vary, and are no running number."""
    names = []
    for name in cast.holding("number"):
        cells = _cells.sample(cast.cells[name].iloc[:200])
        if matches(cells, r"^\d+([.,]0+)?$") and not _NOT_ARRIVALS.search(_names.english(name)):
            steps = pd.to_numeric(pd.Series(cells), errors="coerce").diff().dropna()
            if _COUNTING.search(_names.english(name)) or not steps.isin([0, 1]).all():
                names.append(name)
    return names


def _cast_unknown_count(cast: Casting, options: Options) -> bool:
    names = _whole_numbers(cast)
    telling = [name for name in names if _COUNTING.search(_names.english(name))]
    says_arrival = cast.has("arrival") or "arrival" in cast.found
    if not names or (says_arrival and not telling and cast.headed("id")):
        return False
    if len(telling) != 1 and (len(cast.holding("number")) > 1 or says_arrival):
        raise _which_count(cast, telling or names)
    cast.offer("count", telling or names)
    if cast.has("count"):
        options.note(
            f"The times are evenly spaced, so {cast.roles['count']!r} was read as the number of "
            'arrivals in each interval. If each row is one customer, give layout="customer".',
            "counts",
            "info" if telling else "caution",
        )
    return cast.has("count")


def _which_count(cast: Casting, names: list[str]) -> QlibError:
    return QlibError(
        "Each row seems to be an interval of time. Name the column that counts its arrivals, one "
        f'of {listing(cast.cells[names])}, as in columns="count:{next(iter(names), "Calls")}". '
        'If each row is one customer, give layout="customer".'
    )
