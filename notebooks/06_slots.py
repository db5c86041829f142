# %% [markdown]
# # 06. A queue in slots
#
# A pharmacist glances at her counter once a minute and ticks two boxes: did someone arrive, and did
# someone leave? After a morning of ticks, what can she say about how long her customers wait?
#
# Many records are like hers. Time comes in **slots**, because the system runs on a clock or because
# that is how it was written down. This lesson builds the queue that such records describe, solves
# it, and learns its two rates by counting. It follows Caglar and Soyer (2012). You need the
# geometric distribution and Bayes' rule, as in [lesson 01](01_first_queue.ipynb).

# %% tags=["parameters"]
arrival_rate = 0.3  # λ: the chance of an arrival in a slot
service_prob = 0.4  # μ: the chance that a service under way ends in a slot
slots = 240  # how long the pharmacist watches
seed = 1  # for the simulated records

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import qlib
from qlib import discrete, plots, show

plots.use_style()
BLUE, RED = plots.COLOURS[:2]

# %% [markdown]
# ## Twelve slots
#
# Two things can happen in a slot, and we must agree on their order. In the **late arrival** scheme,
# services end first and newcomers slip in just before the slot closes. So nobody is served in the
# slot of their arrival, and every service takes at least one slot.
#
# | Symbol | Meaning | In qlib |
# |---|---|---|
# | $\lambda$ | mean arrivals in a slot | `arrival_rate` |
# | $\mu$ | chance that a busy server finishes in a slot | `service_prob` |
# | $c$ | servers | `servers` |
# | $\rho = \lambda / (c \mu)$ | load | `load` |
# | $N$ | customers present at the end of a slot | `occupancy` |
# | $W$ | slots spent waiting for a server | `wait` |
# | $D$ | wait and service together | `delay` |
#
# Here is the start of a tick sheet, made up for the purpose.

# %%
came = np.array([1, 0, 1, 1, 0, 0, 0, 0, 0, 1, 0, 1])
left = np.array([0, 0, 0, 1, 1, 0, 0, 1, 0, 0, 0, 1])
present = np.cumsum(came - left)

slot = np.arange(1, 13)
figure, ax = plt.subplots(figsize=(8.4, 2.8))
ax.stairs(np.r_[0, present], np.arange(14), fill=True, color="0.85", label="customers present")
ax.plot(slot[came == 1] - 0.1, [2.7] * came.sum(), "v", color=BLUE, label="arrival")
ax.plot(slot[left == 1] - 0.35, [2.7] * left.sum(), "^", color=RED, label="service ends")
ax.set_xticks(slot - 0.5, slot)
ax.vlines(slot, 0, 3, color="0.6", linewidth=0.5)
ax.set(xlabel="slot", ylabel="customers", yticks=[0, 1, 2], xlim=(0, 12.5), ylim=(0, 3.7))
ax.set_title("Within a slot, the departure comes first and the arrival last")
ax.legend(ncols=3, loc="upper left")
plt.show()

# %% [markdown]
# ## The chain
#
# Suppose that each slot brings a customer with chance $\lambda$, and ends a service under way with
# chance $\mu$, whatever went before. Then the gaps between arrivals and the service times are both
# geometric, which gives the model its name: Geo/Geo/1. To know what happens next we need only the
# number present, so that number is a Markov chain. From $n > 0$ it goes
#
# - up with chance $u = \lambda (1 - \mu)$: an arrival and no departure;
# - down with chance $d = \mu (1 - \lambda)$: a departure and no arrival.
#
# From 0 it goes up with chance $\lambda$, as there is nobody to leave. In the long run the chain
# crosses each boundary upwards as often as downwards, so $\pi_0 \lambda = \pi_1 d$ and, further up,
# $\pi_n u = \pi_{n+1} d$. Hence
#
# $$
# \pi_0 = 1 - \frac{\lambda}{\mu}, \qquad
# \pi_n = \frac{\pi_0}{1 - \mu} \left(\frac{u}{d}\right)^n \quad (n > 0).
# $$
#
# This is a distribution only if $u < d$, which is to say $\lambda < \mu$. The queue is then
# **stable**. Otherwise it grows without end. `steady_state` solves the chain numerically, so we can
# test it against the formula.

# %%
state = discrete.steady_state(arrival_rate, service_prob, servers=1)

