# %% [markdown]
# # 02. A queue with moods: the modulated model and its sampler
#
# A bank's call centre is calm for an hour, and then the market moves. Calls pour in, they take
# longer, and callers give up sooner. Nobody logs when the rush began. *From the calls alone, can we
# find the rushes, and the rates in and out of them?*
#
# This lesson builds the Gibbs sampler of Landon, Özekici and Soyer, and mends one of its steps. You
# need [lesson 01](01_first_queue.ipynb), and to know what a Markov chain's generator is.

# %% tags=["parameters"]
arrival_rate = [1.0, 3.0]  # calls per minute, when calm and in a rush
service_rate = [0.3, 0.25]  # calls finished per minute, by each busy agent
abandonment_rate = [0.2, 0.6]  # hang-ups per minute, by each waiting caller
spell_minutes = [60, 30]  # how long each state lasts on average
servers = 8
minutes = 900
seed = 1

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.linalg import expm

from qlib import modulated, plots, show

plots.use_style()

# %% [markdown]
# ## The model
#
# A hidden **environment** moves among $K$ states as a Markov chain with generator $G$. While it is
# in state $i$, calls arrive at rate $\lambda_i$, each call in service ends at rate $\mu_i$, and each
# waiting caller hangs up at rate $\theta_i$. With one state this is the Erlang-A queue.
#
# | Here | In the paper | In qlib |
# |---|---|---|
# | $\lambda_i$, $\mu_i$, $\theta_i$ | the same | `arrival_rate`, `service_rate`, `abandonment_rate` |
# | $-G_{ii}$, the rate of leaving state $i$ | $\rho_i$ | `switch_rate` |
# | the chance that the next state is $j$ | $P_{ij}$ | `switch_probability` |
#
# Here is a **simulated** day. The shading is what a real log would not tell us.

# %%
switch_rate = 1 / np.array(spell_minutes)
generator = np.array([[-1, 1], [1, -1]]) * switch_rate[:, None]
rates = (arrival_rate, service_rate, abandonment_rate)
log = modulated.simulate(*rates, servers, generator, duration=minutes, seed=seed)


def shade_rushes(ax):
    style = {"color": "0.88", "lw": 0, "transform": ax.get_xaxis_transform(), "zorder": 0}
    ax.fill_between(log["arrival"], 0, 1, where=log["state"] == 2, label="true rush", **style)


_, ax = plt.subplots()
ax.hist(log["arrival"], np.arange(0, minutes + 1, 5), histtype="step", label="calls")
shade_rushes(ax)
ax.set(
    xlabel="time (minutes)", ylabel="calls in 5 minutes", title="Rushes show, but not their edges"
)
ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
plt.show()

# %% [markdown]
# If we knew the hidden path, lesson 01 would finish the job, one state at a time. If we knew the
# rates, we could work out the path. A **Gibbs sampler** takes turns at the two, in three stages.
#
# ## Stage 1: the state at each event
#
# Between two events, the numbers in service, $s$, and waiting, $w$, stand still. So in state $i$
# events happen at the total rate
#
# $$d_i = \lambda_i + s \mu_i + w \theta_i.$$
#
# Put these on the diagonal of a matrix $D$. Then entry $(i, j)$ of $\exp((G - D) t)$ is the chance
# of going from $i$ to $j$ in time $t$ *with no event on the way*. The **forward pass** multiplies a
# row of state weights by that matrix, then by the rate of the event that ended the gap, and rescales
# so that nothing underflows. Try it on five calls to an empty centre, none of which has ended yet.

# %%
arrivals = [2.0, 3.6, 3.8, 3.9, 4.1]
weights, before, curve = np.array([0.5, 0.5]), 0.0, []
for serving, time in enumerate(arrivals):
    quiet = generator - np.diag(np.add(arrival_rate, serving * np.array(service_rate)))
    for moment in np.linspace(before, time, 30):
        now = weights @ expm(quiet * (moment - before))
        curve.append((moment, now[1] / now.sum()))
    weights, before = now * arrival_rate / (now @ arrival_rate), time
curve.append((before, weights[1]))

_, ax = plt.subplots(figsize=(8.4, 2.6))
ax.plot(*np.transpose(curve))
ax.plot(arrivals, np.full(5, -0.04), "^", color="black", label="a call arrives")
ax.set(xlabel="time (minutes)", ylabel="chance of a rush,\ngiven the past")
ax.set_title("Each call is evidence for a rush, and each silence is evidence against")
ax.legend()
plt.show()

