# %% [markdown]
# # 04. A queue seen only from its exit
#
# A till prints the time on each receipt, and records nothing else. Can the receipts tell us how
# often customers come, and how long each takes to serve? A long gap between two receipts might be a
# slow customer, or it might be a quick one after a quiet spell.
#
# Shestopaloff and Neal (2013) answer by sampling the arrival times that nobody saw, along with the
# parameters.
#
# **You will learn** to write their sampler in NumPy, why its obvious form sticks, and how three
# updates that move everything at once set it free. Then we repeat their experiment, and try the
# model on a real clinic. **You need** the Poisson process, from the
# [primer on Markov chains](00_markov_chains.ipynb), and Gibbs and Metropolis updates, from the
# [primer on MCMC](00_mcmc.ipynb).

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
show.ranges(globals(), seed=(0, 2**32 - 1), draws=(500, 20_000))

# %% [markdown]
# ## The model and the data
#
# The queue is called **M/G/1**: memoryless (Poisson) arrivals, a general law of service times, and
# one server, who takes customers in order. In the paper, service times are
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
# ## The posterior, with the arrivals filled in
#
# The gaps alone are awkward, because each may or may not hide an idle spell. If we knew the $n$
# arrival times, all would be simple. So we treat them as further unknowns, called **latent
# variables**, sample them along with the parameters, and ignore them afterwards.
#
# The spacings between arrivals are exponential, and their densities
# $\lambda e^{-\lambda (v_i - v_{i-1})}$ multiply to $\lambda^n e^{-\lambda v_n}$. The arrivals fix
# each service time, $u_i = y_i - \max(0, v_i - x_{i-1})$, and each of those has density
# $1 / (b - a)$. So
#
# $$p(v, a, b, \lambda \mid y) \propto p(a, b, \lambda) \, \lambda^n e^{-\lambda v_n} (b - a)^{-n},$$
#
# provided that the arrivals are in order and every service time lies between $a$ and $b$. Otherwise
# it is zero. The sampler works on $\eta_3 = \log \lambda$, and since
# $d\lambda = \lambda \, d\eta_3$, the density of $\eta$ has one more factor of $\lambda$.
#
# We build the sampler on a tiny case, of four customers.

# %%
y = np.array([7.0, 3.4, 3.6, 7.1])
x, n = np.cumsum(y), len(y)
rng = np.random.default_rng(seed)


def log_posterior(v, eta):
    a, width, rate = eta[0], eta[1], np.exp(eta[2])
    services = y - np.maximum(0, v - (x - y))
    within_prior = 0 < a < 10 and 0 < width < 10 and rate < 1 / 3
    in_order = v[0] >= 0 and (v[1:] >= v[:-1]).all()
    if not (within_prior and in_order and a <= services.min() and services.max() <= a + width):
        return -np.inf
    return (n + 1) * np.log(rate) - rate * v[-1] - n * np.log(width)


# %% [markdown]
# ## The basic scheme
#
# **Gibbs updates of the arrivals.** Hold everything else fixed, and ask where $v_i$ can be.
#
# - A service takes at least $a$, so customer $i$ had come by $x_i - a$. They also came before the
#   next customer.
# - If $y_i > b$, the gap is too long to be one service. The server was idle, so service began on
#   arrival, and that was after $x_i - b$. Otherwise any time after the previous arrival will do.
#
# Of all the arrivals, only $v_n$ appears in the density. So each of the others is uniform between
# its limits. The last has a density proportional to $e^{-\lambda v_n}$ between its limits $L$ and
# $U$, with distribution function $(1 - e^{-\lambda (v - L)}) / (1 - e^{-\lambda (U - L)})$. To draw
# it, we set that equal to a uniform random number and solve for $v$.


# %%
def gibbs(v, eta):
    a, b, rate, v = eta[0], eta[0] + eta[1], np.exp(eta[2]), v.copy()
    for i in range(n):
        low = x[i] - b if y[i] > b else v[i - 1] if i > 0 else 0.0
        if i < n - 1:
            v[i] = rng.uniform(low, min(x[i] - a, v[i + 1]))
        else:
            mass = 1 - np.exp(-rate * (x[i] - a - low))
            v[i] = low - np.log(1 - rng.random() * mass) / rate
    return v


