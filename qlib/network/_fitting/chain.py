"""One chain for both engines, and for a log that is divided between them.

The paper's cycle draws a path given the parameters, then the parameters given the path. It is
robust but slow, since a path all but fixes the rates that made it. Where there is a state graph,
the chain therefore also proposes fresh parameters, and judges them with those paths summed out.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from qlib._inference.metropolis import Metropolis
from qlib._inference.mixture import Mixture
from qlib.network._description.values import fixed_values
from qlib.network._fitting.coordinates import Coordinates
from qlib.network._fitting.engines import Auxiliary, Exact
from qlib.network._fitting.model import Model
from qlib.network._fitting.plateau import PlateauProposal, loose_coordinates

_BLOCK = 64
_MOST_TICKS_PER_EVENT = 100


class Posterior:
    """The posterior density of the unknowns in `Coordinates`, from the exact pieces of a log."""

    def __init__(self, exact: Exact) -> None:
        self.exact, self.prior = exact, exact.model.prior
        self.coordinates = Coordinates(self.prior)
        self.fixed = fixed_values(exact.model.layout)

    def theta(self, values: np.ndarray) -> np.ndarray:
        """The whole parameter vectors that hold these unknowns."""
        theta = np.tile(self.fixed, (*values.shape[:-1], 1))
        theta[..., self.prior.index] = values
        return theta

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The unknowns at each point, and its log density."""
        with np.errstate(all="ignore"):
            values, log_jacobian = self.coordinates.to_values(points)
            density = self.prior.log_density(values) + log_jacobian
        # Absurd rates take long to evaluate, and their prior density has underflowed anyway.
        absurd = (values * self.prior.is_rate - 2 * self.prior.lower) * self.prior.rate
        usable = np.isfinite(density) & (absurd < 1e4 + 10 * self.prior.shape).all(axis=1)
        density[usable] += self.exact.log_likelihood(self.theta(values[usable]))
        return values, np.where(usable, density, -np.inf)

    def log_density(self, points: np.ndarray, given: np.ndarray | None = None) -> np.ndarray:
        """The log density, `given` the counts and exposures of paths through any other pieces."""
        values, density = self.evaluate(points)
        return density if given is None else density + _path_density(values, given)


@dataclass
class _Offer:
    point: np.ndarray
    values: np.ndarray
    density: float  # from the prior and the exact pieces
    proposed: dict[type, float] = field(default_factory=dict)  # log densities, by kind of proposal


class _Offers:
    """Draws from one proposal. They do not depend on the chain, so a block is judged at once."""

    def __init__(self, proposal: Mixture | PlateauProposal) -> None:
        self.proposal, self.kind = proposal, type(proposal)
        self.waiting: list[_Offer] = []

    def next(self, posterior: Posterior, rng: np.random.Generator) -> _Offer:
        if not self.waiting:
            points = self.proposal.sample(rng, _BLOCK)
            columns = points, *posterior.evaluate(points), self.proposal.log_density(points)
            self.waiting = [
                _Offer(point, values, density, {self.kind: proposed})
                for point, values, density, proposed in zip(*columns, strict=True)
            ]
        return self.waiting.pop()

    def weight(self, offer: _Offer) -> float:
        if self.kind not in offer.proposed:
            offer.proposed[self.kind] = self.proposal.log_density(offer.point[None])[0]
        return offer.density - offer.proposed[self.kind]


