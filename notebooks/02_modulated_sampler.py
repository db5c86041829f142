# %% [markdown]
# # 02. A queue with moods: the modulated model and its sampler
#
# A bank's call centre is calm for an hour, and then the market moves. Calls pour in, they take
# longer, and callers give up sooner. Nobody logs when the rush began. *From the calls alone, can we
# find the rushes, and the rates in and out of them?*
#
# **You need** generators and forward filtering, from the [primer on Markov chains](00_markov_chains.ipynb); Gibbs
# sampling, from the [primer on MCMC](00_mcmc.ipynb); and the gamma posterior of a rate, from
# [lesson 01](01_first_queue.ipynb). **You will learn** to write the three stages of the Gibbs sampler of Landon, Özekici
# and Soyer, to see why one of them needs mending, and to tell a real centre's rushes from its time of day.

# %% tags=["parameters"]
arrival_rate = [1.0, 3.0]  # calls per minute, when calm and in a rush
service_rate = [0.3, 0.25]  # calls finished per minute, by each busy agent
abandonment_rate = [0.2, 0.6]  # hang-ups per minute, by each waiting caller
spell_minutes = [60, 30]  # how long each state lasts on average
servers = 8
minutes = 900
seed = 1

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.linalg import expm

import qlib
from qlib import modulated, plots, show
from qlib.priors import Gamma

plots.use_style()
warnings.simplefilter("ignore", qlib.QlibWarning)  # we show the fits' notes where they matter
show.ranges(
    globals(),
    arrival_rate=(0.5, 5.0, 2),
    service_rate=(0.15, 1.0, 2),
    abandonment_rate=(0.1, 1.0, 2),
    spell_minutes=(10.0, 120.0, 2),
    servers=(3, 20),
    minutes=(300.0, 2000.0),
)
show.ranges(globals(), arrival_rate=("with the calm state first", np.diff(arrival_rate) >= 0))

# %% [markdown]
# ## The model
#
# A hidden **environment** moves among $K$ states as a Markov chain with generator $G$. While it is
# in state $i$, calls arrive at rate $\lambda_i$, each call in service ends at rate $\mu_i$, and each
# waiting caller hangs up at rate $\theta_i$. With one state this is known as the Erlang-A queue.
#
# | Here | In the paper | In qlib |
# |---|---|---|
# | $\lambda_i$, $\mu_i$, $\theta_i$ | the same | `arrival_rate`, `service_rate`, `abandonment_rate` |
# | $-G_{ii}$, the rate of leaving state $i$ | $\rho_i$ | `switch_rate` |
# | the chance that the next state is $j$ | $P_{ij}$ | `switch_probability` |
#
# Here is a **simulated** day. The shading is what a real log would not tell us.

# %%
switch_rate = 1 / np.array(spell_minutes)
generator = np.array([[-1, 1], [1, -1]]) * switch_rate[:, None]
rates = (arrival_rate, service_rate, abandonment_rate)
log = modulated.simulate(*rates, servers, generator, duration=minutes, seed=seed)


def shade_rushes(ax):
    style = {"color": "0.88", "lw": 0, "transform": ax.get_xaxis_transform(), "zorder": 0}
    ax.fill_between(log["arrival"], 0, 1, where=log["state"] == 2, label="true rush", **style)


_, ax = plt.subplots()
ax.hist(log["arrival"], np.arange(0, minutes + 1, 5), histtype="step", label="calls")
shade_rushes(ax)
ax.set(
    xlabel="time (minutes)",
    ylabel="calls in 5 minutes",
    title="The calls are seen; the rushes are not",
)
ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
plt.show()

# %% [markdown]
# The **path** is the environment's state at every moment. If we knew it, lesson 01 would finish the job, one state at a
# time. If we knew the rates, we could work out the path. A Gibbs sampler takes turns at the two. Stage 1 draws the state
# at each event, stage 2 fills in the path between events, and stage 3 draws the rates.
#
# ## Eight calls
#
# We build the sampler on an invented log that is small enough to read: one agent, nine minutes, and a flurry of calls in
# the fourth. A caller with no `start` hung up.

