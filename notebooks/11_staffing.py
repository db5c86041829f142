# %% [markdown]
# # 11. Staffing under uncertainty
#
# A planner expects 100 calls in a half hour, each of three minutes, and wants 80% answered within
# 20 seconds. She schedules the agents that a calculator asks for, and misses the target again and
# again. What went wrong, how many should she have asked for, and when should their shifts begin?
#
# **You need** the Poisson process, from the [primer on Markov chains](00_markov_chains.ipynb), and
# the idea of a posterior, from [lesson 01](01_first_queue.ipynb). **You will learn** to simulate a
# queue in a dozen lines, to staff it for a stated chance of success, to aim at a whole day instead
# of each half hour, and to choose shifts with an integer program. The data is **simulated** until
# we come to a real bank's calls, near the end.

# %% tags=["parameters"]
calls = 100  # expected in a half hour
handling_minutes = 3  # the mean length of a call
patience_minutes = 5  # the mean time that a caller would wait
probability = 0.9  # the wanted chance that a half hour meets the target
seed = 1  # fixes every simulation

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import optimize, stats

import qlib
from qlib import planning, plots, show

plots.use_style()
show.ranges(
    globals(),
    calls=(20.0, 300.0),
    handling_minutes=(1.0, 8.0),
    patience_minutes=(1.0, 20.0),
    probability=(0.5, 0.98),
)
target = planning.Target(0.8, within="20s")
times = {"handling_time": f"{handling_minutes}min", "patience": f"{patience_minutes}min"}

# %% [markdown]
# ## What the calculator answers
#
# Calls arrive at rate $\lambda$, and each of $c$ agents finishes calls at rate $\mu$. A caller's
# *patience* is how long they would wait before hanging up; its mean is $1/\theta$. The *service
# level* is the share of all calls, hang-ups included, that are answered within the target time.
#
# The *offered load* $\lambda / \mu$ is the number of agents that the work would keep busy if it
# came evenly. It comes at random, so more are usually needed. The formula called *Erlang C* finds
# how many if callers wait for ever, and *Erlang A* if they hang up, which shortens the queue for
# the rest.

# %%
rates = calls / 30, 1 / handling_minutes
load = rates[0] / rates[1]
erlang_c = planning.agents_needed(*rates, 0, target)
erlang_a = planning.agents_needed(*rates, 1 / patience_minutes, target)
print(f"offered load {load:.1f}; Erlang C {erlang_c}; Erlang A {erlang_a}")

# %% [markdown]
# Both formulas give an average over an endless run at a known rate. A real half hour is short, so
# it has **luck**: a few more calls, or a few long ones. And its rate is a forecast, so there is
# **doubt**: the whole day may be busier than expected. No formula covers both, so we simulate.
#
# ## A simulator in a dozen lines
#
# Callers are answered in order of arrival. So all that a caller needs to know of the past is when
# each agent will next be free. The caller is offered the earliest of those times:
#
# $$\text{wait} = \max(0,\ \text{earliest free time} - \text{arrival}).$$
#
# If that is within their patience, they take the agent, who is then busy until their call ends.
# Otherwise they hang up, and the free times stay as they were. We record a hang-up as an infinite
# wait, since it is never answered in time.


# %%
def waits(arrival, handling, patience, agents):
    free = [0.0] * agents  # when each agent is next free
    waited = np.full(len(arrival), np.inf)
    for caller, now in enumerate(arrival):
        earliest = min(free)
        wait = max(0.0, earliest - now)
        if wait <= patience[caller]:
            waited[caller] = wait
            free[free.index(earliest)] = now + wait + handling[caller]
    return waited


# %% [markdown]
# Try it on five callers and two agents, with times in minutes. Follow the third caller: the agents
# are free at 4 and at 6, so she waits from 2 until 4. The fourth would have to wait until 6, but
# has only a minute of patience.

# %%
arrival, handling = np.array([0, 1, 2, 3, 5.0]), np.array([4, 5, 3, 2, 2.0])
patience = np.array([9, 9, 9, 1, 9.0])
waited = waits(arrival, handling, patience, agents=2)
print("waits:", waited)

_, (ax,) = plots.panels(1, height=2.2)
caller, answered = np.arange(1, 6), np.isfinite(waited)
leaves_queue = arrival + np.minimum(waited, patience)
ax.hlines(caller, arrival, leaves_queue, plots.COLOURS[1], lw=6, label="waiting")
ax.hlines(caller, leaves_queue, leaves_queue + handling * answered, lw=6, label="talking")
ax.plot(leaves_queue[~answered], caller[~answered], "kx", label="hangs up")
ax.set(title="Each caller takes the first agent to come free", xlabel="minutes", ylabel="caller")
ax.set(yticks=caller, ylim=(5.6, 0.4))
ax.legend(loc="upper right")
plt.show()

