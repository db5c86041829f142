"""A log as the arrays that the model sees, and the same arrays inside a `Fit`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qlib._core import limits
from qlib._core.errors import QlibError, whole
from qlib._core.fit import Fit, expect
from qlib._core.notes import Note, as_notes
from qlib._time import rounding
from qlib._time.clock import Clock
from qlib._time.windows import censored_ends, observation_windows
from qlib.station._kernels import turns
from qlib.station._laws import Bins
from qlib.station._ties import share_turns

_FEWEST_STAYS = 3
_LEAST_CV = 0.05


@dataclass(frozen=True, eq=False)
class Visits:
    """The customers who were served or were still there, in order of arrival.

    Attributes:
        start: NaN where the log does not have it.
        end: For an unfinished visit, the last moment at which it was watched. For a service of
            unknown length, a guess, which serves only to keep a server busy.
        finished: Whether the service is known to have ended at `end`.
        unfinished: Whether it is known to have lasted past `end`.
        row: Each customer's position in the log.
        tick: The step that stamps were rounded to, or 0.
    """

    arrival: np.ndarray
    start: np.ndarray
    end: np.ndarray
    finished: np.ndarray
    unfinished: np.ndarray
    row: np.ndarray
    tick: float = 0.0

    @cached_property
    def _lined_up(self) -> tuple[np.ndarray, np.ndarray]:
        """The order in which customers take their turns, and their ends in that order.

        Where the log shows that order, the k-th to start takes the k-th turn, whoever came k-th.
        A server is freed at the same moments either way, so priorities do no harm.
        """
        shown = (np.isfinite(self.start) | self.unfinished).all()
        order = np.argsort(self.start, kind="stable") if shown else np.arange(len(self.end))
        return order, self.end[order]

    @cached_property
    def found(self) -> np.ndarray:
        """How many others each customer found there."""
        lasting = self.end > self.arrival
        gone = np.searchsorted(np.sort(self.end[lasting]), self.arrival, "right")
        return np.cumsum(lasting) - lasting - gone

    @property
    def early(self) -> np.ndarray:
        """Who came so early that nearly all like them had left when the log closed.

        Among later ones only the quick have finished, and they are no fair sample of services.
        """
        if not self.unfinished.any():
            return np.ones(len(self.end), bool)
        return self.arrival < self.end.max() - np.quantile(self.end - self.arrival, 0.99)

    @property
    def peak(self) -> int:
        """The fewest servers with which nobody would have waited."""
        return int(self.found.max()) + 1

    @cached_property
    def bins(self) -> Bins:
        """Ranges that are fine beside a service, whatever the number of servers.

        In a long queue a stay says little of that scale, but the gaps between departures do.
        """
        stays, gaps = self.end - self.arrival, np.diff(np.unique(self.end))
        scale = np.median(stays[stays > 0])
        if len(gaps):
            scale = min(scale, 10 * np.median(gaps))
        return Bins(stays.max(), self.tick, finest=scale / 300)

    def turns(self, servers: float) -> np.ndarray:
        """When a server came free for each customer, with this many servers."""
        return self.weighted_turns(servers)[0]

    def weighted_turns(self, servers: float) -> tuple[np.ndarray, np.ndarray]:
        """The turns, and the log weights of the order drawn for tied arrivals (see `_ties`)."""
        order, ends = self._lined_up
        turn = np.empty(len(order))
        turn[order] = turns(self.arrival, ends, int(min(servers, self.peak)))
        edges = np.flatnonzero(np.diff(self.arrival, prepend=-np.inf, append=np.inf))
        ties = np.column_stack([edges[:-1], edges[1:]])[turn[edges[:-1]] < turn[edges[1:] - 1]]
        # A length of no ticks is not quite nothing.
        end = self.end + self.tick / 4
        lengths = (end - turn)[self.finished & (end > turn)]
        if np.isfinite(self.start).any() or not len(ties) or not len(lengths):
            return turn, np.zeros(len(turn))
        mean = lengths.mean()
        shape = 1 / max(lengths.var() / mean**2, _LEAST_CV**2)
        taken, log_weight = share_turns(
            turn / mean, end / mean, self.finished, ties, shape, rounding.scattered(len(turn))
        )
        return turn[taken], log_weight

    def to_dataset(self) -> xr.Dataset:
        """The arrays, for `Fit.data`."""
        return xr.Dataset({name: ("customer", getattr(self, name)) for name in _ARRAYS})


_ARRAYS = ("arrival", "start", "end", "finished", "unfinished", "row")


def visits_of(fit: Fit) -> Visits:
    """The visits that a fit was made from."""
    arrays = {name: expect(fit, "station").data[name].to_numpy() for name in _ARRAYS}
    return Visits(**arrays, tick=fit.info["resolution"])


def read_visits(log: pd.DataFrame, unit: str) -> tuple[Visits, Clock, tuple[Note, ...]]:
    """A tidy log's visits, its clock, and a note on each kind of row that is not used in full."""
    if "end" not in log or log["arrival"].isna().all() or log["end"].isna().all():
        raise QlibError(
            "A station needs the time at which each customer came and the time at which they "
            'left. Name their columns, as in columns={"arrival": "In", "end": "Out"}. For '
            "departures alone use qlib.mg1, and for arrivals or counts qlib.planning."
        )
    clock = Clock.of(log["arrival"], unit)
    arrival, start, end = (clock.numbers(log[name]) for name in ("arrival", "start", "end"))
    abandoned, unfinished = (log["outcome"].isin([word]) for word in ("abandoned", "unfinished"))
    row = np.flatnonzero(~abandoned & np.isfinite(arrival))
    arrival, start, end = arrival[row], start[row], end[row]
    unfinished = unfinished.to_numpy()[row]
    finished = np.isfinite(end) & ~unfinished
    begun = np.fmax(arrival, start)
    if np.sum((end > begun) & finished) < _FEWEST_STAYS:
        raise QlibError(
            f"This log has fewer than {_FEWEST_STAYS} customers whose service took any time and "
            "has ended. Check its columns, or record more customers or finer times."
        )
    notes = _left_out(log, int(abandoned.sum()), len(row), int(np.sum(~finished & ~unfinished)))
    end = np.where(np.isnan(end) & ~unfinished, begun + np.median((end - begun)[finished]), end)
    watched = observation_windows(arrival, np.fmax(begun, end), clock)
    end = censored_ends(arrival, begun, end, watched, notes)
    # A tie is put in order of leaving, which is always a possible order of service.
    order = np.lexsort((end, start, arrival))
    arrays = (values[order] for values in (arrival, start, end, finished, unfinished, row))
    tick = clock.tick(float(log.attrs.get("resolution") or 0))
    return Visits(**dict(zip(_ARRAYS, arrays, strict=True)), tick=tick), clock, as_notes(notes)


