"""The rates and probabilities of a description: fixed, unknown, shared, bounded or ordered."""

import graphlib
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from qlib._core.errors import QlibError, positive, share
from qlib.network._description.spelling import find, listing, only_keys

SERVICE, ARRIVAL, PROBABILITY = "service rate", "arrival rate", "probability"
ONE = 0
"""The parameter that is fixed at 1."""


@dataclass
class Parameter:
    """One entry of the parameter vector θ.

    A rate has a Gamma(shape, rate) prior, whose rate may be left to the data's time scale. The
    unknown probabilities of one row form a `group`, and share its `total` by a Dirichlet prior
    whose weights are their shapes.
    """

    name: str
    kind: str
    value: float = math.nan
    shape: float = 1.0
    rate: float = math.nan
    lower: float = 0.0
    upper: float = math.inf
    group: int = -1
    total: float = 1.0
    has_prior: bool = False  # whether the description gives a shape, a rate or a weight


class Registry:
    """Collects the parameters as a description is read."""

    def __init__(self, declared: Mapping[str, Any]) -> None:
        self.declared = declared
        self.parameters = [Parameter("one", PROBABILITY, 1.0)]
        self.named: dict[str, int] = {}
        self.groups: dict[frozenset[int], list[int]] = {}

    def add(self, where: str, kind: str, value: Any) -> int:
        """The index of the parameter that `value` describes, made if it is new."""
        if isinstance(value, str) and value != "?":
            return self._by_name(where, kind, value)
        if value == "?" or isinstance(value, Mapping):
            parameter = _unknown(where, kind, {} if value == "?" else value)
        elif kind == PROBABILITY:
            parameter = Parameter(where, kind, share(f"The {where}", value, ends=True))
        else:
            parameter = Parameter(where, kind, positive(f"The {where}", value))
        self.parameters.append(parameter)
        return len(self.parameters) - 1

    def add_row(self, where: str, row: Mapping[str, Any]) -> dict[str, int]:
        """The parameter of each destination in a row of probabilities, without those of zero."""
        unnamed = [place for place, value in row.items() if value == "?"]
        found = {
            place: self.add(f"probability of {place!r} in {where}", PROBABILITY, value)
            for place, value in row.items()
            if [place] != unnamed
        }
        values = [self.parameters[index].value for index in found.values()]
        unknown = [index for index in found.values() if math.isnan(self.parameters[index].value)]
        rest, count = 1 - float(np.nansum(values)), len(unknown) + (len(unnamed) == 1)
        if rest < -1e-6 or (rest > 1e-6) != (count > 0):
            raise QlibError(
                f"The fixed probabilities in {where} sum to {1 - rest:.7g}"
                + (", which leaves nothing for the unknown ones." if count else ", not to one.")
                + ' Correct them, or write "?" for the one that takes the remainder.'
            )
        if len(set(unknown)) < len(unknown) or (count == 1 and unknown):
            raise QlibError(
                f"In {where}: an unknown probability needs another, under a different name, to "
                'take the remainder. Write "?" for a second destination.'
            )
        if len(unnamed) == 1:
            # The remainder of a shared row is itself shared.
            mates = self.groups.get(frozenset(unknown), [])
            name, value = f"probability of {unnamed[0]!r} in {where}", "?" if unknown else rest
            spare = [index for index in mates if index not in unknown]
            found[unnamed[0]] = spare[0] if spare else self.add(name, PROBABILITY, value)
            self._group(where, unknown, [*unknown, found[unnamed[0]]] if unknown else [], rest)
        else:
            self._group(where, unknown, unknown, rest)
        return {place: found[place] for place in row if self.parameters[found[place]].value != 0}

    def ordering(self, order: Any) -> np.ndarray:
        """Pairs of (smaller, larger), listed so that each follows all that bear on its smaller."""
        if unused := [name for name in self.declared if name not in self.named]:
            raise QlibError(f"Nothing uses the parameters {listing(unused)}. Use or remove them.")
        if not isinstance(order, list) or not all(isinstance(chain, list) for chain in order):
            raise QlibError('order must be a list of lists of names, such as [["slow", "fast"]].')
        below: dict[int, list[int]] = {}
        for chain in order:
            indices = [self.named[self._known("order", name)] for name in chain]
            if len({self.parameters[index].kind for index in indices}) > 1:
                raise QlibError(f"The order {chain} mixes kinds of parameter. Order one kind.")
            for smaller, larger in itertools.pairwise(indices):
                below.setdefault(larger, []).append(smaller)
        try:
            ranked = list(graphlib.TopologicalSorter(below).static_order())
        except graphlib.CycleError as error:
            names = [self.parameters[index].name for index in error.args[1][1:]]
            raise QlibError(f"The order of {listing(names)} is a circle. Break it.") from None
        pairs = [(smaller, larger) for larger in ranked for smaller in below.get(larger, ())]
        self._check_bounds(pairs)
        shares = [parameter for parameter in self.parameters if parameter.group >= 0]
        if pairs or any(parameter.lower > 0 or parameter.upper <= 1 for parameter in shares):
            inner_point(self.parameters, pairs)
        return np.array(pairs, int).reshape(-1, 2)

    def _known(self, where: str, name: Any) -> str:
        if not self.declared:
            raise QlibError(
                f'In {where}: {name!r} is not a number, "?" or a name listed under `parameters`.'
            )
        return list(self.declared)[find("parameter", name, list(self.declared), where)]

    def _by_name(self, where: str, kind: str, name: str) -> int:
        name = self._known(f"the {where}", name)
        if name not in self.named:
            self.named[name] = len(self.parameters)
            self.parameters.append(_unknown(f"{kind} {name!r}", kind, self.declared[name]))
        if (first := self.parameters[self.named[name]].kind) != kind:
            raise QlibError(f"{name!r} is used as both {first} and {kind}. Give each its own name.")
        return self.named[name]

    def _group(self, where: str, key: list[int], members: list[int], total: float) -> None:
        known = self.groups.setdefault(frozenset(key), members)
        for parameter in (self.parameters[index] for index in members):
            fresh = parameter.group < 0
            if fresh:
                parameter.group, parameter.total = min(members), total
            if fresh != (known is members) or abs(parameter.total - total) > 1e-6:
                raise QlibError(
                    f"In {where}: rows that share a probability must share all their unknowns "
                    f"and have the same fixed total, but those with {parameter.name} differ."
                )

    def _check_bounds(self, pairs: list[tuple[int, int]]) -> None:
        lower = [parameter.lower for parameter in self.parameters]
        for smaller, larger in pairs:
            lower[larger] = max(lower[larger], lower[smaller])
        for least, parameter in zip(lower, self.parameters, strict=True):
            if least >= parameter.upper:
                raise QlibError(
                    f"No value of the {parameter.name} meets its bounds and order. Widen them."
                )


