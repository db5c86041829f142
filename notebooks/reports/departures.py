# %% [markdown]
# # A single server, from its departure times
#
# How often do customers come, how long does each take, and how long do they wait? This report works
# that out from the times at which they left. It assumes one server who takes customers in order,
# arrivals at random at a steady rate, and nobody giving up. Figures in brackets are 90% intervals:
# given the data and the model, there is a 90% chance that the true value lies between them.

# %% tags=["parameters"]
data = None  # a file with departure times; None for a simulated example
service = None  # "uniform", "exponential", "gamma", "lognormal" or "weibull"; None to choose
start = None  # "empty", or how many were present as each period began; None if unknown
hours = None  # opening hours such as "09:00-17:00"; None to find closures from long silences
windows = None  # periods of observation as (opens, closes) pairs, in place of hours
resolution = None  # what the times were rounded to, such as "1s"; None to detect it
unit = "min"  # of the answers, for dates: "ms", "s", "min", "h" or "day"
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
seed = 1  # the same seed gives the same report
save_to = None  # a folder for the fit and the tables

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import qlib
from qlib import mg1, plots, show

plots.use_style()
warnings.simplefilter("ignore", qlib.QlibWarning)  # each is among the notes shown below

reading = {
    "where": where,
    "columns": columns,
    "timezone": timezone,
    "dayfirst": dayfirst,
    "duration_unit": duration_unit,
    "time_format": time_format,
    "outcomes": outcomes,
    "decimal": decimal,
    "sheet": sheet,
    "encoding": encoding,
}
model = {
    "start": start,
    "hours": hours,
    "windows": windows,
    "resolution": resolution,
    "unit": unit,
    "seed": seed,
}

# %%
truth = {}
if data is None:
    law = stats.gamma(12, scale=0.125)
    truth = {"arrival_rate": 0.5, "service_mean": law.mean(), "load": 0.5 * law.mean()}
    ends = mg1.simulate(0.5, law, 160, seed=seed)["end"]
    stamps = pd.Timestamp("2025-03-03 09:00") + pd.to_timedelta(ends.mul(60).round(), unit="s")
    log = qlib.read_log(pd.DataFrame({"end": stamps}))
    truth = truth if unit == "min" else {}
    show.text(
        "**These data are simulated**: the receipts of one till. Give a file to see your own."
    )
else:
    log = qlib.read_log(data, **reading)

# %%
# Five fits of a long record would be slow, and its first stretch is enough to choose a family.
# Chosen windows may lie beyond that stretch, so then the whole record is compared.
most_compared = 2000 if windows is None else len(log)
families = None
if service is None:
    families = mg1.compare(log.sort_values("end").head(most_compared), chains=2, **model)
