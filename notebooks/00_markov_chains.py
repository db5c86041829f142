# %% [markdown]
# # Primer: Markov chains in continuous time
#
# A help desk is calm for an hour, then rushed for twenty minutes, then calm again. *If it is calm now,
# what is the chance that it will be rushed in half an hour? And if all we see is the calls, can we tell
# which it is?*
#
# **You need** calculus, the product of two matrices, basic probability and NumPy. **You will learn** the
# exponential clock, the Poisson process, the generator of a Markov chain, its long-run distribution, and
# forward filtering. The lessons build on these five ideas. All data here are **simulated**.

# %% tags=["parameters"]
calm_minutes = 60.0  # the mean length of a calm spell
rush_minutes = 20.0  # the mean length of a rush
calm_rate = 0.5  # calls per minute while calm
rush_rate = 2.0  # calls per minute in a rush
seed = 1

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import linalg, stats

import qlib
from qlib import modulated, plots, show

plots.use_style()
show.ranges(
    globals(),
    calm_minutes=(10.0, 120.0),
    rush_minutes=(5.0, 60.0),
    calm_rate=(0.1, 1.0),
    rush_rate=(1.5, 5.0),
)
rng = np.random.default_rng(seed)

# %% [markdown]
# ## Exponential clocks
#
# Say that something happens **at rate** $q$ if, in any short time $dt$, it has chance $q\,dt$ of
# happening, whatever went before. Let $S(t)$ be the chance that it has not happened by time $t$. To last
# until $t + dt$ it must last until $t$ and then miss one more chance, so $S(t + dt) = S(t)(1 - q\,dt)$.
# Hence $S' = -qS$, and
#
# $$S(t) = e^{-qt}.$$
#
# That is the **exponential distribution**, whose mean is $1/q$. Picture it as an alarm clock set at random.
# It has two properties that we use again and again.
#
# 1. **It has no memory.** However long it has been silent, the time still to wait has the same distribution.
# 2. **Clocks race simply.** With two clocks of rates $q_1$ and $q_2$, the chance that one or other rings in
#    $dt$ is $(q_1 + q_2)\,dt$. So the first ring comes at rate $q_1 + q_2$, and it is clock 1's with chance
#    $q_1 / (q_1 + q_2)$.

# %%
first, second = rng.exponential(1 / 1.0, 100_000), rng.exponential(1 / 3.0, 100_000)
race = pd.DataFrame(
    {
        "simulated": [np.minimum(first, second).mean(), np.mean(first < second)],
        "formula": [1 / (1 + 3), 1 / (1 + 3)],
    },
    index=["mean time to the first ring", "chance that the clock of rate 1 beats that of rate 3"],
)
show.table(race)

# %% [markdown]
# Reset one clock of rate $\lambda$ every time it rings, and its rings form a **Poisson process**: the usual
# model of customers who arrive independently of each other. The number that come in a time $T$ has the
# Poisson distribution with mean $\lambda T$, and its variance equals its mean.
#
# ## A chain and its generator
#
# A **Markov chain in continuous time** sits in one of several **states**. For each other state $j$ there is
# a clock of rate $G_{ij}$, where $i$ is the present state, and the chain jumps to the state whose clock
# rings first. "Markov" means that the future depends only on the present state, which follows from the
# clocks having no memory.
#
# The rates make a matrix $G$, the **generator**. On its diagonal we put minus the total rate of leaving,
# so that each row adds up to zero. Our desk has two states: 0 is calm and 1 is a rush.

# %%
generator = np.array(
    [
        [-1 / calm_minutes, 1 / calm_minutes],
        [1 / rush_minutes, -1 / rush_minutes],
    ]
)


def simulate_path(duration, state=0):
    """The times at which each spell begins, and the state in it."""
    times, states = [0.0], [state]
    while (next_time := times[-1] + rng.exponential(-1 / generator[state, state])) < duration:
        state = 1 - state  # with two states there is only one place to go
        times.append(next_time)
        states.append(state)
    return np.array(times), np.array(states)


# %% [markdown]
# Where will the chain be at time $t$? Write the chance of each state as a row vector $p(t)$. In a short time,
# state $j$ gains $p_i G_{ij}\,dt$ from each other state $i$, and loses $p_j$ times its own rate of leaving.
# The diagonal was chosen so that both are in one product:
#
# $$p'(t) = p(t)\,G, \qquad\text{so}\qquad p(t) = p(0)\,e^{Gt}.$$
#
# The **matrix exponential** $e^{Gt}$ means the series $I + Gt + (Gt)^2/2! + \dots$, and `scipy.linalg.expm`
# computes it. In the long run $p$ stops changing. It has then reached the **stationary distribution** $\pi$,
# which solves $\pi G = 0$: as much probability flows into each state as out of it.


