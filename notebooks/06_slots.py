# %% [markdown]
# # 06. A queue in slots
#
# A pharmacist glances at her counter once a minute and ticks two boxes: did someone arrive, and did
# someone leave? After a morning of ticks, what can she say about how long her customers wait?
#
# Many records are like hers. Time comes in **slots**, because the system runs on a clock or because
# that is how it was written down. This lesson follows Caglar and Soyer (2012).
#
# **You need** Bayes' rule, as in [lesson 01](01_first_queue.ipynb), and the idea of a Markov chain,
# from the [primer](00_markov_chains.ipynb). **You will learn** to write down the chain of a queue in
# slots and solve it, to find the posterior of its two rates by counting, to carry that doubt
# through to the waits, and to check the model against a real queue.

# %% tags=["parameters"]
arrival_rate = 0.3  # λ: the chance of an arrival in a slot
service_prob = 0.4  # μ: the chance that a service under way ends in a slot
slots = 240  # how long the pharmacist watches
seed = 1  # for the simulated records

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import qlib
from qlib import discrete, plots, show

plots.use_style()
BLUE, RED = plots.COLOURS[:2]
warnings.simplefilter("ignore", qlib.QlibWarning)  # we show the fits' notes ourselves
show.ranges(globals(), arrival_rate=(0.05, 0.8), service_prob=(0.1, 0.95), slots=(200, 5000))
load = round(arrival_rate / service_prob, 9)
show.ranges(globals(), load=("(the first over the second) from 0.05 to 0.9", 0.05 <= load <= 0.9))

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
# chance $\mu$, whatever went before. A service then lasts $k$ slots with chance
# $(1 - \mu)^{k - 1} \mu$, which is the **geometric** distribution, and so do the gaps between
# arrivals, with $\lambda$ for $\mu$. That gives the model its name, Geo/Geo/1: geometric gaps,
# geometric services, one server.
#
# To know what happens next we need only the number present, so that number is a Markov chain. From
# $n > 0$ it goes
#
# - up with chance $u = \lambda (1 - \mu)$: an arrival and no departure;
# - down with chance $d = \mu (1 - \lambda)$: a departure and no arrival.
#
# From 0 it goes up with chance $\lambda$, as there is nobody to leave.
#
# Write $\pi_n$ for the long-run share of slots that end with $n$ present. These shares are the
# chain's **steady state**. In the long run the chain crosses each boundary upwards as often as
# downwards, so $\pi_0 \lambda = \pi_1 d$ and, further up, $\pi_n u = \pi_{n+1} d$. Each $\pi_n$ thus
# follows from the one before, and since they must add up to one,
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

