import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qlib
from qlib import mg1
from qlib._core.key_figures import as_figure, moved
from qlib.analyses import departures

pytestmark = pytest.mark.filterwarnings("ignore::qlib.QlibWarning")  # the chains are short

RATE, MEAN = 0.4, 1.5
VISITS = mg1.simulate(RATE, stats.uniform(1, 1), 120, seed=1)


def dated(minutes, day="2025-03-03 09:00"):
    return (pd.Timestamp(day) + pd.to_timedelta(minutes, unit="min")).dt.round("s")


def test_the_example_gives_back_what_it_was_simulated_with():
    found = departures.analyse(departures.example(1), service="gamma", draws=400)
    for name, truth in departures.EXAMPLE_TRUTH.items():
        assert abs(found.fit[name].mean() - truth) < 4 * found.fit[name].std() < truth / 2
    assert (found.families, found.checks.notes) == (None, ())
    outlook = found.outlook
    assert outlook.loc[1.0, "chance_stable"] == found.chance_stable
    assert outlook.loc[1.25, "chance_stable"] == (1.25 * found.fit["load"] < 1).mean()
    assert (np.isinf(outlook["wait_90"]) == (outlook["chance_stable"] < 0.9)).all()


def test_the_families_are_weighed_and_another_seed_gives_the_same_figures():
    first, second = (departures.analyse(VISITS.head(60), draws=400, seed=seed) for seed in (1, 2))
    assert first.service == "auto"
    assert first.families["probability"].sum() == pytest.approx(1)
    figures = [
        {name: as_figure(name, given) for name, given in found.key_figures().items()}
        for found in (first, second)
    ]
    assert moved(*figures).empty
    rate = figures[0]["arrival rate (per time unit)"]
    assert 0 < rate.error < 0.01 * rate.value


def test_waits_match_the_true_ones_and_are_blank_for_those_already_there():
    gaps = pd.DataFrame({"gap": np.diff(VISITS["end"], prepend=0)})
    found = departures.analyse(gaps, service="uniform", draws=300)
    true_mean = (VISITS["start"] - VISITS["arrival"]).mean()
    assert abs(found.mean_wait.mean() - true_mean) < 4 * found.mean_wait.std()
    np.testing.assert_allclose(found.waits["departure"], VISITS["end"])
    backlog = departures.analyse(gaps[1:], service="uniform", start=1, draws=300).waits
    assert backlog["wait_median"].isna().tolist() == [True] + [False] * 118


def test_a_misfit_is_among_the_notes():
    found = departures.analyse(VISITS, service="exponential", draws=200)
    assert {"service_shape", "unidentified"} <= {note.code for note in found.notes}


FILES = {
    "stamps over two days": (
        pd.DataFrame(
            {"Time Out": [*dated(VISITS["end"][:60]), *dated(VISITS["end"][60:], "2025-03-04")]}
        ),
        {"columns": "end:Time Out", "service": "uniform"},
        "minute",
        118,
    ),
    "whole visits": (
        VISITS.assign(**{name: dated(VISITS[name]) for name in ("arrival", "start", "end")}),
        {"service": "uniform"},
        "minute",
        119,
    ),
    "plain numbers": (VISITS[["end"]], {"service": "gamma"}, "time unit", 119),
    "gaps": (pd.DataFrame({"gap": np.diff(VISITS["end"], prepend=0)}), {}, "time unit", 120),
}


@pytest.mark.parametrize("kind", FILES)
def test_the_report_on_a_users_file(kind, tmp_path):
    table, parameters, word, count = FILES[kind]
    table.to_csv(tmp_path / "till.csv", index=False)
    options = {**parameters, "draws": 200}
    page = qlib.report("departures", tmp_path / "till.csv", options, output=tmp_path / "out")
    text = re.sub(r"<[^>]+>", "", page.read_text("utf-8"))
    interval = r"([\d.]+) \(([\d.]+) to ([\d.]+)\)"
    for pattern, truth in ((f"rate of {interval} per {word}", RATE), (f"takes {interval}", MEAN)):
        middle, low, high = map(float, re.search(pattern, text).groups())
        # A 90% interval is 3.3 sds wide, so this allows about 4 sds.
        assert abs(middle - truth) < 1.2 * (high - low) < truth / 2
    assert f"Over these {count} gaps" in text
    assert "These data are simulated" not in text
    assert len(pd.read_csv(page.with_suffix(".waits.csv"))) == count
    assert qlib.load(page.with_suffix(".nc")).data.sizes["customer"] == count
