# %% [markdown]
# # 08. Inside a network: uniformization
#
# A pharmacy stamps each prescription when it is handed in and when it is handed back. In between,
# it waits for one person to check it and then for another to fill it, and nobody records the
# hand-over. **How fast is each of the two, and where do prescriptions wait?**
#
# In this lesson you will write the sampler that Perez, Hodge and Kypraios built for that question,
# in about fifty lines of NumPy, and check it against qlib. On the way you will learn
# *uniformization*, which turns any Markov chain in continuous time into one that moves in steps.
#
# You need generators, Poisson processes and forward filtering from the
# [primer on Markov chains](00_markov_chains.ipynb), and Gibbs sampling from the
# [primer on MCMC](00_mcmc.ipynb). All the logs here are made up or simulated;
# [lesson 10](10_network_studies.ipynb) meets a real one.

# %% tags=["parameters"]
check_rate = 0.2  # prescriptions a minute at station 1
fill_rate = 0.5  # and at station 2
arrival_rate = 0.12  # prescriptions a minute
p = 0.4  # the chance that an auxiliary observation pins a move
seed = 1  # for every random draw

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from qlib import Estimate, QlibWarning, network, plots, show
from qlib.priors import Gamma

show.ranges(
    globals(), check_rate=(0.1, 1.5), fill_rate=(0.1, 1.5), arrival_rate=(0.02, 0.3), p=(0.0, 0.8)
)
plots.use_style()
warnings.simplefilter("ignore", QlibWarning)  # a fit's notes are shown where they matter
rng = np.random.default_rng(seed)
rates = np.array([check_rate, fill_rate])

# %% [markdown]
# ## The network and its log
#
# A *network* is a set of *stations*, each with its own queue, through which *tasks* travel. Here
# each station has one server and takes its tasks first come, first served (FCFS). Service times are
# exponential, with rates $\mu_1$ and $\mu_2$. Two stations in a row are called a *tandem*.

# %%
layout = {"stations": [1, 2], "entry": 1, "routes": {1: 2, 2: "exit"}}
pharmacy = network.Network(**layout)
pharmacy.plot()
plt.show()

# %% [markdown]
# Here is a made-up log of three tasks, in minutes.

# %%
log = pd.DataFrame({"task": ["a", "b", "c"], "arrival": [0, 2, 9.0], "end": [7, 13, 18.0]})
arrival, end, n = log["arrival"].to_numpy(), log["end"].to_numpy(), len(log)
show.table(log, index=False)

# %% [markdown]
# The *state* of a network says which tasks are at which station, and in what order. The history of
# the state is the *path*. In a tandem no task can pass another, so the path is fixed by the three
# times at which station 1 handed a task over to station 2.
#
# If we knew those times, the rates would be easy. A service starts when its task is there and the
# one before has finished, so we would know each station's busy time $\tau$. Then $n$ exponential
# services have the likelihood $\mu^n e^{-\mu\tau}$, and a $\mathrm{Gamma}(a, b)$ prior becomes
#
# $$\mu \mid \text{path} \sim \mathrm{Gamma}(a + n,\; b + \tau).$$
#
# Three tasks say little, so we use priors that are worth four earlier services at each station.

# %%
prior_shape, prior_rate = 4.0, 4.0 / rates


def draw_rates(handover):
    checking = handover - np.maximum(arrival, np.r_[0, handover[:-1]])
    filling = end - np.maximum(handover, np.r_[0, end[:-1]])
    busy = np.array([checking.sum(), filling.sum()])
    return rng.gamma(prior_shape + n, 1 / (prior_rate + busy))


