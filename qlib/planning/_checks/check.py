"""Does the model fit? Five checks, each ending in what it means for the plan."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from qlib._core.checks import ALLOWED_FOR, CAUTION, FITS, MISFIT, UNTESTED, Checks, Finding
from qlib._core.fit import Fit, expect
from qlib._core.tasks import resolve_seed
from qlib.planning._checks import plots
from qlib.planning._checks.replay import overall, replay
from qlib.planning._checks.residuals import count_residuals, gap_residuals
from qlib.planning._data import laws
from qlib.planning._data.calls import calls_of
from qlib.planning._data.grid import Grid, is_counts
from qlib.planning._forecast.forecast import forecast_fit
from qlib.planning._staffing.brief import SIMULATED_CALLS_A_DAY
from qlib.planning._staffing.days import busiest, split_days
from qlib.planning._staffing.staff import staff
from qlib.planning._staffing.targets import DEFAULT_TARGET, Costs, Target

_FEWEST = 30
# A large log shows departures from Poisson that are far too small to move a queue.
_HARMLESS_DISTANCE = 0.03
_HARMFUL_DISTANCE = (
    0.1  # about one call in ten comes with another, which lengthens waits by a quarter
)
_REPLAY_TOLERANCE = 0.25
# A replay that is this far short of the real waits, as a share and in seconds, misleads the plan.
_FAR_SHORT, _FAR_SHORT_SECONDS = 0.6, 10.0
_RUNS, _QUICK_RUNS, _QUICK_CALLS = 50, 8, 10_000
_LEAST_COVER = 0.85


# Each check's name, and the code of the note that it gives if it fails.
_CODES = {
    "calls per interval": "bursts",
    "gaps between calls": "bursts",
    "handling times": "service_shape",
    "patience": "patience_shape",
    "replay": "replay",
}


class _Result(NamedTuple):
    """A `Finding` without its name. `code` is given only where it is not the check's usual one."""

    verdict: str
    finding: str
    meaning: str
    code: str | None = None


def check(
    fit: Fit,
    log: Any = None,
    target: Target | Costs = DEFAULT_TARGET,
    *,
    probability: float = 0.9,
    seed: int | None = None,
) -> Checks:
    """Test a fit against the calls that it came from.

    Args:
        log: The log that was fitted. It is needed only for a saved fit that does not hold its
            calls, of which only the counts per interval can otherwise be tested.
        target, probability: Those of the plan. Where service or patience is not exponential, the
            log's busiest day is planned both ways to show what difference that makes.

    Returns:
        Five findings, each with its meaning for the plan. A verdict is "fits", "allowed for" (the
        textbook law fails and plans use a better one), "caution", "misfit" or "not tested".
    """
    fit, seed = expect(fit, "planning"), resolve_seed(seed)
    if isinstance(target, Target):  # a plan by interval shows a law's effect, and is quick
        target = replace(target, per="interval", floor=None)
    return _check(fit, calls_of(fit, log), _Effect(fit, target, probability, seed), seed)


def check_quickly(fit: Fit) -> Checks:
    """The checks that end every fit: no plans are made, and only the latest calls are replayed."""
    return _check(fit, calls_of(fit, None), None, fit.info["seed"])


def _check(fit: Fit, calls: pd.DataFrame | None, effect: "_Effect | None", seed: int) -> Checks:
    rng, evidence = np.random.default_rng(seed), dict[str, Any]()
    results = {"calls per interval": _counts(fit, rng, evidence)}
    if calls is None and fit.info.get("rows") != "counts":
        lacks = "This fit does not hold its calls. Give the log that it came from as `log`."
    elif calls is None or is_counts(calls):
        lacks = "A file of counts does not show single calls."
    else:
        lacks, grid = "The log has no answer times.", Grid(**fit.info["grid"])
        results["gaps between calls"] = _gaps(gap_residuals(calls, grid, rng), evidence)
        if (seen := laws.durations(calls)).service.sum():
            results["handling times"] = _service(seen, effect, evidence)
            results["patience"] = _patience(seen, effect, evidence)
            if effect is None:
                calls = _latest(calls, grid)
            replayed = replay(fit, calls, runs=_QUICK_RUNS if effect is None else _RUNS, seed=seed)
            results["replay"] = _replay(replayed, laws.durations(calls), evidence)
    findings = []
    for name, usual_code in _CODES.items():
        found = results.get(name) or _Result(UNTESTED, lacks, _ASSUMED[name])
        code = found.code or usual_code
        findings.append(Finding(name, code, found.verdict, found.finding, found.meaning))
    return Checks(tuple(findings), partial(plots.checks, evidence))


