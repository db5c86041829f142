"""`check`: whether arrivals, services and hang-ups come as the fitted model says."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import stats

from qlib import _checking
from qlib._checking.limits import SIGNIFICANCE
from qlib._core.checks import ALLOWED_FOR, CAUTION, FITS, MISFIT, UNTESTED, Checks, Finding
from qlib._core.errors import whole
from qlib._core.fit import Fit, expect
from qlib._core.tasks import generators
from qlib._time.clock import Clock
from qlib.modulated._events import events_of, periods
from qlib.modulated._plots import residual_figure
from qlib.modulated._replay import replayed_waits
from qlib.modulated._residuals import Residuals, expected_shares, residuals
from qlib.modulated._sampler.filter import ABANDONMENT, ARRIVAL, SERVICE

# A verdict against the model needs a departure that is both significant and large. In a long log
# every departure is significant, and in a short one chance alone makes large ones.
_DISTANCES = {MISFIT: 0.1, CAUTION: 0.05}
_DISPERSIONS = {MISFIT: 2.0, CAUTION: 1.5}
_FEWEST_EVENTS = 30
_RUN, _FEWEST_RUNS = 20, 10
# Over fewer days, the spells of a hidden state can pass for a daily pattern.
_FEWEST_DAYS, _FEWEST_DAYS_WITH_ONE_STATE = 4, 2
_MOST_UNKNOWN_WAITS = 0.2
# Each draw costs a pass over the log, and the longer the log, the more alike its draws are.
_GAPS_IN_ALL, _FEWEST_DRAWS = 200_000, 2


class _Subject(NamedTuple):
    """A kind of duration, and what it means if too many of them end early, or too few."""

    name: str
    code: str
    events: str
    many_short: str
    few_short: str
    advice: str


_SUBJECTS = {
    ARRIVAL: _Subject(
        "gaps between arrivals",
        "arrival_shape",
        "arrivals",
        "Calls cluster more than the model allows, so it understates waits.",
        "Calls come more evenly than at random, so the model overstates waits.",
        "Try more states if calls cluster; `qlib.station` needs no model of the arrivals.",
    ),
    SERVICE: _Subject(
        "handling times",
        "service_shape",
        "services",
        "Handling times vary more than exponential ones, so long waits may be understated.",
        "Handling times vary less than exponential ones, so waits may be overstated.",
        "To staff, use `qlib.planning`, which takes handling times as the log has them.",
    ),
    ABANDONMENT: _Subject(
        "patience",
        "patience_shape",
        "hang-ups",
        "Callers hang up early or else hold on, so at short waits the model understates hang-ups.",
        "Callers hold on at first, so at short waits the model overstates hang-ups.",
        "To staff, use `qlib.planning`, which takes patience as the log shows it.",
    ),
}


def check(fit: Fit, *, draws: int = 10, seed: int | None = None) -> Checks:
    """Test a fit against its own log, by time-rescaled residuals.

    Each gap between arrivals, each service and each wait is measured by the hazard that the model
    gave it. If the model is right, the results are independent and exponential. Their shapes are
    tested, and so is whether runs of arrivals are more variable than independent gaps allow.
    A dated log that was fitted without a profile is also tested for a daily pattern. Where the
    log shows a steady number of agents, the model is simulated with them, and must give its waits.

    Args:
        draws: The most posterior draws to average the hazard over. A long log needs fewer.
        seed: For the replay, and the blur that undoes rounded stamps; None takes the fit's.
    """
    seed = expect(fit, "modulated").info["seed"] if seed is None else seed
    draws = min(whole("draws", draws), max(_FEWEST_DRAWS, _GAPS_IN_ALL // fit.data.sizes["event"]))
    for_blur, for_replay = generators(seed, 2)
    found = residuals(fit, draws, for_blur)
    findings, shares, bounds = [_bursts(found[ARRIVAL].lengths)], {}, {}
    if (clock := Clock.from_json(fit.info["clock"])).origin is not None:
        findings.insert(0, _time_of_day(fit, clock))
    for kind, subject in _SUBJECTS.items():
        name, count = subject.name, int(found[kind].ended.sum())
        if kind == ABANDONMENT and fit.info.get("unknown_waits", 0) > _MOST_UNKNOWN_WAITS * count:
            text = "Too many hang-ups came after an unknown wait to test."
            findings.append(Finding(name, subject.code, UNTESTED, text))
            continue
        if count < _FEWEST_EVENTS or not found[kind].lengths.any():
            text = f"The log has {count:,} {subject.events}: too few or too short to test."
            findings.append(Finding(name, subject.code, UNTESTED, text))
            continue
        shares[name] = expected_shares(found[kind])
        by_chance = float(stats.kstwobign.isf(SIGNIFICANCE) / np.sqrt(count))
        bounds[name] = max(by_chance, _DISTANCES[CAUTION])
        findings.append(_shape(subject, found[kind], shares[name], by_chance))
    findings.append(replayed_waits(fit, for_replay))
    return Checks(tuple(findings), partial(residual_figure, shares, bounds) if shares else None)


def _time_of_day(fit: Fit, clock: Clock) -> Finding:
    name, code = "time of day", "time_of_day"
    if "profile" in fit.posterior:
        heights = fit["profile"].mean(["chain", "draw"])
        low, high = heights.min(), heights.max()
        text = f"The daily profile runs from {low:.2f} to {high:.2f} times its mean."
        return Finding(name, code, ALLOWED_FOR, text)
    events, time = events_of(fit.data), fit.data["time"].to_numpy()
    arrival, day = time[events.kind == ARRIVAL], clock.duration("day", "24h")
    one_state = fit.posterior.sizes["state"] == 1
    fewest = _FEWEST_DAYS_WITH_ONE_STATE if one_state else _FEWEST_DAYS
    if len(np.unique(arrival // day)) < fewest:
        text = f"It takes {fewest} days to tell a daily pattern from hidden states."
        return Finding(name, code, UNTESTED, text)
    advice = "Fit with `profile=True`."
    found = _checking.time_of_day(arrival, periods(events, time), day=day, advice=advice)
    if found.verdict != MISFIT or one_state:
        return found
    meaning = (
        "The hidden states stand in for the time of day, so they are not surges, and the model "
        f"understates waits at the busy hours and overstates them at the quiet ones. {advice}"
    )
    return found._replace(meaning=meaning)


def _verdict(size: float, by_chance: float, thresholds: dict[str, float]) -> str:
    """The gravest verdict whose threshold a significant departure of this size passes."""
    passed = (verdict for verdict, least in thresholds.items() if size > max(least, by_chance))
    return next(passed, FITS)


def _shape(subject: _Subject, found: Residuals, expected: np.ndarray, by_chance: float) -> Finding:
    """Kolmogorov's distance between the shares of endings seen and expected by each length."""
    ahead = (np.arange(len(expected)) + 0.5) / len(expected) - expected
    largest = ahead[np.argmax(np.abs(ahead))]
    verdict = _verdict(abs(largest), by_chance, _DISTANCES)
    text = (
        f"Over {len(expected):,} {subject.events}, the share that came within a given time differs "
        f"from the model's by up to {100 * abs(largest):.1f} points; chance explains "
        f"{100 * by_chance:.1f}."
    )
    bend = subject.many_short if largest > 0 else subject.few_short
    meaning = "" if verdict == FITS else f"{bend} {subject.advice}"
    if verdict == FITS and subject is not _SUBJECTS[ARRIVAL] and not found.by_call:
        verdict = UNTESTED
        meaning = (
            "This fit does not hold each caller's own times, so only the gaps between "
            f"{subject.events} were looked at. Those can hide a wrong shape."
        )
    return Finding(subject.name, subject.code, verdict, text, meaning)


