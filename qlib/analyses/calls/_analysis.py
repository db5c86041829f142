"""`analyse`, which runs whichever parts a log allows."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from qlib import modulated, planning
from qlib._core.checks import Checks
from qlib._core.fit import Fit
from qlib._core.notes import Note, as_notes
from qlib.analyses.calls._contents import Contents, why_no_profile, why_no_states
from qlib.analyses.calls._goal import Goal
from qlib.analyses.calls._staffing import Staffing, staff_forecast
from qlib.analyses.calls._states import States, compare_states
from qlib.analyses.calls._steady_load import SteadyLoad, staff_steady_load
from qlib.analyses.calls._time_of_day import TimeOfDay, forecast_by_time_of_day
from qlib.logs import as_log

_STATES, _STATES_IN_EXAMPLE = (1, 2, 3, 4), (1, 2, 3)


@dataclass(frozen=True, eq=False)
class Analysis:
    """All that the calls report presents. A part that the log does not allow is None.

    Attributes:
        contents: What the log holds, and the units in which to speak of it.
        time_of_day: The forecast of the days ahead.
        staffing: The plan for those days, if anything says how long calls take.
        steady_load: The staffing of one steady load, where there is no `time_of_day`.
        states: The modulated queue, fitted call by call.
        no_profile, no_states: Why `time_of_day` or `states` is None, as a clause.
    """

    contents: Contents
    time_of_day: TimeOfDay | None
    staffing: Staffing | None
    steady_load: SteadyLoad | None
    states: States | None
    no_profile: str | None
    no_states: str | None

    @property
    def fit(self) -> Fit | None:
        """The fit that the staffing rests on: the daily profile, or else the best of `states`."""
        if self.time_of_day is not None:
            return self.time_of_day.fit
        return None if self.states is None else self.states.best

    @property
    def checks(self) -> Checks:
        """The checks of `fit`; there are none if no model could be fitted."""
        part = self.time_of_day or self.states
        return Checks(()) if part is None else part.checks

    @property
    def plan_notes(self) -> tuple[Note, ...]:
        """What was left out of the plan or chosen for it, and why."""
        notes = []
        if self.no_profile:
            text = f"There is no plan by time of day, because {self.no_profile}."
            notes.append(Note(text, "no_profile", "info"))
        if self.no_profile and self.no_states:
            why = self.no_states
            text = f"Nor can the staffing for one steady load be worked out, because {why}."
            notes.append(Note(text, "no_staffing"))
        return (*notes, *(self.steady_load.notes if self.steady_load else ()))

    @property
    def notes(self) -> tuple[Note, ...]:
        """The notes of every part, and of the `checks`."""
        parts = [part.notes for part in (self.time_of_day, self.states) if part is not None]
        return as_notes(n for notes in (self.plan_notes, *parts, self.checks.notes) for n in notes)

    @property
    def limits(self) -> str:
        """What the plan takes for granted, in a few sentences."""
        part = self.staffing or self.steady_load
        return "There is no plan to judge." if part is None else part.limits

    @property
    def convergence(self) -> pd.DataFrame:
        """A row for each model fitted, as text: its worst effective sample size and R-hat."""
        fits = {"profile": self.time_of_day.fit} if self.time_of_day else {}
        if self.states is not None:
            fits |= {f"{count} state(s)": fit for count, fit in self.states.fits.items()}
        rows = {}
        for name, fit in fits.items():
            summary = fit.summary()
            rows[name] = {
                "draws per chain": f"{fit.posterior.sizes['draw']:,}",
                "fewest effective draws": f"{summary['ess'].min():,.0f}",
                "largest R-hat": f"{summary['r_hat'].max():.3f}",
                "converged": "yes" if fit.converged else "no: do not rely on it",
            }
        return pd.DataFrame.from_dict(rows, "index")

    @property
    def files(self) -> dict[str, Fit | pd.DataFrame]:
        """The results to save, by name. "fit" is the call-by-call fit wherever there is one."""
        files: dict[str, Fit | pd.DataFrame] = {"fit": self.states.best} if self.states else {}
        if (part := self.time_of_day) is not None:
            files["profile" if self.states else "fit"] = part.fit
            if self.staffing is None:
                files["forecast"] = part.outlook
            else:
                plan = self.staffing.plan
                files["plan"] = plan.round(dict.fromkeys(plan.columns[1:], 4))
        return files


def analyse(
    log: Any,
    *,
    days: Any = 7,
    hours: Any = None,
    interval: Any = None,
    service_level: float | None = 0.8,
    within: Any = "20s",
    abandonment: float | None = None,
    mean_wait: Any = None,
    probability: float = 0.9,
    shrinkage: float = 0.0,
    max_occupancy: float | None = None,
    agent_cost: float | None = None,
    abandonment_cost: float = 0.0,
    waiting_cost: float = 0.0,
    handling_time: Any = None,
    patience: Any = None,
    servers: int | None = None,
    windows: Any = None,
    states: Any = None,
    draws: int | None = None,
    unit: str = "min",
    seed: int | None = 1,
) -> Analysis:
    """Plan from a log of calls or of counts. The arguments are the calls report's parameters."""
    log = as_log(log)
    contents = Contents.of(log, unit)
    no_profile = why_no_profile(log, contents, hours)
    no_states = why_no_states(log, contents, servers)
    sampling: dict[str, Any] = {"unit": unit, "draws": draws, "seed": seed}

    costs = None
    if agent_cost is not None:
        costs = planning.Costs(
            agent_hour=agent_cost, abandoned_call=abandonment_cost, waiting_hour=waiting_cost
        )
        # Where costs do not apply, service is still judged against a target.
        service_level = service_level or 0.8
    target = planning.Target(service_level, within, abandonment=abandonment, mean_wait=mean_wait)
    goal = Goal(target, costs, probability, shrinkage, max_occupancy)

    call_by_call = None
    if not no_states:
        watched = {"hours": hours} if windows is None else {"windows": windows}
        fit_with = partial(modulated.fit, log, servers=servers, **watched, **sampling)
        counts = states or (_STATES_IN_EXAMPLE if log.attrs.get("example") else _STATES)
        call_by_call = compare_states(fit_with, counts, contents)

    time_of_day = staffing = steady_load = None
    if not no_profile:
        grid = {"hours": hours, "interval": interval}
        times = _mean_times(handling_time, patience, call_by_call, contents)
        profile = planning.fit(log, **grid, **times, **sampling)
        time_of_day = forecast_by_time_of_day(log, profile, days, goal, grid, seed)
        staffing = staff_forecast(time_of_day.forecast, goal, seed)
    elif call_by_call is not None:
        given = handling_time is not None or patience is not None
        steady_load = staff_steady_load(call_by_call, contents, goal, unit, times_given=given)

    return Analysis(
        contents, time_of_day, staffing, steady_load, call_by_call, no_profile, no_states
    )


def _mean_times(
    handling_time: Any, patience: Any, states: States | None, contents: Contents
) -> dict[str, Any]:
    """The means to give `planning.fit` in place of the log's; None leaves one to the log.

    A log without answer times shows neither. Knowing the number of agents, though, the queueing
    model can part waiting from service.
    """
    if states is not None and not contents.answered:
        one = states.fits[1]
        handling_time = handling_time or f"{contents.mean_time(one['service_rate']):.3f}s"
        if contents.hang_ups:
            patience = patience or f"{contents.mean_time(one['abandonment_rate']):.3f}s"
    return {"handling_time": handling_time, "patience": patience}
