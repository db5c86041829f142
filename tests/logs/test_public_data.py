"""The public data sets give the figures in docs/data.md."""

import io

import pandas as pd
import pytest

import qlib
from qlib.logs import read_services
from tests.logs.helper import same


def mean_seconds(lengths):
    return lengths.dt.total_seconds().mean()


def test_bank(public_data):
    log = qlib.read_log(public_data / "bank/january.txt")
    assert log["outcome"].value_counts().to_dict() == {"served": 26_783, "abandoned": 3_080}
    assert round(mean_seconds(log["end"] - log["start"]), 1) == 185.3
    waits = log["start"].fillna(log["end"]) - log["arrival"]
    assert round(waits.sum().total_seconds() / 3_080, 1) == 366.7
    assert len(log) + len(qlib.set_aside(log)) == 31_599
    assert qlib.set_aside(log)["reason"].value_counts().tolist() == [1_219, 277, 240]
    assert {"type", "server", "priority"} <= set(log)
    assert log.attrs["resolution"] == 1
    pd.testing.assert_frame_equal(qlib.read_log(io.StringIO(log.to_csv())), log)


def test_bank_with_spaces_in_place_of_a_tab(public_data):
    lines = (public_data / "bank/january.txt").read_text().splitlines()[:2000]
    spaced = [line.replace("\t", "   ", row % 3) for row, line in enumerate(lines, 1)]
    same(*(qlib.read_log(io.StringIO("\n".join(text))) for text in (spaced, lines)))


def test_ticket_booths(public_data):
    log = qlib.read_log(public_data / "ticket-booths/wellington.csv")
    aside = qlib.set_aside(log)
    assert len(log) == 401
    assert aside["row"].tolist() == [25, 83]
    assert aside["reason"].str.startswith("negative wait").all()
    assert set(log["arrival"].dt.strftime("%d %b")) == {"27 Feb", "11 Apr", "12 Apr", "20 Apr"}
    assert round(mean_seconds(log["end"] - log["start"]), 1) == 33.8
    others = pd.to_timedelta(aside["Serv_end"]) - pd.to_timedelta(aside["Serv_start"])
    assert round(mean_seconds(pd.concat([log["end"] - log["start"], others])), 1) == 34.2


def test_emergency(public_data):
    log = qlib.read_log(public_data / "emergency/april.csv")
    assert len(log) == 8_994
    assert (log["end"] == log["arrival"]).sum() == 32
    assert round(mean_seconds(log["end"] - log["arrival"]) / 3600, 1) == 3.0
    counts = log.resample("30min", on="arrival").size()
    assert (round(counts.mean(), 4), round(counts.var() / counts.mean(), 2)) == (6.2458, 2.49)
    assert (log.attrs["shape"], log.attrs["resolution"]) == ("stays", 60)


def test_web_server(public_data):
    files = sorted(public_data.glob("web-server/*RESPONSE_TIME.csv"))
    logs = [qlib.read_log(file) for file in files]
    assert sum((log["end"] == log["arrival"]).sum() for log in logs) == 482
    for file, log in zip(files, logs, strict=True):
        same(qlib.read_log(file, "end:0,response:1"), log)
        assert log.attrs["resolution"] == 0.001
        plain = pd.read_csv(file, header=None)
        assert len(log) == len(plain)
        assert mean_seconds(log["end"] - log["arrival"]) == pytest.approx(plain[1].mean())
    with pytest.raises(qlib.QlibError, match="no header"):
        qlib.read_log(public_data / "web-server/host1_CPU_UTILIZATION.csv")


@pytest.mark.parametrize(
    ("file", "rows", "total"),
    [("us-bank/calls.csv", 16_900, 3_230_996), ("emergency-hourly/arrivals.csv", 34_321, 506_832)],
)
def test_counts(public_data, file, rows, total):
    log = qlib.read_log(public_data / file)
    assert (len(log), log["count"].sum()) == (rows, total)


def test_clinic(public_data):
    log = qlib.read_log(public_data / "clinic/consultations.csv")
    assert (len(log), log["period"].nunique(), log["arrival"].count()) == (3_255, 190, 0)
    assert round(mean_seconds(log["end"] - log["start"]), 1) == 805.4


def test_factory(public_data):
    file = public_data / "factory/steps.csv"
    steps, cases = qlib.read_steps(file), qlib.read_log(file)
    assert steps[["task", "station", "resource"]].nunique().tolist() == [225, 24, 46]
    assert (len(steps), round(mean_seconds(steps["end"] - steps["start"]) / 3600, 2)) == (
        4503,
        3.05,
    )
    assert round(mean_seconds(cases["end"] - cases["arrival"]) / 86_400, 1) == 20.6


def test_bottleneck(public_data):
    tasks = qlib.read_log(public_data / "bottleneck/tasks.csv")
    assert (len(tasks), tasks["run"].max(), tasks.attrs["resolution"]) == (1_281, 500, 0)
    file = public_data / "bottleneck/services_all.csv"
    expected = pd.read_csv(file)
    pd.testing.assert_frame_equal(read_services(file, tasks), expected, rtol=1e-14)
