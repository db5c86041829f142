"""A log's departures, sorted into the periods in which the queue was watched without a break."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from qlib._core.errors import QlibError
from qlib._core.notes import Note, Severity, as_notes
from qlib._time.clock import Clock
from qlib._time.windows import Hours, Periods, observation_windows


class Departures(NamedTuple):
    """What `split_log` found."""

    stamps: list[np.ndarray]
    """The times between which each period's gaps run."""
    start: str | int
    visits: pd.DataFrame
    """For each departure in them: `period`, `end`, and `arrival` and `start` or NaN."""
    clock: Clock
    notes: tuple[Note, ...]


def split_log(
    log: pd.DataFrame, start: str | int, unit: str, hours: Hours | None, windows: Periods | None
) -> Departures:
    """Split at closures, between the log's own periods, and wherever a departure went unlogged."""
    served = log[log["end"].notna() & (log["outcome"] != "abandoned").fillna(True)]
    if len(served) < 2:
        raise QlibError(
            "This log has fewer than two departure times. Name the column that holds them, as in "
            'columns={"end": "Time Out"}.'
        )
    clock = Clock.of(served["end"], unit)
    visits = pd.DataFrame(
        {name: _times(served, name, clock) for name in ("arrival", "start", "end")}
    )
    visits["stated"] = pd.factorize(served["period"])[0] if "period" in served else 0
    visits = visits.sort_values("end", kind="stable")
    times = visits["end"].to_numpy()
    bounds, inferred, closures = observation_windows(times, times, clock, hours, windows)
    window = np.searchsorted(bounds[:, 0], times, "right") - 1
    inside = (window >= 0) & (times <= bounds[window, 1])

    # The gap that holds a service with no end is really two, so it is left out.
    unended = log[log["end"].isna() & (log["outcome"] == "served").fillna(False)]
    breaks = np.sort(_times(unended, "start", clock))
    breaks = breaks[(breaks >= times[0]) & (breaks < times[-1])]
    start = "unknown" if len(breaks) else start
    visits = visits.assign(window=window, piece=np.searchsorted(breaks, times))[inside]
    visits["period"] = visits.groupby(["window", "stated", "piece"], sort=False).ngroup()
    if inferred and "period" in served and visits.groupby("stated")["window"].nunique().max() == 1:
        closures = None  # The log's own periods already had them all.

    stamps: list[np.ndarray] = []
    kept, opened = [], set()
    for _, part in visits.groupby("period"):
        ends, window = part["end"].to_numpy(), part["window"].iloc[0]
        if start != "unknown" and not inferred and window not in opened:
            ends = np.r_[bounds[window, 0], ends]
        opened.add(window)
        if len(ends) > 1:
            kept.append(part.assign(period=len(stamps)))
            stamps.append(ends)
    if not stamps:
        raise QlibError("No observation period holds a whole gap. Check `hours` or `windows`.")
    used = pd.concat(kept)[["period", "arrival", "start", "end"]]
    notes = _left_out(
        unserved=len(log) - len(served) - len(breaks),
        unended=len(breaks),
        outside=len(times) - len(visits),
        alone=len(visits) - len(used),
    )
    return Departures(stamps, start, used, clock, as_notes([closures, *notes, _queues(served)]))


def _times(rows: pd.DataFrame, name: str, clock: Clock) -> np.ndarray:
    if name not in rows or rows[name].isna().all():
        return np.full(len(rows), np.nan)
    return clock.numbers(rows[name])


def _queues(served: pd.DataFrame) -> Note | None:
    count = served["queue"].nunique() if "queue" in served else 1
    if count < 2:
        return None
    text = (
        f"The log holds {count:,} queues, and their departures were taken as one server's, so the "
        "service time is understated. Choose one queue with `where`."
    )
    return Note(text, "several_queues", "misfit")


def _left_out(unserved: int, unended: int, outside: int, alone: int) -> list[Note]:
    """A note for each kind of row that gave no gap."""
    kinds: list[tuple[int, str, str, Severity]] = [
        (
            unserved,
            "row(s) with no completed service are not departures and were left out. The model has "
            "nobody giving up, so its arrival rate counts only those who stay",
            "not_departures",
            "caution",
        ),
        (
            unended,
            "service(s) have a start and no end. The record was split at each, and the queue at "
            "the start of every part was taken as unknown",
            "unended_services",
            "info",
        ),
        (
            outside,
            "departure(s) outside the observation periods were left out",
            "outside_periods",
            "info",
        ),
        (
            alone,
            "departure(s) alone in their period give no gap and were left out",
            "lone_departures",
            "info",
        ),
    ]
    return [
        Note(f"{count:,} {what}.", code, severity) for count, what, code, severity in kinds if count
    ]
