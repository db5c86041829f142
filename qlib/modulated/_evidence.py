"""Two estimates of a fit's marginal likelihood: Chib's, and bridge sampling."""

import itertools
import math

import numpy as np
import xarray as xr
from scipy import linalg, special

from qlib._core.diagnostics import mean_error
from qlib._core.errors import QlibError
from qlib._core.fit import Estimate, Fit
from qlib._inference.evidence import bridge_sampling
from qlib.modulated._events import cells_of, events_of, head_count_term
from qlib.modulated._posterior import parameters_of, profile_of
from qlib.modulated._prior import Prior, hyperparameters
from qlib.modulated._sampler.conjugate import RATE, SHAPE, SWITCH
from qlib.modulated._sampler.filter import ARRIVAL
from qlib.modulated._sampler.lanes import Parameters, log_likelihoods
from qlib.modulated._sampler.marginal import from_point, log_prior, to_point

_DRAWS_PER_DIMENSION = 20


class Posterior:
    """A fit's draws as points, and the product of prior and likelihood at any point.

    A point starts as in `marginal`. With a profile it goes on with the log of the profile's scale,
    and the log of each later cell's height over the first's. Those ratios are then nearly
    independent of the rest.
    """

    def __init__(self, fit: Fit) -> None:
        if fit.info["method"] == "printed":
            raise QlibError('The evidence needs an exact sampler. Fit without method="printed".')
        self.fit, self.prior = fit, hyperparameters(Prior(**fit.info["prior"]))
        self.events, self.cell = events_of(fit.data), cells_of(fit.data)
        self.log_likelihood = fit.sample_stats["log_likelihood"].to_numpy()
        self.points, heights = to_point(*parameters_of(fit.posterior)), profile_of(fit.posterior)
        self.states, self.cells = fit.posterior.sizes["state"], heights.shape[-1]
        self.rate_count = self.points.shape[-1]
        self.enough_for_bridge = len(self.log_likelihood[0]) >= 16 and (
            self.log_likelihood.size >= _DRAWS_PER_DIMENSION * (self.rate_count + 1)
        )
        if self.cells > 1:
            scale = fit.sample_stats["profile_scale"].to_numpy()[..., None]
            parts = [self.points, np.log(scale), np.log(heights[..., 1:] / heights[..., :1])]
            self.points = np.concatenate(parts, axis=-1)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        values = self.log_prior(points)
        possible = points[values > -np.inf]
        draws = Parameters(
            *from_point(possible[:, : self.rate_count], self.states), self._profile(possible)
        )
        likelihood = log_likelihoods(self.events, self.cell, draws)
        values[values > -np.inf] += likelihood + head_count_term(self.events)
        return values

    def log_prior(self, points: np.ndarray) -> np.ndarray:
        """The prior is on the heights times the scale, and on the arrival rates over the scale.

        Each of those heights h adds the density h exp(-h) of its log, and each arrival rate the
        Jacobian scale^(-1/3) of its cube root. The change to ratios of heights has Jacobian one.
        """
        if self.cells == 1:
            return log_prior(points, self.states, self.prior)
        roots, log_scale = points[:, : self.rate_count].copy(), points[:, [self.rate_count]]
        roots[:, : self.states] *= np.exp(-log_scale / 3)
        heights = self._profile(points) * np.exp(log_scale)
        added = (np.log(heights) - heights).sum(axis=1) - self.states * log_scale[:, 0] / 3
        return log_prior(roots, self.states, self.prior) + added

    def covariance(self, points: np.ndarray) -> np.ndarray:
        """That of the points, but the profile's many ratios take the mode's curvature."""
        rest = np.cov(points[:, : self.rate_count + 1].T)
        if self.cells == 1:
            return rest
        ratios = np.column_stack([-np.ones(self.cells - 1), np.eye(self.cells - 1)])
        heights = self.fit.latent["log_profile_covariance"].to_numpy()
        return linalg.block_diag(rest, ratios @ heights @ ratios.T)

    def _profile(self, points: np.ndarray) -> np.ndarray:
        heights = np.exp(np.insert(points[:, self.rate_count + 1 :], 0, 0, axis=1))
        time = np.bincount(self.cell, self.events.gap, self.cells)
        return heights / np.average(heights, axis=1, weights=time)[:, None]


def bridge(posterior: Posterior, rng: np.random.Generator) -> Estimate:
    """Bridge sampling, which reuses the likelihoods that the fit recorded for its draws."""
    if not posterior.enough_for_bridge:
        raise QlibError("There are too few draws to estimate the evidence. Raise `draws`.")
    draws, known = posterior.points, posterior.log_likelihood
    known = known + posterior.log_prior(draws.reshape(known.size, -1)).reshape(known.shape)
    # A long log makes each point dear, but also makes the posterior near normal.
    points = int(np.clip(4e7 / len(posterior.events.gap), 500, 8000))
    return bridge_sampling(
        posterior.log_density, draws, rng, points, at_draws=known, covariance=posterior.covariance
    )


def chib(posterior: Posterior) -> Estimate:
    """log p(data) = log [prior * likelihood](point) - log posterior(point), at a likely point."""
    length = posterior.points.shape[1]
    if length < 16:
        raise QlibError("There are too few draws to estimate the evidence. Raise `draws`.")
    halves, log_ratios = (slice(length // 2), slice(length // 2, None)), []
    # A point chosen from the very draws that judge it would look likelier than it is.
    for choosing, judging in (halves, halves[::-1]):
        points = posterior.points[:, choosing].reshape(-1, posterior.points.shape[-1])
        best = points[np.argmax(posterior.log_likelihood[:, choosing])]
        candidates = np.array([points.mean(axis=0), np.median(points, axis=0), best])
        heights = posterior.log_density(candidates)
        tallies = posterior.fit.sample_stats.isel(draw=judging)
        ordinates = _log_conditionals(tallies, posterior, candidates[np.argmax(heights)])
        log_ratios.append(ordinates - heights.max())
    log_ratio = np.hstack(log_ratios)
    scaled = np.exp(log_ratio - log_ratio.max())
    error = 0.0 if posterior.states == 1 else mean_error(scaled) / scaled.mean()
    return Estimate(-float(log_ratio.max()) - math.log(scaled.mean()), float(error))


def _log_conditionals(tallies: xr.Dataset, posterior: Posterior, point: np.ndarray) -> np.ndarray:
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