n = np.arange(12)
up, down = arrival_rate * (1 - service_prob), service_prob * (1 - arrival_rate)
by_hand = (1 - arrival_rate / service_prob) * (up / down) ** n / (1 - service_prob) ** (n > 0)
assert np.allclose(state.occupancy[n], by_hand, atol=1e-12)
show.text(
    "On average {mean_occupancy:.2f} customers are present. Of those who arrive, {p_wait:.1%} "
    "have to wait, and the mean wait is {mean_wait:.2f} slots.",
    **vars(state),
)

# %% [markdown]
# ## The wait
#
# A newcomer does not find $N$ ahead of her, but $N$ less any departure in her own slot. If that
# leaves nobody, she does not wait. If it leaves $q$, she waits for $q$ geometric services, the one
# under way being as good as new:
#
# $$P(W = w \mid q) = \binom{w - 1}{q - 1} \mu^q (1 - \mu)^{w - q} \quad (w \ge q).$$
#
# The paper's versions, (2.7) and (2.8), swap $\mu$ with $1 - \mu$, count only the slots without a
# departure, and leave out both her own slot and those who do not wait. Such slips are easy to make
# and a simulation finds them at once, so we run one.

# %%
long_run = discrete.simulate(arrival_rate, service_prob, 1, slots=1_000_000, seed=seed)
waits = (long_run["start"] - long_run["arrival"]).to_numpy(int)
arrived, ended = (np.bincount(long_run[name].astype(int)) for name in ("arrival", "end"))
occupancies = np.cumsum(arrived - ended[: len(arrived)])

figure, axes = plots.panels(2)
for ax, seen, exact, label in [
    (axes[0], occupancies, state.occupancy, "customers present"),
    (axes[1], waits, state.wait, "wait (slots)"),
]:
    ax.bar(n, np.bincount(seen, minlength=12)[n] / len(seen), color="0.8", label="simulated")
    ax.plot(n, exact[n], "o", color=BLUE, label="the chain")
    ax.set(xlabel=label, ylabel="probability")
axes[1].legend()
plots.headline(figure, "A million simulated slots agree with the chain")
plt.show()

# Neighbours wait together, so the error comes from the means of long batches.
batches = [batch.mean() for batch in np.array_split(waits, 40)]
assert abs(np.mean(batches) - state.mean_wait) < 4.5 * stats.sem(batches)

# %% [markdown]
# ## More servers
#
# With $c$ servers and $n$ customers, $\min(n, c)$ services are under way, and each ends with chance
# $\mu$. Several can end together:
#
# $$N_{t+1} = N_t - \text{Binomial}(\min(N_t, c), \mu) + \text{arrivals}.$$
#
# Below are the first rows of the transition matrix for three servers. From the row for $c$ onwards,
# each is the last one shifted along. With $i$ busy, the chain stays put if nothing happens, or if
# one arrives and *any one of the $i$* leaves. The paper's (2.2) lacks that factor $i$, and so its
# rows do not add up to one.

# %%
rows = np.zeros((6, 7))
for now in range(6):
    busy = min(now, 3)
    gone = stats.binom.pmf(range(busy, -1, -1), busy, service_prob)
    rows[now, now - busy : now + 2] = np.convolve(gone, [1 - arrival_rate, arrival_rate])
show.table(pd.DataFrame(rows).rename(index="from {}".format, columns="to {}".format))

three = discrete.steady_state(arrival_rate, service_prob, servers=3).occupancy
assert np.allclose(three[:6] @ rows[:, :3], three[:3])  # one slot leaves the steady state as it is

# %% [markdown]
# ## Learning the rates
#
# The pharmacist knows neither $\lambda$ nor $\mu$. But every slot is a toss of the arrival coin,
# and every *busy* slot is a toss of the service coin. An idle slot says nothing about service. So
# the likelihood is
#
# $$
# \lambda^{\text{arrivals}} (1 - \lambda)^{\text{slots} - \text{arrivals}} \;
# \mu^{\text{ends}} (1 - \mu)^{\text{busy slots} - \text{ends}}.
# $$
#
# A Beta($a$, $b$) prior has the same form, so the posterior is a beta too: add the heads to $a$ and
# the tails to $b$. Such a prior is called **conjugate**. The default is Beta(1, 1), which is flat.

# %%
ticks = discrete.from_sequences(came, left)
tiny = discrete.fit(ticks, servers=1, seed=seed)
show.text(
    "The twelve slots hold {came} arrivals, and {ends} services ended in {busy} busy slots. "
    "So λ is {arrival} and μ is {service}.",
    came=ticks.customers,
    ends=ticks.completions,
    busy=ticks.busy_slots,
    **{name: f"Beta({a:g}, {b:g})" for name, (a, b) in tiny.info["posterior"].items()},
)

