"""Simulation-based calibration: does a sampler give the posterior that it claims to?

Draw parameters from the prior, simulate data from them and fit it. If the sampler is right, the
true value is just one more posterior draw, so its rank among the draws is uniform (Talts and
others, 2018).
"""

import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from qlib._core.errors import QlibError, QlibWarning, one_of, whole
from qlib._core.tasks import checkpoint, generators, map_tasks
from qlib._released import SAMPLERS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Calibration", "calibrate", "samplers"]

Trial = Callable[[np.random.Generator], Mapping[str, tuple[float, Any]]]

_PACKAGES = ("modulated", "mg1", "discrete", "station", "network", "planning")
_RANKS = 50
_BINS = 10


@dataclass(frozen=True, eq=False)
class Calibration:
    """`ranks` has a row per replicate and a column per quantity, scaled to lie between 0 and 1."""

    ranks: pd.DataFrame

    @property
    def p_values(self) -> pd.Series:
        """For each quantity, the chance that uniform ranks would look at least this uneven."""
        return self.ranks.apply(_uniformity)

    @property
    def p_value(self) -> float:
        """The smallest of `p_values`, corrected for how many there are."""
        return min(1.0, float(self.p_values.min()) * self.ranks.shape[1])

    def plot(self, title: str = "A right sampler gives flat histograms") -> "Figure":
        """Histograms of the ranks, over the band that holds 99% of a right sampler's bars."""
        from qlib import plots

        figure, axes = plots.panels(self.ranks.shape[1], columns=4, height=1.9)
        low, high = stats.binom.interval(0.99, len(self.ranks), 1 / _BINS)
        for ax, (name, ranks) in zip(axes, self.ranks.items(), strict=True):
            ax.axhspan(low, high, color="0.88")
            ax.hist(ranks, _BINS, range=(0, 1), color=plots.COLOURS[0], rwidth=0.85)
            ax.set(xlabel="rank of the truth", ylabel="replicates")
            ax.set_title(plots.literal(name), fontsize=9)
        plots.headline(figure, title)
        return figure


def samplers(*, wrong: bool = False) -> list[str]:
    """The names of qlib's own samplers for `calibrate`, or of the deliberately wrong ones."""
    return [name for package in _PACKAGES for name in _trials(package, wrong)]


def calibrate(
    trial: str | Trial,
    replicates: int = 200,
    *,
    seed: int | None = None,
    progress: bool = True,
    executor: Executor | None = None,
) -> Calibration:
    """Repeat a trial and rank each true value among its posterior draws.

    Args:
        trial: A name from `samplers`, or a function of a random generator that draws from the
            prior, simulates, fits, and returns `{quantity: (true value, posterior draws)}`.
            Fifty evenly spaced draws are used, and they should be nearly independent.
    """
    label = trial if isinstance(trial, str) else "calibration"
    if isinstance(trial, str):
        trial = SAMPLERS.get(trial, trial)
        package = one_of("model", trial.split(".")[0], _PACKAGES)
        known = {**_trials(package, False), **_trials(package, True)}
        trial = known[one_of("sampler", trial, known)]
    rngs = generators(seed, whole("replicates", replicates, least=2))
    with warnings.catch_warnings():
        # Short chains are the rule here, and the ranks themselves show any that matter.
        warnings.simplefilter("ignore", QlibWarning)
        rows = map_tasks(
            partial(_rank, trial), rngs, label=label, progress=progress, executor=executor
        )
    return Calibration(pd.DataFrame(rows))


def _trials(package: str, wrong: bool) -> dict[str, Trial]:
    module = import_module(f"qlib.{package}._calibration")
    trials = module.WRONG if wrong else module.TRIALS
    return {f"{package}.{name}": trial for name, trial in trials.items()}


def _rank(trial: Trial, rng: np.random.Generator) -> dict[str, float]:
    checkpoint()
    ranks = {}
    for name, (truth, draws) in trial(rng).items():
        values = np.ravel(draws)
        if len(values) < _RANKS or np.isnan(values).any() or np.isnan(truth):
            raise QlibError(f"The trial must give {name} a true value and at least {_RANKS} draws.")
        kept = values[np.arange(_RANKS) * len(values) // _RANKS]
        # Spreading the rank over its cell, and over any ties, makes it exactly uniform.
        cell = rng.random() * (1 + np.sum(kept == truth))
        ranks[name] = float(np.sum(kept < truth) + cell) / (_RANKS + 1)
    return ranks


def _uniformity(ranks: pd.Series) -> float:
    # The first test sees a shifted posterior; the second, one too narrow or too wide.
    tests = (stats.cramervonmises(values, "uniform") for values in (ranks, abs(2 * ranks - 1)))
    return min(1.0, 2 * min(float(test.pvalue) for test in tests))
