# %% [markdown]
# # Servers, waits and beds, from when each customer came and left
#
# How many servers are at work, how long does a service take, and how long do customers wait for
# one? This report works that out from arrivals and departures, and uses starts of service if the
# file has them. It assumes one queue, a steady number of servers, and that nearly everyone is taken
# in order. A server may be a desk, a machine or a bed. Figures in brackets are 90% intervals.

# %% tags=["parameters"]
data = None  # a file with arrival and departure times; None for a simulated example
servers = None  # a number, or "infinite" if nobody ever waits; None to infer it
service = "auto"  # or "exponential", "gamma", "lognormal" or "weibull"
days = None  # of occupancy to forecast; None for 7 if the log has two weeks, 0 for none
unit = None  # of the answers, for dates: "ms", "s", "min", "h" or "day"; None to choose
where = None  # such as "Ward:North", to report on one queue of several
columns = None  # such as "arrival:In,end:Out", if the headings are unusual
layout = None  # a file that describes your system's export
timezone = None  # such as "Europe/London"
dayfirst = None  # whether 03/04 is the third of April, if the file leaves it open
duration_unit = None  # such as "s", for durations that state none
time_format = None  # a strptime pattern, or "number", "unix", "unix_ms" or "serial"
outcomes = None  # the file's own words for served, abandoned and unfinished
decimal = None  # "point" or "comma"
sheet = None  # a workbook's sheet
encoding = None  # such as "cp1250"
draws = None  # per chain; None to run until the chains have converged
seed = 1  # the same seed gives the same report
save_to = None  # a folder for the fit and the tables

# %%
import warnings

import matplotlib.pyplot as plt
import pandas as pd

import qlib
from qlib import plots, show
from qlib.analyses import stays

plots.use_style()
warnings.simplefilter("ignore", qlib.QlibWarning)  # each is among the notes shown below

reading = qlib.analyses.reader_options(globals())
model = {"servers": servers, "service": service, "days": days, "unit": unit, "draws": draws}
log = stays.example() if data is None else qlib.read_log(data, **reading)
analysis = stays.analyse(log, **model, seed=seed)
fit, word = analysis.fit, analysis.histories.attrs["unit"]
show.misfits(analysis.notes)
if data is None:
    show.text("**These data are simulated**: visitors to a counter. Give a file to see your own.")
show.reading(log)

# %% [markdown]
# ## The answer

# %% tags=["nbval-ignore-output"]
whole = "{:,.0f}".format
if analysis.bounded_below:
    show.text(
        "There are **at least {least} servers**. The log shows too little queueing to say how many "
        "more there may be.",
        least=whole(float(fit["servers"].quantile(0.05, method="lower"))),
    )
elif servers is None:
    show.text("The number of servers is **{count}**.", count=show.interval(fit["servers"], whole))
else:
    show.text("The number of servers was given as **{count}**.", count=servers)
show.text(
    "A service takes **{mean} {word}s** on average, and the log's customers waited **{wait} "
    "{word}s** on average for theirs to begin. At most {most:,} were present at once.",
    mean=show.interval(fit["service_mean"]),
    wait=show.interval(analysis.mean_wait),
    most=fit.info["most_present"],
    word=word,
)
show.notes(note for note in analysis.notes if note.severity != "misfit")
if data is None and model == {**dict.fromkeys(model), "service": "auto"}:
    near = [abs(fit[k].mean() - v) <= 4 * fit[k].std() for k, v in stays.EXAMPLE_TRUTH.items()]
    show.verify(near, "The fit missed the values that this example was simulated with.")

# %% [markdown]
# ### With more or fewer servers
#
# The log's own arrivals, with their bursts and busy hours, are served again. The load is the work
# that arrives as a share of what the servers can do. Above 100%, waits grow for as long as the
# station stays open.

# %% tags=["nbval-ignore-output"]
outlook = analysis.outlook
rows = {
    "load": outlook["load"].map("{:.0%}".format),
    "customers who wait": outlook["p_wait"].map("{:.0%}".format),
    f"mean wait ({word}s)": outlook["mean_wait"],
    "with bad luck (1 in 20)": outlook["mean_wait_upper"],
    "9 in 10 wait at most": outlook["wait_90"],
}
show.table(pd.DataFrame(rows).reset_index(), index=False)

# %% tags=["nbval-ignore-output"]
if (present := analysis.present) is not None:
    show.text(
        "**The days ahead.** Expect **{mean}** to be present on average while the station is open, "
        "and **{most}** at the fullest hour.",
        mean=show.interval(present.mean("time")),
        most=show.interval(present.max("time"), whole),
    )
    _, ax = plt.subplots()
    plots.band(ax, present["time"], present)
    ax.set(ylabel="present", ylim=(0, None), title="The number present, with its 90% range")
    plt.show()

# %% [markdown]
# ## In pictures

# %%
customers = analysis.customers
figure, (left, right) = plots.panels(2)
chances = analysis.servers_in_use.to_series().value_counts(normalize=True)
left.bar(chances.index, chances)
left.set(xlabel="servers ever in use", ylabel="probability", title="How many servers")
left.set_xlim(chances.index.min() - 2.5, chances.index.max() + 2.5)
left.locator_params(axis="x", integer=True)
right.plot(customers["arrival"], customers["wait"], ".", markersize=3, rasterized=True)
right.set(xlabel="time of arrival", ylabel=f"wait ({word}s)", title="When customers waited")
right.tick_params(axis="x", labelrotation=45)
plt.show()

# %% [markdown]
# ## Does the model fit?

# %% tags=["nbval-ignore-output"]
families = [f"{name} {show.chance(p)}" for name, p in fit.info["families"].items()]
if len(families) > 1:
    show.text("The chance of each shape of service time: {all}.", all=", ".join(families))
show.table(analysis.checks.summary()[["verdict", "finding"]])
analysis.checks.plot()
plt.show()

# %% [markdown]
# ## The data, and how to repeat this report

# %% tags=["nbval-ignore-output"]
show.set_aside(log)
settings = {**model, "seed": seed, **reading}
show.provenance({name: value for name, value in settings.items() if value is not None}, [data])

# %% tags=["nbval-ignore-output"]
tables = {"customers": customers, "outlook": outlook.reset_index()}
if present is not None:
    ranges = present.quantile([0.05, 0.5, 0.95], "draw").T.to_pandas()
    tables["occupancy"] = ranges.set_axis(["lower", "median", "upper"], axis=1).reset_index()
show.save(save_to, fit=fit, **tables, set_aside=qlib.set_aside(log))
show.key_figures(analysis.key_figures())
