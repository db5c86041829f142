# %% [markdown]
# # 08. Inside a network: uniformization
#
# A pharmacy stamps each prescription when it is handed in and when it is handed back. In between,
# it waits for one person to check it and then for another to fill it, and nobody records the
# hand-over. **How fast is each of the two, and where do prescriptions wait?**
#
# This lesson explains the sampler that Perez, Hodge and Kypraios built for that question. You need
# exponential service and gamma priors from [lesson 01](01_first_queue.ipynb), and the idea of
# drawing a hidden path from [lesson 02](02_modulated_sampler.ipynb).

# %% tags=["parameters"]
check_rate = 0.2  # prescriptions a minute at station 1
fill_rate = 0.5  # and at station 2
arrival_rate = 0.12  # prescriptions a minute
p = 0.4  # the chance that an auxiliary observation pins a move
seed = 1  # for every random draw

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from qlib import network, plots, show

plots.use_style()
rates = [check_rate, fill_rate]

# %% [markdown]
# ## The network and its log
#
# Each *station* has one server and takes its *tasks* first come, first served (FCFS). Two stations
# in a row are a *tandem*.

# %%
pharmacy = network.tandem()
pharmacy.plot()
plt.show()

# %% [markdown]
# Here is a made-up log of three tasks, in minutes.

# %%
log = pd.DataFrame({"task": ["a", "b", "c"], "arrival": [0, 2, 9.0], "end": [7, 13, 18.0]})
show.table(log, index=False)

# %% [markdown]
# The *state* of the network says which tasks are at which station, and in what order. Its history
# is the *path*. If we knew the path, the rates would be easy: a station that finished $n$ services
# in a busy time $\tau$ has likelihood $\mu^n e^{-\mu\tau}$, so a $\mathrm{Gamma}(a, b)$ prior
# becomes
#
# $$\mu \mid \text{path} \sim \mathrm{Gamma}(a + n,\; b + \tau).$$
#
# So the sampler alternates: draw a path given the rates, then rates given the path. The hard half
# is the path, whose moves can fall at any time.
#
# | Here | The paper | In qlib |
# |---|---|---|
# | generator $G$ | $Q$ | |
# | total rate $r(x)$ of leaving state $x$ | $-Q_x$ | |
# | dominating rate $\Omega$ | $\Omega$ | `omega` times the largest total rate |
# | share of hand-overs that are logged, $q$ | $q$ | `observed` |
# | chance of an auxiliary observation, $p$ | $p$ | `p` |
#
# ## One clock for everything
#
# The network changes faster in some states than in others. *Uniformization* replaces that by one
# Poisson clock whose rate $\Omega$ is at least every $r(x)$. At each tick the state moves from $x$
# to $y$ with probability $G_{xy}/\Omega$, and otherwise stays, which is called a *virtual* move.
# Real moves then occur at the rate $\Omega \cdot G_{xy}/\Omega = G_{xy}$, as they should. This is
# the paper's Algorithm 1.


# %%
def draw_path(ax, moves, title):
    """Show where each task is as a bar, above a row with a dot for each tick."""
    real = moves[moves["task"] != ""]
    names = list(real["task"].unique())
    for row, name in enumerate(names, 1):
        own = real[real["task"] == name]
        ends = [*own["time"].iloc[1:], moves["time"].max()]
        for start, end, place in zip(own["time"], ends, own["to"], strict=True):
            if place != "exit":
                colour = plots.COLOURS[int(place) - 1]
                ax.barh(row, end - start, 0.6, start, color=colour, label=f"at station {place}")
    for ticks, fill, label in ((moves, "white", "virtual move"), (real, "black", "real move")):
        ax.scatter(ticks["time"], 0 * ticks["time"], 22, fill, edgecolor="black", label=label)
    ax.set_yticks(range(len(names) + 1), ["ticks", *(f"task {name}" for name in names)])
    ax.set(title=title, ylim=(len(names) + 0.6, -0.8))


def add_legend(figure):
    entries = {}
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=len(entries))


# %%
largest = arrival_rate + check_rate + fill_rate
ticks = network.uniformize(
    pharmacy,
    duration=40,
    dominating_rate=1.2 * largest,
    arrival_rate=arrival_rate,
    service_rate=rates,
    seed=seed,
)
figure, ax = plt.subplots(figsize=(8.4, 2.9))
draw_path(ax, ticks, "A simulated path: the clock ticks at one rate, and many ticks change nothing")
ax.set_xlabel("time (minutes)")
add_legend(figure)
plt.show()

# %% [markdown]
# Once the ticks are fixed, time is discrete and the states form an ordinary hidden Markov chain.
# The weight of one tick is
#
# $$G_{xy} \;\text{ for a real move}, \qquad \Omega - r(x) \;\text{ for a virtual one}.$$
#
# (The paper's density with virtual jumps prints these two cases the other way round.) A hand-over
# that is not in the log takes a further factor $1 - q$, the chance that it went unrecorded.
#
# ## One iteration
#
# qlib finds a first path by searching for any that fits the log. Each iteration then has three
# steps.
#
# 1. **Add virtual moves** to the current path, at the rate $\Omega - r(x)$. Real and virtual times
#    together are the new ticks.
# 2. **Pin some ticks.** With probability $p$, an *auxiliary observation* notes what happens at a
#    tick, as though the log had recorded it. Everything else about the path is forgotten.
# 3. **Filter forwards and sample backwards** (Algorithm 2). Going forwards, keep the weight of each
#    state that agrees with the log and the pins. Going backwards, draw one state at each tick.

