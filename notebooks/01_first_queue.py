# %% [markdown]
# # 01. A first queue
#
# One person answers a help line. Over a morning you note when each call arrived, when it was
# answered and when it ended. The manager asks: *how long will callers wait, and do we need a second
# person?*
#
# A textbook would estimate two rates and put them into a formula. This lesson shows why that answer
# is too sure of itself, and what to do instead.
#
# **You need** the exponential distribution, from the [primer on Markov chains](00_markov_chains.ipynb), and the
# words prior, likelihood and posterior, from the [primer on MCMC](00_mcmc.ipynb). **You will learn** to find the
# posterior of a queue's rates by counting, to carry its doubt through to the waits, and to ask whether the model
# fits a real queue at all.

# %% tags=["parameters"]
arrival_rate = 0.2  # true calls per minute, used only to simulate the morning
service_rate = 0.25  # true calls finished per minute of talking
minutes = 240  # how long we watched
seed = 1

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import qlib
from qlib import modulated, plots, show
from qlib.priors import Gamma

plots.use_style()
show.ranges(globals(), arrival_rate=(0.1, 0.5), service_rate=(0.1, 1.0), minutes=(120, 2000))

# %% [markdown]
# ## The data
#
# The morning is **simulated**, so that we can check our answers against the truth. Calls arrive at
# random at rate $\lambda$, and each lasts an exponential time with rate $\mu$. With one server this
# is the **M/M/1 queue**: memoryless arrivals, memoryless service, one server.
# The table has the form that `qlib.read_log` gives any log.

# %%
log = modulated.simulate(arrival_rate, service_rate, 0, servers=1, duration=minutes, seed=seed)
show.table(log[["arrival", "start", "end", "outcome"]].head(4))

# %%
first = log.head(8)
_, ax = plt.subplots()
ax.hlines(
    first.index + 1, first["arrival"], first["start"], plots.COLOURS[1], lw=5, label="waiting"
)
ax.hlines(first.index + 1, first["start"], first["end"], plots.COLOURS[0], lw=5, label="talking")
ax.set(
    xlabel="time (minutes)",
    ylabel="caller",
    title="Each caller waits until the one before has finished",
)
ax.locator_params(axis="y", integer=True)
ax.legend(loc="lower right")
plt.show()


# %% [markdown]
# ## Bayes' rule is counting
#
# A gap of length $t$ between calls has density $\lambda e^{-\lambda t}$, and the silence after the last call
# has chance $e^{-\lambda t}$. Multiply them all together. If $n$ calls arrive in $T$ minutes, the likelihood of the
# arrival rate is $\lambda^n e^{-\lambda T}$. A gamma prior with shape $a$ and rate $b$ has a density proportional to
# $\lambda^{a - 1} e^{-b \lambda}$, which has the same form. So the posterior only adds the count to the shape, and
# the time to the rate:
#
# $$\lambda \mid \text{data} \sim \text{Gamma}(a + n, \; b + T).$$
#
# Service works alike, with the calls that *ended* and the time spent *talking*. A call still going
# at the end adds its minutes but no count: it is **censored**, and leaving it out would make service
# look faster than it is. Our prior for both rates is worth one event in five minutes.


# %%
def posteriors(until):
    talking = (log["end"].fillna(until).clip(upper=until) - log["start"]).clip(lower=0).sum()
    arrived, ended = (log["arrival"] < until).sum(), (log["end"] < until).sum()
    return (
        stats.gamma(1 + arrived, scale=1 / (5 + until)),
        stats.gamma(1 + ended, scale=1 / (5 + talking)),
    )


rates = np.linspace(0, 2.5 * max(arrival_rate, service_rate), 300)
figure, axes = plots.panels(2)
for until in (minutes / 8, minutes / 2, minutes):
    for ax, posterior in zip(axes, posteriors(until), strict=True):
        ax.plot(rates, posterior.pdf(rates), label=f"after {until:.0f} minutes")
for ax, name, truth in zip(axes, ("arrival", "service"), (arrival_rate, service_rate), strict=True):
    plots.mark_truth(ax, truth)
    ax.set(xlabel=f"{name} rate (per minute)", ylabel="posterior density")
axes[0].legend()
plots.headline(figure, "Each posterior sharpens as its events add up")
plt.show()

# %% [markdown]
# The library does the same sums. Its `modulated` model lets the rates switch between several states, and
# with `states=1` they stay constant, as here. So its draws should match our two gammas to within Monte Carlo error.

