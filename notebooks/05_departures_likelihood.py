# %% [markdown]
# # 05. The exact likelihood of departures
#
# The manager of a shop has the times on the till's receipts. How long did her customers wait, and
# what would happen with a tenth more of them? Nobody timed a single arrival.
#
# The **likelihood** is the density of the data given the parameters. Here it looks like an integral
# over every arrival time, so this problem is a favourite test for methods that do without one. But
# it can be computed exactly, and quickly.
#
# **You will learn** to derive and code it, to see what is lost without it, and to use it to weigh
# service laws and rebuild the queue. Then we try it on a real clinic. **You need** the model of
# [lesson 04](04_departures_sampler.ipynb), and forward filtering, from the
# [primer on Markov chains](00_markov_chains.ipynb).

# %% tags=["parameters"]
seed = 1  # the same seed gives the same draws
customers = 150  # in the simulated shop
simulations = 200_000  # for approximate Bayesian computation

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import integrate, stats

import qlib
from qlib import mg1, plots, show

plots.use_style()
blue, red, green = plots.COLOURS[:3]
warnings.simplefilter("ignore", qlib.QlibWarning)  # we show each fit's notes instead
show.ranges(globals(), seed=(0, 2**32 - 1), customers=(40, 2000), simulations=(5000, 1_000_000))

# %% [markdown]
# ## One number is enough to remember
#
# Call the number of customers that a departure leaves behind the **backlog**. Poisson arrivals have
# no memory, so the backlog is all that the past has to say about the future: it is a Markov chain,
# which we call hidden because we never see it. Let $g$ be the density of a service time, and
# $P(k; m)$ the Poisson probability of $k$ with mean $m$. The next gap $y$ can come about in two
# ways.
#
# **Someone is waiting** (a backlog of $j > 0$). The gap is their service. If $k$ people join during
# it, the backlog becomes $j - 1 + k$, with weight
#
# $$g(y) \, P(k; \lambda y).$$
#
# **Nobody is waiting.** The gap is an idle spell $y - s$ and then a service $s$. If $k$ people join
# during the service, the backlog becomes $k$, with weight
#
# $$\int_0^y \lambda e^{-\lambda (y - s)} \, g(s) \, P(k; \lambda s) \, ds.$$
#
# Carry a weight for each backlog from gap to gap, and add them up at the end. That sum is the
# likelihood, and this is called a **forward pass**. Scaled to add up to 1, the weights are the
# probabilities of each backlog given the gaps so far. Here is one step, and three gaps taken
# through it.

# %%
rate, service, backlogs = 0.3, stats.uniform(4, 3), np.arange(25)


def step(weights, gap):
    def idle_then(s):
        rested = rate * np.exp(-rate * (gap - s))
        return rested * service.pdf(s) * stats.poisson.pmf(backlogs, rate * s)

    idle = weights[0] * integrate.quad_vec(idle_then, 4, min(gap, 7))[0]
    busy = service.pdf(gap) * np.convolve(weights[1:], stats.poisson.pmf(backlogs, rate * gap))
    return idle, busy[: len(backlogs)]


toy, weights = [6.0, 5.0, 9.0], 1.0 * (backlogs == 0)
figure, axes = plots.panels(3, height=2.3)
for ax, gap in zip(axes, toy, strict=True):
    idle, busy = step(weights, gap)
    weights = idle + busy
    ax.bar(backlogs, idle / weights.sum(), color=blue, label="began idle")
    ax.bar(backlogs, busy / weights.sum(), bottom=idle / weights.sum(), color=red, label="was busy")
    ax.set(
        title=f"after a gap of {gap:g}", xlabel="backlog", ylabel="probability", xlim=(-0.7, 8.5)
    )
figure.legend(*ax.get_legend_handles_labels(), loc="outside right center")
plots.headline(figure, "Service takes 4 to 7, so a gap of 9 proves that the queue had emptied")
plt.show()

