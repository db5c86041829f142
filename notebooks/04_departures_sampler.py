# %% [markdown]
# # 04. A queue seen only from its exit
#
# A till prints the time on each receipt, and records nothing else. Can the receipts tell us how
# often customers come, and how long each takes to serve? A long gap between two receipts might be a
# slow customer, or it might be a quick one after a quiet spell.
#
# Shestopaloff and Neal (2013) answer by sampling the arrival times that nobody saw, along with the
# parameters. This lesson draws why the obvious sampler sticks, shows the three updates that free
# it, and repeats their experiment. You need Bayes' rule from [lesson 01](01_first_queue.ipynb), and
# to have met Gibbs and Metropolis updates.

# %% tags=["parameters"]
seed = 1  # the same seed gives the same draws
draws = 2000  # in each of five chains; raise it to sharpen the tables

# %%
import time
import warnings
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import qlib
from qlib import mg1, plots, show

plots.use_style()
blue, red, green = plots.COLOURS[:3]
warnings.simplefilter("ignore", qlib.QlibWarning)  # we run chains that stick, on purpose

# %% [markdown]
# ## The model and the data
#
# Customers arrive as a Poisson stream at one server, who takes them in order. Service times are
# uniform, and the queue starts empty. Customer $i$ arrives at $v_i$ and leaves at $x_i$, so the gap
# $y_i = x_i - x_{i-1}$ is a service time $u_i$, plus any time that the server stood idle first:
#
# $$y_i = u_i + \max(0, v_i - x_{i-1}).$$
#
# | Meaning | Here | In the paper | Its sampler works on | In qlib |
# |---|---|---|---|---|
# | shortest service | $a$ | $\theta_1$ | $\eta_1 = a$ | `service_min` |
# | longest service | $b$ | $\theta_2$ | $\eta_2 = b - a$ | `service_max` |
# | arrival rate | $\lambda$ | $\theta_3$ | $\eta_3 = \log \lambda$ | `arrival_rate` |
#
# The paper's prior is uniform: $a$ and $b - a$ from 0 to 10, and $\lambda$ from 0 to 1/3. Its
# Table 1 lists three simulated sets of 50 gaps, which come with qlib.

# %%
cases = {name: mg1.benchmark(name) for name in ("frequent", "intermediate", "rare")}
facts = {
    name: {**case.truth, "shortest gap": case.gaps.min(), "longest gap": case.gaps.max()}
    for name, case in cases.items()
}
show.table(pd.DataFrame(facts).T)

# %% [markdown]
# The paper's Figure 1 shows the number of customers through time. It does not list the arrival
# times behind that figure, so we redraw it from what the gaps imply, by the method of
# [the next lesson](05_departures_likelihood.ipynb).

# %%
prior = mg1.BENCHMARK_PRIOR
exact = {name: mg1.fit(case.gaps, prior=prior, seed=seed) for name, case in cases.items()}
unseen = {name: mg1.reconstruct(fit, draws=400, seed=seed) for name, fit in exact.items()}

figure, axes = plots.panels(3, height=2.2)
for ax, (name, found) in zip(axes, unseen.items(), strict=True):
    plots.band(ax, found["time"], found["in_system"])
    ax.set(title=f"{name} arrivals", xlabel="time", ylabel="customers present")
    ax.yaxis.get_major_locator().set_params(integer=True)
plots.headline(
    figure, "Figure 1. Always busy, often busy, nearly always idle (median and 90% band)"
)
plt.show()

# %% [markdown]
# ## The basic scheme
#
# If we knew the arrivals, we would know each service time, and the posterior would be simple:
#
# $$p(v, a, b, \lambda \mid y) \propto p(a, b, \lambda) \lambda^n e^{-\lambda v_n} (b - a)^{-n},$$
#
# provided that the arrivals are in order and every service time lies between $a$ and $b$. So the
# basic scheme takes turns.
#
# 1. **Gibbs updates of the arrivals.** Customer $i$ must have come by $x_i - a$. If the gap is
#    longer than $b$ the server was idle, so they also came after $x_i - b$. Within those limits and
#    between its neighbours, $v_i$ is uniform. Only the last is different: it is exponential.
# 2. **Metropolis updates of the parameters.** These need only the last arrival and the shortest and
#    longest of the service times. Once those three are known, each further update costs the same
#    however many customers there are, so it pays to make several.
#
# ## Why it sticks
#
# Each step holds fixed something that pins the other down. Below, the dots are the posterior, and
# the red mark is nearly all the room that the parameters have while the arrivals are held fixed.