# %% [markdown]
# That is one half of a Gibbs sampler. The other half must draw a path given the rates, and it is
# harder, because a hand-over can fall at any instant. The forward filter of the primer needs a
# finite list of times.
#
# ## One clock for everything
#
# Write $G_{xy}$ for the rate of moving from state $x$ to state $y$, and $r(x) = \sum_{y \ne x}
# G_{xy}$ for the total rate of leaving $x$. The total varies: it is larger when both stations are
# busy than when one is idle.
#
# *Uniformization* replaces those varying rates by one Poisson clock. Its rate $\Omega$, the
# *dominating rate*, is at least as large as every $r(x)$. At each tick of the clock, the state
# moves from $x$ to $y$ with probability $G_{xy}/\Omega$. With the remaining probability,
# $1 - r(x)/\Omega$, nothing happens, and we call the tick a *virtual move*. Real moves from $x$ to
# $y$ then occur at the rate $\Omega \cdot G_{xy}/\Omega = G_{xy}$, just as they should.
#
# This is the paper's Algorithm 1. Here it simulates the number at each station of the pharmacy.


# %%
def uniformized(duration, dominating):
    """The times of the ticks, and the number at each station after each."""
    ticks = np.sort(rng.uniform(0, duration, rng.poisson(dominating * duration)))
    effect = np.array([[1, 0], [-1, 1], [0, -1], [0, 0]])  # arrival, hand-over, exit, virtual
    states = [np.zeros(2, int)]
    for pick in rng.uniform(0, dominating, len(ticks)):
        move_rates = [
            arrival_rate,
            check_rate * (states[-1][0] > 0),
            fill_rate * (states[-1][1] > 0),
        ]
        states.append(states[-1] + effect[np.searchsorted(np.cumsum(move_rates), pick)])
    return np.r_[0, ticks], np.array(states)


dominating = 1.2 * (arrival_rate + check_rate + fill_rate)
ticks, states = uniformized(60, dominating)
real = np.diff(states, axis=0).any(axis=1)

# %%
figure, axes = plt.subplots(3, figsize=(8.4, 3.6), sharex=True, height_ratios=[3, 3, 1])
for station, ax in enumerate(axes[:2]):
    counts = np.r_[states[:, station], states[-1, station]]
    ax.step(np.r_[ticks, 60], counts, where="post", color=plots.COLOURS[station])
    ax.set(ylabel=f"at station {station + 1}", ylim=(-0.2, states.max() + 1))
    ax.yaxis.get_major_locator().set_params(integer=True)
axes[2].scatter(ticks[1:], 0 * real, 22, np.where(real, "black", "white"), edgecolor="black")
axes[2].set(xlabel="time (minutes)", yticks=[0], yticklabels=["ticks"])
axes[0].set_title(
    f"One steady clock: {real.sum()} real moves (black) and {sum(~real)} virtual ones"
)
plt.show()

# %% [markdown]
# The virtual moves should make no difference. To check, compare the mean number inside after 20
# minutes with that from qlib's simulator, which uses no clock and draws only the real moves.

# %% tags=["nbval-ignore-output"]
runs = 1000
by_clock = np.array([uniformized(20, dominating)[1][-1].sum() for _ in range(runs)])
values = {"arrival_rate": arrival_rate, "service_rate": rates, "seed": seed}
direct = network.simulate(pharmacy, **values, duration=20, runs=runs).tasks
by_qlib = np.bincount(direct["run"] - 1, direct["end"] > 20, runs)
inside = {
    name: Estimate(counts.mean(), counts.std() / np.sqrt(runs))
    for name, counts in {"uniformized here": by_clock, "qlib, directly": by_qlib}.items()
}
show.table(pd.DataFrame(inside, ["mean number inside", "Monte Carlo error"]).T)


def agree(one, other):
    return abs(one.value - other.value) <= 4.5 * np.hypot(one.error, other.error)


show.verify(agree(*inside.values()), "The two simulators differ by more than chance allows.")

# %% [markdown]
# ## Drawing a path that fits the log
#
# Once the ticks are fixed, time is discrete, and the states at the ticks form an ordinary hidden
# Markov chain. But where should the ticks be? Rao and Teh's answer is to build them around the
# *current* path, and then to forget which of them were real.
#
# We need a state first. The log says how many tasks have arrived and how many have left by any
# time. So one more number is enough: $k$, the number of hand-overs so far. Station 1 is busy if
# $k$ is less than the number arrived, and station 2 if $k$ is more than the number gone. Arrivals
# are all in the log, and their rate does not depend on the state, so we can leave them out of
# $r(x)$ and of $\Omega$.


