"""`service="auto"`: the posterior over all the service families, each weighed by its evidence."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from qlib._core.errors import QlibError
from qlib._core.fit import Estimate, Fit, labelled
from qlib._core.notes import Note
from qlib._core.tasks import map_tasks
from qlib._queueing.laws import CODES, log_power_mean
from qlib.mg1._cautions import refuse_impossible, warnings_for
from qlib.mg1._gaps import Record
from qlib.mg1._hidden import points_of
from qlib.mg1._prior import Marginal, Prior, resolve
from qlib.mg1._sampling import assemble, bridged, by_likelihood

# A family gets a full run only if a short one puts it within this much log evidence of the best.
_CONTENDING, _PILOT_DRAWS, _PILOT_POINTS = 8.0, 300, 150
# A family that is wrong for a long record is also very slow on it, so it must first come within
# this much of the best on the record's first gaps.
_LONG_RECORD, _FIRST_GAPS, _HOPELESS = 2000, 1000, 20.0
# Below this probability, a family supplies too few draws for its chains to need lengthening.
_MINOR, _MINOR_DRAWS = 0.02, 300


def weighed(record: Record, prior: Prior | None, running: dict[str, Any]) -> Fit:
    """A bare fit in which each draw comes from a family picked by its posterior probability.

    That is Bayesian model averaging, with the families equally likely beforehand. `info` has the
    `families` and their evidence, and `sample_stats` each draw's `family` (its place in that list)
    and the two parameters of its `Law`.
    """
    priors, notes = _candidates(record, prior)
    names = list(priors)
    if len(record.gaps) > _LONG_RECORD:
        early = _pilots(record.head(_FIRST_GAPS), priors, running)
        priors = {name: priors[name] for name in _leaders(early, _HOPELESS)}
    evidence = _pilots(record, priors, running)
    fits = {}
    for name, chance in _leaders(evidence, _CONTENDING).items():
        draws = running["draws"] or (_MINOR_DRAWS if chance < _MINOR else None)
        fits[name] = by_likelihood(record, name, priors[name], {**running, "draws": draws})
        found = _evidence(fits[name], priors[name], running["seed"], None)
        evidence[name] = found or evidence[name]
    if any(evidence[name] is None for name in fits):
        raise QlibError("There are too few draws to weigh the service families. Raise `draws`.")
    known = {name: found for name, found in evidence.items() if found}
    chances = _leaders(dict(known), math.inf)
    for name, fit in fits.items():
        if chances[name] > 5 * _MINOR:
            notes += warnings_for(fit, priors[name])
            notes += [] if fit.converged else [unmixed(name)]
    families = {
        name: {
            "log_evidence": known[name].value if name in known else None,
            "error": known[name].error if name in known else None,
            "probability": chances.get(name, 0.0),
        }
        for name in names
    }
    merged = {key: law for name in priors for key, law in priors[name].items()}
    return replace(_mixed(record, fits, families, merged, running["seed"]), notes=tuple(notes))


def family_table(fit: Fit) -> pd.DataFrame:
    """The evidence that an "auto" fit found, as `compare` tabulates it."""
    table = pd.DataFrame.from_dict(fit.info["families"], "index", float)
    return table[["log_evidence", "error", "probability"]].rename_axis("service")


def overall_evidence(fit: Fit) -> Estimate:
    """The log of the mean of the families' evidence."""
    table = family_table(fit)
    value = special.logsumexp(table["log_evidence"].dropna()) - math.log(len(table))
    return Estimate(float(value), math.sqrt(((table["probability"] * table["error"]) ** 2).sum()))


def unmixed(service: str) -> Note:
    """The note for one family, among several, whose chains fell short."""
    return Note(
        f"For {service} service: The chains have not mixed. Raise `draws`.", "not_converged"
    )


