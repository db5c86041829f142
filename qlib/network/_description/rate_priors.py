"""`Prior`, for the rates whose prior a network's description leaves open."""

import math
from dataclasses import dataclass, replace
from typing import Any

from qlib._core.errors import QlibError
from qlib._core.notes import Note
from qlib.network._description.layout import Layout
from qlib.network._description.parameters import ARRIVAL, SERVICE, Parameter
from qlib.priors import Gamma, as_family

_KINDS = {"service_rate": SERVICE, "arrival_rate": ARRIVAL}


@dataclass(frozen=True)
class Prior:
    """The prior of each unknown rate for which the network gives no `shape` and no `rate`.

    Each is a `qlib.priors.Gamma` or a frozen scipy gamma law, in events per `unit` of the fit. None
    keeps the default, which follows the log's time scale. The network's bounds and order still
    hold. The priors of probabilities are stated in the network, since each belongs to one route.
    """

    service_rate: Any = None
    arrival_rate: Any = None

    def __post_init__(self) -> None:
        for name in _KINDS:
            if (law := getattr(self, name)) is not None:
                object.__setattr__(self, name, as_family(name, law, Gamma))

    def to_json(self) -> dict[str, list[float]]:
        """Plain values, from which `Prior(**values)` makes the prior again."""
        return {name: list(law) for name, law in vars(self).items() if law is not None}


def as_prior(prior: Any) -> Prior:
    """A user's `prior` argument, checked."""
    if prior is None or isinstance(prior, Prior):
        return prior or Prior()
    raise QlibError(
        "prior must be a qlib.network.Prior, such as Prior(service_rate=Gamma(2, 4)), "
        f"not {prior!r:.60}."
    )


def with_prior(layout: Layout, prior: Prior) -> Layout:
    """The same network, with `prior` on the rates that had the default."""
    parameters = list(layout.parameters)
    for name, (shape, rate) in prior.to_json().items():
        for index, parameter in enumerate(parameters):
            if _is_open(parameter, name):
                parameters[index] = replace(parameter, shape=shape, rate=rate)
    return replace(layout, parameters=parameters)


def unused_notes(layout: Layout, prior: Prior) -> list[Note]:
    """Say which parts of `prior` apply to no rate of this network."""
    return [
        Note(
            f"The prior given for {name} was not used, because the network fixes every such rate "
            "or states its prior. Change it in the network instead.",
            "unused_prior",
        )
        for name in prior.to_json()
        if not any(_is_open(parameter, name) for parameter in layout.parameters)
    ]


def _is_open(parameter: Parameter, name: str) -> bool:
    unknown = math.isnan(parameter.value)
    return parameter.kind == _KINDS[name] and unknown and not parameter.has_prior
