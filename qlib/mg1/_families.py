"""`service="auto"`: the posterior over all the service families, each weighed by its evidence."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from qlib._core.errors import QlibError
from qlib._core.fit import Estimate, Fit, labelled
from qlib._core.notes import Note
from qlib._core.tasks import map_tasks
from qlib._inference.evidence import bridge_sampling
from qlib._queueing.laws import CODES
from qlib.mg1._cautions import refuse_impossible, warnings_for
from qlib.mg1._exact.posterior import ExactChain
from qlib.mg1._gaps import Record
from qlib.mg1._prior import Marginal, Prior, resolve
from qlib.mg1._sampling import assemble, converged_run, tuned_chain

# Every family gets a first run. Those within `_CONTENDING` of the best log evidence get a second.
_FIRST_DRAWS, _MORE_DRAWS, _CONTENDING = 200, 1000, 5.0
# A run that moved too seldom to give the evidence is doubled, up to this many times.
_MOST_TRIES = 6
# A family that is wrong for a long record is also very slow on it, so it must first come within
# `_HOPELESS` of the best on the record's first gaps.
_LONG_RECORD, _FIRST_GAPS, _HOPELESS = 2000, 1000, 20.0
_STATS = ("family", "law_first", "law_second", "log_likelihood")


class _Weighing(NamedTuple):
    """One family's tuned chain, its draws so far, and the evidence that they give."""

    chain: ExactChain
    positions: np.ndarray
    evidence: Estimate


class AveragedChain:
    """A `Chain` that picks a family by its probability for each draw, and advances that family."""

    def __init__(
        self, tuned: dict[int, ExactChain], chances: np.ndarray, rng: np.random.Generator
    ) -> None:
        """`tuned` has each family's chain by the number that its draws will carry as "family"."""
        self.rng, self.edges = rng, np.cumsum(chances / chances.sum())[:-1]
        self.chains = {index: chain.sibling(rng.spawn(1)[0]) for index, chain in tuned.items()}

    def warm_up(self) -> None:
        """Burn each family's chain in."""
        for chain in self.chains.values():
            chain.warm_up()

    def advance(self, steps: int) -> dict[str, np.ndarray]:
        """The next draws of the variables that all families share, and of `_STATS`."""
        picked = np.searchsorted(self.edges, self.rng.random(steps), "right")
        draws: dict[str, np.ndarray] = {}
        for place, (index, chain) in enumerate(self.chains.items()):
            rows = np.flatnonzero(picked == place)
            if len(rows):
                own = _in_shared_terms(chain.advance(len(rows)))
                for name, values in {**own, "family": np.full(len(rows), index)}.items():
                    draws.setdefault(name, np.empty(steps, values.dtype))[rows] = values
        return draws


def weighed(record: Record, prior: Prior | None, running: dict[str, Any]) -> Fit:
    """A bare fit in which each draw comes from a family picked by its posterior probability.

    That is Bayesian model averaging, with the families equally likely beforehand. `info` has the
    `families` and their evidence, and `sample_stats` each draw's `family` (its place in that list)
    and the two parameters of its `Law`.
    """
    priors, notes = _candidates(record, prior)
    found = _weighings(record, priors, running)
    chances = special.softmax([weighing.evidence.value for weighing in found.values()])
    families: dict[str, dict[str, Any]] = {
        name: {"log_evidence": None, "error": None, "probability": 0.0} for name in priors
    }
    for (name, weighing), chance in zip(found.items(), chances.tolist(), strict=True):
        families[name] = dict(zip(families[name], (*weighing.evidence, chance), strict=True))
    tuned = {list(priors).index(name): weighing.chain for name, weighing in found.items()}
    watch = ["arrival_rate", "service_mean", "service_cv", "load"]
    run = converged_run(partial(AveragedChain, tuned, chances), record, watch, running)
    stats = labelled({name: run.draws.pop(name) for name in _STATS})
    cuts = np.max([chain.log_density.cuts for chain in tuned.values()], axis=0).tolist()
    info = {"method": "exact", "seed": run.seed, "families": families, "cuts": cuts}
    merged = {name: law for own in priors.values() for name, law in own.items()}
    fit = assemble(record, "auto", merged, run.draws, info)
    notes += warnings_for(fit, {name: law for name, law in merged.items() if name in run.draws})
    return replace(fit, sample_stats=stats, notes=tuple(notes))