# %% [markdown]
# The rescaling factors multiply to the likelihood, which we will want in the next lesson. Going
# back from the last event, we then draw the state at each event given the one after it.
#
# The paper takes $s$ and $w$ from a known number of servers. A log with answer times shows them
# directly, so qlib needs no server count, and shifts and breaks do no harm.
#
# ## Stage 2: the path between events
#
# We know the states at both ends of a gap, and must draw a **bridge** between them. The method is
# *uniformization*: scatter the ticks of a fast Poisson clock over the gap, and let the chain take
# one step at each tick, often to where it already is.
#
# The paper builds those steps from $G$. But we know one thing more: **nothing happened in the gap**.
# A spell in a busy state would probably have produced an event, so the bridge must use $G - D$, just
# as stage 1 did. Take a gap of 2 that starts and ends calm, with switching rates of 0.5 and event
# rates of 1 and 6.

# %%
toy, event_rate, gap = np.array([[-0.5, 0.5], [0.5, -0.5]]), np.array([1.0, 6.0]), 2.0
bridges = {"conditioned on the silence": event_rate, "as printed": 0 * event_rate}
moments, busy_time = np.linspace(0, gap, 201), {}

_, ax = plt.subplots(figsize=(8.4, 2.6))
for name, silence in bridges.items():
    matrix = toy - np.diag(silence)
    through = [expm(matrix * t)[0, 1] * expm(matrix * (gap - t))[1, 0] for t in moments]
    chance = np.array(through) / expm(matrix * gap)[0, 0]
    busy_time[name] = np.trapezoid(chance, moments)
    ax.plot(moments, chance, label=name)
ax.set(xlabel="time into the gap", ylabel="chance of the busy state")
ax.set_title("The printed bridge invents rushes in which nobody called")
ax.legend()
plt.show()

# %% [markdown]
# The area under each curve is the mean time spent busy. The library's sampler reproduces both.

# %%
for name, silence in bridges.items():
    busy = modulated.sample_bridge(toy, silence, gap, 1, 1, draws=50_000, seed=seed).sel(state=2)
    assert abs(busy.mean() - busy_time[name]) < 4 * busy.std() / np.sqrt(busy.size)
    print(f"mean time in the busy state, {name}: {busy_time[name]:.4f}")

# %% [markdown]
# ## Stage 3: the rates
#
# Given the whole path, we are back to counting. Each rate gets a gamma posterior from its events in
# that state and the time at risk: time open for $\lambda_i$ and for switches, time in service for
# $\mu_i$, and time waiting for $\theta_i$. Callers who were answered count towards that waiting time
# too, since they show that patience lasted at least so long. The states' names mean nothing, so each
# draw is put in order of arrival rate.
#
# ## The fit

# %% tags=["nbval-ignore-output"]
fit = modulated.fit(log, states=2, windows=[(0, minutes)], draws=1000, seed=seed)
names = ["arrival_rate", "service_rate", "abandonment_rate", "switch_rate"]
truth = dict(zip(names, [*rates, switch_rate], strict=True))
summary = fit.summary(names).assign(truth=np.concatenate(list(truth.values())))
show.table(summary)

# %%
assert fit.converged
assert (abs(summary["mean"] - summary["truth"]) < 4 * summary["sd"]).all()
fit.plot(names, truth=truth)
plt.show()

# %% [markdown]
# Patience in the calm state is the least certain of the callers' rates, because few wait then. The
# same two passes give the chance of a rush at every moment, now using the future as well as the past.

# %%
rush = modulated.state_probabilities(fit)[2]
_, ax = plt.subplots(figsize=(8.4, 2.6))
ax.plot(rush, label="posterior")
shade_rushes(ax)
ax.set(
    xlabel="time (minutes)",
    ylabel="chance of a rush",
    title="The sampler finds the rushes, and doubts only their edges",
)
ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
plt.show()

# %% [markdown]
# Any statement about the rates has a probability: the share of draws in which it holds.

