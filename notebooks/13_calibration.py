# %% [markdown]
# # 13. Is the sampler right? Simulation-based calibration
#
# A planner is told "90% sure" and hires on it. The chains overlapped and R-hat was 1.00. But in
# [lesson 02](02_modulated_sampler.ipynb) a sampler with a subtle error passed those checks too: they
# show that chains agree with each other, not that they are right. *How can we test a posterior when we
# cannot work it out any other way?*
#
# **You need** the [primer on MCMC](00_mcmc.ipynb) and [lesson 01](01_first_queue.ipynb). **You will learn** to test any
# sampler against data simulated from its own prior, and to read a fault from the shape of a histogram. All data here are **simulated**.

# %% tags=["parameters"]
replicates = 150  # simulated data sets for each of qlib's samplers
toy_replicates = 1000  # and for each of the quick toy ones
seed = 1

# %%
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import qlib
from qlib import calibration, plots, show

plots.use_style()
show.ranges(globals(), replicates=(20, 2000), toy_replicates=(200, 20_000))

# %% [markdown]
# ## The truth is one more draw
#
# Draw an arrival rate $\lambda$ from the prior, and then data from that rate. Given those data, the
# rate that made them has, by definition, the posterior distribution. So if a sampler is right, nothing
# tells the true value from its draws, and the truth's **rank** among them is equally likely to be
# anything.
#
# Here is one *trial*. The prior is Gamma(4, 2), we count calls for five minutes, and the posterior is the
# gamma of lesson 01. The last two arguments will let us spoil it.


# %%
def trial(rng, miscount=0, weight=1.0):
    truth = rng.gamma(4, 1 / 2)
    calls = rng.poisson(5 * truth) + miscount
    draws = rng.gamma(weight * (4 + calls), 1 / (weight * (2 + 5)), size=50)
    return {"arrival rate": (truth, draws)}


rng = np.random.default_rng(seed)
_, ax = plt.subplots(figsize=(8.4, 2.6))
for row in range(1, 7):
    truth, draws = trial(rng)["arrival rate"]
    ax.plot(draws, np.full(50, row), "|", color=plots.COLOURS[0], label="posterior draws")
    ax.plot(truth, row, "o", color="black", label="true value")
    ax.text(1.01, row, f"{np.sum(draws < truth)} of 50 below", transform=ax.get_yaxis_transform())
ax.set(
    xlabel="arrival rate (per minute)",
    ylabel="trial",
    title="The truth falls anywhere among the draws",
)
ax.legend(handles=ax.lines[:2])
plt.show()

# %% [markdown]
# One trial proves nothing. The whole method is to repeat it, and to count the draws below the truth each time:

# %%
results = [trial(rng)["arrival rate"] for _ in range(toy_replicates)]
below = np.array([np.sum(draws < truth) for truth, draws in results])
thirds = np.bincount(below // 17) / toy_replicates  # the ranks 0 to 50 make three groups of 17
show.text(
    "The truth is in the low, middle and high third in {t[0]:.0%}, {t[1]:.0%} and {t[2]:.0%} of trials.",
    t=thirds,
)

# %% [markdown]
# `calibration.calibrate` does just that, and scales the ranks to lie between 0 and 1. Each repeat is called a **replicate**. Over many,
# the histogram of ranks must be flat, and the way in which it is
# not flat names the fault.

# %%
faults = {
    "right: flat": trial,
    "too high: a slope": partial(trial, miscount=2),
    "too sure: a cup": partial(trial, weight=2),
    "too timid: a cap": partial(trial, weight=0.5),
}
toys = {name: calibration.calibrate(t, toy_replicates, seed=seed) for name, t in faults.items()}
ranks = pd.DataFrame({name: result.ranks["arrival rate"] for name, result in toys.items()})
calibration.Calibration(ranks).plot("A right sampler's bars stay in the grey band")
plt.show()

right, *wrong = (result.p_value for result in toys.values())
show.verify(
    max(wrong) < 1e-4 < right,
    "In this run the test does not tell all three faults from the right sampler. Raise `toy_replicates`.",
)

# %% [markdown]
# The band holds 99% of a right sampler's bars. For a verdict, `p_value` gives the chance that a right sampler
# would show so strong a slope, cup or cap, allowing for the number of quantities tested. We call a sampler caught when
# that is under 1 in 10,000.
#
# A cup is the dangerous shape. It means that the truth is too often in the tails, so intervals miss
# more than they admit.

# %%
covered = ((ranks > 0.05) & (ranks < 0.95)).mean()
show.table(covered.to_frame("share of 90% intervals that hold the truth"), decimals=2)

# %% [markdown]
# ## A real sampler, and a real error
#
# Now the modulated queue. Each trial draws rates for two hidden states, simulates a short log, and runs
# the Gibbs sampler. Beside the rates we rank the log likelihood, which depends on all of them at once.


# %%
def verdict(result):
    return "caught" if result.p_value < 1e-4 else "not caught"


exact = calibration.calibrate("modulated.gibbs", replicates, seed=seed)
exact.plot(f"With the exact bridge: {verdict(exact)}")
plt.show()
show.verify(
    exact.p_value > 1e-4, "A right sampler is caught once in 10,000 runs. Try another seed."
)

# %% [markdown]
# Next, the same trials with one step changed. The **bridge** is the step that fills in the hidden states between two
# events, and the paper prints it with an error.

# %%
printed = calibration.calibrate("modulated.printed", replicates, seed=seed)
printed.plot(f"With the printed bridge: {verdict(printed)}")
plt.show()
show.verify(
    printed.p_value < 1e-4, "These replicates are too few to catch the error. Raise `replicates`."
)

# %% [markdown]
# Given enough replicates, the truth is too often *below* the draws for the calm state's arrival rate, and *above* them for the
# gap between the states. That is just what lesson 02 would predict: the printed bridge hands silent time
# to the busy state. But here nobody had to suspect the bridge.


# %%
def mean_rank(result):
    first = result.ranks.iloc[:, 0]
    return qlib.Estimate(first.mean(), first.sem())


share = covered.iloc[2]
show.key_figures(
    {
        "mean rank of the first quantity, exact bridge": mean_rank(exact),
        "mean rank of the first quantity, printed bridge": mean_rank(printed),
        "cover of the sampler that is too sure": qlib.Estimate(
            share, np.sqrt(share * (1 - share) / toy_replicates)
        ),
    }
)

# %% [markdown]
# ## Every sampler in qlib
#
# Each model supplies trials for its samplers, and at least one that is wrong on purpose, since a test that
# cannot fail shows nothing. `make test` runs them all briefly, and `make calibrate` runs 1,000 replicates
# of each.


# %%
def by_model(names):
    model, sampler = np.transpose([name.split(".", 1) for name in names])
    return pd.Series(sampler).groupby(model, sort=False).agg(", ".join)


listing = {
    "must pass": by_model(calibration.samplers()),
    "must be caught": by_model(calibration.samplers(wrong=True)),
}
show.table(pd.DataFrame(listing))

# %% [markdown]
# ## Limits
#
# - Calibration tests the computation, not the model. Whether real calls behave like the model is a question
#   for each model's `check`, as in [lesson 01](01_first_queue.ipynb).
# - It sees only errors that matter under the prior used in the trial. The printed bridge would pass
#   easily if the states lasted for hours, so the trial makes them switch often.
# - Draws must be nearly independent. A right chain that mixes slowly also gives a cup.
#
# ## Exercises
#
# 1. A lazy sampler ignores the data and returns the prior. **Predict** whether it is caught. Then **code** it as a trial.
# 2. **Derive** roughly how small a bias 100 replicates can find, in posterior standard deviations. And 1,000?
#
# ## Solutions
#
# **1.** Not by the rate's ranks: the truth came from the prior too. It is caught by a quantity that
# involves the data, such as the log likelihood, which is why our trials include it.


# %%
def lazy(rng):
    truth, draws = rng.gamma(4, 1 / 2), rng.gamma(4, 1 / 2, size=50)
    fit = partial(stats.poisson.logpmf, rng.poisson(5 * truth))
    return {"arrival rate": (truth, draws), "log likelihood": (fit(5 * truth), fit(5 * draws))}


result = calibration.calibrate(lazy, toy_replicates, seed=seed)
result.plot("Ignoring the data shows only in the log likelihood")
plt.show()
show.verify(
    result.p_values["log likelihood"] < 1e-4 < result.p_values["arrival rate"],
    "This run is an unlucky one. Try another seed.",
)

# %% [markdown]
# **2.** The truth's distance from the posterior mean, in posterior standard deviations, has a spread
# of 1 in each trial. Its average over $n$ trials has a spread of $1 / \sqrt{n}$, and our strict threshold
# needs about four times that.

# %%
for count in (100, 1000):
    print(f"{count:5} replicates: about {4 / np.sqrt(count):.2f} posterior standard deviations")

# %% [markdown]
# ## References
#
# - S. Talts, M. Betancourt, D. Simpson, A. Vehtari and A. Gelman (2018). *Validating Bayesian Inference
#   Algorithms with Simulation-Based Calibration*. arXiv:1804.06788.