n = np.arange(min(12, len(state.occupancy), len(state.wait)))
up, down = arrival_rate * (1 - service_prob), service_prob * (1 - arrival_rate)
by_hand = (1 - arrival_rate / service_prob) * (up / down) ** n / (1 - service_prob) ** (n > 0)
show.verify(np.allclose(state.occupancy[n], by_hand), "The formula and qlib disagree.")
show.text(
    "The formula agrees with qlib. On average {mean_occupancy:.2f} customers are present. Of those who arrive, {p_wait:.1%} "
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
# We can average that over $q$ in closed form. The chance of finding nobody ahead is
# $\pi_0 + \mu \pi_1$, which works out as $1 - \sigma$ with $\sigma = u / d$, and each further
# customer ahead multiplies the chance by $\sigma$. So a share $\sigma$ must wait. In each slot of
# that wait a service ends with chance $\mu$, and it was the last one ahead with chance
# $1 - \sigma$. Hence
#
# $$P(W > k) = \sigma \, \bigl(1 - \mu (1 - \sigma)\bigr)^k.$$


# %%
def longer_than(k, rate, prob):
    """P(W > k) for one server."""
    must_wait = rate * (1 - prob) / (prob * (1 - rate))
    return must_wait * (1 - prob * (1 - must_wait)) ** k


tail = longer_than(n, arrival_rate, service_prob)
show.verify(np.allclose(tail, 1 - state.wait.cumsum()[n]), "The wait's formula and qlib disagree.")

# %% [markdown]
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
plots.headline(figure, "A million simulated slots, beside the chain's steady state")
plt.show()

# Neighbours wait together, so the error comes from the means of long batches.
batches = [batch.mean() for batch in np.array_split(waits, 40)]
show.verify(
    abs(np.mean(batches) - state.mean_wait) < 4.5 * stats.sem(batches),
    "This simulation's mean wait is further from the chain's than chance usually allows.",
)

# %% [markdown]
# ## More servers
#
# With $c$ servers and $n$ customers, $\min(n, c)$ services are under way, and each ends with chance
# $\mu$. Several can end together:
#
# $$N_{t+1} = N_t - \text{Binomial}(\min(N_t, c), \mu) + \text{arrivals}.$$
#
# The chain can now fall by several steps at once, so the argument about crossings no longer gives a
# formula. Instead we write out its **transition matrix** $P$, whose entry $P_{nm}$ is the chance of
# going from $n$ customers to $m$ in one slot. Row $n$ is the distribution of a sum of two
# independent numbers, those who stay and those who come, and that is a convolution. A computer
# needs the matrix to end somewhere, so we cut it off far above any queue that we expect.


# %%
def transitions(arrivals, prob, servers, size=200):
    """The matrix P, where `arrivals[k]` is the chance of k arrivals in a slot."""
    matrix = np.zeros((size, size + len(arrivals)))
    for present in range(size):
        busy = min(present, servers)
        staying = stats.binom.pmf(range(busy + 1), busy, 1 - prob)  # of those in service
        after = np.convolve(staying, arrivals)
        waiting = present - busy
        matrix[present, waiting : waiting + len(after)] = after
    matrix[:, size - 1] += matrix[:, size:].sum(axis=1)  # whatever overflows stays at the top
    return matrix[:, :size]


matrix = transitions([1 - arrival_rate, arrival_rate], service_prob, servers=3)
corner = pd.DataFrame(matrix[:6, :7]).rename(index="from {}".format, columns="to {}".format)
show.table(corner, decimals=3)

# %% [markdown]
# That is the corner of the matrix for three servers. From the row for $c$ onwards, each row is the
# last one shifted along. With $i$ busy, the chain stays put if nothing happens, or if one arrives
# and *any one of the $i$* leaves. The paper's (2.2) lacks that factor $i$, and so its rows do not
# add up to one.
#
# One more slot leaves the steady state as it is: $\pi P = \pi$. These are linear equations. One of
# them follows from the others, so we put $\sum_n \pi_n = 1$ in its place, and solve.


# %%
def steady(matrix):
    equations = matrix.T - np.eye(len(matrix))
    equations[-1] = 1
    return np.linalg.solve(equations, np.eye(len(matrix))[-1])


three = discrete.steady_state(arrival_rate, service_prob, servers=3).occupancy[:5]
solved = steady(matrix)[: len(three)]
show.table(pd.DataFrame({"by hand": solved, "qlib": three}).rename_axis("present").T, decimals=6)
show.verify(np.allclose(solved, three), "The matrix's steady state and qlib's disagree.")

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
# The Beta($a$, $b$) density is proportional to $x^{a - 1} (1 - x)^{b - 1}$, which has the same form.
# So if each rate has a beta prior, its posterior is a beta too: add the heads to $a$ and the tails
# to $b$. A prior whose family the data leave unchanged is called **conjugate**. qlib's default is
# Beta(1, 1), which is flat. A slot is busy if somebody was present at the end of the one before.

# %%
busy = np.sum(present[:-1] > 0)
counted = {
    "arrival": [1 + came.sum(), 1 + len(came) - came.sum()],
    "service": [1 + left.sum(), 1 + busy - left.sum()],
}

ticks = discrete.from_sequences(came, left)
tiny = discrete.fit(ticks, servers=1, seed=seed)
show.verify(tiny.info["posterior"] == counted, "Our counts and qlib's posterior disagree.")
show.text(
    "The twelve slots hold {came} arrivals, and {ends} services ended in {busy} busy slots. "
    "So λ is {arrival} and μ is {service}, by our count and by qlib's.",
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
same = discrete.fit(durations, servers=1, seed=seed).info["posterior"] == counted
show.verify(same, "The two ways of keeping the record give different posteriors.")

# %% [markdown]
# Now for a whole **simulated** morning, and then ten of them. The width of a posterior falls
# as one over the square root of the amount of data.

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
narrowing = fits[10 * slots]["arrival_rate"].std() / morning["arrival_rate"].std()
plots.headline(figure, f"With ten times the slots, λ's posterior is {narrowing:.1f} times as wide")
plt.show()

# %% [markdown]
# ## What comes next?
#
# To predict, average the model over the posterior. The result is called the **predictive**
# distribution. Here the averages have closed forms: a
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
# The pharmacist's question has no closed form, but the recipe is the same: draw rates from the
# posterior, work out the waits for each draw, and take the average. There is one catch. A draw with
# $\lambda \ge \mu$ has no steady state, so we count those draws and describe the rest.

# %% tags=["nbval-ignore-output"]
rng = np.random.default_rng(seed)
rates, probs = (
    rng.beta(*morning.info["posterior"][name], 100_000) for name in ("arrival", "service")
)
stable = rates < probs
late = longer_than(5, rates[stable], probs[stable])  # for each draw, the share who wait over 5

prediction = discrete.predict(morning)
by_qlib = [prediction.p_stable, 1 - prediction.wait[:6].sum()]
compared = {"by hand": [stable.mean(), late.mean()], "qlib": by_qlib}
show.table(pd.DataFrame(compared, ["chance of a stable queue", "chance of a wait over 5 slots"]))

# qlib used 4,000 draws, which sets how closely the two can agree.
errors = np.array([stable.std() + 0.01, late.std() / np.sqrt(stable.mean())]) / np.sqrt(4000)
show.verify(
    abs(np.subtract(*compared.values())) < 4.5 * errors + 1e-9,
    "The two rows differ by more than their draws usually allow.",
)

# %% [markdown]
# `predict` does this for the whole distribution of the wait, and for any number of servers.

# %% tags=["nbval-ignore-output"]
show.text(
    "After one morning, the chance that the counter is stable is **{stable}**. If it is, "
    "half the customers wait at most **{half}** slots and nine in ten at most **{most}**. "
    "At the true rates those figures are {true}.",
    stable=show.chance(prediction.p_stable),
    half=prediction.quantile("wait", 0.5),
    most=prediction.quantile("wait", 0.9),
    true=" and ".join(map(str, np.searchsorted(state.wait.cumsum(), [0.5, 0.9]))),
)
prediction.plot()
plt.show()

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
# ## A real queue
#
# Two observers timed the customers at a railway station's ticket booths in Wellington. We take two
# of their sessions, in slots of five seconds. Customers sometimes come together, so `fit` lets a
# slot hold several, as the next lesson explains. The records show three booths at work in the one
# session and four in the other.
#
# Every fit checks itself. It asks whether the counts and the service times vary as much as the
# model says, and whether the number in service ever peaks higher than it should. It also serves the
# same customers again, with services drawn from the posterior, and compares their waits with the
# recorded ones. A check that fails beyond chance, and by enough to matter, is called a **misfit**.

# %% tags=["nbval-ignore-output"]
booths = qlib.datasets.load("ticket-booths")
show.credit("ticket-booths")
day = booths["arrival"].dt.strftime("%d %B")
sessions = {
    name: discrete.fit(booths[day == name], slot="5s", servers=servers, seed=seed)
    for name, servers in [("11 April", 4), ("27 February", 3)]
}
for name, session in sessions.items():
    show.text("**{name}**, with a load of {load}:", name=name, load=show.interval(session["load"]))
    show.table(discrete.check(session).summary()[["verdict", "finding"]])

# %%
figure, axes = plots.panels(2)
for ax, (name, session) in zip(axes, sessions.items(), strict=True):
    counts = session.data["count"].to_numpy()
    by_minute = counts[: len(counts) // 12 * 12].reshape(-1, 12).sum(axis=1)
    ax.stairs(by_minute, fill=True, color=BLUE)
    ax.axhline(by_minute.mean(), color=RED, label="the model's steady rate")
    ax.set(xlabel="minutes from the first arrival", ylabel="arrivals in the minute")
    ax.set_title(f"{name}: variance {by_minute.var(ddof=1) / by_minute.mean():.1f} times the mean")
axes[0].legend()
plt.show()

# %% [markdown]
# For steady, random arrivals the variance of a count is about equal to its mean. In February the
# customers came in bunches with lulls between, and the fit says so. Its *load* is still right,
# since that needs only averages. Its *waits* are not, for a bunch overwhelms booths that are idle
# most of the time. (The check of the waits replays the bunches as they came, so it does not see
# this fault. And with a hundred customers, a check that passes rules out only a gross one.)

# %% tags=["nbval-ignore-output"]
february = sessions["27 February"]
recorded = (booths["start"] - booths["arrival"])[day == "27 February"].dt.total_seconds()
steady_wait = 5 * discrete.predict(february)["mean_wait"].median()
show.text(
    "The steady-state model puts February's mean wait at **{model:.1f} s**. It was **{real:.1f} s**.",
    model=float(steady_wait),
    real=recorded.mean(),
)
show.verify(not february.trusted, "In this run the checks missed February's bunches.")

# %% [markdown]
# ## Limits
#
# - The rates are constant. A lunchtime rush breaks that; the fit's checks look for it, and
#   [lesson 02](02_modulated_sampler.ipynb) models it.
# - Service is geometric, so its commonest length is one slot. Services that are more regular give
#   shorter waits than this model predicts.
# - Customers are served in order and never give up.
# - A steady state describes the long run. A busy counter that opens empty may take longer than a
#   morning to get there.
#
# ## Key figures

# %% tags=["nbval-ignore-output"]
show.key_figures(
    {
        "mean wait at the true rates (slots)": state.mean_wait,
        "λ after one morning": morning["arrival_rate"],
        "μ after one morning": morning["service_prob"],
        "chance of a stable queue": qlib.Estimate(prediction.p_stable, errors[0]),
        "chance of a wait over 5 slots": qlib.Estimate(by_qlib[1], errors[1]),
        **{f"load at the booths, {name}": session["load"] for name, session in sessions.items()},
    }
)

# %% [markdown]
# ## Exercises
#
# **1. Derive.** Use $P(W > k)$ to find the mean wait with one server, in terms of $\lambda$ and
# $\mu$. What does it do as the load nears 1?
#
# **2. Code.** The shop holds only four customers, the one being served included, and anyone who
# finds it full goes elsewhere. Use `transitions` and `steady` to find the share who are lost.
# Compare with `steady_state(..., capacity=4).p_blocked`.
#
# **3. Predict, then compute.** Is it better to have one clerk, or two who each work at half the
# speed? Answer for the wait, and for the wait and service together.
#
# **4. Predict.** In the **early arrival** scheme, newcomers come at the start of a slot and can be
# served in it. What does that do to the waits, and to the number present at the end of a slot?
#
# ## Solutions
#
# **1.** The mean of a whole number is the sum of its tail probabilities, and here they form a
# geometric series:
#
# $$E[W] = \sum_{k \ge 0} P(W > k) = \frac{\sigma}{\mu (1 - \sigma)}
# = \frac{\lambda (1 - \mu)}{\mu (\mu - \lambda)}.$$
#
# The denominator is $\mu^2 (1 - \rho)$, so the mean grows like $1 / (1 - \rho)$.

# %%
mean_wait = arrival_rate * (1 - service_prob) / (service_prob * (service_prob - arrival_rate))
show.text("The formula gives {ours:.4f}, and qlib {its:.4f}.", ours=mean_wait, its=state.mean_wait)
show.verify(np.isclose(mean_wait, state.mean_wait), "The two disagree.")

# %% [markdown]
# **2.** Cutting the matrix off at five states, 0 to 4, *is* a shop with room for four. A newcomer is
# lost if the slot opened with the shop full and nobody left in it.

# %%
shop = steady(transitions([1 - arrival_rate, arrival_rate], service_prob, servers=1, size=5))
lost = shop[4] * (1 - service_prob)
p_blocked = discrete.steady_state(arrival_rate, service_prob, 1, capacity=4).p_blocked
show.text("By hand {ours:.3%} are lost, and by qlib {its:.3%}.", ours=lost, its=p_blocked)
show.verify(np.isclose(lost, p_blocked), "The two disagree.")

# %% [markdown]
# **3.** The load is the same. With two clerks, one long service does not hold up everybody, but
# each service takes twice as long. And in slots, a slow service is less regular than a fast one:
# its standard deviation over its mean is $\sqrt{1 - \mu}$. The table shows how these balance.

# %%
two = discrete.steady_state(arrival_rate, service_prob / 2, servers=2)
means = [(clerks.mean_wait, clerks.mean_delay) for clerks in (state, two)]
means = pd.DataFrame(means, ["one fast", "two slow"], ["wait (slots)", "delay (slots)"])
show.table(means)
show.text(
    "The wait is least with {wait}, and the delay with {delay}.",
    **dict(zip(["wait", "delay"], means.idxmin(), strict=True)),
)

# %% [markdown]
# **4.** Arrivals and departures still take turns, so no customer's wait changes. But the end of a
# slot now falls after the departures, where it fell after the arrivals. The head count there is
# lower by one slot's arrivals, $\lambda$ on average.

# %%
early = discrete.steady_state(arrival_rate, service_prob, 1, timing="early")
show.verify(np.isclose(early.mean_wait, state.mean_wait), "The two schemes' waits differ.")
show.text(
    "Mean occupancy is {late:.2f} with late arrivals and {early:.2f} with early ones.",
    late=state.mean_occupancy,
    early=early.mean_occupancy,
)

# %% [markdown]
# ## References
#
# - Caglar, T. and Soyer, R. (2012). *Bayesian analysis of the discrete time single and multiple
#   server queues.* Technical report TR-2012-7, Institute for Integrating Statistics in Decision
#   Sciences, The George Washington University. Equation numbers above are theirs.
# - Meisling, T. (1958). Discrete-time queuing theory. *Operations Research* 6, 96–105.
# - Takagi, H. (1993). *Queueing Analysis, volume 3: Discrete-Time Systems.* North-Holland.