# %%
tiny = pd.DataFrame(
    {
        "arrival": [0.9, 3.0, 3.2, 3.3, 3.5, 3.7, 3.9, 7.1],
        "start": [0.9, 3.0, 3.6, np.nan, np.nan, 4.4, np.nan, 7.1],
        "end": [1.5, 3.6, 4.4, 3.8, 4.1, 4.9, 4.3, 7.7],
    }
)
tiny["outcome"] = np.where(tiny["start"].isna(), "abandoned", "served")
show.table(tiny, index=False)

# %% [markdown]
# An **event** is an arrival, the end of a service or a hang-up, and a **gap** is the time from one event to the next.
# During a gap the numbers in service, $s$, and waiting, $w$, stand still. We call $(1, s, w)$ the numbers **at risk** of
# each kind of event: one stream of arrivals, $s$ calls that could end, and $w$ callers who could hang up.
#
# The paper takes $s$ and $w$ from a known number of agents. A log with answer times shows them directly, so qlib needs no
# such number, and shifts and breaks do no harm.

# %%
ARRIVAL, SERVICE, HANG_UP, CLOSE = range(4)
endings = np.where(tiny["outcome"] == "served", SERVICE, HANG_UP)
times, kinds = np.r_[tiny["arrival"], tiny["end"], 9], np.r_[[ARRIVAL] * 8, endings, CLOSE]
times, kinds = np.sort(times), kinds[np.argsort(times)]
gaps = np.diff(times, prepend=0)

middles = times - gaps / 2
present = np.array([((tiny["arrival"] < t) & (t < tiny["end"])).sum() for t in middles])
serving = np.array([((tiny["start"] < t) & (t < tiny["end"])).sum() for t in middles])
at_risk = np.column_stack([np.ones(len(gaps)), serving, present - serving])

# %% [markdown]
# ## Stage 1: the state at each event
#
# Suppose that we know the rates. In state $i$, events happen at the total rate
#
# $$d_i = \lambda_i + s \mu_i + w \theta_i.$$
#
# Put these on the diagonal of a matrix $D$. The primer showed that $\exp(G t)$ holds the chances of going from each state
# to each other in time $t$. Subtracting $D$ removes chance at the rate at which events happen. So entry $(i, j)$ of
#
# $$T = \exp((G - D)\, t)$$
#
# is the chance of going from $i$ to $j$ in a gap of length $t$ *with no event on the way*.
#
# The **forward pass** starts with equal chances for the states. For each gap it multiplies that row by $T$, and then each
# state's entry by the rate of the event that ended the gap: $\lambda_i$, $s \mu_i$ or $w \theta_i$. It rescales the row to
# sum to one, which gives the chance of each state given the log so far. The divisors multiply to the likelihood.


# %%
def quiet_matrices(rates, generator):
    """G - D for each gap. `rates` has a row for each kind of event and a column for each state."""
    return np.array([generator - np.diag(total) for total in at_risk @ rates])


def forward(rates, steps):
    """The chances of the states at the opening and after each event, and the log likelihood."""
    chances, log_likelihood = [np.array([0.5, 0.5])], 0.0
    for step, kind, risk in zip(steps, kinds, at_risk, strict=True):
        weights = chances[-1] @ step
        if kind != CLOSE:
            weights = weights * risk[kind] * rates[kind]
        log_likelihood += np.log(weights.sum())
        chances.append(weights / weights.sum())
    return np.array(chances), log_likelihood


guess = np.array([[0.5, 4.0], [1.5, 1.5], [1.0, 1.0]])
toy = np.array([[-0.5, 0.5], [0.5, -0.5]])
steps = expm(quiet_matrices(guess, toy) * gaps[:, None, None])
chances, by_hand = forward(guess, steps)
by_qlib = modulated.log_likelihood(tiny, *guess, generator=toy, windows=[(0, 9)])
print(f"log likelihood by hand: {by_hand:.6f}; by qlib: {by_qlib:.6f}")

