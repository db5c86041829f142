"""What an event log shows and a network of queues leaves out."""

import numpy as np
import pandas as pd
from scipy import stats

from qlib import _checking
from qlib._checking.limits import FEWEST, SIGNIFICANCE
from qlib._core.checks import CAUTION, FITS, MISFIT, UNTESTED, Finding
from qlib.network._data.records import Records
from qlib.network._description.layout import EXIT, UNLIMITED, Layout
from qlib.network._description.spelling import listing
from qlib.network._steps.servers import Levels, work
from qlib.network._steps.table import Steps

_PARALLEL_WORK, _FEWEST_PARALLEL = 0.05, 3
_MATTERS = 0.1
"""The share of the tasks' stays, or of the work, from which a departure bends the answer."""
_SHAPES_TESTED = 5
_WIDE_SPREAD = 1.5
"""A mean's true error is its exponential one times the services' sd over their mean."""
_MEMORY = 0.05
"""In nats a step: how much the step before must tell about the step after."""


def step_findings(layout: Layout, records: Records, spent: np.ndarray) -> list[Finding]:
    """Every check of the steps, given the total time that a replay has `spent` at each station."""
    steps = Steps.of(records)
    by_station = [steps.at(station) for station in range(len(layout.stations))]
    return [
        _parallel_steps(steps, records.resolution),
        _unexplained_waits(layout, records, by_station),
        _servers(layout, records, by_station),
        _shapes(layout, records, by_station, spent),
        _shared_resources(steps),
        _route_memory(steps),
    ]


def _parallel_steps(steps: Steps, tick: float) -> Finding:
    name, code = "one step at a time", "parallel_steps"
    total = np.nansum(steps.end - steps.start)
    if not total:
        return Finding(name, code, UNTESTED, "The log has no starts of steps.")
    overlap = np.fmax(steps.ready - steps.start - tick, 0)
    count, share = np.count_nonzero(overlap), overlap.sum() / total
    text = (
        f"{count:,} of {len(overlap):,} steps began while another step of the same task was under "
        f"way; those overlaps hold {share:.0%} of all the work."
    )
    if share < _PARALLEL_WORK or count < _FEWEST_PARALLEL:
        return Finding(name, code, FITS, text)
    meaning = (
        "The model takes a task's steps one after another, which overstates the time that it needs "
        "and invents routes between steps that ran side by side. The stations' loads still hold. "
        "For stays, log each part that moves on its own as a task."
    )
    return Finding(name, code, MISFIT, text, meaning)


def _unexplained_waits(layout: Layout, records: Records, by_station: list[Steps]) -> Finding:
    name, code = "waits are for a server", "unexplained_waits"
    idle = {}
    for station, servers, own in zip(layout.stations, layout.servers, by_station, strict=True):
        if own.has_starts:
            length, busy, waiting = Levels.of(own)
            idle[station] = length @ (waiting * (busy < servers))
    if not idle:
        return Finding(name, code, UNTESTED, "The log has no starts of steps.")
    total = np.sum(np.fmin(records["end"], records.horizon) - records["arrival"])
    shares = (pd.Series(idle) / total).sort_values(ascending=False)
    text = f"Tasks spent {shares.sum():.0%} of their stays waiting at a station with a server free"
    if shares.sum() < _MATTERS:
        return Finding(name, code, FITS, f"{text}.")
    meaning = (
        "Closed hours, transport, batches or staff busy elsewhere can do that, and the model has "
        "none of them. It understates stays, and what another server would change. Use the service "
        "times and the hours of work at each station, and not the predicted stays."
    )
    most = listing(shares.index[shares >= shares.iloc[0] / 2].tolist(), 3)
    return Finding(name, code, MISFIT, f"{text}, most of all at {most}.", meaning)


def _servers(layout: Layout, records: Records, by_station: list[Steps]) -> Finding:
    name, code, tested = "numbers of servers", "overlapping_services", 0
    for station, own in enumerate(by_station):
        if own.has_starts and layout.ordered[station]:
            tested += 1
            found = _checking.overlap(
                own.start,
                own.end,
                int(layout.servers[station]),
                advice="",
                tick=records.resolution,
                word=records.clock.word,
            )
            if found.verdict == MISFIT:
                text = f"At {layout.stations[station]}, {found.finding}"
                meaning = "The model overstates its load and its waits. Give it more servers."
                return Finding(name, code, MISFIT, text, meaning)
    if not tested:
        return Finding(name, code, UNTESTED, "No station with a queue has starts of steps.")
    return Finding(name, code, FITS, "No station does much work beyond its servers.")


