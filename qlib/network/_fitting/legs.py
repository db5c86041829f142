"""A long log of tasks that never queue, reduced to the table of weights that phases.py sums."""

import numpy as np

from qlib.network._description.layout import EXIT
from qlib.network._exact.phases import grid_weights, weighted_log_density
from qlib.network._fitting.model import Model
from qlib.network._states.states import STAY

_FEWEST_LEGS = 300
"""With fewer, the grid has more points than the log has legs."""


class Legs:
    """The legs of the tasks that came in by one arrival node.

    A leg's *kind* is the node that its task has just left, and its goal: the node at which the
    next logged service ends, or EXIT, or STAY.

    Args:
        events: The logged event with which each leg begins.
    """

    def __init__(self, model: Model, arrival_node: int, events: np.ndarray) -> None:
        layout, line = model.layout, model.line.events
        self.layout, self.unseen = layout, model.rules.unseen
        self.nodes = _reached(model, arrival_node)
        node_at = np.full(len(layout.stations), -1)
        node_at[layout.station[self.nodes]] = self.nodes
        goal = np.where(line.goal >= 0, node_at[np.maximum(line.goal, 0)], line.goal)
        source = np.where(line.arrival_node[events] >= 0, arrival_node, goal[events - 1])
        ends, kinds = np.unique([source, goal[events]], axis=1, return_inverse=True)
        self.sources, self.goals = ends
        times = line.time[events + 1] - line.time[events]
        self.points, self.weights = grid_weights(times, kinds.ravel())

    def log_likelihood(self, thetas: np.ndarray) -> np.ndarray:
        """As `Exact.log_likelihood`, but not finite where the table underflows."""
        return np.array([self._at(theta) for theta in thetas])

    def _at(self, theta: np.ndarray) -> float:
        layout, nodes, size = self.layout, self.nodes, len(self.layout.station)
        routing = np.zeros((size, size + 1))  # The last column is the exit.
        routing[layout.source, layout.target] = theta[layout.probability]
        rate, onward = theta[layout.rate[nodes]], routing[:, nodes]
        generator = rate[:, None] * (self.unseen * onward[nodes] - np.eye(len(nodes)))
        goals = rate * (self.goals[:, None] == nodes)
        goals[self.goals == EXIT] = rate * routing[nodes, EXIT]
        goals[self.goals == STAY] = 1.0
        starts = np.ascontiguousarray(onward[self.sources])
        generator = np.ascontiguousarray(generator)
        return weighted_log_density(generator, starts, goals, self.points, self.weights)


def tabulate_legs(model: Model, pieces: np.ndarray) -> list[Legs]:
    """The legs of these pieces by class, or nothing if the forward pass must serve instead.

    It must if tasks can queue, or if a logged service leaves its task's class in doubt, which ties
    each leg to the one before.
    """
    layout, line = model.layout, model.line
    if not layout.queue_free:
        return []
    piece_of = np.repeat(np.arange(len(line.pieces)), np.diff(line.pieces)[:, 0])
    # A task that arrives just as its run ends has a leg of no length, and of likelihood 1.
    lasts = np.diff(line.events.time, append=0.0) > 0
    events = np.flatnonzero(np.isin(piece_of, pieces) & ~line.events.cut & lasts)
    if len(events) < _FEWEST_LEGS:
        return []
    came_by = layout.arrival_node[model.records["class_index"][line.record[events]]]
    for node in np.unique(came_by) if len(model.records["service_time"]) else ():
        stations = layout.station[_reached(model, node)]
        if len(set(stations)) < len(stations):
            return []
    return [Legs(model, node, events[came_by == node]) for node in np.unique(came_by)]


def _reached(model: Model, arrival_node: int) -> np.ndarray:
    """The nodes that a task can visit after this arrival node."""
    layout = model.layout
    inside = layout.station < len(layout.stations)
    return np.flatnonzero(layout.leads_to[arrival_node, :EXIT] & inside)
