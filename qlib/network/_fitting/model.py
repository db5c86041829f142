"""A network joined to a log: what both engines start from."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from qlib._core.errors import QlibError
from qlib._core.fit import Fit, expect, spread_draws
from qlib._time.clock import Clock
from qlib.network._data.records import ALONE, LEFT_OUT, QUEUED, Records, read_records
from qlib.network._data.timeline import Timeline, impossible, make_timeline
from qlib.network._description.layout import Layout
from qlib.network._description.network import Network, as_network
from qlib.network._description.parameters import ARRIVAL, PROBABILITY, SERVICE
from qlib.network._description.rate_priors import Prior, with_prior
from qlib.network._description.values import from_posterior
from qlib.network._exact.backward import Tally
from qlib.network._exact.forward import Rates
from qlib.network._fitting.prior import JointPrior
from qlib.network._states.pruning import make_rules
from qlib.network._states.states import Rules

_LONGEST_LULL = 7
"""In mean gaps between arrivals. A Poisson stream has a longer one less than 1 time in 1,000."""
STEPS = "steps"
"""The `info["method"]` of a fit to an event log, which has no hidden path and so no `Model`."""


@dataclass(frozen=True, eq=False)
class Model:
    """A layout, a log's records, their timeline, and the rules of the moves between states."""

    layout: Layout
    records: Records
    line: Timeline
    rules: Rules

    @classmethod
    def read(
        cls,
        log: Any,
        network: Any,
        services: Any = None,
        observed: float = 0.0,
        windows: Any = None,
        unit: str = "min",
        prior: Prior | None = None,
    ) -> "Model":
        """The model for a user's arguments."""
        layout = with_prior(as_network(network)._layout, prior or Prior())
        return cls.of(layout, read_records(log, layout, services, observed, windows, unit))

    @classmethod
    def of(cls, layout: Layout, records: Records) -> "Model":
        """The model for records that have been read."""
        treatment = records.treatment
        if layout.queue_free:
            # Listing the tasks' joint states would take 2ⁿ of them, to no purpose.
            treatment = np.where(treatment == QUEUED, ALONE, treatment)
        line = make_timeline(records.treated(treatment), layout)
        return cls(layout, records, line, make_rules(layout, records.observed, line.events.goal))

    @classmethod
    def behind(cls, fit: Fit) -> "Model":
        """The model that a fit was made from."""
        if expect(fit, "network").info["method"] == STEPS:
            raise QlibError(
                "A fit to an event log has no evidence, since its draft was chosen from the same "
                "steps. Use qlib.network.check to see how well each network fits."
            )
        return cls.of(layout_of(fit), records_of(fit))

    @cached_property
    def typical_stay(self) -> float:
        """The mean time inside of the tasks that left: the time scale of the default priors."""
        stays = self.records["end"] - self.records["arrival"]
        return float(np.nanmean(stays[self.records.treatment != LEFT_OUT])) or self.line.spacing

    @cached_property
    def typical_gap(self) -> float:
        """The time for which the network was busy, per event."""
        spans = self.line.events.time[self.line.pieces - [0, 1]]
        return float(np.diff(spans).sum() / len(self.line.run))

    @cached_property
    def prior(self) -> JointPrior:
        """The prior of the service rates and the probabilities."""
        return JointPrior(self.layout, (SERVICE, PROBABILITY), self.typical_stay)

    @cached_property
    def arrival_prior(self) -> JointPrior:
        """The prior of the arrival rates, which the rest of the model does not touch."""
        return JointPrior(self.layout, (ARRIVAL,), self.arrivals[1] / len(self.records["end"]))

    @cached_property
    def arrivals(self) -> tuple[np.ndarray, float]:
        """The arrivals counted, by class, and the time over which they were.

        With no windows, each run is timed from its first arrival, which is then not counted, to its
        last event; or to its last arrival, if the lull after that is too long to be chance.
        """
        records, line, classes = self.records, self.line, len(self.layout.classes)
        counts = np.bincount(records["class_index"], minlength=classes).astype(float)
        if np.isfinite(records["window_start"]).all():
            return counts, float(np.sum(records["window_end"] - records["window_start"]))
        left_out = records.treatment == LEFT_OUT
        times = pd.Series(np.r_[line.events.time, records["arrival"][left_out]])
        runs = times.groupby(np.r_[line.run, records["run_index"][left_out]])
        last_arrival = pd.Series(records["arrival"]).groupby(records["run_index"]).max()
        taking, lull = (last_arrival - runs.min()).clip(lower=0), runs.max() - last_arrival
        # The first arrival is no evidence on the total rate, but is as good as any on the mix.
        counts *= 1 - runs.ngroups / counts.sum()
        closed = (lull * counts.sum() > _LONGEST_LULL * taking.sum()) & (taking > 0)
        return counts, float((runs.max() - runs.min() - lull * closed).sum())

    @property
    def log_constant(self) -> float:
        """The part of the log likelihood that the kernels leave out: q for each logged service."""
        services = len(self.records["service_time"])
        return services * math.log(self.records.observed or 1) - self.line.log_orders

    def rates(self, theta: np.ndarray) -> Rates:
        """The kernels' rates for θ of shape (parameter,) or (parameter, lane)."""
        layout = self.layout
        node = theta[layout.rate]
        route = np.ones((len(layout.source) + 1, *theta.shape[1:]))
        route[:-1] = node[layout.source] * theta[layout.probability]
        return Rates(np.ascontiguousarray(node), route)

    def empty_tally(self) -> Tally:
        """A tally of no moves and no time."""
        return Tally(np.zeros(len(self.rules.target)), np.zeros(len(self.rules.station)))

    def by_unknown(self, tally: Tally) -> np.ndarray:
        """The counts and exposures of each unknown of `prior`, of shape (2, unknown)."""
        layout, size, moves = self.layout, len(self.layout.parameters), tally.counts[:-1]
        counts = np.bincount(layout.rate[layout.source], moves, size)
        counts += np.bincount(layout.probability, moves, size)
        return np.array([counts, np.bincount(layout.rate, tally.exposure, size)])[
            :, self.prior.index
        ]

    def impossible(self, step: int, conflict: np.ndarray) -> QlibError:
        """The error for a log that no path fits beyond the event `step`."""
        return impossible(self.records, self.layout, self.line, step, conflict)


def layout_of(fit: Fit) -> Layout:
    """The layout of a fit's network, with the fit's prior."""
    info = expect(fit, "network").info
    return with_prior(Network(**info["network"])._layout, Prior(**info.get("prior", {})))


def thetas_of(fit: Fit, layout: Layout, draws: int) -> np.ndarray:
    """Up to `draws` evenly spaced draws of θ. `layout` is the fit's, which is slow to rebuild."""
    return from_posterior(layout, spread_draws(fit, draws))


def records_of(fit: Fit) -> Records:
    """The records that a fit was made from."""
    info = expect(fit, "network").info
    return Records(fit.data, Clock.from_json(info["clock"]), info["observed"], info["resolution"])
