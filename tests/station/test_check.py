import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qlib
from qlib import station
from tests.station.helper import SERVICE, codes, near, quick, stays

pytestmark = pytest.mark.filterwarnings("ignore::qlib.QlibWarning")  # the chains are short

FULL = station.simulate(2.6, SERVICE, 3, 800, seed=1).drop(columns="outcome")


def test_a_true_model_passes_and_has_a_picture():
    checks = station.check(quick(FULL))
    assert checks.notes == () and (checks.summary()["verdict"] == "fits").sum() >= 7
    plt.close(checks.plot())


def test_too_few_servers_are_a_misfit_and_warn():
    with pytest.warns(qlib.QlibWarning, match="left before their turn"):
        assert "out_of_order" in codes(quick(FULL[["arrival", "end"]], 2))
    assert "overlapping_services" in codes(quick(FULL, 2))
    assert not codes(quick(FULL, 2, check=False))


def test_waits_taken_for_service_are_a_misfit():
    assert "service_depends_on_crowd" in codes(quick(FULL[["arrival", "end"]], "infinite"))


def test_tied_arrivals_do_not_make_service_seem_to_depend_on_the_crowd():
    log = np.floor(4 * stays("infinite", 1500, rate=25))
    assert "service_depends_on_crowd" not in codes(quick(log, "infinite", "gamma"))


def test_a_change_of_staff_is_a_misfit():
    log = pd.concat([stays(2, 300), stays(4, 300, seed=2) + 200])
    assert "servers_differ" in codes(quick(log))


def test_the_wrong_family_is_a_misfit():
    assert "service_shape" in codes(quick(FULL, 3, "exponential"))


def test_a_mean_that_the_law_misses_is_a_misfit():
    log = station.simulate(1, stats.gamma(0.6), "infinite", 1500, seed=1)
    assert "service_mean_off" in codes(quick(log, "infinite", "lognormal"))


def test_a_walk_to_the_server_is_named_as_the_cause_of_longer_waits():
    log = station.simulate(1.6, stats.gamma(3, loc=0.4, scale=1 / 3), 3, 800, seed=1)
    fit = quick(log.assign(start=log["start"] + 0.4))
    assert fit["servers"].median() == 3 and near(fit, service_mean=1)
    assert any(note.code == "replay" and "walks" in note for note in fit.notes)


def test_servers_inferred_from_large_batches_are_a_misfit():
    batch = [stays(3, 15, rate=1e9, seed=seed).assign(arrival=0.0) for seed in range(20)]
    log = pd.concat([part + 10 * index for index, part in enumerate(batch)])
    assert "coarse_stamps" in codes(quick(log, service="gamma", draws=20, chains=1))


def test_many_who_give_up_are_a_misfit():
    left = pd.DataFrame({"arrival": np.arange(100.0), "outcome": "abandoned"})
    log = pd.concat([FULL.assign(outcome="served"), left.assign(end=left["arrival"] + 0.5)])
    assert codes(quick(log.reset_index(drop=True))) == {"many_gave_up"}