# %%
def service_rates(k, time, mu):
    """The rate at which each station works just before `time`, after k hand-overs."""
    arrived, gone = np.searchsorted(arrival, time), np.searchsorted(end, time)
    return mu[0] * (k < arrived), mu[1] * (k > gone)


# %% [markdown]
# **Step 1: add virtual moves.** While the path is in state $x$, the clock's virtual ticks are a
# Poisson process of rate $\Omega - r(x)$. To draw one, scatter candidates at the rate $\Omega$ and
# keep each with probability $1 - r(x)/\Omega$. The new ticks are these, the old hand-overs and the
# logged events.


# %%
def lay_ticks(handover, mu, dominating):
    candidates = rng.uniform(0, end[-1], rng.poisson(dominating * end[-1]))
    total = sum(service_rates(np.searchsorted(handover, candidates), candidates, mu))
    virtual = candidates[rng.random(len(candidates)) > total / dominating]
    return np.sort(np.r_[virtual, handover, arrival, end])


# %% [markdown]
# **Step 2: pin some ticks, and weigh the rest.** This step is the paper's own. With probability
# $p$, an *auxiliary observation* notes what the old path did at a tick, as though the log had
# recorded it. We say that the tick is *pinned*: the new path must do the same there. Pins keep the
# filter small in a crowded network, since they rule out most states. They do not bias the result,
# because they are drawn from the path itself, which makes them one more step of the Gibbs sampler.
#
# Each tick now offers two choices, for $k$ to stay or to rise by one. The weight of a choice is its
# rate, since the factor $1/\Omega$ is the same for all and cancels:
#
# | The tick is | $k$ stays | $k$ rises |
# |---|---|---|
# | a logged arrival | 1 | 0 |
# | a logged exit | $\mu_2$, if station 2 is busy | 0 |
# | not in the log | $\Omega - r(x)$, a virtual move | $\mu_1$, if station 1 is busy |
#
# A pin sets the weight of the other choice to zero. (The paper's density with virtual jumps prints
# the weights of real and virtual moves the other way round.)


# %%
def weigh(ticks, handover, mu, dominating, p):
    """The weights of staying and of rising, each by tick and k; and which ticks are pinned."""
    first, second = service_rates(np.arange(n + 1), ticks[:, None], mu)
    arrives, exits, rose = (np.isin(ticks, times) for times in (arrival, end, handover))
    stay, rise = dominating - first - second, first.copy()
    stay[arrives], stay[exits], rise[arrives | exits] = 1.0, second[exits], 0.0
    pinned = (rng.random(len(ticks)) < p) & ~arrives & ~exits
    stay[pinned & rose], rise[pinned & ~rose] = 0.0, 0.0
    # A pin also says which task moved, and that is task number k.
    rise[pinned] *= np.arange(n + 1) == np.searchsorted(handover, ticks[pinned])[:, None]
    return stay, rise, pinned


# %% [markdown]
# **Step 3: filter forwards.** Let $\alpha_i(k)$ be the chance of state $k$ just before tick $i$,
# given the log and the pins so far. There are two ways to be in state $k$ after the tick:
#
# $$\alpha_{i+1}(k) \;\propto\; \alpha_i(k)\,\text{stay}_i(k) + \alpha_i(k-1)\,\text{rise}_i(k-1).$$


# %%
def filter_forwards(stay, rise):
    alpha = np.zeros((len(stay) + 1, n + 1))
    alpha[0, 0] = 1.0
    for i in range(len(stay)):
        alpha[i + 1] = alpha[i] * stay[i]
        alpha[i + 1, 1:] += (alpha[i] * rise[i])[:-1]
        alpha[i + 1] /= alpha[i + 1].sum()
    return alpha


