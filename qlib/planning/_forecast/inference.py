"""The posterior: the rates are integrated out by a normal approximation, and the rest is sampled.

Two steps alternate until they agree. Within each day, the counts give a measurement of each term
(`cells`). Across the days, each term's measurements say what to expect of it on any one day
(`series`). Given the settled measurements, the spreads of the level, the spreads of the shape and
the environment have separate likelihoods, of ten unknowns or fewer, for `Metropolis` to sample.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from qlib._core.tasks import checkpoint
from qlib.planning._forecast import series
from qlib.planning._forecast.cells import Cells, Normal, unusual_days
from qlib.planning._forecast.design import (
    LEVEL_SPREADS,
    SPREADS,
    WANDERING,
    decay,
    squares,
    unusual_variance,
)
from qlib.planning._forecast.level import LevelPrior, correct_level
from qlib.planning._forecast.model import Belief
from qlib.planning._forecast.sampling import Group, LogLikelihood, pairs_among
from qlib.planning._forecast.states import Environment, StateLikelihood

_MOST_ROUNDS, _SWEEPS = 10, 2
# Every day has many waves, so the last two years show their spreads well; more only cost time.
_SHAPE_DAYS = 730
# The share of its old measurement that a sweep keeps. It rises if the sweeps move the log rates
# by ever more, and by over `_SWINGING` posterior sds.
_FIRST_DAMPING, _MOST_DAMPING, _SWINGING = 0.3, 0.8, 1.0
_SMOOTHERS = 25
_SETTLED = 0.03  # the root mean square change in the log rates, in posterior sds


class Field:
    """Every day's terms, as far as they are known at one `position`.

    A position holds the logs of the `SPREADS`, and then the environment.

    Attributes:
        measured: What each day's counts say of each term, (day, term).
        unusual: The variance added to each day's level, as far as that day seems unusual.
        change: How far the last sweep moved the log rates, in posterior sds.
    """

    def __init__(
        self, cells: Cells, x: np.ndarray, day_numbers: np.ndarray, state_priors: np.ndarray
    ) -> None:
        self.cells, self.design, self.x = cells, cells.design, x
        self.kept = decay(np.diff(day_numbers, prepend=day_numbers[0]))
        self.priors = np.vstack([[(np.log(m), sd) for m, sd in SPREADS.values()], state_priors])
        self.position = self.priors[:, 0].copy()
        self.measured, self.unusual = cells.rough_terms(), np.zeros(len(x))
        self.change, self.sweeps, self.damping = np.inf, 0, _FIRST_DAMPING
        # The unknowns of each term, less the effects that it lacks or that no day shows.
        self.active: np.ndarray = self.design.weights.sum(axis=2) > 0
        self.active[:, : x.shape[1]] &= x.any(axis=0)

    @property
    def spreads(self) -> np.ndarray:
        return np.exp(self.position[: len(SPREADS)])

    @property
    def settled(self) -> bool:
        return self.change < 10 * _SETTLED

    @property
    def noise(self) -> np.ndarray:
        """The variance of each measurement about a usual day's term, (term, day)."""
        noise = self.measured.variance.T.copy()
        noise[0] += self.unusual
        return noise

    def smooth(
        self,
        term: int,
        y: np.ndarray | None = None,
        days: slice = slice(None),
        spreads: np.ndarray | None = None,
    ) -> series.Smoothed:
        """One term given these `days` of its measurements.

        Other measurements `y` (day, set) or other `spreads` may stand in for the field's own.
        """
        active = self.active[term]
        y = self.measured.mean[:, term, None] if y is None else y
        spreads = self.spreads if spreads is None else spreads
        noise = self.measured.variance[:, term] + (0 if term else self.unusual)
        x = self.x[days][:, active[: self.x.shape[1]]]
        variances = self.design.weights[term, active] @ squares(spreads)
        return series.smooth(self.kept[days], x, y[days], noise[days], variances)

    def sweep(self) -> None:
        """Go once across the days, and once within them."""
        checkpoint()
        fits = [self.smooth(term) for term in range(len(self.active))]
        total = 1 / np.column_stack([fit.diagonal for fit in fits])
        error = total * np.column_stack([fit.pull for fit in fits])
        own = self.design.variances(self.spreads)[:, -1]
        variance = np.maximum(total - self.noise.T, own)
        prior = Normal(self.measured.mean - error, variance)
        further = float(unusual_variance(self.spreads))
        level = LevelPrior(Normal(prior.mean[:, 0], variance[:, 0].copy()), further)
        usual = variance[:, 0] + self.measured.variance[:, 0]
        self.unusual = unusual_days(error[:, 0], usual, further)[1]
        variance[:, 0] += self.unusual
        cells, before = self.cells, self.cells.rate if self.sweeps else None
        world = Environment.at(self.position[len(SPREADS) :])
        fresh = cells.measure_terms(prior)
        if self.sweeps > _SWEEPS:
            correct_level(cells, prior, fresh, level, world)
        self.measured = _damped(self.measured, fresh, self.damping) if self.sweeps else fresh
        # The rough start misses many counts, which must not be taken for surges and lulls.
        self.sweeps += 1
        cells.measure_rates(world, episodes=self.sweeps > _SWEEPS)
        if before is not None:
            moved = (cells.rate.mean - before.mean)[cells.seen] ** 2
            change = float(np.sqrt(np.mean(moved / cells.rate.variance[cells.seen])))
            if change > max(self.change, _SWINGING):
                self.damping = (self.damping + _MOST_DAMPING) / 2
            self.change = change

    def settle(self) -> None:
        """Alternate sweeps with steps towards the likeliest position, until the rates stay put."""
        for _ in range(3 * _SWEEPS):
            self.sweep()
        for _ in range(_MOST_ROUNDS):
            for group in self.groups():
                self.position[group.entries] = group.climb(self.position[group.entries])
            self.sweep()
            moved = self.change
            for _ in range(_SWEEPS - 1):
                self.sweep()
            if moved < _SETTLED:
                return

    def move_to(self, positions: np.ndarray) -> None:
        """Settle the rates at the posterior mean of the variances, given draws (draw, entry)."""
        self.position = positions.mean(axis=0)
        sds = len(SPREADS) + len(Environment.at(self.position[len(SPREADS) :]).interval_spread)
        self.position[:sds] = np.log(np.exp(2 * positions[:, :sds]).mean(axis=0)) / 2
        for _ in range(_SWEEPS + 1):
            self.sweep()

    def groups(self) -> list[Group]:
        """The level's spreads, the shape's and the environment, less any that the log lacks."""
        shown = self.active[..., None] & (self.design.weights > 0)
        bearing = np.flatnonzero(shown.any(axis=(0, 1))[: len(SPREADS)])
        terms, of_level = np.arange(len(self.active)), bearing < len(LEVEL_SPREADS)
        parts: list[tuple[np.ndarray, LogLikelihood]] = []
        for which, entries, days in (
            (terms[:1], bearing[of_level], slice(None)),
            (terms[1:], bearing[~of_level], slice(-_SHAPE_DAYS, None)),
        ):
            if len(which):
                blocks = self._blocks(which, entries, days)
                parts.append((entries, partial(_terms_likelihood, self.kept[days], blocks)))
        cells = self.cells
        counts = cells.calls, cells.seen, cells.unseen.mean + cells.offset, cells.unseen.variance
        parts.append((np.arange(len(SPREADS), len(self.position)), StateLikelihood(*counts)))
        return [Group(at, self.priors[at], function, pairs_among(at)) for at, function in parts]

    def _blocks(self, terms: np.ndarray, entries: np.ndarray, days: slice) -> list["_Block"]:
        """These terms on these days, gathered by the regressors that they have."""
        blocks = []
        for active in np.unique(self.active[terms], axis=0):
            same = terms[(self.active[terms] == active).all(axis=1)]
            x = self.x[:, active[: -WANDERING - 1]]
            table = np.dstack([np.tile(x, (len(same), 1, 1)), self.measured.mean.T[same]])
            weights = self.design.weights[same][:, active][..., [*entries, -1]]
            blocks.append(_Block(table[:, days].copy(), self.noise[same][:, days].copy(), weights))
        return blocks

    def belief(self, days: pd.DatetimeIndex) -> Belief:
        """The belief after these first days. Effects that no day shows keep their prior."""
        variances = self.design.variances(self.spreads)[:, :-1]
        mean, covariance = (
            np.zeros(variances.shape),
            variances[:, None] * np.eye(variances.shape[1]),
        )
        for term, active in enumerate(self.active[:, :-1]):
            known = self.smooth(term, days=slice(len(days)))
            mean[term, active] = known.state[:, 0]
            covariance[term][np.ix_(active, active)] = known.covariance
        return Belief(days[-1], mean, covariance)

    def draw_levels(
        self, spreads: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Joint draws of the level's effects (draw, column) and of its value (draw, day).

        Each is a draw from the prior, moved by the smoother's answer to the gap between the real
        measurements and that draw's (Durbin and Koopman, 2002). Both need the same `spreads`, and a
        smoother for every draw would be slow, so a few draws of the spreads take turns.
        """
        few = spreads[rng.permutation(len(spreads))[:_SMOOTHERS]]
        turn = rng.permutation(len(spreads)) % len(few)
        sd = np.sqrt(squares(few) @ self.design.weights[0].T)[turn]
        count = self.x.shape[1]
        effects = sd[:, :count] * rng.standard_normal((len(sd), count))
        levels = self.x @ effects.T + wander(self.kept, sd[:, count:], rng)
        levels += np.sqrt(self.unusual)[:, None] * rng.standard_normal(levels.shape)
        noise = self.measured.variance[:, :1]
        gap = self.measured.mean[:, :1] - levels - noise**0.5 * rng.standard_normal(levels.shape)
        for index, these in enumerate(few):
            own = turn == index
            moved = self.smooth(0, gap[:, own], spreads=these)
            effects[np.ix_(own, self.active[0, :count])] += moved.effects.T
            levels[:, own] += gap[:, own] - noise * moved.pull
        return effects, levels.T


def _damped(old: Normal, new: Normal, damping: float) -> Normal:
    """Go only part of the way to the `new` measurements, in precision and in precision × mean.

    All the terms are renewed at once. Where a day is open for only a few hours, several of them can
    explain the same counts, and each would correct the whole error. The sweeps would then swing
    ever wider. Damping stops that, and leaves the point at which they settle as it is.
    """
    kept, taken = damping / old.variance, (1 - damping) / new.variance
    return Normal((kept * old.mean + taken * new.mean) / (kept + taken), 1 / (kept + taken))


def wander(kept: np.ndarray, sd: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Prior draws (day, draw) of the wandering parts plus the own part, given sds (draw, 4)."""
    parts, total = sd[:, :-1] * rng.standard_normal((len(sd), WANDERING)), []
    for left in kept:
        shocks = sd * rng.standard_normal(sd.shape)
        parts = left * parts + np.sqrt(1 - left**2) * shocks[:, :-1]
        total.append(parts @ np.ones(WANDERING) + shocks[:, -1])
    return np.array(total)


class _Block(NamedTuple):
    table: np.ndarray
    noise: np.ndarray
    weights: np.ndarray


def _terms_likelihood(kept: np.ndarray, blocks: list[_Block], logs: np.ndarray) -> np.ndarray:
    total = np.zeros(len(logs))
    for table, noise, weights in blocks:
        variances = np.tensordot(squares(np.exp(logs)), weights, (-1, -1))
        total += series.log_likelihood(kept, table, noise, variances)
    return total