# %% [markdown]
# Now we go backwards. The last row of `chances` has seen the whole log, so we draw the last state from it. Suppose that we
# have drawn state $j$ at the end of a gap. By Bayes' rule, the state at its start is $i$ with a chance proportional to
#
# $$(\text{the forward chance of } i) \times T_{ij}.$$
#
# Later events add nothing, since they depend on the past only through $j$.


# %%
def pick(weights, rng):
    """An index, with chances in proportion to the weights."""
    return np.searchsorted(np.cumsum(weights), rng.random() * np.sum(weights))


def backward(chances, steps, rng):
    """The state at the opening and at each event."""
    states = [pick(chances[-1], rng)]
    for before, step in zip(chances[-2::-1], steps[::-1], strict=True):
        states.append(pick(before * step[:, states[-1]], rng))
    return states[::-1]


rng = np.random.default_rng(seed)
drawn = np.mean([backward(chances, steps, rng) for _ in range(1000)], axis=0)
_, ax = plt.subplots(figsize=(8.4, 2.6))
ax.plot(np.r_[0, times], chances[:, 1], "o", mfc="white", label="forward: given the past")
ax.plot(np.r_[0, times], drawn, ".", label="backward draws: given all")
ax.plot(tiny["arrival"], np.full(8, -0.06), "^", color="black", label="a call arrives")
ax.set(xlabel="time (minutes)", ylabel="chance of a rush\njust after each event")
ax.set_title("With hindsight, the first call of the flurry already belongs to a rush")
ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
plt.show()

# %% [markdown]
# ## Stage 2: the path between events
#
# We know the states at both ends of a gap. A path that joins two known ends is called a **bridge**, and we draw one by
# **uniformization**. Take a Poisson clock whose rate $r$ is at least every $-Q_{ii}$, where $Q = G - D$. Let the chain
# move only when the clock ticks, by the matrix $M = I + Q / r$; often it moves to where it already is. This is the same
# process, because
#
# $$\exp(Q t) = e^{-r t} \exp(r t M) = \sum_n e^{-r t} \frac{(r t)^n}{n!} M^n,$$
#
# which reads: the clock ticks $n$ times, and the chain takes $n$ steps. So to go from $a$ to $b$:
#
# 1. Draw the number of ticks $n$, in proportion to $(r t)^n (M^n)_{ab} / n!$.
# 2. Scatter the ticks uniformly over the gap.
# 3. At each tick, go from $i$ to $j$ in proportion to $M_{ij} (M^k)_{jb}$, where $k$ ticks remain. The second factor is
#    the weight of still reaching $b$.


# %%
def bridge(quiet, gap, first, last, rng):
    """The time in each state, and the number of switches out of each, during one gap."""
    clock = -quiet.min()
    tick = np.eye(2) + quiet / clock
    # Entry k is (r t)^k M^k / k!, in the column of the last state. Later terms are negligible.
    reach = [np.eye(2)[last]]
    for k in range(1, int(2 * clock * gap) + 15):
        reach.append(clock * gap / k * tick @ reach[-1])
    ticks = pick([weights[first] for weights in reach], rng)
    stays = np.diff(np.r_[0, np.sort(rng.uniform(0, gap, ticks)), gap])
    state, time, switches = first, np.zeros(2), np.zeros(2)
    for remaining in reversed(range(ticks)):
        time[state] += stays[remaining + 1]
        following = pick(tick[state] * reach[remaining], rng)
        switches[state] += following != state
        state = following
    time[state] += stays[0]
    return time, switches


# %% [markdown]
# The paper builds its bridge from $G$, and not from $G - D$. But we know more than the two ends: **nothing happened in
# the gap**. A spell in a busy state would probably have produced an event, so the silence counts against it. To see how
# much, take a gap of 2 that starts and ends calm, with switching rates of 0.5 and event rates of 1 and 6. The chance of
# being busy at time $u$ is that of getting there, times that of getting back in $2 - u$, over that of the whole trip.

