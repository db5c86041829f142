"""What the observer never saw: arrivals, waits and the queue, drawn from the posterior."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qlib._core.errors import QlibError, whole
from qlib._core.fit import Fit, expect, spread_draws
from qlib._core.tasks import resolve_seed
from qlib._queueing.laws import CODES, Law
from qlib._time.clock import Clock
from qlib.mg1._exact.backward import sample_path, services_after_idling
from qlib.mg1._exact.forward import Cuts, Model
from qlib.mg1._exact.moments import NO_TABLE
from qlib.mg1._exact.opening import opening_law
from qlib.mg1._gaps import Record

_MOST_CELLS = 50_000_000
_PER_CUSTOMER = ("arrival", "wait", "service", "idle", "left_behind")


def reconstruct(
    fit: Fit, *, draws: int = 200, points: int = 1000, seed: int | None = None
) -> xr.Dataset:
    """Whole histories of the queue, each exact given one posterior draw of the parameters.

    Times are numbers in the fit's unit. For a log with dates they count from its first midnight,
    and the coordinates `clock_time` and `clock_departure` give `time` and `departure` as dates.

    Args:
        draws: How many histories.
        points: At how many times to count the queue, evenly spaced within the periods.

    Returns:
        With dims (draw, customer), in order of departure: `arrival`, `wait` before service,
        `service`, the server's `idle` time before it, and the number `left_behind`. Arrival and
        wait are NaN for those already there when a period began. With dims (draw, time):
        `in_system` and `queue_length` (those waiting). With dim draw:
        `utilisation`, the share of the observed time that the server was busy, and the
        parameters that each history was drawn with.
    """
    record, rng = record_of(fit), np.random.default_rng(resolve_seed(seed))
    families, parameters = points_of(fit, draws)
    count = len(families)
    check_size(count, max(len(record.gaps), whole("points", points, least=2)))
    ends = [o + np.cumsum(gaps) for o, gaps in zip(record.origins, record.periods, strict=True)]
    times, period_at = _spread(record.origins, np.array([end[-1] for end in ends]), int(points))
    found = {name: np.empty((count, len(record.gaps))) for name in _PER_CUSTOMER}
    present = np.empty((count, len(times)), int)
    cuts = cuts_of(fit)
    for row, models in enumerate(_models(record, families, parameters)):
        first = 0
        for period, (model, end) in enumerate(zip(models, ends, strict=True)):
            arrivals, customers = _history(model, cuts, record.origins[period], end, rng)
            for name, values in zip(_PER_CUSTOMER, customers, strict=True):
                found[name][row, first : first + len(end)] = values
            first += len(end)
            inside = period_at == period
            came, went = (np.searchsorted(a, times[inside], "right") for a in (arrivals, end))
            present[row, inside] = came - went
    histories = _labelled(found, present, record, np.concatenate(ends), times)
    return histories.assign(spread_draws(fit, draws).data_vars)


def chance_never_idle(fit: Fit, rng: np.random.Generator, draws: int = 100) -> float:
    """The posterior chance that the server did not rest after each period's first gap."""
    record, cuts = record_of(fit), cuts_of(fit)
    longest = max(gaps[1:].max(initial=0) for gaps in record.periods)
    if "service_max" in fit.posterior and longest > fit["service_max"].max():
        return 0.0
    rested = [
        any(sample_path(model, cuts, rng)[1][1:].any() for model in models)
        for models in _models(record, *points_of(fit, draws))
    ]
    return 1 - float(np.mean(rested))


def record_of(fit: Fit) -> Record:
    """The record that a fit was made from."""
    data, info = expect(fit, "mg1").data, fit.info
    breaks = np.flatnonzero(np.diff(data["period"].to_numpy())) + 1
    visits = None
    if "visit" in data.dims:
        names = ("period", "arrival", "start", "end")
        visits = pd.DataFrame({name: data[f"visit_{name}"].to_numpy() for name in names})
    return Record(
        np.split(np.array(data["gap"], float), breaks),
        info["start"],
        data["origin"].to_numpy(),
        Clock.from_json(info["clock"]),
        pooled="opening_queue" in fit.posterior,
        visits=visits,
        tick=info.get("tick", 0.0),
    )


