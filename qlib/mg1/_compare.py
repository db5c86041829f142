"""Weighing service families, or finished fits, by their evidence."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

import pandas as pd

from qlib._core.errors import QlibError, one_of
from qlib._core.fit import Estimate, Fit, expect
from qlib._core.notes import Note, warn
from qlib._core.tasks import map_tasks, resolve_seed
from qlib._inference.evidence import comparison, fits_of_one_log, holds_fits
from qlib._queueing.laws import CODES
from qlib._time.windows import Hours, Periods
from qlib.mg1._cautions import refuse_impossible, warnings_for
from qlib.mg1._families import family_table, overall_evidence
from qlib.mg1._gaps import Record, read_record, unrounded
from qlib.mg1._hidden import record_of
from qlib.mg1._prior import Prior, priors_of, resolve
from qlib.mg1._sampling import bridged, by_likelihood

_USUAL = ("uniform", "exponential", "gamma", "lognormal", "weibull")


def log_evidence(fit: Fit, *, seed: int | None = None) -> Estimate:
    """The log density of the gaps under the fit's family and prior, and its Monte Carlo error.

    It comes from bridge sampling on the exact likelihood, whichever sampler made the fit. It is a
    density in the fit's unit of time, so only fits in one unit can be compared.
    """
    if expect(fit, "mg1").info["service"] == "auto":
        return overall_evidence(fit)
    evidence = bridged(fit, priors_of(fit.info, record_of(fit).gaps.mean()), resolve_seed(seed))
    if not fit.converged:
        warn(_unmixed(fit.info["service"]))
    return evidence


def compare(
    log: Any,
    services: Sequence[str] = _USUAL,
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

    Args:
        log: As for `fit`, and then each of `services` is fitted, with the other arguments as for
            `fit`. Or finished fits of one log: a list, or a dict whose keys name the rows. Or one
            fit with service="auto", for the evidence that it found.
        prior: Each family takes from it the entries that apply to it.
    """
    listed = [services] if isinstance(services, str) else list(services)
    run = partial(map_tasks, label="comparing", progress=progress, executor=executor)
    if holds_fits(log):
        settings = (prior, start, resolution, hours, windows, draws)
        if any(s is not None for s in settings) or (listed, unit, chains) != ([*_USUAL], "min", 4):
            raise QlibError(
                "Finished fits are compared as they are. Leave out `services`, `prior` and the "
                "other settings of a fit, or give the log in place of the fits."
            )
        if isinstance(log, Fit) and "families" in log.info:
            return family_table(log)
        fits = fits_of_one_log(
            log, "mg1", lambda fit: fit.info["service"], lambda fit: fit.data[["gap", "period"]]
        )
        found = run(partial(log_evidence, seed=resolve_seed(seed)), list(fits.values()))
        heading = "fit" if isinstance(log, Mapping) else "service"
        return comparison(dict(zip(fits, found, strict=True)), heading)
    record = read_record(log, start, unit=unit, hours=hours, windows=windows)
    record = unrounded(record, resolution)
    names = list(dict.fromkeys(one_of("service", name, CODES) for name in listed))
    if not names:
        raise QlibError(f"Give at least one service family to compare: {', '.join(CODES)}.")
    for name in names:
        refuse_impossible(record, resolve(prior, name, record.gaps.mean())[0])
    results = run(partial(_fit_and_weigh, record, prior, draws, chains, resolve_seed(seed)), names)
    evidence = {}
    for name, (estimate, doubts) in zip(names, results, strict=True):
        evidence[name] = estimate
        for doubt in doubts:
            warn(doubt)
    return comparison(evidence, "service")


def _fit_and_weigh(
    record: Record, prior: Prior | None, draws: int | None, chains: int, seed: int, service: str
) -> tuple[Estimate, list[Note]]:
    priors = resolve(prior, service, record.gaps.mean())[0]
    running = {"draws": draws, "chains": chains, "seed": seed, "progress": False, "executor": None}
    fit = by_likelihood(record, service, priors, running)
    doubts = [
        Note(f"For {service} service: {note}", note.code, note.severity)
        for note in warnings_for(fit, priors)
    ]
    return bridged(fit, priors, seed), doubts if fit.converged else [*doubts, _unmixed(service)]


def _unmixed(service: str) -> Note:
    text = f"For {service} service: The chains have not mixed. Raise `draws`."
    return Note(text, "not_converged")