def family_table(fit: Fit) -> pd.DataFrame:
    """The evidence that an "auto" fit found, as `compare` tabulates it."""
    table = pd.DataFrame.from_dict(fit.info["families"], "index", float)
    return table[["log_evidence", "error", "probability"]].rename_axis("service")


def overall_evidence(fit: Fit) -> Estimate:
    """The log of the mean of the families' evidence."""
    table = family_table(fit)
    value = special.logsumexp(table["log_evidence"].dropna()) - math.log(len(table))
    return Estimate(float(value), math.sqrt(((table["probability"] * table["error"]) ** 2).sum()))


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


def _weighings(
    record: Record, priors: dict[str, dict[str, Marginal]], running: dict[str, Any]
) -> dict[str, _Weighing]:
    """Find each family's evidence, spending the most on those that may matter."""
    where = {name: running[name] for name in ("progress", "executor")}

    def each(function: Any, items: dict[str, Any]) -> dict[str, _Weighing]:
        results = map_tasks(function, list(items.values()), label="service families", **where)
        return dict(zip(items, results, strict=True))

    families = {name: (name, own) for name, own in priors.items()}
    if len(record.gaps) > _LONG_RECORD:
        early = each(partial(_first_run, record.head(_FIRST_GAPS), running["seed"]), families)
        families = {name: families[name] for name in _leaders(early, _HOPELESS)}
    found = each(partial(_first_run, record, running["seed"]), families)
    leaders = _leaders(found, _CONTENDING)
    return found | (each(_another_run, leaders) if len(leaders) > 1 else {})


def _first_run(record: Record, seed: int, family: tuple[str, dict[str, Marginal]]) -> _Weighing:
    chain = tuned_chain(record, *family, seed)
    return _bridged(chain, chain.positions(_FIRST_DRAWS))


def _another_run(first: _Weighing) -> _Weighing:
    return _bridged(first.chain, np.vstack([first.positions, first.chain.positions(_MORE_DRAWS)]))


def _bridged(chain: ExactChain, positions: np.ndarray, tries: int = _MOST_TRIES) -> _Weighing:
    try:
        evidence = bridge_sampling(chain.log_density, positions[None], chain.rng, 300)
    except QlibError:
        if tries == 1:
            raise QlibError(
                f"The chain for {chain.log_density.service} service moved too seldom to give its "
                'evidence. Name a family in place of "auto".'
            ) from None
        return _bridged(chain, np.vstack([positions, chain.positions(len(positions))]), tries - 1)
    return _Weighing(chain, positions, evidence)


def _leaders(found: dict[str, _Weighing], margin: float) -> dict[str, _Weighing]:
    """The families whose log evidence may be within `margin` of the best."""
    least = max(weighing.evidence.value for weighing in found.values()) - margin
    return {
        name: weighing
        for name, weighing in found.items()
        if not weighing.evidence.value + 3 * weighing.evidence.error < least
    }


def _in_shared_terms(draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """One family's draws, with its own parameters replaced by the cv and those of its `Law`."""
    mean = draws["service_mean"]
    if "service_min" in draws:
        first, second = draws["service_min"], draws["service_max"]
        variation = (second - first) / math.sqrt(12) / mean
    else:
        # An exponential law is a gamma law of shape 1.
        first, second = (
            draws.get("service_shape", np.ones(len(mean))),
            draws.get("service_scale", mean),
        )
        variation = draws.get("service_cv", first)
    shared = {"arrival_rate": draws["arrival_rate"], "service_mean": mean, "service_cv": variation}
    shared |= {
        name: draws[name] for name in ("load", "opening_queue", "log_likelihood") if name in draws
    }
    return {**shared, "law_first": first, "law_second": second}
