import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import qlib
from qlib import QlibError, modulated
from qlib._core.diagnostics import mean_error
from qlib.modulated._events import events_of, head_count_term
from qlib.modulated._sampler.filter import forward, workspace
from qlib.modulated._sampler.totals import totals
from qlib.priors import Beta, Gamma
from tests.modulated.reference import GENERATOR, RATES

NAMES = ("arrival_rate", "service_rate", "abandonment_rate")
short_chains = pytest.mark.filterwarnings("ignore::qlib.QlibWarning")


@pytest.fixture(scope="module")
def log():
    return modulated.simulate(*RATES, 8, GENERATOR, duration=900, seed=1)


@pytest.fixture(scope="module")
def fits(log):
    options = {"windows": [(0, 900)], "seed": 1, "check": False}
    return {states: modulated.fit(log, states, **options) for states in (1, 2)}


def test_two_states_are_recovered_in_order(log, fits):
    fit = fits[2]
    assert fit.converged
    for name, truth in zip((*NAMES, "switch_rate"), (*RATES, -np.diag(GENERATOR)), strict=True):
        assert (
            abs(fit[name].mean(["chain", "draw"]) - truth) < 4 * fit[name].std(["chain", "draw"])
        ).all()
    assert fit.probability(fit["arrival_rate[2]"] > fit["arrival_rate[1]"]).value == 1
    likeliest = modulated.state_probabilities(fit, log["arrival"], draws=10).idxmax(axis=1)
    assert np.mean(likeliest.to_numpy() == log["state"]) > 0.9


def test_one_state_is_the_conjugate_posterior_with_its_closed_form_evidence(log, fits):
    ends = log["end"].fillna(900)
    outcomes = log["outcome"].value_counts()
    counts = np.array([len(log), outcomes["served"], outcomes["abandoned"]])
    waits = log["start"].fillna(ends) - log["arrival"]
    exposure = np.array([900, (ends - log["start"]).sum(), waits.sum()])
    shape, rate = np.array([fits[1].info["prior"][name] for name in NAMES]).T
    for name, a, b in zip(NAMES, shape + counts, rate + exposure, strict=True):
        assert stats.kstest(fits[1][name].values.ravel(), stats.gamma(a, scale=1 / b).cdf)[1] > 1e-4
    constant = modulated.log_likelihood(log, 1, 1, 1, windows=[(0, 900)]) + exposure.sum()
    closed_form = constant + np.sum(
        shape * np.log(rate)
        - special.gammaln(shape)
        + special.gammaln(shape + counts)
        - (shape + counts) * np.log(rate + exposure)
    )
    assert modulated.log_evidence(fits[1], estimator="chib") == (pytest.approx(closed_form), 0)
    bridge = modulated.log_evidence(fits[1], estimator="bridge")
    assert abs(bridge.value - closed_form) < 4 * bridge.error < 0.1


def test_chib_and_bridge_sampling_agree_and_find_two_states(fits):
    chib, bridge = (modulated.compare(list(fits.values()), estimator=e) for e in ("chib", "bridge"))
    error = np.hypot(chib["error"], bridge["error"])
    assert (abs(chib["log_evidence"] - bridge["log_evidence"]) < 4 * error).all()
    assert error.max() < 0.1  # so a missing log(2) would show
    assert chib.loc[2, "probability"] > 0.999