# %%
figure, (left, right) = plots.panels(2, height=3)
rare, frequent = unseen["rare"], unseen["frequent"]
left.plot(rare["service_min"], rare["service_max"], ".", color=blue, alpha=0.35)
held = rare["service"].sel(draw=rare["service_max"].argsort().values[200]).values
room = 3 * np.ptp(held) / len(held)  # (b - a)^-n falls twentyfold over this distance
corner = held.min() - np.array([0, room, 0]), held.max() + np.array([0, 0, room])
left.fill(*corner, color=red, zorder=3)
left.set(xlabel="shortest service a", ylabel="longest service b")
left.set_title("Rare arrivals: the services fence in a and b")

right.plot(frequent["arrival"][:, -1], frequent["arrival_rate"], ".", color=blue, alpha=0.35)
last = frequent["arrival"][:, -1].median().item()
right.plot([last, last], (51 + np.array([-2, 2]) * 51**0.5) / last, color=red, linewidth=3)
right.set(xlabel="time of the last arrival", ylabel="arrival rate λ")
right.set_title("Frequent arrivals: a long ridge")
plt.show()

# %% [markdown]
# With rare arrivals, $a$ and $b$ must enclose all fifty service times, and the factor
# $(b - a)^{-n}$ pulls them tight. The service times are then redrawn inside the new limits, and
# the chain creeps. With frequent arrivals $\lambda$ has some room, but always near $n / v_n$. And
# $v_n$ is stuck: it is one of fifty ordered times, each moving only between its neighbours.
#
# ## Three updates that move everything at once
#
# The cure is to change a parameter and all the arrivals together, so that they still fit.
#
# | Update | Parameter | Arrivals | Jacobian |
# |---|---|---|---|
# | shift | $a$ and $b$ rise by $s$ | each comes $s$ earlier | 1 |
# | range scale | $b - a$ is multiplied by $\kappa$ | so is each $x_i - a - v_i$ | $\kappa^{n+1}$ |
# | rate scale | $\lambda$ is divided by $\kappa$ | each is multiplied by $\kappa$ | $\kappa^n$ |
#
# Here they are on four customers. Each bar runs from $x_i - b$ to $x_i - a$, which is when a
# customer who found the server idle must have come. Anyone to the left of their bar had to queue.

# %%
x, v, a, b = np.array([7.0, 10.5, 14.0, 21.0]), np.array([3.5, 5.0, 8.0, 18.0]), 2.0, 4.0
after = {
    "Gibbs: one arrival, between its neighbours": (np.array([3.5, 7.0, 8.0, 18.0]), a, b),
    "Shift: bars and arrivals slide together": (v - 1.2, a + 1.2, b + 1.2),
    "Range scale: both stretch from the right": (x - a - 1.3 * (x - a - v), a, a + 1.3 * (b - a)),
    "Rate scale: the arrivals' clock runs faster": (0.88 * v, a, b),
}
figure, axes = plots.panels(4, columns=2, height=2.1)
rows = np.arange(1, 5)
for ax, (title, proposal) in zip(axes, after.items(), strict=True):
    states = (((v, a, b), -0.17, blue, "before"), (proposal, 0.17, red, "proposed"))
    for (arrivals, low, high), offset, colour, label in states:
        ax.barh(rows + offset, high - low, 0.3, x - high, color=colour, alpha=0.25)
        ax.plot(arrivals, rows + offset, "o", color=colour, markersize=4, label=f"arrival, {label}")
    ax.plot(x, rows, "k|", markersize=12, label="departure")
    ax.set(
        title=title, xlabel="time", ylabel="customer", yticks=rows, ylim=(4.6, 0.4), xlim=(0, 22)
    )
axes[0].legend(fontsize=8, loc="upper right")
plt.show()


# %% [markdown]
# The last proposal fails: the fourth customer has left their bar, though their gap is too long to
# be one service. So the rate scale update takes big steps only if the server is never idle, which
# is just when it is needed.
#
# A scale update uses a fixed $\kappa$ (the paper's $c$) or its inverse, with equal chance. It
# stretches space, so its acceptance ratio carries the Jacobian: one factor of $\kappa$ for each
# variable stretched.
#
# ## The paper's experiment
#
# A `Scheme` switches each update on or off. Each benchmark holds the paper's five schemes, with the
# settings of its Table 2. Its Figures 2 to 4 compare the first and the last over equal computing
# time, thinned to 4,000 points. We keep the ratios of its run lengths (Table 3), on shorter runs.


