"""The axis of opening hours that the figures of planning share."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

_MOST_LABELS = 10


def _day_axis(ax: Axes, times: pd.Series) -> np.ndarray:
    """Lay intervals side by side without the nights, label the axis, and return their edges."""
    stamps = pd.DatetimeIndex(times)
    gaps = np.diff(stamps.to_numpy())
    unbroken = len(stamps) < 2 or (gaps == gaps.min()).all()
    if unbroken and stamps[-1] - stamps[0] < pd.Timedelta(days=1):
        marks = np.arange(0, len(stamps), -(-len(stamps) // _MOST_LABELS))
        ax.set_xticks(marks, stamps[marks].strftime("%H:%M"))
        ax.set_xlabel(f"time of day, {stamps[0]:%A %d %B %Y}")
    else:
        firsts = np.unique(stamps.normalize(), return_index=True)[1]
        for first in firsts[1:] if len(firsts) <= 31 else ():
            ax.axvline(first, color="0.85", linewidth=0.8, zorder=0)
        ticks, labels = list[float](), list[str]()
        for first, end in zip(firsts, np.r_[firsts[1:], len(stamps)], strict=True):
            if not ticks or (first + end) / 2 - ticks[-1] > len(stamps) / (_MOST_LABELS + 3):
                ticks.append((first + end) / 2)
                labels.append(stamps[first].strftime("%a\n%d %b"))
        ax.set_xticks(ticks, labels)
        ax.tick_params(axis="x", length=0)
        ax.set_xlabel("opening hours of each day")
    ax.set_xlim(0, len(stamps))
    return np.arange(len(stamps) + 1)