# %% [markdown]
# **Metropolis updates of the parameters.** Propose a small random change to $\eta$, and accept it
# with a probability equal to the ratio of the new density to the old, if that is below 1. We write
# the proposal apart from the decision, since three more proposals will share it. Each returns new
# arrivals, a new $\eta$, and a correction to the log of the ratio, which for now is zero.


# %%
def random_walk(v, eta):
    return v, eta + rng.normal(0, [0.7, 2.0, 0.4]), 0.0


def update(v, eta, propose):
    new_v, new_eta, log_jacobian = propose(v, eta)
    log_ratio = log_posterior(new_v, new_eta) - log_posterior(v, eta) + log_jacobian
    return (new_v, new_eta) if np.log(rng.random()) < log_ratio else (v, eta)


# %% [markdown]
# Taking turns at these two steps is the paper's **basic scheme**. (The density needs only the last
# arrival and the shortest and longest service. The paper and qlib keep those three numbers, so that
# several Metropolis updates cost little more than one.)
#
# ## Why it sticks
#
# The basic scheme is correct, but on fifty gaps it can be very slow. Each step holds fixed
# something that pins the other down. Below, the dots are the posterior, and the red mark is nearly
# all the room that the parameters have while the arrivals are held fixed.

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
# The last column is explained below. Here are the updates on our four customers. Each bar runs from
# $x_i - b$ to $x_i - a$, which is when a customer who found the server idle must have come. Anyone
# to the left of their bar had to queue.

# %%
v, a, b = np.array([3.5, 5.0, 8.0, 18.0]), 2.0, 4.0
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
# The shift is an ordinary Metropolis proposal, since $s$ is as likely as $-s$. A scale update uses
# a fixed factor $\kappa$ (the paper's $c$) or its inverse, with equal chance, so it too can be
# undone by the same move. But it also stretches space: a small box of states is sent to a box with
# a different volume. Probability is density times volume, so the ratio of densities must be
# multiplied by the ratio of volumes, which is called the **Jacobian**. It has one factor of
# $\kappa$ for each variable that is stretched.
#
# - The range scale update stretches the $n$ arrivals and $b - a$, which gives $\kappa^{n+1}$.
# - The rate scale update stretches the $n$ arrivals and only slides $\log \lambda$: $\kappa^n$.
#
# Now see why these moves are accepted so readily. Under a range scale update $(b - a)^{-n}$ changes
# by $\kappa^{-n}$, which the Jacobian all but cancels. Under a rate scale update $\lambda v_n$
# stays as it was, and the Jacobian cancels the change in $\lambda^n$. The steep factors that held
# the basic scheme still have dropped out.


# %%
def shift(v, eta):
    s = rng.normal(0, 1.5)
    return v - s, eta + np.array([s, 0, 0]), 0.0


def range_scale(v, eta):
    factor, latest = 2.0 ** rng.choice([-1, 1]), x - eta[0]
    return latest - factor * (latest - v), eta * [1, factor, 1], (n + 1) * np.log(factor)


def rate_scale(v, eta):
    factor = 1.2 ** rng.choice([-1, 1])
    return factor * v, eta - [0, 0, np.log(factor)], n * np.log(factor)


# %% [markdown]
# That is the whole sampler. It needs a start that fits the gaps. If $a$ is below the shortest gap
# and each customer comes just over $a$ before leaving, every service is that long, which will do.
# We discard the first tenth of the run, and compare the rest with qlib's answer.


