"""Slot boundaries, and the choice of a slot when the user gives none."""

import math

import numpy as np
import pandas as pd

from qlib._core import limits
from qlib._time.clock import Clock
from qlib._time.units import UNITS

_SLOTS_PER_SERVICE = 5
_READS_BEST = (("day", 2), ("h", 2), ("min", 1))  # a unit, and the least number of it worth saying
_ROUND_SECONDS = (
    *(0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30),
    *(60 * minutes for minutes in (1, 2, 5, 10, 15, 30, 60, 120, 240, 360, 720, 1440)),
)


def length_in_words(length: float, clock: Clock) -> str:
    """A length as it is, in the clock's own unit, such as "180 minutes"."""
    word = clock.word
    if clock.origin is not None and length < 1:
        length, word = length * clock.seconds, "second"
    figure = f"{length:,.6g}"
    return f"{figure} {word}{'s' * (figure != '1')}"


def rounded_length(length: float, clock: Clock) -> str:
    """A length to three figures, in the unit that reads best, such as "2.94 hours"."""
    word = clock.word
    if clock.origin is not None:
        seconds = length * clock.seconds
        fitting = (name for name, least in _READS_BEST if seconds >= least * UNITS[name].seconds)
        unit = UNITS[next(fitting, "s")]
        length, word = seconds / unit.seconds, unit.word
    figure = f"{length:,.3g}" if length < 999 else f"{length:,.0f}"
    return f"{figure} {word}{'s' * (figure != '1')}"


def slot_number(times: np.ndarray, slot: float) -> np.ndarray:
    """The slot that each time falls in, as floats."""
    # Without the nudge, a stamp of 0.3 would fall just short of the third boundary of 0.1.
    ratio = times / slot
    return np.floor(ratio + 1e-9 + 1e-15 * abs(ratio))


def _round_lengths(clock: Clock) -> np.ndarray:
    if clock.origin is None:
        return np.array([float(f"{lead}e{power}") for power in range(-9, 13) for lead in (1, 2, 5)])
    return np.array(_ROUND_SECONDS) / clock.seconds


def default_slot(table: pd.DataFrame, clock: Clock, mean: float, arrival: np.ndarray) -> float:
    """A round slot, short beside the `mean` service but no finer than the log's stamps."""
    known = arrival[np.isfinite(arrival)]
    finest = clock.tick(table.attrs["resolution"])
    if clock.origin is None and mean < 100 and (known == np.floor(known)).all():
        return 1.0  # the times are slot numbers already
    wanted = mean / _SLOTS_PER_SERVICE if mean else 5 * np.ptp(known) / len(known)
    finest = max(finest, 10 * np.ptp(known) / limits.SLOTS)
    lengths = _round_lengths(clock)
    lengths = lengths[lengths >= min(finest * (1 - 1e-9), lengths[-1])]
    return float(lengths[lengths <= wanted].max(initial=lengths[0]))


def slot_within(interval: float, mean: float, clock: Clock) -> float:
    """The longest round slot that divides the interval and is short beside a service."""
    wanted = mean / _SLOTS_PER_SERVICE
    if not 0 < wanted < interval:
        return interval
    lengths = _round_lengths(clock)
    parts = interval / lengths
    fitting = lengths[(lengths <= wanted) & (abs(parts - parts.round()) < 1e-6) & (parts >= 1)]
    return float(fitting.max()) if len(fitting) else interval / math.ceil(interval / wanted)
