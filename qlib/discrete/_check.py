"""Are the data more variable than the model allows? A posterior predictive check."""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from qlib._core.checks import FITS, MISFIT, UNTESTED, Checks, Finding
from qlib._core.errors import whole
from qlib._core.fit import Fit, expect, spread_draws
from qlib._core.tasks import generators
from qlib.discrete._data.history import History, of_fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ALARM = 0.002
_POOLING = 8
_LEAST_PERIODS = 20
_MOST_SERVICES = 2000
_WIDEST_TABLE = 2000
_SERVICE_GAP = 0.2  # in sd / mean

# The name and the code of each finding.
_ARRIVALS = ("arrivals", "bursts")
_SERVICES = ("service times", "service_shape")


class _Row(NamedTuple):
    observed: float
    lower: float
    upper: float
    p_value: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Check(Checks):
    """The data's variability beside that of data simulated from the fit.

    `plot` draws the counts against the model's, and each statistic against its replicates.
    """

    _statistics: pd.DataFrame = field(repr=False)

    @property
    def table(self) -> pd.DataFrame:
        """One row per statistic.

        It has the `observed` value, the `lower` and `upper` ends of the central 90% of the
        replicates, and `p_value`, the share of replicates that are at least as variable.
        """
        return self._statistics

    @property
    def overdispersed(self) -> bool:
        """Whether the counts, over any of the lengths tried, are far too variable."""
        return any(note.code == "bursts" for note in self.notes)


def check(fit: Fit, *, draws: int = 1000, seed: int | None = None) -> Check:
    """Compare the variance of the counts, and of the service times, with what the fit predicts.

    Counts are also pooled over longer and longer stretches, since a daily cycle hardly shows in
    short slots.

    Args:
        draws: How many data sets to simulate. At least 1,000, since the alarm is 2 in 1,000.
        seed: By default, the fit's own.
    """
    history = of_fit(expect(fit, "discrete"))
    draws = whole("draws", draws, least=1000, most=100_000)
    picked = spread_draws(fit, draws)
    rng = generators(fit.info["seed"] if seed is None else seed, 1)[0]
    rates = np.resize(picked["arrival_rate"].to_numpy(), draws)
    rows, arrivals = _check_arrivals(history, rates, fit.info["arrivals"], rng)
    services = Finding(*_SERVICES, UNTESTED, "Too few service times were recorded one by one.")
    times = history.service_times
    times = times[:: math.ceil(len(times) / _MOST_SERVICES) or 1]
    if len(times) >= _LEAST_PERIODS and times.any():
        probs = np.resize(picked["service_prob"].to_numpy(), draws)
        replicated = np.array([_spread(rng.geometric(prob, len(times))) for prob in probs])
        rows["sd / mean of service times"] = _row(_spread(times), replicated)
        services = _service_finding(_spread(times), replicated)
    table = pd.DataFrame(list(rows.values()), list(rows), list(_Row._fields), dtype=float)
    figure = partial(_figure, fit, table, arrivals.verdict == MISFIT)
    return Check((arrivals, services), figure, _statistics=table)


def _figure(fit: Fit, table: pd.DataFrame, overdispersed: bool) -> "Figure":
    from qlib.discrete._figures import check_figure  # matplotlib is slow to import

    return check_figure(fit, table, overdispersed)


def _check_arrivals(
    history: History, rates: np.ndarray, arrivals: str, rng: np.random.Generator
) -> tuple[dict[str, _Row], Finding]:
    """A row for each length of stretch, and a finding on the shortest that is overdispersed."""
    rows, failures = {}, []
    for slots, counts in _pooled(history):
        replicated = _count_dispersion(rates, slots, len(counts), arrivals, rng)
        name = f"variance / mean of arrivals in {slots:,} slot{'s' * (slots > 1)}"
        rows[name] = row = _row(counts.var(ddof=1) / counts.mean(), replicated)
        if row.p_value < _ALARM:
            failures.append(_overdispersion(slots, row.observed, float(replicated.mean())))
    if failures:
        return rows, failures[0]
    if not rows:
        return rows, Finding(*_ARRIVALS, UNTESTED, "There are too few arrivals or slots.")
    return rows, Finding(*_ARRIVALS, FITS, "The counts vary no more than the model allows.")


