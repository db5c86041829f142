"""The number of hidden states, by marginal likelihood."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from qlib._core import limits
from qlib._core.diagnostics import mean_error
from qlib._core.errors import QlibError, one_of, whole
from qlib._core.fit import Estimate, Fit, expect
from qlib._core.notes import Note, warn
from qlib._core.tasks import checkpoint, generators, map_tasks
from qlib._inference.evidence import bridge_sampling, comparison
from qlib.modulated import _fit
from qlib.modulated._events import events_of, head_count_term
from qlib.modulated._prior import Prior, hyperparameters
from qlib.modulated._sampler.filter import ARRIVAL, Events, forward, workspace
from qlib.modulated._sampler.gibbs import RATE, SHAPE, SWITCH
from qlib.modulated._sampler.marginal import from_point, log_prior, to_point

_ESTIMATORS = ("auto", "chib", "bridge")
_MOST_STATES_FOR_CHIB = 6
# Past this error a few draws carry Chib's whole average, and the error itself is too small.
_TRUSTED_ERROR = 0.25


def compare(
    log: Any,
    states: Iterable[int] = (1, 2, 3),
    *,
    estimator: str = "auto",
    progress: bool = True,
    executor: Executor | None = None,
    **options: Any,
) -> pd.DataFrame:
    """How well each number of states explains a log.

    Args:
        log: A log, which is fitted once for each of `states` with `options` as for `fit`; or a
            list or dict of fits of one log, to save fitting again. A dict's keys name the rows,
            so its fits may differ in their priors alone.
        estimator: As for `log_evidence`.

    Returns:
        By number of states: `log_evidence`, its Monte Carlo `error`, and the posterior
        `probability` when the candidates were equally likely beforehand.
    """
    one_of("estimator", estimator, _ESTIMATORS)
    names, seed = None, None
    if isinstance(log, Mapping) and any(isinstance(fit, Fit) for fit in log.values()):
        names, log = list(log), list(log.values())
    if isinstance(log, Sequence) and not isinstance(log, str):
        fits, seed = [expect(fit, "modulated") for fit in log], options.get("seed")
    else:
        wanted = states if isinstance(states, Iterable) else [states]
        counts = dict.fromkeys(whole("states", count, most=limits.STATES) for count in wanted)
        fits = [_fit.fit(log, k, progress=progress, executor=executor, **options) for k in counts]
    sizes = [fit.posterior.sizes["state"] for fit in fits]
    names = names or sizes
    if not fits or len(set(names)) < len(names):
        raise QlibError("Give at least one number of states to compare, and each only once.")
    events = [fit.data[["time", *Events._fields]] for fit in fits]
    if not all(other.equals(events[0]) for other in events):
        raise QlibError("Evidence compares fits of the same log, with the same hours and unit.")
    tasks = [(fit, estimator, seed) for fit in fits]
    values = map_tasks(_estimate, tasks, label="evidence", progress=progress, executor=executor)
    return comparison(
        dict(zip(names, values, strict=True)), "states" if names == sizes else "model"
    )


def log_evidence(fit: Fit, *, estimator: str = "auto", seed: int | None = None) -> Estimate:
    """The log marginal likelihood of a fit's model, and its Monte Carlo error.

    "chib" is Chib's estimate, with the path summed out and averaged over the relabellings; it is
    exact for one state. "bridge" is bridge sampling, which costs more passes over the log. "auto"
    takes Chib's unless its error is large. Only bridge sampling uses `seed`; None derives it from
    the fit's.
    """
    one_of("estimator", estimator, _ESTIMATORS)
    posterior = _Posterior(expect(fit, "modulated"))
    if posterior.states > _MOST_STATES_FOR_CHIB and estimator == "chib":
        raise QlibError(
            "Chib's method sums over every relabelling, which is too slow past "
            f'{_MOST_STATES_FOR_CHIB} states. Use estimator="bridge".'
        )
    if posterior.states > _MOST_STATES_FOR_CHIB or estimator == "bridge":
        return _bridge(fit, posterior, seed)
    chib = _chib(fit, posterior)
    if chib.error <= _TRUSTED_ERROR:
        return chib
    if estimator == "chib":
        message = 'Chib\'s estimate rests on few draws; check it with estimator="bridge".'
        warn(Note(message, "noisy_evidence"))
        return chib
    bridge = _bridge(fit, posterior, seed)
    return bridge if bridge.error < 2 * chib.error else chib


def _estimate(task: tuple[Fit, str, int | None]) -> Estimate:
    fit, estimator, seed = task
    return log_evidence(fit, estimator=estimator, seed=seed)


class _Posterior:
    """A fit's draws as points, and the product of prior and likelihood at any point."""

    def __init__(self, fit: Fit) -> None:
        if fit.info["method"] == "printed":
            raise QlibError('The evidence needs an exact sampler. Fit without method="printed".')
        self.states = fit.posterior.sizes["state"]
        self.points = to_point(*_fit.parameters_of(fit.posterior))
        self.prior = hyperparameters(Prior(**fit.info["prior"]))
        self.events = events_of(fit.data)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        room = workspace(self.events, self.states)
        values = np.full(len(points), head_count_term(self.events))
        for index, point in enumerate(np.ascontiguousarray(points)):
            checkpoint()
            values[index] += log_prior(point, self.states, self.prior)
            if values[index] > -np.inf:
                values[index] += forward(self.events, *from_point(point, self.states), room)
        return values


