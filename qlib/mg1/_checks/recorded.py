"""Checks against a log's arrival and start times, which the fit itself never looks at."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from qlib import _checking
from qlib._checking.limits import FEWEST
from qlib._core.checks import FITS, MISFIT, UNTESTED, Finding
from qlib._core.fit import Fit
from qlib._core.words import interval, number
from qlib._queueing.laws import CODES, log_power_mean
from qlib.mg1._exact.posterior import log_shapes
from qlib.mg1._gaps import Record
from qlib.mg1._hidden import points_of
from qlib.mg1._simulate import departures, services

_STATION = "Use qlib.station, which takes arrival times and any number of servers."
_HARMLESS_OVERTAKING, _HARMLESS_ERROR, _TAIL = 0.05, 0.05, 0.002
_PLAUSIBLE = 0.005
# At a shape of 2 the law's variance is infinite, and could not be compared with the services'.
_LEAST_LOGLOGISTIC_SHAPE = 2.1
_REPLAYS, _REPLAYED_VISITS = 60, 2_000_000


def against_recorded_visits(fit: Fit, record: Record, rng: np.random.Generator) -> list[Finding]:
    """Findings on the servers, the services, the arrivals and the waits, as far as the log goes."""
    visits, tick, word = record.visits, record.tick, record.clock.word
    if visits is None:
        text = "The log has only departures, so a second server, or groups, could go unseen."
        return [Finding("arrival and start times", "replay", UNTESTED, text)]
    start, end = visits["start"].to_numpy(), visits["end"].to_numpy()
    arrived = visits.dropna(subset="arrival").sort_values(["period", "arrival", "end"])
    if np.isfinite(start).any():
        servers = _checking.overlap(start, end, advice=_STATION, tick=tick, word=word)
    else:
        servers = _overtaking(arrived, tick)
        if servers.verdict == FITS:
            start = _implied_starts(visits)
    findings, lengths = [servers], (end - start)[np.isfinite(start)]
    if len(lengths):
        findings += [_mean_service(fit, lengths, record), _shape(fit, lengths, tick)]
    if len(arrived):
        findings += [*_arrivals(arrived, record), *_replays(fit, arrived, record, rng)]
    return findings


def _overtaking(arrived: pd.DataFrame, tick: float) -> Finding:
    """One server who takes customers in order lets nobody leave before an earlier arrival."""
    name, code = "order of departures", "overtaking"
    count = int((arrived["end"] + tick < arrived.groupby("period")["end"].cummax()).sum())
    text = f"{count:,} of {len(arrived):,} customers left before someone who had come earlier."
    if count <= max(2, _HARMLESS_OVERTAKING * len(arrived)):
        return Finding(name, code, FITS, text)
    meaning = (
        "Either there are several servers, and the model understates the service time, or one does "
        f"not serve in order, and its waits are not this queue's. {_STATION}"
    )
    return Finding(name, code, MISFIT, text, meaning)


def _implied_starts(visits: pd.DataFrame) -> np.ndarray:
    """A lone server starts on the later of the customer's arrival and the previous departure."""
    return np.maximum(visits["arrival"], visits.groupby("period")["end"].shift()).to_numpy()


def _mean_service(fit: Fit, lengths: np.ndarray, record: Record) -> Finding:
    name, code, word = "mean service", "service_mean", record.clock.word
    if len(lengths) < FEWEST:
        return Finding(name, code, UNTESTED, f"The log times only {len(lengths)} services.")
    draws, recorded = fit["service_mean"].to_numpy(), lengths.mean()
    text = (
        f"The log's own services last {number(recorded)} {word}s on average, and the fit, which "
        f"uses only the departures, says {interval(draws)}."
    )
    # The fit is of the services behind all the gaps, so only the untimed share adds chance.
    untimed = max(0.0, 1 - len(lengths) / len(record.gaps))
    slack = 3 * lengths.std() * np.sqrt(untimed / len(lengths))
    low, middle, high = np.quantile(draws, [_TAIL, 0.5, 1 - _TAIL])
    if (
        low - slack <= recorded <= high + slack
        or abs(middle - recorded) < _HARMLESS_ERROR * recorded
    ):
        return Finding(name, code, FITS, text)
    meaning = f"The fit {'understates' if middle < recorded else 'overstates'} it. {_STATION}"
    return Finding(name, code, MISFIT, text, meaning)