# %% [markdown]
# **Step 4: sample backwards.** After the last tick every task has been handed over, so $k = n$.
# Going back a tick at a time, choose between the two terms of the sum above, in proportion to their
# sizes. The ticks at which $k$ rose are the new hand-overs, and the virtual ones are thrown away.
# Steps 3 and 4 are the paper's Algorithm 2.


# %%
def sample_backwards(ticks, stay, rise, alpha):
    handover, k = np.empty(n), n
    for i in reversed(range(len(ticks))):
        rose = alpha[i, k - 1] * rise[i, k - 1] if k > 0 else 0.0
        if rng.random() * (rose + alpha[i, k] * stay[i, k]) < rose:
            k -= 1
            handover[k] = ticks[i]
    return handover


# %% [markdown]
# Here is one update, from a first path that we make up: any that fits the log will do. $\Omega$
# must be strictly above every $r(x)$, or a busy spell would get no new ticks; we take twice the
# largest.

# %%
old, dominating = np.array([1.0, 6.0, 12.0]), 2 * rates.sum()
ticks = lay_ticks(old, rates, dominating)
stay, rise, pinned = weigh(ticks, old, rates, dominating, p)
alpha = filter_forwards(stay, rise)
new = sample_backwards(ticks, stay, rise, alpha)


# %%
def draw_path(ax, handover, title):
    """Show where each task is as a bar, above a row with a dot for each tick."""
    for station, (since, until) in enumerate([(arrival, handover), (handover, end)]):
        colour, label = plots.COLOURS[station], f"at station {station + 1}"
        ax.barh(range(1, n + 1), until - since, 0.6, since, color=colour, label=label)
    real = np.isin(ticks, np.r_[arrival, handover, end])
    for own, fill, label in ((~real, "white", "virtual move"), (real, "black", "real move")):
        ax.scatter(ticks[own], 0 * ticks[own], 22, fill, edgecolor="black", label=label)
    pins = ticks[pinned]
    ax.scatter(pins, 0 * pins, 110, "none", marker="s", edgecolor=plots.COLOURS[2], label="pinned")
    ax.set_yticks(range(n + 1), ["ticks", *("task " + log["task"])])
    ax.set(title=title, ylim=(n + 0.6, -0.8))


figure, axes = plt.subplots(3, figsize=(8.4, 6.2), sharex=True)
draw_path(axes[0], old, "Steps 1 and 2: the old path, with virtual moves and pins")
axes[1].pcolormesh(np.r_[ticks, 18.5], np.arange(n + 2) - 0.5, alpha[1:].T, cmap="Greys", vmin=0)
axes[1].set(ylabel="hand-overs, $k$", yticks=range(n + 1))
axes[1].set_title("Step 3: the filter's chance of each state (darker is likelier)")
draw_path(axes[2], new, f"Step 4: the new path, in which {sum(new != old)} of 3 hand-overs moved")
axes[2].set(xlabel="time (minutes)", xlim=(-0.5, 18.5))
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
plt.show()

# %% [markdown]
# Entries, exits and pinned ticks never change. A hand-over that is not pinned may move to any free
# tick that the log allows.
#
# ## The whole sampler
#
# Alternate the two halves. Since the virtual moves are dropped before the rates are drawn, $\Omega$
# is free to follow the rates.


# %%
def update_path(handover, mu, p):
    dominating = 2 * mu.sum()
    ticks = lay_ticks(handover, mu, dominating)
    stay, rise, _ = weigh(ticks, handover, mu, dominating, p)
    return sample_backwards(ticks, stay, rise, filter_forwards(stay, rise))


handover, mu, kept = old, rates, []
for _ in range(4200):
    handover = update_path(handover, mu, p)
    mu = draw_rates(handover)
    kept.append([*mu, handover[1] > 6])
ours = np.array(kept[200:])  # the first draws still remember the made-up path

