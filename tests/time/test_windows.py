import numpy as np
import pandas as pd
import pytest

from qlib import QlibError
from qlib._time.clock import Clock
from qlib._time.windows import observation_windows


def windows_of(*spans, zone=None, **options):
    """The windows, as text, for a call every minute of each (first, last) span."""
    times = pd.concat([pd.Series(pd.date_range(*span, freq="min", tz=zone)) for span in spans])
    clock = Clock.from_json(Clock.of(times).to_json())
    arrival = clock.numbers(times)
    found = observation_windows(arrival, arrival + 1, clock, **options)
    return list(clock.times(found.bounds.ravel()).strftime("%d %H:%M")), found


def test_night_shifts_cross_midnight_and_a_clock_change():
    nights = [("2025-03-28 22:00", "2025-03-29 05:59"), ("2025-03-29 22:00", "2025-03-30 05:59")]
    text, found = windows_of(*nights, zone="Europe/London", hours="22:00-06:00")
    assert text == ["28 22:00", "29 06:00", "29 22:00", "30 06:00"]
    assert list(np.diff(found.bounds).ravel()) == [480, 420]


def test_an_export_that_stops_at_noon_is_not_followed_by_a_quiet_afternoon():
    days = [("2025-03-03 09:00", "2025-03-03 16:59"), ("2025-03-05 09:00", "2025-03-05 11:59")]
    text, found = windows_of(*days, hours=("09:00", "17:00"))
    assert text == ["03 09:00", "03 17:00", "05 09:00", "05 12:00"]
    assert "1 day(s)" in found.note
    assert "stops well before closing" in found.note


def test_only_long_silences_cut_a_log():
    spans = [("09:00", "10:00"), ("10:45", "12:00"), ("15:00", "16:00")]
    text, found = windows_of(*([f"2025-03-03 {time}" for time in span] for span in spans))
    assert text == ["03 09:00", "03 12:01", "03 15:00", "03 16:01"]
    assert found.inferred


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"hours": "7-24"}, "must look like"),
        ({"hours": 1050}, "must look like"),
        ({"hours": "01:00-02:00"}, "Nobody arrives"),
        ({"windows": [(0, 60)]}, "dates and times"),
        ({"windows": [("2025-03-03", "2025-03-05"), ("2025-03-04", "2025-03-06")]}, "no overlap"),
        ({"windows": [], "hours": "09:00-10:00"}, "not both"),
    ],
)
def test_bad_hours_and_windows_are_named(options, cause):
    with pytest.raises(QlibError, match=cause):
        windows_of(("2025-03-03 09:00", "2025-03-03 10:00"), **options)


def test_a_duration_needs_its_unit():
    clock = Clock.at("2025-01-01", "h")
    assert clock.duration("slot", "30min") == 0.5
    with pytest.raises(QlibError, match="length of time"):
        clock.duration("slot", "30")
