# %% [markdown]
# # 07. Batches, stability and the number of servers
#
# An emergency department has ten beds and one week of records. Can ten cope? How long will patients
# wait for one, and would an eleventh or a twelfth be worth its cost?
#
# This is the example of Caglar and Soyer (2012). We redraw their four figures, correct their
# waiting time, and then make the decision that their paper ends by proposing.
#
# **You need** [lesson 06](06_slots.ipynb), whose notation we keep, and Gibbs sampling, from the
# [primer on MCMC](00_mcmc.ipynb). **You will learn** to let several customers arrive in one slot, to
# ask whether a queue is stable, to write three samplers for a prior that says it is, and to choose
# a number of servers.
#
# **The paper's hospital data are not public, so the week below is simulated.** It is built to match
# the parameters, which by default are the figures that the paper's text reports: 336 half-hour
# slots, and posterior means of 1.6895 arrivals a slot and 0.1898 for the service probability.

# %% tags=["parameters"]
arrival_rate = 1.6895  # λ per half hour, to be matched
service_prob = 0.1898  # μ per half hour, to be matched
slots = 336  # half hours in a week
servers = 10  # beds
server_cost = 1.0  # of one bed for a half hour
delay_cost = 1.0  # of one patient's half hour in the department
seed = 1  # for the simulated week and the draws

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
show.ranges(
    globals(),
    arrival_rate=(0.5, 5.0),
    service_prob=(0.1, 0.4),
    slots=(150, 1500),
    servers=(3, 40),
    server_cost=(0.1, 3.0),
    delay_cost=(0.5, 10.0),
)
load = round(arrival_rate / (servers * service_prob), 9)
show.ranges(
    globals(),
    load=("(arrivals over all that the beds can finish) from 0.3 to 0.97", 0.3 <= load <= 0.97),
)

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
ax.set_title(f"{patients} simulated patients, with up to {counts.max()} in a half hour")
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
    "Figure 4.1, redrawn: the rates per minute",
)

# %% [markdown]
# ## Slots of half an hour: batches
#
# Shifts are planned in half hours, not minutes. For a slot that long, replace the arrival coin with
# a **batch**: a Poisson count of mean $\lambda$. For counts $a_1, \dots, a_n$ the likelihood is proportional to
#
# $$\lambda^{a_1 + \dots + a_n} \, e^{-n \lambda}.$$
#
# The Gamma($a$, $b$) density, proportional to $\lambda^{a - 1} e^{-b \lambda}$, has the same form.
# So a Gamma($a$, $b$) prior becomes Gamma($a + a_1 + \dots + a_n$, $b + n$), and the next batch is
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
    show.verify(
        abs(row["mean"] - value) < 4.5 * row["sd"] / np.sqrt(row["ess"]) + value / patients,
        f"This week's posterior mean of {name} is not the one that we set out to match.",
    )

# %% [markdown]
# A Poisson count has a variance equal to its mean, which is a strong claim. `check` simulates new
# weeks from the fit, and sets our week's variability beside the middle 90% of theirs, from `lower`
# to `upper`. The `p_value` is the share of them that vary at least as much. Our week comes from the
# model; we try a real department at the end.

# %% tags=["nbval-ignore-output"]
show.table(discrete.check(fit).table)

# %% [markdown]
# ## Is it stable?
#
# The classical analysis assumes that the load $\rho = \lambda / (c \mu)$ is below 1. With a
# posterior we can ask instead: the chance of stability is the share of draws whose load is below 1.

# %% tags=["nbval-ignore-output"]
stable = discrete.stability(fit)
figure, ax = plt.subplots(figsize=(8.4, 2.6))
plots.density(ax, fit["load"])
plots.mark_truth(ax, load)
ax.axvspan(1, max(1.1, fit["load"].max()), color=RED, alpha=0.15, linewidth=0, label="unstable")
ax.set_xlabel(f"load ρ with {servers} beds")
ax.set_title(f"Figure 4.4, redrawn: the chance of stability is {show.chance(stable.value)}")
ax.legend()
plt.show()

