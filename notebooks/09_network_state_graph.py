# %% [markdown]
# # 09. Very few states fit a log
#
# At night, a hospital's tasks wait at a desk. The desk closes some at once and passes the rest to
# the doctor, who works on all of hers together and sends each back to be signed off. The log shows
# only when each task was opened and closed. **How many of the open tasks did the doctor have at
# three in the morning?**
#
# [Lesson 08](08_network_uniformization.ipynb) sampled the hidden path. Here we list every state
# that the log allows, find that there are very few, and sum over them exactly. You will write the
# moves of a network with a loop, and from them its exact likelihood.
#
# You need lesson 08, and the forward filter and the matrix exponential from the
# [primer on Markov chains](00_markov_chains.ipynb). All the logs here are made up or simulated.

# %% tags=["parameters"]
desk_rate = 3.4  # tasks an hour
doctor_rate = 0.6  # tasks an hour
leave_probability = 0.3  # that the desk closes a new task at once
arrival_rate = 0.45  # tasks an hour
tasks = 300  # in the simulated log
seed = 1  # for every random draw

# %%
import warnings
from collections import Counter

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.linalg import expm

from qlib import Estimate, QlibWarning, network, plots, show

show.ranges(
    globals(),
    desk_rate=(2.0, 6.0),
    doctor_rate=(0.5, 1.5),
    leave_probability=(0.25, 0.7),
    arrival_rate=(0.1, 0.55),
    tasks=(150, 1000),
)
plots.use_style()
warnings.simplefilter("ignore", QlibWarning)  # a fit's notes are shown where they matter
values = {
    "service_rate": [desk_rate, doctor_rate],
    "routing_probability": {(1, 1, "exit"): leave_probability},
}
# The paper's network, with qlib's default priors, which follow the log's own time scale.
description = network.feedback().to_dict() | {"service_rate": {1: "desk"}, "parameters": ["desk"]}
hospital = network.Network(**description)
hospital.plot()
plt.show()

# %% [markdown]
# ## A graph for two tasks
#
# Station 1 is the desk, and station 2 the doctor. She works by *processor sharing*: with $n$ tasks,
# each gets $1/n$ of her time. A question mark is a share of the traffic that we must infer.
#
# Write a state station by station, head of the
# queue first, with a prime on a task that the doctor has seen. So `b a′ | –` has b at the desk,
# a behind it on its way out, and the doctor idle.
#
# The log always tells us *which* tasks are inside. Between two of its events only unrecorded moves
# can happen, and each event then carries some states into the next gap.

# %%
log = pd.DataFrame({"task": ["a", "b"], "arrival": [0, 0.5], "end": [3.0, 2.0]})
moves = network.StateGraph(log, hospital).moves()
show.table(log, index=False)

# %%
nodes = moves[["gap", "before"]].drop_duplicates()
nodes["y"] = -nodes.groupby("gap").cumcount()
height = {(gap, state): y for gap, state, y in nodes.to_numpy()} | {(4, "– | –"): 0}
figure, ax = plt.subplots(figsize=(8.4, 4))
box = {"boxstyle": "round", "fc": "white", "ec": "0.6"}
boxes = {
    (gap, state): ax.text(gap, y, state, ha="center", va="center", bbox=box)
    for (gap, state), y in height.items()
}
for move in moves.itertuples():
    start, end = boxes[move.gap, move.before], boxes[move.gap + move.logged, move.after]
    far = not move.logged and abs(start.get_position()[1] - end.get_position()[1]) > 1
    arrow = {"arrowstyle": "-|>", "color": plots.COLOURS[move.logged]}
    arrow |= {"patchA": start.get_bbox_patch(), "patchB": end.get_bbox_patch()}
    arrow["connectionstyle"] = f"arc3,rad={0.8 * far}"
    ax.annotate("", end.get_position(), start.get_position(), arrowprops=arrow)
ax.set_xticks(np.arange(4) + 0.5, ["a arrives", "b arrives", "b leaves", "a leaves"])
ax.set(xlim=(-0.4, 4.4), ylim=(nodes["y"].min() - 0.5, 0.5), yticks=[], xlabel="logged event")
ax.set_title("Every state that fits the log: unrecorded moves in blue, logged ones in orange")
ax.spines["left"].set_visible(False)
plt.show()