class NetworkChain:
    """A `Chain` whose draws are "theta", of shape (steps, parameter).

    Args:
        burn_in: Cycles of warm-up for the auxiliary sampler.
    """

    def __init__(
        self,
        posterior: Posterior,
        auxiliary: Auxiliary | None,
        rng: np.random.Generator,
        *,
        burn_in: int = 400,
    ) -> None:
        self.posterior, self.rng, self.burn_in = posterior, rng, burn_in
        self.exact, self.prior = posterior.exact, posterior.prior
        self.model: Model = self.exact.model
        self.auxiliary = copy.deepcopy(auxiliary, {id(self.model): self.model})
        self.values = self.arrival_rates = np.empty(0)
        self.given = np.zeros((2, len(self.prior.index)))
        self.offers: list[_Offers] = []
        self.here: _Offer | None = None
        self.tries, self.period, self.clock = 0, 1, 0

    def warm_up(self) -> None:
        """Burn in by the paper's cycle, fit the proposals, and divide the effort between them."""
        spread = np.exp(0.5 * self.rng.standard_normal(len(self.prior.index)))
        self.values = self.posterior.coordinates.allowed_near(2 * spread / self.model.typical_stay)
        arrivals = self.model.arrival_prior
        self.arrival_rates = Coordinates(arrivals).allowed_near(arrivals.shape / arrivals.rate)
        for _ in range(100 if len(arrivals.limited) else 0):
            self._draw_arrival_rates()
        sweep, history = self._sweeper(), []
        for cycle in range(self.burn_in if self.auxiliary else 5):
            sweep()
            # Drawing every exact path in each cycle would only slow the other pieces' burn-in.
            if cycle < 20 or cycle % 10 == 0:
                drawn = self._draw_exact_paths()
            counts, exposure = drawn + self.given
            self.values = self.prior.update(self.values, counts, exposure, self.rng)
            history.append(self.given)
            if self.auxiliary:
                self.auxiliary.tune()
        if self.exact.graphs and len(self.values):
            given = np.mean(history[len(history) // 2 :], axis=0)
            self._fit_proposals(given, drawn[0] + given[0])
            accepted = 0.0
            for _ in range(_BLOCK):
                sweep()
                accepted += (self._propose() + self._propose()) / (2 * _BLOCK)
            self._divide_effort(accepted, drawn[0] + given[0])

    def _divide_effort(self, accepted: float, counts: np.ndarray) -> None:
        """Set the proposals per draw, and the draws per conjugate step, which costs far more."""
        self.tries = min(4, math.ceil(0.8 / accepted)) if 0.05 < accepted < 0.6 else 1
        self.period = 1 if accepted < 0.2 else 4 if accepted < 0.35 else round(200 * accepted**2)
        # Many rarely seen unknowns have long tails, in which only the conjugate step keeps moving.
        if np.sum(counts < 20) > 5:
            self.period = min(self.period, 6)

    def advance(self, steps: int) -> dict[str, np.ndarray]:
        """The next draws."""
        sweep = self._sweeper()
        values = np.empty((steps, len(self.values)))
        arrival_rates = np.empty((steps, len(self.arrival_rates)))
        for step in range(steps):
            sweep()
            for _ in range(self.tries):
                self._propose()
            self.clock += 1
            if self.clock % self.period == 0:
                self._conjugate_step()
            values[step], arrival_rates[step] = self.values, self._draw_arrival_rates()
        theta = self.posterior.theta(values)
        theta[:, self.model.arrival_prior.index] = arrival_rates
        return {"theta": theta}

    def _sweeper(self) -> Callable[[], None]:
        """A function that updates any auxiliary paths, with scratch space that is never pickled."""
        auxiliary = self.auxiliary
        if auxiliary is None:
            return lambda: None
        workspace = auxiliary.workspace()

        def sweep() -> None:
            tally = auxiliary.sweep(self.posterior.theta(self.values), workspace, self.rng)
            self.given = self.model.by_unknown(tally)

        return sweep

    def _draw_exact_paths(self) -> np.ndarray:
        if not self.exact.graphs:
            return np.zeros_like(self.given)
        tally = self.model.empty_tally()
        self.exact.draw(self.posterior.theta(self.values), tally, self.rng)
        return self.model.by_unknown(tally)

    def _conjugate_step(self) -> None:
        # Drawing an exact path costs in proportion to the fastest rate, so the step is confined
        # to moderate ones. It is reversible, so refusing to enter or leave the rest is exact.
        if self._moderate(self.values):
            counts, exposure = self._draw_exact_paths() + self.given
            values = self.prior.update(self.values, counts, exposure, self.rng)
            if self._moderate(values):
                self.values, self.here = values, None

    def _moderate(self, values: np.ndarray) -> bool:
        if not self.exact.graphs:
            return True
        fastest = values.max(initial=0, where=self.prior.is_rate)
        return fastest * self.model.typical_gap < _MOST_TICKS_PER_EVENT

    def _fit_proposals(self, given: np.ndarray, counts: np.ndarray) -> None:
        coordinates, prior = self.posterior.coordinates, self.prior
        log_density = partial(self.posterior.log_density, given=given)
        scale = 2 / np.sqrt(2 + counts[coordinates.kept])
        tuner = Metropolis(log_density, coordinates.to_points(self.values), self.rng, scale=scale)
        tuner.warm_up()
        self.offers = [_Offers(tuner.proposal)]
        near = np.log(np.minimum(self.values, 10 / self.model.typical_stay))[coordinates.kept]
        open_ended = prior.is_rate & ~coordinates.capped
        far = np.where(open_ended, np.log(prior.shape / prior.rate), -np.inf)[coordinates.kept]
        if len(loose := loose_coordinates(log_density, tuner.position, near, far)):
            plateau = PlateauProposal(tuner.outline, loose, near, far)
            plateau.adapt(log_density, self.rng)
            self.offers.append(_Offers(plateau))
        self.values = coordinates.to_values(tuner.position[None])[0][0]

    def _propose(self) -> bool:
        """One independence Metropolis step from each proposal; whether any was accepted."""
        if self.here is None:
            point = self.posterior.coordinates.to_points(self.values)
            self.here = _Offer(point, self.values, self.posterior.log_density(point[None])[0])
        start = self.here
        for offers in self.offers:
            offer = offers.next(self.posterior, self.rng)
            if offer.density == -math.inf:
                continue
            gain = offers.weight(offer) - offers.weight(self.here)
            if self.auxiliary:
                gain += _path_density(offer.values, self.given)
                gain -= _path_density(self.values, self.given)
            if gain > -self.rng.standard_exponential():
                self.here, self.values = offer, offer.values
        return self.here is not start

    def _draw_arrival_rates(self) -> np.ndarray:
        prior, layout = self.model.arrival_prior, self.model.layout
        counts, watched = self.model.arrivals
        classes = prior.index[:, None] == layout.arrival
        self.arrival_rates = prior.update(
            self.arrival_rates, classes @ counts, classes.sum(axis=1) * watched, self.rng
        )
        return self.arrival_rates


def _path_density(values: np.ndarray, given: np.ndarray) -> np.ndarray:
    """The log density of paths with these counts and exposures, up to a constant."""
    return np.log(values) @ given[0] - values @ given[1]