# %% tags=["nbval-ignore-output"]
slower = fit.probability(fit["service_rate[1]"] > fit["service_rate[2]"])
sooner = fit.probability(fit["abandonment_rate[2]"] > fit["abandonment_rate[1]"])
show.text(
    "In a rush, calls take longer with probability {slower:.3f}, and callers give up sooner "
    "with probability {sooner:.3f}. The rates' posterior correlations are weak:",
    slower=slower.value,
    sooner=sooner.value,
)
symbols = ["λ₁", "λ₂", "μ₁", "μ₂", "θ₁", "θ₂"]
show.table(fit.correlation(names[:3]).set_axis(symbols, axis="columns"), decimals=2)

# %% [markdown]
# ## What the printed bridge does to a fit
#
# When a state lasts for hundreds of events, a gap hardly ever holds a switch and the error is slight.
# It matters when switches are nearly as frequent as events. This **simulated** line gets short bursts
# of calls; `method="printed"` runs the paper's bridge.

# %% tags=["nbval-ignore-output"]
bursty = modulated.simulate([1, 6], 4, 1, 3, toy, duration=200, seed=seed)
options = {"windows": [(0, 200)], "seed": seed}
fits = {
    "conditioned on the silence": modulated.fit(bursty, **options),
    "as printed": modulated.fit(bursty, method="printed", **options),
}
shown = {"arrival_rate[1]": 1, "arrival_rate[2]": 6, "switch_rate[2]": 0.5}
figure, axes = plots.panels(3)
for ax, (name, value) in zip(axes, shown.items(), strict=True):
    for colour, (label, result) in zip(plots.COLOURS, fits.items(), strict=False):
        plots.density(ax, result[name], label, colour)
    plots.mark_truth(ax, value)
    ax.set_xlabel(name.replace("_", " ").replace("[", " in state ")[:-1] + " (per minute)")
figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3)
plots.headline(figure, "With short bursts, the printed bridge settles on the wrong rates")
plt.show()

# %%
right, printed = (result.summary(names).loc["arrival_rate[2]"] for result in fits.values())
assert abs(right["mean"] - 6) < 4 * right["sd"]
assert printed["mean"] < right["mean"] - 4 * printed["sd"] / np.sqrt(printed["ess"])

# %% [markdown]
# Its chains look healthy, and more data would not help: they converge, to the wrong thing.
# [Lesson 13](13_calibration.ipynb) shows a test that catches such errors without knowing where to look.
#
# ## Limits
#
# - The environment has no clock. On a real log it will explain lunchtime as a hidden state;
#   [lesson 11](11_staffing.ipynb) adds a daily profile.
# - Service and patience are exponential within a state, which real ones seldom are.
# - When two states are hard to tell apart, the path and the rates hold each other still. The default
#   `method="auto"` then adds Metropolis steps that use the likelihood from stage 1.
#
# ## Exercises
#
# **1.** Suppose the centre was closed for 900 more minutes, and the fit is told that it was open.
# What happens?
#
# *Solution.* The night becomes a hidden state with no calls, and uses up one of our two. This is what
# `hours=` and `windows=` are for; given neither, qlib cuts the log at long silences and says so.

# %% tags=["nbval-ignore-output"]
finished = log.dropna(subset="end")
with_night = modulated.fit(finished, states=2, windows=[(0, minutes + 900)], seed=seed)
assert with_night["arrival_rate[1]"].mean() < 0.1 * arrival_rate[0]
show.table(with_night.summary(["arrival_rate"])[["mean", "lower", "upper"]])

# %% [markdown]
# **2.** A colleague estimates patience as the mean wait of those who hung up. How far off is that?
#
# *Solution.* Far too short: it looks only at callers whose patience ran out before an agent came
# free. The gamma update divides *everyone's* waiting time by the number of hang-ups.

# %%
wait = finished["start"].fillna(finished["end"]) - finished["arrival"]
gave_up = finished["outcome"] == "abandoned"
patience = {"those who hung up": wait[gave_up].mean(), "everyone": wait.sum() / gave_up.sum()}
show.table(pd.Series(patience).to_frame("mean patience (minutes), from the waits of"))

# %% [markdown]
# ## References
#
# - J. Landon, S. Özekici and R. Soyer (2016). *Bayesian Analysis of Markov Modulated Queues with
#   Abandonment*. Technical Report TR-2016-1, The George Washington University. Sections 2 and 3; the
#   bridge is equations 20-22.
# - P. Fearnhead and C. Sherlock (2006). An exact Gibbs sampler for the Markov-modulated Poisson
#   process. *Journal of the Royal Statistical Society B* 68, 767-784. The sampler that the paper extends.
