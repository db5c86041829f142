import functools

import ciw
import numpy as np
import pytest
from scipy import stats

from qlib import Fit, QlibError, mg1
from qlib._core.fit import labelled
from qlib._queueing.laws import as_law, named
from qlib.mg1._paper.scheme import PaperChain
from qlib.mg1._prior import resolve
from tests.mg1.helper import LAWS, SCENARIOS, errors_apart, gaps_of


@functools.cache
def base():
    return mg1.fit(mg1.benchmark("intermediate").gaps, seed=1)


def certain(service, rate, draws, gaps=None, start="empty"):
    """A fit that knows its parameters."""
    values = (np.full((1, draws), value) for value in (rate, *as_law(LAWS[service])[1:]))
    data = base().data
    if gaps is not None:
        data = data.drop_dims("customer").assign(
            gap=("customer", gaps), period=("customer", np.zeros(len(gaps), int))
        )
    info = {**base().info, "service": service, "start": start}
    return Fit("mg1", labelled(named(service, *values)), data, info=info)


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_arrival_times_agree_with_the_papers_sampler(scenario):
    gaps = mg1.benchmark(scenario).gaps
    fit = mg1.fit(gaps, prior=mg1.BENCHMARK_PRIOR, seed=1)
    ours = mg1.reconstruct(fit, draws=1000, points=2, seed=1)["arrival"].to_numpy()
    priors = resolve(mg1.BENCHMARK_PRIOR, "uniform", 1.0)[0]
    chain = PaperChain(gaps, priors, None, np.random.default_rng(1))
    chain.warm_up()
    theirs = np.empty_like(ours)
    for row in theirs:
        chain.advance(10)
        row[:] = chain.state.arrivals
    for customer in (0, 1, 10, 25, 33, 48, 49):
        assert errors_apart(ours[:, customer], theirs[:, customer]) < 4
        assert stats.ks_2samp(ours[:, customer], theirs[:, customer]).pvalue > 1e-5


@pytest.mark.parametrize("service", LAWS)
def test_reconstructed_waits_are_as_long_as_true_ones(service):
    """Given the parameters, a history drawn from the gaps has the law of the one behind them."""
    differences = []
    for seed in range(150):
        log = mg1.simulate(1.1, LAWS[service], 20, seed=seed)
        fit = certain(service, 1.1, 1, np.diff(log["end"], prepend=0))
        drawn = mg1.reconstruct(fit, points=2, seed=1000 + seed)
        truth = (log["start"] - log["arrival"]).mean(), (log["end"] - log["start"]).mean()
        differences.append(
            np.subtract(truth, [drawn[n].values.mean() for n in ("wait", "service")])
        )
    assert (abs(np.mean(differences, axis=0)) < 4 * stats.sem(differences)).all()


@pytest.mark.parametrize(
    ("rate", "count", "start"), [(1, 60, "empty"), (1, 60, 5), (4, 400, "empty")]
)
def test_every_history_gives_back_the_departures(rate, count, start):
    gaps = gaps_of(rate, LAWS["gamma"], count)
    found = mg1.reconstruct(certain("gamma", rate, 30, gaps, start), seed=1)
    present = 0 if start == "empty" else start
    assert found["arrival"][:, :present].isnull().all()
    known = found.isel(customer=slice(present, None))
    rebuilt = known["arrival"] + known["wait"] + known["service"]
    np.testing.assert_allclose(rebuilt, np.broadcast_to(known["departure"], rebuilt.shape))
    assert (known["arrival"].diff("customer") >= 0).all()
    np.testing.assert_array_equal(found["in_system"][:, 0], present)
    np.testing.assert_array_equal(found["in_system"][:, -1], found["left_behind"][:, -1])
    if rate > 1:
        joined = found["left_behind"][:, -1].to_numpy() + count
        assert abs(joined.mean() - rate * gaps.sum()) < 4 * stats.sem(joined) + 5


@pytest.mark.parametrize("service", LAWS)
def test_the_predictive_wait_has_the_pollaczek_khinchine_mean(service):
    law, found = (
        LAWS[service],
        mg1.predict(certain(service, 0.5, 8000), demand=2, draws=None, seed=1),
    )
    expected = law.moment(2) / (2 * (1 - law.mean()))
    np.testing.assert_allclose(found["mean_wait"], expected)
    np.testing.assert_allclose(found["mean_stay"], expected + law.mean())
    np.testing.assert_allclose(found["p_wait"], law.mean())
    for values, mean in ((found["wait"], expected), (found["wait"] > 0, law.mean())):
        assert abs(values.mean() - mean) < 4 * stats.sem(values.to_numpy())


def test_the_predictive_wait_has_the_exponential_queues_tail():
    waits = mg1.predict(certain("exponential", 1.0, 4000), seed=1)["wait"].to_numpy()
    assert stats.kstest(waits[waits > 0], stats.expon(scale=0.7 / 0.3).cdf).pvalue > 1e-4


def test_an_unstable_queue_waits_for_ever():
    found = mg1.predict(base(), seed=1, draws=None)
    assert found["stable"].mean() == (base()["load"] < 1).mean()
    assert 0.2 < found["stable"].mean() < 0.9
    np.testing.assert_array_equal(np.isinf(found["wait"]), ~found["stable"])
    assert found["utilisation"].max() == 1


def test_simulate_and_replicate_agree_with_ciw():
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(1.0)],
        service_distributions=[ciw.dists.Uniform(0.4, 1.0)],
        number_of_servers=[1],
    )
    theirs = []
    for seed in range(300):
        ciw.seed(seed)
        run = ciw.Simulation(network)
        run.simulate_until_max_customers(10)
        theirs.append(np.diff(sorted(r.exit_date for r in run.get_all_records()), prepend=0))
    simulated = np.array([gaps_of(1, LAWS["uniform"], 10, seed) for seed in range(300)])
    replicated = mg1.replicate(certain("uniform", 1.0, 300, np.ones(10)), draws=300, seed=1)
    for ours in (simulated, replicated):
        for customer in (0, 1, 9):
            assert stats.ks_2samp(ours[:, customer], np.array(theirs)[:, customer]).pvalue > 1e-4


def test_answers_need_an_mg1_fit_and_room():
    with pytest.raises(QlibError, match=r"qlib\.mg1\.fit"):
        mg1.predict([1, 2, 3])
    with pytest.raises(QlibError, match="too much memory"):
        mg1.reconstruct(base(), points=10**9)
