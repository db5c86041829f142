"""Local search over a day's schedule, in which each interval's queue spills into the next."""

from collections.abc import Callable

import numpy as np

from qlib._core import limits
from qlib._core.errors import QlibError
from qlib._queueing.search import TOO_MANY

Judge = Callable[[np.ndarray], np.ndarray]
"""Takes the agents in each interval and gives a verdict on each."""

# Intervals this far apart are tried together, and each answers for itself and its two neighbours.
_STRIDE = 3
_PLENTY = 3  # spare agents


def leanest(short: Judge, agents: np.ndarray) -> np.ndarray:
    """Add agents until no interval is `short`, then take away all that can be spared."""
    rounds = 0
    while (lacking := short(agents)).any():
        agents = agents + lacking * first_step(agents) * 2 ** max(0, rounds - 2)
        rounds += 1
        if agents.max() > limits.SERVERS:
            raise QlibError(TOO_MANY)
    agents = _descend(lambda trial: np.where(short(trial), np.inf, trial), agents, -1)
    # A long backlog can reach past the neighbours that the descent watches.
    while (lacking := short(agents)).any():
        agents = agents + lacking
    return agents


def fewest_with_help(short: Judge, need: np.ndarray) -> np.ndarray:
    """The agents that each interval needs when its neighbours have plenty.

    `need` is from `leanest`. Spare agents next door leave no queue behind and clear the one that
    they are left, so an interval can sometimes do with one or two fewer.
    """
    fewest, turns = need.copy(), np.arange(len(need)) % _STRIDE
    plenty = np.where(need > 0, need + _PLENTY, 0)
    for turn in range(_STRIDE):
        moving = (turns == turn) & (fewest > 1)
        while moving.any():
            moving &= ~short(np.where(moving, fewest - 1, plenty))
            fewest -= moving
            moving &= fewest > 1
    return fewest


def cheapest(cost: Judge, agents: np.ndarray) -> np.ndarray:
    """Add agents where that lowers the `cost`, then take them away where that does."""
    return _descend(cost, _descend(cost, agents, +1), -1)


def first_step(agents: np.ndarray) -> np.ndarray:
    """A change of agents that moves the service noticeably: it grows as the team's square root."""
    return np.maximum(np.sqrt(agents) // 4, 1).astype(int)


def _descend(loss: Judge, agents: np.ndarray, direction: int) -> np.ndarray:
    """Move each interval's agents one way, in halving steps, while that lowers the loss."""
    steps, current = first_step(agents) * (agents > 0), loss(agents)
    turns = np.arange(len(agents)) % _STRIDE
    while steps.any():
        for turn in range(_STRIDE):
            moving = (turns == turn) & (steps > 0)
            trial = np.where(moving, np.maximum(agents + direction * steps, 1), agents)
            better = np.zeros(len(agents), bool)
            if (trial != agents).any():
                found = loss(trial)
                better = (trial != agents) & (_with_neighbours(found) < _with_neighbours(current))
                current = np.where(_with_neighbours(better) > 0, found, current)
            agents = np.where(better, trial, agents)
            steps = np.where(moving & ~better, steps // 2, steps)
    return agents


def _with_neighbours(values: np.ndarray) -> np.ndarray:
    padded = np.r_[0.0, values, 0.0]
    return padded[:-2] + padded[1:-1] + padded[2:]
