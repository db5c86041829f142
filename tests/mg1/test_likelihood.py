import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from qlib import QlibError, mg1
from qlib.mg1._exact.uniform import UniformLikelihood
from tests.mg1.helper import LAWS, gaps_of

ODD_LAWS = [
    stats.gamma(0.4, scale=2),
    stats.gamma(0.5, loc=0.3),
    stats.triang(0.3, 0.1, 1.5),
    stats.beta(0.5, 0.5, scale=1.4),
    stats.pareto(1.5, scale=0.4),
    stats.lognorm(2.0),
    stats.truncnorm(-3, 3, 0.8, 0.001),
    stats.rv_histogram(([1, 5, 2], [0.1, 0.433, 0.911, 1.7]), density=False)(),
]


@pytest.mark.parametrize(
    ("scenario", "expected"),
    [("frequent", -105.073439), ("intermediate", -81.698578), ("rare", -273.735505)],
)
def test_reference_values_at_the_true_parameters(scenario, expected):
    case = mg1.benchmark(scenario)
    low, high, rate = case.truth.values()
    found = mg1.log_likelihood(case.gaps, rate, stats.uniform(low, high - low))
    assert found == pytest.approx(expected, abs=1e-6)


def test_reference_value_with_gamma_service():
    found = mg1.log_likelihood(
        mg1.benchmark("intermediate").gaps, 0.15, stats.gamma(40, scale=0.14)
    )
    assert found == pytest.approx(-86.970935, abs=1e-6)


@pytest.mark.parametrize("service", [*LAWS.values(), *ODD_LAWS], ids=lambda law: law.dist.name)
def test_two_gaps_against_integrals_over_the_arrival_times(service):
    rate, first, second = 0.8, 1.3, 0.9

    def over_services(function, gap):
        # On the scale of quantiles, even a density with poles gives a tame integrand.
        top = service.cdf(gap)
        return integrate.quad(lambda u: function(service.ppf(u)), 0, top, epsabs=1e-11, limit=200)[
            0
        ]

    def idle_for(gap):
        return lambda s: rate * math.exp(-rate * (gap - s))

    queued = over_services(lambda s: idle_for(first)(s) * -math.expm1(-rate * s), first)
    alone = rate * math.exp(-rate * first) * service.cdf(first)
    expected = queued * service.pdf(second) + alone * over_services(idle_for(second), second)
    found = mg1.log_likelihood([first, second], rate, service)
    assert found == pytest.approx(math.log(expected), abs=1e-7)


@pytest.mark.parametrize("rate", [1e-4, 0.9, 40.0])
@pytest.mark.parametrize(
    ("named", "disguised"),
    [
        (stats.uniform(0.4, 0.6), stats.beta(1, 1, 0.4, 0.6)),
        (stats.expon(scale=0.7), stats.genpareto(0, scale=0.7)),
        (stats.gamma(0.3, scale=2), stats.chi2(0.6)),
        (stats.gamma(400, scale=0.002), stats.chi2(800, scale=0.001)),
        (stats.lognorm(1, scale=0.5), stats.gibrat(scale=0.5)),
        (stats.weibull_min(2, scale=2**0.5 * 0.6), stats.rayleigh(scale=0.6)),
    ],
    ids=lambda law: law.dist.name,
)
def test_closed_forms_agree_with_quadrature(named, disguised, rate):
    gaps = gaps_of(0.9, named, 120)
    expected = mg1.log_likelihood(gaps, rate, disguised)
    assert mg1.log_likelihood(gaps, rate, named) == pytest.approx(expected, abs=1e-7)


def test_a_stationary_exponential_queue_has_poisson_departures():
    """Burke's theorem, summing over the geometric backlog that a departure leaves."""
    rate, load = 1.0, 0.5
    gaps, service = gaps_of(rate, LAWS["gamma"], 300), stats.expon(scale=load / rate)
    parts = [mg1.log_likelihood(gaps, rate, service, start=j) for j in range(80)]
    total = special.logsumexp(parts, b=(1 - load) * load ** np.arange(80))
    assert total == pytest.approx(stats.expon(scale=1 / rate).logpdf(gaps).sum(), abs=1e-7)


