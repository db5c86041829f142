"""Reading logs: a million rows in a few seconds, and ten million in ten times that."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute, csv

import qlib
from benchmarks.measure import Row, seconds
from qlib.logs import as_log

MILLION = 1_000_000


def write_log(path: Path, calls: int, *, export: bool = False) -> Path:
    """Simulated calls as three ISO stamps or, as an `export`, a local stamp and two durations."""
    rng = np.random.default_rng(1)
    begin = np.datetime64("2024-01-01T00:00:00")
    with path.open("wb") as file:
        for first in range(0, calls, MILLION):
            size = min(MILLION, calls - first)
            arrival = begin + 3 * first + np.sort(rng.integers(0, 3 * size, size))
            wait, talk = (rng.exponential(mean, size).astype(int) for mean in (30, 180))
            served = rng.random(size) < 0.9
            if export:
                local = compute.strftime(arrival, "%m/%d/%Y %I:%M:%S %p")
                times = {"Arrival Time": local, "Wait Time": wait, "Talk Time": talk * served}
            else:
                start = pa.array(arrival + wait, mask=~served)
                times = {"arrival": arrival, "start": start, "end": arrival + wait + talk * served}
            status = pa.array(["Abandoned", "Answered"]).take(served.astype(int))
            table = pa.table({"Call ID": first + np.arange(size), **times, "Status": status})
            csv.write_csv(table, file, csv.WriteOptions(include_header=first == 0))
    return path


def _by_pandas(path: Path) -> pd.DataFrame:
    return pd.read_csv(path, parse_dates=["arrival", "start", "end"])


def million_rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        plain = write_log(Path(folder, "plain.csv"), MILLION)
        export = write_log(Path(folder, "export.csv"), MILLION, export=True)
        ours, theirs = (
            seconds(lambda: qlib.read_log(plain), 2),
            seconds(lambda: _by_pandas(plain), 1),
        )
        yield Row("Read a million calls, ISO stamps", ours, "s", at_most=5)
        yield Row("The same, against pandas.read_csv with dates", ours / theirs, "× the time")
        cost = seconds(lambda: qlib.read_log(export), 2)
        yield Row("Read a million calls, 12-hour stamps and durations", cost, "s", at_most=5)
        log = qlib.read_log(plain)
        yield Row("Check a million calls already read", seconds(lambda: as_log(log)), "s")


def ten_million_rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        small, large = (write_log(Path(folder, f"{n}.csv"), n * MILLION) for n in (1, 10))
        one = seconds(lambda: qlib.read_log(small), 2)
        ten = seconds(lambda: qlib.read_log(large), 1)
        yield Row("Read ten million calls", ten, "s", at_most=50)
        yield Row("Cost of ten million calls over that of one million", ten / one, "×", at_most=15)


GROUPS = [million_rows, ten_million_rows]