(shape, exposure), (ends, others) = fit.info["posterior"].values()
probs = stats.beta.ppf((np.arange(10_000) + 0.5) / 10_000, ends, others)
exact = stats.gamma.cdf(servers * probs, shape, scale=1 / exposure).mean()
show.verify(
    abs(stable.value - exact) < 4.5 * stable.error + 1 / 4000,
    "The draws' chance of stability is further than usual from the exact integral.",
)

# %% [markdown]
# ## Occupancy and wait, by two routes
#
# With batches and several servers there is no closed form. This section and the next compare ways
# of solving the chain, at the paper's own rates and its ten beds. You can skip them on a first
# reading: the matrix of lesson 06 gives the same answers, with Poisson chances for `arrivals`.
#
# The paper packs the whole steady state into one power series, its **generating
# function** $N(z) = \sum_n \pi_n z^n$. Write $A(z) = e^{\lambda (z - 1)}$ for a batch, and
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
paper = rate, prob, beds = 1.6895, 0.1898, 10
laws = discrete.GeneratingFunctions(*paper, "poisson")
by_roots = discrete.invert(laws.occupancy, 40)
direct = discrete.steady_state(*paper, "poisson")
show.verify(abs(by_roots - direct.occupancy[:40]) < 1e-8, "The two routes disagree.")

figure, (plane, ax) = plt.subplots(1, 2, width_ratios=[1, 2])
plane.add_patch(plt.Circle((0, 0), 1, fill=False, color="0.6"))
plane.plot(laws.roots.real, laws.roots.imag, ".", color=RED)
plane.set(xlabel="real part of z", ylabel="imaginary part", aspect="equal")
plane.set_title("The roots huddle near zero")
ax.bar(range(40), direct.occupancy[:40], color="0.8", label="direct solution")
ax.plot(by_roots, ".", color=RED, label="roots and inversion")
ax.set(xlabel="patients present", ylabel="probability", title="The two routes agree")
ax.legend()
plt.show()

# %% [markdown]
# The huddle is the route's weakness. Roots that are close give equations that are nearly the same,
# and with more servers rounding error takes over, and qlib refuses that route.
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
log = discrete.simulate(*paper, "poisson", slots=1_000_000, seed=seed)
waits = (log["start"] - log["arrival"]).to_numpy(int)


def printed_wait(z):
    b = prob * z / (1 - (1 - prob) * z)
    ahead_in_batch = (1 - laws.arrivals(b)) / (rate * (1 - b))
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
corrected_mean = right @ k
batches = [batch.mean() for batch in np.array_split(waits, 40)]
show.verify(
    abs(np.mean(batches) - right @ k) < 4.5 * stats.sem(batches),
    "This simulation's mean wait is further from that of (2.10) than chance usually allows.",
)

# %% [markdown]
# Those were for known rates. Averaging over our week's posterior gives what the hospital should expect.

