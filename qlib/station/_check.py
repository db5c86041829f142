"""Whether a station's model fits its log."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from scipy import stats

from qlib._checking import overlap, replay, service_shape
from qlib._checking.limits import FEWEST, SIGNIFICANCE
from qlib._core.checks import ALLOWED_FOR, CAUTION, FITS, MISFIT, UNTESTED, Checks, Finding
from qlib._core.fit import Fit
from qlib._core.words import number
from qlib._time.clock import Clock
from qlib._time.windows import observation_windows
from qlib.station._answers import Station, hidden_starts, replayed, stations
from qlib.station._laws import GROWTH, frozen
from qlib.station._posterior import Posterior, log_gain, posterior_of
from qlib.station._visits import Visits

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_REPLAYS = 20
# Sizes that matter. Each is a share: of those who found no free server, of the mean service time,
# of the number of servers, and of the customers.
_MANY_JUMPS = 0.1
_WORK_CAUTION, _WORK_MISFIT = 0.03, 0.1
_CROWDING = 0.25
_OTHER_STAFFING = 0.15
_MANY_GAVE_UP = 0.05
# The log is cut into this many stretches, and the day into as many, to look for changes of staff.
_PARTS = 4
_STEADY = "Fit a stretch in which staffing was steady, or one kind of customer at a time."


def check(fit: Fit, *, seed: int | None = None) -> Checks:
    """Test the order of service, the staffing and the service law, and replay the log's arrivals.

    Args:
        seed: For the replays; by default the fit's, which gives the findings in its notes.
    """
    posterior = posterior_of(fit)
    visits, clock = posterior.visits, Clock.from_json(fit.info["clock"])
    rng = np.random.default_rng([fit.info["seed"] if seed is None else seed, 2])
    typical = _typical(fit)
    start = hidden_starts(visits, [typical], rng)[0]
    service = np.where(visits.finished, visits.end - start, np.nan)
    waits, services = np.stack(
        [replayed(station, visits.arrival, rng) for station in stations(fit, _REPLAYS)], axis=1
    )
    # A replayed stay counts only if it too would have ended while the log was kept.
    stays = waits + services
    if visits.unfinished.any():
        stays[visits.arrival + stays > visits.end.max()] = np.nan
    observed = np.where(visits.finished, visits.end - visits.arrival, np.nan)
    again = partial(replay, advice=_STEADY, word=clock.word)
    findings = [
        _order(fit, visits, typical),
        _staffing(posterior, typical, clock),
        _crowding(visits, service, clock.word),
        _work(fit, visits, typical, clock.word),
        _shape(fit, visits, typical, service),
        again(observed, stays, what="stay", negligible=visits.tick),
    ]
    if (recorded := np.isfinite(visits.start)).any():
        seen, slack = (visits.start - visits.arrival)[recorded], visits.tick + typical.mean / 10
        advice = _why_waits_differ(visits, typical, clock.word)
        findings.append(
            again(seen, waits[:, recorded], what="wait", negligible=slack, advice=advice)
        )
    if recorded.any() and typical.servers < visits.peak:
        ends = np.where(visits.finished, visits.end, np.nan)
        advice = "Leave `servers` out or raise it, or fit a stretch in which staffing was steady."
        test = partial(overlap, advice=advice, tick=visits.tick, word=clock.word)
        findings.append(test(visits.start, ends, int(typical.servers)))
    findings += [_giving_up(fit.info["abandoned"], len(start)), _ANY_ARRIVALS]
    figure = partial(_figure, service, typical, observed, stays, clock.word)
    return Checks(tuple(findings), figure)


_ANY_ARRIVALS = Finding(
    "arrivals",
    "bursts",
    ALLOWED_FOR,
    "The fit and its predictions use the log's own arrival times, with any bursts and busy hours.",
)


def _typical(fit: Fit) -> Station:
    """The likeliest number of servers and family, with the medians of the rest given those."""
    drawn = stations(fit, None)
    rivals = [(min(one.servers, fit.info["most_present"]), one.family) for one in drawn]
    best = max(sorted({*rivals}), key=rivals.count)
    rest = [one[2:] for one, rival in zip(drawn, rivals, strict=True) if rival == best]
    return Station(*best, *np.median(rest, axis=0))


def _why_waits_differ(visits: Visits, typical: Station, word: str) -> str:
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
        return _STEADY
    return (
        f"Service begins on average {number(delay)} {word}s after a server is free for it, through "
        "walks, pauses or breaks, which the model leaves out. To count that time as service, fit "
        "the log without its starts."
    )


def _order(fit: Fit, visits: Visits, typical: Station) -> Finding:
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


def _staffing(posterior: Posterior, typical: Station, clock: Clock) -> Finding:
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
        turn = visits.turns(servers)
        said = (posterior.among(turn, chosen) for chosen in parts.values())
        gains[servers] = [log_gain(staffing, chances, share)[0] for staffing in said]
    ratios = np.array([gains[servers] for servers in others]) - gains[fitted]
    other, part = np.unravel_index(ratios.argmax(), ratios.shape)
    if ratios.max() < np.log(ratios.size / SIGNIFICANCE):
        return Finding(name, code, FITS, "No part of the log calls for another number of servers.")
    fewer = others[other] < fitted
    text = (
        f"The customers who came {[*parts][part]} are far better explained by {others[other]:,} "
        f"server(s) than by {fitted:,}{' or more' * (fitted == visits.peak)}."
    )
    meaning = (
        f"The model {'understates' if fewer else 'overstates'} their waits. Fit each stretch of "
        "steady staffing on its own" + "." * posterior.inferred
    ) + ", or leave `servers` out." * (not posterior.inferred)
    return Finding(name, code, MISFIT, text, meaning)


def _crowding(visits: Visits, service: np.ndarray, word: str) -> Finding:
    """Whether services depend on the crowd found on arrival, as hidden waiting would make them."""
    name, code = "service and crowding", "service_depends_on_crowd"
    known = np.isfinite(service) & _unselected(visits)
    found, lengths = visits.found[known], service[known]
    low, high = np.quantile(found, [1 / 3, 2 / 3]) if len(found) else (0, 0)
    quiet, crowded = lengths[found <= low], lengths[(found >= high) & (found > low)]
    if min(len(quiet), len(crowded)) < FEWEST or not np.ptp(lengths):
        return Finding(name, code, UNTESTED, "Too few came to a quiet or to a crowded station.")
    text = (
        f"Service takes {number(quiet.mean())} {word}s on average for those who find at most "
        f"{low:.0f} others there, and {number(crowded.mean())} for those who find the most."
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


def _unselected(visits: Visits) -> np.ndarray:
    """Those who came early enough that nearly all like them had left when the log closed.

    Among later ones only the quick have finished, and they are no fair sample of services.
    """
    stays = visits.end - visits.arrival
    if not visits.unfinished.any():
        return np.ones(len(stays), bool)
    return visits.arrival < visits.end.max() - np.quantile(stays, 0.99)


def _work(fit: Fit, visits: Visits, typical: Station, word: str) -> Finding:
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


def _shape(fit: Fit, visits: Visits, typical: Station, service: np.ndarray) -> Finding:
    advice = "Fit each kind of customer on its own."
    if fit.info["service"] != "auto":
        advice = 'Try service="auto".'
    fair, law = service[_unselected(visits)], frozen(typical.law)
    # The fit sees no detail finer than its bins.
    tick = max(visits.tick, (GROWTH - 1) * typical.mean)
    return service_shape(fair, law, family=typical.family, advice=advice, tick=tick)


def _giving_up(abandoned: int, served: int) -> Finding:
    name, code = "giving up", "many_gave_up"
    text = f"{abandoned:,} of {abandoned + served:,} customers are recorded as giving up."
    if abandoned <= _MANY_GAVE_UP * (abandoned + served):
        return Finding(name, code, FITS, text)
    meaning = (
        "The model has nobody giving up, so it understates demand, and more servers would cut "
        "waits by less than it predicts. Use qlib.modulated or qlib.planning."
    )
    return Finding(name, code, MISFIT, text, meaning)


def _figure(
    service: np.ndarray, typical: Station, observed: np.ndarray, stays: np.ndarray, word: str
) -> "Figure":
    from qlib import plots  # matplotlib is slow to import

    figure, (left, right) = plots.panels(2)
    grid = np.linspace(0, np.nanquantile(service, 0.995), 200)[1:]
    left.plot(grid, frozen(typical.law).cdf(grid), label=f"the fitted {typical.family} law")
    left.plot(grid, _within(service, grid), color="black", label="recorded or inferred")
    left.set(xlabel=f"service time ({word}s)", ylabel="share no longer than this")
    grid = np.linspace(0, np.nanquantile(observed, 0.995), 200)
    plots.band(right, grid, [_within(row, grid) for row in stays], "replays (90% range)")
    right.plot(grid, _within(observed, grid), color="black", label="the log")
    right.set(xlabel=f"stay ({word}s)")
    left.legend(loc="lower right")
    right.legend(loc="lower right")
    plots.headline(figure, "Where the model fits, the black line follows the blue")
    return figure


def _within(values: np.ndarray, grid: np.ndarray) -> np.ndarray:
    known = np.sort(values[np.isfinite(values)])
    return np.searchsorted(known, grid, "right") / max(1, len(known))
