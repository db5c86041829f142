"""The figures of planning: a forecast, a plan, a fitted profile, a backtest and the checks."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from qlib import plots
from qlib._core.errors import QlibError, share
from qlib._core.fit import Fit, expect
from qlib.planning._data import laws

BLUE, VERMILION, GREEN, _, _, SKY, GREY = plots.COLOURS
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


def plot_forecast(forecast: xr.Dataset) -> Figure:
    """Draw the calls to expect from a `forecast` or `scenario`: their median and 90% range."""
    arrivals = forecast.get("arrivals") if isinstance(forecast, xr.Dataset) else None
    if arrivals is None or arrivals.dims != ("draw", "time") or not arrivals.size:
        raise QlibError(
            "This needs the result of qlib.planning.forecast or scenario, with dims (draw, time)."
        )
    figure, (ax,) = plots.panels(1, height=2.9)
    edges = _day_axis(ax, forecast.get_index("time").to_series())
    low, middle, high = np.quantile(arrivals, [0.05, 0.5, 0.95], axis=0)
    ax.stairs(high, edges, baseline=low, fill=True, color=BLUE, alpha=0.2, linewidth=0)
    ax.stairs(middle, edges, baseline=None, color=BLUE, linewidth=1.4)
    ax.set(title="The calls to expect, with a 90% range", ylabel="calls per interval")
    ax.set_ylim(bottom=0)
    return figure


def plot_long_run(result: xr.Dataset, probability: float = 0.9) -> Figure:
    """Draw each team's chance from `staff_long_run`, beside the `probability` that was asked."""
    if not isinstance(result, xr.Dataset) or not {"needed", "chance"} <= set(result):
        raise QlibError("This needs the result of qlib.planning.staff_long_run.")
    share("probability", probability)
    agents, needed = result["agents"].to_numpy(), result["needed"].item()
    figure, (ax,) = plots.panels(1, height=2.3)
    ax.bar(agents, result["chance"], color=[BLUE if team == needed else GREY for team in agents])
    ax.axhline(probability, color="black", linestyle="--", linewidth=1)
    ax.set(title="Enough agents bring the chance up to the dashed line", xlabel="agents")
    ax.set(xticks=agents, ylabel="chance of meeting the target", ylim=(0, 1))
    return figure


def plot_plan(plan: pd.DataFrame) -> Figure:
    """Draw a plan from `staff`, or some rows of one: the calls above, the agents below."""
    needed = {"time", "calls", "calls_lower", "calls_upper", "agents", "scheduled", "erlang_a"}
    if not isinstance(plan, pd.DataFrame) or not needed <= set(plan) or plan.empty:
        raise QlibError("This needs the result of qlib.planning.staff, with at least one row.")
    figure, (top, bottom) = plt.subplots(
        2, 1, figsize=(8.4, 5.0), height_ratios=(2, 3), sharex=True, layout="constrained"
    )
    _day_axis(top, plan["time"])
    edges = _day_axis(bottom, plan["time"])
    band = {"fill": True, "alpha": 0.25, "linewidth": 0}
    top.stairs(
        plan["calls_upper"],
        edges,
        baseline=plan["calls_lower"],
        color=GREY,
        label="90% range",
        **band,
    )
    top.stairs(plan["calls"], edges, baseline=None, color="black", label="expected")
    top.set(title="The calls to expect", ylabel="calls per interval", xlabel="")
    bottom.stairs(plan["agents"], edges, color=BLUE, **band)
    lines = [
        ("agents", "our plan", BLUE, "-"),
        ("erlang_c", "Erlang C", VERMILION, "--"),
        ("erlang_a", "Erlang A", GREEN, ":"),
    ]
    if (plan["scheduled"] != plan["agents"]).any():
        lines.insert(0, ("scheduled", "to schedule, with shrinkage", GREY, "-"))
    for name, label, colour, style in lines:
        width = 1.6 if name == "agents" else 1.1
        bottom.stairs(
            plan[name], edges, baseline=None, color=colour, ls=style, lw=width, label=label
        )
    bottom.set(title="The agents needed, beside the calculators' answers", ylabel="agents")
    bottom.yaxis.set_major_locator(MaxNLocator(integer=True))
    for ax in (top, bottom):
        ax.set_ylim(0, ax.get_ylim()[1] * 1.15)
        ax.legend(loc="upper right", ncols=4, borderaxespad=0)
    return figure


