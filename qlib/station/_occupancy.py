"""From a forecast of arrivals to the number of customers present."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qlib._core.errors import QlibError, whole
from qlib._core.fit import Fit
from qlib._core.notes import Note, as_notes, misfits, warn
from qlib._core.tasks import checkpoint, resolve_seed
from qlib._queueing.laws import draw
from qlib._time.clock import Clock
from qlib.station._answers import Station, hidden_starts, stations
from qlib.station._laws import draw_beyond, frozen
from qlib.station._rhythm import clock_factors, day_factors, day_spread
from qlib.station._simulate import starts
from qlib.station._visits import Visits, visits_of

# The run-up before a forecast is long enough for this share of stays to begin and end within it.
_RUN_UP_COVERS = 0.999
# The forecast's hours may leave out this share of the log's arrivals without a warning.
_OUT_OF_HOURS = 0.05
_REPLAYS = 20


def occupancy(
    fit: Fit, forecast: xr.Dataset, seed: int | None = None, *, draws: int | None = None
) -> xr.DataArray:
    """The number present, waiting or in service, as each interval of a forecast opens.

    Each draw of the forecast's arrivals is served by one posterior draw of the station. Slow days
    and set hours of discharge are allowed for, as far as the log shows them. Those already there
    at the outset are the log's own, if it shows anyone as still there. Any time before the forecast
    that the log does not cover gets arrivals like the forecast's.

    Args:
        forecast: From `planning.forecast` or `planning.scenario`. Nobody arrives outside its
            intervals, so for a station that never closes it needs hours="00:00-24:00".
        draws: How many of the forecast's draws to use; by default all.

    Returns:
        Counts with dims (draw, time). `attrs["notes"]` has the text of any warnings about them.
    """
    visits, rng = visits_of(fit), np.random.default_rng(resolve_seed(seed))
    counts, opens, step, day, doubt = _read(forecast, fit, visits)
    for note in as_notes([*misfits(fit.notes), doubt]):
        warn(note)
    drawn = stations(fit, len(counts) if draws is None else whole("draws", draws))
    rows = len(counts) if draws is None else min(len(counts), int(draws))
    there = (visits.arrival < opens[0]) & (visits.unfinished | (visits.end > opens[0]))
    # A log that shows nobody as still there may simply list no one until they have left.
    known_until = visits.arrival[-1] if there.any() else -np.inf
    since = max(known_until, opens[0] - _longest_stay(visits, drawn))
    earlier, like = _run_up(opens, step, since, day)
    all_opens = np.r_[earlier, opens]
    teams = {min(station.servers, visits.peak) for station in drawn}
    begun = {
        team: np.where(np.isnan(visits.start), visits.turns(team), visits.start)[there]
        for team in teams
    }
    spread, by_clock = 0.0, np.ones(len(opens))
    if fit.info["clock"]["origin"] is not None:
        service = visits.end - hidden_starts(visits, drawn[:1], rng)[0]
        fair = visits.finished & visits.early
        spread = day_spread(visits.arrival[fair] // day, service[fair])
        by_clock = clock_factors(visits, stations(fit, _REPLAYS), opens, day, rng)
    present = np.empty((rows, len(opens)), int)
    for row, station in zip(range(rows), itertools.cycle(drawn)):
        checkpoint()
        # Each day of the run-up comes from another draw, or the forecast's luck would repeat.
        days_before = ((opens[0] - earlier) // day).astype(int)
        before = counts[(row + 1 + days_before) % len(counts), like]
        arrival = np.repeat(all_opens, np.r_[before, counts[row]])
        arrival = np.sort(arrival + step * rng.random(len(arrival)))
        arrival = arrival[arrival >= min(since, opens[0])]
        came, service = _held_over(
            visits, there, begun[min(station.servers, visits.peak)], opens[0], station, rng
        )
        order = np.argsort(np.r_[came, arrival], kind="stable")
        fresh = draw(station.law, rng, len(arrival)) * day_factors(arrival // day, spread, rng)
        service = np.r_[service, fresh][order]
        arrival = np.r_[came, arrival][order]
        end = starts(arrival, service, station.servers, station.jump_share, rng) + service
        known, new = (
            arrival[part].searchsorted(opens, "right")
            - np.sort(end[part]).searchsorted(opens, "right")
            for part in (order < len(came), order >= len(came))
        )
        # Adding a uniform number before rounding down keeps the mean.
        present[row] = known + np.floor(by_clock * new + rng.random(len(opens)))
    coords = {"draw": np.arange(rows), "time": forecast["time"]}
    attrs = {"units": "customers", "notes": str(doubt or "")}
    return xr.DataArray(present, coords, ("draw", "time"), "occupancy", attrs)


def _held_over(
    visits: Visits,
    there: np.ndarray,
    begun: np.ndarray,
    outset: float,
    station: Station,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The log's customers who may be `there` at the outset, as arrivals and services."""
    end, unfinished = visits.end[there], visits.unfinished[there]
    # Someone who ended before their turn jumped the queue; an unfinished one was still waiting.
    begun = np.where(begun < end, begun, np.where(unfinished, end, visits.arrival[there]))
    service = end - begun
    service[unfinished] = draw_beyond(station.law, service[unfinished], rng)
    return np.minimum(begun, outset), service


