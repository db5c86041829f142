# %% [markdown]
# # 15. A forecast, part by part
#
# It is the middle of December in a hospital's emergency department, and the rota for Christmas is
# due. *How many patients will come on each day, and in each hour?* The answer depends on the
# weekday, the season, the holidays and how busy it has been lately. We add these parts one at a
# time, and measure what each one buys.
#
# **You need** the normal distribution, matrix products, and the [primer on MCMC](00_mcmc.ipynb).
# **You will learn** how to score a forecast, how to build one from independent normal parts, how a
# Kalman filter keeps it up to date, and how small counts fit in.

# %% tags=["parameters"]
history_days = 740  # how many days of the log to use, up to 4 January 2018
held_days = 18  # how many of the last of them qlib must forecast
seed = 1

# %%
import holidays
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import linalg, stats

import qlib
from qlib import planning, plots, show

plots.use_style()
show.ranges(globals(), history_days=(730, 1300), held_days=(14, 42))
show.credit("emergency-hourly")

# %%
everything = qlib.datasets.load("emergency-hourly")
date = everything["arrival"].dt.tz_localize(None).dt.normalize()
days = pd.date_range(end="2018-01-04", periods=history_days)
log = everything[date.isin(days)]
totals = log.groupby(date)["count"].sum().reindex(days)

figure, (left, right) = plots.panels(2, height=2.7)
left.plot(totals, ".", ms=2)
left.set(title="Patients by day", ylabel="arrivals", xlabel="day")
left.set_xticks(marks := days[days.is_year_start], marks.strftime("%b %Y"))
hour, weekend = log["arrival"].dt.hour, log["arrival"].dt.day_of_week >= 5
right.plot(log[~weekend].groupby(hour)["count"].mean(), label="Monday to Friday")
right.plot(log[weekend].groupby(hour)["count"].mean(), "--", label="weekend")
right.set(title="Patients by hour", ylabel="mean arrivals", xlabel="hour of the day")
right.legend()
plt.show()

# %% [markdown]
# ## How to score a forecast
#
# A planner needs a range, so a forecast is a whole distribution. Its **$q$-quantile** is the value
# $f_q$ that it expects the outcome to stay below with chance $q$. When the outcome $y$ is known, the
# **pinball loss** charges $q$ for each unit by which $y$ is above $f_q$, and $1 - q$ for each unit
# below. The expected charge is least at the true quantile (exercise 1), so neither false confidence
# nor false modesty pays. We average it over $q = 0.05, 0.10, \dots, 0.95$.
#
# A loss means little alone. Our yardstick is a **plain rival**: the quantiles of the same weekday's
# totals over the past 52 weeks. We forecast each of the last 365 days from the days before it, and
# divide each loss by the rival's. Forecasting the past in this way is a **rolling backtest**.

# %%
levels = np.arange(1, 20)[:, None] / 20
tested = np.arange(history_days - 365, history_days)
calls = totals.to_numpy(float)


def pinball(outcome, quantiles):
    excess = outcome - quantiles
    return np.maximum(levels * excess, (levels - 1) * excess).mean()


same_weekday = calls[tested - 7 * np.arange(1, 53)[:, None]]
rival_loss = pinball(calls[tested], np.quantile(same_weekday, levels[:, 0], axis=0))
print(f"The plain rival's loss is {rival_loss:.2f} patients a day.")

# %% [markdown]
# ## Parts that add up
#
# Effects on demand tend to multiply: a Monday is some per cent busier, whatever the season. On the
# log scale they add. So let $y_d$ be the log of day $d$'s total, less the log of a typical total,
# and write it as a sum of independent normal parts. They are of two kinds.
#
# - A **regression** part is $\sum_c x_c(d)\,\beta_c$. The **regressors** $x_c$ are known from the
#   calendar, such as "1 on Mondays, else 0". Each effect $\beta_c$ has a normal prior with mean 0
#   and standard deviation $s$, its **spread**. The part's covariance between two days is then
#   $s^2 \sum_c x_c(d)\,x_c(d')$, or $s^2 X X^\top$ as a matrix.
# - A **wandering** part drifts at random and slowly forgets where it was. Its covariance is
#   $s^2 e^{-|d - d'|/m}$, where the **memory** $m$ is in days.
#
# Covariances of independent parts add, so the whole series is one multivariate normal, with
# covariance $K$. Last comes noise. The log of a Poisson count with mean $\mu$ has variance about
# $1/\mu$, and each day has a small part of its own besides.

