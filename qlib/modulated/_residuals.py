"""Time-rescaled residuals: each duration, measured by the hazard that the model gave it.

If an event has intensity h(t) given all that was seen before t, then the integrals of h from one
such event to the next are independent and exponential with mean one (the time-rescaling theorem;
Daley and Vere-Jones, 2003, section 7.4). Here h(t) = Σ P(state i | the log up to t) rate[i].
"""

from typing import NamedTuple

import numpy as np

from qlib._core.fit import Fit
from qlib.modulated._events import events_of
from qlib.modulated._posterior import spread_parameters
from qlib.modulated._sampler.filter import (
    ABANDONMENT,
    ARRIVAL,
    CLOSE,
    NOTHING,
    SERVICE,
    Events,
    event_factors,
    forward,
    workspace,
)

# A gap is cut into pieces over which the log odds of any two states move by about this at most.
_MOST_DRIFT, _MOST_PIECES = 0.5, 32
_GAPS_AT_ONCE = 20_000  # which bounds the memory that the pieces take


class Residuals(NamedTuple):
    """Rescaled `lengths`, and whether each `ended` in the event or was censored.

    They are callers' own durations if `by_call`, and otherwise the gaps between events.
    """

    lengths: np.ndarray
    ended: np.ndarray
    by_call: bool = False


def residuals(fit: Fit, draws: int, rng: np.random.Generator) -> dict[int, Residuals]:
    """Residuals by kind of event, under the hazard averaged over `draws` posterior draws."""
    events = events_of(fit.data)
    hazard, count = np.zeros((3, len(events.gap))), 0
    for draw in spread_parameters(fit, draws):
        hazard += gap_hazards(*draw)
        count += 1
    hazard /= count
    found = {ARRIVAL: _between_events(hazard[ARRIVAL], events.kind == ARRIVAL)}
    for kind, at_risk in ((SERVICE, events.serving), (ABANDONMENT, events.waiting)):
        if "call" in fit.data.dims:
            found[kind] = _by_call(fit, hazard[kind], kind, rng)
        else:
            found[kind] = _between_events(hazard[kind] * at_risk, events.kind == kind)
    return found


def gap_hazards(events: Events, rates: np.ndarray, generator: np.ndarray) -> np.ndarray:
    """The integral over each gap of the filtered λ, μ and θ, shape (3, gaps), by trapezoids."""
    if len(generator) == 1:
        hazard = rates * events.gap
    else:
        hazard, weights = np.empty((3, len(events.gap))), np.ones(len(generator))
        for first in range(0, len(events.gap), _GAPS_AT_ONCE):
            block = slice(first, first + _GAPS_AT_ONCE)
            some = Events(*(column[block] for column in events))
            hazard[:, block], weights = _filtered(some, rates, generator, weights)
    hazard[ARRIVAL] *= events.demand
    return hazard


def _filtered(
    events: Events, rates: np.ndarray, generator: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The hazards of some gaps, given the states' `weights` before them; and those after them."""
    arrive, serve, abandon = np.ptp(rates, axis=1)
    drift = arrive * events.demand + serve * events.serving + abandon * events.waiting
    drift -= generator.min()
    pieces = np.clip(np.ceil(drift * events.gap / _MOST_DRIFT), 1, _MOST_PIECES).astype(int)
    stops = np.cumsum(pieces)
    kind = np.full(stops[-1], NOTHING, events.kind.dtype)
    kind[stops - 1] = events.kind
    columns = (events.gap / pieces, events.serving, events.waiting, events.demand)
    gap, serving, waiting, demand = (np.repeat(column, pieces) for column in columns)
    cut = Events(gap, serving, waiting, kind, demand)
    filtered = workspace(cut, len(generator))._replace(opening=weights)
    forward(cut, rates, generator, filtered)
    # A piece opens with the weights that the last one left, and closes just before its own event.
    handed_on = np.vstack([weights, filtered.weights])
    handed_on[1:][kind == CLOSE] = 1
    opening, closing = handed_on[:-1], filtered.weights / event_factors(rates).take(kind, axis=0)
    # Products with a column of ones are far quicker than sums along so short an axis.
    ones = np.ones((len(generator), 1))
    chances = opening / (opening @ ones) + closing / (closing @ ones)
    hazard = np.add.reduceat(rates @ chances.T * (gap / 2), stops - pieces, axis=1)
    return hazard, handed_on[-1]


def _between_events(hazard: np.ndarray, happened: np.ndarray) -> Residuals:
    """The hazard from each event to the next, with the periods of observation laid end to end."""
    lengths = np.diff(np.cumsum(hazard)[happened], prepend=0.0)
    return Residuals(lengths, np.ones(len(lengths), bool))


def _by_call(fit: Fit, hazard: np.ndarray, kind: int, rng: np.random.Generator) -> Residuals:
    """The hazard over each caller's own service or wait; an answer censors a wait."""
    data = {name: column.to_numpy() for name, column in fit.data.items()}
    time, total = data["time"], np.cumsum(hazard)
    # The cumulative hazard at both ends of each gap, so that it stays level in unobserved time.
    knots = np.maximum.accumulate(np.column_stack([time - data["gap"], time]).ravel())
    levels = np.column_stack([total - hazard, total]).ravel()
    if kind == SERVICE:
        begins, ends = data["start"], data["end"]
    else:
        begins, ends = data["arrival"], np.fmin(data["start"], data["end"])
    lengths = np.interp(ends, knots, levels) - np.interp(begins, knots, levels)
    ended = (data["ending"] == kind) & np.isin(data["end"], time[data["kind"] == kind])
    used = (lengths > 0) | ended
    # Rounding puts lengths on a lattice, which no continuous law fits. So we blur each by the
    # difference of two rounding errors, one for each of its stamps.
    tick = fit.info["tick"] * total[-1] / data["gap"].sum()
    blur = tick * rng.triangular(-1, 0, 1, used.sum())
    return Residuals(np.abs(lengths[used] + blur), ended[used], by_call=True)


def expected_shares(found: Residuals) -> np.ndarray:
    """At each ending, shortest first, the share of all endings that the model expects by then.

    That is the total time on test: Σ min(length, x) / Σ length, at each ending's length x. For
    exponential lengths of any mean, censored or not, these shares are like sorted uniform numbers
    (Barlow and Campo, 1975).
    """
    order = np.argsort(found.lengths)
    lengths = found.lengths[order]
    longer = np.arange(len(lengths))[::-1]
    on_test = np.cumsum(lengths) + longer * lengths
    return on_test[found.ended[order]] / lengths.sum()
