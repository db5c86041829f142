"""The log's own pattern of arrivals, and whether steady Poisson ones can stand in for it."""

import numpy as np
import pandas as pd

from qlib import _checking
from qlib._core.checks import FITS, MISFIT, Finding
from qlib._time.units import UNITS
from qlib.network._data.records import Records
from qlib.network._description.layout import UNLIMITED, Layout
from qlib.network._simulation import simulator
from qlib.network._simulation.simulate import rated_network
from qlib.network._simulation.simulator import Arrivals

_MATTERS = 0.15
"""The change in the mean stay from which the pattern of arrivals bends the answer."""
_MOVES = 60_000
"""About how many moves are simulated, under each pattern, to compare their mean stays."""
_FEWEST_TOGETHER = 8
_ADVICE = (
    'Use predict(fit, pattern="log"), which keeps the arrivals as they came. The service rates and '
    "routes do not depend on that."
)


def logged_arrivals(layout: Layout, records: Records, demand: np.ndarray | None = None) -> Arrivals:
    """The log's arrivals, to be served until each run has drained.

    Args:
        demand: A factor for each class. Each class's running count of arrivals is multiplied by
            it, so that the peaks stay where they were and hold so many times the tasks.
    """
    time, task_class, run = (records[name] for name in ("arrival", "class_index", "run_index"))
    if demand is not None and np.any(demand != 1):
        parts = []
        for own, factor in enumerate(demand):
            tasks = np.flatnonzero(task_class == own)
            tasks = tasks[np.lexsort((time[tasks], run[tasks]))]
            # The new arrivals, as ranks among the old. None may fall between two runs.
            ranks = np.arange(0, len(tasks), 1 / factor)[: round(len(tasks) * factor) or 1]
            before = tasks[ranks.astype(int)]
            after = tasks[np.minimum(ranks.astype(int) + 1, len(tasks) - 1)]
            gap = np.where(run[after] == run[before], time[after] - time[before], 0.0)
            parts.append((time[before] + ranks % 1 * gap, task_class[before], run[before]))
        time, task_class, run = map(np.concatenate, zip(*parts, strict=True))
    return _sorted(time, layout.arrival_node[task_class], run, len(records["run"]))


def arrival_findings(
    layout: Layout, records: Records, theta: np.ndarray, demand: np.ndarray | None = None
) -> list[Finding]:
    """Test for bursts and a daily pattern, and weigh either by what it does to the mean stay."""
    windows, day = _windows(records), None
    shift = np.zeros(len(windows))
    in_order = windows[np.argsort(windows[:, 0])]
    if np.any(in_order[1:, 0] < in_order[:-1, 1]):
        # Runs on clocks of their own are laid end to end.
        lengths = np.diff(windows)[:, 0]
        shift = np.cumsum(lengths) - lengths - windows[:, 0]
        in_order = windows + shift[:, None]
    elif records.clock.origin is not None:
        day = UNITS["day"].seconds / records.clock.seconds
    times, tick = records["arrival"] + shift[records["run_index"]], records.resolution
    together = max(_FEWEST_TOGETHER, layout.servers[layout.servers != UNLIMITED].max(initial=0))
    findings = [
        _checking.bursts(times, in_order, advice=_ADVICE, day=day, tick=tick, together=together),
        _checking.time_of_day(times, in_order, day=day, advice=_ADVICE, tick=tick),
    ]
    if all(found.verdict != MISFIT for found in findings):
        return findings
    own, repeats = logged_arrivals(layout, records, demand), max(2, _MOVES // records.moves)
    ratio = _stay_ratio(layout, theta, own, windows, repeats)
    return [_weighed(found, ratio) if found.verdict == MISFIT else found for found in findings]


def _weighed(found: Finding, ratio: float) -> Finding:
    if abs(np.log(ratio)) < np.log1p(_MATTERS):
        text = f"{found.finding} That hardly changes this network's mean stay."
        return found._replace(verdict=FITS, finding=text, meaning="")
    bend = "understate" if ratio > 1 else "overstate"
    meaning = (
        f"With the log's arrivals, the model's mean stay is {ratio:.2f} times what it is with "
        f"steady Poisson ones, so those {bend} stays and waits. {_ADVICE}"
    )
    lead = {"bursts": "Arrivals come in bursts. ", "even_arrivals": "Arrivals come evenly. "}
    return found._replace(finding=lead.get(found.code, "") + found.finding, meaning=meaning)


def _windows(records: Records) -> np.ndarray:
    """When each run took arrivals, as (run, 2); if not given, from its first to its last."""
    given = np.column_stack([records["window_start"], records["window_end"]])
    if np.isfinite(given).all():
        return given
    return (
        pd.Series(records["arrival"]).groupby(records["run_index"]).agg(["min", "max"]).to_numpy()
    )


def _stay_ratio(
    layout: Layout, theta: np.ndarray, own: Arrivals, windows: np.ndarray, repeats: int
) -> float:
    """The mean stay with these arrivals, over that with as many spread evenly at random."""
    if layout.queue_free:
        return 1.0
    # The stream is fixed, so that a fit and each prediction from it give the same verdict.
    rng, network = np.random.default_rng(0), rated_network(layout, theta)
    lengths, count, totals = np.diff(windows)[:, 0], len(own.time), np.zeros(2)
    for _ in range(repeats):
        run = rng.choice(len(windows), count, p=lengths / lengths.sum())
        time = windows[run, 0] + lengths[run] * rng.random(count)
        for index, arrivals in enumerate((own, _sorted(time, own.arrival_node, run, len(windows)))):
            totals[index] += simulator.run(network, arrivals, 0.0, False, rng).spent.sum()
    return float(totals[0] / totals[1])


def _sorted(time: np.ndarray, node: np.ndarray, run: np.ndarray, runs: int) -> Arrivals:
    order = np.lexsort((time, run))
    starts = np.searchsorted(run[order], np.arange(runs + 1))
    return Arrivals(time[order], node[order], starts, np.full(runs, np.inf))
