"""A slow, plain likelihood for tiny logs that shares no code and no pruning with qlib's.

It reads the network's description itself, lists every state that the tasks inside could be in,
and crosses each gap with scipy's matrix exponential.
"""

import itertools
import math

import numpy as np
from scipy.linalg import expm


class Reference:
    """`description` must have only fixed values, each class written out, and rows as tables."""

    def __init__(self, description, observed):
        self.stations = description["stations"]
        self.classes = description["classes"]
        self.observed = observed
        self.empty = tuple(() for _ in self.stations)

    def join(self, state, task, task_class, place):
        station, _, switched = place.partition(" as ")
        return tuple(
            (*queue, (task, switched or task_class)) if name == station else queue
            for name, queue in zip(self.stations, state, strict=True)
        )

    def services(self, state):
        """Every (task, station, exits, rate, next state)."""
        for index, (name, settings) in enumerate(self.stations.items()):
            queue, servers = state[index], settings.get("servers", 1)
            discipline = settings.get("discipline", "fcfs")
            for at, (task, task_class) in enumerate(
                queue[:servers] if discipline == "fcfs" else queue
            ):
                rate = self.classes[task_class]["service_rate"][name]
                rate *= min(1, servers / len(queue)) if discipline == "ps" else 1
                rest = (*state[:index], queue[:at] + queue[at + 1 :], *state[index + 1 :])
                for place, chance in self.classes[task_class]["routes"][name].items():
                    after = rest if place == "exit" else self.join(rest, task, task_class, place)
                    yield task, name, place == "exit", rate * chance, after

    def wait(self, weights, time):
        states, index = list(weights), {state: at for at, state in enumerate(weights)}
        entries = []
        for state in states:
            for _, _, exits, rate, after in self.services(state):
                entries.append((index[state], index[state], -rate))
                if not exits:
                    if index.setdefault(after, len(states)) == len(states):
                        states.append(after)
                    entries.append((index[state], index[after], rate * (1 - self.observed)))
        generator = np.zeros((len(states), len(states)))
        for row, column, rate in entries:
            generator[row, column] += rate
        start = [weights.get(state, 0.0) for state in states]
        return dict(zip(states, start @ expm(generator * time), strict=True)) if states else {}

    def happen(self, weights, event):
        kind, task, detail = event
        fresh = {}
        for state, weight in weights.items():
            if kind == "arrival":
                entry = self.classes[detail]["entry"].items()
                moves = [(self.join(state, task, detail, place), p) for place, p in entry]
            elif kind == "look":
                moves = [(state, 1.0)] if detail(state) else []
            else:
                moves = [
                    (after, rate * (1 if exits else self.observed))
                    for who, station, exits, rate, after in self.services(state)
                    if who == task
                    and (exits if kind == "exit" else not exits and station == detail)
                ]
            for after, factor in moves:
                fresh[after] = fresh.get(after, 0.0) + weight * factor
        return fresh

    def likelihood(self, tasks, services=None, *, spacing=0.0, horizon=None, look=None):
        """Of one run. `look` is a time and a test that the state must pass then."""
        events = [] if look is None else [(look[0], ("look", None, look[1]))]
        for task, task_class, arrival, end in tasks[["task", "class", "arrival", "end"]].to_numpy(
            object
        ):
            events.append((arrival, ("arrival", task, str(task_class))))
            events += [] if np.isnan(end) else [(end, ("exit", task, None))]
        if services is not None:
            rows = services[["task", "station", "time"]].to_numpy(object)
            events += [(time, ("service", task, str(station))) for task, station, time in rows]
        weights, now = {self.empty: 1.0}, min(time for time, _ in events) - spacing
        for stamp in sorted({time for time, _ in events}):
            tie = [event for time, event in events if time == stamp]
            slots = stamp + spacing * (np.arange(1, len(tie) + 1) / (len(tie) + 1) - 0.5)
            total = {}
            for order in set(itertools.permutations(tie)):
                moved = weights
                for gap, event in zip(np.diff([now, *slots]), order, strict=True):
                    moved = self.happen(self.wait(moved, gap), event)
                for state, weight in moved.items():
                    total[state] = total.get(state, 0.0) + weight / math.factorial(len(tie))
            weights, now = total, slots[-1]
        return sum(self.wait(weights, max(0, (horizon or now) - now)).values())


def random_description(rng):
    """Two or three stations of any discipline, with two classes that may loop and switch."""
    kinds = [{}, {}, {}, {"servers": 2}, {"discipline": "ps"}, {"discipline": "infinite"}]
    kinds.append({"discipline": "ps", "servers": 2})
    names = ["a", "b", "c"][: rng.integers(2, 4)]

    def row(places):
        places = list(dict.fromkeys(places))
        chances = rng.dirichlet([4] * len(places))
        return {str(place): float(chance) for place, chance in zip(places, chances, strict=True)}

    def settings(other):
        anywhere = [*names, *(f"{name} as {other}" for name in names), "exit", "exit"]
        onward = dict(zip(names, [*names[1:], "exit"], strict=True))
        return {
            "arrival_rate": 0.6,
            "entry": row(["a", *rng.choice(names, rng.integers(2))]),
            "service_rate": {name: float(rng.uniform(0.7, 3)) for name in names},
            "routes": {
                name: row([onward[name], *rng.choice(anywhere, rng.integers(2))]) for name in names
            },
        }

    return {
        "stations": {name: kinds[rng.integers(len(kinds))] for name in names},
        "classes": {"x": settings("y"), "y": settings("x")},
    }
