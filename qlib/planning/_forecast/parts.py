"""Why a day is busy: its calls as a product of parts, in a table and in a figure."""

import calendar
import numbers
from typing import Any

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from qlib import plots
from qlib._core.errors import whole
from qlib._core.fit import Fit, expect
from qlib._time.dates import read_dates, wall_clock
from qlib.planning._data.grid import WEEKDAYS
from qlib.planning._forecast.design import WANDERING, decay
from qlib.planning._forecast.forecast import MOST_DAYS_AHEAD, dates_after
from qlib.planning._forecast.model import PARTS, Model, level_parts

BLUE, VERMILION, GREEN, PINK, ORANGE, SKY, GREY = plots.COLOURS
_COLOURS = {"week": BLUE, "season": GREEN, "month": ORANGE, "holidays": VERMILION, "events": PINK}
_MOST_BARS = 14


def parts(fit: Fit, days: Any = 7) -> pd.DataFrame:
    """Each open day's calls as a product, for the log's days and the `days` after it.

    Args:
        days: A number of calendar days after the log's last, or a list of dates.

    Returns:
        A row for each day. `level` is the calls of an average working day at that time. It is
        multiplied by the factors `week`, `month`, `season`, `holidays` and `events`, and in the
        log also by the `day`'s own part and its `surges` and lulls. `calls` is the log's count,
        or on the days `ahead` that product, which is close to the forecast's median.
    """
    model, past = Model.of(expect(fit, "planning")), wall_clock(fit.data["day"].to_numpy())
    regressors, effects = model.regressors, model.belief.mean[0]
    if isinstance(days, numbers.Real):
        dates = dates_after(fit, whole("days", days, most=MOST_DAYS_AHEAD))
        dates = dates[dates.day_of_week.isin(past.day_of_week) & ~regressors.closed_on(dates)]
    else:
        dates = read_dates(days)
    dates, logs = dates[dates > past[-1]], fit.latent["level_parts"].to_numpy()
    if len(dates):
        wandered = decay((dates - model.belief.day).days.to_numpy()) @ effects[-WANDERING:]
        columns = regressors.columns(dates)
        logs = np.vstack([logs, level_parts(columns, effects[:-WANDERING], wandered, np.zeros(1))])
    table = pd.DataFrame(np.exp(logs), past.append(dates).rename("date"), list(PARTS))

    # A weekday's factor also holds its own hours and shape, and those of working days average 1.
    shapes = model.belief.mean[1:, :1] + model.belief.mean[1:, 1 : 1 + WEEKDAYS]
    profile = np.exp(model.design.log_rate(np.vstack([np.zeros(WEEKDAYS), shapes]).T))
    totals = (profile * (fit["arrival_rate"][0, 0].notnull().to_numpy() & model.modelled)).sum(1)
    usual = (totals * np.exp(effects[1 : 1 + WEEKDAYS]))[regressors.weekdays].mean()
    table["level"] *= usual
    table["week"] *= totals[table.index.day_of_week] / usual

    ordinary = fit.latent["ordinary_calls"].fillna(0).to_numpy()
    factor = fit.latent["state_probability"].fillna(0) @ fit["multiplier"].mean(("chain", "draw"))
    surges = (ordinary * factor.to_numpy()).sum(axis=1) / np.maximum(ordinary.sum(axis=1), 1e-12)
    table["surges"] = np.r_[surges, np.ones(len(dates))]
    counted = fit.data["calls"].sum("interval").to_numpy()
    table["calls"] = np.r_[counted, table.iloc[len(past) :].prod(axis=1)]
    return table.assign(ahead=table.index > past[-1])