# %% tags=["nbval-ignore-output"]
prediction = discrete.predict(fit)
state = discrete.steady_state(arrival_rate, service_prob, servers, "poisson")
figure, axes = plots.panels(2, height=2.7)
for ax, name, label, end in [
    (axes[0], "occupancy", "patients present", 4 * servers + 5),
    (axes[1], "wait", "wait (half hours)", 20),
]:
    chances = getattr(prediction, name)[:end]
    ax.bar(range(len(chances)), chances, label="predictive, if stable")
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
# The note above calls the predictive mean wait infinite. Why? Near $\rho = 1$ the mean wait grows like $1 / (1 - \rho)$. The posterior density is
# not zero there, and the integral of $1 / (1 - \rho)$ diverges. Throwing away the unstable draws
# does not help, because the trouble comes from those that are only just stable. An average of draws
# always *looks* finite, but it never settles: each draw nearer the brink jolts it upwards.
#
# ## The ordered prior
#
# Perhaps we know that the department copes, since it has done for years. The paper's ordered
# Dirichlet prior builds that in. Cut the interval from 0 to 1 at $\lambda / c$ and at $\mu$, in
# that order. The three pieces say what becomes of one bed's slot:
#
# | Piece | Length | Meaning |
# |---|---|---|
# | used | $\lambda / c$ | the bed's share of the arrivals |
# | spare | $\mu - \lambda / c$ | what it could finish beyond those |
# | unfinished | $1 - \mu$ | the chance that a treatment goes on |
#
# The **Dirichlet** distribution is the beta's extension to several positive pieces that add up to
# one. With a weight $w$ for each piece, its density is
#
# $$
# p(\lambda, \mu) \propto (\lambda / c)^{w_1 - 1} \, (\mu - \lambda / c)^{w_2 - 1} \,
# (1 - \mu)^{w_3 - 1}.
# $$
#
# The paper writes $w_i = \beta \alpha_i$; in qlib the $\alpha$ are `shares` and $\beta$ is
# `strength`. The **uniform** choice, with every weight 1, just cuts off the unstable part. If
# $w_2 > 1$, the density **tapers** to zero at $\rho = 1$, and the mean wait exists again.
#
# The ordering ties the two rates together, so the posterior is no longer a gamma times a beta, and
# we need a sampler. We build three, on a case small enough to draw: two beds, ten slots and six
# treatments. The data enter through four totals.

# %%
few_counts, few_stays, c = [1, 0, 2, 1, 0, 0, 1, 3, 0, 1], [2, 1, 4, 2, 1, 3], 2
arrived, watched = sum(few_counts), len(few_counts)
ended, went_on = len(few_stays), sum(few_stays) - len(few_stays)  # busy slots of each kind


def arrival_likelihood(rate):
    return rate**arrived * np.exp(-watched * rate)


def service_likelihood(prob):
    return prob**ended * (1 - prob) ** went_on


def posterior(rate, prob, weights):
    """The density, up to a constant."""
    used, spare, unfinished = rate / c, prob - rate / c, 1 - prob
    if min(used, spare, unfinished) <= 0:
        return 0.0
    prior = used ** (weights[0] - 1) * spare ** (weights[1] - 1) * unfinished ** (weights[2] - 1)
    return prior * arrival_likelihood(rate) * service_likelihood(prob)


# %% [markdown]
# ### Gibbs, for the uniform prior
#
# A Gibbs sampler draws each unknown in turn from its distribution given the other. Fix $\mu$ and
# read the posterior as a function of $\lambda$ alone. With a uniform prior it is the likelihood,
# $\lambda^{\text{arrived}} e^{-\text{watched} \cdot \lambda}$, cut off at $c \mu$: a **truncated**
# gamma. In the same way $\mu$, given $\lambda$, is a beta that is cut off below $\lambda / c$. The
# plainest way to draw from a truncated law is to draw from the whole one until the value is allowed.


# %%
def gibbs_step(rate, prob, rng):
    while (rate := rng.gamma(arrived + 1, 1 / watched)) >= c * prob:
        pass
    while (prob := rng.beta(ended + 1, went_on + 1)) <= rate / c:
        pass
    return rate, prob


def run(step, steps=6000):
    """Draws of (λ, μ), from a poor start. The first few are too close to it to be used."""
    rng, draws = np.random.default_rng(seed), [(0.2, 0.9)]
    for _ in range(steps):
        draws.append(step(*draws[-1], rng))
    return np.array(draws)


by_gibbs = run(gibbs_step)

rates, probs = np.meshgrid(np.linspace(0, 2, 201), np.linspace(0, 1, 201))
figure, axes = plots.panels(2, height=3.2)
for ax, weights, name in zip(axes, [(1, 1, 1), (3, 3, 4)], ["uniform", "tapered"], strict=True):
    heights = np.vectorize(lambda rate, prob, w=weights: posterior(rate, prob, w))(rates, probs)
    ax.contourf(rates, probs, heights, 8, cmap="Blues")
    ax.fill_between([0, c], [0, 1], color="0.85")
    ax.text(1.3, 0.2, "unstable")
    ax.set(
        xlabel="λ (arrivals per slot)", ylabel="μ", title=f"The posterior under the {name} prior"
    )
