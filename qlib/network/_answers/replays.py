"""A log's own arrivals, served again at posterior rates."""

import numpy as np
import xarray as xr

from qlib._core.fit import Fit
from qlib._core.tasks import checkpoint, generators
from qlib.network._answers.pattern import logged_arrivals
from qlib.network._data.records import LEFT_OUT, Records
from qlib.network._description.layout import Layout
from qlib.network._description.spelling import shown
from qlib.network._fitting.model import layout_of, records_of, thetas_of
from qlib.network._simulation import simulator
from qlib.network._simulation.simulate import rated_network
from qlib.network._steps.table import Steps


class Replays:
    """One replay for each θ. Tasks are in order of run and arrival.

    Attributes:
        order: The record of each task.
        logged_stays: (task,)
        stays, waits: (replay, task); a wait is that for the first service.
        spent: (station,) the mean total time that the tasks spent there.
    """

    def __init__(
        self, layout: Layout, records: Records, thetas: np.ndarray, seed: int | None
    ) -> None:
        self.order = np.lexsort((records["arrival"], records["run_index"]))
        self.logged_stays = (records["end"] - records["arrival"])[self.order]
        inside = np.isnan(records["end"]) & (records.treatment != LEFT_OUT)
        cut_short = np.isin(np.arange(len(records["run"])), records["run_index"][inside])
        stop = np.nextafter(np.where(cut_short, records.horizon, np.inf), np.inf)
        arrivals = logged_arrivals(layout, records)._replace(stop=stop)
        # An event log first sees a task when its first step starts, or else when that step ends.
        seen_starting = None
        if "step" in records.data.dims:
            steps = Steps.of(records)
            seen_starting = np.isfinite(steps.start[steps.first])[self.order]
        (rng,) = generators(seed, 1)
        self.stays, self.waits = np.empty((2, len(thetas), len(self.order)))
        self.spent = np.zeros(len(layout.stations))
        for index, theta in enumerate(thetas):
            checkpoint()
            served = simulator.run(rated_network(layout, theta), arrivals, 0.0, False, rng)
            since = arrivals.time
            if seen_starting is not None:
                since = np.where(seen_starting, served.first_start, served.first_end)
            self.stays[index] = served.end - since
            self.waits[index] = served.first_start - arrivals.time
            self.spent += served.spent / len(thetas)


def replay(fit: Fit, *, draws: int = 100, seed: int | None = None) -> xr.Dataset:
    """Serve the log's own arrivals again with posterior rates, to see whether the model fits.

    Returns:
        Each task's `logged` stay (record) and `simulated` stays (draw, record), with its `task`,
        `run`, `task_class` and `arrival`. If a run ended with tasks inside, its replays stop at
        the same time, and a task still inside has a stay of NaN. For an event log, both kinds of
        stay run from the task's first stamp.
    """
    layout, records = layout_of(fit), records_of(fit)
    replays = Replays(layout, records, thetas_of(fit, layout, draws), seed)
    among_arriving = np.cumsum(layout.arrival_node >= 0) - 1
    labels = {
        "task": records["task"],
        "run": records["run"][records["run_index"]],
        "task_class": np.array(shown(layout.arriving))[among_arriving[records["class_index"]]],
        "arrival": records["arrival"],
    }
    return xr.Dataset(
        {
            "logged": ("record", replays.logged_stays),
            "simulated": (("draw", "record"), replays.stays),
        },
        {name: ("record", values[replays.order]) for name, values in labels.items()},
    )
