# %% [markdown]
# # 03. How many states, and how many agents?
#
# [Lesson 02](02_modulated_sampler.ipynb) assumed two hidden states. A manager will ask two more
# things: *how do you know there are two, and what does it change?* This lesson weighs one, two and
# three states against each other, then predicts how the centre performs with more or fewer agents.

# %% tags=["parameters"]
arrival_rate = [1.0, 3.0]  # calls per minute, when calm and in a rush
service_rate = [0.3, 0.25]  # calls finished per minute, by each busy agent
abandonment_rate = [0.2, 0.6]  # hang-ups per minute, by each waiting caller
spell_minutes = [60, 30]  # how long each state lasts on average
servers = 8
minutes = 900
most_abandoning = 0.05  # the target: at most this share of callers hang up
seed = 1

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

from qlib import modulated, plots, show

plots.use_style()

# %% [markdown]
# The log is the **simulated** day of lesson 02. We fit it three times.

# %% tags=["nbval-ignore-output"]
generator = np.array([[-1, 1], [1, -1]]) / np.array(spell_minutes)[:, None]
rates = (arrival_rate, service_rate, abandonment_rate)
log = modulated.simulate(*rates, servers, generator, duration=minutes, seed=seed)
fits = {k: modulated.fit(log, k, windows=[(0, minutes)], seed=seed) for k in (1, 2, 3)}

figure, axes = plots.panels(3)
for ax, (count, fit) in zip(axes, fits.items(), strict=True):
    for state, colour in zip(range(1, count + 1), plots.COLOURS, strict=False):
        plots.density(ax, fit[f"arrival_rate[{state}]"], colour=colour)
    plots.mark_truth(ax, arrival_rate)
    ax.set(xlabel="arrival rate (per minute)", xlim=(0, 4.5), title=f"{count} state(s)")
ax.legend()
plots.headline(figure, "One state splits the difference; a third has nothing to do")
plt.show()

# %% [markdown]
# ## The evidence
#
# More states always fit at least as well, so the best fit cannot choose. The **evidence**, or
# marginal likelihood, averages the likelihood over the prior instead. A needless state spreads the
# prior over rates that fit badly, and pays for it.
#
# Chib's method finds the evidence by turning Bayes' rule round. Write $\phi$ for all the rates. At
# *any* point $\phi^*$,
#
# $$p(\text{data}) = \frac{p(\text{data} \mid \phi^*) \, p(\phi^*)}{p(\phi^* \mid \text{data})}.$$
#
# The forward pass gives the likelihood, and the prior is known. With one state the posterior below
# the line is three gammas, so we can do it by hand, at two quite different points.

# %%
ends, outcomes = log["end"].fillna(minutes), log["outcome"].value_counts()
counts = np.array([len(log), outcomes["served"], outcomes["abandoned"]])
waiting = log["start"].fillna(ends) - log["arrival"]
exposure = np.array([minutes, (ends - log["start"]).sum(), waiting.sum()])
names = ["arrival_rate", "service_rate", "abandonment_rate"]
shape, rate = np.transpose([fits[1].info["prior"][name] for name in names])

for point in ([1.5, 0.3, 0.5], [9.0, 0.01, 2.0]):
    by_hand = (
        modulated.log_likelihood(log, *point, windows=[(0, minutes)])
        + stats.gamma.logpdf(point, shape, scale=1 / rate).sum()
        - stats.gamma.logpdf(point, shape + counts, scale=1 / (rate + exposure)).sum()
    )
    print(f"log evidence from the point {point}: {by_hand:.3f}")
assert abs(modulated.log_evidence(fits[1]).value - by_hand) < 1e-6

# %% [markdown]
# With more states the posterior is gammas only *given the hidden path*, so we average their density
# over the paths that the sampler drew. Two details matter.
#
# - The paper puts a whole path into $\phi^*$. Leaving it out is both simpler and far steadier.
# - The states can be named in $K!$ ways, each a separate peak of the posterior. A chain sees one
#   peak, so we average over the renamings; otherwise the log evidence is short by up to $\log K!$.
#
# An estimate of evidence can be quietly wrong, so we check it with bridge sampling, which uses only
# the draws and the likelihood.

# %% tags=["nbval-ignore-output"]
table = modulated.compare(list(fits.values()), estimator="chib")
check = modulated.compare(list(fits.values()), estimator="bridge")
both = table.assign(bridge=check["log_evidence"], bridge_error=check["error"])
show.table(both.reset_index(), decimals=2, index=False)

# %%
error = np.hypot(table["error"], check["error"])
assert (abs(table["log_evidence"] - check["log_evidence"]) < 4 * error).all()
assert table.loc[1, "probability"] < 0.001

# %% [markdown]
# One state is ruled out. A third is only doubted, because a state that is hardly ever visited costs
# little. That is typical: evidence is good at showing that a state is missing, and mild about a spare
# one. When it is close, take the fewer states.
#
# ## What it changes
#
# The hidden state and the number of callers present form one Markov chain, and `steady_state` solves
# it. First, with the true rates: compare the centre with a steady one that has the same average rates.

# %%
moody = modulated.steady_state(*rates, servers, generator)
present = np.arange(len(moody.joint))
at_risk = [np.ones(len(present)), np.minimum(present, servers), np.maximum(present - servers, 0)]
averages = [np.average(r, weights=n @ moody.joint) for r, n in zip(rates, at_risk, strict=True)]
steady = modulated.steady_state(*averages, servers)

