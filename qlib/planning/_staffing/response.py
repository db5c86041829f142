"""How far a schedule is from its target, and how that responds to the agents of each interval.

A run's *strain* is what it uses of the target's allowance: the calls answered late over the most
that may be, and likewise for hang-ups and waiting, whichever is largest. The target is met in a
share p of the runs just when the p-quantile of the strain is at most 1.

A small change of schedule moves a quantile by the mean change of the runs that lie at it (Hong,
2009, "Estimating quantile sensitivities"). So only the runs near the quantile are played again,
with more and fewer agents, to find what each agent is worth.
"""

from dataclasses import dataclass

import numpy as np

from qlib.planning._staffing.brief import Part
from qlib.planning._staffing.days import pooled
from qlib.planning._staffing.queue import ABANDONED, CALLS, IN_TIME, WAIT
from qlib.planning._staffing.search import first_step
from qlib.planning._staffing.targets import Limits
from qlib.planning._staffing.trial import Trial

# A change of agents is felt by those still waiting from the interval before, and by the next two
# intervals. So every fourth interval can be changed in one run of the simulator.
_FELT_AT = (-1, 0, 1, 2)
# Runs count as near the quantile if their rank is within this share of the runs, or this number.
_NEAR_SHARE, _NEAR_RUNS = 0.1, 15
# Below the fewest agents that were tried, each is taken to be worth this many times the last one
# tried, here or in a typical busy interval. That keeps a search on the ground that it has measured.
_UNTRIED = 2


def used(totals: np.ndarray, limits: Limits) -> np.ndarray:
    """For each of a target's three parts, the calls whose whole allowance the totals use up."""
    late = (totals[CALLS] - totals[IN_TIME]) / (1 - limits.service_level)
    return np.stack(
        [
            late * (limits.service_level > 0),
            totals[ABANDONED] / limits.abandonment * (limits.abandonment < 1),
            totals[WAIT] / limits.mean_wait,
        ]
    )


def strain(totals: np.ndarray, limits: Limits) -> np.ndarray:
    """The strain of each run and period; zero where nobody called."""
    return used(totals, limits).max(axis=0) / np.maximum(totals[CALLS], 1e-12)


def _rank(runs: int, probability: float) -> int:
    """The place, from zero, of the worst run that must still meet the target."""
    return int(np.ceil(probability * runs - 1e-9)) - 1


def excess(totals: np.ndarray, limits: Limits, probability: float) -> np.ndarray:
    """The quantile of each period's strain, less 1: above zero where the target is missed."""
    rank = _rank(totals.shape[1], probability)
    return np.round(np.partition(strain(totals, limits), rank, axis=0)[rank] - 1, 9)


@dataclass(frozen=True, eq=False)
class Response:
    """What agents save in each interval, in strain or in money: a concave, piecewise linear curve.

    Between `knots[t, k]` and `knots[t, k + 1]` agents, each saves `worth[t, k]`.
    """

    knots: np.ndarray
    worth: np.ndarray

    def saved(self, agents: np.ndarray) -> np.ndarray:
        """The saving in each interval over having nobody, for agents (..., interval)."""
        filled = np.clip(agents[..., None] - self.knots[:, :-1], 0, np.diff(self.knots))
        return (filled * self.worth).sum(axis=-1)

    def to_people(self, agents: np.ndarray, at_work: np.ndarray, shrinkage: float) -> "Response":
        """The curve stretched to count people at work, about a schedule with so many of each.

        It smooths over the rounding to whole agents, which would make the program far harder.
        """
        knots = np.floor(at_work)[:, None] + (self.knots - agents[:, None]) / (1 - shrinkage)
        knots = np.where(self.knots > 0, np.maximum(np.round(knots), 0), 0)
        return Response(knots, self.worth * (1 - shrinkage))


