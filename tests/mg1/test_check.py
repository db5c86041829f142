import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qlib
from qlib import QlibError, mg1
from qlib._queueing.serving import first_come_first_served
from tests.mg1.helper import LAWS, gaps_of

STEADY = gaps_of(1, LAWS["gamma"], 200)


def fitted(log, service="gamma", **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qlib.QlibWarning)  # the chains are short
        return mg1.fit(log, service, draws=200, chains=2, seed=1, **options)


def test_the_true_model_passes_and_shows_its_numbers():
    fit = fitted(STEADY)
    checks = mg1.check(fit, seed=1)
    assert isinstance(checks, qlib.Checks)
    assert checks.summary()["verdict"].tolist() == ["not tested", *["fits"] * 5]
    assert checks.notes == ()
    short, long, likeness, _ = checks.table["observed"]
    np.testing.assert_allclose([short, long], np.quantile(STEADY, [0.05, 0.99]))
    assert likeness == pytest.approx(stats.spearmanr(STEADY[1:], STEADY[:-1])[0], abs=0.02)
    assert len(checks.plot().axes) == 2
    plt.close("all")
    with pytest.raises(QlibError, match="reconstruct"):
        mg1.plot_queue(fit, mg1.predict(fit, draws=2))


@pytest.mark.parametrize(
    ("gaps", "service", "codes"),
    [
        (STEADY, "exponential", {"service_shape"}),
        (np.where(np.arange(200) % 40 == 20, 25.0 + STEADY, STEADY), "uniform", {"long_gaps"}),
        (np.r_[STEADY[:100], gaps_of(0.1, LAWS["gamma"], 100)], "gamma", {"bursts", "time_of_day"}),
    ],
    ids=["wrong family", "breaks", "demand falls"],
)
def test_a_fault_is_found(gaps, service, codes):
    notes = mg1.check(fitted(gaps, service), seed=1).notes
    assert codes <= {note.code for note in notes if note.severity == "misfit"}


def misfits(fit):
    return {note.code for note in fit.notes if note.severity == "misfit"}


def served(arrival, lengths, servers=1):
    start = first_come_first_served(arrival, lengths, servers, len(arrival))
    return pd.DataFrame({"arrival": arrival, "start": start, "end": start + lengths})


def test_a_fit_checks_itself_unless_told_not_to():
    with pytest.warns(qlib.QlibWarning, match='service="auto"'):
        assert not mg1.fit(STEADY[:80], "exponential", seed=1).trusted
    assert misfits(fitted(STEADY[:80], "exponential", check=False)) == set()


@pytest.mark.parametrize("columns", [["arrival", "start", "end"], ["arrival", "end"]])
def test_a_true_log_passes_every_check_of_its_other_columns(columns, tmp_path):
    fitted(mg1.simulate(1, LAWS["gamma"], 200, seed=1)[columns]).save(tmp_path / "fit.nc")
    verdicts = mg1.check(qlib.load(tmp_path / "fit.nc")).summary()["verdict"]
    assert set(verdicts.drop("time of day")) == {"fits"}
    assert {"mean service", "service times", "bursts of arrivals", "stays"} <= set(verdicts.index)


def test_a_second_server_is_named_from_starts_or_from_the_order_of_leaving():
    rng = np.random.default_rng(1)
    log = served(np.cumsum(rng.exponential(1, 150)), rng.gamma(2, 1, 150), servers=3)
    fit = fitted(log, "uniform")
    assert {"overlapping_services", "service_mean"} <= misfits(fit)
    assert "3 servers" in next(note for note in fit.notes if note.severity == "misfit")
    assert "overtaking" in misfits(fitted(log[["arrival", "end"]], "uniform"))


def test_appointments_are_named_if_the_log_has_arrivals():
    rng = np.random.default_rng(1)
    log = served(np.arange(150) + rng.random(150), LAWS["gamma"].rvs(150, random_state=rng))
    assert "even_arrivals" in misfits(fitted(log))


def test_a_rival_family_shows_a_service_time_that_is_too_short():
    law = stats.lognorm(0.45, scale=0.85)
    fit = fitted(gaps_of(1, law, 400), "weibull")
    rival = mg1.check(fit).summary().loc["service family"]
    assert fit["service_mean"].quantile(0.95) < law.mean()
    assert rival["verdict"] == "misfit"
    assert "understates" in rival["meaning"]


def test_periods_that_do_not_open_empty_are_noticed():
    services = list(LAWS["gamma"].rvs((20, 6), random_state=np.random.default_rng(1)))
    periods = [
        np.r_[part, gaps_of(1, LAWS["gamma"], 6, seed)] for seed, part in enumerate(services)
    ]
    assert "opening_queue" in misfits(fitted(periods, start="empty"))


def test_a_feature_that_cannot_vary_is_not_tested():
    verdicts = mg1.check(fitted([1.3]), seed=1).table["verdict"]
    assert verdicts.tolist() == ["fits", "fits", "not tested", "not tested"]


def test_notes_keep_their_codes_when_saved(tmp_path):
    ends = np.round(np.cumsum(STEADY), 1)
    log = pd.DataFrame({"arrival": ends - 0.1, "end": ends, "outcome": "served"})
    log.loc[50, "outcome"] = "abandoned"
    fitted(log, windows=[(0, ends[150])]).save(tmp_path / "fit.nc")
    found = {note.code: note.severity for note in qlib.load(tmp_path / "fit.nc").notes}
    expected = {"not_departures": "caution", "outside_periods": "info", "rounded_stamps": "info"}
    assert expected.items() <= found.items()
    assert "unclassified" not in found
