"""Fitting a network to a log, its exact likelihood, and the evidence for it."""

import itertools
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from qlib._core.checks import finish
from qlib._core.errors import QlibError, whole
from qlib._core.files import PathLike
from qlib._core.fit import Estimate, Fit
from qlib._core.notes import warn
from qlib._core.tasks import generators, resolve_seed
from qlib._inference.chains import run_chains
from qlib._inference.evidence import bridge_sampling, comparison, fits_of_one_log, holds_fits
from qlib.logs import as_log
from qlib.network._answers.check import check as check_fit
from qlib.network._data.timeline import ImpossibleLog
from qlib.network._description.network import Network, as_network
from qlib.network._description.parameters import ARRIVAL
from qlib.network._description.rate_priors import Prior, as_prior, unused_notes
from qlib.network._description.values import assign, from_posterior, to_posterior
from qlib.network._fitting import cautions
from qlib.network._fitting.chain import NetworkChain, Posterior
from qlib.network._fitting.engines import MAX_STATES, Exact, engines
from qlib.network._fitting.model import Model, layout_of, records_of
from qlib.network._fitting.overtaking import allowing_overtakers, overtaking_notes


def fit(
    log: pd.DataFrame | PathLike,
    network: Network | PathLike,
    services: pd.DataFrame | PathLike | None = None,
    observed: float = 0.0,
    method: str = "auto",
    *,
    prior: Prior | None = None,
    windows: Any = None,
    max_states: int = MAX_STATES,
    p: float | None = None,
    omega: float = 2.0,
    overtaking: float = 0.05,
    unit: str = "min",
    check: bool = True,
    draws: int | None = None,
    chains: int = 4,
    seed: int | None = None,
    progress: bool = True,
    executor: Executor | None = None,
) -> Fit:
    """The posterior of a network's rates and routing, given when tasks entered and left it.

    Args:
        log: A table or file of task, class, arrival, end [, run]. Each run starts empty, and a
            task with no `end` was still inside when its run ended.
        services: Logged moves between stations: task, station, time [, run], where `station` is
            the one that the task left.
        observed: The chance that such a move was logged: the paper's q.
        method: "exact" sums over the graph of states that fit the log, "auxiliary" is the paper's
            sampler, and "auto" is exact for each piece of the log whose graph fits `max_states`.
        prior: For the rates whose prior the network does not state.
        windows: When arrivals were watched for: one (start, end) pair for every run, or a table of
            run, start and end. By default, from each run's first arrival to its last event.
        max_states: The most states that the graph may have between two events.
        p: The auxiliary sampler's chance of pinning a move. By default it is tuned for each piece
            of the log during warm-up.
        omega: Its dominating rate Ω, as a multiple of the largest total service rate.
        overtaking: The largest share of the tasks, rounded up, that may break the order of a queue
            in a way that the network cannot. They are named in a note and taken out of the queues.
            With more of them, or with 0, the log is refused.
        check: Whether to add the notes of `check`.
        draws: For each chain. By default the chains run until they have converged.

    Returns:
        A fit with `service_rate` (station, task_class), `arrival_rate` (task_class) and, where
        they are unknown, `routing_probability` (station, task_class, to) and `entry_probability`
        (station, task_class). `info["method"]` is "exact", "auxiliary" or "mixed".
    """
    network, seed, prior = as_network(network), resolve_seed(seed), as_prior(prior)
    log = as_log(log)
    model = Model.read(log, network, services, observed, windows, unit, prior)
    divide = partial(engines, method=method, max_states=max_states, p=p, omega=omega)
    exact, auxiliary = allowing_overtakers(model, divide, overtaking, max_states)
    overtakers, model = overtaking_notes(model.records, exact.model.records), exact.model
    swaps = cautions.swap_notes(model, np.random.default_rng(0))
    crowded = cautions.crowd_notes(model, auxiliary, method)
    for note in crowded:
        warn(note)
    run = run_chains(
        partial(NetworkChain, Posterior(exact), auxiliary),
        draws=draws,
        chains=chains,
        seed=seed,
        progress=progress,
        executor=executor,
        label="network",
        first=600,
        # A crowded network that has not mixed by then would take hours, and no length of chain
        # would mend a symmetry.
        most=1200 if crowded else 2000 if swaps else 16_000,
    )
    theta = run.draws["theta"]
    pooled = theta.reshape(-1, theta.shape[-1])
    doubts = swaps or cautions.vague_notes(model, pooled)
    doubts = [*doubts, *cautions.prior_notes(model, pooled)]
    doubts += [*unused_notes(model.layout, prior), *overtakers]
    for doubt in doubts:
        if doubt.severity != "misfit":  # `finish` warns of those
            warn(doubt)
    records = model.records
    notes = [*doubts, *crowded, *records.notes, *cautions.stamp_notes(model, pooled)]
    notes += cautions.window_notes(model) + cautions.engine_notes(run.chains, method)
    info = {
        "method": "exact" if not auxiliary else "mixed" if exact.graphs else "auxiliary",
        "seed": seed,
        "clock": records.clock.to_json(),
        "network": network.to_dict(),
        "prior": prior.to_json(),
        "observed": records.observed,
        "resolution": records.resolution,
        "pieces": {
            "exact": len(exact.pieces),
            "auxiliary": len(model.line.pieces) - len(exact.pieces),
        },
        "states": exact.states,
        "max_states": max_states,
        "p": p,
        "omega": omega,
    }
    posterior = to_posterior(model.layout, theta, records.clock.word)
    result = Fit("network", posterior, records.data, info=info, notes=tuple(notes))
    return finish(result, check_fit if check else None, log)


