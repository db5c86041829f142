"""Fitting the daily and weekly profile, the day levels and the hidden environment together."""

from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from qlib._core.checks import finish
from qlib._core.errors import QlibError, whole
from qlib._core.fit import Fit, labelled
from qlib._core.notes import Note
from qlib._core.tasks import checkpoint
from qlib._inference.chains import Draws, run_chains
from qlib._time.clock import Clock
from qlib._time.windows import Hours
from qlib.logs import as_log
from qlib.planning._data.calls import kept_calls
from qlib.planning._data.grid import Counts, Grid, count_on_grid, dated, is_counts
from qlib.planning._data.times import Times
from qlib.planning._forecast.closures import near_empty, screen
from qlib.planning._forecast.density import (
    SPREADS,
    Cells,
    environment,
    forward_backward,
    new_scores,
)
from qlib.planning._forecast.design import SPREAD_NAMES, STATES, Layout, make_cells, make_design
from qlib.planning._forecast.sampler import ProfileChain

WEEKDAY_NAMES = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_DIMS = {
    "arrival_rate": ("weekday", "interval"),
    "day_level": ("day",),
    "multiplier": ("state",),
    "interval_spread": ("state",),
    "time_share": ("state",),
    "stay_probability": ("state",),
}


def fit(
    log: Any,
    states: int = 3,
    *,
    hours: Hours | None = None,
    interval: Any = None,
    handling_time: Any = None,
    patience: Any = None,
    unit: str = "min",
    draws: int | None = None,
    chains: int = 4,
    seed: int | None = None,
    progress: bool = True,
    executor: Executor | None = None,
) -> Fit:
    """Fit the calls in each interval as profile × day level × hidden state × noise.

    Args:
        log: A dated log of calls or of counts per interval, or its path.
        states: 1 for no hidden environment, 2 to allow surges, 3 for surges and lulls.
        hours: Opening hours, such as ("07:00", "24:00"). By default, those that hold the calls.
        interval: The planning interval. By default 30 minutes, or a file's own if that is longer.
        handling_time: A mean such as "3min", in place of the log's.
        patience: A mean such as "5min", in place of the log's.
        unit: Rates are per this unit.

    Returns:
        A `Fit` with `arrival_rate` by (weekday, interval) in the ordinary state and NaN when
        closed, `day_level`, the states' `multiplier`, and the rest that docs/planning.md lists.
    """
    log = dated(as_log(log))
    if whole("states", states) > len(STATES):
        raise QlibError(f"states must be 1, 2 (surges) or 3 (surges and lulls), not {states}.")
    clock = Clock.of(log["arrival"], unit)
    per_unit = clock.seconds
    grid, counts = count_on_grid(log, hours, interval)
    counts, opening = screen(counts, grid)
    times = Times(log, handling_time, patience)

    idle = near_empty(counts)
    cells = make_cells(counts.calls, counts.exposure * ~idle, counts.days.day_of_week.to_numpy())
    layout = Layout(
        (counts.days - counts.days[0]).days.to_numpy(), grid.intervals, grid.step / 3600
    )
    typical = (counts.calls[cells.exposure > 0].sum() + 1) / cells.exposure.sum()
    run = run_chains(
        partial(ProfileChain, cells, make_design(layout, int(states), typical)),
        draws=draws,
        chains=chains,
        seed=seed,
        progress=progress,
        executor=executor,
        label="Fitting the profile",
        ess=450,
        first=400,
        most=3200,
    )
    rng = np.random.default_rng([run.seed, 1])
    means = np.exp(run.draws["profile"])
    means[..., idle] = _plain_means(counts, means.shape[:2], rng)[..., idle]
    rate = np.where(opening, means * per_unit / grid.step, np.nan)
    rates = {name: per_unit * value for name, value in times.rates(rate.shape[:2], rng).items()}
    coords = _coords(counts, grid, int(states))
    posterior = labelled(
        {"arrival_rate": rate, **rates, **_named(run.draws)},
        _DIMS,
        {**coords, "weekday": list(WEEKDAY_NAMES)},
        dict.fromkeys(["arrival_rate", *rates], f"per {clock.word}"),
    )
    info = {
        "method": "hmc",
        "seed": run.seed,
        "clock": clock.to_json(),
        "grid": vars(grid),
        "handling_spread": times.spread,
        "last_day": str(counts.last_day.date()),
        "rows": "counts" if is_counts(log) else "calls",
    }
    data = xr.Dataset(
        {
            "calls": (("day", "interval"), counts.calls),
            "exposure": (("day", "interval"), counts.exposure),
            "service_law": ("quantile", times.service_law),
            "patience_law": ("quantile", times.patience_law),
            **kept_calls(log),
        },
        {name: coords[name] for name in ("day", "interval")},
    )
    latent = xr.Dataset(_latent(cells, run.draws), coords)
    notes = (*counts.notes, *_short_history(counts), *times.notes)
    return finish(Fit("planning", posterior, data, latent, info=info, notes=notes))


