"""Weighing fits of one log by their evidence."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from qlib._core.errors import QlibError
from qlib._core.fit import Estimate, Fit, expect
from qlib._core.tasks import resolve_seed
from qlib._inference.evidence import bridge_sampling, comparison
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
    if isinstance(log, Mapping):
        fits = dict(log)
    elif isinstance(log, list | tuple):
        fits = {_describe(fit): fit for fit in log}
        if len(fits) < len(log):
            raise QlibError("Two of these fits have the same settings. Name them in a dict.")
    else:
        log, names = as_log(log), [services] if isinstance(services, str) else services
        options = {"check": False, **options}
        fits = {name: fit_station(log, service=name, **options) for name in names}
    records = [expect(fit, "station").data for fit in fits.values()]
    if not records or not all(records[0].equals(record) for record in records):
        raise QlibError("Give one or more fits or families, all of one log and in one unit.")
    seed = options.get("seed")
    return comparison({name: log_evidence(fit, seed=seed) for name, fit in fits.items()}, "fit")


def _describe(fit: Fit) -> str:
    info = expect(fit, "station").info
    return info["service"] + (f", servers={info['servers']}" if info["servers"] else "")
