"""Drawing the callers of a stretch of a forecast, behind any who are there already."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from qlib._core.errors import QlibError, whole
from qlib._core.limits import SERVERS
from qlib.planning._staffing import queue
from qlib.planning._staffing.days import draw_times
from qlib.planning._staffing.queue import Callers

_JUST_BEFORE = -1e-9  # the arrival time of those who are there at the opening
_MOST_WAITING = 100_000


@dataclass(frozen=True)
class Backlog:
    """The callers who are already there as a plan's first interval opens.

    They are served first and may hang up. They arrived before the plan, so they count towards
    none of its targets or costs; they matter by holding up those who come after them.

    Attributes:
        waiting: How many are in the queue.
        in_service: How many calls are in progress. By default, if anyone is waiting, the first
            interval's offered load rounded up, since people wait only while agents are busy.
    """

    waiting: int
    in_service: int | None = None

    def __post_init__(self) -> None:
        whole("backlog", self.waiting, least=0, most=_MOST_WAITING)
        if self.in_service is not None:
            whole("in_service", self.in_service, least=0, most=SERVERS)

    @classmethod
    def of(cls, backlog: Any, forecast: xr.Dataset) -> "Backlog | None":
        """From a `Backlog` or a number waiting; None if nobody is there."""
        if backlog is None:
            return None
        found = backlog if isinstance(backlog, cls) else cls(backlog)
        if not found.waiting and not found.in_service:
            return None
        if "observed" in forecast.coords and forecast["observed"].any():
            raise QlibError(
                "A backlog waits at the forecast's first interval, which is already past. Plan "
                'the rest of the day: forecast.sel(time=slice(forecast.attrs["now"], None)).'
            )
        if not forecast["expected"].isel(time=0).any():
            raise QlibError(
                "A backlog waits at the forecast's first interval, when the centre is closed. "
                "Begin the forecast at an open time, with forecast.sel(time=slice(START, None))."
            )
        return found


@dataclass(frozen=True, eq=False)
class Stretch:
    """An unbroken part of a forecast, as arrays with a row for each run. Times are in seconds."""

    step: float
    counts: np.ndarray
    handling_time: np.ndarray
    patience: np.ndarray
    service_law: np.ndarray
    patience_law: np.ndarray
    waiting: int
    in_service: int

    @classmethod
    def of(cls, data: xr.Dataset, backlog: Backlog | None = None) -> "Stretch":
        step, counts = float(data.attrs["interval_seconds"]), np.array(data["arrivals"], np.int64)
        if counts.min() < 0:
            raise QlibError("The forecast's arrivals must be whole numbers from zero.")
        handling_time = data["handling_time"].to_numpy()
        waiting = in_service = 0
        if backlog is not None:
            load = np.mean(data["expected"].to_numpy()[:, 0] * handling_time[:, 0]) / step
            waiting = int(backlog.waiting)
            in_service = int(np.ceil(load) if backlog.in_service is None else backlog.in_service)
        laws = data["service_law"].to_numpy(), data["patience_law"].to_numpy()
        patience = data["patience"].to_numpy()
        return cls(step, counts, handling_time, patience, *laws, waiting, in_service)

    def draw(self, runs: np.ndarray, rng: np.random.Generator) -> Callers:
        """The callers of these runs."""
        counts = np.ascontiguousarray(self.counts[runs])
        sizes = counts.sum(axis=1)
        first = np.r_[0, np.cumsum(sizes)]
        gaps = rng.standard_exponential(first[-1] + counts.size)
        times = [
            queue.spread_arrivals(counts, self.step, gaps),
            draw_times(self.service_law, self.handling_time[runs], counts, rng),
            draw_times(self.patience_law, self.patience[runs], sizes, rng),
        ]
        if present := self.in_service + self.waiting:
            places = np.repeat(first[:-1], present)
            earlier = self._already_there(runs, rng)
            times = [np.insert(t, places, e.ravel()) for t, e in zip(times, earlier, strict=True)]
            first = first + present * np.arange(len(first))
        arrival, service, patience = times
        return Callers(first, arrival, service, patience, np.empty(first[-1]))

    def _already_there(self, runs: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
        """The arrival, service and patience (run, caller) of those in service, then those waiting.

        A call caught in progress is picked in proportion to its length, and a uniform share of it
        remains: the residual life of renewal theory.
        """
        serving, queued = (len(runs), self.in_service), (len(runs), self.waiting)
        caught = rng.choice(self.service_law, serving, p=self.service_law / self.service_law.sum())
        service = np.hstack([caught * rng.random(serving), rng.choice(self.service_law, queued)])
        willing = np.maximum(rng.choice(self.patience_law, queued), 1e-12)
        patience = np.hstack([np.full(serving, np.inf), willing * self.patience[runs, None]])
        arrival = np.full(service.shape, _JUST_BEFORE)
        return [arrival, service * self.handling_time[runs, :1], patience]
