"""The figures of a backtest and of the checks."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from qlib import plots
from qlib.planning._data import laws
from qlib.planning._plots import _day_axis

BLUE, VERMILION, GREEN, _, _, SKY, GREY = plots.COLOURS


def backtest(intervals: pd.DataFrame, level: float) -> Figure:
    figure, (ax,) = plots.panels(1, height=3.0)
    edges, calls = _day_axis(ax, intervals["time"]), intervals["calls"].to_numpy()
    low, high = intervals["lower"].to_numpy(), intervals["upper"].to_numpy()
    label = f"{level:.0%} range forecast"
    ax.stairs(high, edges, baseline=low, fill=True, color=SKY, alpha=0.5, lw=0, label=label)
    inside, middles = (low <= calls) & (calls <= high), edges[:-1] + 0.5
    ax.plot(middles[inside], calls[inside], ".", color="black", ms=3.5, label="calls, inside it")
    ax.plot(middles[~inside], calls[~inside], "x", color=VERMILION, ms=4.5, label="outside it")
    ax.set_title(
        f"On days that the fit never saw, the range held {inside.mean():.0%} of the counts"
    )
    ax.set(ylabel="calls per interval", ylim=(0, ax.get_ylim()[1] * 1.12))
    ax.legend(loc="upper right", ncols=3, borderaxespad=0)
    return figure


def checks(evidence: dict[str, Any]) -> Figure:
    painters: dict[str, list[Any]] = {
        "counts": [_counts],
        "gaps": [_gaps],
        "service": [_service],
        "patience": [_patience],
        "replay": [_replayed_waits, _replayed_losses],
    }
    jobs = [(paint, data) for name, data in evidence.items() for paint in painters[name]]
    figure, axes = plots.panels(len(jobs), height=2.6)
    for ax, (paint, data) in zip(axes, jobs, strict=True):
        paint(ax, data)
        if ax.get_legend_handles_labels()[0]:
            ax.legend(fontsize=8, handlelength=1.5)
    return figure


def _counts(ax: Axes, residuals: tuple[np.ndarray, np.ndarray]) -> None:
    for values, label, colour in zip(
        residuals, ("ours", "Poisson"), (BLUE, VERMILION), strict=True
    ):
        ax.hist(
            values,
            10,
            range=(0, 1),
            density=True,
            histtype="step",
            color=colour,
            lw=1.4,
            label=label,
        )
    ax.axhline(1, color="black", linestyle="--", linewidth=0.8)
    ax.set(title="Counts: flat is right", xlabel="place in the model's range", ylabel="density")
    ax.set_ylim(0, ax.get_ylim()[1] * 1.35)


def _gaps(ax: Axes, residuals: np.ndarray) -> None:
    levels = (np.arange(min(200, len(residuals))) + 0.5) / min(200, len(residuals))
    ax.plot(-np.log1p(-levels), np.quantile(residuals, levels), ".", color=BLUE, ms=4)
    ax.axline((0, 0), slope=1, color="black", linestyle="--", linewidth=0.8)
    ax.set(title="Gaps: on the line is random", xlabel="random arrivals (mean gaps)")
    ax.set_ylabel("the log (mean gaps)")


def _service(ax: Axes, seen: laws.Durations) -> None:
    times = np.linspace(0, np.quantile(seen.service, 0.95), 200)
    longer = 1 - np.searchsorted(np.sort(seen.service), times, side="right") / len(seen.service)
    ax.plot(times, longer, color="black", label="the log")
    rivals = laws.service_laws(seen).items()
    for (name, law), colour, style in zip(rivals, (VERMILION, GREEN), ("--", ":"), strict=True):
        ax.plot(times, law.sf(times), style, color=colour, label=name)
    ax.set(title="How long calls last", xlabel="handling time (s)", ylabel="share lasting longer")


def _patience(ax: Axes, seen: laws.Durations) -> None:
    times, holding = laws.kaplan_meier(seen)
    shown = times <= np.quantile(seen.wait[seen.abandoned], 0.98)
    times, holding = np.r_[0, times[shown]], np.r_[1, holding[shown]]
    ax.step(times, holding, where="post", color="black", label="Kaplan-Meier")
    steady = np.exp(-times * seen.abandoned.sum() / seen.wait.sum())
    ax.plot(times, steady, "--", color=VERMILION, label="exponential")
    ax.set(title="How long callers hold on", xlabel="wait (s)", ylabel="share still willing")


def _replayed(ax: Axes, observed: pd.Series, replayed: pd.Series, title: str, unit: str) -> None:
    top = 1.1 * max(observed.max(), replayed.max()) or 1.0
    ax.fill_between(
        [0, top], [0, 0.75 * top], [0, 1.25 * top], color="0.9", label="within a quarter"
    )
    ax.plot(observed, replayed, "o", color=BLUE, ms=4, label="a day")
    ax.set(title=title, xlabel=f"the log ({unit})", ylabel=f"the replay ({unit})")
    ax.set(xlim=(0, top), ylim=(0, 1.25 * top))


def _replayed_waits(ax: Axes, days: pd.DataFrame) -> None:
    pair = days["observed_mean_wait_seconds"], days["replayed_mean_wait_seconds"]
    _replayed(ax, *pair, "Replay: mean wait", "s")


def _replayed_losses(ax: Axes, days: pd.DataFrame) -> None:
    pair = 100 * days["observed_abandonment"], 100 * days["replayed_abandonment"]
    _replayed(ax, *pair, "Replay: hang-ups", "%")


def horizons(table: pd.DataFrame, level: float) -> Figure:
    """`Backtest.horizons`: each forecaster's loss at both scales, and the cover of our ranges."""
    figure, (*losses, cover) = plots.panels(3, height=2.6)
    scales = {"interval": "Intervals", "day": "Daily totals"}
    for ax, (scale, title), style in zip(losses, scales.items(), ("o-", "s--"), strict=True):
        scores = table.loc[scale]
        by_name = scores["loss"].groupby("forecaster", sort=False)
        for (name, loss), colour in zip(by_name, (BLUE, VERMILION, GREEN), strict=True):
            ax.plot(loss.droplevel("forecaster"), "o-", color=colour, ms=4, label=name)
        ax.set(title=f"{title}: lower is better", ylabel="pinball loss (calls)")
        ax.set_ylim(bottom=0)
        ours = scores["coverage"].xs("qlib", level="forecaster")
        cover.plot(100 * ours, style, color=BLUE, ms=4, label=title.lower())
    cover.axhline(100 * level, color="black", linestyle=":", linewidth=1)
    cover.set(title=f"Held by {level:.0%} ranges", ylabel="share held (%)", ylim=(0, 103))
    for ax in (*losses, cover):
        ax.set_xlabel("open days ahead")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    for ax in (losses[0], cover):
        ax.legend(fontsize=8, loc="lower right")
    return figure
