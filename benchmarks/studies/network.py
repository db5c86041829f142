"""How often a network's checks fail a true model, and how well servers are drafted.

Run as `python -m benchmarks.studies.network [LOGS]`. Every log is simulated.
"""

import sys
import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial

import numpy as np

from qlib import Fit, QlibWarning, network
from tests.network.event_logs import SERVERS, workshop

_TANDEM = network.Network([1, 2], entry=1, routes={1: 2, 2: "exit"})
_WARD = network.Network(
    {"ed": {"discipline": "infinite"}, "ward": {"discipline": "infinite"}},
    entry="ed",
    routes={"ed": ["ward", "exit"], "ward": "exit"},
)
_SHORT = {"draws": 200, "chains": 1, "progress": False}
_BUSY = ("weld", "cool", "inspect")


def _tandem(tasks: int, load: float, seed: int) -> Fit:
    rates = {"arrival_rate": load, "service_rate": [1, 2]}
    log = network.simulate(_TANDEM, **rates, customers=tasks, observed=0.5, seed=seed)
    return network.fit(log.tasks, _TANDEM, log.services, 0.5, seed=seed, **_SHORT)


def _shifts(seed: int) -> Fit:
    values = {"service_rate": [3.4, 0.6], "routing_probability": {(1, 1, "exit"): 0.3}}
    open_priors = {"service_rate": {1: "desk"}, "parameters": ["desk"]}
    net = network.Network(**network.feedback().to_dict() | open_priors)
    log = network.simulate(
        net, arrival_rate=0.4, **values, duration=8, runs=100, drain=False, seed=seed
    )
    return network.fit(log.tasks, net, windows=(0, 8), seed=seed, **_SHORT)


def _ward(seed: int) -> Fit:
    values = {"service_rate": [1 / 4, 1 / 190], "routing_probability": {("ed", 1, "ward"): 0.35}}
    log = network.simulate(_WARD, arrival_rate=6, **values, customers=200, seed=seed)
    return network.fit(log.tasks, _WARD, seed=seed, **_SHORT)


def _event_log(tasks: int, starts: bool, seed: int) -> Fit:
    steps = workshop(tasks, seed)
    return network.from_steps(steps if starts else steps.drop(columns="start"), seed, **_SHORT)


CASES: dict[str, Callable[[int], Fit]] = {
    "Tandem, 50 tasks, load 0.6": partial(_tandem, 50, 0.6),
    "Tandem, 400 tasks, load 0.85": partial(_tandem, 400, 0.85),
    "Feedback, 100 shifts cut short": _shifts,
    "Two unlimited stations, 200 tasks": _ward,
    "Event log, 100 tasks": partial(_event_log, 100, True),
    "Event log, 500 tasks": partial(_event_log, 500, True),
    "Completions alone, 100 tasks": partial(_event_log, 100, False),
    "Completions alone, 500 tasks": partial(_event_log, 500, False),
}


def _servers_right(fit: Fit) -> bool:
    stations = fit.info["network"]["stations"]
    return all(stations[name].get("servers", np.inf) == SERVERS[name] for name in _BUSY)


def main(logs: int) -> None:
    """Print a row for each kind of log."""
    warnings.simplefilter("ignore", QlibWarning)
    print("| Simulated log | Fits with a misfit | Their codes | Servers all right |")
    print("|---|---|---|---|")
    for name, make in CASES.items():
        fits = [make(seed) for seed in range(logs)]
        misfits = [{note.code for note in fit.notes if note.severity == "misfit"} for fit in fits]
        codes = Counter(code for found in misfits for code in found)
        listed = ", ".join(f"`{code}` {count}" for code, count in codes.most_common())
        right = f"{sum(map(_servers_right, fits))} of {logs}" if "drafted" in fits[0].info else ""
        print(f"| {name} | {sum(map(bool, misfits))} of {logs} | {listed} | {right} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100)
