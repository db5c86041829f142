"""How many tasks were probably at each station at past times."""

from typing import Any

import numpy as np
import xarray as xr

from qlib._core.errors import QlibError
from qlib._core.fit import Fit
from qlib._core.tasks import generators
from qlib.network._auxiliary.sampler import ROUTE, STEP, TIME
from qlib.network._data.records import Records
from qlib.network._description.layout import EXIT, Layout
from qlib.network._description.spelling import find, shown
from qlib.network._exact.backward import MOVE_EVENT, MOVE_ROUTE, MOVE_TIME
from qlib.network._fitting.engines import Auxiliary, Exact
from qlib.network._fitting.model import STEPS, Model, layout_of, records_of, thetas_of
from qlib.network._states.states import CLOSE
from qlib.network._steps.table import Steps, number_present

_BURN_IN, _SWEEPS_PER_DRAW = 400, 20


def queue_lengths(
    fit: Fit, times: Any, *, run: Any = None, draws: int = 200, seed: int | None = None
) -> xr.DataArray:
    """Posterior draws of the number at each station, waiting or in service: (draw, time, station).

    Each draw is one whole path that fits the log. It is NaN after a run that was cut short. An
    event log shows its path, so all its draws are the same.

    Args:
        times: Written like the log's.
        run: The run that they belong to, if the log has several that overlap in time.
    """
    layout, records = layout_of(fit), records_of(fit)
    thetas, clock = thetas_of(fit, layout, draws), records.clock
    try:
        asked = clock.numbers([times] if np.ndim(times) == 0 else times)
    except (TypeError, ValueError):
        asked = np.array([np.nan])
    if not np.isfinite(asked).all():
        raise QlibError(f"times must be written like the log's, not as {times!r}.")
    if fit.info["method"] == STEPS:
        counts = np.tile(_logged_counts(layout, records, asked), (len(thetas), 1, 1))
    else:
        counts = _drawn_counts(fit, thetas, asked, run, seed)
    coords = {"time": clock.times(asked), "station": shown(layout.stations)}
    return xr.DataArray(counts, coords, ("draw", "time", "station"), name="present")


def _logged_counts(layout: Layout, records: Records, asked: np.ndarray) -> np.ndarray:
    """The steps of an event log that were waiting or under way, as (time, station)."""
    steps = Steps.of(records)
    by_station = map(steps.at, range(len(layout.stations)))
    counts = np.column_stack([number_present(own.joined, own.end, asked) for own in by_station])
    beyond = (asked >= records.horizon) & ~steps.done.all()
    return np.where(beyond[:, None], np.nan, counts)


def _drawn_counts(
    fit: Fit, thetas: np.ndarray, asked: np.ndarray, run: Any, seed: int | None
) -> np.ndarray:
    """The number at each station along a path drawn for each θ, as (draw, time, station)."""
    model = Model.behind(fit)
    line = model.line
    pieces, beyond = _pieces_at(model, asked, run)
    exact = Exact(model, pieces, fit.info["max_states"])
    (rng,) = generators(seed, 1)
    sampler = None
    if len(exact.left_over):
        sampler = Auxiliary(model, exact.left_over, None, 2.0, fit.info["max_states"])
        workspace = sampler.workspace()
        for _ in range(_BURN_IN):
            sampler.sweep(thetas[0], workspace, rng)
            sampler.tune()
    changes, counts = _changes(model.layout), []
    for theta in thetas:
        moves = exact.draw(theta, model.empty_tally(), rng)
        if sampler:
            for _ in range(_SWEEPS_PER_DRAW):
                sampler.sweep(theta, workspace, rng)
            moves = np.vstack([moves, sampler.path[:, [STEP, TIME, ROUTE]]])
        counts.append(_count(line.pieces[pieces], moves, changes, asked, line.events.time))
    return np.where(beyond[:, None], np.nan, counts)


def _pieces_at(model: Model, asked: np.ndarray, run: Any) -> tuple[np.ndarray, np.ndarray]:
    """The pieces that hold any of the times, and the times that lie past what the log shows."""
    line, runs = model.line, model.records["run"].tolist()
    pieces = np.arange(len(line.pieces))
    if run is not None:
        pieces = pieces[line.run[line.pieces[:, 0]] == find("run", run, runs)]
    pieces = pieces[np.argsort(line.events.time[line.pieces[pieces, 0]], kind="stable")]
    start, end = line.events.time[line.pieces[pieces] - [0, 1]].T
    # Pieces of one run overlap where its tasks are taken one at a time.
    own_run, reach = line.run[line.pieces[pieces, 0]], np.maximum.accumulate(end)
    if np.any((start[1:] < reach[:-1]) & (own_run[1:] != own_run[:-1])):
        raise QlibError("The log's runs overlap in time, so say which is meant with `run=`.")
    in_order = np.sort(asked)
    holds_any = np.searchsorted(in_order, start) < np.searchsorted(in_order, end, side="right")
    latest = np.searchsorted(start, asked, side="right") - 1
    # Times before the first piece pick up these sentinels.
    reach = np.append(reach, -np.inf)
    cut_short = np.append(np.isin(own_run, line.run[line.events.arrival_node == CLOSE]), False)
    return np.sort(pieces[holds_any]), (asked > reach[latest]) & cut_short[latest]


def _changes(layout: Layout) -> np.ndarray:
    """What each route adds to each station; nothing for the last route, which ends a run."""
    stations = np.arange(len(layout.stations))
    joins = (layout.station[layout.target, None] == stations) & (layout.target != EXIT)[:, None]
    leaves = layout.station[layout.source, None] == stations
    return np.vstack([joins.astype(int) - leaves, 0 * stations])


def _count(
    spans: np.ndarray, moves: np.ndarray, changes: np.ndarray, asked: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """The number at each station at the times `asked`, from rows of (event, time, route)."""
    moves = moves[np.argsort(moves[:, MOVE_EVENT], kind="stable")]
    counts = np.zeros((len(asked), changes.shape[1]))
    for (first, last), rows in zip(
        spans, np.searchsorted(moves[:, MOVE_EVENT], spans), strict=True
    ):
        path, within = moves[slice(*rows)], (asked >= times[first]) & (asked <= times[last - 1])
        levels = np.cumsum(changes[path[:, MOVE_ROUTE].astype(int)], axis=0)
        counts[within] += levels[
            np.searchsorted(path[:, MOVE_TIME], asked[within], side="right") - 1
        ]
    return counts
