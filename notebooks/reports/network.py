# %% [markdown]
# # Where the time goes in a network of queues
#
# This report works out how fast each station is, and which one holds things up, from the times at
# which tasks entered and left. Each range has a 90% chance of holding the true value, if the
# network is as described.

# %% tags=["parameters"]
data = None  # the log: task, class, arrival, end and perhaps run; None for a simulated example
network = None  # the network's TOML file, or "tandem", "bottleneck" or "feedback"
services = None  # a file of logged moves between stations: task, station, time and perhaps run
observed = 0.0  # the share of all such moves that it holds
windows = None  # when arrivals were watched for: start,end or a CSV file of run, start and end
unit = "min"  # for a log with dates: "ms", "s", "min", "h" or "day"
method = "auto"  # or "exact" or "auxiliary"
growth = 1.2  # the factor on arrivals to try
speed_up = 1.25  # the factor on the busiest station's speed to try
columns = None  # which column is which, if the names are unusual
where = None  # such as "Site:North", to report on one network of several
timezone = None  # such as "Europe/London"
dayfirst = None  # whether 03/04 is 3 April
duration_unit = None  # of any column of bare durations
time_format = None  # if the times are written unusually
outcomes = None  # what any unusual outcome words mean
decimal = None  # "," or "."
sheet = None  # of a workbook
encoding = None  # of a text file
seed = 1  # for every random draw
save_to = None  # a folder for the fit and the tables

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import qlib
from qlib import plots, show
from qlib.logs import read_services

plots.use_style()
warnings.simplefilter("ignore", qlib.QlibWarning)  # the fit's cautions are shown in the text
style = {"timezone": timezone, "dayfirst": dayfirst, "time_format": time_format}
reading = {"duration_unit": duration_unit, "where": where, "outcomes": outcomes}
reading |= {"decimal": decimal, "sheet": sheet, "encoding": encoding}
BUILT_IN = ("tandem", "bottleneck", "feedback")
files = [data, services, None if network in BUILT_IN else network]
files.append(windows if isinstance(windows, str) else None)

# %%
if data is None and (network is not None or services is not None):
    raise qlib.QlibError("Give the log as well as the network, with --data or DATA=.")
if data is not None and network is None:
    raise qlib.QlibError(
        "Say which network the log comes from, with the parameter network=FILE.toml. "
        "docs/network-files.md shows how to write that file."
    )
if data is None:
    model = qlib.network.Network(
        {"reception": {}, "nurse": {"servers": 2}, "doctor": {}},
        entry="reception",
        routes={"reception": "nurse", "nurse": ["doctor", "exit"], "doctor": "exit"},
        service_rate={"reception": "desk"},
        classes=["routine", "urgent"],
        parameters=["desk"],
    )
    tasks, moves = qlib.network.simulate(
        model,
        arrival_rate=[0.07, 0.03],
        service_rate={"reception": 0.4, "nurse": [0.14, 0.1], "doctor": [0.08, 0.06]},
        routing_probability={("nurse", "routine", "exit"): 0.7, ("nurse", "urgent", "exit"): 0.2},
        duration=480,
        runs=15,
        observed=0.5,
        seed=seed,
    )
    log, share, watched = qlib.read_log(tasks), 0.5, (0, 480)
    show.text(
        "**This is a simulated example**: 15 days at a clinic, timed in minutes, with half of the "
        "moves between stations logged."
    )
else:
    if network in BUILT_IN:
        model = getattr(qlib.network, network)()
    else:
        model = qlib.network.read_network(str(network))
    log = qlib.read_log(data, columns, **reading, **style)
    moves, share, watched = services, observed, windows
    if services is not None:
        moves = read_services(services, log, **style)

# %%
fit = qlib.network.fit(log, model, moves, share, method, windows=watched, unit=unit, seed=seed)
word = "minute" if data is None else fit["service_rate"].attrs["units"].removeprefix("per ")
loads = qlib.network.utilisation(fit)
work = qlib.network.completion_times(fit)
stays = qlib.network.replay(fit, seed=seed)
logged = stays["logged"].to_series()
busiest = loads["p_bottleneck"].idxmax()
queues = loads["mean"].max() > 0


def bounded(value):
    return "no limit" if np.isinf(value) else show.number(value)


# %% [markdown]
# ## The answer

