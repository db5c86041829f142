"""One chain: the paper's three stages, and Metropolis steps where those mix slowly."""

import numpy as np
from scipy import linalg

from qlib._core.tasks import checkpoint
from qlib._inference.chains import Draws
from qlib.modulated._sampler.filter import Events, workspace
from qlib.modulated._sampler.gibbs import SWITCH, Hyperparameters
from qlib.modulated._sampler.marginal import to_point
from qlib.modulated._sampler.sweeps import Record, Scheme, empty_record, run_sweeps
from qlib.modulated._sampler.totals import totals

METHODS = ("auto", "gibbs", "printed")

_STARTS, _START_SWEEPS, _BURN_IN = 3, 20, 60
_LEARNING_ROUNDS = (100, 150, 200)
# A direction is slow when the posterior's variance along it is this many times a sweep's.
_SLOW = 5.0
_MOST_DIRECTIONS = 3
_EVENTS_PER_CALL = 4_000_000


class GibbsChain:
    """A `Chain` over `rates` (3, states) and the `generator`.

    When states are hard to tell apart, a drawn path leaves the rates little room to move, and those
    rates in turn give much the same path, so the Gibbs sampler takes tiny steps. The "auto"
    method finds such directions in warm-up, and adds a Metropolis step along one of them to each
    sweep, judged by the likelihood with the path summed out. It also overrelaxes stage 3.
    """

    def __init__(
        self,
        events: Events,
        states: int,
        prior: Hyperparameters,
        method: str,
        rng: np.random.Generator,
    ) -> None:
        self.events, self.states, self.method, self.rng = events, states, method, rng
        directions = np.empty((0, states * (states + 2)))
        self.scheme = Scheme(
            prior, directions, method != "printed", method == "auto" and states > 1
        )
        self.point = self._random_start()

    def warm_up(self) -> None:
        if self.states == 1:
            self._run(1)
            return
        # Mixtures have poor local modes, so keep the best of a few short runs.
        ends = []
        for _ in range(_STARTS):
            self.point = self._random_start()
            ends.append((self._run(_START_SWEEPS).log_likelihood[-5:].mean(), self.point))
        _, self.point = max(ends, key=lambda end: end[0])
        self._run(_BURN_IN)
        points, moves = [], []
        for sweeps in _LEARNING_ROUNDS:
            record = self._run(sweeps)
            points.append(record.point)
            moves.append(record.gibbs_move)
            if self.method == "auto":
                directions = _slow_directions(np.vstack(points[-2:]), np.vstack(moves))
                self.scheme = self.scheme._replace(directions=directions)
                if not len(directions):
                    break

    def advance(self, steps: int) -> Draws:
        draws = self._run(steps)._asdict()
        del draws["point"], draws["gibbs_move"]
        return draws

    def _run(self, sweeps: int) -> Record:
        record, room = empty_record(sweeps, self.states), workspace(self.events, self.states)
        spare = workspace(self.events, self.states) if len(self.scheme.directions) else room
        size = max(1, _EVENTS_PER_CALL // (len(self.events.gap) * self.states))
        for first in range(0, sweeps, size):
            checkpoint()
            part = Record(*(column[first : first + size] for column in record))
            run_sweeps(self.events, self.scheme, self.point, (room, spare), part, self.rng)
        return record

    def _random_start(self) -> np.ndarray:
        counts, exposure = totals(self.events)
        shape, rate = self.scheme.prior.gammas[:SWITCH].T
        overall = (counts + 1 + shape) / (exposure + rate)
        rates = overall[:, None] * self.rng.lognormal(0, [[0.6], [0.2], [0.2]], (3, self.states))
        rates[0].sort()
        return to_point(rates, np.full((self.states, self.states), overall[0] / 50 / self.states))


def _slow_directions(points: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """The directions in which the Gibbs sampler is slow, as rows, the slowest first.

    They solve the generalised eigenproblem of the posterior's covariance against that of one
    sweep's moves. Each row is one posterior standard deviation long.
    """
    scale = moves.std(axis=0) + 1e-300
    spread = np.cov((points / scale).T)
    per_sweep = 0.8 * np.cov((moves / scale).T) + 0.2 * np.eye(len(scale))
    slowness, vectors = (part[..., ::-1] for part in linalg.eigh(spread, per_sweep))
    count = min(_MOST_DIRECTIONS, int(np.sum(slowness > _SLOW)))
    directions = (spread @ vectors[:, :count] / np.sqrt(slowness[:count])).T * scale
    return np.ascontiguousarray(directions)