def _left_out(log: pd.DataFrame, abandoned: int, kept: int, untimed: int) -> list[Note]:
    notes = []
    if abandoned:
        text = (
            f"{abandoned:,} customer(s) gave up. They took no server's time, so the fit does "
            "without them, and its waits and numbers present are of those who were served."
        )
        notes.append(Note(text, "abandoned"))
    if undated := len(log) - abandoned - kept:
        text = f"{undated:,} row(s) have no arrival time and were left out."
        notes.append(Note(text, "no_arrival"))
    if untimed:
        text = (
            f"{untimed:,} service(s) have no recorded end. They say nothing of the service time, "
            "and each is taken to have kept a server busy for a typical time."
        )
        notes.append(Note(text, "unknown_length"))
    if "queue" in log and (queues := log["queue"].nunique()) > 1:
        text = (
            f"The log has {queues:,} queues, which were taken as one with shared servers. If each "
            'has its own, fit one at a time, as with where="queue:NAME".'
        )
        notes.append(Note(text, "several_queues"))
    return notes


def server_count(servers: Any) -> float | None:
    """A user's `servers` as a whole number, infinity, or None if it is left open."""
    if servers is None:
        return None
    if servers in ("infinite", np.inf):
        return np.inf
    if isinstance(servers, str):
        raise QlibError(f'servers must be a whole number, "infinite" or None, not {servers!r}.')
    return whole("servers", servers, most=limits.SERVERS)