# %% [markdown]
# Some states are missing, such as `a′ | b`. It can be *reached*, but it cannot *finish*. Task a
# would leave at its next service, so it would hold the desk until hour 3, and b could not be signed
# off by hour 2. For the same reason `a′ | –` is missing even before b has arrived.
#
# ## The general rule
#
# We want to keep only the states that can finish. The others could be found afterwards, by walking back from the end. But by then they may have
# multiplied beyond any memory, so they must be refused as they arise. One fact does that for any
# network: *removing tasks never holds up the others.* Hence
#
# > a state can finish only if, for each pair of tasks alone in the network, the one that is due
# > sooner can reach its next logged event while the other makes only unrecorded moves.
#
# The answer depends just on where the two are, their classes, and what each is next seen to do, so
# it is tabulated once. The pair may include a task that has yet to arrive. At a station with $c$
# servers, it takes $c$ tasks that cannot move to block the way. The walk back removes the rest.
#
# The table counts the states in each *gap* between two events, for a longer simulated log. A
# *stretch* is a part of the log between two moments at which the network is empty.

# %%
long_log, _ = network.simulate(
    hospital, arrival_rate=arrival_rate, **values, customers=tasks, seed=1
)  # The log stays the same, so that `seed` changes only the samplers' draws.
graph = network.StateGraph(long_log, hospital).sizes()
# Without the rule a busy stretch can outgrow the budget, so compare on the quieter ones.
opens = long_log["arrival"] > long_log["end"].cummax().shift(fill_value=-1.0)
quiet = long_log[long_log.groupby(opens.cumsum())["task"].transform("size") <= 7]
plain, pruned = (network.StateGraph(quiet, hospital, prune=rule).sizes() for rule in (False, True))
counts = {
    "quiet stretches, built without the rule": plain["built"],
    "quiet stretches, built with it": pruned["built"],
    "quiet stretches, able to finish": pruned["kept"],
    "whole log, built with the rule": graph["built"],
    "whole log, able to finish": graph["kept"],
}
sizes = {name: {"mean per gap": own.mean(), "most": own.max()} for name, own in counts.items()}
show.table(pd.DataFrame(sizes).T.astype({"most": int}))

# %% [markdown]
# ## The exact likelihood
#
# Let us build a small version of this. Write a state as a pair: the desk's queue, and the doctor's
# tasks. All of the model is then in one function, which lists the moves out of a state. Each move
# has a rate, and is either `"hidden"` or the exit of some task, which the log would show.


# %%
def moves_from(state):
    """Yield (what the log would show, the next state, the rate) for each move."""
    desk, doctor = state
    if desk and desk[0].endswith("′"):
        yield desk[0][:-1], (desk[1:], doctor), desk_rate
    elif desk:
        yield desk[0], (desk[1:], doctor), desk_rate * leave_probability
        yield "hidden", (desk[1:], doctor | {desk[0]}), desk_rate * (1 - leave_probability)
    for task in sorted(doctor):
        yield "hidden", ((*desk, task + "′"), doctor - {task}), doctor_rate / len(doctor)


empty = ((), frozenset())

# %% [markdown]
# The forward filter gives each state a weight, in a row vector $\alpha$. Across a gap of length
# $t$, only hidden moves happen. Let the matrix $A$ hold their rates, with minus each state's
# *total* rate on its diagonal. The total includes the exits, so weight drains away at the rate at
# which a task would have left, which the log says that none did. The weights become
#
# $$\alpha \leftarrow \alpha \, e^{At}.$$
#
# To build $A$, start from the states that have weight, and add every state that they lead to.


# %%
def cross_gap(alpha, length):
    states = list(alpha)
    for state in states:  # The list grows as we go along it.
        states += [
            to for shown, to, _ in moves_from(state) if shown == "hidden" and to not in states
        ]
    A = np.zeros((len(states), len(states)))
    for row, state in enumerate(states):
        for shown, to, rate in moves_from(state):
            A[row, row] -= rate
            if shown == "hidden":
                A[row, states.index(to)] += rate
    weights = np.array([alpha.get(state, 0.0) for state in states]) @ expm(A * length)
    return dict(zip(states, weights, strict=True))


# %% [markdown]
# Then comes a logged event. An arrival joins the desk's queue in every state. An exit keeps only
# the states from which that task can leave, and multiplies their weights by the rate of its leaving.
# The weight that is left after the last event is the likelihood of the exits, given the arrivals.


