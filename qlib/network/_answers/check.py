"""Whether a network, at its fitted rates, reproduces the stays in its log."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from qlib._core.checks import FITS, MISFIT, Checks, Finding
from qlib._core.errors import whole
from qlib._core.fit import Fit
from qlib.network._answers.predict import replay
from qlib.network._fitting.model import records_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEVELS = np.linspace(0.02, 0.99, 98)
_TESTED = np.isin(_LEVELS.round(2), [0.1, 0.5, 0.9, 0.99])
"""The short, typical, long and very long stays."""
_DEVIATIONS, _LEAST_SHARE = 3, 0.1


def check(fit: Fit, *, draws: int = 100, seed: int | None = None) -> Checks:
    """Compare the logged stays with `draws` replays of the log's arrivals (see `replay`).

    The model misfits if the 10th, 50th, 90th or 99th percentile of the logged stays differs from
    the replays' median both by more than three of their standard deviations plus the stamps'
    rounding, and by more than a tenth. The last condition spares a long log from failing on a
    difference too small to matter.
    """
    records = records_of(fit)
    stays, word = replay(fit, draws=whole("draws", draws, 2), seed=seed), records.clock.word
    logged = np.nanquantile(stays["logged"], _LEVELS)
    replayed = np.nanquantile(stays["simulated"], _LEVELS, axis=1).T
    finding = _judge(logged[_TESTED], replayed[:, _TESTED], records.resolution, word)
    return Checks((finding,), partial(_figure, logged, replayed, word))


def _judge(logged: np.ndarray, replayed: np.ndarray, resolution: float, word: str) -> Finding:
    expected = np.nanmedian(replayed, axis=0)
    gaps = abs(logged - expected)
    noise = _DEVIATIONS * np.nanstd(replayed, axis=0) + resolution
    off = gaps > np.maximum(noise, _LEAST_SHARE * logged)
    if not off.any():
        text = "The model reproduces the short, typical and long stays in the log."
        return Finding("stays", "replay", FITS, text)
    worst = np.argmax(off * gaps / (logged + resolution))
    real, modelled = (
        np.format_float_positional(stay[worst], 3, fractional=False, trim="-")
        for stay in (logged, expected)
    )
    return Finding(
        "stays",
        "replay",
        MISFIT,
        f"In the log, {_LEVELS[_TESTED][worst]:.0%} of tasks left within {real} {word}s, but the "
        f"model expects {modelled}.",
        "Treat the what-if figures as rough.",
    )


def _figure(logged: np.ndarray, replayed: np.ndarray, word: str) -> "Figure":
    from qlib.network._answers.figures import replayed_stays  # matplotlib is slow to import

    return replayed_stays(_LEVELS, logged, replayed, word)
