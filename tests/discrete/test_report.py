import subprocess
import sys
from pathlib import Path

import pandas as pd


def report_on(data, folder):
    command = [Path(sys.executable).with_name("qlib"), "report", "slots", "--data", data]
    subprocess.run([*command, "--output", folder], check=True, timeout=600)
    return next(folder.glob("*.html")).read_text(encoding="utf-8")


def test_report_on_an_emergency_department(public_data, tmp_path):
    page = report_on(public_data / "emergency" / "april.csv", tmp_path)
    assert "Stays include waiting" in page
    assert "overdispersed" in page and "2.49 times its mean" in page


def test_report_on_counts_per_interval(tmp_path):
    starts = pd.date_range("2024-03-04 08:00", periods=20, freq="30min")
    table = pd.DataFrame({"Interval": starts, "Calls": [55, 65] * 10, "AHT (s)": 240})
    table.to_csv(tmp_path / "counts.csv", index=False)
    page = report_on(tmp_path / "counts.csv", tmp_path)
    assert "1,200 arrivals" in page and "servers busy" in page
    assert "overdispersed" not in page
