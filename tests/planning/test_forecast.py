import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import qlib
from qlib import planning
from qlib.planning._forecast.first_release import MEMORY_DAYS, future_levels
from tests.planning.centres import DAYS, HOURS, PROFILE, centre, counts_of, quick_fit


@pytest.fixture(scope="module")
def log():
    return planning.simulate(centre(day_spread=0.1), 6, seed=1)


@pytest.fixture(scope="module")
def fit(log):
    return planning.fit(log, seed=1)


def near(draws, truth):
    return abs(float(draws.mean()) - truth) < 4 * float(draws.std())


def test_default_fit_converges_on_the_truth(fit):
    assert fit.converged
    assert fit.info["grid"] == {"opens": 9 * 3600, "step": 1800, "intervals": 8}
    assert near(fit["service_rate"], 1 / 3)
    assert near(fit["abandonment_rate"], 1 / 5)
    rate = fit["arrival_rate"].sel(weekday="Tue") * fit["day_level"].mean("day")
    assert all(near(rate[..., t], calls / 30) for t, calls in enumerate(PROFILE))


def test_states_explain_surges_and_not_lunchtime():
    means = np.tile(4 * PROFILE, (15, 1))
    means[:, 4] /= 2
    means[[3, 9], 1:3] *= 1.8
    states = quick_fit(counts_of(centre(calls=means))).latent["state_probability"]
    surge = states.sel(state="surge").to_numpy()
    assert np.argwhere(surge > 0.5).tolist() == [[3, 1], [3, 2], [9, 1], [9, 2]]
    assert states.sel(state="lull").max() < 0.5


def test_day_levels_appear_only_if_the_data_ask():
    def scatter(day_spread):
        fit = quick_fit(counts_of(centre(calls=10 * PROFILE, day_spread=day_spread)))
        return float(np.log(fit["day_level"]).std("day").mean())

    assert scatter(0.0) < 0.04 < 0.12 < scatter(0.2)


def test_a_first_release_fits_levels_follow_the_conditional_normal():
    past, dates, count = DAYS[:6], DAYS[[7, 12]], 40_000
    seen, sizes = np.array([0.3, 0.1, 0.2, -0.1, 0.0, 0.25]), {"drift": 0.2, "swell": 0.1}
    sample = {name: np.full(count, size) for name, size in (sizes | {"day_spread": 0.05}).items()}
    sample["day_level"] = np.tile(np.exp(seen), (count, 1))
    drawn = np.log(future_levels(sample, past, dates, np.random.default_rng(1)))
    numbers = (past.append(dates) - past[0]).days.to_numpy()
    apart = np.abs(np.subtract.outer(numbers, numbers))
    joint = sum(size**2 * np.exp(-apart / MEMORY_DAYS[part]) for part, size in sizes.items())
    joint += 0.05**2 * np.eye(8)
    gain = joint[6:, :6] @ np.linalg.inv(joint[:6, :6])
    white = np.linalg.solve(
        np.linalg.cholesky(joint[6:, 6:] - gain @ joint[:6, 6:]), (drawn - gain @ seen).T
    )
    assert np.abs(white.mean(axis=1)).max() < 4 / np.sqrt(count)
    assert np.abs(np.cov(white) - np.eye(2)).max() < 4 * np.sqrt(2 / count)


def test_surges_take_their_share_and_last_an_hour():
    surging = centre(DAYS[:1], 1, surge=2, surge_share=0.2, draws=20_000)["expected"].to_numpy() > 1
    assert np.abs(surging.mean(axis=0) - 0.2).max() < 4 * np.sqrt(0.16 / 20_000)
    stays = surging[:, 1:][surging[:, :-1]]
    assert abs(stays.mean() - np.exp(-0.5)) < 4 * stats.sem(stays)


