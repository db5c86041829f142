"""A simulated call log, and ways to save one that share no code with the reader."""

import csv
import datetime
import gzip
import heapq
import io

import numpy as np
import pandas as pd

import qlib

CORE = ["arrival", "start", "end", "outcome"]


def simulated_calls(seed, calls=60, begin="2024-03-13 23:20", gap=70):
    """Two agents and impatient callers, to the second, running past midnight."""
    rng = np.random.default_rng(seed)
    free, rows = [0, 0], []
    for arrival in np.cumsum(1 + rng.exponential(gap, calls).astype(int)):
        start, patience = max(arrival, free[0]), 1 + int(rng.exponential(200))
        if start > arrival + patience:
            rows.append((arrival, np.nan, arrival + patience, "abandoned"))
        else:
            end = start + 1 + int(rng.exponential(150))
            heapq.heapreplace(free, end)
            rows.append((arrival, start, end, "served"))
    log = pd.DataFrame(rows, columns=CORE)
    for name in CORE[:3]:
        log[name] = (pd.Timestamp(begin) + pd.to_timedelta(log[name], unit="s")).dt.as_unit("us")
    return log


def read(text, *arguments, **options):
    return qlib.read_log(io.BytesIO(text.encode()), *arguments, **options)


def same(log, expected):
    pd.testing.assert_frame_equal(log[CORE], expected[CORE].reset_index(drop=True))


def seconds(log, later, earlier):
    return (log[later] - log[earlier]).dt.total_seconds().tolist()


def _pattern(pattern):
    return lambda time: time.strftime(pattern)


def _unpadded(time):
    return f"{time.month}/{time.day}/{time.year} {time.hour % 12 or 12}:{time:%M:%S %p}"


STAMPS = {
    "iso": _pattern("%Y-%m-%d %H:%M:%S"),
    "iso with T": _pattern("%Y-%m-%dT%H:%M:%S.000"),
    "year first": _pattern("%Y/%m/%d %H:%M:%S"),
    "day first": _pattern("%d/%m/%Y %H:%M:%S"),
    "dots": _pattern("%d.%m.%y %H:%M:%S"),
    "month first": _pattern("%m-%d-%Y %H:%M:%S"),
    "twelve hours": _unpadded,
    "month name": _pattern("%d-%b-%Y %H:%M:%S"),
    "words": _pattern("%A, %B %d, %Y %I:%M:%S %p"),
    "compact": lambda time: int(time.strftime("%Y%m%d%H%M%S")),
    "unix": lambda time: int(time.timestamp()),
    "unix ms": lambda time: 1000 * int(time.timestamp()),
    "serial": lambda time: round((time - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1), 8),
    "native": lambda time: time.to_pydatetime(),
}
DURATIONS = {
    "seconds": (" (s)", int),
    "bare": ("", int),
    "minutes": (" in minutes", lambda value: round(value / 60, 4)),
    "milliseconds": (" ms", lambda value: int(1000 * value)),
    "clock": ("", lambda value: str(datetime.timedelta(seconds=value))),
    "pairs": (" (mm:ss)", lambda value: f"{value // 60:.0f}:{value % 60:02.0f}"),
    "words": ("", lambda value: f"{value // 60:.0f}m {value % 60:.0f}s"),
    "native": ("", lambda value: datetime.timedelta(seconds=value)),
}
OUTCOMES = [
    ("Outcome", "served", "abandoned"),
    ("Status", "Answered", "Abandoned"),
    ("Call Result", "AGENT", "HANG"),
    ("Abandoned", 0, 1),
    ("Is Answered", "Y", "N"),
]
SPELLINGS = [
    str,
    str.upper,
    lambda name: name.lower().replace(" ", "_"),
    lambda name: f" {name} ",
    lambda name: name.title().replace(" ", "") if "(" not in name else name,
]
SHAPES = ["stamps", "durations", "date and clocks", "end and durations"]
SEPARATORS = [",", ";", "\t", "|", " "]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]


def as_columns(log, shape, stamp, duration, outcome):
    """A log's cells by heading, with None for an empty one."""

    def cells(values, write):
        return [None if pd.isna(value) else write(value) for value in values]

    heading, served, abandoned = outcome
    unit, length = DURATIONS[duration]
    wait = (log["start"].fillna(log["end"]) - log["arrival"]).dt.total_seconds()
    talk = (log["end"] - log["start"]).dt.total_seconds().fillna(0)
    lengths = {f"Wait Time{unit}": cells(wait, length), f"Talk Time{unit}": cells(talk, length)}
    names = {"Arrival Time": "arrival", "Answer Time": "start", "End Time": "end"}
    stamps = {name: cells(log[ours], STAMPS[stamp]) for name, ours in names.items()}
    clocks = {name: cells(log[ours], _pattern("%H:%M:%S")) for name, ours in names.items()}
    columns = {
        "stamps": stamps,
        "durations": {"Arrival Time": stamps["Arrival Time"]} | lengths,
        "end and durations": {"End Time": stamps["End Time"]} | lengths,
        "date and clocks": {"Date": cells(log["arrival"], _pattern("%d/%m/%Y"))} | clocks,
    }[shape]
    words = [served if word == "served" else abandoned for word in log["outcome"]]
    return columns | {heading: words, "Team": ["Café, 2nd floor"] * len(log)}


def as_text(rows, separator=",", encoding="utf-8", line_end="\n", compress=False):
    def cell(value):
        comma = separator == ";" and isinstance(value, float)
        return "" if value is None else str(value).replace(".", ",") if comma else str(value)

    page = io.StringIO()
    writer = csv.writer(page, delimiter=separator, lineterminator=line_end)
    writer.writerows([cell(value) for value in row] for row in rows)
    data = page.getvalue().encode(encoding)
    return io.BytesIO(gzip.compress(data) if compress else data)


def as_workbook(**sheets):
    import openpyxl

    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(list(row))
    book.save(file)
    return io.BytesIO(file.getvalue())