# %%
def stationary(matrix):
    """Solve π G = 0. One equation is redundant, so "π adds up to 1" takes its place."""
    equations = np.vstack([matrix.T[:-1], np.ones(len(matrix))])
    return np.linalg.solve(equations, np.eye(len(matrix))[-1])


long_run = stationary(generator)
horizon = np.linspace(0, 2 * rush_minutes + 60, 25)
exact = np.array([linalg.expm(generator * t)[0, 1] for t in horizon])
paths = [simulate_path(horizon[-1]) for _ in range(10_000)]
simulated = np.mean(
    [states[times.searchsorted(horizon, "right") - 1] for times, states in paths], 0
)
show.verify(
    abs(simulated - exact) <= 4.5 * np.sqrt(exact * (1 - exact) / len(paths)),
    "By chance, this run's simulated desks stray further than usual from the formula.",
)

_, ax = plt.subplots()
ax.plot(horizon, exact, label="matrix exponential")
ax.plot(horizon, simulated, "o", markersize=4, label="10,000 simulated desks")
ax.axhline(long_run[1], color="grey", linestyle=":", label="stationary")
ax.set(xlabel="minutes after a calm moment", ylabel="chance of a rush")
ax.set_title("The chain forgets where it began")
ax.legend(loc="lower right")
plt.show()
in_half_an_hour = linalg.expm(generator * 30)[0, 1]
show.text(
    "If the desk is calm now, the chance of a rush in half an hour is **{soon:.0%}**. In the long "
    "run it is rushed {always:.0%} of the time.",
    soon=in_half_an_hour,
    always=long_run[1],
)

# %% [markdown]
# ## A queue is a Markov chain
#
# Let the state be the number $n$ of customers present, with $c$ servers. An arrival clock of rate $\lambda$
# adds one. Each busy server has a clock of rate $\mu$, so one leaves at rate $\min(n, c)\,\mu$. This is the
# **M/M/c queue**: the two Ms stand for memoryless arrivals and memoryless service. We cap $n$ to keep the
# matrix finite, and compare with qlib.

# %%
arrival_rate, service_rate, servers, room = 1.0, 0.4, 3, 40
present = np.arange(room + 1)
queue = np.diag(np.full(room, arrival_rate), 1)  # from n to n + 1
queue += np.diag(np.minimum(present[1:], servers) * service_rate, -1)  # from n to n - 1
queue -= np.diag(queue.sum(axis=1))

by_hand = stationary(queue) @ present
library = modulated.steady_state(arrival_rate, service_rate, 0, servers, capacity=room)
show.verify(np.isclose(by_hand, library.mean_occupancy), "The two solutions differ.")
show.text(
    "The mean number present is {ours:.4f} by our matrix, and {theirs:.4f} by qlib.",
    ours=by_hand,
    theirs=library.mean_occupancy,
)

# %% [markdown]
# ## A hidden chain, and forward filtering
#
# Nobody logs "a rush began". We see only calls, which arrive at rate $\lambda_i$ while the chain is in state
# $i$. The chain is then **hidden**. To keep things simple, suppose that it can change only between minutes,
# by the matrix $P = e^{G}$, and that we see the count $y_t$ of each minute $t$.
#
# **Forward filtering** keeps a vector of beliefs: the chance of each state given the counts so far. Each minute
# it takes two steps.
#
# 1. **Predict.** The chain may have moved, so multiply the beliefs by $P$.
# 2. **Update.** By Bayes' rule, multiply each state's belief by the chance of $y_t$ in that state, and then
#    divide by the total.
#
# That total is the chance of $y_t$ given the earlier counts. The product of all the totals is therefore the
# chance of the whole record, its **likelihood**, with the hidden states summed out.

# %%
rates, step = np.array([calm_rate, rush_rate]), linalg.expm(generator)


def forward(counts):
    """The beliefs after each minute, and the log likelihood of all the counts."""
    belief, beliefs, log_likelihood = long_run, [], 0.0
    for count in counts:
        belief = belief @ step  # predict
        belief = belief * stats.poisson.pmf(count, rates)  # update
        log_likelihood += np.log(belief.sum())
        belief = belief / belief.sum()
        beliefs.append(belief)
    return np.array(beliefs), log_likelihood


