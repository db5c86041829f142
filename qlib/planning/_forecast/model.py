"""What a fit knows on its last day, which is all that a forecast or an update needs of the past."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qlib._core.errors import QlibError
from qlib._core.fit import Fit
from qlib.planning._forecast.cells import Cells, Normal, unusual_days
from qlib.planning._forecast.design import (
    SPREADS,
    WANDERING,
    Design,
    Terms,
    decay,
    make_design,
    unusual_variance,
)
from qlib.planning._forecast.regressors import Column, Regressors
from qlib.planning._forecast.states import Environment

PARTS = ("level", "week", "month", "season", "holidays", "events", "day")
_PLAIN_SWEEPS, _SWEEPS = 3, 8


class Belief(NamedTuple):
    """The normal law of each term's effects and wandering parts, on one `day`."""

    day: pd.Timestamp
    mean: np.ndarray  # (term, unknown)
    covariance: np.ndarray  # (term, unknown, unknown)


class Outlook(NamedTuple):
    """One day's terms before its counts are seen, and their covariance with a `Belief`."""

    terms: Normal
    cross: np.ndarray  # (term, unknown)


class DaySeen(NamedTuple):
    """One day's counts, weighed against its `Outlook`."""

    cells: Cells
    prior: Normal
    """The outlook's terms (1, term), with the level widened as far as the day seems unusual."""
    measured: Normal
    surprise: float
    """The chance that the day is unusual, negative if it is quiet."""


@dataclass(frozen=True)
class Model:
    """The prior, the `position` of its spreads and environment, and the latest `belief`."""

    regressors: Regressors
    design: Design
    position: np.ndarray
    belief: Belief

    @classmethod
    def of(cls, fit: Fit) -> "Model":
        """The inverse of `saved`."""
        if "regressors" not in fit.info:
            raise QlibError(
                "This fit was saved by an earlier release. It still forecasts, but for anything "
                "more, fit its log again with qlib.planning.fit."
            )
        info, latent = fit.info, fit.latent
        regressors, day = Regressors.from_json(info["regressors"]), pd.Timestamp(info["belief_day"])
        terms = Terms(*(latent[f"term_{name}"].to_numpy() for name in Terms._fields))
        design = make_design(info["centre"], terms, regressors.columns(pd.DatetimeIndex([day])))
        arrays = (latent[f"belief_{name}"].to_numpy() for name in ("mean", "covariance"))
        return cls(regressors, design, np.array(info["position"]), Belief(day, *arrays))

    def saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Entries for `fit.info`, and variables for `fit.latent`."""
        terms, belief = self.design.terms, self.belief
        info = {
            "regressors": self.regressors.to_json(),
            "centre": self.design.centre,
            "position": self.position.tolist(),
            "belief_day": str(belief.day.date()),
        }
        latent = {
            "term_basis": (("interval", "term"), terms.basis),
            **{f"term_{name}": ("term", getattr(terms, name)) for name in Terms._fields[1:]},
            "belief_mean": (("term", "unknown"), belief.mean),
            "belief_covariance": (("term", "unknown", "other_unknown"), belief.covariance),
        }
        return info, latent

    def with_events(self, events: Any) -> "Model":
        """The same model, told of more dates of events."""
        calendar = self.regressors.calendar.with_events(events)
        return replace(self, regressors=replace(self.regressors, calendar=calendar))

    @property
    def modelled(self) -> np.ndarray:
        """Which intervals of the day the terms cover."""
        return self.design.terms.basis[:, 0] > 0

    @property
    def spreads(self) -> np.ndarray:
        return np.exp(self.position[: len(SPREADS)])

    def carried_to(self, day: pd.Timestamp) -> "Model":
        """The Kalman filter's step in time: wandering parts fade, and doubt about them returns."""
        _, mean, covariance = self.belief
        kept = np.ones(mean.shape[1])
        kept[-WANDERING:] = decay(np.array(max((day - self.belief.day).days, 0)))
        covariance = covariance * np.outer(kept, kept)
        steady = self.design.variances(self.spreads)[:, :-1]
        covariance[:, range(len(kept)), range(len(kept))] += steady * (1 - kept**2)
        return replace(self, belief=Belief(day, mean * kept, covariance))

    def outlook(self, x: np.ndarray) -> Outlook:
        """The terms on the belief's day, whose regressors are `x`."""
        loading = np.r_[x, np.ones(WANDERING)]
        cross = self.belief.covariance @ loading
        own = self.design.variances(self.spreads)[:, -1]
        return Outlook(Normal(self.belief.mean @ loading, cross @ loading + own), cross)

    def weigh(self, outlook: Outlook, calls: np.ndarray, exposure: np.ndarray) -> DaySeen:
        """Settle the rates and states of one day, or of part of one.

        The first sweeps allow no surges. A morning that is busy throughout is then seen as a busy
        day, where the states alone would have taken it for one long surge, soon to end.
        """
        cells = Cells(self.design, calls[None], exposure[None])
        world = Environment.at(self.position[len(SPREADS) :])
        mean, variance = outlook.terms
        further, widened = float(unusual_variance(self.spreads)), variance.copy()
        for sweep in range(_SWEEPS):
            prior = Normal(mean[None], widened[None].copy())
            measured = cells.measure_terms(prior)
            cells.measure_rates(world, episodes=sweep >= _PLAIN_SWEEPS)
            error, usual = measured.mean[0, 0] - mean[0], variance[0] + measured.variance[0, 0]
            chance, added = unusual_days(error, usual, further)
            widened[0] = variance[0] + added
        return DaySeen(cells, prior, measured, float(chance * np.sign(error)))

    def having_seen(self, outlook: Outlook, seen: DaySeen) -> "Model":
        """The Kalman filter's step at a measurement."""
        day, mean, covariance = self.belief
        gain = outlook.cross / (seen.prior.variance + seen.measured.variance).T
        mean = mean + gain * (seen.measured.mean - seen.prior.mean).T
        covariance = covariance - gain[:, :, None] * outlook.cross[:, None]
        return replace(self, belief=Belief(day, mean, covariance))

    def with_shift_allowed(self) -> "Model":
        """Add an unusual day's variance to the slowest part of the level, which may have jumped."""
        covariance = self.belief.covariance.copy()
        covariance[0, -WANDERING, -WANDERING] += unusual_variance(self.spreads)
        return replace(self, belief=self.belief._replace(covariance=covariance))


def table(columns: list[Column]) -> np.ndarray:
    """Regressors as an array (day, column)."""
    return np.column_stack([column.values for column in columns])


def level_parts(
    columns: list[Column], effects: np.ndarray, wandered: np.ndarray, own: np.ndarray
) -> np.ndarray:
    """Each day's log level as a sum (day, part), in the order of `PARTS`."""
    member = np.equal.outer([column.part for column in columns], PARTS)
    parts = (table(columns) * effects) @ member
    parts[:, PARTS.index("level")] += wandered
    parts[:, PARTS.index("day")] = own
    return parts


def day_summaries(cells: Cells, parts: np.ndarray) -> dict[str, Any]:
    """The variables of `fit.latent` that have an entry for each day."""
    seen, both = np.where(cells.seen, 1.0, np.nan), ("day", "interval")
    rate, unseen = cells.rate, cells.unseen
    return {
        "state_probability": ((*both, "state"), cells.states * seen[..., None]),
        "ordinary_calls": (both, seen * np.exp(rate.mean + rate.variance / 2 + cells.offset)),
        "left_out_mean": (both, seen * (unseen.mean + cells.offset)),
        "left_out_variance": (both, seen * unseen.variance),
        "level_parts": (("day", "part"), parts),
    }