# %%
prior = modulated.Prior(arrival_rate=Gamma(1, 5), service_rate=Gamma(1, 5))
fit = modulated.fit(log, states=1, windows=[(0, minutes)], prior=prior, draws=2000, seed=seed)
summary = fit.summary(["arrival_rate", "service_rate"])
exact = [posterior.mean() for posterior in posteriors(minutes)]
show.verify(
    abs(summary["mean"] - exact) < 4 * summary["sd"] / np.sqrt(summary["ess"]),
    "By chance, these draws stray further than usual from the exact means.",
)
show.text("The exact posterior means are {a:.4f} and {s:.4f} per minute.", a=exact[0], s=exact[1])

# %% [markdown]
# ## From rates to waits
#
# The **load** is $\rho = \lambda / \mu$, the minutes of work that arrive in each minute. Below 1 the queue settles down, and the mean wait is
# $\rho / (\mu - \lambda)$. From 1 upwards it grows for ever. Putting our best guesses into the
# formula gives one number. Putting in *every posterior draw* shows what we really know.

# %% tags=["nbval-ignore-output"]
arrive, serve = fit["arrival_rate[1]"], fit["service_rate[1]"]
overloaded = fit.probability(arrive >= serve)
waits = modulated.predict(fit, servers=[1, 2], draws=1000)["mean_wait"]
plug_in = exact[0] / exact[1] / (exact[1] - exact[0]) if exact[0] < exact[1] else np.inf

figure, (left, right) = plots.panels(2)
plots.density(left, arrive / serve)
plots.mark_truth(left, arrival_rate / service_rate)
left.axvspan(
    1, max(1.05, left.get_xlim()[1]), color=plots.COLOURS[1], alpha=0.15, lw=0, label="overloaded"
)
left.set(
    xlabel="load with one server", title=f"Chance of overload: {show.chance(overloaded.value)}"
)
limits = np.geomspace(0.1, 300)
for servers in (1, 2):
    chance = [(waits.sel(servers=servers) <= limit).mean() for limit in limits]
    right.semilogx(limits, chance, label=f"{servers} server(s)")
right.set(xlabel="mean wait (minutes)", ylabel="chance it is no longer", ylim=(0, 1.02))
right.set_title("The further left the curve, the shorter the wait")
left.legend()
right.legend()
plt.show()
two = float(np.quantile(waits.sel(servers=2), 0.95, method="higher"))
show.text(
    "The best guesses give {guess}. The whole posterior puts the chance that one server can never "
    "keep up at **{chance}**. With two servers, {second}.",
    guess=f"a mean wait of {plug_in:.1f} minutes" if plug_in < np.inf else "a queue without end",
    chance=show.chance(overloaded.value),
    second=f"we are 95% sure that the mean wait is under {show.number(two, 2)} minutes"
    if two < np.inf
    else "the chance of overload is still over 5%",
)

# %% [markdown]
# The ratio of two gammas has an F distribution, which gives the chance of overload exactly.

# %%
arrivals, services = posteriors(minutes)
ratio = stats.f(2 * arrivals.args[0], 2 * services.args[0], scale=exact[0] / exact[1])
show.verify(
    abs(overloaded.value - ratio.sf(1)) < 4 * overloaded.error + 1e-3,
    "By chance, the draws stray further than usual from the exact chance.",
)
show.text("Exactly, the chance of overload is {chance:.3f}.", chance=ratio.sf(1))

# %% [markdown]
# That is the pattern of every lesson: find the posterior of the rates, then push all of it through
# the queue. Waits rise so steeply near a load of 1 that the unlikely draws often decide the answer.
#
# ## A real queue
#
# Our simulated morning obeyed the model because we made it so. Here is a real one: the calls to a bank between ten
# and noon on one Tuesday. It has many agents, and callers who hang up, but the same counting gives its rates. Before we
# believe them we ask `check` whether constant rates and exponential times describe these calls.

# %% tags=["nbval-ignore-output"]
bank = qlib.datasets.load("bank")
morning = [("1999-01-05 10:00", "1999-01-05 12:00")]
with warnings.catch_warnings():
    warnings.simplefilter("ignore", qlib.QlibWarning)  # the checks below say the same
    real = modulated.fit(bank, states=1, windows=morning, seed=seed)
    month = modulated.fit(bank, states=1, hours="07:00-24:00", seed=seed)
show.credit("bank")
show.verify(not month.trusted, "The checks have missed that the month has busy and quiet hours.")
for name, one in {"That morning": real, "The whole month": month}.items():
    show.text(
        "**{name}:** {rate} calls a minute, which last {length} minutes on average. {verdict}",
        name=name,
        rate=show.interval(one["arrival_rate"]),
        length=show.interval(1 / one["service_rate"]),
        verdict="No check finds a misfit." if one.trusted else "The model does not fit.",
    )
    show.table(modulated.check(one, seed=seed).summary()[["verdict", "finding"]])

