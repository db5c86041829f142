"""Someone who has learnt one model can guess the next."""

import ast
import inspect
import pickle
from pathlib import Path

import pytest

import qlib
from qlib import _released
from tests.release.fits import MODELS, fresh_fit

ROOT = Path(__file__).parents[1]


def arguments(function):
    return list(inspect.signature(function).parameters)


@pytest.mark.parametrize("model", MODELS)
def test_every_model_has_the_same_verbs(model):
    package = getattr(qlib, model)
    ahead = package.forecast if model == "planning" else package.predict
    assert arguments(package.fit)[0] == "log"
    assert {"draws", "chains", "seed", "progress", "executor"} <= {*arguments(package.fit)}
    assert arguments(package.check)[0] == arguments(ahead)[0] == "fit"
    assert "seed" in arguments(package.simulate) and "seed" in arguments(package.check)
    assert model == "planning" or "demand" in arguments(ahead)
    assert pickle.loads(pickle.dumps(package.fit)) is package.fit


@pytest.mark.filterwarnings("ignore::qlib.QlibWarning")
@pytest.mark.parametrize("model", MODELS)
def test_like_functions_return_like_things(model):
    package = getattr(qlib, model)
    fit = fresh_fit(model, draws=100)
    checks = package.check(fit, seed=1)
    assert isinstance(checks, qlib.Checks)
    assert list(checks.summary()) == ["verdict", "finding", "meaning"]
    assert "unclassified" not in {note.code for note in (*fit.notes, *checks.notes)}
    if hasattr(package, "compare"):
        table = package.compare([fit])
        assert table["probability"].tolist() == [1]
        evidence = package.log_evidence(fit, seed=1)
        assert isinstance(evidence, qlib.Estimate)


def test_the_notebooks_teach_only_todays_spellings():
    found = []
    for path in (ROOT / "notebooks").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Call):
                name = "qlib." + ast.unparse(node.func).removeprefix("qlib.")
                package, _, last = name.rpartition(".")
                old = {word.arg for word in node.keywords} & {*_released.ARGUMENTS.get(name, ())}
                old |= {last} & {*_released.NAMES.get(package, ())}
                found += [f"{path.name}: {word}" for word in old]
    assert found == []


def test_a_released_name_of_a_sampler_runs_its_successor():
    for released, today in _released.SAMPLERS.items():
        old, new = (qlib.calibration.calibrate(name, 2, seed=1) for name in (released, today))
        assert old.ranks.equals(new.ranks)


def test_the_manual_lists_every_older_spelling():
    page = (ROOT / "docs" / "upgrading.md").read_text("utf-8")
    for table in (_released.ARGUMENTS, _released.NAMES):
        assert [old for names in table.values() for old in names if f"`{old}`" not in page] == []
