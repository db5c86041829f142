"""A fit says when its model fails in a way that matters, and only then."""

import numpy as np
import pandas as pd
import pytest

import qlib
from qlib import QlibWarning, discrete
from qlib._core.key_figures import as_figure, moved
from qlib._core.notes import misfits
from qlib.analyses import slots

pytestmark = pytest.mark.filterwarnings("ignore::qlib.QlibWarning")


def failures(fit):
    return {note.code for note in misfits(fit.notes)}


def steady(seed=1, rate=1.69):
    return discrete.simulate(rate, 0.19, 10, "poisson", slots=1000, seed=seed)


def test_true_models_seldom_get_a_misfit():
    fits = [discrete.fit(steady(seed), 1, 10, draws=100, seed=seed) for seed in range(40)]
    assert sum(bool(failures(fit)) for fit in fits) <= 4
    assert list(discrete.check(fits[0]).summary()["verdict"]) == ["fits"] * 5


def test_a_long_log_is_forgiven_a_swing_too_small_to_matter():
    def fit(swing):
        day = 1.69 * (1 + swing * np.sin(np.arange(960) * 2 * np.pi / 960))
        log = discrete.simulate(day, 0.19, 20, "poisson", slots=100_000, seed=1)
        return discrete.fit(log, 1, 20, draws=100, seed=1)

    slight = fit(0.05)
    assert discrete.check(slight).table["p_value"].min() < 0.002 and not failures(slight)
    assert failures(fit(0.8)) == {"bursts", "occupancy"}


def test_appointments_are_too_even():
    log = pd.DataFrame({"arrival": np.arange(0.0, 2000, 4)})
    assert failures(discrete.fit(log, 1, seed=1)) == {"even_arrivals"}


def test_the_wrong_number_of_servers_shows_in_services_and_waits():
    assert "overlapping_services" in failures(discrete.fit(steady(), 1, 7, seed=1))
    fit = discrete.fit(steady(rate=1.8), 1, 16, seed=1)
    assert failures(fit) == {"replay"} and "understates waits" in " ".join(fit.notes)


def test_a_misfit_warns_unless_the_checks_are_off(tmp_path):
    with pytest.warns(QlibWarning, match="more servers"):
        fit = discrete.fit(steady(), 1, 7, seed=1)
    unchecked = discrete.fit(steady(), 1, 7, seed=1, check=False)
    assert not fit.trusted and not failures(unchecked)
    unchecked.save(tmp_path / "fit.nc")
    assert discrete.check(qlib.load(tmp_path / "fit.nc")).notes == misfits(fit.notes)


def test_rows_lost_in_reading_are_a_misfit_of_the_fit():
    log = steady()
    log.loc[::10, "end"] = -1.0
    assert "rows_lost" in failures(discrete.fit(qlib.read_log(log), 1, seed=1))


def test_an_unknown_end_counts_as_an_arrival_and_not_as_a_long_service():
    log = steady()
    blanked = log.copy()
    blanked.loc[10:400:3, "end"] = np.nan
    blanked.loc[11:400:3, ["start", "end", "outcome"]] = np.nan, np.nan, "abandoned"
    history, known = discrete.from_log(blanked, 1), blanked.dropna()
    assert history.customers == len(log)
    assert history.completions == len(known)
    assert history.busy_slots == (known["end"] - known["start"]).sum()
    assert "stale_visits" not in [note.code for note in history.notes]


def test_the_emergency_department_needs_more_beds_than_a_steady_load(public_data):
    log = qlib.read_log(public_data / "emergency" / "april.csv")
    moments = pd.date_range("2004-04-01", periods=1440, freq="30min").to_numpy()[:, None]
    present = ((log["arrival"].to_numpy() <= moments) & (moments < log["end"].to_numpy())).sum(1)
    peak = np.quantile(present, 0.95, method="inverted_cdf")
    (note,) = [note for note in discrete.fit(log, seed=1).notes if note.code == "occupancy"]
    assert note.severity == "misfit" and f"within {peak:.0f} for 95%" in note


def test_key_figures_survive_another_seed_and_not_another_rate():
    def figures(log, seed):
        found = slots.analyse(log, servers=12, server_cost=1, delay_cost=1, seed=seed).key_figures()
        return {name: as_figure(name, figure) for name, figure in found.items()}

    log = steady()
    saved = figures(log, 1)
    assert moved(saved, figures(log, 2)).empty
    slower = log.assign(end=log["start"] + np.round(1.05 * (log["end"] - log["start"]) + 0.2))
    assert "servers kept busy" in moved(saved, figures(slower, 1)).index
