"""The posterior, with the number of servers and the family of the service law summed out.

A number of servers fixes every customer's turn, and so the service time that ends at their
recorded end. Each end is its turn plus a service, and a turn depends only on earlier customers,
so the likelihood is the product of the densities of those service times. Arrivals need no model.

What remains is a density of three numbers, a "point": the log of the mean service time, the log of
its cv, and a logit for the share who jump the queue.
"""

from bisect import bisect_left
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from qlib._checking import overlap
from qlib._core.checks import MISFIT
from qlib._core.fit import Fit
from qlib._core.tasks import checkpoint
from qlib._inference.metropolis import Metropolis
from qlib.station._kernels import Waiters, log_ratio
from qlib.station._prior import Laws, Prior, jump_logit, jump_share, log_chance_of
from qlib.station._visits import Visits, server_count, visits_of

# A rival whose best log density falls this far short of the best has no weight worth computing.
_MARGIN = 20.0
_GRID = 7
# A start within this share of a typical service from its turn is on time.
_PROMPT = 0.05


class Staffing(NamedTuple):
    """What a log says under one number of servers.

    Attributes:
        waiters: Those with no recorded start, whose turn came after their arrival.
        early, kept: Of such customers with a recorded start, how many began before their turn,
            and how many did not.
        constant: The terms of the log likelihood that no parameter enters: for how far each
            recorded start lay from its turn, and for the order drawn within ties.
    """

    waiters: Waiters
    early: int
    kept: int
    constant: float


