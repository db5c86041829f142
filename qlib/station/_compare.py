"""Weighing fits of one log by their evidence."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from qlib._core.errors import QlibError
from qlib._core.fit import Estimate, Fit
from qlib._core.tasks import resolve_seed
from qlib._inference.evidence import bridge_sampling, comparison, fits_of_one_log, holds_fits
from qlib.logs import as_log
from qlib.station._fit import fit as fit_station
from qlib.station._laws import FAMILIES
from qlib.station._posterior import posterior_of


def log_evidence(fit: Fit, *, seed: int | None = None) -> Estimate:
    """The log chance of the recorded times given the arrivals, and its Monte Carlo error."""
    posterior = posterior_of(fit)
    posterior.narrow()
    points = fit.sample_stats["position"].to_numpy()
    return bridge_sampling(posterior, points, np.random.default_rng(resolve_seed(seed)))


def compare(log: Any, services: Sequence[str] = FAMILIES, **options: Any) -> pd.DataFrame:
    """A table of log_evidence, its Monte Carlo error, and probability.

    Args:
        log: As for `fit`, and then each of `services` is fitted with the `options` of `fit`. Or
            finished fits of one log: a list, or a dict whose keys name the rows.
    """
    if not holds_fits(log):
        table, names = as_log(log), [services] if isinstance(services, str) else services
        if not names:
            raise QlibError(f"Give at least one service family to compare: {', '.join(FAMILIES)}.")
        options = {"check": False, **options}
        log = {name: fit_station(table, service=name, **options) for name in names}
    fits = fits_of_one_log(log, "station", _describe, lambda fit: fit.data)
    seed = options.get("seed")
    return comparison({name: log_evidence(fit, seed=seed) for name, fit in fits.items()}, "fit")


def _describe(fit: Fit) -> str:
    info = fit.info
    return info["service"] + (f", servers={info['servers']}" if info["servers"] else "")
