"""Every example, heading, word and limit in docs/formats.md is true."""

import inspect
import re
from pathlib import Path

import pandas as pd
import pytest

import qlib
from qlib._core import limits as _limits
from qlib.logs._decide.columns import _ALIASES, _role
from qlib.logs._names import kinds
from tests.logs.helper import read

PAGE = (Path(__file__).parents[2] / "docs/formats.md").read_text(encoding="utf-8")

ARRIVALS = ["2024-03-13 23:57:10", "2024-03-13 23:58:05", "2024-03-13 23:59:00"]
STARTS = ["2024-03-13 23:57:10", "2024-03-13 23:59:40", None]
ENDS = ["2024-03-13 23:59:40", "2024-03-14 00:02:30", "2024-03-13 23:59:45"]
EXPECTED = {
    "The same three calls": {
        "arrival": ARRIVALS,
        "start": STARTS,
        "end": ENDS,
        "outcome": ["served", "served", "abandoned"],
    },
    "Entry and exit only": {"arrival": ARRIVALS[:2], "start": [None] * 2, "end": ENDS[:2]},
    "Departures only": {"arrival": [None] * 3, "end": ["4.5", "7.0", "12.25"]},
    "Counts per interval": {
        "arrival": ["2024-03-13 09:00:00", "2024-03-13 09:30:00"],
        "count": ["112", "97"],
        "handling_time": ["0 days 00:03:04", "0 days 00:03:21"],
    },
}
EXAMPLES = [
    pytest.param(section.split("\n")[0], *example, id=f"{section.splitlines()[0]} {number}")
    for section in PAGE.split("\n### ")[1:]
    for number, example in enumerate(re.findall(r"(.*)\n\n```csv\n([^`]*)```", section))
]


def table(heading):
    body = PAGE.split(f"| {heading} |")[1].split("\n\n")[0]
    return [[cell.strip() for cell in row.split("|")[1:-1]] for row in body.splitlines()[2:]]


def quoted(cell):
    return re.findall("`(.+?)`", cell)


def test_no_example_is_missed():
    assert len(EXAMPLES) == PAGE.count("```csv")


@pytest.mark.parametrize(("section", "introduction", "text"), EXAMPLES)
def test_example(section, introduction, text):
    log = read(text, **dict(re.findall(r'`(\w+)="(.+?)"`', introduction)))
    for name, expected in EXPECTED[section].items():
        cells = [None if pd.isna(cell) else str(cell).removesuffix("+00:00") for cell in log[name]]
        assert cells == expected


def test_headings():
    for ours, headings in table("Our name"):
        (role,) = quoted(ours)
        assert _role(role) == role
        for heading in quoted(headings):
            assert role in [_ALIASES.get(kind, kind) for kind in kinds(heading)], heading


def test_outcome_words():
    for outcome, words in table("Outcome"):
        log = read("arrival,end,status\n" + "".join(f"1,2,{word}\n" for word in quoted(words)))
        assert set(log["outcome"]) == set(quoted(outcome))


def test_options():
    options = list(inspect.signature(qlib.read_log).parameters)[1:]
    assert [quoted(row[0])[0] for row in table("Option")] == options


def test_limits():
    limits = {name: value for name, value in vars(_limits).items() if name.isupper()}
    assert {name.upper(): int(most.replace(",", "")) for name, most in table("Of")} == limits
