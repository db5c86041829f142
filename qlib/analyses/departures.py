"""What the departures report decides."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from qlib import mg1
from qlib._core.checks import Checks
from qlib._core.diagnostics import mean_error
from qlib._core.fit import Estimate, Fit
from qlib._core.notes import Note, as_notes
from qlib._time.clock import Clock
from qlib._time.windows import Hours, Periods
from qlib.logs import as_log, read_log
from qlib.mg1._hidden import affordable_draws

__all__ = ["EXAMPLE_TRUTH", "Analysis", "analyse", "example"]

EXAMPLE_TRUTH = {"arrival_rate": 0.5, "service_mean": 1.5, "load": 0.75}
"""What `example` was simulated with, in minutes."""

_DEMANDS = (0.8, 0.9, 1.0, 1.1, 1.25)


@dataclass(frozen=True, eq=False)
class Analysis:
    """A single server, as inferred from its departures. Times are in the fit's unit.

    Attributes:
        fit: The fit, with the family of service times that was asked for, or with all of them.
        checks: Whether that model suits all that the log holds.
        families: The table of `mg1.compare`; None if a family was asked for.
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
    histories: xr.Dataset
    outlook: pd.DataFrame
    waits: pd.DataFrame

    @property
    def notes(self) -> tuple[Note, ...]:
        """The fit's notes, and one for each check that failed."""
        return as_notes([*self.fit.notes, *self.checks.notes])

    @property
    def maybe_several_servers(self) -> Note | None:
        """Why the answers hold only if the reader knows that there is one server; else None."""
        return next((n for n in self.fit.notes if n.code == "maybe_several_servers"), None)

    @property
    def doubts(self) -> list[Note]:
        """The notes that say which figures the departures leave open."""
        return [note for note in self.fit.notes if note.code in ("unidentified", "opening_queue")]

    @property
    def service(self) -> str:
        """The family of service times, or "auto"."""
        return self.fit.info["service"]

    @property
    def chance_stable(self) -> float:
        """The chance that one server can keep up with the log's demand in the long run."""
        return float((self.fit["load"] < 1).mean())

    @property
    def mean_wait(self) -> xr.DataArray:
        """The mean wait in each history, among the customers who arrived during the record."""
        return self.histories["wait"].dropna("draw", how="all").mean("customer")

    def key_figures(self) -> dict[str, Any]:
        """The headline answers, for `show.key_figures`."""
        fit, word = self.fit, self.histories.attrs["unit"]
        figures = {
            "gaps": fit.data.sizes["customer"],
            f"arrival rate (per {word})": _posterior_mean(fit, fit["arrival_rate"]),
            f"mean service ({word}s)": _posterior_mean(fit, fit["service_mean"]),
            "share of time busy": self.histories["utilisation"],
        }
        if self.mean_wait.size:
            figures[f"mean wait ({word}s)"] = self.mean_wait
        for demand in _DEMANDS:
            stable = _posterior_mean(fit, demand * fit["load"] < 1)
            # A chance that no draw contradicts is still known only to about one effective draw.
            error = max(stable.error, 4 / fit["load"].size)
            figures[f"chance of keeping up at {demand:.0%} of demand"] = Estimate(
                stable.value, error
            )
        return figures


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
    """Fit the queue, check it, and work out the waits.

    Args:
        log: A table or a file with departure times, or with the gaps between them.
        service: A family as for `mg1.fit`, or None for "auto". The other arguments are those of
            `mg1.fit`.
    """
    options: dict[str, Any] = {"start": start, "hours": hours, "windows": windows}
    options |= {"resolution": resolution, "unit": unit, "draws": draws, "seed": seed}
    fit = mg1.fit(as_log(log), service or "auto", **options)
    families = mg1.compare(fit) if "families" in fit.info else None
    histories = mg1.reconstruct(fit, draws=affordable_draws(fit), seed=seed)
    outlook, waits = _outlook(fit, seed), _waits(fit, histories)
    return Analysis(fit, mg1.check(fit), families, histories, outlook, waits)


def example(seed: int | None = 1) -> pd.DataFrame:
    """A simulated log: the times, to the second, of 160 receipts from one till."""
    shape = 12
    service = stats.gamma(shape, scale=EXAMPLE_TRUTH["service_mean"] / shape)
    ends = mg1.simulate(EXAMPLE_TRUTH["arrival_rate"], service, 160, seed=seed)["end"]
    stamps = pd.Series(Clock.at("2025-03-03 09:00", "min").times(ends.to_numpy()))
    return read_log(pd.DataFrame({"end": stamps.dt.round("s")}))


def _posterior_mean(fit: Fit, draws: xr.DataArray) -> Estimate:
    """The mean of some draws. Its error includes that of the families' weights, if it has any.

    An error e in a family's log evidence moves the mean by about e times the family's probability
    times the distance of its own mean from the overall one.
    """
    mean = Estimate(float(draws.mean()), mean_error(draws.to_numpy()))
    variance = mean.error**2
    for index, family in enumerate(fit.info.get("families", {}).values()):
        pull = float(((fit.sample_stats["family"] == index) * (draws - mean.value)).mean())
        variance += (pull * (family["error"] or 0.0)) ** 2
    return Estimate(mean.value, variance**0.5)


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
