"""Whether each row counts the arrivals in an interval, and the parts of such a table's columns."""

import re

import numpy as np
import pandas as pd

from qlib._core.errors import QlibError
from qlib.logs import _names
from qlib.logs._decide.columns import Casting, listing
from qlib.logs._decide.content import holds_unix_times, matches
from qlib.logs._decide.spacing import TIME_KINDS, evenly_spaced, first_times, time_by_content
from qlib.logs._options import Options
from qlib.logs._parse import cells as _cells
from qlib.logs._parse.dates import SECOND

_ODD_SECONDS = r"\d:\d\d:(?!00)\d\d"
_OFFERED = re.compile("(?i)offered|inbound|incoming")
_COUNTING = re.compile(
    r"\b(n|num|number|count|counts|cnt|total|volume|calls|contacts|arrivals|attendances?|visits"
    r"|visitors|patients|customers|requests|tickets|orders|offered|demand|hits|jobs)\b"
)
_PERSONAL = re.compile(r"^((customer|patient|client) )?(name|age|gender|sex)$")
_NOT_ARRIVALS = re.compile(
    r"\b(id|no|index|avg|average|mean|max|min|rate|percent|pct|level|time|wait|waiting|length|size"
    r"|occupancy|occupied|census|present|beds|agents|staff|servers|queue|age|year|month|week|day"
    r"|weekday|hour|holiday|temp|temperature|outbound|departures|discharges)\b|%"
)


def holds_intervals(cast: Casting, options: Options) -> bool:
    """Whether rows are intervals. Asks if they seem so, but no column is clearly a count."""
    if cast.has("count") or _has_headed_counts(cast, options):
        return True
    if cast.is_tidy or cast.has("start", "wait", "response", "outcome"):
        return False
    tallies = [
        name for kind in ("served_count", "abandoned_count") for name in _tallies(cast, kind)
    ]
    tallies += [cast.roles[role] for role in ("served", "abandoned") if _counts_many(cast, role)]
    # Beside true stamps, small numbers under "Entered" or "Received" are no times.
    arrived = [
        n for n in _tallies(cast, "arrival") if cast.holding("stamp") and n in _whole_numbers(cast)
    ]
    counted = bool(tallies or arrived) or "count" in cast.found
    # A wait alone may be one that was read off a board every half hour.
    of_a_customer = {"start", "outcome", "service", "talk", "response", "duration"}
    if not counted and (not of_a_customer.isdisjoint(cast.found) or cast.has("service")):
        return False
    if not tallies and _has_own_ends(cast, options):
        return False
    if tallies and (
        "interval" in cast.found or ("count" in cast.found and not cast.holding("stamp"))
    ):
        return True
    if not evenly_spaced(cast, options):
        return False
    if "count" not in cast.found:
        cast.offer("count", arrived)
    if counted or _cast_unknown_count(cast, options):
        return True
    measures = [name for name in _measures(cast) if name not in cast.headed("label")]
    if measures and "arrival" not in cast.found and not options.lone_time and not cast.headed("id"):
        raise QlibError(
            f"The times are evenly spaced, but none of {listing(cast.cells[measures])} seems to "
            "count arrivals, and qlib cannot work from averages or numbers present. Export the "
            "arrivals in each interval, or name their column as `count` in `columns=`. If each "
            'row is one customer, give layout="customer".'
        )
    return False


