"""The laws in which every model's prior is stated.

A model's `Prior` takes one law for each unknown, under the name that the unknown has in the fit:

    modulated.Prior(arrival_rate=Gamma(2, 1))
    discrete.Prior(service_prob=Beta(3, 7))
    mg1.Prior(service_mean=Uniform(0, 10))

A frozen `scipy.stats` distribution of the same family does as well. Rates and times are in the
fit's `unit`.
"""

from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import stats

from qlib._core.errors import QlibError, positive
from qlib._queueing.laws import frozen_parameters

__all__ = ["Beta", "Gamma", "Uniform"]


class Gamma(NamedTuple):
    """A gamma law with mean shape / rate: as if `shape` events had been seen in `rate` of time."""

    shape: float
    rate: float

    def frozen(self) -> Any:
        """The same law as a `scipy.stats` distribution."""
        return stats.gamma(self.shape, scale=1 / self.rate)


class Beta(NamedTuple):
    """A beta law for a probability: as if `a` successes and `b` failures had been seen."""

    a: float
    b: float

    def frozen(self) -> Any:
        """The same law as a `scipy.stats` distribution."""
        return stats.beta(self.a, self.b)


class Uniform(NamedTuple):
    """A law under which every value from `low` to `high` is as likely as any other."""

    low: float
    high: float

    def frozen(self) -> Any:
        """The same law as a `scipy.stats` distribution."""
        return stats.uniform(self.low, self.high - self.low)


Family = TypeVar("Family", Gamma, Beta, Uniform)


def named_law(given: Any) -> Any:
    """A frozen scipy distribution as a `Gamma`, `Beta` or `Uniform` if it is one; else as it is."""
    if not isinstance(getattr(given, "dist", None), stats.rv_continuous):
        return given
    shapes, loc, scale = frozen_parameters(given)
    if given.dist.name == "uniform":
        return Uniform(loc, loc + scale)
    if given.dist.name in ("gamma", "expon") and loc == 0:
        return Gamma(shapes[0] if shapes else 1.0, 1 / scale)
    if given.dist.name == "beta" and (loc, scale) == (0, 1):
        return Beta(*shapes)
    return given


def as_family(name: str, given: Any, family: type[Family]) -> Family:
    """The prior of the unknown `name`, checked, where the model can use only one `family`.

    A bare pair of numbers is taken as that family's two parameters.
    """
    law = named_law(given)
    bare = not isinstance(law, Gamma | Beta | Uniform) and np.shape(law) == (2,)
    if not bare and not isinstance(law, family):
        raise QlibError(
            f"The prior of {name} must be qlib.priors.{family.__name__}"
            f"({', '.join(family._fields)}), not {given!r:.60}."
        )
    first, second = (
        positive(f"Each number in the prior of {name}", number, zero=family is Uniform)
        for number in law
    )
    if family is Uniform and first >= second:
        raise QlibError(f"The prior of {name} must have low < high, not {given!r}.")
    return family(first, second)
