"""Shestopaloff and Neal's sampler, which keeps the arrival times: its settings and its chain."""

import math
from dataclasses import dataclass

import numpy as np

from qlib._core.errors import QlibError, positive, whole
from qlib._core.tasks import checkpoint
from qlib._queueing.laws import named
from qlib.mg1._paper.updates import SHORTEST, WIDTH, State, Steps, Target, iterate
from qlib.mg1._prior import Marginal

UPDATES = ("metropolis", "shift", "range", "rate")

_ARRIVALS_A_CALL = 2_000_000


@dataclass(frozen=True, kw_only=True)
class Scheme:
    """Which of the paper's updates make up an iteration, and their tuning (its Table 2).

    Attributes:
        metropolis_sd: Proposal sds of η: service_min, the range, and log arrival_rate.
        metropolis_updates: How many Metropolis updates of η to make; 0 for none.
        gibbs: Whether to redraw each arrival time. The chain is not ergodic without this.
        shift_sd: The sd of the shift update's proposal, or None to leave it out.
        range_scale: c of the range scale update, or None.
        rate_scale: c of the rate scale update, or None.
        burn_in: Iterations to discard.
        thin: Iterations for each draw that is kept.
    """

    metropolis_sd: tuple[float, float, float]
    metropolis_updates: int = 1
    gibbs: bool = True
    shift_sd: float | None = None
    range_scale: float | None = None
    rate_scale: float | None = None
    burn_in: int = 10_000
    thin: int = 1

    def __post_init__(self) -> None:
        if np.shape(self.metropolis_sd) != (3,):
            raise QlibError("metropolis_sd must be three numbers, one for each component of η.")
        for sd in self.metropolis_sd:
            positive("metropolis_sd", sd, zero=True)
        for name in ("shift_sd", "range_scale", "rate_scale"):
            if getattr(self, name) is not None:
                positive(name, getattr(self, name))
        for name, least in (("metropolis_updates", 0), ("burn_in", 0), ("thin", 1)):
            whole(name, getattr(self, name), least)


class PaperChain:
    """A `Chain` of the named parameters. Without a scheme it uses every update and tunes them."""

    def __init__(
        self,
        gaps: np.ndarray,
        priors: dict[str, Marginal],
        scheme: Scheme | None,
        rng: np.random.Generator,
    ) -> None:
        ordered = [priors[name] for name in ("service_min", "service_range", "arrival_rate")]
        table = [[p.low, p.high, p.log_median, p.log_sd and p.log_sd**-2] for p in ordered]
        self.target = Target(gaps, np.r_[0.0, np.cumsum(gaps)], np.array(table, float))
        self.rng, self.tunes, self.iterations = rng, scheme is None, 0
        self.scheme = scheme or Scheme(metropolis_sd=(0, 0, 0), metropolis_updates=16, thin=10)
        self.steps = steps_of(self.scheme, len(gaps))
        eta = _start(gaps, *ordered)
        self.state = State(
            eta, self.target.departures[1:] - eta[SHORTEST], np.zeros(len(UPDATES), np.int64)
        )

    @property
    def acceptance(self) -> np.ndarray:
        """The share accepted of each of `UPDATES`, since warm-up."""
        tries = np.array([max(1, self.steps.metropolis_updates), 1, 1, 1]) * self.iterations
        return self.state.accepted / tries

    def warm_up(self) -> None:
        """Tune if asked to, and burn in."""
        if self.tunes:
            self._tune()
        self._discard(self.scheme.burn_in)
        self._forget()

    def advance(self, steps: int) -> dict[str, np.ndarray]:
        """The next draws."""
        shortest, width, log_rate = self._run(steps, int(self.scheme.thin)).T
        return named("uniform", np.exp(log_rate), shortest, shortest + width)

    def _run(self, steps: int, thin: int) -> np.ndarray:
        out = np.empty((steps, 3))
        iterate(self.target, self.steps, self.state, self.rng, thin, out)
        self.iterations += steps * thin
        return out

    def _discard(self, iterations: int) -> None:
        size = 1 + _ARRIVALS_A_CALL // len(self.target.gaps)
        for done in range(0, int(iterations), size):
            checkpoint()
            self._run(1, min(size, int(iterations) - done))

    def _forget(self) -> None:
        self.state.accepted[:], self.iterations = 0, 0

    def _tune(self) -> None:
        """Steer each update to the acceptance rates that the paper reports, about a quarter."""
        count, width = len(self.target.gaps), self.state.eta[WIDTH]
        sizes = np.array([1.0, width / count, 1 / count, 1 / count])
        for done in range(60):
            width += (self.state.eta[WIDTH] - width) / (1 + done / 4)
            metropolis, shift, log_range, log_rate = sizes
            sd = metropolis * np.array([width / count, width / count, count**-0.5])
            self.steps = self.steps._replace(
                metropolis_sd=(sd[0], sd[1], sd[2]),
                shift_sd=shift,
                log_range_scale=log_range,
                log_rate_scale=log_rate,
            )
            self._forget()
            self._discard(150)
            sizes *= np.exp((self.acceptance - 0.25) * 5 / math.sqrt(1 + done))


def steps_of(scheme: Scheme, count: int) -> Steps:
    """A scheme as the kernel takes it, for `count` gaps."""
    first, second, third = map(float, scheme.metropolis_sd)
    return Steps(
        bool(scheme.gibbs),
        int(scheme.metropolis_updates),
        (first, second, third),
        float(scheme.shift_sd or 0),
        math.log(scheme.range_scale or 1),
        math.log(scheme.rate_scale or 1),
        count + 1,
        count,
    )


def _start(gaps: np.ndarray, shortest: Marginal, width: Marginal, rate: Marginal) -> np.ndarray:
    """The paper's start: the shortest gap, and the prior means of the other two."""
    if rate.log_sd:
        log_rate = rate.log_median
    else:
        below = rate.low * math.log(rate.low) if rate.low else 0.0
        log_rate = (rate.high * math.log(rate.high) - below) / (rate.high - rate.low) - 1
    middle = math.exp(width.log_median) if width.log_sd else (width.low + width.high) / 2
    return np.array([min(gaps.min(), shortest.inside(gaps.min())), middle, log_rate])
