"""Notes are text with a code and a severity, wherever they travel."""

import copy
import json
import pickle

import pytest

import qlib
from qlib import Note
from qlib._core.checks import CAUTION, FITS, MISFIT, UNTESTED, Finding
from qlib._core.fit import with_notes
from tests.toys import toy_fit

BURSTS = Note("Arrivals come in bursts.", "bursts", "misfit")


def parts(note):
    return str(note), note.code, note.severity


def test_a_note_is_its_text_and_survives_copying():
    assert isinstance(BURSTS, str) and json.dumps(BURSTS) == '"Arrivals come in bursts."'
    for twin in (pickle.loads(pickle.dumps(BURSTS)), copy.deepcopy(BURSTS)):
        assert parts(twin) == ("Arrivals come in bursts.", "bursts", "misfit")
    with pytest.raises(qlib.QlibError, match="Unknown severity"):
        Note("Oh.", "oh", "fatal")


@pytest.mark.parametrize("severity", ["info", "caution", "misfit"])
def test_only_a_misfit_costs_trust_and_saving_keeps_it(severity, tmp_path):
    fit = with_notes(toy_fit(), [Note("Something.", "something", severity)])
    fit.save(tmp_path / "fit.nc")
    loaded = qlib.load(tmp_path / "fit.nc")
    assert parts(loaded.notes[-1]) == ("Something.", "something", severity)
    assert loaded.converged
    assert loaded.trusted == (severity != "misfit")


def test_chains_that_have_not_converged_are_not_trusted():
    assert not qlib.Fit("toy", toy_fit().posterior.isel(draw=slice(10))).trusted


def test_a_models_own_note_of_not_converging_counts_too():
    assert not with_notes(toy_fit(), [Note("It did not settle.", "not_converged")]).converged


def test_bare_text_becomes_a_note():
    (note,) = qlib.Fit("toy", toy_fit().posterior, notes=("Plain.",)).notes
    assert parts(note) == ("Plain.", "unclassified", "caution")


def test_checks_give_a_note_for_each_failure():
    verdicts = (FITS, CAUTION, MISFIT, UNTESTED)
    checks = qlib.Checks(tuple(Finding(v, "code", v, f"Saw {v}.", "So.") for v in verdicts))
    assert list(checks.summary()["verdict"]) == list(verdicts)
    assert [parts(note) for note in checks.notes] == [
        ("Saw caution. So.", "code", "caution"),
        ("Saw misfit. So.", "code", "misfit"),
    ]
