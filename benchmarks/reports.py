"""The whole calls report, from the command to the page, beside the first release's."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import qlib
from benchmarks.measure import Row, megabytes_of
from qlib import planning

ROOT = Path(__file__).parents[1]
RELEASE = "079cd5d"
_TURNS = 2


def report(checkout: Path, data: Path, scratch: Path) -> tuple[float, float]:
    """The seconds and peak megabytes of a report, with the kernels that `scratch` has so far."""
    environment = {**os.environ, "PYTHONPATH": str(checkout), "NUMBA_CACHE_DIR": str(scratch)}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    command = [sys.executable, "-m", "qlib", "report", "calls", "--data", data, "--output", scratch]
    began = time.perf_counter()
    child = subprocess.Popen(command, cwd=checkout, env=environment, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise RuntimeError(f"The report of {checkout} failed.")
    return time.perf_counter() - began, megabytes_of(usage)


def simulated_year(file: Path) -> int:
    """Write about 400,000 calls, with a daily profile and surges, and return how many."""
    shape = np.sin(np.linspace(0.25, 2.9, 34)) ** 1.5
    calls = shape / shape.sum() * 400_000 / 365
    days = planning.scenario(
        calls,
        pd.date_range("2030-01-01", periods=365),
        "07:00-24:00",
        handling_time="3min",
        patience="6min",
        day_spread=0.1,
        surge=1.6,
        draws=1,
        seed=1,
    )
    log = planning.simulate(days, np.ceil(calls / 10 + 1.5).astype(int), seed=1)
    stamps = {name: log[name].dt.round("s") for name in ("arrival", "start", "end")}
    log[["outcome"]].assign(**stamps).to_csv(file, index=False)
    return len(log)


def rows() -> Iterator[Row]:
    """Needs the bank's data, and the release in git's history."""
    month = qlib.datasets.path("bank").resolve()
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    with tempfile.TemporaryDirectory() as name:
        release, theirs, ours = (Path(name, part) for part in ("release", "theirs", "ours"))
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(release, filter="data")
        # A shared machine's speed drifts, so the two sides take turns, and each keeps its best.
        times = np.empty((_TURNS, 2, 2))  # by turn, by first or next report, and by side
        for turn, repeat, side in np.ndindex(times.shape):
            scratch = (theirs, ours)[side] / str(turn)
            times[turn, repeat, side] = report((release, ROOT)[side], month, scratch)[0]
        (their_first, our_first), (their_next, our_next) = times.min(axis=0)
        yield Row("The calls report on the bank's month", our_next, "s", at_most=20)
        yield Row("… against qlib 0.1", our_next / their_next, "× the time", at_most=0.25)
        yield Row("The same as the first report, with compilation", our_first, "s")
        yield Row("… against qlib 0.1", our_first / their_first, "× the time", at_most=0.5)
        calls = simulated_year(year := Path(name, "year.csv"))
        seconds, megabytes = report(ROOT, year, ours / "0")
        yield Row(f"The calls report on a year of {calls:,} calls", seconds, "s", at_most=180)
        yield Row("… its peak memory", megabytes, "MB", at_most=2000)
