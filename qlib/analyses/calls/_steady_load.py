"""The staffing of one steady load, for a log that shows no daily profile."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from qlib import planning
from qlib._core.fit import Estimate
from qlib._core.notes import Note
from qlib._core.words import interval, number
from qlib.analyses.calls._contents import Contents
from qlib.analyses.calls._goal import Goal
from qlib.analyses.calls._states import States

# With this error a run that differs by one agent, as any may, is not taken for a changed answer.
_LEAST_ERROR = 0.15


@dataclass(frozen=True, eq=False)
class SteadyLoad:
    """The agents needed in the long run for a load like the log's.

    Attributes:
        result: From `planning.staff_long_run`, under the best number of hidden states.
        target: The target that was used, with a number for `within` if the log has no dates.
        promise: What the agents `needed` achieve, in words that follow "the fewest".
        erlang_c, erlang_a: What calculators say, given the log's overall rates.
        notes: Parameters that were replaced or did not apply.
    """

    limits: ClassVar[str] = (
        "This figure is for the load that the log happened to see, and says nothing of other hours "
        "or days. It assumes one shared queue, and exponential service and patience. Its chance "
        "allows for doubt about the rates; a single short period can still fall below the average."
    )

    contents: Contents
    probability: float
    result: xr.Dataset
    target: planning.Target
    promise: str
    erlang_c: int
    erlang_a: int
    notes: tuple[Note, ...]

    @property
    def needed(self) -> int:
        """The fewest agents who meet the target."""
        return int(self.result["needed"].item())

    @property
    def choices(self) -> pd.DataFrame:
        """For each team near that `needed`, its `chance` as a number and its service as text."""
        table = self.result["chance"].to_dataframe().reset_index()
        waits = self.contents.time_scale * self.result["mean_wait"]
        for heading, values, form in [
            ("answered in time", self.result["service_level"], "{:.0%}".format),
            *[("hang up", self.result["abandonment"], "{:.1%}".format)] * self.contents.hang_ups,
            (f"mean wait ({self.contents.time_word})", waits, number),
        ]:
            table[heading] = [interval(row, form).replace("inf", "endless") for row in values]
        return table

    def key_figures(self) -> dict[str, Estimate]:
        """The agents needed. Its error is from how nearly a team's chance fell the other way."""
        error = np.sqrt(self.probability * (1 - self.probability) / self.result.sizes["draw"])
        enough = stats.norm.cdf(self.result["chance"], self.probability, error)
        spread = np.sqrt(enough * (1 - enough)).sum()
        return {"agents needed": Estimate(self.needed, float(np.hypot(spread, _LEAST_ERROR)))}


def staff_steady_load(
    states: States, contents: Contents, goal: Goal, unit: str, *, times_given: bool
) -> SteadyLoad:
    """Staff the modulated queue. `times_given` says that a handling time or patience was set."""
    one, target, notes = states.fits[1], goal.target, []
    if not contents.dated and isinstance(target.within, str):
        text = (
            f"The log has no unit in which to read {target.within}, so a tenth of the mean service "
            "time stands in for it. Give `within` as a number to choose your own."
        )
        notes.append(Note(text, "default_within", "info"))
        tenth = contents.mean_time(one["service_rate"]) / 10
        target = replace(target, within=float(f"{tenth:.2g}"))
    if goal.costs is not None or times_given:
        text = "Costs, `handling_time` and `patience` apply only to a plan by time of day."
        notes.append(Note(text, "unused_parameters"))
    target = replace(target, per="interval", floor=None)  # the long run has no days or weeks
    result = planning.staff_long_run(states.best, target, **goal.staffing)
    arrive, serve, abandon = (
        float(one[name].mean()) for name in ("arrival_rate", "service_rate", "abandonment_rate")
    )
    erlang_c, erlang_a = (
        int(planning.agents_needed(arrive, serve, rate, target, unit=unit))
        for rate in (0, abandon if contents.hang_ups else 0)
    )
    promise = _promise(result, target, goal, contents)
    return SteadyLoad(
        contents, goal.probability, result, target, promise, erlang_c, erlang_a, tuple(notes)
    )


def _promise(result: xr.Dataset, target: planning.Target, goal: Goal, contents: Contents) -> str:
    if not isinstance(target.within, str):
        target = replace(target, within=f"{target.within:g} {contents.rate_word}s")
    cap = "within the occupancy cap " if goal.max_occupancy else ""
    paid = f" With shrinkage, schedule {result['scheduled'].item()}." if goal.shrinkage else ""
    chance = f"{100 * goal.probability:g}%"
    return f"{cap}with a {chance} chance or more of {target} in the long run.{paid}"