# %% [markdown]
# Now one whole morning. **Doubt** comes first: we draw a factor on the day's rate, lognormal with a
# mean of 1 and a standard deviation of 15%. Then **luck**: a Poisson number of calls, at uniformly
# random times, each with its own length and patience. We simulate an hour and score its second
# half, so that the half hour starts with whatever queue the first has left.

# %%
doubt, runs = 0.15, 400
rng = np.random.default_rng(seed)


def draw_callers():
    width = np.sqrt(np.log(1 + doubt**2))
    factor = rng.lognormal(-(width**2) / 2, width)
    count = rng.poisson(2 * calls * factor)
    arrival = np.sort(rng.uniform(0, 60, count))
    return arrival, *(rng.exponential(mean, count) for mean in (handling_minutes, patience_minutes))


mornings = [draw_callers() for _ in range(runs)]


def chance_by_hand(agents):
    levels = [np.mean(waits(*one, agents)[one[0] >= 30] <= 20 / 60) for one in mornings]
    return np.mean(np.array(levels) >= 0.8)


# %% [markdown]
# The share of mornings that reach 80% estimates
#
# $$P(\text{this half hour's service level} \ge 0.8),$$
#
# where $P$ covers both luck and doubt. The question to ask is: what is the least $c$ that makes
# this at least $p$, a chance of our choosing? We start from Erlang A, and count down while fewer
# would do, or up until there are enough. Every $c$ meets the *same* mornings, a device called
# *common random numbers*: a difference between two teams is then due to the teams, and not to the
# dice.
#
# In qlib, a `scenario` holds many possible versions of a day, and `evaluate` plays a schedule
# against each. It should agree with our simulator to within Monte Carlo error.

# %% tags=["nbval-ignore-output"]
by_hand = {erlang_a: chance_by_hand(erlang_a)}
while (fewest := min(by_hand)) > 1 and by_hand[fewest] >= probability:
    by_hand[fewest - 1] = chance_by_hand(fewest - 1)
while by_hand[most := max(by_hand)] < probability:
    by_hand[most + 1] = chance_by_hand(most + 1)
enough = min(agents for agents, chance in by_hand.items() if chance >= probability)

hour = {"hours": "09:00-10:00", "seed": seed, **times}
sizes = np.arange(max(1, fewest - 2), most + 3)


def chances(world):
    return pd.Series(
        {c: planning.evaluate(world, c, target, seed=seed)["chance"][1] for c in sizes}
    )


lucky = chances(planning.scenario(calls, **hour))
doubtful = chances(planning.scenario(calls, day_spread=doubt, **hour))

_, (ax,) = plots.panels(1, height=2.9)
ax.plot(lucky, label="qlib: luck alone")
ax.plot(doubtful, label="qlib: luck and doubt")
ax.plot(by_hand.keys(), by_hand.values(), "ko", label="by hand: luck and doubt")
ax.axhline(probability, color="black", linestyle="--", linewidth=1)
ax.set(title=f"A {probability:.0%} chance takes {enough} agents; Erlang A says {erlang_a}")
ax.set(xlabel="agents", ylabel="chance of meeting the target")
ax.legend(loc="lower right")
plt.show()

largest_error = 0.5 * np.sqrt(1 / runs + 1 / 1000)  # of a difference between two shares
gaps = (pd.Series(by_hand) - doubtful).dropna().abs()
show.verify(gaps < 4 * largest_error, "The two simulators differ by more than chance allows.")
show.text(
    "With Erlang A's {agents} agents and a known rate, {lucky:.0%} of half hours reach the target. "
    "With doubt about the day, {doubtful:.0%} do.",
    agents=erlang_a,
    lucky=lucky[erlang_a],
    doubtful=doubtful[erlang_a],
)

# %% [markdown]
# ## A plan for a day
#
# Here is a day of seven hours, with a dip at lunch. `staff` does what we just did, for all its half
# hours at once. It simulates the day whole, so that a queue left at 10:30 is still there at 10:31,
# and removes agents until no half hour can spare one. When the number of agents changes, newcomers
# start at once, and those who leave first finish the call in hand.

# %% tags=["nbval-ignore-output"]
shape = np.array([4, 7, 9, 10, 10, 9, 6, 6, 8, 9, 8, 7, 5, 3]) / 10
centre = {"calls": calls * shape, "hours": "09:00-16:00", "day_spread": doubt, **times}
monday = planning.scenario(**centre, seed=seed)
aim = {"probability": probability, "seed": seed}
plan = planning.staff(monday, target, **aim)
planning.plot_plan(plan)
plt.show()

