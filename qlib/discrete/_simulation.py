"""A compiled simulator that follows customers, and so shares nothing with the chain's solution."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from qlib._core import limits
from qlib._core.errors import QlibError, whole
from qlib._core.fit import Fit
from qlib._core.tasks import generators
from qlib._queueing.serving import first_come_first_served
from qlib.discrete._data.history import of_fit
from qlib.discrete._prediction import queue_of
from qlib.discrete._predictive import require_service
from qlib.discrete._steady.measures import Queue
from qlib.discrete._steady.queue import checked_queue, checked_rates


def simulate(
    arrival_rate: ArrayLike,
    service_prob: float,
    servers: int,
    arrivals: str = "bernoulli",
    *,
    slots: int,
    timing: str = "late",
    capacity: int | None = None,
    seed: int | None = None,
) -> pd.DataFrame:
    """A log of the customers who arrive in `slots` slots at a queue that starts empty.

    Times are slot numbers from 0, so `start - arrival` is the wait. `end - start` is the service
    time, less one with early arrivals. Everyone is followed to the end; those turned away appear as
    "abandoned" on arrival. `arrival_rate` may be a list, which repeats slot by slot. The other
    arguments are as for `steady_state`.
    """
    queue = checked_queue(servers, arrivals, timing, capacity)
    slots = whole("slots", slots, most=limits.SLOTS)
    rate, prob = _pattern(arrival_rate, service_prob, queue, slots)
    whole("The expected number of customers", int(np.mean(rate) * slots), 0, limits.ROWS)
    rng = generators(seed, 1)[0]
    counts = rng.poisson(rate, slots) if queue.poisson else rng.random(slots) < rate
    return _serve(np.repeat(np.arange(slots), counts), prob, queue, rng)


def replay(fit: Fit, servers: int | None = None, *, seed: int | None = None) -> pd.DataFrame:
    """Simulate the arrivals that were really seen, peaks and all, with this many servers.

    Service times are drawn at the posterior mean of μ, and closed time is skipped. The log is as
    from `simulate`. Set beside `predict`, it shows what assuming a steady arrival rate leaves out.
    """
    queue, history = queue_of(require_service(fit), servers), of_fit(fit)
    whole("The number of customers", history.customers, 0, limits.ROWS)
    rng = generators(seed, 1)[0]
    arrival = np.repeat(np.arange(len(history.counts)) * history.span, history.counts)
    if history.span > 1:
        arrival = np.sort(arrival + rng.integers(history.span, size=len(arrival)))
    return _serve(arrival, float(fit["service_prob"].mean()), queue, rng)


def _pattern(arrival_rate: Any, service_prob: Any, queue: Queue, slots: int) -> tuple[Any, float]:
    if np.ndim(arrival_rate) == 0:
        return checked_rates(arrival_rate, service_prob, queue)
    rates = np.asarray(arrival_rate)
    if rates.dtype.kind not in "iuf" or rates.ndim > 1 or not len(rates) or not rates.min() >= 0:
        raise QlibError("arrival_rate must be a number, or a list of numbers from 0 up.")
    return np.resize(rates, slots), checked_rates(rates.max(), service_prob, queue)[1]


def _serve(
    arrival: np.ndarray, prob: float, queue: Queue, rng: np.random.Generator
) -> pd.DataFrame:
    arrival = arrival.astype(float)
    # An exponential rounded up is geometric, and quicker to draw.
    scale = -1 / np.log1p(-prob) if prob < 1 else 0.0
    service = np.floor(rng.exponential(scale, len(arrival))) + 1
    room = queue.capacity - queue.servers if queue.capacity else len(arrival)
    start = first_come_first_served(arrival, service, queue.servers, room)
    refused = np.isnan(start)
    end = np.where(refused, arrival, start + service - queue.early)
    outcome = pd.Categorical.from_codes(
        refused.view(np.int8), ["served", "abandoned", "unfinished"]
    )
    columns = {"arrival": arrival, "start": start, "end": end, "outcome": outcome}
    return pd.DataFrame(columns, copy=False)
