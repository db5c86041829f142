# %% [markdown]
# # 12. Case study: a month at a bank
#
# Would the plans of [lesson 11](11_staffing.ipynb) have held at a real call centre? A plan rests on
# two things: a forecast of the calls, and a model of what the queue does with them. We test each on
# days that the fit never saw.
#
# **The data** is January 1999 at the telephone centre of "Anonymous Bank" in Israel, prepared by
# Ilan Guedj and Avishai Mandelbaum at the Technion. It is free to use; they ask to be acknowledged
# and told of its use. It is not part of this repository. The Technion has published the twelve
# months of 1999 at `ie.technion.ac.il/serveng/callcenterdata`. To run this notebook, save a month
# as `bank/january.txt` in a folder, and set the environment variable `QLIB_DATA` to that folder.

# %% tags=["parameters"]
month = "bank/january.txt"  # within the folder QLIB_DATA; other months have the same layout
hours = "07:00-24:00"  # when the centre was staffed, Sunday to Thursday
seed = 1  # fixes every fit and simulation

# %%
import os
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import qlib
from qlib import planning, plots, show

plots.use_style()
if "QLIB_DATA" not in os.environ:
    raise qlib.QlibError("Set QLIB_DATA to the folder of public data, as docs/data.md describes.")
everything = qlib.read_log(Path(os.environ["QLIB_DATA"], month))

# %% [markdown]
# ## The log
#
# We keep the working week, Sunday to Thursday, and leave out calls of type IN, which had agents of
# their own. The first two thirds of the days are for fitting and the rest for testing.

# %%
weekend = everything["arrival"].dt.day_name().isin(["Friday", "Saturday"])
log = everything[~weekend & (everything["type"] != "IN")]
day = log["arrival"].dt.normalize()
days = pd.DatetimeIndex(day.unique())
cut = 2 * len(days) // 3
earlier, later = log[day < days[cut]], log[day >= days[cut]]
print(f"{len(earlier):,} calls on {cut} days to fit, {len(later):,} on {len(days) - cut} to test")

