import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import qlib
from qlib import QlibError, QlibWarning, mg1
from qlib._core.diagnostics import mean_error
from qlib.priors import Uniform
from tests.mg1.helper import LAWS, eta, gaps_of

REFERENCE = {
    "frequent": ((7.935, 7.906, -1.482), (0.169, 0.239, 0.305), -110.66),
    "intermediate": ((3.966, 2.983, -1.731), (0.076, 0.109, 0.144), -90.38),
    "rare": ((1.702, 4.28, -4.455), (0.656, 2.07, 0.141), -277.23),
}
INTERMEDIATE = mg1.benchmark("intermediate").gaps


@pytest.mark.parametrize("scenario", REFERENCE)
def test_reference_posterior_and_evidence(scenario):
    gaps, (means, sds, evidence) = mg1.benchmark(scenario).gaps, REFERENCE[scenario]
    fit = mg1.fit(gaps, prior=mg1.BENCHMARK_PRIOR, draws=10_000, seed=1)
    for draws, mean, sd in zip(eta(fit), means, sds, strict=True):
        rounding = 0.005 if sd > 1 else 0.001
        assert abs(draws.mean() - mean) < 4 * mean_error(draws) + rounding
        assert abs(draws.std() - sd) < 2 * mean_error((draws - mean) ** 2) / sd + rounding
    found = mg1.compare(gaps, ["uniform"], mg1.BENCHMARK_PRIOR, seed=1).loc["uniform"]
    assert abs(found["log_evidence"] - evidence) < 0.02 + 4 * found["error"]


@pytest.mark.parametrize("service", ["exponential", "gamma", "lognormal", "weibull"])
def test_evidence_against_plain_sampling_of_the_prior(service):
    gaps, rng, size = gaps_of(1, LAWS["gamma"], 6), np.random.default_rng(1), 600
    prior = mg1.Prior(
        arrival_rate=stats.gamma(8, scale=1 / 8),
        service_mean=Uniform(0.3, 1),
        service_cv=Uniform(0.3, 0.9),
    )
    rates, means = prior.arrival_rate.rvs(size, random_state=rng), rng.uniform(0.3, 1, size)
    cvs = np.ones(size) if service == "exponential" else rng.uniform(0.3, 0.9, size)
    grid = np.linspace(5, 1, 2000)
    family, shapes = {
        "lognormal": (stats.lognorm, np.sqrt(np.log1p(cvs**2))),
        "weibull": (
            stats.weibull_min,
            np.interp(cvs, stats.weibull_min.std(grid) / stats.weibull_min.mean(grid), grid),
        ),
    }.get(service, (stats.gamma, cvs**-2))
    rows = zip(rates, shapes, means / family.mean(shapes), strict=True)
    logs = np.array([mg1.log_likelihood(gaps, r, family(a, scale=b)) for r, a, b in rows])
    weights = special.softmax(logs)
    found = mg1.compare(gaps, [service], prior, seed=1).loc[service]
    error = np.hypot(found["error"], stats.sem(weights * size))
    assert abs(found["log_evidence"] - special.logsumexp(logs) + np.log(size)) < 4 * error


@pytest.mark.parametrize("service", ["uniform", "gamma", "lognormal", "weibull"])
def test_each_family_recovers_its_parameters(service):
    law = LAWS[service]
    fit = mg1.fit(gaps_of(1, law, 250), service, chains=2, seed=1)
    table = fit.summary()
    assert fit.converged
    for name, truth in {"arrival_rate": 1, "service_mean": law.mean()}.items():
        assert abs(table.loc[name, "mean"] - truth) < 4 * table.loc[name, "sd"] < 0.5


def test_a_long_record_converges_and_its_trimmed_likelihood_is_right():
    gaps = gaps_of(1, LAWS["gamma"], 1500)
    fit = mg1.fit(gaps, "gamma", seed=1)
    assert fit.converged
    assert abs(fit["service_shape"].mean() - 6) < 4 * fit["service_shape"].std() < 2
    one = fit.posterior.isel(chain=0, draw=-1)
    law = stats.gamma(one["service_shape"].item(), scale=one["service_scale"].item())
    expected = mg1.log_likelihood(gaps, one["arrival_rate"].item(), law)
    assert fit.sample_stats["log_likelihood"][0, -1] == pytest.approx(expected, abs=2e-3)


def test_the_evidence_picks_the_family_with_hard_edges():
    table = mg1.compare(INTERMEDIATE, seed=1, chains=2)
    assert table["probability"].idxmax() == "uniform"
    assert table.loc["exponential", "probability"] < 1e-6


