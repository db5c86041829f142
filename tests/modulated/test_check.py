import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qlib
from qlib import QlibError, modulated
from qlib._queueing.serving import first_come_first_served
from qlib.modulated._events import read_history
from qlib.modulated._residuals import gap_hazards
from qlib.modulated._sampler.filter import forward, workspace
from tests.modulated.reference import GENERATOR, RATES

pytestmark = pytest.mark.filterwarnings("ignore::qlib.QlibWarning")
QUICK = {"draws": 50, "chains": 1, "seed": 1}


def failures(log, states=1, **options):
    checks = modulated.check(modulated.fit(log, states, **QUICK, **options))
    return {note.code: note for note in checks.notes}


def served(service, calls=4000):
    rng = np.random.default_rng(2)
    arrival, lengths = np.cumsum(rng.exponential(1, calls)), service.rvs(calls, random_state=rng)
    start = first_come_first_served(arrival, lengths, 8, calls)
    return pd.DataFrame(
        {"arrival": arrival, "start": start, "end": start + lengths, "outcome": "served"}
    )


@pytest.fixture(scope="module")
def log():
    return modulated.simulate(*RATES, 8, GENERATOR, duration=2500, seed=1)


def test_the_hazards_add_up_to_the_likelihoods_chance_of_silence():
    quiet = pd.DataFrame({"arrival": [3.0], "start": [3.0], "end": [5.0], "outcome": ["served"]})
    events = read_history(quiet, None, None, [(0, 9)], "min").events
    rates, generator = np.array(RATES, float), np.array(GENERATOR)
    filtered = workspace(events, 2)
    forward(events, rates, generator, filtered)
    before = filtered.weights[0] * filtered.norm[0] * np.exp(filtered.shift[0]) / rates[0]
    # The error of trapezoids is of second order in their width.
    assert gap_hazards(events, rates, generator)[0, 0] == pytest.approx(
        -np.log(before.sum()), rel=0.005
    )


def test_the_right_model_passes_and_too_few_states_do_not(log):
    checks = modulated.check(modulated.fit(log, 2, **QUICK))
    assert isinstance(checks, qlib.Checks)
    assert list(checks.summary()["verdict"]) == ["fits"] * 5
    assert len(checks.plot().axes) == 3
    assert failures(log)["bursts"].severity == "misfit"


@pytest.mark.parametrize("seed", range(8))
def test_short_rounded_and_windowed_logs_of_the_model_raise_no_alarm(seed):
    length = 100 * 2 ** (seed % 4)
    steady = modulated.simulate(2, 0.3, 0.4, 6, duration=length, seed=seed)
    assert not failures(steady.round(0) if seed % 2 else steady, windows=[(5, 40), (50, length)])


@pytest.mark.parametrize(
    ("law", "words"), [(stats.gamma(4, scale=1), "less"), (stats.lognorm(1.5), "more")]
)
def test_other_handling_times_are_found_with_their_direction(law, words):
    found = failures(served(law))
    assert list(found) == ["service_shape"]
    assert f"vary {words}" in found["service_shape"]


def test_a_significant_but_small_departure_is_let_pass():
    fit = modulated.fit(served(stats.gamma(1.1, scale=4), 60_000), 1, **QUICK)
    row = modulated.check(fit).summary().loc["handling times"]
    distance, by_chance = map(float, pd.Series(row["finding"]).str.findall(r"\d+\.\d")[0])
    assert distance > by_chance
    assert row["verdict"] == "fits"


def test_patience_that_is_not_exponential_is_found_through_the_censoring():
    calls, rng = served(stats.expon(scale=3)), np.random.default_rng(3)
    offered, patience = rng.exponential(1, len(calls)), rng.gamma(4, 0.4, len(calls))
    quits, lengths = patience < offered, calls["end"] - calls["start"]
    calls["start"] = (calls["arrival"] + offered).mask(quits)
    calls["end"] = (calls["start"] + lengths).fillna(calls["arrival"] + patience)
    found = failures(calls.assign(outcome=np.where(quits, "abandoned", "served")))
    assert list(found) == ["patience_shape"]
    assert "hold on at first" in found["patience_shape"]


