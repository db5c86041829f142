# %% [markdown]
# # 10. Three networks
#
# A hospital knows when each out-of-hours task was requested and when it was closed. **How long does
# each kind of task really take, apart from the waiting, and what would a busier night look like?**
#
# Perez, Hodge and Kypraios work up to that question through three networks, and this lesson repeats
# their studies. You will see what each kind of log can reveal, run the paper's sampler beside the
# exact engine, and then take the model to a real factory, where its checks show what it leaves out.
#
# You need the ideas of lessons [08](08_network_uniformization.ipynb) and
# [09](09_network_state_graph.ipynb), but not their details, and the effective sample size (ESS) and
# R-hat from the [primer on MCMC](00_mcmc.ipynb). **The three studies' logs are simulated**, so our
# figures should match the paper's in pattern and not digit for digit. Two of them are smaller than
# the paper's, to keep the lesson quick.

# %% tags=["parameters"]
tandem_tasks = 2000  # the paper has 17,827
bottleneck_tasks = 1281  # as in the paper
paper_tasks = 150  # of those, how many the paper's slower sampler is given
shifts = 1000  # the paper has 10,000
seed = 1  # for every random draw

# %%
import time
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

from qlib import Estimate, QlibWarning, datasets, network, plots, show

show.ranges(
    globals(),
    tandem_tasks=(500, 20_000),
    bottleneck_tasks=(200, 5000),
    paper_tasks=(120, 5000),
    shifts=(200, 10_000),
)
plots.use_style()
warnings.simplefilter("ignore", QlibWarning)  # a fit's notes are shown where they matter
log_seed = 1  # The logs stay the same, so that `seed` changes only the samplers' draws.
options = {"chains": 2, "seed": seed}

# %% [markdown]
# ## A tandem (the paper's Figure 4)
#
# Two stations in a row, with true rates 0.2 and 0.5 and no hand-over logged. The prior is nearly
# flat, but says that the first station is the slower.

