"""Programs written against a release keep working, and what they stored still opens."""

import copy
import io
import json
import shlex
import subprocess
import tomllib
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import qlib
from qlib import modulated, network
from qlib._cli import _parser
from tests.release import fits, surface

ROOT = Path(__file__).parents[2]
RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.json"))


def recorded(release, part):
    return json.loads((release / f"{part}.json").read_text("utf-8"))


def examples(language, wanted=lambda page: True):
    return [
        pytest.param(blocks[language], id=f"{release.name}-{page}")
        for release in RELEASES
        for page, blocks in recorded(release, "examples").items()
        if language in blocks and wanted(page)
    ]


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request):
    return request.param


def test_names_signatures_flags_targets_and_parameters_are_kept(release):
    assert surface.breaks(recorded(release, "surface"), ROOT) == []


@pytest.mark.parametrize(
    ("stand_in", "fault"),
    [
        (lambda fit, times=None: None, "unexpected keyword argument 'draws'"),
        (lambda fit, moments=None, *, draws=100: None, "unexpected keyword argument 'times'"),
        (lambda times=None, fit=None, *, draws=100: None, "changed order"),
        (lambda fit, *, times=None, draws=100: None, "too many positional"),
        (lambda fit, times=None, *, seed, draws=100: None, "missing a required"),
        (lambda fit, times=None, *, draws=50: None, "the default of draws was 100"),
    ],
)
def test_the_guard_sees_a_broken_function(stand_in, fault, monkeypatch):
    monkeypatch.setattr(modulated, "state_probabilities", stand_in)
    (found,) = surface.breaks(recorded(RELEASES[0], "surface"), ROOT)
    assert found.startswith("qlib.modulated.state_probabilities") and fault in found


def test_the_guard_sees_what_is_gone(monkeypatch):
    released = copy.deepcopy(recorded(RELEASES[0], "surface"))
    released["commands"]["qlib report --colour"] = [None, False]
    released["make"]["report"].append("COLOUR")
    released["notebooks"]["reports/calls"].append("colour")
    monkeypatch.delattr(qlib.Fit, "correlation")
    assert surface.breaks(released, ROOT) == [
        "qlib.Fit.correlation is gone",
        "`qlib report --colour` is gone or takes other values",
        "make: report has lost COLOUR",
        "notebooks: reports/calls has lost colour",
    ]


@pytest.mark.parametrize("blocks", examples("python"))
def test_the_released_python_examples_run(blocks, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings():
        warnings.simplefilter("error", qlib.QlibWarning)
        exec(compile("\n".join(blocks), "example", "exec"), {})
    plt.close("all")


@pytest.mark.parametrize("blocks", examples("sh"))
def test_the_released_command_lines_are_understood(blocks):
    for line in "".join(blocks).splitlines():
        words = shlex.split(line, comments=True)
        if "make" in words:
            dry_run = ["make", "--dry-run", *words[words.index("make") + 1 :]]
            subprocess.run(dry_run, cwd=ROOT, check=True, capture_output=True)
        else:
            assert words[0] == "qlib" and callable(_parser().parse_args(words[1:]).run)


@pytest.mark.parametrize("blocks", examples("csv"))
def test_the_released_sample_logs_read_as_they_did(blocks):
    for block in blocks:
        log = qlib.read_log(io.StringIO(block["text"]), **block["options"])
        columns = block["log"].partition("\n")[0].split(",")[1:]
        assert log[columns].to_csv() == block["log"]


@pytest.mark.parametrize("blocks", examples("toml", lambda page: page == "layouts.md"))
def test_the_released_layout_reads_its_export(blocks, tmp_path):
    (tmp_path / "desk.toml").write_text(blocks[0], "utf-8")
    export = """Rang,Q,Spoke,Notes,Line,Code
2030-01-07 09:00:00,10,100,20,Help,OK
2030-01-07 09:01:00,30,0,0,Help,G
2030-01-07 09:02:00,5,60,0,Test 1,OK
"""
    log = qlib.read_log(io.StringIO(export), layout=tmp_path / "desk.toml")
    assert log["outcome"].tolist() == ["served", "abandoned"]
    assert (log["end"] - log["arrival"]).dt.total_seconds().tolist() == [130, 30]


@pytest.mark.parametrize("blocks", examples("toml", lambda page: page != "layouts.md"))
def test_the_released_network_files_open(blocks, tmp_path):
    for block in blocks:
        (tmp_path / "network.toml").write_text(block, "utf-8")
        described = network.read_network(tmp_path / "network.toml")
        assert len(described.stations) == len(tomllib.loads(block)["stations"])


@pytest.mark.parametrize(
    "file",
    [release / f"{model}.nc" for release in RELEASES for model in recorded(release, "fits")],
    ids=lambda file: f"{file.parent.name}-{file.stem}",
)
def test_a_released_fit_opens_whole_and_gives_its_answer(file, tmp_path):
    expected, fit = recorded(file.parent, "fits")[file.stem], qlib.load(file)
    fit.save(tmp_path / "again.nc")
    for opened in (fit, qlib.load(tmp_path / "again.nc")):
        found = json.loads(json.dumps(fits.contents(opened)))
        assert found["notes"] == expected["contents"]["notes"]
        assert found["info"] == expected["contents"]["info"]
        for name, (shape, total) in expected["contents"]["arrays"].items():
            assert found["arrays"][name] == [shape, pytest.approx(total)]
    # The release's own spread over seeds is the Monte Carlo error of one decision.
    repeats = [fits.decision(fit, seed) for seed in range(4)]
    error = expected["decision"]["sd"] * np.sqrt(1 / len(repeats) + 1 / 20)
    assert np.mean(repeats) == pytest.approx(expected["decision"]["mean"], rel=1e-9, abs=4 * error)
