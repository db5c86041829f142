"""Whether recorded services suit a number of servers, and a service law."""

from typing import Any

import numpy as np
from scipy import stats

from qlib._checking.limits import FEWEST, SIGNIFICANCE, SPARE_WORK
from qlib._core.checks import FITS, MISFIT, UNTESTED, Finding
from qlib._core.words import number
from qlib._time import rounding

_FEWEST_OVERLAPS = 3
# Sizes that matter: Kolmogorov's distance, and the factor on the wait that the spread implies.
_DISTANCE, _WAIT_FACTOR = 0.1, 1.25
_LONGEST_SAMPLE = 2000


def overlap(
    start: np.ndarray,
    end: np.ndarray,
    servers: int = 1,
    *,
    advice: str,
    tick: float = 0.0,
    word: str = "time unit",
) -> Finding:
    """Test whether more services were under way at once than there are `servers`.

    Args:
        start, end: Of each service; one that lacks either is passed over.
        tick: The step that times were rounded to. An overlap no longer than this does not count.
        word: The unit of time, in the singular.
    """
    name, code = "overlapping services", "overlapping_services"
    known = np.isfinite(start) & np.isfinite(end)
    lengths, lasting = (end - start)[known], known & (end - tick > start)
    if lasting.sum() <= servers:
        return Finding(name, code, UNTESTED, "The log has too few services with a start and end.")
    # Ends come first, so that one service can begin at the instant when another ends.
    times = np.r_[end[lasting] - tick, start[lasting]]
    order = np.argsort(times, kind="stable")
    steps = np.repeat([-1, 1], lasting.sum())[order]
    under_way = np.cumsum(steps)
    beyond = work_beyond(under_way[:-1], np.diff(times[order]))
    needed = int(np.argmax(beyond <= SPARE_WORK * beyond[0]))
    overlaps = int(np.sum((steps > 0) & (under_way > servers)))
    text = (
        f"{overlaps:,} of {known.sum():,} services began while {servers:,} "
        f"{'was' if servers == 1 else 'were'} already under way."
    )
    if needed <= servers or overlaps < _FEWEST_OVERLAPS:
        return Finding(name, code, FITS, text)
    # A last server who is seldom needed still counts, unless only stray stamps show them.
    seen = int(np.argmax(beyond <= SPARE_WORK / 10 * beyond[0]))
    text += (
        f" The services overlap as those of {seen:,} servers would, and last "
        f"{number(lengths.mean())} {word}s on average."
    )
    meaning = (
        f"A model with {servers:,} must work faster to keep up, so it understates the service "
        f"time, and its waits are not this queue's. {advice}"
    )
    return Finding(name, code, MISFIT, text, meaning)


def work_beyond(present: np.ndarray, length: np.ndarray) -> np.ndarray:
    """∫ max(0, n - c) dt for c from 0 to the largest n, where n were `present` for `length`."""
    time_above = np.cumsum(np.bincount(present, length)[:0:-1])
    return np.r_[np.cumsum(time_above)[::-1], 0.0]


def service_shape(
    durations: np.ndarray,
    law: Any,
    *,
    family: str,
    advice: str,
    tick: float = 0.0,
    name: str = "service times",
) -> Finding:
    """Compare completed services with a law, by Kolmogorov's distance and by their spread.

    Waits are about proportional to 1 + cv², with cv the services' sd over their mean. A long tail
    can change that greatly and hardly move the distance, so both are tested.

    Args:
        law: A frozen scipy distribution, fitted to these durations.
        family: What to call the law, such as "exponential".
        tick: The step that times were rounded to.
    """
    code, values = "service_shape", durations[np.isfinite(durations)]
    count = len(values)
    if count < FEWEST or values.mean() <= 2 * tick:
        text = f"The {count:,} services are too few, or too coarsely timed, to show a shape."
        return Finding(name, code, UNTESTED, text)
    # A difference of two rounded stamps can be out by a tick either way, which is forgiven.
    # Of a long sample, evenly spaced ranks give the distance to within 1 / `_LONGEST_SAMPLE`.
    ranks = np.arange(0, count, 1 + count // _LONGEST_SAMPLE)
    ordered = np.sort(values)[ranks]
    below, above = law.cdf(ordered - tick), law.cdf(ordered + tick)
    distance = max(0.0, np.max((ranks + 1) / count - above), np.max(below - ranks / count))
    far = distance > max(_DISTANCE, stats.kstwobign.isf(SIGNIFICANCE) / np.sqrt(count))
    # Each of the two stamps adds a variance of tick² / 12.
    seen = np.sqrt(max(0.0, values.var() - tick**2 / 6)) / values.mean()
    expected = float(law.std() / law.mean())
    factor = (1 + seen**2) / (1 + expected**2)
    text = (
        f"The {count:,} {name} have an sd of {seen:.2f} times their mean, and the {family} law "
        f"{expected:.2f}; the two distributions differ by up to {100 * distance:.0f} points."
    )
    spread_matters = not 1 / _WAIT_FACTOR < factor < _WAIT_FACTOR
    if not far and not (spread_matters and _rare_spread(seen, law, count)):
        return Finding(name, code, FITS, text)
    if 1 / 1.1 < factor < 1.1:
        bend = "the mean wait may be about right, but not the chance of a short or a long one"
    else:
        bend = f"the model {'understates' if factor > 1 else 'overstates'} waits"
    return Finding(name, code, MISFIT, text, f"Service is not {family}, so {bend}. {advice}")


def _rare_spread(variation: float, law: Any, count: int) -> bool:
    """Whether this coefficient of variation lies beyond those of all the samples from the law."""
    shape = (round(1 / SIGNIFICANCE), min(count, _LONGEST_SAMPLE))
    # Quantiles on a fine grid stand in for `ppf`, which is slow for some laws.
    levels = (np.arange(20_000) + 0.5) / 20_000
    samples = law.ppf(levels)[(rounding.scattered(*shape) * len(levels)).astype(int)]
    variations = samples.std(axis=1) / samples.mean(axis=1)
    return not variations.min() <= variation <= variations.max()
