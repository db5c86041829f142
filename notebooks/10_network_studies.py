# %% [markdown]
# # 10. Three networks
#
# A hospital knows when each out-of-hours task was requested and when it was closed. **How long does
# each kind of task really take, apart from the waiting, and what would a busier night look like?**
#
# Perez, Hodge and Kypraios work up to that question through three networks, and this lesson repeats
# their studies. It uses the engines of lessons [08](08_network_uniformization.ipynb) and
# [09](09_network_state_graph.ipynb), but you need not know how they work. **Every log here is
# simulated**, so our figures should match the paper's in pattern and not digit for digit. Two of
# the logs are smaller than the paper's, to keep the lesson quick.

# %% tags=["parameters"]
tandem_tasks = 2000  # the paper has 17,827
bottleneck_tasks = 1281  # as in the paper
shifts = 1000  # the paper has 10,000
seed = 1  # for every random draw

# %%
import time
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

from qlib import network, plots, show

plots.use_style()
options = {"chains": 2, "seed": seed}

# %% [markdown]
# ## A tandem (the paper's Figure 4)
#
# Two stations in a row, with true rates 0.2 and 0.5 and no hand-over logged. The prior is nearly
# flat, but says that the first station is the slower.

# %%
truth = [0.2, 0.5]
log = network.simulate(
    network.tandem(), arrival_rate=0.12, service_rate=truth, customers=tandem_tasks, seed=seed
)
tandem = network.fit(log.tasks, network.tandem(), **options)
pair = tandem["service_rate"].to_numpy().reshape(-1, 2)

figure, axes = plt.subplot_mosaic("acj;bdj", figsize=(8.4, 3.8), width_ratios=[1, 1, 1.5])
for own, (curve, memory) in enumerate(("ac", "bd")):
    plots.density(axes[curve], pair[:, own])
    plots.mark_truth(axes[curve], truth[own])
    axes[curve].set(xlabel=f"$\\mu_{own + 1}$ (per time unit)", ylabel="density")
    axes[memory].bar(range(16), [pd.Series(pair[:, own]).autocorr(lag) for lag in range(16)])
    axes[memory].set(xlabel="lag (draws)", ylabel="autocorrelation")
grid = np.meshgrid(*np.linspace(pair.min(axis=0), pair.max(axis=0), 50).T)
heights = stats.gaussian_kde(pair.T, 0.45)(np.reshape(grid, (2, -1))).reshape(50, 50)
axes["j"].contour(*grid, heights, colors=plots.COLOURS[0])
plots.mark_truth(axes["j"], truth[0])
plots.mark_truth(axes["j"], truth[1], horizontal=True)
axes["j"].set(xlabel="$\\mu_1$ (per time unit)", ylabel="$\\mu_2$ (per time unit)")
plots.headline(figure, "The rates trade off against each other (dashes mark the truth)")
plt.show()

# %% tags=["nbval-ignore-output"]
show.text(
    "The correlation is **{r:.2f}**. The log shows the total time well, so if one station is "
    "faster the other must be slower.",
    r=np.corrcoef(pair.T)[0, 1],
)
assert (abs(pair.mean(axis=0) - truth) < 4 * pair.std(axis=0)).all()

# %% [markdown]
# ## A bottleneck (Tables 1 and 2)
#
# Three classes each have their own rates. Half of the moves into station 3 are logged, and the
# prior says that for each class the stations run from slow to fast.

# %%
bottleneck = network.bottleneck()
bottleneck.plot()
plt.show()

# %% tags=["nbval-ignore-output"]
truth = np.array([[0.3, 0.25, 0.2], [0.7, 0.5, 0.3], [1.5, 1.2, 0.8]])
values = {"arrival_rate": [0.08, 0.06, 0.04], "service_rate": truth, "observed": 0.5}
tasks, services = network.simulate(bottleneck, **values, customers=bottleneck_tasks, seed=seed)
fit = network.fit(tasks, bottleneck, services, observed=0.5, **options)

table = fit.summary("service_rate", level=0.95)[["mean", "sd", "lower", "upper"]]
table.insert(0, "true", truth.ravel())
table["paper's mean"] = [0.311, 0.237, 0.185, 0.709, 0.537, 0.297, 1.626, 1.206, 0.728]
table["paper's sd"] = [0.019, 0.017, 0.016, 0.052, 0.040, 0.028, 0.088, 0.069, 0.052]
table.index = [f"station {s}, class {c}" for s in (1, 2, 3) for c in (1, 2, 3)]
show.table(table)
assert (abs(table["mean"] - table["true"]) < 4 * table["sd"]).all()

