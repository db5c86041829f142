"""Whether a station's model fits its log."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from qlib._checking import overlap, replay
from qlib._core.checks import ALLOWED_FOR, Checks, Finding
from qlib._core.fit import Fit
from qlib._time.clock import Clock
from qlib.station._answers import Station, hidden_starts, replayed, stations
from qlib.station._findings import (
    STEADY,
    crowding,
    giving_up,
    order,
    shape,
    staffing,
    stamps,
    why_waits_differ,
    work,
)
from qlib.station._laws import frozen
from qlib.station._posterior import posterior_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_REPLAYS, _REPLAYS_IF_LONG, _LONG = 60, 20, 2000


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
    replays = _REPLAYS if len(start) <= _LONG else _REPLAYS_IF_LONG
    waits, services = np.stack(
        [replayed(station, visits.arrival, rng) for station in stations(fit, replays)], axis=1
    )
    # A replayed stay counts only if it too would have ended while the log was kept.
    stays = waits + services
    if visits.unfinished.any():
        stays[visits.arrival + stays > visits.end.max()] = np.nan
    observed = np.where(visits.finished, visits.end - visits.arrival, np.nan)
    again = partial(replay, advice=STEADY, word=clock.word)
    findings = [
        order(fit, visits, typical),
        staffing(posterior, typical, clock),
        stamps(fit, visits, typical),
        crowding(visits, service, clock.word),
        work(fit, visits, typical, clock.word),
        shape(fit, visits, typical, service),
        again(observed, stays, what="stay", negligible=visits.tick),
    ]
    if (recorded := np.isfinite(visits.start)).any():
        seen, slack = (visits.start - visits.arrival)[recorded], visits.tick + typical.mean / 10
        advice = why_waits_differ(visits, typical, clock.word)
        findings.append(
            again(seen, waits[:, recorded], what="wait", negligible=slack, advice=advice)
        )
    if recorded.any() and typical.servers < visits.peak:
        ends = np.where(visits.finished, visits.end, np.nan)
        advice = "Leave `servers` out or raise it, or fit a stretch in which staffing was steady."
        test = partial(overlap, advice=advice, tick=visits.tick, word=clock.word)
        findings.append(test(visits.start, ends, int(typical.servers)))
    findings += [giving_up(fit.info["abandoned"], len(start)), _ANY_ARRIVALS]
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
