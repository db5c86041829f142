"""From a forecast to the agents needed in each interval."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from qlib._core.tasks import generators, map_tasks
from qlib.planning._staffing.brief import STEADY_DRAWS, Brief, Part, split_parts
from qlib.planning._staffing.callers import Backlog
from qlib.planning._staffing.days import pooled, stretches
from qlib.planning._staffing.optimise import Search
from qlib.planning._staffing.queue import ABANDONED, WAIT
from qlib.planning._staffing.steady import Rates, fewest, for_target, steady
from qlib.planning._staffing.targets import DEFAULT_TARGET, Costs, Measures, Target
from qlib.planning._staffing.trial import SERVICE, SteadyState, Trial, measures, occupancy

_GUESS_DRAWS = 50


def staff(
    forecast: xr.Dataset,
    target: Target | Costs = DEFAULT_TARGET,
    *,
    probability: float = 0.9,
    shrinkage: float = 0.0,
    max_occupancy: float | None = None,
    backlog: int | Backlog | None = None,
    method: str = "auto",
    runs: int | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """The fewest agents in each interval that meet a target with this probability, or cost least.

    Args:
        forecast: The result of `forecast` or `scenario`.
        target: A `Target`, by default 80% answered within 20 s, or `Costs`.
        probability: The chance that an interval, or the target's day or week, meets the target.
        shrinkage: The share of paid time in which an agent takes no calls.
        max_occupancy: A cap on the expected offered work per agent.
        backlog: The callers waiting as the first interval opens, or a `Backlog`.
        method: "simulation" judges the service that an interval's own callers get, over whole days.
            "steady" judges the Erlang A average at each drawn rate, which leaves out the luck of
            the day and the queue that one interval leaves to the next. It is far quicker, and a
            little too hopeful. "auto" simulates up to 90,000 calls a day.
        runs: How many times each day is simulated; by default 200 to 1,000, by its size.

    Returns:
        A row per interval: `time`, the `calls` and their 90% range, `agents` taking calls, those
        `scheduled` after shrinkage, the `chance` of meeting the target (or the expected `cost`),
        the expected service, and what plain `erlang_c` and `erlang_a` calculators would put on
        the phones for the mean forecast. For a daily or weekly target, `chance` is that of the
        row's day or week, `interval_chance` that of the interval judged alone, and `floor_chance`
        that of its reaching the floor, if there is one.
    """
    brief = Brief.of(
        forecast,
        target,
        probability=probability,
        shrinkage=shrinkage,
        max_occupancy=max_occupancy,
        backlog=backlog,
        method=method,
        runs=runs,
    )
    rngs = generators(seed, stretches(forecast)[-1] + 1)
    tables = map_tasks(
        lambda part: plan_part(part, part.trial(rngs)),
        split_parts(forecast, brief),
        label="Planning",
        progress=progress,
    )
    return join_plans(tables, brief)


def total_agents(
    forecast: xr.Dataset, brief: Brief, probabilities: list[float], seed: int | None
) -> np.ndarray:
    """The sum of `staff`'s agents at each probability, with the callers drawn only once."""
    rngs = generators(seed, stretches(forecast)[-1] + 1)

    def totals(part: Part) -> list[int]:
        trial = part.trial(rngs)
        asked = [replace(part, brief=replace(brief, probability=p)) for p in probabilities]
        return [round_up(_need(each, trial)).sum() for each in asked]

    return np.sum(map_tasks(totals, split_parts(forecast, brief), label="Planning"), axis=0)


def _need(part: Part, trial: Trial) -> np.ndarray:
    brief, need = part.brief, first_guess(part)
    if brief.per != "interval":
        need = Search(part, trial, need).free()
    elif brief.runs:
        need = Search(part, trial, need).uncapped
    # The cap stays fractional here, so that the head count is rounded once only.
    return np.maximum(need, part.load / (brief.max_occupancy or np.inf))


def plan_part(part: Part, trial: Trial) -> pd.DataFrame:
    """The rows of `staff` for one part of a forecast."""
    brief, need = part.brief, _need(part, trial)
    agents = round_up(need)
    if brief.runs or brief.per != "interval":
        outcome = outcome_of(part, trial.run(agents, brief.limits.within), agents)
    else:
        outcome = _steady_outcome(_rates(part, STEADY_DRAWS), agents, brief)
    return plan_table(part, agents, round_up(need / (1 - brief.shrinkage)), outcome)


