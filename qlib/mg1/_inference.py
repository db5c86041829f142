"""`fit` and `compare`."""

import warnings
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qlib._core.errors import QlibError, QlibWarning, one_of
from qlib._core.fit import Estimate, Fit, finish, labelled
from qlib._core.tasks import map_tasks, resolve_seed
from qlib._inference.chains import run_chains
from qlib._inference.evidence import bridge_sampling, comparison
from qlib._queueing.laws import CODES, named
from qlib._time.windows import Hours, Periods
from qlib.mg1._cautions import notes_for, refuse_impossible, warnings_for
from qlib.mg1._exact.posterior import CHEAP, LONG, Posterior
from qlib.mg1._gaps import Record, read_record, unrounded
from qlib.mg1._paper.scheme import UPDATES, PaperChain, Scheme
from qlib.mg1._prior import Marginal, Prior, resolve

_TIMES = ("service_mean", "service_min", "service_max", "service_scale")


def fit(
    interdepartures: Any,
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
        interdepartures: The gaps between departures; a list of such arrays, one per observation
            period; or a log (a table, a path or a column of dates) with departure times.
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
    record = read_record(interdepartures, start, unit=unit, hours=hours, windows=windows)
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
        result = _by_likelihood(record, service, priors, running)[0]
    doubts = warnings_for(result, priors)
    if unused:
        doubts.append(f"The prior on {' and '.join(unused)} does not apply to {service} service.")
    for doubt in doubts:
        warnings.warn(doubt, QlibWarning, stacklevel=2)
    notes = notes_for(result, np.random.default_rng(result.info["seed"]))
    return finish(replace(result, notes=(*record.notes, *doubts, *notes)))


def compare(
    interdepartures: Any,
    services: Sequence[str] = tuple(CODES),
    prior: Prior | None = None,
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
) -> pd.DataFrame:
    """A table by service family of log_evidence, its Monte Carlo error, and probability.

    The arguments are those of `fit`. Each family takes from `prior` the entries that apply to it.
    """
    record = read_record(interdepartures, start, unit=unit, hours=hours, windows=windows)
    record = unrounded(record, resolution)
    listed = [services] if isinstance(services, str) else services
    names = list(dict.fromkeys(one_of("service", name, CODES) for name in listed))
    if not names:
        raise QlibError(f"Give at least one service family to compare: {', '.join(CODES)}.")
    for name in names:
        refuse_impossible(record, resolve(prior, name, record.gaps.mean())[0])
    task = partial(_evidence, record, prior, draws, chains, resolve_seed(seed))
    results = map_tasks(task, names, label="comparing", progress=progress, executor=executor)
    for name, (_, doubts) in zip(names, results, strict=True):
        for doubt in doubts:
            warnings.warn(f"For {name} service: {doubt}", QlibWarning, stacklevel=2)
    return comparison({n: found for n, (found, _) in zip(names, results, strict=True)}, "service")


def _evidence(
    record: Record, prior: Prior | None, draws: int | None, chains: int, seed: int, service: str
) -> tuple[Estimate, list[str]]:
    priors = resolve(prior, service, record.gaps.mean())[0]
    running = {"draws": draws, "chains": chains, "seed": seed, "progress": False, "executor": None}
    result, posterior, positions = _by_likelihood(record, service, priors, running)
    points = 2000 if len(record.gaps) <= CHEAP else 400
    evidence = bridge_sampling(posterior, positions, np.random.default_rng(seed), points)
    unmixed = [] if result.converged else ["The chains have not mixed. Raise `draws`."]
    return evidence, [*warnings_for(result, priors), *unmixed]


def _by_likelihood(
    record: Record, service: str, priors: dict[str, Marginal], running: dict[str, Any]
) -> tuple[Fit, Posterior, np.ndarray]:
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
    positions = run.draws.pop("position")
    stats = labelled({"log_likelihood": run.draws.pop("log_likelihood")})
    info = {"method": "exact", "seed": run.seed, "cuts": list(posterior.cuts)}
    result = _assemble(record, service, priors, run.draws, info)
    return replace(result, sample_stats=stats), posterior, positions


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
        "priors given as (low, high)": any(p.frozen is not None for p in priors.values()),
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
    }
    return Fit("mg1", labelled(draws, units=units), xr.Dataset(data), info={**info, **settings})
