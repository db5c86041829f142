"""The figures behind `Prediction.plot`, `Decision.plot` and `Check.plot`."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from qlib import plots
from qlib._core.errors import QlibError
from qlib._core.fit import Fit
from qlib.discrete._predictive import predictive

if TYPE_CHECKING:
    from qlib.discrete._prediction import Prediction

_BLUE, _RED, _GREEN = plots.COLOURS[:3]


def prediction_figure(prediction: "Prediction") -> Figure:
    """Occupancy, wait and delay side by side."""
    if not len(prediction.wait):
        raise QlibError("No draw is stable, so there is nothing to draw. Add servers.")
    figure, axes = plots.panels(3)
    labels = {
        "occupancy": "customers present",
        "wait": "wait (slots)",
        "delay": "wait and service (slots)",
    }
    for ax, (name, label) in zip(axes, labels.items(), strict=True):
        pmf = getattr(prediction, name)
        shown = pmf[: max(int(np.searchsorted(pmf.cumsum(), 0.98)) + 1, 6)]
        ax.stairs(shown, np.arange(len(shown) + 1) - 0.5, fill=True, color=_BLUE)
        ax.set(xlabel=label, ylabel="probability")
        ax.set_title(f"{max(1 - shown.sum(), 0):.1%} lies further right", fontsize=9)
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    plots.headline(
        figure,
        f"What to expect with {_servers(prediction.servers)} if the queue is stable "
        f"(unstable draws: {prediction.unstable:,} of {len(prediction.by_draw):,})",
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


def check_figure(fit: Fit, table: pd.DataFrame, overdispersed: bool) -> Figure:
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
    verdict = "vary more than" if overdispersed else "vary no more than"
    plots.headline(figure, f"The counts {verdict} the model allows")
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