# %%
event_rate, gap = np.array([1.0, 6.0]), 2.0
bridges = {"conditioned on the silence": event_rate, "as printed": 0 * event_rate}
moments, busy_time = np.linspace(0, gap, 201), {}

_, ax = plt.subplots(figsize=(8.4, 2.6))
for name, silence in bridges.items():
    matrix = toy - np.diag(silence)
    through = [expm(matrix * u)[0, 1] * expm(matrix * (gap - u))[1, 0] for u in moments]
    chance = np.array(through) / expm(matrix * gap)[0, 0]
    busy_time[name] = np.trapezoid(chance, moments)
    ax.plot(moments, chance, label=name)
ax.set(xlabel="time into the gap", ylabel="chance of the busy state")
ax.set_title("The printed bridge invents rushes in which nobody called")
ax.legend()
plt.show()

# %% [markdown]
# The area under each curve is the mean time spent busy. Our bridge and the library's should both reproduce it.

# %% tags=["nbval-ignore-output"]
rows = {}
for name, silence in bridges.items():
    ours = np.array([bridge(toy - np.diag(silence), gap, 0, 0, rng)[0][1] for _ in range(3000)])
    theirs = modulated.sample_bridge(toy, silence, gap, 1, 1, draws=50_000, seed=seed).values[:, 1]
    rows[name] = {"area": busy_time[name], "our bridge": ours.mean(), "qlib's": theirs.mean()}
    for busy in (ours, theirs):
        error = busy.std() / np.sqrt(len(busy))
        show.verify(abs(busy.mean() - busy_time[name]) < 4 * error, "A bridge misses the area.")
show.table(pd.DataFrame(rows).T)

# %% [markdown]
# ## Stage 3: the rates
#
# Given the whole path, we are back to counting, as in lesson 01. A rate with a Gamma$(a, b)$ prior has the posterior
#
# $$\text{Gamma}(a + \text{its events in that state},\; b + \text{its exposure in that state}),$$
#
# where the **exposure** is the time multiplied by the number at risk. Callers who were answered count towards the exposure
# of $\theta_i$ too, since they show that patience lasted at least so long. A switch is one more kind of event, whose
# exposure is the time in the state that it leaves.
#
# With two states there is only one place to switch to. With more, row $i$ of $P$ gets a Dirichlet posterior: draw a
# Gamma$(1 + \text{switches from } i \text{ to } j,\; 1)$ number for each other state $j$, and divide by their sum.
#
# One round of all three stages is a **sweep**. We give every rate a Gamma(2, 1) prior.


# %%
def sweep(table, rng):
    """New rates from old. `table` has rows for λ, μ, θ and the switch rate ρ."""
    rates, generator = table[:3], np.array([[-1, 1], [1, -1]]) * table[3][:, None]
    quiet = quiet_matrices(rates, generator)
    steps = expm(quiet * gaps[:, None, None])
    states = backward(forward(rates, steps)[0], steps, rng)  # stage 1

    counts, exposure = np.zeros((4, 2)), np.zeros((4, 2))
    for k, kind in enumerate(kinds):
        time, switches = bridge(quiet[k], gaps[k], states[k], states[k + 1], rng)  # stage 2
        exposure += np.outer([*at_risk[k], 1], time)
        counts[3] += switches
        if kind != CLOSE:
            counts[kind, states[k + 1]] += 1
    return rng.gamma(2 + counts, 1 / (1 + exposure))  # stage 3


# %% [markdown]
# The prior treats the two states alike, so their names mean nothing, and a chain may swap them as it runs. We therefore
# put each draw's states in order of arrival rate before we keep it. Here is the whole sampler, beside the library's.

