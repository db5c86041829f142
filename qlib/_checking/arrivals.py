"""Whether arrivals are a steady Poisson stream, within the windows in which they were watched."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from qlib._checking.limits import FEWEST, SIGNIFICANCE
from qlib._core.checks import FITS, MISFIT, UNTESTED, Finding
from qlib._time import rounding

# A queue's wait is about proportional to the arrivals' index of dispersion plus the services'
# squared coefficient of variation. With exponential services, these move it by about a quarter.
_BUNCHED, _EVEN = 1.5, 0.55
# Counts over long spans also show mild, slow drifts, which a queue follows without harm.
_BUNCHED_SLOWLY = 2.5
_FEWEST_SPANS = 5
# The sd of the rate over the day, as a share of its mean, from which a profile matters.
_DAILY_SWING = 0.2
_ARRIVALS_A_SLOT = 12
_QUARTER_HOURS = 96


class _Watched(NamedTuple):
    """Sorted arrivals that lie within the windows, and the windows as (n, 2)."""

    times: np.ndarray
    windows: np.ndarray

    def elapsed(self, times: np.ndarray) -> np.ndarray:
        """How much watched time has passed by each of these times."""
        lengths = np.diff(self.windows)[:, 0]
        passed = np.column_stack([np.cumsum(lengths) - lengths, np.cumsum(lengths)])
        return np.interp(times, self.windows.ravel(), passed.ravel())


class _Profile(NamedTuple):
    """The arrival rate in each quarter hour of the log, were it set by the time of day alone."""

    edges: np.ndarray
    expected: np.ndarray
    """How many should arrive between each two edges."""
    relative: np.ndarray
    """Each well-watched slot's rate over the mean rate."""
    swing: float
    significant: bool


def bursts(
    arrival: np.ndarray,
    windows: np.ndarray | None = None,
    *,
    advice: str,
    even_advice: str | None = None,
    day: float | None = None,
    tick: float = 0.0,
    together: float = 8.0,
) -> Finding:
    """Compare the variance of the counts in equal spans with their mean, which Poisson's equals.

    The code is "bursts" if they vary too much, and "even_arrivals" if too little.

    Args:
        arrival: Times in any order; missing ones and those outside the windows are passed over.
        windows: Sorted (opens, closes) rows; by default from the first arrival to the last.
        even_advice: For arrivals that are too even, if `advice` does not suit them.
        day: The length of a day. If given, any daily profile is left to `time_of_day`.
        tick: The step that the times were rounded to.
        together: About how many successive arrivals affect one another's waits. Spans hold a
            quarter of that, that, and four times that. With many servers, give their number.
    """
    name, watched = "bursts of arrivals", _watched(arrival, windows, tick)
    count = len(watched.times)
    if count < FEWEST:
        return Finding(name, "bursts", UNTESTED, f"{count} arrivals are too few to show bursts.")
    profile = _profile(watched, day) if day else None
    if profile is not None and profile.significant:
        due = np.r_[0, np.cumsum(profile.expected)]
        shares = np.interp(watched.times, profile.edges, due / due[-1])
        allowing = "Allowing for the time of day, the"
    else:
        shares = watched.elapsed(watched.times) / np.diff(watched.windows).sum()
        allowing = "The"
    results = []
    for size, bunched in ((0.25, _BUNCHED), (1, _BUNCHED), (4, _BUNCHED_SLOWLY)):
        spans = int(count / max(size * together, 2))
        if spans < _FEWEST_SPANS:
            continue
        counts = np.bincount(np.minimum((shares * spans).astype(int), spans - 1), minlength=spans)
        index = counts.var(ddof=1) / counts.mean()
        low, high = stats.chi2.ppf([SIGNIFICANCE, 1 - SIGNIFICANCE], spans - 1) / (spans - 1)
        # Past 1, the index is beyond both chance and the size that matters.
        excess = max(index / max(high, bunched), min(low, _EVEN) / max(index, 1e-9))
        results.append((excess, index, counts.mean()))
    if not results:
        return Finding(name, "bursts", UNTESTED, f"{count} arrivals are too few to show bursts.")
    excess, index, mean = max(results)
    text = (
        f"{allowing} number who arrive in a span that averages {mean:.0f} has {index:.2f} times "
        "the variance of random (Poisson) arrivals."
    )
    if excess <= 1:
        return Finding(name, "bursts", FITS, text)
    if index > 1:
        meaning = f"Arrivals come in bursts, so the model understates waits. {advice}"
        return Finding(name, "bursts", MISFIT, text, meaning)
    meaning = (
        "Arrivals come more evenly than at random, as by appointment, so the model overstates "
        f"waits. {even_advice or advice}"
    )
    return Finding(name, "even_arrivals", MISFIT, text, meaning)


