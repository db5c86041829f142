"""The paper's two kinds of prior."""

import math
from dataclasses import dataclass
from typing import Any

from qlib._core.errors import QlibError, positive


@dataclass(frozen=True, kw_only=True)
class IndependentPrior:
    """Independent conjugate priors for λ and μ, which leave stability to the data.

    Attributes:
        arrival: (a, b) of a beta for Bernoulli arrivals, by default (1, 1); or (shape, rate) of a
            gamma for Poisson batches, by default (1, 0.001). Read them as `a` arrivals seen
            beforehand, in `b` empty slots or in `b` slots in all.
        service: (a, b) of a beta, by default (1, 1): `a` busy slots that ended a service and `b`
            that did not.
    """

    arrival: tuple[float, float] | None = None
    service: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        for name in ("arrival", "service"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, _positives(name, getattr(self, name), 2))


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