# %% [markdown]
# Now give qlib the same log and priors. Its `"auxiliary"` method is the sampler that you have just
# written, for any network. Its `"exact"` method, the subject of
# [lesson 09](09_network_state_graph.ipynb), draws no ticks at all. Besides the rates, we compare an
# answer to the question of where tasks wait: was b still at station 1 at minute 6?
#
# Successive draws of a chain are alike, so we find the Monte Carlo error of a mean from the means
# of 20 long batches, which are nearly independent.

# %% tags=["nbval-ignore-output"]
priors = {station: Gamma(prior_shape, prior_rate[station - 1]) for station in (1, 2)}
informed = network.Network(**layout, service_rate=priors)
draws = {"written here": ours}
for method in ("auxiliary", "exact"):
    fit = network.fit(log, informed, method=method, p=p, draws=2000, chains=1, seed=seed)
    # `queue_lengths` draws a path for each draw of the rates.
    # Task b is the last to arrive by minute 6, so it is at station 1 if any task is.
    waiting = network.queue_lengths(fit, [6], draws=2000, seed=seed).sel(station=1) > 0
    draws[f"qlib, {method}"] = np.c_[fit["service_rate"].to_numpy().reshape(-1, 2), waiting]


def batch_mean(chain):
    batches = chain.reshape(20, -1).mean(axis=1)
    return Estimate(batches.mean(), batches.std(ddof=1) / np.sqrt(20))


names = ["check rate", "fill rate", "b at station 1 at minute 6"]
means = {who: [batch_mean(column) for column in own.T] for who, own in draws.items()}
cells = {who: [f"{value:.3f} ± {error:.3f}" for value, error in own] for who, own in means.items()}
show.table(pd.DataFrame(cells, names))
for who in ("qlib, auxiliary", "qlib, exact"):
    same = list(map(agree, means["written here"], means[who]))
    show.verify(same, f"Our sampler and {who} differ by more than chance allows. Run it longer.")

# %%
figure, axes = plots.panels(2)
for station, ax in enumerate(axes):
    for (who, own), colour in zip(draws.items(), plots.COLOURS, strict=False):
        plots.density(ax, own[:, station], who, colour)
    ax.set_xlabel(f"{names[station]} (per minute)")
axes[1].legend()
plots.headline(figure, "The posterior of the rates, from three samplers")
plt.show()

# %% [markdown]
# ## Other networks, and longer logs
#
# Only the state and the table of weights were special to the tandem. In general:
#
# - A **state** lists the tasks at each station, in order. The filter keeps $\alpha$ in a dictionary
#   that holds just the states that it has reached.
# - A **real move** takes one task from one station to another. Its weight is that task's service
#   rate times the probability of that route. At a logged event, only the moves that match the log
#   have any weight. A pin fixes which task moves and where to, or that none does.
# - If each hand-over is logged with probability $q$, one that is **not in the log** takes a further
#   factor $1 - q$, the chance that it went unrecorded.
# - **Unknown routes** are conjugate too: add the path's count of each route to a Dirichlet prior.
#
# Lesson 09 writes such states and moves for a network with a loop, and its first exercise runs this
# filter on them.
#
# | Here | The paper | In qlib |
# |---|---|---|
# | generator $G$; total rate $r(x)$ | $Q$; $-Q_x$ | |
# | dominating rate $\Omega$ | $\Omega$ | `omega` times the largest total rate |
# | chance that a hand-over is logged, $q$ | $q$ | `observed` |
# | chance of an auxiliary observation, $p$ | $p$ | `p` |
# | `uniformized`; `update_path` | Algorithm 1; section 3.1.2 | `uniformize`; `one_iteration` |
#
# Here is qlib's sampler on 100 simulated prescriptions, with half of the hand-overs written down,
# and with its default priors, which take their scale from the stays in the log.