class Posterior:
    """A log density of points (n, 3), summed over the rivals in `servers` and `families`.

    When the number of servers is unknown, `visits.peak` stands for that many or more: nobody would
    have waited with any of them, so the log cannot tell them apart.
    """

    def __init__(
        self, visits: Visits, servers: float | None, families: Sequence[str], laws: Laws
    ) -> None:
        self.visits, self.laws, self.inferred = visits, laws, servers is None
        self.families, self.family_count = list(families), len(families)
        self.servers: Sequence[int] = (
            range(1, visits.peak + 1) if servers is None else [int(min(servers, visits.peak))]
        )
        self.bins = visits.bins
        self._timed = visits.finished | visits.unfinished
        lengths = visits.end - np.fmax(visits.arrival, visits.start)
        self._at_once = self.bins.columns(lengths, visits.finished)
        self._used, self._counts = np.unique(self._at_once[self._timed], return_counts=True)
        self._step = max(visits.tick, _PROMPT * np.median(lengths[lengths > 0]))
        self._staffing: dict[int, Staffing] = {}
        self.scale = np.array([*[min(1, 2 / np.sqrt(len(lengths)))] * 2, 1.0])
        self.start = self._guess(self.servers[-1])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The log of prior times likelihood, with every constant."""
        return np.logaddexp.reduce(self.by_rival(points).reshape(len(points), -1), axis=1)

    def by_rival(self, points: np.ndarray) -> np.ndarray:
        """The terms of that sum, as (point, family, servers)."""
        return np.stack([self._terms(points, name, self.servers) for name in self.families], 1)

    def chain(self, rng: np.random.Generator, **options: Any) -> Metropolis:
        """A sampler of points."""
        return Metropolis(self, self.start, rng, scale=self.scale, **options)

    def draw_rivals(self, points: np.ndarray, rng: np.random.Generator) -> tuple[Any, Any]:
        """A family and a number of servers for each point, from their exact chances given it."""
        shape = len(self.families), len(self.servers)
        picks = np.zeros(len(points), int)
        if shape != (1, 1):
            for block in np.array_split(np.arange(len(points)), 1 + len(points) // 500):
                terms = self.by_rival(points[block]).reshape(len(block), -1)
                # The largest of log weights plus Gumbel noise is a draw with those weights.
                picks[block] = np.argmax(terms + rng.gumbel(size=terms.shape), axis=1)
        family, servers = np.unravel_index(picks, shape)
        return np.array(self.families)[family], np.array(self.servers)[servers]

    def narrow(self) -> None:
        """Drop the rivals that have no weight, and start from the best point of the best.

        Too few servers need many customers to jump, and too many take waits for service. So the
        contenders lie together, and a coarse grid can close in on them. Where recorded services
        plainly overlap, that settles the fewest there can be.
        """
        tops: dict[tuple[int, str], tuple[float, np.ndarray]] = {}
        high = self.servers[-1]
        low = self.servers[bisect_left(self.servers[:-1], True, key=self._enough)]
        while True:
            grid = np.linspace(low, high, _GRID).round().astype(int).tolist()
            for servers in sorted({*grid} - {servers for servers, _ in tops}):
                tops |= {(servers, name): self._top(servers, name) for name in self.families}
            best, self.start = max(tops.values(), key=lambda top: top[0])
            near = [rival for rival, (height, _) in tops.items() if height > best - _MARGIN]
            fewest, most = min(near)[0], max(near)[0]
            bounds = (
                max([low, *(servers + 1 for servers, _ in tops if servers < fewest)]),
                min([high, *(servers - 1 for servers, _ in tops if servers > most)]),
            )
            if bounds == (low, high):
                break
            low, high = bounds
        self.servers = range(low, high + 1)
        self.families = [name for name in self.families if name in {rival[1] for rival in near}]
        self._staffing = {servers: self.staffing(servers) for servers in self.servers}

    def staffing(self, servers: int) -> Staffing:
        """What the log says under this many servers."""
        if servers not in self._staffing:
            self._staffing[servers] = self.among(*self.visits.weighted_turns(servers), True)
        return self._staffing[servers]

    def among(self, turn: np.ndarray, log_weight: np.ndarray, chosen: Any) -> Staffing:
        """What the `chosen` customers say, given everyone's `weighted_turns`."""
        visits, recorded = self.visits, np.isfinite(self.visits.start)
        waited = (turn > visits.arrival) & chosen
        hidden = waited & ~recorded & self._timed
        in_turn = self.bins.columns((visits.end - turn)[hidden], visits.finished[hidden])
        width = self.bins.certain + 1
        pairs, counts = np.unique(in_turn * width + self._at_once[hidden], return_counts=True)
        delay = np.rint((visits.start - turn) / self._step)
        early = waited & (delay < 0)
        # An early start is as likely in any step between the arrival and the turn.
        spans = np.ceil((turn - visits.arrival)[early] / self._step)
        delays = _log_chance_of_delays(delay[(delay >= 0) & chosen]) - np.log(spans).sum()
        return Staffing(
            Waiters(pairs // width, pairs % width, counts),
            int(early.sum()),
            int(np.sum(waited & (delay >= 0))),
            delays + np.sum(log_weight * chosen),
        )

    def _enough(self, servers: int) -> bool:
        """Whether this many could have given the services whose start and end are recorded."""
        visits = self.visits
        ends = np.where(visits.finished, visits.end, np.nan)
        return overlap(visits.start, ends, servers, advice="", tick=visits.tick).verdict != MISFIT

    def _terms(self, points: np.ndarray, family: str, rivals: Sequence[int]) -> np.ndarray:
        """The log of prior times likelihood for one family, as (point, servers)."""
        chances = self.bins.chances(family, np.exp(points[:, 0]), np.exp(points[:, 1]))
        unlimited = np.log(chances[:, self._used]) @ self._counts
        shared = unlimited + self.laws.log_density(points) - np.log(self.family_count)
        terms, share = np.empty((len(points), len(rivals))), jump_share(points[:, 2])
        for column, servers in enumerate(rivals):
            terms[:, column] = log_gain(self.staffing(servers), chances, share)
            if self.inferred:
                terms[:, column] += log_chance_of(servers, or_more=servers == self.visits.peak)
        return shared[:, None] + terms

    def _guess(self, servers: int) -> np.ndarray:
        """A point from the moments of the services that this many servers imply."""
        visits = self.visits
        start = np.where(np.isnan(visits.start), visits.turns(servers), visits.start)
        lengths = (visits.end - start)[visits.finished]
        jumps = min(0.1, (1 + np.sum(lengths < 0)) / (20 + len(lengths)))
        lengths = np.r_[lengths[lengths >= 0], self._step]
        cv = np.clip(lengths.std() / lengths.mean(), 0.1, 2)
        return np.array([np.log(lengths.mean()), np.log(cv), jump_logit(jumps)])

    def _top(self, servers: int, family: str) -> tuple[float, np.ndarray]:
        """The greatest log density under one rival, and the point that has it."""
        checkpoint()
        step = 1e-3
        offsets = step * np.vstack([np.zeros(3), np.eye(3)])

        def descent(at: np.ndarray) -> tuple[float, np.ndarray]:
            values = self._terms((at + offsets) * self.scale, family, [servers])[:, 0]
            return -values[0], (values[0] - values[1:]) / step

        guess = self._guess(servers)
        bounds = np.column_stack([guess - 8, guess + 8]) / self.scale[:, None]
        options = {"maxfun": 40, "gtol": 0.1}
        with np.errstate(all="ignore"):
            found = optimize.minimize(
                descent, guess / self.scale, jac=True, bounds=bounds, options=options
            )
        return -found.fun, found.x * self.scale


def posterior_of(fit: Fit) -> Posterior:
    """The posterior that a fit was drawn from, before it was narrowed."""
    visits, info = visits_of(fit), fit.info
    laws = Laws.of(Prior(**info["prior"]), mean_stay=1.0)
    return Posterior(visits, server_count(info["servers"]), list(info["families"]), laws)


def log_gain(staffing: Staffing, chances: np.ndarray, share: np.ndarray) -> np.ndarray:
    """The part of the log likelihood that depends on the number of servers, at each point."""
    hidden = log_ratio(chances, share, staffing.waiters)
    recorded = staffing.early * np.log(share) + staffing.kept * np.log1p(-share)
    return hidden + recorded + staffing.constant


def _log_chance_of_delays(steps: np.ndarray) -> float:
    """The log chance of the delays from turns to recorded starts, in whole steps.

    A start is late with some chance, and then by a geometric number of steps. Both unknown chances
    have uniform priors, and integrate to beta functions. Too many servers make every wait a delay.
    """
    late = np.count_nonzero(steps)
    how_many = special.betaln(1 + late, 1 + len(steps) - late)
    return float(how_many + special.betaln(1 + late, 1 + steps.sum() - late))