# %% [markdown]
# ## Promising the day, and not each half hour
#
# Contracts seldom promise every half hour. They set a service level for a day or a week, within
# which a bad half hour can be made up by good ones. Now there is just one condition,
#
# $$P(\text{the day's service level} \ge 0.8) \ge p,$$
#
# and many schedules meet it. Which has the fewest hours? Think of the day that only just fails: the
# one at the $p$-quantile of the share of calls answered late. In each half hour, one more agent
# would rescue some of that day's calls. If an agent rescues more at 11:00 than at 15:30, then moving
# one from 15:30 to 11:00 helps, at no cost. So in the best schedule **the last agent rescues about
# as many calls in every half hour**. `staff` measures these gains on the simulated days near the
# quantile, shares the agents out by them, simulates the result, and repeats.
#
# Quiet half hours have few calls to rescue, so they lose agents first. A `floor` is a lower service
# level that each half hour must still reach. We judge each plan on new Mondays, since a plan always
# looks a little better on the days that it was fitted to.

# %% tags=["nbval-ignore-output"]
daily = planning.Target(0.8, "20s", per="day", floor=0.5)
plans = {
    "each half hour": plan,
    "the day": planning.staff(monday, planning.Target(0.8, "20s", per="day"), **aim),
    "the day, with a floor of 50%": planning.staff(monday, daily, **aim),
}
new_mondays = planning.scenario(**centre, seed=seed + 1)
fresh = planning.compare_schedules(new_mondays, plans, daily, seed=seed + 1)
table = {
    "hours on the phones": fresh["agent_hours"],
    "new days on target (%)": 100 * fresh["on_target"],
    "worst half hour's service level (%)": {
        name: 100 * one["service_level"].min() for name, one in plans.items()
    },
}
show.table(pd.DataFrame(table).loc[list(plans)].rename_axis("promising"), decimals=1)
share_error = np.sqrt(probability * (1 - probability) / 1000)
show.verify(
    fresh["on_target"]["the day"] > probability - 6 * share_error,
    "The daily plan fell short on new days by more than chance allows.",
)

# %% [markdown]
# ## From agents to shifts
#
# People do not work by the half hour. Suppose that shifts last three hours or five. List every
# shift that fits in the day, and let $A_{tj}$ be 1 if shift $j$ covers half hour $t$ and 0 if not.
# With $x_j$ people on shift $j$, the agents at work are $Ax$. If shift $j$ lasts $h_j$ hours and the
# plan needs $n_t$ agents, the cheapest way to cover the plan is
#
# $$\text{minimise } \sum_j h_j x_j \quad \text{subject to} \quad Ax \ge n,$$
#
# with each $x_j$ a whole number from zero. That is an *integer program*, and SciPy solves it.

# %% tags=["nbval-ignore-output"]
half_hours = np.arange(len(shape))
listed = [(start, length) for length in (6, 10) for start in range(len(shape) - length + 1)]
covers = np.array([(start <= half_hours) & (half_hours < start + n) for start, n in listed]).T
shift_hours = covers.sum(axis=0) / 2


def hours_to_cover(need):
    enough_agents = optimize.LinearConstraint(covers, lb=need)
    return optimize.milp(shift_hours, constraints=enough_agents, integrality=True).fun


kinds = [planning.Shift("3h"), planning.Shift("5h")]
rows = {}
for name, goal in [("each half hour", target), ("the day, with a floor of 50%", daily)]:
    rows[name] = {
        "hours with no shifts": plans[name]["agents"].sum() / 2,
        "paid hours to cover that plan": hours_to_cover(plans[name]["agents"]),
        "paid hours in qlib's roster": planning.roster(monday, goal, kinds, **aim).paid_hours,
    }
paid = pd.DataFrame(rows).T.rename_axis("promising")
show.table(paid, decimals=1)
show.verify(
    paid.iloc[:, 2] <= paid.iloc[:, 1] + 3, "A roster cost over a shift more than plain covering."
)

# %% [markdown]
# Covering a plan treats each $n_t$ as sacred. But shifts leave spare agents in some half hours, and
# those rescue calls too, which under a daily target can pay for a thin half hour elsewhere. So
# `roster` keeps the same $A$ and $x$, and replaces $Ax \ge n$ by "the calls rescued add up to
# enough", using the gains that the simulator measured. It simulates each answer and solves again.
#
# ## A real bank
#
# So far we made up the doubt. In practice it is learnt from a log: `fit` finds the daily and weekly
# pattern, how much days differ, and how long calls and patience last, and `forecast` draws possible
# days from the posterior. We fit a bank's calls up to Saturday 23 January 1999, and keep the five
# working days after that unseen. First we ask whether the model fits.

