"""Fitting the week's profile, the calendar, the day levels and the hidden environment together."""

from typing import Any

import numpy as np
import xarray as xr

from qlib._core.fit import Fit, labelled
from qlib._core.notes import Note
from qlib._time.calendar import Calendar
from qlib._time.clock import Clock
from qlib.planning._data.calls import kept_calls
from qlib.planning._data.closures import (
    near_empty,
    screen,
    stop_at,
    usual_counts,
    usual_opening,
)
from qlib.planning._data.counts import Counts, count_calls, end_of
from qlib.planning._data.grid import WEEKDAYS, Arrivals, Grid
from qlib.planning._data.profile import HOW_TO_GIVE
from qlib.planning._data.times import Times
from qlib.planning._forecast.cells import Cells, first_information
from qlib.planning._forecast.design import SPREADS, WANDERING, make_design, make_terms
from qlib.planning._forecast.future import draw_normal
from qlib.planning._forecast.inference import Field
from qlib.planning._forecast.model import PARTS, Model, day_summaries, level_parts, table
from qlib.planning._forecast.regressors import Column, Regressors
from qlib.planning._forecast.sampling import draw_positions
from qlib.planning._forecast.states import STATES, Environment, state_priors

WEEKDAY_NAMES = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_DIMS = {
    "arrival_rate": ("weekday", "interval"),
    "day_level": ("day",),
    **dict.fromkeys(Environment._fields, ("state",)),
}
_ALWAYS_REPORTED = ("roughness", "shape_spread")  # even for a day of one interval


def estimate(
    arrivals: Arrivals,
    grid: Grid,
    calendar: Calendar,
    times: Times,
    states: int,
    unit: str,
    seed: int,
    sampling: dict[str, Any],
) -> Fit:
    """The result of `qlib.planning.fit`, before its checks. `sampling` is for `run_chains`."""
    clock = Clock.of(arrivals.log["arrival"], unit)
    counts = count_calls(arrivals, grid)
    counts = screen(counts, grid, calendar.marks(counts.days))
    opening = usual_opening(counts)
    counts, progress_of_day = stop_at(counts, grid, end_of(arrivals), opening, arrivals.counted)
    # A log's only day is taken as over, since there is no earlier one to forecast its rest from.
    progress_of_day["under_way"] &= len(counts.days) > 1

    regressors = Regressors.of(calendar, counts.days)
    columns = regressors.columns(counts.days)
    field = _field(counts, grid, columns, states)
    field.settle()
    rng = np.random.default_rng([seed, 1])
    groups = field.groups()
    positions = draw_positions(groups, field.priors, field.position, rng, sampling)
    size, flat = positions.shape[:2], positions.reshape(-1, positions.shape[2])
    field.move_to(flat)
    belief = field.belief(counts.days[: len(counts.days) - progress_of_day["under_way"]])
    model = Model(regressors, field.design, field.position, belief)

    means, levels = _profile_and_levels(field, model, counts, np.exp(flat[:, : len(SPREADS)]), rng)
    rate = np.where(opening, means * clock.seconds / grid.step, np.nan)
    rates = {name: clock.seconds * value for name, value in times.rates(size, rng).items()}
    sampled = np.concatenate([group.entries for group in groups])
    days = list(counts.days.strftime("%Y-%m-%d"))
    coords = {"day": days, "interval": grid.labels, "state": list(STATES[:states])}
    posterior = labelled(
        {
            "arrival_rate": rate.reshape(*size, *opening.shape),
            **rates,
            "day_level": levels.reshape(*size, -1),
            **Environment.at(positions[..., len(SPREADS) :])._asdict(),
            **{
                name: np.exp(positions[..., index])
                for index, name in enumerate(SPREADS)
                if index in sampled or name in _ALWAYS_REPORTED
            },
        },
        _DIMS,
        {**coords, "weekday": list(WEEKDAY_NAMES)},
        dict.fromkeys(["arrival_rate", *rates], f"per {clock.word}"),
    )
    model_info, model_arrays = model.saved()
    info = {
        "method": "laplace",
        "seed": seed,
        "clock": clock.to_json(),
        "grid": vars(grid),
        "handling_spread": times.spread,
        "last_day": str(counts.last_day.date()),
        "rows": "counts" if arrivals.counted else "calls",
        "row_length": arrivals.row_length if arrivals.counted else None,
        **progress_of_day,
        **model_info,
    }
    data = xr.Dataset(
        {
            "calls": (("day", "interval"), counts.calls),
            "exposure": (("day", "interval"), counts.exposure),
            "service_law": ("quantile", times.service_law),
            "patience_law": ("quantile", times.patience_law),
            **kept_calls(arrivals.log),
        },
        {name: coords[name] for name in ("day", "interval")},
    )
    by_day = day_summaries(field.cells, _parts(field, columns))
    latent = xr.Dataset(by_day | model_arrays, {**coords, "part": list(PARTS)})
    notes = (*counts.notes, *_cautions(counts, arrivals, field), *times.notes)
    return Fit("planning", posterior, data, latent, info=info, notes=notes)


