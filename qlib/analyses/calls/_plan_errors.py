"""How far a plan's hours and peak would move under another seed.

A period's agents follow a high quantile of its work, which is estimated from a limited number of
runs. To first order (Bahadur, 1966), a run moves that estimate by

    (1[work > quantile] - (1 - p)) × slope / runs,

where the slope is that of the quantile in p. Adding these up over a run's intervals keeps their
correlation. Rounding to whole agents or shifts, and the fit's own error, add to the variance.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from qlib.analyses.calls._goal import Goal
from qlib.planning import Roster
from qlib.planning._staffing.brief import STEADY_DRAWS
from qlib.planning._staffing.days import periods, pooled

_EFFECTIVE_DRAWS = 400  # the fewest that a converged fit has
_LEAST_PEAK_ERROR = 0.3


class PlanErrors(NamedTuple):
    """Monte Carlo errors of the hours on the phones, and of the agents at the peak."""

    hours: float
    peak: float


def plan_errors(
    plan: pd.DataFrame, forecast: xr.Dataset, goal: Goal, roster: Roster | None
) -> PlanErrors:
    """The errors of a plan for this forecast."""
    per = "interval" if goal.costs else goal.target.per
    labels, runs = periods(forecast, per), plan.attrs["runs"] or STEADY_DRAWS
    work = pooled(forecast["arrivals"].to_numpy() * forecast["handling_time"].to_numpy(), labels)
    agents, level = plan["agents"].to_numpy(float), goal.probability
    reach = min(level, 1 - level) / 2
    low, quantile, high = np.quantile(work, [level - reach, level, level + reach], axis=0)
    relative_slope = (high - low) / (2 * reach) / np.maximum(high, 1e-9)
    influence = ((work > quantile) - (1 - level)) * relative_slope
    period_agents, relative_error = pooled(agents, labels), influence.std(axis=0) / np.sqrt(runs)

    expected = forecast["expected"].to_numpy().sum(axis=1)
    of_fit = expected.std() / max(expected.mean(), 1e-9) / np.sqrt(_EFFECTIVE_DRAWS)
    smooth = (influence @ period_agents).var() / runs + (of_fit * agents.sum()) ** 2 / 4
    # A need with a small error e rounds the other way with a chance of about e.
    rounding = np.minimum(relative_error * period_agents, 1).sum()
    variance = (smooth + rounding) * (plan.attrs["interval_seconds"] / 3600) ** 2
    peak = np.hypot(relative_error[labels[agents.argmax()]], of_fit) * agents.max()
    peak_variance = peak**2 + min(peak, 1) / 2 + _LEAST_PEAK_ERROR**2
    if roster is not None and len(roster.shifts):
        # Each day may gain or lose a shift.
        shortest = (roster.shifts["paid_hours"] / roster.shifts["people"]).min()
        variance += roster.shifts["day"].nunique() * shortest**2 / 6
    if roster is not None or per != "interval":
        # Many schedules are equally good, and the peak is not the same in all.
        peak_variance += agents.max() / 25
    return PlanErrors(float(np.sqrt(variance)), float(np.sqrt(peak_variance)))
