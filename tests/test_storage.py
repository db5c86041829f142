"""Saved fits open whole, now and in every later version."""

import shutil
import warnings
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import qlib
from qlib import discrete, mg1, modulated, network, planning
from tests.toys import toy_fit

FIXTURES = Path(__file__).parent / "fixtures"


def fresh_fit(model):
    """A small fit of simulated data. The fixtures were saved from these, and are never remade."""
    short = {"draws": 20, "chains": 2, "seed": 1}
    if model == "modulated":
        opens = pd.Timestamp("2025-03-03 09:00", tz="Europe/Paris")
        log = modulated.simulate(2, 0.5, 0.3, 4, duration="1h", opens=opens, seed=1)
        return modulated.fit(log, 2, **short)
    if model == "mg1":
        return mg1.fit(mg1.simulate(0.5, stats.uniform(1, 0.5), 40, seed=1), "gamma", **short)
    if model == "discrete":
        log = discrete.simulate(1.2, 0.4, 5, "poisson", slots=60, seed=1)
        return discrete.fit(log, slot=1, servers=5, **short)
    if model == "network":
        rates = {"arrival_rate": 0.12, "service_rate": [0.2, 0.5]}
        tasks, services = network.simulate(
            network.tandem(), **rates, tasks=40, observed=0.5, seed=1
        )
        return network.fit(tasks, network.tandem(), services, observed=0.5, **short)
    days = pd.bdate_range("2030-01-07", periods=5)
    centre = planning.scenario(
        [20, 40], days, "09:00-10:00", handling_time="3min", patience="5min", seed=1
    )
    return planning.fit(planning.simulate(centre, agents=5, seed=1), **short)


def decision(fit):
    """A figure that somebody would plan by, which needs the fit's data and settings as well."""
    if fit.model == "modulated":
        modulated.state_probabilities(fit, ["2025-03-03 09:30"], draws=2)
        return modulated.predict(fit, 6, within="20s", draws=5)["service_level"].mean().item()
    if fit.model == "mg1":
        return mg1.reconstruct(fit, draws=5, seed=1)["wait"].mean().item()
    if fit.model == "discrete":
        return discrete.servers_for_target(fit, within=1, share=0.8, probability=0.9).servers
    if fit.model == "network":
        network.queue_lengths(fit, [20.0], draws=2, seed=1)
        return network.predict(fit, servers={1: 2}, draws=3, seed=1)["mean_stay"].median().item()
    monday = planning.forecast(fit, ["2030-01-14"], seed=1)
    return planning.staff(monday, planning.Target(0.8, "20s"), seed=1)["agents"].sum()


MODELS = ["modulated", "mg1", "discrete", "network", "planning"]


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
@pytest.mark.parametrize("model", MODELS)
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


def test_a_failed_save_leaves_the_earlier_file(tmp_path, monkeypatch):
    toy_fit().save(tmp_path / "fit.nc")
    earlier = (tmp_path / "fit.nc").read_bytes()

    def disk_full(self, path, **options):
        Path(path).write_bytes(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(xr.DataTree, "to_netcdf", disk_full)
    with pytest.raises(qlib.QlibError, match="No space left"):
        toy_fit(seed=2).save(tmp_path / "fit.nc")
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == {"fit.nc": earlier}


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
        opened.attrs["qlib_format"] = 2
    with pytest.raises(qlib.QlibError, match="Upgrade qlib"):
        qlib.load(file)
    with pytest.raises(qlib.QlibError, match="no saved fit at"):
        qlib.load(tmp_path / "other.nc")
