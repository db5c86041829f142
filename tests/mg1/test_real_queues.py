"""Weighing the families, periods that open with a queue, and the logs that called for them."""

import numpy as np
import pytest
from scipy import special, stats

import qlib
from qlib import QlibError, mg1, station
from qlib._core.diagnostics import mean_error
from qlib._queueing.laws import CODES, Law, draw, named
from qlib.mg1 import _families
from qlib.mg1._exact.backward import services_after_idling
from qlib.mg1._exact.posterior import Posterior
from qlib.mg1._gaps import read_record
from qlib.mg1._prior import resolve
from qlib.priors import Uniform
from tests.mg1.helper import LAWS, gaps_of

pytestmark = pytest.mark.filterwarnings("ignore::qlib.QlibWarning")  # the chains are short

GAPS = gaps_of(1, LAWS["gamma"], 30)
SHORT = {"draws": 300, "chains": 2, "seed": 1}


@pytest.fixture(scope="module")
def weighed():
    return mg1.fit(GAPS, "auto", draws=1000, chains=2, seed=1)


def test_auto_is_the_average_of_separate_fits_by_their_evidence(weighed):
    table = mg1.compare(weighed)
    fits = [mg1.fit(GAPS, name, draws=1000, chains=2, seed=2, check=False) for name in table.index]
    apart = mg1.compare(fits, seed=2)
    errors = np.hypot(table["error"], apart["error"])
    assert (abs(table["log_evidence"] - apart["log_evidence"]) < 4.5 * errors).all()
    means = np.array([fit["service_mean"].mean() for fit in fits])
    error = np.hypot(*map(mean_error, (weighed["service_mean"], fits[2]["service_mean"])))
    assert abs(weighed["service_mean"].mean() - means @ apart["probability"]) < 4.5 * error
    shares = np.bincount(weighed.sample_stats["family"].values.ravel(), minlength=6) / 2000
    np.testing.assert_allclose(shares, table["probability"], atol=4.5 * 0.5 / np.sqrt(2000))
    total = special.logsumexp(table["log_evidence"]) - np.log(6)
    assert mg1.log_evidence(weighed).value == pytest.approx(total)


def test_a_saved_auto_fit_answers_with_each_draws_own_family(weighed, tmp_path):
    weighed.save(tmp_path / "fit.nc")
    loaded = qlib.load(tmp_path / "fit.nc")
    future, draws = mg1.predict(loaded, draws=None, seed=1), loaded.posterior
    spread = draws["service_mean"] * (1 + draws["service_cv"] ** 2) / 2
    by_formula = (spread * draws["load"] / (1 - draws["load"])).values.ravel()
    stable = future["stable"].values
    np.testing.assert_allclose(future["mean_wait"][stable], by_formula[stable], rtol=1e-9)
    assert mg1.reconstruct(loaded, draws=9, seed=1).identical(
        mg1.reconstruct(weighed, draws=9, seed=1)
    )


def test_auto_leaves_out_a_family_that_would_ignore_the_prior():
    fit = mg1.fit(GAPS, "auto", mg1.Prior(service_mean=Uniform(0.6, 0.7)), **SHORT)
    assert "uniform" not in mg1.compare(fit).index
    assert 0.6 < fit["service_mean"].min() < fit["service_mean"].max() < 0.7
    with pytest.raises(QlibError, match="needs uniform service"):
        mg1.fit(GAPS, "auto", method="paper")


def test_a_long_record_drops_hopeless_families_on_its_first_gaps(monkeypatch):
    monkeypatch.setattr(_families, "_LONG_RECORD", 100)
    monkeypatch.setattr(_families, "_FIRST_GAPS", 80)
    fit = mg1.fit(gaps_of(1, stats.uniform(0.7, 0.05), 110), "auto", **SHORT)
    table = mg1.compare(fit)
    assert np.isnan(table.loc["exponential", "log_evidence"])
    assert table["probability"].idxmax() == "uniform"
    assert np.isfinite(mg1.log_evidence(fit).value)