def _shape(fit: Fit, lengths: np.ndarray, tick: float) -> Finding:
    """Test the fit's family; for "auto", each that the gaps leave plausible, until one fits."""
    names, advice = [fit.info["service"]], 'Try service="auto".'
    if "families" in fit.info:
        chances = {name: row["probability"] for name, row in fit.info["families"].items()}
        names = sorted(chances, key=lambda name: -chances[name])
        names, advice = [name for name in names if chances[name] > _PLAUSIBLE], _STATION
    failed = []
    for name in names:
        law = _law_for(name, lengths)
        found = _checking.service_shape(lengths, law, family=name, advice=advice, tick=tick)
        if found.verdict != MISFIT:
            return found
        failed.append(found)
    return failed[0]


def _law_for(service: str, lengths: np.ndarray) -> Any:
    """The family's member that matches the moments of these services, or of their logs."""
    positive = lengths[lengths > 0]
    if service == "exponential" or len(positive) < 2:
        return stats.expon(scale=max(lengths.mean(), 1e-300))
    mean, variation = lengths.mean(), max(lengths.std() / lengths.mean(), 0.005)
    if service == "uniform":
        half_range = min(1.0, np.sqrt(3) * variation) * mean
        return stats.uniform(mean - half_range, 2 * half_range)
    logs = np.log(positive)
    spread, median = max(logs.std(), 0.005), np.exp(logs.mean())
    if service == "lognormal":
        return stats.lognorm(spread, scale=median)
    if service == "loglogistic":
        return stats.fisk(max(np.pi / np.sqrt(3) / spread, _LEAST_LOGLOGISTIC_SHAPE), scale=median)
    shape = float(np.exp(log_shapes(CODES[service], np.array([variation]))[0]))
    scale = mean / np.exp(log_power_mean(CODES[service], shape, 1.0, 1))
    return (stats.gamma if service == "gamma" else stats.weibull_min)(shape, scale=scale)


def _arrivals(arrived: pd.DataFrame, record: Record) -> list[Finding]:
    """Each period counts as watched from its first arrival to its last."""
    windows = arrived.groupby("period")["arrival"].agg(["min", "max"]).sort_values("min").to_numpy()
    edges = np.maximum.accumulate(windows.ravel())  # Periods may overlap in their arrivals.
    times, clock = arrived["arrival"].to_numpy(), record.clock
    day = None if clock.origin is None else clock.duration("day", "24h")
    shared: dict[str, Any] = {"windows": edges.reshape(-1, 2), "day": day, "tick": record.tick}
    return [
        _checking.bursts(times, advice=_STATION, **shared),
        _checking.time_of_day(times, advice="Fit each part of the day with `hours`.", **shared),
    ]


def _replays(
    fit: Fit, arrived: pd.DataFrame, record: Record, rng: np.random.Generator
) -> list[Finding]:
    """Serve the log's own arrivals again, with service times drawn from the fit."""
    count = int(np.clip(_REPLAYED_VISITS // len(arrived), 20, _REPLAYS))
    lengths = services(*points_of(fit, count), len(arrived), rng)
    arrival, periods = arrived["arrival"].to_numpy(), arrived["period"].to_numpy()
    parts = np.split(np.arange(len(arrival)), np.flatnonzero(np.diff(periods)) + 1)
    stays = np.hstack([departures(arrival[part], lengths[:, part]) for part in parts]) - arrival
    negligible = record.tick + 0.1 * float(np.median(fit["service_mean"]))
    return [
        _checking.replay(
            arrived[until].to_numpy() - arrival,
            replayed,
            what=what,
            advice=_STATION,
            word=record.clock.word,
            negligible=negligible,
        )
        for what, until, replayed in (("wait", "start", stays - lengths), ("stay", "end", stays))
        if arrived[until].notna().any()
    ]
