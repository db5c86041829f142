"""Figures of the states, the profile and the checks. matplotlib is imported only to draw one."""

import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from qlib._core.errors import QlibError, one_of
from qlib._core.fit import Fit, expect
from qlib._time.clock import Clock
from qlib.modulated._hidden import observed_moments, state_probabilities
from qlib.modulated._profile import UNOBSERVED, WEEKDAYS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap
    from matplotlib.figure import Figure

_CELLS_PER_HOUR = 6
_FEWEST_DAYS = 3


def plot_states(fit: Fit, *, kind: str = "auto", draws: int = 20) -> "Figure":
    """Draw the hidden state through time.

    Args:
        kind: "calendar" for the likeliest state by day and hour; "path" for the chance of each
            state, with unobserved time left out; "auto" for a calendar given three days or more.
        draws: How many posterior draws to average over.
    """
    import matplotlib.pyplot as plt
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    one_of("kind", kind, ("auto", "calendar", "path"))
    states = expect(fit, "modulated").posterior.sizes["state"]
    moments = observed_moments(fit, 1500)
    dated = isinstance(moments, pd.DatetimeIndex)
    if kind == "calendar" and not dated:
        raise QlibError('A calendar needs a log with dates. Use kind="path".')
    if kind == "auto" and dated and len(set(pd.DatetimeIndex(moments).date)) >= _FEWEST_DAYS:
        kind = "calendar"
    figure, ax = plt.subplots(figsize=(8.4, 3.2))
    shades = ListedColormap(plt.get_cmap("Blues")(np.linspace(0.25, 1, states)))
    if kind == "calendar":
        _draw_calendar(ax, fit, shades, draws)
    else:
        _draw_path(ax, state_probabilities(fit, moments, draws=draws), shades)
    key = [Patch(color=shades(k), label=f"state {k + 1}") for k in range(states)]
    ax.legend(
        handles=key, title="busiest first", loc="upper left", bbox_to_anchor=(1, 1), reverse=True
    )
    return figure


def plot_profile(fit: Fit) -> "Figure":
    """Draw the daily profile with its 90% band, once for each group of like weekdays."""
    import matplotlib.pyplot as plt

    from qlib.plots import COLOURS

    if "profile" not in expect(fit, "modulated").posterior:
        raise QlibError("This fit has no daily profile. Fit with profile=True.")
    week = fit.data["week"].to_numpy()
    quantiles = fit["profile"].quantile([0.05, 0.5, 0.95], ["chain", "draw"]).to_numpy()
    groups: dict[tuple[int, ...], list[str]] = {}
    for name, cells in zip(WEEKDAYS, week, strict=True):
        if (cells != UNOBSERVED).any():
            groups.setdefault(tuple(cells), []).append(name)
    figure, ax = plt.subplots(figsize=(8.4, 3))
    hours = np.linspace(0, 24, week.shape[1] + 1)
    for (cells, names), colour in zip(groups.items(), itertools.cycle(COLOURS)):
        low, middle, high = np.where(np.array(cells) == UNOBSERVED, np.nan, quantiles[:, cells])
        label = "every day" if len(names) == len(WEEKDAYS) else ", ".join(names)
        ax.stairs(high, hours, baseline=low, fill=True, color=colour, alpha=0.25, linewidth=0)
        ax.stairs(middle, hours, baseline=None, color=colour, label=label)
    ax.set(title="The daily profile that the hidden states multiply", ylim=(0, None))
    ax.set(xlabel="hour of the day", ylabel="arrival rate over its mean", xticks=range(0, 25, 4))
    ax.legend(title="90% bands", loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def residual_figure(shares: Mapping[str, np.ndarray], bounds: Mapping[str, float]) -> "Figure":
    """For each kind of duration, how far the share of endings seen runs ahead of that expected."""
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(
        1, len(shares), figsize=(8.4, 3), sharey=True, squeeze=False, layout="constrained"
    )
    for ax, (name, expected) in zip(axes[0], shares.items(), strict=True):
        seen = (np.arange(len(expected)) + 0.5) / len(expected)
        every = max(1, len(expected) // 500)
        ax.axhspan(-bounds[name], bounds[name], color="0.88")
        ax.axhline(0, color="black", linewidth=1)
        ax.plot(expected[::every], (seen - expected)[::every])
        ax.set(title=name, xlabel="share expected, shortest first", xlim=(0, 1))
    axes[0, 0].set(ylabel="share seen less share expected")
    figure.suptitle("In the grey band, a departure from the model is too small or unsure to count")
    return figure


def _draw_calendar(ax: "Axes", fit: Fit, shades: "Colormap", draws: int) -> None:
    """The likeliest state in each ten minutes of the wall clock, with a column for each day."""
    clock = Clock.from_json(fit.info["clock"])
    span = pd.DatetimeIndex(clock.times(fit.data["time"].to_numpy()[[0, -1]])).tz_localize(None)
    # A period that closes at midnight does not open another day.
    edges = pd.date_range(span[0].floor("D"), span[1].ceil("D"))
    cells = 24 * _CELLS_PER_HOUR
    moments = pd.date_range(edges[0], edges[-1], periods=cells * (len(edges) - 1) + 1)[:-1]
    chances = state_probabilities(fit, moments, draws=draws).to_numpy()
    likeliest = np.where(np.isnan(chances[:, 0]), np.nan, chances.argmax(axis=1))
    hours = np.linspace(0, 24, cells + 1)
    ax.pcolormesh(
        edges, hours, likeliest.reshape(-1, cells).T, cmap=shades, vmin=0, vmax=shades.N - 1
    )
    ax.set(title="The likeliest hidden state through time; white was not observed")
    ax.set(xlabel="day", ylabel="hour of the day", yticks=range(0, 25, 4), ylim=(24, 0))


def _draw_path(ax: "Axes", path: pd.DataFrame, shades: "Colormap") -> None:
    """The chance of each state, over the observed time laid end to end."""
    ax.stackplot(range(len(path)), path.T, colors=shades(np.arange(shades.N)), linewidth=0)
    ticks = np.linspace(0, len(path) - 1, 7).astype(int)
    marks = path.index[ticks]
    if isinstance(marks, pd.DatetimeIndex):
        ax.set_xticks(ticks, marks.strftime("%d %b\n%H:%M"))
    else:
        ax.set_xticks(ticks, [f"{mark:,.0f}" if mark >= 100 else f"{mark:.3g}" for mark in marks])
    ax.set(title="The chance of each hidden state through time", ylabel="probability")
    ax.set(xlabel="time, with unobserved stretches left out", xlim=(0, len(path) - 1), ylim=(0, 1))
