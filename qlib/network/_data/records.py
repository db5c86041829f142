"""A user's tables of tasks, services and windows, checked and turned into numbers."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qlib._core.errors import QlibError, share
from qlib._core.notes import Note
from qlib._time.clock import Clock
from qlib.logs import as_log, read_services, set_aside
from qlib.network._description.layout import EXIT, Layout
from qlib.network._description.spelling import find, listing, spelt

_ALIASES = {
    "task": ("task", "task id"),
    "class": ("class", "task class"),
    "run": ("run", "run id", "period"),
}
_STATIONS_A_MOVE = 10
QUEUED, ALONE, LEFT_OUT = range(3)
"""How the likelihood treats a task: it queues with the others of its run; it is served as if the
network held no other; or it counts as an arrival and nothing more."""


@dataclass(frozen=True, eq=False)
class Records:
    """A log in numbers, in the form that `Fit.data` keeps.

    Along `record`, `data` has each task's `task` label, `run_index`, `class_index`, `arrival` and
    `end`. Along `service` it has the `record_index`, `station_index` and `service_time` of each
    logged service, and along `run` the `window_start` and `window_end`. A log may add each task's
    first `start` of service, and its `treatment`. An event log adds its steps, along `step`.
    """

    data: xr.Dataset
    clock: Clock
    observed: float
    resolution: float
    notes: tuple[Note, ...] = ()

    def __getitem__(self, name: str) -> np.ndarray:
        return self.data[name].to_numpy()

    @property
    def horizon(self) -> np.ndarray:
        """When each run stops showing what is inside: at its last stamp or its window's end."""
        horizon, run = np.nan_to_num(self["window_end"], nan=-np.inf), self["run_index"]
        np.maximum.at(horizon, run, np.fmax(self["arrival"], self["end"]))
        np.maximum.at(horizon, run[self["record_index"]], self["service_time"])
        if "step_end" in self.data:
            return np.maximum(horizon, self["step_end"].max())
        return horizon

    @property
    def moves(self) -> int:
        """Roughly what one replay costs: an arrival and its steps, or else two, for each task.

        The simulator visits every station at each move, so a step among many counts for several.
        """
        tasks = len(self["end"])
        if "step" not in self.data.dims:
            return 3 * tasks
        weight = 1 + int(self["step_station"].max()) // _STATIONS_A_MOVE
        return tasks + weight * self.data.sizes["step"]

    @property
    def treatment(self) -> np.ndarray:
        """Whether each task is QUEUED, ALONE or LEFT_OUT."""
        if "treatment" in self.data:
            return self["treatment"]
        return np.full(len(self["end"]), QUEUED)

    def treated(self, treatment: np.ndarray) -> "Records":
        """The same records, with another `treatment`."""
        return replace(self, data=self.data.assign(treatment=("record", treatment)))

    def only(self, tasks: np.ndarray) -> "Records":
        """The records of some tasks, given in rising order, whose runs end when they did."""
        data = self.data.assign(window_end=("run", self.horizon))
        data = data.isel(record=tasks, service=np.isin(self["record_index"], tasks))
        renumbered = np.searchsorted(tasks, data["record_index"])
        return replace(self, data=data.assign(record_index=("service", renumbered)))

    def name(self, record: int) -> str:
        """A task as the user knows it."""
        return f"task {self['task'][record]}{self.in_run(record)}"

    def in_run(self, record: int) -> str:
        """The words that name a task's run, if there are several."""
        runs = self["run"]
        return f" of run {runs[self['run_index'][record]]}" if len(runs) > 1 else ""

    def when(self, time: float) -> str:
        """A time as the user knows it."""
        stamp = self.clock.times(np.array([time]))[0]
        return f"{stamp:.12g}" if self.clock.origin is None else str(stamp)


