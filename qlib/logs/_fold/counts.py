"""Rows that each count the arrivals in an interval."""

import numpy as np
import pandas as pd

from qlib.logs import _names
from qlib.logs._decide.columns import Roles, find
from qlib.logs._decide.content import numbered
from qlib.logs._decide.outcomes import BLANK
from qlib.logs._decide.reading import Reading
from qlib.logs._decide.spacing import openings
from qlib.logs._fold.aside import Faults
from qlib.logs._fold.customers import NOT_INBOUND
from qlib.logs._fold.durations import read_durations, read_lengths
from qlib.logs._fold.folded import Folded
from qlib.logs._fold.outliers import absurd_counts
from qlib.logs._fold.rules import obeying, outbound, set_aside_by_rule
from qlib.logs._fold.timeline import Timeline, read_timeline
from qlib.logs._fold.visits import Visits
from qlib.logs._layout import Rule
from qlib.logs._options import Options
from qlib.logs._parse import cells as _cells
from qlib.logs._parse.dates import DAY, HOUR
from qlib.logs._parse.stamps import as_dates

_TOTAL = (
    r"((grand|sub|daily|day) ?-?)?(totals?|totaal|totale|summe|gesamt)\b.*|.* totals?:?|summary"
)
_NO_COUNT = "the count is missing or cannot be read"
_A_TOTAL = "a total, not an interval"


def fold_counts(cells: pd.DataFrame, reading: Reading, faults: Faults, options: Options) -> Folded:
    """The calls offered in each interval, and any hang-ups and mean handling time."""
    roles = dict(reading.roles)
    if options.outcomes:
        options.note(
            "The rows are counts, so `outcomes` had no effect.", "outcomes_unused", "caution"
        )
    set_aside_by_rule(cells, reading, faults)
    faults.add(outbound(cells, reading, options), NOT_INBOUND, expected=True)
    for role in roles.keys() & {"date", "arrival", "end", "queue"}:
        totals = obeying(cells, Rule("aside", {roles[role]: _TOTAL}))
        faults.add(totals, _A_TOTAL, expected=True)
    line = _interval_starts(cells, roles, faults, options)
    arrival = line.times["arrival"]
    faults.add(np.isnan(arrival), "no time for the interval")
    added, answered = _tallies(cells, roles, faults, options)
    _unlabelled_totals(cells, roles, line, added["count"], faults)
    handling = _handling(cells, reading, line, answered, faults, options)
    if handling is not None:
        zero = pd.Timestamp(0).as_unit("us")
        added["handling_time"] = as_dates(handling) - zero if line.dated else handling
    absurd_counts(added, faults)
    added["count"] = np.where(faults.kept, added["count"], 0).astype(np.int64)
    if "abandoned" in added:
        added["abandoned"] = np.where(faults.kept, added.pop("abandoned"), 0).astype(np.int64)
    _note_daily_totals(line, faults, options)
    _note_repeats(cells, roles, line, faults, options)
    nothing = np.full(len(cells), np.nan)
    return Folded(line, Visits(arrival, nothing, nothing, np.full(len(cells), BLANK)), added)


def _interval_starts(
    cells: pd.DataFrame, roles: Roles, faults: Faults, options: Options
) -> Timeline:
    name = roles.get("arrival") or roles.get("end")
    if name is None:
        options.note(
            "The counts have no times, so their intervals were numbered from 0.", "no_times"
        )
        return Timeline({"arrival": np.arange(len(cells), dtype=float)}, False, None)
    cells = cells.assign(**{name: openings(cells, name)})
    if "date" in roles:
        cells = cells.assign(**{roles["date"]: _dates_filled_down(cells[roles["date"]])})
    stamps = {role: roles[role] for role in ("date", "period", "queue") if role in roles}
    line = read_timeline(cells, stamps | {"arrival": name}, faults, options)
    if "arrival" not in roles:
        ends = line.times["arrival"]
        steps = np.diff(np.unique(ends[faults.kept & np.isfinite(ends)]))
        line.times["arrival"] = ends - (np.median(steps) if len(steps) else 0)
    return line


def _dates_filled_down(column: pd.Series) -> pd.Series:
    """A report laid out for reading gives each date once, on its first interval."""
    blank = ~_cells.flags(_cells.text(column).is_valid())
    return column.mask(blank).ffill() if blank.mean() > 0.5 else column


