"""Pictures of a fitted network: its loads, its past queues, and its stays beside the log's."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from qlib import plots


def loads(table: pd.DataFrame) -> Figure:
    """A bar for each station in the table of `utilisation`, with its interval."""
    names = [plots.literal(name) for name in table.index]
    figure, ax = plt.subplots(figsize=(8.4, 1 + min(0.35 * len(table), 2 + 0.18 * len(table))))
    ax.barh(names, 100 * table["mean"], 0.6, alpha=0.5)
    ax.hlines(names, 100 * table["lower"], 100 * table["upper"], color="black")
    ax.axvline(100, color="0.5", linestyle=":")
    ax.set(xlabel="work offered, as a share of capacity (%)", ylabel="station")
    ax.set_title("Queues grow quickly as a station nears 100%")
    ax.invert_yaxis()
    return figure


def routes(shares: pd.DataFrame) -> Figure:
    """The share of each row's tasks that go on to each column, for networks too large to draw."""
    height = 2.6 + 0.19 * len(shares)
    figure, ax = plt.subplots(figsize=(8.4, height))
    image = ax.imshow(100 * shares.where(shares > 0), "Blues", vmin=-10, vmax=100, aspect="auto")
    figure.colorbar(image, label="share of the row's tasks (%)").ax.set_ylim(0, 100)
    ax.set_xticks(range(shares.shape[1]), map(plots.literal, shares.columns), rotation=90)
    ax.set_yticks(range(len(shares)), map(plots.literal, shares.index))
    ax.tick_params(labelsize=8)
    ax.grid(False)
    ax.set(xlabel="to", ylabel="from", title="Where tasks go next; white is no route")
    return figure


def queues(present: xr.DataArray, time_label: str) -> Figure:
    """A panel for each station in the draws of `queue_lengths`."""
    stations = present.indexes["station"]
    size = (8.4, 1 + 1.1 * len(stations))
    figure, axes = plt.subplots(
        len(stations), sharex=True, sharey=True, squeeze=False, figsize=size
    )
    for ax, station in zip(axes[:, 0], stations, strict=True):
        plots.band(ax, present.indexes["time"], present.sel(station=station))
        ax.set(title=f"station {plots.literal(station)}", ylabel="tasks")
        ax.yaxis.get_major_locator().set_params(integer=True)
    ax.set_xlabel(plots.literal(time_label))
    plots.headline(figure, "The likely number at each station, with its 90% range")
    return figure


def replayed_stays(
    levels: np.ndarray, logged: np.ndarray, replayed: np.ndarray, word: str
) -> Figure:
    """The quantiles of the logged stays (level,), over those of the replays (draw, level)."""
    figure, ax = plt.subplots()
    plots.band(ax, 100 * levels, replayed, "replays of the model (90% range)")
    ax.plot(100 * levels, logged, color="black", label="the log")
    ax.set(xlabel="share of tasks (%)", ylabel=f"left within ({word}s)")
    ax.set_title("The black line should stay near the band")
    ax.legend()
    return figure