def _bridge(fit: Fit, posterior: _Posterior, seed: int | None) -> Estimate:
    # A long log makes each point dear, but also makes the posterior near normal.
    points = int(np.clip(4e7 / len(posterior.events.gap), 500, 8000))
    rng = generators(fit.info["seed"] + 1 if seed is None else seed, 1)[0]
    return bridge_sampling(posterior.log_density, posterior.points, rng, points)


def _chib(fit: Fit, posterior: _Posterior) -> Estimate:
    """log p(data) = log [prior * likelihood](point) - log posterior(point), at a likely point."""
    length = posterior.points.shape[1]
    if length < 16:
        raise QlibError("There are too few draws to estimate the evidence. Raise `draws`.")
    halves, log_ratios = (slice(length // 2), slice(length // 2, None)), []
    # A point chosen from the very draws that judge it would look likelier than it is.
    for choosing, judging in (halves, halves[::-1]):
        points = posterior.points[:, choosing].reshape(-1, posterior.points.shape[-1])
        best = points[np.argmax(fit.sample_stats["log_likelihood"].to_numpy()[:, choosing])]
        candidates = np.array([points.mean(axis=0), np.median(points, axis=0), best])
        heights = posterior.log_density(candidates)
        tallies = fit.sample_stats.isel(draw=judging)
        ordinates = _log_conditionals(tallies, posterior, candidates[np.argmax(heights)])
        log_ratios.append(ordinates - heights.max())
    log_ratio = np.hstack(log_ratios)
    scaled = np.exp(log_ratio - log_ratio.max())
    error = 0.0 if posterior.states == 1 else mean_error(scaled) / scaled.mean()
    return Estimate(-float(log_ratio.max()) - math.log(scaled.mean()), float(error))


def _log_conditionals(tallies: xr.Dataset, posterior: _Posterior, point: np.ndarray) -> np.ndarray:
    """The density of the point given each sampled path, summed over the point's relabellings."""
    states, (gammas, alpha) = posterior.states, posterior.prior
    counts, exposure, switches = (
        tallies[name].to_numpy() for name in ("counts", "exposure", "switches")
    )
    shape, rate = gammas[:SWITCH, [SHAPE]] + counts, gammas[:SWITCH, [RATE]] + exposure
    # Given a path the density is an exponential family: a constant, plus the tally times the
    # rates and their logs. The constant is the same under every relabelling.
    constant = np.sum(shape * np.log(rate) - special.gammaln(shape), axis=(2, 3))
    constant += len(point) * math.log(3) - np.log(point).sum()
    rates, generator = from_point(point, states)
    leave, apart = -np.diag(generator), ~np.eye(states, dtype=bool)
    leave_shape = gammas[SWITCH, SHAPE] + switches.sum(axis=3)
    leave_rate = gammas[SWITCH, RATE] + exposure[:, :, ARRIVAL]
    moves = (alpha + switches)[..., apart]
    if states > 1:
        rows = (states - 1) * alpha + switches.sum(axis=3)
        constant += np.sum(leave_shape * np.log(leave_rate) - special.gammaln(leave_shape), axis=2)
        constant += special.gammaln(rows).sum(axis=2) - special.gammaln(moves).sum(axis=2)
    total = np.full(constant.shape, -np.inf)
    for order in map(list, itertools.permutations(range(states))):
        term = np.sum(shape * np.log(rates[:, order]) - rate * rates[:, order], axis=(2, 3))
        if states > 1:
            shares = generator[order][:, order] / leave[order, None]
            term += leave_shape @ np.log(leave[order]) - leave_rate @ leave[order]
            term += moves @ np.log(shares[apart])
        total = np.logaddexp(total, term)
    return constant + total
