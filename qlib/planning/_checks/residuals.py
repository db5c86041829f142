"""Residuals of the arrivals: between calls, and between intervals."""

import numpy as np
import pandas as pd
from scipy import stats

from qlib._core.fit import Fit
from qlib.planning._data.grid import Grid

_BLOCK_SECONDS = 300.0


def gap_residuals(log: pd.DataFrame, grid: Grid, rng: np.random.Generator) -> np.ndarray:
    """Independent standard exponentials, if calls are Poisson at a rate steady for five minutes.

    Given its count, a block's arrivals are then uniform, and the transform of Brown and others
    (2005) applies whatever the rate. Rounded stamps are first spread over the time they stand
    for, since ties would otherwise look like bunching. Stamps as coarse as a block give nothing.
    """
    resolution = float(log.attrs.get("resolution", 0.0))
    if resolution >= _BLOCK_SECONDS:
        return np.empty(0)
    days, offset = grid.place(log["arrival"])
    times = np.asarray((days - days.min()).total_seconds()) + offset
    times = np.sort((times + resolution * rng.random(len(times)))[offset < grid.length])
    block, within = np.divmod(times, _BLOCK_SECONDS)
    still_to_come = np.searchsorted(block, block, side="right") - np.arange(len(block))
    previous = np.where(np.diff(block, prepend=-1) > 0, 0.0, np.roll(within, 1))
    return still_to_come * np.log((_BLOCK_SECONDS - previous) / (_BLOCK_SECONDS - within))


def count_residuals(fit: Fit, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Where each count falls in its law given the day's level, and in a Poisson law of that mean.

    Both are uniform if their law is right: a count is spread over the probability that it holds.
    """
    seen = fit.latent["ordinary_calls"].notnull().to_numpy()
    calls, mean = fit.data["calls"].to_numpy()[seen], fit.latent["ordinary_calls"].to_numpy()[seen]
    weight, factor, spread = (
        fit[name].mean(("chain", "draw")).to_numpy()[:, None]
        for name in ("time_share", "multiplier", "interval_spread")
    )
    law = stats.nbinom(spread**-2, 1 / (1 + mean * factor * spread**2))
    poisson, part = stats.poisson(mean * (weight * factor).sum()), rng.random(len(calls))
    return (
        (weight * (law.cdf(calls - 1) + part * law.pmf(calls))).sum(axis=0),
        poisson.cdf(calls - 1) + part * poisson.pmf(calls),
    )
