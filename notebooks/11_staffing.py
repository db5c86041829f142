# %% [markdown]
# # 11. Staffing under uncertainty
#
# A planner expects 100 calls in a half hour, each of three minutes, and wants 80% answered within
# 20 seconds. She schedules the agents that a calculator asks for, and misses the target again and
# again. What went wrong, and how many should she have asked for?
#
# You need the idea of a posterior from [lesson 01](01_first_queue.ipynb). Calls arrive at rate
# $\lambda$, each of $c$ agents serves at rate $\mu$, and a waiting caller hangs up at rate
# $\theta$. The *service level* is the share of all calls answered within the target time. All the
# data here is simulated, so the truth is known; [lesson 12](12_bank_case_study.ipynb) uses a real
# log.

# %% tags=["parameters"]
calls = 100  # expected in a half hour
handling_minutes = 3  # the mean length of a call
patience_minutes = 5  # the mean time that a caller would wait
probability = 0.9  # the wanted chance that a half hour meets the target
seed = 1  # fixes every simulation

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

from qlib import planning, plots, show

plots.use_style()
target = planning.Target(0.8, within="20s")
times = {"handling_time": f"{handling_minutes}min", "patience": f"{patience_minutes}min"}

# %% [markdown]
# ## What the calculator answers
#
# The *offered load* $\lambda / \mu$ is the number of agents that the work would keep busy if it
# came evenly. It comes at random, so more are needed. Erlang C finds how many if callers wait for
# ever, and Erlang A if they hang up, which shortens the queue for the rest.

# %%
rates = calls / 30, 1 / handling_minutes
erlang_c = planning.agents_needed(*rates, 0, target)
erlang_a = planning.agents_needed(*rates, 1 / patience_minutes, target)
print(f"offered load {rates[0] / rates[1]:.1f}; Erlang C {erlang_c}; Erlang A {erlang_a}")

# %% [markdown]
# ## Two things that it leaves out
#
# Both formulas give an average over an endless run at a known rate. A real half hour is short, so
# it has **luck**: a few more calls, or a few long ones. And its rate is a forecast, so there is
# **doubt**: the whole day may be busier than expected.
#
# A `scenario` holds many possible versions of a day, and `evaluate` plays a schedule against each.
# We add one ingredient at a time, and read off a half hour in mid-morning.

# %%
morning = {"hours": "09:00-11:00", "seed": seed, **times}
worlds = {
    "luck alone": planning.scenario(calls, **morning),
    "luck, and 15% doubt about the day": planning.scenario(calls, day_spread=0.15, **morning),
}
sizes = np.arange(max(1, erlang_a - 2), erlang_a + 7)
outcomes = {
    name: pd.DataFrame(
        [planning.evaluate(world, c, target, seed=seed).iloc[2] for c in sizes], index=sizes
    )
    for name, world in worlds.items()
}

figure, (left, right) = plots.panels(2, height=2.9)
for (name, table), colour in zip(outcomes.items(), plots.COLOURS, strict=False):
    ranges = table["service_level_lower"], table["service_level_upper"]
    left.fill_between(sizes, *ranges, color=colour, alpha=0.2, linewidth=0)
    left.plot(sizes, table["service_level"], color=colour)
    right.plot(sizes, table["chance"], "o-", color=colour, label=name)
left.axhline(0.8, color="black", linestyle="--", linewidth=1)
right.axhline(probability, color="black", linestyle="--", linewidth=1)
left.set(title="A half hour's service level varies widely", xlabel="agents")
left.set_ylabel("service level, with 90% range")
right.set(title="So a good chance takes more agents", xlabel="agents")
right.set_ylabel("chance of meeting the target")
right.legend(loc="lower right")
plt.show()

# %% tags=["nbval-ignore-output"]
lucky, doubtful = outcomes.values()
show.text(
    "With {agents} agents and a known rate, the average service level is {level:.0%}, yet only "
    "{lucky:.0%} of half hours reach the target. With doubt about the day, {doubtful:.0%} do.",
    agents=erlang_a,
    level=lucky["service_level"][erlang_a],
    lucky=lucky["chance"][erlang_a],
    doubtful=doubtful["chance"][erlang_a],
)

