"""Where a real log departs from the model's: rounded stamps, and a ragged last edge."""

from typing import NamedTuple

import numpy as np

from qlib._core.notes import Note
from qlib._time import rounding
from qlib._time.clock import Clock
from qlib._time.windows import Windows

_FEW_TIES, _SHARE_OF_TIES = 10, 0.02
_RECENT_ARRIVALS = 20


class Calls(NamedTuple):
    """Each call's times on a `Clock`, in order of arrival, and NaN where it has none."""

    arrival: np.ndarray
    start: np.ndarray
    end: np.ndarray

    @property
    def latest(self) -> np.ndarray:
        """The last that was seen of each call."""
        return np.fmax(np.fmax(self.arrival, self.start), self.end)


def untied(calls: Calls, resolution: float, clock: Clock, notes: list[Note]) -> Calls:
    """Spread calls over the tick to which they were rounded, if many of them tie.

    A burst of simultaneous events is best explained by a hidden state of enormous rates, so ties
    would invent one. Each call moves as a whole, which keeps its wait and service.
    """
    count = len(calls.arrival)
    ties = max(np.sum(np.diff(np.sort(times)) == 0) for times in (calls.arrival, calls.end))
    if ties < max(_FEW_TIES, _SHARE_OF_TIES * count):
        return calls
    fact = f"{ties / count:.0%} of the calls share a time stamp with an earlier one"
    tick = clock.tick(resolution)
    if not tick:
        text = f"{fact}. The model has no groups, so extra states may only mimic them."
        notes.append(Note(text, "tied_stamps"))
        return calls
    text = (
        f"{fact}, so each call was moved at random within the {tick:.3g} {clock.word}(s) to which "
        "times are rounded. If waits or services are about that short, extra states may only "
        "mimic the rounding."
    )
    notes.append(Note(text, "rounded_stamps"))
    shift, short = rounding.scattered(2, count) * tick
    arrival, start, end = (times + shift for times in calls)
    # A visit of no length is a tie too. It gets part of a tick, which the others give up.
    began = np.fmax(arrival, start)
    for group in (np.isnan(start), ~np.isnan(start)):
        rows = np.flatnonzero(group & (end >= began))
        lengths = (end - began)[rows]
        if lengths.any():
            padded = np.where(lengths > 0, lengths, short[rows] ** 2 / tick)
            end[rows] = began[rows] + padded * (lengths.sum() / padded.sum())
    return Calls(arrival, start, end)


def without_run_off(
    watched: Windows, arrival: np.ndarray, services: np.ndarray, notes: list[Note]
) -> Windows:
    """Close inferred periods when their arrivals stop, if the last calls run on for long.

    An export follows its last callers to their ends but leaves out whoever came meanwhile. Taken
    as quiet time, that stretch lowers the arrival rate and invents a quiet state.
    """
    opens, closes = watched.bounds.T
    times = np.sort(arrival)
    final = np.searchsorted(times, closes, "right") - 1
    recent = np.maximum(final - _RECENT_ARRIVALS, np.searchsorted(times, opens))
    last, gap = times[final], (times[final] - times[recent]) / np.maximum(final - recent, 1)
    # Had arrivals still been logged, each stretch would be about as long as the gaps before it.
    long = np.sum(closes - last) > gap.sum() + 3 * np.linalg.norm(gap)
    cut = np.where(gap > 0, np.minimum(closes, last + gap), closes)
    if not (long and (services <= cut[np.searchsorted(closes, services)]).any()):
        return watched
    text = (
        "The log follows its last callers for long after its arrivals stop. That stretch is not "
        "taken as quiet time, and calls still under way count until it begins."
    )
    notes.append(Note(text, "closed_time", "info"))
    return watched._replace(bounds=np.column_stack([opens, cut]))
