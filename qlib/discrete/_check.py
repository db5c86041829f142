"""Are the data more variable than the model allows? A posterior predictive check."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import stats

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


@dataclass(frozen=True, eq=False)
class Check:
    """The data's variability beside that of data simulated from the fit.

    Attributes:
        table: One row per statistic: `observed`, the `lower` and `upper` ends of the central 90% of
            the replicates, and `p_value`, the share of replicates that are at least as variable.
        overdispersed: Whether the counts, over any of the lengths tried, are far too variable.
        notes: What failed and what to do, in plain words; empty if nothing did.
    """

    table: pd.DataFrame
    overdispersed: bool
    notes: tuple[str, ...]
    _fit: Fit = field(repr=False)

    def plot(self) -> "Figure":
        """Draw the counts against the model's, and each statistic against its replicates."""
        from qlib.discrete._figures import check_figure

        return check_figure(self._fit, self.table, self.overdispersed)


def check(fit: Fit, *, replicates: int = 1000, seed: int | None = None) -> Check:
    """Compare the variance of the counts, and of the service times, with what the fit predicts.

    Counts are also pooled over longer and longer stretches, since a daily cycle hardly shows in
    short slots. The seed is by default the fit's own.
    """
    history = of_fit(expect(fit, "discrete"))
    draws = spread_draws(fit, whole("replicates", replicates, least=1000, most=100_000))
    rng = generators(fit.info["seed"] if seed is None else seed, 1)[0]
    rates = np.resize(draws["arrival_rate"].to_numpy(), replicates)
    rows: dict[str, list[float]] = {}
    notes: list[str] = []
    for slots, counts in _pooled(history):
        replicated = _count_dispersion(rates, slots, len(counts), fit.info["arrivals"], rng)
        name = f"variance / mean of arrivals in {slots:,} slot{'s' * (slots > 1)}"
        rows[name] = row = _row(counts.var(ddof=1) / counts.mean(), replicated)
        if row[-1] < _ALARM and not notes:
            notes.append(_overdispersion_note(slots, row[0], float(replicated.mean())))
    overdispersed = bool(notes)
    times = history.service_times
    times = times[:: -(-len(times) // _MOST_SERVICES) or 1]
    if len(times) >= _LEAST_PERIODS and times.any():
        probs = np.resize(draws["service_prob"].to_numpy(), replicates)
        replicated = np.array([_spread(rng.geometric(prob, len(times))) for prob in probs])
        rows["sd / mean of service times"] = row = _row(_spread(times), replicated)
        notes += _service_note(row[0], replicated)
    columns = ["observed", "lower", "upper", "p_value"]
    table = pd.DataFrame(list(rows.values()), list(rows), columns, dtype=float)
    return Check(table, overdispersed, tuple(notes), fit)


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


def _row(observed: float, replicated: np.ndarray) -> list[float]:
    at_least = np.mean(replicated >= observed * (1 - 1e-9))
    return [observed, *np.quantile(replicated, [0.05, 0.95]), float(at_least)]


def _overdispersion_note(slots: int, observed: float, expected: float) -> str:
    stretch = "slot" if slots == 1 else f"{slots:,} slots"
    return (
        f"The arrivals are overdispersed: the variance of the count per {stretch} is "
        f"{observed:.2f} times its mean, where the model allows about {expected:.2f}. "
        "The rate probably changes over time, so real queues will be longer than predicted and "
        "the intervals are too narrow. Fit busy and quiet `hours` apart, or use "
        "qlib.modulated or qlib.planning."
    )


def _service_note(observed: float, replicated: np.ndarray) -> list[str]:
    # Slotting alone shifts this statistic a little, so a note needs a gap that matters too.
    expected = float(replicated.mean())
    low, high = np.quantile(replicated, [_ALARM, 1 - _ALARM])
    if min(low, expected - 0.2) <= observed <= max(high, expected + 0.2):
        return []
    more, longer = ("more", "longer") if observed > expected else ("less", "shorter")
    return [
        f"Service times vary {more} than geometric ones: their standard deviation is "
        f"{observed:.2f} times their mean, against {expected:.2f}. The load still holds, but real "
        f"waits will tend to be {longer} than predicted."
    ]