# %% tags=["nbval-ignore-output"]
if not fit.converged or any("identif" in note for note in fit.notes):
    show.text("**Some of these figures are not well determined.** Read the cautions below first.")
if queues:
    row = loads.loc[busiest]
    show.text(
        "**The busiest station is {name}** (probability {sure}). Its work takes up {mean:.0%} of "
        "its servers' time ({lower:.0%} to {upper:.0%}). The chance that it is given more work "
        "than it can do is {over}.",
        name=busiest,
        sure=show.chance(row["p_bottleneck"]),
        over=show.chance(row["p_overloaded"]),
        **row[["mean", "lower", "upper"]],
    )
mix = stays["task_class"].to_series().value_counts(normalize=True)
show.text(
    "The {count:,} finished tasks stayed **{stay} {word}s** on average. With no waiting or "
    "sharing, they would have needed about **{work} {word}s**.",
    count=logged.count(),
    stay=show.number(logged.mean()),
    work=show.number((work["mean"] * mix).sum()),
    word=word,
)
by_class = pd.DataFrame(
    {
        "tasks": stays["task_class"].to_series().value_counts().reindex(work.index, fill_value=0),
        f"mean stay ({word}s)": logged.groupby(stays["task_class"].to_numpy()).mean(),
        f"with no waiting ({word}s)": work.apply(
            lambda row: "{mean} ({lower} to {upper})".format(**row.map(bounded)), axis=1
        ),
    },
    work.index,
)
show.table(by_class.rename_axis("class").reset_index(), index=False)
show.notes(fit.notes)

# %% [markdown]
# ## What if things changed?
#
# These are long-run figures, for arrivals that go on at a steady rate. A network that closes or
# starts afresh each day will do better. "No limit" means that the queue would grow without end.

# %% tags=["nbval-ignore-output"]
cases = {"As now": {}, f"Arrivals × {growth}": {"arrivals": growth}}
if queues:
    servers = round(loads.loc[busiest, "busy_servers"] / loads.loc[busiest, "mean"])
    cases[f"Speed × {speed_up} at station {busiest}"] = {"speed": {busiest: speed_up}}
    cases[f"One more server at station {busiest}"] = {"servers": {busiest: servers + 1}}
runs = {
    name: qlib.network.predict(fit, **case, draws=100, seed=seed) for name, case in cases.items()
}
what_if = pd.DataFrame(
    {
        "case": name,
        f"mean stay ({word}s)": show.interval(run["mean_stay"], bounded),
        f"nine in ten leave within ({word}s)": show.interval(run["long_stay"], bounded),
        "chance of overload": show.chance(1 - float(run["stable"].mean())),
    }
    for name, run in runs.items()
)
show.table(what_if, index=False)

# %% [markdown]
# ## The stations
#
# This is the network as it was described. FCFS means first come, first served, and a question mark
# is a share of the traffic that was estimated from the log.

# %%
model.plot()
plt.show()

# %%
names = [plots.literal(name) for name in loads.index]
if queues:
    figure, ax = plt.subplots(figsize=(8.4, 1 + 0.35 * len(loads)))
    ax.barh(names, 100 * loads["mean"], 0.6, alpha=0.5)
    ax.hlines(names, 100 * loads["lower"], 100 * loads["upper"], color="black")
    ax.axvline(100, color="0.5", linestyle=":")
    ax.set(xlabel="work offered, as a share of capacity (%)", ylabel="station")
    ax.set_title("Queues grow quickly as a station nears 100%")
    ax.invert_yaxis()
    plt.show()

# %% tags=["nbval-ignore-output"]
rows = []
for name, variable in fit.posterior.data_vars.items():
    draws = 1 / variable if name == "service_rate" else variable
    low, middle, high = (
        own.to_series()
        for own in draws.quantile([0.05, 0.5, 0.95], ["chain", "draw"], skipna=False)
    )
    for key in middle.dropna().index:
        place = dict(zip(middle.index.names, key if isinstance(key, tuple) else [key], strict=True))
        what = {
            "service_rate": f"mean service ({word}s)",
            "arrival_rate": f"arrivals per {word}",
            "entry_probability": "share that start here",
            "routing_probability": f"share sent on to {place.get('to')}",
        }[name]
        rows.append(
            (
                what,
                place.get("station", ""),
                place["task_class"],
                *(own[key] for own in (middle, low, high)),
            )
        )