# %%
centre = np.log(calls[:365].mean())
y = np.log(calls) - centre
number = np.arange(history_days)
noise = 1 / np.exp(centre) + 0.015**2


def regression(spread, columns):
    x = np.column_stack(columns).astype(float)
    return spread**2 * x @ x.T


def wandering(spread, memory):
    return spread**2 * np.exp(-np.abs(number[:, None] - number) / memory)


wales = holidays.country_holidays("GB", subdiv="WLS", language="en_US")
holiday = np.array([wales.get(day, "") for day in days])
after = np.roll(holiday != "", 1) & (holiday == "")
angle = 2 * np.pi * number / 365.25
parts = {
    "a constant": regression(1.0, [np.ones(history_days)]) + noise * np.eye(history_days),
    "the week": regression(0.07, [days.day_of_week == day for day in range(7)]),
    "the season": regression(0.04, [f(k * angle) / k for k in (1, 2, 3) for f in (np.cos, np.sin)]),
    "holidays": regression(0.12, [*(holiday == name for name in sorted({*holiday} - {""})), after]),
    "a slow drift": wandering(0.03, 365) + wandering(0.02, 28),
    "a swell of a few days": wandering(0.03, 3),
}

# %% [markdown]
# To forecast day $d$ is to find the normal law of $y_d$ given all earlier days. One factorisation
# gives this for every day at once. Write $K = L L^\top$ with $L$ lower triangular (the Cholesky
# factor). Then $y = Lz$ for independent standard normals $z$, and the earlier days fix the earlier
# $z$'s. All that is left unknown of $y_d$ is $L_{dd} z_d$. So the forecast has mean
# $y_d - L_{dd} z_d$, which depends only on earlier days, and standard deviation $L_{dd}$.


# %%
def next_day(covariance):
    """The mean and sd of each day's y, given the days before it."""
    root = np.linalg.cholesky(covariance)
    z = linalg.solve_triangular(root, y, lower=True)
    return y - np.diag(root) * z, np.diag(root)


covariance, rows = 0.0, {}
for name, part in parts.items():
    covariance = covariance + part
    mean, sd = next_day(covariance)
    quantiles = np.exp(centre + mean + sd * stats.norm.ppf(levels))[:, tested]
    inside = (quantiles[0] <= calls[tested]) & (calls[tested] <= quantiles[-1])
    rows[name] = pinball(calls[tested], quantiles) / rival_loss, 100 * inside.mean()
gains = pd.DataFrame(rows, ["loss over the rival's", "held by 90% ranges (%)"]).T
show.table(gains.rename_axis("after adding").round(2))
saved = -gains.iloc[:, 0].diff()
show.text(
    "The part that buys most is **{best}**, and the one that buys least is **{least}**. With all of "
    "them the loss is {loss:.0%} of the rival's.",
    best=saved.idxmax(),
    least=saved.idxmin(),
    loss=gains.iloc[-1, 0],
)

# %% [markdown]
# Read the second column too. A model that lacks a part is not only less exact. It is also too sure
# of itself, since it takes the missing variation to be absent. The order matters as well: a drift
# can stand in for a season, so whichever comes first gets the credit.
#
# We chose the spreads by hand. The density of $y$ under $K$ is their likelihood, with every effect
# integrated out, and qlib samples them from it by the Metropolis method (exercise 2 tries one). A
# part that the data do not ask for gets a small spread, and so shrinks to nothing.
#
# ## The same forecast, one day at a time
#
# A factorisation takes time in proportion to the cube of the days, and must be redone for each new
# one. A **Kalman filter** avoids that. Take one wandering part $a_d$, seen through noise of variance
# $r$, and suppose that our belief about yesterday's $a$ is normal with mean $\hat a$ and variance $p$.
#
# 1. *A night passes.* A share $\rho = e^{-1/m}$ of the part is kept, and a random shock makes up
#    its variance: $\hat a \leftarrow \rho \hat a$ and $p \leftarrow \rho^2 p + (1 - \rho^2) s^2$.
# 2. *We forecast.* The day's $y$ has mean $\hat a$ and variance $p + r$.
# 3. *We see $y$.* By Bayes' rule the belief moves a share $g = p / (p + r)$ of the way towards it,
#    and narrows: $\hat a \leftarrow \hat a + g\,(y - \hat a)$ and $p \leftarrow (1 - g)\,p$.