def test_ranges_hold_on_simulated_centres():
    """The rank of a new count among its forecast draws is uniform on average."""
    inside = []
    for seed in range(16):
        truth = centre(day_spread=0.15, interval_spread=0.1, surge=1.5, seed=seed)
        fit = quick_fit(counts_of(truth)[:80], seed=seed)
        draws = planning.forecast(fit, DAYS[10:], seed=seed)["arrivals"].to_numpy()
        seen = truth["arrivals"].to_numpy()[0, 80:]
        ranks = (draws < seen).mean(axis=0) + (draws == seen).mean(axis=0) / 2
        inside.append(np.mean(abs(ranks - 0.5) < 0.45))
    assert abs(np.mean(inside) - 0.9) < 4 * stats.sem(inside)


def test_forecast_of_a_log_has_the_promised_form(log, fit):
    ahead = planning.forecast(log, ["2030-01-29", "2030-01-28"], HOURS, "30min", 1)
    assert ahead["arrivals"].dims == ("draw", "time")
    assert ahead["arrivals"].dtype.kind == "i"
    assert list(ahead.get_index("time")[[0, 1, 8]].strftime("%d %H:%M")) == [
        "28 09:00",
        "28 09:30",
        "29 09:00",
    ]
    xr.testing.assert_equal(ahead, planning.forecast(fit, ahead.get_index("time").date, seed=1))


def test_weekdays_without_calls_are_closed_unless_listed(fit):
    ahead = planning.forecast(fit, 3, seed=1)
    assert (ahead["arrivals"].groupby("day").sum().mean("draw") > 0).values.tolist() == [0, 0, 1]
    assert "Saturdays, Sundays" in ahead.attrs["notes"][-1]
    listed = planning.forecast(fit, ["2030-01-26"], seed=1)
    assert near(listed["arrivals"].sum("time"), PROFILE.sum())
    assert "average day" in listed.attrs["notes"][-1]


