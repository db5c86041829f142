"""`analyse`, which runs whichever parts a log allows."""

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from qlib import modulated, planning
from qlib._core.checks import Checks
from qlib._core.fit import Fit
from qlib._core.notes import Note, as_notes, misfits
from qlib._core.tasks import map_tasks
from qlib.analyses.calls._contents import Contents, why_no_profile, why_no_states
from qlib.analyses.calls._goal import Goal
from qlib.analyses.calls._staffing import Staffing, days_from, staff_forecast
from qlib.analyses.calls._states import States, compare_states
from qlib.analyses.calls._steady_load import SteadyLoad, staff_steady_load
from qlib.analyses.calls._time_of_day import TimeOfDay, forecast_by_time_of_day
from qlib.logs import as_log
from qlib.planning._shifts.shift import as_shifts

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
        reading_notes: The reader's notes of the log.
        unused: The parameters that were set, and need a plan by time of day that there is not.
    """

    contents: Contents
    time_of_day: TimeOfDay | None
    staffing: Staffing | None
    steady_load: SteadyLoad | None
    states: States | None
    no_profile: str | None
    no_states: str | None
    reading_notes: tuple[Note, ...] = ()
    unused: tuple[str, ...] = ()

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
        if self.unused:
            text = f"With no plan by time of day, these had no effect: {', '.join(self.unused)}."
            notes.append(Note(text, "unused_parameters"))
        part = self.staffing or self.steady_load
        return (*notes, *(part.notes if part else ()))

    @property
    def misfits(self) -> dict[str, tuple[Note, ...]]:
        """The misfits, each once, under a sentence that says which answers they bend."""
        found = {"This bends every answer on this page:": self.reading_notes}
        if (part := self.time_of_day) is not None:
            bent = "the forecast and the plan" if self.staffing else "the forecast"
            found[f"This bends {bent}:"] = (*part.notes, *part.checks.notes)
        if self.states is not None:
            opening = 'This bends only the section "The queue, call by call", not the plan:'
            if self.steady_load or (self.staffing and not self.contents.answered):
                opening = "This bends the call-by-call rates, and the staffing that rests on them:"
            found[opening] = (*self.states.notes, *self.states.checks.notes)
        seen: set[Note] = set()
        for opening, notes in found.items():
            found[opening] = tuple(note for note in misfits(notes) if note not in seen)
            seen.update(found[opening])
        return {opening: notes for opening, notes in found.items() if notes}

    def key_figures(self) -> dict[str, Any]:
        """The headline answers of every part, with their Monte Carlo errors."""
        figures: dict[str, Any] = {}
        for part in (self.time_of_day, self.staffing, self.steady_load, self.states):
            figures |= part.key_figures() if part else {}
        return figures or {"staffing": "none"}

    def workbook(self, settings: Mapping[str, Any]) -> dict[str, pd.DataFrame]:
        """The plan's sheets, with the report's `settings` as assumptions; none with no plan."""
        if self.staffing is None or self.time_of_day is None:
            return {}
        notes = (*self.plan_notes, *self.time_of_day.notes, *self.time_of_day.checks.notes)
        return self.staffing.tables.sheets(settings, as_notes(notes))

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
            fits |= {"surges": self.states.surges} if self.states.surges else {}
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
                if self.staffing.roster is not None:
                    files["shifts"] = self.staffing.roster.shifts
        if self.steady_load is not None:
            files["plan"] = self.steady_load.choices
        return files


def analyse(
    log: Any,
    *,
    days: Any = 7,
    hours: Any = None,
    interval: Any = None,
    holidays: Any = None,
    events: Any = None,
    profile: Any = None,
    service_level: float | None = 0.8,
    within: Any = "20s",
    abandonment: float | None = None,
    mean_wait: Any = None,
    per: str = "interval",
    floor: float | None = None,
    probability: float = 0.9,
    shrinkage: float = 0.0,
    max_occupancy: float | None = None,
    shifts: Any = None,
    same_starts: bool = False,
    schedule: Any = None,
    now: Any = None,
    backlog: int | None = None,
    agent_cost: float | None = None,
    abandonment_cost: float = 0.0,
    waiting_cost: float = 0.0,
    handling_time: Any = None,
    patience: Any = None,
    servers: int | None = None,
    windows: Any = None,
    states: Any = None,
    state_profile: bool | str = False,
    draws: int | None = None,
    unit: str = "min",
    dayfirst: bool | None = None,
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
    target = planning.Target(
        service_level, within, abandonment=abandonment, mean_wait=mean_wait, per=per, floor=floor
    )
    kinds = None if shifts is None else as_shifts(shifts)
    goal = Goal(target, costs, probability, shrinkage, max_occupancy, kinds, same_starts, backlog)

    watched = {"hours": hours} if windows is None else {"windows": windows}
    watched["profile"] = state_profile
    # The two parts run side by side, and pandas does not promise that threads can share a table.
    options = {"servers": servers, **watched, **sampling}
    fit_with: Callable[..., Fit] = partial(modulated.fit, log.copy(), **options)

    def follow_calls() -> States | None:
        counts = states or (_STATES_IN_EXAMPLE if log.attrs.get("example") else _STATES)
        return None if no_states else compare_states(fit_with, counts, contents)

    times = {"handling_time": handling_time, "patience": patience}
    if not (no_profile or no_states or contents.answered):
        times = _mean_times(handling_time, patience, fit_with(1, check=False), contents)

    def plan_ahead() -> tuple[TimeOfDay | None, Staffing | None]:
        if no_profile:
            return None, None
        ahead = forecast_by_time_of_day(
            log,
            days_from(now, days),
            goal,
            grid={"hours": hours, "interval": interval},
            calendar={"holidays": holidays, "events": events},
            profile=profile,
            fitting=times | sampling,
        )
        if ahead.daily_totals:
            return ahead, None
        own = {"schedule": schedule, "dayfirst": dayfirst}
        return ahead, staff_forecast(ahead.forecast, goal, own, now, seed)

    parts: list[Any] = [plan_ahead, follow_calls]
    (time_of_day, staffing), call_by_call = map_tasks(operator.call, parts, label="Analysing")
    steady_load = None
    if no_profile and call_by_call is not None:
        given = handling_time is not None or patience is not None
        steady_load = staff_steady_load(call_by_call, contents, goal, unit, times_given=given)

    asked = {"per": per != "interval", "schedule": schedule is not None}
    asked |= {"shifts": bool(kinds), "now": now is not None, "backlog": bool(backlog)}
    if time_of_day is None:
        dated = {"holidays": holidays, "events": events, "profile": profile}
        asked |= {name: given is not None for name, given in dated.items()}
    return Analysis(
        contents,
        time_of_day,
        staffing,
        steady_load,
        call_by_call,
        no_profile,
        no_states,
        reading_notes=as_notes(log.attrs.get("notes", ())),
        unused=() if staffing else tuple(name for name, given in asked.items() if given),
    )


def _mean_times(handling_time: Any, patience: Any, one: Fit, contents: Contents) -> dict[str, Any]:
    """The means to give `planning.fit` for a log without answer times, which shows neither.

    Knowing the number of agents, the queueing model with `one` state parts waiting from service.
    """
    handling_time = handling_time or f"{contents.mean_time(one['service_rate']):.3f}s"
    if contents.hang_ups:
        patience = patience or f"{contents.mean_time(one['abandonment_rate']):.3f}s"
    return {"handling_time": handling_time, "patience": patience}
