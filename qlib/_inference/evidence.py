"""The marginal likelihood from posterior draws, and the table that compares models by it."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special, stats

from qlib._core.diagnostics import mean_error
from qlib._core.errors import QlibError
from qlib._core.fit import Estimate, Fit, expect


def bridge_sampling(
    log_density: Callable[[np.ndarray], np.ndarray],
    draws: np.ndarray,
    rng: np.random.Generator,
    points: int = 2000,
    *,
    at_draws: np.ndarray | None = None,
    covariance: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Estimate:
    """The log of the integral of a density, by Meng and Wong's (1996) optimal bridge.

    Args:
        log_density: Log prior plus log likelihood plus any log Jacobian, with every constant;
            takes (n, dimension) and returns (n,), with -inf outside the support.
        draws: Posterior draws (chain, draw, dimension), on a scale where they are roughly normal.
        points: About how many posterior draws to evaluate, and as many from the proposal.
        at_draws: The log density at each draw (chain, draw), if it is known already.
        covariance: Estimates the posterior's from draws (n, dimension). One that knows the
            posterior's structure can do with far fewer draws than the default.
    """
    chains, length, dimension = draws.shape
    if (covariance is None and chains * length < 20 * (dimension + 1)) or length < 16:
        raise QlibError("There are too few draws to estimate the evidence. Raise `draws`.")
    # A proposal fitted to the very draws that it is compared with would bias the estimate.
    shaping = draws[:, : length // 2].reshape(-1, dimension)
    judging = slice(length // 2, None, max(1, chains * length // (2 * points)))
    held = draws[:, judging]
    held_flat = held.reshape(-1, dimension)
    centre = shaping.mean(axis=0)
    if covariance is None and len(np.unique(shaping, axis=0)) < 2 * (dimension + 1):
        raise QlibError("The chains moved too seldom to estimate the evidence. Raise `draws`.")
    spread = covariance(shaping) if covariance else np.cov(shaping.T)
    root = np.linalg.cholesky(np.atleast_2d(spread))
    standard = stats.multivariate_t(np.zeros(dimension), df=10 + dimension)

    def log_ratio(x: np.ndarray, known: np.ndarray | None = None) -> np.ndarray:
        whitened = np.linalg.solve(root, (x - centre).T).T
        values = log_density(x) if known is None else known[:, judging].ravel()
        return values - standard.logpdf(whitened) + np.log(np.diag(root)).sum()

    fresh = standard.rvs(len(held_flat), random_state=rng).reshape(-1, dimension)
    at_posterior, at_proposal = log_ratio(held_flat, at_draws), log_ratio(centre + fresh @ root.T)
    estimate = float(np.median(at_posterior))
    for _ in range(200):
        above = special.expit(at_proposal - estimate)
        below = special.expit(estimate - at_posterior)
        step = np.log(above.mean() / below.mean())
        estimate += step
        if abs(step) < 1e-9:
            break
    error = np.hypot(
        above.std() / above.mean() / np.sqrt(len(above)),
        mean_error(below.reshape(held.shape[:2])) / below.mean(),
    )
    return Estimate(float(estimate), float(error))


def holds_fits(given: Any) -> bool:
    """Whether `compare` was given finished fits, and not a log."""
    return any(isinstance(item, Fit) for item in _items(given))


def fits_of_one_log(
    given: Any, model: str, name_of: Callable[[Fit], Any], explained: Callable[[Fit], xr.Dataset]
) -> dict[Any, Fit]:
    """Finished fits by the name of their row, once it is sure that their evidence compares.

    Args:
        given: A fit, a list of fits, or a dict whose keys name them.
        name_of: Names a fit that has no key.
        explained: Gives the data of which a fit's evidence is the density.
    """
    fits = [expect(fit, model) for fit in _items(given)]
    names = list(given) if isinstance(given, Mapping) else list(map(name_of, fits))
    if len(set(names)) < len(names):
        raise QlibError(
            "Two of these fits have the same settings. Give each only once. Name them in a dict if "
            'they differ in another way, such as {"weak prior": first, "informed": second}.'
        )
    first, *others = map(explained, fits)
    if not all(first.equals(other) for other in others):
        raise QlibError(
            "These fits are of different data, so their evidence cannot be compared. Fit the same "
            "log each time, with the same unit, periods of observation and rows left out."
        )
    return dict(zip(names, fits, strict=True))


def _items(given: Any) -> list[Any]:
    if isinstance(given, Mapping):
        return list(given.values())
    return list(given) if isinstance(given, list | tuple) else [given]


def comparison(evidence: Mapping[Any, Estimate], name: str) -> pd.DataFrame:
    """Log evidence, its error, and each model's probability when all are equally likely before."""
    table = pd.DataFrame(
        list(evidence.values()), pd.Index(list(evidence), name=name), ["log_evidence", "error"]
    )
    table["probability"] = special.softmax(table["log_evidence"].to_numpy())
    return table
