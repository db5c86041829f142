import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from scipy import integrate, stats

import qlib
from qlib import QlibError, discrete
from qlib._core.diagnostics import mean_error
from qlib.discrete._fitting.ordered import truncated
from qlib.priors import Beta, Gamma

SMALL = discrete.from_counts([1, 0, 1, 1, 0, 1, 1, 0, 0, 1, 1, 1], [4, 2, 7, 3, 1, 5])


def agrees(draws, expected):
    return abs(float(draws.mean()) - expected) < 4.5 * mean_error(draws)


def large(rate, prob, size=10**6):
    rng = np.random.default_rng(1)
    return discrete.from_times(rng.geometric(rate, size), rng.geometric(prob, size))


def test_conjugate_draws_and_the_chance_of_stability():
    prior = discrete.Prior(arrival_rate=Gamma(2, 3), service_prob=Beta(4, 5))
    fit = discrete.fit(SMALL, servers=2, prior=prior, seed=1)
    rate, prob = stats.gamma(2 + 8, scale=1 / (3 + 12)), stats.beta(4 + 6, 5 + 16)
    assert stats.kstest(fit["arrival_rate"].values.ravel(), rate.cdf).pvalue > 1e-4
    assert stats.kstest(fit["service_prob"].values.ravel(), prob.cdf).pvalue > 1e-4
    assert agrees(fit["load"], rate.mean() * prob.expect(lambda value: 1 / value) / 2)
    for servers in (None, 3):
        value, error = discrete.stability(fit, servers)
        exact = prob.expect(lambda value, servers=servers: rate.cdf((servers or 2) * value))
        assert abs(value - exact) < 4.5 * error


@pytest.mark.parametrize("arrivals", ["bernoulli", "poisson"])
@pytest.mark.parametrize("servers", [1, 3])
@pytest.mark.parametrize(
    ("method", "weights"),
    [("gibbs", (1, 1, 1)), ("gibbs", (0.5, 1, 3)), ("rejection", (2, 3, 4)), ("auto", (2, 3, 4))],
)
def test_ordered_samplers_match_quadrature(method, weights, servers, arrivals):
    prior = discrete.OrderedPrior(shares=np.divide(weights, sum(weights)), strength=sum(weights))
    fit = discrete.fit(SMALL, None, servers, arrivals, prior=prior, method=method, seed=1)
    load, prob = np.meshgrid(*[(np.arange(500) + 0.5) / 500] * 2)
    rate = servers * load * prob
    inside = (rate < 1) | (arrivals == "poisson")
    load, prob, rate = load[inside], prob[inside], rate[inside]
    density = stats.beta.pdf(load, *weights[:2]) * stats.beta.pdf(
        prob, sum(weights[:2]), weights[2]
    )
    density *= np.exp(discrete.log_likelihood(SMALL, rate, prob, arrivals=arrivals))
    assert fit["load"].max() < 1
    for name, grid in {"arrival_rate": rate, "service_prob": prob, "load": load}.items():
        assert agrees(fit[name], np.average(grid, weights=density))
        assert agrees(fit[name] ** 2, np.average(grid**2, weights=density))


@pytest.mark.parametrize(
    ("a", "b", "gamma", "limit"),
    [(5, 9, False, 0.6), (5, 9, False, 0.2), (0.3, 1, False, 0.5), (600, 400, False, 0.3),
     (7, 2, True, 5.0), (7, 2, True, 2.0), (900, 3, True, 100.0)],
)  # fmt: skip
def test_truncated_draws_follow_the_truncated_law(a, b, gamma, limit):
    rng = np.random.default_rng(1)
    law = stats.gamma(a, scale=1 / b) if gamma else stats.beta(a, b)
    draws = [truncated(float(a), float(b), gamma, limit, rng) for _ in range(2000)]
    assert stats.kstest(law.cdf(draws) / law.cdf(limit), "uniform").pvalue > 1e-4


@pytest.mark.parametrize("rate", [0.2, 0.3, 0.5])
def test_default_sampler_mixes_on_a_million_observations(rate):
    history = large(rate, 0.3)
    fit = discrete.fit(history, servers=1, prior=discrete.OrderedPrior(), draws=1000, seed=1)
    assert fit.summary()["ess"].min() > 2000
    pooled = 2 * 10**6 / (history.slots + history.busy_slots)
    expected = min(10**6 / history.slots, pooled)
    assert abs(fit["arrival_rate"].mean() - expected) < fit["arrival_rate"].std()
    assert rate != 0.5 or "Only the ordered prior" in " ".join(fit.notes)