# %%
def sample(name, scheme, **options):
    """Draws of η, of shape (3, chain, draw)."""
    fit = mg1.fit(cases[name].gaps, prior=prior, method=scheme, seed=seed, **options)
    low, high, rate = (fit[variable].values for variable in cases[name].truth)
    return np.array([low, high - low, np.log(rate)])


def traces(name, title, basic_thin, full_thin):
    low, high, rate = cases[name].truth.values()
    figure, axes = plt.subplots(3, 2, figsize=(8.4, 3.9), sharex=True, sharey="row", dpi=72)
    for column, (scheme, thin) in enumerate({"basic": basic_thin, "all": full_thin}.items()):
        eta = sample(name, replace(cases[name].schemes[scheme], thin=thin), chains=1, draws=4000)
        for h, truth in enumerate([low, high - low, np.log(rate)]):
            axes[h, column].plot(eta[h, 0], color=(blue, green)[column], lw=0.4, antialiased=False)
            plots.mark_truth(axes[h, column], truth, horizontal=True)
            axes[h, 0].set_ylabel(f"η{h + 1}")
        axes[0, column].set_title("basic scheme" if column == 0 else "with all three updates")
        axes[2, column].set_xlabel("draw (the dashed line is the true value)")
    plots.headline(figure, title)
    plt.show()


traces("frequent", "Figure 2. Frequent arrivals: the arrival rate is freed", 39, 10)
traces("intermediate", "Figure 3. The intermediate case: both schemes mix", 18, 10)
traces("rare", "Figure 4. Rare arrivals: the service limits are freed", 18, 10)


# %% [markdown]
# To put a number on mixing, the paper uses the **autocorrelation time**
# $\tau = 1 + 2 \sum_k r_k$, where $r_k$ is the autocorrelation at lag $k$: the number of iterations
# that are worth one independent draw. It pools five chains about their common mean, so that chains
# stuck in different places cannot look good. We do the same, and thin a chain tenfold whenever it
# is too slow to measure.


# %%
def measure(name, scheme):
    rows = {}
    for thin in (1, 10, 100):
        eta = sample(name, replace(scheme, thin=thin), chains=5, draws=draws)
        for h, chains in enumerate(eta):
            tau = mg1.autocorrelation_time(chains)
            if h not in rows and (tau < 16 or thin == 100):
                error = chains.std() * np.sqrt(tau / chains.size)
                rows[h] = (chains.mean(), error, tau * thin, np.sqrt(20 * tau / chains.size))
        if len(rows) == 3:
            break
    columns = ["mean", "error", "autocorrelation_time", "relative error"]
    return pd.DataFrame([rows[h] for h in range(3)], ["eta1", "eta2", "eta3"], columns)


ours = pd.concat(
    {(n, s): measure(n, scheme) for n in cases for s, scheme in cases[n].schemes.items()}
)
paper = pd.concat({name: case.published for name, case in cases.items()})


def beside(our_text, paper_text):
    table = pd.DataFrame({"ours": our_text, "paper": paper_text.rename_axis([None] * 3)})
    table = table.unstack().swaplevel(axis=1).sort_index(axis=1)
    order = [(name, scheme) for name in cases for scheme in cases[name].schemes]
    show.table(table.loc[order].rename(columns=lambda label: label.replace("eta", "η")))


# %% [markdown]
# **Table 4: posterior means**, ours with their Monte Carlo errors. Every scheme has the same
# posterior, and only the errors differ. We have the gaps only as printed, to two decimals,
# which can move a mean by 0.01.

# %% tags=["nbval-ignore-output"]
means = ours["mean"].map("{:.3f}".format) + ours["error"].map(" ± {:.3f}".format)
beside(means, paper["mean"].map("{:.4f}".format))
# Runs this short can be held to their errors only if no parameter sticks.
mixes = paper["autocorrelation_time"].groupby(level=[0, 1]).transform("max").values < 100
assert (abs(ours["mean"] - paper["mean"].values) < 0.01 + 4.5 * ours["error"])[mixes].all()

