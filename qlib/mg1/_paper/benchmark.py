"""Shestopaloff and Neal's experiment: its data, its settings, its results and its yardstick."""

from dataclasses import dataclass
from importlib import resources
from typing import Any

import numpy as np
import pandas as pd
from scipy import fft

from qlib._core.errors import QlibError, one_of, whole
from qlib.mg1._paper.scheme import Scheme

# The true θ (section 3.1), then Table 2: proposal sds, Metropolis updates, σ, c_range, c_rate.
# The table heads its shift column σ², but only as σ does it give the acceptance rates reported.
_SETTINGS: dict[str, Any] = {
    "frequent": ((8.0, 16.0, 0.15), (0.1191, 0.1679, 0.2136), 1, 0.3, 1.008, 1.7),
    "intermediate": ((4.0, 7.0, 0.15), (0.0764, 0.1093, 0.1441), 16, 0.2, 1.03, 1.004),
    "rare": ((1.0, 2.0, 0.01), (0.0655, 0.2071, 0.1403), 16, 2.0, 1.4, 1.00005),
}


@dataclass(frozen=True, eq=False)
class Benchmark:
    """One of the paper's three scenarios.

    Attributes:
        gaps: Its 50 simulated interdeparture times (Table 1).
        truth: The service_min, service_max and arrival_rate that they were simulated from.
        schemes: "basic", "shift", "range", "rate" and "all", tuned as in Table 2.
        published: By scheme and parameter (eta1, eta2, eta3), the printed posterior mean and its
            error (Table 4) and autocorrelation_time (Table 5).
    """

    gaps: np.ndarray
    truth: dict[str, float]
    schemes: dict[str, Scheme]
    published: pd.DataFrame


def benchmark(scenario: str) -> Benchmark:
    """The "frequent", "intermediate" or "rare" arrivals of Shestopaloff and Neal (2013)."""
    truth, sd, updates, shift, stretch, rate = _SETTINGS[one_of("scenario", scenario, _SETTINGS)]
    extras = {
        "basic": {},
        "shift": {"shift_sd": shift},
        "range": {"range_scale": stretch},
        "rate": {"rate_scale": rate},
        "all": {"shift_sd": shift, "range_scale": stretch, "rate_scale": rate},
    }
    results = _read("results.csv")
    results = results[results.pop("scenario") == scenario]
    return Benchmark(
        _read("gaps.csv")[scenario].to_numpy(copy=True),
        dict(zip(("service_min", "service_max", "arrival_rate"), truth, strict=True)),
        {
            name: Scheme(metropolis_sd=sd, metropolis_updates=updates, **extra)
            for name, extra in extras.items()
        },
        results.set_index(["scheme", "parameter"]),
    )


def autocorrelation_time(draws: Any, *, lags: int | None = None) -> float:
    """How many draws are worth one independent draw, by the paper's equations 25-28.

    Autocovariances are taken about the mean of all chains, so chains that disagree get a long time.

    Args:
        draws: Of one quantity, (chain, draw) or (draw,).
        lags: Where to stop the sum. The paper stops where the autocorrelation looks like zero; by
            default we stop before the first pair of lags whose sum is not positive.
    """
    values = np.atleast_2d(np.asarray(draws, float))
    if values.ndim != 2 or values.shape[1] < 4 or not np.isfinite(values).all():
        raise QlibError("Give finite draws of shape (chain, draw), at least four in each chain.")
    if values.min() == values.max():
        return np.inf
    length = values.shape[1]
    size = fft.next_fast_len(2 * length, real=True)
    power = (abs(fft.rfft(values - values.mean(), size)) ** 2).mean(axis=0)
    covariances = fft.irfft(power, size)[:length]
    correlations = covariances / covariances[0]
    if lags is None:
        pairs = correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
        lags = max(0, 2 * int(np.argmax(np.r_[pairs, 0] <= 0)) - 1)
    return float(1 + 2 * correlations[1 : whole("lags", lags, least=0) + 1].sum())


def _read(name: str) -> pd.DataFrame:
    with (resources.files("qlib.mg1") / "data" / name).open(encoding="utf-8") as file:
        return pd.read_csv(file, comment="#")