# %%
truth = [0.2, 0.5]
log = network.simulate(
    network.tandem(), arrival_rate=0.12, service_rate=truth, customers=tandem_tasks, seed=log_seed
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
plots.headline(figure, "The two rates, apart and together (dashes mark the truth)")
plt.show()

# %% tags=["nbval-ignore-output"]
show.text(
    "The correlation is **{r:.2f}**. The log shows the total time better than its parts, so a "
    "faster first station tends to go with a slower second one.",
    r=np.corrcoef(pair.T)[0, 1],
)
far = "An estimate is unusually far from its true value."
show.verify(abs(pair.mean(axis=0) - truth) < 4 * pair.std(axis=0), far)

# %% [markdown]
# ## A bottleneck (Tables 1 and 2)
#
# A *class* is a kind of task. Here there are three, each with its own rates.
# Half of the moves into station 3 are logged, and the
# prior says that for each class the stations run from slow to fast.

# %%
bottleneck = network.bottleneck()
bottleneck.plot()
plt.show()

# %% tags=["nbval-ignore-output"]
truth = np.array([[0.3, 0.25, 0.2], [0.7, 0.5, 0.3], [1.5, 1.2, 0.8]])
values = {"arrival_rate": [0.08, 0.06, 0.04], "service_rate": truth, "observed": 0.5}
tasks, services = network.simulate(bottleneck, **values, customers=bottleneck_tasks, seed=log_seed)
nine = network.fit(tasks, bottleneck, services, observed=0.5, **options)

table = nine.summary("service_rate", level=0.95)[["mean", "sd", "lower", "upper"]]
table.insert(0, "true", truth.ravel())
table["paper's mean"] = [0.311, 0.237, 0.185, 0.709, 0.537, 0.297, 1.626, 1.206, 0.728]
table["paper's sd"] = [0.019, 0.017, 0.016, 0.052, 0.040, 0.028, 0.088, 0.069, 0.052]
table.index = [f"station {s}, class {c}" for s in (1, 2, 3) for c in (1, 2, 3)]
show.table(table)
show.verify(abs(table["mean"] - table["true"]) < 4 * table["sd"], far)

# %% [markdown]
# The interval holds 95% of the posterior. Next are the correlations, labelled by station and class.
# In the paper's Table 2 none is stronger than 0.13: the logged hand-overs keep the stations apart.

# %%
correlation = nine.correlation("service_rate").to_numpy()
names = [f"{s}, {c}" for s in (1, 2, 3) for c in (1, 2, 3)]
figure, ax = plt.subplots(figsize=(6.4, 3.8))
upper = np.where(np.tri(9), np.nan, correlation)
figure.colorbar(ax.imshow(upper, "RdBu", vmin=-0.4, vmax=0.4, aspect="auto"), label="correlation")
for row, column in zip(*np.triu_indices(9, 1), strict=True):
    ax.text(column, row, f"{correlation[row, column]:.2f}", ha="center", va="center", fontsize=8)
ax.set_xticks(range(9), names)
ax.set_yticks(range(9), names)
ax.set(xlim=(0.5, 8.5), ylim=(7.5, -0.5), xlabel="station, class", ylabel="station, class")
ax.set_title(f"The strongest correlation among the nine rates is {np.nanmax(abs(upper)):.2f}")
plt.show()

# %% [markdown]
# ### The paper's sampler, run to convergence
#
# So far the exact engine has done the work. The paper's own sampler should reach the same
# posterior, given time. We run it with the paper's third setting, $p = 0.2$ and $\Omega$ at 1.2
# times the largest total rate, until every rate has an ESS of 1,000 and an R-hat of 1.01 or less.
# Both engines get the same first `paper_tasks` tasks of the log; raise that to 1,281 for the whole
# study, which takes a few minutes.

# %%
part = (
    tasks[tasks["task"] <= paper_tasks],
    bottleneck,
    services[services["task"] <= paper_tasks],
    0.5,
)
settings = {
    "paper's sampler": {"method": "auxiliary", "p": 0.2, "omega": 1.2},
    "exact engine": {"method": "exact"},
}
# A tiny fit first, so that compiling the sampler does not count as running it.
network.fit(tasks[:3], bottleneck, method="auxiliary", draws=8, chains=1, check=False)
fits, seconds = {}, {}
for name, setting in settings.items():
    began = time.process_time()
    fits[name] = network.fit(*part, **setting, **options)
    seconds[name] = time.process_time() - began

figure, axes = plt.subplots(3, 3, figsize=(8.4, 5.2))
for (station, task_class), ax in np.ndenumerate(axes):
    for (name, own), colour in zip(fits.items(), plots.COLOURS, strict=False):
        plots.density(ax, own["service_rate"][..., station, task_class], name, colour)
    plots.mark_truth(ax, truth[station, task_class])
    ax.set(xlabel=f"rate at station {station + 1}, class {task_class + 1}", ylabel="density")
figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3)
plots.headline(figure, "The nine rates, per time unit, from both engines")
plt.show()

# %% tags=["nbval-ignore-output"]
one, other = summaries = [own.summary("service_rate") for own in fits.values()]
rows = {
    name: {
        "draws": own.posterior.sizes["chain"] * own.posterior.sizes["draw"],
        "least ESS": summary["ess"].min(),
        "largest R-hat": summary["r_hat"].max(),
        "seconds": seconds[name],
        "ESS per second": summary["ess"].min() / seconds[name],
    }
    for (name, own), summary in zip(fits.items(), summaries, strict=True)
}
show.table(pd.DataFrame.from_dict(rows, "index"), 4)
error = np.sqrt(one["sd"] ** 2 / one["ess"] + other["sd"] ** 2 / other["ess"])
gaps = abs(one["mean"] - other["mean"]) / error
show.text("The two sets of means differ by at most {gap:.1f} Monte Carlo errors.", gap=gaps.max())
show.verify([own.converged for own in fits.values()], "One of the engines has not converged.")
show.verify(gaps < 4.5, "The engines differ by more than chance allows.")

