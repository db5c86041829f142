"""The figures of staffing: a plan, and the teams for one steady load."""

import matplotlib.pyplot as plt
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from qlib import plots
from qlib._core.errors import QlibError, share
from qlib.planning._plots import _day_axis

BLUE, VERMILION, GREEN, _, _, _, GREY = plots.COLOURS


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
