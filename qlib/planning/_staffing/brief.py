"""What a plan was asked to do, checked once, and the parts of a forecast that it is made in."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from qlib._core.errors import QlibError, one_of, share
from qlib.planning._staffing.callers import Backlog, Stretch
from qlib.planning._staffing.days import busiest, choose_runs, periods, split_days, stretches
from qlib.planning._staffing.targets import Costs, Limits, Target
from qlib.planning._staffing.trial import Simulation, SteadyState, Trial

SIMULATED_CALLS_A_DAY = 90_000
"""Up to here "auto" simulates, which is for as long as time and memory allow.

The formulas miss how one interval's queue spoils the next, and that does not fade with size.
"""

STEADY_DRAWS = 1000
_FEW_RUNS = 500


@dataclass(frozen=True)
class Brief:
    """What was asked for. With `costs`, the limits only say what counts as answered in time.

    Attributes:
        limits, per: The target, and the period over which it is judged.
        each: What every interval must meet: the target or its floor, if there is either.
        runs: How many times each day is simulated; None for the steady-state method.
    """

    limits: Limits
    per: str
    each: Limits | None
    costs: Costs | None
    probability: float
    shrinkage: float
    max_occupancy: float | None
    backlog: Backlog | None
    step: float
    runs: int | None

    @classmethod
    def of(
        cls,
        forecast: xr.Dataset,
        target: Target | Costs,
        *,
        probability: float,
        shrinkage: float,
        max_occupancy: float | None,
        backlog: Any,
        method: str,
        runs: int | None,
    ) -> "Brief":
        """Check the arguments that `staff`, `roster` and `review` share."""
        days, backlog = split_days(forecast), Backlog.of(backlog, forecast)
        if isinstance(target, Costs):
            limits, per, each, costs = Limits(), "interval", None, target
        else:
            limits, per, costs = Limits.of(target), target.per, None
            floor = Limits(target.floor, limits.within) if target.floor else None
            each = limits if per == "interval" else floor
        if one_of("method", method, ("auto", "simulation", "steady")) == "auto":
            method = "simulation" if busiest(days) <= SIMULATED_CALLS_A_DAY else "steady"
        if backlog and method == "steady":
            raise QlibError('A steady state has no backlog. Use method="simulation".')
        check_allowances(shrinkage, max_occupancy)
        brief = cls(
            limits,
            per,
            each,
            costs,
            share("probability", probability),
            shrinkage,
            max_occupancy,
            backlog,
            forecast.attrs["interval_seconds"],
            choose_runs(days, runs) if method == "simulation" else None,
        )
        brief._check_answerable(forecast)
        return brief

    def _check_answerable(self, forecast: xr.Dataset) -> None:
        if self.costs is None:
            only_hang_ups = self.limits.service_level == 0 and self.limits.mean_wait == np.inf
            draws = self.runs or min(forecast.sizes["draw"], STEADY_DRAWS)
            if not can_judge(self.probability, draws):
                raise QlibError(
                    f"{draws} draws are too few to judge a probability of {self.probability}. "
                    "Raise `runs`, and the forecast's `draws` if need be."
                )
        else:
            only_hang_ups = self.costs.waiting_hour == 0
        if only_hang_ups and np.isinf(forecast["patience"]).all():
            raise QlibError(
                "Nobody hangs up in this forecast, so hang-ups alone cannot set the staffing. Give "
                'a patience, such as "5min", or aim at the service level or the wait.'
            )

    @property
    def attrs(self) -> dict[str, Any]:
        """What a plan records of how it was made."""
        method = "simulation" if self.runs else "steady"
        return {"method": method, "runs": self.runs, "interval_seconds": self.step}

    def pay(self, agents: np.ndarray) -> np.ndarray:
        """What these agents on the phones cost in each interval, if paid by the hour."""
        assert self.costs is not None
        return agents * self.costs.agent_hour / (1 - self.shrinkage) * self.step / 3600

    def cost(self, agents: np.ndarray, abandoned: np.ndarray, wait: np.ndarray) -> np.ndarray:
        """The mean cost of each interval, from draws of hang-ups and of seconds waited."""
        assert self.costs is not None
        lost = self.costs.abandoned_call * abandoned.mean(axis=0)
        waited = wait.mean(axis=0)
        # An endless queue is ruled out even if waiting is free.
        endless = np.isinf(waited)
        waiting = self.costs.waiting_hour * np.where(endless, 0, waited) / 3600
        return np.where(endless, np.inf, self.pay(agents) + lost + waiting)


def can_judge(probability: float, draws: int) -> bool:
    """Whether at least two of the draws are expected on each side of this probability."""
    return min(probability, 1 - probability) * draws >= 2 - 1e-9


def check_allowances(shrinkage: float, max_occupancy: float | None) -> None:
    """Refuse a shrinkage or an occupancy cap that no number of agents could satisfy."""
    if share("shrinkage", shrinkage, ends=True) == 1:
        raise QlibError("shrinkage must be below 1, or nobody would take a call.")
    if max_occupancy is not None and not share("max_occupancy", max_occupancy, ends=True):
        raise QlibError("max_occupancy must be above 0. Leave it out to have no cap.")


@dataclass(frozen=True, eq=False)
class Part:
    """Intervals of a forecast that can be planned apart from all others.

    Attributes:
        intervals: Their places in the forecast.
        data: The forecast at those places.
        stretch, period: For each, its stretch in the whole forecast, and its period in this part.
    """

    brief: Brief
    intervals: np.ndarray
    data: xr.Dataset
    stretch: np.ndarray
    period: np.ndarray

    @property
    def work(self) -> np.ndarray:
        """The seconds of handling that are expected, (draw, interval)."""
        return self.data["expected"].to_numpy() * self.data["handling_time"].to_numpy()

    @property
    def load(self) -> np.ndarray:
        """The mean offered load of each interval."""
        return self.work.mean(axis=0) / self.brief.step

    def trial(self, rngs: list[np.random.Generator], *, fresh: bool = False) -> Trial:
        """Runs of this part, given a generator for each stretch of the whole forecast.

        A `fresh` trial takes other draws of the forecast, as far as it has enough of them.
        """
        data = self.data.isel(draw=self._draws(fresh))
        if not self.brief.runs:
            return SteadyState.of(data)
        labels = np.unique(self.stretch)
        pieces = [
            Stretch.of(data.isel(time=self.stretch == label), None if label else self.brief.backlog)
            for label in labels
        ]
        return Simulation.of(pieces, [rngs[label] for label in labels], keep=not fresh)

    def _draws(self, fresh: bool) -> np.ndarray:
        available = self.data.sizes["draw"]
        count = self.brief.runs or min(available, STEADY_DRAWS)
        if self.brief.per == "interval" or count >= _FEW_RUNS:
            return (np.arange(count) + fresh * count) % available
        # A few runs taken at random would misjudge how busy the period can be, which decides most
        # of its outcome. So they are spread evenly from the lightest draw to the heaviest.
        places = (np.arange(count) + (0.75 if fresh else 0.25)) * available / count
        return np.argsort(self.work.sum(axis=1), kind="stable")[places.astype(int)]


def split_parts(forecast: xr.Dataset, brief: Brief, cover: Any = None) -> list[Part]:
    """Cut a forecast wherever no queue, period or shift links one side to the other.

    `cover` is a sparse matrix (interval, choice) of the intervals that each choice of shift spans.
    """
    stretch, period = stretches(forecast), periods(forecast, brief.per)
    links = [membership(stretch), membership(period), *([] if cover is None else [cover])]
    shared = sparse.hstack(links)
    graph = sparse.block_array([[None, shared], [shared.T, None]])
    labels = sparse.csgraph.connected_components(graph)[1][: len(stretch)]
    parts = []
    for label in np.unique(labels):
        inside = np.flatnonzero(labels == label)
        own_periods = np.unique(period[inside], return_inverse=True)[1]
        parts.append(Part(brief, inside, forecast.isel(time=inside), stretch[inside], own_periods))
    return parts


def membership(labels: np.ndarray) -> sparse.csr_array:
    """A matrix (item, label) with a one where the item has that label."""
    shape = len(labels), labels.max(initial=-1) + 1
    return sparse.csr_array((np.ones(len(labels)), (np.arange(len(labels)), labels)), shape)