# %% tags=["nbval-ignore-output"]
table, kept = np.ones((4, 2)), []
for _ in range(1050):
    table = sweep(table, rng)
    kept.append(table[:, np.argsort(table[0])].ravel())
# After the first 50, the means of batches of 50 draws are nearly independent, which gives an error.
batches = np.reshape(kept[50:], (20, 50, 8)).mean(axis=1)

names = ["arrival_rate", "service_rate", "abandonment_rate", "switch_rate"]
prior = modulated.Prior(**dict.fromkeys(names, Gamma(2, 1)))
library = modulated.fit(tiny, 2, windows=[(0, 9)], prior=prior, seed=seed).summary(names)
both = pd.DataFrame({"our mean": batches.mean(axis=0), "qlib's mean": library["mean"]})
errors = batches.std(axis=0, ddof=1) / np.sqrt(20), library["sd"] / np.sqrt(library["ess"])
both["Monte Carlo error of the difference"] = np.hypot(*errors)
show.table(both, decimals=2)
show.verify(
    abs(both["our mean"] - both["qlib's mean"]) < 4.5 * np.hypot(*errors),
    "The two samplers differ by more than Monte Carlo error explains.",
)

# %% [markdown]
# `method="gibbs"` runs just what we wrote, compiled. The default reaches the same posterior by a quicker road. It uses
# uniformization over the *whole* log, with a clock that ticks a few times per spell, so its forward pass steps from tick to
# tick and not from event to event. The [manual](../docs/modulated.md) describes it.
#
# ## The simulated day

# %% tags=["nbval-ignore-output"]
fit = modulated.fit(log, states=2, windows=[(0, minutes)], draws=1000, seed=seed)
truth = dict(zip(names, [*rates, switch_rate], strict=True))
summary = fit.summary(names).assign(truth=np.concatenate(list(truth.values())))
show.table(summary)
show.notes(fit.notes)
show.verify(
    fit.converged and (abs(summary["mean"] - summary["truth"]) < 4 * summary["sd"]).all(),
    "This fit has not pinned the true rates down. That happens when the states are much alike or "
    "switch too seldom: try rates that are further apart, or more minutes.",
)
fit.plot(names, truth=truth)
plt.show()

# %% [markdown]
# A rate is known only as well as its count of events allows, so look for the widest posteriors among the switches, and the
# hang-ups of a state in which few callers wait. Averaging over paths gives the chance of a rush at every moment.

# %%
rush = modulated.state_probabilities(fit)[2]
at_calls = modulated.state_probabilities(fit, log["arrival"]).idxmax(axis=1)
right = np.mean(at_calls.to_numpy() == log["state"])
_, ax = plt.subplots(figsize=(8.4, 2.6))
ax.plot(rush, label="posterior")
shade_rushes(ax)
ax.set(xlabel="time (minutes)", ylabel="chance of a rush", ylim=(-0.03, 1.03))
ax.set_title(f"The likelier state is the true one at {right:.0%} of the calls")
ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
plt.show()

# %% [markdown]
# Any statement about the rates has a probability: the share of draws in which it holds.

# %% tags=["nbval-ignore-output"]
slower = fit.probability(fit["service_rate[1]"] > fit["service_rate[2]"])
sooner = fit.probability(fit["abandonment_rate[2]"] > fit["abandonment_rate[1]"])
show.text(
    "In a rush, calls take longer with probability {slower:.3f}, and callers give up sooner "
    "with probability {sooner:.3f}.",
    slower=slower.value,
    sooner=sooner.value,
)

# %% [markdown]
# ## What the printed bridge does to a fit
#
# When a state lasts for hundreds of events, a gap hardly ever holds a switch and the error is slight.
# It matters when switches are nearly as frequent as events. This **simulated** line gets short bursts
# of calls; `method="printed"` runs the paper's bridge.

