"""Holidays, events, seasons, clock changes, daily totals, and days that have no calls."""

import holidays
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import qlib
from qlib import planning
from qlib._time.calendar import Calendar
from qlib.analyses import calls
from tests.planning.centres import DAYS, HOURS, PROFILE, centre, counts_of, quick_fit

YEARS = pd.date_range("2030-01-01", "2033-07-31")
MAILINGS = YEARS[40::97]
BRIEF = {"draws": 50, "states": 1}


def true_calls(days):
    season = 1 + np.exp(-0.5 * ((days.day_of_year - 100) / 25) ** 2)
    holiday = np.where(Calendar.of("US").marks(days), 0.4, 1)
    growth = 1.1 ** ((days - YEARS[0]).days / 365)
    return np.asarray(500 * season * growth * holiday * np.where(days.isin(MAILINGS), 1.5, 1))


@pytest.fixture(scope="module")
def daily():
    days = YEARS[YEARS < "2033-03-01"]
    log = pd.DataFrame(
        {"arrival": days, "count": np.random.default_rng(1).poisson(true_calls(days))}
    )
    return quick_fit(
        log, holidays="US", events={"mailing": MAILINGS}, handling_time="3min", **BRIEF
    )


def totals(forecast):
    return forecast["expected"].groupby("day").sum()


def test_season_growth_holidays_and_events_are_forecast(daily):
    days = YEARS[YEARS >= "2033-03-01"]
    drawn, truth = totals(planning.forecast(daily, days, seed=1)), true_calls(days)
    assert (abs(drawn.mean("draw") - truth) < 4 * drawn.std("draw")).all()
    assert abs(drawn.sum("day").mean() - truth.sum()) < 4 * drawn.sum("day").std() < truth.sum() / 5


def test_the_parts_say_why_and_multiply_to_the_forecast(daily):
    days = [MAILINGS[-1], pd.Timestamp("2033-07-04")]
    table = planning.parts(daily, days).query("ahead")
    assert table["events"][days[0]] == pytest.approx(1.5, rel=0.05)
    assert table["holidays"][days[1]] == pytest.approx(0.4, rel=0.1)
    medians = totals(planning.forecast(daily, days, seed=1)).median("draw")
    assert np.allclose(table["calls"], medians, rtol=0.02)
    assert "events" in planning.plot_parts(daily, days).axes[0].get_legend_handles_labels()[1]
    plt.close("all")


def test_events_may_be_planned_after_the_fit(daily):
    day = ["2033-03-08"]
    plain, known, new = (
        planning.forecast(daily, day, events=events, seed=1)
        for events in (None, {"mailing": day}, {"strike": day})
    )
    assert totals(known).mean() / totals(plain).mean() == pytest.approx(1.5, rel=0.05)
    assert totals(new).std() > 5 * totals(plain).std()
    assert new.attrs["notes"][-1].code == "unseen_event"


def test_daily_totals_are_staffed_only_with_a_profile(daily):
    with pytest.raises(qlib.QlibError, match="Give a profile"):
        planning.staff(planning.forecast(daily, 1, seed=1))
    whole = totals(planning.forecast(daily, 1, seed=1))
    for profile, first_share in [
        ("09:00-13:00", 1 / 8),
        ({"09:00": 1, "10:00": 3}, 1 / 4),
        (counts_of(centre(calls=1000 * PROFILE)), PROFILE[0] / PROFILE.sum()),
    ]:
        ahead = planning.forecast(daily, 1, profile=profile, seed=1)
        assert np.allclose(totals(ahead), whole)
        assert ahead["expected"][:, 0].mean() / whole.mean() == pytest.approx(first_share, rel=0.02)
    assert planning.staff(ahead, method="steady", seed=1)["agents"].idxmax() == PROFILE.argmax()