# %%
spread, kept = 0.05, np.exp(-1 / 28)
belief, doubt, filtered = 0.0, spread**2, []
for value in y:
    belief, doubt = kept * belief, kept**2 * doubt + (1 - kept**2) * spread**2
    filtered.append(belief)
    gain = doubt / (doubt + noise)
    belief, doubt = belief + gain * (value - belief), (1 - gain) * doubt

at_once = next_day(wandering(spread, 28) + noise * np.eye(history_days))[0]
print("The filter and the factorisation agree:", np.allclose(filtered, at_once))

# %% [markdown]
# With several parts, $\hat a$ is a vector and $p$ a matrix, and a regression effect is a part that
# never fades. One such step is all that `planning.update` does with a new day.
#
# ## Small counts
#
# At four in the morning a handful of patients come, or none, and zero has no logarithm. Instead we
# ask what a Poisson count $n$ says about its log rate $f$. The log likelihood $nf - e^f$ has slope
# $n - \mu$ and curvature $-\mu$, where $\mu = e^f$. A normal measurement of $f$ has the same slope
# and curvature if its value is $f + (n - \mu)/\mu$ and its variance is $1/\mu$. So we use that
# measurement, update $f$, and repeat. This is a **Laplace approximation**. Averaging the slope over
# our remaining doubt $v$ about $f$ makes it better still: take $\mu = e^{f + v/2}$.

# %%
count, prior_mean, prior_variance = 0, np.log(3), 0.25
f, v = prior_mean, prior_variance
for _ in range(20):
    mu = np.exp(f + v / 2)
    measurement = f + (count - mu) / mu
    v = 1 / (1 / prior_variance + mu)
    f = v * (prior_mean / prior_variance + mu * measurement)

grid = np.linspace(-4, 4, 4001)
exact = stats.norm.pdf(grid, prior_mean, prior_variance**0.5) * stats.poisson.pmf(
    count, np.exp(grid)
)
print(
    f"Posterior mean of f: {f:.3f} by these steps, {np.average(grid, weights=exact):.3f} exactly."
)

# %% [markdown]
# ## The whole model
#
# qlib writes each day's log rates as a level plus a few waves over the hours, which make up the
# day's **shape**. The level is the model above. Each wave is a model of the same kind, so the shape
# can differ by weekday, change on holidays and drift. A hidden Markov chain, as in
# [lesson 11](11_staffing.ipynb), takes up short surges and lulls, which would otherwise bend the rest.
#
# `backtest` fits the hourly counts up to the held days. Then it forecasts, takes in a day, and
# forecasts again. Its forecasts of the next day's total should be close to ours.

# %% tags=["nbval-ignore-output"]
trial = planning.backtest(log, held_days, horizon=2, refit=held_days, holidays="GB-WLS", seed=seed)
theirs = trial.origins.query("forecaster == 'qlib' and scale == 'day' and horizon == 1")
by_hand = np.exp(centre + mean + sd**2 / 2)[-held_days:]
gap = np.median(np.abs(theirs["forecast"].to_numpy() / by_hand - 1))

