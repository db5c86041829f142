"""Saved fits open whole, now and in every later version."""

import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

import qlib
from qlib._core.storage import FORMAT_VERSION
from tests.release.fits import MODELS, decision, fresh_fit
from tests.toys import toy_fit

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.filterwarnings("ignore::qlib.QlibWarning")
@pytest.mark.parametrize("model", MODELS)
def test_a_fit_reloads_whole_and_gives_the_same_plan(model, tmp_path):
    fit = fresh_fit(model)
    fit.save(tmp_path / "fit.nc")
    loaded = qlib.load(tmp_path / "fit.nc")
    for group in ("posterior", "data", "latent", "sample_stats"):
        xr.testing.assert_identical(getattr(loaded, group), getattr(fit, group))
    assert (loaded.model, loaded.notes) == (model, fit.notes)
    np.testing.assert_equal(loaded.info, fit.info)
    assert decision(loaded) == decision(fit)
    loaded.save(tmp_path / "again.nc")
    assert qlib.load(tmp_path / "again.nc").posterior.identical(fit.posterior)


@pytest.mark.filterwarnings("ignore::qlib.QlibWarning")
@pytest.mark.parametrize("model", [model for model in MODELS if model != "station"])
def test_a_file_in_format_1_opens_here_and_in_arviz(model):
    file = FIXTURES / f"{model}-format-1.nc"
    fit = qlib.load(file)
    assert fit.model == model
    assert 0 < decision(fit) < np.inf
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz
    theirs = arviz.from_netcdf(file)
    np.testing.assert_array_equal(theirs.posterior["arrival_rate"], fit["arrival_rate"])
    assert arviz.ess(fit.posterior[["arrival_rate"]])["arrival_rate"].max() > 1


def test_a_full_disk_gives_an_error_and_leaves_the_earlier_file(tmp_path):
    toy_fit().save(tmp_path / "fit.nc")
    earlier = (tmp_path / "fit.nc").read_bytes()
    # A limit on the size of files fails a write part-way, just as a full disk does.
    program = (
        "import resource, sys, qlib; fit = qlib.load(sys.argv[1]); "
        "resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000)); fit.save(sys.argv[1])"
    )
    command = [sys.executable, "-B", "-c", program, tmp_path / "fit.nc"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1 and "QlibError: Cannot write" in done.stderr.splitlines()[-1]
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == {"fit.nc": earlier}


def test_zeros_anywhere_in_a_file_are_refused(tmp_path):
    file = tmp_path / "fit.nc"
    toy_fit().save(file)
    whole = file.read_bytes()
    for start in range(0, len(whole) - 128, 64):
        if any(whole[start : start + 64]):
            file.write_bytes(whole[:start] + bytes(64) + whole[start + 64 :])
            with pytest.raises(qlib.QlibError, match="damaged"):
                qlib.load(file)


def test_zeros_that_send_hdf5_into_a_loop_are_refused_in_format_1_too(tmp_path):
    content = bytearray((FIXTURES / "mg1-format-1.nc").read_bytes())
    # In the heap that holds text, an object of size zero is walked for ever.
    start = content.index(b"GCOL") + 16
    content[start : start + 64] = bytes(64)
    (tmp_path / "fit.nc").write_bytes(content)
    with pytest.raises(qlib.QlibError, match="damaged"):
        qlib.load(tmp_path / "fit.nc")


@pytest.mark.parametrize("damage", ["empty", "cut short", "text", "one bit", "foreign"])
def test_a_damaged_file_is_refused(damage, tmp_path):
    file, fit = tmp_path / "fit.nc", toy_fit()
    fit.save(file)
    content = bytearray(file.read_bytes())
    content[content.index(fit["x"].to_numpy()[1, 5].tobytes())] ^= 1
    versions = {"empty": b"", "cut short": content[:-5000], "text": b"a,b\n", "one bit": content}
    if damage == "foreign":
        fit.posterior.to_netcdf(file, engine="h5netcdf")
    else:
        file.write_bytes(versions[damage])
    with pytest.raises(qlib.QlibError, match="damaged, or is not a saved fit"):
        qlib.load(file)


def test_a_newer_or_missing_file_is_named(tmp_path):
    file = shutil.copy(FIXTURES / "mg1-format-1.nc", tmp_path / "fit.nc")
    with h5py.File(file, "r+") as opened:
        opened.attrs["qlib_format"] = FORMAT_VERSION + 1
    with pytest.raises(qlib.QlibError, match="Upgrade qlib"):
        qlib.load(file)
    with pytest.raises(qlib.QlibError, match="no saved fit at"):
        qlib.load(tmp_path / "other.nc")