# %% tags=["nbval-ignore-output"]
bursty = modulated.simulate([1, 6], 4, 1, 3, toy, duration=200, seed=1)
options = {"windows": [(0, 200)], "seed": seed}
fits = {
    "conditioned on the silence": modulated.fit(bursty, **options),
    "as printed": modulated.fit(bursty, method="printed", **options),
}
shown = {"arrival_rate[1]": 1, "arrival_rate[2]": 6, "switch_rate[2]": 0.5}
figure, axes = plots.panels(3)
for ax, (name, value) in zip(axes, shown.items(), strict=True):
    for colour, (label, result) in zip(plots.COLOURS, fits.items(), strict=False):
        plots.density(ax, result[name], label, colour)
    plots.mark_truth(ax, value)
    ax.set_xlabel(name.replace("_", " ").replace("[", " in state ")[:-1] + " (per minute)")
figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3)
plots.headline(figure, "With short bursts, the printed bridge settles on the wrong rates")
plt.show()

# %%
mended, printed = (result.summary(names).loc["arrival_rate[2]"] for result in fits.values())
show.verify(abs(mended["mean"] - 6) < 4 * mended["sd"], "The mended sampler misses the truth.")
show.verify(
    printed["mean"] < mended["mean"] - 4 * printed["sd"] / np.sqrt(printed["ess"]),
    "In this run the printed bridge has not lowered the rate of the bursts.",
)

# %% [markdown]
# Its chains look healthy, and more data would not help: they converge, to the wrong thing.
# [Lesson 13](13_calibration.ipynb) shows a test that catches such errors without knowing where to look.
#
# ## A real centre
#
# Here are ten working days of a bank's call centre, whose week runs from Sunday to Thursday. We fit two states, and draw
# the likelier one at each hour of each day.

# %% tags=["nbval-ignore-output"]
bank = qlib.datasets.load("bank")
fortnight = bank["arrival"].between("1999-01-17", "1999-01-29")
bank = bank[fortnight & ~bank["arrival"].dt.day_name().isin(["Friday", "Saturday"])]
plain = modulated.fit(bank, states=2, hours="07:00-24:00", seed=seed)
show.credit("bank")
modulated.plot_states(plain).axes[0].set_title("Without a profile, the busy state is the daytime")
plt.show()
show.misfits(plain.notes, "The fit's own checks object.")

# %% [markdown]
# The model has no clock, so it has spent its hidden state on something that was never hidden. The cure is to tell it the
# time. With `profile=True` the arrival rate is $\lambda_i f(t)$, where the **daily profile** $f$ has a height for each part
# of the day and averages one. The states are left with what the time of day does not explain.
#
# The sampler hardly changes. In stages 1 and 2 the number at risk of an arrival is $f(t)$, in place of 1. In stage 3 each
# height is one more gamma: its events are the arrivals in its part of the day, and its exposure is the integral of
# $\lambda$ along the path over that part.

# %% tags=["nbval-ignore-output"]
daily = modulated.fit(bank, states=2, hours="07:00-24:00", profile=True, seed=seed)
modulated.plot_profile(daily)
modulated.plot_states(daily).axes[0].set_title("With the profile, the busy state comes at any hour")
plt.show()
show.text(
    "In the busier state, {size} times the calls come, and a spell lasts {spell} minutes on "
    "average. Without the profile a busy spell lasted {before} minutes.",
    size=show.interval(daily["arrival_rate[2]"] / daily["arrival_rate[1]"]),
    spell=show.interval(1 / daily["switch_rate[2]"]),
    before=show.interval(1 / plain["switch_rate[2]"]),
)
show.verify(
    not plain.trusted and daily.converged, "The bank's fits have not come out as described here."
)

# %% [markdown]
# The figures in brackets are 90% intervals. Is the model right now? `check` measures each gap between arrivals, each call
# and each wait against the rate that the model gave it at the time. If the model is right, the results are exponential.

# %% tags=["nbval-ignore-output"]
checks = modulated.check(daily)
show.table(checks.summary()[["verdict", "finding"]])
checks.plot()
plt.show()