def test_a_replay_gives_the_waits_only_under_the_right_model():
    spells = [[-0.02, 0.02], [0.05, -0.05]]
    surging = modulated.simulate((0.4, 4), 0.3, 0.1, 8, spells, duration=700, seed=1)
    row = modulated.check(modulated.fit(surging, 2, **QUICK)).summary().loc["waits"]
    assert row["verdict"] == "fits"
    assert "shows 8 agent" in row["finding"]
    assert "understates waits" in failures(surging)["replay"]


def test_a_replay_allows_for_callers_who_are_present_as_a_window_opens():
    crowded = modulated.simulate(20, 0.2, 0.1, 80, duration=200, seed=1)
    fit = modulated.fit(crowded, 1, windows=[(100, 115), (150, 165)], **QUICK)
    assert modulated.check(fit).summary().loc["waits", "verdict"] == "fits"


def test_there_is_no_replay_when_the_number_of_agents_changes():
    days = [
        modulated.simulate(2, 0.3, 0.4, servers, duration=200, opens=day, seed=servers)
        for servers, day in ((4, "2025-03-03"), (7, "2025-03-04"))
    ]
    row = modulated.check(modulated.fit(pd.concat(days), 1, **QUICK)).summary().loc["waits"]
    assert row["verdict"] == "not tested"
    assert "no steady number" in row["finding"]


def test_the_hazards_do_not_depend_on_how_many_gaps_are_taken_at_once(log, monkeypatch):
    events = read_history(log, None, None, [(0, 20), (30, 50)], "min").events
    model = np.array(RATES, float), np.array(GENERATOR)
    whole = gap_hazards(events, *model)
    monkeypatch.setattr("qlib.modulated._residuals._GAPS_AT_ONCE", 1)
    np.testing.assert_allclose(gap_hazards(events, *model), whole, rtol=1e-10)


def test_without_answer_times_the_weaker_test_says_so(log):
    fit = modulated.fit(log.assign(start=np.nan), 2, servers=8, **QUICK)
    row = modulated.check(fit).summary().loc["handling times"]
    assert row["verdict"] == "not tested"
    assert "only the gaps" in row["meaning"]


def test_a_tiny_log_is_not_tested(log):
    checks = modulated.check(modulated.fit(log[:12], 1, **QUICK))
    assert set(checks.summary()["verdict"]) == {"not tested"}


def test_a_saved_fit_keeps_its_checks_and_the_codes_of_its_notes(log, tmp_path):
    fit = modulated.fit(log.round(0), 1, **QUICK)
    fit.save(tmp_path / "fit.nc")
    again = qlib.load(tmp_path / "fit.nc")
    assert modulated.check(again).findings == modulated.check(fit).findings
    codes = [note.code for note in again.notes]
    assert "rounded_stamps" in codes
    assert "unclassified" not in codes


def test_states_are_drawn_as_a_calendar_only_over_several_days(log):
    days = modulated.simulate(0.2, 0.3, 0.3, 2, duration="72h", opens="2025-03-03", seed=1)
    calendar = modulated.plot_states(modulated.fit(days, 2, **QUICK)).axes[0]
    assert calendar.collections[0].get_array().shape == (144, 3)
    plain = modulated.fit(log[:300], 2, **QUICK)
    assert modulated.plot_states(plain).axes[0].get_ylabel() == "probability"
    with pytest.raises(QlibError, match="dates"):
        modulated.plot_states(plain, kind="calendar")


def test_a_fit_checks_itself_unless_told_not_to(log):
    with pytest.warns(qlib.QlibWarning) as warned:
        fit = modulated.fit(log, 1, seed=1)
    assert any("more states" in str(warning.message) for warning in warned)
    assert fit.converged
    assert not fit.trusted
    assert modulated.fit(log, 1, seed=1, check=False).trusted