def read_records(
    log: Any,
    layout: Layout,
    services: Any,
    observed: float,
    windows: Any = None,
    unit: str = "min",
) -> Records:
    """Check a log against a network's labels, and put it into numbers."""
    observed, log = share("observed", observed, ends=True), as_log(log)
    if log.empty or log["arrival"].isna().any() or log["end"].isna().all():
        raise QlibError(
            "A network's log needs each task's arrival, and its end unless it is still inside. "
            "Name those columns with qlib.read_log(..., columns=)."
        )
    clock = Clock.of(log["arrival"], unit)
    run_index, runs = pd.factorize(_labels(log, "run", ["1"] * len(log)))
    names = _labels(log, "task", np.arange(1, len(log) + 1))
    keys = pd.MultiIndex.from_arrays([runs[run_index], names])
    if keys.has_duplicates:
        run, task = keys[keys.duplicated()][0]
        raise QlibError(
            f"Task {task} appears twice{f' in run {run}' if len(runs) > 1 else ''}. Give each task "
            "one row, and add a `run` column if tasks are numbered afresh in each run."
        )
    data = xr.Dataset(
        {
            "task": ("record", names.astype(str)),
            "run_index": ("record", run_index),
            "class_index": ("record", _classes(log, layout)),
            "arrival": ("record", clock.numbers(log["arrival"])),
            "end": ("record", clock.numbers(log["end"])),
        },
        {"run": runs.astype(str)},
    )
    if "start" in log and log["start"].notna().any():
        data["start"] = ("record", clock.numbers(log["start"]))
    notes = _log_notes(log)
    if (untimed := _left_untimed(log)).any():
        data["treatment"] = ("record", np.where(untimed, LEFT_OUT, QUEUED))
    data = data.assign(_services(services, log, keys, layout, clock, notes))
    if (data.sizes["service"] > 0) != (observed > 0) and (observed == 0 or services is None):
        raise QlibError(
            "`services` and `observed` go together: give the table of logged services, and the "
            "share of all moves between stations that it holds, such as observed=0.5."
        )
    step = clock.tick(log.attrs.get("resolution", 0.0))
    records = Records(_with_windows(data, windows, clock), clock, observed, step, tuple(notes))
    _check_windows(records)
    return records


def _column(table: pd.DataFrame, name: str) -> pd.Series | None:
    for alias, column in itertools.product(_ALIASES.get(name, (name,)), table.columns):
        if str(column).strip().lower().replace("_", " ") == alias:
            return table[column]
    return None


def _labels(table: pd.DataFrame, name: str, default: Any = None) -> np.ndarray:
    column = _column(table, name)
    if column is None and default is None:
        raise QlibError(f"A `{name}` column is needed, but there are only {list(table.columns)}.")
    codes, distinct = pd.factorize(pd.Series(default) if column is None else column)
    if (codes < 0).any():
        raise QlibError(f"{np.sum(codes < 0):,} rows have no `{name}`. Fill it in or remove them.")
    return np.array([spelt(label) for label in distinct], object)[codes]


def _indices(kind: str, labels: np.ndarray, known: list[str], where: str) -> np.ndarray:
    codes, distinct = pd.factorize(labels)
    return np.array([find(kind, label, known, where) for label in distinct], int)[codes]


def _classes(log: pd.DataFrame, layout: Layout) -> np.ndarray:
    arriving = np.flatnonzero(layout.arrival_node >= 0)
    known = [layout.classes[index] for index in arriving]
    labels = _labels(log, "class", known * len(log) if len(known) == 1 else None)
    if len(known) == len(set(labels)) == 1:
        return np.repeat(arriving, len(log))
    where = "the log's `class` column, which must hold classes that arrive in this network"
    return arriving[_indices("class", labels, known, where)]


def _left_untimed(log: pd.DataFrame) -> np.ndarray:
    """The tasks that are known to have left, though the log does not say when."""
    return (log["end"].isna() & (log["outcome"] != "unfinished")).to_numpy()


def set_aside_notes(log: pd.DataFrame) -> list[Note]:
    """Say how many rows the reader set aside, and why."""
    if not len(aside := set_aside(log)):
        return []
    reasons = listing(aside["reason"].astype(str).unique().tolist(), 3)
    return [Note(f"{len(aside):,} rows of the log were set aside: {reasons}.", "set_aside")]


def _log_notes(log: pd.DataFrame) -> list[Note]:
    notes = set_aside_notes(log)
    if untimed := int(_left_untimed(log).sum()):
        notes.append(
            Note(
                f"{untimed:,} tasks left at a time that the log does not give. They count as "
                "arrivals only, so the time that others spent waiting for them counts as service.",
                "untimed_exits",
            )
        )
    if abandoned := int(((log["outcome"] == "abandoned") & log["end"].notna()).sum()):
        notes.append(
            Note(
                f"{abandoned:,} tasks are marked as abandoned. The model has no abandonment, and "
                "takes them to have left after a service.",
                "abandonment",
            )
        )
    return notes


