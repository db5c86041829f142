import dataclasses
import functools

import numpy as np
import pytest
from scipy import signal, stats

from qlib import QlibError, mg1
from qlib._core.diagnostics import mean_error
from qlib.mg1._paper.scheme import steps_of
from qlib.mg1._paper.updates import State, Target, iterate
from tests.mg1.helper import SCENARIOS, errors_apart, eta

COUNT, LIMIT = 4, 4.2
NOTHING = mg1.Scheme(metropolis_sd=(1.5, 1.5, 0.5), metropolis_updates=0, gibbs=False)
ALONE = {
    "gibbs": {"gibbs": True},
    "metropolis": {"metropolis_updates": 3},
    "shift": {"shift_sd": 2.0},
    "range": {"range_scale": 1.4},
    "rate": {"rate_scale": 1.3},
}


def summaries(eta, arrivals, departures):
    slack = departures[:, 1:] - arrivals
    return np.column_stack([eta[:, 0], np.log(eta[:, 1]), eta[:, 2], np.log(slack)])


def drift(update, lognormal=False, **changes):
    """The largest change that an update makes to any moment, in standard errors.

    Parameters drawn from the prior, with the arrivals and gaps that they then give, are an exact
    posterior draw for those gaps. An update that keeps every posterior keeps their law.
    """
    rng, size = np.random.default_rng(1), 6000
    if lognormal:
        prior = np.array([[0, np.inf, centre, 4.0] for centre in (1.0, 1.5, -2.0)])
        before = rng.lognormal(prior[:, 2], 0.5, (size, 3))
    else:
        prior = np.array([[0, high, 0, 0] for high in (10, 10, 1 / 3)])
        before = rng.uniform(0, prior[:, 1], (size, 3))
    arrivals = np.cumsum(rng.exponential(1 / before[:, 2:], (size, COUNT)), axis=1)
    before[:, 2] = np.log(before[:, 2])
    departures = np.zeros((size, COUNT + 1))
    for i in range(COUNT):
        service = before[:, 0] + before[:, 1] * rng.random(size)
        departures[:, i + 1] = np.maximum(departures[:, i], arrivals[:, i]) + service
    steps = steps_of(dataclasses.replace(NOTHING, **ALONE[update]), COUNT)._replace(**changes)
    after, moved, counts = before.copy(), arrivals.copy(), np.zeros(4, np.int64)
    for x, state, v in zip(departures, after, moved, strict=True):
        iterate(Target(np.diff(x), x, prior), steps, State(state, v, counts), rng, 10, state[None])
    old, new = summaries(before, arrivals, departures), summaries(after, moved, departures)
    assert (old != new).any(axis=1).mean() > 0.25
    differences = np.hstack([new - old, new**2 - old**2])
    differences = differences[:, differences.any(axis=0)]
    return abs(differences.mean(axis=0) / stats.sem(differences)).max()


@pytest.mark.parametrize("lognormal", [False, True])
@pytest.mark.parametrize("update", ALONE)
def test_each_update_alone_leaves_the_posterior_unchanged(update, lognormal):
    assert drift(update, lognormal) < LIMIT


@pytest.mark.parametrize("slip", [-1, 1])
def test_a_jacobian_that_is_out_by_one_fails_that_test(slip):
    assert drift("range", range_jacobian=COUNT + 1 + slip) > LIMIT
    assert drift("rate", rate_jacobian=COUNT + slip) > LIMIT


def test_equation_12_needs_the_factor_minus_one_over_the_rate():
    rate, low, high, size = 0.3, 4.0, 7.0, 2000
    target = Target(np.array([8.0]), np.array([0.0, 8.0]), np.array([[0, 10.0, 0, 0]] * 3))
    state = State(np.array([1.0, 3.0, np.log(rate)]), np.array([5.0]), np.zeros(4, np.int64))
    steps, rng = steps_of(dataclasses.replace(NOTHING, gibbs=True), 1), np.random.default_rng(1)
    ours = []
    for _ in range(size):
        iterate(target, steps, state, rng, 1, np.empty((1, 3)))
        ours.append(state.arrivals[0])
    exact = stats.truncexpon(rate * (high - low), low, 1 / rate)
    assert stats.kstest(ours, exact.cdf).pvalue > 1e-4
    u = np.linspace(0, 1, 11)
    printed = np.log((1 - u) * np.exp(-rate * low) + u * np.exp(-rate * high))
    np.testing.assert_allclose(-printed / rate, exact.ppf(u))


def moved_once(update):
    """Departures, and (η, arrivals) before and after one accepted update."""
    x, start = np.array([0, 7.0, 10.5, 14.0]), (np.array([2.0, 2, -1.5]), np.array([4.0, 5, 8]))
    target = Target(np.diff(x), x, np.array([[0, 10.0, 0, 0]] * 3))
    scheme = dataclasses.replace(NOTHING, **{f"{update}_scale": 1.1})
    state, rng = State(*map(np.copy, start), np.zeros(4, np.int64)), np.random.default_rng(1)
    for _ in range(100):
        if not state.accepted.any():
            iterate(target, steps_of(scheme, 3), state, rng, 1, np.empty((1, 3)))
    assert state.accepted.sum() == 1
    return x[1:], start, state[:2]