axes[0].plot(
    *by_gibbs[:12].T,
    "o-",
    drawstyle="steps-post",
    color=RED,
    ms=3,
    linewidth=1,
    label="first Gibbs steps",
)
axes[0].legend(loc="lower right")
plt.show()

# %% [markdown]
# Each step moves across and then up or down, and none can cross the line $\lambda = c \mu$. (When
# the data press hard against that line, nearly every plain draw is refused. qlib then draws from
# the truncated law directly.)
#
# ### Rejection, for any weights
#
# With $w_2 \ne 1$, the factor $(\mu - \lambda / c)^{w_2 - 1}$ spoils both conditionals. The paper
# keeps the Gibbs sweep, and gets each draw by **rejection**: propose a value from the *prior* given
# the other rate, and accept it with a chance equal to its likelihood over the highest likelihood
# that it could have. Accepted values then have a density of prior times likelihood, as they should.
#
# The proposals are easy, because any two pieces of a Dirichlet share their total as a beta does:
#
# $$
# \lambda = c \mu \cdot \text{Beta}(w_1, w_2), \qquad
# \mu = \lambda / c + (1 - \lambda / c) \cdot \text{Beta}(w_2, w_3).
# $$
#
# The likelihood is highest at the rate seen in the data or, if the ordering forbids that, at the
# boundary. (The paper's steps 7 and 8 misprint this for $\mu$.)

# %%
weights = (3, 3, 4)


def rejection_step(rate, prob, rng):
    highest = arrival_likelihood(min(arrived / watched, c * prob))
    while True:
        rate = c * prob * rng.beta(weights[0], weights[1])
        if rng.random() < arrival_likelihood(rate) / highest:
            break
    highest = service_likelihood(max(ended / (ended + went_on), rate / c))
    while True:
        prob = rate / c + (1 - rate / c) * rng.beta(weights[1], weights[2])
        if rng.random() < service_likelihood(prob) / highest:
            return rate, prob


by_rejection = run(rejection_step)

# %% [markdown]
# ### Slice sampling, for any amount of data
#
# The more data there are, the narrower the likelihood, and the more of those proposals miss.
# **Slice sampling** (Neal, 2003) learns from its misses. To update $x$ under a density $f$, draw a
# height uniformly between 0 and $f(x)$. The *slice* is the set of points where $f$ is above that
# height, and we want a uniform draw from it. So propose uniformly in an interval that holds the
# slice, and after each miss, shrink the interval to end at the miss. A miss about halves the
# interval, so a slice a thousand times narrower costs only ten more tries.


# %%
def slice_draw(density, now, left, right, rng):
    height = rng.random() * density(now)
    while density(trial := rng.uniform(left, right)) <= height:
        left, right = (trial, right) if trial < now else (left, trial)
    return trial


def slice_step(rate, prob, rng):
    rate = slice_draw(lambda x: posterior(x, prob, weights), rate, 0, c * prob, rng)
    prob = slice_draw(lambda x: posterior(rate, x, weights), prob, rate / c, 1, rng)
    return rate, prob


by_slice = run(slice_step)

# %% [markdown]
# Are they right? With two unknowns we can add up the posterior over a grid, which involves no
# sampling at all. The table sets that beside our samplers and qlib's. Each Monte Carlo error comes
# from the spread between the means of 40 long batches of draws.


# %% tags=["nbval-ignore-output"]
def mean_load(rate, prob):
    """The mean of a chain's loads, and its Monte Carlo error."""
    loads = np.ravel(rate / (c * prob))
    return loads.mean(), stats.sem([batch.mean() for batch in np.array_split(loads, 40)])


def on_a_grid(weights):
    middles = (np.arange(200) + 0.5) / 200
    loads, probs = np.meshgrid(middles, middles)
    density = np.vectorize(lambda load, prob: posterior(c * load * prob, prob, weights))
    heights = density(loads, probs) * probs  # a step in the load is a step of c μ in λ
    return np.average(loads, weights=heights)