# %% [markdown]
# Where a curve leaves the grey band, the model fails. No number of hidden states mends the shape of a call's length or of
# a caller's patience, which is why [lesson 11](11_staffing.ipynb) takes both from the log when it plans.

# %%
figures = {label: fit[label] for label in summary.index}
for label in ("arrival_rate[1]", "arrival_rate[2]", "switch_rate[2]"):
    figures[f"the bank without a profile: {label}"] = plain[label]
    figures[f"the bank with a profile: {label}"] = daily[label]
show.key_figures({"log likelihood of the eight calls": by_qlib, **figures})

# %% [markdown]
# ## Limits
#
# - Service and patience are exponential within a state, which real ones seldom are.
# - When two states are hard to tell apart, a drawn path fits the rates that drew it, and so gives much the same rates
#   back. The three stages then take tiny steps. The default sampler also moves the rates with the path summed out.
# - We chose two states. [Lesson 03](03_modulated_states.ipynb) lets the log choose.
#
# ## Exercises
#
# 1. **Derive** the chance that a bridge which starts and ends in state $i$ never leaves it. Test your formula on the gap
#    of length 2 above.
# 2. Suppose that the centre was closed for as long again as it was open, and that the fit is told it was open throughout.
#    **Predict** what the two states will be.
# 3. A colleague estimates patience as the mean wait of those who hung up. **Code** that estimate, and the one that stage 3
#    suggests. Why do they differ?
#
# ## Solutions
#
# **1.** Staying in $i$ with no event has the chance $e^{Q_{ii} t}$, since switches and events together come at the rate
# $-Q_{ii}$. We divide by the chance of all the quiet paths from $i$ to $i$, which is $T_{ii}$.

# %% tags=["nbval-ignore-output"]
quiet = toy - np.diag(event_rate)
formula = np.exp(quiet[0, 0] * gap) / expm(quiet * gap)[0, 0]
share = np.mean([not bridge(quiet, gap, 0, 0, rng)[1].any() for _ in range(2000)])
show.text("The formula gives {a:.3f}, and 2,000 bridges {b:.3f}.", a=formula, b=share)

# %% [markdown]
# **2.** The closed time becomes a hidden state with no calls, and the other state must average the calm and the rush. This
# is what `hours=` and `windows=` are for; given neither, qlib cuts the log at long silences and says so.

# %% tags=["nbval-ignore-output"]
finished = log.dropna(subset="end")
with_night = modulated.fit(finished, states=2, windows=[(0, 2 * minutes)], seed=seed)
show.table(with_night.summary(["arrival_rate"])[["mean", "lower", "upper"]])
show.verify(
    with_night["arrival_rate[1]"].mean() < 0.1 * arrival_rate[0],
    "In this run the closed time has not become a state of its own.",
)

# %% [markdown]
# **3.** The colleague looks only at callers whose patience ran out before an agent came free, and those tend to be the
# impatient ones. Stage 3 divides *everyone's* waiting time by the number of hang-ups.

# %%
wait = finished["start"].fillna(finished["end"]) - finished["arrival"]
gave_up = finished["outcome"] == "abandoned"
if gave_up.any():
    patience = {"those who hung up": wait[gave_up].mean(), "everyone": wait.sum() / gave_up.sum()}
    show.table(pd.Series(patience).to_frame("mean patience (minutes), from the waits of"))
else:
    show.text("Nobody hung up in this run, so there is nothing to compare. Try fewer servers.")

# %% [markdown]
# ## References
#
# - J. Landon, S. Özekici and R. Soyer (2016). *Bayesian Analysis of Markov Modulated Queues with
#   Abandonment*. Technical Report TR-2016-1, The George Washington University. Sections 2 and 3; the
#   bridge is equations 20-22.
# - P. Fearnhead and C. Sherlock (2006). An exact Gibbs sampler for the Markov-modulated Poisson
#   process. *Journal of the Royal Statistical Society B* 68, 767-784. The sampler that the paper extends.
