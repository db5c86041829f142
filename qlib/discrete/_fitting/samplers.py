"""The chains that `run_chains` drives: independent draws, or one of the ordered samplers."""

import numpy as np

from qlib._core.errors import QlibError
from qlib._core.tasks import checkpoint
from qlib._inference.chains import Draws
from qlib.discrete._fitting import ordered
from qlib.discrete._fitting.ordered import Tally, Target

Pair = tuple[float, float]

ORDERED_METHODS = ("slice", "gibbs", "rejection")

_WARM_UP = 100


class ConjugateChain:
    """Independent draws. `service` is a beta's parameters, a known μ, or None for no μ at all."""

    def __init__(
        self, arrival: Pair, service: Pair | float | None, poisson: bool, rng: np.random.Generator
    ) -> None:
        self.arrival, self.service, self.poisson = arrival, service, poisson
        # With a stream each, the draws do not depend on how the run is cut into chunks.
        self.for_arrivals, self.for_services = rng.spawn(2)

    def warm_up(self) -> None:
        """Independent draws need none."""

    def advance(self, steps: int) -> Draws:
        """The next draws of λ and μ."""
        (a, b), rng = self.arrival, self.for_arrivals
        rate = rng.gamma(a, 1 / b, steps) if self.poisson else rng.beta(a, b, steps)
        if self.service is None:
            return {"arrival_rate": rate}
        if isinstance(self.service, tuple):
            prob = self.for_services.beta(*self.service, steps)
        else:
            prob = np.full(steps, self.service)
        return {"arrival_rate": rate, "service_prob": prob}


class OrderedChain:
    """A Markov chain on the ordered posterior, by one of `ORDERED_METHODS`."""

    def __init__(self, target: Target, method: str, rng: np.random.Generator) -> None:
        self.target, self.method, self.rng = target, method, rng
        tally = target.tally
        prob = rng.beta(tally.completions + 1, tally.continuations + 1)
        most = prob if tally.poisson else min(prob, 1 / target.servers)
        slots = tally.exposure + (0 if tally.poisson else tally.customers)
        used = min((tally.customers + 1) / slots / target.servers, most) * rng.uniform(0.5, 0.99)
        self.parts = np.array([used, prob - used, 1 - prob])

    def warm_up(self) -> None:
        """Move from a scattered start into the posterior."""
        for _ in range(_WARM_UP // 20):
            self.advance(20)
            checkpoint()

    def advance(self, steps: int) -> Draws:
        """The next draws of λ and μ."""
        parts = np.empty((steps, 3))
        sweeps = {
            "slice": ordered.slice_sweeps,
            "gibbs": ordered.gibbs_sweeps,
            "rejection": ordered.rejection_sweeps,
        }[self.method]
        if not sweeps(self.target, self.parts, self.rng, parts):
            raise QlibError(
                f"The rejection sampler stalled: {ordered.MOST_TRIES:,} draws from the prior in a "
                'row missed what the data allow. Use method="auto".'
            )
        prob = np.minimum(parts[:, ordered.USED] + parts[:, ordered.SPARE], 1.0)
        # A spare part below rounding error must still leave the load under 1.
        used = np.minimum(parts[:, ordered.USED], prob * (1 - 1e-15))
        return {"arrival_rate": self.target.servers * used, "service_prob": prob}


def conjugate_update(tally: Tally, arrival: Pair, service: Pair) -> tuple[Pair, Pair]:
    """The parameters of the two posteriors, from those of the priors: (3.5), (3.10) and (3.17)."""
    return (
        (arrival[0] + tally.customers, arrival[1] + tally.exposure),
        (service[0] + tally.completions, service[1] + tally.continuations),
    )