rows = {
    name: {
        "mean number present, L": result.mean_occupancy,
        "mean minutes in the system, W": result.mean_time,
        "share of the time that all agents are busy": result.occupancy[servers:].sum(),
        "share of callers who wait": result.p_wait,
        "share who hang up": result.p_abandon,
        "share answered in 20 seconds": result.service_level(1 / 3),
    }
    for name, result in {"steady": steady, "with rushes": moody}.items()
}
show.table(pd.DataFrame(rows))

# %% [markdown]
# In the steady centre, the share of callers who wait equals the share of time that all agents are
# busy. With rushes it is much higher, because *most callers come during the rushes*. Callers see a
# worse centre than the clock does.
#
# `predict` solves the chain for each posterior draw, which adds our doubt about the rates.

# %% tags=["nbval-ignore-output"]
staff = np.arange(servers - 2, servers + 9)
predicted = {k: modulated.predict(fits[k], staff, draws=150) for k in (1, 2)}
true_curve = [modulated.steady_state(*rates, c, generator).p_abandon for c in staff]

figure, (left, right) = plots.panels(2, height=2.9)
for (count, answer), colour in zip(predicted.items(), plots.COLOURS[1::-1], strict=True):
    label = f"{count} state(s)"
    answer["occupancy"].sel(servers=servers).plot.step(
        ax=left, where="mid", color=colour, label=label
    )
    plots.band(right, staff, 100 * answer["p_abandon"].T, label, colour)
left.plot(moody.occupancy, "k--", lw=1, label="truth")
right.plot(staff, 100 * np.array(true_curve), "k--", lw=1)
right.axhline(100 * most_abandoning, color="0.6", lw=1, label="target")
left.set(xlabel="callers present", ylabel="predictive probability", xlim=(-0.5, 22))
left.set_title("One state misses both extremes")
right.set(xlabel="agents", ylabel="callers who hang up (%, 90% band)")
right.set_title("... and is sure of too few agents")
left.legend()
right.legend()
plt.show()

sure = {
    k: (answer["p_abandon"] <= most_abandoning).mean("draw") >= 0.9
    for k, answer in predicted.items()
}
one, two = (int(enough.idxmax()) for enough in sure.values())
show.text(
    "To be 90% sure of the target, the one-state fit asks for **{one}** agents and the two-state "
    "fit for **{two}**. With {one}, the true share who hang up would be {share:.1%}.",
    one=one,
    two=two,
    share=modulated.steady_state(*rates, one, generator).p_abandon,
)

# %%
ours = predicted[2]["p_abandon"]
assert (abs(ours.mean("draw") - true_curve) < 4 * ours.std("draw")).all()

# %% [markdown]
# ## The next half hour
#
# The long run says nothing about *now*. Suppose that four callers are present. What comes next depends
# on the hidden state, until the chain forgets it.

# %%
times = np.linspace(0, 90, 46)
_, ax = plt.subplots(figsize=(8.4, 2.8))
for state, name in ((1, "calm now"), (2, "a rush now")):
    future = modulated.predict_transient(fits[2], times, servers, present=4, state=state, draws=40)
    ax.plot(times, future.sel(present=slice(servers, None)).sum("present"), label=name)
ax.set(xlabel="minutes from now", ylabel="chance that all agents are busy", ylim=(0, 1))
ax.set_title("A rush fills the centre in minutes, and is forgotten in about an hour")
ax.legend()
plt.show()

# %% [markdown]
# ## Limits
#
# - On a long real log the evidence tends to favour every state you offer, because extra states also
#   mimic the daily pattern and non-exponential calls. Stop when the predictions stop changing.
# - These predictions hold the number of agents fixed all day. [Lesson 11](11_staffing.ipynb) plans by
#   the half hour.
#
# ## Exercises
#
# **1.** The paper gives every rate a Gamma(0.01, 0.01) prior. What does that do to the evidence for
# the second state?
#
# *Solution.* It lowers it. Most of that prior's mass lies on absurdly small rates, and each added
# parameter pays for the waste. The posterior hardly moves. Vague priors are harmless for estimating and
# not for comparing, which is why qlib's defaults follow the log's own time scale.

# %% tags=["nbval-ignore-output"]
options = {"windows": [(0, minutes)], "prior": modulated.PAPER_PRIOR, "seed": seed}
vague = modulated.compare(log, states=[1, 2], **options)
gains = [result["log_evidence"].diff()[2] for result in (table, vague)]
assert gains[1] < gains[0] - 4 * np.hypot(table.loc[2, "error"], vague.loc[2, "error"])
show.text("The log Bayes factor falls from {a:.1f} to {b:.1f}.", a=gains[0], b=gains[1])

# %% [markdown]
# **2.** The centre cuts its lines so that at most two callers can wait. Are fewer callers lost?
#
# *Solution.* No. Fewer hang up, but more than that number now get the engaged tone.

# %%
short = modulated.steady_state(*rates, servers, generator, capacity=servers + 2)
print(f"unlimited: {moody.p_abandon:.3f} hang up")
print(f"two places: {short.p_abandon:.3f} hang up and {short.p_blocked:.3f} are turned away")

# %% [markdown]
# ## References
#
# - J. Landon, S. Özekici and R. Soyer (2016). *Bayesian Analysis of Markov Modulated Queues with
#   Abandonment*. Technical Report TR-2016-1, The George Washington University. Sections 2 and 4.
# - S. Chib (1995). Marginal likelihood from the Gibbs output. *Journal of the American Statistical
#   Association* 90, 1313-1321.
