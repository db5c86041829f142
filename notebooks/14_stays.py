# %% [markdown]
# # 14. Servers and waits, from stays alone
#
# A door counter, a ticket machine or a hospital's register records two times for each person: when
# they came and when they left. The difference is their **stay**. Part of it was a wait and the rest
# was service, but the record does not say which, or even how many servers were at work. The manager
# asks: *how long do people wait, and what would one more server do?*
#
# **You need** the words prior, likelihood and posterior, and the Metropolis sampler, from the
# [primer on MCMC](00_mcmc.ipynb). **You will learn** why the order of departures gives away the
# number of servers, how to write the sampler that finds it, what such a record cannot tell you, and
# how to turn a forecast of arrivals into beds in use.

# %% tags=["parameters"]
servers = 3  # the true number, used only to simulate the log
load = 0.85  # the work that arrives, as a share of what the servers can do
customers = 120  # in the simulated log
seed = 1

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from scipy import special, stats

import qlib
from qlib import planning, plots, show, station
from qlib.priors import Beta, Gamma

plots.use_style()
blue, red, green = plots.COLOURS[:3]
warnings.simplefilter("ignore", qlib.QlibWarning)  # we read the fits' notes instead
show.ranges(globals(), servers=(1, 8), load=(0.3, 0.95), customers=(40, 400))

# %% [markdown]
# ## Guess the servers, and everything follows
#
# Suppose that there are $c$ servers and one queue, taken in order of arrival. Customer $i$ arrives
# at $a_i$ and leaves at $e_i$. Their **turn** comes as soon as fewer than $c$ of those who came
# before them are still there. If you list the earlier customers' departures from the latest down,
# that happens at the $c$-th on the list. So
#
# $$t_i = \max\bigl(a_i,\ \text{the } c\text{-th latest of } e_1, \dots, e_{i-1}\bigr).$$
#
# The wait is $t_i - a_i$ and the service is $e_i - t_i$. Nothing on the right is hidden but $c$.
# Here are six customers, under three guesses.


# %%
def turns(arrival, end, c):
    freed = [np.sort(end[:i])[-c] if i >= c else -np.inf for i in range(len(end))]
    return np.maximum(arrival, freed)


came, left = np.array([0, 1, 2, 3, 4, 5.0]), np.array([5, 4, 9, 8, 12, 13.0])
figure, axes = plots.panels(3)
for c, ax in enumerate(axes, 1):
    turn, rows = turns(came, left, c), np.arange(1, 7)
    ax.hlines(rows, came, np.minimum(turn, left), red, lw=6, label="waiting")
    ax.hlines(rows, np.minimum(turn, left), left, blue, lw=6, label="in service")
    ax.plot(left[turn > left], rows[turn > left], "kX", ms=9, label="left before their turn")
    ax.set(title=f"c = {c}", xlabel="time (minutes)", ylabel="customer", ylim=(6.6, 0.4))
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
plots.headline(figure, "One server is impossible; two give services of much the same length")
plt.show()

# %% [markdown]
# Two kinds of evidence are at work. *Too few* servers make someone leave before their turn: with one
# server, nobody can overtake. *Too many* servers are never impossible, but they count waiting as
# service, so that services look long just when the place is crowded. That spreads the service times
# out, and a spread-out law gives each of them a lower density.
#
# ## The likelihood
#
# Let service times be independent, with density $g$. Take the customers one at a time. Given all
# who came before, $t_i$ is a known number, and $e_i$ is $t_i$ plus a service. So $e_i$ has density
# $g(e_i - t_i)$, and the likelihood of the departures is the product of these. We never needed a law
# for the arrivals: they may come in bursts, by appointment or with the time of day.
#
# That likelihood is brittle. One person who is waved to the front, or one mistyped time, gives the
# true $c$ a likelihood of zero. So we allow each customer a small chance $\varepsilon$ to **jump**
# the queue and be served on arrival:
#
# $$L(c, g, \varepsilon) = \prod_i \bigl[(1 - \varepsilon)\, g(e_i - t_i) + \varepsilon\, g(e_i - a_i)\bigr].$$
#
# For $g$ we take a gamma law, described by its mean $m$ and its **coefficient of variation** $v$,
# which is its standard deviation over its mean. Its shape is then $1 / v^2$ and its scale $m v^2$.
#
# The log below is **simulated**, with services of 4 minutes on average. We keep the true starts aside
# to mark our answers with. The function gives the log likelihood of every $c$ at once. It need go no
# higher than the **peak**, the most customers ever present, since with that many servers or more
# nobody waits and the likelihood no longer changes.

# %%
true_law = stats.gamma(4, scale=1.0)
truth = station.simulate(load * servers / true_law.mean(), true_law, servers, customers, seed=seed)
log = truth[["arrival", "end"]]
arrival, end = log["arrival"].to_numpy(), log["end"].to_numpy()

