"""A station: a long log, what its checks add, and a week's occupancy."""

from collections.abc import Iterator
from functools import partial

import pandas as pd
from scipy import stats

from benchmarks.measure import Row, seconds
from qlib import planning, station


def stays(servers: int, customers: int) -> pd.DataFrame:
    """Arrivals and departures of a station that is 90% busy."""
    log = station.simulate(0.9 * servers, stats.gamma(2, scale=0.5), servers, customers, seed=1)
    return log[["arrival", "end"]]


def fit_seconds(log: pd.DataFrame, check: bool = True) -> float:
    return seconds(lambda: station.fit(log, seed=1, check=check, progress=False), 2)


def rows() -> Iterator[Row]:
    fit_seconds(stays(3, 100))
    for servers in (3, 50):
        log = stays(servers, 100_000)
        whole = fit_seconds(log)
        yield Row(f"Infer {servers} servers from 100,000 stays", whole, "s", at_most=10)
    for customers in (300, 100_000):
        log = stays(3, customers)
        fit = station.fit(log, seed=1, check=False, progress=False)
        share = seconds(partial(station.check, fit)) / fit_seconds(log, check=False)
        yield Row(f"Checks over the fit, {customers:,} stays", share, "×", at_most=1 / 3)
    fit = station.fit(stays(40, 5000), unit="h", seed=1, progress=False)
    days = pd.date_range("2030-01-07", periods=7)
    week = planning.scenario(30, days, "00:00-24:00", "1h", handling_time="1h", seed=1)
    taken = seconds(lambda: station.occupancy(fit, week, seed=1), 1)
    yield Row("A week's hourly occupancy, 2,000 draws of 5,000 arrivals", taken, "s")
