"""From what the user has (gaps, periods of gaps, or a log) to the gaps that the model sees."""

import numbers
import os
from collections.abc import Sized
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from qlib._core.errors import QlibError, positive, whole
from qlib._core.notes import Note
from qlib._time import rounding
from qlib._time.clock import Clock
from qlib._time.windows import Hours, Periods
from qlib.logs import as_log
from qlib.mg1._periods import split_log

FEWEST_PERIODS = 3
"""With this many periods, the gaps say something of how a period opens."""

_MOST_BACKLOG = 1000
# Rounding is measured against the median gap: ignored below the first share, refused above the
# second.
_FINE, _COARSE = 0.02, 0.5
_MOST_ZEROS, _MOST_TIED = 0.2, 0.05


@dataclass(frozen=True)
class Record:
    """The gaps of each observation period, and what is known of how each period began."""

    periods: list[np.ndarray]
    start: str | int
    origins: np.ndarray
    """When each period's first gap begins, on `clock`."""
    clock: Clock = field(default_factory=Clock)
    resolution: float | None = None
    notes: tuple[Note, ...] = ()
    pooled: bool = False
    """Whether a fit learns the opening queue from the periods, in place of using `initial`."""
    visits: pd.DataFrame | None = None
    """For a log with arrival or start times, `Departures.visits`. Only the checks use it."""
    tick: float = 0.0
    """The step of the stamps, even where it is too fine for `resolution` to allow for."""

    @property
    def gaps(self) -> np.ndarray:
        """Every period's gaps, end to end."""
        return np.concatenate(self.periods)

    @property
    def initial(self) -> np.ndarray:
        """The probability of each backlog as a period begins."""
        if self.start == "unknown":
            # Half the weight is on empty, and a backlog of at least j has chance 1 / (j + 1).
            return -np.diff(np.r_[1 / np.arange(1, _MOST_BACKLOG + 2), 0])
        return np.r_[np.zeros(0 if self.start == "empty" else int(self.start)), 1.0]

    def head(self, count: int) -> "Record":
        """The record of the first `count` gaps."""
        parts = np.split(self.gaps[:count], np.cumsum([len(part) for part in self.periods]))
        parts = [part for part in parts if len(part)]
        return replace(self, periods=parts, origins=self.origins[: len(parts)], visits=None)


def read_record(
    source: Any,
    start: str | int | None = None,
    *,
    unit: str = "min",
    hours: Hours | None = None,
    windows: Periods | None = None,
    several_start: str = "empty",
) -> Record:
    """Check the data and split it into periods. Rounding is left to `unrounded`.

    Args:
        several_start: The default `start` for several arrays of gaps.
    """
    if start is not None and start not in ("empty", "unknown"):
        if isinstance(start, str):
            raise QlibError(f'start must be "empty", "unknown" or a backlog, not {start!r}.')
        start = whole("start", start, least=0, most=1_000_000) or "empty"
    if pd.api.types.is_datetime64_any_dtype(getattr(source, "dtype", None)):
        source = pd.DataFrame({"end": pd.Series(source).reset_index(drop=True)})
    if isinstance(source, str | os.PathLike | pd.DataFrame):
        log = as_log(source)
        if log.attrs["shape"] != "gaps":
            return _from_log(log, start or "unknown", unit, hours, windows)
        source = log["gap"]
    if hours is not None or windows is not None:
        raise QlibError("`hours` and `windows` need a log. For gaps, give one array per period.")
    several = isinstance(source, list | tuple) and len(source) and np.iterable(source[0])
    parts = list(source) if several else [source]
    timed = all(map(_is_timed, parts))
    clock = Clock.of(pd.Series([pd.Timestamp(0) if timed else 0.0]), unit)
    if timed:
        parts = [clock.numbers(pd.Timestamp(0) + pd.TimedeltaIndex(part)) for part in parts]
    periods = [_as_gaps(part) for part in parts]
    origins = np.cumsum([0.0] + [gaps.sum() for gaps in periods[:-1]])
    start = start or (several_start if len(periods) > 1 else "empty")
    return Record(periods, start, origins, clock, pooled=_pools(start, periods))


