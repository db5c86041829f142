# %% [markdown]
# # 07. Batches, stability and the number of servers
#
# An emergency department has ten beds and one week of records. Can ten cope? How long will patients
# wait for one, and would an eleventh or a twelfth be worth its cost?
#
# This is the example of Caglar and Soyer (2012). We redraw their four figures, correct their
# waiting time, and then make the decision that their paper ends by proposing. You need
# [lesson 06](06_slots.ipynb), whose notation we keep.
#
# **The paper's hospital data are not public, so the week below is simulated.** It is built to match
# the figures that the paper's text reports: 336 half-hour slots, and posterior means of 1.6895
# arrivals a slot and 0.1898 for the service probability.

# %% tags=["parameters"]
arrival_rate = 1.6895  # λ per half hour, to be matched
service_prob = 0.1898  # μ per half hour, to be matched
slots = 336  # half hours in a week
servers = 10  # beds
server_cost = 1.0  # of one bed for a half hour
delay_cost = 1.0  # of one patient's half hour in the department
seed = 1  # for the simulated week and the draws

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
# ## A simulated week
#
# The posterior depends on the data only through totals. So we fix the totals that give the paper's
# means and leave the rest to chance: patients are scattered over the minutes of the week, and their
# treatment times are drawn again until they add up to the right number of half hours.

# %%
rng = np.random.default_rng(seed)
patients = round(arrival_rate * slots) - 1  # the prior counts as one more
minute = np.sort(rng.choice(30 * slots, patients, replace=False))

prob_per_minute = 1 - (1 - service_prob) ** (1 / 30)
for _ in range(100_000):
    minutes = rng.geometric(prob_per_minute, patients)
    half_hours = np.ceil(minutes / 30)
    if half_hours.sum() == round((patients + 1) / service_prob) - 2:
        break