peak = max(np.sum(end[: i + 1] > arrival[i]) for i in range(customers))
counts = np.arange(1, peak + 1)
services = np.array([end - turns(arrival, end, c) for c in counts])  # a row for each c


def gamma_density(time, mean, cv):
    shape, scale = 1 / cv**2, mean * cv**2
    x = np.maximum(time, 1e-300) / scale
    return (time > 0) * np.exp((shape - 1) * np.log(x) - x - special.gammaln(shape)) / scale


def log_likelihoods(mean, cv, jump):
    in_turn, at_once = gamma_density(services, mean, cv), gamma_density(end - arrival, mean, cv)
    with np.errstate(divide="ignore"):
        return np.log((1 - jump) * in_turn + jump * at_once).sum(axis=1)


# %% [markdown]
# ## The sampler
#
# We need priors. For the servers, let the chance of $c$ or more be $1 / c$. Then $c$ itself has chance
# $1 / c - 1 / (c + 1)$, and the peak, which stands for every larger number too, has $1 / \text{peak}$.
# The mean and the coefficient of variation get wide gamma priors. The share who jump gets a beta prior
# with a mean of 2%, cut off at 20%: if anyone at all could jump, the order would tell us nothing.
#
# A chain that stepped from $c$ to $c + 1$ would seldom move, because each $c$ has its own best $m$.
# It is better to **sum $c$ out**: add up prior times likelihood over all $c$, which leaves a
# posterior density for $(m, v, \varepsilon)$ alone. We sample that by Metropolis. The steps are taken
# in the logarithms, to keep all three positive, and a density for $\log x$ is the density for $x$ times
# $x$, which explains the last term below.

# %%
prior_of_counts = np.where(counts < peak, 1 / counts - 1 / (counts + 1), 1 / peak)
prior = station.Prior(service_mean=Gamma(1, 0.1), service_cv=Gamma(2, 2), jump_share=Beta(1, 49))


def log_joint(logs):
    """Log prior plus log likelihood at (log m, log v, log ε), with an entry for each c."""
    mean, cv, jump = np.exp(logs)
    if jump > 0.2:
        return np.full(peak, -np.inf)
    log_prior = -0.1 * mean + (np.log(cv) - 2 * cv) + 48 * np.log1p(-jump)
    return np.log(prior_of_counts) + log_likelihoods(mean, cv, jump) + log_prior + logs.sum()


# %% [markdown]
# After each step we get $c$ back by drawing it in proportion to the terms of the sum, which is its
# exact posterior given the other three. We start from the $c$ whose services a gamma law fits best.

# %%
rng = np.random.default_rng(seed)
guesses = [np.log([s[s > 0].mean(), s[s > 0].std() / s[s > 0].mean(), 0.01]) for s in services]
here = max(guesses, key=lambda logs: log_joint(logs).max())
terms, kept = log_joint(here), []
stride = np.array([0.8, 1.0, 0]) / np.sqrt(customers) + [0, 0, 1.2]
for _ in range(6000):
    there = here + stride * rng.standard_normal(3)
    proposed = log_joint(there)
    if np.log(rng.random()) < np.logaddexp.reduce(proposed) - np.logaddexp.reduce(terms):
        here, terms = there, proposed
    kept.append([rng.choice(counts, p=special.softmax(terms)), *np.exp(here)])
names = ["servers", "service_mean", "service_cv", "jump_share"]
by_hand = pd.DataFrame(kept[500:], columns=names)  # the first steps still remember the start

# %% [markdown]
# That is the whole method. `station.fit` samples the same posterior, with a chain that tunes itself.

# %% tags=["nbval-ignore-output"]
fit = station.fit(log, service="gamma", prior=prior, seed=seed)
library = fit.posterior.to_dataframe().assign(
    servers=lambda draws: draws["servers"].clip(upper=peak)
)
both = {"by hand": by_hand.mean(), "qlib": library.mean(), "posterior sd": library.std()}
true_values = pd.Series([min(servers, peak), 4, 0.5, 0], names)
show.table(pd.DataFrame({**both, "true": true_values}))
gap = abs(both["by hand"] - both["qlib"])
show.verify(gap <= 0.4 * library.std() + [0.02, 0, 0, 0], "The two samplers disagree: run longer.")

# %% [markdown]
# ## Who waited, and what another server would do
#
# Each draw of $c$ fixes every start, so `reconstruct` can give each customer's wait. `predict` serves
# the log's own arrivals again, with fresh service times and as many servers as you like. From here on
# we leave `service` at "auto", which also sums over three families of service law.

# %% tags=["nbval-ignore-output"]
fit = station.fit(log, seed=seed)
waits = station.reconstruct(fit, seed=seed)["wait"]
true_waits = truth["start"] - truth["arrival"]
teams = np.arange(servers, servers + 3)
futures = [station.predict(fit, servers=c, draws=300, seed=seed)["mean_wait"] for c in teams]

