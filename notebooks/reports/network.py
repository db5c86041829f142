# %% [markdown]
# # Where the time goes in a network of queues
#
# This report works out how fast each station is, and which one holds things up, from the times at
# which tasks entered and left, or from an event log of all their steps. Each range has a 90% chance
# of holding the true value, if the network is as described.

# %% tags=["parameters"]
data = None  # task, class, arrival, end and perhaps run, or an event log; None for an example
network = None  # a TOML file, "tandem", "bottleneck" or "feedback"; an event log needs none
services = None  # a file of logged moves between stations: task, station, time and perhaps run
observed = 0.0  # the share of all such moves that it holds
windows = None  # when arrivals were watched for: start,end or a CSV file of run, start and end
unit = "min"  # for a log with dates: "ms", "s", "min", "h" or "day"
method = "auto"  # or "exact" or "auxiliary"
growth = 1.2  # the factor on arrivals to try
speed_up = 1.25  # the factor on the busiest station's speed to try
columns = None  # which column is which, if the names are unusual
layout = None  # a layout's name or TOML file, for an export that qlib does not know
where = None  # such as "Site:North", to report on one network of several
timezone = None  # such as "Europe/London"
dayfirst = None  # whether 03/04 is 3 April
duration_unit = None  # of any column of bare durations
time_format = None  # if the times are written unusually
outcomes = None  # what any unusual outcome words mean
decimal = None  # "," or "."
sheet = None  # of a workbook
encoding = None  # of a text file
draws = None  # for each chain; None to run until they have converged
seed = 1  # for every random draw
save_to = None  # a folder for the fit and the tables

# %%
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import qlib
from qlib import plots, show
from qlib.analyses.network import BUILT_IN, analyse, example, read

plots.use_style()
warnings.simplefilter("ignore", qlib.QlibWarning)  # the fit's cautions are shown in the text
reading = qlib.analyses.reader_options(globals())
inputs = {"network": network, "services": services, "observed": observed, "windows": windows}
settings = {"unit": unit, "method": method, "growth": growth, "speed_up": speed_up}
settings |= {"timezone": timezone, "dayfirst": dayfirst, "time_format": time_format}
settings |= {"draws": draws, "seed": seed}

# %%
if data is not None:
    given = {"log": read(data, network, **reading), **inputs}
elif network is not None or services is not None:
    raise qlib.QlibError("Give the log as well as the network, with --data or DATA=.")
else:
    given = example()._asdict()
    show.text(
        "**This is a simulated example**: 15 days at a clinic, timed in minutes, with half of the "
        "moves between stations logged."
    )
show.reading(given["log"])

# %%
analysis = analyse(**given, **settings)
fit, loads, busiest = analysis.fit, analysis.loads, analysis.busiest
word = "minute" if data is None else analysis.word


def bounded(value):
    return "no limit" if np.isinf(value) else show.number(value)


def in_days(value):
    days = value / {"second": 86_400, "minute": 1440, "hour": 24}.get(word, np.inf)
    return f" ({show.number(days)} days)" if days >= 1 else ""


# %% [markdown]
# ## The answer

# %% tags=["nbval-ignore-output"]
show.misfits(analysis.notes)
if analysis.drafted:
    show.text(
        "**The network was drafted from the log**, with a station for each activity. Its file, "
        "whose name ends in `.network.toml`, is saved beside this page. Check its servers, and "
        "run the report again with the parameter `network` naming the file as you have edited it."
    )
if not analysis.well_determined:
    show.text("**Some of these figures are not well determined.** Read the cautions below first.")
