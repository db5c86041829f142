# %% [markdown]
# # 09. Very few states fit a log
#
# At night, a hospital's tasks wait at a desk. The desk closes some at once and passes the rest to
# the doctor, who works on all of hers together and sends each back to be signed off. The log shows
# only when each task was opened and closed. **How many of the open tasks did the doctor have at
# three in the morning?**
#
# [Lesson 08](08_network_uniformization.ipynb) sampled the hidden path. Here we list every state
# that the log allows, find that there are very few, and sum over them exactly. You need the forward
# pass of a hidden Markov model, and the matrix exponential.

# %% tags=["parameters"]
desk_rate = 3.4  # tasks an hour
doctor_rate = 0.6  # tasks an hour
leave_probability = 0.3  # that the desk closes a new task at once
arrival_rate = 0.45  # tasks an hour
tasks = 300  # in the simulated log
seed = 1  # for every random draw

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.linalg import expm

from qlib import network, plots, show

plots.use_style()
values = {
    "service_rate": [desk_rate, doctor_rate],
    "routing_probability": {(1, 1, "exit"): leave_probability},
}
hospital = network.feedback()
hospital.plot()
plt.show()

# %% [markdown]
# ## A graph for two tasks
#
# Station 1 is the desk and station 2 the doctor. Write a state station by station, head of the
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
# Such states could be found afterwards, by walking back from the end. But by then they may have
# multiplied beyond any memory, so they must be refused as they arise. One fact does that for any
# network: *removing tasks never holds up the others.* Hence
#
# > a state can finish only if, for each pair of tasks alone in the network, the one that is due
# > sooner can reach its next logged event while the other makes only unrecorded moves.
#
# The answer depends just on where the two are, their classes, and what each is next seen to do, so
# it is tabulated once. The pair may include a task that has yet to arrive. At a station with $c$
# servers, it takes $c$ tasks that cannot move to block the way. The walk back removes the rest.

# %%
long_log, _ = network.simulate(
    hospital, arrival_rate=arrival_rate, **values, customers=tasks, seed=seed
)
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
# The graph does not depend on the rates, so it is built once. Give each state of a gap a weight, in
# a row vector $\alpha$. Let $A$ hold the rates of the unrecorded moves, with minus each state's
# total service rate on its diagonal, and let $B$ hold the rates of the logged event. A gap of
# length $t$ and its event then give
#
# $$\alpha \leftarrow \alpha \, e^{At} B,$$
#
# and the weight left at the end is the likelihood. Here it is by hand, for the two tasks.


# %%
def rate_of(state, task, source, target):
    desk, doctor = (queue.split() for queue in state.split(" | "))
    if source == "entry":
        return 1.0  # the likelihood takes the arrivals as given
    if source == "2":
        return doctor_rate / len(doctor)
    if desk[0] == f"{task}′":
        return desk_rate
    return desk_rate * (leave_probability if target == "exit" else 1 - leave_probability)


alpha = pd.Series({"– | –": 1.0})
for (_, gap), length in zip(moves.groupby("gap"), [0, 0.5, 1.5, 1.0], strict=True):
    states, onward = gap["before"].unique(), gap.loc[gap["logged"], "after"].unique()
    A, B = pd.DataFrame(0.0, states, states), pd.DataFrame(0.0, states, onward)
    for _, before, after, task, source, target, logged in gap.to_numpy():
        (B if logged else A).loc[before, after] += rate_of(before, task, source, target)
        A.loc[before, before] = -desk_rate * (before[0] != "–") - doctor_rate * (before[-1] != "–")
    alpha = alpha.reindex(states, fill_value=0) @ expm(A * length) @ B.to_numpy()
    alpha = pd.Series(alpha, onward)
print(f"by hand: {np.log(alpha.sum()):.8f}")
print(f"qlib:    {network.log_likelihood(log, hospital, **values):.8f}")

# %% [markdown]
# qlib does not call `expm`. It writes $e^{At} = e^{-\Omega t} e^{(A + \Omega I)t}$, which is
# uniformization again. The second factor's series has no negative term, so even a tiny weight keeps
# its digits, and the first stays a logarithm, so a long gap cannot underflow.
#
# ## Fitting without a path
#
# With the likelihood in hand, the sampler can propose wholly new rates and accept or refuse them
# with the path summed out. Compare its memory with that of the paper's sampler.

# %%
exact = network.fit(long_log, hospital, chains=2, seed=seed)
with warnings.catch_warnings(action="ignore"):  # this short chain is not meant to converge
    paper = network.fit(long_log, hospital, method="auxiliary", draws=600, chains=1, seed=seed)

figure, ax = plt.subplots(figsize=(8.4, 2.8))
for name, fit in (("exact engine", exact), ("auxiliary sampler", paper)):
    chain = fit["service_rate[1, 1]"].isel(chain=0).to_series()
    ax.plot([chain.autocorr(lag) for lag in range(26)], marker=".", label=name)
ax.set(xlabel="lag (draws)", ylabel="autocorrelation")
ax.set_title("Draws of the desk's rate: the exact engine forgets the last one almost at once")
ax.legend()
plt.show()

# %% tags=["nbval-ignore-output"]
table = exact.summary(["service_rate", "routing_probability"])
table["true"] = [desk_rate, doctor_rate, leave_probability, 1 - leave_probability]
show.table(table)
assert (abs(table["mean"] - table["true"]) < 4 * table["sd"]).all()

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
ax.set_title("In the busiest spell of the simulated log, the doctor held most of the open tasks")
ax.legend()
plt.show()

# %% [markdown]
# ## Limits
#
# - The rule gains its power from queues that keep their order. With $n$ tasks spread over two
#   stations that allow overtaking, all $2^n$ states may truly fit the log.
# - `method="auto"` therefore cuts the log wherever the network is empty, and hands each piece whose
#   graph passes `max_states` to the auxiliary sampler. The draws are still from the exact
#   posterior, but there is then no likelihood, and no evidence.
#
# ## Exercises
#
# **1.** Could the log have come from one worker who shares her time among all the tasks, with no
# desk? Or from a tandem? Compare the evidence.
#
# *Solution.* The evidence is the likelihood averaged over the prior, so each network gets qlib's
# default priors. The tandem cannot produce overtaking at all.

# %% tags=["nbval-ignore-output"]
candidates = {
    "desk and doctor": network.Network(
        **{**hospital.to_dict(), "service_rate": {1: "buffer"}, "parameters": ["buffer"]}
    ),
    "one worker": network.Network({1: {"discipline": "ps"}}, entry=1, routes={1: "exit"}),
    "tandem": network.tandem(),
}
verdict = network.compare(long_log, candidates, draws=500, chains=2, seed=seed)
show.table(verdict, 4)
assert verdict.loc["tandem", "probability"] == 0

# %% [markdown]
# **2.** How many states fit when $n$ tasks are inside a tandem?
#
# *Solution.* Order is kept, so a state is just the number that have moved on, from 0 to $n$.

# %%
crowd = pd.DataFrame({"arrival": np.arange(6.0), "end": 10 + np.arange(6.0)})
print(network.StateGraph(crowd, network.tandem()).sizes()["kept"].tolist())

# %% [markdown]
# ## References
#
# - I. Perez, D. Hodge and T. Kypraios, "Auxiliary variables for Bayesian inference in multi-class
#   queueing networks", section 4.3, for the network. The state graph is not in the paper.