def cast_intervals(cast: Casting, options: Options) -> None:
    """The start of each interval, its counts and its mean or total times."""
    if not cast.has("served"):
        offered = [name for name in cast.found.get("count", []) if _OFFERED.search(name)]
        cast.offer("count", offered if len(offered) == 1 else [])
        cast.take("count")
    # Beside the calls offered, those answered and abandoned only add detail.
    take = cast.take_any if cast.has("count") else cast.take
    take("abandoned", "abandoned_count")
    take("served", "served_count")
    if not cast.has("count", "served") and not _cast_unknown_count(cast, options):
        raise _which_count(cast, _whole_numbers(cast) or cast.free)
    cast.take("date", "date", "begin_date")
    if not cast.has("end"):
        cast.take("arrival", *TIME_KINDS)
    time = cast.roles.get("arrival")
    if time and (cast.contents[time] == "clock" or _names.is_hour(time)):
        cast.offer("date", cast.holding("date"))
    if not cast.has("arrival"):
        cast.take("end", "interval_end", "end")
    if not cast.has("arrival", "end"):
        cast.offer("date", cast.holding("date") if cast.holding("clock") else [])
        cast.offer("arrival", time_by_content(cast))
        cast.recast("date", "arrival")
    if not cast.has("hold", "wrap") and "service" in cast.given:
        cast.recast("service", "handling_time")
    if not cast.has("service"):
        cast.take("handling_time", "handling_time", "service", "total_handling")
    if not cast.has("handling_time"):
        cast.take("service", "mean_talk", "talk", "total_talk")
    if cast.has("service"):
        cast.take_any("hold")
        cast.take_any("wrap")
    if not cast.has("arrival", "end") and cast.free:
        raise QlibError(
            f"Which of {listing(cast.cells)} is the start of each interval? Name it, as in "
            f'columns="arrival:{cast.free[0]}".'
        )


def _has_headed_counts(cast: Casting, options: Options) -> bool:
    """Whether a heading such as "Calls" counts arrivals. It can also be the size of a party."""
    cells, found = cast.cells, cast.found
    others = {
        kind: [name for name in names if name not in found.get("count", [])]
        for kind, names in found.items()
    }
    stamps = [name for kind in (*TIME_KINDS, "date") for name in others.get(kind, [])]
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
    return not _has_own_ends(cast, options) if others.get("end") else not others.get("outcome")


def _has_own_ends(cast: Casting, options: Options) -> bool:
    """Whether a column of ends is a customer's, and not just where the next interval opens."""
    ends = [cast.roles["end"]] if cast.has("end") else cast.found.get("end", [])
    starts = [cast.roles["arrival"]] if cast.has("arrival") else []
    starts += [name for kind in (*TIME_KINDS, "date") for name in cast.found.get(kind, [])]
    starts = [name for name in starts if name not in cast.found.get("count", [])]
    if not (ends and starts):
        return bool(ends)
    opens, closes = (cast.cells[names[0]].iloc[:50].astype(str) for names in (starts, ends))
    if closes.isin(opens).mean() > 0.6:
        return False
    # An interval may also close just short of the next, as 09:29:59 does.
    first, last = (first_times(cast, names[0], options) for names in (starts, ends))
    short = np.isin(last + SECOND, first) | np.isin(last + 60 * SECOND, first)
    return not (short.mean() > 0.8 and pd.Series(last - first).nunique() <= 2)


def _tallies(cast: Casting, kind: str) -> list[str]:
    return [name for name in cast.found.get(kind, []) if cast.contents[name] == "number"]


def _counts_many(cast: Casting, role: str) -> bool:
    return cast.has(role) and cast.contents[cast.roles[role]] == "number"


def _measures(cast: Casting) -> list[str]:
    """The free columns of numbers that are not times."""
    numbers = [name for name in cast.holding("number") if not _names.is_hour(name)]
    return [name for name in numbers if not holds_unix_times(cast.cells[name])]


def _whole_numbers(cast: Casting) -> list[str]:
    """The free columns that could be counts: whole numbers that vary, and are no running number."""
    names = []
    for name in _measures(cast):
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
    personal = cast.headed("id") or any(_PERSONAL.search(_names.english(n)) for n in cast.free)
    if not names or (says_arrival and not telling and personal):
        return False
    if len(telling) != 1 and (len(_measures(cast)) > 1 or says_arrival):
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
        "If they come as two columns, name those as `served` and `abandoned`. "
        'If each row is one customer, give layout="customer".'
    )
