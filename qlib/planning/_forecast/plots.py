"""The figures of a forecast and of its fit."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from qlib import plots
from qlib._core.errors import QlibError
from qlib._core.fit import Fit, expect
from qlib.planning._plots import _day_axis

BLUE, VERMILION, GREEN, _, _, SKY, GREY = plots.COLOURS
_MOST_LABELS = 10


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
