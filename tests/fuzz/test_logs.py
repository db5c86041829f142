"""Whatever is in a log, and whatever options come with it, there is a result or a `QlibError`."""

import bz2
import gzip
import inspect
import io
import lzma
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

import qlib
from qlib.logs._summary import summarise
from tests.fuzz.helper import ODD_VALUES, damaged, damaged_bytes, seeded, survives
from tests.logs import helper

LOGS = Path(__file__).parents[1] / "logs"
CALLS = helper.simulated_calls(0, calls=14)
PLAIN = CALLS.to_csv(index=False).encode()
EXPORTS = [
    b"".join(path.read_bytes().splitlines(keepends=True)[:30])
    for path in sorted(LOGS.glob("rows/*/*.*"))
    if path.suffix != ".pyc"
]
OTHERS = [
    b"arrival,end\n1,2\n3,5\n4,9\n",
    b"3.5\n0.2\n7\n1.25\n",
    b'{"arrival": 1, "end": 2}\n{"arrival": 3, "end": 5, "who": {"id": 4}}\n',
]


def read(data, **options):
    """Read a log, and hold the result to what every model relies on."""
    log = qlib.read_log(io.BytesIO(data), **options)
    assert len(log) and log.columns.is_unique
    assert not (log["start"] < log["arrival"]).any() and not (log["end"] < log["start"]).any()
    assert summarise(log).lines()


def written_anyhow(rng):
    forms = helper.SHAPES, helper.STAMPS, helper.DURATIONS, helper.OUTCOMES
    columns = helper.as_columns(CALLS, *(rng.choice(list(form)) for form in forms))
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    return helper.as_text(rows, rng.choice(",,;\t")).getvalue()


def test_damaged_call_logs():
    survives(read, (damaged(written_anyhow(rng), rng) for rng in seeded("calls", 30)))


def test_damaged_exports():
    survives(read, (damaged(rng.choice(EXPORTS + OTHERS), rng) for rng in seeded("exports", 60)))


def test_damaged_event_logs():
    logs = [data for data in EXPORTS if b"ctivity" in data or b"<log" in data]
    inputs = (damaged(rng.choice(logs), rng) for rng in seeded("steps", 30))
    survives(lambda data: qlib.read_steps(io.BytesIO(data)), inputs)


def test_damaged_containers():
    workbook = (LOGS / "faults" / "cases" / "long_stays.xlsx").read_bytes()
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr(zipfile.ZipInfo("log.csv"), PLAIN, zipfile.ZIP_DEFLATED)
    files = [gzip.compress(PLAIN, mtime=0), bz2.compress(PLAIN), lzma.compress(PLAIN)]
    files += [archive.getvalue(), workbook, CALLS.to_parquet()]
    inputs = (damaged_bytes(rng.choice(files), rng) for rng in seeded("containers", 150))
    survives(read, [*files, *inputs])


def test_damage_inside_a_workbook():
    def workbook(rng):
        file = io.BytesIO()
        original = rng.choice(sorted(LOGS.glob("faults/cases/*.xlsx")))
        with zipfile.ZipFile(original) as old, zipfile.ZipFile(file, "w") as new:
            parts = ["sheet1", "sheet1", "sheet1", "styles", "Strings", "workbook", "rels"]
            spoilt = rng.choice(parts)
            for name in old.namelist():
                new.writestr(
                    name, damaged(old.read(name), rng) if spoilt in name else old.read(name)
                )
        return file.getvalue()

    survives(read, map(workbook, seeded("workbooks", 80)))


def test_any_option():
    _, *names = inspect.signature(qlib.read_log).parameters
    sound = [
        "arrival:0",
        "end:end,start:none",
        "outcome:served",
        "UTC",
        "s",
        "unix",
        "%H:%M",
        "utf-16",
    ]
    sound += [
        "rot13",
        "hex",
        "comma",
        "events",
        "steps",
        "counts",
        "legs",
        "xes",
        "slurm",
        "apache",
    ]
    inputs = (
        (rng.choice([PLAIN, *OTHERS]), {rng.choice(names): rng.choice(ODD_VALUES + sound)})
        for rng in seeded("options", 100)
    )
    survives(lambda given: read(given[0], **given[1]), inputs)


def test_any_frame():
    columns = [
        *([value] * 3 for value in ODD_VALUES),
        *([1.0, 2.0, value] for value in ODD_VALUES),
        *[[1, 2, 3], [4.5, 6, 7]] * 20,
        *[CALLS["arrival"].array[:3], CALLS["end"].array[:3]] * 10,
        CALLS["end"].dt.tz_localize("UTC").array[:3],
        pd.to_timedelta([1, 2, None], "s"),
        pd.Categorical(["served", None, "x"]),
        np.array([1j, 2, 3]),
        [b"1", b"\xff", b""],
    ]
    names = ["arrival", "start", "end", "outcome", "count", "wait", "service", "task", "queue", 0]

    def frame(rng):
        chosen = ["arrival", *rng.sample(names, rng.randint(1, 3))]
        return pd.DataFrame({name: rng.choice(columns) for name in chosen})

    survives(qlib.read_log, map(frame, seeded("frames", 40)))
