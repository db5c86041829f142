"""Unbounded coordinates for the unknowns, in which proposals and bridge sampling work.

A rate is measured up from its floor, the largest of its lower bound and the rates ordered below
it: by a logarithm, or by a logit if something bounds it above. A probability is measured by its
log ratio to the first of its row; its bounds and order are left to the prior.
"""

import numpy as np
from scipy import special

from qlib.network._fitting.prior import JointPrior


class Coordinates:
    """Maps between a `JointPrior`'s vectors and points with one entry fewer for each row."""

    def __init__(self, prior: JointPrior) -> None:
        self.prior = prior
        places = np.arange(len(prior.index))
        self.kept = prior.is_rate | (prior.leader != places)
        self.ceiling = prior.upper.copy()
        for smaller, larger in prior.pairs[::-1]:
            self.ceiling[smaller] = min(self.ceiling[smaller], self.ceiling[larger])
        self.capped = prior.is_rate & np.isfinite(self.ceiling)
        self.pairs = prior.pairs[prior.is_rate[prior.pairs[:, 0]]]
        self.rows = (prior.leader[:, None] == prior.leader).astype(float)

    def to_values(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Vectors of shape (n, unknown) for points of shape (n, dimension), and log Jacobians."""
        prior = self.prior
        full = np.zeros((len(points), len(self.kept)))
        full[:, self.kept] = points
        grown, part = np.exp(full), special.expit(full)
        floor = np.tile(prior.lower, (len(points), 1))

        def lifted(which: int | slice) -> np.ndarray:
            room = self.ceiling[which] - floor[:, which]
            return floor[:, which] + np.where(
                self.capped[which], room * part[:, which], grown[:, which]
            )

        for smaller, larger in self.pairs:
            floor[:, larger] = np.maximum(floor[:, larger], lifted(smaller))
        shares = grown / (grown @ self.rows)
        values = np.where(prior.is_rate, lifted(slice(None)), prior.total * shares)
        slope = np.where(self.capped, (self.ceiling - floor) * part * special.expit(-full), grown)
        slope = np.where(prior.is_rate, slope, np.where(self.kept, values, shares))
        return values, np.log(slope).sum(axis=1)

    def to_points(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `to_values`, with NaN for a rate outside its limits."""
        prior = self.prior
        floor = np.broadcast_to(prior.lower, values.shape).copy()
        for smaller, larger in self.pairs:
            floor[..., larger] = np.maximum(floor[..., larger], values[..., smaller])
        with np.errstate(all="ignore"):
            rates = np.log((values - floor) / np.where(self.capped, self.ceiling - values, 1.0))
            ratios = np.log(values / values[..., prior.leader])
        return np.where(prior.is_rate, rates, ratios)[..., self.kept]

    def allowed_near(self, rates: np.ndarray) -> np.ndarray:
        """A vector that meets every constraint, and has these rates as far as they do."""
        guess = np.where(self.prior.is_rate, rates, self.prior.even_shares)
        point = self.to_points(guess)
        fallback = np.where(self.capped, 0.0, np.log(guess))[self.kept]
        return self.to_values(np.where(np.isfinite(point), point, fallback)[None])[0][0]
