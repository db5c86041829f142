"""Columns of durations, and the unit of those that do not state one."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from qlib._core.errors import QlibError
from qlib._time.units import UNITS
from qlib.logs import _names
from qlib.logs._decide.columns import Roles
from qlib.logs._fold.aside import Faults
from qlib.logs._fold.timeline import Timeline, Times
from qlib.logs._options import Options
from qlib.logs._parse import cells as _cells
from qlib.logs._parse.dates import SECOND
from qlib.logs._parse.stamps import micros

_CLOCK = (
    r"^(?P<minus>-)?(?:(?P<days>\d+)(?: days?\.? \+?|-))?(?:(?P<first>\d+):)?(?P<middle>\d*):"
    r"(?P<last>[0-5]\d(?:\.\d+)?)$"
)
_EVIDENCE_ROWS = 20_000


class Lengths(NamedTuple):
    """Durations in `unit`, if it is known. Written as 3:30 they are `paired`, and held as 3.5."""

    values: np.ndarray
    unit: str | None
    paired: bool = False


def read_durations(
    cells: pd.DataFrame,
    roles: Roles,
    line: Timeline,
    faults: Faults,
    options: Options,
    shares: Times | None = None,
) -> dict[str, np.ndarray]:
    """The durations named in `roles`, in the unit of the timeline.

    Those in `shares` are totals, and are divided by the numbers there.
    """
    found = {}
    for role in _names.DURATIONS:
        if role in roles:
            lengths, unreadable = read_lengths(cells[roles[role]], options)
            faults.add(unreadable, f"the {role.removesuffix('_time')} time cannot be read")
            if shares and role in shares:
                lengths = lengths._replace(values=lengths.values / shares[role])
            if np.isfinite(lengths.values).any():
                found[role] = lengths
    if not line.dated:
        return _beside_numbers(found, roles, options)
    bare = [role for role in found if found[role].unit is None]
    if bare:
        unit = options.duration_unit or _settle_unit(found, bare, roles, list(cells), line, options)
        found |= {role: _in_unit(found[role], unit) for role in bare}
    return {role: _micros(lengths) for role, lengths in found.items()}


def read_lengths(column: pd.Series, options: Options) -> tuple[Lengths, np.ndarray]:
    """A column of numbers, of h:mm:ss or of text such as "3m 20s", and which cells are none."""
    if column.dtype.kind == "m":
        return Lengths(micros(pd.TimedeltaIndex(column)) / SECOND, "s"), np.zeros(len(column), bool)
    stated = _names.unit(column.name)
    sample = [] if _cells.is_numeric(column) else _cells.sample(column)
    clocks = sum(":" in cell for cell in sample)
    spelt = sum(bool(re.search(r"\d ?[dhms]", cell.lower())) for cell in sample)
    zeros = sample.count("0")
    if 2 * max(clocks, spelt) <= len(sample) - zeros:
        values, unreadable = _cells.numbers(column, options)
        return Lengths(values, stated), unreadable
    words, codes = _cells.distinct(_cells.plain_characters(_cells.text(column)))
    if clocks >= spelt:
        lengths = _from_clocks(words, stated)
    else:
        lengths = Lengths(np.array([_from_words(word) for word in words.to_pylist()]), "s")
    values = np.where(_cells.flags(pc.equal(words, "0")), 0.0, lengths.values)[codes]
    return lengths._replace(values=values), np.isnan(values) & (codes < len(words) - 1)


def _from_clocks(words: pa.Array, stated: str | None) -> Lengths:
    found = pc.extract_regex(pc.replace_substring(words, ",", "."), _CLOCK)
    minus, days, first, middle, last = found.flatten()
    hours = _cells.floats(first)
    minutes = 60 * np.nan_to_num(hours) + np.nan_to_num(_cells.floats(middle))
    clock = 60 * minutes + _cells.floats(last)
    whole_days = 86400 * np.nan_to_num(_cells.floats(days))
    sign = np.where(_cells.flags(pc.equal(minus, "-")), -1, 1)
    # Python writes minus one second as "-1 days +23:59:59".
    seconds = np.where(whole_days > 0, sign * whole_days + clock, sign * clock)
    if np.isfinite(hours).any():
        return Lengths(seconds, "s")
    lengths = Lengths(seconds / 60, None, paired=True)
    return _in_unit(lengths, stated) if stated else lengths


def _from_words(word: str | None) -> float:
    if word is None or not re.search("[a-zA-Z]", word):
        return np.nan
    try:
        plain = word if word.startswith("P") else re.sub("(?<=min|sec)s|(?<=hr)s", "", word.lower())
        return pd.Timedelta(re.sub(r"(?<=[\d ])d\b", "D", plain)).total_seconds()
    except (ValueError, OverflowError):
        return np.nan


def _in_unit(lengths: Lengths, unit: str) -> Lengths:
    if lengths.unit:
        return lengths
    return lengths._replace(unit=("h" if unit == "h" else "min") if lengths.paired else unit)


def _micros(lengths: Lengths) -> np.ndarray:
    values = lengths.values * UNITS[str(lengths.unit)].seconds
    # Minutes, hours and days given to a few decimals are most often whole seconds, rounded.
    if lengths.unit in ("min", "h", "day") and np.nanmax(abs(values - np.round(values))) < 0.05:
        values = np.round(values)
    return np.round(values * SECOND)


def _beside_numbers(
    found: dict[str, Lengths], roles: Roles, options: Options
) -> dict[str, np.ndarray]:
    """Beside plain numbers, durations share their unit unless the headings say otherwise."""
    stated = {_names.unit(roles[role]) for role in _names.STAMPS if role in roles} - {None}
    units = {role: lengths.unit or options.duration_unit for role, lengths in found.items()}
    if len(stated) > 1 or (not stated and len(set(units.values()) - {None}) > 1):
        raise QlibError("The columns of times and durations have different units. Give them one.")
    if not stated:
        for unit in set(units.values()) - {None}:
            options.note(
                f"The times were taken to be in {UNITS[str(unit)].word}s, like the durations.",
                "duration_unit",
            )
        return {role: lengths.values for role, lengths in found.items()}
    unit = str(stated.pop())
    return {
        role: lengths.values * UNITS[units[role] or unit].seconds / UNITS[unit].seconds
        for role, lengths in found.items()
    }


def _settle_unit(
    found: dict[str, Lengths],
    bare: list[str],
    roles: Roles,
    headings: list[str],
    line: Timeline,
    options: Options,
) -> str:
    """The unit of the `bare` durations, if the file gives evidence for just one."""
    if not any(np.nan_to_num(found[role].values).any() for role in bare):
        return "s"
    paired = all(found[role].paired for role in bare)
    words = (
        {"min": "minutes and seconds", "h": "hours and minutes"}
        if paired
        else {name: f"{unit.word}s" for name, unit in UNITS.items()}
    )
    times = {role: values[:_EVIDENCE_ROWS] for role, values in line.times.items()}
    readings = {unit: _reading(found, unit) for unit in words}
    # No telephone system writes h:mm, but a plain number must itself be headed as a call's.
    telephone = _names.speaks_of_calls(headings if paired else [roles[role] for role in found])
    stated = {_names.unit(roles[role]) for role in found} - {None}
    evidence: dict[str, Callable[[str], bool]] = {
        "to agree with the time stamps": lambda u: _fills_the_stay(times, readings[u]),
        "so that waits end when services do": lambda u: _hands_over(times, readings[u]),
        "so that each service ends before the next starts": (
            lambda u: _one_at_a_time(times, readings[u])
        ),
        "like the other durations": lambda u: u in stated and not paired,
        "to give calls of a usual length": lambda u: telephone and _like_calls(u, readings[u]),
        "like the Unix stamps": lambda u: line.unix and u == "s" and _in_step(times, readings[u]),
    }
    names = " and ".join(repr(roles[role]) for role in bare)
    for reason, supports in evidence.items():
        supported = list(filter(supports, words))
        if len(supported) == 1:
            options.note(
                f"The durations in {names} have no unit, and were read as {words[supported[0]]} "
                f"{reason}. If that is wrong, give `duration_unit=`.",
                "duration_unit",
            )
            return supported[0]
    choices = '"min" for mm:ss or "h" for h:mm' if paired else '"s", "min", "h" or "ms"'
    raise QlibError(
        f"The durations in {names} have no unit, and nothing in the file settles it. Give "
        f"duration_unit={choices}."
    )


def _reading(found: dict[str, Lengths], unit: str) -> Times:
    """The first rows in microseconds, supposing that the bare durations are in `unit`."""
    return {
        role: lengths.values[:_EVIDENCE_ROWS]
        * SECOND
        * UNITS[str(_in_unit(lengths, unit).unit)].seconds
        for role, lengths in found.items()
    }


def _fills_the_stay(times: Times, lengths: Times) -> bool:
    """Whether the durations make up the time between two stamps."""
    parts = [np.nan_to_num(lengths[role]) for role in ("wait", "service") if role in lengths]
    if not parts or "end" not in times or "arrival" not in times:
        return False
    stay, total = times["end"] - times["arrival"], np.sum(parts, axis=0)
    usable = (stay > 0) & (total > 0)
    stay, total = stay[usable], total[usable]
    if not len(stay):
        return False
    if len(parts) == 2:
        return bool(0.3 < np.median(total / stay) < 2)
    # One part alone fills the stay of those who gave up or did not wait, and never exceeds it.
    excess = (total - stay) / np.maximum(1.01 * SECOND, 0.01 * stay)
    return bool(np.mean(abs(excess) <= 1) >= 0.05 and np.mean(excess > 1) <= 0.02)


def _hands_over(times: Times, lengths: Times) -> bool:
    """Whether those who waited start just as someone else ends, far more often than by chance."""
    if "arrival" not in times or "service" not in lengths:
        return False
    start = times["start"] if "start" in times else times["arrival"] + lengths.get("wait", np.nan)
    slack = 1.01 * SECOND
    waited = (start - times["arrival"] > 3 * slack) & (lengths["service"] > 3 * slack)
    starts, ends = start[waited], np.sort((start + lengths["service"])[lengths["service"] > 0])
    ends = ends[np.isfinite(ends)]

    def matches(shift: float) -> int:
        after = np.searchsorted(ends, starts + shift + slack)
        return int(np.sum(after > np.searchsorted(ends, starts + shift - slack)))

    if not len(starts):
        return False
    # Shifts of whole minutes keep any rounding of the stamps from passing for a match.
    chance = max(np.mean([matches(k * step * SECOND) for k in (-2, -1, 1, 2)]) for step in (7, 60))
    return matches(0) > max(len(starts) / 2, chance + 4 * np.sqrt(chance + 1))


def _one_at_a_time(times: Times, lengths: Times) -> bool:
    """Whether services fill much of the gap to the next stamp, and hardly ever overrun it."""
    if len(times) != 1 or "end" in times or lengths.keys() != {"service"}:
        return False
    filled = lengths["service"][:-1] / np.maximum(np.diff(next(iter(times.values()))), 1)
    filled = filled[np.isfinite(filled)]
    return bool(len(filled) >= 8 and np.median(filled) > 0.3 and np.mean(filled > 1.1) < 0.15)


def _like_calls(unit: str, lengths: Times) -> bool:
    """Calls average between half a minute and half an hour, a range that only one unit can fit."""
    talk = next(
        (lengths[r] for r in ("service", "handling_time", "response") if r in lengths), None
    )
    if talk is None or unit not in ("ms", "s", "min") or not (talk > 0).any():
        return False
    mean = talk[talk > 0].mean() / SECOND
    # A mean of twenty could as well be seconds as minutes, so neither is allowed that far.
    return bool(30 <= mean <= (600 if unit == "min" else 1800))


def _in_step(times: Times, lengths: Times) -> bool:
    """Whether Unix seconds and the durations are written to the same precision."""
    whole = [not np.nan_to_num(v % SECOND).any() for v in (*times.values(), *lengths.values())]
    millisecond_stamps = any(np.nan_to_num(values % SECOND).any() for values in times.values())
    return not any(whole) if millisecond_stamps else all(whole) and "response" not in lengths
