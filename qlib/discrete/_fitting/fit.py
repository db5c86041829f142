"""From a history and a prior to a `Fit`."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from qlib._core import limits
from qlib._core.checks import finish
from qlib._core.errors import QlibError, one_of, positive, whole
from qlib._core.fit import Fit, labelled, with_notes
from qlib._core.notes import Note, warn
from qlib._inference.chains import Chain, Draws, run_chains
from qlib._time.windows import Hours, Periods
from qlib.discrete._checks.check import check as check_fit
from qlib.discrete._data.grid import length_in_words
from qlib.discrete._data.history import History, to_dataset
from qlib.discrete._data.slotting import from_log
from qlib.discrete._fitting.likelihood import tally_of
from qlib.discrete._fitting.ordered import Tally, Target
from qlib.discrete._fitting.priors import OrderedPrior, Prior, conjugate_laws
from qlib.discrete._fitting.samplers import (
    ORDERED_METHODS,
    ConjugateChain,
    OrderedChain,
    Pair,
    conjugate_update,
)
from qlib.discrete._steady.queue import TIMINGS

_Plan = tuple[Callable[[np.random.Generator], Chain], dict[str, Any]]

_COARSE_BELOW = 3
_UNITS = {
    "arrival_rate": "per slot",
    "service_prob": "per busy slot",
    "offered_load": "busy servers",
    "load": "share of capacity",
}


def fit(
    log: Any,
    slot: Any = None,
    servers: int | None = None,
    arrivals: str | None = None,
    *,
    prior: Prior | OrderedPrior | None = None,
    method: str = "auto",
    timing: str | None = None,
    capacity: int | None = None,
    handling_time: Any = None,
    rounding: str = "difference",
    hours: Hours | None = None,
    windows: Periods | None = None,
    unit: str = "min",
    draws: int | None = None,
    chains: int = 4,
    seed: int | None = None,
    progress: bool = True,
    executor: Executor | None = None,
    check: bool = True,
) -> Fit:
    """The posterior of a queue in slots.

    It holds `arrival_rate` (λ, per slot), `service_prob` (μ), `offered_load` (λ / μ, the servers
    kept busy) and, when `servers` is given, `load` (ρ). Without service data it holds λ alone.

    Args:
        log: A log, or a `History` from `from_times`, `from_sequences` or `from_counts`.
        slot, rounding, hours, windows, unit: How to cut a log into slots; see `from_log`.
        servers: c. Only the load and the ordered prior need it.
        arrivals: "poisson" (the default for logs and counts) or "bernoulli" (for the others).
        prior: A `Prior` (the default) or an `OrderedPrior`.
        method: For the ordered prior, "slice" (the default), "gibbs" or "rejection".
        timing, capacity: As for `steady_state`; `predict` and the decisions use them.
        handling_time: A mean service time to take as known, for data that hold none.
        check: Whether to run `check`, and add its findings to the notes.
    """
    if isinstance(log, History):
        history = _as_it_is(log, timing, slot, hours, windows, rounding)
    else:
        if isinstance(log, list | tuple | np.ndarray):
            raise QlibError(
                "A bare list could be counts or times. Say which: pass it through "
                "qlib.discrete.from_counts, from_times or from_sequences."
            )
        options: dict[str, Any] = {
            "rounding": rounding,
            "hours": hours,
            "windows": windows,
            "unit": unit,
        }
        history = from_log(
            log, slot, timing=timing or "late", handling_time=handling_time, **options
        )
    tally = tally_of(history, arrivals)
    settings = _settings(history, tally, servers, capacity)
    known = _known_prob(history, handling_time)
    if isinstance(prior, OrderedPrior):
        make_chain, info = _ordered_plan(tally, prior, method, settings["servers"], known)
    else:
        make_chain, info = _conjugate_plan(tally, prior, method, known)
    run = run_chains(
        make_chain, draws=draws, chains=chains, seed=seed, progress=progress, executor=executor,
        label="slots", ess=2000,
    )  # fmt: skip
    posterior = _posterior(run.draws, settings["servers"])
    result = Fit(
        "discrete", posterior, to_dataset(history), info={**info, **settings, "seed": run.seed}
    )
    notes = [*history.notes, *_cautions(result, history, tally)]
    return finish(with_notes(result, notes), check_fit if check else None)


def _as_it_is(
    history: History, timing: str | None, slot: Any, hours: Any, windows: Any, rounding: str
) -> History:
    if any(option is not None for option in (slot, hours, windows)) or rounding != "difference":
        raise QlibError(
            "This history is in slots already, so leave out slot, rounding, hours and windows."
        )
    if timing is not None and history.timing not in (None, one_of("timing", timing, TIMINGS)):
        raise QlibError(
            f"This history was counted with {history.timing} arrivals. "
            f"Make it again with timing={timing!r}."
        )
    return dataclasses.replace(history, timing=history.timing or timing)


def _settings(history: History, tally: Tally, servers: Any, capacity: Any) -> dict[str, Any]:
    servers = None if servers is None else whole("servers", servers, most=limits.SERVERS)
    return {
        "arrivals": "poisson" if tally.poisson else "bernoulli",
        "timing": history.timing or "late",
        "servers": servers,
        "capacity": None if capacity is None else whole("capacity", capacity, least=servers or 1),
        "clock": history.clock.to_json(),
        **{name: getattr(history, name) for name in ("slot", "span", "completions", "busy_slots")},
    }


def _known_prob(history: History, handling_time: Any) -> float | None:
    if handling_time is None:
        return None
    if history.completions:
        raise QlibError("These data hold service times, so leave out handling_time.")
    mean = positive("handling_time", history.clock.duration("handling_time", handling_time))
    if mean < history.slot:
        raise QlibError("A service takes at least one slot. Use a slot shorter than handling_time.")
    return history.slot / mean


def _conjugate_plan(tally: Tally, prior: Any, method: str, known: float | None) -> _Plan:
    prior = Prior() if prior is None else prior
    if not isinstance(prior, Prior):
        raise QlibError(
            f"prior must be a Prior or an OrderedPrior of qlib.discrete, not {prior!r}."
        )
    if one_of("method", method, ("auto", "conjugate", *ORDERED_METHODS)) in ORDERED_METHODS:
        raise QlibError(f"method={method!r} is for prior=OrderedPrior(). Give that, or no method.")
    if known and prior.service_prob:
        raise QlibError("Give either handling_time or a prior for service, not both.")
    arrival_prior, service_prior = conjugate_laws(prior, tally.poisson)
    arrival, learnt = conjugate_update(tally, arrival_prior, service_prior)
    informed = tally.completions or tally.continuations or prior.service_prob
    service: Pair | float | None = known or (learnt if informed else None)
    info = {
        "method": "conjugate",
        "prior": {"arrival": list(arrival_prior), "service": list(service_prior)},
        "posterior": {
            "arrival": list(arrival),
            "service": list(service) if isinstance(service, tuple) else service,
        },
    }
    return partial(ConjugateChain, arrival, service, tally.poisson), info


def _ordered_plan(
    tally: Tally, prior: OrderedPrior, method: str, servers: int | None, known: float | None
) -> _Plan:
    method = one_of("method", method, ("auto", *ORDERED_METHODS)).replace("auto", "slice")
    if servers is None:
        raise QlibError("The ordered prior holds λ below c μ, so it needs `servers`.")
    if known:
        raise QlibError("The ordered prior is a prior for service too, so leave out handling_time.")
    target = Target(tally, float(servers), *prior.concentrations)
    if method == "gibbs" and target.spare_weight != 1:
        raise QlibError(
            "The conditionals are truncated betas only if strength times the second share is 1, "
            f'as in the uniform prior; here it is {target.spare_weight:g}. Use method="auto".'
        )
    info = {"method": method, "prior": {"concentrations": list(prior.concentrations)}}
    return partial(OrderedChain, target, method), info


def _posterior(draws: Draws, servers: int | None) -> xr.Dataset:
    if "service_prob" in draws:
        draws = {**draws, "offered_load": draws["arrival_rate"] / draws["service_prob"]}
        if servers:
            draws["load"] = draws["offered_load"] / servers
    return labelled(draws, units=_UNITS)


def _cautions(result: Fit, history: History, tally: Tally) -> list[Note]:
    if "service_prob" not in result.posterior:
        return [
            Note(
                "These data say nothing of service, so only the arrival rate is estimated. For the "
                "load, waits and servers, give handling_time or add service or handling times.",
                "no_service",
            )
        ]
    notes = []
    if history.completions < 10 and result["service_prob"].std() > 1e-12:
        notes.append(
            Note(
                f"Only {history.completions} service(s) were seen to end, so the service "
                "probability, and all that follows from it, rests largely on the prior.",
                "few_services",
            )
        )
    if history.rounded and history.busy_slots < _COARSE_BELOW * history.completions:
        notes += _coarseness(history)
    servers = result.info["servers"]
    if servers is None or result.info["capacity"]:
        return notes
    if result.info["method"] == "conjugate":
        unstable = float((result["load"] >= 1).mean())
        if unstable:
            notes.append(
                Note(
                    f"With {servers:,} server(s), {unstable:.1%} of the draws are unstable: work "
                    "arrives at least as fast as it can be done, and the queue grows without end.",
                    "unstable",
                )
            )
    elif history.completions:
        load = (
            history.customers / history.slots * history.busy_slots / history.completions / servers
        )
        if load >= 1:
            notes.append(
                Note(
                    f"The data alone put the load at {load:.3g}. Only the ordered prior holds it "
                    "below 1, so fit with the default prior too before trusting that the queue is "
                    "stable.",
                    "prior_conflict",
                )
            )
    return notes


def _coarseness(history: History) -> list[Note]:
    mean = history.busy_slots / history.completions
    note = Note(
        f"A slot of {length_in_words(history.slot, history.clock)} is coarse beside the mean "
        f"service of {mean:.3g} slots, so waits are rough"
        + (" and the load is overstated, as no service can be under one slot" if mean < 1 else "")
        + ". Use a shorter slot, ideally a fifth of a service or less.",
        "coarse_slot",
    )
    warn(note)
    return [note]
