"""What the stays report decides."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from qlib import planning, station
from qlib._core.checks import Checks
from qlib._core.errors import whole
from qlib._core.fit import Fit
from qlib._core.notes import Note, as_notes
from qlib._time.clock import Clock
from qlib._time.units import UNITS
from qlib.logs import as_log, read_log

__all__ = ["EXAMPLE_TRUTH", "Analysis", "analyse", "example"]

EXAMPLE_TRUTH = {"servers": 4, "service_mean": 6.0}
"""What `example` was simulated with, in minutes."""

# A log must be this long for a forecast to be made unasked.
_FORECAST_FROM = pd.Timedelta(days=13)
_WHAT_IF_DRAWS = 200


@dataclass(frozen=True, eq=False)
class Analysis:
    """A station, as inferred from its customers' stays. Times are in the fit's unit.

    Attributes:
        histories: Each customer's start, wait and service, from `station.reconstruct`.
        outlook: By number of servers, medians over the log's arrivals served again: `load`,
            `p_wait`, `mean_wait` and `wait_90`; and `mean_wait_upper`, its 95th percentile.
        present: The number present (draw, time) in the days ahead; None without a forecast.
        notes: Those of the fit and of the forecast.
    """

    fit: Fit
    checks: Checks
    histories: xr.Dataset
    outlook: pd.DataFrame
    present: xr.DataArray | None
    notes: tuple[Note, ...]

    @property
    def bounded_below(self) -> bool:
        """Whether the log leaves open how many more servers there may be."""
        return any(note.code == "servers_bounded_below" for note in self.fit.notes)

    @property
    def servers_in_use(self) -> xr.DataArray:
        """Draws of the servers, counting no more than there were ever customers."""
        return self.fit["servers"].clip(max=self.fit.info["most_present"])

    @property
    def mean_wait(self) -> xr.DataArray:
        """The mean wait of the log's customers, in each history."""
        return self.histories["wait"].mean("customer")

    @property
    def customers(self) -> pd.DataFrame:
        """Each customer's `arrival`, and posterior mean `wait` and `service`."""
        arrival = self.histories.get("clock_arrival", self.histories["arrival"]).to_index()
        means = {name: self.histories[name].to_pandas().mean() for name in ("wait", "service")}
        return pd.DataFrame({"arrival": arrival, **means}).reset_index(drop=True)

    def key_figures(self) -> dict[str, Any]:
        """The headline answers, for `show.key_figures`."""
        unit = f"{self.histories.attrs['unit']}s"
        figures = {
            "customers": self.fit.data.sizes["customer"],
            "servers ever in use": self.servers_in_use,
            f"mean service ({unit})": self.fit["service_mean"],
            "sd of service over its mean": self.fit["service_cv"],
            f"mean wait ({unit})": self.mean_wait,
        }
        if self.present is not None:
            figures["mean present in the days ahead"] = self.present.mean("time")
            figures["most present in the days ahead"] = self.present.max("time")
        return figures


def analyse(
    log: Any,
    *,
    servers: int | str | None = None,
    service: str = "auto",
    days: int | None = None,
    unit: str | None = None,
    draws: int | None = None,
    seed: int | None = 1,
) -> Analysis:
    """Fit a station, work out its waits, try other numbers of servers, and look ahead.

    Args:
        days: For how many days to forecast the number present. By default 7 for a dated log of
            two weeks or more, and otherwise none.
        unit: By default, one that suits the stays. The rest are as for `station.fit`.
    """
    log = as_log(log)
    fit = station.fit(log, servers, service, unit=unit or _unit_for(log), draws=draws, seed=seed)
    notes, present = fit.notes, None
    if days is None:
        dated = log["arrival"].dtype.kind == "M"
        days = 7 if dated and log["arrival"].max() - log["arrival"].min() >= _FORECAST_FROM else 0
    if whole("days", days, least=0):
        came = log.loc[log["outcome"] != "abandoned", ["arrival"]].dropna()
        forecast = planning.forecast(planning.fit(came, interval="1h", seed=seed), days, seed=seed)
        present = station.occupancy(fit, forecast, seed, draws=1000)
        gaps = Note(text, "forecast_has_gaps") if (text := present.attrs["notes"]) else None
        # The forecast was given arrivals alone, since the station supplies the service times.
        ahead = [n for n in as_notes(forecast.attrs["notes"]) if n.code != "no_handling_time"]
        notes = as_notes([*notes, *ahead, gaps])
    histories = station.reconstruct(fit, seed=seed)
    return Analysis(fit, station.check(fit), histories, _outlook(fit, seed), present, notes)


def example(seed: int | None = 1) -> pd.DataFrame:
    """A simulated log: when each of 300 visitors to a counter came and left, to the second."""
    shape, servers = 5, int(EXAMPLE_TRUTH["servers"])
    service = stats.gamma(shape, scale=EXAMPLE_TRUTH["service_mean"] / shape)
    log = station.simulate(0.85 * servers / service.mean(), service, servers, 300, seed=seed)
    clock = Clock.at("2025-03-03 08:00", "min")
    stamps = {name: pd.Series(clock.times(log[name].to_numpy())) for name in ("arrival", "end")}
    return read_log(pd.DataFrame({name: times.dt.round("s") for name, times in stamps.items()}))


def _unit_for(log: pd.DataFrame) -> str:
    """The longest unit of which a typical stay has at least two."""
    if "end" not in log or log["end"].dtype.kind != "M" or log["arrival"].dtype.kind != "M":
        return "min"
    typical = (log["end"] - log["arrival"]).dt.total_seconds().median()
    return next((name for name in reversed(UNITS) if typical >= 2 * UNITS[name].seconds), "s")


def _outlook(fit: Fit, seed: int | None) -> pd.DataFrame:
    """Teams around the likeliest; or, where nobody seems to wait, below the most ever present."""
    most = fit.info["most_present"]
    given = fit.info["servers"] not in (None, "infinite")
    middle = int(fit["servers"].median() if given else min(fit["servers"].median(), most))
    steps = np.arange(-4, 1) if middle == most and not given else np.arange(-1, 4)
    teams = middle + max(1, round(middle / 10)) * steps
    rows = {}
    for team in teams[teams > 0].tolist():
        again = station.predict(fit, servers=team, draws=_WHAT_IF_DRAWS, seed=seed).to_dataframe()
        medians = again[["load", "p_wait", "mean_wait", "wait_90"]].median()
        rows[team] = {**medians, "mean_wait_upper": again["mean_wait"].quantile(0.95)}
    return pd.DataFrame.from_dict(rows, "index").rename_axis("servers")
