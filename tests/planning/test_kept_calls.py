"""A fit holds all that its checks need, and says what it chose in notes that a program can read."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import qlib
from qlib import planning
from qlib.planning._data.grid import Grid
from tests.planning.centres import DAYS, centre, counts_of, quick_fit

RELEASED_FIT = Path(__file__).parents[1] / "release" / "079cd5d" / "planning.nc"
TIMES = ["arrival", "start", "end"]
BRIEF = {"draws": 20, "states": 1}


@pytest.fixture(scope="module")
def log():
    """Whole seconds in a zone whose clocks change mid-log, and some calls that have no end."""
    log = planning.simulate(centre(pd.bdate_range("2030-03-27", periods=6)), 5, seed=1)
    for name in TIMES:
        log[name] = log[name].dt.floor("s").dt.tz_localize("Europe/London")
    log.loc[::200, ["end", "outcome"]] = pd.NaT, "unfinished"
    return qlib.read_log(log)


@pytest.fixture(scope="module")
def fit(log):
    return quick_fit(log, **BRIEF)


def test_a_saved_fit_is_checked_and_replayed_as_if_given_its_log(log, fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    opened = qlib.load(tmp_path / "fit.nc")
    checks = planning.check(opened, seed=1)
    assert isinstance(checks, qlib.Checks) and planning.Checks is qlib.Checks
    assert "not tested" not in set(checks.table["verdict"])
    assert checks.findings == planning.check(fit, log, seed=1).findings
    pd.testing.assert_frame_equal(
        planning.replay(opened, runs=5, seed=1), planning.replay(fit, log, runs=5, seed=1)
    )


def test_a_fit_without_its_calls_needs_the_log():
    fit = qlib.load(RELEASED_FIT)
    alone = planning.check(fit, seed=1).table[1:]
    assert set(alone["verdict"]) == {"not tested"} and alone["finding"].str.contains("`log`").all()
    with pytest.raises(qlib.QlibError, match="`log`"):
        planning.replay(fit)
    options = {"handling_time": "3min", "patience": "5min", "seed": 1}
    log = planning.simulate(
        planning.scenario([20, 40], DAYS[:5], "09:00-10:00", **options), 5, seed=1
    )
    assert planning.check(fit, log, seed=1).table["verdict"]["handling times"] == "fits"
    assert planning.replay(fit, log, runs=2, seed=1)["calls"].sum() == len(log)


def test_a_fit_of_counts_does_not_ask_for_a_log():
    table = planning.check(quick_fit(counts_of(centre()), **BRIEF), seed=1).table
    assert set(table["finding"][1:]) == {"A file of counts does not show single calls."}


def test_released_spellings_give_the_same_results(log, fit):
    assert planning.check(log, fit, seed=1).findings == planning.check(fit, seed=1).findings
    today = planning.replay(fit, agents=4, runs=5, seed=1)
    pd.testing.assert_frame_equal(planning.replay(log, fit, 4, runs=5, seed=1), today)
    pd.testing.assert_frame_equal(planning.replay(log, fit=fit, agents=4, runs=5, seed=1), today)
    xr.testing.assert_identical(
        planning.forecast(log=fit, days=1, seed=1), planning.forecast(fit=fit, days=1, seed=1)
    )


def test_a_fit_places_its_calls_on_the_grid_once(log, monkeypatch):
    placed, place = [], Grid.place
    monkeypatch.setattr(Grid, "place", lambda grid, times: placed.append(1) or place(grid, times))
    quick_fit(log, check=False, **BRIEF)
    assert len(placed) == 1


def test_notes_have_codes_that_survive_saving(tmp_path):
    counts = counts_of(centre(DAYS[[0, 1, 8]])).drop(index=3)
    quick_fit(counts, hours="09:00-12:00", **BRIEF).save(tmp_path / "fit.nc")
    ahead = planning.forecast(qlib.load(tmp_path / "fit.nc"), ["2030-01-18"], draws=5, seed=1)
    assert {note.code: note.severity for note in ahead.attrs["notes"]} == {
        "outside_hours": "info",
        "missing_days": "info",
        "unlisted_intervals": "info",
        "short_history": "caution",
        "no_handling_time": "info",
        "not_converged": "caution",
        "unseen_weekday": "caution",
    }


def test_a_forecast_with_notes_is_written_to_netcdf(fit, tmp_path):
    ahead = planning.forecast(fit, 7, draws=5, seed=1).isel(time=slice(4))
    ahead.to_netcdf(tmp_path / "forecast.nc")
    opened = xr.load_dataset(tmp_path / "forecast.nc", decode_timedelta=False)
    assert list(opened.attrs["notes"]) == ahead.attrs["notes"]
    assert ahead.attrs["notes"][-1].code == "closed_time"
    np.testing.assert_array_equal(opened["arrivals"], ahead["arrivals"])


def test_demand_scales_the_forecast(fit):
    usual, more = (planning.forecast(fit, 1, seed=1, demand=factor) for factor in (1, 1.5))
    np.testing.assert_allclose(more["expected"], 1.5 * usual["expected"])
    with pytest.raises(qlib.QlibError, match="demand"):
        planning.forecast(fit, 1, demand=-1)


def test_figures_show_the_forecast_and_the_long_run():
    ahead = centre(DAYS[:2], draws=101)
    _, median = planning.plot_forecast(ahead).axes[0].patches
    assert median.get_data().values.tolist() == ahead["arrivals"].median("draw").to_numpy().tolist()
    result = xr.Dataset({"needed": 4, "chance": ("agents", [0.2, 0.85, 1])}, {"agents": [3, 4, 5]})
    (ax,) = planning.plot_long_run(result, 0.8).axes
    assert [bar.get_height() for bar in ax.patches] == [0.2, 0.85, 1]
    assert ax.lines[0].get_ydata() == [0.8, 0.8]
    plt.close("all")
    for draw, wrong in ((planning.plot_forecast, result), (planning.plot_long_run, ahead)):
        with pytest.raises(qlib.QlibError, match="needs the result"):
            draw(wrong)
