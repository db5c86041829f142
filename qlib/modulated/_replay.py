"""The log's waits beside those of the fitted model, simulated with the log's own agents."""

import math

import numpy as np
import xarray as xr

from qlib import _checking
from qlib._core.checks import UNTESTED, Finding
from qlib._core.fit import Fit, spread_draws
from qlib._time.clock import Clock
from qlib.modulated._events import events_of, periods
from qlib.modulated._posterior import parameters_of, profile_of
from qlib.modulated._profile import SLOT_MINUTES, UNOBSERVED, into_week
from qlib.modulated._sampler.filter import ABANDONMENT, ARRIVAL, CLOSE, Events
from qlib.modulated._simulator import Calls, Cycle, run_queue

_RUNS = 20
# To keep the check quick, only the log's first calls are replayed: this many, or this share.
_LEAST_CALLS, _SHARE_OF_CALLS, _MOST_PERIODS = 1000, 0.1, 10
# A number of agents is steady if it is in service for this share of the time in which anyone waits.
_STEADY = 0.9
# A period that opens with callers present is replayed from so many mean services earlier.
_LEAD_SERVICES = 20
_ADVICE = "To staff, use `qlib.planning`, which takes the day, handling and patience from the log."


def replayed_waits(fit: Fit, rng: np.random.Generator) -> Finding:
    """Simulate the log's first periods under posterior draws, and compare the waits."""
    if "call" not in fit.data.dims:
        return Finding("waits", "replay", UNTESTED, "This fit does not hold its callers' waits.")
    events, time = events_of(fit.data), fit.data["time"].to_numpy()
    bounds, arrivals = periods(events, time)[:_MOST_PERIODS], time[events.kind == ARRIVAL]
    wanted = max(_LEAST_CALLS, int(_SHARE_OF_CALLS * len(arrivals)))
    if wanted < len(arrivals):
        bounds = np.minimum(bounds[bounds[:, 0] < arrivals[wanted]], arrivals[wanted])
    count = np.searchsorted(time, bounds[-1, 1], "right") if len(bounds) else 0
    servers = _steady_servers(Events(*(column[:count] for column in events)))
    if servers is None:
        text = "The calls in service while others wait show no steady number of agents to replay."
        meaning = "`qlib.planning.check` replays a log with the agents of each interval."
        return Finding("waits", "replay", UNTESTED, text, meaning)

    service = 1 / fit["service_rate"].to_numpy().mean()
    openings = np.flatnonzero(np.roll(events.kind == CLOSE, 1))[: len(bounds)]
    # One caller is present whenever a period is taken to open at its first arrival.
    leads = _LEAD_SERVICES * service * (events.serving[openings] + events.waiting[openings] > 1)
    picked, observed, simulated = spread_draws(fit, _RUNS), [], []
    for (opens, closes), lead in zip(bounds, leads, strict=True):
        observed.append(_waits_within(fit, opens, closes))
        # A replay stops short once it has far more calls than the log had.
        most = 4 * int(len(observed[-1]) + lead * len(arrivals) / events.gap.sum()) + 100
        simulated.append(_simulate(fit, picked, servers, (opens - lead, opens, closes), most, rng))
    found = _checking.replay(
        np.concatenate(observed),
        np.hstack(simulated),
        what="wait",
        advice=_ADVICE,
        word=Clock.from_json(fit.info["clock"]).word,
        negligible=max(fit.info["tick"], service / 10),
    )
    return found._replace(finding=f"The log shows {servers:,} agent(s). {found.finding}")


def _steady_servers(events: Events) -> int | None:
    """The number in service while callers wait, if it is nearly always the same and the most."""
    queued = np.bincount(events.serving, events.gap * (events.waiting > 0), minlength=1)
    servers = int(queued.argmax())
    with_more = events.gap[events.serving > servers].sum()
    steady = queued[servers] > _STEADY * (queued.sum() + with_more)
    return servers if servers and steady else None


def _waits_within(fit: Fit, opens: float, closes: float) -> np.ndarray:
    """The waits that began and ended between these times, in an answer or a hang-up."""
    arrival, start, end, ending = (
        fit.data[name].to_numpy() for name in ("arrival", "start", "end", "ending")
    )
    ended = np.where(np.isnan(start) & (ending == ABANDONMENT), end, start)
    return (ended - arrival)[(arrival >= opens) & (ended <= closes)]


def _simulate(
    fit: Fit,
    picked: xr.Dataset,
    servers: int,
    times: tuple[float, float, float],
    most: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """The waits (draw, caller) of at most so many callers, and NaN for any that were not seen.

    `times` are when the queue starts empty, and when the period that is watched opens and closes.
    """
    begins, opens, closes = times
    peaks, cycles = _cycles(fit, profile_of(picked), begins)
    waits, room = np.empty((len(peaks), most)), (float(servers), math.inf)
    for run, (rates, generator) in enumerate(zip(*parameters_of(picked), strict=True)):
        rates[ARRIVAL] *= peaks[run]
        arrival, start, end = np.full((3, most), np.nan)
        calls = Calls(arrival, start, end, np.empty(most, "i1"))
        run_queue(rates.copy(), generator.copy(), cycles[run], room, closes - begins, calls, rng)
        waits[run] = np.where(arrival >= opens - begins, np.fmin(start, end) - arrival, np.nan)
    return waits


def _cycles(fit: Fit, heights: np.ndarray, begins: float) -> tuple[np.ndarray, list[Cycle]]:
    """For each draw's `heights`: their peak, and the week as shares of it from a time on."""
    if "profile" not in fit.posterior:
        return np.ones(len(heights)), [Cycle(np.ones(1), math.inf, 0.0)] * len(heights)
    clock = Clock.from_json(fit.info["clock"])
    week, peaks = fit.data["week"].to_numpy().ravel(), heights.max(axis=1)
    slot, before = clock.duration("slot", f"{SLOT_MINUTES}min"), into_week(clock, begins)
    return peaks, [
        Cycle(np.where(week == UNOBSERVED, 0.0, shares[week]), slot, before)
        for shares in heights / peaks[:, None]
    ]