# %% tags=["nbval-ignore-output"]
show.credit("bank")
bank = qlib.datasets.load("bank")
working_days = pd.date_range("1999-01-24", periods=5)
with warnings.catch_warnings(action="ignore", category=qlib.QlibWarning):  # they are shown below
    fit = planning.fit(bank[bank["arrival"] < working_days[0]], hours="07:00-24:00", seed=seed)
for name, row in planning.check(fit, seed=seed).table.iterrows():
    show.text("**{name}: {verdict}.** {finding} {meaning}", name=name.capitalize(), **row)

# %% [markdown]
# Whatever the checks say, the real test is the days to come. We plan them, and then put the calls
# that *really* came in each half hour in place of the forecast's draws. The lengths of calls and
# the patience are still drawn, so each real day gets a chance of having met the target. Compare the
# calls forecast with those that came, too: where the forecast was too high, any plan meets its
# target, and the failure shows as wasted hours instead.

# %% tags=["nbval-ignore-output"]
week = planning.forecast(fit, working_days, seed=seed)
came = bank["arrival"].dt.floor("30min").value_counts().reindex(week["time"], fill_value=0)
real_week = week.assign(arrivals=0 * week["arrivals"] + came.to_numpy())

bank_plan = planning.staff(week, daily, **aim)
schedules = {"daily plan": bank_plan["agents"], "Erlang A": bank_plan["erlang_a"]}
days = {"calls forecast": week["expected"].mean("draw").groupby("day").sum().to_numpy()}
for name, agents in schedules.items():
    outcome = planning.evaluate(real_week, agents, daily, by="day", seed=seed)
    days["calls that came"] = outcome["calls"].to_numpy()
    days[f"{name}: chance (%)"] = 100 * outcome["chance"].to_numpy()
days = pd.DataFrame(days, working_days.strftime("%a %d %b"))
show.table(days, decimals=0)
show.text(
    "The plan was made for a chance of {wanted:.0%}, and on these days had {had:.0f}% on average. "
    "The calls that came were {ratio:.0%} of those forecast. Five days are too "
    "few to measure a promise; the manual's page on shifts replays more.",
    wanted=probability,
    had=days["daily plan: chance (%)"].mean(),
    ratio=days["calls that came"].sum() / days["calls forecast"].sum(),
)

# %% [markdown]
# ## The bank's roster
#
# Last, the shifts for the first of those days. Full-timers work eight hours with a break in the
# middle, and up to six part-timers can do four. *Shrinkage* is the share of the remaining paid time
# that goes on other work and absence. The chance that comes with a roster is measured on fresh
# draws, which its search never saw, so it can fall a little on either side of the one asked for.

# %% tags=["nbval-ignore-output"]
offered = [
    planning.Shift("8h", breaks="30min", name="full time"),
    planning.Shift("4h", most=6, name="part time"),
]
sunday = week.sel(time="1999-01-24")
roster = planning.roster(sunday, daily, offered, shrinkage=0.15, **aim)
roster.plot()
plt.show()
clock = {name: roster.shifts[name].dt.strftime("%H:%M") for name in ("start", "end")}
show.table(
    roster.shifts.assign(**clock)[["shift", "start", "end", "breaks", "people"]], index=False
)
show.text(
    "These shifts take {r.paid_hours:g} paid hours, which leave {r.phone_hours:g} on the phones. "
    "Their chance of meeting the day's target is {chance:.0%}.",
    r=roster,
    chance=roster.plan["chance"][0],
)

# %% [markdown]
# ## Limits
#
# - There is one queue, answered in order by agents who can all take any call. Nobody rings back.
# - A roster says how many start when, and not who. Rules on rest days are left to the manager.
# - The search finds a good schedule, which is not always the very best.
# - A forecast knows only what the log has shown it, and what it is told of holidays and events.
#
# The figures below are the ones that CI checks. A plan's hours move with the seed, so we make each
# plan four times, and take the mean and its standard error. Hours come in steps, of a half hour or
# a shift, and so few runs can all land on one step by luck. We therefore add the variance of
# rounding to a step, which is a twelfth of its square.