# %%
by_hand, by_library = np.log(weights.sum()), mg1.log_likelihood(toy, rate, service)
show.text("The log likelihood is {a:.6f} by hand and {b:.6f} from qlib.", a=by_hand, b=by_library)
show.verify(abs(by_hand - by_library) < 1e-7, "The two likelihoods differ.")

# %% [markdown]
# Two economies make the cost linear for a stable queue. A backlog as large as the number of
# departures still to come can never empty, so all such backlogs share one state. And very large
# backlogs, whose weight is negligible, are trimmed. Small ones must never be trimmed, however
# unlikely they look: the third gap above drew all its weight from a backlog of zero.
#
# Nothing here needed uniform service, and `log_likelihood` takes any frozen SciPy distribution.
#
# ## Two routes to one posterior
#
# With the arrivals summed out, only three parameters are left. `fit` samples them by Metropolis,
# with proposals that it shapes for itself. (`ess` is the number of independent draws that a run is
# worth.) The sampler of lesson 04 shares none of this logic, so their agreement tests both.

# %% tags=["nbval-ignore-output"]
case, prior = mg1.benchmark("intermediate"), mg1.BENCHMARK_PRIOR
exact = mg1.fit(case.gaps, prior=prior, seed=seed)
paper = mg1.fit(case.gaps, prior=prior, method=case.schemes["all"], draws=5000, seed=seed)
ours, theirs = (fit.summary(case.truth) for fit in (exact, paper))
show.table(pd.concat({"exact likelihood": ours, "lesson 04": theirs})[["mean", "sd", "ess"]], 4)
errors = np.sqrt(sum(table["sd"] ** 2 / table["ess"] for table in (ours, theirs)))
show.verify(
    abs(ours["mean"] - theirs["mean"]) < 4 * errors,
    "In this run the two samplers differ by more than their Monte Carlo errors.",
)

# %% [markdown]
# ## What is lost without the likelihood
#
# Approximate Bayesian computation (ABC) needs only a simulator. Draw parameters from the prior,
# simulate gaps, and keep the draws whose gaps look most like the real ones. "Look like" needs
# summaries, and we take five quantiles that include the shortest gap and the longest.

# %%
rng = np.random.default_rng(seed)
low, width, arrival_rate = rng.uniform(0, [10, 10, 1 / 3], (simulations, 3)).T
arrived, left, fake = 0, 0, []
for _ in case.gaps:
    arrived = arrived + rng.exponential(1 / arrival_rate)
    fake.append(np.maximum(0, arrived - left) + rng.uniform(low, low + width))
    left = left + fake[-1]

ranks = [0, 12, 25, 37, 49]
summaries = np.log(np.sort(fake, axis=0)[ranks] / np.sort(case.gaps)[ranks, None])
kept = np.argsort(((summaries / summaries.std(axis=1, keepdims=True)) ** 2).sum(axis=0))[:200]
abc = dict(zip(case.truth, (low[kept], (low + width)[kept], arrival_rate[kept]), strict=True))

figure, axes = plots.panels(3)
for ax, name in zip(axes, case.truth, strict=True):
    plots.density(ax, exact[name], "exact", blue)
    plots.density(ax, abc[name], "ABC", red)
    plots.mark_truth(ax, case.truth[name])
    ax.set_xlabel(name.replace("_", " "))
axes[1].legend()
wider = {name: abc[name].std() / exact[name].std().item() for name in abc}
plots.headline(figure, f"ABC's posterior is up to {max(wider.values()):.0f} times too wide")
plt.show()

# %% tags=["nbval-ignore-output"]
show.text(
    "After {count:,} simulations, ABC's posterior is {service_min:.1f} times as wide as the "
    "exact one for the shortest service, {service_max:.1f} times for the longest and "
    "{arrival_rate:.1f} times for the arrival rate.",
    count=simulations,
    **wider,
)

