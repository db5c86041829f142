"""What the network report decides: the busiest station, the changes to try, the worst moment."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from qlib import network as networks
from qlib._core.checks import Checks
from qlib._core.errors import QlibError, positive
from qlib._core.files import PathLike
from qlib._core.fit import Estimate, Fit
from qlib._core.notes import Note, as_notes
from qlib.analyses._network_inputs import BUILT_IN, Example, described, example, read
from qlib.logs import as_log, read_services
from qlib.network import Network
from qlib.network._answers.predict import route_shares
from qlib.network._fitting.model import STEPS, layout_of, records_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["BUILT_IN", "Analysis", "Example", "analyse", "example", "read"]

_DRAWS = 100
_MOST_PANELS = 6
_MOST_DRAWN = 7
"""With more stations than this, boxes and arrows are a tangle."""
_TASKS, _STEPS = 20_000, 60_000
"""About how many tasks, or steps of an event log, each draw of a what-if run serves."""
_ARRIVAL_CODES = {"bursts", "even_arrivals", "time_of_day"}


@dataclass(frozen=True, eq=False)
class Analysis:
    """All that the network report shows. Times are in the fit's unit.

    Attributes:
        network: The network as it was described, or drafted from an event log.
        fit: Its posterior.
        checks: Whether it fits the log.
        notes: The notes of the fit, which include its checks, and of the what-if runs.
        word: The unit of time, as in "arrivals per minute".
        loads: The table of `qlib.network.utilisation`.
        busiest: The likeliest bottleneck; None if every station has a server for each task.
        classes: By class, the number of `tasks`, their logged `mean_stay`, and the `mean`, `lower`
            and `upper` of the time that one would need with no waiting.
        finished: How many tasks left.
        mean_stay: Their mean stay.
        mean_work: The mean stay that the log's mix of classes would have with no waiting.
        what_if: The result of `qlib.network.predict` for each change tried, by its description.
        pattern: The arrivals that those used: "log" if Poisson ones mislead, or else "poisson".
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
    pattern: str
    worst_queues: xr.DataArray
    worst_run: str | None

    @property
    def well_determined(self) -> bool:
        """Whether the chains have converged and the log, not the prior, sets every rate."""
        codes = {note.code for note in self.notes}
        return self.fit.converged and not codes & {"unidentified", "prior_conflict"}

    @property
    def from_steps(self) -> bool:
        """Whether the log is an event log."""
        return self.fit.info["method"] == STEPS

    @property
    def drafted(self) -> Network | None:
        """The network, if it was drafted from the log."""
        return self.network if self.fit.info.get("drafted") else None

    def key_figures(self) -> dict[str, Any]:
        """The headline answers, for `show.key_figures`."""
        ess = np.nanmin([*self.fit.summary()["ess"], 2000])
        highest = self.loads.loc[self.loads["mean"].idxmax()]
        sds = networks.completion_times(self.fit)["sd"]
        work_sd = np.average(sds, weights=self.classes["tasks"])
        figures = {
            "finished tasks": self.finished,
            "mean stay": self.mean_stay,
            "mean stay with no waiting": Estimate(self.mean_work, work_sd / np.sqrt(ess)),
            "highest load": Estimate(highest["mean"], highest["sd"] / np.sqrt(ess)),
            "arrival rate": self.fit["arrival_rate"].sum("task_class"),
        }
        rates = self.fit["service_rate"].mean("task_class")
        figures |= {f"service rate at {name}": rates.sel(station=name) for name in self.loads.index}
        cases = ("as now", "more arrivals", "faster bottleneck", "one more server")
        for case, run in zip(cases, self.what_if.values(), strict=False):
            # An overloaded draw has an infinite stay, so it is the inverse that has a mean. Its
            # error is at least what one more draw of the other kind would change.
            inverse = 1 / run["mean_stay"].to_numpy()
            floor = 0.0 if inverse.all() else 1 / (self.mean_work * len(inverse))
            error = max(inverse.std() / np.sqrt(min(ess, len(inverse))), floor)
            figures[f"1 ÷ mean stay, {case}"] = Estimate(inverse.mean(), error)
        return figures

    def estimates(self, word: str | None = None) -> pd.DataFrame:
        """Each unknown's median and 90% interval, with service rates turned into mean times.

        `word` names the unit of a log whose times are plain numbers.
        """
        word, rows = word or self.word, []
        for name, variable in self.fit.posterior.data_vars.items():
            draws = 1 / variable if name == "service_rate" else variable
            quantiles = draws.quantile([0.5, 0.05, 0.95], ["chain", "draw"], skipna=False)
            table = quantiles.to_dataset("quantile").to_dataframe().dropna()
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
        columns = ["what", "station", "class", "estimate", "lower", "upper"]
        table = pd.DataFrame(rows, columns=columns)
        untimed = table["station"].astype(str).isin(self.fit.info.get("untimed", ()))
        return table[~(untimed & table["what"].str.startswith("mean"))].reset_index(drop=True)

    @property
    def large(self) -> bool:
        """Whether it is an event log's network, with too many routes to draw or to list."""
        return self.from_steps and len(self.loads) > _MOST_DRAWN

    def plot_network(self) -> "Figure":
        """Draw the stations and routes: as boxes and arrows, or if `large` as a table of shares."""
        from qlib.network._answers import figures  # matplotlib is slow to import

        return figures.routes(route_shares(self.fit)) if self.large else self.network.plot()

    def plot_loads(self) -> "Figure":
        """Draw each station's load."""
        from qlib.network._answers import figures

        return figures.loads(self.loads)

    def plot_queues(self, word: str | None = None) -> "Figure":
        """Draw `worst_queues`; `word` is as for `estimates`."""
        from qlib.network._answers import figures

        dated = records_of(self.fit).clock.origin is not None
        label = "time" if dated else f"time ({word or self.word}s)"
        in_run = "" if self.worst_run is None else f", run {self.worst_run}"
        return figures.queues(self.worst_queues, label + in_run)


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
        log: A log of tasks, or an event log; a file is opened by `read`.
        network: A `Network`, its TOML file, or a name in `BUILT_IN`. An event log needs none.
        growth: The factor on arrivals to try.
        speed_up: The factor on the busiest station's speed to try.
        timezone, dayfirst, time_format: How the times of `services` are written, as for `read_log`.
    """
    # These are not used until after the fit, which may take minutes.
    positive("growth", growth)
    positive("speed_up", speed_up)
    model = None if network is None else described(network)
    if model is None or not isinstance(log, pd.DataFrame):
        log = read(log, model)
    options: dict[str, Any] = {"unit": unit, "draws": draws, "seed": seed}
    if model is None or log.attrs.get("shape") == "steps":
        if services is not None or observed or windows is not None:
            raise QlibError(
                "An event log shows every move and sets its own period. Leave out `services`, "
                "`observed` and `windows`."
            )
        fit = networks.from_steps(log, network=model, **options)
        customers = max(500, _STEPS * fit.data.sizes["record"] // fit.data.sizes["step"])
    else:
        log, customers = as_log(log), _TASKS
        if services is not None:
            style = {"timezone": timezone, "dayfirst": dayfirst, "time_format": time_format}
            services = read_services(services, log, **style)
        fit = networks.fit(log, model, services, observed, method, windows=windows, **options)
    pattern = "log" if any(note.code in _ARRIVAL_CODES for note in fit.notes) else "poisson"
    trial = partial(networks.predict, fit, pattern=pattern, customers=customers, draws=_DRAWS)
    checks, loads = networks.check(fit), networks.utilisation(fit)
    busiest = loads["p_bottleneck"].idxmax() if loads["mean"].max() > 0 else None
    stays = networks.replay(fit, draws=1, seed=seed)["logged"].to_dataframe()
    classes = _by_class(fit, stays)
    worst = stays.loc[stays["logged"].idxmax()]
    changes = _changes(fit, busiest, growth, speed_up)
    what_if = {name: trial(**change, seed=seed) for name, change in changes.items()}
    # A pattern of arrivals that is harmless today may matter after a change.
    warnings = [
        Note(f"{name}: {run.attrs['notes']}", "what_if_arrivals")
        for name, run in what_if.items()
        if run.attrs["notes"]
    ]
    return Analysis(
        network=model or Network(**fit.info["network"]),
        fit=fit,
        checks=checks,
        notes=as_notes([*fit.notes, *warnings]),
        word=records_of(fit).clock.word,
        loads=loads,
        busiest=busiest,
        classes=classes,
        finished=int(stays["logged"].count()),
        mean_stay=float(stays["logged"].mean()),
        mean_work=float(np.average(classes["mean"], weights=classes["tasks"])),
        what_if=what_if,
        pattern=pattern,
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
    records, span = records_of(fit), np.array([start - stay / 2, start + 1.5 * stay])
    if fit.info["method"] == STEPS:
        # Outside an event log's period the stations were not empty, only unwatched.
        span = span.clip(records["arrival"].min(), records.horizon[0])
    times = records.clock.times(np.linspace(span[0], span[1], 300))
    present = networks.queue_lengths(fit, times, run=task["run"], draws=_DRAWS, seed=seed)
    shown = loads.index.isin(loads["busy_servers"].nlargest(_MOST_PANELS).index)
    return present.dropna("time").isel(station=shown)
