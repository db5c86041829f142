"""`check`, which holds a fit against all that its log recorded."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING

import pandas as pd

from qlib._core.checks import Checks
from qlib._core.errors import whole
from qlib._core.fit import Fit, expect
from qlib.discrete._checks import queue, variability
from qlib.discrete._checks.replicates import replicated_statistics
from qlib.discrete._data.history import of_fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, kw_only=True)
class Check(Checks):
    """The findings, and the data's variability beside that of data simulated from the fit."""

    _fit: Fit = field(repr=False)
    _statistics: Callable[[], pd.DataFrame] = field(repr=False)

    @cached_property
    def table(self) -> pd.DataFrame:
        """One row per statistic.

        It has the `observed` value, the `lower` and `upper` ends of the central 90% of the
        replicates, and `p_value`, the share of replicates that are at least as variable.
        """
        return self._statistics()

    @property
    def overdispersed(self) -> bool:
        """Whether the counts, over any of the lengths tried, are far too variable."""
        return any(note.code == "bursts" for note in self.notes)

    def plot(self) -> "Figure":
        """Draw the counts against the model's, and each statistic against its replicates."""
        from qlib.discrete._figures import check_figure  # matplotlib is slow to import

        return check_figure(self._fit, self.table, {note.code for note in self.notes})


def check(fit: Fit, *, draws: int = 1000, seed: int | None = None) -> Check:
    """Compare the counts and the service times, and a log's occupancy and waits, with the model.

    The findings rest on formulas and on a short replay, so that every fit can afford them. The
    replicates behind `table` and `plot` are simulated when first asked for.

    Args:
        draws: How many data sets to simulate for `table`; at least 1,000.
        seed: By default, the fit's own.
    """
    history = of_fit(expect(fit, "discrete"))
    draws = whole("draws", draws, least=1000, most=100_000)
    seed = fit.info["seed"] if seed is None else seed
    findings = (
        variability.arrivals(history, fit.info["arrivals"]),
        variability.services(history),
        *queue.findings(fit, history, seed),
    )
    return Check(findings, _fit=fit, _statistics=partial(replicated_statistics, fit, draws, seed))