figure, (ax, right) = plots.panels(2, height=2.8)
plots.band(ax, arrival, waits, "inferred (90% range)")
ax.plot(arrival, true_waits, "k.", ms=3, label="true")
ax.set(xlabel="time of arrival (minutes)", ylabel="wait (minutes)", title="Each customer's wait")
ax.legend()
low, middle, high = np.quantile(futures, [0.05, 0.5, 0.95], axis=1)
right.errorbar(teams, middle, [middle - low, high - middle], fmt="o", capsize=4)
right.set(xlabel="servers", xticks=teams, ylabel="mean wait (minutes)", title="The same day again")
plt.show()
show.text(
    "The mean wait is inferred as {inferred} minutes, and was in truth {true}.",
    inferred=show.interval(waits.mean("customer")),
    true=show.number(true_waits.mean()),
)

# %% [markdown]
# The past can be known far better than the future. Once $c$ is settled, the waits in the log are
# settled too. The waits of another day depend on service times that have not happened yet.
#
# ## When nobody waits
#
# Twenty servers with work for only three leave the same record as two hundred would. The likelihood is
# flat from the peak upwards, so there the posterior is just the prior. The honest answer is a bound.

# %% tags=["nbval-ignore-output"]
quiet = station.fit(
    station.simulate(0.75, true_law, 20, 150, seed=1)[["arrival", "end"]], seed=seed
)
show.text("Servers: {found}; in truth 20.", found=show.interval(quiet["servers"], "{:.0f}".format))
show.notes(note for note in quiet.notes if note.code == "servers_bounded_below")

# %% [markdown]
# ## From arrivals to beds
#
# A ward with beds to spare is such a station, and its question is not the wait but the **occupancy**,
# the number present. Someone who arrived $u$ hours ago is still there with chance $S(u)$, the chance
# that a stay exceeds $u$. If arrivals come at rate $\lambda(t)$, the mean occupancy is therefore
#
# $$\int_0^\infty \lambda(t - u)\, S(u)\, du.$$
#
# Occupancy is a smoothed and delayed copy of the arrivals. `occupancy` simulates this for each draw of
# a forecast, and would add a queue if beds ran short. It also allows for those who came before the
# forecast begins, or the ward would seem to open empty. Here is a **simulated** ward, beside the
# integral.

# %% tags=["nbval-ignore-output"]
stay_law = stats.gamma(2, scale=2.5)  # in hours
record = station.simulate(6, stay_law, "infinite", 3000, seed=1)[["arrival", "end"]]
record = record.apply(pd.to_timedelta, unit="h") + pd.Timestamp("2030-01-01")
ward = station.fit(record, "infinite", unit="h", seed=seed)

hours = np.arange(24)
per_hour = 6 + 4 * np.sin(2 * np.pi * (hours + 0.5 - 6) / 24)
day = planning.scenario(
    per_hour, ["2030-03-04"], "00:00-24:00", "1h", handling_time="5h", draws=500, seed=seed
)
present = station.occupancy(ward, day, seed=seed)

ago = np.arange(0.05, 72, 0.1)
integral = [0.1 * per_hour[np.floor(t - ago).astype(int) % 24] @ stay_law.sf(ago) for t in hours]
_, ax = plt.subplots()
plots.band(ax, hours, present, "occupancy (90% range)")
ax.plot(hours, integral, "k--", label="the integral")
ax.plot(hours + 0.5, per_hour, color=green, label="arrivals an hour")
lag = np.argmax(integral) - 12
ax.set(xlabel="hour of the day", ylabel="patients", ylim=(0, None))
ax.set_title(f"Arrivals peak at noon, and the ward is fullest {lag} hours later")
ax.legend(loc="upper left")
plt.show()
show.verify(abs(present.mean("draw") / integral - 1) < 0.1, "The simulation missed the integral.")

# %% [markdown]
# ## Real ticket booths
#
# Observers at a railway station timed every arrival, start and end on four days, and noted how many
# booths were open. We hide the starts and the count of booths, and ask for them back.

# %% tags=["nbval-ignore-output"]
booths = qlib.datasets.load("ticket-booths")
rows, hidden = {}, {}
for date, period in booths.groupby(booths["arrival"].dt.date):
    hidden[date] = found = station.fit(period[["arrival", "end"]], unit="s", seed=seed)
    rows[date] = {
        "booths noted": int(period["Servers"].iloc[0]),
        "booths inferred": int(found["servers"].median()),
        "service (s)": (period["end"] - period["start"]).dt.total_seconds().mean(),
        "service inferred": show.interval(found["service_mean"]),
        "wait (s)": (period["start"] - period["arrival"]).dt.total_seconds().mean(),
        "wait inferred": float(station.reconstruct(found, seed=seed)["wait"].mean()),
    }