@pytest.mark.parametrize(("rate", "count"), [(0.001, 400), (0.2, 1500), (1.0, 300), (12.0, 150)])
def test_a_long_gap_after_a_long_busy_spell(rate, count):
    """The backlog must end at zero however unlikely the filter finds that, or how large it got."""
    # By Abel's identity, m arrivals due at r, r + 1, ... fill the volume r (r + m)^(m - 1) / m!.
    low, width, pause = 0.5, 1.0, 30.0
    gaps = np.r_[2.0, np.ones(count - 1), pause]
    log_volume = math.log(width) + (count - 1) * math.log(width + count) - math.lgamma(count + 1)
    last = math.log(-math.expm1(-rate * width)) - rate * (gaps.sum() - low - width)
    expected = count * math.log(rate) - (count + 1) * math.log(width) + log_volume + last
    found = mg1.log_likelihood(gaps, rate, stats.uniform(low, width))
    assert found == pytest.approx(expected, abs=1e-7)


def test_a_swamped_server_shows_only_its_service_times():
    gaps, service = gaps_of(5, LAWS["gamma"], 40), LAWS["gamma"]
    expected = service.logpdf(gaps).sum()
    assert mg1.log_likelihood(gaps, 0.1, service, start=40) == pytest.approx(expected, abs=1e-9)
    assert mg1.log_likelihood(gaps, 2000, service) == pytest.approx(expected, abs=0.01)


def test_periods_add_and_an_unknown_start_averages_over_backlogs():
    gaps, service = gaps_of(1, LAWS["weibull"], 12), LAWS["weibull"]
    parts = [mg1.log_likelihood(part, 1, service) for part in (gaps[:5], gaps[5:])]
    assert mg1.log_likelihood([gaps[:5], gaps[5:]], 1, service) == pytest.approx(sum(parts))
    each = [mg1.log_likelihood(gaps, 1, service, start=j) for j in range(13)]
    chances = [1 / ((j + 1) * (j + 2)) for j in range(12)] + [1 / 13]
    found = mg1.log_likelihood(gaps, 1, service, start="unknown")
    assert found == pytest.approx(special.logsumexp(each, b=chances), abs=1e-9)


@given(
    st.lists(st.floats(1.0, 5.0), min_size=1, max_size=40),
    st.floats(0.1, 2.0),
    st.floats(0.0, 0.99),
    st.floats(0.05, 5.0),
)
def test_uniform_polynomials_agree_with_the_forward_pass(gaps, rate, low, width):
    found = UniformLikelihood(np.array(gaps))(np.array([[rate, low, low + width]]))[0]
    expected = mg1.log_likelihood(gaps, rate, stats.uniform(low, width))
    assert np.isfinite(expected)
    assert found == pytest.approx(expected, abs=1e-5) or (np.isnan(found) and len(gaps) > 5)


@given(st.integers(0, 1000), st.floats(0.2, 3), st.floats(0.3, 30), st.floats(1e-6, 1e6))
def test_a_change_of_unit_is_only_a_jacobian(seed, rate, shape, factor):
    gaps = gaps_of(1, LAWS["gamma"], 30, seed)
    plain = mg1.log_likelihood(gaps, rate, stats.gamma(shape, scale=1 / shape))
    scaled = mg1.log_likelihood(gaps * factor, rate / factor, stats.gamma(shape, 0, factor / shape))
    assert scaled + 30 * math.log(factor) == pytest.approx(plain, abs=1e-7)


@pytest.mark.parametrize("service", [stats.uniform(2, 1), stats.pareto(3, scale=2)])
def test_a_gap_shorter_than_any_service_is_impossible(service):
    assert mg1.log_likelihood([3, 1, 4], 1, service) == -np.inf


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 0, 2], 1, LAWS["gamma"]), "same instant"),
        (([1, -1], 1, LAWS["gamma"]), "Gap 2 is -1"),
        (([1, np.nan], 1, LAWS["gamma"]), "Gap 2 is nan"),
        (([], 1, LAWS["gamma"]), "non-empty"),
        (([1], 0, LAWS["gamma"]), "arrival_rate"),
        (([1], 1e9, LAWS["gamma"]), "same unit"),
        (([1], 1, "gamma"), "frozen"),
        (([1], 1, stats.poisson(2)), "continuous"),
        (([1], 1, stats.norm(5)), "negative"),
        (([1], 1, stats.gamma(-1)), "valid value"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(QlibError, match=message):
        mg1.log_likelihood(*arguments)
