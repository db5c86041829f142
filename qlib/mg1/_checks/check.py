"""`check`: every test of a fit against its log, in one table."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from qlib._core.checks import Checks
from qlib._core.fit import Fit
from qlib._core.tasks import generators
from qlib.mg1._checks.gaps import against_simulated_gaps
from qlib.mg1._checks.recorded import against_recorded_visits
from qlib.mg1._checks.rival import against_a_rival
from qlib.mg1._figures import plot_gaps
from qlib.mg1._hidden import record_of
from qlib.mg1._predict import replicate

_SIMULATED_GAPS = 1_000_000


@dataclass(frozen=True, eq=False)
class GapChecks(Checks):
    """`Checks` that keep the numbers behind the findings on the gaps."""

    _table: pd.DataFrame = field(kw_only=True, repr=False)

    @property
    def table(self) -> pd.DataFrame:
        """By feature: `observed`; the model's `lower`, `median`, `upper` (90%); the `verdict`."""
        return self._table.copy()


def check(fit: Fit, *, draws: int | None = None, seed: int | None = None) -> Checks:
    """Test a fit against all that its log holds (see docs/mg1.md).

    Features of the gaps are compared with those of records simulated from the fit, and the service
    family with a rival. Any arrival and start times, which the fit did not use, are tested too.

    Args:
        draws: How many records to simulate; by default 500, and fewer for a very long log. With
            fewer than a hundred, a sound model fails more often by chance.
        seed: None takes the fit's, and so gives the findings behind the fit's notes.
    """
    record = record_of(fit)
    seed = fit.info["seed"] if seed is None else seed
    if draws is None:
        draws = int(np.clip(_SIMULATED_GAPS // len(record.gaps), 100, 500))
    simulated = replicate(fit, draws=draws, seed=seed)
    of_gaps, table = against_simulated_gaps(record, simulated)
    for_replay, for_rival = generators(seed, 2)
    findings = (
        *against_recorded_visits(fit, record, for_replay),
        against_a_rival(fit, record, for_rival),
        *of_gaps,
    )
    figure = partial(plot_gaps, record.gaps, simulated, record.clock.word)
    return GapChecks(findings, figure, _table=table)
