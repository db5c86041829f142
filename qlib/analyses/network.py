"""What the network report decides: the busiest station, the changes to try, the worst moment."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from qlib import network as networks
from qlib._core.checks import Checks
from qlib._core.errors import QlibError, positive
from qlib._core.files import PathLike
from qlib._core.fit import Fit
from qlib._core.notes import Note, as_notes
from qlib.logs import as_log, read_log, read_services
from qlib.network import Network
from qlib.network._description.network import as_network
from qlib.network._fitting.model import layout_of, records_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["BUILT_IN", "Analysis", "Example", "analyse", "example"]

BUILT_IN = ("tandem", "bottleneck", "feedback")
"""The networks that can be given by name."""
_DRAWS = 100
_MOST_PANELS = 6


class Example(NamedTuple):
    """A simulated log, with the other arguments of `analyse` that describe it."""

    log: pd.DataFrame
    network: Network
    services: pd.DataFrame
    observed: float
    windows: tuple[float, float]


@dataclass(frozen=True, eq=False)
class Analysis:
    """All that the network report shows. Times are in the fit's unit.

    Attributes:
        network: The network as it was described.
        fit: Its posterior.
        checks: Whether it reproduces the logged stays.
        notes: The notes of the fit and of the checks.
        word: The unit of time, as in "arrivals per minute".
        loads: The table of `qlib.network.utilisation`.
        busiest: The likeliest bottleneck; None if every station has a server for each task.
        classes: By class, the number of `tasks`, their logged `mean_stay`, and the `mean`, `lower`
            and `upper` of the time that one would need with no waiting.
        finished: How many tasks left.
        mean_stay: Their mean stay.
        mean_work: The mean stay that the log's mix of classes would have with no waiting.
        what_if: The result of `qlib.network.predict` for each change tried, by its description.
        worst_queues: Draws of the number at the busiest stations around the longest stay.
        worst_run: The run of that stay; None if the log has only one.
    """

    network: Network
    fit: Fit
    checks: Checks
    notes: tuple[Note, ...]
    word: str
    loads: pd.DataFrame
    busiest: Any
    classes: pd.DataFrame
    finished: int
    mean_stay: float
    mean_work: float
    what_if: dict[str, xr.Dataset]
    worst_queues: xr.DataArray
    worst_run: str | None

    @property
    def well_determined(self) -> bool:
        """Whether the chains have converged and the log identifies every rate."""
        return self.fit.converged and all(note.code != "unidentified" for note in self.notes)

    def estimates(self, word: str | None = None) -> pd.DataFrame:
        """Each unknown's median and 90% interval, with service rates turned into mean times.

        `word` names the unit of a log whose times are plain numbers.
        """
        word, rows = word or self.word, []
        for name, variable in self.fit.posterior.data_vars.items():
            draws = 1 / variable if name == "service_rate" else variable
            quantiles = draws.quantile([0.5, 0.05, 0.95], ["chain", "draw"], skipna=False)
            table = quantiles.to_series().unstack("quantile", sort=False).dropna()
            for place, values in zip(
                table.index.to_frame().to_dict("records"), table.to_numpy(), strict=True
            ):
                what = {
                    "service_rate": f"mean service ({word}s)",
                    "arrival_rate": f"arrivals per {word}",
                    "entry_probability": "share that start here",
                    "routing_probability": f"share sent on to {place.get('to')}",
                }[str(name)]
                rows.append((what, place.get("station", ""), place["task_class"], *values))
        return pd.DataFrame(
            rows, columns=["what", "station", "class", "estimate", "lower", "upper"]
        )

    def plot_loads(self) -> "Figure":
        """Draw each station's load."""
        from qlib.network._answers import figures  # matplotlib is slow to import

        return figures.loads(self.loads)

    def plot_queues(self, word: str | None = None) -> "Figure":
        """Draw `worst_queues`; `word` is as for `estimates`."""
        from qlib.network._answers import figures

        dated = records_of(self.fit).clock.origin is not None
        label = "time" if dated else f"time ({word or self.word}s)"
        in_run = "" if self.worst_run is None else f", run {self.worst_run}"
        return figures.queues(self.worst_queues, label + in_run)


def example(seed: int | None = 1) -> Example:
    """Fifteen simulated days at a clinic, in minutes, with half of the inner moves logged."""
    clinic = Network(
        {"reception": {}, "nurse": {"servers": 2}, "doctor": {}},
        entry="reception",
        routes={"reception": "nurse", "nurse": ["doctor", "exit"], "doctor": "exit"},
        service_rate={"reception": "desk"},
        classes=["routine", "urgent"],
        parameters=["desk"],
    )
    tasks, services = networks.simulate(
        clinic,
        arrival_rate=[0.07, 0.03],
        service_rate={"reception": 0.4, "nurse": [0.14, 0.1], "doctor": [0.08, 0.06]},
        routing_probability={("nurse", "routine", "exit"): 0.7, ("nurse", "urgent", "exit"): 0.2},
        duration=480,
        runs=15,
        observed=0.5,
        seed=seed,
    )
    return Example(read_log(tasks), clinic, services, 0.5, (0, 480))


