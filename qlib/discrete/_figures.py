"""The figures behind `Prediction.plot`, `Decision.plot`, `Check.plot` and the slots report."""

from collections.abc import Mapping

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from qlib import plots
from qlib._core.fit import Fit
from qlib._time.units import UNITS
from qlib.discrete._data.grid import rounded_length
from qlib.discrete._data.history import History
from qlib.discrete._predictive import predictive

_BLUE, _RED, _GREEN = plots.COLOURS[:3]
_MOST_POINTS = 500


def prediction_figure(
    laws: Mapping[str, np.ndarray], servers: int, unstable: int, draws: int
) -> Figure:
    """The pmfs of occupancy, wait and delay, side by side."""
    figure, axes = plots.panels(3)
    labels = {
        "occupancy": "customers present",
        "wait": "wait (slots)",
        "delay": "wait and service (slots)",
    }
    for ax, (name, label) in zip(axes, labels.items(), strict=True):
        pmf = laws[name]
        shown = pmf[: max(int(np.searchsorted(pmf.cumsum(), 0.98)) + 1, 6)]
        ax.stairs(shown, np.arange(len(shown) + 1) - 0.5, fill=True, color=_BLUE)
        ax.set(xlabel=label, ylabel="probability")
        ax.set_title(f"{max(1 - shown.sum(), 0):.1%} lies further right", fontsize=9)
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    plots.headline(
        figure,
        f"What to expect with {_servers(servers)} if the queue is stable "
        f"(unstable draws: {unstable:,} of {draws:,})",
    )
    return figure


def decision_figure(best: int, table: pd.DataFrame, target: tuple[float, float] | None) -> Figure:
    """The penalty, or the share on time, against servers; beside it, the chances."""
    figure, (curve, chances) = plots.panels(2, height=3.0)
    servers = table.index
    curve.fill_between(
        servers, table["lower"], table["upper"], color=_BLUE, alpha=0.2, lw=0, label="90% interval"
    )
    if target is None:
        curve.plot(servers, table["penalty"], "o-", color=_BLUE, markersize=4, label="expected")
        curve.plot(servers, table["server_cost"], color=_GREEN, label="servers alone")
        curve.set_ylabel("penalty per slot")
        # Unstable queues cost so much that they would flatten the rest of the curve.
        curve.set_ylim(0, min(1.05 * table["upper"].max(), 2.5 * table["penalty"].min()))
        title = f"The expected penalty is least with {_servers(best)}"
    else:
        curve.plot(servers, table["share"], "o-", color=_BLUE, markersize=4, label="expected")
        curve.axhline(target[0], color=_RED, linewidth=1, label="target")
        curve.set_ylabel("customers on time")
        curve.yaxis.set_major_formatter(PercentFormatter(1))
        chances.plot(servers, table["probability"], "o-", markersize=4, label="target is met")
        chances.axhline(target[1], color=_RED, linewidth=1, label="certainty wanted")
        title = f"The fewest servers that meet the target surely enough: {best:,}"
    chances.plot(servers, table["p_stable"], "s:", color=_GREEN, ms=3, label="queue is stable")
    chances.set(ylabel="posterior probability", ylim=(-0.03, 1.03))
    for ax in (curve, chances):
        ax.axvline(best, color="0.4", linewidth=1, linestyle=":")
        ax.set_xlabel("servers")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.legend(fontsize=8, loc="best" if ax is curve else "lower right")
    plots.headline(figure, title)
    return figure


