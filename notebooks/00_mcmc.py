# %% [markdown]
# # Primer: Markov chain Monte Carlo
#
# You have counted the calls in each hour of one day. Some hours were plainly busier than others. *What is the
# usual rate, how much busier is a busy hour, and how sure can you be?* Bayes' rule answers this in one line, but
# the answer is a function that we cannot integrate by hand. Markov chain Monte Carlo (MCMC) draws from it instead.
#
# **You need** basic probability and NumPy. **You will learn** what a posterior is, two ways to draw from one
# (Metropolis and Gibbs), and how to tell whether the draws can be trusted. All data here are **simulated**.

# %% tags=["parameters"]
usual_rate = 6.0  # true calls per usual hour, used only to simulate the day
busy_rate = 15.0  # true calls per busy hour
hours = 24
draws = 4000  # in each chain
seed = 1

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

import qlib
from qlib import plots, show

plots.use_style()
show.ranges(
    globals(), usual_rate=(2.0, 8.0), busy_rate=(12.0, 30.0), hours=(12, 100), draws=(1000, 20_000)
)
rng = np.random.default_rng(seed)

# %% [markdown]
# ## The posterior
#
# Our model says that each hour is busy with chance 1/4, and that its count $y_i$ is Poisson with mean $\lambda_1$
# if it is busy and $\lambda_0$ if not. The unknowns, or **parameters**, are $\theta = (\lambda_0, \lambda_1)$.
#
# - The **likelihood** $p(y \mid \theta)$ is the chance of the counts that we saw, for given parameters. Here it
#   is the product over hours of $\tfrac34 \text{Poisson}(y_i; \lambda_0) + \tfrac14 \text{Poisson}(y_i; \lambda_1)$.
# - The **prior** $p(\theta)$ says what we thought plausible beforehand. We give each rate a wide gamma
#   distribution, of shape 2 and rate 0.2, and require $\lambda_0 < \lambda_1$, which is what "busy" means.
# - The **posterior** is what we should think afterwards. By Bayes' rule,
#
# $$p(\theta \mid y) = \frac{p(y \mid \theta)\,p(\theta)}{p(y)}.$$
#
# The divisor $p(y)$, called the **evidence**, is the integral of the top line over all $\theta$. It is the hard part.
# With two parameters we can still add up the top line over a grid, which gives us an exact answer to test against.
# We work with logarithms, since a product of many small chances would round to zero.

# %%
counts = rng.poisson(np.where(np.arange(hours) % 4 == 0, busy_rate, usual_rate))
SHAPE, RATE, BUSY = 2.0, 0.2, 0.25


def log_poisson(mean):
    """The log chance of each hour's count, along a new last axis."""
    mean = np.asarray(mean)[..., None]
    return counts * np.log(mean) - mean - special.gammaln(counts + 1)


def log_posterior(usual, busy):
    """The log of likelihood times prior, up to a constant, for 0 < usual < busy."""
    each_hour = np.logaddexp(
        np.log(1 - BUSY) + log_poisson(usual), np.log(BUSY) + log_poisson(busy)
    )
    return each_hour.sum(axis=-1) + (SHAPE - 1) * np.log(usual * busy) - RATE * (usual + busy)


usual, busy = np.meshgrid(np.arange(0.05, 14, 0.1), np.arange(0.1, 50, 0.2))
grid = special.softmax(np.where(usual < busy, log_posterior(usual, busy), -np.inf))
exact = np.array([(grid * usual).sum(), (grid * busy).sum()])
show.text(
    "By the grid, the posterior means are {u:.2f} and {b:.2f} calls an hour.",
    u=exact[0],
    b=exact[1],
)

# %% [markdown]
# A grid of 100 points a side needs $100^d$ points for $d$ unknowns, and a queue can have thousands of unknowns. But
# if we could *draw* values of $\theta$ from the posterior, any question would be an average over the draws: a mean, a
# chance, or a **90% interval**, which is the range that holds the middle 90% of them.
#
# ## Metropolis: wander, and prefer to go uphill
#
# Start anywhere, and repeat three steps.
#
# 1. **Propose** a point $\theta'$ near the present one, by adding random noise.
# 2. **Accept** it with chance $\min(1, r)$, where $r = p(\theta' \mid y) / p(\theta \mid y)$.
# 3. **Record** where you are. After a refusal, that is the old point again.
#
# The evidence cancels in $r$, so we never need it. The points form a Markov chain, since each depends only on the last.
#
# Why does it work? Suppose that the present point is already a draw from the posterior. The flow of probability from
# $\theta$ to $\theta'$ is then $p(\theta \mid y) \min(1, r)$ times the chance of proposing that step. The first part
# equals the smaller of the two posterior densities, and the noise is as likely to lead either way. So the flow back is
# the same. This is called **detailed balance**, and it means that a step leaves the posterior unchanged. A chain
# that can reach every point also forgets its start, so in time its points are draws from the posterior.


