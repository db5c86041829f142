import ciw
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from qlib import modulated
from tests.modulated.reference import GENERATOR, RATES


def outcomes(wait, answered):
    return [
        wait.mean(),
        np.mean(wait > 0),
        1 - answered.mean(),
        np.mean(answered & (wait <= 1 / 3)),
    ]


def of_log(log, after):
    done = log[(log["arrival"] > after) & (log["outcome"] != "unfinished")]
    return outcomes(
        done["start"].fillna(done["end"]) - done["arrival"], done["outcome"] == "served"
    )


def of_ciw(seed):
    ciw.seed(seed)
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(5)],
        service_distributions=[ciw.dists.Exponential(0.5)],
        reneging_time_distributions=[ciw.dists.Exponential(0.8)],
        number_of_servers=[10],
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(250)
    done = pd.DataFrame(simulation.get_all_records()).query("arrival_date > 20")
    return outcomes(done["waiting_time"], done["record_type"] == "service")


def test_one_state_agrees_with_ciw():
    ours = [
        of_log(modulated.simulate(5, 0.5, 0.8, 10, duration=250, seed=s), 20) for s in range(100)
    ]
    theirs = [of_ciw(seed) for seed in range(25)]
    assert np.abs(stats.ttest_ind(ours, theirs).statistic).max() < 4


def test_two_states_agree_with_the_steady_state():
    runs = [
        of_log(modulated.simulate(*RATES, 8, GENERATOR, duration=40_000, seed=seed), 300)
        for seed in range(30)
    ]
    exact = modulated.steady_state(*RATES, 8, GENERATOR)
    expected = [exact.mean_wait, exact.p_wait, exact.p_abandon, exact.service_level(1 / 3)]
    assert (np.abs(np.mean(runs, axis=0) - expected) < 4 * stats.sem(runs)).all()


def test_callers_are_answered_in_turn_and_a_full_queue_turns_them_away():
    logs = [modulated.simulate(4, 1, 0.2, 2, duration=2000, capacity=5, seed=s) for s in range(20)]
    assert logs[0]["start"].dropna().is_monotonic_increasing
    shares = [log.attrs["turned_away"] / (len(log) + log.attrs["turned_away"]) for log in logs]
    expected = modulated.steady_state(4, 1, 0.2, 2, capacity=5).p_blocked
    assert np.mean(shares) == pytest.approx(expected, abs=4 * stats.sem(shares))
