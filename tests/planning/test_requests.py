"""Days, intervals and logs as users write them."""

import pandas as pd
import pytest

import qlib
from qlib import planning
from tests.planning.centres import DAYS, HOURS, centre, quick_fit


@pytest.fixture(scope="module")
def log():
    return planning.simulate(centre(DAYS[:10]), 6, seed=1)


@pytest.fixture(scope="module")
def hourly(log):
    """A fit to times that were cut to the hour, with the second Tuesday missing."""
    arrivals = log["arrival"][log["arrival"].dt.normalize() != DAYS[6]]
    return quick_fit(arrivals.dt.floor("1h").to_frame(), draws=50)


@pytest.mark.parametrize(
    "days",
    [
        "2030-01-21, 2030-01-22",
        ["21 January 2030", "Jan 22, 2030"],
        ["21/01/2030", "01/22/2030"],
        ["20300121", "2030-01-22T09:00+09:00"],
        pd.period_range("2030-01-21", periods=2),
        dict.fromkeys(pd.date_range("2030-01-21", periods=2).date).keys(),
    ],
)
def test_dates_may_be_written_in_many_ways(days):
    found = centre(days)["day"].to_index().unique()
    assert list(found) == list(pd.date_range("2030-01-21", periods=2))


@pytest.mark.parametrize(
    "days", [["12/03/2030", "13/03/2030"], "09:00", "March", "March 2030", "2030", "2030-03", []]
)
def test_dates_are_never_guessed(days):
    with pytest.raises(qlib.QlibError, match="list of dates"):
        centre(days)


def test_coarse_stamps_do_not_empty_every_other_interval(log, hourly):
    assert list(hourly.data["interval"]) == ["09:00", "10:00", "11:00", "12:00"]
    for step in ("1h", "20min"):
        with pytest.raises(qlib.QlibError, match="rounded to"):
            planning.forecast(log["arrival"].dt.floor(step).to_frame(), 1, HOURS, "30min")


def test_a_fit_refuses_another_interval_even_if_it_is_the_default(hourly):
    assert planning.forecast(hourly, 1, draws=10).sizes["time"] == 4
    with pytest.raises(qlib.QlibError, match="intervals of 60 minutes"):
        planning.forecast(hourly, 1, interval="30min")


def test_silent_days_are_reported_but_weekends_are_not(hourly):
    assert any(note.startswith("1 day(s) with no calls") for note in hourly.notes)
