# %% [markdown]
# # 12. Case study: a month at a bank
#
# Would the plans of [lesson 11](11_staffing.ipynb) have held at a real call centre? A plan rests on
# two things: a forecast of the calls, and a model of what the queue does with them. We test each on
# days that the fit never saw.
#
# **You need** [lesson 11](11_staffing.ipynb); [lesson 15](15_forecast.ipynb) builds the forecast.
# **You will learn** how to test a forecast without flattering it, how to read the number of agents
# from a log, and how to replay real calls against a plan.
#
# **The data** is January 1999 at the telephone centre of "Anonymous Bank" in Israel. It is not part
# of this repository, and is downloaded once. For another month, put its file in the folder that the
# environment variable `QLIB_DATA` names.

# %% tags=["parameters"]
month = "bank/january.txt"  # within the folder QLIB_DATA; other months have the same layout
hours = "07:00-24:00"  # when the centre was staffed, Sunday to Thursday
seed = 1  # fixes every fit and simulation

# %%
import os
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import qlib
from qlib import planning, plots, show

plots.use_style()
january, file = month == "bank/january.txt", Path(os.environ.get("QLIB_DATA", ""), month)
clock = [int(hour) + int(minute) / 60 for hour, minute in re.findall(r"(\d+):(\d\d)", str(hours))]
working = min(clock[1], 24) - max(clock[0], 7) if len(clock) == 2 else 0
show.ranges(
    globals(),
    month=("naming the file of any month", january or file.is_file()),
    hours=("covering two hours or more between 07:00 and 24:00", working >= 2),
)
show.credit("bank")
everything = qlib.datasets.load("bank") if january else qlib.read_log(file)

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
# `backtest` first fits the earlier days and forecasts all the later ones at once, with no updating.
# Two rivals put a range around the earlier days' mean profile: Poisson, which is what a calculator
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
# If the misses lie on one side, the level moved further than the earlier days suggested. The
# ranges widen with the horizon to allow for some such drift. Here is what the fit made
# of the earlier days. Its hidden states mark single surges and outages, and leave the shape of the
# day to the profile.

# %%
planning.plot_profile(trial.fit)
plt.show()

# %% [markdown]
# A *split* is a choice of where the past ends. One split is one experiment, and all its half hours
# share a few day levels, so it can be lucky. A fair test uses every split. `backtest` also does
# that: it takes in one day at a time, and after each it forecasts the next five working days. We
# start once a third of the days have been seen.
#
# These forecasts are scored by the *pinball loss*, which extends the interval score to nineteen
# quantiles. It is given as a share of the loss of a plain rival, which takes the earlier counts of
# the same weekday and time as they are. Under 1 is better.