# %%
before, after = network.one_iteration(log, pharmacy, service_rate=rates, p=p, seed=seed)
figure, axes = plt.subplots(3, figsize=(8.4, 6), sharex=True, height_ratios=[3, 2, 3])
draw_path(axes[0], before, "1. The old path, with virtual moves added")
axes[1].step(after["time"], after["states"], where="post", color="0.4")
axes[1].set(
    title="2. The filter tracks each state that the log and the pins allow", ylabel="states"
)
axes[1].set(ylim=(0, after["states"].max() + 0.5), yticks=range(after["states"].max() + 1))
draw_path(axes[2], after, "3. The new path: a hand-over that is not pinned may move to a free tick")
pins = before.loc[before["pinned"] & ~before["logged"], "time"]
for ax in axes[::2]:
    ax.scatter(pins, 0 * pins, 110, "none", marker="s", edgecolor=plots.COLOURS[2], label="pinned")
axes[2].set(xlabel="time (minutes)", xlim=(-0.5, 18.5))
add_legend(figure)
plt.show()

# %% [markdown]
# The entries and exits have not moved, and nor has anything at a pinned tick. Pins do not bias the
# result, because they are drawn from the path itself: this is one more Gibbs step. Their purpose is
# to keep the filter small in a crowded network.
#
# ## Many iterations
#
# Now simulate a longer log, in which half of the hand-overs were written down, and fit it. As a
# check, fit it also with the exact engine of [lesson 09](09_network_state_graph.ipynb), which
# draws no ticks at all.

# %%
tasks, services = network.simulate(
    pharmacy, arrival_rate=arrival_rate, service_rate=rates, customers=100, observed=0.5, seed=seed
)
options = {"services": services, "observed": 0.5, "chains": 2, "seed": seed}
sampled = network.fit(tasks, pharmacy, method="auxiliary", p=p, draws=3000, **options)
exact = network.fit(tasks, pharmacy, method="exact", **options)

figure, axes = plots.panels(2)
for station, ax in enumerate(axes, 1):
    label = f"service_rate[{station}, 1]"
    plots.density(ax, sampled[label], "auxiliary sampler")
    plots.density(ax, exact[label], "exact engine", plots.COLOURS[1])
    plots.mark_truth(ax, rates[station - 1])
    ax.set_xlabel(f"service rate of station {station} (per minute)")
axes[1].legend()
plots.headline(figure, "The two engines give the same posterior (simulated log)")
plt.show()

# %%
one, other = sampled.summary("service_rate"), exact.summary("service_rate")
error = np.sqrt(one["sd"] ** 2 / one["ess"] + other["sd"] ** 2 / other["ess"])
assert (abs(one["mean"] - other["mean"]) < 4.5 * error).all()

# %% [markdown]
# ## Limits
#
# - Successive draws are alike. A path all but fixes the rates that made it, and the rates then make
#   a similar path. Each pin adds to that.
# - The number of ticks grows with the fastest rate, so one very fast station slows everything.
# - Services are exponential, and each run of the log starts with an empty network.
#
# ## Exercises
#
# **1.** What does raising $p$ buy, and what does it cost? Measure the filter's size, and how many
# of the three hand-overs move in one iteration.
#
# *Solution.* The filter shrinks, and so does the movement. At $p = 1$ nothing could ever change.

# %% tags=["nbval-ignore-output"]
rows = []
for chance in (0.0, 0.5, 0.9):
    for trial in range(15):
        old, new = network.one_iteration(log, pharmacy, service_rate=rates, p=chance, seed=trial)
        moved = np.sum((old["from"] == "1") & (old["task"] != new["task"]))
        rows.append({"p": chance, "states per tick": new["states"].mean(), "moved": moved})
effect = pd.DataFrame(rows).groupby("p").mean()
show.table(effect)
assert effect["moved"].iloc[0] > effect["moved"].iloc[-1]

# %% [markdown]
# **2.** `network.tandem()` insists that station 1 is the slower. Why is that needed when no
# hand-over is logged?
#
# *Solution.* Two such stations can be swapped without changing the law of the exits, so the log
# cannot say which is which. `fit` warns of this if the order is left out.

# %%
for order in (rates, rates[::-1]):
    value = network.log_likelihood(log, pharmacy, service_rate=order)
    print(f"rates {order}: log likelihood {value:.6f}")

# %% [markdown]
# ## References
#
# - I. Perez, D. Hodge and T. Kypraios, "Auxiliary variables for Bayesian inference in multi-class
#   queueing networks", sections 2 and 3.
# - V. Rao and Y. W. Teh (2013), "Fast MCMC sampling for Markov jump processes and extensions",
#   *Journal of Machine Learning Research* 14, on which the paper's first step builds.
