import ciw
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import qlib
from qlib import planning
from qlib.planning import Backlog
from qlib.planning._staffing import queue
from qlib.planning._staffing.callers import Stretch
from tests.planning.centres import DAYS, centre


def waits(arrival, service, patience, agents, step):
    """Each caller's wait and whether it ended in an answer, and the kernel's totals."""
    arrival, service, patience = (np.array(x, float) for x in (arrival, service, patience))
    callers = queue.Callers(np.array([0, len(arrival)]), arrival, service, patience, 0 * arrival)
    totals = queue.run_days(callers, np.array([agents]), float(step), 0.0)
    offered = callers.offered - arrival
    return np.minimum(offered, patience), offered <= patience, totals[:, 0]


@pytest.mark.parametrize(
    "agents", [[3] * 8, [1] * 8, [2, 0, 5, 5, 0, 1, 0, 4]], ids=["three", "one", "shifts"]
)
def test_every_caller_fares_as_in_ciw(agents):
    # Ciw brings in a whole new team at a change, so the shifts here are parted by empty ones.
    rng, count, step = np.random.default_rng(1), 600, 40.0
    arrival = np.sort(rng.uniform(0, 8 * step, count))
    service, patience = rng.lognormal(0, 0.8, count), 30 * rng.weibull(0.8, count)

    class Own(ciw.dists.Distribution):
        def __init__(self, values):
            self.values = values

        def sample(self, t=None, ind=None):
            return float(self.values[ind.id_number - 1])

    changes = [t for t in range(1, 8) if agents[t] != agents[t - 1]]
    shifts = [agents[t] for t in [0, *changes]], [*(step * t for t in changes), 1e9]
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Sequential([*np.diff(arrival, prepend=0).tolist(), 1e9])],
        service_distributions=[Own(service)],
        reneging_time_distributions=[Own(patience)],
        number_of_servers=[ciw.Schedule(*shifts) if changes else agents[0]],
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(1e5)
    records = sorted(simulation.get_all_records(), key=lambda record: record.id_number)
    wait, served, totals = waits(arrival, service, patience, agents, step)
    assert 0 < served.sum() < count
    assert served.tolist() == [record.record_type == "service" for record in records]
    assert wait == pytest.approx([record.waiting_time for record in records], abs=1e-9)
    assert totals[queue.WAIT] == pytest.approx(np.bincount((arrival // step).astype(int), wait))


def test_leavers_finish_their_call_and_newcomers_start_at_once():
    # Two agents are busy until 12 and 15. The first goes at 12, so the third caller waits for 15;
    # the fourth is rescued by the newcomer at 20.
    wait, _, _ = waits([1, 2, 11, 16], [11, 13, 30, 1], [np.inf] * 4, [2, 1, 2], 10)
    assert wait.tolist() == [0, 0, 4, 4]


def test_last_shift_clears_its_queue_and_later_callers_are_lost():
    totals = waits([1, 2, 12], [30, 1, 1], [np.inf] * 3, [1, 0], 10)[2]
    assert totals[queue.ABANDONED].tolist() == [0, 1]
    assert totals[queue.WAIT].tolist() == [29, 8]


@given(st.lists(st.integers(0, 6), min_size=1, max_size=6), st.integers(0, 1000))
def test_any_schedule_matches_a_clock_that_ticks(earlier, seed):
    rng, agents, step = np.random.default_rng(seed), [*earlier, 2], 10
    arrival = np.sort(rng.integers(0, step * len(agents), 40))
    service, patience = rng.integers(1, 15, 40), rng.integers(0, 25, 40)
    free, line, starts = [], [], np.full(40, np.nan)
    for now in range(200):
        wanted = agents[min(now // step, len(agents) - 1)]
        free = sorted(free, reverse=True)[:wanted] + [now] * (wanted - len(free))
        line = [
            i for i in [*line, *np.flatnonzero(arrival == now)] if now <= arrival[i] + patience[i]
        ]
        for agent in range(wanted):
            if line and free[agent] <= now:
                caller = line.pop(0)
                starts[caller], free[agent] = now, now + service[caller]
    wait, served, _ = waits(arrival, service, patience, agents, step)
    assert served.tolist() == np.isfinite(starts).tolist()
    assert wait[served].tolist() == (starts - arrival)[served].tolist()


@pytest.mark.parametrize(("calls", "backlog"), [(0.5, None), (40, None), (40, Backlog(60, 4))])
def test_a_record_of_earlier_schedules_changes_no_result(calls, backlog):
    rng = np.random.default_rng(1)
    day = centre(DAYS[:1], calls, patience="40min", draws=30)
    callers = Stretch.of(day, backlog).draw(np.arange(30), rng)
    agents, record = np.full((30, 8), 5), queue.Record.blank((30, 8), room=8)
    for _ in range(200):
        # Mostly small changes, with teams that now and then vanish or leave a long queue.
        agents = np.where(rng.random(agents.shape) < 0.1, rng.integers(9, size=(30, 8)), agents)
        afresh = queue.run_days(callers, agents, 1800.0, 20.0)
        np.testing.assert_array_equal(queue.run_days(callers, agents, 1800.0, 20.0, record), afresh)
    callers.offered[:] = -1
    queue.run_days(callers, agents, 1800.0, 20.0, record)
    assert (callers.offered == -1).all(), "the same schedule was played again"


def test_long_run_matches_erlang_a():
    options = {"handling_time": "2min", "patience": "2min", "draws": 40, "seed": 1}
    days = planning.scenario(150, DAYS, "00:00-24:00", **options)
    table = planning.evaluate(days, 10, seed=1)
    table = table[table["time"].dt.hour > 0]
    by_day = table.groupby(table["time"].dt.date)
    exact = {"abandonment": 0.1251100357, "service_level": 0.6421235659}
    for name, value in (exact | {"mean_wait_seconds": 60 * 0.2502200714}).items():
        means = by_day[name].mean()
        assert abs(means.mean() - value) < 4 * means.sem()


def test_general_service_matches_pollaczek_and_khinchine():
    law = stats.gamma(4)
    options = {"handling_time": "10s", "service_law": law, "draws": 20, "seed": 1}
    table = planning.evaluate(planning.scenario(108, DAYS, **options), 1, by="day", seed=1)
    means, exact = table["mean_wait_seconds"], 10 * 0.6 / 0.4 * (1 + 1 / 4) / 2
    assert abs(means.mean() - exact) < 4 * means.sem()


def test_a_backlog_carries_over():
    day = centre(DAYS[:1], [100, 20, 20, 20, 20, 20, 20, 20], patience=None, draws=300)
    table = planning.evaluate(day, 5, seed=1)
    assert table["mean_wait_seconds_lower"][1] > 50 * table["mean_wait_seconds"][7]


def test_a_fraction_of_an_agent_is_a_mixture():
    day = centre(DAYS[:1], draws=1000)
    low, middle, high = (
        planning.evaluate(day, agents, by="all", seed=1)["abandonment"].item()
        for agents in (4, 4.25, 5)
    )
    error = (low - high) * np.sqrt(0.25 * 0.75 / 1000)
    assert abs(middle - (0.75 * low + 0.25 * high)) < 5 * error


def test_simulated_log_keeps_to_its_schedule():
    days = centre(DAYS[:2])
    log = qlib.read_log(planning.simulate(days, 4, seed=1))
    assert len(log) == days["arrivals"].sum()
    served = log[log["outcome"] == "served"]
    busy = [((served["start"] <= t) & (t < served["end"])).sum() for t in served["start"]]
    assert max(busy) == 4


@pytest.mark.parametrize("agents", [-1, [3, 4], "many", np.nan, pd.Series([3], DAYS[:1])])
def test_bad_schedules_are_refused(agents):
    with pytest.raises(qlib.QlibError, match="agents must be"):
        planning.evaluate(centre(), agents)