def first_guess(part: Part) -> np.ndarray:
    """What the steady-state formulas ask of each interval; for that method, the answer itself."""
    if part.brief.runs:
        return np.maximum(_steady_agents(_rates(part, _GUESS_DRAWS), part.brief), part.load > 0)
    return _steady_agents(_rates(part, STEADY_DRAWS), part.brief)


def plan_table(
    part: Part, agents: np.ndarray, scheduled: np.ndarray, outcome: dict[str, np.ndarray]
) -> pd.DataFrame:
    """A part's rows of a plan, indexed by their places in the forecast."""
    data, brief = part.data, part.brief
    calls, handling = (data[name].to_numpy().mean(axis=0) for name in ("expected", "handling_time"))
    mean_rates, giving_up = (calls / brief.step, 1 / handling), np.mean(1 / data["patience"].values)
    low, high = np.quantile(data["arrivals"], [0.05, 0.95], axis=0, method="inverted_cdf")
    return pd.DataFrame(
        {
            "time": data.get_index("time"),
            "calls": calls,
            "calls_lower": low,
            "calls_upper": high,
            "agents": agents,
            "scheduled": scheduled,
            **outcome,
            "erlang_c": _steady_agents(Rates.of(*mean_rates, 0.0), brief),
            "erlang_a": _steady_agents(Rates.of(*mean_rates, giving_up), brief),
        },
        part.intervals,
    )


def join_plans(tables: list[pd.DataFrame], brief: Brief) -> pd.DataFrame:
    """One plan from the rows of its parts."""
    plan = pd.concat(tables).sort_index().reset_index(drop=True)
    plan.attrs = brief.attrs
    return plan


def _rates(part: Part, draws: int) -> Rates:
    return SteadyState.of(part.data.isel(draw=slice(draws))).rates


def round_up(values: np.ndarray) -> np.ndarray:
    """The ceiling, forgiving the last digit: 14 / 0.7 is 20."""
    return np.ceil(values - 1e-9).astype(int)


def _steady_agents(rates: Rates, brief: Brief) -> np.ndarray:
    if brief.costs is None:
        return for_target(rates, brief.limits, brief.probability)

    def no_gain_from_another(agents: np.ndarray) -> np.ndarray:
        cost = _steady_cost(rates, agents, brief)
        return np.isfinite(cost) & (_steady_cost(rates, agents + 1, brief) >= cost)

    return fewest(rates, no_gain_from_another)


def _steady_cost(rates: Rates, agents: np.ndarray, brief: Brief) -> np.ndarray:
    calls, service = rates.arrival * brief.step, steady(rates, agents, 0.0)
    return brief.cost(agents, calls * service.abandonment, calls * service.mean_wait)


def outcome_of(part: Part, totals: np.ndarray, agents: np.ndarray) -> dict[str, np.ndarray]:
    """The columns of a plan that say how these agents fared in a trial."""
    brief = part.brief
    if brief.costs:
        verdict = {"cost": brief.cost(agents, totals[ABANDONED], totals[WAIT])}
    else:
        met = brief.limits.met(measures(pooled(totals, part.period)))
        verdict = {"chance": met.mean(axis=0)[part.period]}
    if brief.per != "interval":
        verdict["interval_chance"] = brief.limits.met(measures(totals)).mean(axis=0)
        if brief.each:
            verdict["floor_chance"] = brief.each.met(measures(totals)).mean(axis=0)
    busy = occupancy(totals, agents * brief.step)
    return {**verdict, **_columns(measures(totals.sum(axis=1))), "occupancy": busy}


def _steady_outcome(rates: Rates, agents: np.ndarray, brief: Brief) -> dict[str, np.ndarray]:
    service = steady(rates, agents, brief.limits.within)
    if brief.costs:
        verdict = {"cost": _steady_cost(rates, agents, brief)}
    else:
        verdict = {"chance": brief.limits.met(service).mean(axis=0)}
    calls = np.where(agents > 0, rates.arrival.sum(axis=0), np.nan)
    overall = Measures(*((values * rates.arrival).sum(axis=0) / calls for values in service))
    work = np.minimum(rates.arrival * (1 - service.abandonment) / rates.service, agents)
    busy = work.mean(axis=0) / np.where(agents > 0, agents, np.nan)
    return {**verdict, **_columns(overall), "occupancy": busy}


def _columns(overall: Measures) -> dict[str, np.ndarray]:
    return dict(zip(SERVICE, overall, strict=True))
