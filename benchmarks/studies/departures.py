"""The M/G/1 model on a real clinic's departures, and how often its checks fail a true model.

Run as `python -m benchmarks.studies.departures [clinic] [alarms]`. The clinic needs QLIB_DATA.
"""

import sys
import time
import warnings
from collections import Counter

import numpy as np
import pandas as pd
from scipy import stats

import qlib
from qlib import mg1

PERIODS_A_BLOCK = 20
FAR = 0.1
SERVICES = ("auto", "loglogistic", "lognormal", "gamma", "weibull", "uniform", "exponential")
SHORT_RUN = {"draws": 500, "chains": 2, "progress": False}
LAWS = {
    "uniform": stats.uniform(0.5, 1),
    "exponential": stats.expon(),
    "gamma": stats.gamma(4, scale=0.25),
    "lognormal": stats.lognorm(0.5, scale=np.exp(-0.125)),
    "weibull": stats.weibull_min(2.5, scale=1.127),
}
TRIALS_A_FAMILY = 20


def misfits(fit: qlib.Fit) -> set[str]:
    return {note.code for note in fit.notes if note.severity == "misfit"}


def clinic() -> None:
    """Hide the starts, and compare the fitted mean service with the recorded one."""
    log = qlib.datasets.load("clinic")
    blocks = pd.factorize(log["period"])[0] // PERIODS_A_BLOCK
    whole = [b for _, b in log.groupby(blocks) if b["period"].nunique() == PERIODS_A_BLOCK]
    print("| `service` | Error | 90% interval holds | Misfits | Over 10% out, no misfit |")
    print("|---|---|---|---|---|")
    for service in SERVICES:
        rows = []
        for block in whole:
            recorded = (block["end"] - block["start"]).mean().total_seconds()
            run = {"progress": False} if service == "auto" else SHORT_RUN
            fit = mg1.fit(block[["end", "period"]], service, unit="s", seed=1, **run)
            low, middle, high = np.quantile(fit["service_mean"], [0.05, 0.5, 0.95])
            rows.append((middle / recorded - 1, low <= recorded <= high, bool(misfits(fit))))
        error, held, flagged = map(np.array, zip(*rows, strict=True))
        print(
            f"| {service} | {error.min():+.0%} to {error.max():+.0%} | {held.sum()} of {len(held)} "
            f"| {flagged.sum()} | {np.sum((abs(error) > FAR) & ~flagged)} |",
            flush=True,
        )


def true_log(family: str, rng: np.random.Generator) -> pd.DataFrame:
    """A dated log to the second, of 50 to 300 customers in one period or five, at some load."""
    load, periods = rng.uniform(0.3, 0.95), rng.choice([1, 5])
    each, days = int(50 * 6 ** rng.random()) // periods, []
    for day in range(periods):
        log = mg1.simulate(load, LAWS[family], each, seed=int(rng.integers(2**31)))
        opens = pd.Timestamp("2025-03-03 09:00") + pd.Timedelta(days=day)
        for name in ("arrival", "start", "end"):
            log[name] = (opens + pd.to_timedelta(3 * log[name], unit="min")).dt.round("s")
        days.append(log.assign(period=day))
    return pd.concat(days, ignore_index=True)


def alarms() -> None:
    """Fit true models with every column, so that every check runs."""
    rng, fitting, checking = np.random.default_rng(1), 0.0, 0.0
    print("| `service` | Fits | With a misfit | Codes |\n|---|---|---|---|")
    for label, trials in (("the true family", TRIALS_A_FAMILY), ("auto", TRIALS_A_FAMILY // 2)):
        found = []
        for family in [*LAWS] * trials:
            log, service = true_log(family, rng), "auto" if label == "auto" else family
            began = time.process_time()
            fit = mg1.fit(log, service, seed=1, check=False, **SHORT_RUN)
            fitted = time.process_time()
            found.append({note.code for note in mg1.check(fit).notes})
            fitting, checking = fitting + fitted - began, checking + time.process_time() - fitted
        codes = dict(Counter(code for codes in found for code in codes))
        print(f"| {label} | {len(found)} | {sum(map(bool, found))} | {codes} |", flush=True)
    print(f"\nThe checks took {checking / fitting:.0%} as long as these short fits.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", qlib.QlibWarning)
    for study in sys.argv[1:] or ["clinic", "alarms"]:
        {"clinic": clinic, "alarms": alarms}[study]()
