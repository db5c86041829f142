"""Many runs of some days, against which schedules are tried.

Every schedule meets the same callers, so comparisons between schedules are sharp.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
import xarray as xr

from qlib._core.tasks import checkpoint
from qlib.planning._staffing import queue
from qlib.planning._staffing.callers import Stretch
from qlib.planning._staffing.queue import (
    ABANDONED,
    CALLS,
    IN_TIME,
    TOTALS,
    WAIT,
    WORK,
    Callers,
    Record,
)
from qlib.planning._staffing.steady import Rates, steady
from qlib.planning._staffing.targets import Measures

SERVICE = ("service_level", "abandonment", "mean_wait_seconds")
"""The columns of a table that hold `Measures`."""

# A caller takes 32 bytes. Those past the number kept are drawn again, alike, for each schedule.
_CALLERS_AT_ONCE, _CALLERS_KEPT = 2_500_000, 20_000_000
# A `Record` costs more than it saves if it holds more free times than this for each caller.
_RECORDED_PER_CALLER = 2


class Trial(Protocol):
    """Something that plays a schedule many times."""

    def run(self, agents: np.ndarray, within: float) -> np.ndarray:
        """Totals (5, run, interval), with the rows named in `queue`."""

    def only(self, wanted: np.ndarray, agents: np.ndarray) -> "Trial":
        """A quicker trial that heeds its schedules only where `wanted` (run, interval) is set.

        Elsewhere it keeps these `agents`, and its totals may be left out.
        """


@dataclass(eq=False)
class _Batch:
    """Some runs of one stretch, which fills the trial's `intervals`.

    `rng` is never advanced, so it gives the same callers each time. `rounding` (run, 1) is uniform:
    7.25 agents are 8 in a quarter of the runs and otherwise 7. `held` (run, interval) are agents
    that take the place of a schedule's, except where they are NaN.
    """

    stretch: Stretch
    intervals: slice
    runs: np.ndarray
    rng: np.random.Generator
    rounding: np.ndarray
    kept: Callers | None
    held: np.ndarray | None = None
    records: dict[float, Record] = field(default_factory=dict, init=False)  # by answer time

    def callers(self) -> Callers:
        return self.kept or self.stretch.draw(self.runs, copy.deepcopy(self.rng))

    def run(self, agents: np.ndarray, within: float) -> np.ndarray:
        if self.held is not None:
            agents = np.where(np.isnan(self.held), agents, self.held)
        present = (agents + self.rounding).astype(np.int64)
        record = self._record(present, within)
        return queue.run_days(self.callers(), present, self.stretch.step, within, record)

    def _record(self, present: np.ndarray, within: float) -> Record | None:
        """A record with room for these agents, if the callers are kept and one is worth it."""
        most = int(present.max())
        if within not in self.records or self.records[within].room < most:
            room = most + 4 + most // 8  # a search will soon ask for a few more
            callers = 0 if self.kept is None else len(self.kept.arrival)
            if present.size * room > _RECORDED_PER_CALLER * callers:
                return None
            self.records[within] = Record.blank(present.shape, room)
        return self.records[within]

    def only(self, wanted: np.ndarray, agents: np.ndarray) -> "_Batch":
        if wanted.all():
            return self
        chosen = wanted.any(axis=1)
        first, *times, _ = self.callers()
        spans = [slice(first[run], first[run + 1]) for run in np.flatnonzero(chosen)]
        arrival, service, patience = (np.concatenate([t[span] for span in spans]) for t in times)
        first = np.r_[0, np.cumsum(np.diff(first)[chosen])]
        return replace(
            self,
            runs=self.runs[chosen],
            rounding=self.rounding[chosen],
            kept=Callers(first, arrival, service, patience, np.empty(first[-1])),
            held=np.where(wanted[chosen], np.nan, agents),
        )


@dataclass(frozen=True, eq=False)
class Simulation:
    """A `Trial` that follows every caller. `shape` is (runs, intervals)."""

    batches: list[_Batch]
    shape: tuple[int, int]

    @classmethod
    def of(
        cls, stretches: Sequence[Stretch], rngs: Sequence[np.random.Generator], keep: bool = True
    ) -> "Simulation":
        """Lay stretches end to end. `keep` holds callers in memory, for repeated runs."""
        batches, opens, room = [], 0, _CALLERS_KEPT if keep else 0
        for stretch, given in zip(stretches, rngs, strict=True):
            runs, length = stretch.counts.shape
            size = stretch.counts.sum() + runs * (stretch.waiting + stretch.in_service)
            count = min(runs, 1 + size // _CALLERS_AT_ONCE)
            rng = copy.deepcopy(given)
            for_rounding, *for_later = rng.spawn(count)
            parts = np.array_split(np.arange(runs), count)
            for part, own in zip(parts, [rng, *for_later], strict=True):
                rounding = for_rounding.random((len(part), 1))
                batch = _Batch(stretch, slice(opens, opens + length), part, own, rounding, None)
                room -= size // count
                batches.append(replace(batch, kept=batch.callers()) if room > 0 else batch)
            opens += length
        return cls(batches, (runs, opens))

    def run(self, agents: np.ndarray, within: float) -> np.ndarray:
        totals = np.zeros((TOTALS, *self.shape))
        for batch in self.batches:
            checkpoint()
            totals[:, batch.runs, batch.intervals] = batch.run(agents[batch.intervals], within)
        return totals

    def only(self, wanted: np.ndarray, agents: np.ndarray) -> "Simulation":
        batches = []
        for batch in self.batches:
            if (inside := wanted[batch.runs, batch.intervals]).any():
                batches.append(batch.only(inside, agents[batch.intervals]))
        return Simulation(batches, self.shape)


@dataclass(frozen=True, eq=False)
class SteadyState:
    """A `Trial` in which each drawn rate gets its Erlang A averages, with no luck or carry-over."""

    rates: Rates
    step: float

    @classmethod
    def of(cls, data: xr.Dataset) -> "SteadyState":
        step, patience = data.attrs["interval_seconds"], data["patience"].to_numpy()[:, None]
        arrival, handling = data["expected"].to_numpy() / step, data["handling_time"].to_numpy()
        return cls(Rates.of(arrival, 1 / handling, 1 / patience), step)

    def run(self, agents: np.ndarray, within: float) -> np.ndarray:
        service, calls = steady(self.rates, agents, within), self.rates.arrival * self.step
        totals = np.empty((TOTALS, *calls.shape))
        totals[CALLS], totals[IN_TIME] = calls, calls * service.service_level
        totals[ABANDONED] = calls * service.abandonment
        # The formulas give an overload an endless wait. A whole interval's wait ranks it as badly
        # against any sensible target, and can be added up.
        totals[WAIT] = calls * np.where(np.isinf(service.mean_wait), self.step, service.mean_wait)
        work = (calls - totals[ABANDONED]) / self.rates.service
        totals[WORK] = np.minimum(work, agents * self.step)
        return totals

    def only(self, wanted: np.ndarray, agents: np.ndarray) -> "SteadyState":
        return replace(self, rates=self.rates._replace(arrival=self.rates.arrival * wanted))


def measures(totals: np.ndarray) -> Measures:
    """Shares and the mean wait from totals; NaN where nobody called."""
    calls = np.where(totals[CALLS] > 0, totals[CALLS], np.nan)
    return Measures(totals[IN_TIME] / calls, totals[ABANDONED] / calls, totals[WAIT] / calls)


def occupancy(totals: np.ndarray, agent_seconds: np.ndarray) -> np.ndarray:
    """The handling time of the calls that were answered, over the agents' time."""
    return totals[WORK].mean(axis=0) / np.where(agent_seconds > 0, agent_seconds, np.nan)
