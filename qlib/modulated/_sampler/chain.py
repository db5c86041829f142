"""One chain of the paper's three stages."""

import numpy as np

from qlib._core.tasks import checkpoint
from qlib._inference.chains import Draws
from qlib.modulated._sampler.conjugate import Hyperparameters
from qlib.modulated._sampler.filter import Events, forward, workspace
from qlib.modulated._sampler.gibbs import run_sweeps
from qlib.modulated._sampler.labels import in_order
from qlib.modulated._sampler.record import Record, empty_record
from qlib.modulated._sampler.totals import random_start, totals

_STARTS, _START_SWEEPS, _BURN_IN = 3, 20, 500
_EVENTS_PER_CALL = 4_000_000


class GibbsChain:
    """A `Chain` whose draws are those of `in_order` and a flat `profile`.

    `method` is "gibbs" or "printed".
    """

    def __init__(
        self,
        events: Events,
        states: int,
        prior: Hyperparameters,
        method: str,
        rng: np.random.Generator,
    ) -> None:
        self.events, self.states, self.prior, self.rng = events, states, prior, rng
        self.exact = method != "printed"
        self.parameters = random_start(totals(events), states, prior, rng)

    def warm_up(self) -> None:
        if self.states == 1:
            self.advance(1)
            return
        # Mixtures have poor local modes, so keep the best of a few short runs.
        ends, room = [], workspace(self.events, self.states)
        for _ in range(_STARTS):
            self.parameters = random_start(totals(self.events), self.states, self.prior, self.rng)
            self.advance(_START_SWEEPS)
            ends.append(self.parameters)
        self.parameters = max(ends, key=lambda end: forward(self.events, end[0], end[1], room))
        self.advance(_BURN_IN)

    def advance(self, steps: int) -> Draws:
        record, room = empty_record(steps, self.states), workspace(self.events, self.states)
        size = max(1, _EVENTS_PER_CALL // (len(self.events.gap) * self.states))
        for first in range(0, steps, size):
            checkpoint()
            part = Record(*(column[first : first + size] for column in record))
            self.parameters = run_sweeps(
                self.events, self.prior, self.parameters, self.exact, room, part, self.rng
            )
        return in_order(record) | {"profile": np.ones((steps, 1))}