# %% tags=["nbval-ignore-output"]
def hours_planned(seed):
    aim = {"probability": probability, "seed": seed}
    monday = planning.scenario(**centre, seed=seed)
    sunday = planning.forecast(fit, working_days[:1], seed=seed)
    roster = planning.roster(sunday, daily, offered, shrinkage=0.15, **aim)
    return {
        "hours for each half hour": planning.staff(monday, target, **aim)["agents"].sum() / 2,
        "hours for the day, with a floor": planning.staff(monday, daily, **aim)["agents"].sum() / 2,
        "the bank's Sunday: hours with no shifts": roster.plan["need"].sum() / 2,
        "the bank's Sunday: paid hours": roster.paid_hours,
    }


repeats = pd.DataFrame([hours_planned(seed + extra) for extra in range(4)])
steps = np.array([0.5, 0.5, 0.5, 4])
errors = np.sqrt(repeats.sem() ** 2 + steps**2 / 12)
reached = doubtful[erlang_a]
show.key_figures(
    {
        "Erlang A agents": erlang_a,
        "their chance, with doubt": qlib.Estimate(reached, np.sqrt(reached * (1 - reached) / 1000)),
        **{name: qlib.Estimate(repeats[name].mean(), errors[name]) for name in repeats},
    }
)

# %% [markdown]
# ## Exercises
#
# 1. **Derive.** Suppose that each of a day's 14 half hours meets its target with chance $p$. What
#    is the chance of a day with no miss if they are independent? What are the least and the most
#    that it can be, whatever their dependence? Where would doubt about the day put it?
# 2. **Predict**, then check: do the hours rise more for each point of chance between 50% and 80%,
#    or between 90% and 98%?
# 3. **Code.** Some callers are already waiting as the half hour begins. Use `waits` to find the
#    chance of meeting the target with a backlog of 20 and the agents that were enough without it.
# 4. **Predict**, then check: as a centre grows, what happens to the agents needed per unit of load,
#    with a known rate and with 15% doubt?
#
# ## References
#
# - Garnett, O., Mandelbaum, A. and Reiman, M. (2002). Designing a call center with impatient
#   customers. *Manufacturing & Service Operations Management* 4, 208–227.
# - Landon, J., Özekici, S. and Soyer, R. (2016). Bayesian analysis of Markov modulated queues with
#   abandonment. Technical report TR-2016-1, The George Washington University.
#
# ## Solutions
#
# **1.** Independence gives $p^{14}$. A day with no miss is no likelier than any one half hour's
# success, so the most is $p$, when the misses all fall on the same days. The least is
# $\max(0, 1 - 14(1 - p))$, when they never do. Doubt about the day makes the half hours miss
# together, so it moves the answer from $p^{14}$ towards $p$.
#
# **2.** The hours follow a quantile of the day's volume, and quantiles spread out in the tail. So
# expect the last points to cost the most.

# %% tags=["nbval-ignore-output"]
levels = (0.5, 0.8, 0.9, 0.98)
price = [
    planning.staff(monday, target, probability=p, seed=seed)["agents"].sum() / 2 for p in levels
]
per_point = np.diff(price) / np.diff(levels) / 100
show.text(
    "A point costs {low:.2f} hours between 50% and 80%, and {high:.2f} between 90% and 98%.",
    low=per_point[0],
    high=per_point[-1],
)
show.verify(per_point[-1] > per_point[0], "In this run, rounding to whole agents hides the rise.")

# %% [markdown]
# **3.** Put the backlog at the head of the line at minute 30, and score only those who come after
# it. `staff` and `evaluate` take a `backlog` in the same way.

# %% tags=["nbval-ignore-output"]
met = []
for arrival, handling, patience in mornings:
    at = np.searchsorted(arrival, 30)
    waited = waits(
        np.insert(arrival, at, np.full(20, 30.0)),
        np.insert(handling, at, rng.exponential(handling_minutes, 20)),
        np.insert(patience, at, rng.exponential(patience_minutes, 20)),
        enough,
    )
    met.append(np.mean(waited[at + 20 :] <= 20 / 60) >= 0.8)
print(f"with {enough} agents the chance goes from {by_hand[enough]:.0%} to {np.mean(met):.0%}")

# %% [markdown]
# **4.** Luck is of the order of the square root of the load, so its margin melts away as a centre
# grows, and callers who hang up can even take the need below the load. Doubt is in proportion to
# the load, so its margin stays. In a large centre the forecast matters more than the formula.

# %%
factors = stats.lognorm(doubt).ppf((np.arange(200) + 0.5) / 200)
for size in (10, 100, 1000):
    known, unsure = (
        planning.agents_needed(size * factor * rates[1], rates[1], 1 / patience_minutes, target)
        for factor in (1, factors)
    )
    print(f"load {size:4}: {known / size:.2f} with a known rate, {unsure / size:.2f} with doubt")