# %%
def pass_event(alpha, kind, task):
    if kind == "arrival":
        return {((*desk, task), doctor): weight for (desk, doctor), weight in alpha.items()}
    after = Counter()
    for state, weight in alpha.items():
        for shown, to, rate in moves_from(state):
            if shown == task:
                after[to] += weight * rate
    return after


def likelihood(log, cross):
    events = log.melt("task", ["arrival", "end"], "kind", "time").sort_values("time")
    alpha, now = {empty: 1.0}, events["time"].min()
    for task, kind, time in events.to_numpy():
        alpha, now = pass_event(cross(alpha, time - now), kind, task), time
    return alpha[empty]


by_hand = np.log(likelihood(log, cross_gap))
by_qlib = network.log_likelihood(log, hospital, **values)
print(f"log likelihood by hand: {by_hand:.8f}")
print(f"and from qlib:          {by_qlib:.8f}")
show.verify(np.isclose(by_hand, by_qlib), "The two likelihoods differ.")

# %% [markdown]
# Our version carries the states that cannot finish, and lists them afresh for each set of rates.
# qlib prunes them, and builds the graph once, since it does not depend on the rates.
#
# Nor does qlib call `expm`. It writes $e^{At} = e^{-\Omega t} e^{(A + \Omega I)t}$, which is
# uniformization again. The second factor's series has no negative term, so even a tiny weight keeps
# its digits, and the first stays a logarithm, so a long gap cannot underflow.
#
# ## Fitting without a path
#
# With the likelihood in hand, the sampler can propose wholly new rates and accept or refuse them
# by the Metropolis-Hastings rule, with no path to hold it back. To compare it with the paper's
# sampler, we plot the *autocorrelation*: the correlation between draws that are some number of steps
# (the *lag*) apart. The sooner it falls to zero, the more each draw is worth.

# %%
exact = network.fit(long_log, hospital, chains=2, seed=seed)
# This short chain is not meant to converge.
paper = network.fit(long_log, hospital, method="auxiliary", draws=600, chains=1, seed=seed)

figure, ax = plt.subplots(figsize=(8.4, 2.8))
next_draw = []
for name, fit in (("exact engine", exact), ("auxiliary sampler", paper)):
    chain = fit["service_rate[1, 1]"].isel(chain=0).to_series()
    next_draw.append(chain.autocorr(1))
    ax.plot([chain.autocorr(lag) for lag in range(26)], marker=".", label=name)
ax.set(xlabel="lag (draws)", ylabel="autocorrelation")
title = "The desk's rate: successive draws correlate {:.2f} (exact) and {:.2f} (auxiliary)"
ax.set_title(title.format(*next_draw))
ax.legend()
plt.show()

# %% tags=["nbval-ignore-output"]
table = exact.summary(["service_rate", "routing_probability"])
table["true"] = [desk_rate, doctor_rate, leave_probability, 1 - leave_probability]
table.index = ["desk's rate", "doctor's rate", "closed at once", "sent to the doctor"]
show.table(table)
show.notes(exact.notes)
show.verify(
    abs(table["mean"] - table["true"]) < 4 * table["sd"],
    "An estimate is unusually far from its true value.",
)

# %% [markdown]
# ## Who was where?
#
# Walking backwards through the graph draws an exact path for each draw of the rates. That answers
# the opening question, for any past time.

# %%
busiest = graph.loc[graph["kept"].idxmax(), "start"]
times = np.linspace(busiest - 12, busiest + 12, 400)
present = network.queue_lengths(exact, times, seed=seed)
figure, ax = plt.subplots()
ax.plot(times, present.sum("station")[0], color="black", linewidth=0.8, label="inside, as logged")
plots.band(ax, times, present.sel(station=2), "with the doctor (median and 90% interval)")
ax.set(xlabel="time (hours)", ylabel="tasks")
held = present.sel(station=2).sum("time") / present.sum(["time", "station"])
ax.set_title(
    f"In the most crowded spell, the doctor held about {held.mean():.0%} of the open tasks"
)
ax.legend()
plt.show()

