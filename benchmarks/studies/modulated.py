"""How often the modulated model's checks alarm, and what its states find with a daily profile.

Run as `python -m benchmarks.studies.modulated [replicates]`. The last table needs the bank's log.
"""

import sys
import warnings
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

import qlib
from qlib import modulated

SHAPE = np.r_[np.zeros(8), 0.4, 1.2, 1.8, 1.2, 0.6, 1.0, 1.4, 0.4, np.zeros(8)]
SURGES = [[-1 / 90, 1 / 90], [1 / 30, -1 / 30]]
WEEK = {"duration": "120h", "opens": "2025-03-03"}
OPEN = {"hours": "08:00-16:00"}
SHORT: dict[str, Any] = {"draws": 40, "chains": 1}

# For each centre: its arrival rates, the options that simulate it, and those that fit it.
CENTRES: dict[str, tuple[Any, dict[str, Any], dict[str, Any]]] = {
    "One state, 300 calls": (1.0, {"duration": 300}, {}),
    "Two states, 1,000 calls": ((0.7, 2.1), {"duration": 1000}, {}),
    "Two states, five whole days": ((0.2, 0.6), WEEK, {"hours": "00:00-24:00"}),
    "One state and a profile": (1.0, WEEK | {"profile": SHAPE}, OPEN | {"profile": True}),
    "Two states and a profile": ((0.7, 2.1), WEEK | {"profile": SHAPE}, OPEN | {"profile": True}),
    "The same, fitted without a profile": ((0.7, 2.1), WEEK | {"profile": SHAPE}, OPEN),
}


def simulated(rates: Any, options: dict[str, Any], seed: int) -> pd.DataFrame:
    """A centre whose three agents are kept busy, so that callers wait and hang up."""
    generator = SURGES if np.ndim(rates) else None
    service_rate = np.mean(rates) / 2.5
    return modulated.simulate(rates, service_rate, 0.4, 3, generator, seed=seed, **options)


def alarms(replicates: int) -> None:
    print("| Simulated centre | Fits with a misfit | Codes |\n|---|---|---|")
    for name, (rates, making, fitting) in CENTRES.items():
        codes, alarmed = Counter[str](), 0
        for seed in range(replicates):
            log = simulated(rates, making, seed)
            fit = modulated.fit(log, np.size(rates), seed=seed, **fitting, **SHORT)
            found = [note.code for note in fit.notes if note.severity == "misfit"]
            codes, alarmed = codes + Counter(found), alarmed + bool(found)
        print(f"| {name} | {alarmed} of {replicates} | {dict(codes) or ''} |", flush=True)


def choices(replicates: int) -> None:
    print("\n| Simulated centre | Profile fitted | Two states preferred to one |\n|---|---|---|")
    for name, profile in (
        ("One state and a profile", True),
        ("One state and a profile", False),
        ("Two states and a profile", True),
    ):
        rates, making, _ = CENTRES[name]
        options = OPEN | {"profile": profile, "draws": 200, "chains": 2, "check": False}
        tables = (
            modulated.compare(simulated(rates, making, seed), [1, 2], seed=seed, **options)
            for seed in range(replicates)
        )
        two = sum(table["probability"].idxmax() == 2 for table in tables)
        print(f"| {name} | {profile} | {two} of {replicates} |", flush=True)


def bank() -> None:
    print(
        "\n| Profile | Log evidence | Busy state: calls, times the calm state's | Spell (minutes) "
        "| Its variance that the hour explains |\n|---|---|---|---|---|"
    )
    log = qlib.datasets.load("bank")
    times = pd.date_range("1999-01-01", "1999-02-01", freq="10min")
    for profile in (False, True):
        fit = modulated.fit(log, 2, profile=profile, seed=1)
        busy = modulated.state_probabilities(fit, times, draws=10)[2].dropna()
        hourly = busy.groupby(pd.DatetimeIndex(busy.index).hour).transform("mean")
        size = (fit["arrival_rate[2]"] / fit["arrival_rate[1]"]).mean()
        print(
            f"| {profile} | {modulated.log_evidence(fit).value:,.0f} | {size:.2f} "
            f"| {(1 / fit['switch_rate[2]']).mean():.0f} | {hourly.var() / busy.var():.0%} |"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", qlib.QlibWarning)
    count = int(sys.argv[1]) if sys.argv[1:] else 100
    alarms(count)
    choices(max(1, count // 10))
    bank()
