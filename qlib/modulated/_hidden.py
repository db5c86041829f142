"""Looking at the hidden environment: its posterior through time, and its path in one gap."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qlib._core import limits
from qlib._core.errors import QlibError, positive, whole
from qlib._core.fit import Fit, expect
from qlib._core.tasks import generators
from qlib._time.clock import Clock
from qlib.modulated._events import events_of, with_marks
from qlib.modulated._parameters import checked
from qlib.modulated._posterior import spread_parameters
from qlib.modulated._sampler.bridge import repeat_bridge
from qlib.modulated._sampler.filter import Events, forward, workspace


def state_probabilities(fit: Fit, times: Any = None, *, draws: int = 100) -> pd.DataFrame:
    """P(hidden state | the whole log): a row for each time and a column for each state.

    Args:
        times: Dates or numbers, like the log's; by default 2,000 evenly spaced over it. Rows at
            times that were not observed, such as closed hours, are NaN.
        draws: How many posterior draws to average over. For each, the answer is exact.
    """
    events, moments = events_of(expect(fit, "modulated").data), fit.data["time"].to_numpy()
    clock = Clock.from_json(fit.info["clock"])
    try:
        evenly = np.linspace(moments[0] - events.gap[0], moments[-1], 2000)
        asked = evenly if times is None else clock.numbers(np.atleast_1d(times))
    except (TypeError, ValueError) as error:
        raise QlibError("times must be a list of dates or of numbers, like the log's.") from error
    gaps = np.minimum(np.searchsorted(moments, asked), len(moments) - 1)
    into = asked - (moments - events.gap)[gaps]
    seen = np.flatnonzero((into >= -1e-9 * np.abs(asked)) & (asked <= moments[gaps]))
    seen = seen[np.argsort(asked[seen])]
    marked, marks = with_marks(events, gaps[seen], into[seen])
    source = np.insert(np.arange(len(moments)), gaps[seen], gaps[seen])
    # Backwards in time, each gap is followed by the event that came before it.
    reverse = Events(
        *(column[::-1].copy() for column in marked._replace(kind=np.roll(marked.kind, 1)))
    )
    states = fit.posterior.sizes["state"]
    room, total = workspace(marked, states), np.zeros((len(seen), states))
    for scaled, rates, generator in spread_parameters(fit, draws):
        marked.demand[:] = reverse.demand[::-1] = scaled.demand[source]
        forward(marked, rates, generator, room)
        weights = room.weights[marks]
        forward(reverse, rates, generator.T.copy(), room)
        weights *= room.weights[len(marked.gap) - 2 - marks]
        total += weights / weights.sum(axis=1, keepdims=True)
    table = np.full((len(asked), states), np.nan)
    table[seen] = total / total.sum(axis=1, keepdims=True)
    columns = pd.Index(fit.posterior["state"].to_numpy(), name="state")
    return pd.DataFrame(table, clock.times(asked).rename("time"), columns)


def observed_moments(fit: Fit, count: int) -> pd.Index:
    """So many times, evenly spaced over the periods of observation laid end to end."""
    gaps, ends = fit.data["gap"].to_numpy(), fit.data["time"].to_numpy()
    elapsed = np.cumsum(gaps)
    wanted = (np.arange(count) + 0.5) / count * elapsed[-1]
    event = np.searchsorted(elapsed, wanted)
    return Clock.from_json(fit.info["clock"]).times(ends[event] - (elapsed[event] - wanted))


def sample_bridge(
    generator: Any,
    event_rate: Any,
    gap: float,
    start: int,
    end: int,
    *,
    draws: int = 10_000,
    seed: int | None = None,
) -> xr.DataArray:
    """Stage 2 on its own: the time in each state, dims (draw, state), during a gap with no event.

    `event_rate` is the total rate of events in each state, and states are numbered from 1. With
    `event_rate=0` the silence says nothing, which is the bridge as the paper prints it.
    """
    rates, generator = checked(event_rate, 1.0, 0.0, generator)
    states = len(generator)
    first, last = (whole("A state", state, most=states) - 1 for state in (start, end))
    if not np.linalg.matrix_power((generator > 0) + np.eye(states), states)[first, last]:
        raise QlibError(f"This generator has no way from state {start} to state {end}.")
    matrix, length = generator - np.diag(rates[0]), positive("gap", gap)
    count, rng = whole("draws", draws, most=limits.DRAWS), generators(seed, 1)[0]
    dwell = repeat_bridge(first, last, matrix, length, count, rng)
    return xr.DataArray(dwell, {"state": np.arange(1, states + 1)}, ("draw", "state"))
