"""An event log in numbers: a row for each step, in the order in which its task took them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from qlib._core.errors import QlibError
from qlib._core.notes import Note
from qlib._time.clock import Clock
from qlib.network._data.records import Records
from qlib.network._description.layout import EXIT
from qlib.network._description.spelling import listing, spelt

OTHER = "(other)"
"""The station into which the rarest activities are pooled."""
_LONGEST_OPEN = 2
"""A step still open after so many times its station's longest is taken to have lost its end."""


class Steps(NamedTuple):
    """Arrays of shape (step,), sorted by task and then by time."""

    record: np.ndarray  # its task
    station: np.ndarray
    resource: np.ndarray  # a number for each, or -1
    ready: np.ndarray  # when the task's earlier steps had ended; NaN for its first
    start: np.ndarray  # NaN unless the log shows how long the step took
    end: np.ndarray  # for a step in progress, when the log ends
    done: np.ndarray  # false for a step in progress

    @classmethod
    def of(cls, records: Records) -> "Steps":
        """The steps that the records of `read_step_records` hold."""
        return cls(*(records[f"step_{name}"] for name in cls._fields))

    def at(self, station: int) -> "Steps":
        """The steps at one station."""
        here = np.flatnonzero(self.station == station)
        return Steps(*(column[here] for column in self))

    @property
    def first(self) -> np.ndarray:
        """Whether each step is its task's first."""
        return np.isnan(self.ready)

    @property
    def onward(self) -> np.ndarray:
        """The station of the task's next step, or EXIT. It needs the steps of every station."""
        return np.where(np.roll(self.first, -1), EXIT, np.roll(self.station, -1))

    @property
    def joined(self) -> np.ndarray:
        """When the task is first known to be at the station."""
        return np.fmin(self.ready, np.fmin(self.start, self.end))

    @property
    def has_starts(self) -> bool:
        """Whether most of these steps have a start."""
        return bool(2 * np.isfinite(self.start).sum() > len(self.start))


def read_step_records(
    table: pd.DataFrame, unit: str, stations: Sequence[str] | None, most_stations: int
) -> tuple[Records, list[str]]:
    """The records of a table from `read_steps`, and its stations: those given, or else its own."""
    if table["task"].nunique() < 2:
        raise QlibError("A network needs the steps of at least two tasks. Check the task column.")
    clock, notes = Clock.of(table["start"].fillna(table["end"]), unit), list[Note]()
    start, end = clock.numbers(table["start"]), clock.numbers(table["end"])
    if not np.any(end > start):
        # Some exports write a lone stamp in both columns, or call it the start.
        start, end = np.full(len(end), np.nan), np.fmax(start, end)
    record, tasks = pd.factorize(table["task"])
    names = _station_names(table["station"], stations, most_stations, notes)
    order = np.lexsort((end, np.fmin(start, end), record))
    stations = list(names.iloc[order].unique() if stations is None else stations)
    resource = pd.factorize(table["resource"])[0] if "resource" in table else np.full(len(end), -1)
    station = pd.Index(stations).get_indexer(names)
    steps = _linked(record[order], station[order], resource[order], start[order], end[order], notes)
    firsts = np.flatnonzero(steps.first)
    finished = np.logical_and.reduceat(steps.done, firsts)
    none: tuple[str, Any] = ("service", np.empty(0, int))
    data = xr.Dataset(
        {
            "task": ("record", np.array([spelt(task) for task in tasks], str)),
            "run_index": ("record", np.zeros(len(tasks), int)),
            "class_index": ("record", np.zeros(len(tasks), int)),
            "arrival": ("record", steps.joined[firsts]),
            "end": ("record", np.where(finished, np.maximum.reduceat(steps.end, firsts), np.nan)),
            **dict.fromkeys(["record_index", "station_index", "service_time"], none),
            **dict.fromkeys(["window_start", "window_end"], ("run", [np.nan])),
            **{f"step_{name}": ("step", column) for name, column in steps._asdict().items()},
        },
        {"run": ["1"]},
    )
    if steps.end.max() == steps.joined.min():
        raise QlibError("Every stamp in the log is the same, so it says nothing about any rate.")
    tick = clock.tick(table.attrs.get("resolution", 0.0))
    return Records(data, clock, 1.0, tick, tuple(notes)), stations


def number_present(since: np.ndarray, until: np.ndarray, times: np.ndarray) -> np.ndarray:
    """How many of some spells are under way just after each of the `times`."""
    begun, ended = (np.searchsorted(np.sort(edge), times, "right") for edge in (since, until))
    return begun - ended


def _station_names(
    activities: pd.Series, known: Sequence[str] | None, most: int, notes: list[Note]
) -> pd.Series:
    """Each step's station, under a name that a network file can hold."""
    written = {activity: spelt(activity) for activity in activities.unique()}
    usable = {
        activity: f"({name})" if name in ("exit", "") else name.replace(" as ", "_as_")
        for activity, name in written.items()
    }
    if changed := [repr(name) for key, name in usable.items() if name != written[key]]:
        text = f'Routes reserve "exit" and " as ", so these names are changed: {listing(changed)}.'
        notes.append(Note(text, "renamed_stations", "info"))
    names = activities.astype(object).map(usable)
    counts = names.value_counts()
    if known is None:
        pooled = list(counts.index[most - 1 :]) if len(counts) > most else []
    else:
        pooled = list(counts.index.difference(list(known)))
        if pooled and OTHER not in known:
            raise QlibError(
                f"The log has steps at {listing(pooled)}, but the network has no such station. "
                f'Add each, or add a station named "{OTHER}" to take them all.'
            )
    if pooled:
        notes.append(
            Note(
                f"{len(pooled):,} activities, with {counts[pooled].sum() / len(names):.1%} of the "
                f'steps, are pooled as the station "{OTHER}": {listing(pooled)}.',
                "pooled_stations",
            )
        )
    return names.mask(names.isin(pooled), OTHER)


def _linked(
    record: np.ndarray,
    station: np.ndarray,
    resource: np.ndarray,
    start: np.ndarray,
    end: np.ndarray,
    notes: list[Note],
) -> Steps:
    """Settle the steps that have no end, and find when each task was ready for each step."""
    horizon, last = np.fmax(start, end).max(), np.diff(record, append=-1) != 0
    longest = pd.Series(end - start).groupby(station).transform("max").to_numpy()
    in_progress = np.isnan(end) & last & (horizon - start <= _LONGEST_OPEN * longest)
    lost = np.isnan(end) & ~in_progress
    if lost.any():
        text = (
            f"{lost.sum():,} steps have no end. They count towards the routes, but are not timed."
        )
        notes.append(Note(text, "untimed_steps"))
    end = np.where(in_progress, horizon, np.fmax(start, end))
    ready = pd.Series(end).groupby(record).cummax().groupby(record).shift().to_numpy()
    start = np.where(lost, np.nan, start)
    return Steps(record, station, resource, np.minimum(ready, end), start, end, ~in_progress)
