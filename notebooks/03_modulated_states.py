# %% [markdown]
# # 03. How many states, and how many agents?
#
# [Lesson 02](02_modulated_sampler.ipynb) assumed two hidden states. A manager will ask two more
# things: *how do you know there are two, and what does it change?* This lesson weighs one, two and
# three states against each other, then predicts how the centre performs with more or fewer agents.
#
# **You need** lesson 02, the stationary distribution from the [primer on Markov chains](00_markov_chains.ipynb), and the
# evidence from the [primer on MCMC](00_mcmc.ipynb). **You will learn** to get the evidence from a Gibbs sampler's draws,
# to solve the modulated queue, and to see what the evidence can and cannot settle on a real log.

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
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import special, stats

import qlib
from qlib import modulated, plots, show

plots.use_style()
warnings.simplefilter("ignore", qlib.QlibWarning)  # we show the fits' notes where they matter
show.ranges(
    globals(),
    arrival_rate=(0.5, 5.0, 2),
    service_rate=(0.15, 1.0, 2),
    abandonment_rate=(0.1, 1.0, 2),
    spell_minutes=(10.0, 120.0, 2),
    servers=(3, 20),
    minutes=(300.0, 2000.0),
    most_abandoning=(0.005, 0.3),
)
show.ranges(globals(), arrival_rate=("with the calm state first", np.diff(arrival_rate) >= 0))

# %% [markdown]
# The log is the **simulated** day of lesson 02. We fit it three times.

# %% tags=["nbval-ignore-output"]
generator = np.array([[-1, 1], [1, -1]]) / np.array(spell_minutes)[:, None]
rates = (arrival_rate, service_rate, abandonment_rate)
log = modulated.simulate(*rates, servers, generator, duration=minutes, seed=seed)
options = {"windows": [(0, minutes)], "draws": 1000, "seed": seed}
fits = {k: modulated.fit(log, k, **options) for k in (1, 2, 3)}

figure, axes = plots.panels(3)
for ax, (count, fit) in zip(axes, fits.items(), strict=True):
    for state, colour in zip(range(1, count + 1), plots.COLOURS, strict=False):
        plots.density(ax, fit[f"arrival_rate[{state}]"], colour=colour)
    plots.mark_truth(ax, arrival_rate)
    ax.set(
        xlabel="arrival rate (per minute)",
        xlim=(0, 1.5 * arrival_rate[1]),
        title=f"{count} state(s)",
    )
ax.legend()
plots.headline(
    figure, "The arrival rates that one, two and three states find, in a log made with two"
)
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
# the line is three gammas, so we can do it by hand. Two quite different points must give the same answer.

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
show.verify(abs(modulated.log_evidence(fits[1]).value - by_hand) < 1e-6, "qlib disagrees.")

# %% [markdown]
# With more states the posterior is gammas only *given the hidden path*. But the posterior density at $\phi^*$ is the average,
# over paths, of its density given the path, and the sampler has drawn paths. A fit keeps each one's counts and exposures.
#
# One detail matters. The states can be named in $K!$ ways, each a separate peak of the posterior. Our draws are sorted into
# one peak, so we also average over the renamings of $\phi^*$; otherwise the log evidence is short by up to $\log K!$.

# %% tags=["nbval-ignore-output"]
names.append("switch_rate")
shape, rate = np.transpose([fits[2].info["prior"][name] for name in names])[:, :, None]
point = np.array([fits[2][name].median(["chain", "draw"]) for name in names])  # (rate, state)
paths = fits[2].sample_stats.stack(path=["chain", "draw"]).transpose("path", ...)
counts = np.hstack([paths["counts"], paths["switches"].values.sum(axis=2)[:, None]])
exposure = paths["exposure"].values[:, [0, 1, 2, 0]]  # a switch's exposure is the time in its state

