"""Logs as they are exported: rounded, cut off by arrival time, and with ends missing."""

import numpy as np
import pandas as pd
import pytest

from qlib import QlibError, discrete, modulated
from qlib.modulated._events import events_of
from qlib.modulated._sampler.totals import totals

pytestmark = pytest.mark.filterwarnings("ignore::qlib.QlibWarning")
TIMES = ["arrival", "start", "end"]
QUICK = {"draws": 200, "chains": 2, "seed": 1, "progress": False}


def export(rates, servers, minutes, opens="2025-03-03 09:00", seed=1):
    """Those who came within so many minutes, each followed to the end."""
    log = modulated.simulate(*rates, servers, duration=5 * minutes, opens=opens, seed=seed)
    return log[log["arrival"] < pd.Timestamp(opens) + pd.Timedelta(minutes=minutes)].copy()


def to_the_minute(log):
    return log.assign(**{name: log[name].dt.floor("min") for name in TIMES})


def within_error(draws, truth):
    return abs(draws.mean() - truth) < 4 * draws.std()


@pytest.mark.parametrize("saved", [pd.DataFrame.copy, to_the_minute])
def test_neither_the_last_calls_nor_rounding_invent_a_state(saved):
    table = modulated.compare(saved(export((3, 0.25, 0.4), 12, 400)), [1, 2], **QUICK)
    assert table.loc[2, "log_evidence"] < table.loc[1, "log_evidence"] + 3


def test_spreading_ties_keeps_the_counts_and_the_total_times():
    log = to_the_minute(export((3, 0.25, 0.4), 12, 100))
    fit = modulated.fit(log, 1, windows=[("2025-03-03", "2025-03-04")], **QUICK)
    events = events_of(fit.data)
    counts, exposure = totals(events)
    lengths = (log["end"] - log["start"], log["start"].fillna(log["end"]) - log["arrival"])
    assert list(counts) == [len(log), *log["outcome"].value_counts()[["served", "abandoned"]]]
    assert exposure[1:] == pytest.approx([part.sum().total_seconds() / 60 for part in lengths])
    assert (events.gap > 0).all()


@pytest.mark.parametrize("hours", [None, "00:00-24:00"])
def test_long_stays_after_the_last_arrival_are_not_quiet_time(hours):
    fit = modulated.fit(export((0.5, 1 / 300, 0), np.inf, 1440), 1, hours=hours, **QUICK)
    assert within_error(fit["arrival_rate"], 0.5)
    assert within_error(fit["service_rate"], 1 / 300)


def test_a_small_clinic_is_closed_at_night():
    days = pd.date_range("2025-03-03 09:00", periods=200)
    log = pd.concat([export((0.03, 0.05, 0), 2, 480, day, seed) for seed, day in enumerate(days)])
    rate = len(log) / (480 * len(days))
    assert within_error(modulated.fit(log, 1, **QUICK)["arrival_rate"], rate)
    assert within_error(discrete.fit(log, "1min", **QUICK)["arrival_rate"], rate)


def test_a_few_abandonments_beside_a_free_server_are_allowed_but_not_many():
    log = to_the_minute(export((3, 0.25, 0.4), 12, 400)).drop(columns="start")
    fit = modulated.fit(log, 1, servers=12, **QUICK)
    assert within_error(fit["abandonment_rate"], 0.4)
    assert any("nobody was waiting" in note for note in fit.notes)
    with pytest.raises(QlibError, match="fewer servers"):
        modulated.fit(log, 1, servers=18, **QUICK)


def test_patients_still_in_a_ward_stay_past_midnight():
    log = modulated.simulate(
        1, 1 / 48, 0, np.inf, duration=240, opens="2025-03-03", unit="h", seed=1
    )
    fit = modulated.fit(log, 1, hours="00:00-24:00", unit="h", **QUICK)
    stays = log["end"].fillna(pd.Timestamp("2025-03-13")) - log["start"]
    assert totals(events_of(fit.data))[1][1] == pytest.approx(stays.sum() / pd.Timedelta(hours=1))


def test_a_call_answered_after_closing_does_not_last_through_the_next_day():
    rows = [(1, 1, 2), (9, 11, np.nan), (21, 21, 23)]
    fit = modulated.fit(pd.DataFrame(rows, columns=TIMES), 1, windows=[(0, 10), (20, 30)], **QUICK)
    assert list(totals(events_of(fit.data))[1]) == [20, 3, 1]


def test_ends_that_were_not_recorded_are_pointed_out():
    log = export((3, 0.25, 0.4), 12, 400)
    log.loc[[20, 50], ["end", "outcome"]] = [pd.NaT, "unfinished"]
    assert any("2 visit(s) have no end" in note for note in modulated.fit(log, 1, **QUICK).notes)


@pytest.mark.parametrize("servers", [None, 10])
def test_hang_ups_after_an_unknown_wait_still_give_the_patience(servers):
    log = export((3, 0.25, 0.4), 10, 1500)
    hung_up = log["outcome"] == "abandoned"
    log.loc[hung_up, "end"] = pd.NaT
    table = log if servers is None else log.assign(start=pd.NaT)
    fit = modulated.fit(table, 1, servers=servers, windows=[("2025-03-03", "2025-03-05")], **QUICK)
    counts, _ = totals(events_of(fit.data))
    assert list(counts) == [len(log), (~hung_up).sum(), hung_up.sum()]
    assert within_error(fit["abandonment_rate"], 0.4)
    assert within_error(fit["service_rate"], 0.25)
    assert "unknown_waits" in [note.code for note in fit.notes]
    assert modulated.check(fit).summary().loc["patience", "verdict"] == "not tested"


def test_answered_calls_with_no_end_count_as_arrivals_and_waits_but_not_as_service():
    log = export((3, 0.25, 0.4), 12, 200)
    waits = (log["start"].fillna(log["end"]) - log["arrival"]).sum()
    log.loc[(log["outcome"] == "served") & (log.index % 3 == 0), "end"] = pd.NaT
    fit = modulated.fit(log, 1, windows=[("2025-03-03", "2025-03-04")], **QUICK)
    counts, exposure = totals(events_of(fit.data))
    services = (log["end"] - log["start"]).dropna()
    assert list(counts[:2]) == [len(log), len(services)]
    assert exposure[1:] == pytest.approx(
        [t / pd.Timedelta("1min") for t in (services.sum(), waits)]
    )
    assert "unknown_services" in [note.code for note in fit.notes]