def test_a_stalled_rejection_sampler_says_so():
    prior = discrete.OrderedPrior(shares=(0.01, 0.01, 0.98), strength=3000)
    with pytest.raises(QlibError, match="stalled"):
        discrete.fit(large(0.2, 0.3, 10**4), servers=1, prior=prior, method="rejection", seed=1)


@pytest.mark.parametrize("arrivals", ["bernoulli", "poisson"])
def test_predictives_are_the_likelihood_averaged_over_the_posterior(arrivals):
    fit = discrete.fit(SMALL, arrivals=arrivals, seed=1)
    poisson, service = arrivals == "poisson", stats.beta(7, 17)
    rate = stats.gamma(9, scale=1 / 12.001) if poisson else stats.beta(9, 5)
    cases = [
        ("service", 1, service, stats.geom.pmf),
        ("completion", 1, service, stats.bernoulli.pmf),
        ("interarrival", 1, rate, lambda k, x: stats.geom.pmf(k, -np.expm1(-x) if poisson else x)),
        ("arrivals", 1, rate, stats.poisson.pmf if poisson else stats.bernoulli.pmf),
        (
            "arrivals",
            6,
            rate,
            lambda k, x: stats.poisson.pmf(k, 6 * x) if poisson else stats.binom.pmf(k, 6, x),
        ),
    ]
    for quantity, slots, law, pmf in cases:
        grid, k = np.linspace(*law.interval(1 - 1e-12), 2001), np.arange(7)
        expected = integrate.simpson(pmf(k[:, None], grid) * law.pdf(grid), x=grid)
        found = discrete.predictive(fit, quantity, slots=slots)
        assert found.pmf(k) == pytest.approx(expected, abs=1e-8)
        assert found.mean() == pytest.approx(found.pmf(range(3000)) @ np.arange(3000), rel=1e-6)


def test_predictives_under_the_ordered_prior_average_the_draws():
    fit = discrete.fit(SMALL, servers=3, prior=discrete.OrderedPrior(), draws=1000, seed=1)
    batch = discrete.predictive(fit, "arrivals", slots=2)
    assert batch.pmf(0) == pytest.approx(float(np.exp(-2 * fit["arrival_rate"]).mean()))
    assert batch.cdf(batch.ppf(0.9)) >= 0.9 > batch.cdf(batch.ppf(0.9) - 1)
    service = discrete.predictive(fit, "service")
    assert service.pmf([0, 1]) == pytest.approx([0, float(fit["service_prob"].mean())])


def test_one_seed_gives_one_result_in_other_processes():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for prior in (None, discrete.OrderedPrior()):
            here, there = (
                discrete.fit(SMALL, servers=3, prior=prior, seed=5, executor=executor)
                for executor in (None, pool)
            )
            assert here.posterior.equals(there.posterior)


@pytest.mark.parametrize("prior", [None, discrete.OrderedPrior()])
def test_a_saved_fit_answers_as_before(tmp_path, prior):
    log = discrete.simulate(1.0, 0.3, 5, "poisson", slots=200, seed=1)
    fit = discrete.fit(log, servers=5, prior=prior, seed=1)
    fit.save(tmp_path / "fit.nc")
    again = qlib.load(tmp_path / "fit.nc")
    assert np.array_equal(discrete.predict(again).wait, discrete.predict(fit).wait)
    assert discrete.check(again).table.equals(discrete.check(fit).table)
    assert discrete.predictive(again, "service").pmf(2) == discrete.predictive(fit, "service").pmf(
        2
    )
    assert discrete.replay(again, seed=1)["arrival"].equals(log["arrival"] - log["arrival"][0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": discrete.OrderedPrior()}, "needs `servers`"),
        ({"prior": discrete.OrderedPrior(strength=6), "servers": 1, "method": "gibbs"}, "uniform"),
        ({"method": "gibbs"}, "OrderedPrior"),
        ({"prior": (1, 1)}, "a Prior or an OrderedPrior"),
        ({"handling_time": 3}, "leave out handling_time"),
        ({"servers": 3, "capacity": 2}, "capacity"),
    ],
)
def test_options_that_clash_are_refused(options, message):
    with pytest.raises(QlibError, match=message):
        discrete.fit(SMALL, **options)


def test_impossible_priors_are_refused():
    with pytest.raises(QlibError, match="add up to 1"):
        discrete.OrderedPrior(shares=(1, 1, 1))
    with pytest.raises(QlibError, match="positive"):
        discrete.Prior(service_prob=Beta(0, 1))
