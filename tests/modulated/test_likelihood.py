import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qlib import QlibError, modulated
from tests.modulated import reference
from tests.modulated.reference import GENERATOR, RATES


@given(st.integers(0, 10**6), st.integers(1, 4))
def test_forward_pass_matches_a_loop_over_expm_with_callers_censored_at_every_edge(seed, states):
    *rates, generator = reference.random_model(np.random.default_rng(seed), states)
    rates[0] += 1
    log = modulated.simulate(*rates, 2, generator, duration=30, seed=seed)
    windows = [(3, 14), (17.5, 30)]
    ours = modulated.log_likelihood(log, *rates, generator=generator, windows=windows)
    assert ours == pytest.approx(
        reference.log_likelihood(log, *rates, generator, windows), abs=1e-9
    )


def test_a_gap_long_enough_to_underflow_is_rescaled():
    log = pd.DataFrame({"arrival": [1.0], "start": [1.0], "end": [2.0], "outcome": ["served"]})

    def at(closes):
        return modulated.log_likelihood(log, *RATES, generator=GENERATOR, windows=[(0, closes)])

    decay = np.linalg.eigvals(GENERATOR - np.diag(RATES[0])).max()
    assert at(1e6 + 100) - at(100) == pytest.approx(1e6 * decay, rel=1e-11)


def test_a_server_count_stands_in_for_answer_times():
    log = modulated.simulate(*RATES, 8, GENERATOR, duration=300, seed=1)
    blind = log.assign(start=np.nan)
    with pytest.raises(QlibError, match="servers="):
        modulated.log_likelihood(blind, *RATES, generator=GENERATOR)
    with pytest.raises(QlibError, match="fewer servers"):
        modulated.log_likelihood(blind, *RATES, 40, GENERATOR)
    assert modulated.log_likelihood(blind, *RATES, 8, GENERATOR) == pytest.approx(
        modulated.log_likelihood(log, *RATES, generator=GENERATOR), abs=1e-8
    )


def test_ties_and_visits_of_no_length_keep_their_totals():
    log = modulated.simulate(2, 1, 1, 2, duration=400, seed=2).dropna(subset="end").round(0)
    served, waits = log["outcome"] == "served", log["start"].fillna(log["end"]) - log["arrival"]

    def at(*rates):
        return modulated.log_likelihood(log, *rates, windows=[(0, 401)])

    counts = np.array([len(log), served.sum(), (~served).sum()])
    exposure = np.array([401, (log["end"] - log["start"]).sum(), waits.sum()])
    rates = np.array([2.5, 0.7, 1.3])
    expected = counts @ np.log(rates) - exposure @ (rates - 1)
    assert at(*rates) - at(1, 1, 1) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"arrival_rate": -1}, "arrival_rate"),
        ({"service_rate": 0}, "service_rate"),
        ({"abandonment_rate": np.nan}, "abandonment_rate"),
        ({"arrival_rate": (1, 2, 3)}, "each of 2 states"),
        ({"generator": None}, "need a `generator`"),
        ({"generator": [[0, 1], [1, 0]]}, "sum to zero"),
        ({"generator": [[0, 0], [1, -1]]}, "cannot reach"),
        ({"servers": 2.5}, "whole number"),
        ({"servers": 10**9}, "limit"),
        ({"capacity": 3}, "at least servers"),
    ],
)
def test_bad_parameters_are_named(change, cause):
    good = dict(zip(("arrival_rate", "service_rate", "abandonment_rate"), RATES, strict=True))
    with pytest.raises(QlibError, match=cause):
        modulated.steady_state(**good | {"servers": 8, "generator": GENERATOR} | change)
