"""The look and the strokes that `qlib.plots` offers, and the figure of a posterior."""

import math
from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import ndimage

from qlib._core.errors import one_of

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#666666")
"""Blue, vermilion, green, purple, orange and sky blue (Okabe and Ito's palette), and grey."""


def use_style() -> None:
    """Set matplotlib to the look of the lessons and reports."""
    plt.style.use(
        {
            "axes.prop_cycle": plt.cycler(color=COLOURS),
            "axes.spines.right": False,
            "axes.spines.top": False,
            "axes.titlelocation": "left",
            "axes.titlesize": 10.5,
            "date.converter": "concise",
            "figure.constrained_layout.use": True,
            "figure.dpi": 90,
            "figure.figsize": (8.4, 3.2),
            "figure.titlesize": 11.5,
            "font.size": 9.5,
            "legend.frameon": False,
        }
    )


def literal(label: Any) -> str:
    """A user's label, made safe from matplotlib's reading of dollar signs as formulas."""
    return str(label).replace("$", r"\$")


def panels(count: int, columns: int = 3, height: float = 2.5) -> tuple[Figure, list[Axes]]:
    """A page-wide figure of `count` panels, in rows of at most `columns`."""
    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows)
    figure = plt.figure(figsize=(8.4, height * rows + 0.3), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def headline(figure: Figure, text: str) -> None:
    """Say above a figure what to see in it."""
    figure.suptitle(text, x=0.01, ha="left")


def density(ax: Axes, draws: Any, label: str | None = None, colour: str = COLOURS[0]) -> None:
    """Draw a lightly smoothed histogram of draws."""
    values = np.ravel(draws)
    values = values[np.isfinite(values)]
    if not len(values):
        return
    low, high = np.quantile(values, [0.001, 0.999])
    if high - low <= 1e-12 * abs(high):
        ax.axvline(low, color=colour, label=label)
        return
    heights, edges = np.histogram(values, 80, (low, high), density=True)
    centres, smooth = (edges[1:] + edges[:-1]) / 2, ndimage.gaussian_filter1d(heights, 2.0)
    ax.plot(centres, smooth, color=colour, label=label)
    ax.fill_between(centres, smooth, color=colour, alpha=0.18, linewidth=0)
    ax.set_ylabel("posterior density")
    ax.set_yticks([])


def band(
    ax: Axes,
    x: Any,
    draws: Any,
    label: str | None = None,
    colour: str = COLOURS[0],
    level: float = 0.9,
) -> None:
    """Draw the median of draws of shape (draw, len(x)), inside their central interval."""
    low, middle, high = np.nanquantile(draws, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
    ax.fill_between(x, low, high, color=colour, alpha=0.2, linewidth=0)
    ax.plot(x, middle, color=colour, label=label)


def mark_truth(ax: Axes, values: Any, *, horizontal: bool = False) -> None:
    """Mark known values with dashed black lines."""
    line = ax.axhline if horizontal else ax.axvline
    for index, value in enumerate(np.ravel(values)):
        label = "true value" if index == 0 else None
        line(value, color="black", linestyle="--", linewidth=1, label=label)


def posterior_figure(
    posterior: xr.Dataset,
    groups: Mapping[str, Mapping[str, np.ndarray]],
    truth: Mapping[str, Any],
    kind: str,
) -> Figure:
    """A panel for each variable in `groups`, which holds its entries' draws (chain, draw)."""
    traces = one_of("kind", kind, ("density", "trace")) == "trace"
    figure, axes = panels(len(groups))
    for ax, (name, scalars) in zip(axes, groups.items(), strict=True):
        for index, (label, draws) in enumerate(scalars.items()):
            colour = COLOURS[index % len(COLOURS)]
            entry = literal(label[len(name) + 1 : -1]) if len(scalars) > 1 else None
            if traces:
                step = max(1, draws.shape[1] // 500)
                steps = np.arange(draws.shape[1])[::step]
                lines = ax.plot(steps, draws[:, ::step].T, color=colour, linewidth=0.4, alpha=0.6)
                lines[0].set_label(entry)
            else:
                density(ax, draws, entry, colour)
        if name in truth:
            mark_truth(ax, truth[name], horizontal=traces)
        units = posterior[name].attrs.get("units")
        axis = name.replace("_", " ") + (f" ({units})" if units else "")
        ax.set(**({"xlabel": "draw", "ylabel": axis} if traces else {"xlabel": axis}))
        ax.locator_params(axis="x", nbins=5)
        if 0 < len(ax.get_legend_handles_labels()[0]) <= len(COLOURS) + 1:
            dims = [str(dim) for dim in posterior[name].dims if dim not in ("chain", "draw")]
            title = ", ".join(dims).replace("_", " ") if len(scalars) > 1 else None
            ax.legend(title=title, fontsize=8, title_fontsize=8, handlelength=1.2)
    headline(
        figure,
        "Chains that have mixed overlap in flat bands"
        if traces
        else "What the data say: the narrower the curve, the surer the value",
    )
    return figure
