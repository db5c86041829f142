"""The simulated log that the calls report shows without a file."""

import pandas as pd

from qlib import planning
from qlib.logs import read_log


def example(seed: int | None = 1) -> pd.DataFrame:
    """Ten simulated weekdays, with a mean handling time of 3 minutes and a mean patience of 5."""
    days = planning.scenario(
        [8, 16, 28, 34, 30, 18, 14, 26, 22, 10],
        pd.bdate_range("2030-01-07", periods=10),
        "09:00-14:00",
        handling_time="3min",
        patience="5min",
        day_spread=0.1,
        surge=1.8,
        surge_share=0.08,
        draws=1,
        seed=seed,
    )
    log = read_log(planning.simulate(days, [2, 3, 4, 4, 4, 3, 3, 4, 3, 2], seed=seed))
    log.attrs["example"] = True
    return log
