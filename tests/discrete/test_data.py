import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import qlib
from qlib import QlibError, QlibWarning, discrete

NINE = pd.Timestamp("2024-03-04 09:00")


def dated(**columns):
    return pd.DataFrame(
        {name: NINE + pd.to_timedelta(minutes, unit="min") for name, minutes in columns.items()}
    )


def intervals(counts, handling=None):
    table = dated(arrival=30 * np.arange(len(counts))).assign(count=counts)
    return (
        table if handling is None else table.assign(handling_time=pd.to_timedelta(handling, "min"))
    )


def posterior(data, **options):
    return discrete.fit(data, seed=1, **options).info["posterior"]


@given(st.integers(0, 10**6), st.integers(1, 3), st.sampled_from(["late", "early"]))
def test_the_designs_agree_on_one_history(seed, servers, timing):
    log = discrete.simulate(0.3, 0.4, servers, slots=80, timing=timing, seed=seed)
    arrival, start, end = (log[name].to_numpy(int) for name in ("arrival", "start", "end"))
    slots = end.max() + 1
    came, left = np.bincount(arrival, minlength=slots), np.bincount(end, minlength=slots)
    service = end - start + (timing == "early")
    geometric = discrete.from_times(np.diff(arrival, prepend=-1), service)
    others = [
        discrete.from_sequences(came, left, servers=servers, timing=timing),
        discrete.from_counts(came, service),
        discrete.from_log(log, timing=timing, windows=[(0, slots)]),
    ]
    # Only the geometric design cannot record the quiet slots after the last arrival.
    quiet = (slots - 1 - arrival[-1]) * np.log(1 - 0.25)
    expected = discrete.log_likelihood(geometric, 0.25, 0.5) + quiet
    for history in others:
        found = discrete.log_likelihood(history, 0.25, 0.5, arrivals="bernoulli")
        assert found == pytest.approx(expected)


def test_geometric_and_bernoulli_designs_give_the_same_draws():
    times = discrete.from_times([1, 2, 4], [3, 2])
    sequences = discrete.from_sequences([1, 0, 1, 0, 0, 0, 1], [0, 0, 0, 1, 0, 1, 0])
    first, second = (discrete.fit(data, servers=1, seed=4) for data in (times, sequences))
    assert first.info["posterior"] == {"arrival": [4, 5], "service": [3, 4]}
    assert first.posterior.equals(second.posterior)


def test_batch_likelihood_is_poisson_times_geometric():
    rates = np.array([0.5, 2.0])
    found = discrete.log_likelihood(discrete.from_counts([3, 0, 1], [2, 5]), rates, 0.3)
    arrivals = stats.poisson.logpmf([[3], [0], [1]], rates).sum(axis=0)
    assert found == pytest.approx(arrivals + stats.geom.logpmf([2, 5], 0.3).sum())


def test_a_log_is_cut_on_the_clock():
    log = dated(arrival=[5, 29, 30, 100], start=[5, 40, 59, 100], end=[25, 95, 61, 400])
    history = discrete.from_log(log, "30min")
    assert history.counts.tolist() == [2, 1, 0, 1]
    assert history.service_times.tolist() == [0, 2, 1, 10]
    assert discrete.from_log(log, "30min", rounding="up").service_times.tolist() == [1, 2, 1, 10]
    assert discrete.from_log(log, 0.5, unit="h").counts.tolist() == [2, 1, 0, 1]


def test_differencing_keeps_the_mean_and_rounding_up_adds_half_a_slot():
    rng = np.random.default_rng(1)
    arrival, length = rng.exponential(1, 20_000).cumsum(), rng.exponential(6, 20_000)
    log = pd.DataFrame({"arrival": arrival, "start": arrival, "end": arrival + length})
    for rounding, added in (("difference", 0), ("up", 0.514)):
        gaps = discrete.from_log(log, 1, rounding=rounding).service_times - length
        assert abs(gaps.mean() - added) < 4.5 * stats.sem(gaps)


def test_decimal_stamps_on_a_boundary_fall_in_the_slot_that_they_open():
    times = np.round(np.arange(1, 200) * 0.1, 1)
    history = discrete.from_log(pd.DataFrame({"arrival": times, "end": times + 0.3}), 0.1)
    assert set(history.counts) == {1} and set(history.service_times) == {3}


def test_closed_hours_are_not_quiet_slots():
    minutes = np.concatenate([day * 1440 + np.arange(0, 120, 2) for day in range(3)])
    log = dated(arrival=minutes, start=minutes, end=minutes + 1)
    assert discrete.from_log(log, "10min").counts.tolist() == [5] * 36
    first_hour = discrete.from_log(log, "10min", hours="09:00-10:00")
    assert (first_hour.slots, first_hour.completions) == (18, 90)
    assert "90 customer(s) are not counted" in " ".join(first_hour.notes)


def test_unfinished_services_count_as_busy_and_those_who_gave_up_are_noted():
    log = pd.DataFrame(
        {
            "arrival": [0, 1, 2, 3],
            "start": [0, 4, None, None],
            "end": [9, None, 5, None],
            "outcome": ["served", "unfinished", "abandoned", "unfinished"],
        }
    )
    history = discrete.from_log(log, 1)
    assert (history.customers, history.completions, history.busy_slots) == (4, 1, 14)
    assert "left unserved" in history.notes[0] and "1 unfinished" in history.notes[-1]


