"""A description, checked and turned into numbered nodes, routes and parameters.

A *node* is a station and a class that can meet. Each class that arrives from outside also has an
*arrival node*, which lies past the last station and whose routes are its entry probabilities.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from qlib._core.errors import QlibError, whole
from qlib._core.limits import SERVERS
from qlib.network._description.parameters import ARRIVAL, ONE, SERVICE, Parameter, Registry
from qlib.network._description.spelling import as_table, find, listing, only_keys, spelt

EXIT = -1
UNLIMITED = 2**40
MOST_NODES = 2000
_DISCIPLINES = ("fcfs", "ps", "infinite")
_CLASS_KEYS = ("entry", "routes", "service_rate", "arrival_rate")

Place = tuple[int, int]
"""A station and a class."""


@dataclass(frozen=True, eq=False)
class Layout:
    """A network as arrays. Routes are listed in the order of the nodes that they leave."""

    stations: list[str]
    classes: list[str]
    servers: np.ndarray  # (station,)
    ordered: np.ndarray  # (station,) whether it is first come, first served
    station: np.ndarray  # (node,)
    task_class: np.ndarray  # (node,)
    rate: np.ndarray  # (node,) the parameter that is its service rate
    source: np.ndarray  # (route,) a node
    target: np.ndarray  # (route,) a node or EXIT
    probability: np.ndarray  # (route,) a parameter
    arrival_node: np.ndarray  # (class,) a node, or -1 if the class is reached only by switching
    arrival: np.ndarray  # (class,) a parameter, or -1
    parameters: list[Parameter]
    order: np.ndarray  # (pair, 2) smaller and larger parameters

    @property
    def route_start(self) -> np.ndarray:
        """Each node's first route, and one past the last."""
        return np.searchsorted(self.source, np.arange(len(self.station) + 1))

    @property
    def arriving(self) -> list[str]:
        """The classes that arrive from outside."""
        return [self.classes[index] for index in np.flatnonzero(self.arrival_node >= 0)]

    @property
    def queue_free(self) -> bool:
        """Whether every station has a server for each task, so that no task affects another."""
        return bool((self.servers == UNLIMITED).all())

    @cached_property
    def leads_to(self) -> np.ndarray:
        """Whether a task at one node can be, now or later, at another. The last is the exit."""
        size = len(self.station) + 1
        routes = sparse.dok_array((size, size))
        routes[self.source, self.target] = 1
        return np.isfinite(sparse.csgraph.shortest_path(routes.tocsr(), unweighted=True))

    def destination(self, route: int) -> str:
        """Where a route leads, as a description writes it."""
        source, target = self.source[route], self.target[route]
        if target == EXIT:
            return "exit"
        station, task_class = self.stations[self.station[target]], self.task_class[target]
        same = task_class == self.task_class[source]
        return station if same else f"{station} as {self.classes[task_class]}"


def lay_out(description: Mapping[str, Any]) -> Layout:
    """Check a description and number its parts."""
    stations = _named("stations", description["stations"])
    classes = _named("classes", description.get("classes", [1]))
    if not stations or not classes:
        raise QlibError("A network needs at least one station and one class. List them by name.")
    if odd := [name for name in stations if name in ("exit", "") or " as " in name]:
        raise QlibError(f"A station cannot be named {odd[0]!r}, which would confuse the routes.")
    disciplines, servers = zip(*(_station(*item) for item in stations.items()), strict=True)
    reader = _Reader(description, list(stations), classes)
    reader.explore()
    nodes = sorted(reader.rows)
    number = {place: index for index, place in enumerate(nodes)}
    routes = [
        (number[place], EXIT if target is None else number[target], parameter)
        for place in nodes
        for target, parameter in reader.rows[place].items()
    ]
    source, target, probability = np.array(routes).T.copy()
    station, task_class = np.array(nodes).T.copy()
    layout = Layout(
        stations=list(stations),
        classes=list(classes),
        servers=np.array(servers),
        ordered=np.array(disciplines) == "fcfs",
        station=station,
        task_class=task_class,
        rate=np.array([reader.rates.get(place, ONE) for place in nodes]),
        source=source,
        target=target,
        probability=probability,
        arrival_node=np.array(
            [number.get((len(stations), index), -1) for index in range(len(classes))]
        ),
        arrival=np.array([reader.arrivals.get(index, -1) for index in range(len(classes))]),
        parameters=reader.registry.parameters,
        order=reader.registry.ordering(description.get("order", [])),
    )
    _check_flow(layout)
    return layout


