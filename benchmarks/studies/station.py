"""The figures in docs/station.md. Name booths, emergency or false_alarms to run only those."""

from collections import Counter

import numpy as np
import pandas as pd
from scipy import stats

import qlib
from benchmarks.studies.tables import Table, print_tables
from qlib import planning, station

_REPLICATES = 50


def booths() -> Table:
    """Each period of the ticket booths, with its starts hidden."""
    yield "Day", "Customers", "Booths", "Inferred", "Service", "Inferred", "Wait", "Inferred"
    log = qlib.datasets.load("ticket-booths")
    for day, period in log.groupby(log["arrival"].dt.date):
        fit = station.fit(period[["arrival", "end"]], unit="s", seed=1)
        service = (period["end"] - period["start"]).dt.total_seconds().mean()
        wait = (period["start"] - period["arrival"]).dt.total_seconds().mean()
        inferred = float(fit["service_mean"].mean())
        yield (
            day,
            len(period),
            period["Servers"].iloc[0],
            int(fit["servers"].median()),
            f"{service:.1f} s",
            f"{inferred:.1f} s ({inferred / service - 1:+.1%})",
            f"{wait:.1f} s",
            f"{float(station.reconstruct(fit, seed=1)['wait'].mean()):.1f} s",
        )


def emergency() -> Table:
    """The next week's hourly occupancy, from the log as it stood at a midnight."""
    yield "Week from", "Hours within the 90% range", "Mean present", "Forecast"
    log = qlib.datasets.load("emergency")[["arrival", "end"]]
    for now in pd.to_datetime(["2004-04-15", "2004-04-18", "2004-04-21", "2004-04-24"]):
        known = log[log["arrival"] < now]
        known = known.assign(end=known["end"].where(known["end"] < now))
        arrivals = planning.fit(known, hours="00:00-24:00", interval="1h", seed=1)
        week = planning.forecast(arrivals, 7, seed=1)
        present = station.occupancy(station.fit(known, unit="h", seed=1), week, seed=1)
        hours = present["time"].to_numpy()[:, None]
        seen = ((log["arrival"].to_numpy() <= hours) & (log["end"].to_numpy() > hours)).sum(axis=1)
        low, high = np.quantile(present, [0.05, 0.95], axis=0)
        held = np.mean((low <= seen) & (seen <= high))
        yield now.date(), f"{held:.0%}", f"{seen.mean():.1f}", f"{float(present.mean()):.1f}"


def false_alarms() -> Table:
    """Simulated logs for which the model is true, with loads from 0.5 to 0.95."""
    yield "Log", "Fits", "With a misfit", "Servers in the 90% interval", "Service mean in it"
    rng = np.random.default_rng(1)
    kinds = {
        "100 stays": (100, False, False),
        "2,000 stays": (2000, False, False),
        "500 stays, with starts": (500, True, False),
        "500 stays, rounded to a quarter of a service, the last unfinished": (500, False, True),
    }
    for kind, (customers, starts, rough) in kinds.items():
        tally: Counter[str] = Counter()
        for seed in rng.integers(2**31, size=_REPLICATES).tolist():
            servers, spread = int(rng.choice([1, 2, 3, 5, 10, 30])), rng.uniform(0.3, 1.0)
            laws = stats.gamma(spread**-2), stats.lognorm(spread), stats.weibull_min(1 / spread)
            law = laws[rng.integers(3)]
            rate, jumps = rng.uniform(0.5, 0.95) * servers / law.mean(), rng.choice([0, 0.02])
            log = station.simulate(rate, law, servers, customers, jump_share=jumps, seed=seed)
            log, mean = (
                log[["arrival", "start", "end"] if starts else ["arrival", "end"]],
                law.mean(),
            )
            if rough:
                log["end"] = log["end"].where(log["end"] < log["arrival"].max())
                log, mean = np.floor(4 * log / mean), 4
            fit = station.fit(log, seed=seed, chains=2)
            held = fit.summary()[["lower", "upper"]].T
            tally["misfit"] += any(note.severity == "misfit" for note in fit.notes)
            for name, truth in (("servers", servers), ("service_mean", mean)):
                tally[name] += held[name]["lower"] <= truth <= held[name]["upper"]
        yield kind, _REPLICATES, tally["misfit"], tally["servers"], tally["service_mean"]


if __name__ == "__main__":
    print_tables(booths, emergency, false_alarms)