def test_the_pooled_likelihood_averages_over_geometric_backlogs():
    periods = np.split(GAPS[:12], 3)
    fit = mg1.fit(periods, "gamma", start="unknown", check=False, **SHORT)
    one = {name: values.item() for name, values in fit.posterior.isel(chain=0, draw=-1).items()}
    law = stats.gamma(one["service_shape"], scale=one["service_scale"])
    backlog = stats.geom(1 / (1 + one["opening_queue"]), loc=-1)
    chances = np.r_[backlog.pmf(range(4)), backlog.sf(3)]
    given = [
        [mg1.log_likelihood(gaps, one["arrival_rate"], law, start=j) for j in range(5)]
        for gaps in periods
    ]
    expected = np.log(np.exp(given) @ chances).sum()
    assert fit.sample_stats["log_likelihood"][0, -1] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(("rate", "shape"), [(0.3, 2.5), (1.2, 5.0), (0.05, 300.0), (9.0, 4.0)])
def test_the_loglogistic_kernel_agrees_with_quadrature_of_scipys_law(rate, shape):
    law = stats.fisk(shape, scale=0.6)
    gaps = gaps_of(rate, law, 25)
    record, priors = read_record(gaps), resolve(None, "loglogistic", gaps.mean())[0]
    found = Posterior(record, "loglogistic", priors).log_likelihood(np.array([[rate, shape, 0.6]]))
    assert found[0] == pytest.approx(mg1.log_likelihood(gaps, rate, law), abs=1e-3)


def test_loglogistic_moments_and_draws_are_scipys():
    law, ours = stats.fisk(7.0, scale=0.6), Law(CODES["loglogistic"], 7.0, 0.6)
    found = named("loglogistic", 1.0, *ours[1:])
    assert found["service_mean"] == pytest.approx(law.mean())
    assert found["service_cv"] == pytest.approx(law.std() / law.mean())
    rng = np.random.default_rng(1)
    assert stats.kstest(draw(ours, rng, 5000), law.cdf).pvalue > 1e-4
    met = draw(ours, rng, 5000, in_progress=True)
    assert abs(met.mean() - law.moment(2) / law.mean()) < 4 * stats.sem(met)
    # With nobody joining, a service after an idle spell has the law itself, cut off at the gap.
    levels = np.array([0.1, 0.5, 0.9])
    lengths = services_after_idling(ours, np.full(3, 0.8), np.zeros(3, int), levels)
    assert law.cdf(lengths) / law.cdf(0.8) == pytest.approx(levels, abs=1e-4)


def test_departures_that_several_servers_might_give_are_noted():
    def codes(log):
        return {note.code for note in mg1.fit(log, "gamma", check=False, **SHORT).notes}

    desks = station.simulate(2.0, LAWS["gamma"], 2, 200, seed=1)
    assert "maybe_several_servers" in codes(desks[["end"]])
    assert "maybe_several_servers" not in codes(GAPS)


def test_a_log_is_split_by_its_periods_and_at_a_service_with_no_end():
    log = mg1.simulate(1, LAWS["gamma"], 40, seed=1).assign(period=np.repeat(["a", "b"], 20))
    lengths = np.diff(log["end"])
    log = qlib.read_log(log)
    log.loc[30, "end"] = np.nan
    fit = mg1.fit(log, "gamma", check=False, **SHORT)
    assert np.bincount(fit.data["period"]).tolist() == [19, 9, 8]
    np.testing.assert_allclose(fit.data["gap"], np.delete(lengths, [19, 29, 30]))
    assert "unended_services" in {note.code for note in fit.notes}


def test_a_clinics_service_time_is_found_from_its_departures(public_data):
    log = qlib.datasets.load("clinic")
    block = log[log["period"].isin(log["period"].unique()[:20])]
    recorded = (block["end"] - block["start"]).mean().total_seconds() / 60
    fit = mg1.fit(block[["end", "period"]], "auto", **SHORT)
    assert fit["service_mean"].median() == pytest.approx(recorded, rel=0.1)
    default = mg1.fit(block[["end", "period"]], **SHORT)
    assert "service_shape" in {note.code for note in default.notes if note.severity == "misfit"}
