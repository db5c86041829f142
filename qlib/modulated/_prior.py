"""The conjugate prior, which is the same for every hidden state."""

from dataclasses import asdict, dataclass

import numpy as np

from qlib._core.errors import QlibError, positive
from qlib.modulated._sampler.conjugate import Hyperparameters
from qlib.modulated._sampler.filter import ABANDONMENT, ARRIVAL, SERVICE, Events
from qlib.modulated._sampler.totals import totals
from qlib.priors import Gamma, as_family

RATES = ("arrival_rate", "service_rate", "abandonment_rate", "switch_rate")

_ARRIVALS_PER_SPELL = 20


@dataclass(frozen=True, kw_only=True)
class Prior:
    """A gamma law for each rate, in the fit's time unit, and a Dirichlet for where a switch leads.

    Each is a `qlib.priors.Gamma` or a frozen `scipy.stats.gamma`, and serves every state.
    One left as None is exponential, and so worth one observation. Its mean is the log's
    overall rate; for `switch_rate`, one switch in twenty arrivals.
    """

    arrival_rate: Gamma | None = None
    service_rate: Gamma | None = None
    abandonment_rate: Gamma | None = None
    switch_rate: Gamma | None = None
    concentration: float = 1.0

    def __post_init__(self) -> None:
        positive("concentration", self.concentration)
        for name in RATES:
            if (law := getattr(self, name)) is not None:
                object.__setattr__(self, name, as_family(name, law, Gamma))


PAPER_PRIOR = Prior(
    arrival_rate=Gamma(0.01, 0.01),
    service_rate=Gamma(0.01, 0.01),
    abandonment_rate=Gamma(0.01, 0.01),
    switch_rate=Gamma(0.01, 0.01),
)
"""The paper's vague prior. What it says depends on the unit of time."""


def complete(prior: Prior | None, events: Events) -> Prior:
    """The prior with its blanks filled in from the log's own time scale."""
    if not isinstance(prior, Prior | None):
        raise QlibError(f"prior must be a qlib.modulated.Prior, not a {type(prior).__name__}.")
    counts, exposure = totals(events)
    means = exposure / np.maximum(counts, 1)
    if counts[ABANDONMENT] == 0 or means[ABANDONMENT] == 0:
        means[ABANDONMENT] = max(means[ABANDONMENT], means[SERVICE])
    scales = dict(zip(RATES, [*means, _ARRIVALS_PER_SPELL * means[ARRIVAL]], strict=True))
    given = asdict(prior or Prior())
    given.update({name: given[name] or Gamma(1.0, scales[name]) for name in RATES})
    return Prior(**given)


def hyperparameters(prior: Prior) -> Hyperparameters:
    """A completed prior in the form that kernels take."""
    return Hyperparameters(
        np.array([getattr(prior, name) for name in RATES], float), float(prior.concentration)
    )