def plot_profile(fit: Fit) -> Figure:
    """Draw a fit's three parts: the weekdays' profiles, the day levels, and surges and lulls."""
    fit = expect(fit, "planning")
    figure, axes = plt.subplot_mosaic("PL;SS", figsize=(8.4, 5.6), layout="constrained")
    days, labels = pd.DatetimeIndex(fit.data["day"]), fit.data["interval"].to_numpy()
    rate = fit["arrival_rate"].mean(("chain", "draw"))
    for weekday in np.unique(days.day_of_week):
        name, style = rate["weekday"].item(weekday), "-" if weekday % 2 else "--"
        axes["P"].plot(rate[weekday], style, color=plots.COLOURS[weekday], lw=1.2, label=name)
    ticks = np.arange(0, len(labels), -(-len(labels) // 5))
    axes["P"].set_xticks(ticks, labels[ticks])
    axes["P"].set(title="The profile: an ordinary day", xlabel="time of day")
    axes["P"].set(ylabel=f"calls {fit['arrival_rate'].attrs['units']}")
    axes["P"].set_ylim(0, 1.3 * float(rate.max()))
    axes["P"].legend(ncols=4, fontsize=8, columnspacing=0.8, handlelength=1.6, loc="upper right")

    # The profile and the levels share a factor that the data do not fix; this takes it out.
    levels = fit["day_level"] / fit["day_level"].mean("day")
    low, middle, high = levels.quantile([0.05, 0.5, 0.95], ("chain", "draw")).to_numpy()
    axes["L"].errorbar(days, middle, [middle - low, high - middle], fmt="o", ms=3, color=BLUE)
    axes["L"].axhline(1, color=GREY, linewidth=0.8)
    axes["L"].set(title="The level: how busy each day was", ylabel="factor, with 90% range")
    marks = pd.date_range(days[0], days[-1], freq=f"{(days[-1] - days[0]).days // 4 + 1}D")
    axes["L"].set_xticks(marks, marks.strftime("%d %b"))
    axes["L"].set_xlabel("day")
    _states(axes["S"], fit, days)
    return figure


def _states(ax: Axes, fit: Fit, days: pd.DatetimeIndex) -> None:
    chances, labels = fit.latent["state_probability"], fit.data["interval"].to_numpy()
    closed = chances.isnull().any("state").to_numpy().T
    ax.imshow(closed, cmap=ListedColormap(["white", "0.88"]), vmin=0, vmax=1, aspect="auto")
    key = [Patch(color="0.88", label="closed or\nnear-empty")] if closed.any() else []
    for state, colour in list(
        zip(chances["state"].to_numpy()[1:], (VERMILION, BLUE), strict=False)
    ):
        strength = chances.sel(state=state).fillna(0).clip(0, 1).to_numpy().T
        ax.imshow(strength, cmap=ListedColormap([colour]), alpha=strength, aspect="auto")
        key.append(Patch(color=colour, label=state))
    rows = np.arange(0, len(labels), -(-len(labels) // 6))
    columns = np.arange(0, len(days), -(-len(days) // _MOST_LABELS))
    ax.set_yticks(rows - 0.5, labels[rows])
    ax.set_xticks(columns, days[columns].strftime("%a\n%d %b"))
    ax.set(title="The hidden state: the deeper the colour, the surer", ylabel="time of day")
    ax.legend(handles=key, loc="upper left", bbox_to_anchor=(1, 1))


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
