"""`qlib inspect`, and the report that a file gets when none is named."""

import subprocess
import sys

import pandas as pd
import pytest

import qlib
from qlib import show
from qlib._cli import main
from qlib._reports import run
from qlib._reports.choose import choose
from tests.logs.helper import simulated_calls

DAY = simulated_calls(1, calls=300, begin="2024-03-13 09:00")
SERVED = DAY[DAY["outcome"] == "served"]
NUMBERS = pd.DataFrame({"arrival": [1, 2.5, 4, 7], "end": [2, 4, 6, 9]})
STEPS = pd.DataFrame(
    {
        "case": [1, 1, 2, 2, 3, 3],
        "activity": ["cut", "drill"] * 3,
        "start": SERVED["start"].array[:6],
        "end": SERVED["end"].array[:6],
    }
)
COUNTS = pd.DataFrame({"time": pd.date_range("2024-03-13", periods=9, freq="h"), "calls": 7})


@pytest.fixture
def saved(tmp_path):
    def save(frame, name="log.csv"):
        frame.to_csv(tmp_path / name, index=False)
        return str(tmp_path / name)

    return save


@pytest.mark.parametrize(
    ("frame", "parameters", "expected"),
    [
        (DAY, {}, "calls"),
        (DAY.head(20), {}, "calls"),
        (DAY[["arrival"]], {}, "calls"),
        (COUNTS, {}, "calls"),
        (SERVED[["arrival", "end"]], {}, "calls"),
        (NUMBERS, {"servers": 2}, "calls"),
        (NUMBERS, {}, "stays"),
        (SERVED[["arrival", "end"]].head(20), {}, "stays"),
        (SERVED[["end"]], {}, "departures"),
        (pd.DataFrame({"count": [3, 0, 2, 5]}), {}, "slots"),
        (COUNTS, {"slot": "1h"}, "slots"),
        (STEPS, {}, "network"),
        (NUMBERS, {"network": "tandem"}, "network"),
        (NUMBERS.set_axis(["a", "b"], axis=1), {"columns": "end:b"}, "departures"),
    ],
)
def test_the_report_that_suits_a_file(saved, frame, parameters, expected):
    assert choose(saved(frame), parameters) == expected


def test_the_choice_reaches_every_way_of_asking(saved, monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(run, "_make", lambda job, child: job.page)
    calls, ends = saved(DAY, "a.csv"), saved(SERVED[["end"]], "b.csv")
    assert qlib.report().name == "calls.html"
    assert qlib.report(data=ends).name == "departures-b.html"
    assert qlib.report(parameters={"data": ends}).name == "departures-b.html"
    assert qlib.report("slots", ends).name == "slots-b.html"
    assert main(["report", "--data", calls, str(tmp_path / "absent.csv"), ends]) == 1
    assert capsys.readouterr().out.split() == ["reports/calls-a.html", "reports/departures-b.html"]


def test_inspect_states_the_reading(saved, capsys):
    frame = DAY.rename(columns={"arrival": "Came"}).astype({"end": str})
    frame.loc[3, "end"] = "soon"
    assert main(["inspect", saved(frame), "-p", "columns=arrival:Came"]) == 0
    text = " ".join(capsys.readouterr().out.split())
    kept = DAY.drop(3)
    served = kept[kept["outcome"] == "served"]
    for expected in (
        "Each row is: one customer",
        "'Came' as arrival",
        f"Period: 13 March 2024 {DAY['arrival'][0]:%H:%M} to",
        f"299 customers: {len(served)} served, {299 - len(served)} abandoned",
        f"service {(served['end'] - served['start']).mean().total_seconds():.0f} s",
        "the end time cannot be read: row 5",
        "Report: calls",
        "-p columns=arrival:Came",
    ):
        assert expected in text


def test_inspect_explains_a_failure(saved, capsys):
    assert main(["inspect", saved(DAY), "-p", "timezome=UTC"]) == 1
    assert "Did you mean 'timezone'" in capsys.readouterr().err


def test_inspect_imports_no_model(saved):
    code = (
        "import sys; from qlib._cli import main; main(sys.argv[1:]); "
        "print({'numba', 'matplotlib', 'xarray', 'IPython'} & set(sys.modules))"
    )
    output = subprocess.check_output([sys.executable, "-c", code, "inspect", saved(DAY)], text=True)
    assert output.splitlines()[-1] == "set()"


def test_a_report_shows_the_reading_with_the_users_text_as_text(monkeypatch):
    shown = []
    monkeypatch.setattr("qlib.show._display.display", lambda bundle, raw: shown.append(bundle))
    show.reading(qlib.read_log(DAY.rename(columns={"arrival": "<b>"}), {"arrival": "<b>"}))
    assert "'<b>' as arrival" in shown[0]["text/plain"]
    assert "<b>" not in shown[0]["text/html"]