# %% [markdown]
# The interval holds 95% of the posterior. Next are the correlations, labelled by station and class.
# As in the paper's Table 2 they are mild: the logged hand-overs keep the stations apart.

# %%
correlation = fit.correlation("service_rate").to_numpy()
names = [f"{s}, {c}" for s in (1, 2, 3) for c in (1, 2, 3)]
figure, ax = plt.subplots(figsize=(6.4, 3.8))
upper = np.where(np.tri(9), np.nan, correlation)
figure.colorbar(ax.imshow(upper, "RdBu", vmin=-0.4, vmax=0.4, aspect="auto"), label="correlation")
for row, column in zip(*np.triu_indices(9, 1), strict=True):
    ax.text(column, row, f"{correlation[row, column]:.2f}", ha="center", va="center", fontsize=8)
ax.set_xticks(range(9), names)
ax.set_yticks(range(9), names)
ax.set(xlim=(0.5, 8.5), ylim=(7.5, -0.5), xlabel="station, class", ylabel="station, class")
ax.set_title("The nine rates are only weakly related")
plt.show()

# %% [markdown]
# ### The effect of $p$
#
# The paper runs its sampler with three settings, and reports 6,056 s, 24,709 s and 73,993 s for
# 100,000 iterations as $p$ falls from 0.7 to 0.2. But a cheap iteration also moves less, so what
# counts is effective draws per second. Here are the same settings on the start of our log.

# %% tags=["nbval-ignore-output"]
few = (tasks[tasks["task"] <= 100], bottleneck, services[services["task"] <= 100], 0.5)
settings = {
    f"p = {p}, Ω × {omega}": {"method": "auxiliary", "p": p, "omega": omega}
    for p, omega in ((0.7, 2.0), (0.5, 1.5), (0.2, 1.2))
}
rows = {}
with warnings.catch_warnings(action="ignore"):  # these short chains are not meant to converge
    network.fit(*few, method="auxiliary", p=0.9, omega=1.1, draws=8, chains=1)  # to compile it
    for name, setting in {**settings, "exact engine": {}}.items():
        began = time.process_time()
        short = network.fit(*few, **setting, draws=600, chains=1, seed=seed)
        elapsed, ess = time.process_time() - began, short.summary("service_rate")["ess"].min()
        rows[name] = {"seconds": elapsed, "effective draws": ess, "per second": ess / elapsed}
show.table(pd.DataFrame(rows).T, 2)

# %% [markdown]
# qlib's filter already drops the states that cannot finish, so pins have little left to save in a
# network like this one. They earn their place where the graph is too large to build.
#
# ## The hospital (Tables 3 and 4)
#
# Tasks of 14 classes wait in a buffer, which closes them or sends them once to the doctor. **The
# hospital's records are not public, so this log is simulated from the estimates in the paper's
# Table 3.** The paper gives no arrival rates. We assume eight-hour shifts with three tasks on
# average, and class sizes that suit the table's standard deviations.

# %%
paper = pd.DataFrame(
    [
        ("admission", 0.587, 0.038, 0.250, 1.796),
        ("certification of death", 0.723, 0.159, 0.601, 0.985),
        ("clerking", 0.731, 0.018, 0.061, 1.856),
        ("clinical review", 0.608, 0.015, 0.333, 1.588),
        ("address relatives", 0.361, 0.079, 0.470, 1.971),
        ("drug prescribing", 0.920, 0.028, 0.547, 0.920),
        ("early warning", 0.488, 0.017, 0.346, 1.828),
        ("fall of patient", 0.575, 0.080, 0.318, 1.701),
        ("other services", 0.209, 0.012, 0.435, 3.173),
        ("none of the above", 0.339, 0.013, 0.393, 2.263),
        ("procedure request", 0.635, 0.027, 0.387, 1.442),
        ("check patient", 0.650, 0.051, 0.399, 1.400),
        ("test request", 0.565, 0.013, 0.263, 1.818),
        ("urgent response", 0.209, 0.028, 0.306, 3.877),
    ],
    columns=["class", "rate", "sd", "leave", "completion"],
).set_index("class")
buffer_rate = 3.397
size = (paper["rate"] / paper["sd"]) ** 2 / (1 - paper["leave"])

# %% [markdown]
# The paper's priors give each rate a mean of 1,000 an hour. That is harmless with its 10,000
# shifts, but in a shorter log some classes have only a handful of tasks, so we keep its network and
# use qlib's default priors, which follow the log's own time scale.