# %% [markdown]
# **Table 5: autocorrelation times.** Our runs are far shorter than the paper's millions of
# iterations, so expect differences of about a fifth. Where a scheme sticks, expect up to a factor
# of four: short runs see too little of its slow wandering, which the other parameters also feel.
# The paper warns that even its own times for such schemes are probably too short.

# %% tags=["nbval-ignore-output"]
rounded = "{:,.0f}".format
times = (table["autocorrelation_time"] for table in (ours, paper))
beside(*(column.map(lambda tau: rounded(tau) if tau >= 10 else f"{tau:.1f}") for column in times))
log_ratio = np.log(ours["autocorrelation_time"] / paper["autocorrelation_time"].values)
assert (abs(log_ratio) < 0.05 + 4.5 * ours["relative error"])[mixes].all()


# %% [markdown]
# Each update helps the parameter that it moves. An iteration with all three costs more, so a fair
# comparison multiplies each $\tau$ by the time of an iteration. These are the three gains that the
# paper picks out. Ours tend to be larger, since compiled code pays less for the extra updates, and
# they are as rough as the times of the schemes that stick.


# %% tags=["nbval-ignore-output"]
def cost(name, scheme, parameter):
    began = time.process_time()
    sample(name, replace(cases[name].schemes[scheme], thin=15_000), chains=1, draws=10)
    spent = time.process_time() - began
    return spent * ours["autocorrelation_time"][name, scheme, parameter]


printed = {("frequent", "eta3"): 179, ("rare", "eta1"): 58, ("rare", "eta2"): 61}
gains = {
    f"{name}, {h.replace('eta', 'η')}": (cost(name, "basic", h) / cost(name, "all", h), gain)
    for (name, h), gain in printed.items()
}
show.table(pd.DataFrame(gains, ["gain, ours", "gain, paper"]).T, 2)

# %% [markdown]
# ## Limits
#
# - The step sizes came from pilot runs, and the rate scale update's factor runs from 1.00005 to 1.7
#   across three data sets. `method="paper"` finds such settings during warm-up.
# - The sampler is for uniform service, one period and a queue that starts empty. It gives no
#   likelihood, and so no easy way to compare service laws.
#   [The next lesson](05_departures_likelihood.ipynb) lifts all these limits.
# - Three things in print need correcting. The inverse in equation 12 lacks a factor $-1/\theta_3$.
#   The range scale update has $X_1$ for $X_i$. And the column of Table 2 headed $\sigma^2$ appears
#   to hold $\sigma$, as the second exercise shows.
#
# ## Exercises
#
# **1.** The shift and scale updates move every arrival. Can we drop the Gibbs updates?
#
# *Solution.* No. Those updates change the fifty arrivals through only three numbers, so the chain
# cannot leave a thin slice of the posterior. From the paper's start, every service time is the
# same, and the range collapses on to it.

# %% tags=["nbval-ignore-output"]
full = cases["intermediate"].schemes["all"]
with_gibbs, without = (
    sample("intermediate", replace(full, gibbs=gibbs), draws=1000)[1].mean()
    for gibbs in (True, False)
)
show.text(
    "The mean of η2 is {a:.2f} with Gibbs updates and {b:.2f} without.", a=with_gibbs, b=without
)

# %% [markdown]
# **2.** The paper says that every acceptance rate lay between 17% and 34%. Is the shift column of
# its Table 2 (0.3, 0.2 and 2) a variance, as headed, or a standard deviation?
#
# *Solution.* Try both. Only the second reading keeps to that range, so qlib's benchmarks use it.

# %% tags=["nbval-ignore-output"]
accepted = {}
for name, case in cases.items():
    for reading, power in {"% accepted, as a variance": 0.5, "% accepted, as an sd": 1}.items():
        scheme = replace(
            case.schemes["all"], shift_sd=case.schemes["all"].shift_sd ** power, thin=25
        )
        fit = mg1.fit(case.gaps, prior=prior, method=scheme, draws=1000, seed=seed)
        accepted.setdefault(reading, {})[name] = 100 * fit.info["acceptance"]["shift"]
show.table(pd.DataFrame(accepted), 2)

# %% [markdown]
# ## References
#
# - A. Y. Shestopaloff and R. M. Neal (2013). On Bayesian inference for the M/G/1 queue with
#   efficient MCMC sampling. The data, the settings and the columns headed "paper" are theirs.
# - C. J. Geyer (2003). The Metropolis-Hastings-Green algorithm. The paper's source for updates that
#   need a Jacobian.