def test_a_change_of_unit_only_rescales_the_answer():
    minutes, seconds = (mg1.fit(INTERMEDIATE * k, "gamma", draws=500, seed=1) for k in (1, 60))
    np.testing.assert_allclose(seconds["arrival_rate"] * 60, minutes["arrival_rate"], rtol=1e-5)


def test_one_seed_gives_one_result_on_any_executor():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for method in ("auto", "paper"):
            options = {"method": method, "draws": 1500, "seed": 3}
            far = mg1.fit(INTERMEDIATE, executor=pool, **options)
            assert far.posterior.identical(mg1.fit(INTERMEDIATE, **options).posterior)


def test_a_reloaded_fit_gives_the_same_answers(tmp_path):
    fit = mg1.fit([INTERMEDIATE[:20], INTERMEDIATE[20:]], start="unknown", seed=1)
    fit.save(tmp_path / "fit.nc")
    loaded = qlib.load(tmp_path / "fit.nc")
    for answer in (mg1.predict, mg1.reconstruct):
        assert answer(loaded, draws=20, seed=1).identical(answer(fit, draws=20, seed=1))


def test_a_server_that_never_rests_bounds_the_rate_only_below():
    busy = mg1.fit(mg1.benchmark("frequent").gaps, seed=1)
    assert "only bounded below" in " ".join(busy.notes)
    assert [(note.code, note.severity) for note in busy.notes] == [("unidentified", "caution")]
    assert not mg1.fit(INTERMEDIATE, seed=1).notes


def test_a_long_swamped_record_is_fitted():
    fit = mg1.fit(gaps_of(3, LAWS["uniform"], 1050), chains=2, seed=1)
    assert fit.converged
    assert "below" in " ".join(fit.notes)
    assert abs(fit["service_max"].mean() - 1) < 4 * fit["service_max"].std() < 0.01


def test_a_queue_that_starts_full_needs_start():
    """Sixty customers in a row look like a high arrival rate unless they may have been waiting."""
    law = LAWS["uniform"]
    gaps = np.r_[law.rvs(60, random_state=np.random.default_rng(1)), gaps_of(0.2, law, 30)]
    unknown, empty = (mg1.fit(gaps, start=s, seed=1)["arrival_rate"] for s in ("unknown", "empty"))
    assert abs(unknown.mean() - 0.2) < 4 * unknown.std()
    assert empty.mean() - 0.2 > 4 * empty.std()


@pytest.mark.parametrize(
    ("gaps", "prior"),
    [
        (INTERMEDIATE * 60, mg1.BENCHMARK_PRIOR),
        (INTERMEDIATE / 60, mg1.BENCHMARK_PRIOR),
        (INTERMEDIATE, mg1.Prior(service_min=Uniform(5, 9))),
    ],
)
def test_data_outside_the_prior_are_refused(gaps, prior):
    with pytest.raises(QlibError, match="outside the prior's support"):
        mg1.fit(gaps, prior=prior)


@pytest.mark.parametrize("gaps", [INTERMEDIATE * 3, np.random.default_rng(1).uniform(20, 40, 50)])
def test_data_that_strain_the_prior_get_a_warning(gaps):
    with pytest.warns(QlibWarning, match="outside the prior's support"):
        mg1.fit(gaps, prior=mg1.BENCHMARK_PRIOR, seed=1)


def test_a_prior_that_does_not_apply_is_not_dropped_in_silence():
    with pytest.warns(QlibWarning, match="service_min and service_range does not apply"):
        mg1.fit(INTERMEDIATE, "exponential", mg1.BENCHMARK_PRIOR, seed=1)


def test_times_mistaken_for_gaps_get_a_warning():
    with pytest.warns(QlibWarning, match="look like departure times"):
        mg1.fit(np.cumsum(INTERMEDIATE), seed=1)


def stamps(seconds, day="2025-03-03 09:00"):
    return pd.Timestamp(day) + pd.to_timedelta(np.round(seconds), unit="s")


def test_a_file_of_stamps_is_split_at_closures(tmp_path):
    days = [
        stamps(60 * np.cumsum(gaps_of(1, LAWS["gamma"], 70, day)), f"2025-03-{day} 09:00")
        for day in (13, 14)
    ]
    pd.DataFrame({"departure": days[0].append(days[1])}).to_csv(tmp_path / "out.csv", index=False)
    fit = mg1.fit(tmp_path / "out.csv", "gamma", unit="h", seed=1)
    assert np.bincount(fit.data["period"]).tolist() == [69, 69]
    assert fit.info["start"] == "unknown"
    assert fit["arrival_rate"].attrs["units"] == "per hour"
    assert abs(fit["arrival_rate"].median() - 60) < 4 * 60 / np.sqrt(138)
    seen = mg1.reconstruct(fit, draws=2, seed=1)
    assert set(seen["clock_time"].dt.hour.values) <= {9, 10}
    assert abs(seen["clock_departure"][-1].values - days[1][-1]) < pd.Timedelta("20s")
    opened = mg1.fit(tmp_path / "out.csv", hours="09:00-17:00", start="empty", seed=1)
    assert np.bincount(opened.data["period"]).tolist() == [70, 70]


