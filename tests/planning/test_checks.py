import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qlib
from qlib import planning
from qlib.planning._checks.replay import overall
from qlib.planning._checks.residuals import gap_residuals
from qlib.planning._data import laws
from qlib.planning._data.grid import Grid
from tests.planning.centres import DAYS, HOURS, PROFILE, centre, counts_of, quick_fit

TIMES = ["arrival", "start", "end"]


@pytest.fixture(scope="module")
def log():
    return planning.simulate(centre(), 5, seed=1)


@pytest.fixture(scope="module")
def fit(log):
    return quick_fit(log)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def verdicts(log):
    return planning.check(quick_fit(log, hours=HOURS), seed=1).table


def test_a_textbook_centre_passes_every_check(log, fit):
    checks = planning.check(fit, seed=1)
    assert set(checks.table["verdict"]) == {"fits"}
    assert len(checks.plot().axes) == 6


def test_other_laws_are_found_and_used():
    shapes = {"service_law": stats.lognorm(0.3), "patience_law": stats.weibull_min(3)}
    log = planning.simulate(centre(patience="4min", **shapes), 4, seed=1)
    fit = quick_fit(log)
    table = planning.check(fit, target=planning.Target(abandonment=0.02), seed=1).table
    assert table["verdict"][["handling times", "patience"]].tolist() == ["allowed for"] * 2
    assert "matters" in table["meaning"]["patience"]
    ahead = planning.forecast(fit, 3, seed=1)
    patience = np.median(ahead["patience_law"]) * float(ahead["patience"].mean())
    law, quits = shapes["patience_law"], (log["outcome"] == "abandoned").sum()
    assert abs(law.cdf(patience / 240 * law.mean()) - 0.5) < 4 * 0.5 / np.sqrt(quits)
    spread, served = shapes["service_law"].std() / shapes["service_law"].mean(), len(log) - quits
    assert abs(ahead["service_law"].std() / spread - 1) < 4 / np.sqrt(served)


def test_tests_of_shape_seldom_cry_wolf_on_rounded_stamps():
    rng, alarms = np.random.default_rng(1), []
    for _ in range(200):
        service, patience, offered = (rng.exponential(mean, 2000) for mean in (30, 60, 40))
        service, wait = (
            np.floor(t + rng.random(2000)) for t in (service, np.minimum(patience, offered))
        )
        seen = laws.Durations(service, np.ones(2000, int), wait, patience < offered, 1.0)
        alarms.append(
            [not laws.service_is_exponential(seen), not laws.patience_is_exponential(seen)]
        )
    assert np.sum(alarms, axis=0).max() <= stats.binom.isf(1e-4, 200, 0.01)


def test_rounded_stamps_are_not_taken_for_bunching(log):
    rounded = qlib.read_log(log.assign(**{name: log[name].dt.floor("min") for name in TIMES}))

    def p_value():
        residuals = gap_residuals(rounded, Grid.of(HOURS, "30min"), np.random.default_rng(1))
        return stats.kstest(residuals, "expon").pvalue

    assert p_value() > 1e-3
    rounded.attrs["resolution"] = 0.0
    assert p_value() < 1e-10


def test_bunched_calls_are_caught(log):
    echo = log.assign(**{name: log[name] + pd.Timedelta("1s") for name in TIMES})
    assert "bunches" in verdicts(pd.concat([log, echo]))["meaning"]["gaps between calls"]


def test_replay_catches_waits_that_are_no_queue():
    log = planning.simulate(centre(), 30, seed=1)
    greeting = log.assign(**{name: log[name] + pd.Timedelta("5s") for name in ("start", "end")})
    assert verdicts(greeting)["verdict"]["replay"] == "caution"
    assert verdicts(log)["verdict"]["replay"] == "not tested"


def test_counts_cannot_be_checked_call_by_call():
    assert verdicts(counts_of(centre()))["verdict"].tolist() == ["fits"] + ["not tested"] * 4
    with pytest.raises(qlib.QlibError, match="answered"):
        planning.effective_agents(counts_of(centre()))


def test_effective_agents_recover_a_busy_schedule():
    agents = np.array([2, 4, 5, 6, 5, 4, 6, 3])
    found = planning.effective_agents(
        planning.simulate(centre(calls=1.2 * PROFILE), agents, seed=1)
    )
    assert np.median(found.to_numpy().reshape(15, 8), axis=0).round().tolist() == agents.tolist()


@pytest.mark.parametrize("redraw", [False, True])
def test_replay_is_unbiased_with_the_true_agents(redraw):
    days = pd.bdate_range("2030-01-07", periods=60)
    log = planning.simulate(centre(days), 5, seed=2)
    fit = quick_fit(log, draws=20, states=1)
    table = planning.replay(fit, agents=5, redraw_service=redraw, runs=20, seed=1)
    for name in ("abandonment", "mean_wait_seconds"):
        errors = table[f"replayed_{name}"] - table[f"observed_{name}"]
        assert abs(errors.mean()) < 4 * errors.sem()


def test_replay_fails_with_the_wrong_agents(log, fit):
    assert (overall(planning.replay(fit, agents=7, seed=1))["ratio"] < 0.5).all()


def test_backtest_never_sees_the_later_days(log):
    doubled = counts_of(centre(calls=np.outer([1] * 10 + [2] * 5, PROFILE)))
    result = planning.backtest(doubled, seed=1)
    assert result.fit.data.sizes["day"] == 10
    assert result.scores["coverage"].max() < 0.2
    calls, low, high = (result.intervals[name] for name in ("calls", "lower", "upper"))
    score = high - low + 20 * (low - calls).clip(lower=0) + 20 * (calls - high).clip(lower=0)
    assert result.scores["interval_score"]["qlib"] == pytest.approx(score.mean())
    assert "never saw" in result.plot().axes[0].get_title()
    with pytest.raises(qlib.QlibError, match="longer log"):
        planning.backtest(log[log["arrival"] < DAYS[2]])


def test_figures_show_the_plan_and_the_profile(fit):
    plan = planning.staff(planning.forecast(fit, DAYS[:2], seed=1), shrinkage=0.3, runs=50, seed=1)
    steps = {patch.get_label(): patch for patch in planning.plot_plan(plan).axes[1].patches}
    assert steps["our plan"].get_data().values.tolist() == plan["agents"].tolist()
    assert len(planning.plot_profile(fit).axes[0].lines) == 5


def test_a_month_with_days_of_a_few_hours_settles(public_data):
    assert planning.fit(public_data / "bank" / "january.txt", seed=1).trusted


def test_bank_backtest(public_data):
    log = qlib.read_log(public_data / "bank" / "january.txt")
    log = log[(log["type"] != "IN") & ~log["arrival"].dt.day_of_week.isin([4, 5])]
    result = planning.backtest(log, 7, hours=("07:00", "24:00"), seed=1)
    ours, rival = result.scores.loc["qlib"], result.scores.loc["negative binomial"]
    assert result.fit.converged
    assert 0.85 <= ours["coverage"] <= 0.96
    assert ours["interval_score"] < rival["interval_score"]
    assert result.replay["ratio"].between(0.75, 1.25).all()