def _latest(calls: pd.DataFrame, grid: Grid) -> pd.DataFrame:
    """The last whole days of answered calls, enough for a quick replay."""
    day, offset = grid.place(calls["arrival"])
    answered = day[calls["start"].notna().to_numpy() & (offset < grid.length)].sort_values()
    return calls[day >= answered[-_QUICK_CALLS:][0]] if len(answered) else calls


_ASSUMED = {
    "gaps between calls": (
        "The plan assumes that callers ring independently; bunched calls would wait longer."
    ),
    "handling times": "The plan assumes exponential handling times, the usual choice.",
    "patience": "The plan takes any patience that it has as exponential.",
    "replay": "Compare the plan with the service that you really get before relying on it.",
}


@dataclass
class _Effect:
    """What a law changes, by planning one day with it and with an exponential in its place."""

    fit: Fit
    target: Target | Costs
    probability: float
    seed: int

    @cached_property
    def day(self) -> xr.Dataset:
        date = self.fit.data["calls"].sum("interval").idxmax("day").item()
        return forecast_fit(self.fit, [date], self.seed)

    @cached_property
    def ours(self) -> float:
        return self.hours(self.day)

    def hours(self, day: xr.Dataset) -> float:
        plan = staff(day, self.target, probability=self.probability, seed=self.seed, progress=False)
        return float(plan["agents"].sum() * day.attrs["interval_seconds"] / 3600)

    def result(self, law: str, finding: str) -> _Result:
        if np.allclose(self.fit.data[law], laws.EXPONENTIAL):
            return _Result(CAUTION, finding, "The plan uses an exponential law all the same.")
        if busiest(split_days(self.day)) > SIMULATED_CALLS_A_DAY:
            meaning = 'At this size plans use exponential laws; method="simulation" uses these.'
            return _Result(CAUTION, finding, meaning)
        other = self.hours(self.day.assign({law: ("quantile", laws.EXPONENTIAL)}))
        size = "makes little difference" if abs(other / self.ours - 1) < 0.02 else "matters"
        meaning = (
            f"The plan is simulated with the log's own law, which {size}: the busiest day needs "
            f"{self.ours:,.1f} agent-hours with it and {other:,.1f} with an exponential."
        )
        return _Result(ALLOWED_FOR, finding, meaning)


def _counts(fit: Fit, rng: np.random.Generator, evidence: dict[str, Any]) -> _Result:
    evidence["counts"] = ours, poisson = count_residuals(fit, rng)
    if len(fit.data["day"]) < 5 or len(ours) < _FEWEST:
        finding = "There are too few days and intervals to tell the profile from chance."
        return _Result(UNTESTED, finding, "The forecast's ranges rest largely on the prior.")
    inside = np.abs(np.array([ours, poisson]) - 0.5) <= 0.45
    finding = (
        f"On the days fitted, the model's 90% ranges hold {inside[0].mean():.0%} of the "
        f"counts, and Poisson ranges about the same means {inside[1].mean():.0%}."
    )
    if stats.binom.cdf(inside[0].sum(), len(ours), 0.88) < laws.SIGNIFICANCE:
        meaning = (
            "The plan will miss its target more often than it says. Allow for surges and lulls "
            "with states=3, and name any `holidays` and `events`."
        )
        return _Result(MISFIT if inside[0].mean() < _LEAST_COVER else CAUTION, finding, meaning)
    return _Result(FITS, finding, "The plan allows for as much variation as the log shows.")


def _gaps(residuals: np.ndarray, evidence: dict[str, Any]) -> _Result:
    if len(residuals) < _FEWEST:
        finding = "The calls are too few, or their stamps too coarse, to test the gaps."
        return _Result(UNTESTED, finding, _ASSUMED["gaps between calls"])
    evidence["gaps"] = residuals
    test = stats.kstest(residuals, "expon")
    finding = (
        "Allowing for rounded stamps, the distribution of the gaps strays up to "
        f"{100 * test.statistic:.1f} percentage points from that of random (Poisson) arrivals."
    )
    if test.pvalue >= laws.SIGNIFICANCE or test.statistic < _HARMLESS_DISTANCE:
        return _Result(FITS, finding, "The plan is right to treat callers as independent.")
    if np.mean(residuals < 0.2) > stats.expon.cdf(0.2):
        meaning = (
            "Calls come in bunches, so waits will be longer than the plan says. Look for repeated "
            "rows or redials, and test the plan on the real calls with qlib.planning.replay."
        )
        return _Result(MISFIT if test.statistic > _HARMFUL_DISTANCE else CAUTION, finding, meaning)
    meaning = "Calls come more evenly than by chance, so the plan errs towards more agents."
    return _Result(CAUTION, finding, meaning, "even_arrivals")