def check_figure(fit: Fit, table: pd.DataFrame, failures: set[str]) -> Figure:
    """The counts seen over those predicted, and each statistic over its replicates."""
    figure, (histogram, statistics) = plots.panels(2, height=2.8)
    _counts(histogram, fit)
    rows = np.arange(len(table))
    statistics.hlines(rows, table["lower"], table["upper"], _RED, lw=7, label="model (90%)")
    statistics.plot(table["observed"], rows, "o", color=_BLUE, label="seen")
    labels = [name.replace(" of ", " of\n") for name in table.index]
    statistics.set_yticks(rows, labels, fontsize=8)
    statistics.set(xlabel="variability", ylim=(len(table) - 0.4, -0.9))
    if len(table) and table["observed"].max() > 10 and table.iloc[:, :2].min(axis=None) > 0:
        statistics.set_xscale("log")
        statistics.xaxis.set_major_formatter("{x:g}")
    statistics.legend(fontsize=8, ncols=2, loc="upper right")
    verdict = "vary more than" if "bursts" in failures else "vary no more than"
    verdict = "vary less than" if "even_arrivals" in failures else verdict
    plots.headline(figure, f"The counts {verdict} the model allows")
    return figure


def arrivals_figure(history: History, per_slot: float, period: str) -> Figure:
    """The arrival rate through the record and, if that spans days, by the hour of the day.

    Args:
        per_slot: The factor from a rate per slot to a rate per `period`, such as "hour".
    """
    clock, starts, step = history.clock, history.starts, history.slot * history.span
    assert starts is not None, "only a history made from a log has times"
    times, daily = clock.times(starts), False
    if clock.origin is not None:
        times = pd.DatetimeIndex(times).tz_localize(None)  # as the clock on the wall shows them
        day = UNITS["day"].seconds / clock.seconds
        daily = bool(step <= day / 4 and np.ptp(starts) >= 2 * day)
    rates = pd.Series(history.counts * per_slot / history.span, times)
    # Pooling neighbours keeps a long record readable, and the line breaks where nothing was seen.
    pool = len(rates) // _MOST_POINTS + 1
    groups = np.round((starts - starts[0]) / step).astype(int) // pool
    pooled = rates.rename_axis("start").reset_index(name="rate").groupby(groups).mean()
    breaks = pooled.index[1:][np.diff(pooled.index) > 1] - 1
    pooled = pooled.reindex(pooled.index.union(breaks))

    widths = [2, 1] if daily else [1]
    figure, (axes,) = plt.subplots(1, len(widths), squeeze=False, width_ratios=widths)
    label = f"arrivals per {period}"
    axes[0].plot(pooled["start"], pooled["rate"], ".-", linewidth=0.7, markersize=1.5)
    axes[0].set(xlabel="time", ylabel=label)
    axes[0].set_title(f"Averaged over every {rounded_length(pool * step, clock)}")
    if daily:
        by_hour = rates.groupby(pd.DatetimeIndex(times).hour).mean()
        axes[1].bar(by_hour.index, by_hour, width=0.9, align="edge")
        axes[1].set(xlabel="hour of the day", ylabel=label, xticks=range(0, 25, 6))
        axes[1].set_title(f"Busiest from {by_hour.idxmax():02d}:00")
    for ax in axes:
        ax.axhline(rates.mean(), color=_RED, label="the steady rate that the model assumes")
        ax.set_ylim(bottom=0)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower left")
    return figure


def _servers(count: int) -> str:
    return f"{count:,} server{'s' * (count > 1)}"


def _counts(ax: Axes, fit: Fit) -> None:
    counts, span = fit.data["count"].to_numpy(), fit.info["span"]
    law = predictive(fit, "arrivals", slots=span)
    reach = 4 * np.sqrt(counts.mean() + 0.1)
    low = int(min(counts.min(), max(counts.mean() - reach, 0)))
    high = int(max(counts.max(), counts.mean() + reach))
    width = (high - low) // 40 + 1
    edges = np.arange(low, high + width + 1, width) - 0.5
    shares = np.histogram(counts, edges)[0] / len(counts)
    centres = edges[:-1] + width / 2
    ax.bar(centres, shares, 0.85 * width, color=_BLUE, label="seen")
    ax.plot(centres, np.diff(law.cdf(np.floor(edges))), "o-", color=_RED, ms=3, label="model")
    period = "slot" if span == 1 else "interval"
    ax.set(xlabel=f"arrivals in one {period}", ylabel=f"share of {period}s")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(fontsize=8)
