"""Whether a network, at its fitted rates, reproduces all that its log holds."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy import stats

from qlib import _checking
from qlib._core.checks import Checks, Finding
from qlib._core.errors import whole
from qlib._core.fit import Fit
from qlib.network._answers.pattern import arrival_findings
from qlib.network._answers.replays import Replays
from qlib.network._data.records import LEFT_OUT, Records
from qlib.network._description.layout import Layout
from qlib.network._fitting.model import STEPS, layout_of, records_of, thetas_of
from qlib.network._steps.checks import step_findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEVELS = np.linspace(0.02, 0.99, 98)
_TOLERANCE = 0.2
_FEWEST_REPLAYS, _MOST_REPLAYS, _MOST_MOVES = 20, 100, 150_000
"""A long log gets fewer replays, so that together they make about so many moves."""
_ADVICE = (
    "Check the stations, their servers and the routes, and treat predicted stays as rough. The "
    "model's services are exponential, and its servers never stop."
)


def check(fit: Fit, *, draws: int | None = None, seed: int | None = None) -> Checks:
    """Test a fit against its log, even the columns that it did not use.

    The logged stays, and the waits if the log has starts, are compared with replays
    of the log's arrivals (see `replay`). The arrivals are tested for bursts and a daily pattern. An
    event log is also tested step by step. docs/network.md lists the checks and their limits.

    Args:
        draws: How many replays. By default 100, or as few as 20 for a long log.
        seed: By default, the fit's.
    """
    layout, records = layout_of(fit), records_of(fit)
    if draws is None:
        draws = min(_MOST_REPLAYS, max(_FEWEST_REPLAYS, _MOST_MOVES // records.moves))
    thetas = thetas_of(fit, layout, whole("draws", draws, 2))
    replays = Replays(layout, records, thetas, fit.info["seed"] if seed is None else seed)
    theta, word, tick = thetas.mean(axis=0), records.clock.word, records.resolution
    compare = partial(_checking.replay, advice=_ADVICE, word=word, tolerance=_TOLERANCE)
    # A task that counts as an arrival only has been named already, and its stay was not fitted.
    fitted = records.treatment[replays.order] != LEFT_OUT
    logged, replayed = replays.logged_stays[fitted], replays.stays[:, fitted]
    findings = [compare(logged, replayed, what="stay", negligible=tick)]
    if fit.info["method"] == STEPS:
        findings += step_findings(layout, records, replays.spent)
    elif "start" in records.data:
        waits = (records["start"] - records["arrival"])[replays.order]
        slight = max(tick, 0.1 * np.nanmean(replays.logged_stays - waits))
        replayed = np.where(np.isnan(waits), np.nan, replays.waits)
        findings.append(compare(waits, replayed, what="wait", negligible=slight))
        findings += _lone_station_findings(layout, records)
    findings += arrival_findings(layout, records, theta)
    return Checks(tuple(findings), partial(_figure, replays, word))


def _lone_station_findings(layout: Layout, records: Records) -> list[Finding]:
    """With one node and no way back to it, a task's service runs from its start to its end."""
    if len(layout.source) > 2 or not layout.ordered.all():
        return []
    # Runs may have clocks of their own, so each is moved clear of those before it.
    apart = records["run_index"] * (records.horizon.max() - records["arrival"].min())
    start, end, tick = records["start"] + apart, records["end"] + apart, records.resolution
    servers, advice = int(layout.servers[0]), "Fit the log with qlib.station."
    law = stats.expon(scale=np.nanmean(end - start))
    return [
        _checking.overlap(start, end, servers, advice=advice, tick=tick, word=records.clock.word),
        _checking.service_shape(end - start, law, family="exponential", advice=advice, tick=tick),
    ]


def _figure(replays: Replays, word: str) -> "Figure":
    from qlib.network._answers.figures import replayed_stays  # matplotlib is slow to import

    logged = np.nanquantile(replays.logged_stays, _LEVELS)
    return replayed_stays(_LEVELS, logged, np.nanquantile(replays.stays, _LEVELS, axis=1).T, word)