# %%
def metropolis(start, stride):
    point, height, chain = np.array(start), log_posterior(*start), np.empty((draws, 2))
    for step in range(draws):
        proposal = point + stride * rng.standard_normal(2) * [1, 3]  # the busy rate is less sure
        if 0 < proposal[0] < proposal[1]:  # elsewhere the prior is zero, so we refuse
            proposed_height = log_posterior(*proposal)
            if np.log(rng.random()) < proposed_height - height:
                point, height = proposal, proposed_height
        chain[step] = point
    return chain


starts = [(1.0, 35.0), (11.0, 35.0), (1.0, 5.0), (11.0, 13.0)]
wandering = np.array([metropolis(start, stride=1.0) for start in starts])

_, ax = plt.subplots(figsize=(8.4, 3.8))
ax.contour(
    usual,
    busy,
    grid,
    levels=grid.max() * np.array([0.02, 0.2, 0.5, 0.8]),
    colors="black",
    linewidths=0.7,
    zorder=3,
)
for chain, start in zip(wandering, starts, strict=True):
    ax.plot(*np.vstack([start, chain[:100]]).T, ".-", linewidth=0.6, markersize=3)
ax.plot(*np.transpose(starts), "ks", label="starts")
ax.plot(usual_rate, busy_rate, "k*", markersize=11, label="true value", zorder=4)
ax.set(xlabel="usual rate (calls an hour)", ylabel="busy rate (calls an hour)", ylim=(0, 42))
ax.set_title("From four far corners, the first 100 steps head for the posterior (black contours)")
ax.legend(loc="upper right")
plt.show()

# %% [markdown]
# The first steps show where we started and not what the data say. They are called **warm-up**, or burn-in, and are
# thrown away.
#
# If the noise is *not* as likely to lead either way, multiply $r$ by $q(\theta \mid \theta') / q(\theta' \mid \theta)$,
# where $q$ is the density of the proposal. That is the **Metropolis–Hastings** rule, and the same argument proves it.
#
# ## Gibbs: draw each unknown given the rest
#
# If we knew which hours were busy, the problem would be easy. So let us make that an unknown too, a **latent variable**
# $z_i$ that is 1 for a busy hour. **Gibbs sampling** draws each group of unknowns in turn from its posterior given all
# the others. Each such draw leaves the posterior unchanged, and none is ever refused.
#
# 1. Given the rates, Bayes' rule gives the chance that each hour was busy.
# 2. Given the labels, say that $n$ hours of one kind had $s$ calls in all. Their likelihood is proportional to
#    $\lambda^s e^{-n\lambda}$, and the prior to $\lambda^{a - 1} e^{-b\lambda}$. The product is another gamma, with shape
#    $a + s$ and rate $b + n$. A prior whose posterior stays in its own family like this is called **conjugate**. We keep
#    $\lambda_0 < \lambda_1$ by drawing the pair again until it holds.
#
# Every sampler in this course has that plan: imagine what was not recorded, and the rates become easy.


# %%
def gibbs(start):
    rates, chain = np.array(start), np.empty((draws, 2))
    for step in range(draws):
        log_odds = np.log(BUSY / (1 - BUSY)) + log_poisson(rates[1]) - log_poisson(rates[0])
        labels = (rng.random(hours) < special.expit(log_odds)).astype(int)
        calls, seen = np.bincount(labels, counts, 2), np.bincount(labels, minlength=2)
        rates = rng.gamma(SHAPE + calls, 1 / (RATE + seen))
        while rates[0] >= rates[1]:
            rates = rng.gamma(SHAPE + calls, 1 / (RATE + seen))
        chain[step] = rates
    return chain


chains = {
    "Metropolis, tiny steps": np.array([metropolis(start, stride=0.01) for start in starts]),
    "Metropolis": wandering,
    "Gibbs": np.array([gibbs(start) for start in starts]),
}
figure, axes = plots.panels(3)
for ax, (name, runs) in zip(axes, chains.items(), strict=True):
    ax.plot(runs[:, :1000, 1].T, linewidth=0.5, alpha=0.8)
    ax.set(title=name, xlabel="step", ylabel="busy rate (calls an hour)", ylim=(0, 42))
plots.headline(
    figure, "Chains that have mixed overlap in one flat band; those on the left have not"
)
plt.show()