uniform = discrete.OrderedPrior()
tapered = discrete.OrderedPrior(shares=(0.3, 0.3, 0.4), strength=10)  # the weights 3, 3 and 4
few = discrete.from_counts(few_counts, few_stays)
rows = {}
for method, ours, prior in [
    ("gibbs", by_gibbs, uniform),
    ("rejection", by_rejection, tapered),
    ("slice", by_slice, tapered),
]:
    its = discrete.fit(few, servers=c, prior=prior, method=method, seed=seed)
    rows[method, "uniform" if prior is uniform else "tapered"] = (
        on_a_grid(prior.concentrations),
        *mean_load(*ours[100:].T),
        *mean_load(its["arrival_rate"].to_numpy(), its["service_prob"].to_numpy()),
    )
columns = ["grid", "by hand", "its error", "qlib", "qlib's error"]
loads = pd.DataFrame(rows, columns).T.rename_axis(["sampler", "prior"])
show.text("The posterior mean of the load:")
show.table(loads.reset_index(), decimals=4, index=False)
for name, error in [("by hand", "its error"), ("qlib", "qlib's error")]:
    show.verify(
        abs(loads[name] - loads["grid"]) < 4.5 * loads[error],
        f"A mean in the column “{name}” is further from the grid's than chance usually allows.",
    )

# %% [markdown]
# qlib's default is the slice sampler, with a third move that holds the load fixed. When the data
# press the posterior into a thin strip along the boundary, that move slides along the strip, where
# the other two can only shuffle. You will write it in exercise 2.
#
# Back to the week. Here is the load under each prior, and the average of the draws' mean waits as
# the draws come in.

# %% tags=["nbval-ignore-output"]
priors = {"independent": None, "ordered, uniform": uniform, "ordered, tapered": tapered}
fits, largest = {}, {}
figure, (left, right) = plots.panels(2, height=2.9)
for (label, prior), colour in zip(priors.items(), plots.COLOURS, strict=False):
    fits[label] = discrete.fit(week, servers=servers, prior=prior, draws=5000, seed=seed)
    by_draw = discrete.predict(fits[label], draws=None, horizon=1).by_draw
    left.hist(by_draw["load"], 40, density=True, histtype="step", label=label)
    mean_waits = by_draw.loc[by_draw["stable"], "mean_wait"]
    right.plot(mean_waits.expanding().mean().iloc[200:], color=colour)
    largest[label] = mean_waits.max() / mean_waits.sum()
left.set(
    xlabel="load ρ", ylabel="posterior density", title="The ordered priors allow no load over 1"
)
left.margins(y=0.4)
left.legend(fontsize=8, loc="upper left")
right.set(xlabel="draws", ylabel="running mean wait (half hours)", ylim=(0, None))
right.set_title("Any draw near the brink will jolt the average")
plt.show()
show.text(
    "Of the sum over all the stable draws, the largest single one makes up {shares}. Only the "
    "tapered prior's average has a limit. If the load is well below 1 the others look as steady, "
    "but only because no draw has yet come near the brink.",
    shares="; ".join(f"{share:.2%} under the {label} prior" for label, share in largest.items()),
)

# %% [markdown]
# ## How many beds?
#
# Beds cost money, and so does patients' time. Per slot, the penalty is
#
# $$\text{server cost} \times c + \text{delay cost} \times \lambda \times E[\min(D, L)],$$
#
# where $D$ is a patient's wait and treatment together, and the best $c$ makes the penalty's
# posterior mean least. The limit $L$ is needed: without it, any chance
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
# To the right of its lowest point the curve can rise by no more than the cost of a bed at each
# step. To the left, the risk of an unstable department soon makes it a cliff.
# If costs are hard to name, state a promise instead, and how sure you want to be of keeping it.

# %% tags=["nbval-ignore-output"]
promise = discrete.servers_for_target(fit, within=1, service_level=0.8, probability=0.95)
near = promise.table.loc[promise.servers - 2 : promise.servers + 1]
show.table(near[["share", "probability", "error"]].reset_index(), index=False)