def measure_response(
    part: Part, trial: Trial, agents: np.ndarray, totals: np.ndarray, reach: int, doubt: float
) -> Response:
    """Try more and fewer agents about a schedule whose `totals` are known.

    Args:
        reach: How many changes to try each way: of one step, then two, four and so on.
        doubt: The share by which gains are marked down and losses up. It keeps a search from
            chasing differences that are only noise.
    """
    weights = _weights(part, totals)
    near = trial.only(_felt(weights.max(axis=0), part.stretch) > 0, agents)
    runs = np.flatnonzero(weights.any(axis=(0, 2)))
    weights = weights[:, runs]

    def loss(found: np.ndarray) -> np.ndarray:
        if part.brief.costs:
            return part.brief.cost(np.zeros(len(agents)), found[ABANDONED], found[WAIT])
        return (weights * used(found[:, runs], part.brief.limits)).sum(axis=(0, 1))

    sizes = 2 ** np.arange(reach)
    changes = np.r_[-sizes[::-1], 0, sizes]
    knots = np.maximum(agents[:, None] + first_step(agents)[:, None] * changes, 0)
    losses, before = np.zeros(knots.shape), loss(totals)
    turns = np.arange(len(agents)) % len(_FELT_AT)
    for column in np.flatnonzero(changes):
        for turn in np.unique(turns):
            moved = np.where(turns == turn, knots[:, column], agents)
            change = loss(near.run(moved, part.brief.limits.within)) - before
            losses[turns == turn, column] = _felt(change, part.stretch)[turns == turn]
    worth = np.maximum(-np.diff(losses) / np.maximum(np.diff(knots), 1), 0)

    # Make the curve concave outwards from the schedule, always erring against a change.
    gains = np.minimum.accumulate(worth[:, reach:], axis=1) * (1 - doubt)
    downwards = np.maximum(worth[:, :reach][:, ::-1], gains[:, :1])
    drops = np.maximum.accumulate(downwards, axis=1)[:, ::-1] * (1 + doubt)
    untried = _UNTRIED * np.maximum(drops[:, 0], np.quantile(drops[:, 0], 0.75))
    return Response(
        np.column_stack([np.zeros(len(agents)), knots]), np.column_stack([untried, drops, gains])
    )


def _weights(part: Part, totals: np.ndarray) -> np.ndarray:
    """Weights (part of the target, run, interval) that turn `used` into the quantile's strain.

    They fall linearly with a run's distance in rank from the quantile, and pick the part of the
    target that binds in that run. Costs are an average over all runs.
    """
    brief, runs = part.brief, totals.shape[1]
    if brief.costs:
        return np.ones((1, *totals.shape[1:]))
    by_period = pooled(totals, part.period)
    ranks = strain(by_period, brief.limits).argsort(axis=0, kind="stable").argsort(axis=0)
    distance = np.abs(ranks - _rank(runs, brief.probability))
    # Each day of a long stretch has near runs of its own, so then fewer are taken.
    sharing = max(by_period.shape[2] / len(np.unique(part.stretch)), 1)
    nearness = np.maximum(1 - distance / max(_NEAR_SHARE * runs / np.sqrt(sharing), _NEAR_RUNS), 0)
    per_call = nearness / nearness.sum(axis=0) / np.maximum(by_period[CALLS], 1)
    parts = used(by_period, brief.limits)
    binding = parts.argmax(axis=0) == np.arange(len(parts))[:, None, None]
    return (binding * per_call)[:, :, part.period]


def _felt(change: np.ndarray, stretch: np.ndarray) -> np.ndarray:
    """Sums of `change` (..., interval) over the intervals that feel each one's agents."""
    places, total = np.arange(len(stretch)), np.zeros(change.shape)
    for lag in _FELT_AT:
        other = np.clip(places + lag, 0, len(stretch) - 1)
        feels = (other == places + lag) & (stretch[other] == stretch)
        total += np.where(feels, change[..., other], 0)
    return total