def time_of_day(
    arrival: np.ndarray,
    windows: np.ndarray | None = None,
    *,
    day: float | None,
    advice: str,
    tick: float = 0.0,
) -> Finding:
    """Test whether the arrival rate follows the time of day; the arguments are as for `bursts`.

    Args:
        day: The length of a day, on a clock that starts at a midnight; None for plain numbers.
    """
    name, code = "time of day", "time_of_day"
    if not day:
        return Finding(name, code, UNTESTED, "The times are plain numbers, with no time of day.")
    profile = _profile(_watched(arrival, windows, tick), day)
    if profile is None:
        text = "There are too few arrivals or hours to show a daily pattern."
        return Finding(name, code, UNTESTED, text)
    text = (
        f"Through the day, the arrival rate runs from {profile.relative.min():.2f} to "
        f"{profile.relative.max():.2f} times its mean"
    )
    if not profile.significant:
        return Finding(name, code, FITS, f"{text}, which chance can explain.")
    if profile.swing < _DAILY_SWING:
        return Finding(name, code, FITS, f"{text}, which is too little to matter.")
    meaning = f"One steady rate understates waits at the busy times of day. {advice}"
    return Finding(name, code, MISFIT, f"{text}.", meaning)


def _watched(arrival: np.ndarray, windows: np.ndarray | None, tick: float) -> _Watched:
    times = np.sort(arrival[np.isfinite(arrival)])
    if not len(times):
        return _Watched(times, np.zeros((0, 2)))
    bounds = np.array(times[[0, -1]] if windows is None else windows, float).reshape(-1, 2)
    bounds = bounds[bounds[:, 1] > bounds[:, 0]]
    # An arrival that opens a window was not random: the window was drawn around it.
    firsts = np.minimum(np.searchsorted(times, bounds[:, 0]), len(times) - 1)
    times = np.delete(times, firsts[times[firsts] == bounds[:, 0]])
    times = np.sort(times + tick * rounding.scattered(len(times)))
    inside = np.searchsorted(bounds.ravel(), times, "right") % 2 == 1
    return _Watched(times[inside], bounds)


def _profile(watched: _Watched, day: float) -> _Profile | None:
    """Rates by slot of the day, and a quasi-Poisson F test of them against one rate.

    The yardstick is how much the counts vary within a slot: between days if there are several,
    and otherwise between quarter hours. So bursts are not mistaken for a daily pattern.
    """
    count = len(watched.times)
    if count < 2 * FEWEST:
        return None
    # Only days that a window touches are listed, so a stray date costs nothing.
    spans = (watched.windows // day).astype(int)
    days = np.unique(np.concatenate([np.arange(first, last + 1) for first, last in spans]))
    edges = day * (days[:, None] + np.linspace(0, 1, _QUARTER_HOURS + 1))
    counts = np.diff(np.searchsorted(watched.times, edges)).astype(float)
    exposure = np.diff(watched.elapsed(edges))
    open_hours = exposure.any(axis=0).sum() / 4
    wanted = open_hours * _ARRIVALS_A_SLOT / count
    hours = next((length for length in (1, 2, 3, 4, 6) if length >= wanted), 8)
    by_slot = (len(days), 24 // hours, 4 * hours)
    counts, exposure = counts.reshape(by_slot), exposure.reshape(by_slot)
    slot_counts, slot_exposure = counts.sum(axis=(0, 2)), exposure.sum(axis=(0, 2))
    rates = slot_counts / np.maximum(slot_exposure, 1e-300)
    expected = exposure * rates[:, None]
    steady = count * slot_exposure / slot_exposure.sum()
    used = steady >= _ARRIVALS_A_SLOT / 3
    cells, due = (a.sum(axis=2) if len(days) >= 4 else a for a in (counts, expected))
    tested = due > 0
    between_freedom, within_freedom = used.sum() - 1, tested.sum() - np.sum(rates > 0)
    if between_freedom < 1 or within_freedom < 3:
        return None
    within = max(1.0, np.sum((cells - due)[tested] ** 2 / due[tested]) / within_freedom)
    between = np.sum((slot_counts - steady)[used] ** 2 / steady[used])
    chance = stats.f.sf(between / between_freedom / within, between_freedom, within_freedom)
    # Pearson's statistic, less what noise adds to it, is the count times the squared swing.
    swing = np.sqrt(max(0.0, between - between_freedom * within) / count)
    # Nobody is due between one listed day's last edge and the next one's first.
    padded = np.pad(expected.reshape(len(days), -1), ((0, 0), (0, 1))).ravel()[:-1]
    relative = slot_counts[used] / steady[used]
    return _Profile(edges.ravel(), padded, relative, float(swing), bool(chance < SIGNIFICANCE))