# %% [markdown]
# ABC loses twice. It accepts near misses, which more simulations would slowly cure. And the
# summaries discard information, which no number of simulations can restore. Here the gaps crowd
# together up to the longest service and thin out beyond it, and five quantiles cannot see where.
#
# ## Which service law?
#
# Now to the shop, which we simulate so that we can check the answers. Customers come once every two
# minutes, and service is lognormal. We keep only the gaps between receipts.
#
# The **evidence** for a family of service laws is the likelihood averaged over the family's prior.
# By Bayes' rule, if the families were equally likely beforehand, their probabilities afterwards are
# proportional to their evidence. A difference of one in its log is slight; five is decisive.
#
# We need not choose. With `service="auto"`, each posterior draw comes from a family picked with its
# probability, so the answer carries the doubt among them. This is called **model averaging**.

# %% tags=["nbval-ignore-output"]
true_service = stats.lognorm(0.3, scale=1.4)
shop = mg1.simulate(0.5, true_service, customers, seed=1)
gaps = np.diff(shop["end"], prepend=0)

fit = mg1.fit(gaps, "auto", chains=2, seed=seed)
families = mg1.compare(fit)
show.table(families.reset_index(), decimals=2, index=False)
show.text(
    "The likeliest family is {best}, and the true one, lognormal, has a chance of {true}. The "
    "exponential, which would give many very short gaps, has {exponential}.",
    best=families["probability"].idxmax(),
    true=show.chance(families.loc["lognormal", "probability"]),
    exponential=show.chance(families.loc["exponential", "probability"]),
)
show.notes(fit.notes)

# %%
truth = {
    "arrival_rate": 0.5,
    "service_mean": true_service.mean(),
    "load": 0.5 * true_service.mean(),
}
fit.plot(truth, truth=truth)
plt.show()

# %% [markdown]
# Families of like shape are hard to tell apart, and then they give like answers.
#
# ## What the observer never saw
#
# Run the forward pass, then walk backwards, drawing each backlog given the one after it. That says
# how many joined during each service, and given their number they came at uniform times. So each
# posterior draw yields one whole history of the queue, which `reconstruct` returns.

# %%
unseen = mg1.reconstruct(fit, seed=seed)
times, true_wait = unseen["time"], shop["start"] - shop["arrival"]
present = np.searchsorted(shop["arrival"], times, "right") - np.searchsorted(
    shop["end"], times, "right"
)

figure, (top, bottom) = plots.panels(2, columns=1, height=2.2)
plots.band(top, times, unseen["in_system"], "median and 90% band")
top.plot(times, present, "k", linewidth=0.6, label="truth")
top.set(xlabel="time (minutes)", ylabel="customers present")
top.set_title("The number present, inferred from the gaps alone")
top.margins(y=0.2)
top.set_ylim(bottom=-0.2)
top.legend(ncols=2, loc="upper right")
plots.band(bottom, unseen["customer"], unseen["wait"])
bottom.plot(unseen["customer"], true_wait, "k.", markersize=3)
bottom.set(xlabel="customer", ylabel="wait (minutes)", title="Each customer's wait")
plt.show()

# %% tags=["nbval-ignore-output"]
mean_wait = unseen["wait"].mean("customer")
show.text(
    "These customers waited {low:.1f} to {high:.1f} minutes on average (a 90% interval), "
    "and the truth is {truth:.1f}. The server was busy for about {busy:.0%} of the time.",
    low=mean_wait.quantile(0.05).item(),
    high=mean_wait.quantile(0.95).item(),
    truth=true_wait.mean(),
    busy=unseen["utilisation"].mean().item(),
)
show.verify(
    abs(mean_wait.mean() - true_wait.mean()) < 4 * mean_wait.std(),
    "In this run the inferred wait is far from the true one.",
)

# %% [markdown]
# ## And with a tenth more customers?
#
# The queue is stable if the load $\rho$, the arrival rate times the mean service, is below 1.
# `predict` gives the long run in each posterior draw. The mean wait grows as $1 / (1 - \rho)$, so
# if $\rho$ might be near 1, its posterior mean is infinite. We report probabilities and quantiles.

