"""How many servers: the least expected penalty, or a target met with a stated probability."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qlib._core.errors import QlibError, one_of, positive, share, whole
from qlib._core.fit import Fit
from qlib._core.notes import Note
from qlib._time.clock import Clock
from qlib.discrete._curve import Curve
from qlib.discrete._prediction import is_stable, queue_of, rates_of
from qlib.discrete._predictive import require_service
from qlib.discrete._steady.measures import P_BLOCKED, SCORE, Weights
from qlib.discrete._steady.solve import LONGEST, Lengths, solve

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LONGEST_IN_SERVICES = 20


@dataclass(frozen=True, eq=False)
class Decision:
    """A number of servers, and the curve that it was read from.

    Attributes:
        table: One row for each number of servers tried, always with `p_stable`. `lower` and `upper`
            bound the central 90% of the posterior of the penalty, or of the share on time, and
            `error` is the Monte Carlo error of the column that decides.
        goal: What was asked for, in words.
        notes: Cautions in plain words.
    """

    servers: int
    table: pd.DataFrame = field(repr=False)
    goal: str
    notes: tuple[Note, ...]
    _target: tuple[float, float] | None = field(default=None, repr=False)

    def plot(self) -> "Figure":
        """Draw the curve, with the choice marked."""
        from qlib.discrete._figures import decision_figure

        return decision_figure(self.servers, self.table, self._target)


def cheapest_servers(
    fit: Fit,
    *,
    server_cost: float,
    delay_cost: float | Callable[[np.ndarray], np.ndarray],
    longest: Any = None,
    servers: Iterable[int] | None = None,
    draws: int | None = None,
) -> Decision:
    """The servers that minimise the expected penalty per slot, for capacity and for delay.

    Without a limit on what one customer's delay can cost, any chance of instability would make
    every expected penalty infinite. So delays count up to `longest`, which is also the charge for
    each customer of an unstable queue and for each one turned away.

    Args:
        server_cost: The cost of one server for one slot.
        delay_cost: The cost of one customer's delay (wait and service) per slot, or a function
            from an array of delays in slots to their costs.
        longest: In slots, or a length such as "12h". By default, twenty mean service times.
        servers: The numbers to choose among; by default a search finds the best.
        draws: The most posterior draws to use, in all. By default 2,000, falling to 400 for
            queues of hundreds of servers, where each takes longer to solve.
    """
    rates = _rates(fit, draws)
    price = positive("server_cost", server_cost)
    if longest is None:
        longest = min(math.ceil(_LONGEST_IN_SERVICES / np.median(rates[:, 1])), LONGEST)
    cap = whole("longest, in slots,", in_slots(fit, "longest", longest), most=LONGEST)
    costs = _costs(delay_cost, cap)
    weights = Weights(np.zeros(cap), np.diff(costs))

    def row(count: int) -> dict[str, float]:
        scores, p_stable = _scores(fit, rates, count, weights)
        delay = rates[:, 0] * (costs[0] + scores)
        penalty = price * count + delay
        parts = {"server_cost": price * count, "delay_cost": delay.mean(), "p_stable": p_stable}
        return {"penalty": penalty.mean(), **_spread(penalty, penalty), **parts}

    curve = Curve(fit, rates, row, servers)
    best = curve.lowest("penalty")
    table = curve.table
    notes = [
        Note(f"A customer's delay is charged for up to {cap:,} slots.", "longest_delay", "info")
    ]
    if table.loc[best, "p_stable"] < 0.95:
        notes.append(
            Note(
                f"With {best:,} server(s) the chance of stability is only "
                f"{table.loc[best, 'p_stable']:.0%}, so the choice rests on that limit. "
                "Raise `longest` if an endless queue would cost more.",
                "unstable",
            )
        )
    return Decision(best, table, "the least expected penalty", tuple(notes))


def servers_for_target(
    fit: Fit,
    *,
    within: Any,
    service_level: float = 0.8,
    probability: float = 0.9,
    measure: str = "wait",
    servers: Iterable[int] | None = None,
    draws: int | None = None,
) -> Decision:
    """The fewest servers that reach the `service_level` with this posterior `probability`.

    An unstable draw misses the target, and so does each customer who is turned away.

    Args:
        within: The longest acceptable `measure` ("wait" or "delay"): in slots, or a length such as
            "30min", which is rounded down to whole slots.
        service_level: The share of customers who should be on time.
        servers, draws: As for `cheapest_servers`.
    """
    rates = _rates(fit, draws)
    service_level = share("service_level", service_level)
    probability = share("probability", probability)
    limit = whole("within, in slots,", in_slots(fit, "within", within), least=0, most=LONGEST)
    weights = Weights(*np.zeros((2, limit + 1)))
    getattr(weights, one_of("measure", measure, Weights._fields))[limit] = 1.0
    goal = (
        f"a {measure} of at most {limit:,} slot(s) for {100 * service_level:g}% of customers, "
        f"with probability {100 * probability:g}%"
    )
    served_in_time = 1 - (1 - rates[:, 1]) ** limit
    if measure == "delay" and np.mean(served_in_time > service_level) < probability:
        raise QlibError(f"Service alone is too slow to give {goal}. Relax the target.")

    def row(count: int) -> dict[str, float]:
        late, p_stable = _scores(fit, rates, count, weights)
        on_time = np.clip(1 - late, 0, 1)
        met = on_time >= service_level
        spread = _spread(on_time, met)
        return {"probability": met.mean(), "share": on_time.mean(), **spread, "p_stable": p_stable}

    curve = Curve(fit, rates, row, servers)
    best = curve.first_to_reach("probability", probability)
    table = curve.table
    if table.loc[best, "probability"] < probability:
        raise QlibError(
            f"Even {best:,} server(s) do not give {goal}. Allow more servers or more capacity, "
            "or relax the target."
        )
    close = table[abs(table["probability"] - probability) < 2 * table["error"]]
    notes = tuple(
        Note(
            f"With {count:,} server(s) the chance of meeting the target is {chance:.1%}, too close "
            "to the probability wanted for these draws to tell the two apart.",
            "close_call",
        )
        for count, chance in close["probability"].head(1).items()
    )
    return Decision(best, table, goal, notes, (service_level, probability))


def _rates(fit: Fit, draws: int | None) -> np.ndarray:
    offered = float(require_service(fit)["offered_load"].median())
    return rates_of(fit, int(np.clip(2e5 / (1 + offered), 400, 2000)) if draws is None else draws)


def in_slots(fit: Fit, name: str, length: Any) -> Any:
    """A number of slots as it is, or a length such as "30min" rounded down to whole slots."""
    if isinstance(length, int | float | np.number):
        return length
    clock = Clock.from_json(fit.info["clock"])
    if clock.origin is None:
        raise QlibError(f"These data have no dates, so give {name} in slots, not as {length!r}.")
    return math.floor(clock.duration(name, length) / fit.info["slot"] + 1e-9)


def _costs(delay_cost: Any, cap: int) -> np.ndarray:
    """The cost of each delay from 0 to `cap`."""
    delays = np.arange(cap + 1.0)
    if not callable(delay_cost):
        return positive("delay_cost", delay_cost) * delays
    costs = np.asarray(delay_cost(delays), float)
    if costs.shape != delays.shape or not np.isfinite(costs).all() or (np.diff(costs) < 0).any():
        raise QlibError(
            "delay_cost must turn an array of delays into as many finite costs, which never fall "
            "as the delay grows, such as lambda delay: delay**2."
        )
    return costs


def _scores(fit: Fit, rates: np.ndarray, count: int, weights: Weights) -> tuple[np.ndarray, float]:
    """Each draw's score per arrival, with the worst for the unserved, and the share stable."""
    queue = queue_of(fit, count)
    stable = is_stable(rates, queue)
    worst = weights.wait.sum() + weights.delay.sum()
    _, table = solve(rates[stable], queue, Lengths(0, len(weights.wait)), weights=weights)
    score, blocked = table[:, SCORE], table[:, P_BLOCKED]
    scores = np.full(len(rates), worst)
    scores[stable] = score + blocked * (worst - score)
    return scores, float(stable.mean())


def _spread(values: np.ndarray, deciding: np.ndarray) -> dict[str, float]:
    lower, upper = np.quantile(values, [0.05, 0.95])
    return {"lower": lower, "upper": upper, "error": deciding.std() / math.sqrt(len(deciding))}
