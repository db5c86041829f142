"""Updates and rolling backtests, and what is known of calls that were only partly timed."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import qlib
from qlib import planning
from qlib.planning._checks import rolling
from qlib.planning._data.times import Times
from tests.planning.centres import DAYS, PROFILE, centre, counts_of, quick_fit

TODAY = DAYS[12]
TEN = TODAY + pd.Timedelta("10h30min")


@pytest.fixture(scope="module")
def counts():
    return counts_of(centre(calls=10 * PROFILE, day_spread=0.05))


@pytest.fixture(scope="module")
def fit(counts):
    return quick_fit(counts[counts["arrival"] < TODAY], handling_time="3min")


def total(fit, day, since=None):
    drawn = planning.forecast(fit, [day], seed=1)["expected"]
    return drawn.sel(time=slice(since, None)).sum("time")


def test_an_update_agrees_with_a_new_fit(counts, fit):
    updated, refitted = planning.update(fit, counts), quick_fit(counts)
    xr.testing.assert_equal(updated.data["calls"], refitted.data["calls"])
    ours, theirs = (total(source, "2030-01-28") for source in (updated, refitted))
    assert abs(ours.mean() - theirs.mean()) < theirs.std() / 2
    rate = (
        updated["arrival_rate"].sel(weekday="Fri").sum("interval") * updated["day_level"][..., -1]
    )
    assert abs(30 * rate.mean() - counts["count"][-8:].sum()) < 4 * 30 * rate.std()


def test_updates_learn_no_season_from_a_short_log(fit):
    days = pd.bdate_range(TODAY, periods=8)
    falling = np.outer(0.97 ** np.arange(len(days)), 10 * PROFILE)
    updated = planning.update(fit, counts_of(centre(days, falling)))
    assert np.allclose(planning.parts(updated, 60)[["season", "month"]], 1)


@pytest.mark.parametrize("kind", ["counts", "calls"])
def test_pieces_repeats_and_saving_change_nothing(counts, fit, kind, tmp_path):
    log = counts if kind == "counts" else planning.simulate(centre(), 6, seed=1)
    fit = fit if kind == "counts" else quick_fit(log[log["arrival"] < TODAY], draws=20)
    planning.update(fit, log[log["arrival"] < TEN]).save(tmp_path / "fit.nc")
    pieces = planning.update(qlib.load(tmp_path / "fit.nc"), log[log["arrival"] >= TEN])
    at_once = planning.update(fit, log)
    xr.testing.assert_allclose(pieces.data, at_once.data)
    xr.testing.assert_allclose(pieces.latent, at_once.latent)
    assert planning.update(at_once, log).notes[-1].code == "nothing_new"


def test_a_busy_morning_raises_the_afternoon_and_its_plan(counts, fit):
    morning = counts[(counts["arrival"] > TODAY) & (counts["arrival"] < TEN)]
    busy = planning.update(fit, morning.assign(count=(14 * PROFILE[:3]).astype(int)))
    assert 1.25 < total(busy, TODAY, TEN).mean() / total(fit, TODAY, TEN).mean() < 1.45
    today = planning.forecast(busy, 0, seed=1)
    assert today.attrs["now"] == TEN.isoformat()
    assert (today["arrivals"][:, today["observed"]] == 14 * PROFILE[:3]).all()
    plans = [
        planning.staff(ahead.sel(time=slice(TEN, None)), method="steady", seed=1)["agents"]
        for ahead in (today, planning.forecast(fit, [TODAY], seed=1))
    ]
    assert (plans[0] > plans[1]).all()


@pytest.mark.parametrize("factor", [0.3, 2.0])
def test_updates_follow_a_lasting_change_of_level(fit, factor):
    days = pd.bdate_range(TODAY, periods=7)
    later = counts_of(centre(days[:-1], 10 * factor * PROFILE))
    for day in days[:-1]:
        fit = planning.update(fit, later[later["arrival"].dt.normalize() == day])
    assert total(fit, days[-1]).median() == pytest.approx(10 * factor * PROFILE.sum(), rel=0.2)


def test_the_pinball_loss_of_a_sure_forecast_is_half_its_error():
    assert rolling.pinball(np.array([7.0]), np.full((19, 1), 3.0)) == pytest.approx([2])


def test_a_rolling_backtest_sees_only_the_past(counts):
    changed = counts.assign(count=counts["count"] * np.where(counts["arrival"] > DAYS[-1], 3, 1))
    first, second = (planning.backtest(log, 3, states=1, seed=1) for log in (counts, changed))
    assert first.origins["forecast"].equals(second.origins["forecast"])
    assert first.origins.groupby("horizon")["day"].nunique().tolist() == [3, 2, 1]
    row = first.origins.query("forecaster == 'same weekday' and scale == 'day'").iloc[0]
    assert row["forecast"] == counts["count"].to_numpy().reshape(15, 8)[[2, 7]].sum() / 2
    assert not first.notes


def test_losing_to_the_plain_rival_is_a_misfit():
    """Counts with no randomness at all, as from a schedule, which a Poisson model cannot match."""
    fixed = counts_of(centre()).assign(count=np.tile(PROFILE, 15).astype(int))
    with pytest.warns(qlib.QlibWarning, match="same weekday"):
        result = planning.backtest(fixed, 4, states=1, seed=1)
    assert [(note.code, note.severity) for note in result.notes] == [("plain_rival", "misfit")]
    assert not result.fit.trusted


def test_a_fit_finds_bunched_calls_by_itself():
    log = planning.simulate(centre(), 6, seed=1)
    echo = log.assign(
        **{name: log[name] + pd.Timedelta("1s") for name in ("arrival", "start", "end")}
    )
    notes = quick_fit(pd.concat([log, echo]), draws=20).notes
    assert ("bursts", "misfit") in [(note.code, note.severity) for note in notes]


def test_untimed_hang_ups_and_answers_still_count():
    log = planning.simulate(centre(), 4, seed=1)
    cut = log.assign(end=log["end"].where(np.arange(len(log)) % 2 == 0))
    whole, partly = (Times(source, None, None) for source in (log, cut))
    for name, (rate, worth) in whole.known.items():
        assert abs(partly.known[name][0] / rate - 1) < 4 / np.sqrt(worth)
    assert partly.notes[0].code == "untimed_hang_ups"
    assert planning.effective_agents(cut).median() >= 4 * 0.9


def test_counts_of_several_queues_are_pooled_and_weigh_only_answered_calls(counts):
    queues = [
        counts.assign(
            queue=name, handling_time=pd.Timedelta(time), abandoned=lost * counts["count"] // 2
        )
        for name, time, lost in [("sales", "100s", 0), ("help", "400s", 1)]
    ]
    fit = quick_fit(pd.concat(queues, ignore_index=True), draws=20)
    assert fit.data["calls"].sum() == 2 * counts["count"].sum()
    assert 60 / fit["service_rate"].mean() == pytest.approx(200, rel=0.01)
    assert {"queues_pooled", "no_patience"} <= {note.code for note in fit.notes}


def test_a_morning_with_no_calls_yet_does_not_lose_the_day(counts, fit):
    today = counts[counts["arrival"].dt.normalize() == TODAY]
    early = planning.update(fit, today[:1].assign(count=0))
    assert planning.update(early, today[1:]).data["calls"][-1].sum() == today["count"][1:].sum()