given_path = [
    stats.gamma.logpdf(named, shape + counts, scale=1 / (rate + exposure)).sum(axis=(1, 2))
    for named in (point, point[:, ::-1])
]
switching = np.array([[-1, 1], [1, -1]]) * point[3][:, None]
by_hand = (
    modulated.log_likelihood(log, *point[:3], generator=switching, windows=[(0, minutes)])
    + stats.gamma.logpdf(point, shape, scale=1 / rate).sum()
    - (special.logsumexp(given_path) - np.log(np.size(given_path)))
)
by_qlib = modulated.log_evidence(fits[2], estimator="chib")
show.text("For two states we get {a:.2f}, and qlib {b.value:.2f}.", a=by_hand, b=by_qlib)
show.verify(
    abs(by_hand - by_qlib.value) < 6 * by_qlib.error,
    "These differ because a few paths carry the whole average, as happens with close states.",
)

# %% [markdown]
# The paper puts a whole path into $\phi^*$ too. Leaving it out is both simpler and far steadier.
#
# An estimate of evidence can be quietly wrong, so we check it by a second method. **Bridge sampling**, which has nothing to
# do with the bridges of lesson 02, fits a simple law to the draws. The posterior is the prior times the likelihood over the
# evidence, so comparing that product with the simple law's density, at draws from each, shows the missing divisor.

# %% tags=["nbval-ignore-output"]
table = modulated.compare(list(fits.values()), estimator="chib")
check = modulated.compare(list(fits.values()), estimator="bridge")
both = table.assign(bridge=check["log_evidence"], bridge_error=check["error"])
show.table(both.reset_index(), decimals=2, index=False)
error = np.hypot(table["error"], check["error"])
show.verify(
    abs(table["log_evidence"] - check["log_evidence"]) < 4 * error,
    "The two methods differ by more than their errors, so trust neither to the last digit.",
)


def verdict(gain):
    """A gain of 3 in log evidence multiplies the odds by 20."""
    if abs(gain) < 1.5:
        return "is undecided about"
    strength = "clearly" if abs(gain) > 3 else "mildly"
    return f"{strength} {'favours' if gain > 0 else 'counts against'}"


gains = check["log_evidence"].diff()
show.text(
    "The log {second} a second state, and {third} a third.",
    second=verdict(gains[2]),
    third=verdict(gains[3]),
)

# %% [markdown]
# Evidence is good at showing that a state is missing, since the gain grows with every call. It is mild about a spare one,
# because a state that is hardly ever visited costs little. When it is close, take the fewer states.
#
# ## What it changes
#
# The hidden state and the number of callers present form one Markov chain. With $n$ present and $c$ agents, in state $i$,
# the number rises at rate $\lambda_i$ and falls at rate $\min(n, c)\, \mu_i + \max(n - c, 0)\, \theta_i$, while the state
# switches by $G$. We write out that generator, up to a number of callers that is never reached, and solve $\pi Q = 0$.

# %%
present = np.arange(120)
at_risk = [np.ones(len(present)), np.minimum(present, servers), np.maximum(present - servers, 0)]
up, down = np.eye(len(present), k=1), np.eye(len(present), k=-1)
whole = np.kron(np.eye(len(present)), generator)  # rows and columns are pairs (n, i)
for move, count, rate in zip((up, down, down), at_risk, rates, strict=True):
    whole += np.kron(count[:, None] * move, np.diag(rate))
whole -= np.diag(whole.sum(axis=1))
whole[:, 0] = 1  # one equation is redundant, so it gives way to "the chances sum to one"
joint = np.linalg.solve(whole.T, np.eye(len(whole))[0]).reshape(-1, 2)

moody = modulated.steady_state(*rates, servers, generator)
mean = present @ joint.sum(axis=1)
print(f"mean number present by hand: {mean:.4f}; by qlib: {moody.mean_occupancy:.4f}")

# %% [markdown]
# Now compare this centre with a steady one that has the same average rates.