figure, (ax,) = plots.panels(1, height=2.7)
ax.plot(totals[-held_days:], "o", color="black", ms=4, label="what came")
ax.plot(days[-held_days:], by_hand, "--", label="by hand")
ax.plot(days[-held_days:], theirs["forecast"], label="qlib")
ax.set(title=f"The two forecasts typically differ by {gap:.1%}", ylabel="arrivals", xlabel="day")
ax.set_xticks(marks := days[-held_days :: held_days // 6], marks.strftime("%d %b"))
ax.legend()
plt.show()
show.verify(gap < 0.04, "The forecast by hand and qlib's are further apart than they should be.")
show.table(trial.summary().round(3).reset_index(), index=False)

# %% [markdown]
# The table scores single hours ("interval") and daily totals. `bias` is how far the forecast ran
# above what came, as a share. There is much less to gain by the hour, where most of the loss is
# Poisson luck that no forecast can remove (exercise 3).
#
# ## Why is that day high?
#
# The fit knows only the days before the held ones. Here is how it sees the next two weeks.

# %%
planning.plot_parts(trial.fit, 14)
plt.show()

# %% [markdown]
# ## Today so far
#
# Counts within a day share that day's level, so the morning says something about the evening. We
# show the fit the first held day up to noon, once as it was and once with half as many again.

# %% tags=["nbval-ignore-output"]
today = days[-held_days]
noon = today + pd.Timedelta("12h")
morning = log[(date[log.index] == today) & (hour < 12)]
fits = {
    "the night before": trial.fit,
    "after the real morning": planning.update(trial.fit, morning),
    "after a far busier one": planning.update(trial.fit, morning.eval("count = count * 3 // 2")),
}
rest = {}
for name, fit in fits.items():
    ahead = planning.forecast(fit, [today], seed=seed)
    rest[name] = ahead["arrivals"].sel(time=slice(noon, None)).sum("time")
    show.text("From noon on, {name}: {total}.", name=name, total=show.interval(rest[name]))
show.verify(
    rest["after a far busier one"].mean() > rest["after the real morning"].mean(),
    "A busier morning should have raised the forecast for the rest of the day.",
)

# %% [markdown]
# ## Where it fails
#
# The forecast knows the calendar and the recent past, and nothing else. These are the days of the
# last year that our model missed by most, in standard deviations.

# %%
misses = pd.DataFrame(
    {"came": calls, "forecast": np.exp(centre + mean), "sds": (y - mean) / sd}, days
)
worst = misses.iloc[tested].sort_values("sds", key=np.abs).tail(4).sort_index()
show.table(worst.round({"forecast": 0, "sds": 1}).set_axis(worst.index.strftime("%a %d %b %Y")))

# %% [markdown]
# A normal law expects about one day a year beyond 3 standard deviations. Weather, a match or an
# outbreak can do more. qlib lets one day in fifty be *unusual*, with a much wider spread, so that
# such a day does not drag the level with it. If you know the cause and it will come again, name its
# dates in `events`. A holiday's effect rests on one day a year, so it is learnt slowly, and a log of
# under a year shows no season at all. qlib then only widens its ranges, and says so.

# %% tags=["nbval-ignore-output"]
show.notes(trial.fit.notes)
show.key_figures(
    {
        "loss by hand, over the rival's": gains.iloc[-1, 0],
        "spread of the swell": trial.fit["swell"],
        **{f"arrivals from noon, {name}": total for name, total in rest.items()},
    }
)

# %% [markdown]
# ## Exercises
#
# 1. **Derive.** Show that the expected pinball loss of $f_q$ is least where $P(y \le f_q) = q$.
# 2. **Code.** The log likelihood of $K$ is $-\sum_d (\log L_{dd} + z_d^2/2)$, up to a constant. Find
#    it for several spreads of the swell, and compare the best with qlib's `swell`.
# 3. **Predict.** Suppose that an oracle told you the true rate of an hour, 15 patients. About what
#    loss would you still have? Compare it with the hourly losses above.
#
# ## Solutions
#
# **1.** Raising $f_q$ by a little, $\delta$, saves $q\delta$ if $y$ is above it and costs
# $(1 - q)\delta$ if not. So the expected loss has slope $(1 - q) P(y \le f_q) - q P(y > f_q)$, which
# is $P(y \le f_q) - q$. That rises through zero at the true quantile.
#
# **2.** The other spreads are held fixed here, while qlib learns them all, so expect only a rough match.

# %% tags=["nbval-ignore-output"]
others, likelihood = covariance - parts["a swell of a few days"], {}
for spread in (0.0, 0.01, 0.02, 0.03, 0.04, 0.06):
    ahead_mean, ahead_sd = next_day(others + wandering(spread, 3))
    likelihood[spread] = stats.norm.logpdf(y, ahead_mean, ahead_sd).sum()
best = max(likelihood, key=likelihood.get)
show.text("The best is {best}; qlib has {ours}.", best=best, ours=show.interval(trial.fit["swell"]))

# %% [markdown]
# **3.** The count is still Poisson, with a standard deviation of $\sqrt{15}$. The loss of a right
# normal forecast is about 0.3 of its standard deviation, so a little over one patient.

# %%
outcomes = np.random.default_rng(1).poisson(15, 100_000)
print(f"The oracle's loss is {pinball(outcomes, stats.poisson.ppf(levels, 15)):.2f} patients.")

# %% [markdown]
# ## Further reading
#
# [Forecasting](../docs/forecast.md) in the manual lists every part of qlib's model with its prior,
# and has backtests on three public series.
