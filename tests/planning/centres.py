"""Simulated centres, and quick fits to them."""

import warnings

import numpy as np
import pandas as pd

import qlib
from qlib import planning

HOURS = ("09:00", "13:00")
PROFILE = np.array([20.0, 35, 50, 60, 45, 40, 55, 30])
DAYS = pd.bdate_range("2030-01-07", periods=15)


def centre(days=DAYS, calls=PROFILE, **options):
    settings = {"handling_time": "3min", "patience": "5min", "draws": 1, "seed": 1} | options
    return planning.scenario(calls, days, HOURS, **settings)


def counts_of(forecast):
    """The first draw of a forecast, as a file of counts per interval."""
    return pd.DataFrame({"arrival": forecast["time"], "count": forecast["arrivals"][0]})


def quick_fit(log, **options):
    """One short chain, which is enough wherever the exact posterior is not the point."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qlib.QlibWarning)
        return planning.fit(log, **({"draws": 150, "chains": 1, "seed": 1} | options))
