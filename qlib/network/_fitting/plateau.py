"""Proposals for rates that a log cannot tell from infinity.

As a station gets faster, the likelihood levels off at that of a network without it. Under a wide
prior this plateau can hold much of the posterior, far from the peak, and one such rate doubles the
number of modes. So each *loose* rate is proposed from a histogram of its own. The other unknowns
follow by regression on the loose mean service times, since it is times that add up.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from qlib._inference.mixture import Mixture

_BINS = 48
_ROUNDS = 5
_SCREEN = 40.0
"""A rate is loose if raising it alone twentyfold costs less than this in log density."""

LogDensity = Callable[[np.ndarray], np.ndarray]


def loose_coordinates(
    log_density: LogDensity, point: np.ndarray, near: np.ndarray, far: np.ndarray
) -> np.ndarray:
    """Which coordinates may have a plateau, given the data's scale `near` and the prior's `far`."""
    loose = np.flatnonzero(far > near + 3)
    # Very fast rates are slow to evaluate, so most are ruled out on the way.
    for rise in (1.0, 3.0):
        trials = np.tile(point, (len(loose) + 1, 1))
        trials[np.arange(len(loose)), loose] = np.maximum(point, near + rise)[loose]
        values = log_density(trials)
        loose = loose[values[:-1] > values[-1] - _SCREEN]
    return loose


class PlateauProposal:
    """A density over all the coordinates, shaped by importance sampling from a first `outline`."""

    def __init__(
        self, outline: Mixture, loose: np.ndarray, near: np.ndarray, far: np.ndarray
    ) -> None:
        self.loose, self.firm = loose, np.setdiff1d(np.arange(len(near)), loose)
        self.near = near[loose]
        self.middle, self.width = (near + far)[loose] / 2, (far - near)[loose] / 2.5
        self.heights = np.full((len(loose), _BINS), 1 / _BINS)
        self.slopes = np.zeros((len(loose), len(self.firm)))
        spread = 2 * outline.covariance[np.ix_(self.firm, self.firm)]
        self.residual = Mixture.single(outline.centres[0, self.firm], spread)

    def adapt(self, log_density: LogDensity, rng: np.random.Generator) -> None:
        """Refit to the target, a round at a time."""
        for _ in range(_ROUNDS):
            points = self.sample(rng, 64 * (2 + len(self.firm) // 2 + 2 * len(self.loose)))
            weights = _evened(log_density(points) - self.log_density(points))
            times, firm = self._times(points), points[:, self.firm]
            centred = times - weights @ times / weights.sum()
            # The ridge keeps the last slopes for a rate whose draws all lie on the plateau.
            normal = (centred.T * weights) @ centred + 0.05 * np.eye(len(self.loose))
            self.slopes += np.linalg.solve(
                normal, (centred.T * weights) @ (firm - times @ self.slopes)
            )
            self.residual = self.residual.refitted(firm - times @ self.slopes, weights)
            bins = self._bins(self._scaled(points))
            found = (
                np.array([np.bincount(column, weights, _BINS) for column in bins.T]) / weights.sum()
            )
            self.heights = 0.35 * self.heights + 0.6 * found + 0.05 / _BINS

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Independent points, (count, dimension)."""
        points = np.empty((count, len(self.loose) + len(self.firm)))
        bins = np.column_stack([rng.choice(_BINS, count, p=chances) for chances in self.heights])
        scaled = special.logit((bins + rng.random(bins.shape)) / _BINS)
        points[:, self.loose] = self.middle + self.width * scaled
        points[:, self.firm] = self.residual.sample(rng, count) + self._times(points) @ self.slopes
        return points

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """The log density at (n, dimension) points, up to a constant."""
        scaled = self._scaled(points)
        heights = self.heights[np.arange(len(self.loose)), self._bins(scaled)]
        loose_part = np.log(heights) + special.log_expit(scaled) + special.log_expit(-scaled)
        rest = points[:, self.firm] - self._times(points) @ self.slopes
        return loose_part.sum(axis=1) + self.residual.log_density(rest)

    def _scaled(self, points: np.ndarray) -> np.ndarray:
        return (points[:, self.loose] - self.middle) / self.width

    def _bins(self, scaled: np.ndarray) -> np.ndarray:
        return np.minimum((special.expit(scaled) * _BINS).astype(int), _BINS - 1)

    def _times(self, points: np.ndarray) -> np.ndarray:
        """A bounded stand-in for each loose mean service time, which is 0 on the plateau."""
        return special.expit(self.near - points[:, self.loose])


def _evened(log_weights: np.ndarray) -> np.ndarray:
    """Importance weights with the few largest cut down, scaled to sum to their effective number."""
    top = np.sort(log_weights[np.isfinite(log_weights)])[-int(np.sqrt(len(log_weights))) :][0]
    weights = np.exp(np.minimum(log_weights, top) - top)
    return weights * weights.sum() / np.sum(weights**2)
