"""`fit` and `log_likelihood`."""

from concurrent.futures import Executor
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from qlib._core import limits
from qlib._core.checks import finish
from qlib._core.diagnostics import LEAST_ESS
from qlib._core.errors import one_of, whole
from qlib._core.fit import Fit, labelled
from qlib._core.notes import Note
from qlib._inference.chains import Draws, run_chains
from qlib._time.windows import Hours, Periods
from qlib.modulated._events import History, head_count_term, read_history
from qlib.modulated._parameters import checked
from qlib.modulated._prior import RATES, Prior, complete, hyperparameters
from qlib.modulated._sampler.chain import METHODS, GibbsChain
from qlib.modulated._sampler.filter import ABANDONMENT, ARRIVAL, forward, workspace
from qlib.modulated._sampler.totals import totals


def fit(
    log: Any,
    states: int = 2,
    *,
    servers: int | None = None,
    hours: Hours | None = None,
    windows: Periods | None = None,
    unit: str = "min",
    prior: Prior | None = None,
    method: str = "auto",
    draws: int | None = None,
    chains: int = 4,
    seed: int | None = None,
    progress: bool = True,
    executor: Executor | None = None,
) -> Fit:
    """The posterior of a queue whose rates follow a hidden Markov environment.

    Args:
        log: A table from `qlib.read_log`, one built by hand, or a path.
        states: The number of hidden states, K.
        servers: Needed only when the log has no answer times.
        hours: Opening hours such as ("07:00", "24:00"). Days with no arrival count as closed.
        windows: Periods of observation, as (opens, closes) pairs. With neither these nor `hours`,
            the log is cut at its long silences.
        unit: Rates are per this unit when the log has dates.
        method: "auto"; "gibbs" for the paper's three stages alone, with an exact bridge; or
            "printed" for its bridge as printed, which is wrong and is here to be studied.
        draws: Per chain. None runs until the chains have converged, up to 16,000.

    Returns:
        A fit of `arrival_rate` (λ), `service_rate` (μ), `abandonment_rate` (θ) and `switch_rate`
        (the paper's ρ) by `state`, numbered from 1 by rising arrival rate, and of
        `switch_probability` (P) by `state` and `next_state`.
    """
    states = whole("states", states, most=limits.STATES)
    method = one_of("method", method, METHODS)
    history = read_history(log, servers, hours, windows, unit, spread_ties=True)
    prior = complete(prior, history.events)
    run = run_chains(
        partial(GibbsChain, history.events, states, hyperparameters(prior), method),
        draws=draws,
        chains=chains,
        seed=seed,
        progress=progress,
        executor=executor,
        label=f"{states} state(s)",
        watch=("rates", "generator"),
        ess=LEAST_ESS + 50,
        first=500,
    )
    info = {
        "method": method,
        "seed": run.seed,
        "clock": history.clock.to_json(),
        "tick": history.tick,
        "prior": asdict(prior) | {name: tuple(getattr(prior, name)) for name in RATES},
    }
    result = Fit(
        "modulated",
        _posterior(run.draws, history.clock.word),
        data=history.to_dataset(),
        sample_stats=_sample_stats(run.draws, history),
        info=info,
        notes=(*history.notes, *_cautions(run.draws, history, method)),
    )
    return finish(result)


def log_likelihood(
    log: Any,
    arrival_rate: Any,
    service_rate: Any,
    abandonment_rate: Any,
    servers: int | None = None,
    generator: Any = None,
    *,
    hours: Hours | None = None,
    windows: Periods | None = None,
    unit: str = "min",
) -> float:
    """The log density of the log's events with the hidden path summed out (equation 18).

    Rates and `generator` are as for `steady_state`; the rest is as for `fit`. Every state is
    equally likely when a period of observation opens. Tied stamps are taken as they stand.
    """
    rates, generator = checked(arrival_rate, service_rate, abandonment_rate, generator)
    events = read_history(log, servers, hours, windows, unit).events
    room = workspace(events, len(generator))
    return forward(events, rates, generator, room) + head_count_term(events)


def parameters_of(draws: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Rates (..., 3, states) and generators (..., states, states) from a fit's draws."""
    rates = np.stack([draws[name].to_numpy() for name in RATES[:3]], axis=-2)
    moves = np.nan_to_num(draws["switch_probability"].to_numpy()) - np.eye(rates.shape[-1])
    return rates, draws["switch_rate"].to_numpy()[..., None] * moves


def _labels(draws: Draws) -> dict[str, np.ndarray]:
    return dict.fromkeys(("state", "next_state"), np.arange(1, draws["rates"].shape[-1] + 1))


def _posterior(draws: Draws, unit: str) -> xr.Dataset:
    generator = draws["generator"]
    leave = np.abs(np.diagonal(generator, axis1=2, axis2=3))
    with np.errstate(invalid="ignore"):
        moves = np.where(np.eye(leave.shape[-1]), np.nan, generator / leave[..., None])
    values = dict(zip(RATES, [*np.moveaxis(draws["rates"], 2, 0), leave], strict=True))
    return labelled(
        # With two states the next one is certain, and rounding must not make it look random.
        values | {"switch_probability": moves if leave.shape[-1] > 2 else moves.round()},
        dict.fromkeys(RATES, ("state",)) | {"switch_probability": ("state", "next_state")},
        _labels(draws),
        dict.fromkeys(RATES, f"per {unit}"),
    )


def _sample_stats(draws: Draws, history: History) -> xr.Dataset:
    dims = {
        "counts": ("kind", "state"),
        "exposure": ("kind", "state"),
        "switches": ("state", "next_state"),
    }
    values = {name: draws[name] for name in dims}
    values["log_likelihood"] = draws["log_likelihood"] + head_count_term(history.events)
    return labelled(values, dims, _labels(draws) | {"kind": ["arrival", "service", "abandonment"]})


def _cautions(draws: Draws, history: History, method: str) -> list[Note]:
    counts, exposure = totals(history.events)
    notes = []
    if method == "printed":
        text = "This fit used the bridge as printed, so it is not the true posterior."
        notes.append(Note(text, "printed_method", "misfit"))
    if exposure[ABANDONMENT] == 0:
        text = "Nobody waited, so the abandonment rate shown is only its prior."
        notes.append(Note(text, "unidentified"))
    elif counts[ABANDONMENT] == 0:
        text = "Nobody abandoned, so the log only bounds the abandonment rate from above."
        notes.append(Note(text, "unidentified"))
    rates = draws["rates"]
    if rates.shape[-1] > 1:
        if np.quantile(draws["counts"][:, :, ARRIVAL].min(axis=-1), 0.25) < 5:
            text = (
                "At least one state is hardly ever visited, so its rates are mostly the prior's. "
                "The log may have fewer states than this."
            )
            notes.append(Note(text, "empty_state"))
        steps = np.diff(rates[:, :, ARRIVAL])
        if (steps.mean(axis=(0, 1)) < 2 * steps.std(axis=(0, 1))).any():
            text = (
                "Two states have much the same arrival rate, so their labels can swap from draw "
                "to draw and their other rates are blurred together. Predictions are unaffected."
            )
            notes.append(Note(text, "label_switching"))
    return notes
