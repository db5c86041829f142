"""Each shared check passes true models and harmless departures, and names real faults."""

import numpy as np
import pytest
from scipy import stats

from qlib._checking import bursts, overlap, replay, service_shape, time_of_day
from qlib._queueing.serving import first_come_first_served

DAY = 1440.0
ADVICE = {"advice": "Use another model."}
OFFICE_HOURS = DAY * np.arange(10)[:, None] + [540.0, 1020.0]


def office_arrivals(rng, count, swing=0.0):
    """Poisson arrivals in office hours, at a rate that is a sine wave of this amplitude."""
    within = rng.random(count)
    kept = rng.random(count) * (1 + swing) < 1 + swing * np.sin(2 * np.pi * within)
    return (rng.choice(OFFICE_HOURS[:, 0], count) + 480 * within)[kept]


def both(arrival, windows=OFFICE_HOURS, **options):
    return [test(arrival, windows, day=DAY, **ADVICE, **options) for test in (bursts, time_of_day)]


def failures(findings):
    return [found.code for found in findings if found.verdict == "misfit"]


@pytest.mark.parametrize(("count", "tick"), [(60, 0.0), (600, 0.0), (6000, 15.0)])
def test_poisson_arrivals_seldom_fail(count, tick):
    rng = np.random.default_rng(1)
    logs = (office_arrivals(rng, count) for _ in range(100))
    failed = [failures(both(log // tick * tick if tick else log, tick=tick)) for log in logs]
    assert sum(map(bool, failed)) <= 5


def test_each_fault_of_arrivals_gets_its_own_name():
    rng = np.random.default_rng(2)
    assert failures(both(office_arrivals(rng, 3000, swing=0.7))) == ["time_of_day"]
    groups = np.repeat(office_arrivals(rng, 300), 4) + rng.random(1200)
    assert failures(both(groups)) == ["bursts"]
    booked = (OFFICE_HOURS[:, :1] + np.arange(5, 480, 10)).ravel() + rng.normal(0, 2, 480)
    assert failures(both(booked)) == ["even_arrivals"]
    assert both(groups)[0].meaning.endswith("understates waits. Use another model.")


def test_closed_hours_are_a_fault_only_if_they_count_as_watched():
    arrival = office_arrivals(np.random.default_rng(3), 1000)
    assert failures(both(arrival)) == []
    assert "time_of_day" in failures(both(arrival, None))


def test_a_huge_log_with_tiny_departures_passes():
    rng = np.random.default_rng(4)
    assert failures(both(office_arrivals(rng, 200_000, swing=0.1))) == []
    lengths = rng.gamma(1.1, 1 / 1.1, 200_000)
    assert service_shape(lengths, stats.expon(), family="exponential", **ADVICE).verdict == "fits"
    replays = rng.exponential(1.05, (20, 50_000))
    assert replay(lengths, replays, what="stay", **ADVICE).verdict == "fits"


@pytest.mark.parametrize("arrival", [[], [np.nan], [3.0] * 50, [1.0, 2.0]])
def test_too_little_is_not_tested(arrival):
    times = np.array(arrival)
    found = [*both(times, None), overlap(times, times, **ADVICE)]
    assert {finding.verdict for finding in found} == {"not tested"}


def test_overlap_counts_the_servers():
    rng = np.random.default_rng(5)
    lengths = rng.exponential(2.0, 500)
    start = first_come_first_served(np.cumsum(rng.exponential(1.0, 500)), lengths, 3, 500)
    found = overlap(start, start + lengths, 1, **ADVICE)
    assert found.verdict == "misfit"
    assert "3 servers" in found.finding
    assert overlap(start, start + lengths, 3, **ADVICE).verdict == "fits"
    rounded = np.floor(start), np.ceil(start + lengths)
    assert overlap(*rounded, 3, tick=1.0, **ADVICE).verdict == "fits"


def test_shape_says_which_way_waits_bend():
    rng = np.random.default_rng(6)

    def tested(lengths, **options):
        law = stats.expon(scale=lengths.mean())
        return service_shape(lengths, law, family="exponential", **ADVICE, **options)

    assert "overstates" in tested(rng.gamma(5, 1, 300)).meaning
    long_tail = rng.exponential(np.where(rng.random(3000) < 0.02, 10, 1))
    assert "understates" in tested(long_tail).meaning
    stamps = np.cumsum(rng.exponential(3, 5000))
    assert tested(np.diff(np.floor(stamps)), tick=1.0).verdict == "fits"
    assert len(failures(tested(rng.exponential(1, 50)) for _ in range(100))) <= 3


def test_replay_allows_for_the_luck_of_a_busy_queue():
    rng = np.random.default_rng(7)

    def waits(load):
        arrival = np.cumsum(rng.exponential(1, 300))
        return first_come_first_served(arrival, rng.exponential(load, 300), 1, 300) - arrival

    def tested(load):
        replays = np.array([waits(0.8) for _ in range(40)])
        return replay(waits(load), replays, what="wait", negligible=0.08, **ADVICE)

    assert len(failures(tested(0.8) for _ in range(100))) <= 5
    assert "overstates waits" in tested(0.3).meaning
