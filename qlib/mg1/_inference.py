"""`fit`, by the exact likelihood or by the paper's sampler."""

import os
from concurrent.futures import Executor
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from qlib._core.checks import finish
from qlib._core.errors import QlibError, one_of
from qlib._core.fit import Fit
from qlib._core.notes import Note, warn
from qlib._core.tasks import resolve_seed
from qlib._inference.chains import run_chains
from qlib._queueing.laws import CODES
from qlib._time.windows import Hours, Periods
from qlib.logs import as_log
from qlib.mg1._cautions import notes_for, refuse_impossible, warnings_for
from qlib.mg1._checks.check import check as check_fit
from qlib.mg1._exact.posterior import Posterior
from qlib.mg1._families import weighed
from qlib.mg1._gaps import Record, read_record, unrounded
from qlib.mg1._paper.scheme import UPDATES, PaperChain, Scheme
from qlib.mg1._prior import Marginal, Prior, resolve
from qlib.mg1._sampling import assemble, by_likelihood


def fit(
    log: Any,
    service: str = "uniform",
    prior: Prior | None = None,
    method: str | Scheme = "auto",
    *,
    start: str | int | None = None,
    resolution: float | str | None = None,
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
    """The posterior of a single-server queue with Poisson arrivals, from its departures alone.

    Args:
        log: Departure times (a table, a path or a column of dates); the gaps between departures;
            or a list of arrays of gaps, one per observation period.
        service: "uniform", "exponential", "gamma", "lognormal", "weibull" or "loglogistic"; or
            "auto", which weighs all six by their evidence and suits real data best.
        prior: A `Prior`; by default a weak one on the data's own time scale.
        method: "auto" or "exact" sums the arrival times out. "paper" is Shestopaloff and Neal's
            full scheme, tuned in warm-up, and a `Scheme` is their sampler with given settings.
        start: How many were present as each period's first gap began: "empty", "unknown" or a
            number. By default "empty" for gaps, as in the paper, and "unknown" for a log
            or, with service="auto", for several arrays of gaps.
        resolution: The step that times were rounded to, or 0; by default it is detected.
        hours: A log's opening hours, such as "09:00-17:00".
        windows: A log's observation periods, as (opens, closes) pairs.
        unit: The unit of rates and times, for dates.
        draws: Per chain; None runs until the chains have converged.
        check: Whether to run `qlib.mg1.check`, and note and warn of any misfit.

    Returns:
        Draws of arrival_rate (θ3), service_mean and load; for uniform service, service_min (θ1)
        and service_max (θ2); for the last four families, scipy's service_shape and
        service_scale, and service_cv; for "auto", service_cv. With an unknown start and three or
        more periods, also opening_queue, the mean number present as a period begins.
    """
    one_of("service", service, [*CODES, "auto"])
    if isinstance(log, str | os.PathLike | pd.DataFrame):
        log = as_log(log)
    several_start = "unknown" if service == "auto" else "empty"
    record = read_record(
        log, start, unit=unit, hours=hours, windows=windows, several_start=several_start
    )
    record = unrounded(record, resolution)
    running = {"draws": draws, "chains": chains, "progress": progress, "executor": executor}
    running["seed"] = resolve_seed(seed)
    by_paper = (
        isinstance(method, Scheme)
        or one_of("method", method, ("auto", "exact", "paper")) == "paper"
    )
    if service != "auto":
        result = _one_family(record, service, prior, method if by_paper else None, running)
    elif by_paper:
        raise QlibError(
            'The paper\'s sampler needs uniform service. method="auto" has no such limit.'
        )
    else:
        result = weighed(record, prior, running)
    for doubt in result.notes:
        if doubt.severity != "info":
            warn(doubt)
    notes = notes_for(result, np.random.default_rng(result.info["seed"]))
    result = replace(result, notes=(*record.notes, *result.notes, *notes))
    return finish(result, check_fit if check else None, log=log)


def _one_family(
    record: Record,
    service: str,
    prior: Prior | None,
    paper_method: str | Scheme | None,
    running: dict[str, Any],
) -> Fit:
    """A bare fit, with a note for each sign that the input was not what the user meant."""
    priors, unused = resolve(prior, service, record.gaps.mean())
    refuse_impossible(record, priors)
    if paper_method is None:
        result = by_likelihood(record, service, priors, running)
    else:
        result = _by_paper(record, service, priors, paper_method, running)
    doubts = warnings_for(result, priors)
    if unused:
        text = f"The prior on {' and '.join(unused)} does not apply to {service} service."
        doubts.append(Note(text, "unused_prior"))
    return replace(result, notes=tuple(doubts))


def _by_paper(
    record: Record,
    service: str,
    priors: dict[str, Marginal],
    method: str | Scheme,
    running: dict[str, Any],
) -> Fit:
    needs = {
        "uniform service": service != "uniform",
        "a single observation period": len(record.periods) > 1,
        'a queue that starts empty (start="empty")': record.start != "empty",
        "priors left out or given as Uniform(low, high)": any(
            p.frozen is not None for p in priors.values()
        ),
    }
    if any(needs.values()):
        unmet = " and ".join(need for need, missing in needs.items() if missing)
        raise QlibError(f'The paper\'s sampler needs {unmet}. method="auto" has no such limit.')
    scheme = method if isinstance(method, Scheme) else None
    make = partial(PaperChain, record.gaps, priors, scheme)
    run = run_chains(make, label="departures", most=200_000 if scheme else 50_000, **running)
    accepted = np.mean([chain.acceptance for chain in run.chains], axis=0)
    info = {
        "method": "paper",
        "seed": run.seed,
        "cuts": list(Posterior(record, service, priors).cuts),
        "scheme": scheme and {k: np.asarray(v).tolist() for k, v in asdict(scheme).items()},
        "acceptance": dict(zip(UPDATES, accepted.tolist(), strict=True)),
    }
    return assemble(record, service, priors, run.draws, info)