def test_saved_fit_gives_the_same_plan(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    plans = [
        planning.staff(planning.forecast(source, 3, seed=1), runs=100, seed=1)
        for source in (fit, qlib.load(tmp_path / "fit.nc"))
    ]
    pd.testing.assert_frame_equal(*plans)


def test_one_seed_gives_one_fit_on_any_executor(log):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        elsewhere = quick_fit(log, draws=20, executor=pool)
    xr.testing.assert_equal(elsewhere.posterior, quick_fit(log, draws=20).posterior)


def test_counts_give_the_same_arrivals_as_their_calls(log):
    counts = log.groupby(log["arrival"].dt.floor("15min")).size().reset_index(name="count")
    from_counts = quick_fit(counts.assign(handling_time=pd.Timedelta("200s")), hours=HOURS)
    xr.testing.assert_equal(from_counts["arrival_rate"], quick_fit(log)["arrival_rate"])
    assert near(from_counts["service_rate"], 60 / 200)
    assert "wait for ever" in from_counts.notes[0]


def test_the_unit_only_rescales_the_rates(log):
    minutes, hours = (quick_fit(log, draws=20, unit=unit) for unit in ("min", "h"))
    assert np.allclose(60 * minutes["arrival_rate"], hours["arrival_rate"])
    xr.testing.assert_allclose(*(planning.forecast(f, 3, seed=1) for f in (minutes, hours)))


def test_zoned_times_are_planned_on_the_local_clock(log):
    zoned = log.assign(
        **{n: log[n].dt.tz_localize("Asia/Tokyo") for n in ("arrival", "start", "end")}
    )
    xr.testing.assert_equal(*(quick_fit(source, draws=20).data for source in (log, zoned)))


def test_empty_intervals_are_quiet_and_not_closed():
    counts = counts_of(centre(calls=0.7))
    for file in (counts, counts[counts["count"] > 0]):
        fit = quick_fit(file, hours=HOURS)
        assert (fit.data["calls"] == 0).mean() > 0.3
        assert (fit.data["exposure"] == 1).all()
        assert near(planning.forecast(fit, DAYS[-1:], seed=1)["expected"].mean("time"), 0.7)


def test_a_missing_row_among_large_counts_is_not_a_zero():
    fit = quick_fit(counts_of(centre()).drop(index=11), draws=20)
    assert np.argwhere(fit.data["exposure"].to_numpy() == 0).tolist() == [[1, 3]]


def test_short_fridays_holidays_and_a_cut_last_day():
    means = np.tile(PROFILE, (15, 1))
    means[4::5, 5:] = 0
    means[12] /= 5
    means[13, 3:] = 0
    fit = quick_fit(counts_of(centre(DAYS[:14], means[:14])))
    assert "Wed 23 Jan 2030" in " ".join(fit.notes)
    ahead = planning.forecast(fit, ["2030-01-25", "2030-01-31"], seed=1)["expected"]
    assert (ahead.mean("draw") > 0).values.tolist() == [True] * 5 + [False] * 3 + [True] * 8
    assert near(ahead[:, 8:].sum("time"), PROFILE.sum())


def test_stray_calls_do_not_open_the_weekend():
    days = pd.date_range("2030-01-07", periods=14)
    means = np.outer(np.where(days.day_of_week < 5, 2, 0.004), PROFILE)
    ahead = planning.forecast(quick_fit(counts_of(centre(days, means)), draws=20), 7, seed=1)
    assert (ahead["expected"][0].groupby("day").sum() > 0).values.tolist() == [1] * 5 + [0] * 2


def test_one_busy_night_does_not_inflate_the_peak():
    means = np.tile(np.r_[0.3, 0.3, 0.3, PROFILE[3:]], (15, 1))
    means[6, :3] = 15
    ahead = planning.forecast(quick_fit(counts_of(centre(calls=means)), hours=HOURS), 3, seed=1)
    monday = ahead["expected"][:, -8:]
    assert monday[:, 3].quantile(0.99) < 2.5 * PROFILE[3]
    assert near(monday[:, 0], means[:, 0].mean())


def test_hours_may_cross_midnight():
    nights = planning.scenario(PROFILE, DAYS, "22:00-02:00", handling_time="3min", draws=1, seed=1)
    fit = quick_fit(counts_of(nights), hours="22:00-02:00", draws=20)
    assert np.array_equal(fit.data["calls"].values.ravel(), nights["arrivals"][0])
    assert planning.forecast(fit, 3).get_index("time")[-1] == pd.Timestamp("2030-01-29 01:30")


def test_a_single_day_says_how_little_it_shows(log):
    fit = quick_fit(log[log["arrival"] < DAYS[1]])
    assert "mostly from the prior" in fit.notes[0]
    totals = planning.forecast(fit, 7, seed=1)["expected"].groupby("day").sum()
    assert (totals.std("draw") / totals.median("draw")).to_series().between(0.1, 1).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda log, fit: planning.forecast(fit, 0), "days must be"),
        (lambda log, fit: planning.forecast(fit, ["soon"]), "list of dates"),
        (lambda log, fit: planning.forecast(fit, []), "list of dates"),
        (lambda log, fit: planning.forecast(fit, 1, interval="1h"), "fit again"),
        (lambda log, fit: planning.forecast(fit, 1000, draws=10**6), "limit"),
        (lambda log, fit: planning.forecast(log, 1, ("14:00", "15:00")), "Nobody arrives"),
        (lambda log, fit: planning.forecast(log, 1, HOURS, "50min"), "divide the hours"),
        (lambda log, fit: planning.fit(log, interval=30), "with its unit"),
        (lambda log, fit: planning.fit(log, states=4), "1, 2"),
        (lambda log, fit: planning.fit(counts_of(centre()), interval="10min"), "every 30 minutes"),
        (lambda log, fit: planning.fit(pd.DataFrame({"arrival": [1, 2], "end": [3, 4]})), "plain"),
        (lambda log, fit: centre(calls=[1, 2]), "one for each of the 8"),
        (lambda log, fit: centre(service_law=stats.norm()), "positive"),
        (
            lambda log, fit: planning.staff(planning.forecast(quick_fit(counts_of(centre())), 3)),
            "handling_time",
        ),
    ],
)
def test_bad_requests_name_the_cure(log, fit, make, message):
    with pytest.raises(qlib.QlibError, match=message):
        make(log, fit)