def _pooled(history: History) -> list[tuple[int, np.ndarray]]:
    slots, counts, levels = history.span, history.counts, []
    while len(counts) >= (_LEAST_PERIODS if slots > history.span else 3) and counts.any():
        levels.append((slots, counts))
        counts = counts[: len(counts) // _POOLING * _POOLING].reshape(-1, _POOLING).sum(axis=1)
        slots *= _POOLING
    return levels


def _count_dispersion(
    rates: np.ndarray, slots: int, periods: int, arrivals: str, rng: np.random.Generator
) -> np.ndarray:
    """Variance over mean of `periods` simulated counts, once for each rate."""
    column = rates[:, None]
    law = stats.poisson(slots * column) if arrivals == "poisson" else stats.binom(slots, column)
    low, high = slots * rates.min(), slots * rates.max()
    first, last = max(0, int(low - 8 * low**0.5)), int(high + 8 * high**0.5) + 10
    if periods <= min(5 * (last - first), _WIDEST_TABLE):
        counts = law.rvs((len(rates), periods), random_state=rng)
        mean, variance = counts.mean(axis=1), counts.var(axis=1, ddof=1)
    elif last - first > _WIDEST_TABLE:
        # Counts this large are as good as normal.
        mean = law.mean()[:, 0]
        variance = law.var()[:, 0] * rng.chisquare(periods - 1, len(rates)) / (periods - 1)
    else:
        # Drawing how often each count occurs costs the same for any number of periods.
        sizes = np.arange(first, last + 1)
        pmf = law.pmf(sizes)
        shares = rng.multinomial(periods, pmf / pmf.sum(axis=1, keepdims=True)) / periods
        mean = shares @ sizes
        variance = (shares * (sizes - mean[:, None]) ** 2).sum(axis=1) * periods / (periods - 1)
    return np.divide(variance, mean, out=np.ones(len(rates)), where=mean > 0)


def _spread(times: np.ndarray) -> float:
    return float(times.std(ddof=1) / times.mean())


def _row(observed: float, replicated: np.ndarray) -> _Row:
    at_least = np.mean(replicated >= observed * (1 - 1e-9))
    lower, upper = np.quantile(replicated, [0.05, 0.95])
    return _Row(observed, lower, upper, float(at_least))


def _overdispersion(slots: int, observed: float, expected: float) -> Finding:
    stretch = "slot" if slots == 1 else f"{slots:,} slots"
    return Finding(
        *_ARRIVALS,
        MISFIT,
        f"The arrivals are overdispersed: the variance of the count per {stretch} is "
        f"{observed:.2f} times its mean, where the model allows about {expected:.2f}.",
        "The rate probably changes over time, so real queues will be longer than predicted and "
        "the intervals are too narrow. Fit busy and quiet `hours` apart, or use "
        "qlib.modulated or qlib.planning.",
    )


def _service_finding(observed: float, replicated: np.ndarray) -> Finding:
    # Slotting alone shifts this statistic a little, so a misfit needs a gap that matters too.
    expected = float(replicated.mean())
    low, high = np.quantile(replicated, [_ALARM, 1 - _ALARM])
    figures = f"their standard deviation is {observed:.2f} times their mean, against {expected:.2f}"
    if min(low, expected - _SERVICE_GAP) <= observed <= max(high, expected + _SERVICE_GAP):
        return Finding(*_SERVICES, FITS, f"Service times vary much as geometric ones: {figures}.")
    more, longer = ("more", "longer") if observed > expected else ("less", "shorter")
    return Finding(
        *_SERVICES,
        MISFIT,
        f"Service times vary {more} than geometric ones: {figures}.",
        f"The load still holds, but real waits will tend to be {longer} than predicted.",
    )
