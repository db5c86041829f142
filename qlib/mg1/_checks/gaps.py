"""Posterior predictive checks: does the fitted queue give gaps like those that were seen?"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from qlib._core.checks import FITS, MISFIT, UNTESTED, Finding
from qlib._core.words import number
from qlib.mg1._gaps import FEWEST_PERIODS, Record

# A feature is beyond chance if less than this share of the simulated records lie beyond the data.
_TAIL = 0.004
_STRETCHES = 8


class _Feature(NamedTuple):
    """Something that a wrong model tends to get wrong; `measure` takes gaps as (record, gap)."""

    name: str
    code: str
    measure: Callable[[np.ndarray], np.ndarray]
    harmless: float
    """A difference from the model's median that is too small to matter."""
    if_low: str
    if_high: str


def against_simulated_gaps(
    record: Record, simulated: np.ndarray
) -> tuple[list[Finding], pd.DataFrame]:
    """A finding for each feature, and a table of their numbers."""
    findings, rows = [], {}
    for feature in _features(record):
        observed, values = feature.measure(record.gaps[None])[0], feature.measure(simulated)
        lower, median, upper = np.quantile(values, [0.05, 0.5, 0.95], method="inverted_cdf")
        rare = min(np.mean(values <= observed), np.mean(values >= observed)) < _TAIL
        verdict, meaning = FITS, ""
        if not np.ptp(values):
            verdict = UNTESTED  # With one or two gaps, some features can take only one value.
        elif rare and abs(observed - median) > feature.harmless:
            verdict, meaning = MISFIT, feature.if_low if observed < median else feature.if_high
        text = (
            f"{feature.name.capitalize()}: {number(observed)} in the data, and {number(lower)} to "
            f"{number(upper)} in 90% of the records simulated from the model."
        )
        findings.append(Finding(feature.name, feature.code, verdict, text, meaning))
        rows[feature.name] = (observed, lower, median, upper, verdict)
    columns = ["observed", "lower", "median", "upper", "verdict"]
    return findings, pd.DataFrame.from_dict(rows, "index", columns=columns)


def _features(record: Record) -> list[_Feature]:
    gaps = record.gaps
    evenly = (
        "Customers leave more evenly than one server with random arrivals allows. They may come by "
        "appointment, and then the model overstates waits; or there are several servers, and it "
        "understates the service time. If arrival times can be had, use qlib.station."
    )
    varying = (
        "Demand or the server's pace varies, so waits at busy times are longer than the model "
        "says, and slow spells may be taken for idle ones. Fit busy and quiet times apart, with "
        "`hours` or `windows`."
    )
    features = [
        _Feature(
            "short gaps (5th percentile)",
            "service_shape",
            partial(np.quantile, q=0.05, axis=1),
            0.04 * np.median(gaps) + record.tick,
            "Some services are quicker than this family allows, or there is a second server, so "
            'the service time is unreliable. Try service="auto", or qlib.station.',
            "Services vary less than this family says, so the model overstates waits and may "
            'misjudge the service time. Try service="auto".',
        ),
        _Feature(
            "long gaps (99th percentile)",
            "long_gaps",
            partial(np.quantile, q=0.99, axis=1),
            0.2 * np.quantile(gaps, 0.99),
            evenly,
            "Breaks or closures were taken for a lack of customers, so the model understates the "
            "arrival rate, the service time and waits. Leave them out with `hours` or `windows`.",
        ),
        _Feature(
            "likeness of one gap to the next", "bursts", _serial_correlation, 0.1, evenly, varying
        ),
        _Feature(
            "change of pace through the record",
            "time_of_day",
            _change_of_pace,
            0.1,
            evenly,
            varying,
        ),
    ]
    if len(record.periods) >= FEWEST_PERIODS and record.start != "unknown":
        firsts = np.cumsum([0, *map(len, record.periods[:-1])])
        cure = 'Give start="unknown".'
        features.append(
            _Feature(
                "first gaps of the periods, over the mean gap",
                "opening_queue",
                lambda rows: rows[:, firsts].mean(axis=1) / rows.mean(axis=1),
                0.2,
                "The periods open with more of a queue than was assumed, so the model sees idle "
                f"time where there was none, and understates the service time. {cure}",
                "The periods open with less of a queue than was assumed, so the model takes idle "
                f"time for service. {cure}",
            )
        )
    return features


def _serial_correlation(rows: np.ndarray) -> np.ndarray:
    """The correlation of each gap's rank with the next one's."""
    ranks, count = np.empty(rows.shape), rows.shape[1]
    np.put_along_axis(ranks, rows.argsort(axis=1), np.arange(count) - (count - 1) / 2, axis=1)
    return (ranks[:, 1:] * ranks[:, :-1]).sum(axis=1) / max((ranks[0] ** 2).sum(), 1)


def _change_of_pace(rows: np.ndarray) -> np.ndarray:
    """The sd of the mean gap between stretches of the record, as a share of the mean gap."""
    stretches = np.array_split(rows, min(_STRETCHES, rows.shape[1]), axis=1)
    return np.std([part.mean(axis=1) for part in stretches], axis=0) / rows.mean(axis=1)
