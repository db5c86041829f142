"""What this model shares with the others: its names, priors, notes, checks and predictions."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qlib
from qlib import QlibError, QlibWarning, discrete
from qlib.priors import Beta, Gamma, Uniform

HISTORY = discrete.from_counts([2, 1, 3, 0, 2] * 12, [2, 9, 4, 1, 10] * 20)
COUNTS = pd.DataFrame({"arrival": 30 * np.arange(40), "count": [55, 65] * 20})


def codes(result):
    return {note.code: note.severity for note in result.notes}


def test_the_released_spellings_give_the_same_results():
    released = discrete.IndependentPrior(arrival=(2, 3), service=(4, 5))
    today = discrete.Prior(arrival_rate=Gamma(2, 3), service_prob=Beta(4, 5))
    assert (released.arrival, released.service) == ((2, 3), (4, 5))
    assert dataclasses.replace(released, service=(1, 2)).service_prob == Beta(1, 2)
    old, new = (discrete.fit(HISTORY, prior=prior, seed=1) for prior in (released, today))
    assert old.posterior.equals(new.posterior) and old.info == new.info
    assert discrete.check(old, replicates=1100).table.equals(discrete.check(new, draws=1100).table)
    assert discrete.servers_for_target(old, within=1, share=0.6, draws=20).table.equals(
        discrete.servers_for_target(new, within=1, service_level=0.6, draws=20).table
    )
    old, new = (discrete.fit(COUNTS, seed=1, **{n: 5}) for n in ("mean_service", "handling_time"))
    assert old.posterior.equals(new.posterior)
    assert discrete.from_log(COUNTS, mean_service=5).slot == new.info["slot"] == 1


def test_a_prior_takes_scipy_laws():
    prior = discrete.Prior(arrival_rate=stats.gamma(2, scale=0.25), service_prob=stats.beta(4, 5))
    found = discrete.fit(HISTORY, prior=prior, seed=1).info["posterior"]
    assert found == {"arrival": [2 + 96, 4 + 60], "service": [4 + 100, 5 + 420]}


def test_a_prior_of_the_wrong_family_is_refused():
    single = discrete.from_times([2, 3], [1])
    with pytest.raises(QlibError, match=r"Poisson arrivals, must be qlib\.priors\.Gamma"):
        discrete.fit(HISTORY, prior=discrete.Prior(arrival_rate=Beta(1, 1)))
    with pytest.raises(QlibError, match=r"Bernoulli arrivals, must be qlib\.priors\.Beta"):
        discrete.fit(single, prior=discrete.Prior(arrival_rate=Gamma(1, 1)))
    for law in (Uniform(1, 2), stats.lognorm(1), 3):
        with pytest.raises(QlibError, match=r"must be qlib\.priors\.Gamma"):
            discrete.Prior(arrival_rate=law)
    with pytest.raises(QlibError, match=r"must be qlib\.priors\.Beta"):
        discrete.Prior(service_prob=Gamma(1, 1))


def test_notes_have_codes_and_keep_them_when_saved(tmp_path):
    log = discrete.simulate([1] * 100 + [4] * 100, 0.5, 5, "poisson", slots=600, capacity=9, seed=1)
    with pytest.warns(QlibWarning, match="coarse") as caught:
        fit = discrete.fit(log, slot=2, servers=4, seed=1)
    assert caught[0].filename == __file__
    expected = {"bursts": "misfit", "slot_length": "info"}
    expected |= dict.fromkeys(["abandonment", "coarse_slot", "unstable"], "caution")
    assert expected.items() <= codes(fit).items() and "unclassified" not in codes(fit)
    fit.save(tmp_path / "fit.nc")
    assert codes(qlib.load(tmp_path / "fit.nc")) == codes(fit)
    assert fit.converged and not fit.trusted
    assert codes(discrete.predict(fit, 1)) == {"unstable": "caution"}
    cheapest = discrete.cheapest_servers(fit, server_cost=1, delay_cost=5, draws=20)
    assert codes(cheapest)["longest_delay"] == "info"


@pytest.mark.parametrize(
    ("counts", "services", "verdicts"),
    [
        ([1, 2], [3], ["not tested", "not tested"]),
        ([2, 1, 3, 0, 2] * 12, [1, 1, 2, 3, 5, 12] * 10, ["fits", "fits"]),
        ([0, 9] * 30, [6] * 100, ["misfit", "misfit"]),
    ],
)
def test_the_check_has_a_finding_for_arrivals_and_for_services(counts, services, verdicts):
    checks = discrete.check(discrete.fit(discrete.from_counts(counts, services), seed=1))
    assert isinstance(checks, qlib.Checks)
    assert checks.summary()["verdict"].tolist() == verdicts
    assert list(checks.table) == ["observed", "lower", "upper", "p_value"]
    assert checks.overdispersed == ("misfit" in verdicts)
    assert list(codes(checks)) == (["bursts", "service_shape"] if checks.overdispersed else [])


@pytest.mark.parametrize("capacity", [None, 15])
def test_a_prediction_gives_each_draws_figures_at_the_demand_asked_for(capacity):
    fit = discrete.fit(HISTORY, servers=13, capacity=capacity, seed=1)
    usual, busier = (discrete.predict(fit, demand=demand, draws=8) for demand in (1, 1.1))
    assert busier["mean_wait"].dims == ("draw",)
    for draw, row in usual.by_draw.iterrows():
        rate, prob = 1.1 * row["arrival_rate"], row["service_prob"]
        state = discrete.steady_state(rate, prob, 13, "poisson", capacity=capacity)
        busy = state.occupancy @ np.minimum(np.arange(len(state.occupancy)), 13)
        found = [busier[name][draw] for name in ("mean_wait", "mean_stay", "p_wait", "utilisation")]
        assert np.allclose(found, [state.mean_wait, state.mean_delay, state.p_wait, busy / 13])


def test_a_demand_too_great_to_serve_or_to_model():
    fit = discrete.fit(HISTORY, servers=9, prior=discrete.OrderedPrior(strength=9), seed=1)
    swamped = discrete.predict(fit, demand=5, draws=8)
    assert (swamped["utilisation"] == 1).all() and np.isinf(swamped["mean_stay"]).all()
    # The prior rules out instability only at the demand that was seen.
    slightly_more = discrete.predict(fit, demand=1.0001, draws=8)
    assert slightly_more.unstable == 0 and slightly_more.mean_wait == np.inf
    with pytest.raises(QlibError, match="Did you mean 'mean_wait'"):
        swamped["mean_wiat"]
    with pytest.raises(QlibError, match="demand must be a positive"):
        discrete.predict(fit, demand=0)
    with pytest.raises(QlibError, match="at most one customer a slot"):
        discrete.predict(discrete.fit(discrete.from_times([2] * 50, [1] * 50), seed=1), 3, demand=3)