# %%
# A centre in which nobody ever waits has no average patience, so a trace of weight is added.
weights = [count @ joint + 1e-12 for count in at_risk]
averages = [np.average(rate, weights=w) for rate, w in zip(rates, weights, strict=True)]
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
# busy. With rushes the two part, because callers do not come evenly: *the busier a state, the more of
# them see it*. If that state also has the longer queue, callers see a worse centre than the clock does.
#
# `predict` solves the chain for each posterior draw, which adds our doubt about the rates.

# %% tags=["nbval-ignore-output"]
# We try from the lighter load, in agents kept busy, to well past the heavier one.
loads = np.divide(arrival_rate, service_rate)
staff = np.arange(max(1, int(loads.min())), int(loads.max() + 2 * np.sqrt(loads.max())) + 2)
predicted = {k: modulated.predict(fits[k], staff, draws=60) for k in (1, 2)}
true_curve = [modulated.steady_state(*rates, c, generator).p_abandon for c in staff]

figure, (left, right) = plots.panels(2, height=2.9)
for (count, answer), colour in zip(predicted.items(), plots.COLOURS[1::-1], strict=True):
    label = f"{count} state(s)"
    today = modulated.predict(fits[count], servers, draws=100)["occupancy"]
    today.plot.step(ax=left, where="mid", color=colour, label=label)
    plots.band(right, staff, 100 * answer["p_abandon"].T, label, colour)
left.plot(moody.occupancy, "k--", lw=1, label="truth")
right.plot(staff, 100 * np.array(true_curve), "k--", lw=1)
right.axhline(100 * most_abandoning, color="0.6", lw=1, label="target")
most = np.searchsorted(np.cumsum(moody.occupancy), 0.999)
left.set(xlabel="callers present", ylabel="predictive probability", xlim=(-0.5, most + 1))
left.set_title(f"How full the centre is with {servers} agents")
right.set(xlabel="agents", ylabel="callers who hang up (%, 90% band)")
right.set_title("What more agents would buy")
left.legend()
right.legend()
plt.show()

for count, answer in predicted.items():
    enough = staff[(answer["p_abandon"] <= most_abandoning).mean("draw") >= 0.9]
    if len(enough):
        show.text(
            "To be 90% sure of the target, the fit with {count} state(s) asks for **{c}** agents"
            "{or_fewer}. With {c}, the true share who hang up would be {share:.1%}.",
            count=count,
            c=enough[0],
            or_fewer=" or fewer" if enough[0] == staff[0] > 1 else "",
            share=true_curve[enough[0] - staff[0]],
        )
    else:
        show.text(
            "With {count} state(s), **no number of agents up to {c}** makes us 90% sure of the target.",
            count=count,
            c=staff[-1],
        )

ours = predicted[2]["p_abandon"]
show.verify(
    abs(ours.mean("draw") - true_curve) < 4 * ours.std("draw"),
    "The two-state fit misses the true curve: this log shows too little of one state, or of waiting.",
)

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
memory = 1 / -np.trace(generator)
ax.set_title(f"The environment forgets its state over about {memory:.0f} minutes")
ax.legend()
plt.show()

# %% [markdown]
# ## A real centre
#
# We return to the bank's ten days of lesson 02, and weigh one state against two, without and with a daily profile. All four
# models explain the same events, so their evidence can be compared.

# %% tags=["nbval-ignore-output"]
bank = qlib.datasets.load("bank")
fortnight = bank["arrival"].between("1999-01-17", "1999-01-29")
bank = bank[fortnight & ~bank["arrival"].dt.day_name().isin(["Friday", "Saturday"])]
real, evidence = {}, {}
for name, profile in {"no profile": False, "daily profile": True}.items():
    for count in (1, 2):
        real[name, count] = modulated.fit(
            bank, count, hours="07:00-24:00", profile=profile, seed=seed
        )
        evidence[name, count] = modulated.log_evidence(real[name, count])
