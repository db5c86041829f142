"""What the slots report decides."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qlib import discrete
from qlib._core import limits
from qlib._core.errors import QlibError
from qlib._core.fit import Estimate, Fit
from qlib._core.key_figures import MOST_ERRORS
from qlib._core.notes import Note, as_notes
from qlib._queueing.search import fewest_servers
from qlib._time.clock import Clock
from qlib._time.units import UNITS
from qlib._time.windows import Hours, Periods
from qlib.discrete._data.grid import rounded_length
from qlib.discrete._data.history import History, of_fit
from qlib.discrete._decision import in_slots
from qlib.logs import read_log

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Analysis", "Staffing", "analyse", "example", "example_truth"]

_EXAMPLE_RATE, _EXAMPLE_PROB, _EXAMPLE_SLOT = 1.69, 0.17, 30  # per slot, and minutes in a slot
_MOST_REPLAYED = 5_000_000  # customers in a log that is still quick to replay
_ENOUGH_REPLAYED = 100_000  # a shorter log is replayed again, up to `_MOST_REPEATS` times
_MOST_REPEATS = 20


@dataclass(frozen=True, eq=False)
class Staffing:
    """The answers about servers, which need service times.

    Attributes:
        within: The longest wait that is on time, in slots.
        decision: The fewest servers that meet the target if arrivals are steady.
        options: A row for each number of servers worth comparing, with the `share` on time, the
            `probability` of meeting the target, `p_stable` and, after a replay, `replayed_share`.
        needed_at_peaks: The fewest servers that reach the service level when the arrivals are
            replayed as they came. None without a replay, or if no number does.
        current: The prediction for the servers given, with waits up to `within`; else None.
        prediction: The one to picture: for the servers given, unless there are none or they cannot
            keep up in any draw, and then for those of `decision`.
        cheapest: The choice of least expected penalty, if costs were given.
        probability: How sure `decision` had to be of meeting the target.
    """

    within: int
    decision: discrete.Decision
    options: pd.DataFrame
    needed_at_peaks: int | None
    current: discrete.Prediction | None
    prediction: discrete.Prediction
    cheapest: discrete.Decision | None
    probability: float

    @property
    def replayed(self) -> bool:
        """Whether the arrivals were replayed, as those with peaks are, unless too many."""
        return "replayed_share" in self.options


@dataclass(frozen=True, eq=False)
class Analysis:
    """All that the slots report shows.

    Attributes:
        fit: The posterior, from `discrete.fit`.
        checks: Whether the model fits, from `discrete.check`.
        staffing: The answers about servers; None if the data say nothing of service.
    """

    fit: Fit
    checks: discrete.Check
    staffing: Staffing | None

    @property
    def notes(self) -> tuple[Note, ...]:
        """The notes of the fit, the checks and the decisions, each once."""
        notes = [*self.fit.notes, *self.checks.notes]
        if self.staffing:
            notes += self.staffing.decision.notes
            notes += self.staffing.cheapest.notes if self.staffing.cheapest else ()
        return as_notes(notes)

    @property
    def history(self) -> History:
        """The log as it was cut into slots."""
        return of_fit(self.fit)

    @property
    def stays_only(self) -> bool:
        """Whether whole stays count as service, because the log has no service start."""
        return any(note.code == "stays_only" for note in self.fit.notes)

    @property
    def period(self) -> str:
        """What rates are quoted per: "hour" for a log with dates, and otherwise "time unit"."""
        clock = self.history.clock
        return clock.word if clock.origin is None else UNITS["h"].word

    @property
    def slots_per_period(self) -> float:
        """The factor from a rate per slot to a rate per `period`."""
        clock, slot = self.history.clock, self.history.slot
        return (1 if clock.origin is None else UNITS["h"].seconds / clock.seconds) / slot

    def duration(self, slots: float) -> str:
        """A number of slots as a length of time in words, such as "2.94 hours"."""
        return rounded_length(float(slots) * self.history.slot, self.history.clock)

    def key_figures(self) -> dict[str, Any]:
        """The report's headline answers, for `show.key_figures`."""
        fit, staffing = self.fit, self.staffing
        figures = {
            "arrivals": self.history.customers,
            f"arrivals per {self.period}": fit["arrival_rate"] * self.slots_per_period,
        }
        if staffing is None:
            return figures
        target = staffing.decision
        figures |= {
            "chance that a service ends in a slot": fit["service_prob"],
            "servers kept busy": fit["offered_load"],
            "servers for the target": _chosen(target, "probability", staffing.probability),
        }
        if peaks := staffing.needed_at_peaks:
            # A replay is a simulation, and another may need a server, or a hundredth, more.
            figures["servers for the peaks"] = Estimate(peaks, max(0.2, 0.002 * peaks))
        if cheapest := staffing.cheapest:
            least = cheapest.table.loc[cheapest.servers]
            figures["cheapest servers"] = _chosen(cheapest, "penalty", least["penalty"])
            figures["least penalty"] = Estimate(least["penalty"], least["error"])
        if staffing.current:
            figures["load with your servers"] = fit["load"]
        return figures

    def plot_arrivals(self) -> "Figure":
        """Draw the arrival rate through the record and, if that spans days, by hour of the day."""
        from qlib.discrete._figures import arrivals_figure  # matplotlib is slow to import

        return arrivals_figure(self.history, self.slots_per_period, self.period)