def _longest_stay(visits: Visits, drawn: list[Station]) -> float:
    """How far back the past can matter, by the log's stays and by a typical draw's law."""
    typical = sorted(drawn, key=lambda station: station.mean)[len(drawn) // 2]
    observed = np.quantile(visits.end - visits.arrival, _RUN_UP_COVERS)
    return float(max(observed, frozen(typical.law).ppf(_RUN_UP_COVERS)))


def _run_up(opens: np.ndarray, step: float, since: float, day: float) -> tuple[Any, Any]:
    """Intervals from `since` up to the forecast's first, and the forecast's interval like each.

    The forecast's first week is repeated backwards, or all its days if it has fewer. One that
    spans five or six days is taken as a working week, closed on the others.
    """
    days = np.ceil((opens[-1] + step - opens[0]) / day - 1e-6)
    cycle = day * (7 if days >= 5 else days)
    first = np.flatnonzero(opens < opens[0] + cycle - step / 2)
    repeats = np.arange(max(0, int(np.ceil((opens[0] - since) / cycle))), 0, -1)
    earlier = (opens[first] - cycle * repeats[:, None]).ravel()
    needed = earlier + step > since
    return earlier[needed], np.tile(first, len(repeats))[needed]


def _read(
    forecast: Any, fit: Fit, visits: Visits
) -> tuple[np.ndarray, np.ndarray, float, float, Note | None]:
    """Counts (draw, interval); on the fit's clock each opening, an interval and a day; a doubt."""
    usable = isinstance(forecast, xr.Dataset) and "interval_seconds" in forecast.attrs
    if not usable or "arrivals" not in forecast or {*forecast["arrivals"].dims} != {"draw", "time"}:
        raise QlibError(
            "forecast must be the result of qlib.planning.forecast or qlib.planning.scenario, "
            "with its `arrivals` by draw and time."
        )
    clock, times = Clock.from_json(fit.info["clock"]), pd.DatetimeIndex(forecast["time"].to_index())
    step, day = forecast.attrs["interval_seconds"] / clock.seconds, 86_400 / clock.seconds
    if clock.origin is None:
        text = (
            f"The log's times are plain numbers, which were taken to be in {clock.unit!r} to match "
            "the forecast's dates. If they are not, give the right `unit` to qlib.station.fit."
        )
        doubt: Note | None = Note(text, "assumed_unit")
        # The log has no date, so the forecast is placed long after it.
        elapsed = np.asarray((times - times[0]).total_seconds()) / clock.seconds
        opens = visits.end.max() + 1000 * np.max(visits.end - visits.arrival) + elapsed
    else:
        opens = clock.numbers(times if clock.origin.tz else times.tz_localize(None))
        doubt = _gaps(pd.DatetimeIndex(clock.times(visits.arrival)), times, step * clock.seconds)
    counts = forecast["arrivals"].transpose("draw", "time").to_numpy().astype(int)
    return counts, opens, step, day, doubt


def _gaps(arrivals: pd.DatetimeIndex, times: pd.DatetimeIndex, seconds: float) -> Note | None:
    """Say if the forecast passes over times of the week at which the log has arrivals."""
    times = times.tz_localize(None)
    skipped = pd.date_range(times[0], times[-1], freq=pd.Timedelta(seconds=seconds)).difference(
        times
    )

    def slot(stamps: pd.DatetimeIndex) -> np.ndarray:
        """The interval of the week, counted from the forecast's first."""
        since = np.asarray((stamps.tz_localize(None) - times[0]).total_seconds())
        return since % (7 * 86_400) // seconds

    missed = np.isin(slot(arrivals), np.setdiff1d(slot(skipped), slot(times))).mean()
    if missed <= _OUT_OF_HOURS:
        return None
    text = (
        f"{missed:.0%} of the log's arrivals come at times of the week that the forecast passes "
        "over, so the numbers present are too low. Forecast days in a row, with every hour at "
        'which customers come, such as hours="00:00-24:00".'
    )
    return Note(text, "forecast_has_gaps")