values = pd.Series({key: found.value for key, found in evidence.items()}).unstack(level=0)
values = values - values.loc[1, "no profile"]
show.credit("bank")
show.table(values.rename_axis("log evidence above the simplest model, by states"), decimals=0)
gains = values.diff()
show.text(
    "A second state gains {a:,.0f} without the profile and only {b:,.0f} with it, so most of what "
    "it found was the time of day. With the profile, the log still {second} a second state: "
    "the surges are real.",
    a=gains.loc[2, "no profile"],
    b=gains.loc[2, "daily profile"],
    second=verdict(gains.loc[2, "daily profile"]),
)
show.verify(
    gains.loc[2, "no profile"] > 2 * gains.loc[2, "daily profile"] > 6,
    "The bank's evidence has not come out as described here.",
)

# %% [markdown]
# Evidence only ranks the models that we offered. It does not say that the best is any good; the checks do that. And a manager
# needs to know whether the choice changes the answer. With a profile, `predict` takes a time of day.

# %% tags=["nbval-ignore-output"]
rows = {}
for (name, count), result in real.items():
    at = "10:15" if name == "daily profile" else None
    lost = modulated.predict(result, 8, at=at, draws=60)["p_abandon"]
    failed = modulated.check(result).summary().query("verdict == 'misfit'").index
    rows[f"{name}, {count} state(s)"] = {
        "hang up at 10:15, with 8 agents": show.interval(lost, "{:.1%}".format),
        "misfits": ", ".join(failed) or "none",
    }
show.table(pd.DataFrame(rows).T)

# %% [markdown]
# A model without a profile has one answer for every hour, and its interval is no wider for being wrong. With a profile, the
# surges are what is left to allow for. Add states until the prediction stops changing by an amount that you would act on.

# %%
figures = {f"log evidence, {k} state(s)": modulated.log_evidence(fits[k]) for k in (1, 2)}
figures["share who hang up, at the true rates"] = moody.p_abandon
figures["share who hang up, by two states"] = modulated.predict(fits[2], servers)["p_abandon"]
figures |= {f"the bank, {name}, {k} state(s)": found for (name, k), found in evidence.items()}
show.key_figures(figures)

# %% [markdown]
# ## Limits
#
# - On a long real log the evidence tends to favour every state that you offer, because extra states also mimic whatever
#   else the model lacks, such as calls whose lengths are not exponential.
# - These predictions hold the number of agents fixed, and let the queue settle. [Lesson 11](11_staffing.ipynb) plans by the
#   half hour.
#
# ## Exercises
#
# 1. The paper gives every rate a Gamma(0.01, 0.01) prior. **Predict** what that does to the evidence for a second state.
# 2. **Derive** the share of callers who must wait from the table `joint`, and **code** it.
# 3. The centre cuts its lines, so that at most two callers can wait and the rest get an engaged tone. **Predict** whether
#    fewer callers are lost in all.
#
# ## Solutions
#
# **1.** Most of that prior's mass lies on absurdly small rates. Each rate that the log pins down pays for the waste, so
# a second state that is really there gains less than before. Vague priors do little harm to estimates and much to
# comparisons, which is why qlib's defaults follow the log's own time scale.

# %% tags=["nbval-ignore-output"]
vague = modulated.compare(log, states=[1, 2], prior=modulated.PAPER_PRIOR, **options)
before, after = (result["log_evidence"].diff()[2] for result in (check, vague))
show.text("The second state's gain goes from {a:.1f} to {b:.1f}.", a=before, b=after)
show.verify(
    after < before - 1, "This log hardly needs a second state, so there was little to lose."
)

# %% [markdown]
# **2.** Callers arrive to find $(n, i)$ at the rate $\pi_{n i} \lambda_i$, and must wait if $n \ge c$. So the share is the
# sum of those rates over $n \ge c$, divided by their sum over all $n$.

# %%
seen = joint @ arrival_rate
print(f"by hand: {seen[servers:].sum() / seen.sum():.4f}; by qlib: {moody.p_wait:.4f}")

# %% [markdown]
# **3.** No. A caller who is turned away might have been answered, and a shorter queue leaves agents idle more often.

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
