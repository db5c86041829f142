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
from qlib._core.errors import QlibError, one_of, whole
from qlib._core.fit import Fit
from qlib._core.notes import Note
from qlib._core.tasks import map_tasks, resolve_seed
from qlib._inference.chains import Draws, run_chains
from qlib._time.windows import Hours, Periods
from qlib.logs import as_log
from qlib.modulated import _check
from qlib.modulated._events import History, head_count_term, read_history
from qlib.modulated._grid.chain import GridChain, sweeps_per_draw
from qlib.modulated._grid.modes import find_modes
from qlib.modulated._grid.pilot import find_starts
from qlib.modulated._grid.segments import running_totals
from qlib.modulated._parameters import checked
from qlib.modulated._posterior import posterior, sample_stats
from qlib.modulated._prior import RATES, Prior, complete, hyperparameters
from qlib.modulated._profile import with_profile
from qlib.modulated._sampler.chain import GibbsChain
from qlib.modulated._sampler.filter import ABANDONMENT, ARRIVAL, forward, workspace
from qlib.modulated._sampler.lanes import Parameters, log_likelihoods
from qlib.modulated._sampler.totals import totals

_METHODS = ("auto", "gibbs", "printed")
_MOST_SWEEPS = 16_000
# Chains first stop to be judged after so many draws: sooner on a long log, where draws are dear.
_FIRST_DRAWS, _FIRST_DRAWS_IF_LONG, _EVENTS_OF_A_LONG_LOG = 500, 256, 30_000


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
    profile: bool | str = False,
    check: bool = True,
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
        draws: Per chain. None runs until the chains have converged, up to 16,000 sweeps.
        profile: Whether the arrival rate is a state's rate times a daily profile, so that states
            are surges and lulls, not times of day. "auto" fits one if the log shows one.
        check: Whether to run `check`, and add what it finds to the notes.

    Returns:
        A fit of `arrival_rate` (λ), `service_rate` (μ), `abandonment_rate` (θ) and `switch_rate`
        (the paper's ρ) by `state`, numbered from 1 by rising arrival rate, and of
        `switch_probability` (P) by `state` and `next_state`. A `profile`, by `cell`, has a mean of
        one over the observed time, so `arrival_rate` is that of an average time of day.
    """
    states = whole("states", states, most=limits.STATES)
    method = one_of("method", method, _METHODS)
    if profile not in (False, True, "auto"):
        raise QlibError(f'profile must be True, False or "auto", not {profile!r}.')
    if profile and method != "auto":
        raise QlibError('The paper\'s sampler has no daily profile. Use method="auto" with one.')
    log, seed = as_log(log), resolve_seed(seed)
    history, cells = read_history(log, servers, hours, windows, unit, spread_ties=True), None
    if profile:
        history, cells = with_profile(history, only_if_shown=profile == "auto")
    prior, where = complete(prior, history.events), {"progress": progress, "executor": executor}
    found, covariance = _sample(history, states, prior, method, draws, chains, seed, where)
    data, latent = history.to_dataset(), xr.Dataset()
    if cells is not None:
        data["week"] = ("weekday", "slot"), cells.week
        count = len(cells.names)
        latent["log_profile_covariance"] = ("cell", "other"), covariance[-count:, -count:]
    info = {
        "method": method,
        "seed": seed,
        "clock": history.clock.to_json(),
        "tick": history.tick,
        "unknown_waits": history.unknown_waits,
        "prior": asdict(prior) | {name: tuple(getattr(prior, name)) for name in RATES},
    }
    result = Fit(
        "modulated",
        posterior(found, cells, history.clock.word),
        data=data,
        latent=latent,
        sample_stats=sample_stats(found, cells),
        info=info,
        notes=(*history.notes, *_cautions(found, history, method)),
    )
    return finish(result, check=_check.check if check else None, log=log)


def _sample(
    history: History,
    states: int,
    prior: Prior,
    method: str,
    draws: int | None,
    chains: int,
    seed: int,
    where: dict[str, Any],
) -> tuple[Draws, np.ndarray]:
    """The draws with their log likelihoods, and the covariance at the best mode, if one is sought.

    `where` has the `progress` and the `executor`.
    """
    covariance = np.empty((0, 0))
    make_chain: Any = partial(GibbsChain, history.events, states, hyperparameters(prior), method)
    if method == "auto":
        table = running_totals(history.events, history.cell)
        rng = np.random.default_rng([seed, 1])  # a stream apart from the chains'
        problem, modes = find_modes(table, states, hyperparameters(prior), rng, **where)
        make_chain = partial(GridChain, problem, find_starts(problem, modes, draws, rng, **where))
        covariance = modes[0].covariance
    long = states > 1 and len(history.time) > _EVENTS_OF_A_LONG_LOG
    found = run_chains(
        make_chain,
        draws=draws,
        chains=chains,
        seed=seed,
        label=f"{states} state(s)",
        watch=("rates", "leave", "moves", "profile"),
        ess=LEAST_ESS + 50,
        most=_MOST_SWEEPS // (sweeps_per_draw(states) if method == "auto" else 1),
        first=_FIRST_DRAWS_IF_LONG if long else _FIRST_DRAWS,
        **where,
    ).draws
    by_chain = zip(found["rates"], found["generator"], found["profile"], strict=True)
    values = map_tasks(
        partial(log_likelihoods, history.events, history.cell),
        [Parameters(*chain) for chain in by_chain],
        label="likelihoods",
        **where,
    )
    found["log_likelihood"] = np.array(values) + head_count_term(history.events)
    return found, covariance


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