def log_likelihood(
    log: pd.DataFrame | PathLike,
    network: Network | PathLike,
    services: pd.DataFrame | PathLike | None = None,
    observed: float = 0.0,
    *,
    service_rate: Any = None,
    routing_probability: Any = None,
    entry_probability: Any = None,
    arrival_rate: Any = None,
    windows: Any = None,
    max_states: int = MAX_STATES,
    unit: str = "min",
) -> float:
    """The exact log density of the exits and logged services, given the arrivals.

    Values are written as for `simulate`. With `arrival_rate`, the arrivals' density is added.
    """
    model = Model.read(log, network, services, observed, windows, unit)
    given = {
        "service_rate": service_rate,
        "routing_probability": routing_probability,
        "entry_probability": entry_probability,
        "arrival_rate": arrival_rate,
    }
    theta = assign(model.layout, given, optional=ARRIVAL if arrival_rate is None else "")
    exact = Exact.whole(model, whole("max_states", max_states, most=2_000_000))
    total = exact.log_likelihood(theta[None])[0] + model.log_constant
    if arrival_rate is not None:
        (counts, watched), arrival = model.arrivals, model.layout.arrival
        rates = theta[arrival] * (arrival >= 0)
        total += np.sum(special.xlogy(counts, rates) - rates * watched)
    return float(total)


def log_evidence(fit: Fit, *, seed: int | None = None) -> Estimate:
    """The log density of the exits and services given the arrivals, with the unknowns averaged out.

    It comes from bridge sampling on the exact likelihood, so the whole graph must fit the budget.
    """
    model = Model.behind(fit)
    posterior = Posterior(Exact.whole(model, fit.info["max_states"]))
    if not len(model.prior.index):
        exact = posterior.exact.log_likelihood(posterior.fixed[None])[0]
        return Estimate(float(exact + model.log_constant), 0.0)
    (rng,) = generators(fit.info["seed"] + 1 if seed is None else seed, 1)
    values = from_posterior(model.layout, fit.posterior)[..., model.prior.index]
    bridge = bridge_sampling(posterior.log_density, posterior.coordinates.to_points(values), rng)
    mass = model.prior.log_mass(rng)
    error = float(np.hypot(bridge.error, mass.error))
    return Estimate(bridge.value + model.log_constant - mass.value, error)


def compare(
    log: pd.DataFrame | PathLike | Sequence[Fit] | Mapping[Any, Fit],
    networks: Mapping[Any, Network | PathLike] | None = None,
    services: pd.DataFrame | PathLike | None = None,
    observed: float = 0.0,
    **options: Any,
) -> pd.DataFrame:
    """The log evidence, its error and the probability of each network.

    A network that cannot produce the log has a log evidence of minus infinity.

    Args:
        log: A log, which is fitted with each of the named `networks` and with `options` as for
            `fit`; or a list or dict of finished fits of one log, whose only option is `seed`.
    """
    if holds_fits(log):
        if networks is not None or services is not None or observed or set(options) - {"seed"}:
            raise QlibError("Finished fits are compared as they are. Give only `seed`.")
        places, seed = itertools.count(), options.get("seed")
        fits = fits_of_one_log(log, "network", lambda _: next(places), _explained)
        evidence = {name: log_evidence(one, seed=seed) for name, one in fits.items()}
        return comparison(evidence, "network")
    if not isinstance(networks, Mapping) or not networks:
        raise QlibError('Name the networks, as in {"tandem": tandem(), "feedback": feedback()}.')
    # Every network must explain the same tasks, so none may be excused from its queues.
    options = {"check": False, **options, "overtaking": 0}
    found, refusals = {}, []
    for name, network in networks.items():
        try:
            fitted = fit(cast(Any, log), network, services, observed, "exact", **options)
            found[name] = log_evidence(fitted)
        except ImpossibleLog as error:
            found[name] = Estimate(-np.inf, 0.0)
            refusals.append(error)
    if len(refusals) == len(networks):
        raise refusals[0]
    return comparison(found, "network")


def _explained(fit: Fit) -> xr.Dataset:
    """All that a fit's evidence is the density of, free of its network's order of labels."""
    records, stations = records_of(fit), np.array(layout_of(fit).stations)
    # Windows bear on the evidence only through when a run with tasks inside was cut short.
    cut_short = np.where(np.isnan(records["end"]), records.horizon[records["run_index"]], np.nan)
    return (
        records.data.drop_dims("run")
        .drop_vars("start", errors="ignore")
        .assign(
            treatment=("record", records.treatment),
            class_index=("record", pd.factorize(records["class_index"])[0]),
            station_index=("service", stations[records["station_index"]]),
            cut_short=("record", cut_short),
            observed=records.observed,
        )
    )