minutes = np.arange(480)
times, states = simulate_path(len(minutes))
truth = states[times.searchsorted(minutes, "right") - 1]
counts = rng.poisson(rates[truth])
beliefs, log_likelihood = forward(counts)
right = np.mean(beliefs.argmax(axis=1) == truth)

figure, (top, bottom) = plots.panels(2, columns=1, height=1.7)
top.bar(minutes, counts, width=1, color=plots.COLOURS[6])
top.set(ylabel="calls in the minute")
bottom.fill_between(minutes, truth, step="mid", color=plots.COLOURS[4], alpha=0.3, lw=0)
bottom.plot(minutes, beliefs[:, 1])
bottom.set(xlabel="minute (the true rushes are shaded)", ylabel="belief in a rush")
plots.headline(
    figure, f"From the counts alone, the filter names the state in {right:.0%} of minutes"
)
plt.show()

# %% [markdown]
# Is the likelihood right? For eight minutes there are only $2^8 = 256$ hidden paths, so we can add up the chance
# of each. For a whole day that sum would have more terms than there are atoms, yet the filter's cost only grows in
# step with the record. That saving is what makes most of qlib possible.

# %%
few, total = counts[:8], 0.0
for path in map(np.array, np.ndindex((2,) * len(few))):
    chance_of_path = long_run[path[0]] * step[path[:-1], path[1:]].prod()
    total += chance_of_path * stats.poisson.pmf(few, rates[path]).prod()
show.verify(np.isclose(np.log(total), forward(few)[1]), "The filter and the sum differ.")
show.text(
    "The log likelihood is {summed:.6f} by the sum over paths, and {filtered:.6f} by the filter.",
    summed=np.log(total),
    filtered=forward(few)[1],
)

# %%
show.key_figures(
    {
        "chance of a rush in half an hour": in_half_an_hour,
        "mean number in the M/M/3 queue": library.mean_occupancy,
        "log likelihood of the day": log_likelihood,
        "simulated chance of a rush in the end": qlib.Estimate(
            simulated[-1], np.sqrt(exact[-1] * (1 - exact[-1]) / len(paths))
        ),
    }
)

# %% [markdown]
# Here we knew the rates. To learn them from data, go on to the [primer on MCMC](00_mcmc.ipynb), and then to
# [lesson 01](01_first_queue.ipynb). [Lesson 02](02_modulated_sampler.ipynb) filters call by call, with no minutes.
#
# ## Exercises
#
# 1. **Derive** the stationary chance of a rush in terms of `calm_minutes` and `rush_minutes`.
# 2. **Predict** whether the counts in ten-minute blocks at our desk have a variance above, at or below their mean.
#    Then simulate a long record and see.
# 3. **Code** a queue in which each *waiting* customer also gives up, at rate $\theta = 0.5$. Find the mean number
#    present, and compare it with `modulated.steady_state`.
#
# ## Solutions
#
# **1.** The flow into a rush must equal the flow out: $\pi_0 / \text{calm} = \pi_1 / \text{rush}$. With
# $\pi_0 + \pi_1 = 1$, this gives $\pi_1 = \text{rush} / (\text{calm} + \text{rush})$, the rush's share of a cycle.
#
# **2.** Above. Given the state, a count's variance equals its mean; doubt about the state adds more. Counts like
# these are called **overdispersed**, and most real arrivals are.

# %%
times, states = simulate_path(200_000)
long_record = rng.poisson(rates[states[times.searchsorted(np.arange(200_000), "right") - 1]])
blocks = long_record.reshape(-1, 10).sum(axis=1)
show.text("The variance is {ratio:.1f} times the mean.", ratio=blocks.var() / blocks.mean())

# %% [markdown]
# **3.** With $n$ present, $\max(n - c, 0)$ are waiting, and each has a clock of its own.

# %%
leaving = np.minimum(present, servers) * service_rate + np.maximum(present - servers, 0) * 0.5
impatient = np.diag(np.full(room, arrival_rate), 1) + np.diag(leaving[1:], -1)
impatient -= np.diag(impatient.sum(axis=1))
library = modulated.steady_state(arrival_rate, service_rate, 0.5, servers, capacity=room)
show.text(
    "The mean number present is {ours:.4f} by our matrix, and {theirs:.4f} by qlib.",
    ours=stationary(impatient) @ present,
    theirs=library.mean_occupancy,
)