@pytest.mark.parametrize("states", [2, 3])
def test_evidence_counts_the_relabellings_as_averaging_over_the_prior_does(states):
    log = modulated.simulate((1, 4), 2, 1, 1, [[-0.3, 0.3], [0.3, -0.3]], duration=8, seed=3)
    laws = dict.fromkeys((*NAMES, "switch_rate"), Gamma(3.0, 2.0))
    prior = modulated.Prior(**laws, concentration=2)
    fit = modulated.fit(log, states, prior=prior, draws=1000, seed=2)
    events, rng = events_of(fit.data), np.random.default_rng(3)
    room, values = workspace(events, states), []
    for _ in range(15_000):
        generator = -np.eye(states)
        generator[generator == 0] = rng.dirichlet([2] * (states - 1), states).ravel()
        generator *= rng.gamma(3, 1 / 2, (states, 1))
        values.append(forward(events, rng.gamma(3, 1 / 2, (3, states)), generator, room))
    weights = np.exp(np.array(values) + head_count_term(events))
    for estimator in ("chib", "bridge"):
        value, error = modulated.log_evidence(fit, estimator=estimator)
        error = np.hypot(error, stats.sem(weights) / weights.mean())
        assert abs(value - np.log(weights.mean())) < 4 * error < np.log(2)


def test_compare_fits_each_number_of_states():
    steady = modulated.simulate(2, 0.5, 0.3, 4, duration=200, seed=4)
    with pytest.warns(qlib.QlibWarning, match="not mixed"):
        table = modulated.compare(steady, states=[1, 2], draws=60, seed=4)
    assert list(table.columns) == ["log_evidence", "error", "probability"]
    assert list(table.index) == [1, 2]
    assert table["probability"].sum() == pytest.approx(1)


@short_chains
def test_fits_of_different_logs_are_not_compared(log, fits):
    with pytest.raises(QlibError, match="same log"):
        modulated.compare([fits[2], modulated.fit(log[:100], 1, draws=10)])


@short_chains
def test_another_unit_of_time_only_rescales_the_rates():
    dated = modulated.simulate(*RATES, 8, GENERATOR, duration="3h", opens="2025-03-03", seed=5)
    minutes, seconds = (modulated.fit(dated, unit=u, draws=30, seed=1) for u in ("min", "s"))
    for name in (*NAMES, "switch_rate"):
        np.testing.assert_allclose(minutes[name], 60 * seconds[name], rtol=1e-5)


@pytest.mark.parametrize("hours", [None, ("09:00", "13:00")])
def test_nights_and_missing_days_are_not_quiet_time(hours):
    days = [
        modulated.simulate(2, 0.5, 0.5, 5, duration="4h", opens=f"2025-03-{day} 09:00", seed=day)
        for day in (10, 11, 14)
    ]
    fit = modulated.fit(pd.concat(days), 1, hours=hours, seed=1)
    for name, truth in zip(NAMES, (2, 0.5, 0.5), strict=True):
        assert abs(fit[name].mean() - truth) < 4 * fit[name].std()
    assert any("closed" in note for note in fit.notes)


def test_a_log_without_abandonment_fits_and_can_be_overloaded():
    fit = modulated.fit(modulated.simulate(2, 1, 0, 3, duration=500, seed=6), 1, seed=1)
    assert any("Nobody abandoned" in note for note in fit.notes)
    answer = modulated.predict(fit, [1, 4], within=0.5, draws=20)
    assert list(answer["stable"].mean("draw")) == [0, 1]
    assert np.isinf(answer["mean_wait"].sel(servers=1)).all()
    assert answer["occupancy"].sel(servers=4).sum() == pytest.approx(1)


@short_chains
def test_the_papers_vague_prior_survives_an_empty_state():
    steady = modulated.simulate(2, 0.5, 0.3, 4, duration=60, seed=7)
    fit = modulated.fit(steady, 3, prior=modulated.PAPER_PRIOR, draws=200, chains=2, seed=7)
    assert np.isfinite(fit.sample_stats["log_likelihood"]).all()
    assert (fit["arrival_rate"] > 0).all()
    assert any("hardly ever visited" in note for note in fit.notes)


def test_predictions_average_the_solvers_over_the_draws(fits):
    answer = modulated.predict(fits[2], 8, within=1 / 3, draws=60)
    truth = modulated.steady_state(*RATES, 8, GENERATOR)
    for name, value in (
        ("p_abandon", truth.p_abandon),
        ("service_level", truth.service_level(1 / 3)),
    ):
        assert abs(answer[name].mean() - value) < 4 * answer[name].std()
    assert answer["occupancy"] @ answer["present"] == pytest.approx(answer["mean_occupancy"].mean())
    later = modulated.predict_transient(fits[2], [0, 3000], 8, present=2, draws=3)
    settled = modulated.predict(fits[2], 8, draws=3)["occupancy"]
    assert later.sel(time=0, present=2) == pytest.approx(1)
    assert abs(later.sel(time=3000) - settled).max() < 1e-8


