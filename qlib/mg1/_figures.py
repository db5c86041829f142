"""Figures of the unseen queue, and of the gaps beside the model's."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from qlib._core.errors import QlibError
from qlib._core.fit import Fit
from qlib.mg1._hidden import record_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BINS = 25
_MOST_POINTS = 400


def plot_queue(fit: Fit, histories: xr.Dataset) -> "Figure":
    """Draw the number waiting through time, from the `histories` that `reconstruct(fit)` gave."""
    from qlib import plots  # matplotlib is slow to import

    record = record_of(fit)
    if not isinstance(histories, xr.Dataset) or "queue_length" not in histories:
        raise QlibError("histories must be the result of qlib.mg1.reconstruct(fit).")
    figure, (ax,) = plots.panels(1, height=2.6)
    low, middle, high = np.quantile(histories["queue_length"], [0.05, 0.5, 0.95], axis=0)
    times, label = histories.get("clock_time", histories["time"]).to_numpy(), "time"
    if len(record.periods) > 1:
        # Closed time is left out, so the periods lie end to end.
        closes = np.cumsum([gaps.sum() for gaps in record.periods])
        times = np.linspace(0, closes[-1], len(times))
        label = f"time observed ({record.clock.word}s), with a grey line between periods"
        ax.vlines(closes[:-1], 0, max(1, high.max()), color="0.7", linewidth=0.6)
    ax.fill_between(times, low, high, alpha=0.25, linewidth=0, label="90% interval")
    ax.plot(times, middle, linewidth=1, label="median")
    ax.set(xlabel=label, ylabel="customers waiting", title="When the queue was probably longest")
    ax.locator_params("y", integer=True)
    ax.set_ylim(-0.1, 1.2 * max(1, high.max()))
    ax.legend(ncols=2, loc="upper right")
    return figure


def plot_gaps(gaps: np.ndarray, simulated: np.ndarray, unit_word: str) -> "Figure":
    """Draw the gaps' histogram and their pace, each beside those of simulated (record, gap)."""
    from qlib import plots

    figure, (left, right) = plots.panels(2, height=2.7)
    edges = np.linspace(0, np.quantile(gaps, 0.98), _BINS + 1)
    left.hist(gaps, edges.tolist(), color="0.8", label="data")
    counts = [np.histogram(row, edges)[0] for row in simulated]
    plots.band(left, (edges[1:] + edges[:-1]) / 2, counts, "model, with 90% band")
    left.set(xlabel=f"gap between departures ({unit_word}s)", ylabel="gaps")
    left.set_title("The bars should follow the band")
    left.legend()

    shown = np.linspace(0, len(gaps) - 1, min(len(gaps), _MOST_POINTS)).astype(int)
    plots.band(right, shown + 1, _lead(simulated)[:, shown])
    right.plot(shown + 1, _lead(gaps)[shown], color="black", linewidth=1, label="data")
    right.set(xlabel="departure", ylabel="customers ahead of an even pace")
    right.set_title("Steady demand stays mostly in the band")
    right.legend()
    return figure


def _lead(gaps: np.ndarray) -> np.ndarray:
    """How many customers ahead of an even pace a record is, at each departure."""
    pace = gaps.mean(axis=-1, keepdims=True)
    return np.cumsum(pace - gaps, axis=-1) / pace
