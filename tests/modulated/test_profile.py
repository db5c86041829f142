"""Hidden states that multiply a daily profile."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special

import qlib
from qlib import QlibError, modulated
from qlib.modulated._events import cells_of, events_of, head_count_term
from qlib.modulated._sampler.totals import totals

pytestmark = pytest.mark.filterwarnings("ignore::qlib.QlibWarning")
QUICK = {"draws": 150, "chains": 2, "seed": 1}
HOURS = "08:00-16:00"
SHAPE = np.r_[np.zeros(8), 0.4, 1.2, 1.8, 1.2, 0.6, 1.0, 1.4, 0.4, np.zeros(8)]
SURGES = [[-1 / 90, 1 / 90], [1 / 25, -1 / 25]]


def centre(arrival_rate, generator=None, days=8, profile=SHAPE, opens="2025-03-03", seed=1):
    options = {"duration": f"{24 * days}h", "opens": opens, "profile": profile, "seed": seed}
    return modulated.simulate(arrival_rate, 0.5, 0.4, 4, generator, **options)


@pytest.fixture(scope="module")
def log():
    return centre((0.7, 2.1), SURGES)


@pytest.fixture(scope="module")
def fit(log):
    return modulated.fit(log, 2, hours=HOURS, profile=True, **QUICK)


def heights(fit, hour):
    """Draws of the profile ten minutes after this hour on a Monday."""
    return fit["profile"].isel(cell=fit.data["week"][0, 12 * hour + 2].item())


def test_the_profile_and_the_surges_are_both_recovered(log, fit):
    truths = [(fit["arrival_rate[1]"], 0.7), (fit["arrival_rate[2]"], 2.1)]
    truths += [
        (fit["switch_rate[2]"], 1 / 25),
        *((heights(fit, h), SHAPE[h]) for h in range(8, 16)),
    ]
    for draws, truth in truths:
        assert abs(draws.mean() - truth) < 4 * draws.std()
    likeliest = modulated.state_probabilities(fit, log["arrival"], draws=5).idxmax(axis=1)
    assert np.mean(likeliest.to_numpy() == log["state"]) > 0.85
    verdicts = modulated.check(fit).summary()["verdict"]
    assert list(verdicts) == ["allowed for", *["fits"] * 5]


def test_a_centre_without_surges_chooses_one_state_only_with_the_profile():
    steady = centre(1.0, days=6)
    fits = {
        (states, profile): modulated.fit(steady, states, hours=HOURS, profile=profile, **QUICK)
        for states in (1, 2)
        for profile in (False, True)
    }
    evidence = modulated.compare({str(key): fit for key, fit in fits.items()})["log_evidence"]
    assert evidence.idxmax() == "(1, True)"
    assert evidence["(2, False)"] > evidence["(1, False)"] + 10
    for states in (1, 2):
        (note,) = [note for note in fits[states, False].notes if note.code == "time_of_day"]
        assert note.severity == "misfit"
        assert "profile=True" in note
    assert not [note for note in fits[1, True].notes if note.severity == "misfit"]


def test_the_evidence_of_one_state_matches_an_integral_over_its_arrival_rate():
    fit = modulated.fit(centre(0.3, days=4), 1, hours=HOURS, profile=True, seed=1)
    events, cell = events_of(fit.data), cells_of(fit.data)
    arrivals, time = np.bincount(cell, events.kind == 0), np.bincount(cell, events.gap)
    counts, exposure = totals(events)
    means = np.array(
        [fit.info["prior"][f"{n}_rate"][1] for n in ("arrival", "service", "abandonment")]
    )
    others = np.log(means) + special.gammaln(1 + counts) - (1 + counts) * np.log(means + exposure)
    rate = np.geomspace(1e-3, 10, 4000)[:, None]
    by_cell = arrivals * np.log(rate) + special.gammaln(1 + arrivals)
    by_cell -= (1 + arrivals) * np.log1p(rate * time)
    curve = by_cell.sum(axis=1) + np.log(means[0]) - means[0] * rate[:, 0]
    area = curve.max() + np.log(integrate.trapezoid(np.exp(curve - curve.max()), rate[:, 0]))
    value, error = modulated.log_evidence(fit)
    assert abs(value - area - others[1:].sum() - head_count_term(events)) < 4 * error < 0.2
    with pytest.raises(QlibError, match="bridge"):
        modulated.log_evidence(fit, estimator="chib")


def test_predictions_follow_the_time_of_day(fit):
    busy, whole = (
        modulated.predict(fit, np.inf, at=at, draws=300) for at in ("2025-04-07 10:10", None)
    )
    loads = (busy["state_share"] * fit["arrival_rate"].mean(["chain", "draw"]) / 0.5).sum("state")
    assert whole["mean_occupancy"].mean().item() == pytest.approx(loads.mean().item(), rel=0.1)
    ratio = (busy["mean_occupancy"] / whole["mean_occupancy"]).to_numpy()
    np.testing.assert_allclose(ratio, heights(fit, 10).to_numpy().ravel(), rtol=0.03)
    week, first = fit.data["week"].to_numpy().ravel(), fit["profile"][0, 0].to_numpy()
    slots = [np.argmax(week == cell) for cell in range(len(first))]
    moments = pd.Timestamp("2025-04-07") + pd.to_timedelta(slots, "min") * 5
    by_cell = [modulated.predict(fit, 4, at=at, draws=1)["p_abandon"].item() for at in moments]
    calls = first * np.bincount(cells_of(fit.data), fit.data["gap"])
    overall = modulated.predict(fit, 4, draws=1)["p_abandon"].item()
    assert overall == pytest.approx(np.average(by_cell, weights=calls), rel=0.03)
    later = modulated.predict_transient(fit, [3000], 4, at="10:10", draws=2).isel(time=0)
    assert abs(later - modulated.predict(fit, 4, at="10:10", draws=2)["occupancy"]).max() < 1e-6
    for at, cause in (("03:00", "never open"), ("noon", "must look like"), (10, "must look like")):
        with pytest.raises(QlibError, match=cause):
            modulated.predict(fit, 4, at=at)


def test_a_saved_fit_gives_the_same_answers(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    again = qlib.load(tmp_path / "fit.nc")
    assert modulated.log_evidence(again) == modulated.log_evidence(fit)
    assert modulated.check(again).findings == modulated.check(fit).findings
    assert modulated.predict(again, 4, draws=2).equals(modulated.predict(fit, 4, draws=2))
    assert again.summary().equals(fit.summary())
    assert modulated.plot_profile(again).axes[0].get_xlabel() == "hour of the day"


def test_weekends_get_their_own_profile_on_the_wall_clock_across_a_change_of_time():
    days = pd.date_range("2025-03-17", periods=21)
    logs = [
        centre(
            0.6,
            None,
            1,
            SHAPE if day.day_of_week < 5 else SHAPE > 0.5,
            day.tz_localize("Europe/London"),
            seed,
        )
        for seed, day in enumerate(days)
        if day != pd.Timestamp("2025-03-30")
    ]
    fit = modulated.fit(pd.concat(logs), 1, hours=HOURS, profile=True, **QUICK)
    week = fit.data["week"].to_numpy()
    assert not set(week[:5, 120]) & set(week[5:, 120])
    for hour in range(8, 16):
        rate = heights(fit, hour) * fit["arrival_rate[1]"]
        assert abs(rate.mean() - 0.6 * SHAPE[hour]) < 4 * rate.std()


def test_auto_fits_a_profile_only_where_the_log_shows_one(log):
    flat, short = centre(0.5, profile=None, days=4), centre(1.0, days=1)
    plain = modulated.simulate(1, 0.5, 0.4, 4, duration=300, seed=1)
    for table, expected in ((log, True), (flat, False), (short, False), (plain, False)):
        assert ("profile" in modulated.fit(table, 1, profile="auto", **QUICK).posterior) == expected
    assert "short_profile" in [n.code for n in modulated.fit(short, 1, profile=True, **QUICK).notes]


def test_the_bank_has_surges_that_are_not_the_time_of_day(public_data):
    bank = qlib.read_log(public_data / "bank" / "january.txt")
    bank = bank[bank["arrival"].between("1999-01-17", "1999-01-29")]
    times = pd.date_range("1999-01-17", "1999-01-29", freq="10min")
    explained = {}
    for profile in (False, True):
        fit = modulated.fit(bank, 2, profile=profile, draws=20, chains=1, seed=1)
        busy = modulated.state_probabilities(fit, times, draws=3)[2].dropna()
        explained[profile] = busy.groupby(busy.index.hour).transform("mean").var() / busy.var()
        assert ("time_of_day" in [note.code for note in fit.notes]) != profile
    assert explained[True] < explained[False] / 3
