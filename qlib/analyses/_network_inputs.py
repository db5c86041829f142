"""What the network report starts from: a user's files, or a simulated clinic."""

from typing import Any, NamedTuple

import pandas as pd

from qlib import network as networks
from qlib._core.errors import QlibError
from qlib._core.files import PathLike
from qlib.logs import read_log, read_steps
from qlib.network import Network
from qlib.network._description.network import as_network
from qlib.network._description.spelling import spelt

BUILT_IN = ("tandem", "bottleneck", "feedback")
"""The networks that can be given by name."""


class Example(NamedTuple):
    """A simulated log, with the other arguments of `analyse` that describe it."""

    log: pd.DataFrame
    network: Network
    services: pd.DataFrame
    observed: float
    windows: tuple[float, float]


def example(seed: int | None = 1) -> Example:
    """Fifteen simulated days at a clinic, in minutes, with half of the inner moves logged."""
    clinic = Network(
        {"reception": {}, "nurse": {"servers": 2}, "doctor": {}},
        entry="reception",
        routes={"reception": "nurse", "nurse": ["doctor", "exit"], "doctor": "exit"},
        service_rate={"reception": "desk"},
        classes=["routine", "urgent"],
        parameters=["desk"],
    )
    tasks, services = networks.simulate(
        clinic,
        arrival_rate=[0.07, 0.03],
        service_rate={"reception": 0.4, "nurse": [0.14, 0.1], "doctor": [0.08, 0.06]},
        routing_probability={("nurse", "routine", "exit"): 0.7, ("nurse", "urgent", "exit"): 0.2},
        duration=480,
        runs=15,
        observed=0.5,
        seed=seed,
    )
    return Example(read_log(tasks), clinic, services, 0.5, (0, 480))


def described(network: Network | PathLike) -> Network:
    """A network, the one in its file, or the built-in one of that name."""
    return getattr(networks, str(network))() if network in BUILT_IN else as_network(network)


def read(
    data: pd.DataFrame | PathLike, network: Network | PathLike | None = None, **options: Any
) -> pd.DataFrame:
    """Read a log as steps if it is an event log that suits any `network`, and otherwise as tasks.

    The `options` are those of `read_log`.
    """
    if _is_event_log(data, options):
        steps = read_steps(data, **{key: options[key] for key in options.keys() - {"outcomes"}})
        stations = set(map(spelt, steps["station"].unique()))
        # A network with other stations than the activities is fitted from entries and exits.
        if network is None or stations & set(described(network)._layout.stations):
            return steps
    log = read_log(data, **options)
    if network is None:
        raise QlibError(
            "Say which network the log comes from, with the parameter network=FILE.toml. "
            "docs/network-files.md shows how to write that file. Only an event log needs none: "
            'if this is one, name its columns, as in columns="task:Case,station:Activity,end:Time".'
        )
    return log


def _is_event_log(data: pd.DataFrame | PathLike, options: dict[str, Any]) -> bool:
    """Whether the reader takes the rows for steps of cases, or can read them in no other way."""
    if getattr(data, "attrs", {}).get("shape") == "steps" or "station" in str(
        options.get("columns")
    ):
        return True
    try:
        return read_log(data, **options).attrs.get("row") in ("step", "event")
    except QlibError as as_tasks:
        try:
            read_steps(data, **{key: options[key] for key in options.keys() - {"outcomes"}})
        except QlibError:
            raise as_tasks from None
        return True
