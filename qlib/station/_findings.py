"""The checks that only a station needs. Each returns a `Finding`."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy import stats

from qlib._checking import service_shape
from qlib._checking.limits import FEWEST, SIGNIFICANCE
from qlib._core.checks import ALLOWED_FOR, CAUTION, FITS, MISFIT, UNTESTED, Finding
from qlib._core.fit import Fit
from qlib._core.words import number
from qlib._time.clock import Clock
from qlib._time.windows import observation_windows
from qlib.station._answers import Station
from qlib.station._laws import GROWTH, frozen
from qlib.station._posterior import Posterior, log_gain
from qlib.station._visits import Visits

# Sizes that matter. Each is a share: of those who found no free server, of the mean service time,
# of the number of servers, and of the customers.
_MANY_JUMPS = 0.1
_WORK_CAUTION, _WORK_MISFIT = 0.03, 0.1
_CROWDING = 0.25
_OTHER_STAFFING = 0.15
_MANY_GAVE_UP = 0.05
# With more servers than a few, ticks of these shares of a service blur the count.
_FEW_SERVERS, _COARSE_CAUTION, _COARSE_MISFIT = 3, 0.2, 0.5
# Past this many arrivals at one stamp, one drawn order no longer stands for them all.
_LARGE_TIE = 12
# The log is cut into this many stretches, and the day into as many, to look for changes of staff.
_PARTS = 4
STEADY = "Fit a stretch in which staffing was steady, or one kind of customer at a time."


def why_waits_differ(visits: Visits, typical: Station, word: str) -> str:
    """Advice for when replays miss the recorded waits."""
    delay = np.nanmean(visits.start - visits.turns(typical.servers))
    begun = visits.start[np.isfinite(visits.start)]
    passing = np.mean(begun < np.maximum.accumulate(begun) - visits.tick)
    if passing > _MANY_JUMPS:
        return (
            f"{passing:.0%} of customers start before someone who came earlier. That changes who "
            "waits, though hardly the mean wait, so rely on the mean alone."
        )
    if delay < typical.mean / 20:
        return STEADY
    return (
        f"Service begins on average {number(delay)} {word}s after a server is free for it, through "
        "walks, pauses or breaks, which the model leaves out. To count that time as service, fit "
        "the log without its starts."
    )


def order(fit: Fit, visits: Visits, typical: Station) -> Finding:
    """Whether too many left before their turn."""
    name, code = "order of service", "out_of_order"
    turn = visits.turns(typical.servers)
    # A recorded start says more than an end, and `overlap` tests those.
    waited = (turn > visits.arrival) & np.isnan(visits.start) & visits.finished
    if not waited.any():
        return Finding(name, code, UNTESTED, "No wait had to be inferred from the order.")
    jumped = int(np.sum(waited & (visits.end < turn - visits.tick / 2)))
    text = (
        f"With {typical.servers:,.0f} server(s), {jumped:,} of the {waited.sum():,} customers who "
        "found none free left before their turn could have come."
    )
    few = _MANY_JUMPS / 2
    if jumped <= _MANY_JUMPS * waited.sum() or (
        stats.binom.sf(jumped - 1, waited.sum(), few) > SIGNIFICANCE
    ):
        return Finding(name, code, ALLOWED_FOR if jumped else FITS, text)
    meaning = (
        "There are more servers than that, at least at times, or customers are not taken in "
        "order. So the split of each stay into wait and service is unreliable. "
        + ("Leave `servers` out, record" if fit.info["servers"] else "Record")
        + " when service starts, or fit one kind of customer at a time."
    )
    return Finding(name, code, MISFIT, text, meaning)


def stamps(fit: Fit, visits: Visits, typical: Station) -> Finding:
    """Whether rounding hides the order on which the number of servers rests."""
    name, code = "time stamps", "coarse_stamps"
    share = visits.tick / typical.mean
    sizes = np.unique(visits.arrival, return_counts=True)[1]
    tied = np.average(sizes, weights=sizes)
    text = (
        f"The times are rounded to {number(share, 2)} of a mean service, and a customer shares "
        f"an arrival time with {number(tied - 1, 2)} others on average."
    )
    from_order = fit.info["servers"] is None and np.isnan(visits.start).all()
    coarse = share * (typical.servers > _FEW_SERVERS)
    hidden = coarse > _COARSE_MISFIT or tied > _LARGE_TIE
    if not (from_order and typical.servers < visits.peak and (hidden or coarse > _COARSE_CAUTION)):
        return Finding(name, code, ALLOWED_FOR, text)
    meaning = (
        "That hides much of the order of events, so the fit may find too few servers, and take "
        "some service for waiting. Give `servers`, or record finer times."
    )
    return Finding(name, code, MISFIT if hidden else CAUTION, text, meaning)


def _parts(visits: Visits, clock: Clock) -> Iterator[tuple[str, np.ndarray]]:
    """Groups of customers between which staffing might differ, each with its description."""
    arrival = visits.arrival
    opens = observation_windows(arrival, visits.end, clock).bounds[:, 0]
    if not 1 < len(opens) <= 2 * _PARTS:
        opens = arrival[np.arange(_PARTS) * len(arrival) // _PARTS]
    part = np.searchsorted(opens, arrival, "right") - 1
    for index in np.unique(part):
        ends = clock.times(arrival[part == index][[0, -1]])
        first, last = (number(t) if clock.origin is None else f"{t:%Y-%m-%d %H:%M}" for t in ends)
        yield f"from {first} to {last}", part == index
    if clock.origin is not None and np.ptp(arrival) * clock.seconds > 86_400:
        hour = (arrival * clock.seconds // 3600 % 24).astype(int)
        edges = np.unique([*np.sort(hour)[np.arange(_PARTS) * len(hour) // _PARTS], hour.max() + 1])
        for low, high in pairwise(edges):
            yield f"between {low:02}:00 and {high:02}:00 each day", (hour >= low) & (hour < high)


def staffing(posterior: Posterior, typical: Station, clock: Clock) -> Finding:
    """Whether some part of the log is far likelier with another number of servers.

    Under a true model, a likelihood ratio passes 1 / p with a chance of at most p.
    """
    name, code, visits = "number of servers", "servers_differ", posterior.visits
    fitted = int(typical.servers)
    change = max(1, round(_OTHER_STAFFING * fitted))
    others = [c for c in (fitted - 2 * change, fitted - change, fitted + change) if c >= 1]
    chances = posterior.bins.chances(typical.family, np.r_[typical.mean], np.r_[typical.cv])
    share = np.r_[typical.jump_share]
    parts = dict(_parts(visits, clock))
    gains = {}
    for servers in (fitted, *others):
        turns = visits.weighted_turns(servers)
        said = (posterior.among(*turns, chosen) for chosen in parts.values())
        gains[servers] = [log_gain(part, chances, share)[0] for part in said]
    ratios = np.array([gains[servers] for servers in others]) - gains[fitted]
    other, part = np.unravel_index(ratios.argmax(), ratios.shape)
    if ratios.max() < np.log(ratios.size / SIGNIFICANCE):
        return Finding(name, code, FITS, "No part of the log calls for another number of servers.")
    fewer = others[other] < fitted
    text = (
        f"The customers who came {[*parts][part]} are far better explained by {others[other]:,} "
        f"server(s) than by {fitted:,}{' or more' * (fitted == visits.peak)}."
    )
    otherwise = "" if posterior.inferred else ", or leave `servers` out"
    meaning = (
        f"The model {'understates' if fewer else 'overstates'} their waits. Fit each stretch of "
        f"steady staffing on its own{otherwise}."
    )
    return Finding(name, code, MISFIT, text, meaning)


def crowding(visits: Visits, service: np.ndarray, word: str) -> Finding:
    """Whether services depend on the crowd found on arrival, as hidden waiting would make them."""
    name, code = "service and crowding", "service_depends_on_crowd"
    known = np.isfinite(service) & visits.early
    # Tied arrivals are listed in order of leaving, so the slower would seem to find more there.
    # All of a tie are therefore given the crowd that its first found.
    found = visits.found[np.searchsorted(visits.arrival, visits.arrival)]
    found, lengths = found[known], service[known]
    low, high = np.quantile(found, [1 / 3, 2 / 3]) if len(found) else (0, 0)
    quiet, crowded = lengths[found <= low], lengths[(found >= high) & (found > low)]
    if min(len(quiet), len(crowded)) < FEWEST or not np.ptp(lengths):
        return Finding(name, code, UNTESTED, "Too few came to a quiet or to a crowded station.")
    text = (
        f"Service takes {number(quiet.mean())} {word}s on average for those who find at most "
        f"{low:.0f} there, and {number(crowded.mean())} for those who find the most."
    )
    means = sorted([quiet.mean(), crowded.mean()])
    small = means[1] <= (1 + _CROWDING) * means[0]
    if small or stats.mannwhitneyu(quiet, crowded).pvalue > SIGNIFICANCE:
        return Finding(name, code, FITS, text)
    if crowded.mean() > quiet.mean():
        meaning = (
            "So customers slow each other down, or waiting is being counted as service because "
            "there are fewer servers or no fixed order. The model understates stays at busy times. "
            "Record when service starts; for a server shared by all, use qlib.network."
        )
    else:
        meaning = (
            "So servers hurry or more are called in when it is busy, and the model overstates "
            "waits then. Fit busy and quiet stretches apart."
        )
    return Finding(name, code, MISFIT, text, meaning)


def work(fit: Fit, visits: Visits, typical: Station, word: str) -> Finding:
    """Compare the mean service time with one that assumes neither a law nor an order of service.

    In any order, the k-th service to begin does so at the k-th arrival or the (k - c)-th departure,
    whichever is later. The total service time is the sum of the ends less the sum of those starts.
    """
    name, code = "mean service time", "service_mean_off"
    if visits.finished.mean() < 1 - _WORK_CAUTION / 3:
        return Finding(name, code, UNTESTED, "Too many services have no end to take their mean.")
    start = visits.start
    if np.isnan(start[visits.finished]).any():
        freed = np.r_[np.full(int(typical.servers), -np.inf), np.sort(visits.end)]
        start = np.maximum(visits.arrival, freed[: len(start)])
    direct = float(np.nanmean(visits.end - start))
    text = (
        f"The servers' busy time comes to {number(direct)} {word}s a customer, and the fitted law "
        f"has a mean of {number(typical.mean)}."
    )
    gap = abs(typical.mean - direct)
    if gap < max(_WORK_CAUTION * direct, 3 * float(fit["service_mean"].std())):
        return Finding(name, code, FITS, text)
    meaning = (
        f"The fit {'overstates' if typical.mean > direct else 'understates'} the service time, "
        "through customers served out of order, a few extreme stays or the shape of its law. "
        'Look at the longest stays, and try service="gamma", which follows the mean most closely.'
    )
    return Finding(name, code, MISFIT if gap > _WORK_MISFIT * direct else CAUTION, text, meaning)


def shape(fit: Fit, visits: Visits, typical: Station, service: np.ndarray) -> Finding:
    """Whether the recorded or inferred services follow the fitted law."""
    advice = "Fit each kind of customer on its own."
    if fit.info["service"] != "auto":
        advice = 'Try service="auto".'
    fair, law = service[visits.early], frozen(typical.law)
    # The fit sees no detail finer than its bins.
    tick = max(visits.tick, (GROWTH - 1) * typical.mean)
    return service_shape(fair, law, family=typical.family, advice=advice, tick=tick)


def giving_up(abandoned: int, served: int) -> Finding:
    """Whether enough customers gave up to bend the predictions."""
    name, code = "giving up", "many_gave_up"
    text = f"{abandoned:,} of {abandoned + served:,} customers are recorded as giving up."
    if abandoned <= _MANY_GAVE_UP * (abandoned + served):
        return Finding(name, code, FITS, text)
    meaning = (
        "The model has nobody giving up, so it understates demand, and more servers would cut "
        "waits by less than it predicts. Use qlib.modulated or qlib.planning."
    )
    return Finding(name, code, MISFIT, text, meaning)