# %% tags=["nbval-ignore-output"]
outlook = {}
for demand in (1.0, 1.1, 1.25):
    future = mg1.predict(fit, demand=demand, seed=seed)
    outlook[f"{demand:.0%} of today's demand"] = {
        "chance of stability": future["stable"].mean().item(),
        "utilisation": future["utilisation"].mean().item(),
        "median wait (minutes)": np.median(future["wait"]),
        "chance of waiting over 5 minutes": (future["wait"] > 5).mean().item(),
    }
show.table(pd.DataFrame(outlook).T, 2)

# %% [markdown]
# ## A real queue
#
# In lesson 04, uniform service failed on a doctor's clinic. Does a better family mend it? We take
# periods 81 to 100, where the fault of this section shows plainly, hide all but the departures,
# and ask for the mean consultation back. The first fit assumes that each period's first patient
# leaves one other behind. The second lets the data say how many are waiting as a period opens.

# %% tags=["nbval-ignore-output"]
clinic = qlib.datasets.load("clinic")
show.credit("clinic")
visits = clinic[clinic["period"].isin(clinic["period"].unique()[80:100])]
recorded = (visits["end"] - visits["start"]).mean().total_seconds() / 60
options = {"chains": 2, "draws": 1500, "seed": seed}
nearly_empty = mg1.fit(visits[["end", "period"]], "lognormal", start=1, **options)
learnt = mg1.fit(visits[["end", "period"]], "auto", **options)

figure, (left, right) = plots.panels(2, height=2.8)
plots.density(left, nearly_empty["service_mean"], "lognormal, opening with one", red)
plots.density(left, learnt["service_mean"], "auto, opening queue learnt", blue)
plots.mark_truth(left, recorded)
left.set(xlabel="mean consultation (minutes)", title="The mean service, from departures alone")
left.margins(y=0.4)
left.set_ylim(bottom=0)
left.legend(fontsize=8, loc="upper left")
right.semilogx(learnt["opening_queue"][0], learnt["service_mean"][0], ".", color=blue, alpha=0.2)
plots.mark_truth(right, recorded, horizontal=True)
right.set(xlabel="mean queue as a period opens", ylabel="mean consultation (minutes)")
right.set_title("How the answer depends on the opening queue")
plt.show()

show.text(
    "The recorded mean is {recorded:.1f} minutes. The first fit says {first}, and the second "
    "{second}. The second has these notes:",
    recorded=recorded,
    first=show.interval(nearly_empty["service_mean"]),
    second=show.interval(learnt["service_mean"]),
)
show.notes(learnt.notes)
show.verify(
    nearly_empty["service_mean"].mean() < learnt["service_mean"].mean() < recorded,
    "In this run the two fits do not fall in the order that the next paragraph explains.",
)

# %% [markdown]
# Why is the first too low? Poisson arrivals tie how *often* the server rests to how *long*: a share
# $1 - \rho$ of the gaps begin idle, for $1 / \lambda$ on average. This doctor rests seldom but for
# long, because patients have appointments and many are there early. To explain the long rests, the
# model lowers $\lambda$. It must then find many short rests too, and it takes them out of the
# consultations. With a queue at the opening, a low $\lambda$ and a busy doctor can go together.
#
# The gaps hardly say how long that queue is, so the second fit is wider, and rightly so. It still
# leans low here. The doctor's pace also varies between periods, and the model reads a slow spell
# as an idle one. Nor can these departures tell us how long patients waited. The
# [manual](../docs/mg1.md) has the results for all the periods.
#
# ## Limits
#
# - The waits rest on the model: one server, first come first served, nobody gives up, and a steady
#   Poisson stream. Departures alone can hardly check all that. If a log has arrival or start times
#   too, `fit` tests itself against them, and [lesson 14](14_stays.ipynb) puts them to use.
# - A server that never rests bounds the arrival rate only from below. And the nearer service is to
#   exponential, the less the gaps can separate it from idleness. `fit.notes` says when either
#   happens.
# - Gaps are taken as exact. `fit` spreads rounded ones over their rounding error, and refuses those
#   too coarse to show a service time.
#
# ## Exercises
#
# 1. *Predict.* In the paper's frequent data the server hardly rests. Sketch the likelihood against
#    the arrival rate, and then compute it. What decides the upper end of the posterior?
# 2. *Code.* Burke's theorem says that a stable queue with exponential service, once settled, has
#    Poisson departures, whatever its service rate. In such a queue a departure leaves $j$ behind
#    with probability $(1 - \rho) \rho^j$. Check the theorem with `log_likelihood` and its `start`.
# 3. *Derive.* Show that the weight for a gap that began idle is $\lambda \, P(k; \lambda y) \int_0^y
#    (s / y)^k g(s) \, ds$. Why does that form save work when $\lambda$ changes?
#
# ## References
#
# - A. Y. Shestopaloff and R. M. Neal (2013). On Bayesian inference for the M/G/1 queue with
#   efficient MCMC sampling. The intermediate and frequent data are from its Table 1.
# - M. G. B. Blum and O. François (2010). Non-linear regression models for approximate Bayesian
#   computation. *Statistics and Computing* 20, 63-73.
# - P. Fearnhead and D. Prangle (2012). Constructing summary statistics for approximate Bayesian
#   computation. *Journal of the Royal Statistical Society B* 74. Both apply ABC to this queue, with
#   more refined methods than ours.
#
# ## Key figures