def _chosen(decision: discrete.Decision, column: str, threshold: float) -> Estimate:
    """A number of servers, with an error that admits each rival which other draws might choose."""
    table = decision.table
    close = abs(table[column] - threshold) < MOST_ERRORS * table["error"]
    if column == "penalty":
        close[decision.servers] = False  # The least penalty is no rival to itself.
    return Estimate(decision.servers, close.sum() / MOST_ERRORS)


def example(seed: int | None = None) -> pd.DataFrame:
    """A simulated log: two weeks at a department with 12 beds, stamped to the half hour."""
    log = discrete.simulate(_EXAMPLE_RATE, _EXAMPLE_PROB, 12, "poisson", slots=672, seed=seed)
    clock = Clock.at("2024-03-04")
    for name in ("arrival", "start", "end"):
        log[name] = clock.times(_EXAMPLE_SLOT * log[name].to_numpy())
    return read_log(log)


def example_truth(fit: Fit) -> dict[str, float]:
    """The true values for a fit of `example`; none if it cut the log into other slots."""
    if fit.info["slot"] != _EXAMPLE_SLOT:
        return {}
    rate, prob = _EXAMPLE_RATE, _EXAMPLE_PROB
    return {"arrival_rate": rate, "service_prob": prob, "offered_load": rate / prob}


def analyse(
    log: Any,
    *,
    slot: Any = None,
    servers: int | None = None,
    within: Any = None,
    service_level: float = 0.8,
    probability: float = 0.9,
    server_cost: float | None = None,
    delay_cost: float | None = None,
    longest: Any = None,
    handling_time: Any = None,
    arrivals: str = "poisson",
    timing: str = "late",
    capacity: int | None = None,
    rounding: str = "difference",
    hours: Hours | None = None,
    windows: Periods | None = None,
    seed: int | None = 1,
) -> Analysis:
    """Fit a queue in slots, check it, and find the servers that it needs.

    Args:
        log: A log of customers, or of counts per interval.
        within, service_level, probability: The target, as for `discrete.servers_for_target`. By
            default a wait of one slot is on time.
        server_cost, delay_cost, longest: As for `discrete.cheapest_servers`, which is run if the
            two costs are given.

    The other arguments are those of `discrete.fit`.
    """
    if (server_cost is None) != (delay_cost is None):
        raise QlibError("To find the cheapest choice, give both server_cost and delay_cost.")
    fit = discrete.fit(
        log,
        slot,
        servers,
        arrivals,
        timing=timing,
        capacity=capacity,
        handling_time=handling_time,
        rounding=rounding,
        hours=hours,
        windows=windows,
        seed=seed,
    )
    checks = discrete.check(fit)
    if "service_prob" not in fit.posterior:
        return Analysis(fit, checks, None)
    cheapest = None
    if server_cost is not None and delay_cost is not None:
        cheapest = discrete.cheapest_servers(
            fit, server_cost=server_cost, delay_cost=delay_cost, longest=longest
        )
    within = 1 if within is None else in_slots(fit, "within", within)
    staffing = _staffing(fit, checks, within, service_level, probability, cheapest)
    return Analysis(fit, checks, staffing)


def _staffing(
    fit: Fit,
    checks: discrete.Check,
    within: int,
    service_level: float,
    probability: float,
    cheapest: discrete.Decision | None,
) -> Staffing:
    for_target = functools.partial(
        discrete.servers_for_target,
        fit,
        within=within,
        service_level=service_level,
        probability=probability,
    )
    decision = for_target()
    servers, most = fit.info["servers"], fit.info["capacity"] or limits.SERVERS

    peaked = checks.overdispersed or any(note.code == "occupancy" for note in checks.notes)
    replaying = peaked and of_fit(fit).customers <= _MOST_REPLAYED
    replayed_share = functools.cache(functools.partial(_replayed_share, fit, within))
    needed = _needed_at_peaks(fit, replayed_share, service_level, most) if replaying else None

    near = range(decision.servers - 2, decision.servers + 3)
    listed = [count for count in {*near, servers, needed} if count and 0 < count <= most]
    options = for_target(servers=listed).table[["share", "probability", "p_stable"]]
    if replaying:
        options = options.assign(replayed_share=[replayed_share(count) for count in options.index])

    draws = 4000 if decision.servers < 100 else 1000  # large queues take longer to solve
    current = discrete.predict(fit, draws=draws, horizon=within + 1) if servers else None
    pictured = servers if current is not None and current.p_stable else decision.servers
    prediction = discrete.predict(fit, pictured, draws=draws)
    return Staffing(
        int(within), decision, options, needed, current, prediction, cheapest, probability
    )


def _replayed_share(fit: Fit, within: int, servers: int) -> float:
    """The share of customers on time when the arrivals are replayed as they came."""
    repeats = int(np.clip(_ENOUGH_REPLAYED // of_fit(fit).customers, 1, _MOST_REPEATS))
    # Every number of servers meets the same service times, so the share rises with the servers.
    runs = (discrete.replay(fit, servers, seed=fit.info["seed"] + run) for run in range(repeats))
    return float(np.mean([(run["start"] - run["arrival"] <= within).mean() for run in runs]))


def _needed_at_peaks(
    fit: Fit, replayed_share: Callable[[int], float], service_level: float, most: int
) -> int | None:
    """The fewest servers, up to `most`, that reach the service level in a replay."""

    def enough(counts: np.ndarray) -> np.ndarray:
        count = int(counts.item())
        return np.array([count > most or replayed_share(count) >= service_level])

    load = min(float(fit["offered_load"].mean()), most)
    needed = int(fewest_servers(np.array([load]), enough).item())
    return needed if needed <= most else None