def _shapes(
    layout: Layout, records: Records, by_station: list[Steps], spent: np.ndarray
) -> Finding:
    """Test the stations where most time is spent, and weigh a failure by the waits that it moves.

    A queue's wait is about (1 + cv²) / 2 times what it is with exponential services.
    """
    name, code = "service times", "service_shape"
    failed, tested, moved, widest = [], 0, 0.0, 0.0
    for station in np.argsort(-spent)[:_SHAPES_TESTED]:
        own, servers = by_station[station], layout.servers[station]
        durations = work(own, servers, layout.ordered[station]).durations
        if len(durations) < FEWEST or not durations.any():
            continue
        law, variation = stats.expon(scale=durations.mean()), durations.std() / durations.mean()
        verdict = _checking.service_shape(
            durations, law, family="exponential", advice="", tick=records.resolution
        ).verdict
        tested += verdict != UNTESTED
        if verdict == MISFIT:
            failed.append(f"{variation:.2f} at {layout.stations[station]}")
            widest = max(widest, variation)
            waits = max(0.0, spent[station] - durations.mean() * len(own.end))
            moved += (servers != UNLIMITED) * waits * (variation**2 - 1) / 2
    if not tested:
        return Finding(name, code, UNTESTED, "No station has enough services of known length.")
    if not failed:
        text = f"Service looks exponential at the {tested} stations where most time is spent."
        return Finding(name, code, FITS, text)
    text = (
        "Service times are not exponential: their sd over their mean, which would then be 1, is "
        f"{listing(failed)}."
    )
    if abs(moved) < _MATTERS * spent.sum():
        if widest > _WIDE_SPREAD:
            meaning = (
                f"The intervals of mean service times are up to {widest:.1f} times too narrow, and "
                "long steps are commoner than the model expects. Look for activities that mix "
                "quick steps with slow ones, or whose time includes waiting, and split them."
            )
            return Finding(name, code, MISFIT, text, meaning)
        meaning = "That hardly moves the model's mean stay, but the spread of its stays is rough."
        return Finding(name, code, CAUTION, text, meaning)
    meaning = (
        f"So the model {'understates' if moved > 0 else 'overstates'} the waits in their queues. "
        "Mean service times and loads still hold; for waits, fit each station with qlib.station."
    )
    return Finding(name, code, MISFIT, text, meaning)


def _shared_resources(steps: Steps) -> Finding:
    name, code, named = "each station has its own servers", "shared_resources", steps.resource >= 0
    if not named.any():
        return Finding(name, code, UNTESTED, "The log names no resources.")
    counts = stats.contingency.crosstab(steps.resource[named], steps.station[named]).count
    away = 1 - counts.max(axis=1).sum() / named.sum()
    text = f"{away:.0%} of the steps were done by a resource away from its usual station."
    if away < _MATTERS:
        return Finding(name, code, FITS, text)
    meaning = (
        "If those are the same people or machines, the model counts them at each station, and so "
        "overstates what the network can do."
    )
    return Finding(name, code, CAUTION, text, meaning)


def _route_memory(steps: Steps) -> Finding:
    """Pearson's test, at each station, that where a task goes is independent of where it was."""
    name, code = "routes have no memory", "route_memory"
    before = np.where(steps.first, EXIT, np.roll(steps.station, 1))
    after, statistic, freedom = steps.onward, 0.0, 0
    for station in np.unique(steps.station):
        here = (steps.station == station) & steps.done
        if here.sum() < FEWEST:
            continue
        table = stats.contingency.crosstab(_common(before[here]), _common(after[here])).count
        if min(table.shape) > 1 and (expected := stats.contingency.expected_freq(table)).min() >= 1:
            statistic += np.sum((table - expected) ** 2 / expected)
            freedom += (len(table) - 1) * (table.shape[1] - 1)
    if not freedom:
        return Finding(name, code, UNTESTED, "No busy station has a choice of ways in and out.")
    # Half the statistic for each step is about the mutual information.
    strong = (statistic - freedom) / (2 * len(after)) > _MEMORY
    if not strong or stats.chi2.sf(statistic, freedom) > SIGNIFICANCE:
        return Finding(name, code, FITS, "A task's next station hardly depends on its last one.")
    text = "Where a task goes from a station depends on where it came from."
    meaning = (
        "The model gets the number of visits to each station right, but its tasks take routes "
        "that real ones do not, so the spread of its stays is rough."
    )
    return Finding(name, code, CAUTION, text, meaning)


def _common(labels: np.ndarray) -> np.ndarray:
    """Labels with the rare ones joined to the commonest, so that no cell expects less than one."""
    distinct, index, counts = np.unique(labels, return_inverse=True, return_counts=True)
    rare = counts[index] ** 2 < len(labels)
    return np.where(rare, distinct[counts.argmax()], labels)