def _candidates(
    record: Record, prior: Prior | None
) -> tuple[dict[str, dict[str, Marginal]], list[Note]]:
    """Each family's priors. One that would ignore all that the user says of service is left out."""
    resolved = {name: resolve(prior, name, record.gaps.mean()) for name in CODES}
    stated = {key for key, law in vars(prior or Prior()).items() if law is not None}
    stated.discard("arrival_rate")
    deaf = [name for name, (_, unused) in resolved.items() if stated and stated == set(unused)]
    priors = {name: found for name, (found, _) in resolved.items() if name not in deaf}
    for found in priors.values():
        refuse_impossible(record, found)
    text = (
        f"The prior on {' and '.join(sorted(stated))} does not apply to {', '.join(deaf)} service, "
        "which was therefore left out."
    )
    return priors, [Note(text, "unused_prior", "info")] if deaf else []


def _pilots(
    record: Record, priors: dict[str, dict[str, Marginal]], running: dict[str, Any]
) -> dict[str, Estimate | None]:
    found = map_tasks(
        partial(_pilot, record, running["seed"]),
        list(priors.items()),
        label="service families",
        progress=running["progress"],
        executor=running["executor"],
    )
    return dict(zip(priors, found, strict=True))


def _pilot(record: Record, seed: int, family: tuple[str, dict[str, Marginal]]) -> Estimate | None:
    running = {"draws": _PILOT_DRAWS, "chains": 1, "seed": seed, "progress": False}
    fit = by_likelihood(record, *family, {**running, "executor": None})
    return _evidence(fit, family[1], seed, _PILOT_POINTS)


def _evidence(fit: Fit, priors: dict[str, Marginal], seed: int, points: int | None) -> Any:
    """The fit's evidence, or None if it has too few distinct draws to give one."""
    try:
        found = bridged(fit, priors, seed, points)
    except QlibError:
        return None
    return found if np.isfinite(found).all() else None


def _leaders(evidence: dict[str, Estimate | None], margin: float) -> dict[str, float]:
    """The probability of each family that may be within `margin` of the best; 1 if unknown."""
    known = {name: found for name, found in evidence.items() if found}
    total = special.logsumexp([-math.inf, *(found.value for found in known.values())])
    return {
        name: math.exp(found.value - total) if found else 1.0
        for name, found in evidence.items()
        if not found or found.value + 3 * found.error > total - margin
    }


def _mixed(
    record: Record,
    fits: dict[str, Fit],
    families: dict[str, dict[str, Any]],
    priors: dict[str, Marginal],
    seed: int,
) -> Fit:
    """Fill each place in each chain from the same place in that of a family picked at random."""
    chances = np.array([families[name]["probability"] for name in fits])
    sizes = [fit.posterior.sizes for fit in fits.values()]
    chains, length = sizes[0]["chain"], max(size["draw"] for size in sizes)
    rng = np.random.default_rng(seed)
    picked = rng.choice(len(fits), (chains, length), p=chances / chances.sum())
    draws: dict[str, np.ndarray] = {}
    for index, (name, fit) in enumerate(fits.items()):
        _, first, second = points_of(fit, None)[1].T[:3].reshape(3, chains, -1)
        mean, square = (log_power_mean(CODES[name], first, second, power) for power in (1, 2))
        own = {key: fit[key].to_numpy() for key in ("arrival_rate", "service_mean")}
        own["service_cv"] = np.sqrt(np.maximum(np.expm1(square - 2 * mean), 0))
        own |= {
            key: fit[key].to_numpy() for key in ("load", "opening_queue") if key in fit.posterior
        }
        own |= {"law_first": first, "law_second": second}
        own["family"] = np.full(first.shape, list(families).index(name))
        own["log_likelihood"] = fit.sample_stats["log_likelihood"].to_numpy()
        # A shorter run is stretched to the longest by repeating its draws.
        places = np.arange(length) * first.shape[1] // length
        for key, values in own.items():
            draws[key] = np.where(picked == index, values[:, places], draws.get(key, 0))
    stats = {key: draws.pop(key) for key in ("family", "law_first", "law_second", "log_likelihood")}
    cuts = np.array([fit.info["cuts"] for fit in fits.values()])
    info = {"method": "exact", "seed": seed, "families": families}
    info["cuts"] = [float(cuts[:, 0].max()), float(cuts[:, 1].max())]
    return replace(assemble(record, "auto", priors, draws, info), sample_stats=labelled(stats))