def test_dates_and_durations_are_read_in_the_unit():
    times = pd.Series(stamps(600 * np.cumsum(INTERMEDIATE)))
    for source in (times, times.diff().dropna()):
        found = mg1.fit(source, resolution=0, seed=1).data["gap"]
        np.testing.assert_allclose(found, 10 * INTERMEDIATE[1:], atol=1 / 60)


def test_rounded_stamps_with_zero_gaps_still_give_the_rates():
    ends = np.round(mg1.simulate(0.05, stats.gamma(1.5, scale=4), 200, seed=1)["end"] / 2) * 2
    gaps = np.diff(ends, prepend=0)
    assert (gaps == 0).any()
    fit = mg1.fit(gaps, "gamma", mg1.Prior(service_mean=Uniform(1, 12)), chains=2, seed=1)
    assert fit.info["resolution"] == 2
    assert "rounded to 2" in fit.notes[0]
    assert abs(fit["arrival_rate"].mean() - 0.05) < 4 * fit["arrival_rate"].std() < 0.025


def test_a_constant_service_time_is_found_to_within_the_rounding():
    ends = mg1.simulate(1, stats.uniform(0.7, 1e-12), 80, seed=1)["end"].round(3)
    fit = mg1.fit(np.diff(ends, prepend=0), seed=1)
    assert fit.converged
    assert abs(fit["service_mean"] - 0.7).max() < 0.001


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ([0, 1, 0, 0, 1, 2, 0], {}, "rounding hides"),
        ([5.0] * 20, {}, "rounding hides"),
        ([0.7] * 9 + [np.pi, np.e, 2**0.5], {}, "never varied"),
        ([0.0, 0.0], {}, "same instant"),
        ([1.234567, 0, np.pi, np.e], {}, "same instant"),
        (np.r_[np.linspace(2, 1, 500), 1e6], {}, "closure"),
        (np.ones((3, 2)), {}, "list of numbers"),
        (["a", "b"], {}, "list of numbers"),
        ([[1, 2], []], {}, "non-empty"),
        (None, {}, "list of numbers"),
        (pd.DataFrame({"arrival": [1.0, 2.0, 3.0]}), {}, "departure times"),
        ([1, 2], {"service": "weibul"}, "Did you mean 'weibull'"),
        ([1, 2], {"method": "abc"}, "Unknown method"),
        ([1, 2], {"start": "full"}, "start must be"),
        ([1, 2], {"hours": "09:00-17:00"}, "need a log"),
        ([1, 2], {"prior": {"arrival_rate": (0, 1)}}, "qlib.mg1.Prior"),
    ],
)
def test_bad_input_is_named(source, options, message):
    with pytest.raises(QlibError, match=message):
        mg1.fit(source, **options)


@pytest.mark.parametrize("bounds", [(2, 1), (-1, 1), (0, np.inf), (1, 2, 3), 5, stats.norm()])
def test_a_bad_prior_is_refused_at_once(bounds):
    with pytest.raises(QlibError, match="arrival_rate"):
        mg1.Prior(arrival_rate=bounds)


def test_a_file_of_gaps_is_the_same_record_as_the_array(tmp_path):
    gaps = mg1.benchmark("intermediate").gaps
    file = tmp_path / "gaps.csv"
    file.write_text("gap\n" + "\n".join(map(str, gaps)))
    assert mg1.log_likelihood(file, 0.15, stats.uniform(4, 3)) == pytest.approx(
        -81.698578, abs=1e-6
    )


def test_a_list_of_timedeltas_is_read_and_a_masked_gap_is_not():
    gaps, law = np.array([1.5, 2.25, 4.0]), stats.gamma(3)
    lengths = list(pd.to_timedelta(gaps, "min").to_pytimedelta())
    assert mg1.log_likelihood(lengths, 0.3, law) == mg1.log_likelihood(gaps, 0.3, law)
    with pytest.raises(QlibError, match="Gap 3"):
        mg1.fit(np.ma.masked_greater(gaps, 3))