table = pd.DataFrame.from_dict(rows, "index")
show.table(table)
show.text(
    "The number of booths is right on {right} of the {days} days, and the inferred wait is too "
    "short on {short}.",
    right=(table["booths noted"] == table["booths inferred"]).sum(),
    short=(table["wait inferred"] < table["wait (s)"]).sum(),
    days=len(table),
)
show.credit("ticket-booths")

# %% [markdown]
# Both kinds of miss have a cause. On the last day the third booth served only 8 of the 72 customers, so
# for most of the time there really were two. And real people take some seconds to walk to a free booth.
# The observers count that as waiting, but our model starts the service as soon as a booth is free. No
# check of arrivals and ends can reveal this, since the walk does keep the booth from anyone else.
#
# Every fit checks itself, and reports a **misfit** for a failure that is both beyond chance and large
# enough to bend the answer. Given the starts, the checks can see the walk. Here they are for the day on
# which it mattered most.

# %% tags=["nbval-ignore-output"]
worst = (table["wait (s)"] - table["wait inferred"]).idxmax()
with_starts = station.fit(booths[booths["arrival"].dt.date == worst], unit="s", seed=seed)
show.table(station.check(with_starts).summary()[["verdict", "finding"]])
show.notes(note for note in with_starts.notes if note.severity == "misfit")

# %% [markdown]
# A change in the number of servers can be seen without the starts. Fit all four days as one:

# %% tags=["nbval-ignore-output"]
together = station.fit(booths[["arrival", "end"]], unit="s", seed=seed)
show.notes(note for note in together.notes if note.severity == "misfit")

# %% tags=["nbval-ignore-output"]
show.key_figures(
    {
        "servers ever in use": fit["servers"].clip(max=peak),
        "mean service (minutes)": fit["service_mean"],
        "mean service by hand (minutes)": xr.DataArray(by_hand["service_mean"].values, dims="draw"),
        "mean wait (minutes)": waits.mean("customer"),
        "mean wait with one more server (minutes)": futures[1],
        "mean stay on the ward (hours)": ward["service_mean"],
        **{f"service at the booths, {d} (s)": one["service_mean"] for d, one in hidden.items()},
    }
)

# %% [markdown]
# ## Limits
#
# The model has one queue, servers who are alike and always there, and nobody who gives up. It needs most
# customers to be taken in order: under strict priorities, record the starts. The
# [manual](../docs/station.md) says how rounded times and unfinished stays enter the likelihood, and the
# [stays report](reports/stays.ipynb) runs all this on your own file.
#
# ## Exercises
#
# 1. **Derive** the factor in the likelihood for a customer who is still there when the record closes at
#    time $T$. Ignore jumps.
# 2. **Predict** what happens to the inferred mean service if you insist on one server too many. Then try it.
# 3. **Code** a lower bound on $c$ that needs no service law, if nobody jumps. How near is it to the truth?
#
# ## Solutions
#
# **1.** Their service, if it has begun, has lasted longer than $T - t_i$, so the factor is $S(T - t_i)$,
# where $S(u) = \int_u^\infty g$. If their turn has not come, it is 1. For later customers' turns, they count as
# leaving after $T$. Dropping such customers would be a mistake: they tend to be the slow ones.
#
# **2.** Every turn comes earlier or stays where it is, and the ends are fixed, so no service gets shorter. The
# mean service rises by as much as the mean wait falls.

# %% tags=["nbval-ignore-output"]
rows = {}
for c in (servers, servers + 1):
    given = station.fit(log, c, "gamma", seed=seed, check=False)
    wait = station.reconstruct(given, seed=seed)["wait"].mean()
    rows[c] = {"mean service": float(given["service_mean"].mean()), "mean wait": float(wait)}
show.table(pd.DataFrame(rows).T.rename_axis("servers").reset_index(), index=False)

# %% [markdown]
# **3.** Everyone who came before you and left after you was in service while you were. So $c$ is at least
# one more than the most people that anyone overtook. The bound is reached only if someone is quick enough to
# pass all the other servers' customers, which gets rarer as $c$ grows. The likelihood does not need that luck.

# %%
bound = 1 + max(np.sum(end[:i] > end[i]) for i in range(customers))
show.text("The bound is {bound}, and there are {servers} servers.", bound=bound, servers=servers)

# %% [markdown]
# ## References
#
# - J. Kiefer and J. Wolfowitz (1955). On the theory of queues with many servers. *Transactions of the
#   American Mathematical Society* 78. The recursion for the turns.
# - S. Eick, W. Massey and W. Whitt (1993). The physics of the $M_t/G/\infty$ queue. *Operations Research* 41.
#   The integral for the occupancy.