# %% [markdown]
# ## Limits
#
# - The rule gains its power from queues that keep their order. With $n$ tasks spread over two
#   stations that allow overtaking, all $2^n$ states may truly fit the log.
# - `method="auto"` therefore cuts the log wherever the network is empty, and hands each piece whose
#   graph passes `max_states` to the auxiliary sampler. The draws are still from the exact
#   posterior, but there is then no likelihood.
# - If every station has a server for each task, nobody ever queues, and tasks cannot affect one
#   another. qlib then takes them one at a time, and needs no graph of their joint states.
# - A log in which one task passes another, where the network cannot let it, has no path at all.
#   `fit` names a few such tasks and takes them out of the queues; with many, it refuses the log.
#
# ## Exercises
#
# 1. **Code.** Write lesson 08's filter for this network: a function `cross_by_ticks(alpha, length)`
#    that draws a Poisson number of ticks, and at each one either makes a hidden move or a virtual
#    one. Show that its likelihood is right on average.
# 2. **Derive.** How many states fit the log when $n$ tasks are inside a tandem?
# 3. **Predict.** Could the long log have come from one worker who shares her time among all the
#    tasks, with no desk? Or from a tandem? `network.compare` gives each network's *evidence*, which
#    is its likelihood averaged over its prior.
#
# ## Key figures

# %% tags=["nbval-ignore-output"]
show.key_figures(
    {
        "log likelihood of the two tasks": by_qlib,
        "states that can finish, mean per gap": graph["kept"].mean(),
        "desk's rate": exact["service_rate[1, 1]"],
        "doctor's rate": exact["service_rate[2, 1]"],
        "closed at once": exact["routing_probability[1, 1, exit]"],
        "doctor's share in the crowded spell": held,
    }
)

# %% [markdown]
# ## References
#
# - I. Perez, D. Hodge and T. Kypraios, "Auxiliary variables for Bayesian inference in multi-class
#   queueing networks", section 4.3, for the network. The state graph is not in the paper.
#
# ## Solutions
#
# **1.** At each tick, a hidden move has probability $G_{xy}/\Omega$ and a virtual one
# $1 - r(x)/\Omega$. The rest of the weight would be an exit, and is dropped. To make the paper's
# sampler of this, take the ticks from the current path as in lesson 08, skip the moves that a pin
# forbids, keep each tick's `alpha`, and sample backwards.


# %% tags=["nbval-ignore-output"]
def cross_by_ticks(alpha, length):
    dominating = 2 * (desk_rate + doctor_rate)
    for _ in range(rng.poisson(dominating * length)):
        after = Counter(alpha)
        for state, weight in alpha.items():
            for shown, to, rate in moves_from(state):
                after[state] -= weight * rate / dominating
                if shown == "hidden":
                    after[to] += weight * rate / dominating
        alpha = after
    return alpha


rng = np.random.default_rng(seed)
trials = np.array([likelihood(log, cross_by_ticks) for _ in range(300)])
found = Estimate(trials.mean(), trials.std() / np.sqrt(len(trials)))
print(f"by ticks: {found.value:.5f} ± {found.error:.5f}; exactly: {np.exp(by_qlib):.5f}")
show.verify(
    abs(found.value - np.exp(by_qlib)) < 4.5 * found.error, "The ticks miss the likelihood."
)

# %% [markdown]
# **2.** Order is kept, so a state is just the number that have moved on, from 0 to $n$. That makes
# $n + 1$ states. Here six tasks arrive one by one, and then leave.

# %%
crowd = pd.DataFrame({"arrival": np.arange(6.0), "end": 10 + np.arange(6.0)})
print(network.StateGraph(crowd, network.tandem()).sizes()["kept"].tolist())

# %% [markdown]
# **3.** One worker can let tasks leave in any order, so only the lengths of the stays can count
# against her. A tandem keeps its tasks in order, so a single overtaking rules it out.

# %% tags=["nbval-ignore-output"]
candidates = {
    "desk and doctor": hospital,
    "one worker": network.Network({1: {"discipline": "ps"}}, entry=1, routes={1: "exit"}),
    "tandem": network.Network([1, 2], entry=1, routes={1: 2, 2: "exit"}),
}
verdict = network.compare(long_log, candidates, draws=500, chains=2, seed=seed)
show.table(verdict, 4)
show.text(
    "In this log {count} tasks left before an earlier one. The likeliest network is “{name}”.",
    count=sum(long_log["end"] < long_log["end"].cummax()),
    name=verdict["probability"].idxmax(),
)
show.verify(verdict.loc["tandem", "probability"] == 0, "No task overtook another in this log.")