# %% [markdown]
# ## Can the draws be trusted?
#
# A chain **mixes** well if it crosses the posterior quickly. Three numbers measure that, and qlib reports them all.
#
# - Neighbouring draws are alike, so $N$ of them tell us less than $N$ independent ones would. If $\rho_k$ is the
#   correlation between draws $k$ steps apart, they are worth $N / (1 + 2\rho_1 + 2\rho_2 + \dots)$. That is the
#   **effective sample size**, or ESS. The divisor is called the **autocorrelation time**.
# - The **Monte Carlo error** of a mean is the posterior's standard deviation over $\sqrt{\text{ESS}}$. More draws shrink
#   it. Do not confuse it with the width of the posterior, which only more data can shrink.
# - **R-hat** compares the spread of all the chains together with the spread within each. It is 1 when they agree.
#
# qlib calls a fit **converged** when every ESS is at least 400 and every R-hat at most 1.01. Let us hand our own draws
# to its result type, `Fit`, and compare them with the grid.


# %% tags=["nbval-ignore-output"]
def as_fit(runs):
    kept = runs[:, draws // 5 :]  # the first fifth is warm-up
    names = {"usual_rate": kept[..., 0], "busy_rate": kept[..., 1]}
    return qlib.Fit("primer", xr.Dataset({n: (("chain", "draw"), v) for n, v in names.items()}))


fits = {name: as_fit(runs) for name, runs in chains.items()}
table = pd.DataFrame({name: fit.summary().loc["busy_rate"] for name, fit in fits.items()}).T
table["Monte Carlo error"] = table["sd"] / np.sqrt(table["ess"])
table["converged"] = [fit.converged for fit in fits.values()]
show.text("The busy rate, whose exact posterior mean is {exact:.2f}:", exact=exact[1])
show.table(table[["mean", "sd", "ess", "r_hat", "Monte Carlo error", "converged"]], 4)

good = table.loc[["Metropolis", "Gibbs"]]
show.verify(
    abs(good["mean"] - exact[1]) < 4 * good["Monte Carlo error"],
    "In this run a sampler's mean is over four Monte Carlo errors from the grid's. Raise `draws`.",
)

# %% [markdown]
# These numbers can show that chains have failed. They cannot show that a sampler is right: four chains with the same
# mistake in them agree very well. [Lesson 13](13_calibration.ipynb) tests for that. Nor do they say whether the
# *model* suits the data, which is the job of each model's `check`.

# %%
show.key_figures(
    {
        "usual rate, by Gibbs": fits["Gibbs"]["usual_rate"],
        "busy rate, by Gibbs": fits["Gibbs"]["busy_rate"],
        "busy rate, by Metropolis": fits["Metropolis"]["busy_rate"],
        "busy rate, by the grid": exact[1],
    }
)

# %% [markdown]
# ## Exercises
#
# 1. **Code** the posterior chance that a busy hour brings more than twice the calls of a usual one, from the Gibbs draws.
# 2. **Predict** what happens to Metropolis if `stride` is 30. Will the chain move faster? Then try it.
# 3. **Derive** the acceptance ratio for a proposal that multiplies a rate by $e^{\epsilon}$, where $\epsilon$ is normal noise
#    with mean zero.
#
# ## Solutions
#
# **1.** A chance is the share of draws in which the statement holds.

# %% tags=["nbval-ignore-output"]
fit = fits["Gibbs"]
twice = fit.probability(fit["busy_rate"] > 2 * fit["usual_rate"])
show.text("The chance is {p.value:.3f}, with a Monte Carlo error of {p.error:.3f}.", p=twice)

# %% [markdown]
# **2.** Slower. Nearly every proposal lands where the posterior is tiny, and is refused. Tiny steps are always accepted
# and go nowhere. The best stride lies between, and accepts roughly a quarter to a half of its proposals.

# %% tags=["nbval-ignore-output"]
for stride in (0.01, 1.0, 30):
    moved = np.diff(metropolis(exact, stride)[:, 0]) != 0
    show.text(
        "A stride of {stride} is accepted {rate:.1%} of the time.", stride=stride, rate=moved.mean()
    )

# %% [markdown]
# **3.** The step is symmetric in $u = \log\lambda$, so Metropolis applies to the density of $u$. By the rule for a change of
# variable, that is $p(\lambda \mid y)$ times $d\lambda/du = \lambda$. Hence
# $r = \lambda' p(\lambda' \mid y) \,/\, \lambda\, p(\lambda \mid y)$. The extra factor is called the **Jacobian**. Leaving it
# out is a common mistake, and R-hat does not notice.
#
# ## Next
#
# [Lesson 01](01_first_queue.ipynb) finds the posterior of a queue, and turns it into waits.