def plot_parts(fit: Fit, days: Any = 7, *, history: int | None = None) -> Figure:
    """Draw `parts`: over the log's last `history` days, and side by side for the `days` ahead.

    By default the history is a year if the log shows the seasons, and otherwise 16 weeks.
    """
    table, seasonal = parts(fit, days), Model.of(fit).regressors.shows("season")
    span = (365 if seasonal else 112) if history is None else whole("history", history)
    last = table.index[~table["ahead"]][-1]
    table = table[table.index > last - pd.Timedelta(days=span)]
    past, ahead = table[~table["ahead"]], table[table["ahead"]]
    figure, axes = plt.subplot_mosaic(
        "AAW;LLL;CCC;SSS", figsize=(8.4, 8.0), height_ratios=(3, 2.4, 2, 1.6), layout="constrained"
    )
    _days_ahead(axes["A"], (ahead if len(ahead) else past[-WEEKDAYS:])[:_MOST_BARS])
    week = table.groupby(table.index.day_of_week)["week"].median() - 1
    axes["W"].bar([calendar.day_abbr[day][:2] for day in week.index], week, color=BLUE)
    axes["W"].tick_params(axis="x", labelsize=7)
    axes["W"].set(title="The week", ylabel="change in calls")

    level = axes["L"]
    level.plot(past["calls"], ".", color=GREY, ms=3, label="calls")
    level.plot(ahead["calls"], "o", color="black", mfc="none", ms=3.5, label="forecast")
    level.plot(table["level"], color="black", lw=1.4, label="level")
    if seasonal:
        level.plot(table["level"] * table["season"], color=GREEN, lw=1.4, label="with the season")
    level.set(title="The level: an average working day", ylabel="calls a day")
    axes["C"].plot(table["month"] - 1, color=ORANGE, lw=1.2, label="day of the month")
    for name in ("holidays", "events"):
        change = table[name][~np.isclose(table[name], 1)] - 1
        if len(change):
            axes["C"].vlines(change.index, 0, change, _COLOURS[name], lw=1.6, label=name)
    axes["C"].set(title="The calendar", ylabel="change in calls")
    axes["S"].plot(past["day"] - 1, ".", color=GREY, ms=3, label="the day's own part")
    axes["S"].vlines(past.index, 0, past["surges"] - 1, SKY, lw=1.6, label="surges and lulls")
    axes["S"].set(title="What could not be foreseen", ylabel="change in calls", xlabel="day")

    half_day = pd.Timedelta(hours=12)
    for ax in (level, axes["C"], axes["S"]):
        ax.axvspan(last + half_day, table.index[-1] + half_day, color="0.93", zorder=0)
        ax.set_xlim(table.index[0] - half_day, table.index[-1] + half_day)
        ax.xaxis.set_major_locator(locator := mdates.AutoDateLocator(minticks=3))
        ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator, show_offset=False))
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize=8)
    for name in "AWCS":
        axes[name].axhline(0, color="black", linewidth=0.6)
        axes[name].yaxis.set_major_formatter(PercentFormatter(1, decimals=0 if name in "AW" else 1))
    return figure


def _days_ahead(ax: Axes, days: pd.DataFrame) -> None:
    """Stack each day's changes, those that raise it above the axis and the others below."""
    top, bottom, places = np.zeros(len(days)), np.zeros(len(days)), np.arange(len(days))
    for name, colour in _COLOURS.items():
        change = days[name].to_numpy() - 1
        if not np.allclose(change, 0):
            ax.bar(
                places, change, bottom=np.where(change > 0, top, bottom), color=colour, label=name
            )
            top, bottom = top + change.clip(min=0), bottom + change.clip(max=0)
    ax.plot(places, days[list(_COLOURS)].prod(axis=1) - 1, "o", color="black", ms=4, label="all")
    ax.set_xticks(places, days.index.strftime("%a\n%d"), fontsize=8)
    ax.use_sticky_edges = False
    ax.margins(y=0.3)
    ax.set(title="Why each day is high or low", ylabel="change from the level")
    ax.legend(ncols=6, fontsize=8, loc="upper center", columnspacing=0.8, handlelength=1.0)
