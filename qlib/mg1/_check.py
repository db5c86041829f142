"""Posterior predictive checks: does the fitted queue give gaps like those that were seen?"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from qlib._core.checks import FITS, MISFIT, UNTESTED, Checks, Finding
from qlib._core.fit import Fit
from qlib.mg1._figures import plot_gaps
from qlib.mg1._hidden import affordable_draws, record_of
from qlib.mg1._predict import replicate

# A feature is a misfit if less than this share of the simulated records lie beyond the data.
_TAIL = 0.005
_STRETCHES = 8
# A simulated record costs far less than a reconstructed history.
_RECORDS_PER_HISTORY = 5


class _Feature(NamedTuple):
    """Something that a wrong model tends to get wrong; `measure` takes gaps as (record, gap)."""

    name: str
    code: str
    measure: Callable[[np.ndarray], np.ndarray]
    meaning: str


def _serial_correlation(rows: np.ndarray) -> np.ndarray:
    """The correlation of each gap's rank with the next one's."""
    ranks = stats.rankdata(rows, axis=1) - (rows.shape[1] + 1) / 2
    return (ranks[:, 1:] * ranks[:, :-1]).sum(axis=1) / np.maximum((ranks**2).sum(axis=1), 1)


def _change_of_pace(rows: np.ndarray) -> np.ndarray:
    """The sd of the mean gap between stretches of the record, as a share of the mean gap."""
    stretches = np.array_split(rows, min(_STRETCHES, rows.shape[1]), axis=1)
    return np.std([part.mean(axis=1) for part in stretches], axis=0) / rows.mean(axis=1)


_DEMAND_VARIES = (
    "A value above the model's suggests that demand varies, in which case waits at busy times are "
    "longer than the model says."
)
_FEATURES = (
    _Feature(
        "short gaps (5th percentile)",
        "service_shape",
        partial(np.quantile, q=0.05, axis=1),
        "Try another family of service times. Too many short gaps also suggest a second server.",
    ),
    _Feature(
        "long gaps (99th percentile)",
        "long_gaps",
        partial(np.quantile, q=0.99, axis=1),
        "Too many long gaps suggest breaks or closures; give `hours` or `windows`.",
    ),
    _Feature("likeness of one gap to the next", "bursts", _serial_correlation, _DEMAND_VARIES),
    _Feature("change of pace through the record", "time_of_day", _change_of_pace, _DEMAND_VARIES),
)


@dataclass(frozen=True, eq=False)
class GapChecks(Checks):
    """`Checks` that keep the numbers behind each finding."""

    _table: pd.DataFrame = field(kw_only=True, repr=False)

    @property
    def table(self) -> pd.DataFrame:
        """By feature: `observed`; the model's `lower`, `median`, `upper` (90%); the `verdict`."""
        return self._table.copy()


def check(fit: Fit, *, draws: int | None = None, seed: int | None = None) -> Checks:
    """Compare four features of the gaps with those of records simulated from the fit.

    The features are the short gaps, the long gaps, the likeness of one gap to the next and the
    change of pace through the record. One is a misfit if it lies outside the central 99% of its
    simulated values. Departures alone cannot show customers who gave up or came in groups.

    Args:
        draws: How many records to simulate; by default 1,000, and fewer for a very long log. With
            fewer than a few hundred, a sound model fails more often by chance.
    """
    record = record_of(fit)
    if draws is None:
        draws = _RECORDS_PER_HISTORY * affordable_draws(fit)
    simulated = replicate(fit, draws=draws, seed=seed)
    findings, rows = [], {}
    for feature in _FEATURES:
        observed, values = feature.measure(record.gaps[None])[0], feature.measure(simulated)
        lower, median, upper = np.quantile(values, [0.05, 0.5, 0.95], method="inverted_cdf")
        verdict = _verdict(observed, values)
        text = (
            f"{feature.name.capitalize()}: {observed:.3g} in the data, and {lower:.3g} to "
            f"{upper:.3g} in 90% of the records simulated from the model."
        )
        meaning = feature.meaning if verdict == MISFIT else ""
        findings.append(Finding(feature.name, feature.code, verdict, text, meaning))
        rows[feature.name] = (observed, lower, median, upper, verdict)
    columns = ["observed", "lower", "median", "upper", "verdict"]
    table = pd.DataFrame.from_dict(rows, "index", columns=columns)
    figure = partial(plot_gaps, record.gaps, simulated, record.clock.word)
    return GapChecks(tuple(findings), figure, _table=table)


def _verdict(observed: float, simulated: np.ndarray) -> str:
    if not np.ptp(simulated):
        return UNTESTED  # With one or two gaps, some features can take only one value.
    below, above = np.mean(simulated <= observed), np.mean(simulated >= observed)
    return FITS if min(below, above) >= _TAIL else MISFIT