# %% tags=["nbval-ignore-output"]
values["seed"] = 1  # The log stays the same, so that `seed` changes only the sampler's draws.
tasks, services = network.simulate(pharmacy, **values, customers=100, observed=0.5)
fit = network.fit(tasks, pharmacy, services, 0.5, "auxiliary", p=p, draws=2000, chains=2, seed=seed)
table = fit.summary("service_rate").set_axis(names[:2]).assign(true=rates)
show.table(table[["true", "mean", "lower", "upper", "ess", "r_hat"]])
show.notes(fit.notes)
show.verify(
    abs(table["mean"] - rates) < 4 * table["sd"],
    "A rate is far from its true value. If a slow station makes the stays very long, the default "
    "prior pulls a fast one's rate down.",
)

# %% [markdown]
# ## Limits
#
# - Successive draws are alike. A path all but fixes the rates that made it, and the rates then make
#   a similar path. Each pin adds to that.
# - The number of ticks grows with the fastest rate, so one very fast station slows everything.
# - Services are exponential, and the log starts with an empty network.
#
# ## Exercises
#
# 1. **Derive.** In state $x$, each tick is a real move with probability $r(x)/\Omega$. Show that
#    the time until the next real move is exponential with rate $r(x)$, whatever $\Omega$ is.
# 2. **Predict, then measure.** As $p$ rises from 0 to 1, what happens to the number of hand-overs
#    that `update_path` moves?
# 3. **Predict.** With no hand-over logged, exchange the two rates. What happens to the likelihood
#    of the log? Think of a log with one task, then try `network.log_likelihood` on ours.
#
# ## Key figures

# %% tags=["nbval-ignore-output"]
figures = {"number inside after 20 minutes": inside["uniformized here"]}
figures |= {
    f"three tasks: {name}": mean for name, mean in zip(names, means["written here"], strict=True)
}
figures |= {f"100 tasks: {names[i]}": fit[f"service_rate[{i + 1}, 1]"] for i in (0, 1)}
show.key_figures(figures)

# %% [markdown]
# ## References
#
# - I. Perez, D. Hodge and T. Kypraios, "Auxiliary variables for Bayesian inference in multi-class
#   queueing networks", sections 2 and 3.
# - V. Rao and Y. W. Teh (2013), "Fast MCMC sampling for Markov jump processes and extensions",
#   *Journal of Machine Learning Research* 14, on which the paper's first step builds.
#
# ## Solutions
#
# **1.** No real move has happened by time $t$ if all the ticks so far were virtual. Their number
# $m$ is Poisson with mean $\Omega t$, so the chance is
#
# $$\sum_{m \ge 0} e^{-\Omega t} \frac{(\Omega t)^m}{m!} \Big(1 - \frac{r}{\Omega}\Big)^m
# = e^{-\Omega t}\, e^{(\Omega - r)t} = e^{-rt}.$$
#
# **2.** A hand-over can move only if its own tick is free, and some other free tick suits it. So
# at most $3(1 - p)$ move on average, and at $p = 1$ nothing can ever change.

# %% tags=["nbval-ignore-output"]
moved = {
    chance: np.mean([sum(update_path(old, rates, chance) != old) for _ in range(200)])
    for chance in (0.0, 0.5, 0.9, 1.0)
}
show.table(
    pd.Series(moved, name="hand-overs moved, of 3").rename_axis("p").reset_index(), index=False
)
show.verify(moved[0.0] > moved[0.9] >= moved[1.0] == 0, "Pins did not slow the path in this run.")

# %% [markdown]
# **3.** Nothing happens. One task's stay is the sum of two exponential times, in either order, and
# the same symmetry holds when tasks queue. So entries and exits can tell us the two rates, but not
# whose each is. That takes a prior, as in our three-task fit, or some logged hand-overs. The
# paper's `network.tandem()` simply states that station 1 is the slower, and `fit` warns when nothing
# breaks the symmetry.

# %%
for order in (rates, rates[::-1]):
    value = network.log_likelihood(log, pharmacy, service_rate=order)
    print(f"rates {order}: log likelihood {value:.6f}")
