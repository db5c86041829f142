"""The paper's two kinds of prior."""

import math
from dataclasses import dataclass
from typing import Any

from qlib._core.errors import QlibError, positive
from qlib.priors import Beta, Gamma, Uniform, as_family, named_law


@dataclass(frozen=True, kw_only=True)
class Prior:
    """Independent conjugate priors for λ and μ, which leave stability to the data.

    Each is a law from `qlib.priors`, or a frozen `scipy.stats` distribution of the same family.

    Attributes:
        arrival_rate: For Bernoulli arrivals a `Beta(a, b)`, by default Beta(1, 1): as if `a` slots
            with an arrival had been seen, and `b` without. For Poisson batches a
            `Gamma(shape, rate)`, by default Gamma(1, 0.001): `shape` arrivals in `rate` slots.
        service_prob: A `Beta(a, b)`, by default Beta(1, 1): `a` busy slots that ended a service and
            `b` that did not.
    """

    arrival_rate: Any = None
    service_prob: Any = None

    def __post_init__(self) -> None:
        if self.arrival_rate is not None:
            object.__setattr__(self, "arrival_rate", _arrival_law(self.arrival_rate))
        if self.service_prob is not None:
            law = as_family("service_prob", self.service_prob, Beta)
            object.__setattr__(self, "service_prob", law)


def conjugate_laws(prior: Prior, poisson: bool) -> tuple[Gamma | Beta, Beta]:
    """The priors of λ and μ under this arrival model, with the defaults filled in."""
    service = prior.service_prob or Beta(1.0, 1.0)
    if poisson:
        given = prior.arrival_rate or Gamma(1.0, 0.001)
        return as_family("arrival_rate, for Poisson arrivals,", given, Gamma), service
    given = prior.arrival_rate or Beta(1.0, 1.0)
    return as_family("arrival_rate, for Bernoulli arrivals,", given, Beta), service


def _arrival_law(given: Any) -> tuple[float, ...]:
    """The prior of λ, checked as far as it can be before the arrival model is known."""
    law = named_law(given)
    if isinstance(law, Gamma):
        return as_family("arrival_rate", law, Gamma)
    if isinstance(law, Beta):
        return as_family("arrival_rate", law, Beta)
    if isinstance(law, Uniform) or not hasattr(law, "__len__"):
        raise QlibError(
            "The prior of arrival_rate must be qlib.priors.Gamma(shape, rate) for Poisson "
            f"arrivals, or qlib.priors.Beta(a, b) for Bernoulli ones, not {given!r:.60}."
        )
    # A bare pair takes the family that the arrival model needs.
    return _positives("arrival_rate", law, 2)


@dataclass(frozen=True, kw_only=True)
class OrderedPrior:
    """The ordered Dirichlet prior (3.13), which makes λ / c < μ certain. The default is uniform.

    With Bernoulli arrivals and several servers, it is cut off at λ = 1.

    Attributes:
        shares: The prior means of λ / c, μ - λ / c and 1 - μ: the paper's three α.
        strength: The paper's β. The larger it is, the closer those stay to their means.
    """

    shares: tuple[float, float, float] = (1 / 3, 1 / 3, 1 / 3)
    strength: float = 3.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "shares", _positives("shares", self.shares, 3))
        object.__setattr__(self, "strength", positive("strength", self.strength))
        if not math.isclose(sum(self.shares), 1, abs_tol=1e-6):
            raise QlibError(f"shares must add up to 1, not {sum(self.shares):g}.")

    @property
    def concentrations(self) -> tuple[float, float, float]:
        """The Dirichlet's parameters, `strength` times `shares`."""
        # Rounding lets 3 * (1 / 3) and its kin be exactly 1, which the Gibbs sampler needs.
        first, second, third = (float(f"{self.strength * part:.12g}") for part in self.shares)
        return first, second, third


def _positives(name: str, values: Any, size: int) -> tuple[float, ...]:
    if isinstance(values, str) or not hasattr(values, "__len__") or len(values) != size:
        raise QlibError(f"The prior's {name} must be {size} positive numbers, not {values!r}.")
    return tuple(positive(f"Each number in the prior's {name}", value) for value in values)