chosen = service or families["probability"].idxmax()
fit = mg1.fit(log, chosen, **model)
gaps = fit.data["gap"].to_numpy()
histories = int(np.clip(2_000_000 // len(gaps), 20, 200))
unseen = mg1.reconstruct(fit, draws=histories, seed=seed)
copies = mg1.replicate(fit, draws=max(histories, min(1000, 5 * histories)), seed=seed)
word = unseen.attrs["unit"]


# %%
def features(rows):
    """Four things about each row of gaps that a wrong model tends to get wrong."""
    ranks = stats.rankdata(rows, axis=1) - (rows.shape[1] + 1) / 2
    stretches = [part.mean(axis=1) for part in np.array_split(rows, min(8, rows.shape[1]), axis=1)]
    return {
        "short gaps (5th percentile)": np.quantile(rows, 0.05, axis=1),
        "long gaps (99th percentile)": np.quantile(rows, 0.99, axis=1),
        "likeness of one gap to the next": (ranks[:, 1:] * ranks[:, :-1]).sum(axis=1)
        / np.maximum((ranks**2).sum(axis=1), 1),
        "change of pace through the record": np.std(stretches, axis=0) / rows.mean(axis=1),
    }


seen, made = features(gaps[None]), features(copies)
checks = pd.DataFrame(
    {
        "feature": name,
        "in the data": seen[name][0],
        "in the model": show.interval(made[name]),
        "agrees": 0.005 <= np.mean(made[name] < seen[name]) <= 0.995,
    }
    for name in seen
)
misfits = checks["feature"][~checks["agrees"]]

# %% [markdown]
# ## The answer

# %% tags=["nbval-ignore-output"]
show.text(
    "Customers arrive at a rate of **{rate} per {word}**, and serving one takes **{mean} {word}s** "
    "on average. Over these {count:,} gaps between departures, the server was busy for **{busy}** "
    "of the time.",
    rate=show.interval(fit["arrival_rate"]),
    mean=show.interval(fit["service_mean"]),
    busy=show.interval(unseen["utilisation"], "{:.0%}".format),
    count=len(gaps),
    word=word,
)
waits = unseen["wait"].dropna("draw", how="all").mean("customer")
if waits.size:
    show.text(
        "Customers waited **{wait} {word}s** on average before being served.",
        wait=show.interval(waits),
        word=word,
    )
stable = (fit["load"] < 1).mean().item()
show.text(
    "The chance that one server can keep up with this demand in the long run is **{chance}**.",
    chance=show.chance(stable),
)
if len(misfits):
    show.text(
        "**Treat these figures with care.** The model does not reproduce these features of the "
        "data: {names}. See below.",
        names="; ".join(misfits),
    )
show.notes(fit.notes)
if truth:
    assert all(abs(fit[name].mean() - truth[name]) < 4 * fit[name].std() for name in truth)

# %% [markdown]
# ### If demand changes
#
# The long run, allowing for what the data leave uncertain. A wait is "unbounded" when there is too
# great a chance that the queue would grow for ever.

# %% tags=["nbval-ignore-output"]
outlook = []
for demand in (0.8, 0.9, 1.0, 1.1, 1.25):
    future = mg1.predict(fit, demand=demand, seed=seed)
    half, most = (
        show.number(wait) if np.isfinite(wait) else "unbounded"
        for wait in np.quantile(future["wait"], [0.5, 0.9], method="inverted_cdf")
    )
    outlook.append(
        {
            "demand": "as now" if demand == 1 else f"{demand - 1:+.0%}",
            "chance of keeping up": show.chance(future["stable"].mean().item()),
            "customers who wait": show.chance(future["utilisation"].mean().item()),
            f"half wait at most ({word}s)": half,
            f"9 in 10 wait at most ({word}s)": most,
        }
    )
show.table(pd.DataFrame(outlook), index=False)

# %% [markdown]
# ## In pictures
#
# The load is the work that arrives, as a share of what the server can do. Above 1, the queue grows
# without end. Nobody counted the queue in the lower picture: it is inferred from the gaps.

# %%
fit.plot(["arrival_rate", "service_mean", "load"], truth=truth)
plt.show()

# %%
figure, (ax,) = plots.panels(1, height=2.6)
low, middle, high = np.quantile(unseen["queue_length"], [0.05, 0.5, 0.95], axis=0)
times, axis = unseen.get("clock_time", unseen["time"]), "time"
breaks = np.cumsum(gaps)[np.flatnonzero(np.diff(fit.data["period"]))]
if len(breaks):
    times = np.linspace(0, gaps.sum(), len(times))
    axis = f"time observed ({word}s), with a grey line between periods"
    ax.vlines(breaks, 0, max(1, high.max()), color="0.7", linewidth=0.6)
ax.fill_between(times, low, high, alpha=0.25, linewidth=0, label="90% interval")
ax.plot(times, middle, linewidth=1, label="median")
ax.set(xlabel=axis, ylabel="customers waiting", title="When the queue was probably longest")
ax.yaxis.get_major_locator().set_params(integer=True)
ax.set_ylim(-0.1, 1.2 * max(1, high.max()))
ax.legend(ncols=2, loc="upper right")
plt.show()

# %% [markdown]
# ## Does the model fit?

# %% tags=["nbval-ignore-output"]
if families is None:
    show.text("Service times were taken to be {name}, as asked.", name=chosen)
else:
    show.text(
        "Five shapes of service time were weighed against {what}. The report uses the likeliest, "
        "**{name}**. Shapes with similar chances usually give similar answers.",
        what="the data" if len(log) <= most_compared else f"the first {most_compared:,} departures",
        name=chosen,
    )
    chances = families["probability"].sort_values(ascending=False).map(show.chance)
    show.table(chances.rename("chance").reset_index(), index=False)
show.text("We then simulated the fitted queue many times, to see whether it gives gaps like these.")
show.table(checks.assign(agrees=checks["agrees"].map({True: "yes", False: "NO"})), index=False)
if len(misfits):
    show.text(
        "**The model misses something.** Too many short gaps suggest a second server, and too many "
        "long ones suggest breaks or closures (give `hours`). Likeness or a change of pace "
        "suggests that demand varies, in which case waits at busy times are longer than above."
    )
else:
    show.text(
        "**No check found a fault.** Departures alone cannot show customers who gave up or came in "
        "groups, so confirm by other means that there were few."
    )

# %%
figure, (left, right) = plots.panels(2, height=2.7)
edges = np.linspace(0, np.quantile(gaps, 0.98), 26)
left.hist(gaps, edges, color="0.8", label="data")
counts = [np.histogram(row, edges)[0] for row in copies]
plots.band(left, (edges[1:] + edges[:-1]) / 2, counts, "model, with 90% band")
left.set(xlabel=f"gap between departures ({word}s)", ylabel="gaps")
left.set_title("The bars should follow the band")
left.legend()

shown = np.linspace(0, len(gaps) - 1, min(len(gaps), 400)).astype(int)


def lead(rows):
    """How many customers ahead of an even pace the record is, at each departure."""
    pace = rows.mean(axis=-1, keepdims=True)
    return (np.cumsum(pace - rows, axis=-1) / pace)[..., shown]


plots.band(right, shown + 1, lead(copies))
right.plot(shown + 1, lead(gaps), color="black", linewidth=1, label="data")
right.set(xlabel="departure", ylabel="customers ahead of an even pace")
right.set_title("Steady demand stays mostly in the band")
right.legend()
plt.show()

# %% [markdown]
# ## The data, and how to repeat this report

# %% tags=["nbval-ignore-output"]
show.set_aside(log)
settings = {"service": chosen, **model, **reading}
show.provenance(
    {name: value for name, value in settings.items() if value is not None}, files=[data]
)

# %%
# A wait is left blank where the customer may have been there before the record began.
bounds = unseen["wait"].fillna(np.inf).quantile([0.05, 0.5, 0.95], "draw", method="inverted_cdf")
each = pd.DataFrame(bounds.T, columns=["wait_lower", "wait_median", "wait_upper"])
each = each.replace(np.inf, np.nan).assign(period=fit.data["period"] + 1, gap=gaps)
each.insert(0, "departure", unseen.get("clock_departure", unseen["departure"]))
show.save(save_to, fit=fit, waits=each, set_aside=qlib.set_aside(log))