# %% [markdown]
# The question to ask is therefore: what is the least $c$ with
#
# $$P(\text{this half hour's service level} \ge 0.8) \ge p,$$
#
# where $p$ is the chance that we choose, and $P$ covers both luck and doubt? The simulator supplies
# the luck. The doubt has to be learnt from a log.
#
# ## Learning the doubt
#
# Here are three weeks of a simulated centre. It has a dip at lunch, days that differ, occasional
# surges, and lognormal call lengths.

# %%
shape = np.array([4, 7, 9, 10, 10, 9, 6, 6, 8, 9, 8, 7, 5, 3]) / 10
truth = {
    "calls": calls * shape,
    "hours": "09:00-16:00",
    "service_law": stats.lognorm(1.0),
    "day_spread": 0.12,
    "interval_spread": 0.05,
    "surge": 1.6,
    **times,
}
history = planning.scenario(
    days=pd.bdate_range("2030-01-07", periods=15), draws=1, seed=seed, **truth
)
log = planning.simulate(history, np.ceil(shape * rates[0] / rates[1] + 1), seed=seed)

counts = history["arrivals"].to_numpy().reshape(15, -1)
figure, ax = plt.subplots(figsize=(8.4, 2.8))
clock = 9.25 + np.arange(len(shape)) / 2
ax.plot(clock, counts.T, color=plots.COLOURS[0], alpha=0.4, linewidth=1)
ax.plot(clock, truth["calls"], "k--", label="true profile")
ax.set(title="Fifteen simulated days share one shape", xlabel="hour of the day")
ax.set_ylabel("calls per half hour")
ax.legend()
plt.show()

# %% [markdown]
# The count in interval $t$ of day $d$ is Poisson, with mean
#
# $$\text{profile}(\text{weekday}, t) \times \text{level}(d) \times \text{state}(d, t) \times
# \text{noise}(d, t).$$
#
# The state is a hidden Markov chain, as in [lesson 02](02_modulated_sampler.ipynb): ordinary, surge
# or lull. On its own such a chain would spend its states on lunchtime. Fitted together with the
# profile, it is left with what the clock cannot explain. The size of each part is learnt too, so
# days differ in the forecast only as much as they did in the log.

# %% tags=["nbval-ignore-output"]
fit = planning.fit(log, seed=seed)
planning.plot_profile(fit)
plt.show()

surge = fit["multiplier[surge]"]
assert abs(surge.mean() - truth["surge"]) < 4 * surge.std()
show.text(
    "Surges multiply the rate by {found:.2f}; the truth is {surge}.",
    found=float(surge.mean()),
    **truth,
)

# %% [markdown]
# ## The plan
#
# `forecast` draws thousands of possible tomorrows. `staff` simulates each as a whole day, so that a
# queue left at 10:30 is still there at 10:31, and removes agents until no interval can spare one.
# At a shift change newcomers start at once, and those who leave first finish the call in hand.
#
# *Shrinkage* is the share of paid time that goes on breaks and other work. The need is divided by
# one minus the shrinkage, and only then rounded up.

# %% tags=["nbval-ignore-output"]
monday = ["2030-01-28"]
tomorrow = planning.forecast(fit, monday, seed=seed)
plan = planning.staff(tomorrow, target, probability=probability, shrinkage=0.3, seed=seed)
planning.plot_plan(plan)
plt.show()
show.table(
    plan[["time", "calls", "agents", "scheduled", "chance", "erlang_a"]].head(4), index=False
)

# %% [markdown]
# The plan is a pandas table, so `plan.to_csv("plan.csv")` exports it.
#
# ## Does the promise hold?
#
# We know the true centre, so we can play each schedule against a thousand of its real Mondays.

