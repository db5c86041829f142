"""How a queue with known rates performs, in the long run and over time."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from scipy import special
from scipy.sparse import csgraph

from qlib._core.errors import QlibError, share, whole
from qlib.modulated._parameters import checked, numbers, room
from qlib.modulated._performance.levels import Levels, mix_ticks, stationary

_MOST_CELLS = 20_000_000
_TICKS_PER_CALL = 4000


class NoSteadyState(QlibError):
    """The queue grows without limit."""


@dataclass(frozen=True, eq=False)
class SteadyState:
    """Long-run performance. Shares are of all arrivals, and means are over those who got in.

    Attributes:
        occupancy: The probability of 0, 1, 2, ... callers present, at a random time.
        joint: The same by hidden state, shape (callers, states).
        mean_occupancy: L, the mean number present.
        mean_queue: The mean number waiting.
        mean_time: W, the mean time from arrival to leaving.
        mean_wait: The mean wait, whether it ends in an answer or a hang-up.
        p_wait, p_abandon, p_blocked: The shares who wait, hang up, and find no room.
        utilisation: The share of the time that a server is busy.
    """

    occupancy: np.ndarray = field(repr=False)
    joint: np.ndarray = field(repr=False)
    mean_occupancy: float
    mean_queue: float
    mean_time: float
    mean_wait: float
    p_wait: float
    p_abandon: float
    p_blocked: float
    utilisation: float
    _found: np.ndarray = field(repr=False)
    _caller: tuple[Levels, np.ndarray] = field(repr=False)

    def service_level(self, t: Any) -> Any:
        """The share of all arrivals who are answered within `t`, a time or an array of times."""
        times = numbers("The time", t)
        answered = [now[0].sum() for now in _evolve(self._found, *self._caller, times.ravel())]
        return np.reshape(answered, times.shape) if times.ndim else float(answered[0])


def steady_state(
    arrival_rate: Any,
    service_rate: Any,
    abandonment_rate: Any,
    servers: float,
    generator: Any = None,
    *,
    capacity: int | None = None,
    tolerance: float = 1e-12,
) -> SteadyState:
    """The long-run behaviour of the queue (equations 11-14), with waits and abandonment.

    Args:
        arrival_rate, service_rate, abandonment_rate: λ, μ and θ: one number, or one per state.
        servers: The number of servers, or `math.inf`.
        generator: G, the rates of switching between hidden states; not needed for one state.
        capacity: The most callers present, waiting or in service; others are turned away.
        tolerance: Long queues are cut off where they add less than this to the mean.

    Raises:
        QlibError: If the queue is overloaded and nobody abandons, so that it has no steady state.
    """
    rates, generator = checked(arrival_rate, service_rate, abandonment_rate, generator)
    servers, places = room(servers, capacity)
    return solve(rates, generator, servers, places, share("tolerance", tolerance))


def solve(
    rates: np.ndarray, generator: np.ndarray, servers: float, capacity: float, tolerance: float
) -> SteadyState:
    """`steady_state` for arguments already checked."""
    arrive, serve, abandon = rates
    shares = state_shares(generator)
    if not arrive.any():
        raise QlibError("arrival_rate must be above zero in at least one state.")
    if capacity == math.inf and not abandon.any() and shares @ arrive >= servers * (shares @ serve):
        raise NoSteadyState(
            f"The queue has no steady state: callers arrive at rate {shares @ arrive:.4g}, nobody "
            f"abandons, and {servers} server(s) clear at most {servers * (shares @ serve):.4g}. "
            "Add servers, or give a `capacity`."
        )
    base, extra = _bulk(rates, servers), 64
    while True:
        top = int(min(base + extra, capacity))
        chain = _queue(rates, servers, top)
        chain.up[-1] = 0
        joint = stationary(chain, generator)
        if top == capacity or joint[top - extra // 8 :].sum() * top < tolerance:
            return _measures(joint, rates, generator, servers, full=top == capacity)
        extra *= 2


def state_shares(generator: np.ndarray) -> np.ndarray:
    """The long-run share of time in each hidden state."""
    if not generator[~np.eye(len(generator), dtype=bool)].all() and (
        csgraph.connected_components(generator > 0, connection="strong")[0] > 1
    ):
        raise QlibError(
            "The long run depends on the starting state, as this generator cannot reach every "
            "state from every other. Give the missing switches a rate above zero."
        )
    still = np.zeros((1, len(generator)))
    return stationary(Levels(still, still, still), generator)[0]


def transient(
    times: Any,
    arrival_rate: Any,
    service_rate: Any,
    abandonment_rate: Any,
    servers: float,
    generator: Any = None,
    *,
    capacity: int | None = None,
    present: int = 0,
    state: int | None = None,
    tolerance: float = 1e-12,
) -> xr.DataArray:
    """The probability of each number present, dims (time, present): equations 8 and 10.

    At time 0 there are `present` callers, and the hidden `state` (from 1) is known or else drawn
    from its long-run shares. The rest is as for `steady_state`; an overloaded queue is fine.
    """
    rates, generator = checked(arrival_rate, service_rate, abandonment_rate, generator)
    servers, places = room(servers, capacity)
    moments, states = numbers("times", times).ravel(), len(generator)
    tolerance = share("tolerance", tolerance)
    present = whole("present", present, least=0)
    if present > places:
        raise QlibError(f"present ({present}) cannot exceed the capacity ({capacity}).")
    if state is None:
        first = state_shares(generator)
    else:
        first = np.eye(states)[whole("state", state, most=states) - 1]
    base, extra = max(present, _bulk(rates, servers)), 64
    while True:
        top = int(min(base + extra, places))
        # One more level, which nobody leaves, catches whatever outgrows the rest.
        chain = _queue(rates, servers, top + 1)
        chain.up[top + (top < places) :] = chain.down[-1] = 0
        start = np.zeros((top + 2, states))
        start[present] = first
        table = np.sum(_evolve(start, chain, generator, moments), axis=2)
        if table[:, -1].max() * top < tolerance:
            return xr.DataArray(table[:, :-1], {"time": moments, "present": np.arange(top + 1)})
        extra *= 2


def _bulk(rates: np.ndarray, servers: float) -> float:
    """A first guess at how many callers can be present."""
    load = float(np.max(rates[0] / rates[1]))
    return min(servers, math.ceil(load + 8 * math.sqrt(load)))


def _queue(rates: np.ndarray, servers: float, top: int) -> Levels:
    if top * rates.shape[1] ** 2 > _MOST_CELLS:
        raise QlibError(
            f"This queue can grow past {top // 2:,} callers, too many to solve for: it is at the "
            "edge of overload or beyond. Add servers, or give a `capacity`."
        )
    present = np.arange(top + 1.0)[:, None]
    serving = np.minimum(present, servers)
    down = serving * rates[1] + (present - serving) * rates[2]
    return Levels(np.tile(rates[0], (top + 1, 1)), down, np.zeros_like(down))


def _measures(
    joint: np.ndarray, rates: np.ndarray, generator: np.ndarray, servers: float, full: bool
) -> SteadyState:
    present = np.arange(len(joint))
    waiting = np.maximum(present - servers, 0)
    occupancy = joint.sum(axis=1)
    # Arrivals meet each state in proportion to its arrival rate, not to its share of the time.
    offered = joint.sum(axis=0) @ rates[0]
    met = joint * rates[0] / offered
    blocked = met[-1].sum() if full else 0.0
    admitted = met[:-1] if full else met
    free = int(min(servers, len(admitted)))
    # A caller's own chain: level 0 is answered, and level n + 1 has n others waiting ahead.
    found = np.vstack([admitted[:free].sum(axis=0), admitted[free:]])
    ahead = np.arange(-1.0, len(found) - 1)[:, None]
    down = np.where(ahead >= 0, free * rates[1] + ahead * rates[2], 0.0)
    caller = Levels(np.zeros_like(down), down, (ahead >= 0) * rates[2])
    mean_occupancy, mean_queue = float(present @ occupancy), float(waiting @ occupancy)
    joining = offered * admitted.sum()
    return SteadyState(
        occupancy=occupancy,
        joint=joint,
        mean_occupancy=mean_occupancy,
        mean_queue=mean_queue,
        mean_time=float(mean_occupancy / joining),
        mean_wait=float(mean_queue / joining),
        p_wait=float(found[1:].sum()),
        p_abandon=float(waiting @ joint @ rates[2] / offered),
        p_blocked=float(blocked),
        utilisation=float((present - waiting) @ occupancy / servers),
        _found=found,
        _caller=(caller, generator),
    )


def _evolve(
    start: np.ndarray, chain: Levels, generator: np.ndarray, times: np.ndarray
) -> list[np.ndarray]:
    """The distribution at each time, in short calls so that Ctrl-C is heard."""
    rate = 1.02 * float(np.max(sum(chain) - np.diag(generator))) or 1.0
    reached, now, clock, settled = {}, start, 0.0, False
    for time in np.unique(times):
        while clock < time and not settled:
            step = min(time - clock, _TICKS_PER_CALL / rate)
            mean = rate * step
            ticks = np.arange(int(mean + 9 * math.sqrt(mean)) + 20)
            chances = np.exp(special.xlogy(ticks, mean) - mean - special.gammaln(ticks + 1))
            before, now = now, mix_ticks(now, chain, generator, rate, chances / chances.sum())
            settled = step < time - clock and np.abs(now - before).sum() < 1e-14
            clock = min(time, clock + step) if step < time - clock else time
        reached[time] = now
    return [reached[time] for time in times]