if busiest is not None:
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
show.text(
    "The {count:,} finished tasks stayed **{stay} {word}s**{stay_days} on average. With no waiting "
    "or sharing, they would have needed about **{work} {word}s**{work_days}.",
    stay_days=in_days(analysis.mean_stay),
    work_days=in_days(analysis.mean_work),
    count=analysis.finished,
    stay=show.number(analysis.mean_stay),
    work=show.number(analysis.mean_work),
    word=word,
)
by_class = pd.DataFrame(
    {
        "tasks": analysis.classes["tasks"],
        f"mean stay ({word}s)": analysis.classes["mean_stay"],
        f"with no waiting ({word}s)": analysis.classes.apply(
            lambda row: "{mean} ({lower} to {upper})".format(**row.map(bounded)), axis=1
        ),
    }
)
show.table(by_class.rename_axis("class").reset_index(), index=False)
if analysis.from_steps:
    show.text("A stay runs from a task's first stamp, so any wait before that is not in it.")
show.notes(note for note in analysis.notes if note.severity != "misfit")

# %% [markdown]
# ## What if things changed?
#
# "No limit" means that the queue would grow without end.

# %% tags=["nbval-ignore-output"]
show.text(
    "The log's arrivals are not steady, so these figures serve them again just as they came."
    if analysis.pattern == "log"
    else "These are long-run figures, for arrivals that go on at a steady rate. A network that "
    "closes or starts afresh each day will do better."
)
what_if = pd.DataFrame(
    {
        "case": name,
        f"mean stay ({word}s)": show.interval(run["mean_stay"], bounded),
        f"nine in ten leave within ({word}s)": show.interval(run["long_stay"], bounded),
        "chance of overload": show.chance(1 - float(run["stable"].mean())),
    }
    for name, run in analysis.what_if.items()
)
show.table(what_if, index=False)

# %% [markdown]
# ## The stations
#
# This is the network that was fitted. In a diagram, FCFS means first come, first served, and a
# question mark is a share of the traffic that was estimated from the log.

# %%
analysis.plot_network()
plt.show()

# %%
if busiest is not None:
    analysis.plot_loads()
    plt.show()

# %% tags=["nbval-ignore-output"]
estimates = analysis.estimates(word)
if analysis.large:
    show.text("The shares of each route are in the saved table of estimates.")
shares = estimates["what"].str.startswith("share")
show.table(estimates[~(shares & analysis.large)], index=False)

# %% [markdown]
# ## The queues at the worst moment
#
# This is where the tasks were, around the time of the longest stay. A band marks the doubt, where
# the log shows how many were inside but not at which station.

# %%
analysis.plot_queues(word)
plt.show()

# %% [markdown]
# ## Does the model fit?
#
# The model assumes that service times are exponential and that rates never change. To test it, the
# log's own arrivals were served again many times at the fitted rates. If it is right, the logged
# stays look like those replays. The table has every check that was made.

# %% tags=["nbval-ignore-output"]
analysis.checks.plot().axes[0].set_ylabel(f"left within ({word}s)")
plt.show()
show.table(analysis.checks.summary().drop(columns="meaning"))
if data is None:
    doctor = loads.loc["doctor"]
    show.verify(
        abs(doctor["mean"] - 0.6625) < 4 * doctor["sd"],
        "The estimate of the doctor's load is far from the 66% that was simulated.",
    )

# %% [markdown]
# ## How the log was read

# %%
show.set_aside(given["log"])
if not analysis.from_steps:
    show.text(
        "The log was cut into stretches that do not affect one another. Solved exactly: {exact:,}. "
        "So crowded that their hidden moves had to be sampled: {auxiliary:,}.",
        **fit.info["pieces"],
    )

# %% [markdown]
# ## To repeat this report

# %% tags=["nbval-ignore-output"]
used = {"data": data, **inputs, **reading, **settings}
files = [data, services, None if network in BUILT_IN else network]
files.append(windows if isinstance(windows, str) else None)
show.provenance({name: value for name, value in used.items() if value is not None}, files=files)
show.save(
    save_to,
    fit=fit,
    set_aside=qlib.set_aside(given["log"]),
    estimates=estimates,
    utilisation=loads.reset_index(),
    what_if=what_if,
)
if save_to is not None and analysis.drafted:
    analysis.drafted.save(Path(save_to, "network.toml"))

# %% tags=["nbval-ignore-output"]
show.key_figures(analysis.key_figures())
