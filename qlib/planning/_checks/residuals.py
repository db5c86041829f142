"""Residuals of the arrivals: between calls, and between intervals."""

import numpy as np
import pandas as pd
from scipy import stats

from qlib._core.fit import Fit
from qlib.planning._data.grid import Grid
from qlib.planning._forecast.states import Environment, count_law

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
    """Where each count falls in its law given all the others, and in a Poisson law of that mean.

    Both are uniform if their law is right: a count is spread over the probability that it holds.
    """
    seen = fit.latent["ordinary_calls"].notnull().to_numpy()
    if "left_out_mean" in fit.latent:
        names = ("left_out_mean", "left_out_variance")
        log_mean, doubt = (fit.latent[name].to_numpy()[seen] for name in names)
    else:  # saved by the first release
        log_mean, doubt = np.log(fit.latent["ordinary_calls"].to_numpy()[seen]), np.zeros(1)
    world = Environment(*(fit[name].to_numpy().mean(axis=(0, 1)) for name in Environment._fields))
    mean, scatter = count_law(log_mean, doubt, world)
    calls = fit.data["calls"].to_numpy()[seen].round()[:, None]
    part = rng.random(calls.shape)
    laws = (
        stats.nbinom(1 / scatter, 1 / (1 + mean * scatter)),
        stats.poisson(mean @ world.time_share[:, None]),
    )
    ours, poisson = (law.cdf(calls - 1) + part * law.pmf(calls) for law in laws)
    return ours @ world.time_share, poisson[:, 0]