counts = np.bincount(minute // 30, minlength=slots)

figure, ax = plt.subplots(figsize=(8.4, 2.4))
ax.stairs(counts, np.arange(slots + 1) / 48, fill=True)
ax.set(xlabel="day", ylabel="arrivals per half hour")
ax.set_title(f"{patients} simulated patients: half hours often hold several")
plt.show()

# %% [markdown]
# ## Slots of one minute
#
# With slots this short, no two patients share one, and the last lesson applies as it stands.

# %%
by_minute = discrete.fit(discrete.from_times(np.diff(minute, prepend=-1), minutes), seed=seed)


def draw_rates(fit, slot, truth, title):
    figure = fit.plot(["arrival_rate", "service_prob"], truth=truth)
    figure.axes[0].set_xlabel(f"λ (arrivals per {slot})")
    figure.axes[1].set_xlabel(f"μ (chance that a treatment ends in a {slot})")
    plots.headline(figure, title)
    figure.set_figheight(2.3)
    plt.show()


draw_rates(
    by_minute,
    "minute",
    {"arrival_rate": arrival_rate / 30, "service_prob": prob_per_minute},
    "Figure 4.1, redrawn: patients come far faster than one bed could treat them",
)

# %% [markdown]
# ## Slots of half an hour: batches
#
# Shifts are planned in half hours, not minutes. For a slot that long, replace the arrival coin with
# a Poisson count of mean $\lambda$. For counts $a_1, \dots, a_n$ the likelihood is proportional to
#
# $$\lambda^{a_1 + \dots + a_n} \, e^{-n \lambda},$$
#
# so a Gamma($a$, $b$) prior becomes Gamma($a + a_1 + \dots + a_n$, $b + n$), and the next batch is
# negative binomial. (The paper's (3.17) drops the $n$ from the exponent.) Service is as before.

# %% tags=["nbval-ignore-output"]
week = discrete.from_counts(counts, half_hours)
fit = discrete.fit(week, servers=servers, arrivals="poisson", seed=seed)
truth = {"arrival_rate": arrival_rate, "service_prob": service_prob}
draw_rates(fit, "half hour", truth, "Figure 4.2, redrawn: the rates per half hour")
summary = fit.summary()
show.table(summary, 4)

for name, value in truth.items():
    row = summary.loc[name]
    assert abs(row["mean"] - value) < 4.5 * row["sd"] / np.sqrt(row["ess"]) + value / patients

# %% [markdown]
# A Poisson count has a variance equal to its mean, which is a strong claim. `check` simulates new
# weeks from the fit and asks whether ours is more variable than they are. Our week was made to
# pass. Real departments, with their quiet nights, do not: see exercise 1.

# %% tags=["nbval-ignore-output"]
show.table(discrete.check(fit).table)

# %% [markdown]
# ## Is it stable?
#
# The classical analysis assumes that the load $\rho = \lambda / (c \mu)$ is below 1. We can ask.

# %% tags=["nbval-ignore-output"]
stable = discrete.stability(fit)
figure, ax = plt.subplots(figsize=(8.4, 2.6))
plots.density(ax, fit["load"])
plots.mark_truth(ax, arrival_rate / (servers * service_prob))
ax.axvspan(1, max(1.1, fit["load"].max()), color=RED, alpha=0.15, linewidth=0, label="unstable")
ax.set_xlabel(f"load ρ with {servers} beds")
ax.set_title(f"Figure 4.4, redrawn: the chance of stability is {stable.value:.1%}")
ax.legend()
plt.show()

(shape, exposure), (ends, others) = fit.info["posterior"].values()
probs = stats.beta.ppf((np.arange(10_000) + 0.5) / 10_000, ends, others)
exact = stats.gamma.cdf(servers * probs, shape, scale=1 / exposure).mean()
assert abs(stable.value - exact) < 4.5 * stable.error + 1 / 4000

# %% [markdown]
# ## Occupancy and wait, by two routes
#
# With batches and several servers there is no closed form. The paper works with the generating
# function $N(z) = \sum_n \pi_n z^n$. Write $A(z) = e^{\lambda (z - 1)}$ for a batch, and
# $H(z) = \mu + (1 - \mu) z$ for a patient in a bed, who either leaves or stays. As one slot leaves
# the steady state unchanged,
#
# $$
# N(z) = A(z) \,
# \frac{\sum_{n < c} \pi_n \left( z^c H(z)^n - z^n H(z)^c \right)}{z^c - A(z) H(z)^c}.
# $$
#
# That still has $c$ unknowns, $\pi_0$ to $\pi_{c-1}$. But the denominator has $c - 1$ zeros inside
# the unit circle, where a generating function must stay finite. So the numerator vanishes there
# too, and with $N(1) = 1$ we have $c$ equations. Abate and Whitt's method then reads each $\pi_n$
# from the values of $N$ round a circle.

# %%
laws = discrete.GeneratingFunctions(arrival_rate, service_prob, servers, "poisson")
by_roots = discrete.invert(laws.occupancy, 40)
state = discrete.steady_state(arrival_rate, service_prob, servers, "poisson")
assert np.abs(by_roots - state.occupancy[:40]).max() < 1e-8

figure, (plane, ax) = plt.subplots(1, 2, width_ratios=[1, 2])
plane.add_patch(plt.Circle((0, 0), 1, fill=False, color="0.6"))
plane.plot(laws.roots.real, laws.roots.imag, ".", color=RED)
plane.set(xlabel="real part of z", ylabel="imaginary part", aspect="equal")
plane.set_title("The roots huddle near zero")
ax.bar(range(40), state.occupancy[:40], color="0.8", label="direct solution")
ax.plot(by_roots, ".", color=RED, label="roots and inversion")
ax.set(xlabel="patients present", ylabel="probability", title="The two routes agree")
ax.legend()
plt.show()

# %% [markdown]
# The huddle is the route's weakness. Roots that are close give equations that are nearly the same,
# and with more servers rounding error takes over (exercise 2).
#
# So by default qlib solves the chain directly. While all beds are full, the number present is a
# plain random walk, and we can work out where it will land when it next falls below $c$. Skipping
# those excursions leaves a chain of only $c$ states. Once that is solved, the states above follow
# one from another and soon settle into a geometric tail. Nothing has to be cut off, so a load of
# 0.99 is no harder than one of 0.5.
#
# ## The printed wait, and the right one
#
# For batches, the paper gives the wait's generating function as (2.15):
#
# $$
# W(z) = \frac{N(B(z))}{A(B(z))} \, \frac{1 - A(B(z))}{\lambda (1 - B(z))}, \qquad B(z) =
# \frac{\mu z}{1 - (1 - \mu) z}.
# $$
#
# Here $B$ is one service time, so the formula says: count those ahead of you, and wait for each of
# their services *in turn*. That is true of one server. Ten work side by side, and you need only one
# of them to come free. The paper's own (2.10) allows for that, and it holds for batches too.

# %%
log = discrete.simulate(arrival_rate, service_prob, servers, "poisson", slots=1_000_000, seed=seed)
waits = (log["start"] - log["arrival"]).to_numpy(int)


def printed_wait(z):
    b = service_prob * z / (1 - (1 - service_prob) * z)
    ahead_in_batch = (1 - laws.arrivals(b)) / (arrival_rate * (1 - b))
    return laws.occupancy(b) / laws.arrivals(b) * ahead_in_batch


printed, right = discrete.invert(printed_wait, 3000), discrete.invert(laws.wait, 3000)

k = np.arange(3000)
figure, ax = plt.subplots()
simulated = np.bincount(waits, minlength=120)[:120].cumsum() / len(waits)
ax.plot(k[:120], simulated, color="0.8", linewidth=6, label="simulated")
ax.plot(k[:120], right.cumsum()[:120], color=BLUE, label="(2.10), which is right")
ax.plot(k[:120], printed.cumsum()[:120], "--", color=RED, label="(2.15), as printed")
ax.set(xlabel="wait (half hours)", ylabel="share who wait no longer")
ax.set_title("The simulation sides with (2.10)")
ax.legend(loc="lower right")
plt.show()

show.text(
    "As printed, the mean wait is **{printed:.1f}** half hours. It should be **{right:.2f}**.",
    printed=printed @ k,
    right=right @ k,
)
batches = [batch.mean() for batch in np.array_split(waits, 40)]
assert abs(np.mean(batches) - right @ k) < 4.5 * stats.sem(batches)

# %% [markdown]
# Those were for known rates. Averaging over the posterior gives what the hospital should expect.

# %% tags=["nbval-ignore-output"]
prediction = discrete.predict(fit)
figure, axes = plots.panels(2, height=2.7)
for ax, name, label, end in [
    (axes[0], "occupancy", "patients present", 45),
    (axes[1], "wait", "wait (half hours)", 20),
]:
    ax.bar(range(end), getattr(prediction, name)[:end], label="predictive, if stable")
    ax.plot(getattr(state, name)[:end], "k.", markersize=4, label="at the true rates")
    ax.set(xlabel=label, ylabel="probability")
axes[1].set_xticks(range(0, 21, 4))
axes[1].legend()
plots.headline(figure, "Figure 4.3, redrawn with the right wait")
plt.show()
show.notes(prediction.notes)

# %% [markdown]
# ## A mean that does not exist
#
# Why infinite? Near $\rho = 1$ the mean wait grows like $1 / (1 - \rho)$. The posterior density is
# not zero there, and the integral of $1 / (1 - \rho)$ diverges. Throwing away the unstable draws
# does not help, because the trouble comes from those that are only just stable. An average of draws
# always *looks* finite, but it never settles: each draw nearer the brink jolts it upwards.
#
# ## The ordered prior
#
# Perhaps we know that the department copes, since it has done for years. The paper's ordered
# Dirichlet prior builds that in. Cut the interval from 0 to 1 at $\lambda / c$ and at $\mu$, in
# that order, and give the three pieces a Dirichlet distribution:
#
# $$
# p(\lambda, \mu) \propto (\lambda / c)^{\beta \alpha_1 - 1} \, (\mu - \lambda / c)^{\beta
# \alpha_2 - 1} \, (1 - \mu)^{\beta \alpha_3 - 1}.
# $$
#
# In qlib the $\alpha$ are `shares` and $\beta$ is `strength`. The load is then
# Beta($\beta \alpha_1$, $\beta \alpha_2$) beforehand. The uniform choice, with every
# $\beta \alpha = 1$, just cuts off the unstable part. If $\beta \alpha_2 > 1$, the density falls to
# zero at $\rho = 1$, and the mean wait exists again.

# %% tags=["nbval-ignore-output"]
uniform = discrete.OrderedPrior()
tapered = discrete.OrderedPrior(shares=(0.3, 0.3, 0.4), strength=10)
priors = {"independent": None, "ordered, uniform": uniform, "ordered, tapered": tapered}

figure, (left, right) = plots.panels(2, height=2.9)
for (label, prior), colour in zip(priors.items(), plots.COLOURS, strict=False):
    draws = discrete.fit(week, servers=servers, prior=prior, draws=5000, seed=seed)
    by_draw = discrete.predict(draws, draws=None, horizon=1).by_draw
    left.hist(
        by_draw["load"], np.arange(0.7, 1.1, 0.01), density=True, histtype="step", label=label
    )
    running = by_draw.loc[by_draw["stable"], "mean_wait"].expanding().mean()
    right.plot(running[200:], color=colour)
left.set(xlabel="load ρ", ylabel="posterior density", title="The ordered priors stop at 1")
left.legend(fontsize=8, loc="upper right")
right.set(xlabel="draws", ylabel="running mean wait (half hours)", ylim=(0, None))
right.set_title("Only the tapered prior's mean wait settles")
plt.show()

# %% [markdown]
# The ordering ties the rates together, so we need a Markov chain. qlib has three.
#
# - `"gibbs"`: if $\beta \alpha_2 = 1$, each rate given the other has its conjugate posterior, cut
#   off at the boundary. Draw from those in turn.
# - `"rejection"`: the paper's method for any other prior. Propose one rate from its prior given the
#   other, and accept with chance likelihood / highest likelihood. (Its steps 7 and 8 misprint that
#   ratio.) The more data there are, the more proposals miss.
# - `"slice"`, the default: slice sampling with $\mu$, then $\lambda$, then the load held fixed. The
#   last move slides along the boundary, where the other two samplers can only shuffle.
#
# All three give the same answer here.

# %% tags=["nbval-ignore-output"]
loads = pd.DataFrame(
    {
        method: discrete.fit(week, servers=servers, prior=uniform, method=method, seed=seed)
        .summary()
        .loc["load"]
        for method in ("gibbs", "rejection", "slice")
    }
).T
show.table(loads)

errors = loads["sd"] / np.sqrt(loads["ess"])
assert np.ptp(loads["mean"]) < 4.5 * np.sqrt(2) * errors.max()

# %% [markdown]
# ## How many beds?
#
# Beds cost money, and so does patients' time. Per slot, the penalty is
#
# $$\text{server cost} \times c + \text{delay cost} \times \lambda \times E[\min(D, L)],$$
#
# and the best $c$ makes its posterior mean least. The limit $L$ is needed: without it, any chance
# of instability would make the expected penalty infinite for every $c$. We charge for at most two
# days, and charge that in full for every patient of an unstable department. We go back to the
# independent priors, so that the risk of instability is priced and not assumed away.

# %% tags=["nbval-ignore-output"]
costs = {"server_cost": server_cost, "delay_cost": delay_cost}
cheapest = discrete.cheapest_servers(fit, **costs, longest=96)
cheapest.plot()
plt.show()
show.table(
    cheapest.table.loc[cheapest.servers - 3 : cheapest.servers + 2].reset_index(), index=False
)

# %% [markdown]
# The curve is a cliff on the left and a gentle slope on the right, so when in doubt, err upwards.
# If costs are hard to name, state a promise instead, and how sure you want to be of keeping it.

# %% tags=["nbval-ignore-output"]
promise = discrete.servers_for_target(fit, within=1, service_level=0.8, probability=0.95)
near = promise.table.loc[promise.servers - 2 : promise.servers + 1]
show.table(near[["share", "probability", "error"]].reset_index(), index=False)

at_truth = next(
    beds
    for beds in range(int(arrival_rate / service_prob) + 1, 1000)
    if discrete.steady_state(arrival_rate, service_prob, beds, "poisson").wait[:2].sum() >= 0.8
)
show.text(
    "To be 95% sure that 80% of patients get a bed within half an hour takes **{sure}** beds. "
    "If the rates were known exactly, **{known}** would do. Any gap is the price of having only "
    "a week of data.",
    sure=promise.servers,
    known=at_truth,
)
assert promise.servers >= at_truth

# %% [markdown]
# ## Limits
#
# - The week is simulated from the model, so it says nothing about whether the model suits the real
#   hospital. The paper speaks of 565 patients; matching its mean arrival rate takes two more.
# - A constant arrival rate is a poor picture of an emergency department, and it errs on the
#   hopeful side. [Lesson 11](11_staffing.ipynb) staffs a day interval by interval.
# - Real departments triage, and work faster when crowded. This one does neither.
# - The ordered prior makes stability certain whatever the data say. Use it only if you know.
#
# ## Exercises
#
# **1.** Give the same department busy days and quiet nights. Does the check notice? Are the beds
# chosen above still enough?
#
# *Solution.* The mean rate is unchanged, so the fit would recommend much the same. But the check
# fails, and `replay`, which feeds the arrivals as they came through a simulated department, shows
# what the daytime peak costs.

# %% tags=["nbval-ignore-output"]
day = arrival_rate * (1 + 0.8 * np.sin(2 * np.pi * np.arange(48) / 48))
log = discrete.simulate(day, service_prob, servers, "poisson", slots=20 * slots, seed=seed)
cyclic = discrete.fit(log, slot=1, seed=seed)
assert discrete.check(cyclic).overdispersed

replayed = discrete.replay(cyclic, promise.servers, seed=seed)
show.text(
    "The check finds the counts overdispersed. With {beds} beds, a steady rate would see "
    "{steady:.0%} of patients in a bed within half an hour; with the daily cycle it is {real:.0%}.",
    beds=promise.servers,
    steady=discrete.predict(cyclic, promise.servers).wait[:2].sum(),
    real=(replayed["start"] - replayed["arrival"] <= 1).mean(),
)

# %% [markdown]
# **2.** Try both routes on a hospital of 500 beds at a load of 0.99.
#
# *Solution.* The roots give up, and say so. The direct solution passes an independent
# test: the mean number of busy beds must be $\lambda / \mu$.

# %%
huge = (0.99 * 500 * service_prob, service_prob, 500, "poisson")
try:
    discrete.steady_state(*huge, method="roots")
except qlib.QlibError as error:
    show.notes([str(error)])

occupancy = discrete.steady_state(*huge).occupancy
busy = occupancy @ np.minimum(np.arange(len(occupancy)), 500)
show.text("By the direct route, {busy:.6f} beds are busy on average.", busy=busy)

# %% [markdown]
# **3.** How much does the cheapest number of beds depend on the limit $L$, which we plucked from
# the air?
#
# *Solution.* Very little, once $L$ is well beyond an ordinary stay. The best choice already makes
# long delays rare, so it hardly matters what they are charged.

# %% tags=["nbval-ignore-output"]
limits = [24, 48, 96, 336, 1440]
best = [discrete.cheapest_servers(fit, **costs, longest=limit).servers for limit in limits]
show.table(pd.DataFrame({"limit (hours)": np.array(limits) // 2, "beds": best}), index=False)

# %% [markdown]
# ## References
#
# - Caglar, T. and Soyer, R. (2012). *Bayesian analysis of the discrete time single and multiple
#   server queues.* Technical report TR-2012-7, Institute for Integrating Statistics in Decision
#   Sciences, The George Washington University. Equation and figure numbers above are theirs.
# - Abate, J. and Whitt, W. (1992). Numerical inversion of probability generating functions.
#   *Operations Research Letters* 12, 245–251.
# - Gao, P., Wittevrongel, S. and Bruneel, H. (2004). Discrete-time multiserver queues with
#   geometric service times. *Computers and Operations Research* 31, 81–99. The paper's source for
#   (2.10).
# - Erkanli, A., Mazzuchi, T. A. and Soyer, R. (1998). Bayesian computations for a class of
#   reliability growth models. *Technometrics* 40, 14–23. The paper's source for its samplers.
