"""Effective sample size and R-hat, through arviz-stats."""

import numpy as np

MOST_R_HAT = 1.01
LEAST_ESS = 400


def ess_and_r_hat(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bulk ESS and rank-normalised split R-hat for draws of shape (chain, draw, ...), flattened.

    Both are NaN for a quantity that is fixed, missing from some draws, or drawn too few times.
    """
    from arviz_stats.base import array_stats  # slow to import

    chains, length = draws.shape[:2]
    columns = np.moveaxis(np.asarray(draws, float).reshape(chains, length, -1), 2, 0)
    ess, r_hat = np.full((2, len(columns)), np.nan)
    if length < 8:
        return ess, r_hat
    half = length // 2
    for index, column in enumerate(columns):
        if np.isnan(column).any() or column.min() == column.max():
            continue
        # R-hat needs two chains; the halves of a lone one stand in for them.
        pair = column if chains > 1 else column[0, : 2 * half].reshape(2, half)
        with np.errstate(all="ignore"):
            ess[index] = array_stats.ess(column, method="bulk")
            r_hat[index] = array_stats.rhat(pair)
    return ess, r_hat


def mean_error(draws: np.ndarray) -> float:
    """The Monte Carlo standard error of the mean of draws of shape (chain, draw)."""
    from arviz_stats.base import array_stats

    values = np.asarray(draws, float)
    if values.min() == values.max():
        return 0.0
    return float(array_stats.mcse(values, method="mean"))
