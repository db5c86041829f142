"""Occupancy, wait and delay over the posterior, and the chance that there is a steady state."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from qlib._core.errors import QlibError, one_of, positive, share, whole
from qlib._core.fit import Estimate, Fit, spread_draws
from qlib._core.notes import Note
from qlib.discrete._predictive import require_service
from qlib.discrete._steady import measures
from qlib.discrete._steady.measures import Queue
from qlib.discrete._steady.queue import checked_queue
from qlib.discrete._steady.solve import LONGEST, Lengths, lengths_for, solve, tail_to_pmf

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MEASURES = ("occupancy", "wait", "delay")
_DEFAULT_HORIZON = 1_000_000


@dataclass(frozen=True, eq=False)
class Prediction:
    """Long-run performance averaged over the posterior, given that the queue is stable.

    `prediction["mean_wait"]` gives a figure for each draw, as in qlib's other models. So do
    "mean_stay" (the mean delay), "utilisation", "p_wait" and every other column of `by_draw`.
    Times are in slots, and are infinite in an unstable draw.

    Attributes:
        occupancy, wait, delay: As in `SteadyState`, but cut at a horizon; see `beyond`.
            They are empty if no draw is stable.
        by_draw: One row for every draw, stable or not, with its rates, load and means.
        p_stable: The share of draws with a steady state.
        unstable: The number of draws without one.
        p_wait, p_blocked: Averages over the stable draws.
        mean_occupancy, mean_wait, mean_delay: Infinite wherever the predictive mean is, however
            finite an average of draws may look. Use `quantile` then.
        notes: Cautions in plain words.
    """

    occupancy: np.ndarray = field(repr=False)
    wait: np.ndarray = field(repr=False)
    delay: np.ndarray = field(repr=False)
    by_draw: pd.DataFrame = field(repr=False)
    servers: int
    p_stable: float
    unstable: int
    p_wait: float
    p_blocked: float
    mean_occupancy: float
    mean_wait: float
    mean_delay: float
    notes: tuple[Note, ...]

    def __getitem__(self, name: str) -> xr.DataArray:
        """One figure for each draw, stable or not, along the dim `draw`."""
        table = self.by_draw.assign(
            mean_stay=self.by_draw["mean_delay"],
            # Those turned away bring no work, and an unstable queue keeps every server busy.
            utilisation=(self.by_draw["load"] * (1 - self.by_draw["p_blocked"])).clip(upper=1),
        )
        values = table[one_of("variable", name, table.columns)].to_numpy()
        return xr.DataArray(values, dims="draw", name=name)

    @property
    def beyond(self) -> dict[str, float]:
        """For each distribution, the probability that lies past the end of its array."""
        return {name: max(0.0, 1 - float(getattr(self, name).sum())) for name in _MEASURES}

    def quantile(self, measure: str, level: float) -> int:
        """The least "occupancy", "wait" or "delay" that is not exceeded with chance `level`."""
        pmf = getattr(self, one_of("measure", measure, _MEASURES))
        found = int(np.searchsorted(pmf.cumsum(), share("level", level)))
        if found == len(pmf):
            cure = "Raise `horizon` in predict" if len(pmf) else "No draw is stable: add servers"
            raise QlibError(f"That quantile of {measure} lies beyond what was computed. {cure}.")
        return found

    def plot(self) -> "Figure":
        """Draw the three distributions, with the share of unstable draws in the title."""
        from qlib.discrete._figures import prediction_figure

        if not len(self.wait):
            raise QlibError("No draw is stable, so there is nothing to draw. Add servers.")
        laws = {name: getattr(self, name) for name in _MEASURES}
        return prediction_figure(laws, self.servers, self.unstable, len(self.by_draw))


def stability(fit: Fit, servers: int | None = None) -> Estimate:
    """The posterior chance that λ < c μ, with its Monte Carlo error."""
    count = queue_of(require_service(fit), servers).servers
    return fit.probability(fit["arrival_rate"] < count * fit["service_prob"])


def predict(
    fit: Fit,
    servers: int | None = None,
    *,
    demand: float = 1.0,
    capacity: int | None = None,
    draws: int | None = 4000,
    horizon: int | None = None,
    method: str = "direct",
) -> Prediction:
    """The posterior predictive occupancy, wait and delay, by the average (3.8) over draws.

    Args:
        servers, capacity: By default, the fit's own.
        demand: A factor on the arrival rate, such as 1.2 for a fifth more customers.
        draws: The most posterior draws to use, in all; None for every one.
        horizon: How many terms of each distribution to compute; by default, enough for all but
            the draws nearest to instability.
        method: "direct" or "roots", as for `steady_state`.
    """
    queue = queue_of(require_service(fit), servers, capacity)
    one_of("method", method, ("direct", "roots"))
    demand = positive("demand", demand)
    rates = rates_of(fit, draws) * [demand, 1.0]
    if not queue.poisson and rates[:, 0].max() > 1:
        raise QlibError(
            f"Bernoulli arrivals bring at most one customer a slot, and demand={demand:g} asks for "
            'more. Fit with arrivals="poisson", or with shorter slots.'
        )
    stable = is_stable(rates, queue)
    if horizon is not None:
        lengths = Lengths(*[whole("horizon", horizon, most=LONGEST)] * 2)
    elif stable.any():
        lengths = Lengths(*(min(n, _DEFAULT_HORIZON) for n in lengths_for(rates[stable], queue)))
    lengths = lengths if stable.any() else Lengths(0, 0)
    sums, table = solve(rates[stable], queue, lengths, method)
    by_draw = _by_draw(rates, stable, table, queue)
    means, count = by_draw[stable].mean(), max(int(stable.sum()), 1)
    finite = bool(stable.all()) and _means_exist(fit, queue, demand)
    return Prediction(
        sums.occupancy / count,
        tail_to_pmf(sums.wait / count),
        tail_to_pmf(sums.delay / count),
        by_draw,
        servers=queue.servers,
        p_stable=float(stable.mean()),
        unstable=int(np.sum(~stable)),
        p_wait=float(means["p_wait"]),
        p_blocked=float(means["p_blocked"]),
        **{
            f"mean_{name}": float(means[f"mean_{name}"]) if finite else np.inf for name in _MEASURES
        },
        notes=_notes(stable, finite),
    )


def queue_of(fit: Fit, servers: int | None, capacity: int | None = None) -> Queue:
    """The fit's queue, with other servers or capacity if they are given."""
    info = fit.info
    servers = info["servers"] if servers is None else servers
    if servers is None:
        raise QlibError("This fit was made without a number of servers, so give `servers` here.")
    capacity = info["capacity"] if capacity is None else capacity
    return checked_queue(servers, info["arrivals"], info["timing"], capacity)


