"""Whether the queue that a log shows, its occupancy and its waits, is one that the model gives."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from qlib._checking import replay
from qlib._checking.limits import FEWEST, SIGNIFICANCE, SPARE_WORK
from qlib._core.checks import FITS, MISFIT, UNTESTED, Finding
from qlib._core.fit import Fit
from qlib._core.tasks import generators
from qlib._queueing.serving import first_come_first_served
from qlib.discrete._data.history import History

_PEAK = 0.95
# Staffing adds a margin of about one sd to the mean load, so a peak that is out by most of another
# changes the answer.
_PEAK_GAP_IN_SDS = 0.75
_REPLAYS = 20


def findings(fit: Fit, history: History, seed: int) -> Iterator[Finding]:
    """A finding for each part of the queue that was recorded. Bare counts have none."""
    if not history.occupancy.any() or not history.completions:
        return
    stays_only, servers = not len(history.waits), fit.info["servers"]
    yield _peaks(history, "present" if stays_only else "in service")
    if servers and not stays_only:
        yield _overlap(history.occupancy, servers)
        yield _waits(fit, history, servers, seed)


def _peaks(history: History, where: str) -> Finding:
    """Compare the busiest twentieth of the time with what a steady load could bring.

    With a server for everyone, the number in service is Poisson, whatever the service law; and
    fewer servers only flatten its peaks. It is renewed about once in two mean services, which
    gives the degrees of freedom for a chi-square test of its variance.
    """
    name, code = "occupancy", "occupancy"
    service = history.busy_slots / history.completions
    freedom = history.slots / max(2 * service, 1)
    if freedom < FEWEST / 2:
        return Finding(name, code, UNTESTED, "The log is too short beside one service.")
    shares, counts = history.occupancy / history.occupancy.sum(), np.arange(len(history.occupancy))
    mean = shares @ counts
    load = max(history.customers / history.slots * service, mean)
    seen = int(np.searchsorted(shares.cumsum(), _PEAK))
    allowed = math.ceil(special.pdtrik(_PEAK, load)) if load else 0
    text = (
        f"The number {where} stays within {seen:,} for {_PEAK:.0%} of the time, where a steady "
        f"load of {load:.3g} would stay within {allowed:,}."
    )
    matters = seen - allowed > max(1, _PEAK_GAP_IN_SDS * math.sqrt(load))
    variance = shares @ (counts - mean) ** 2
    if not (matters and special.chdtrc(freedom, freedom * variance / load) < SIGNIFICANCE):
        return Finding(name, code, FITS, text)
    meaning = (
        "The steady-state model misses these peaks, so it asks for too few servers or beds. Use "
        "the stays report (qlib.station) for occupancy through the day, or the calls report for a "
        "plan by time of day."
    )
    return Finding(name, code, MISFIT, text, meaning)


def _overlap(occupancy: np.ndarray, servers: int) -> Finding:
    name, code, counts = "servers", "overlapping_services", np.arange(len(occupancy))
    beyond = occupancy @ np.maximum(counts - servers, 0) / max(occupancy @ counts, 1)
    text = (
        f"Up to {counts[-1]:,} services were under way at once, and {beyond:.0%} of the work was "
        f"done beyond the {servers:,} server(s) given."
    )
    if beyond <= SPARE_WORK:
        return Finding(name, code, FITS, text)
    meaning = (
        "The log had more servers than that, so the model's load and waits are higher than this "
        "log's. To describe the queue as it was, give its true `servers`."
    )
    return Finding(name, code, MISFIT, text, meaning)


def _waits(fit: Fit, history: History, servers: int, seed: int) -> Finding:
    """Serve the first customers again, as they came, with services drawn from the posterior."""
    rng, (arrival, waits) = generators(seed, 1)[0], history.waits.T.copy()
    capacity = fit.info["capacity"]
    room = capacity - servers if capacity else len(arrival)
    probs = rng.choice(fit["service_prob"].to_numpy().ravel(), (_REPLAYS, 1))
    # An exponential rounded up is geometric, and quicker to draw.
    scales = -1 / np.log1p(-np.minimum(probs, 1 - 1e-12))
    services = np.ceil(scales * rng.standard_exponential((_REPLAYS, len(arrival))))
    starts = np.array([first_come_first_served(arrival, row, servers, room) for row in services])
    return replay(
        waits,
        starts - arrival,
        what="wait",
        word="slot",
        negligible=max(1.0, 0.1 / probs.mean()),
        advice="Check `servers`. If their number varies or customers give up, use the calls "
        "report; for other service laws, the stays report.",
    )