def _services(
    services: Any,
    log: pd.DataFrame,
    keys: pd.MultiIndex,
    layout: Layout,
    clock: Clock,
    notes: list[Note],
) -> dict[str, Any]:
    record, station, time = np.empty(0, int), np.empty(0, int), np.empty(0)
    if services is not None and not (isinstance(services, pd.DataFrame) and services.empty):
        table = read_services(services, log)
        if _column(log, "task") is None:
            raise QlibError("The log needs a `task` column, by which the services name its tasks.")
        runs = keys.levels[0]
        run = _labels(table, "run", [runs[0]] * len(table) if len(runs) == 1 else None)
        task = _labels(table, "task")
        record = keys.get_indexer(pd.MultiIndex.from_arrays([run, task]))
        station = _indices("station", _labels(table, "station"), layout.stations, "the services")
        time = clock.numbers(table["time"])
        if (bad := (record < 0) | ~np.isfinite(time)).any():
            where = f" of run {run[bad][0]}" if len(runs) > 1 else ""
            raise QlibError(
                f"{bad.sum():,} services have no time, or no task among the log's usable rows; "
                f"the first is of task {task[bad][0]}{where}. Correct or remove them."
            )
        feeds = layout.station[layout.source[layout.target != EXIT]]
        repeats = (time == clock.numbers(log["end"])[record]) & ~np.isin(station, feeds)
        if repeats.any():
            text = f"{repeats.sum():,} services only repeat their task's exit from the log."
            notes.append(Note(text, "repeated_exits", "info"))
        record, station, time = record[~repeats], station[~repeats], time[~repeats]
    columns = {"record_index": record, "station_index": station, "service_time": time}
    return {name: ("service", values) for name, values in columns.items()}


def _with_windows(data: xr.Dataset, windows: Any, clock: Clock) -> xr.Dataset:
    """Add when each run was watched for arrivals, or NaN where that is not known."""
    runs = list(data["run"].to_numpy())
    if windows is None:
        start = end = np.full(len(runs), np.nan)
    else:
        table = _window_table(windows, runs)
        listed = pd.Index(_labels(table, "run", runs if len(runs) == len(table) == 1 else None))
        if listed.has_duplicates or not set(runs) <= set(listed):
            raise QlibError("`windows` must have one row for each run of the log.")
        runs = list(dict.fromkeys([*runs, *listed]))
        try:
            rows = table.iloc[listed.get_indexer(runs)]
            start, end = clock.numbers(rows["start"]), clock.numbers(rows["end"])
        except (KeyError, TypeError, ValueError) as error:
            raise QlibError(
                "`windows` needs a start and an end, written like the log's."
            ) from error
        if not np.all(np.isfinite(end - start) & (start < end)):
            raise QlibError("Each window must start before it ends.")
    return data.assign_coords(run=np.array(runs, str)).assign(
        window_start=("run", start), window_end=("run", end)
    )


def _window_table(windows: Any, runs: list[str]) -> pd.DataFrame:
    if isinstance(windows, pd.DataFrame):
        return windows
    if isinstance(windows, list | tuple) and len(windows) == 1:
        windows = windows[0]
    if isinstance(windows, list | tuple) and len(windows) == 2 and np.ndim(windows) == 1:
        return pd.DataFrame({"run": runs, "start": windows[0], "end": windows[1]})
    try:
        return pd.read_csv(windows)
    except (OSError, TypeError, ValueError):
        raise QlibError(
            "`windows` must be one (start, end) pair for every run, or a table or CSV file of "
            f"run, start and end, not {windows!r}."
        ) from None


def _check_windows(records: Records) -> None:
    run, arrival = records["run_index"], records["arrival"]
    outside = (arrival < records["window_start"][run]) | (arrival > records["window_end"][run])
    if outside.any():
        first = int(np.argmax(outside))
        raise QlibError(
            f"{outside.sum():,} tasks arrive outside `windows`; the first is "
            f"{records.name(first)}, at {records.when(arrival[first])}. Widen the windows."
        )
