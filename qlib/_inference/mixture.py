"""Mixtures of Student-t laws fitted to weighted points: the proposals of `Metropolis`."""

import numpy as np

from qlib._core.jit import kernel

_MOST_COMPONENTS = 8
# The degrees of freedom are this and the dimension. `_log_mixture` needs it to be odd.
_SPARE_FREEDOM = 5
_WIDE_SHARES = np.array([0.05, 0.03])


class Mixture:
    """Components with shares (k,), centres (k, dimension) and covariances (k, dimension, same).

    The covariances are the laws' scale matrices, so each law is a little wider than its points.
    """

    def __init__(self, shares: np.ndarray, centres: np.ndarray, covariances: np.ndarray) -> None:
        self.shares, self.centres = shares / shares.sum(), np.ascontiguousarray(centres)
        self.covariance = covariances[0]
        self.dimension = centres.shape[1]
        self.freedom = float(_SPARE_FREEDOM + self.dimension)
        self.roots = np.linalg.cholesky(covariances)
        self.whiteners = np.linalg.inv(self.roots)
        self.log_heights = np.log(self.shares) - np.log(np.einsum("kii->ki", self.roots)).sum(1)

    @classmethod
    def single(cls, centre: np.ndarray, covariance: np.ndarray) -> "Mixture":
        """One law."""
        return cls(np.ones(1), centre[None], covariance[None])

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Independent points, (count, dimension)."""
        which = np.searchsorted(np.cumsum(self.shares[:-1]), rng.random(count))
        spread = np.sqrt(self.freedom / rng.chisquare(self.freedom, (count, 1)))
        points = rng.standard_normal((count, self.dimension)) * spread
        return _placed(points, which, self.centres, self.roots)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """The log density at (n, dimension) points, up to a constant."""
        return _log_mixture(self._distances(points), self.log_heights, self.dimension)

    def neighbour(self, point: np.ndarray, stride: float, rng: np.random.Generator) -> np.ndarray:
        """A step that is reversible for a single law: a random walk if `stride` is small.

        It also leans towards the centre (a Crank-Nicolson step), which keeps long strides
        acceptable in many dimensions.
        """
        distance = self._distances(point[None])[0, 0]
        spread = np.sqrt((self.freedom + distance) / rng.chisquare(self.freedom + self.dimension))
        noise = spread * self.roots[0] @ rng.standard_normal(self.dimension)
        centre = self.centres[0]
        return centre + np.sqrt(1 - stride**2) * (point - centre) + stride * noise

    def refitted(self, points: np.ndarray, weights: np.ndarray) -> "Mixture":
        """One law for points whose weights sum to their effective number, shrunk to this one."""
        trust = self.dimension**2 / 4
        return Mixture.single(*_moments(points, weights, self.covariance, trust))

    def split(self, points: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> "Mixture":
        """As many components as the points can support, by EM, and wide copies of this law."""
        size = self.dimension
        count = int(np.clip(weights.sum() // (4 * (size + 1) * (size + 2)), 1, _MOST_COMPONENTS))
        shares, centres, covariances = np.ones(1), self.centres, self.covariance[None]
        if count > 1:
            shares = np.ones(count)
            centres = points[rng.choice(len(points), count, False, weights / weights.sum())]
            covariances = np.repeat(covariances, count, axis=0) / 2
            for _ in range(10):
                members = weights * Mixture(shares, centres, covariances)._membership(points)
                shares = members.sum(axis=1) + 1e-9
                found = [_moments(points, part, self.covariance / 4, 2.0) for part in members]
                centres, covariances = map(np.array, zip(*found, strict=True))
        # Without these, the chain would stick in any outlying pocket that warm-up missed.
        wide = [self.covariance * (1 + 12 / size) ** power for power in (1, 2)]
        return Mixture(
            np.r_[shares / shares.sum() * (1 - _WIDE_SHARES.sum()), _WIDE_SHARES],
            np.vstack([centres, self.centres, self.centres]),
            np.vstack([covariances, wide]),
        )

    def _membership(self, points: np.ndarray) -> np.ndarray:
        parts = self.log_heights[:, None] - self._distances(points) / 2
        parts = np.exp(np.maximum(parts - parts.max(axis=0), -200))
        return parts / parts.sum(axis=0)

    def _distances(self, points: np.ndarray) -> np.ndarray:
        return _squared_distances(np.ascontiguousarray(points), self.centres, self.whiteners)


def _moments(
    points: np.ndarray, weights: np.ndarray, guess: np.ndarray, trust: float
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean and covariance, counting `guess` at the covariance as `trust` points."""
    centre = weights @ points / weights.sum()
    offsets = points - centre
    return centre, ((offsets.T * weights) @ offsets + trust * guess) / (weights.sum() + trust)


@kernel
def _placed(
    standard: np.ndarray, which: np.ndarray, centres: np.ndarray, roots: np.ndarray
) -> np.ndarray:
    """centre + root @ point, for each standard point and its component."""
    points = np.empty_like(standard)
    for n, k in enumerate(which):
        for i in range(standard.shape[1]):
            total = centres[k, i]
            for j in range(i + 1):
                total += roots[k, i, j] * standard[n, j]
            points[n, i] = total
    return points


@kernel
def _log_mixture(distances: np.ndarray, log_heights: np.ndarray, dimension: int) -> np.ndarray:
    """log Σ_k h_k (1 + d_k / ν)^-p, from squared distances d as (component, point).

    The power p = (ν + dimension) / 2 is a whole number and a half, so it needs only products and a
    square root. Each term is taken relative to the nearest component's, so the sum cannot vanish.
    """
    freedom, whole_power = _SPARE_FREEDOM + dimension, dimension + _SPARE_FREEDOM // 2
    count, top = distances.shape[1], -np.inf
    for height in log_heights:  # an array's `max` takes longer to compile than all the rest
        top = max(top, height)
    nearest, total = distances[0].copy(), np.zeros(count)
    for row in distances:
        for n in range(count):
            nearest[n] = min(nearest[n], row[n])
    ratio, term = np.empty(count), np.empty(count)
    for k, row in enumerate(distances):
        height = np.exp(max(log_heights[k] - top, -600.0))
        for n in range(count):
            ratio[n] = (freedom + nearest[n]) / (freedom + row[n])
            term[n] = height * np.sqrt(ratio[n])
        for _ in range(whole_power):
            for n in range(count):
                term[n] *= ratio[n]
        for n in range(count):
            total[n] += term[n]
    for n in range(count):
        total[n] = top + np.log(total[n]) - (whole_power + 0.5) * np.log(1 + nearest[n] / freedom)
    return total


@kernel
def _squared_distances(
    points: np.ndarray, centres: np.ndarray, whiteners: np.ndarray
) -> np.ndarray:
    """Mahalanobis distances (component, point); the whiteners are lower triangular."""
    distances = np.empty((len(centres), len(points)))
    for k in range(len(centres)):
        for n in range(len(points)):
            total = 0.0
            for i in range(points.shape[1]):
                white = 0.0
                for j in range(i + 1):
                    white += whiteners[k, i, j] * (points[n, j] - centres[k, j])
                total += white * white
            distances[k, n] = total
    return distances
