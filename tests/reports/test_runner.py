"""The report runner, on a notebook small enough to run many times."""

import os
import signal
import subprocess
import sys
import time

import nbformat
import pytest

import qlib
from qlib._cli import main, parse_value

NOTEBOOK = """
# %% [markdown]
# # Tiny $\\lambda$

# %% tags=["parameters"]
data = None
where = None
label = "plain"
seed = 1
save_to = None

# %%
import os, pathlib, sys, time
if label == "hang":
    pathlib.Path("started").write_text(str(os.getpid()))
    time.sleep(600)
import qlib
from qlib import show
log = qlib.read_log(data, where=where)
show.text("{rows} rows of {label} on {python}", rows=len(log), label=label, python=sys.executable)
import numpy as np, xarray as xr
stays = np.random.default_rng(seed).normal((log["end"] - log["arrival"]).mean(), 0.1, 1000)
show.key_figures({"rows": len(log), "mean stay": xr.DataArray(stays, dims="draw")})
if label == "figure":
    import matplotlib.pyplot as plt
    plt.plot(stays)
    plt.show()
show.save(save_to, **({"rows": log} if label == "plain" else {}))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tiny.py").write_text(NOTEBOOK)
    rows = [f"{n}.5,{n + 1}.25,{n + 3}.75,{'../a' if n % 3 else 'b'}\n" for n in range(12)]
    (tmp_path / "my {log}.csv").write_text("arrival,start,end,line\n" + "".join(rows))
    (tmp_path / "bad.csv").write_bytes(b"")
    return tmp_path


def contents(folder):
    return {file.name: file.read_bytes() for file in (folder / "reports").iterdir()}


def test_a_failed_report_says_why_and_leaves_the_earlier_one_whole(folder, capsys):
    command = ["report", "tiny.py", "--data", "my {log}.csv"]
    assert main(command) == 0
    earlier = contents(folder)
    assert set(earlier) == {f"tiny-my_log_.{end}" for end in ("html", "ipynb", "rows.csv")}
    page = earlier["tiny-my_log_.html"].decode()
    assert f"12 rows of plain on {sys.executable}" in page
    assert "jupytext" not in nbformat.reads(earlier["tiny-my_log_.ipynb"].decode(), 4).metadata

    assert main([*command, "-p", "lable=x"]) == 1
    assert "Did you mean 'label'" in capsys.readouterr().err
    good = (folder / "my {log}.csv").rename("good.csv")
    assert main(command) == 1
    message = capsys.readouterr().err
    assert "my {log}.csv" in message
    assert len(message.splitlines()) == 1
    assert contents(folder) == earlier

    good.rename("my {log}.csv")
    assert main([*command, "-p", "label=007"]) == 0
    assert "tiny-my_log_.rows.csv" not in contents(folder)
    assert b"rows of 007" in contents(folder)["tiny-my_log_.html"]


def test_a_batch_has_a_report_per_queue_and_survives_a_bad_file(folder):
    table = qlib.report_each("tiny.py", ["bad.csv", "my {log}.csv"], by="line")
    assert list(table["error"].notna()) == [True, False, False]
    for page, rows in zip(table["page"][1:], (8, 4), strict=True):
        assert (folder / page).parent == folder / "reports"
        assert f"{rows} rows of plain" in (folder / page).read_text("utf-8")


def test_files_of_one_name_get_a_page_each(folder, capsys):
    (folder / "more").mkdir()
    (folder / "my {log}.csv").rename("more/bad.csv")
    assert main(["report", "tiny.py", "--data", "bad.csv", "more/bad.csv"]) == 1
    printed = capsys.readouterr()
    assert printed.err.startswith("qlib: bad.csv")
    assert printed.out.strip() == os.path.join("reports", "tiny-bad-2.html")


@pytest.mark.parametrize(
    ("how", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)]
)
def test_a_signal_stops_all_the_work_and_leaves_nothing(folder, how, status):
    (scratch := folder / "scratch").mkdir()
    child = subprocess.Popen(
        [sys.executable, "-m", "qlib", "report", "tiny.py", "-p", "label=hang"],
        env={**os.environ, "TMPDIR": str(scratch)},
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    started = folder / "started"
    while not (started.exists() and started.read_text()) and child.poll() is None:
        time.sleep(0.1)
    child.send_signal(how)
    # The pipe closes only when every process that holds it has ended.
    message = child.communicate(timeout=300)[1]
    assert child.returncode == status
    assert message.split()[:2] == ([] if how == signal.SIGKILL else ["qlib:", "stopped."])
    with pytest.raises(ProcessLookupError):
        os.kill(int(started.read_text()), 0)
    assert not (folder / "reports").exists() and list(scratch.iterdir()) == []


def test_a_report_refused_as_its_kernel_starts_leaves_nothing(folder):
    (scratch := folder / "scratch").mkdir()
    done = subprocess.run(
        [sys.executable, "-m", "qlib", "report", "tiny.py", "-p", "lable=x"],
        env={**os.environ, "TMPDIR": str(scratch)},
        capture_output=True,  # which waits for every process that holds the pipes
        text=True,
        timeout=300,
    )
    assert done.returncode == 1 and len(done.stderr.splitlines()) == 1
    assert list(scratch.iterdir()) == []


def test_a_kernel_that_dies_is_explained(folder):
    (folder / "dies.py").write_text("# %%\nimport os\nos._exit(1)\n")
    with pytest.raises(qlib.QlibError, match="ended early"):
        qlib.report("dies.py")


def test_a_users_own_set_up_changes_nothing(folder, monkeypatch):
    (profile := folder / "ipython" / "profile_default").mkdir(parents=True)
    (profile / "ipython_kernel_config.py").write_text("c.InlineBackend.figure_formats = ['pdf']")
    (profile / "startup").mkdir()
    (profile / "startup" / "00.py").write_text("open('ran', 'w')")
    (long := folder / ("long" * 40)).mkdir()
    monkeypatch.setenv("IPYTHONDIR", str(profile.parent))
    monkeypatch.setenv("TMPDIR", str(long))
    page = qlib.report("tiny.py", "my {log}.csv", {"label": "figure"})
    assert "data:image/png" in page.read_text("utf-8") and not (folder / "ran").exists()


def test_check_passes_another_seed_and_fails_other_data(folder, capsys):
    command = ["report", "tiny.py", "--data", "my {log}.csv"]
    assert main([*command, "--check"]) == 1
    assert "nothing to check against" in capsys.readouterr().err
    assert main(command) == 0
    earlier = contents(folder)
    assert main([*command, "--check", "-p", "seed=2"]) == 0
    data = folder / "my {log}.csv"
    data.write_text(data.read_text().replace(".75,", ".91,"))  # stays longer by 5%
    assert main([*command, "--check"]) == 1
    message = capsys.readouterr().err
    assert "mean stay" in message and "rows" not in message
    assert contents(folder) == earlier


def test_lessons_are_copied_out_but_never_over_edits(folder, capsys):
    assert main(["lessons", "mine"]) == 0
    edited = folder / "mine" / "01_first_queue.py"
    assert (folder / "mine" / "reports" / "calls.ipynb").is_file()
    edited.write_text("my work")
    assert main(["lessons", "mine"]) == 1
    assert "nothing was copied" in capsys.readouterr().err
    assert edited.read_text() == "my work"


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2", 2),
        ("0.8", 0.8),
        ("007", "007"),
        ("17:30", "17:30"),
        ("1,2", [1, 2]),
        ("[1, 2]", [1, 2]),
        ("[07:00, 24:00]", ["07:00", "24:00"]),
        ("None", None),
        ("True", True),
        ("no", "no"),
        ('"12"', "12"),
        ("arrival:0,end:1", "arrival:0,end:1"),
        ('{"arrival": "In"}', {"arrival": "In"}),
    ],
)
def test_command_line_values(text, value):
    assert repr(parse_value(text)) == repr(value)
