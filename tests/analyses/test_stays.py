import re

import pandas as pd
import pytest
from scipy import stats

import qlib
from qlib import station
from qlib._core.key_figures import as_figure, moved
from qlib.analyses import stays
from tests.station.helper import CASES

pytestmark = pytest.mark.filterwarnings("ignore::qlib.QlibWarning")  # the chains are short


def figures(log, seed):
    found = stays.analyse(log, draws=200, seed=seed).key_figures()
    return {name: as_figure(name, given) for name, given in found.items()}


def test_the_example_gives_back_what_it_was_simulated_with():
    found = stays.analyse(stays.example())
    for name, truth in stays.EXAMPLE_TRUTH.items():
        assert abs(found.fit[name].mean() - truth) <= 4 * found.fit[name].std() < truth / 4
    assert found.fit.trusted and found.present is None and not found.bounded_below
    assert found.outlook.index.tolist() == [3, 4, 5, 6, 7]
    assert found.outlook["mean_wait"].is_monotonic_decreasing
    stayed = (stays.example()["end"] - stays.example()["arrival"]) / pd.Timedelta("1min")
    assert (found.customers["wait"] + found.customers["service"]).tolist() == pytest.approx(stayed)


def test_the_key_figures_move_with_the_data_and_not_with_the_seed():
    log = stays.example()[["arrival", "end"]]
    first, opens = figures(log, 1), log["arrival"].min()
    assert moved(first, figures(log, 2)).empty
    assert "mean service (minutes)" in moved(first, figures(opens + 1.05 * (log - opens), 1)).index


def test_a_ward_gets_its_beds_for_the_week_ahead():
    log = station.simulate(3, stats.gamma(2, scale=3), "infinite", 1500, seed=1)
    log = log[["arrival", "end"]].apply(pd.to_timedelta, unit="h") + pd.Timestamp("2030-01-07")
    found = stays.analyse(log, draws=200)
    assert found.bounded_below and found.histories.attrs["unit"] == "hour"
    assert found.present.sizes["time"] == 168
    assert not any("handling_time" in note for note in found.notes)
    beds = found.present.mean("time")
    assert abs(beds.mean() - 18) < 4 * beds.std() < 12


@pytest.mark.parametrize("kind", ["dated visits with starts", "stays in plain numbers"])
def test_the_report_on_a_users_file(kind, tmp_path):
    data, word = CASES / "three_desks.csv", "seconds"
    if kind == "stays in plain numbers":
        log = qlib.read_log(data)[["arrival", "end"]]
        data, word = tmp_path / "desks.csv", "time units"
        ((log - log["arrival"].min()) / pd.Timedelta("1s")).to_csv(data, index=False)
    page = qlib.report("stays", data, {"draws": 200}, output=tmp_path / "out")
    text = re.sub(r"<[^>]+>", "", page.read_text("utf-8"))
    assert "The number of servers is 3" in text
    assert re.search(rf"waited 12\.\d( \(.*?\))? {word}", text)
    customers = pd.read_csv(page.with_suffix(".customers.csv"))
    assert customers["service"].mean() == pytest.approx(33.8, abs=0.2)
