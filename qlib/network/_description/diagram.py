"""A network drawn as boxes and arrows."""

from collections import defaultdict
from typing import cast

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch
from matplotlib.text import Text
from scipy import sparse

from qlib.network._description.layout import EXIT, UNLIMITED, Layout
from qlib.plots import COLOURS, literal


def draw(layout: Layout, ax: Axes | None) -> Figure:
    """Stations in columns by their distance from the entry, with one arrow for all classes."""
    count, arrows = len(layout.stations), _arrows(layout)
    places = _places(list(arrows), count)
    rows = np.ptp(places[:, 1]) + 1
    if ax is None:
        size = (min(8.4, 2.3 * (places[:, 0].max() + 0.6)), 0.95 * rows + 0.8)
        ax = plt.figure(figsize=size, layout="constrained").add_subplot()
    ax.set(xlim=(-0.3, places[:, 0].max() + 0.3), ylim=(-rows / 2 - 0.3, rows / 2 + 0.3))
    ax.set_axis_off()
    words = [*(_caption(layout, station) for station in range(count)), "entry", "exit"]
    boxes = [
        _box(ax, place, text, index < count)
        for index, (place, text) in enumerate(zip(places, words, strict=True))
    ]
    for (source, target), label in arrows.items():
        start, end = places[source], places[target]
        if source == target:
            _loop(ax, start, label)
            continue
        bend = _bend(start, end, (target, source) in arrows)
        _arrow(ax, boxes[source], boxes[target], bend, label)
    return cast(Figure, ax.figure)


def _arrows(layout: Layout) -> dict[tuple[int, int], str]:
    """A label for each pair of stations that a route joins. The entry and the exit come last."""
    values = defaultdict(set)
    for source, target, index in zip(layout.source, layout.target, layout.probability, strict=True):
        end = len(layout.stations) + 1 if target == EXIT else layout.station[target]
        value = layout.parameters[index].value
        values[layout.station[source], end].add("?" if np.isnan(value) else f"{value:.2g}")
    return {
        ends: "?"
        if "?" in shares
        else ""
        if shares == {"1"}
        else shares.pop()
        if len(shares) == 1
        else "varies"
        for ends, shares in values.items()
    }


def _places(arrows: list[tuple[int, int]], count: int) -> np.ndarray:
    graph = sparse.coo_array((np.ones(len(arrows)), np.transpose(arrows)), shape=(count + 2,) * 2)
    column = sparse.csgraph.shortest_path(graph.toarray(), indices=count, unweighted=True)
    column[-1] = column[:-1].max() + 1
    row = np.zeros(count + 2)
    for depth in np.unique(column):
        size = np.sum(column == depth)
        row[column == depth] = (size - 1) / 2 - np.arange(size)
    return np.column_stack([column, row])


def _caption(layout: Layout, station: int) -> str:
    servers, name = layout.servers[station], layout.stations[station]
    name = f"station {name}" if name.isdigit() else literal(name)
    if servers == UNLIMITED:
        return f"{name}\nno waiting"
    discipline = "FCFS" if layout.ordered[station] else "shared"
    return f"{name}\n{discipline}, {servers} server{'s' * int(servers > 1)}"


def _box(ax: Axes, place: np.ndarray, text: str, station: bool) -> Text:
    colours = {"fc": "#DDEBF5", "ec": COLOURS[0]} if station else {"fc": "white", "ec": "white"}
    box = {"boxstyle": "round,pad=0.45", **colours}
    return ax.text(place[0], place[1], text, ha="center", va="center", bbox=box, fontsize=9)


def _bend(start: np.ndarray, end: np.ndarray, both_ways: bool) -> float:
    """Neighbours are joined directly, and longer arrows go round the nearer side of the picture."""
    span = end[0] - start[0]
    if abs(span) == 1:
        return -0.25 if both_ways else 0.0
    middle = (start[1] + end[1]) / 2
    if span == 0 or middle == 0 or both_ways:
        return -0.45
    return -0.6 * np.sign(span * middle)


def _arrow(ax: Axes, source: Text, target: Text, bend: float, label: str) -> None:
    start, end = np.array(source.get_position()), np.array(target.get_position())
    # A bend is measured on the page, where a column is about twice as wide as a row is high.
    bend /= max(1, abs(end[0] - start[0])) ** 0.7
    arrow = FancyArrowPatch(
        tuple(start),
        tuple(end),
        arrowstyle="-|>",
        connectionstyle=f"arc3,rad={bend}",
        patchA=source.get_bbox_patch(),
        patchB=target.get_bbox_patch(),
        mutation_scale=12,
        color="0.3",
        zorder=4,
    )
    ax.add_patch(arrow)
    if label:
        across = (end - start)[::-1] * [0.5, -2.0] * bend / 2
        x, y = (start + end) / 2 + across
        box = {"fc": "white", "ec": "none", "pad": 1.5}
        ax.text(x, y, label, ha="center", va="center", bbox=box, fontsize=9, zorder=5)


def _loop(ax: Axes, place: np.ndarray, label: str) -> None:
    arrow = {"arrowstyle": "-|>", "connectionstyle": "arc3,rad=1.1", "color": "0.3"}
    x, y = place
    ax.annotate("", (x - 0.1, y + 0.22), (x + 0.1, y + 0.22), arrowprops=arrow)
    ax.text(x + 0.12, y + 0.4, label, fontsize=9)
