"""How long calls take and how long callers will wait: means, shapes and tests of the shapes.

A law is a table of evenly spaced quantiles in units of its mean, so the simulator draws from any
law at the same cost. A log's own patience is in units of its total wait per abandonment.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from qlib._core.errors import QlibError

LEVELS = (np.arange(4096) + 0.5) / 4096
EXPONENTIAL = np.log1p(-LEVELS) / np.log1p(-LEVELS).mean()
SIGNIFICANCE = 0.01
FEWEST_SERVICES, FEWEST_ABANDONED = 100, 40
_WORTH_OF_A_GUESS = 25
_FEW_UNTIMED = 0.05  # with more of the hang-ups missing, the curve of patience would be too high


class Durations(NamedTuple):
    """Seconds of each finished service and of each finished wait, and which waits were given up.

    `untimed` counts the hang-ups whose wait the log does not show.
    """

    service: np.ndarray
    service_day: np.ndarray
    wait: np.ndarray
    abandoned: np.ndarray
    resolution: float
    untimed: int = 0


def durations(log: pd.DataFrame) -> Durations:
    """What a log of calls shows; both kinds are empty if it has no answer times."""
    service = elapsed(log["start"], log["end"])
    served = (log["outcome"] == "served").to_numpy() & np.isfinite(service)
    wait, abandoned = waits(log)
    known = np.isfinite(wait) & log["start"].notna().any()
    dates = pd.api.types.is_datetime64_any_dtype(log["arrival"])
    day = pd.factorize(log["arrival"].dt.date)[0] if dates else np.zeros(len(log), int)
    resolution = float(log.attrs.get("resolution", 0.0))
    timed = service[served], day[served] + 1, wait[known], abandoned[known]
    return Durations(*timed, resolution, int(np.sum(abandoned & ~known)))


def hang_up_rate(seen: Durations) -> tuple[float, float] | None:
    """Hang-ups per second of waiting, and how many timed hang-ups that estimate is worth.

    An untimed hang-up is taken to have waited as long as the timed ones did on average. If there
    are none of those, it is taken to be like the answered callers who had to wait.
    """
    timed, queued = seen.abandoned.sum(), seen.wait > seen.resolution
    if not (timed + seen.untimed and seen.wait.sum() > 0 and (timed or queued.any())):
        return None
    usual = seen.wait[seen.abandoned if timed else queued].mean()
    rate = (timed + seen.untimed) / (seen.wait.sum() + seen.untimed * usual)
    return rate, timed + min(seen.untimed, max(timed, _WORTH_OF_A_GUESS))


def elapsed(first: pd.Series, second: pd.Series) -> np.ndarray:
    """Seconds from one column of dates to another, or the difference of plain numbers."""
    if first.isna().all() or second.isna().all():
        return np.full(len(first), np.nan)
    gap = second - first
    return (gap.dt.total_seconds() if gap.dtype.kind == "m" else gap).to_numpy(float)


def waits(log: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Each caller's wait, NaN if the log does not show it, and whether it ended in hanging up."""
    abandoned = (log["outcome"] == "abandoned").to_numpy()
    ends = elapsed(log["arrival"], log["end"]), elapsed(log["arrival"], log["start"])
    return np.where(abandoned, *ends), abandoned


def distance(seen: Durations, law: Any) -> float:
    """The largest gap between the services' distribution and a law's, allowing for rounding."""
    values, counts = np.unique(seen.service, return_counts=True)
    upto = np.cumsum(counts) / counts.sum()
    above = upto - law.cdf(values + seen.resolution / 2)
    below = upto - counts / counts.sum() - law.cdf(values - seen.resolution / 2)
    return float(max(np.abs(above).max(), np.abs(below).max()))


def service_laws(seen: Durations) -> dict[str, Any]:
    """The exponential with the services' mean, and the lognormal with their quartiles."""
    floor = max(seen.resolution / 2, seen.service.mean() / 1000)
    low, middle, high = np.log(np.maximum(np.quantile(seen.service, [0.25, 0.5, 0.75]), floor))
    width = max((high - low) / (2 * stats.norm.ppf(0.75)), 1e-3)
    return {
        "exponential": stats.expon(scale=seen.service.mean()),
        "lognormal": stats.lognorm(width, scale=np.exp(middle)),
    }


