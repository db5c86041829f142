"""The figures of shifts: a roster over its need, and a schedule of the user's own."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from qlib import plots
from qlib._core.errors import QlibError
from qlib._time.dates import read_dates
from qlib.planning._plots import _day_axis

BLUE, VERMILION, GREEN, _, _, SKY, GREY = plots.COLOURS
_DAYS_SHOWN = pd.Timedelta(days=7)


def plot_roster(shifts: pd.DataFrame, plan: pd.DataFrame, days: Any) -> Figure:
    """Each shift as a band, stacked in order of starting, under the lines of need and cover."""
    dates, step = plan["time"].dt.normalize(), pd.Timedelta(seconds=plan.attrs["interval_seconds"])
    plan = plan[dates < dates.min() + _DAYS_SHOWN if days is None else dates.isin(read_dates(days))]
    if plan.empty:
        raise QlibError(f"The roster has no intervals on {days!r}. Choose from its own days.")
    figure, (ax,) = plots.panels(1, height=3.4)
    edges, below = _day_axis(ax, plan["time"]), np.zeros(len(plan))
    names, handles = list(dict.fromkeys(shifts["shift"])), {}
    for name, start, end, people in shifts[["shift", "start", "end", "people"]].to_numpy():
        inside = (plan["time"] + step).clip(upper=end) - plan["time"].clip(lower=start)
        above = below + people * (inside / step).clip(lower=0).to_numpy()
        if (above > below).any():
            colour = (SKY, GREEN, *plots.COLOURS[3:5], BLUE, GREY)[names.index(name) % 6]
            band = ax.stairs(
                above, edges, baseline=below, fill=True, fc=colour, ec="white", alpha=0.6
            )
            band.set_linewidth(0.9)
            # A dollar sign in the user's own name would otherwise begin a formula.
            handles["shift " + name.replace("$", r"\$")] = band
        below = above
    if (plan["agents"] != plan["scheduled"]).any():
        handles["on the phones"] = _line(ax, plan["agents"], edges, VERMILION)
    handles["need, with no shifts"] = _line(ax, plan["need"], edges, "black")
    ax.set(title="The shifts, stacked over the agents needed on the phones", ylabel="people")
    _finish(ax, handles)
    return figure


def plot_review(intervals: pd.DataFrame) -> Figure:
    """A schedule's agents beside the need, with the gaps between them coloured."""
    figure, (ax,) = plots.panels(1, height=3.2)
    edges, need = _day_axis(ax, intervals["time"]), intervals["need"].to_numpy()
    handles = {}
    for verdict, colour in (("thin", VERMILION), ("wasteful", SKY)):
        agents = np.where(intervals["verdict"] == verdict, intervals["agents"], need)
        handles[verdict] = ax.stairs(agents, edges, baseline=need, fill=True, color=colour, lw=0)
    handles["your schedule"] = _line(ax, intervals["agents"], edges, BLUE)
    handles["need"] = _line(ax, need, edges, "black")
    ax.set(title="Your schedule beside the need", ylabel="agents on the phones")
    _finish(ax, handles)
    return figure


def _line(ax: Axes, values: Any, edges: np.ndarray, colour: str) -> Any:
    return ax.stairs(values, edges, baseline=None, color=colour, linewidth=1.2)


def _finish(ax: Axes, handles: dict[str, Any]) -> None:
    ax.set_ylim(0, ax.get_ylim()[1] * 1.18)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(handles.values(), handles.keys(), loc="upper right", ncols=5, borderaxespad=0)
