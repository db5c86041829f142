"""Joint draws of the ordinary rate in every interval of the days asked for."""

import numpy as np
import pandas as pd

from qlib._core.fit import Fit
from qlib._core.tasks import checkpoint
from qlib._time.dates import wall_clock
from qlib.planning._forecast.design import (
    SPREADS,
    UNUSUAL_SHARE,
    WANDERING,
    decay,
    squares,
    unusual_variance,
)
from qlib.planning._forecast.model import PARTS, Model, table

StatesNow = tuple[int, int, np.ndarray]


def draw_rates(
    fit: Fit,
    model: Model,
    sample: dict[str, np.ndarray],
    dates: pd.DatetimeIndex,
    rng: np.random.Generator,
) -> tuple[np.ndarray, StatesNow | None]:
    """Mean counts (draw, date, interval), and the states' chances now if a date is under way.

    The effects and wandering parts are drawn from the model's belief, and run on with each draw's
    own spreads. A date that the log has passed gets a new day, at the level known for that time.
    """
    past, count = wall_clock(fit.data["day"].to_numpy()), len(sample["drift"])
    today = past[-1] if fit.info["under_way"] else None
    days = dates if today is None else dates.union(past[-1:])
    x = table(model.regressors.columns(days))
    terms, parts = _draw_belief(model, x, count, rng)
    spreads = np.column_stack(
        [sample.get(name, np.full(count, median)) for name, (median, _) in SPREADS.items()]
    )
    moving = model.design.weights[:, -WANDERING - 1 :]
    sd = np.sqrt(np.tensordot(moving, squares(spreads), (-1, -1)).transpose(1, 2, 0))
    unusual_sd, level = np.sqrt(unusual_variance(spreads)), _level_of(fit)

    reached, now = model.belief.day, None
    for index, day in enumerate(days):
        checkpoint()
        if day > reached:
            kept = decay(np.array((day - reached).days))[:, None, None]
            parts = kept * parts + np.sqrt(1 - kept**2) * sd[:-1] * rng.standard_normal(parts.shape)
            reached = day
        elif day < reached:
            terms[index, :, 0] += level[max(past.searchsorted(day, "right") - 1, 0)] - level[-1]
        terms[index] += parts.sum(axis=0) + sd[-1] * rng.standard_normal(sd[-1].shape)
        if day == today:
            drawn, gain, chances = _given_day_so_far(
                fit, model.carried_to(day), x[index], count, rng
            )
            # Each draw's belief moves by as much as it would on seeing its own day's terms.
            moved, terms[index] = drawn - terms[index], drawn
            terms[index + 1 :] += moved * (x[index + 1 :] @ gain[:-WANDERING])[:, None]
            parts = parts + moved * gain[-WANDERING:, None]
            now = (
                (int(dates.get_indexer([day])[0]), fit.info["intervals_over"], chances)
                if day in dates
                else None
            )
        else:
            unusual = rng.random(count) < UNUSUAL_SHARE
            terms[index, :, 0] += unusual * unusual_sd * rng.standard_normal(count)
    logs = model.design.log_rate(terms[days.isin(dates)])
    return np.exp(logs, out=logs).swapaxes(0, 1), now


def _level_of(fit: Fit) -> np.ndarray:
    return fit.latent["level_parts"].to_numpy()[:, PARTS.index("level")]


def draw_normal(
    mean: np.ndarray, covariance: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Draws (count, unknown), of which any with no variance stay at their mean."""
    free = np.diag(covariance) > 0
    inner = covariance[np.ix_(free, free)]
    root = np.zeros((len(mean), free.sum()))
    root[free] = np.linalg.cholesky(inner + 1e-9 * np.diag(np.diag(inner)))
    return mean + rng.standard_normal((count, free.sum())) @ root.T


def _draw_belief(
    model: Model, x: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The regressions' values (day, draw, term), and the wandering parts (part, draw, term)."""
    _, means, covariances = model.belief
    terms, parts = np.empty((len(x), count, len(means))), np.empty((WANDERING, count, len(means)))
    for term, (mean, covariance) in enumerate(zip(means, covariances, strict=True)):
        drawn = draw_normal(mean, covariance, count, rng).T
        terms[:, :, term], parts[:, :, term] = x @ drawn[:-WANDERING], drawn[-WANDERING:]
    return terms, parts


def _given_day_so_far(
    fit: Fit, model: Model, x: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Draws of the last day's terms, their gain on the belief (unknown, term), and the states."""
    outlook = model.outlook(x)
    seen = model.weigh(outlook, *(fit.data[name].to_numpy()[-1] for name in ("calls", "exposure")))
    (mean,), (covariance,) = seen.cells.posterior(seen.prior)
    gain = outlook.cross.T / seen.prior.variance
    chances = seen.cells.states[0, fit.info["intervals_over"]]
    return draw_normal(mean, covariance, count, rng), gain, chances