def rates_of(fit: Fit, draws: int | None) -> np.ndarray:
    """Evenly spaced draws of (λ, μ), of shape (draw, 2)."""
    picked = spread_draws(fit, draws)
    return np.column_stack([picked["arrival_rate"], picked["service_prob"]])


def is_stable(rates: np.ndarray, queue: Queue) -> np.ndarray:
    """Which rows of `rates` have a steady state: with limited room, all."""
    return (rates[:, 0] < queue.servers * rates[:, 1]) | bool(queue.capacity)


def _means_exist(fit: Fit, queue: Queue, demand: float) -> bool:
    """Whether the predictive means are finite, judged from the form of the posterior.

    A mean grows as 1 / (1 - load) and as 1 / μ, so the density must vanish at both edges.
    """
    info = fit.info
    if info["method"] == "conjugate":
        service = info["posterior"]["service"]
        if isinstance(service, list):
            return bool(queue.capacity) and service[0] > 1
        return bool(queue.capacity) or (not queue.poisson and queue.servers * service > demand)
    used, spare, _ = info["prior"]["concentrations"]
    if used + spare + info["completions"] + int(fit.data["count"].sum()) <= 1:
        return False
    extra = queue.servers - demand * info["servers"]
    return bool(queue.capacity) or extra > 0 or (extra == 0 and spare > 1)


def _by_draw(
    rates: np.ndarray, stable: np.ndarray, table: np.ndarray, queue: Queue
) -> pd.DataFrame:
    rate, prob = rates.T

    def column(position: int, if_unstable: float) -> np.ndarray:
        values = np.full(len(rates), if_unstable)
        values[stable] = table[:, position]
        return values

    # In an unstable queue everyone ends up waiting, and for ever longer.
    columns = {
        "p_wait": column(measures.P_WAIT, 1.0),
        "mean_wait": column(measures.MEAN_WAIT, np.inf),
        "mean_occupancy": column(measures.MEAN_OCCUPANCY, np.inf),
        "p_blocked": column(measures.P_BLOCKED, 0.0),
    }
    rows = {"arrival_rate": rate, "service_prob": prob, "load": rate / (queue.servers * prob)}
    delay = columns["mean_wait"] + 1 / prob
    return pd.DataFrame({**rows, "stable": stable, **columns, "mean_delay": delay})


def _notes(stable: np.ndarray, finite: bool) -> tuple[Note, ...]:
    if not stable.any():
        return (
            Note(
                f"All {len(stable):,} draws are unstable: the queue grows without end.", "unstable"
            ),
        )
    notes = []
    if not stable.all():
        notes.append(
            Note(
                f"{np.sum(~stable):,} of {len(stable):,} draws ({np.mean(~stable):.1%}) are "
                "unstable. The distributions describe the rest: they hold only if the queue is "
                "stable.",
                "unstable",
            )
        )
    if not finite:
        notes.append(
            Note(
                "The predictive mean wait, delay and occupancy are infinite, because the posterior "
                "cannot rule out a queue on the brink of instability. Use quantiles and "
                "probabilities.",
                "infinite_mean",
            )
        )
    return tuple(notes)