# %% [markdown]
# She could instead have written down durations. The five arrivals came after gaps of 1, 2, 1, 6 and
# 2 slots, and the four finished services took 3, 1, 3 and 2. (qlib counts both from 1. The paper's
# (3.1) counts the empty slots between arrivals, which is one fewer.) A geometric time is a run of
# tails and then a head, so this is the same information, and it gives the same posterior.

# %%
durations = discrete.from_times([1, 2, 1, 6, 2], service_times=[3, 1, 3, 2])
assert discrete.fit(durations, servers=1, seed=seed).posterior.equals(tiny.posterior)

# %% [markdown]
# Now for a whole simulated morning, and then ten of them.

# %%
fits = {}
for length in (slots, 10 * slots):
    log = discrete.simulate(arrival_rate, service_prob, 1, slots=length, seed=seed)
    fits[length] = discrete.fit(
        log, slot=1, servers=1, arrivals="bernoulli", windows=[(0, length)], seed=seed
    )
morning = fits[slots]

figure, axes = plots.panels(2)
grid = np.linspace(0, 1, 800)
for ax, name, truth, label in [
    (axes[0], "arrival", arrival_rate, "λ (arrivals per slot)"),
    (axes[1], "service", service_prob, "μ (per busy slot)"),
]:
    for length, fit in {12: tiny, **fits}.items():
        ax.plot(grid, stats.beta.pdf(grid, *fit.info["posterior"][name]), label=f"{length:,} slots")
    plots.mark_truth(ax, truth)
    ax.set(xlabel=label, ylabel="posterior density")
axes[1].legend()
plots.headline(figure, "Ten times the slots, about a third of the width")
plt.show()

# %% [markdown]
# ## What comes next?
#
# To predict, average the model over the posterior. Here the averages have closed forms: a
# beta-geometric for the next gap or service time, and a beta-binomial for the arrivals in the next
# $T$ slots. They are wider than the model at its best guess, since they also carry our doubt about
# the rates. After only twelve slots, the difference is large.

# %%
hour = discrete.predictive(tiny, "arrivals", slots=60)
service = discrete.predictive(tiny, "service")
guess = {name: a / (a + b) for name, (a, b) in tiny.info["posterior"].items()}

figure, axes = plots.panels(2)
for ax, k, law, plugged in [
    (axes[0], np.arange(61), hour, stats.binom(60, guess["arrival"])),
    (axes[1], np.arange(1, 16), service, stats.geom(guess["service"])),
]:
    ax.plot(k, law.pmf(k), "o-", markersize=3, label="predictive")
    ax.plot(k, plugged.pmf(k), "s:", markersize=3, label="best guess plugged in")
axes[0].set(xlabel="arrivals in the next 60 slots", ylabel="probability")
axes[1].set(xlabel="next service time (slots)", ylabel="probability", yscale="log")
axes[1].legend()
plots.headline(figure, "Plugging in a best guess makes surprises look too rare")
plt.show()

# %% [markdown]
# The pharmacist's question has no closed form, but the recipe is the same: solve the chain for each
# posterior draw and take the average. There is one catch. A draw with $\lambda \ge \mu$ has no
# steady state, so `predict` counts those draws and describes the rest.

# %% tags=["nbval-ignore-output"]
prediction = discrete.predict(morning)
show.text(
    "After one morning, the chance that the counter is stable is **{stable:.2%}**. If it is, "
    "half the customers wait at most **{half}** slots and nine in ten at most **{most}**. "
    "At the true rates those figures are {true}.",
    stable=prediction.p_stable,
    half=prediction.quantile("wait", 0.5),
    most=prediction.quantile("wait", 0.9),
    true=" and ".join(map(str, np.searchsorted(state.wait.cumsum(), [0.5, 0.9]))),
)
prediction.plot()
plt.show()

rate, prob = (stats.beta(*morning.info["posterior"][name]) for name in ("arrival", "service"))
exact = rate.cdf(prob.ppf((np.arange(10_000) + 0.5) / 10_000)).mean()
assert abs(prediction.p_stable - exact) < 4.5 * np.sqrt(exact * (1 - exact) / 4000) + 1 / 4000