def test_a_closed_holiday_is_closed_and_a_short_log_only_widens():
    fit = quick_fit(counts_of(centre(DAYS.drop("2030-01-21"))), holidays="US", **BRIEF)
    drawn = totals(planning.forecast(fit, 120, draws=500, seed=1))
    assert not drawn.sel(day="2030-02-18").any()
    soon, late = (drawn.sel(day=day) for day in ("2030-01-30", "2030-05-22"))
    assert late.std() > 2 * soon.std()
    assert np.allclose(planning.parts(fit, 120)[["season", "month"]], 1)
    listed = planning.forecast(fit, ["2030-02-18", "2031-01-20"], draws=50, seed=1)
    assert totals(listed).any("draw").values.tolist() == [True, False]
    assert "unseen_holiday" in [note.code for note in listed.attrs["notes"]]


def test_missing_closed_and_quiet_days_differ():
    busy = counts_of(centre())
    day = busy["arrival"].dt.normalize()
    busy = busy.assign(count=busy["count"].where(day != DAYS[3], 0))[day != DAYS[7]]
    fit = quick_fit(busy, **BRIEF)
    assert fit.data.sizes["day"] == 13
    assert {"closed_time", "missing_days"} <= {note.code for note in fit.notes}
    rare = centre(pd.bdate_range("2030-01-07", periods=100), calls=1 / 8)
    fit = quick_fit(planning.simulate(rare, 1, seed=1), hours=HOURS, **BRIEF)
    ahead = totals(planning.forecast(fit, 14, seed=1)).mean("draw").sum() / 10
    assert abs(ahead - 1) < 4 / np.sqrt(100)  # without its empty days it would be 1.58


def test_the_clock_skips_an_hour_in_spring_and_repeats_one_in_autumn():
    hours = pd.date_range("2030-10-20", "2030-10-30", freq="h", tz="Europe/London")[:-1]
    fit = quick_fit(pd.DataFrame({"arrival": hours, "count": 400}), hours="00:00-24:00", **BRIEF)
    assert fit.data["exposure"].sel(day="2030-10-27").values.tolist() == [1, 2, *[1] * 22]
    ahead = planning.forecast(fit, ["2031-03-30", "2031-10-26"], seed=1)["expected"]
    ratios = [(ahead[:, at] / ahead[:, at + 1]).median() for at in (1, 25)]
    assert ratios == pytest.approx([0, 2], rel=0.03)


@pytest.mark.parametrize(
    "events",
    [
        {"sale": "2030-01-07 to 2030-01-08"},
        {"2030-01-07": "sale", "2030-01-08": "sale"},
        "sale: 2030-01-07, 2030-01-08",
        pd.DataFrame({"Date": DAYS[:2], "Name": "sale"}),
    ],
)
def test_events_may_be_written_in_many_ways(events):
    assert Calendar.of(None, events).events == {"sale": ["2030-01-07", "2030-01-08"]}


def test_a_calendar_of_the_holidays_package_keeps_added_dates_and_other_years():
    given = holidays.country_holidays("US")
    given.append({"2030-03-05": "Stocktaking"})
    days = pd.DatetimeIndex(["2030-03-05", "2030-03-06", "2032-12-25"])
    assert Calendar.of(given).holidays_on(days).tolist() == ["Stocktaking", "", "Christmas Day"]
    with pytest.raises(qlib.QlibError, match="not those of one country"):
        Calendar.of(holidays.financial_holidays("NYSE"))
    assert Calendar.of(dict(holidays.NYSE(years=[2032]))).marks(pd.DatetimeIndex(["2032-12-24"]))


@pytest.mark.parametrize(
    ("given", "message"),
    [("XX", "No public holidays"), ("GB-XYZ", "WLS"), (["03/04/2030"], "holidays must be")],
)
def test_bad_holidays_name_the_cure(given, message):
    with pytest.raises(qlib.QlibError, match=message):
        Calendar.of(given)


def test_the_report_asks_for_a_profile_and_takes_one():
    log = pd.DataFrame({"arrival": DAYS[:5], "count": [300, 320, 290, 310, 305]})
    options = {"days": ["2030-01-14"], "handling_time": "3min", "holidays": "US"}
    bare = calls.analyse(log, **options)
    assert bare.staffing is None
    assert "Give a profile" in bare.time_of_day.why_no_plan
    planned = calls.analyse(log, profile="09:00-11:00", interval="1h", **options)
    assert (planned.staffing.plan["agents"] > 0).sum() == 2
