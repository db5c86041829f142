"""Day levels for a fit saved by the first release, whose model had no calendar."""

import numpy as np
import pandas as pd

MEMORY_DAYS = {"drift": 28.0, "swell": 3.0}


def future_levels(
    sample: dict[str, np.ndarray],
    past: pd.DatetimeIndex,
    dates: pd.DatetimeIndex,
    rng: np.random.Generator,
) -> np.ndarray:
    """Day levels (draw, date), by a Kalman filter over the fitted levels and then running on.

    A date that the log has already reached gets a new day with the drift and swell known by then.
    """
    sizes = np.column_stack([sample[part] for part in MEMORY_DAYS])
    memory, noise = np.array(list(MEMORY_DAYS.values())), sample["day_spread"]
    stationary = sizes[:, :, None] ** 2 * np.eye(len(memory))
    mean, covariance = np.zeros(sizes.shape), stationary
    days, levels = past.union(dates), {}
    for day, gap in zip(days, np.diff((days - days[0]).days, prepend=0), strict=True):
        kept = np.exp(-gap / memory)
        mean, covariance = (
            mean * kept,
            stationary + (covariance - stationary) * np.outer(kept, kept),
        )
        if day in past:
            cross = covariance.sum(axis=2)
            gain = cross / (cross.sum(axis=1) + noise**2)[:, None]
            misfit = np.log(sample["day_level"][:, past.get_loc(day)]) - mean.sum(axis=1)
            mean, covariance = (
                mean + gain * misfit[:, None],
                covariance - gain[:, :, None] * cross[:, None],
            )
        if day in dates:
            root = np.linalg.cholesky(covariance + 1e-9 * stationary)
            parts = mean + np.einsum("nij,nj->ni", root, rng.standard_normal(mean.shape))
            levels[day] = parts.sum(axis=1) + noise * rng.standard_normal(len(noise))
            if day >= past[-1]:
                # Later days follow on from this draw, so that a busy week stays busy.
                mean, covariance = parts, np.zeros(covariance.shape)
    return np.exp(np.column_stack(list(levels.values())))
