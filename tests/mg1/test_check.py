import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qlib
from qlib import QlibError, mg1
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
    assert checks.summary()["verdict"].tolist() == ["fits"] * 4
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