class _Reader:
    """Follows the routes from each arrival node, to keep only the places that a task can reach."""

    def __init__(
        self, description: Mapping[str, Any], stations: list[str], classes: Mapping[str, Any]
    ) -> None:
        self.stations, self.classes = stations, list(classes)
        self.settings = [self._merged(description, *item) for item in classes.items()]
        self.registry = Registry(_named("parameters", description.get("parameters", {})))
        self.rows: dict[Place, dict[Place | None, int]] = {}
        self.rates: dict[Place, int] = {}
        self.arrivals: dict[int, int] = {}

    def explore(self) -> None:
        for task_class, settings in enumerate(self.settings):
            name, rate = self.classes[task_class], settings.get("arrival_rate", "?")
            if "entry" in settings and rate != 0:
                self.arrivals[task_class] = self.registry.add(
                    f"arrival rate of class {name}", ARRIVAL, rate
                )
        if not self.arrivals:
            raise QlibError("No task can get in. Give `entry`, the station at which tasks arrive.")
        waiting = [(len(self.stations), task_class) for task_class in self.arrivals]
        while waiting:
            place = waiting.pop(0)
            if place not in self.rows:
                self.rows[place] = self._visit(*place)
                waiting += filter(None, self.rows[place])
            if len(self.rows) > MOST_NODES:
                raise QlibError(
                    f"qlib's limit is {MOST_NODES:,} pairs of a station and a class. Merge some."
                )

    def _merged(self, common: Mapping[str, Any], name: str, overrides: Any) -> dict[str, Any]:
        overrides = only_keys(f"class {name}", overrides, _CLASS_KEYS)
        merged = {
            key: value for key, value in {**common, **overrides}.items() if key in _CLASS_KEYS
        }
        for key in ("routes", "service_rate"):
            where = f"the {key} of class {name}"
            merged[key] = {
                **as_table(where, common.get(key, {})),
                **as_table(where, overrides.get(key, {})),
            }
            for station in merged[key]:
                find("station", station, self.stations, where)
        return merged

    def _visit(self, station: int, task_class: int) -> dict[Place | None, int]:
        settings, name = self.settings[task_class], self.classes[task_class]
        if station == len(self.stations):
            row = self._row(f"the entry of class {name}", settings["entry"], task_class)
            if None in row:
                raise QlibError(f"Class {name} enters at the exit. Its entry must be a station.")
            return row
        here = self.stations[station]
        if here not in settings["routes"]:
            raise QlibError(
                f"Class {name} reaches station {here}, but has no route on from there. Add one "
                'under `routes`: another station, or "exit".'
            )
        where = f"of class {name} at station {here}"
        rate = settings["service_rate"].get(here, "?")
        self.rates[station, task_class] = self.registry.add(f"service rate {where}", SERVICE, rate)
        return self._row(f"the routes {where}", settings["routes"][here], task_class)

    def _row(self, where: str, row: Any, task_class: int) -> dict[Place | None, int]:
        if not isinstance(row, Mapping):
            row = dict.fromkeys(map(spelt, row if isinstance(row, list) else [row]), "?")
        places = {text: self._place(where, text, task_class) for text in row}
        if len(set(places.values())) < len(places):
            raise QlibError(f"In {where}: one destination is listed twice. Keep one.")
        return {places[text]: index for text, index in self.registry.add_row(where, row).items()}

    def _place(self, where: str, text: str, task_class: int) -> Place | None:
        station, switch, new_class = text.partition(" as ")
        index = find("station", station, [*self.stations, "exit"], where)
        if index == len(self.stations):
            return None
        return index, find("class", new_class, self.classes, where) if switch else task_class


def _named(where: str, value: Any) -> Mapping[str, Any]:
    if not isinstance(value, list):
        return as_table(where, value)
    table: dict[str, Any] = {spelt(name): {} for name in value}
    if len(table) < len(value):
        raise QlibError(f"In {where}: a name appears twice among {value}. Keep one.")
    return table


def _station(name: str, settings: Any) -> tuple[str, int]:
    where = f"station {name}"
    only_keys(where, settings, ("discipline", "servers"))
    written = settings.get("discipline", "fcfs")
    discipline = _DISCIPLINES[find("discipline", str(written).lower(), _DISCIPLINES, where)]
    if discipline != "infinite":
        return discipline, whole(f"`servers` of {where}", settings.get("servers", 1), most=SERVERS)
    if "servers" in settings:
        raise QlibError(f"Station {name} has a server for every task. Remove its `servers`.")
    return discipline, UNLIMITED


def _check_flow(layout: Layout) -> None:
    for kind, labels, used in (
        ("station", layout.stations, layout.station),
        ("class", layout.classes, layout.task_class),
    ):
        if idle := [label for index, label in enumerate(labels) if index not in used]:
            raise QlibError(
                f"No task can reach {kind} {listing(idle)}. Add a route or an entry, or remove it."
            )
    if not (leaves := layout.leads_to[:, EXIT]).all():
        node = np.flatnonzero(~leaves)[0]
        raise QlibError(
            f"Class {layout.classes[layout.task_class[node]]} has no way out from station "
            f'{layout.stations[layout.station[node]]}. Add a route that leads to "exit".'
        )
