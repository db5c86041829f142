"""What the network shares with the other models: priors, notes, `check`, `compare`, `predict`."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qlib
from qlib import QlibError, QlibWarning, network
from qlib.network import Network, Prior
from qlib.priors import Gamma, Uniform
from tests.network.checks import assert_mean

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not mixed")

QUICK = {"draws": 300, "chains": 2, "seed": 1}
# Three services in 6 units of busy time; two arrivals, after the first, in 10.
LOG = pd.DataFrame({"arrival": [0, 1, 9], "end": [2, 5, 10]})


def desk(station=None, **settings):
    return Network({1: station or {}}, entry=1, routes={1: "exit"}, **settings)


def test_the_released_spellings_give_the_same_results():
    net, rates = desk(), {"arrival_rate": 1.0, "service_rate": 2.0}
    log = network.simulate(net, **rates, customers=40, seed=1).tasks
    assert network.simulate(net, **rates, tasks=40, seed=1).tasks.equals(log)
    fit = network.fit(log=log, network=net, **QUICK)
    assert network.fit(tasks=log, network=net, **QUICK).posterior.equals(fit.posterior)
    today = network.predict(fit, demand=0.5, customers=200, draws=3, seed=1)
    assert network.predict(fit, arrivals=0.5, tasks=200, draws=3, seed=1).equals(today)
    released = network.log_likelihood(tasks=log, network=net, service_rate=2)
    assert released == network.log_likelihood(log, net, service_rate=2)
    released = network.StateGraph(tasks=log, network=net).sizes()
    assert released.equals(network.StateGraph(log, net).sizes())


@pytest.mark.parametrize("law", [Gamma(2, 4), stats.gamma(2, scale=0.25)])
def test_a_gamma_law_is_the_table_of_its_shape_and_rate(law, tmp_path):
    def described(prior):
        shared = {"service_rate": {1: "speed"}, "parameters": {"speed": prior}}
        return desk(arrival_rate=prior, **shared)

    described(law).save(tmp_path / "desk.toml")
    assert network.read_network(tmp_path / "desk.toml") == described({"shape": 2, "rate": 4})


def test_a_prior_gives_the_conjugate_posterior_and_evidence_after_saving(tmp_path):
    prior = Prior(service_rate=Gamma(2, 3), arrival_rate=stats.gamma(30, scale=0.1))
    network.fit(LOG, desk(), prior=prior, seed=1).save(tmp_path / "fit.nc")
    fit = qlib.load(tmp_path / "fit.nc")
    assert_mean(fit["service_rate[1, 1]"], (2 + 3) / (3 + 6))
    assert_mean(fit["arrival_rate[1]"], (30 + 2) / (10 + 10))
    found = network.log_evidence(fit)
    assert abs(found.value - np.log(3**2 * 24 / (3 + 6) ** 5)) < 4.5 * found.error < 0.05


def test_the_networks_own_prior_wins_and_a_note_says_so(tmp_path):
    net = desk(service_rate={1: Gamma(2, 3)})
    with pytest.warns(QlibWarning, match="was not used"):
        fit = network.fit(LOG, net, prior=Prior(service_rate=Gamma(90, 1)), **QUICK)
    assert fit.posterior.equals(network.fit(LOG, net, **QUICK).posterior)
    fit.save(tmp_path / "fit.nc")
    note = qlib.load(tmp_path / "fit.nc").notes[0]
    assert (note.code, note.severity) == ("unused_prior", "caution")


def test_a_prior_is_cut_off_by_the_networks_bounds():
    net = desk(service_rate={1: {"upper": 2.0}})
    fit = network.fit(LOG, net, prior=Prior(service_rate=Gamma(20, 4)), **QUICK)
    posterior = stats.gamma(20 + 3, scale=1 / (4 + 6))
    assert_mean(fit["service_rate[1, 1]"], posterior.expect(ub=2, conditional=True))


def test_other_laws_are_refused():
    with pytest.raises(QlibError, match="Gamma"):
        Prior(service_rate=Uniform(0, 1))
    with pytest.raises(QlibError, match="Gamma"):
        desk(arrival_rate=Uniform(0, 1))
    with pytest.raises(QlibError, match=r"network\.Prior"):
        network.fit(LOG, desk(), prior=Gamma(1, 1))


def test_finished_fits_compare_as_their_log_does():
    nets = {"queue": desk(), "shared": desk({"discipline": "ps"})}
    fits = {name: network.fit(LOG, net, method="exact", **QUICK) for name, net in nets.items()}
    table = network.compare(LOG, nets, **QUICK)
    assert network.compare(fits).equals(table)
    np.testing.assert_array_equal(network.compare(list(fits.values())), table)
    with pytest.raises(QlibError, match="same log"):
        network.compare([fits["queue"], network.fit(2 * LOG, desk(), **QUICK)])
    with pytest.raises(QlibError, match="only `seed`"):
        network.compare(fits, draws=10)


@pytest.mark.parametrize(
    ("station", "wait"),
    [({}, 0.5), ({"discipline": "ps"}, 0.5), ({"servers": 2}, 1 / 30)],
)
def test_the_mean_wait_matches_the_closed_form(station, wait):
    fit = network.fit(LOG, desk(station, arrival_rate=1.0, service_rate={1: 2.0}), **QUICK)
    waits = network.predict(fit, draws=30, seed=1)["mean_wait"]
    assert abs(waits.mean() - wait) < 4.5 * stats.sem(waits)
    assert np.isinf(network.predict(fit, demand=5, draws=2)["mean_wait"]).all()


def test_check_passes_exponential_services_and_fails_constant_ones():
    net = desk({"discipline": "infinite"})
    log = network.simulate(net, arrival_rate=0.2, service_rate=1, customers=300, seed=1).tasks
    assert network.check(network.fit(log, net, **QUICK), seed=1).notes == ()
    with pytest.warns(QlibWarning, match="understates stays"):
        constant = network.fit(log.assign(end=log["arrival"] + 1), net, **QUICK)
    (note,) = network.check(constant, seed=1).notes
    assert (note.code, note.severity) == ("replay", "misfit")
    assert "50% of stays are within 1.00 time units" in note
    assert note in constant.notes