# %%
description = network.feedback(paper.index).to_dict()
description.update(service_rate={1: "buffer"}, parameters=["buffer"])
hospital = network.Network(**description)
log = network.simulate(
    hospital,
    arrival_rate=(3 / 8 * size / size.sum()).to_dict(),
    service_rate={1: buffer_rate, 2: paper["rate"].to_numpy()},
    routing_probability={(1, name, "exit"): chance for name, chance in paper["leave"].items()},
    duration=8,
    runs=shifts,
    seed=seed,
)
with warnings.catch_warnings(action="ignore"):  # any cautions are shown below
    fit = network.fit(log.tasks, hospital, windows=(0, 8), draws=2000, chains=1, seed=seed)

# %% tags=["nbval-ignore-output"]
rate = fit["service_rate"].sel(station=2)
leave = fit["routing_probability"].sel(station=1, to="exit")
table = pd.DataFrame({"tasks": log.tasks["class"].value_counts()}, paper.index).fillna(0)
for name, draws, true in (("doctor's rate", rate, "rate"), ("closed at once", leave, "leave")):
    table[name, "true"] = paper[true]
    table[name, "mean"] = draws.mean(["chain", "draw"]).to_numpy()
    table[name, "sd"] = draws.std(["chain", "draw"]).to_numpy()
    assert (abs(table[name, "mean"] - paper[true]) < 4.5 * table[name, "sd"]).all()
table.columns = pd.MultiIndex.from_tuples([("", "tasks"), *table.columns[1:]])
show.table(table.astype({("", "tasks"): int}).rename_axis(None))
buffer = fit["service_rate[1, admission]"]
show.text(
    "Rates are per hour. The buffer's is {mean:.2f} (sd {sd:.2f}), for a true {true}.",
    mean=float(buffer.mean()),
    sd=float(buffer.std()),
    true=buffer_rate,
)
show.notes(fit.notes)

# %% [markdown]
# The paper's Table 4 gives the mean time that a task would take if it never waited. With
# probability $P$ of being closed at once, that is
#
# $$\frac{1}{\mu_1} + (1 - P)\left(\frac{1}{\mu_2} + \frac{1}{\mu_1}\right).$$

# %%
times = network.completion_times(fit).loc[paper["completion"].sort_values().index]
stays = (log.tasks["end"] - log.tasks["arrival"]).groupby(log.tasks["class"]).mean()
figure, ax = plt.subplots(figsize=(8.4, 4))
ax.hlines(times.index, times["lower"], times["upper"], linewidth=4, alpha=0.6, label="90% interval")
ax.plot(paper["completion"], paper.index, "k|", markersize=10, label="the paper's Table 4")
ax.plot(stays, stays.index, "o", color=plots.COLOURS[1], label="mean stay, waiting included")
ax.set(xlabel="hours from request to close", xlim=(0, None))
ax.set_title("The fit takes the waiting out of each class's stay (simulated log)")
ax.legend(loc="lower right")
plt.show()

# %% [markdown]
# ## Limits
#
# - These logs come from the very model that is fitted. On a real one, check the fit with
#   `network.replay`, as the `network` report does.
# - An arrival rate needs the time for which the door was watched, which is what `windows` gives.
#   The paper's bottleneck runs are selected stretches: they hold 1,281 tasks in 5,083 time units,
#   or 0.25 a unit, for a true rate of 0.18.
#
# ## Exercises
#
# **1.** Which station is the hospital's bottleneck?
#
# *Solution.* The doctor, station 2, has the higher load in practically every draw.

# %% tags=["nbval-ignore-output"]
loads = network.utilisation(fit)
show.table(loads[["mean", "lower", "upper", "p_bottleneck"]])
assert loads.loc[2, "p_bottleneck"] > 0.99

# %% [markdown]
# **2.** Requests rise by half, and stay so round the clock. Is it better to double the buffer's
# speed or to add a doctor?
#
# *Solution.* Simulate each case once for each posterior draw. Help at the bottleneck does more.

# %% tags=["nbval-ignore-output"]
cases = {
    "as now": {},
    "more requests": {"demand": 1.5},
    "more requests, faster buffer": {"demand": 1.5, "speed": {1: 2}},
    "more requests, second doctor": {"demand": 1.5, "servers": {2: 2}},
}
stay = pd.DataFrame(
    {
        name: network.predict(fit, **change, draws=40, customers=10_000, seed=seed)["mean_stay"]
        for name, change in cases.items()
    }
)
quantiles = stay.quantile([0.5, 0.05, 0.95], interpolation="nearest").T
show.table(quantiles.set_axis(["mean stay (hours)", "lower", "upper"], axis=1))
assert stay.median().iloc[3] < stay.median().iloc[2]

# %% [markdown]
# ## References
#
# - I. Perez, D. Hodge and T. Kypraios, "Auxiliary variables for Bayesian inference in multi-class
#   queueing networks", section 4. The figures marked as the paper's are from its Tables 1, 3 and 4.
