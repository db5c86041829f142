"""The posterior given an event log. With no move hidden, it is gamma and Dirichlet laws."""

from typing import Any

import numpy as np
import pandas as pd

from qlib._core.errors import QlibError
from qlib.network._data.records import Records
from qlib.network._description.layout import Layout
from qlib.network._description.parameters import ARRIVAL, PROBABILITY, SERVICE
from qlib.network._description.spelling import listing
from qlib.network._fitting.coordinates import Coordinates
from qlib.network._fitting.prior import JointPrior
from qlib.network._steps.servers import Work
from qlib.network._steps.table import Steps

_BURN_IN = 200


def count_moves(steps: Steps, entry: int) -> pd.Series:
    """How often each move was made, by its source and target; `entry` numbers the outside."""
    moves = {
        "source": np.r_[np.full(steps.first.sum(), entry), steps.station[steps.done]],
        "target": np.r_[steps.station[steps.first], steps.onward[steps.done]],
    }
    return pd.DataFrame(moves).value_counts()


def shortest_mean(works: list[Work]) -> float:
    """The shortest mean service of any station: the time scale of the default priors."""
    means = [own.exposure / max(own.completed, 1) for own in works if own.exposure]
    if not means:
        raise QlibError(
            "No step in this log takes any time: it has no starts, and no task has steps at two "
            "different times. Check which columns are the task, the start and the end."
        )
    return min(means)


Unknowns = list[tuple[JointPrior, np.ndarray, np.ndarray]]
"""Independent groups of unknowns, each with its counts and exposures."""


def count_unknowns(layout: Layout, records: Records, works: list[Work]) -> Unknowns:
    """All that the log says about the unknowns of a network of one class."""
    # With one class, node k is station k, and the last node is the outside.
    size, entry, steps = len(layout.parameters), len(layout.stations), Steps.of(records)
    moves = count_moves(steps, entry)
    routes = pd.MultiIndex.from_arrays([layout.source, layout.target])
    if len(missing := moves.drop(routes, errors="ignore")):
        names = [*layout.stations, "entry", "exit"]
        words = [f"{names[source]} to {names[target]}" for source, target in missing.index]
        raise QlibError(
            f"The log has {missing.sum():,} moves that the network's routes do not allow: "
            f"{listing(words)}. Add those routes, or remove those tasks from the log."
        )
    counts = np.bincount(layout.probability, moves.reindex(routes, fill_value=0), size)
    counts += np.bincount(layout.rate[:entry], [own.completed for own in works], size)
    exposure = np.bincount(layout.rate[:entry], [own.exposure for own in works], size)
    # The log may follow its last tasks long after it has stopped taking new ones.
    arrivals = len(records["arrival"]) - 1
    watched = np.ptp(records["arrival"]) or steps.end.max() - records["arrival"][0]
    counts[layout.arrival], exposure[layout.arrival] = arrivals, watched
    priors = (
        JointPrior(layout, (SERVICE, PROBABILITY), shortest_mean(works)),
        JointPrior(layout, (ARRIVAL,), watched / arrivals),
    )
    return [(prior, counts[prior.index], exposure[prior.index]) for prior in priors]


class ConjugateChain:
    """A `Chain` of draws of "theta", which are independent unless the network has bounds."""

    def __init__(self, theta: np.ndarray, unknowns: Unknowns, rng: np.random.Generator) -> None:
        self.theta, self.unknowns, self.rng = theta.copy(), unknowns, rng

    def warm_up(self) -> None:
        for prior, counts, exposure in self.unknowns:
            if len(prior.limited):
                rates = (prior.shape + counts) / (prior.rate + exposure)
                self.theta[prior.index] = Coordinates(prior).allowed_near(rates)
                for _ in range(_BURN_IN):
                    self._update(prior, counts, exposure)

    def advance(self, steps: int) -> dict[str, Any]:
        draws = np.empty((steps, len(self.theta)))
        for step in range(steps):
            for part in self.unknowns:
                self._update(*part)
            draws[step] = self.theta
        return {"theta": draws}

    def _update(self, prior: JointPrior, counts: np.ndarray, exposure: np.ndarray) -> None:
        self.theta[prior.index] = prior.update(self.theta[prior.index], counts, exposure, self.rng)
