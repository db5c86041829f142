"""Taking in newer days, or today so far, by one step of a Kalman filter for each."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qlib._core.errors import QlibError
from qlib._core.fit import Fit, expect
from qlib._core.notes import Note, misfits, warn
from qlib._core.tasks import checkpoint, resolve_seed
from qlib._time.clock import Clock
from qlib._time.dates import wall_clock
from qlib.logs import as_log
from qlib.planning._data.closures import screen, stop_at
from qlib.planning._data.counts import MOST_DAYS, Counts, count_on_days, end_of, open_days
from qlib.planning._data.grid import Arrivals, Grid, dated, is_counts
from qlib.planning._forecast.design import WANDERING
from qlib.planning._forecast.model import DaySeen, Model, day_summaries, level_parts, table

_DAYS_OF_CONTEXT = 56  # how many earlier days show what is usual, when closed time is told apart
_ONE_DAY = pd.Timedelta(days=1)


def update(
    fit: Fit, newer_log: Any, *, until: Any = None, events: Any = None, seed: int | None = None
) -> Fit:
    """A new fit that has also seen `newer_log`, at a small part of the cost of fitting again.

    The level, the shape of the day and the calendar's effects all learn from the new counts. The
    spreads, the environment, the handling time and the patience stay as they were fitted, so fit
    again once the log has grown by a quarter or so.

    Args:
        newer_log: Calls or counts, as the fit's own log was. It may stop partway through a day,
            and may repeat rows that the fit has seen, which are passed over.
        until: The time up to which the log is complete, such as "2030-01-28 10:00". By default,
            its last call or the end of its last row.
        events: Further dates of events, as for `fit`.
        seed: For the draws of the new days' `day_level`; by default, the fit's own.
    """
    model = Model.of(expect(fit, "planning")).with_events(events)
    log, grid = dated(as_log(newer_log)), Grid(**fit.info["grid"])
    arrivals, end = _new_rows(fit, log, until)
    # What an update says of its own rows gives way to the next one's, or notes would pile up.
    passing = fit.info.get("update_notes", [])
    notes = [note for note in fit.notes if note not in passing and note.code != "nothing_new"]
    notes += misfits(log.attrs.get("notes", ()))
    for note in misfits(log.attrs.get("notes", ())):
        warn(note)
    if end <= pd.Timestamp(fit.info["until"]):
        text = f"The newer log adds nothing: the fit had already reached {end:%d %b %Y %H:%M}."
        info = {**fit.info, "regressors": model.regressors.to_json()}
        return replace(fit, info=info, notes=(*fit.notes, Note(text, "nothing_new", "caution")))

    counts, first, info = _all_counts(fit, model, arrivals, end, until is not None)
    model = replace(model, regressors=model.regressors.having_seen(counts.days))
    new = counts.rows(slice(first, None))
    rng = np.random.default_rng([resolve_seed(fit.info["seed"] if seed is None else seed), first])
    posterior, latent = fit.posterior, fit.latent
    if len(new.days):
        model, summaries, seen, info["surprise"] = _take_in(model, new, fit.info, info["under_way"])
        levels = [
            _day_level(fit, grid, date, day, rng) for date, day in zip(new.days, seen, strict=True)
        ]
        added = {"day_level": (("chain", "draw", "day"), np.dstack(levels))}
        posterior = _extended(posterior, first, [added], counts.days)
        latent = _extended(latent, first, summaries, counts.days)
    both = ("day", "interval")
    rows = {"calls": (both, new.calls), "exposure": (both, new.exposure)}
    model_info, model_arrays = model.saved()
    if info["under_way"]:
        text = (
            f"The log stops at {end:%H:%M on %d %b %Y}, partway through a day. For the rest of "
            "that day, forecast its date or 0 days."
        )
        counts.notes.append(Note(text, "under_way", "info"))
    info["update_notes"] = [str(note) for note in counts.notes if note not in notes]
    return replace(
        fit,
        posterior=posterior,
        data=_extended(fit.data, first, [rows], counts.days),
        latent=latent.assign(model_arrays),
        info={**fit.info, **info, **model_info},
        notes=(*notes, *counts.notes),
    )


def _new_rows(fit: Fit, log: pd.DataFrame, until: Any) -> tuple[Arrivals, pd.Timestamp]:
    """The rows that the fit has not seen, on its own clock, and the time that they reach."""
    kind, zone = "counts" if is_counts(log) else "calls", fit.info["clock"]["zone"]
    if kind != fit.info["rows"]:
        raise QlibError(
            f"This fit is of {fit.info['rows']}, so give it {fit.info['rows']}, not {kind}."
        )
    if zone and log["arrival"].dt.tz is not None:
        log = log.assign(arrival=log["arrival"].dt.tz_convert(zone))
    whole, reached = Arrivals(log, fit.info["row_length"]), pd.Timestamp(fit.info["until"])
    stated = Clock.at(until).origin
    if stated is not None and stated.tz is not None:
        stated = (stated.tz_convert(zone) if zone else stated).tz_localize(None)
    end = end_of(whole) if stated is None else stated
    if (end - reached).days > MOST_DAYS:
        raise QlibError(
            f"The newer log reaches {end:%d %b %Y}, too far on to update. Fit it afresh."
        )
    if whole.counted:
        ends = whole.times + pd.Timedelta(seconds=whole.row_length)
        new = (whole.times >= reached) & (ends <= end)
    else:
        # A call at the very time reached is new, unless the log also repeats earlier ones.
        new = (whole.times > reached) | (whole.times.min() >= reached)
        new &= whole.times <= end
    return Arrivals(log[new], fit.info["row_length"]), end


def _all_counts(
    fit: Fit, model: Model, arrivals: Arrivals, end: pd.Timestamp, stated: bool
) -> tuple[Counts, int, dict[str, Any]]:
    """The old days and the new, the place of the first to take in, and entries for `fit.info`."""
    grid, past = Grid(**fit.info["grid"]), wall_clock(fit.data["day"].to_numpy())
    last_day = max(grid.place([end - pd.Timedelta(microseconds=1)])[0][0], past[-1])
    old = Counts(past, fit.data["calls"].to_numpy(), fit.data["exposure"].to_numpy(), last_day, [])
    first = len(past) - fit.info["under_way"]
    # The first day to count is the one in which the fit stopped, unless that has been taken in.
    (start,), (opened,) = grid.place([pd.Timestamp(fit.info["until"])])
    if fit.info["under_way"]:
        start = past[-1]
    else:
        start = max(start + _ONE_DAY * int(opened >= grid.length), past[-1] + _ONE_DAY)
    new = count_on_days(
        arrivals, grid, grid.place(arrivals.times), pd.date_range(start, last_day, unit="us")
    )
    if fit.info["under_way"]:
        # Unless the newer log goes on with that day, its rest was never observed.
        goes_on = new.calls[0].any() or last_day == past[-1]
        whole = grid.clock_exposure(past[-1:], fit.info["clock"]["zone"])[0]
        new.exposure[0] = np.minimum(old.exposure[-1] + goes_on * new.exposure[0], whole)
        new.calls[0] += old.calls[-1]

    recent = min(first, _DAYS_OF_CONTEXT)
    both = old.rows(slice(first - recent, first)).then(new._replace(last_day=last_day))
    both = open_days(both, arrivals.counted, recent)
    opening = ~np.isnan(fit["arrival_rate"].to_numpy()[0, 0])
    both, info = stop_at(both, grid, end, opening, stated or arrivals.counted)
    info["under_way"] &= len(both.days) > recent
    over = both.rows(slice(len(both.days) - info["under_way"]))
    # One very quiet day is left out, as in a fit. If the next is as quiet, the level has fallen.
    marked = model.regressors.calendar.marks(over.days) | fit.info.get("left_out", False)
    kept = screen(over, grid, marked, recent)
    if len(over.days) > recent:
        info["left_out"] = bool(kept.days[-1] != over.days[-1])
    if info["under_way"]:
        kept = kept.then(both.rows(slice(-1, None)))._replace(notes=kept.notes)
    # Of course a day that is under way has intervals that are not listed yet.
    notes = [n for n in kept.notes if not (info["under_way"] and n.code == "unlisted_intervals")]
    info["last_day"] = str(last_day.date())
    return old.rows(slice(first - recent)).then(kept._replace(notes=notes)), first, info


def _take_in(
    model: Model, new: Counts, info: dict[str, Any], under_way: bool
) -> tuple[Model, list[dict[str, Any]], list[DaySeen], float]:
    """Filter the new days. One `under_way` stays out of the belief, since more of it is to come."""
    columns, surprise = model.regressors.columns(new.days), info.get("surprise", 0.0)
    summaries, days = [], []
    for index, x in enumerate(table(columns)):
        checkpoint()
        counted = new.calls[index], new.exposure[index]
        before = model.carried_to(new.days[index])
        seen = before.weigh(outlook := before.outlook(x), *counted)
        if seen.surprise * surprise > 0.5:  # two unusual days running, on the same side
            before = before.with_shift_allowed()
            seen = before.weigh(outlook := before.outlook(x), *counted)
        after = before.having_seen(outlook, seen)
        effects, wandered = np.split(after.belief.mean[0], [-WANDERING])
        own = seen.cells.posterior(seen.prior)[0][0, 0] - x @ effects - wandered.sum()
        today = [column._replace(values=column.values[[index]]) for column in columns]
        summaries.append(
            day_summaries(seen.cells, level_parts(today, effects, wandered.sum(), own))
        )
        days.append(seen)
        if not (under_way and index == len(new.days) - 1):
            model, surprise = after, seen.surprise
    return model, summaries, days, surprise


def _day_level(
    fit: Fit, grid: Grid, date: pd.Timestamp, seen: DaySeen, rng: np.random.Generator
) -> np.ndarray:
    """Draws (chain, draw) of a new day's ordinary calls over those of the fitted profile."""
    cells, unit = seen.cells, Clock.from_json(fit.info["clock"]).seconds
    profile = fit["arrival_rate"].to_numpy()[:, :, date.day_of_week] * grid.step / unit
    used = ~np.isnan(profile[0, 0]) & (cells.design.terms.basis[:, 0] > 0)
    if not used.any():
        return np.ones(profile.shape[:2])
    doubt = np.sqrt(cells.posterior(seen.prior)[1][0, 0, 0])
    total = np.exp(cells.rate.mean[0, used]).sum() * rng.lognormal(0, doubt, profile.shape[:2])
    return total / profile[..., used].sum(axis=2)


def _extended(
    group: xr.Dataset, first: int, added: list[dict[str, Any]], days: pd.DatetimeIndex
) -> xr.Dataset:
    """A group of a fit, with its days from `first` on replaced by the `added` (dims, values)."""
    variables = {}
    for name, (dims, _) in added[0].items():
        earlier = group[name].isel(day=slice(first)).to_numpy()
        values = np.concatenate([earlier, *(more[name][1] for more in added)], dims.index("day"))
        variables[name] = dims, values, group[name].attrs
    labels = days.to_numpy().astype("datetime64[D]").astype(str)
    return group.drop_dims("day").assign(variables).assign_coords(day=labels)