def _tallies(
    cells: pd.DataFrame, roles: Roles, faults: Faults, options: Options
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The calls offered and abandoned, and apart from these the number answered."""
    found = {}
    for role in ("count", "served", "abandoned"):
        if role in roles:
            values, unreadable = _cells.numbers(cells[roles[role]], options)
            # Beside another count, reports leave a cell empty for none, where none is likely.
            alone = len(roles.keys() & {"count", "served", "abandoned"}) == 1
            never_few = np.nanmin(values, initial=np.inf) > 10 and not np.isnan(values).all()
            missing = np.isnan(values) if alone or never_few else unreadable
            faults.add(missing, _NO_COUNT)
            faults.add(
                (values < 0) | (values % 1 > 0) | (values > 1e15),
                "the count is not a whole number from 0 up",
            )
            found[role] = values
    faults.add(np.isnan(np.fmax.reduce(list(found.values()))), _NO_COUNT)
    served, abandoned = (np.nan_to_num(found.get(role, 0.0)) for role in ("served", "abandoned"))
    if "count" in found:
        if "served" not in found:
            faults.add(np.isnan(found["count"]), _NO_COUNT)
        offered = np.where(np.isnan(found["count"]), served + abandoned, found["count"])
    elif "abandoned" in found:
        offered = served + abandoned
        options.note(
            f"Calls offered are {roles['served']!r} plus {roles['abandoned']!r}.", "offered"
        )
    else:
        offered = served
        options.note(
            f"{roles['served']!r} leaves out any callers who hung up, so demand may be higher. "
            'Name a column of those, as in columns="abandoned:Lost".',
            "answered_only",
            "caution",
        )
    added = {"count": offered} | ({"abandoned": abandoned} if "abandoned" in found else {})
    return added, served if "served" in found else offered - abandoned


def _unlabelled_totals(
    cells: pd.DataFrame, roles: Roles, line: Timeline, count: np.ndarray, faults: Faults
) -> None:
    """A row that is the sum of all the others of its queue, or of its day, and has no slot."""
    times = np.nan_to_num(line.times["arrival"])
    queue = numbered(cells, [roles["queue"]]) if "queue" in roles else np.zeros(len(cells), int)
    rows = pd.DataFrame({"queue": queue, "day": times // DAY, "time": times})
    rows["count"] = np.where(faults.kept, count, 0)
    astray = rows.duplicated(["queue", "time"], keep=False) | (line.dated & (times % DAY == 0))
    for keys in (["queue"], ["queue", "day"]):
        groups = rows.assign(some=rows["count"] > 0).groupby(keys)
        total = 2 * rows["count"] == groups["count"].transform("sum")
        found = (total & astray & (groups["some"].transform("sum") > 4) & (count >= 10)).to_numpy()
        faults.add(found, _A_TOTAL, expected=True)
        rows.loc[found, "count"] = 0


def _handling(
    cells: pd.DataFrame,
    reading: Reading,
    line: Timeline,
    answered: np.ndarray,
    faults: Faults,
    options: Options,
) -> np.ndarray | None:
    """The mean handling time: as given, or as talk, hold and wrap-up; each a mean or a total."""
    roles = reading.roles
    parts = ["handling_time"] if "handling_time" in roles else ["service", "hold", "wrap"]
    roles = {role: roles[role] for role in parts if role in roles}
    totals = [role for role in roles if _is_total(cells, roles[role], answered, reading, options)]
    shares = dict.fromkeys(totals, np.where(answered > 0, answered, np.nan))
    lengths = read_durations(cells, roles, line, faults, options, shares)
    if parts[0] not in lengths:
        return None
    for values in lengths.values():
        faults.add(values < 0, "negative handling time")
    for role in totals:
        options.note(
            f"{roles[role]!r} was read as a total, and divided among the calls answered.", "totals"
        )
    return lengths.pop(parts[0]) + sum(np.nan_to_num(values) for values in lengths.values())


def _is_total(
    cells: pd.DataFrame, name: str, answered: np.ndarray, reading: Reading, options: Options
) -> bool:
    """Whether a column sums its interval's times: its heading says so, or it grows with them."""
    words = set(_names.english(name).split())
    if find(cells[[name]], reading.layout.totals) or words & {"total", "sum"}:
        return not _names.is_mean(name)
    if _names.is_mean(name) or words & {"aht", "att"} or name == "handling_time":
        return False
    values = read_lengths(cells[name], options)[0].values
    known = (values > 0) & (answered > 0)
    if known.sum() < 6 or np.ptp(answered[known]) == 0:
        return False
    per_call, as_given = np.log(values[known] / answered[known]), np.log(values[known])
    return bool(per_call.std() < 0.7 * as_given.std())


def _note_repeats(
    cells: pd.DataFrame, roles: Roles, line: Timeline, faults: Faults, options: Options
) -> None:
    groups: dict[str, np.ndarray] = {
        role: numbered(cells, [roles[role]]) for role in ("queue", "period") if role in roles
    }
    repeats = pd.DataFrame(groups | {"time": line.times["arrival"]})[faults.kept].duplicated()
    if repeats.mean() > 0.2:
        options.note(
            f"{repeats.sum():,} rows count an interval that another row counts too. Name what "
            'tells them apart, as in columns="queue:Team" or columns="date:Day,arrival:Hour".',
            "repeated_intervals",
            "caution",
        )


def _note_daily_totals(line: Timeline, faults: Faults, options: Options) -> None:
    steps = np.diff(np.unique(line.times["arrival"][faults.kept]))
    # A day is an hour short when the clocks go forward.
    if line.dated and len(steps) and steps.min() >= DAY - HOUR:
        options.note(
            "The counts are totals of a day or more. They can be forecast, but staffing needs a "
            "profile of how a day's arrivals spread over its hours, as in "
            'profile="09:00-17:00".',
            "daily_totals",
            "caution",
        )