# %% [markdown]
# The paper reports 6,056 s, 24,709 s and 73,993 s for 100,000 iterations as $p$ falls from 0.7
# through 0.5 to 0.2. But a cheap iteration also moves less, so what counts is ESS per second.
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
    seed=log_seed,
)
fit = network.fit(log.tasks, hospital, windows=(0, 8), draws=3000, chains=1, seed=seed)

# %% tags=["nbval-ignore-output"]
rate = fit["service_rate"].sel(station=2)
leave = fit["routing_probability"].sel(station=1, to="exit")
table = pd.DataFrame({"tasks": log.tasks["class"].value_counts()}, paper.index).fillna(0)
for name, draws, true in (("doctor's rate", rate, "rate"), ("closed at once", leave, "leave")):
    table[name, "true"] = paper[true]
    table[name, "mean"] = draws.mean(["chain", "draw"]).to_numpy()
    table[name, "sd"] = draws.std(["chain", "draw"]).to_numpy()
    show.verify(abs(table[name, "mean"] - paper[true]) < 4.5 * table[name, "sd"], far)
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
# ## A real factory
#
# So far every log came from the very model that we fitted. Now take a real one, from a machine
# shop. It is an *event log*: it has a row for each step of each work order, with the step's
# activity, start and end. No move is hidden, so no path need be sampled, and the posterior is the
# gamma and Dirichlet update of lesson 08. `from_steps` drafts the network too. Each activity
# becomes a station, with about as many servers as it had steps under way at once.

# %% tags=["nbval-ignore-output"]
steps = datasets.load("factory")
show.credit("factory")
factory = network.from_steps(steps, seed=seed, unit="h")
busiest = network.utilisation(factory).nlargest(5, "busy_servers")
drafted = factory.info["network"]["stations"]
service = 1 / factory["service_rate"].sel(station=busiest.index.to_numpy(), task_class=1)
summary = {
    "steps": steps["station"].value_counts(),
    "servers": {name: drafted[name]["servers"] for name in busiest.index},
    "mean service (hours)": {
        name: show.interval(service.sel(station=name)) for name in busiest.index
    },
    "load": busiest["mean"],
}
show.table(pd.DataFrame(summary, busiest.index))

# %% [markdown]
# These are the five stations with the most work. A station's *load* is the share of its servers'
# time that its work takes. The intervals are narrow and the loads are modest, so the model expects
# little waiting. Should we believe it? Every fit checks itself. Its first check is a *replay*: it
# sends the log's own arrivals through the fitted network many times, and compares the stays.

# %% tags=["nbval-ignore-output"]
checks = network.check(factory)
checks.plot()
plt.show()
show.misfits(factory.notes, "Its checks say why.")
causes = {note.code for note in factory.notes if note.severity == "misfit"}
show.verify(
    factory.converged and {"replay", "parallel_steps", "unexplained_waits"} <= causes,
    "This copy of the factory's log does not give the result that the text describes.",
)

# %% [markdown]
# The fit has converged, and it is wrong about stays by a large factor. Convergence says only that
# we have computed the model's answer. In the model, a task waits for one reason: every server is
# busy. In this shop, orders spend most of their time waiting while a machine stands free. The log
# does not say why; shifts, batches, transport or missing material could all do it. Steps of one
# order also overlap, as they would if its parts moved on before the whole batch was done.
#
# So the mean step times and the hours of work are worth having, and the predicted stays are not.
# And the failure is itself an answer: another machine would do little for delivery times here.
#
# ## Limits
#
# - Services are exponential, servers never stop, and a task's route has no memory.
# - An arrival rate needs the time for which the door was watched, which is what `windows` gives.
#   The paper's bottleneck runs are selected stretches: they hold 1,281 tasks in 5,083 time units,
#   or 0.25 a unit, for a true rate of 0.18.
#
# ## Exercises
#
# 1. **Derive.** From the table of true values, work out the load on the hospital's buffer and on
#    its doctor. Compare them with `network.utilisation(fit)`.
# 2. **Predict.** Requests rise by half, and stay so round the clock. Is it better to double the
#    buffer's speed or to add a doctor? Check with `network.predict`.
# 3. **Code.** Suppose that the factory had logged only the end of each step. Drop the `start` column
#    and fit again. What becomes of the service times, and of the replay?
#
# ## Key figures