def test_the_range_scale_update_measures_from_each_departure_and_not_the_first():
    x, (before, v), (after, moved) = moved_once("range")
    leads = after[1] / before[1] * (x - before[0] - v)
    np.testing.assert_allclose(moved, x - before[0] - leads)
    as_printed = x[0] - before[0] - leads
    assert (np.diff(as_printed) < 0).all()


def test_the_rate_scale_update_sums_the_spacings_up_to_each_customer():
    _, (before, v), (after, moved) = moved_once("rate")
    np.testing.assert_allclose(
        moved, np.cumsum(np.exp(before[2] - after[2]) * np.diff(v, prepend=0))
    )


@functools.cache
def run(scenario, name):
    case = mg1.benchmark(scenario)
    scheme = dataclasses.replace(case.schemes[name], thin=2 if scenario == "intermediate" else 4)
    return mg1.fit(case.gaps, prior=mg1.BENCHMARK_PRIOR, method=scheme, draws=15_000, seed=1)


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_the_two_routes_agree_and_match_table_4(scenario):
    case = mg1.benchmark(scenario)
    exact = mg1.fit(case.gaps, prior=mg1.BENCHMARK_PRIOR, draws=5000, seed=1)
    printed = case.published.loc["all", "mean"]
    for ours, theirs, mean in zip(eta(run(scenario, "all")), eta(exact), printed, strict=True):
        assert errors_apart(ours, theirs) < 4
        assert errors_apart((ours - mean) ** 2, (theirs - mean) ** 2) < 4
        # Table 1 is rounded to 0.01, and Table 4 came from the unrounded gaps.
        assert abs(ours.mean() - mean) < 0.01 + 4 * mean_error(ours)


@pytest.mark.parametrize(
    ("scenario", "name"),
    [("frequent", "all"), ("rare", "all")]
    + [("intermediate", name) for name in ("basic", "shift", "range", "rate", "all")],
)
def test_autocorrelation_times_match_table_5(scenario, name):
    fit = run(scenario, name)
    thin, printed = fit.info["scheme"]["thin"], mg1.benchmark(scenario).published.loc[name]
    for draws, time in zip(eta(fit), printed["autocorrelation_time"], strict=True):
        # What thinning does to a time whose autocorrelations fall geometrically.
        kept = ((time - 1) / (time + 1)) ** thin
        expected = (1 + kept) / (1 - kept)
        error = expected * np.sqrt(20 * expected / draws.size)  # Sokal's, with a window of 5τ
        # The paper prints two figures, and autocorrelations are only roughly geometric.
        assert abs(mg1.autocorrelation_time(draws) - expected) < 4 * error + 0.1 * expected


def test_table_2_gives_the_shift_sd_and_not_its_variance():
    """Only then do acceptance rates lie within the 17% to 34% that the paper reports."""
    for scenario in SCENARIOS:
        assert all(
            0.16 < share < 0.35 for share in run(scenario, "all").info["acceptance"].values()
        )
    for scenario in ("intermediate", "rare"):
        case = mg1.benchmark(scenario)
        scheme = case.schemes["all"]
        literal = dataclasses.replace(scheme, shift_sd=scheme.shift_sd**0.5, thin=20)
        fit = mg1.fit(case.gaps, prior=mg1.BENCHMARK_PRIOR, method=literal, draws=2500, seed=1)
        assert not 0.15 < fit.info["acceptance"]["shift"] < 0.36


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_the_self_tuned_scheme_agrees_under_the_default_prior(scenario):
    gaps = mg1.benchmark(scenario).gaps
    paper, exact = (mg1.fit(gaps, method=m, draws=4000, seed=1) for m in ("paper", "auto"))
    assert max(map(errors_apart, eta(paper), eta(exact))) < 4


def test_autocorrelation_time_of_an_autoregression():
    draws = signal.lfilter([1], [1, -0.8], np.random.default_rng(1).standard_normal((5, 40_000)))
    assert abs(mg1.autocorrelation_time(draws) - 9) < 4 * 9 * np.sqrt(20 * 9 / draws.size)
    apart = draws + np.arange(5)[:, None]
    assert mg1.autocorrelation_time(apart) > 1000


def test_autocorrelation_time_follows_equations_26_to_28():
    draws = np.random.default_rng(1).random((5, 30))
    centred = draws - draws.mean()
    covariances = [(centred[:, : 30 - k] * centred[:, k:]).sum() for k in range(4)]
    expected = 1 + 2 * sum(covariances[1:]) / covariances[0]
    assert mg1.autocorrelation_time(draws, lags=3) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"service": "gamma"}, "uniform service"),
        ({"start": "unknown"}, "starts empty"),
        ({"prior": mg1.Prior(arrival_rate=stats.expon())}, r"\(low, high\)"),
    ],
)
def test_the_papers_sampler_says_what_it_needs(options, message):
    with pytest.raises(QlibError, match=message):
        mg1.fit(mg1.benchmark("rare").gaps, method="paper", **options)