@short_chains
@pytest.mark.parametrize("states", [2, 3])
def test_the_default_sampler_agrees_with_the_papers(states):
    log = modulated.simulate((1, 6), 4, 1, 2, [[-0.5, 0.5], [0.5, -0.5]], duration=40, seed=8)
    options = {"windows": [(0, 15), (20, 40)], "draws": 5000, "chains": 2, "seed": 8}
    ours, papers = (modulated.fit(log, states, method=m, **options) for m in ("auto", "gibbs"))
    pairs = [(ours[label], papers[label]) for label in ours.summary([*NAMES, "switch_rate"]).index]
    for name in ("log_likelihood", "switches"):
        extra = set(ours.sample_stats[name].dims) - {"chain", "draw"}
        pairs.append((ours.sample_stats[name].sum(extra), papers.sample_stats[name].sum(extra)))
    for first, second in pairs:
        assert abs(first.mean() - second.mean()) < 4 * np.hypot(*map(mean_error, (first, second)))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"states": 0}, "states"),
        ({"states": 500}, "limit"),
        ({"method": "gibs"}, "Did you mean 'gibbs'"),
        ({"hours": ("07:00", "24:00")}, "needs a log with dates"),
        ({"windows": [(5000, 6000)]}, "too few arrivals"),
        ({"prior": (1, 1)}, "Prior"),
        ({"profile": True}, "needs a log with dates"),
        ({"profile": "yes"}, "profile must be"),
        ({"profile": True, "method": "gibbs"}, "no daily profile"),
    ],
)
def test_bad_options_are_named(log, options, cause):
    with pytest.raises(QlibError, match=cause):
        modulated.fit(log, **options)


@short_chains
def test_the_bank_month_gives_its_known_means(public_data):
    fit = modulated.fit(public_data / "bank" / "january.txt", 1, unit="s", draws=200, seed=1)
    counts, exposure = totals(events_of(fit.data))
    assert list(counts[1:]) == [26_783, 3_080]
    assert (exposure / counts)[1:] == pytest.approx([185.3, 366.7], abs=0.05)
    for name, mean in (("service_rate", 185.3), ("abandonment_rate", 366.7)):
        draws = fit[name].to_numpy()[..., 0]
        assert abs(draws.mean() - 1 / mean) < 4 * mean_error(draws) + 0.05 / mean**2


def test_a_prior_is_the_same_in_each_spelling():
    laws = (Gamma(2, 4), stats.gamma(2, scale=0.25), (2, 4))
    assert {modulated.Prior(arrival_rate=law).arrival_rate for law in laws} == {Gamma(2, 4)}
    with pytest.raises(QlibError, match="Gamma"):
        modulated.Prior(arrival_rate=Beta(2, 4))


def test_demand_scales_the_arrivals(fits):
    usual, more = (modulated.predict(fits[2], [np.inf], demand=d, draws=5) for d in (1, 1.5))
    np.testing.assert_allclose(more["mean_occupancy"], 1.5 * usual["mean_occupancy"])
    np.testing.assert_allclose(more["mean_stay"], usual["mean_time"])


def test_named_fits_are_compared_under_their_names(fits):
    table = modulated.compare({"steady": fits[1], "switching": fits[2]})
    assert list(table.index) == ["steady", "switching"]
    assert table.loc["switching", "log_evidence"] == modulated.log_evidence(fits[2]).value
    first, second = (modulated.log_evidence(fits[1], estimator="bridge", seed=s) for s in (1, 2))
    assert 0 < abs(first.value - second.value) < 4 * np.hypot(first.error, second.error)
