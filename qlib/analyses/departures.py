"""What the departures report decides."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from qlib import mg1
from qlib._core.checks import Checks
from qlib._core.fit import Fit
from qlib._core.notes import Note, as_notes
from qlib._time.clock import Clock
from qlib._time.windows import Hours, Periods
from qlib.logs import as_log, read_log
from qlib.mg1._hidden import affordable_draws

__all__ = ["EXAMPLE_TRUTH", "Analysis", "analyse", "example"]

EXAMPLE_TRUTH = {"arrival_rate": 0.5, "service_mean": 1.5, "load": 0.75}
"""What `example` was simulated with, in minutes."""

_DEMANDS = (0.8, 0.9, 1.0, 1.1, 1.25)
_MOST_COMPARED = 2000


@dataclass(frozen=True, eq=False)
class Analysis:
    """A single server, as inferred from its departures. Times are in the fit's unit.

    Attributes:
        fit: The fit, with the family of service times that was asked for or chosen.
        checks: Whether that model gives gaps like the log's.
        families: The table of `mg1.compare`; None if a family was asked for.
        compared: On how many of the log's rows the families were compared; 0 if they were not.
        histories: The unseen arrivals, waits and queue, from `mg1.reconstruct`.
        outlook: The long run, by factor on demand: `chance_stable`, `p_wait`, and the waits that
            half and 9 in 10 do not exceed, `wait_median` and `wait_90`, which may be infinite.
        waits: For each `departure`: `wait_lower`, `wait_median` and `wait_upper` (a 90% interval),
            its `period` from 1, and the `gap` before it. A wait is NaN where the customer may
            have been there before the record began.
    """

    fit: Fit
    checks: Checks
    families: pd.DataFrame | None
    compared: int
    histories: xr.Dataset
    outlook: pd.DataFrame
    waits: pd.DataFrame

    @property
    def notes(self) -> tuple[Note, ...]:
        """The fit's notes, and one for each check that failed."""
        return as_notes([*self.fit.notes, *self.checks.notes])

    @property
    def service(self) -> str:
        """The family of service times."""
        return self.fit.info["service"]

    @property
    def chance_stable(self) -> float:
        """The chance that one server can keep up with the log's demand in the long run."""
        return float((self.fit["load"] < 1).mean())

    @property
    def mean_wait(self) -> xr.DataArray:
        """The mean wait in each history, among the customers who arrived during the record."""
        return self.histories["wait"].dropna("draw", how="all").mean("customer")


def analyse(
    log: Any,
    *,
    service: str | None = None,
    start: str | int | None = None,
    hours: Hours | None = None,
    windows: Periods | None = None,
    resolution: float | str | None = None,
    unit: str = "min",
    draws: int | None = None,
    seed: int | None = 1,
) -> Analysis:
    """Choose a family of service times, fit it, check it, and work out the waits.

    Args:
        log: A table or a file with departure times, or with the gaps between them.
        service: A family as for `mg1.fit`, or None to take the one with the most evidence. The
            other arguments are those of `mg1.fit`.
    """
    log = as_log(log)
    options: dict[str, Any] = {"start": start, "hours": hours, "windows": windows}
    options |= {"resolution": resolution, "unit": unit, "draws": draws, "seed": seed}
    families, compared = None, 0
    if service is None:
        # Five fits of a long record would be slow, and its first stretch is enough to choose a
        # family. Chosen windows may lie beyond that stretch, so then the whole record is compared.
        compared = min(len(log), _MOST_COMPARED) if windows is None else len(log)
        first_stretch = log.sort_values("end", kind="stable").head(compared)
        families = mg1.compare(first_stretch, chains=2, **options)
        service = str(families["probability"].idxmax())
    fit = mg1.fit(log, service, **options)
    histories = mg1.reconstruct(fit, draws=affordable_draws(fit), seed=seed)
    checks = mg1.check(fit, seed=seed)
    outlook, waits = _outlook(fit, seed), _waits(fit, histories)
    return Analysis(fit, checks, families, compared, histories, outlook, waits)


def example(seed: int | None = 1) -> pd.DataFrame:
    """A simulated log: the times, to the second, of 160 receipts from one till."""
    shape = 12
    service = stats.gamma(shape, scale=EXAMPLE_TRUTH["service_mean"] / shape)
    ends = mg1.simulate(EXAMPLE_TRUTH["arrival_rate"], service, 160, seed=seed)["end"]
    stamps = pd.Series(Clock.at("2025-03-03 09:00", "min").times(ends.to_numpy()))
    return read_log(pd.DataFrame({"end": stamps.dt.round("s")}))


def _outlook(fit: Fit, seed: int | None) -> pd.DataFrame:
    rows = []
    for demand in _DEMANDS:
        future = mg1.predict(fit, demand=demand, seed=seed)
        # These quantiles do not interpolate, so an infinite wait stays infinite and not NaN.
        waits = np.quantile(future["wait"], [0.5, 0.9], method="inverted_cdf")
        rows.append((float(future["stable"].mean()), float(future["p_wait"].mean()), *waits))
    columns = ["chance_stable", "p_wait", "wait_median", "wait_90"]
    return pd.DataFrame(rows, pd.Index(_DEMANDS, name="demand"), columns)


def _waits(fit: Fit, histories: xr.Dataset) -> pd.DataFrame:
    # Someone who was there before the record began may have waited for any length of time.
    waits = histories["wait"].fillna(np.inf)
    bounds = waits.quantile([0.05, 0.5, 0.95], "draw", method="inverted_cdf")
    table = pd.DataFrame(bounds.T, columns=["wait_lower", "wait_median", "wait_upper"])
    table = table.replace(np.inf, np.nan).assign(period=fit.data["period"] + 1, gap=fit.data["gap"])
    table.insert(0, "departure", histories.get("clock_departure", histories["departure"]))
    return table
