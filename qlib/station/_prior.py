"""Priors: the user's, and defaults that follow the log's time scale."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from qlib._core import limits
from qlib._core.errors import QlibError
from qlib.priors import Beta, Gamma, as_family

MOST_JUMPS = 0.2
"""The prior is cut off at this share who jump. If any number could, the order of service would
say nothing, and a queue could be invented merely to improve the shape of the service law."""


def jump_share(logit: np.ndarray) -> np.ndarray:
    """The share who jump, from the unbounded number that stands for it in a point."""
    return MOST_JUMPS * special.expit(logit)


def jump_logit(share: Any) -> Any:
    """The inverse of `jump_share`."""
    return special.logit(share / MOST_JUMPS)


@dataclass(frozen=True, kw_only=True)
class Prior:
    """Independent priors; one left as None is wide (see docs/station.md).

    Attributes:
        service_mean: A `Gamma`, in the fit's unit of time.
        service_cv: A `Gamma`, for the service time's sd over its mean.
        jump_share: A `Beta`, for the chance that a customer who finds no free server is served
            at once all the same. It is cut off at 0.2.
    """

    service_mean: Any = None
    service_cv: Any = None
    jump_share: Any = None


class Laws(NamedTuple):
    """A `Prior` with every entry filled in and checked."""

    service_mean: Gamma
    service_cv: Gamma
    jump_share: Beta

    @classmethod
    def of(cls, prior: Any, mean_stay: float) -> "Laws":
        """Fill in the defaults. A service is part of a stay, so the stays give it a scale."""
        if prior is not None and not isinstance(prior, Prior):
            raise QlibError(
                "prior must be a qlib.station.Prior, such as Prior(service_mean=Gamma(4, 2)), "
                f"not a {type(prior).__name__}."
            )
        defaults = cls(Gamma(1.0, 0.5 / mean_stay), Gamma(1.5, 1.5), Beta(1.0, 50.0))
        laws: dict[str, Any] = defaults._asdict()
        for name, given in vars(prior or Prior()).items():
            if given is not None:
                laws[name] = as_family(name, given, type(laws[name]))
        return cls(**laws)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """The density of (log mean, log cv, `jump_logit`), at points (n, 3)."""
        a, b = self.jump_share
        share = jump_share(points[:, 2])
        # The last term and one power of the share are the Jacobian.
        total = a * np.log(share) + (b - 1) * np.log1p(-share) + special.log_expit(-points[:, 2])
        for logs, (shape, rate) in zip(points.T[:2], self[:2], strict=True):
            total += shape * (logs + np.log(rate)) - rate * np.exp(logs) - special.gammaln(shape)
        return total - special.betaln(a, b) - np.log(special.betainc(a, b, MOST_JUMPS))


def log_chance_of(servers: int, *, or_more: bool) -> float:
    """The prior of the number of servers: c or more have chance 1 / c, so c has 1 / (c (c + 1))."""
    return float(-np.log(servers) - (0 if or_more else np.log(servers + 1)))


def draw_at_least(servers: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draws from that prior, each given that it is no less than one of `servers`."""
    drawn = np.minimum(servers / (1 - rng.random(servers.shape)), limits.SERVERS)
    return np.maximum(drawn.astype(int), servers)
