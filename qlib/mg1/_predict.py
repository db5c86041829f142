"""What a fit says of customers still to come."""

import numpy as np
import xarray as xr

from qlib._core.errors import positive
from qlib._core.fit import Fit
from qlib._core.tasks import resolve_seed
from qlib._queueing.laws import Law, draw, log_power_mean
from qlib.mg1._hidden import check_size, points_of, record_of
from qlib.mg1._simulate import simulate_gaps

_MOST_TERMS = 100_000


def predict(
    fit: Fit, *, demand: float = 1.0, draws: int | None = 4000, seed: int | None = None
) -> xr.Dataset:
    """The long run of the queue in each posterior draw.

    Summarise waits by quantiles and probabilities. They are infinite in unstable draws, and if
    the load may be near 1 their posterior mean is infinite even among the stable ones.

    Args:
        demand: A factor on the arrival rate, to ask what if.
        draws: How many posterior draws to use; None for all.

    Returns:
        With dim draw: `load`; `stable`, whose mean is the chance of stability; `utilisation`;
        `p_wait`, the chance of having to wait, which equals it; `mean_wait` before service, by the
        Pollaczek-Khinchine formula λ E[S²] / (2 (1 - load)); `mean_stay`, which adds the service;
        and `wait`, one customer's, which is the predictive wait.
    """
    families, points = points_of(fit, draws)
    rate, rng = positive("demand", demand) * points[:, 0], _generator(seed)
    laws = [Law(family, *law) for family, law in zip(families, points[:, 1:3], strict=True)]
    mean, square = np.empty((2, len(rate)))
    for family in np.unique(families):
        rows = families == family
        for moment, power in ((mean, 1), (square, 2)):
            moment[rows] = np.exp(log_power_mean(family, points[rows, 1], points[rows, 2], power))
    load = rate * mean
    with np.errstate(divide="ignore"):
        mean_wait = rate * square / (2 * np.maximum(1 - load, 0))
    columns = {
        "load": load,
        "stable": load < 1,
        "utilisation": np.minimum(load, 1),
        "mean_wait": mean_wait,
        "wait": np.array([_wait(*pair, rng) for pair in zip(load, laws, strict=True)]),
        "mean_stay": mean_wait + mean,
        "p_wait": np.minimum(load, 1),
    }
    variables = {name: ("draw", values) for name, values in columns.items()}
    return xr.Dataset(variables, attrs={"unit": record_of(fit).clock.word})


def replicate(fit: Fit, *, draws: int = 200, seed: int | None = None) -> np.ndarray:
    """Gaps (draw, gap) that the fitted queue might have given instead, to check it against.

    Each row has the periods of `fit.data["gap"]`, and each period starts as the fit assumed.
    """
    record, (families, points) = record_of(fit), points_of(fit, draws)
    check_size(len(points), len(record.gaps))
    return simulate_gaps(record, families, points, _generator(seed))


def _wait(load: float, law: Law, rng: np.random.Generator) -> float:
    """A steady-state wait is the sum of a geometric number of residual service times."""
    if load >= 1:
        return np.inf
    terms = rng.geometric(1 - load) - 1
    if not terms:
        return 0.0
    drawn = min(terms, _MOST_TERMS)
    return float(terms * np.mean(rng.random(drawn) * draw(law, rng, drawn, in_progress=True)))


def _generator(seed: int | None) -> np.random.Generator:
    return np.random.default_rng(resolve_seed(seed))