def service_is_exponential(seen: Durations) -> bool | None:
    """Lilliefors' test at 1%; None if the services are too few or too coarsely timed to tell."""
    count = len(seen.service)
    if count < FEWEST_SERVICES or seen.resolution >= seen.service.mean() / 5:
        return None
    return bool(distance(seen, service_laws(seen)["exponential"]) <= 1.31 / np.sqrt(count))


def hazards(seen: Durations) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Four stretches of the wait with equal shares of the hang-ups: starts, hang-ups, exposure."""
    quits = seen.wait[seen.abandoned]
    cuts = np.unique(np.quantile(quits, [0.25, 0.5, 0.75], method="lower")) + seen.resolution / 2
    edges = np.r_[0.0, cuts[(cuts > 0) & (cuts < quits.max())], np.inf]
    exposure = np.diff([np.minimum(seen.wait, edge).sum() for edge in edges])
    return edges[:-1], np.histogram(quits, edges)[0], exposure


def patience_is_exponential(seen: Durations) -> bool | None:
    """A likelihood-ratio test at 1% of one hang-up rate against four; None if it cannot tell."""
    quits = seen.wait[seen.abandoned]
    if len(quits) < FEWEST_ABANDONED or seen.resolution >= quits.mean() / 5:
        return None
    if seen.untimed > _FEW_UNTIMED * len(quits):
        return None
    _, events, exposure = hazards(seen)
    if len(events) < 2:
        return False
    expected = exposure * events.sum() / exposure.sum()
    return bool(stats.power_divergence(events, expected, lambda_=0).pvalue >= SIGNIFICANCE)


def kaplan_meier(seen: Durations) -> tuple[np.ndarray, np.ndarray]:
    """Waits, and the share of callers who would still be holding after each."""
    queued = (seen.wait > 0) | seen.abandoned
    curve = stats.ecdf(
        stats.CensoredData.right_censored(seen.wait[queued], ~seen.abandoned[queued])
    )
    return curve.sf.quantiles, curve.sf.probabilities


def service_table(seen: Durations) -> np.ndarray:
    """The log's own service law if it is not exponential."""
    if service_is_exponential(seen) is not False:
        return EXPONENTIAL
    table = np.quantile(seen.service, LEVELS)
    return table / table.mean()


def patience_table(seen: Durations) -> np.ndarray:
    """The Kaplan-Meier law if patience is not exponential; the last hang-up rate is its tail."""
    if patience_is_exponential(seen) is not False:
        return EXPONENTIAL
    times, holding = kaplan_meier(seen)
    # The far end of the curve rests on a handful of callers, so the tail takes over before it.
    known = times <= np.quantile(seen.wait[seen.abandoned], 0.95)
    times, holding = times[known], holding[known]
    _, events, exposure = hazards(seen)
    step = np.searchsorted(1 - holding, LEVELS)
    beyond = np.log(np.maximum(holding[-1] / (1 - LEVELS), 1)) * exposure[-1] / events[-1]
    table = times[np.minimum(step, len(times) - 1)] + beyond
    return table * seen.abandoned.sum() / seen.wait.sum()


def day_to_day_spread(seen: Durations) -> float:
    """The relative sd of the daily mean service time beyond what chance explains, by moments."""
    sizes = np.bincount(seen.service_day)
    means = np.bincount(seen.service_day, seen.service)[sizes > 0] / sizes[sizes > 0]
    sizes, total = sizes[sizes > 0], sizes.sum()
    if len(sizes) < 3:
        return 0.0
    excess = sizes @ (means - seen.service.mean()) ** 2 - (len(sizes) - 1) * seen.service.var()
    return float(np.sqrt(max(excess, 0) / (total - sizes @ sizes / total)) / seen.service.mean())


def table_of(name: str, law: Any) -> np.ndarray:
    """The table for a frozen scipy.stats distribution, of which only the shape matters."""
    if law is None or (isinstance(law, str) and law == "exponential"):
        return EXPONENTIAL
    try:
        table = np.asarray(law.ppf(LEVELS), float)
    except (AttributeError, TypeError):
        table = np.array([np.nan])
    if table.shape != LEVELS.shape or not (table[0] >= 0 and 0 < table[-1] < np.inf):
        raise QlibError(
            f'{name} must be "exponential" or a frozen scipy.stats distribution of positive '
            f"times, such as scipy.stats.lognorm(1.0), not {law!r}."
        )
    return table / table.mean()
