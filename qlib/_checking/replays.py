"""Whether a model, run again, gives the waits or stays that were observed."""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from qlib._checking.limits import FEWEST, SIGNIFICANCE
from qlib._core.checks import FITS, MISFIT, UNTESTED, Finding
from qlib._core.words import number


def replay(
    observed: np.ndarray,
    simulated: np.ndarray,
    *,
    what: str,
    advice: str,
    word: str = "time unit",
    negligible: float = 0.0,
    tolerance: float = 0.25,
    levels: Sequence[float] = (0.5, 0.9),
) -> Finding:
    """Compare the mean and some quantiles of observed durations with those of each replay.

    A statistic is beyond chance if it lies outside the range of the replays, and outside a
    Student-t prediction interval for its logarithm. The logarithm is used because a busy queue's
    mean wait varies from run to run by a factor.

    Args:
        observed: One duration for each customer; NaN where it is unknown.
        simulated: The same for each of twenty or more replays, as (replay, customer).
        what: "wait" or "stay", or another noun that takes an s.
        word: The unit of time, in the singular.
        negligible: A difference too small to matter: the stamps' rounding, or for waits, which
            may be near zero, about a tenth of a service.
        tolerance: The same, as a share of the smaller of the two values.
        levels: The quantiles to compare.
    """
    name, observed = f"{what}s", observed[np.isfinite(observed)]
    simulated = simulated[np.isfinite(simulated).any(axis=1)]
    runs = len(simulated)
    if len(observed) < FEWEST or runs < 2:
        text = f"The log has {len(observed):,} {what}s, and there are {runs:,} replays: too few."
        return Finding(name, "replay", UNTESTED, text)
    seen, replayed = _statistics(observed[None], levels)[0], _statistics(simulated, levels)
    low, typical, high = np.quantile(replayed, [0.05, 0.5, 0.95], axis=0)
    offset = max(negligible, 1e-3 * max(seen[0], typical[0]), 1e-300)
    log_seen, logs = np.log(np.maximum(seen, 0) + offset), np.log(np.maximum(replayed, 0) + offset)
    reach = stats.t.isf(SIGNIFICANCE / 2, runs - 1) * np.sqrt(1 + 1 / runs)
    rare = abs(log_seen - logs.mean(axis=0)) > reach * logs.std(axis=0, ddof=1)
    rare &= (seen < replayed.min(axis=0)) | (seen > replayed.max(axis=0))
    off = rare & (abs(seen - typical) > negligible + tolerance * np.minimum(seen, typical))
    # The mean is quoted unless only a quantile fails.
    shown = int(off.argmax())
    labels = [f"The mean {what} is", *(f"{level:.0%} of {what}s are within" for level in levels)]
    text = (
        f"{labels[shown]} {number(seen[shown])} {word}s in the log, and {number(typical[shown])} "
        f"({number(low[shown])} to {number(high[shown])}) when the model replays it."
    )
    if not off.any():
        return Finding(name, "replay", FITS, text)
    bend = "understates" if seen[shown] > typical[shown] else "overstates"
    return Finding(name, "replay", MISFIT, text, f"The model {bend} {what}s. {advice}")


def _statistics(rows: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """The mean and the quantiles of the finite values in each row."""
    if np.isfinite(rows).all():
        return np.column_stack([rows.mean(axis=1), *np.quantile(rows, levels, axis=1)])
    return np.vstack([_statistics(row[np.isfinite(row)][None], levels) for row in rows])