def unrounded(record: Record, resolution: Any = None) -> Record:
    """Spread gaps over their rounding error if it matters, or refuse if it hides too much.

    Left alone, tied gaps would look like a service time that never varies, and zero gaps like two
    customers served at once.
    """
    gaps = record.gaps
    if resolution is not None:
        tick = positive("resolution", record.clock.duration("resolution", resolution), zero=True)
    else:
        tick = _grid(gaps) if record.resolution is None else record.resolution
    zeros, typical = int((gaps == 0).sum()), float(np.median(gaps))
    commonest = int(np.unique(np.round(gaps / (gaps.mean() or 1), 8), return_counts=True)[1].max())
    tied = commonest > max(4, _MOST_TIED * len(gaps))
    if not tick:
        refuse_zeros(gaps)
        if tied and resolution is None:
            raise QlibError(
                f"{commonest:,} of the {len(gaps):,} gaps are equal, as if service never varied, "
                "and every family here has some spread. Give `resolution`, the precision of the "
                "times, to fit a service time that is constant to within it."
            )
    if not tick or (not zeros and not tied and tick <= _FINE * typical):
        return replace(record, resolution=0.0, tick=tick)
    size = f"{tick:.3g} {record.clock.word}(s)"
    if tick > _COARSE * typical or zeros > _MOST_ZEROS * len(gaps):
        raise QlibError(
            f"The times are rounded to {size}, but the median gap is {typical:.3g} and {zeros:,} "
            f"of {len(gaps):,} gaps are zero, so rounding hides the service times. Use finer time "
            "stamps, or qlib.discrete for coarse ones. If they are not rounded, give resolution=0."
        )
    moved = abs(gaps + tick * (rounding.scattered(len(gaps)) - 0.5))
    periods = np.split(moved, np.cumsum([len(part) for part in record.periods])[:-1])
    note = Note(
        f"The times are rounded to {size}{f' and {zeros:,} gap(s) are zero' if zeros else ''}, so "
        "each gap was moved at random within its rounding. That blurs the very shortest and "
        "longest service by up to two such steps, which their intervals do not include.",
        "rounded_stamps",
        "info",
    )
    notes = (*record.notes, note)
    return replace(record, periods=periods, resolution=tick, tick=tick, notes=notes)


def refuse_zeros(gaps: np.ndarray) -> None:
    """Raise if any gap is zero."""
    if (gaps == 0).any():
        raise QlibError(
            f"{int((gaps == 0).sum()):,} gap(s) are zero, but one server cannot finish two "
            "customers at the same instant. If the times are rounded, give `resolution` to `fit`; "
            "otherwise look for duplicate rows or a second server."
        )


def _is_timed(values: Any) -> bool:
    """Whether gaps are lengths of time, such as timedeltas, and not plain numbers."""
    return isinstance(values, Sized) and pd.api.types.infer_dtype(values).startswith("timedelta")


def _as_gaps(values: Any) -> np.ndarray:
    try:
        # A masked gap is a missing one, not the number beneath the mask.
        gaps: np.ndarray = np.array(np.ma.asarray(values, float).filled(np.nan))
    except (TypeError, ValueError):
        gaps = np.empty(0)
    if gaps.ndim != 1 or not len(gaps) or np.asarray(values).dtype.kind in "mMb":
        raise QlibError(
            "Give the gaps between departures as a non-empty list of numbers, one such list per "
            "observation period, or a log with departure times."
        )
    bad = np.flatnonzero(~np.isfinite(gaps) | (gaps < 0))
    if len(bad):
        raise QlibError(
            f"Gap {bad[0] + 1} is {gaps[bad[0]]}, but gaps must be finite and not negative. Sort "
            "the departure times and drop missing ones before taking their differences."
        )
    return gaps


def _grid(gaps: np.ndarray) -> float:
    """The step that the gaps were rounded to, or 0 if no gap repeats or they lie on no grid."""
    if not gaps.max():
        return 0.0
    # Differences of large stamps carry floating-point noise, which must not count as a step.
    values = np.sort(np.r_[0.0, gaps])
    steps = np.diff(values)
    distinct = steps > 1e-6 * gaps.mean()
    if distinct.all():
        return 0.0
    for parts in range(1, 101):
        tick = steps[distinct].min() / parts
        if (abs(gaps / tick - np.round(gaps / tick)) < 0.01).all():
            return float(tick)
    return 0.0


def _from_log(
    log: pd.DataFrame, start: str | int, unit: str, hours: Hours | None, windows: Periods | None
) -> Record:
    stamps, start, visits, clock, notes = split_log(log, start, unit, hours, windows)
    tick = log.attrs.get("resolution")
    if clock.origin is not None and isinstance(tick, numbers.Real):
        tick = clock.tick(float(tick))
    periods, origins = [np.diff(part) for part in stamps], np.array([part[0] for part in stamps])
    timed = visits if visits[["arrival", "start"]].notna().any(axis=None) else None
    return Record(periods, start, origins, clock, tick, notes, _pools(start, periods), timed)


def _pools(start: str | int, periods: list[np.ndarray]) -> bool:
    return start == "unknown" and len(periods) >= FEWEST_PERIODS