@pytest.mark.parametrize(("minutes", "message"), [(40, "waits are rough\\."), (2, "overstated")])
def test_a_coarse_slot_is_warned_of(minutes, message):
    arrival = 7.0 * np.arange(60)
    with pytest.warns(QlibWarning, match=message):
        discrete.fit(dated(arrival=arrival, start=arrival, end=arrival + minutes), "30min", seed=1)


def test_several_arrivals_in_a_bernoulli_slot_name_the_cure():
    for data in (discrete.from_times([2, 0, 3]), discrete.from_counts([0, 2, 1])):
        with pytest.raises(QlibError, match=r'several arrivals.*arrivals="poisson".*shorter slot'):
            discrete.fit(data, arrivals="bernoulli")


def test_counts_per_interval_take_any_slot_that_fits():
    table = intervals([12, 18, 9, 21], [5, 5, 5, 5])
    assert posterior(table) == {"arrival": [61, 120.001], "service": [61, 241]}
    assert discrete.from_log(table, "1h").counts.tolist() == [30, 30]
    assert "fill no whole slot" in discrete.from_log(table, "90min").notes[0]
    assert discrete.from_log(table, "30min", hours="09:30-10:30").counts.tolist() == [18, 9]
    assert "1 gap(s)" in discrete.from_log(table.drop(2)).notes[0]
    binomial = (
        stats.binom.logpmf(table["count"], 30, 0.4).sum() + 60 * np.log(0.2) + 240 * np.log(0.8)
    )
    assert discrete.log_likelihood(table, 0.4, 0.2, arrivals="bernoulli") == pytest.approx(binomial)
    with pytest.raises(QlibError, match="must divide"):
        discrete.from_log(table, "7min")


def test_counts_alone_give_the_arrival_rate_and_say_what_more_is_needed():
    table = intervals([12, 18, 9, 21])
    alone = discrete.fit(table, servers=3, seed=1)
    assert list(alone.posterior) == ["arrival_rate"]
    with pytest.raises(QlibError, match="handling_time"):
        discrete.predict(alone)
    known = discrete.fit(table, servers=3, handling_time="5min", seed=1)
    assert known.info["slot"] == 1 and (known["service_prob"] == 0.2).all()


def test_emergency_department(public_data):
    fit = discrete.fit(qlib.read_log(public_data / "emergency" / "april.csv"), seed=1)
    means = fit.summary()["mean"]
    assert (fit.info["slot"], fit.data.sizes["period"]) == (30, 1440)
    assert means["arrival_rate"] == pytest.approx(6.2458, abs=0.005)
    assert 0.5 / means["service_prob"] == pytest.approx(3.0, abs=0.05)
    assert discrete.check(fit).table["observed"].iloc[0] == pytest.approx(2.49, abs=0.005)
    assert "Stays include waiting" in fit.notes[0] and "overdispersed" in " ".join(fit.notes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: discrete.from_counts([]), "at least one slot"),
        (lambda: discrete.from_counts([1, -1]), "position 1"),
        (lambda: discrete.from_counts([1, np.nan]), "position 1"),
        (lambda: discrete.from_counts(["a"]), "whole numbers"),
        (lambda: discrete.from_times([1.5]), "from_log"),
        (lambda: discrete.from_times([0, 1]), "add 1"),
        (lambda: discrete.from_times([10**10]), "limit"),
        (lambda: discrete.from_times([1], [0]), "at least 1"),
        (lambda: discrete.from_sequences([1, 0], [1, 0]), 'timing="early"'),
        (lambda: discrete.from_sequences([1, 0], [0]), "every slot"),
        (
            lambda: discrete.from_log(dated(arrival=[0, 10**6], end=[9, 10**6 + 9]), "1ms"),
            "slot length",
        ),
        (lambda: discrete.from_log(dated(end=[1, 2, 5])), "qlib.mg1"),
        (lambda: discrete.fit([1, 2, 3]), "from_counts"),
        (lambda: discrete.fit(discrete.from_counts([1]), "30min"), "in slots already"),
        (lambda: discrete.log_likelihood(discrete.from_times([1]), 1.5, 0.5), "between 0 and 1"),
    ],
)
def test_bad_data_are_refused_with_a_cure(call, message):
    with pytest.raises(QlibError, match=message):
        call()


def test_a_service_unfinished_at_closing_does_not_run_on_through_later_days():
    rows = [(1, 1, 3), (8, 8, np.nan), (101, 101, 104), (105, 105, 109)]
    log = pd.DataFrame(rows, columns=["arrival", "start", "end"])
    history = discrete.from_log(log, 1, windows=[(0, 10), (100, 110)])
    assert (history.completions, history.busy_slots) == (3, 2 + 2 + 3 + 4)


def test_the_ticks_of_a_coarse_clock_are_not_closures():
    stamps = pd.date_range("2025-03-03", periods=24, freq="2h").repeat(300)
    history = discrete.from_log(pd.DataFrame({"arrival": stamps}), "1h")
    assert history.slots == 47
    assert any("look bunched" in note for note in history.notes)