# %% tags=["nbval-ignore-output"]
replayed = network.replay(factory, draws=50, seed=seed)
mean_stays = replayed["simulated"].mean("record")
show.key_figures(
    {
        "tandem: first rate": tandem["service_rate[1, 1]"],
        "tandem: second rate": tandem["service_rate[2, 1]"],
        "bottleneck: mean of the nine rates": nine["service_rate"].mean(["station", "task_class"]),
        **{
            f"{name}: mean of the nine rates": own["service_rate"].mean(["station", "task_class"])
            for name, own in fits.items()
        },
        "hospital: buffer's rate": buffer,
        "hospital: doctor's rate for clerking": fit["service_rate[2, clerking]"],
        "factory: service at its busiest station (hours)": service.isel(station=0),
        "factory: logged stay (hours)": replayed["logged"].mean(),
        "factory: replayed stay (hours)": Estimate(mean_stays.mean(), stats.sem(mean_stays)),
    }
)

# %% [markdown]
# ## References
#
# - I. Perez, D. Hodge and T. Kypraios, "Auxiliary variables for Bayesian inference in multi-class
#   queueing networks", section 4. The figures marked as the paper's are from its Tables 1 to 4.
#
# ## Solutions
#
# **1.** A load is the rate of visits times the mean service time. Class $c$ arrives at the rate
# $\lambda_c$, and a share $1 - P_c$ of it sees the doctor and then visits the buffer again. So the
# loads are $\sum_c \lambda_c (2 - P_c)/\mu_1$ and $\sum_c \lambda_c (1 - P_c)/\mu_{2,c}$.

# %% tags=["nbval-ignore-output"]
inflow = 3 / 8 * size / size.sum()
true = [
    inflow @ (2 - paper["leave"]) / buffer_rate,
    inflow @ ((1 - paper["leave"]) / paper["rate"]),
]
loads = network.utilisation(fit).assign(true=true).set_axis(["buffer", "doctor"])
show.table(loads[["true", "mean", "lower", "upper", "p_bottleneck"]])
show.verify(abs(loads["mean"] - true) < 4 * loads["sd"], far)

# %% [markdown]
# **2.** Waits grow steeply with the load, so help should do most at the station whose load is
# highest, the *bottleneck*. `predict` simulates each case once for each posterior draw.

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
show.verify(
    stay.median().iloc[3] < stay.median().iloc[2], "In this run the faster buffer did more."
)

# %% [markdown]
# **3.** Without starts, the log cannot tell waiting from service. Orders pass one another so freely
# that no queue shows, so each station is drafted with a server for every task, and its "service"
# is all the time since the order's last step. The replayed mean stay then comes out about right,
# though the model has learnt nothing about the work. Passing one check is not the same as being
# true, which is why the fit has notes as well.

# %% tags=["nbval-ignore-output"]
blind = network.from_steps(steps[["task", "station", "end"]], seed=seed, unit="h")
medians = {
    name: (1 / own["service_rate"]).sel(task_class=1).median(["chain", "draw"]).to_series()
    for name, own in {"with starts (hours)": factory, "from ends alone (hours)": blind}.items()
}
show.table(pd.DataFrame(medians).loc[busiest.index])
show.text("{found}", found=network.check(blind).summary().loc["stays", "finding"])
show.notes(note for note in blind.notes if note.code in ("no_queue_seen", "service_shape"))