fewest_stable = int(round(arrival_rate / service_prob, 9)) + 1
at_truth = next(
    beds
    for beds in range(fewest_stable, 1000)
    if discrete.steady_state(arrival_rate, service_prob, beds, "poisson").wait[:2].sum() >= 0.8
)
show.text(
    "To be 95% sure that 80% of patients get a bed within half an hour takes **{sure}** beds. "
    "If the rates were known exactly, **{known}** would do. Any gap is the price of having so "
    "little data.",
    sure=promise.servers,
    known=at_truth,
)
show.verify(promise.servers >= at_truth, "In this run, doubt about the rates asks for fewer beds.")

# %% [markdown]
# ## A real department
#
# Here are two weeks of hourly arrivals at an emergency department in the United Kingdom. The file
# has no treatment times, so we *suppose* a mean of three hours, and make the same promise.

# %% tags=["nbval-ignore-output"]
hourly = qlib.datasets.load("emergency-hourly")
show.credit("emergency-hourly")
fortnight = hourly[hourly["arrival"].between("2017-06-05", "2017-06-19", inclusive="left")]
real = discrete.fit(fortnight, slot="30min", handling_time="3h", seed=seed)
real_beds = discrete.servers_for_target(real, within=1, service_level=0.8, probability=0.95).servers
show.text("With a steady arrival rate, **{beds}** beds would keep the promise.", beds=real_beds)
show.misfits(real.notes, "Do not rely on that figure.")
show.verify(not real.trusted, "In this run the checks missed the department's daily cycle.")

# %% [markdown]
# The fit has checked itself, and objects. **Overdispersed** counts are those that vary more than
# Poisson ones, and here the cause is plain: nights are quiet. How much does that matter? `replay`
# feeds the arrivals, as they really came, through a simulated department.


# %% tags=["nbval-ignore-output"]
def on_time_in_replay(beds):
    """The share of patients in a bed within half an hour, in each of ten replays."""
    replays = (discrete.replay(real, beds, seed=10 * seed + run) for run in range(10))
    return np.array([(log["start"] - log["arrival"] <= 1).mean() for log in replays])


choices = range(real_beds - 2, real_beds + 22, 2)
replayed = {beds: on_time_in_replay(beds) for beds in choices}
steady = [discrete.predict(real, beds, draws=200, horizon=2) for beds in choices]

figure, (cycle, ax) = plots.panels(2, height=2.9)
by_hour = fortnight.groupby(fortnight["arrival"].dt.hour)["count"].mean()
cycle.bar(by_hour.index, by_hour, align="edge")
cycle.axhline(by_hour.mean(), color=RED, label="the model's steady rate")
cycle.set(
    xlabel="hour of the day", ylabel="arrivals per hour", xticks=range(0, 25, 6), ylim=(0, 32)
)
cycle.set_title(f"The busiest hour is {by_hour.max() / by_hour.min():.1f} times the quietest")
cycle.legend(loc="upper left")
ax.plot(choices, [one.p_stable * one.wait.sum() for one in steady], "o-", color=RED, label="steady")
ax.plot(
    choices, [shares.mean() for shares in replayed.values()], "s-", color=BLUE, label="replayed"
)
ax.axhline(0.8, color="0.5", linestyle=":", label="the promise")
ax.set(xlabel="beds", ylabel="share in a bed within half an hour")
ax.set_title(f"Replayed, {real_beds} beds see {replayed[real_beds].mean():.0%} on time")
ax.legend()
plt.show()

# %% [markdown]
# The posterior of the *mean* rate is narrow and right, and the decision is wrong all the same. More
# data would only make it surer. That is why a fit must be checked, and not merely converged.
#
# ## Limits
#
# - The week is simulated from the model, so it says nothing about whether the model suits the real
#   hospital. The paper speaks of 565 patients; matching its mean arrival rate takes two more.
# - A constant arrival rate is a poor picture of an emergency department, and it errs on the
#   hopeful side. [Lesson 11](11_staffing.ipynb) staffs a day interval by interval.
# - Real departments triage, and work faster when crowded. This one does neither.
# - The ordered prior makes stability certain whatever the data say. Use it only if you know.
#
# ## Key figures