# %%
counts = log.groupby([day, log["arrival"].dt.hour + log["arrival"].dt.minute // 30 / 2]).size()
counts = counts.unstack(fill_value=0).loc[:, 7:]
figure, (left, right) = plots.panels(2, height=2.8)
for part, colour, label in [(days[:cut], 0, "to fit"), (days[cut:], 1, "to test")]:
    left.plot(counts.loc[part].T, color=plots.COLOURS[colour], alpha=0.45, linewidth=0.9)
    right.bar(part, counts.loc[part].sum(axis=1), color=plots.COLOURS[colour], label=label)
left.set(title="A daily shape, with surges and outages", xlabel="hour of the day")
left.set(ylabel="calls per half hour", xticks=range(8, 25, 4))
right.set(title="The level moves from day to day", xlabel="day", ylabel="calls")
right.set_xticks(sundays := days[days.day_name() == "Sunday"], sundays.strftime("%d %b"))
right.legend()
plt.show()

# %% [markdown]
# ## Test 1: the forecast
#
# `backtest` fits the earlier days and forecasts all the later ones at once, with no updating. Two
# rivals put a range around the earlier days' mean profile: Poisson, which is what a calculator
# assumes, and a negative binomial with a fitted spread.
#
# A 90% range from $l$ to $u$ should cover about 90% of the counts, but any range can if it is wide
# enough. The *interval score* charges for the width, and for a count $y$ that falls outside:
#
# $$u - l + 20 \max(l - y, 0) + 20 \max(y - u, 0).$$

# %% tags=["nbval-ignore-output", "readme-figure"]
trial = planning.backtest(log, len(days) - cut, hours=hours, seed=seed)
show.table(trial.scores)
trial.plot()
plt.show()
show.text(
    "{below} counts fell below their range and {above} above it.",
    below=len(trial.intervals.query("calls < lower")),
    above=len(trial.intervals.query("calls > upper")),
)

# %% [markdown]
# Misses on one side mean that the level moved further than the earlier days suggested. The
# ranges widen with the horizon to allow for some such drift. Here is what the fit made
# of the earlier days. Its hidden states mark single surges and outages, and leave the shape of the
# day to the profile.

# %%
planning.plot_profile(trial.fit)
plt.show()

# %% [markdown]
# One split is one experiment, and all its half hours share a few day levels. So we repeat it from
# other starting points, each time forecasting the next five working days.

# %% tags=["nbval-ignore-output"]
rows = {}
for fitted in range(8, len(days) - 4, 3):
    part = log[day <= days[fitted + 4]]
    latest = planning.backtest(part, 5, hours=hours, seed=seed)
    rows[fitted] = latest.scores[["coverage", "interval_score"]].drop("Poisson").stack()
splits = pd.DataFrame(rows).T.rename_axis("days fitted")
splits.loc["mean"] = splits.mean()
show.table(splits)

# %% [markdown]
# ## Test 2: the queue
#
# The log does not say how many agents were on duty, and agents take breaks. The obvious count is
# the number of different agents who answered in each hour, but not all of them were there for the
# whole hour. `effective_agents` reads the number from the queue: while somebody waits, everyone
# able to take a call is on one.

# %%
able = planning.effective_agents(later, hours=hours)
answered = later[later["outcome"] == "served"]
by_hour = answered.groupby(answered["start"].dt.floor("h"))["server"].nunique()
seen = by_hour.reindex(able.index.floor("h"), fill_value=0).set_axis(able.index)
print(f"available as a share of those seen: {able.sum() / seen.sum():.0%}")

# %% [markdown]
# Now we replay the later days' calls through the simulator, with the patience learnt from the
# earlier days. Answered calls keep their own lengths. A harder version draws those from the fit as
# well, as a plan has to.

# %% tags=["nbval-ignore-output"]
replays = {
    "agents seen": {"agents": seen},
    "agents available": {},
    "agents available, call lengths redrawn": {"redraw_service": True},
}
rows = {}
for name, options in replays.items():
    table = planning.replay(trial.fit, later, seed=seed, **options)
    means = table.mul(table["calls"], axis=0).sum() / table["calls"].sum()
    rows["the log"] = 100 * means["observed_abandonment"], means["observed_mean_wait_seconds"]
    rows[name] = 100 * means["replayed_abandonment"], means["replayed_mean_wait_seconds"]
queue = pd.DataFrame(rows, ["hang up (%)", "mean wait (s)"]).T
ratios = (queue / queue.loc["the log"]).set_axis(["hang-ups over log's", "wait over log's"], axis=1)
show.table(queue.join(ratios))

# %% [markdown]
# Counting every agent seen promises far better service than callers got. That is one
# reason why a calculator's figure is not the one achieved: its agents never leave their desks.
#
# The agents available are estimated from the test days themselves, since nothing else records them.
# So this tests the model of the queue, and is not a forecast of who will turn up.
#
# ## The verdict
#
# We ask that the 90% ranges cover 85% to 96% of the counts, that they score better than the
# negative binomial's, and that the replay comes within a quarter of the log.

# %%
ours, rival = trial.scores.loc["qlib"], trial.scores.loc["negative binomial"]
verdict = {
    "the chains converged": trial.fit.converged,
    "coverage from 85% to 96%": 0.85 <= ours["coverage"] <= 0.96,
    "a better interval score": ours["interval_score"] < rival["interval_score"],
    "hang-ups within a quarter": abs(trial.replay["ratio"]["abandonment"] - 1) <= 0.25,
    "mean wait within a quarter": abs(trial.replay["ratio"]["mean_wait_seconds"] - 1) <= 0.25,
}
for claim, holds in verdict.items():
    print(f"{claim}: {'yes' if holds else 'no'}")

# %% [markdown]
# ## Does the model fit?

# %% tags=["nbval-ignore-output"]
checks = planning.check(trial.fit, seed=seed)
for name, row in checks.table.iterrows():
    show.text("**{name}: {verdict}.** {finding} {meaning}", name=name.capitalize(), **row)
checks.plot()
plt.show()

# %% [markdown]
# ## The plan that the bank could have had
#
# This is the first test day, planned from the earlier days for a 90% chance of answering 80% of
# calls within 20 seconds. The shrinkage is the gap found above between agents seen and available.

# %%
ahead = planning.forecast(trial.fit, days[cut:], seed=seed)
plan = planning.staff(ahead, shrinkage=1 - able.sum() / seen.sum(), seed=seed)
planning.plot_plan(plan[plan["time"].dt.normalize() == days[cut]])
plt.show()

# %% [markdown]
# ## Limits
#
# - This is one month of one small centre. The splits overlap, so they are not independent trials,
#   and the month was in view while the method was built. Another month is the stronger test.
# - The bank gave some customers priority and had several types of call; we model one queue.
# - Agents who were never needed leave no trace, so `effective_agents` is too low in quiet spells.
#   That is one reason why redrawn call lengths give a worse queue.
# - Some lulls look like faults in the telephones or the record, and not like a lack of callers.
#
# ## Exercises
#
# **1. What would the plan have done with the calls that really came?** Replay the test days under
# each schedule.

# %% tags=["nbval-ignore-output"]
rows = {"the log": (able.sum() / 2, *queue.loc["the log"])}
for label, name in [("our plan", "agents"), ("Erlang C", "erlang_c"), ("Erlang A", "erlang_a")]:
    table = planning.replay(trial.fit, later, plan[name], seed=seed)
    lost, wait = np.average(table.filter(like="replayed"), axis=0, weights=table["calls"])
    rows[label] = plan[name].sum() / 2, 100 * lost, wait
show.table(pd.DataFrame(rows, ["agent-hours", *queue.columns]).T)

# %% [markdown]
# A plan pays for the busy days that might have come. When the days turn out quieter than forecast,
# even the calculators do well, and the extra hours were insurance.
#
# **2. How much does fresh data help?** Forecast the last day's total from the fit at the cut, and
# from that of the latest split above.

# %% tags=["nbval-ignore-output"]
fresh = planning.forecast(latest.fit, days[-1:], seed=seed)
for label, forecast in [("at the cut", ahead), ("from the latest split", fresh)]:
    total = forecast["arrivals"].where(forecast["day"] == days[-1]).sum("time")
    print(f"{label}: {total.quantile(0.05):,.0f} to {total.quantile(0.95):,.0f} calls")
print(f"what came: {counts.iloc[-1].sum():,}")

# %% [markdown]
# The level is the largest doubt, and the latest days say most about it, so it pays to fit again
# before each plan.
#
# ## References
#
# - Guedj, I. and Mandelbaum, A. "Anonymous Bank" call-centre data, Technion.
# - Brown, L. and others (2005). Statistical analysis of a telephone call center: a queueing-science
#   perspective. *Journal of the American Statistical Association* 100, 36–50. A study of this bank.
# - Landon, J., Özekici, S. and Soyer, R. (2016). Bayesian analysis of Markov modulated queues with
#   abandonment. Technical report TR-2016-1, The George Washington University.
