"""Trials for `qlib.calibration`: each sampler, and a wrong one."""

from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from qlib.network._data.records import read_records
from qlib.network._description.network import Network
from qlib.network._description.values import fixed_values
from qlib.network._fitting.chain import NetworkChain, Posterior
from qlib.network._fitting.engines import Auxiliary, Exact
from qlib.network._fitting.model import Model
from qlib.network._fitting.prior import JointPrior
from qlib.network._simulation.simulate import poisson_arrivals, simulate_log
from qlib.network._steps.posterior import ConjugateChain, count_unknowns
from qlib.network._steps.servers import work
from qlib.network._steps.table import Steps, read_step_records

_DRAWS = 50


@cache
def _clinic(unlimited: bool = False) -> Network:
    """Feedback, switching, processor sharing, an unknown route, and an ordering."""
    stations = {"desk": {}, "doctor": {"discipline": "ps"}}
    return Network(
        {name: {"discipline": "infinite"} for name in stations} if unlimited else stations,
        entry="desk",
        routes={"desk": {"exit": {"weight": 3}, "doctor": {"weight": 3}}, "doctor": "desk as seen"},
        service_rate={"desk": "desk", "doctor": "doctor"},
        arrival_rate=0.8,
        classes={"new": {}, "seen": {"arrival_rate": 0, "routes": {"desk": "exit"}}},
        parameters={"desk": {"shape": 6, "rate": 2}, "doctor": {"shape": 4, "rate": 3}},
        order=[["doctor", "desk"]],
    )


def _from_prior(prior: JointPrior, rng: np.random.Generator) -> np.ndarray:
    while True:
        values = rng.gamma(prior.shape, 1 / np.where(prior.is_rate, prior.rate, 1))
        values[~prior.is_rate] /= values[~prior.is_rate].sum()
        if prior.allows(values):
            return values


def _trial(
    exact_share: float,
    thin: int,
    rng: np.random.Generator,
    *,
    observed: float = 0.5,
    penalise: bool = True,
    unlimited: bool = False,
) -> dict[str, tuple[float, Any]]:
    layout = _clinic(unlimited)._layout
    prior, theta = JointPrior(layout, ("service rate", "probability"), 1.0), fixed_values(layout)
    theta[prior.index] = _from_prior(prior, rng)
    arrivals = poisson_arrivals(layout, theta, rng, 3, runs=5)
    # One run stops at its last arrival, so that tasks still inside are part of the trial.
    arrivals.stop[0] = np.nextafter(arrivals.time[2], np.inf)
    tasks, services = simulate_log(layout, theta, arrivals, observed, rng)
    model = Model.of(layout, read_records(tasks, layout, services, observed))
    pieces = np.arange(len(model.line.pieces))
    whole = Exact(model, pieces, 1000)
    if not penalise:
        model = replace(model, rules=model.rules._replace(unseen=1.0))
    exact, rest = np.split(pieces, [int(exact_share * len(pieces))])
    auxiliary = Auxiliary(model, rest, 0.3, 2.0, 1000) if len(rest) else None
    chain = NetworkChain(Posterior(Exact(model, exact, 1000)), auxiliary, rng, burn_in=30)
    chain.warm_up()
    draws = chain.advance(thin * _DRAWS)["theta"][::thin]
    names = ("desk rate", "chance of exit", "chance of doctor", "doctor rate")
    found = {
        name: (theta[index], draws[:, index])
        for name, index in zip(names, prior.index, strict=True)
    }
    del found["chance of doctor"]
    values = whole.log_likelihood(np.vstack([theta, draws]))
    return {**found, "log likelihood": (values[0], values[1:])}


@cache
def _workshop() -> Network:
    """A loop through two servers, behind a gate whose completions show when each task came."""
    return Network(
        {"gate": {"discipline": "infinite"}, "bench": {"servers": 2}},
        entry="gate",
        routes={"gate": "bench", "bench": {"exit": {"weight": 4}, "bench": {"weight": 2}}},
        service_rate={"gate": 1.0, "bench": {"shape": 5, "rate": 4}},
        arrival_rate=1.5,
    )


def _steps_trial(rng: np.random.Generator) -> dict[str, tuple[float, Any]]:
    """An event log of completions alone."""
    layout = _workshop()._layout
    prior, theta = JointPrior(layout, ("service rate", "probability"), 1.0), fixed_values(layout)
    theta[prior.index] = _from_prior(prior, rng)
    tasks, moves = simulate_log(layout, theta, poisson_arrivals(layout, theta, rng, 8), 1.0, rng)
    steps = pd.concat([moves.rename(columns={"time": "end"}), tasks.assign(station="bench")])
    records, _ = read_step_records(steps.assign(start=np.nan), "min", layout.stations, 2)
    by_station = map(Steps.of(records).at, range(2))
    works = list(map(work, by_station, layout.servers, layout.ordered))
    chain = ConjugateChain(fixed_values(layout), count_unknowns(layout, records, works), rng)
    draws = chain.advance(_DRAWS)["theta"]
    named = zip(("bench rate", "chance of exit"), prior.index, strict=False)
    return {name: (theta[index], draws[:, index]) for name, index in named}


TRIALS = {
    "exact": partial(_trial, 1.0, 3),
    "auxiliary": partial(_trial, 0.0, 5),
    "mixed": partial(_trial, 0.5, 3),
    "unlimited": partial(_trial, 1.0, 3, unlimited=True),
    "steps": _steps_trial,
}
WRONG = {"no_penalty": partial(_trial, 0.0, 2, observed=0.75, penalise=False)}
"""Leaves out the factor 1 - q for each move that the log did not record."""