def _field(counts: Counts, grid: Grid, columns: list[Column], states: int) -> Field:
    modelled = counts.exposure.any(axis=0) & ~near_empty(counts)
    usual, hours = usual_counts(counts) + 0.5 / len(counts.days), grid.step / 3600
    information = modelled * first_information(usual) * counts.exposure.mean(axis=0)
    centre = float(np.average(np.log(usual), weights=information))
    design = make_design(centre, make_terms(information, usual, hours), columns)
    numbers = (counts.days - counts.days[0]).days.to_numpy()
    cells = Cells(design, counts.calls, counts.exposure)
    return Field(cells, table(columns), numbers, state_priors(hours, states))


def _profile_and_levels(
    field: Field, model: Model, counts: Counts, spreads: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draws of an ordinary week's mean counts (draw, weekday, interval), and of each day's factor.

    The week has the shape that the slowest wandering part has reached by the log's end.
    """
    effects, levels = field.draw_levels(spreads, rng)
    weekly = np.zeros((WEEKDAYS, model.belief.mean.shape[1]))
    weekly[:, 0], weekly[:, 1 : 1 + WEEKDAYS] = 1.0, np.eye(WEEKDAYS)
    terms = [effects @ weekly[:, :-WANDERING].T]
    weekly[:, -WANDERING] = 1.0
    for mean, covariance in zip(model.belief.mean[1:], model.belief.covariance[1:], strict=True):
        terms.append(draw_normal(weekly @ mean, weekly @ covariance @ weekly.T, len(spreads), rng))
    means = np.exp(model.design.log_rate(np.dstack(terms)))
    # Near-empty intervals get a plain Poisson mean, under Jeffreys' prior.
    calls, days = (counts.calls * (counts.exposure > 0)).sum(axis=0), counts.exposure.sum(axis=0)
    plain = rng.gamma(calls + 0.5, 1 / np.maximum(days, 1), (len(spreads), 1, len(calls)))
    factors = np.exp(levels - terms[0][:, counts.days.day_of_week])
    return np.where(model.modelled, means, plain), factors


def _parts(field: Field, columns: list[Column]) -> np.ndarray:
    """The posterior mean of each day's log level, by part."""
    known, effects = field.smooth(0), np.zeros(len(columns))
    effects[field.active[0, : len(columns)]] = known.effects[:, 0]
    pull = known.pull[:, 0]
    own = (field.design.variances(field.spreads)[0, -1] + field.unusual) * pull
    level = field.measured.mean[:, 0] - field.measured.variance[:, 0] * pull
    return level_parts(columns, effects, level - own - field.x @ effects, own)


def _cautions(counts: Counts, arrivals: Arrivals, field: Field) -> list[Note]:
    notes = []
    if (days := len(counts.days)) < 5:
        text = (
            f"{days} day(s) of calls cannot show how much days differ, or how weekdays do. The "
            "width of the forecast comes mostly from the prior; two weeks or more would settle it."
        )
        notes.append(Note(text, "short_history", "caution"))
    if arrivals.daily:
        text = f"Daily totals can be forecast, but not staffed as they are. {HOW_TO_GIVE}"
        notes.append(Note(text, "daily_totals", "caution"))
    if not field.settled:
        text = (
            "The estimates of the rates had not settled when the fit stopped, so do not rely on "
            "them. Look for broken records, or give `hours` that leave out near-empty times."
        )
        notes.append(Note(text, "not_converged", "caution"))
    return notes