def _plain_means(counts: Counts, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Draws (chain, draw, 1, interval) of each interval's Poisson mean, under Jeffreys' prior."""
    calls, days = (counts.calls * (counts.exposure > 0)).sum(axis=0), counts.exposure.sum(axis=0)
    return rng.gamma(calls + 0.5, 1 / np.maximum(days, 1), (*size, 1, len(calls)))


def _coords(counts: Counts, grid: Grid, states: int) -> dict[str, list[str]]:
    days = list(counts.days.strftime("%Y-%m-%d"))
    return {"day": days, "interval": grid.labels, "state": list(STATES[:states])}


def _named(draws: Draws) -> Draws:
    scalars = draws["scalars"]
    size = (*scalars.shape[:2], -1)
    worlds = [environment(row[SPREADS:]) for row in scalars.reshape(-1, scalars.shape[2])]
    return {
        "day_level": np.exp(draws["levels"]),
        "multiplier": np.reshape([world.multiplier for world in worlds], size),
        "interval_spread": np.reshape([world.shape for world in worlds], size) ** -0.5,
        "time_share": np.reshape([world.initial for world in worlds], size),
        "stay_probability": np.reshape([world.transition.diagonal() for world in worlds], size),
        **{name: np.exp(scalars[..., index]) for index, name in enumerate(SPREAD_NAMES)},
    }


def _latent(cells: Cells, draws: Draws) -> dict[str, Any]:
    """Posterior means, over some of the draws, of each cell's state and ordinary count."""
    profile, levels, scalars = (
        values.reshape(-1, *values.shape[2:])[:: max(1, values.shape[0] * values.shape[1] // 300)]
        for values in (draws["profile"], draws["levels"], draws["scalars"])
    )
    states: Any = 0.0
    ordinary: Any = 0.0
    for index, row in enumerate(scalars):
        world = environment(row[SPREADS:])
        scores = new_scores(len(levels[0]), profile.shape[2], len(world.shape))
        mean = np.exp(profile[index, cells.weekday] + levels[index, :, None]) * cells.exposure
        forward_backward(cells, np.log(np.where(mean > 0, mean, 1)), world, scores)
        states, ordinary = states + scores.states, ordinary + mean
        checkpoint()
    observed = np.where(cells.exposure > 0, 1 / len(scalars), np.nan)
    return {
        "state_probability": (("day", "interval", "state"), states * observed[..., None]),
        "ordinary_calls": (("day", "interval"), ordinary * observed),
    }


def _short_history(counts: Counts) -> list[Note]:
    days = len(counts.days)
    if days >= 5:
        return []
    text = (
        f"{days} day(s) of calls cannot show how much days differ, or how weekdays do. The width "
        "of the forecast comes mostly from the prior; two weeks or more would settle it."
    )
    return [Note(text, "short_history", "caution")]