# %% tags=["nbval-ignore-output"]
best, fifty = cheapest.table.loc[cheapest.servers], on_time_in_replay(50)
# The beds for the promise can go either way in a close call, so we record the chance behind them.
kept = discrete.servers_for_target(fit, within=1, servers=[at_truth, 3 * at_truth]).table
show.key_figures(
    {
        **{f"load under the {label} prior": each["load"] for label, each in fits.items()},
        "chance of stability": stable,
        "the paper's mean wait, corrected (half hours)": corrected_mean,
        "least penalty": qlib.Estimate(best["penalty"], best["error"]),
        "beds for the promise, at the true rates": at_truth,
        "chance that those beds keep it": qlib.Estimate(
            *kept.loc[at_truth, ["probability", "error"]]
        ),
        "real arrivals per half hour": real["arrival_rate"],
        "share on time in the real department, with 50 beds": qlib.Estimate(
            fifty.mean(), stats.sem(fifty)
        ),
    }
)

# %% [markdown]
# ## Exercises
#
# **1. Derive.** Show that under the ordered prior the load is Beta($w_1$, $w_2$), whatever $\mu$ is.
# Then show that the prior mean of $1 / (1 - \rho)$, and so of the wait, is finite only if $w_2 > 1$.
#
# **2. Code.** Add a third move to `slice_step` that changes $\mu$ while holding the load fixed, so
# that $\lambda = c \rho \mu$ moves with it. Check the mean load against the grid. (Changing
# variables changes a density: mind the Jacobian.)
#
# **3. Predict, then compute.** How much does the cheapest number of beds depend on the limit $L$,
# which we plucked from the air? Try from half a day to a month.
#
# ## Solutions
#
# **1.** Put $\lambda / c = \rho \mu$. At a fixed $\mu$, a step $d\rho$ is a step $c \mu \, d\rho$ in
# $\lambda$, so the density gains a factor $\mu$:
#
# $$
# p(\rho, \mu) \propto \rho^{w_1 - 1} (1 - \rho)^{w_2 - 1} \cdot \mu^{w_1 + w_2 - 1} (1 - \mu)^{w_3 - 1}.
# $$
#
# This is a product of two beta densities, so $\rho$ and $\mu$ are independent. Dividing by
# $1 - \rho$ leaves $(1 - \rho)^{w_2 - 2}$, whose integral up to 1 is finite only if $w_2 > 1$.
#
# **2.** That same factor $\mu$ is the Jacobian that the new move needs.


# %% tags=["nbval-ignore-output"]
def three_moves(rate, prob, rng):
    rate, prob = slice_step(rate, prob, rng)
    rho = rate / (c * prob)
    prob = slice_draw(lambda x: posterior(c * rho * x, x, weights) * x, prob, 0, 1, rng)
    return c * rho * prob, prob


mean, error = mean_load(*run(three_moves)[100:].T)
exact = loads.loc[("slice", "tapered"), "grid"]
show.text(
    "The mean load is {mean:.4f} ± {error:.4f}, and the grid's is {exact:.4f}.",
    mean=mean,
    error=error,
    exact=exact,
)
show.verify(abs(mean - exact) < 4.5 * error, "These differ by more than chance usually allows.")

# %% [markdown]
# **3.** The limit matters only through the delays that reach it. Enough beds make those rare, so
# the answer should settle once $L$ is well beyond an ordinary stay, and then creep up only as fast
# as the charge for a remote risk of instability grows.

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
# - Neal, R. M. (2003). Slice sampling. *Annals of Statistics* 31, 705–767.
# - Erkanli, A., Mazzuchi, T. A. and Soyer, R. (1998). Bayesian computations for a class of
#   reliability growth models. *Technometrics* 40, 14–23. The paper's source for its samplers.