estimates = pd.DataFrame(rows, columns=["what", "station", "class", "estimate", "lower", "upper"])
show.table(estimates, index=False)

# %% [markdown]
# ## The queues at the worst moment
#
# The log shows how many tasks were inside, but not where. This is where they probably were, around
# the time of the longest stay.

# %%
worst = stays.isel(record=int(logged.idxmax()))
start, length = float(worst["arrival"]), float(worst["logged"])
grid = np.linspace(start - length / 2, start + 1.5 * length, 300)
origin = fit.info["clock"]["origin"]
if origin is not None:
    grid = pd.Timestamp(origin) + pd.to_timedelta(grid, "D" if unit == "day" else unit)
present = qlib.network.queue_lengths(fit, grid, run=worst["run"].item(), draws=100, seed=seed)
present = present.dropna("time")
shown = loads["busy_servers"].nlargest(6).index
figure, axes = plt.subplots(
    len(shown), sharex=True, sharey=True, squeeze=False, figsize=(8.4, 1 + 1.1 * len(shown))
)
for ax, station in zip(axes[:, 0], [name for name in loads.index if name in shown], strict=True):
    plots.band(ax, present.indexes["time"], present.sel(station=station))
    ax.set(title=f"station {plots.literal(station)}", ylabel="tasks")
    ax.yaxis.get_major_locator().set_params(integer=True)
in_run = f", run {plots.literal(worst['run'].item())}" if fit.data.sizes["run"] > 1 else ""
ax.set_xlabel(("time" if origin else f"time ({word}s)") + in_run)
plots.headline(figure, "The likely number at each station, with its 90% range")
plt.show()

# %% [markdown]
# ## Does the model fit?
#
# The model assumes that service times are exponential and that rates never change. To test it, the
# log's own arrivals were served again many times at the fitted rates. If it is right, the logged
# stays look like those replays.

# %% tags=["nbval-ignore-output"]
levels = np.linspace(0.02, 0.99, 98)
replays = np.nanquantile(stays["simulated"], levels, axis=1).T
actual = logged.quantile(levels).to_numpy()
figure, ax = plt.subplots()
plots.band(ax, 100 * levels, replays, "replays of the model (98% range)", level=0.98)
ax.plot(100 * levels, actual, color="black", label="the log")
ax.set(xlabel="share of tasks (%)", ylabel=f"left within ({word}s)")
ax.set_title("The black line should stay near the band")
ax.legend()
plt.show()

checked = np.isin(levels.round(2), [0.1, 0.5, 0.9, 0.99])
gaps = (actual - np.nanmedian(replays, axis=0))[checked]
step = fit.info["resolution"]  # rounding alone can move a logged stay by this much
noise = 3 * np.nanstd(replays, axis=0)[checked] + step
off = abs(gaps) > np.maximum(noise, 0.1 * actual[checked])
if off.any():
    worst_level = np.argmax(off * abs(gaps) / (actual[checked] + step))
    show.text(
        "**The model does not fit well.** In the log, {level:.0%} of tasks left within {real} "
        "{word}s, but the model expects {model}. Treat the what-if figures as rough.",
        level=levels[checked][worst_level],
        real=show.number(actual[checked][worst_level]),
        model=show.number((actual[checked] - gaps)[worst_level]),
        word=word,
    )
else:
    show.text("**The model reproduces the short, typical and long stays in the log.**")
if data is None:
    assert abs(loads.loc["doctor", "mean"] - 0.6625) < 4 * loads.loc["doctor", "sd"]

# %% [markdown]
# ## How the log was read

# %%
show.set_aside(log)
show.text(
    "The log was cut wherever the network stood empty. Stretches solved exactly: {exact:,}. "
    "Stretches so crowded that their hidden moves had to be sampled: {auxiliary:,}.",
    **fit.info["pieces"],
)

# %% [markdown]
# ## To repeat this report

# %% tags=["nbval-ignore-output"]
settings = {"data": data, "network": network, "services": services, "observed": observed}
settings |= {"windows": windows, "unit": unit, "method": method, "growth": growth}
settings |= {"speed_up": speed_up, "columns": columns, **style, **reading, "seed": seed}
show.provenance({name: own for name, own in settings.items() if own is not None}, files=files)
show.save(
    save_to,
    fit=fit,
    set_aside=qlib.set_aside(log),
    estimates=estimates,
    utilisation=loads.reset_index(),
    what_if=what_if,
)
