"""One chain: the paper's three stages, and leaps along the directions in which they crawl."""

import numpy as np
from scipy import linalg

from qlib._core.tasks import checkpoint
from qlib._inference.chains import Draws
from qlib.modulated._events import totals
from qlib.modulated._sampler.filter import Events, workspace
from qlib.modulated._sampler.gibbs import Hyperparameters
from qlib.modulated._sampler.marginal import to_point
from qlib.modulated._sampler.sweeps import Record, Scheme, empty_record, run_sweeps

METHODS = ("auto", "gibbs", "printed")

_STARTS, _START_SWEEPS, _BURN_IN = 3, 20, 60
_LEARNING_ROUNDS = (100, 150, 200)
# A direction is slow when the posterior's variance along it is this many times a sweep's.
_SLOW = 5.0
_MOST_DIRECTIONS = 3
_EVENTS_PER_CALL = 4_000_000


class GibbsChain:
    """A `Chain` over `rates` (3, states) and the `generator`.

    When states are hard to tell apart, the path pins the rates and the rates pin the path. The
    "auto" method finds such directions in warm-up, and adds a Metropolis step along one of them to
    each sweep, judged by the likelihood with the path summed out. It also overrelaxes stage 3.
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
        points, strides = [], []
        for sweeps in _LEARNING_ROUNDS:
            record = self._run(sweeps)
            points.append(record.point)
            strides.append(record.stride)
            if self.method == "auto":
                directions = _slow_directions(np.vstack(points[-2:]), np.vstack(strides))
                self.scheme = self.scheme._replace(directions=directions)
                if not len(directions):
                    break

    def advance(self, steps: int) -> Draws:
        draws = self._run(steps)._asdict()
        del draws["point"], draws["stride"]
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
        shape, rate = self.scheme.prior.gammas[:3].T
        overall = (counts + 1 + shape) / (exposure + rate)
        rates = overall[:, None] * self.rng.lognormal(0, [[0.6], [0.2], [0.2]], (3, self.states))
        rates[0].sort()
        return to_point(rates, np.full((self.states, self.states), overall[0] / 50 / self.states))


def _slow_directions(points: np.ndarray, strides: np.ndarray) -> np.ndarray:
    """Rows one posterior standard deviation long, the slowest first."""
    scale = strides.std(axis=0) + 1e-300
    spread = np.cov((points / scale).T)
    stride = 0.8 * np.cov((strides / scale).T) + 0.2 * np.eye(len(scale))
    slowness, vectors = (part[..., ::-1] for part in linalg.eigh(spread, stride))
    count = min(_MOST_DIRECTIONS, int(np.sum(slowness > _SLOW)))
    directions = (spread @ vectors[:, :count] / np.sqrt(slowness[:count])).T * scale
    return np.ascontiguousarray(directions)
