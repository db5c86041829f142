"""One chain: the paper's three stages, and leaps along the directions in which they crawl."""

import numpy as np
from scipy import linalg

from qlib._chains import Draws
from qlib._tasks import checkpoint
from qlib.modulated._events import totals
from qlib.modulated._filter import Events, Filtered, forward, workspace
from qlib.modulated._gibbs import Hyperparameters, Tally, backward, draw_rates
from qlib.modulated._marginal import from_point, log_prior, to_point

METHODS = ("auto", "gibbs", "printed")

_STARTS, _START_SWEEPS, _BURN_IN = 3, 20, 60
_LEARNING_ROUNDS = (100, 150, 200)
# A direction is slow when the posterior's variance along it is this many times a sweep's.
_SLOW = 5.0
_MOST_DIRECTIONS = 3


class GibbsChain:
    """A `Chain` over `rates` (3, states) and the `generator`.

    When states are hard to tell apart, the path pins the rates and the rates pin the path. The
    "auto" method finds such directions in warm-up, and adds a Metropolis step along one of them to
    each sweep, judged by the likelihood with the path summed out.
    """

    def __init__(
        self,
        events: Events,
        states: int,
        prior: Hyperparameters,
        method: str,
        rng: np.random.Generator,
    ) -> None:
        self.events, self.states, self.prior, self.method = events, states, prior, method
        self.rng = rng
        self.directions = np.empty((0, states * (states + 2)))
        self.rates, self.generator = self._random_start()

    def warm_up(self) -> None:
        if self.states == 1:
            self.advance(1)
            return
        # Mixtures have poor local modes, so keep the best of a few short runs.
        ends = []
        for _ in range(_STARTS):
            self.rates, self.generator = self._random_start()
            fit = self._sweeps(_START_SWEEPS)["log_likelihood"][-5:].mean()
            ends.append((fit, self.rates, self.generator))
        _, self.rates, self.generator = max(ends, key=lambda end: end[0])
        self._sweeps(_BURN_IN)
        points, steps = [], []
        for sweeps in _LEARNING_ROUNDS:
            draws = self._sweeps(sweeps)
            points.append(to_point(draws["rates"], draws["generator"]))
            steps.append(to_point(draws["next_rates"], draws["next_generator"]) - points[-1])
            if self.method == "auto":
                self.directions = _slow_directions(np.vstack(points[-2:]), np.vstack(steps))
                if not len(self.directions):
                    break

    def advance(self, steps: int) -> Draws:
        draws = self._sweeps(steps)
        del draws["next_rates"], draws["next_generator"]
        return draws

    def _sweeps(self, steps: int) -> Draws:
        room = [workspace(self.events, self.states) for _ in range(1 + bool(len(self.directions)))]
        names = ("rates", "generator", "log_likelihood", *Tally._fields)
        rows = []
        for _ in range(steps):
            checkpoint()
            rows.append(self._sweep(room))
        columns = (np.array(column) for column in zip(*rows, strict=True))
        return dict(zip((*names, "next_rates", "next_generator"), columns, strict=True))

    def _sweep(self, room: list[Filtered]) -> tuple:
        """The rates, their log likelihood, the tally of a path given them, and the next rates."""
        rates, generator, filtered = self.rates, self.generator, room[0]
        log_likelihood = forward(self.events, rates, generator, filtered)
        if len(self.directions):
            here = to_point(rates, generator)
            there = here + self._leap()
            odds = log_prior(there, self.states, self.prior)
            if odds > -np.inf:
                proposal = from_point(there, self.states)
                proposed = forward(self.events, *proposal, room[1])
                odds += proposed - log_likelihood - log_prior(here, self.states, self.prior)
                if odds > -self.rng.exponential():
                    (rates, generator), log_likelihood, filtered = proposal, proposed, room[1]
        exact = self.method != "printed"
        tally = backward(self.events, rates, generator, filtered, exact, self.rng)
        self.rates, self.generator = draw_rates(tally, self.prior, self.rng)
        return rates, generator, log_likelihood, *tally, self.rates, self.generator

    def _leap(self) -> np.ndarray:
        # The slowest direction comes up most often, and short steps, which gain little, seldom.
        choice, sign, size = self.rng.random(3)
        direction = self.directions[int(choice**2 * len(self.directions))]
        return direction * np.copysign(0.8 + 1.2 * size, sign - 0.5)

    def _random_start(self) -> tuple[np.ndarray, np.ndarray]:
        counts, exposure = totals(self.events)
        shape, rate = self.prior.gammas[:3].T
        overall = (counts + 1 + shape) / (exposure + rate)
        rates = overall[:, None] * self.rng.lognormal(0, [[0.6], [0.2], [0.2]], (3, self.states))
        rates[0].sort()
        generator = np.full((self.states, self.states), overall[0] / 50 / self.states)
        return rates, generator - np.diag(generator.sum(axis=1))


def _slow_directions(points: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Rows one posterior standard deviation long, the slowest first."""
    scale = steps.std(axis=0) + 1e-300
    spread = np.cov((points / scale).T)
    stride = 0.8 * np.cov((steps / scale).T) + 0.2 * np.eye(len(scale))
    slowness, vectors = (part[..., ::-1] for part in linalg.eigh(spread, stride))
    count = min(_MOST_DIRECTIONS, int(np.sum(slowness > _SLOW)))
    return (spread @ vectors[:, :count] / np.sqrt(slowness[:count])).T * scale