def _service(seen: laws.Durations, effect: _Effect | None, evidence: dict[str, Any]) -> _Result:
    exponential = laws.service_is_exponential(seen)
    if exponential is None:
        finding = "The calls are too few, or too coarsely timed, to show the shape of their law."
        return _Result(UNTESTED, finding, _ASSUMED["handling times"])
    evidence["service"] = seen
    gaps = {name: laws.distance(seen, law) for name, law in laws.service_laws(seen).items()}
    finding = (
        f"Handling times average {seen.service.mean():,.1f} s. Their distribution strays up to "
        f"{100 * gaps['exponential']:.1f} percentage points from an exponential and "
        f"{100 * gaps['lognormal']:.1f} from a lognormal."
    )
    if exponential:
        return _Result(FITS, finding, "An exponential law fits, and the plan uses it.")
    return effect.result("service_law", finding) if effect else _Result(ALLOWED_FOR, finding, "")


def _patience(seen: laws.Durations, effect: _Effect | None, evidence: dict[str, Any]) -> _Result:
    exponential, quits = laws.patience_is_exponential(seen), seen.abandoned.sum() + seen.untimed
    if not quits:
        meaning = "Unless given a patience, the plan has callers wait for ever, which is cautious."
        return _Result(UNTESTED, "Nobody in the log gives up.", meaning)
    if exponential is None:
        finding = f"The {quits:,} hang-ups are too few, or too coarsely timed, to show a shape."
        return _Result(UNTESTED, finding, _ASSUMED["patience"])
    evidence["patience"] = seen
    starts, events, exposure = laws.hazards(seen)
    rates = 60 * events / np.maximum(exposure, 1e-9)
    finding = f"Waiting callers hang up at {rates[0]:.2f} a minute at first"
    finding += f", and {rates[-1]:.2f} after {starts[-1]:,.0f} s." if len(rates) > 1 else "."
    if exponential:
        return _Result(FITS, finding, "One steady rate fits, and the plan uses it.")
    return effect.result("patience_law", finding) if effect else _Result(ALLOWED_FOR, finding, "")


def _replay(days: pd.DataFrame, seen: laws.Durations, evidence: dict[str, Any]) -> _Result:
    if np.sum(seen.wait > seen.resolution) < _FEWEST:
        finding = "Too few callers waited for the log to show how many agents there were."
        return _Result(UNTESTED, finding, _ASSUMED["replay"])
    evidence["replay"] = days
    table = overall(days)
    lost, wait = table.loc["abandonment"], table.loc["mean_wait_seconds"]
    finding = (
        f"With the agents effectively available, a replay loses {lost['replayed']:.1%} of callers "
        f"and has a mean wait of {wait['replayed']:,.1f} s; the log has {lost['observed']:.1%} "
        f"and {wait['observed']:,.1f} s."
    )
    ratios = np.array([wait["ratio"], *[lost["ratio"]] * int(seen.abandoned.sum() >= _FEWEST)])
    if (np.abs(ratios - 1) <= _REPLAY_TOLERANCE).all():
        meaning = (
            "The simulator is within a quarter of the real queue, so the plan should hold if its "
            "agents are really free to take calls."
        )
        return _Result(FITS, finding, meaning)
    short = days["observed_mean_wait_seconds"] - days["replayed_mean_wait_seconds"]
    sure = (
        len(short) > 1
        and short.mean() > stats.t.isf(laws.SIGNIFICANCE, len(short) - 1) * short.sem()
    )
    if sure and wait["ratio"] < _FAR_SHORT and short.mean() > _FAR_SHORT_SECONDS:
        meaning = (
            "Callers wait much longer than one first-come queue explains, so the plan is too lean. "
            "If a greeting is counted as waiting, take it off; if teams take their own calls, plan "
            "for each apart."
        )
        return _Result(MISFIT, finding, meaning)
    if ratios.min() < 1 - _REPLAY_TOLERANCE:
        meaning = "The real queue does worse than the simulated one, so the plan may be too lean."
    else:
        meaning = "The real queue does better than the simulated one, so the plan may be generous."
    return _Result(CAUTION, finding, meaning)
