"""From a forecast to the agents needed in each interval."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from qlib._core.errors import QlibError, one_of, share
from qlib._core.tasks import generators, map_tasks
from qlib.planning._staffing.days import Day, busiest, choose_runs, measures, occupancy, split_days
from qlib.planning._staffing.queue import ABANDONED, WAIT
from qlib.planning._staffing.search import cheapest, leanest
from qlib.planning._staffing.steady import Rates, fewest, for_target, steady
from qlib.planning._staffing.targets import DEFAULT_TARGET, Costs, Limits, Measures, Target

SIMULATED_CALLS_A_DAY = 20_000
_GUESS_DRAWS, _STEADY_DRAWS = 50, 1000


@dataclass(frozen=True)
class _Brief:
    """What was asked for. With `costs`, the limits only say what counts as answered in time."""

    limits: Limits
    costs: Costs | None
    probability: float
    shrinkage: float
    max_occupancy: float | None
    step: float
    runs: int | None  # None for the steady-state method

    def cost(self, agents: np.ndarray, abandoned: np.ndarray, wait: np.ndarray) -> np.ndarray:
        """The mean cost of each interval, from draws of hang-ups and of seconds waited."""
        assert self.costs is not None
        pay = agents * self.costs.agent_hour / (1 - self.shrinkage) * self.step / 3600
        lost = self.costs.abandoned_call * abandoned.mean(axis=0)
        waited = wait.mean(axis=0)
        # An endless queue is ruled out even if waiting is free.
        endless = np.isinf(waited)
        waiting = self.costs.waiting_hour * np.where(endless, 0, waited) / 3600
        return np.where(endless, np.inf, pay + lost + waiting)


def staff(
    forecast: xr.Dataset,
    target: Target | Costs = DEFAULT_TARGET,
    *,
    probability: float = 0.9,
    shrinkage: float = 0.0,
    max_occupancy: float | None = None,
    method: str = "auto",
    runs: int | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """The fewest agents in each interval that meet a target with this probability, or cost least.

    Args:
        forecast: The result of `forecast` or `scenario`.
        target: A `Target`, by default 80% answered within 20 s, or `Costs`.
        probability: The chance that an interval meets the target.
        shrinkage: The share of paid time in which an agent takes no calls.
        max_occupancy: A cap on the expected offered work per agent.
        method: "simulation" judges the service that an interval's own callers get, over whole days.
            "steady" judges the Erlang A average at each drawn rate, which leaves out the luck of
            the day. "auto" simulates up to 20,000 calls a day, past which luck matters little.
        runs: How many times each day is simulated; by default 200 to 1,000, by its size.

    Returns:
        A row per interval: `time`, the `calls` and their 90% range, `agents` taking calls, those
        `scheduled` after shrinkage, the `chance` of meeting the target (or the expected `cost`),
        the expected service, and what plain `erlang_c` and `erlang_a` calculators would put on
        the phones for the mean forecast.
    """
    days = split_days(forecast)
    if one_of("method", method, ("auto", "simulation", "steady")) == "auto":
        method = "simulation" if busiest(days) <= SIMULATED_CALLS_A_DAY else "steady"
    check_allowances(shrinkage, max_occupancy)
    brief = _Brief(
        Limits() if isinstance(target, Costs) else Limits.of(target),
        target if isinstance(target, Costs) else None,
        share("probability", probability),
        shrinkage,
        max_occupancy,
        forecast.attrs["interval_seconds"],
        choose_runs(days, runs) if method == "simulation" else None,
    )
    _check_answerable(forecast, brief)
    parts = map_tasks(
        lambda item: _plan_day(item[0], brief, item[1]),
        list(zip(days, generators(seed, len(days)), strict=True)),
        label="Planning",
        progress=progress,
    )
    plan = pd.concat(parts, ignore_index=True)
    plan.attrs = {"method": method, "runs": brief.runs, "interval_seconds": brief.step}
    return plan


def check_allowances(shrinkage: float, max_occupancy: float | None) -> None:
    """Refuse a shrinkage or an occupancy cap that no number of agents could satisfy."""
    if share("shrinkage", shrinkage, ends=True) == 1:
        raise QlibError("shrinkage must be below 1, or nobody would take a call.")
    if max_occupancy is not None and not share("max_occupancy", max_occupancy, ends=True):
        raise QlibError("max_occupancy must be above 0. Leave it out to have no cap.")


def _check_answerable(forecast: xr.Dataset, brief: _Brief) -> None:
    limits, costs = brief.limits, brief.costs
    if costs is None:
        only_hang_ups = limits.service_level == 0 and limits.mean_wait == np.inf
        draws = brief.runs or min(forecast.sizes["draw"], _STEADY_DRAWS)
        if min(brief.probability, 1 - brief.probability) * draws < 2 - 1e-9:
            raise QlibError(
                f"{draws} draws are too few to judge a probability of {brief.probability}. "
                "Raise `runs`, and the forecast's `draws` if need be."
            )
    else:
        only_hang_ups = costs.waiting_hour == 0
    if only_hang_ups and np.isinf(forecast["patience"]).all():
        raise QlibError(
            "Nobody hangs up in this forecast, so hang-ups alone cannot set the staffing. Give a "
            'patience, such as "5min", or aim at the service level or the wait.'
        )


def _plan_day(data: xr.Dataset, brief: _Brief, rng: np.random.Generator) -> pd.DataFrame:
    expected, handling = data["expected"].to_numpy(), data["handling_time"].to_numpy()
    patience = data["patience"].to_numpy()[:, None]
    rates = Rates.of(expected / brief.step, 1 / handling, 1 / patience)
    rates = Rates(*(rate[: _GUESS_DRAWS if brief.runs else _STEADY_DRAWS] for rate in rates))
    load = (expected * handling).mean(axis=0) / brief.step
    need = _steady_agents(rates, brief)
    day = Day(data, brief.runs, rng) if brief.runs else None
    if day:
        need = _search(day, np.maximum(need, load > 0), brief)
    # The cap stays fractional here, so that the head count is rounded once only.
    need = np.maximum(need, load / (brief.max_occupancy or np.inf))
    agents = round_up(need)
    outcome = (
        _simulated_outcome(day, agents, brief) if day else _steady_outcome(rates, agents, brief)
    )
    mean_rates = expected.mean(axis=0) / brief.step, 1 / handling.mean(axis=0)
    low, high = np.quantile(data["arrivals"], [0.05, 0.95], axis=0, method="inverted_cdf")
    return pd.DataFrame(
        {
            "time": data.get_index("time"),
            "calls": expected.mean(axis=0),
            "calls_lower": low,
            "calls_upper": high,
            "agents": agents,
            "scheduled": round_up(need / (1 - brief.shrinkage)),
            **outcome,
            "erlang_c": _steady_agents(Rates.of(*mean_rates, 0.0), brief),
            "erlang_a": _steady_agents(Rates.of(*mean_rates, (1 / patience).mean()), brief),
        }
    )


def round_up(values: np.ndarray) -> np.ndarray:
    """The ceiling, forgiving the last digit: 14 / 0.7 is 20."""
    return np.ceil(values - 1e-9).astype(int)


def _steady_agents(rates: Rates, brief: _Brief) -> np.ndarray:
    if brief.costs is None:
        return for_target(rates, brief.limits, brief.probability)

    def no_gain_from_another(agents: np.ndarray) -> np.ndarray:
        cost = _steady_cost(rates, agents, brief)
        return np.isfinite(cost) & (_steady_cost(rates, agents + 1, brief) >= cost)

    return fewest(rates, no_gain_from_another)


def _steady_cost(rates: Rates, agents: np.ndarray, brief: _Brief) -> np.ndarray:
    calls, service = rates.arrival * brief.step, steady(rates, agents, 0.0)
    return brief.cost(agents, calls * service.abandonment, calls * service.mean_wait)


def _search(day: Day, guess: np.ndarray, brief: _Brief) -> np.ndarray:
    def short(agents: np.ndarray) -> np.ndarray:
        met = brief.limits.met(measures(day.run(agents, brief.limits.within)))
        return met.mean(axis=0) < brief.probability

    def cost(agents: np.ndarray) -> np.ndarray:
        totals = day.run(agents, 0.0)
        return brief.cost(agents, totals[ABANDONED], totals[WAIT])

    return cheapest(cost, guess) if brief.costs else leanest(short, guess)


def _simulated_outcome(day: Day, agents: np.ndarray, brief: _Brief) -> dict[str, np.ndarray]:
    totals = day.run(agents, brief.limits.within)
    if brief.costs:
        verdict = {"cost": brief.cost(agents, totals[ABANDONED], totals[WAIT])}
    else:
        verdict = {"chance": brief.limits.met(measures(totals)).mean(axis=0)}
    busy = occupancy(totals, agents * brief.step)
    return {**verdict, **_columns(measures(totals.sum(axis=1))), "occupancy": busy}


def _steady_outcome(rates: Rates, agents: np.ndarray, brief: _Brief) -> dict[str, np.ndarray]:
    service = steady(rates, agents, brief.limits.within)
    if brief.costs:
        verdict = {"cost": _steady_cost(rates, agents, brief)}
    else:
        verdict = {"chance": brief.limits.met(service).mean(axis=0)}
    calls = np.where(agents > 0, rates.arrival.sum(axis=0), np.nan)
    pooled = Measures(*((values * rates.arrival).sum(axis=0) / calls for values in service))
    work = np.minimum(rates.arrival * (1 - service.abandonment) / rates.service, agents)
    busy = work.mean(axis=0) / np.where(agents > 0, agents, np.nan)
    return {**verdict, **_columns(pooled), "occupancy": busy}


def _columns(pooled: Measures) -> dict[str, np.ndarray]:
    return dict(zip(("service_level", "abandonment", "mean_wait_seconds"), pooled, strict=True))