def inner_point(parameters: list[Parameter], pairs: Any) -> np.ndarray:
    """A vector whose unknown probabilities lie as far as can be inside their bounds and order."""
    size = len(parameters)
    unit = np.eye(size + 1)  # The last variable is the margin, which is to be as wide as can be.
    free = [index for index in range(size) if parameters[index].group >= 0]
    rows = [(-unit[index], -parameters[index].lower) for index in free]
    rows += [(unit[index], min(1.0, parameters[index].upper)) for index in free]
    rows += [(unit[low] - unit[high], 0.0) for low, high in pairs if low in free]
    if not rows:
        return np.zeros(size)
    groups = np.array([parameter.group for parameter in parameters] + [-1])
    leaders = np.unique(groups[free])
    best = optimize.linprog(
        -unit[-1],
        [row + unit[-1] for row, _ in rows],
        [limit for _, limit in rows],
        (groups == leaders[:, None]).astype(float),
        [parameters[leader].total for leader in leaders],
    )
    if not best.success or best.x[-1] < 1e-9:
        raise QlibError(
            "No routing probabilities meet their bounds and order and sum to one. Widen the bounds."
        )
    return best.x[:-1]


def _unknown(where: str, kind: str, prior: Any) -> Parameter:
    keys = ["weight"] if kind == PROBABILITY else ["shape", "rate"]
    parameter = Parameter(where, kind)
    for key, value in only_keys(f"the {where}", prior, [*keys, "lower", "upper"]).items():
        label = f"`{key}` of the {where}"
        if kind == PROBABILITY and key != "weight":
            share(label, value, ends=True)
        number = positive(label, value, zero=key == "lower")
        setattr(parameter, "shape" if key == "weight" else key, number)
        parameter.has_prior |= key in keys
    return parameter