def analyse(
    log: pd.DataFrame | PathLike,
    *,
    network: Network | PathLike | None = None,
    services: pd.DataFrame | PathLike | None = None,
    observed: float = 0.0,
    windows: Any = None,
    unit: str = "min",
    method: str = "auto",
    growth: float = 1.2,
    speed_up: float = 1.25,
    timezone: Any = None,
    dayfirst: bool | None = None,
    time_format: str | None = None,
    draws: int | None = None,
    seed: int | None = 1,
) -> Analysis:
    """Fit a network to a log, check it, and try some changes.

    Arguments that are not listed here are those of `qlib.network.fit`.

    Args:
        network: A `Network`, its TOML file, or a name in `BUILT_IN`.
        growth: The factor on arrivals to try.
        speed_up: The factor on the busiest station's speed to try.
        timezone, dayfirst, time_format: How the times of `services` are written, as for `read_log`.
    """
    if network is None:
        raise QlibError(
            "Say which network the log comes from, with the parameter network=FILE.toml. "
            "docs/network-files.md shows how to write that file."
        )
    model = getattr(networks, str(network))() if network in BUILT_IN else as_network(network)
    # These are not used until after the fit, which may take minutes.
    positive("growth", growth)
    positive("speed_up", speed_up)
    log = as_log(log)
    if services is not None:
        style = {"timezone": timezone, "dayfirst": dayfirst, "time_format": time_format}
        services = read_services(services, log, **style)
    fit = networks.fit(
        log, model, services, observed, method, windows=windows, unit=unit, draws=draws, seed=seed
    )
    checks, loads = networks.check(fit, seed=seed), networks.utilisation(fit)
    busiest = loads["p_bottleneck"].idxmax() if loads["mean"].max() > 0 else None
    stays = networks.replay(fit, draws=1, seed=seed)["logged"].to_dataframe()
    classes = _by_class(fit, stays)
    worst = stays.loc[stays["logged"].idxmax()]
    return Analysis(
        network=model,
        fit=fit,
        checks=checks,
        notes=as_notes([*fit.notes, *checks.notes]),
        word=records_of(fit).clock.word,
        loads=loads,
        busiest=busiest,
        classes=classes,
        finished=int(stays["logged"].count()),
        mean_stay=float(stays["logged"].mean()),
        mean_work=float(np.average(classes["mean"], weights=classes["tasks"])),
        what_if={
            name: networks.predict(fit, **change, draws=_DRAWS, seed=seed)
            for name, change in _changes(fit, busiest, growth, speed_up).items()
        },
        worst_queues=_queues_around(fit, worst, loads, seed),
        worst_run=str(worst["run"]) if fit.data.sizes["run"] > 1 else None,
    )


def _by_class(fit: Fit, stays: pd.DataFrame) -> pd.DataFrame:
    work, logged = networks.completion_times(fit), stays.groupby("task_class")["logged"]
    counts = logged.size().reindex(work.index, fill_value=0)
    return work[["mean", "lower", "upper"]].assign(tasks=counts, mean_stay=logged.mean())


def _changes(fit: Fit, busiest: Any, growth: float, speed_up: float) -> dict[str, dict[str, Any]]:
    """The arguments of `predict` for each case: more arrivals, and two cures for the bottleneck."""
    cases: dict[str, dict[str, Any]] = {"As now": {}, f"Arrivals × {growth}": {"demand": growth}}
    if busiest is not None:
        layout = layout_of(fit)
        servers = int(layout.servers[layout.stations.index(str(busiest))])
        cases[f"Speed × {speed_up} at station {busiest}"] = {"speed": {busiest: speed_up}}
        cases[f"One more server at station {busiest}"] = {"servers": {busiest: servers + 1}}
    return cases


def _queues_around(fit: Fit, task: Any, loads: pd.DataFrame, seed: int | None) -> xr.DataArray:
    """The queues during a task's stay, and for half as long again on either side of it."""
    start, stay = task["arrival"], task["logged"]
    times = records_of(fit).clock.times(np.linspace(start - stay / 2, start + 1.5 * stay, 300))
    present = networks.queue_lengths(fit, times, run=task["run"], draws=_DRAWS, seed=seed)
    shown = loads.index.isin(loads["busy_servers"].nlargest(_MOST_PANELS).index)
    return present.dropna("time").isel(station=shown)
