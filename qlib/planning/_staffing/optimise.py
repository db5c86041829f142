"""The cheapest choice from a menu that meets a brief: propose, simulate, and propose again.

The integer program sees only an approximation, measured about the last schedule. The simulator has
the last word on each proposal, and the best that it passes is then polished by small exchanges.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qlib._core import limits
from qlib._core.errors import QlibError
from qlib._queueing.search import TOO_MANY
from qlib.planning._staffing.brief import Part
from qlib.planning._staffing.days import pooled
from qlib.planning._staffing.exchanges import exchanges
from qlib.planning._staffing.program import FEW_CHOICES, Demand, Menu, propose
from qlib.planning._staffing.queue import ABANDONED, CALLS, WAIT
from qlib.planning._staffing.response import Response, excess, measure_response
from qlib.planning._staffing.search import cheapest, fewest_with_help, first_step, leanest
from qlib.planning._staffing.trial import Trial

# For each round, how far the response is measured and how far it is doubted. The later rounds are
# played only while no schedule has met the brief.
_ROUNDS = ((3, 0.0), (2, 0.0), (2, 0.05), (1, 0.1), *[(2, 0.2)] * 8)
_USUAL_ROUNDS, _MOST_RAISES = 4, 15
# Missing the allowance by a tenth is as bad as paying for the period twice over.
_PENALTY, _MOST_PENALTY = 10, 10_000
_FAR_OVER, _MOST_SETBACKS = 0.3, 2
_LEAST_MARGIN = 0.004  # of strain
_EXCHANGES_TRIED, _MOST_POLISHES = 6, 30
_MOST_RISK = 0.02  # the excess of strain, as foreseen, past which an exchange is not tried


@dataclass(frozen=True, eq=False)
class Outcome:
    """A schedule as the simulator finds it.

    Attributes:
        people, agents: On each choice of the menu, and on the phones in each interval.
        short: The intervals that miss their own target or floor.
        over: Each day's or week's `excess` of strain; zeros if the brief has no such period.
        missed: How badly the brief is missed in all; zero if it is met.
        cost: Of the people, and of lost calls and waiting if these have a price, with a penalty
            for whatever is missed.
    """

    people: np.ndarray
    agents: np.ndarray
    totals: np.ndarray
    short: np.ndarray
    over: np.ndarray
    missed: float
    cost: float

    def rank(self) -> tuple[bool, float, float]:
        """Lower is better: meeting the brief, then the cost, then the margin."""
        return self.missed > 0, round(self.cost, 6), float(self.over.sum())


class Search:
    """The search for one part of a forecast, starting from a `guess` at its agents."""

    def __init__(self, part: Part, trial: Trial, guess: np.ndarray) -> None:
        self.part, self.brief, self.trial, self.guess = part, part.brief, trial, guess
        load = part.load
        self.opened = load > 0
        capped = np.ceil(load / (self.brief.max_occupancy or np.inf) - 1e-9).astype(int)
        # This many are required whatever the service.
        self.required = np.maximum(capped, self.opened)

    @cached_property
    def uncapped(self) -> np.ndarray:
        """The agents that each interval's own costs, target or floor ask for, before any cap."""
        if self.brief.costs:
            return cheapest(self._hourly_cost, self.guess)
        return self.required if self.brief.each is None else leanest(self._short, self.guess)

    @cached_property
    def need(self) -> np.ndarray:
        """The fewest agents with which each interval meets its own target or floor."""
        return self.required if self.brief.costs else np.maximum(self.uncapped, self.required)

    @cached_property
    def hoped(self) -> np.ndarray:
        """The `need`, less what spare agents next door might save a small team."""
        if self.brief.each is None or first_step(self.need).max() > 1:
            return self.need
        return np.maximum(fewest_with_help(self._short, self.need), self.required)

    def free(self) -> np.ndarray:
        """The agents of each interval, if they can come and go as they are needed."""
        if self.brief.per == "interval":
            return np.maximum(self.uncapped, self.required)
        start = self._made_enough(np.maximum(self.guess, self.required))
        return self.best(Menu.free(self.opened), start).agents

    def _made_enough(self, agents: np.ndarray) -> np.ndarray:
        """Add steps of agents throughout each period that misses the target, until none does."""
        while True:
            totals = self._run(agents)
            lacking = (self._period_excess(totals) > 0)[self.part.period]
            lacking = (lacking | (self._interval_excess(totals) > 0)) & self.opened
            if not lacking.any():
                return agents
            agents = agents + lacking * first_step(agents)
            if agents.max() > limits.SERVERS:
                raise QlibError(TOO_MANY)

    def best(self, menu: Menu, start: np.ndarray) -> Outcome:
        """The best choice from a menu, looking first near the agents `start`."""
        if not len(menu.cost):
            return self._judge(menu, np.zeros(0, int))
        if self.brief.costs is None and self.brief.per == "interval":
            found = [self._cover(menu, least) for least in (self.need, self.hoped)]
            return self._polish(menu, min(found, key=Outcome.rank), None)
        best, response = self._refine(menu, start)
        if best.missed:
            # Covering the agents `start` is dearer, but is enough wherever they were.
            best = min(best, self._cover(menu, start), key=Outcome.rank)
        return self._polish(menu, best, response)

    def lacking(self, outcome: Outcome, need: np.ndarray) -> np.ndarray:
        """The agents that each interval lacks of the `need`, wherever the brief is missed."""
        gap = need - outcome.agents
        failing = (outcome.agents < self.required) | (outcome.short & (gap > 0))
        failing |= (outcome.over[self.part.period] > 0) & (gap > 0)
        # An interval can be spoilt by a queue from far back, though it has its own need.
        return np.where(failing if failing.any() else outcome.short, np.maximum(gap, 1), 0)

    def _hourly_cost(self, agents: np.ndarray) -> np.ndarray:
        totals = self._run(agents)
        return self.brief.cost(agents, totals[ABANDONED], totals[WAIT])

    def _run(self, agents: np.ndarray) -> np.ndarray:
        return self.trial.run(agents, self.brief.limits.within)

    def _short(self, agents: np.ndarray) -> np.ndarray:
        return self._interval_excess(self._run(agents)) > 0

    def _interval_excess(self, totals: np.ndarray) -> np.ndarray:
        if self.brief.each is None:
            return np.zeros(totals.shape[2])
        return excess(totals, self.brief.each, self.brief.probability)

    def _period_excess(self, totals: np.ndarray) -> np.ndarray:
        if self.brief.per == "interval":
            return np.zeros(totals.shape[2])
        return excess(pooled(totals, self.part.period), self.brief.limits, self.brief.probability)

    def _judge(self, menu: Menu, people: np.ndarray) -> Outcome:
        agents = menu.agents(people)
        totals = self._run(agents)
        beyond, over = np.maximum(self._interval_excess(totals), 0), self._period_excess(totals)
        calls = totals[CALLS].sum(axis=0)
        # Once every call is late, more agents lower no strain until there are nearly enough. So a
        # failing time is also charged for those that it lacks of the guess.
        failing = (beyond > 0) | (over[self.part.period] > 0)
        missed = (
            np.maximum(over, 0).mean()
            + beyond @ calls / max(calls.sum(), 1)
            + np.maximum(self.required - agents, 0).sum() / max(self.required.sum(), 1)
            + np.maximum(self.guess - agents, 0) @ failing / max(self.guess.sum(), 1)
        )
        cost = menu.cost @ people + _PENALTY * menu.usual_cost(self.guess) * missed
        if self.brief.costs:
            cost += self.brief.cost(0 * agents, totals[ABANDONED], totals[WAIT]).sum()
        return Outcome(people, agents, totals, beyond > 0, over, float(missed), float(cost))

    def _raised(self, least: np.ndarray, outcome: Outcome) -> np.ndarray:
        """Higher bounds where an interval was short, or for a thin neighbour who is to blame."""
        thin, short = outcome.agents < self.need, outcome.short
        blameless = short & ~thin
        to_raise = (thin & (short | _beside(blameless))) | (blameless & ~_beside(thin))
        # A bound that the menu could not reach is not helped by raising it.
        return np.where(to_raise & (outcome.agents >= least), outcome.agents + 1, least)

    def _cover(self, menu: Menu, least: np.ndarray) -> Outcome:
        """Cover bounds on each interval, and raise them until none is short."""
        for _ in range(_MOST_RAISES):
            outcome = self._judge(menu, propose(menu, least, None, None))
            earlier, least = least, self._raised(least, outcome)
            if (least == earlier).all():
                break
        return outcome

    def _refine(self, menu: Menu, agents: np.ndarray) -> tuple[Outcome, Response]:
        """Propose from the response about each schedule in turn, for a longer period or costs."""
        totals, least = self._run(agents), self.hoped
        over, at_work = self._period_excess(totals), np.ceil(agents / (1 - menu.shrinkage))
        margin = np.zeros(len(over))
        price = menu.usual_cost(agents) / len(over)  # of one period
        penalty, found = _PENALTY * price, list[Outcome]()
        setbacks = 0
        for done, (reach, doubt) in enumerate(_ROUNDS, 1):
            reach = max(1, reach - setbacks)
            response = measure_response(self.part, self.trial, agents, totals, reach, doubt)
            curve, demand = response.to_people(agents, at_work, menu.shrinkage), None
            if self.brief.costs is None:
                wanted = pooled(curve.saved(np.floor(at_work)), self.part.period) + over + margin
                demand = Demand(self.part.period, wanted, penalty)
            outcome = self._judge(menu, propose(menu, least, curve, demand))
            found.append(outcome)
            best = min(found, key=Outcome.rank)
            earlier, least = least, self._raised(least, outcome)
            settled = (outcome.agents == agents).all() and (least == earlier).all()
            if not best.missed and (settled or done >= _USUAL_ROUNDS + setbacks):
                break
            if outcome.over.max() > max(over.max(), _FAR_OVER) and setbacks < _MOST_SETBACKS:
                # Cuts that were each safe have together let a queue run away. Nothing can be
                # learnt out there, where no agent seems to help, so go back and cut less.
                setbacks += 1
                continue
            if settled:
                # Either nothing can meet the brief, or a near miss was cheaper than a whole shift.
                if penalty >= _MOST_PENALTY * price:
                    break
                penalty *= 10
            agents, totals, over = outcome.agents, outcome.totals, outcome.over
            at_work = np.round(menu.cover @ outcome.people, 6)
            if done >= _USUAL_ROUNDS + setbacks - 1 and best.missed:
                # Aiming at the very edge misses half the time, so aim further in after each miss.
                margin = np.where(over > 0, 2 * margin + _LEAST_MARGIN, margin)
                least = np.maximum(least, self.need) if outcome.short.any() else least
        if best is not outcome and first_step(best.agents).max() == 1:
            response = measure_response(self.part, self.trial, best.agents, best.totals, 2, 0.0)
        return best, response

    def _polish(self, menu: Menu, best: Outcome, response: Response | None) -> Outcome:
        """Try the most promising exchanges of a person or two, for as long as one is better."""
        left = _MOST_POLISHES
        # Where one agent is a sliver of the team, an exchange is not worth a run of the simulator.
        while left > 0 and first_step(best.agents).max() == 1:
            for people in self._promising(menu, best, response):
                tried, left = self._judge(menu, people), left - 1
                if tried.rank() < best.rank():
                    best = tried
                    break
            else:
                break
        return best

    def _promising(self, menu: Menu, best: Outcome, response: Response | None) -> np.ndarray:
        """The exchanges (exchange, choice) likeliest to do better, as the people that result."""
        changes = exchanges(menu, best.people)
        extra = changes @ menu.cost
        if self.brief.costs is None:
            changes, extra = changes[extra < 1e-9], extra[extra < 1e-9]
        agents = menu.on_phones(menu.cover @ best.people + (changes @ menu.cover.T).toarray())
        usable = (agents >= np.minimum(self.hoped, best.agents)).all(axis=1)
        changes, extra, agents = changes[usable], extra[usable], agents[usable]
        cheaper = extra < -1e-9
        if response is None:
            risk = np.maximum(self.need - agents, 0).sum(axis=1)
            chosen = _lowest(risk, cheaper)
        elif self.brief.costs:
            risk = extra + (response.saved(best.agents) - response.saved(agents)).sum(axis=1)
            chosen = _lowest(risk, np.ones(len(risk), bool))
        else:
            lost = pooled(response.saved(best.agents) - response.saved(agents), self.part.period)
            risk = (best.over + lost).max(axis=1)
            # More margin at the same cost may let a later exchange save something.
            safer = ~cheaper & (lost.sum(axis=1) < -_LEAST_MARGIN / 4)
            hopeful = cheaper & ((risk < _MOST_RISK) | (len(menu.cost) <= FEW_CHOICES))
            chosen = np.r_[_lowest(risk, hopeful), _lowest(lost.sum(axis=1), safer)]
        return best.people + changes[chosen].toarray()


def _lowest(values: np.ndarray, among: np.ndarray) -> np.ndarray:
    return np.flatnonzero(among)[np.argsort(values[among], kind="stable")[:_EXCHANGES_TRIED]]


def _beside(marked: np.ndarray) -> np.ndarray:
    return np.r_[marked[1:], False] | np.r_[False, marked[:-1]]