def _bursts(gaps: np.ndarray) -> Finding:
    """The index of dispersion of runs of gaps, which shows swings too slow for single gaps to.

    A run of n unit exponentials has variance n and excess kurtosis 6 / n. The sample variance of
    m runs, over n, is then about chi-squared over its degrees of freedom, (m - 1) / (1 + 3 / n).
    """
    name, runs = "bursts of arrivals", len(gaps) // _RUN
    if runs < _FEWEST_RUNS:
        text = f"The log has {len(gaps):,} arrivals; this needs {_RUN * _FEWEST_RUNS}."
        return Finding(name, "bursts", UNTESTED, text)
    lengths = gaps[: runs * _RUN].reshape(runs, _RUN).sum(axis=1)
    dispersion = _RUN * lengths.var(ddof=1) / lengths.mean() ** 2
    freedom = (runs - 1) / (1 + 3 / _RUN)
    by_chance = stats.chi2.isf(SIGNIFICANCE, freedom) / freedom
    verdict = _verdict(dispersion, by_chance, _DISPERSIONS)
    text = (
        f"The time that {_RUN} calls take to arrive has {dispersion:.2f} times the model's "
        f"variance; chance explains {by_chance:.2f}."
    )
    meaning = "The model misses busy spells, so it understates waits. Try more states."
    return Finding(name, "bursts", verdict, text, "" if verdict == FITS else meaning)