# %% [markdown]
# The figures in brackets are 90% intervals. The month's are far narrower, since it has far more calls. But a posterior
# measures only our doubt *within* the model, and no single rate describes both mid-morning and midnight. A narrow interval
# from the wrong model is worse than a wide one, so every qlib fit checks itself. `fit.trusted` is false when a check finds
# a **misfit**, a failure that is large enough to bend the answer.

# %%
show.key_figures(
    {
        "arrival rate (per minute)": arrive,
        "service rate (per minute)": serve,
        "chance of overload": overloaded,
        "the bank's arrival rate that morning (per minute)": real["arrival_rate[1]"],
        "the bank's service rate in the month (per minute)": month["service_rate[1]"],
    }
)

# %% [markdown]
# ## Which model fits which record
#
# In our simulated morning we saw everything, and nothing changed. Real records hide something, and what they hide picks
# the model.
#
# | What was recorded | What is hidden | Package | Start at |
# |---|---|---|---|
# | Every call: arrival, answer, end or hang-up | when the rates changed | `qlib.modulated` | [lesson 02](02_modulated_sampler.ipynb) |
# | Only departure times | the arrivals and the queue | `qlib.mg1` | [lesson 04](04_departures_sampler.ipynb) |
# | Counts per slot, or coarse time stamps | the order within a slot | `qlib.discrete` | [lesson 06](06_slots.ipynb) |
# | Entry to and exit from several stations | where each task was | `qlib.network` | [lesson 08](08_network_uniformization.ipynb) |
# | When each customer came and left | the servers, and who waited | `qlib.station` | [lesson 14](14_stays.ipynb) |
#
# [Lesson 15](15_forecast.ipynb) forecasts the calls, [lesson 11](11_staffing.ipynb) turns that into a staffing plan, and
# [lesson 13](13_calibration.ipynb) shows how to tell whether any of these samplers is right.
#
# All the lessons write $\lambda$ for the arrival rate, $\mu$ for the service rate, $\theta$ for the
# rate at which a waiting caller gives up, $c$ for the number of servers and $\rho$ for the load.
#
# ## Limits
#
# The rates here never change, nobody hangs up, and call lengths are exponential. The mean wait is
# also a long-run figure: a line that opens empty each morning may close before it gets there.
#
# ## Exercises
#
# 1. **Derive** how long you must watch before the load is known to within 10%, at one standard deviation.
# 2. This lesson never reports the posterior *mean* of the wait, even given that the queue is stable. **Predict** what the
#    average over more and more draws will do, and then try it.
# 3. **Code** a function that gives the posterior mean of the service rate from the finished calls alone. Cut the morning
#    short at many moments, and compare it with `posteriors`. Which is higher?
#
# ## Solutions
#
# **1.** A gamma with shape $n$ has a relative spread of $1 / \sqrt{n}$. The load is a ratio of
# two, so its spread is about $\sqrt{2 / n}$, and we need $n = 200$ calls.

# %%
show.text("At the true rate that takes {hours:.0f} hours.", hours=200 / arrival_rate / 60)

# %% [markdown]
# **2.** It never settles, because the posterior mean is infinite. The posterior has some density at $\lambda = \mu$, where the wait grows
# as $1 / (\mu - \lambda)$, and that has no finite integral. An average of draws is finite, but it is
# ruled by whichever draw fell nearest the edge. (If overload is very unlikely, it takes
# very many draws to see this.) The median has no such trouble.

# %%
rng, rows = np.random.default_rng(seed), {}
for size in (100, 3_000, 100_000):
    # We draw the load given that it is below 1, and keep the service rate at its best guess.
    load = ratio.ppf(rng.random(size) * ratio.cdf(1))
    wait = load / (1 - load) / exact[1]
    rows[size] = {"average wait": wait.mean(), "median wait": np.median(wait)}
show.table(pd.DataFrame(rows).T.rename_axis("draws").reset_index(), index=False)

# %% [markdown]
# **3.** Leaving out the call in hand drops its minutes and no count, so the rate can only come out higher. The call in hand
# tends to be a long one, too, since long calls are more likely to be under way at any given moment.


# %%
def from_finished_calls(until):
    finished = log[log["end"] < until]
    return (1 + len(finished)) / (5 + (finished["end"] - finished["start"]).sum())


moments = np.linspace(minutes / 8, minutes / 2, 50)
excess = np.mean([from_finished_calls(t) / posteriors(t)[1].mean() - 1 for t in moments])
show.text("Over these moments it is higher by {excess:.1%} on average.", excess=excess)

# %% [markdown]
# ## References
#
# - J. Landon, S. Özekici and R. Soyer (2016). *Bayesian Analysis of Markov Modulated Queues with
#   Abandonment*. Technical Report TR-2016-1, The George Washington University. Its introduction
#   traces Bayesian work on queues back to McGrath, Gross and Singpurwalla (1987).