def points_of(fit: Fit, draws: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Up to `draws` evenly spaced posterior draws, the same ones as `spread_draws` picks.

    Returns each draw's family, as a code of `Law`, and rows of the arrival rate, the two
    parameters of `Law` and, if the fit has one, `opening_queue`.
    """
    service, posterior, stats = expect(fit, "mg1").info["service"], fit.posterior, fit.sample_stats

    def flat(values: xr.DataArray) -> np.ndarray:
        return values.variable.transpose("chain", "draw").to_numpy().ravel()

    rate = flat(posterior["arrival_rate"])
    if service == "auto":
        families = np.array([CODES[name] for name in fit.info["families"]])[flat(stats["family"])]
        law = [flat(stats["law_first"]), flat(stats["law_second"])]
    else:
        families = np.full(len(rate), CODES[service])
        if service == "exponential":
            law = [np.ones(len(rate)), flat(posterior["service_mean"])]
        else:
            names = ("min", "max") if service == "uniform" else ("shape", "scale")
            law = [flat(posterior[f"service_{name}"]) for name in names]
    opening = [flat(posterior["opening_queue"])] if "opening_queue" in posterior else []
    count = len(rate) if draws is None else min(whole("draws", draws), len(rate))
    picked = np.arange(count) * len(rate) // count
    return families[picked], np.column_stack([column[picked] for column in (rate, *law, *opening)])


def cuts_of(fit: Fit) -> Cuts:
    """The fit's own trimming, made deeper because a sampled path must never meet it."""
    depth, least_empty = fit.info["cuts"]
    return Cuts(depth + 18.0, float(least_empty))


def affordable_draws(fit: Fit) -> int:
    """How many histories to draw: 200, or for a long log about two million customers in all."""
    return int(np.clip(2_000_000 // fit.data.sizes["customer"], 20, 200))


def check_size(draws: int, length: int) -> None:
    """Refuse an answer that would not fit in memory."""
    if draws * length > _MOST_CELLS:
        raise QlibError(
            f"{draws:,} draws of {length:,} values each would need too much memory. "
            f"Ask for at most {max(1, _MOST_CELLS // length):,} draws."
        )


def _models(record: Record, families: np.ndarray, points: np.ndarray) -> Iterator[list[Model]]:
    """For each draw from `points_of`, a `Model` of each period."""
    initial = record.initial
    for family, (rate, first, second, *opening) in zip(
        families.tolist(), points.tolist(), strict=True
    ):
        law = Law(family, first, second)
        yield [
            Model(
                gaps,
                opening_law(opening[0], len(gaps)) if opening else initial,
                rate,
                law,
                NO_TABLE,
            )
            for gaps in record.periods
        ]


def _spread(opens: np.ndarray, closes: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray]:
    """Times evenly spaced over the periods laid end to end, and the period of each."""
    observed = np.cumsum(closes - opens)
    along = np.linspace(0, observed[-1], points)
    period = np.searchsorted(observed, along)
    return np.maximum(closes[period] - (observed[period] - along), opens[period]), period


def _history(
    model: Model, cuts: Cuts, origin: float, end: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """Every arrival in a period (-inf for those there before), and `_PER_CUSTOMER`'s values."""
    backlog, rested, joined = sample_path(model, cuts, rng)
    service, previous = model.gaps.copy(), np.r_[origin, end[:-1]]
    uniforms = 1 - rng.random(rested.sum())
    service[rested] = services_after_idling(model.law, service[rested], joined[rested], uniforms)
    idle = model.gaps - service
    begin = previous + idle
    # Given how many joined during a service, they did so at independent uniform times.
    during = np.repeat(begin, joined) + np.repeat(service, joined) * rng.random(joined.sum())
    arrivals = np.r_[np.full(backlog, -np.inf), np.sort(np.r_[begin[rested], during])]
    arrival = np.where(np.arange(len(end)) < backlog, np.nan, arrivals[: len(end)])
    left_behind = backlog + np.cumsum(joined + rested - 1)
    return arrivals, (arrival, np.maximum(begin - arrival, 0), service, idle, left_behind)


def _labelled(
    found: dict[str, np.ndarray],
    present: np.ndarray,
    record: Record,
    ends: np.ndarray,
    times: np.ndarray,
) -> xr.Dataset:
    variables: dict[str, Any] = {name: (("draw", "customer"), found[name]) for name in found}
    variables["in_system"] = (("draw", "time"), present)
    variables["queue_length"] = (("draw", "time"), np.maximum(present - 1, 0))
    variables["utilisation"] = ("draw", found["service"].sum(axis=1) / record.gaps.sum())
    coords = {"customer": np.arange(1, len(ends) + 1), "departure": ("customer", ends)}
    coords["time"] = times
    if record.clock.origin is not None:
        for name, dim, values in (("time", "time", times), ("departure", "customer", ends)):
            wall = record.clock.times(values).tz_localize(None)
            coords[f"clock_{name}"] = (dim, wall.to_numpy())
    return xr.Dataset(variables, coords, {"unit": record.clock.word})