# %% [markdown]
# We gave quantiles and no mean. That is deliberate, and
# [lesson 07](07_batches_and_capacity.ipynb) shows why: this predictive mean is infinite.
#
# ## From clock times to slots
#
# A real log has clock times, and `fit(log, slot="5min")` cuts it up. Arrivals are easy: count them.
# Durations need a rule. Rounding each one up adds about half a slot to the mean, and so overstates
# the load. Subtracting slot numbers keeps the mean, at the price of some services of length zero.
# As the likelihood needs only the total, qlib subtracts unless told otherwise.

# %%
rng = np.random.default_rng(seed)
arrival = rng.exponential(4, 20_000).cumsum()
clocked = pd.DataFrame({"arrival": arrival, "start": arrival})
clocked["end"] = arrival + rng.exponential(10, len(arrival))

lengths = np.array([0.25, 0.5, 1, 2, 3, 5, 7.5, 10])
figure, ax = plt.subplots(figsize=(8.4, 2.8))
for rounding, label in [("difference", "subtract slot numbers"), ("up", "round up")]:
    cuts = [discrete.from_log(clocked, length, rounding=rounding) for length in lengths]
    ax.plot(lengths, lengths * [cut.service_times.mean() for cut in cuts], "o-", label=label)
plots.mark_truth(ax, (clocked["end"] - arrival).mean(), horizontal=True)
ax.set(xlabel="slot length (minutes)", ylabel="mean service (minutes)")
ax.set_title("Rounding up adds about half a slot to the mean (simulated log)")
ax.legend()
plt.show()

# %% [markdown]
# Longer slots raise another problem: sooner or later two customers share one, and a coin cannot
# come up heads twice. qlib refuses, and names the cure that the next lesson takes up.

# %% tags=["nbval-ignore-output"]
try:
    discrete.fit(clocked, slot=2, arrivals="bernoulli")
except qlib.QlibError as error:
    show.notes([str(error)])

# %% [markdown]
# ## Limits
#
# - The rates are constant. A lunchtime rush breaks that; `discrete.check` looks for it, and
#   [lesson 02](02_modulated_sampler.ipynb) models it.
# - Service is geometric, so its commonest length is one slot. Services that are more regular give
#   shorter waits than this model predicts.
# - Customers are served in order and never give up.
# - A steady state describes the long run. A busy counter that opens empty may take longer than a
#   morning to get there.
#
# ## Exercises
#
# **1.** In the **early arrival** scheme, newcomers come at the start of a slot and can be served in
# it. What does that change?
#
# *Solution.* Arrivals and departures still take turns, so no customer's wait changes. But the end
# of a slot now falls after the departures, where it fell after the arrivals. The head count there
# is lower by one slot's arrivals, $\lambda$ on average.

# %%
early = discrete.steady_state(arrival_rate, service_prob, 1, timing="early")
assert np.allclose(early.wait, state.wait)
show.text(
    "Mean occupancy is {late:.2f} with late arrivals and {early:.2f} with early ones.",
    late=state.mean_occupancy,
    early=early.mean_occupancy,
)

# %% [markdown]
# **2.** The shop holds only so many, and anyone who finds it full goes elsewhere. How does its size
# trade lost customers against waiting?
#
# *Solution.* Give a `capacity`, which includes the customer being served. A queue with limited room
# is stable at any load.

# %%
shops = {
    room: discrete.steady_state(arrival_rate, service_prob, 1, capacity=room) for room in (2, 4, 8)
}
trade = [(room, 100 * shop.p_blocked, shop.mean_wait) for room, shop in shops.items()]
show.table(pd.DataFrame(trade, columns=["capacity", "lost (%)", "mean wait (slots)"]), index=False)

# %% [markdown]
# **3.** Is it better to have one clerk, or two who each work at half the speed?
#
# *Solution.* The load is the same. With two, a newcomer is more likely to find one free, so the
# wait is a little shorter. But service takes twice as long, and that outweighs the gain.

# %%
two = discrete.steady_state(arrival_rate, service_prob / 2, servers=2)
means = [(clerks.mean_wait, clerks.mean_delay) for clerks in (state, two)]
show.table(pd.DataFrame(means, ["one fast", "two slow"], ["wait (slots)", "delay (slots)"]))

# %% [markdown]
# ## References
#
# - Caglar, T. and Soyer, R. (2012). *Bayesian analysis of the discrete time single and multiple
#   server queues.* Technical report TR-2012-7, Institute for Integrating Statistics in Decision
#   Sciences, The George Washington University. Equation numbers above are theirs.
# - Meisling, T. (1958). Discrete-time queuing theory. *Operations Research* 6, 96–105.
# - Takagi, H. (1993). *Queueing Analysis, volume 3: Discrete-Time Systems.* North-Holland.