# %% tags=["nbval-ignore-output"]
future = planning.scenario(days=monday, seed=seed + 1, **truth)
rows = {}
for name in ("agents", "erlang_c", "erlang_a"):
    met = planning.evaluate(future, plan[name], target, seed=seed)["chance"].mean()
    rows[name] = {"agent-hours": plan[name].sum() / 2, "half hours on target (%)": 100 * met}
promise = pd.DataFrame(rows.values(), ["our plan", "Erlang C", "Erlang A"])
show.table(promise)
assert promise.iloc[0, 1] > promise.iloc[2, 1] or probability < 0.8

# %% [markdown]
# One log gives one plan, which may be a little lean or a little generous; the promise is kept on
# average over logs. That average is a little above the chance asked for, as agents come whole.
#
# On a real log the truth is unknown, and `check` tests what it can.

# %% tags=["nbval-ignore-output"]
checks = planning.check(fit, target=target, probability=probability, seed=seed)
for name, row in checks.table.iterrows():
    show.text("**{name}: {verdict}.** {finding} {meaning}", name=name.capitalize(), **row)
assert checks.table["verdict"]["handling times"] == "allowed for"

# %% [markdown]
# ## Limits
#
# - There is one queue, answered in order by agents who can all take any call. Nobody rings back.
# - The plan counts agents in each interval. Turning that into shifts is another problem.
# - The chance is for each interval. A whole day without a miss is much rarer.
# - A forecast knows only what the log has shown it: not holidays, campaigns or seasons.
#
# ## Exercises
#
# **1. What does confidence cost?** Plan the Monday for chances from 50% to 98%.

# %% tags=["nbval-ignore-output"]
hours = {
    f"{p:.0%}": planning.staff(tomorrow, target, probability=p, seed=seed)["agents"].sum() / 2
    for p in (0.5, 0.8, 0.9, 0.98)
}
show.table(pd.DataFrame(hours, ["agent-hours"]))
assert list(hours.values()) == sorted(hours.values())

# %% [markdown]
# Each point of confidence costs more than the last, since the final few have to cover the surges.
#
# **2. Drop the target and count the money.** An agent costs 20 an hour. Find the cheapest plan when
# a lost call costs 2, 10 or 50.

# %% tags=["nbval-ignore-output"]
rows = {}
for price in (2, 10, 50):
    costs = planning.Costs(agent_hour=20, abandoned_call=price)
    cheapest = planning.staff(tomorrow, costs, seed=seed)
    day = planning.evaluate(tomorrow, cheapest, target, by="day", seed=seed).iloc[0]
    rows[f"a lost call costs {price}"] = {
        "agent-hours": cheapest["agents"].sum() / 2,
        "hang up (%)": 100 * day["abandonment"],
        "service level (%)": 100 * day["service_level"],
    }
prices = pd.DataFrame(rows).T
show.table(prices)
assert prices["agent-hours"].is_monotonic_increasing

# %% [markdown]
# Every target implies a price for a lost call. Compare these hours with our plan's to find its own.
#
# **3. Does size help?** Find the agents needed per unit of load as the centre grows, with a known
# rate and with 15% doubt.

# %%
doubt = stats.lognorm(0.15).ppf((np.arange(200) + 0.5) / 200)
for load in (10, 100, 1000):
    known, unsure = (
        planning.agents_needed(load * factor * rates[1], rates[1], 1 / patience_minutes, target)
        for factor in (1, doubt)
    )
    print(f"load {load:4}: {known / load:.2f} with a known rate, {unsure / load:.2f} with doubt")

# %% [markdown]
# The margin for randomness melts away as a centre grows, and callers who hang up can even take the
# need below the load. The margin for doubt stays. In a large centre the forecast matters more than
# the queueing formula.
#
# ## References
#
# - Landon, J., Özekici, S. and Soyer, R. (2016). Bayesian analysis of Markov modulated queues with
#   abandonment. Technical report TR-2016-1, The George Washington University.
# - Garnett, O., Mandelbaum, A. and Reiman, M. (2002). Designing a call center with impatient
#   customers. *Manufacturing & Service Operations Management* 4, 208–227.