# %% tags=["nbval-ignore-output"]
def by_hand(proposals, iterations=6000):
    eta = np.array([0.9 * y.min(), 5.0, np.log(0.15)])
    v, kept = x - 0.95 * y.min(), []
    for _ in range(iterations):
        v = gibbs(v, eta)
        for propose in proposals:
            v, eta = update(v, eta, propose)
        kept.append(eta)
    return np.array(kept[iterations // 10 :]).T


def eta_of(fit):
    """Draws of η, of shape (3, chain, draw)."""
    low, high, rate = (fit[name].values for name in ("service_min", "service_max", "arrival_rate"))
    return np.array([low, high - low, np.log(rate)])


def mean_of(draws):
    """A mean and its Monte Carlo error, which allows for the likeness of successive draws."""
    return qlib.Estimate(
        draws.mean(), draws.std() * np.sqrt(mg1.autocorrelation_time(draws) / draws.size)
    )


labels = ["η1", "η2", "η3"]
page, library = (
    pd.DataFrame(map(mean_of, eta), labels)
    for eta in (
        by_hand([random_walk, shift, range_scale, rate_scale]),
        eta_of(mg1.fit(y, prior=prior, method="paper", seed=seed)),
    )
)
show.table(pd.concat({"this page": page, "qlib": library}, axis=1), decimals=2)
show.verify(
    abs(page["value"] - library["value"]) < 5 * np.hypot(page["error"], library["error"]),
    "The two samplers differ by more than their errors. Try a longer run.",
)


# %% [markdown]
# ## The paper's experiment
#
# qlib compiles these same updates. A `Scheme` switches each update on or off. Each benchmark holds
# the paper's five schemes, with the settings of its Table 2. Its Figures 2 to 4 compare the first
# and the last over equal computing time, thinned to 4,000 points. We keep the ratios of its run
# lengths (Table 3), on shorter runs.


# %%
def sample(name, scheme, **options):
    gaps = cases[name].gaps
    return eta_of(mg1.fit(gaps, prior=prior, method=scheme, seed=seed, check=False, **options))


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
show.verify(
    (abs(ours["mean"] - paper["mean"].values) < 0.01 + 4.5 * ours["error"])[mixes],
    "In this run, a mean is further from the paper's than its error explains. Raise `draws`.",
)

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
show.verify(
    (abs(log_ratio) < 0.05 + 4.5 * ours["relative error"])[mixes],
    "In this run, a time is further from the paper's than its error explains. Raise `draws`.",
)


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
# ## A real queue
#
# One doctor's clinic recorded when each consultation began and how long it took. We hide all but
# the times at which patients left, and ask for the mean consultation back. The paper's sampler
# takes a single period, so it gets the first morning. Then the same model, fitted by the method of
# the next lesson, gets the first twenty.

# %% tags=["nbval-ignore-output"]
clinic = qlib.datasets.load("clinic")
show.credit("clinic")
periods, real, rows = clinic["period"].unique(), {}, {}
for label, count, options in (
    ("one period", 1, {"method": "paper", "start": "empty"}),
    ("twenty periods", 20, {"chains": 2, "draws": 1500}),
):
    visits = clinic[clinic["period"].isin(periods[:count])]
    real[label] = mg1.fit(visits[["end", "period"]], seed=seed, **options)
    rows[label] = {
        "recorded (minutes)": (visits["end"] - visits["start"]).mean().total_seconds() / 60,
        "from departures, with 90% interval": show.interval(real[label]["service_mean"]),
        "checks failed": sum(note.severity == "misfit" for note in real[label].notes),
    }
show.table(pd.DataFrame.from_dict(rows, "index"))
twenty, recorded = real["twenty periods"], rows["twenty periods"]["recorded (minutes)"]
show.misfits(twenty.notes, "This is what the fit of twenty periods says of itself.")
show.verify(
    twenty["service_mean"].quantile(0.95) < recorded and not twenty.trusted,
    "In this run the uniform model was not caught out, so the next paragraph does not hold.",
)
mg1.check(twenty).plot()
plt.show()

# %% [markdown]
# With twenty periods the answer is narrow and too low, and no better sampler would mend it: the
# model is wrong. Real consultations have a long tail. A uniform law has none, so it must read every
# long consultation as a shorter one after an idle spell. The fit notices, because every fit
# simulates gaps from its own answer and compares them with the real ones, and tries a rival law.
# One period is too little for those checks to see much, so passing them there proves little.
#
# ## Limits
#
# - The step sizes came from pilot runs, and the rate scale update's factor runs from 1.00005 to 1.7
#   across three data sets. `method="paper"` finds such settings during warm-up.
# - The sampler is for uniform service, one period and a queue that starts empty. It gives no
#   likelihood, and so no easy way to compare service laws.
#   [The next lesson](05_departures_likelihood.ipynb) lifts all these limits.
# - Three things in print need correcting. The inverse in equation 12 lacks a factor $-1/\theta_3$.
#   The range scale update has $X_1$ for $X_i$. And the column of Table 2 headed $\sigma^2$ appears
#   to hold $\sigma$, as exercise 4 shows.
#
# ## Exercises
#
# 1. *Predict.* The shift and scale updates move every arrival. Can we drop the Gibbs updates? Decide
#    first, then try `replace(scheme, gibbs=False)` on the intermediate data.
# 2. *Derive, then code.* Suppose that `range_scale` left out its Jacobian. Would $b - a$ come out too
#    large or too small? Check with `by_hand`.
# 3. *Derive.* When the server is never idle after the first arrival, with what probability is a rate
#    scale proposal accepted, if it keeps to the constraints? Does that depend on $n$?
# 4. *Code.* The paper says that every acceptance rate lay between 17% and 34%. Is the shift column
#    of its Table 2 (0.3, 0.2 and 2) a variance, as headed, or a standard deviation? A fit's
#    `info["acceptance"]` has the rates.
#
# ## References
#
# - A. Y. Shestopaloff and R. M. Neal (2013). On Bayesian inference for the M/G/1 queue with
#   efficient MCMC sampling. The data, the settings and the columns headed "paper" are theirs.
# - C. J. Geyer (2003). The Metropolis-Hastings-Green algorithm. The paper's source for updates that
#   need a Jacobian.
#
# ## Key figures

# %% tags=["nbval-ignore-output"]
figures = {f"{h}, four customers, this page": qlib.Estimate(*page.loc[h]) for h in labels}
for (name, h), row in ours.xs("all", level=1).iterrows():
    figures[f"{h.replace('eta', 'η')}, {name} arrivals"] = qlib.Estimate(row["mean"], row["error"])
    tau = row["autocorrelation_time"]
    figures[f"τ of {h.replace('eta', 'η')}, {name} arrivals"] = qlib.Estimate(
        tau, tau * row["relative error"]
    )
figures["clinic, uniform service (minutes)"] = twenty["service_mean"]
show.key_figures(figures)

# %% [markdown]
# ## Solutions
#
# **1.** No. Those updates change the fifty arrivals through only three numbers, so the chain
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
# **2.** Too small. Without the factor $\kappa^{n+1}$, a stretch ($\kappa > 1$) is accepted too
# seldom and a squeeze too often. The chain still looks healthy, which is why a sampler must be
# tested against an independent answer.


# %% tags=["nbval-ignore-output"]
def careless(v, eta):
    return *range_scale(v, eta)[:2], 0.0


show.text(
    "The mean of η2 is {right:.2f} with the Jacobian and {wrong:.2f} without.",
    right=page.loc["η2", "value"],
    wrong=by_hand([random_walk, shift, careless, rate_scale], 2000)[1].mean(),
)

# %% [markdown]
# **3.** The density has $\lambda^{n+1} e^{-\lambda v_n}$. The product $\lambda v_n$ is unchanged
# and $\lambda$ is divided by $\kappa$, so the density is multiplied by $\kappa^{-(n+1)}$. With the
# Jacobian $\kappa^n$, the probability is $\min(1, 1 / \kappa)$, whatever $n$ is. A Metropolis
# update of $\lambda$ alone can only take steps of about $\lambda / \sqrt{n}$.
#
# **4.** Try both. Only the second reading keeps to that range, so qlib's benchmarks use it.

# %% tags=["nbval-ignore-output"]
accepted = {}
for name, case in cases.items():
    for reading, power in {"% accepted, as a variance": 0.5, "% accepted, as an sd": 1}.items():
        scheme = replace(
            case.schemes["all"], shift_sd=case.schemes["all"].shift_sd ** power, thin=25
        )
        fit = mg1.fit(case.gaps, prior=prior, method=scheme, draws=1000, seed=seed, check=False)
        accepted.setdefault(reading, {})[name] = 100 * fit.info["acceptance"]["shift"]
show.table(pd.DataFrame(accepted), 2)
