"""The tables that rule out hopeless states, worked out once for any network.

Taking tasks out of a network never holds up those that remain. So a state can finish only if
each pair of its tasks could, were they alone: the one due sooner must be able to reach its next
logged event while the other makes unrecorded moves only. That depends on nothing but the pair's
*positions* (a node, and the kind of event that comes next), and can be tabulated.
"""

import numpy as np
from scipy import sparse

from qlib._core.errors import QlibError
from qlib.network._description.layout import Layout
from qlib.network._states.states import EXIT, STAY, Rules

MOST_POSITIONS = 8000


def make_rules(layout: Layout, observed: float, goals: np.ndarray) -> Rules:
    """The network as the kernels see it, for a log whose legs have these `goals`.

    `passes[APART, b, a]` says whether a task at position b can reach its goal before one at a,
    and `passes[SAME_QUEUE, b, a]` says the same when b queues behind a for one server. A `stuck`
    task has no unrecorded move left, and `needs[b, s]` says that b has yet to join station s.
    """
    stations, nodes = len(layout.stations), len(layout.station)
    inner = (layout.target != EXIT) & ((observed < 1) | (layout.station[layout.source] == stations))
    hidden = sparse.csr_array(
        (np.ones(inner.sum(), np.float32), (layout.source[inner], layout.target[inner])),
        shape=(nodes, nodes),
    )
    position = np.full((nodes, stations + 2), -1)
    node_of: list[int] = []
    there: list[bool] = []
    blocks = []
    for goal in np.unique(np.append(goals, EXIT)):
        done = _reaches_at_once(layout, goal)
        viable = np.flatnonzero(_spread(hidden, done[:, None], True))
        position[viable, goal] = len(node_of) + np.arange(len(viable))
        node_of.extend(viable)
        there.extend(done[viable])
        blocks.append(hidden[viable][:, viable])
    if len(node_of) > MOST_POSITIONS:
        raise QlibError(
            f"This network and log have {len(node_of):,} combinations of station, class and next "
            f"event, but qlib's limit is {MOST_POSITIONS:,}. Merge some classes or stations."
        )
    step = sparse.csr_array(sparse.block_diag(blocks))
    station, done = layout.station[node_of], np.array(there)[:, None]
    single = np.append(layout.ordered & (layout.servers == 1), False)[station]
    elsewhere = station[:, None] != np.arange(stations)
    return Rules(
        station=layout.station,
        servers=layout.servers,
        ordered=layout.ordered,
        route_start=layout.route_start,
        target=np.append(layout.target, EXIT),
        position=position,
        passes=_passes(step, done, (station[:, None] == station) & single),
        stuck=np.diff(step.indptr) == 0,
        needs=~_spread(step, np.repeat(done, stations, axis=1), elsewhere),
        unseen=1.0 - observed,
    )


def without_pruning(rules: Rules) -> Rules:
    """Rules that let every task pass every other, to show what the tables save."""
    return rules._replace(passes=np.ones_like(rules.passes), stuck=np.zeros_like(rules.stuck))


def _reaches_at_once(layout: Layout, goal: int) -> np.ndarray:
    """The nodes whose very next move can be the goal."""
    nodes = np.arange(len(layout.station))
    if goal == STAY:
        return layout.station < len(layout.stations)
    if goal == EXIT:
        return np.isin(nodes, layout.source[layout.target == EXIT])
    return np.isin(nodes, layout.source[layout.target != EXIT]) & (layout.station == goal)


def _spread(step: sparse.csr_array, reached: np.ndarray, allowed: np.ndarray | bool) -> np.ndarray:
    """For each column, the rows from which steps onto `allowed` rows lead to one `reached`."""
    while True:
        wider = reached | (step @ (reached & allowed) > 0)
        if np.array_equal(wider, reached):
            return reached
        reached = wider


def _passes(step: sparse.csr_array, done: np.ndarray, same_queue: np.ndarray) -> np.ndarray:
    # The slower task loses nothing by moving only when it is in the way, and it then ends up
    # behind the other or at another station.
    free = np.repeat(done, len(done), axis=1)
    while True:
        behind = (step @ free.T > 0).T
        wider = free | (step @ np.where(same_queue, behind, free) > 0)
        if np.array_equal(wider, free):
            return np.ascontiguousarray([free, behind])
        free = wider