# %% tags=["nbval-ignore-output"]
every = planning.backtest(log, len(days) - len(days) // 3, hours=hours, refit=len(days), seed=seed)
by_interval = every.origins.query("scale == 'interval'")
ours = by_interval.query("forecaster == 'qlib'").groupby("origin").sum(numeric_only=True)
rival = by_interval.query("forecaster == 'same weekday'").groupby("origin")["loss"].sum()
splits = pd.DataFrame(
    {
        "coverage": ours["inside"] / ours["counts"],
        "loss over the rival's": ours["loss"] / rival,
        "forecast over calls": ours["forecast"] / ours["calls"],
    }
)
show.table(splits.round(2).set_axis(splits.index.strftime("%a %d %b").rename("last day seen")))
every.plot_horizons()
plt.show()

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
show.verify(
    queue["mean wait (s)"]["agents seen"] < queue["mean wait (s)"]["the log"],
    "In this run the agents seen do not promise better service than callers got, as said below.",
)

# %% [markdown]
# Counting every agent seen promises far better service than callers got. That is one
# reason why a calculator's figure is not the one achieved: its agents never leave their desks.
#
# The agents available are estimated from the test days themselves, since nothing else records them.
# So this tests the model of the queue, and is not a forecast of who will turn up.
#
# ## The verdict
#
# The verdict pools every split, good and bad. We ask that the 90% ranges cover 85% to 95% of the
# counts, that the forecast beats the plain rival, and that a replay of all the days tested comes
# within a quarter of the log.

# %% tags=["nbval-ignore-output"]
pooled, replayed = every.summary().loc["interval", "qlib"], every.replay["ratio"]
verdict = {
    "The chains converged": trial.fit.converged and every.fit.converged,
    f"Coverage is from 85% to 95% ({pooled.coverage:.0%})": 0.85 <= pooled.coverage <= 0.95,
    f"The loss is below the rival's ({pooled.relative_loss:.2f} of it)": pooled.relative_loss < 1,
    f"Hang-ups are within a quarter ({replayed.iloc[0]:.2f})": abs(replayed.iloc[0] - 1) <= 0.25,
    f"The mean wait is within a quarter ({replayed.iloc[1]:.2f})": abs(replayed.iloc[1] - 1)
    <= 0.25,
}
for claim, holds in verdict.items():
    show.text("{claim}: **{answer}**.", claim=claim, answer="yes" if holds else "no")
show.text(
    "Single splits covered from {low:.0%} to {high:.0%}, and beat the rival in {wins} of {count}. On "
    "average the forecast ran {size:.0%} too {way}.",
    low=splits["coverage"].min(),
    high=splits["coverage"].max(),
    wins=int((splits["loss over the rival's"] < 1).sum()),
    count=len(splits),
    size=abs(pooled.bias),
    way="high" if pooled.bias > 0 else "low",
)
show.verify(all(verdict.values()), "On this month and these hours, not every test was passed.")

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
# 1. **Code.** What would the plan have done with the calls that really came? Replay the test days
#    under our plan and under the two calculators'.
# 2. **Predict.** Will the range for the last day's total be narrower or wider if the fit is first
#    updated with all the days before it? Check with `planning.update`.
# 3. **Derive.** If each count fell inside its range independently with chance 0.9, how far would
#    the coverage of 170 counts stray? Why do the splits above stray further?
#
# ## Solutions
#
# **1.** `replay` takes any schedule in place of the agents that were there.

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
# **2.** Narrower, as a rule. The level is the largest doubt, and the latest days say most about it.
# So it pays to update before each plan.

# %% tags=["nbval-ignore-output"]
updated = planning.update(trial.fit, log[day < days[-1]])
last_day = {}
for label, fit in [("at the cut", trial.fit), ("after updating", updated)]:
    total = planning.forecast(fit, days[-1:], seed=seed)["arrivals"].sum("time")
    show.text("Forecast {label}: {total} calls.", label=label, total=show.interval(total))
    last_day[f"last day's calls, {label}"] = total
came = trial.intervals.groupby("day")["calls"].sum().iloc[-1]
show.text("What came: {came:,.0f}.", came=came)

# %% [markdown]
# **3.** The standard deviation would be $\sqrt{0.9 \times 0.1 / 170}$, about 2 points. But the counts
# of one day share its level, and when that is misjudged they miss together. A split of five days is
# closer to five trials than to 170.
#
# ## Key figures
#
# The error of a pooled score comes from the forecasts' draws, so we estimate it by making them again.

# %% tags=["nbval-ignore-output"]
again = planning.backtest(
    log, len(days) - len(days) // 3, hours=hours, refit=len(days), seed=seed + 1
)
both = pd.DataFrame([pooled, again.summary().loc["interval", "qlib"]])
errors = np.maximum(both.std(), 0.002)  # two runs can agree by luck
show.key_figures(
    {
        "coverage, every split": qlib.Estimate(pooled.coverage, errors.coverage),
        "loss over the rival's": qlib.Estimate(pooled.relative_loss, errors.relative_loss),
        "mean handling time (s)": 60 / trial.fit["service_rate"],
        "mean patience (s)": 60 / trial.fit["abandonment_rate"],
        **last_day,
    }
)

# %% [markdown]
# ## References
#
# - Guedj, I. and Mandelbaum, A. "Anonymous Bank" call-centre data, Technion.
# - Brown, L. and others (2005). Statistical analysis of a telephone call center: a queueing-science
#   perspective. *Journal of the American Statistical Association* 100, 36–50. A study of this bank.
# - Landon, J., Özekici, S. and Soyer, R. (2016). Bayesian analysis of Markov modulated queues with
#   abandonment. Technical report TR-2016-1, The George Washington University.
