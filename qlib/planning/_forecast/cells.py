"""Within a day: what its counts say of its terms, and which of them were surges or lulls.

A count's likelihood is stood in for by a normal *measurement* of its log rate, with the same slope
and information at the present estimate. That is a step of Fisher scoring, so a small count or a
zero is weighed rightly where its logarithm would not be.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from qlib.planning._forecast.design import UNUSUAL_SHARE, Design
from qlib.planning._forecast.states import Environment, count_law, log_chances, state_probabilities

_LONGEST_STEP = 2.0  # on the log scale; scoring overshoots when a count is far above its mean
_ENTRIES_AT_ONCE = 1_000_000
_FIRST_SPREAD, _SCORING_STEPS = 0.1, 2
_LEAST_INFORMATION = 0.05  # as a share; a measurement cannot have a negative precision
MOST_DOUBT = 4.0
"""A cap on the variance of a log rate that has nothing to learn from, as on a log's only day."""


class Normal(NamedTuple):
    """Independent normal laws, or measurements with their variances."""

    mean: np.ndarray
    variance: np.ndarray


class Cells:
    """Counts (day, interval), and the present estimate of their log rates and states.

    Attributes:
        value, weight: Each count as a measurement of its log rate, with its precision.
        rate: The log rate of a whole interval in the ordinary state, given all the counts.
        unseen: The same given every count but the cell's own.
        states: The states' probabilities, (day, interval, state).
    """

    rate: Normal
    unseen: Normal
    states: np.ndarray

    def __init__(self, design: Design, calls: np.ndarray, exposure: np.ndarray) -> None:
        self.design = design
        self.seen = (exposure > 0) & (design.terms.basis[:, 0] > 0)
        self.calls = np.where(self.seen, calls, 0.0)
        self.offset = np.log(np.where(self.seen, exposure, 1.0))
        self.value = np.log(self.calls + 0.5) - self.offset
        self.weight = self.seen * first_information(self.calls + 0.5)

    def rough_terms(self) -> Normal:
        """The terms (day, term) as if each were measured alone, which is enough for a start."""
        usual = (self.weight * self.value).sum(axis=0) / np.maximum(self.weight.sum(axis=0), 1e-9)
        basis = self.design.terms.basis
        shared = np.linalg.lstsq(basis, (usual - self.design.centre) * basis[:, 0])[0]
        precision = self.weight @ basis**2 + 1e-9
        return Normal(
            shared + (self.weight * (self.value - usual)) @ basis / precision, 1 / precision
        )

    def posterior(self, prior: Normal, days: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """The terms' joint mean (day, term) and covariance, given the counts and a `prior`."""
        basis, weight, sd = self.design.terms.basis, self.weight[days], prior.variance[days] ** 0.5
        scale = sd[:, :, None] * sd[:, None]
        information = (basis.T * weight[:, None]) @ basis
        covariance = np.linalg.inv(np.eye(basis.shape[1]) + information * scale) * scale
        pull = (weight * (self.value[days] - self.design.log_rate(prior.mean[days]))) @ basis
        return prior.mean[days] + (covariance @ pull[:, :, None])[:, :, 0], covariance

    def measure_terms(self, prior: Normal) -> Normal:
        """Estimate the rates, and return the measurement of each term that has the same effect.

        That measurement is the term's posterior divided by its `prior`, as in expectation
        propagation (Minka, 2001). It lets each term be followed over the days on its own.
        """
        basis = self.design.terms.basis
        mean, variance = np.empty((2, *prior.mean.shape))
        doubt, step = np.empty(self.calls.shape), 1 + _ENTRIES_AT_ONCE // basis.size
        for days in (slice(first, first + step) for first in range(0, len(mean), step)):
            mean[days], covariance = self.posterior(prior, days)
            variance[days] = np.diagonal(covariance, axis1=1, axis2=2)
            doubt[days] = ((basis @ covariance) * basis).sum(axis=2)
        self.rate = Normal(self.design.log_rate(mean), doubt)
        rest = np.maximum(1 - self.weight * doubt, 1e-6)
        apart = (self.rate.mean - self.value) / rest
        self.unseen = Normal(self.value + apart, np.minimum(doubt / rest, MOST_DOUBT))
        learnt = np.clip(1 - variance / prior.variance, 1e-9, 1.0)
        return Normal(prior.mean + (mean - prior.mean) / learnt, variance / learnt)

    def measure_rates(self, world: Environment, *, episodes: bool = True) -> None:
        """Weigh the states, then renew each count's measurement at the present `rate`.

        Without `episodes`, every interval is held to be ordinary.
        """
        calls, seen = self.calls[..., None], self.seen[..., None]
        if episodes:
            law = count_law(self.unseen.mean + self.offset, self.unseen.variance, world)
            logs = log_chances(calls, *law) * seen
            self.states = state_probabilities(logs, world)
        else:
            self.states = np.eye(len(world.multiplier))[np.zeros(self.calls.shape, int)]
        slopes, bends = self._evidence_by_state(world)
        slope, bend = ((self.states * part).sum(axis=2) for part in (slopes, bends))
        # A count whose state is in doubt says less: take off the missing information.
        missing = (self.states * slopes**2).sum(axis=2) - slope**2
        bend = np.maximum(bend - missing, _LEAST_INFORMATION * bend)
        self.value = self.unseen.mean + slope / bend
        self.weight = self.seen * bend / (1 - bend * self.unseen.variance)

    def _evidence_by_state(self, world: Environment) -> tuple[np.ndarray, np.ndarray]:
        """The slope, and minus the curvature, of each count's log chance in its `unseen` mean.

        Each state has its own estimate of the rate, found by steps of Fisher scoring.
        """
        calls, offset = self.calls[..., None], self.offset[..., None]
        centre, doubt = (part[..., None] for part in self.unseen)
        rate, variance = (part[..., None] for part in self.rate)
        scatter = world.interval_spread**2
        for _ in range(_SCORING_STEPS):
            mean = np.exp(rate + offset) * world.multiplier
            # Averaging the slope over the doubt in the rate keeps the estimate at the posterior's
            # mean and off its mode, which matters with small counts.
            skew = (1 - mean * scatter) / (1 + mean * scatter)
            mean *= np.exp(skew * np.minimum(variance, 1.0) / 2)
            slope, information = np.array([calls - mean, mean]) / (1 + mean * scatter)
            information = np.maximum(information, np.abs(slope) / _LONGEST_STEP) + 1e-12
            bend = 1 / (doubt + 1 / information)
            pull = bend * (rate + slope / information - centre)
            rate, variance = centre + doubt * pull, doubt * (1 - doubt * bend)
        return pull, bend


def first_information(calls: np.ndarray) -> np.ndarray:
    """About what a count of this size says of its log rate, before the noise is known."""
    return calls / (1 + calls * _FIRST_SPREAD**2)


def unusual_days(
    error: np.ndarray, variance: np.ndarray, further: float
) -> tuple[np.ndarray, np.ndarray]:
    """Judge levels that miss their forecast by `error`, which on usual days has this `variance`.

    Returns the chance that each day is unusual, and so has a `further` variance; and the added
    variance under which a normal law would pull on the level as hard as the mixture does.
    """
    wide = variance + further
    log_ratio = 0.5 * (error**2 * (1 / variance - 1 / wide) - np.log(wide / variance))
    chance = special.expit(special.logit(UNUSUAL_SHARE) + log_ratio)
    added = 1 / ((1 - chance) / variance + chance / wide) - variance
    return chance, np.maximum(added, 0)