# %% tags=["nbval-ignore-output"]
show.key_figures(
    {
        "log likelihood of three gaps": by_library,
        **{f"{name}, intermediate data": exact[name] for name in case.truth},
        "shop: log evidence": mg1.log_evidence(fit),
        "shop: arrival rate (per minute)": fit["arrival_rate"],
        "shop: mean service (minutes)": fit["service_mean"],
        "shop: mean wait (minutes)": mean_wait,
        "shop: chance of stability at 125% of demand": fit.probability(1.25 * fit["load"] < 1),
        "clinic: mean service, opening with one (minutes)": nearly_empty["service_mean"],
        "clinic: mean service, opening queue learnt (minutes)": learnt["service_mean"],
    }
)

# %% [markdown]
# ## Solutions
#
# **1.** The prior. Once the queue never empties, more arrivals change nothing that we can see, and
# the likelihood levels off at the product of the service densities.

# %%
busy_gaps, law = mg1.benchmark("frequent").gaps, stats.uniform(8, 8)
rates = np.geomspace(0.05, 3, 60)
figure, (ax,) = plots.panels(1, height=2.3)
ax.semilogx(rates, [mg1.log_likelihood(busy_gaps, rate, law) for rate in rates])
ax.axhline(law.logpdf(busy_gaps).sum(), color=red, linewidth=1, label="every gap is a service")
plots.mark_truth(ax, 0.15)
ax.set(xlabel="arrival rate", ylabel="log likelihood", title="The data give only a lower bound")
ax.legend(loc="lower right")
plt.show()

# %% [markdown]
# **2.** Average the likelihood over that start, and the service rate drops out. This is why
# exponential service cannot be learnt from departures.

# %%
starts, few = np.arange(150), gaps[:20]
found = {"a Poisson stream": stats.expon(scale=2).logpdf(few).sum()}
for mean in (0.2, 1.0, 1.6):
    each = [mg1.log_likelihood(few, 0.5, stats.expon(scale=mean), start=j) for j in starts]
    found[f"mean service {mean}"] = np.log(np.exp(each) @ stats.geom.pmf(starts + 1, 1 - mean / 2))
show.table(pd.Series(found).to_frame("log likelihood"), 8)

# %% [markdown]
# **3.** Write out $P(k; \lambda s) = e^{-\lambda s} (\lambda s)^k / k!$. Its exponential joins
# $e^{-\lambda (y - s)}$ to make $e^{-\lambda y}$, and $(\lambda s)^k = (\lambda y)^k (s / y)^k$.
# Everything with $\lambda$ then comes out of the integral. What is left depends on the service law
# alone, and has a closed form for each of qlib's families, so `fit` never integrates numerically.
