"""Reading logs: a million rows or events in a few seconds, and ten million in ten times that."""

import tempfile
from collections.abc import Iterator
from functools import partial, reduce
from operator import add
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


def write_events(path: Path, events: int) -> Path:
    """Simulated calls as an Asterisk queue_log, with three events each, in order of time."""
    rng, calls = np.random.default_rng(1), events // 3
    arrival = 1_704_067_200 + np.sort(rng.integers(0, 3 * calls, calls))
    lengths = rng.exponential([[30], [180]], (2, calls)).astype(int)
    times = np.vstack([arrival, arrival + lengths.cumsum(axis=0)]).ravel()
    words = np.repeat(["ENTERQUEUE", "CONNECT", "COMPLETEAGENT"], calls)
    table = {"time": times, "call": np.tile(np.arange(calls), 3), "queue": "help", "agent": "SIP/7"}
    log = pd.DataFrame(table | {"event": words, "data": 1}).sort_values("time", kind="stable")
    log.to_csv(path, sep="|", header=False, index=False)
    return path


def write_steps(path: Path, events: int) -> Path:
    """Simulated cases of five steps, each with a start and a completion, as CSV, JSON or XES."""
    rng, cases = np.random.default_rng(1), events // 10
    seconds = 60 * np.arange(cases)[:, None] + rng.integers(1, 900, (cases, 10)).cumsum(axis=1)
    log = pd.DataFrame(
        {
            "case:concept:name": np.repeat(np.arange(cases), 10),
            "concept:name": np.tile(np.repeat(["Cut", "Drill", "Grind", "Test", "Pack"], 2), cases),
            "lifecycle:transition": np.tile(["start", "complete"], 5 * cases),
            "time:timestamp": (np.datetime64("2024-01-01T00:00:00") + seconds.ravel()).astype(str),
        }
    )
    if path.suffix == ".csv":
        log.to_csv(path, index=False)
    elif path.suffix == ".jsonl":
        log.to_json(path, orient="records", lines=True)
    else:
        parts = (f'<string key="{key}" value="' + log[key] + '"/>' for key in log.columns[1:])
        rows: pd.Series = "<event>" + reduce(add, parts) + "</event>\n"
        traces = ("".join(trace) for trace in rows.to_numpy().reshape(cases, 10))
        path.write_text("<log><trace>" + "</trace><trace>".join(traces) + "</trace></log>")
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


def million_events() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        few, many = (write_events(Path(folder, f"{n}.log"), n) for n in (MILLION // 4, MILLION))
        quarter, whole = (seconds(partial(qlib.read_log, file), 2) for file in (few, many))
        yield Row("Fold a million events of a queue_log into calls", whole, "s", at_most=5)
        yield Row("Cost of those over that of a quarter million", whole / quarter, "×", at_most=6)
        for kind, suffix, most in (("CSV", "csv", 5), ("JSON", "jsonl", 10), ("XES", "xes", 5)):
            file = write_steps(Path(folder, f"steps.{suffix}"), MILLION)
            cost = seconds(partial(qlib.read_steps, file), 1)
            yield Row(f"Pair a million events in {kind} into steps", cost, "s", at_most=most)


GROUPS = [million_rows, million_events, ten_million_rows]
