"""What the slots report decides, and the report itself on each kind of file that it accepts."""

import html
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import qlib
from qlib import QlibError, discrete
from qlib.analyses import slots


def steady():
    return discrete.simulate(0.5, 0.2, 4, "poisson", slots=400, seed=1)


def peaked():
    return discrete.simulate([0.2] * 50 + [1.8] * 50, 0.2, 30, "poisson", slots=20_000, seed=1)


def dated(log):
    times = {name: pd.to_timedelta(10 * log[name], "min") for name in ("arrival", "start", "end")}
    return pd.DataFrame({name: pd.Timestamp("2024-03-04") + times[name] for name in times})


def counts():
    starts = pd.date_range("2024-03-04 08:00", periods=20, freq="30min")
    return pd.DataFrame({"Interval": starts, "Calls": [55, 65] * 10, "AHT (s)": 240})


def text_of(page):
    return html.unescape(re.sub(r"<[^>]+>", "", page.read_text("utf-8")))


def report_on(table, folder, **parameters):
    table.to_csv(folder / "queue.csv", index=False)
    page = qlib.report("slots", folder / "queue.csv", parameters, output=folder / "out")
    return text_of(page)


def test_the_example_is_fitted_near_its_truth():
    analysis = slots.analyse(slots.example(1))
    for name, value in slots.example_truth(analysis.fit).items():
        assert abs(analysis.fit[name].mean() - value) < 4.5 * analysis.fit[name].std()
    assert (analysis.period, analysis.slots_per_period) == ("hour", 2)
    lengths = [analysis.duration(count) for count in (0.01, 1, 5.88, 144)]
    assert lengths == ["18 seconds", "30 minutes", "2.94 hours", "3 days"]
    assert analysis.fit.trusted and not analysis.staffing.replayed
    assert slots.example_truth(discrete.fit(slots.example(1), "45min", seed=1)) == {}


def test_the_options_surround_the_choice_and_hold_the_servers_given():
    staffing = slots.analyse(dated(steady()), servers=12, within="25min").staffing
    best, chances = staffing.decision.servers, staffing.options["probability"]
    assert staffing.within == 2 and len(staffing.current.wait) == 3
    assert list(chances.index) == [*range(best - 2, best + 3), 12]
    assert chances[best - 1] < 0.9 <= chances[best]
    assert staffing.prediction.servers == 12 and staffing.cheapest is None


def test_servers_that_cannot_keep_up_are_not_the_ones_pictured():
    analysis = slots.analyse(steady(), servers=1, server_cost=1, delay_cost=1)
    staffing = analysis.staffing
    assert staffing.current.p_stable == 0
    assert staffing.prediction.servers == staffing.decision.servers
    assert {"unstable", "longest_delay"} <= {note.code for note in analysis.notes}
    with pytest.raises(QlibError, match="both server_cost and delay_cost"):
        slots.analyse(steady(), server_cost=1)


def test_peaks_are_replayed_and_need_more_servers():
    staffing = slots.analyse(peaked()).staffing
    needed = staffing.needed_at_peaks
    assert needed > staffing.decision.servers

    def on_time(servers):
        """From the true rates, and not from the fit or its replay."""
        log = discrete.simulate(
            [0.2] * 50 + [1.8] * 50, 0.2, servers, "poisson", slots=200_000, seed=2
        )
        return (log["start"] - log["arrival"] <= 1).mean()

    assert on_time(needed - 1) < 0.8 <= on_time(needed)
    assert staffing.options.loc[needed, "replayed_share"] >= 0.8


def test_no_number_is_named_if_the_peaks_overflow_the_capacity():
    staffing = slots.analyse(peaked(), capacity=7).staffing
    assert staffing.replayed and staffing.needed_at_peaks is None
    assert staffing.options.index.max() == 7


def test_the_figure_of_arrivals_is_in_local_time_across_a_change_of_the_clocks():
    starts = pd.date_range("2024-03-29", "2024-04-03", freq="1h", tz="Europe/London")
    log = pd.DataFrame({"arrival": starts, "count": np.where(starts.hour == 9, 50, 5)})
    figure = slots.analyse(log).plot_arrivals()
    record, by_hour = figure.axes
    assert by_hour.get_title() == "Busiest from 09:00"
    assert max(bar.get_height() for bar in by_hour.patches) == 50
    assert pd.DatetimeIndex(record.lines[0].get_xdata()).equals(starts.tz_localize(None))
    plt.close(figure)


def test_report_on_a_log_with_dates(tmp_path):
    log = dated(steady())
    page = report_on(log, tmp_path, servers=4, share=0.9, server_cost=1, delay_cost=1)
    fit = discrete.fit(log, servers=4, seed=1)
    needed = discrete.servers_for_target(fit, within=1, service_level=0.9).servers
    assert f"{len(log)} arrivals" in page and "With your 4 servers" in page
    assert f"it takes {needed} servers to be at least 90% sure that 90% of customers" in page
    written = {path.name.partition(".")[2] for path in (tmp_path / "out").iterdir()}
    assert written == {"html", "ipynb", "nc", "servers.csv", "costs.csv"}


def test_report_on_stays_in_plain_numbers(tmp_path):
    log = peaked().query("arrival < 600")[["arrival", "end"]]
    page = report_on(log, tmp_path)
    assert f"per time unit, judging by {len(log)} arrivals" in page
    assert "Stays include waiting" in page and "on time in replay" in page


def test_report_on_counts_per_interval(tmp_path):
    page = report_on(counts(), tmp_path)
    assert "1,200 arrivals" in page and "servers busy" in page
    assert "overdispersed" not in page


def test_report_on_counts_without_handling_times(tmp_path):
    page = report_on(counts().drop(columns="AHT (s)"), tmp_path)
    assert "1,200 arrivals" in page and "do not say how long a service takes" in page


def test_report_on_bare_arrivals_with_a_handling_time_given(tmp_path):
    log = dated(steady())[["arrival"]]
    page = report_on(log, tmp_path, mean_service="50min")
    assert f"{len(log)} arrivals" in page and "a service takes 50 minutes" in page


def test_report_on_an_emergency_department(public_data, tmp_path):
    page = text_of(qlib.report("slots", public_data / "emergency" / "april.csv", output=tmp_path))
    assert "Stays include waiting" in page
    assert "overdispersed" in page and "2.49 times its mean" in page
