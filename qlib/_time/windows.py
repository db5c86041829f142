"""When a queue was open and watched, so that closed hours and missing days are not quiet time."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qlib._core.errors import QlibError
from qlib._core.notes import Note
from qlib._time.clock import Clock

Hours = Sequence[str] | str
Periods = Sequence[Sequence[Any]] | np.ndarray

# A silence counts as a closure past this many typical gaps between arrivals. Dated logs also need
# an hour of it; plain numbers have no such yardstick, so they get a stricter multiple.
_SILENT_GAPS_DATED, _SILENT_GAPS_PLAIN = 30, 200


class Windows(NamedTuple):
    """Sorted, disjoint periods (n, 2) on a `Clock`.

    When `inferred`, each opens at an arrival, which therefore says nothing of the arrival rate.
    `note` tells the user of any choice made for them.
    """

    bounds: np.ndarray
    inferred: bool
    note: Note | None


def observation_windows(
    arrival: np.ndarray,
    end: np.ndarray,
    clock: Clock,
    hours: Hours | None = None,
    windows: Periods | None = None,
) -> Windows:
    """The periods given as `windows`, or `hours` on each day with arrivals, or inferred ones."""
    if hours is not None and windows is not None:
        raise QlibError("Give either `hours` or `windows`, not both.")
    if windows is not None:
        return Windows(_explicit(windows, clock), False, None)
    if hours is not None:
        return _daily(arrival, clock, hours)
    return _between_silences(arrival, end, clock)


def censored_ends(
    arrival: np.ndarray, latest: np.ndarray, end: np.ndarray, watched: Windows, notes: list[Note]
) -> np.ndarray:
    """Each visit's end; for an unfinished one, the close of the period of its `latest` stamp.

    Where others stay on into a later period, as on a ward, a recent one lasts to the last close.
    """
    (opens, closes), unfinished = watched.bounds.T, np.isnan(end)
    if not unfinished.any():
        return end
    first, last = closes.searchsorted(arrival), opens.searchsorted(latest) - 1
    closing = closes[np.minimum(np.maximum(first, last), len(closes) - 1)]
    stays = (end - arrival)[~unfinished]
    believable = 3 * stays.max() if len(stays) >= 10 else np.inf
    if (last > first)[~unfinished].any():
        closing = np.where(closes[-1] - arrival < believable, closes[-1], closing)
    end = np.where(unfinished, np.fmax(closing, latest), end)
    if (stale := end - arrival > believable).any():
        notes.append(
            Note(
                f"{stale.sum():,} visit(s) have no end, and so count as lasting far longer than "
                "any other. If their ends were merely not recorded, that makes the queue look "
                "slower than it is: fill them in or remove those rows.",
                "stale_visits",
            )
        )
    return end


def opening_hours(hours: Hours) -> tuple[pd.Timedelta, pd.Timedelta]:
    """("07:00", "24:00") or "07:00-24:00" as offsets from midnight; closing may be next day."""
    parts = re.split(r"\s*[-,–]\s*", hours.strip()) if isinstance(hours, str) else hours
    found = [
        re.fullmatch(r"([01]?\d|2[0-4]):([0-5]\d)(:00)?", str(part))
        for part in (parts if isinstance(parts, Sequence) else ())
    ]
    offsets = [pd.Timedelta(hours=int(m[1]), minutes=int(m[2])) for m in found if m]
    if len(found) != 2 or len(offsets) != 2 or max(offsets) > pd.Timedelta(days=1):
        raise QlibError(f'hours must look like ("07:00", "24:00") or "07:00-24:00", not {hours!r}.')
    opens, closes = offsets
    return opens, closes if closes > opens else closes + pd.Timedelta(days=1)


def _explicit(windows: Periods, clock: Clock) -> np.ndarray:
    kind = "numbers" if clock.origin is None else "dates and times"
    try:
        pairs = [(opens, closes) for opens, closes in windows]
        edges = [edge for pair in pairs for edge in pair]
        if clock.origin is not None:
            if any(isinstance(edge, int | float) for edge in edges):
                raise TypeError
            edges = [pd.Timestamp(edge) for edge in edges]
        bounds = clock.numbers(edges).reshape(-1, 2)
    except (TypeError, ValueError) as error:
        raise QlibError(
            f"windows must be a list of (opens, closes) pairs of {kind}, like the log's times."
        ) from error
    bounds = bounds[np.argsort(bounds[:, 0])]
    usable = len(bounds) and np.isfinite(bounds).all() and (bounds[:, 1] > bounds[:, 0]).all()
    if not usable or (bounds[1:, 0] < bounds[:-1, 1]).any():
        raise QlibError(
            "Give at least one window; each must close after it opens, with no overlap."
        )
    return bounds


def _daily(arrival: np.ndarray, clock: Clock, hours: Hours) -> Windows:
    if clock.origin is None:
        raise QlibError("`hours` needs a log with dates. For plain numbers, give `windows`.")
    opens, closes = opening_hours(hours)
    times = np.sort(arrival[np.isfinite(arrival)])
    first, last = pd.DatetimeIndex(clock.times(times[[0, -1]])).tz_localize(None).normalize()
    days = pd.date_range(first - pd.Timedelta(days=1), last)
    bounds = np.column_stack([clock.numbers(days + opens), clock.numbers(days + closes)])
    used = np.flatnonzero(np.diff(np.searchsorted(times, bounds), axis=1))
    if not len(used):
        raise QlibError(f"Nobody arrives within hours={hours!r}. Check the hours and time zone.")
    bounds, notes = bounds[used], []
    if missing := used[-1] - used[0] + 1 - len(used):
        notes.append(
            f"{missing} day(s) with no arrival in opening hours count as closed, not quiet."
        )
    # An export often starts or stops in the middle of a day.
    typical = np.diff(bounds).sum() / len(times)
    if len(times) > 2 * _SILENT_GAPS_DATED:
        typical = np.diff(bounds.clip(times[0], times[-1])).sum() / (len(times) - 1) or typical
    silence = _SILENT_GAPS_DATED * typical
    if times[0] - bounds[0, 0] > silence:
        bounds[0, 0] = times[0]
        notes.append("The log starts well after opening time, so it counts from its first arrival.")
    if bounds[-1, 1] - times[-1] > silence:
        bounds[-1, 1] = times[-1] + typical
        notes.append("The log stops well before closing time, so it counts until its arrivals end.")
    return Windows(bounds, False, Note(" ".join(notes), "closed_time", "info") if notes else None)


def _between_silences(arrival: np.ndarray, end: np.ndarray, clock: Clock) -> Windows:
    arrival = np.where(np.isnan(arrival), end, arrival)
    order = np.argsort(arrival, kind="stable")
    arrival = arrival[order]
    busy_until = np.maximum.accumulate(np.fmax(arrival, end[order]))
    gaps, silences = np.diff(arrival), arrival[1:] - busy_until[:-1]
    closed = np.zeros(len(gaps), bool)
    if len(gaps) >= 10:
        # Leaving out the longest gaps keeps the closures themselves from setting the yardstick.
        typical = gaps[gaps <= np.quantile(gaps, 0.98, method="lower")].mean() or gaps.mean()
        if clock.origin is None:
            closed = silences > _SILENT_GAPS_PLAIN * typical
        else:
            hour = clock.duration("hour", "1h")
            long = silences > _SILENT_GAPS_DATED * typical
            closed = (silences > hour) & (long | _overnight(arrival / hour))
        # One tick of a coarse clock is no closure, however many arrive at each.
        closed &= gaps > 1.5 * gaps.min(initial=np.inf, where=gaps > 0)
    breaks = np.flatnonzero(closed)
    bounds = np.column_stack([arrival[np.r_[0, breaks + 1]], busy_until[np.r_[breaks, -1]]])
    note = Note(
        f"{len(breaks)} long silence(s), {silences[closed].sum():,.0f} {clock.word}s in all, count "
        "as closed time and not as quiet time. Give `hours` or `windows` to decide this yourself.",
        "closed_time",
        "info",
    )
    return Windows(bounds, True, note if len(breaks) else None)


def _overnight(hours: np.ndarray) -> np.ndarray:
    """Which gaps between arrivals span a time of day at which nobody ever comes.

    With a few customers a day, one night is no longer than a chance lull, but nights recur.
    """
    phases = np.sort(hours % 24)
    lulls = np.diff(phases, append=phases[0] + 24)
    night = lulls.max()
    by_chance = len(hours) * (1 - night / 24) ** (len(hours) - 1)
    if np.ptp(hours) < 24 or not 6 < night < 23 or by_chance > 1e-4:
        return np.zeros(len(hours) - 1, bool)
    return np.diff((hours - phases[lulls.argmax()] - night / 2) // 24) > 0
