"""`fit`, by the exact likelihood or by the paper's sampler."""

from concurrent.futures import Executor
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from qlib._core.checks import finish
from qlib._core.errors import QlibError, one_of
from qlib._core.fit import Fit, labelled
from qlib._core.notes import Note, warn
from qlib._core.tasks import resolve_seed
from qlib._inference.chains import run_chains
from qlib._queueing.laws import CODES, named
from qlib._time.windows import Hours, Periods
from qlib.mg1._cautions import notes_for, refuse_impossible, warnings_for
from qlib.mg1._exact.posterior import CHEAP, LONG, Posterior
from qlib.mg1._gaps import Record, read_record, unrounded
from qlib.mg1._paper.scheme import UPDATES, PaperChain, Scheme
from qlib.mg1._prior import Marginal, Prior, resolve

_TIMES = ("service_mean", "service_min", "service_max", "service_scale")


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
) -> Fit:
    """The posterior of a single-server queue with Poisson arrivals, from its departures alone.

    Args:
        log: Departure times (a table, a path or a column of dates); the gaps between departures;
            or a list of arrays of gaps, one per observation period.
        service: "uniform", "exponential", "gamma", "lognormal" or "weibull".
        prior: A `Prior`; by default a weak one on the data's own time scale.
        method: "auto" or "exact" sums the arrival times out. "paper" is Shestopaloff and Neal's
            full scheme, tuned in warm-up, and a `Scheme` is their sampler with given settings.
        start: How many were present as each period's first gap began: "empty", "unknown" or a
            number. By default "empty" for gaps, as in the paper, and "unknown" for a log.
        resolution: The step that times were rounded to, or 0; by default it is detected.
        hours: A log's opening hours, such as "09:00-17:00".
        windows: A log's observation periods, as (opens, closes) pairs.
        unit: The unit of rates and times, for dates.
        draws: Per chain; None runs until the chains have converged.

    Returns:
        Draws of arrival_rate (θ3), service_mean and load; for uniform service, service_min (θ1)
        and service_max (θ2); for gamma, lognormal and Weibull, scipy's service_shape and
        service_scale, and service_cv.
    """
    record = read_record(log, start, unit=unit, hours=hours, windows=windows)
    record = unrounded(record, resolution)
    priors, unused = resolve(prior, one_of("service", service, CODES), record.gaps.mean())
    refuse_impossible(record, priors)
    running = {"draws": draws, "chains": chains, "progress": progress, "executor": executor}
    running["seed"] = resolve_seed(seed)
    if (
        isinstance(method, Scheme)
        or one_of("method", method, ("auto", "exact", "paper")) == "paper"
    ):
        result = _by_paper(record, service, priors, method, running)
    else:
        result = by_likelihood(record, service, priors, running)
    doubts = warnings_for(result, priors)
    if unused:
        text = f"The prior on {' and '.join(unused)} does not apply to {service} service."
        doubts.append(Note(text, "unused_prior"))
    for doubt in doubts:
        warn(doubt)
    notes = notes_for(result, np.random.default_rng(result.info["seed"]))
    return finish(replace(result, notes=(*record.notes, *doubts, *notes)))


def by_likelihood(
    record: Record, service: str, priors: dict[str, Marginal], running: dict[str, Any]
) -> Fit:
    """A bare fit by Metropolis on the exact likelihood; `run_chains` takes `running`."""
    posterior, count = Posterior(record, service, priors), len(record.gaps)
    first, ess = (1000, 1500) if count <= CHEAP else (500, 1000) if count <= LONG else (300, 600)
    run = run_chains(
        posterior.chains(),
        label="departures",
        watch=list(named(service, 1.0, 1.0, 1.0)),
        ess=ess,
        first=first,
        **running,
    )
    stats = labelled({"log_likelihood": run.draws.pop("log_likelihood")})
    info = {"method": "exact", "seed": run.seed, "cuts": list(posterior.cuts)}
    result = _assemble(record, service, priors, run.draws, info)
    return replace(result, sample_stats=stats)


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
    return _assemble(record, service, priors, run.draws, info)


def _assemble(
    record: Record,
    service: str,
    priors: dict[str, Marginal],
    draws: dict[str, np.ndarray],
    info: dict[str, Any],
) -> Fit:
    word = record.clock.word
    units = {"arrival_rate": f"per {word}", **dict.fromkeys(_TIMES, f"{word}s")}
    period = np.repeat(np.arange(len(record.periods)), [len(part) for part in record.periods])
    data = {
        "gap": ("customer", record.gaps),
        "period": ("customer", period),
        "origin": ("periods", record.origins),
    }
    settings = {
        "service": service,
        "start": record.start,
        "resolution": record.resolution,
        "clock": record.clock.to_json(),
        "prior": {name: str(prior) for name, prior in priors.items()},
        "prior_laws": {name: prior.to_json() for name, prior in priors.items()},
    }
    return Fit("mg1", labelled(draws, units=units), xr.Dataset(data), info={**info, **settings})
