import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qlib
from qlib import QlibError, planning, station
from qlib.station._rhythm import day_factors, day_spread
from tests.station.helper import SERVICE, quick, stays

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not mixed")

OPENS = pd.Timestamp("2030-01-01")


def dated(log, unit="h"):
    return log.apply(lambda times: OPENS + pd.to_timedelta(times, unit=unit))


def flat(rate, first, days=2, hours="00:00-24:00"):
    dates = pd.date_range(first, periods=days)
    return planning.scenario(rate, dates, hours, "1h", handling_time="1h", draws=400, seed=1)


def agrees(draws, value):
    return abs(draws.mean() - value) < 4 * draws.std() / np.sqrt(draws.size)


def test_predictions_agree_with_erlangs_formula():
    log = station.simulate(1.5, stats.expon(), 3, 30_000, seed=1)
    fit = quick(log, 3, "exponential")
    # With two servers and an offered load of 1.2, 45% wait, for 0.5625 on average.
    future = station.predict(fit, servers=2, demand=0.8, draws=40, seed=1)
    for name, exact in {"p_wait": 0.45, "mean_wait": 0.5625, "load": 0.6}.items():
        assert abs(future[name].mean() - exact) < 4 * future[name].std() + 0.01
    assert not station.predict(fit, servers=1, draws=2)["stable"].any()
    assert (station.predict(fit, servers="infinite", draws=2)["mean_wait"] == 0).all()


@pytest.mark.parametrize("first", ["2030-01-30", "2031-06-01"])
def test_unlimited_servers_hold_a_poisson_number_from_the_first_hour(first):
    """Stays last days, and the log lists only those who had left by its end."""
    log = dated(stays("infinite", 1400, rate=50), "D")
    fit = quick(log[log["end"] < "2030-01-28"], "infinite", unit="h")
    present = station.occupancy(fit, flat(2, first), seed=1)
    assert present.dims == ("draw", "time") and present.shape == (400, 48)
    mean = 2 * float(fit["service_mean"].mean())
    for hour in (0, 47):
        assert agrees(present[:, hour], mean) and agrees((present[:, hour] - mean) ** 2, mean + 1)


def test_those_still_there_stay_on_for_the_rest_of_their_service():
    log = dated(stays("infinite", 1000, rate=50), "D")
    now = pd.Timestamp("2030-01-15")
    log = log[log["arrival"] < now]
    log["end"] = log["end"].where(log["end"] < now)
    fit = quick(log, "infinite", "gamma", unit="day")
    present = station.occupancy(fit, flat(0, now), seed=1)
    elapsed = (now - log["arrival"][log["end"].isna()]) / pd.Timedelta("1D")
    assert abs(present[:, 0].mean() - len(elapsed)) < 1.5
    expected = np.sum(SERVICE.sf(elapsed + 0.5) / SERVICE.sf(elapsed))
    assert abs(present[:, 12].mean() - expected) < present[:, 12].std()


def test_few_servers_hold_a_queue_as_well():
    log = station.simulate(1, stats.expon(), 2, 5000, seed=1)[["arrival", "end"]]
    fit = quick(dated(log), 2, "exponential", unit="h")
    load = float(fit["service_mean"].mean()) / 2
    present = station.occupancy(fit, flat(1, "2032-01-01"), seed=1)
    assert agrees(present.mean("time"), 2 * load / (1 - load**2))


def test_slow_days_are_found_where_there_are_some_and_not_invented():
    rng = np.random.default_rng(1)
    day, service = rng.integers(100, size=20_000), SERVICE.rvs(20_000, random_state=rng)
    assert day_spread(day, service) < 0.03
    found = day_spread(day, service * day_factors(day, 0.2, rng))
    assert found == pytest.approx(0.2, abs=4 * 0.2 / np.sqrt(200))


def test_a_ward_that_discharges_at_noon_is_fullest_just_before():
    log = stays("infinite", 3000, rate=48)
    log = dated(log.assign(end=np.ceil(log["end"] - 0.5) + 0.5), "D")
    present = station.occupancy(quick(log, "infinite"), flat(2, "2031-01-01"), seed=1)
    # Arrivals come at 2 an hour, so the number rises by 44 from 13:00 to 11:00.
    assert (present[:, 11] - present[:, 13]).mean() == pytest.approx(44, rel=0.15)


def test_a_forecast_that_omits_the_night_or_has_no_unit_warns():
    log = stays("infinite", 300, rate=2)
    with pytest.warns(qlib.QlibWarning, match="passes over"):
        days = flat(2, "2030-02-01", 7, "09:00-17:00")
        assert "passes over" in station.occupancy(quick(dated(log)), days, draws=2).attrs["notes"]
    with pytest.warns(qlib.QlibWarning, match="plain numbers"):
        station.occupancy(quick(log), flat(2, "2030-02-01"), draws=2)
    with pytest.raises(QlibError, match=r"planning\.forecast"):
        station.occupancy(quick(log), log)
