import dataclasses
import functools

import numpy as np
import pytest
from scipy import stats

import qlib
from qlib import QlibError, QlibWarning, mg1
from qlib.priors import Beta, Gamma, Uniform
from tests.mg1.helper import LAWS

GAPS = mg1.benchmark("intermediate").gaps


@functools.cache
def fitted(service):
    return mg1.fit(GAPS, service, seed=1)


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_the_evidence_of_a_fit_is_the_reference_value(method):
    fit = mg1.fit(GAPS, prior=mg1.BENCHMARK_PRIOR, method=method, seed=1)
    found = mg1.log_evidence(fit, seed=1)
    assert abs(found.value + 90.38) < 0.02 + 4 * found.error < 0.2


def test_fits_are_compared_as_their_log_is():
    services = ["uniform", "exponential", "gamma"]
    of_fits = mg1.compare([fitted(service) for service in services], seed=1)
    assert of_fits.equals(mg1.compare(GAPS, services, seed=1))
    named = mg1.compare({"flat": fitted("uniform"), "humped": fitted("gamma")}, seed=1)
    assert named.loc["humped", "log_evidence"] == of_fits.loc["gamma", "log_evidence"]


def test_fits_that_cannot_be_compared_are_refused():
    gamma = fitted("gamma")
    with pytest.raises(QlibError, match="different data"):
        mg1.compare([gamma, mg1.fit(GAPS[1:], seed=1)])
    with pytest.raises(QlibError, match="Name them in a dict"):
        mg1.compare([gamma, gamma])
    with pytest.raises(QlibError, match="compared as they are"):
        mg1.compare([gamma], prior=mg1.BENCHMARK_PRIOR)
    with pytest.raises(QlibError, match=r"qlib\.mg1\.fit"):
        mg1.compare([gamma, GAPS])


def test_the_evidence_of_unmixed_chains_comes_with_a_warning():
    with pytest.warns(QlibWarning):
        short = mg1.fit(GAPS, "gamma", draws=40, seed=1)
    with pytest.warns(QlibWarning, match="For gamma service: The chains have not mixed"):
        mg1.log_evidence(short, seed=1)


def test_a_saved_fit_keeps_its_prior(tmp_path):
    prior = mg1.Prior(arrival_rate=Gamma(3, 20), service_mean=stats.lognorm(0.5, scale=5))
    mg1.fit(GAPS, "gamma", prior, seed=1).save(tmp_path / "fit.nc")
    found = mg1.log_evidence(qlib.load(tmp_path / "fit.nc"), seed=1)
    expected = mg1.compare(GAPS, ["gamma"], prior, seed=1).loc["gamma", "log_evidence"]
    assert found.value == pytest.approx(expected, abs=1e-9)


def test_a_prior_that_is_only_described_is_recognised_or_refused():
    fit = fitted("gamma")
    info = {key: value for key, value in fit.info.items() if key != "prior_laws"}
    described = dataclasses.replace(fit, info=info)
    assert mg1.log_evidence(described, seed=1) == mg1.log_evidence(fit, seed=1)
    own = stats.rv_histogram(([1, 2], [0.05, 0.15, 0.4]), density=False)()
    with pytest.raises(QlibError, match="does not hold its prior"):
        mg1.log_evidence(mg1.fit(GAPS, prior=mg1.Prior(arrival_rate=own), seed=1))


@pytest.mark.parametrize(
    ("law", "same"),
    [
        (Gamma(3, 20), stats.gamma(3, scale=0.05)),
        (Beta(2, 9), stats.beta(2, 9)),
        (Uniform(0.125, 0.5), stats.uniform(0.125, 0.375)),
    ],
)
def test_a_named_law_is_its_scipy_twin(law, same):
    ours, scipys = (mg1.fit(GAPS, prior=mg1.Prior(arrival_rate=p), seed=1) for p in (law, same))
    np.testing.assert_allclose(ours["arrival_rate"], scipys["arrival_rate"])


def test_released_spellings_give_the_same_results():
    pair, law = mg1.Prior(arrival_rate=(0, 1)), mg1.Prior(arrival_rate=Uniform(0, 1))
    released = mg1.fit(interdepartures=GAPS, prior=pair, seed=1)
    assert released.posterior.identical(mg1.fit(log=GAPS, prior=law, seed=1).posterior)
    options = {"services": ["uniform"], "seed": 1}
    assert mg1.compare(interdepartures=GAPS, **options).equals(mg1.compare(log=GAPS, **options))
    at = {"arrival_rate": 0.15, "service": LAWS["exponential"]}
    assert mg1.log_likelihood(interdepartures=GAPS, **at) == mg1.log_likelihood(log=GAPS, **at)
