# %% [markdown]
# # A single server, from its departure times
#
# How often do customers come, how long does each take, and how long do they wait? This report works
# that out from the times at which they left. It assumes one server who takes customers in order,
# arrivals at random at a steady rate, and nobody giving up. Figures in brackets are 90% intervals:
# given the data and the model, there is a 90% chance that the true value lies between them.

# %% tags=["parameters"]
data = None  # a file with departure times; None for a simulated example
service = None  # a family, such as "uniform", "gamma" or "lognormal"; None weighs them all
start = None  # "empty", or how many were present as each period began; None if unknown
hours = None  # opening hours such as "09:00-17:00"; None to find closures from long silences
windows = None  # periods of observation as (opens, closes) pairs, in place of hours
resolution = None  # what the times were rounded to, such as "1s"; None to detect it
unit = "min"  # of the answers, for dates: "ms", "s", "min", "h" or "day"
layout = None  # the system that wrote the file, if qlib does not recognise it
where = None  # such as "Team:Sales", to report on one queue of several
columns = None  # such as "end:Time Out", if the heading is unusual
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
import numpy as np
import pandas as pd

import qlib
from qlib import mg1, plots, show
from qlib.analyses import departures

plots.use_style()
warnings.simplefilter("ignore", qlib.QlibWarning)  # each is among the notes shown below

reading = qlib.analyses.reader_options(globals())
model = {
    "start": start,
    "hours": hours,
    "windows": windows,
    "resolution": resolution,
    "unit": unit,
    "draws": draws,
    "seed": seed,
}

# %%
truth = {}
if data is None:
    log = departures.example()
    truth = departures.EXAMPLE_TRUTH if unit == "min" else {}
    show.text(
        "**These data are simulated**: the receipts of one till. Give a file to see your own."
    )
else:
    log = qlib.analyses.read_departures(data, **reading)
show.reading(log)

# %% tags=["nbval-ignore-output"]
analysis = departures.analyse(log, service=service, **model)
fit, checks, unseen = analysis.fit, analysis.checks, analysis.histories
word = unseen.attrs["unit"]
show.misfits(analysis.notes)

# %% [markdown]
# ## The answer

# %% tags=["nbval-ignore-output"]
several, doubts = analysis.maybe_several_servers, analysis.doubts
if several:
    show.text(
        "**Do not use the figures below unless you know that there is only one server.** These "
        "departures look like those of several."
    )
    show.notes([several])
if doubts:
    show.text("**The departures leave some of these figures open.**")
    show.notes(doubts)
show.text(
    "Customers arrive at a rate of **{rate} per {word}**, and serving one takes **{mean} {word}s** "
    "on average. Over these {count:,} gaps between departures, the server was busy for **{busy}** "
    "of the time.",
    rate=show.interval(fit["arrival_rate"]),
    mean=show.interval(fit["service_mean"]),
    busy=show.interval(unseen["utilisation"], "{:.0%}".format),
    count=fit.data.sizes["customer"],
    word=word,
)
if analysis.mean_wait.size:
    show.text(
        "Customers waited **{wait} {word}s** on average before being served.",
        wait=show.interval(analysis.mean_wait),
        word=word,
    )
show.text(
    "The chance that one server can keep up with this demand in the long run is **{chance}**.",
    chance=show.chance(analysis.chance_stable),
)
show.notes(
    note for note in fit.notes if note.severity != "misfit" and note not in [several, *doubts]
)
show.verify(
    [abs(fit[name].mean() - truth[name]) < 4 * fit[name].std() for name in truth],
    "The fit is far from the values that the example was simulated with.",
)

# %% [markdown]
# ### If demand changes
#
# The long run, allowing for what the data leave uncertain. A wait is "unbounded" when there is too
# great a chance that the queue would grow for ever.


# %% tags=["nbval-ignore-output"]
def bounded(wait):
    return show.number(wait) if np.isfinite(wait) else "unbounded"


outlook = analysis.outlook
rows = {
    "demand": ["as now" if demand == 1 else f"{demand - 1:+.0%}" for demand in outlook.index],
    "chance of keeping up": outlook["chance_stable"].map(show.chance),
    "customers who wait": outlook["p_wait"].map(show.chance),
    f"half wait at most ({word}s)": outlook["wait_median"].map(bounded),
    f"9 in 10 wait at most ({word}s)": outlook["wait_90"].map(bounded),
}
show.table(pd.DataFrame(rows), index=False)

# %% [markdown]
# ## In pictures
#
# The load is the work that arrives, as a share of what the server can do. Above 1, the queue grows
# without end. Nobody counted the queue in the lower picture: it is inferred from the gaps.

# %%
fit.plot(["arrival_rate", "service_mean", "load"], truth=truth)
plt.show()

# %%
mg1.plot_queue(fit, unseen)
plt.show()

# %% [markdown]
# ## Does the model fit?

# %% tags=["nbval-ignore-output"]
if analysis.families is None:
    show.text("Service times were taken to be {name}, as asked.", name=analysis.service)
else:
    show.text(
        "These shapes of service time were weighed against the gaps. The figures above allow for "
        "each of them, in proportion to its chance."
    )
    chances = analysis.families["probability"].sort_values(ascending=False).map(show.chance)
    show.table(chances.rename("chance").reset_index(), index=False)
verdicts = checks.summary()
show.table(verdicts[["verdict", "finding"]].rename_axis("check").reset_index(), index=False)
if any(note.severity == "misfit" for note in analysis.notes):
    show.text("**The model misses something.** The top of this report says what, and what to do.")
elif several or doubts:
    show.text("No check found a fault, but that is weak comfort where the gaps say so little.")
else:
    show.text(
        "**No check found a fault.** Departures alone cannot show customers who gave up or came in "
        "groups, so confirm by other means that there were few."
    )

# %%
checks.plot()
plt.show()

# %% [markdown]
# ## The data, and how to repeat this report

# %% tags=["nbval-ignore-output"]
show.set_aside(log)
settings = {"service": analysis.service, **model, **reading}
show.provenance(
    {name: value for name, value in settings.items() if value is not None}, files=[data]
)

# %%
show.save(save_to, fit=fit, waits=analysis.waits, set_aside=qlib.set_aside(log))

# %% tags=["nbval-ignore-output"]
show.key_figures(analysis.key_figures())
