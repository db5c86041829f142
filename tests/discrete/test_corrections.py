"""Each misprint in Caglar and Soyer (2012), set beside what is right."""

import numpy as np
import pytest
from scipy import stats

import qlib
from qlib import discrete
from tests.discrete.dense import gap_between


def printed_wait(rate, prob, servers):
    laws = discrete.GeneratingFunctions(rate, prob, servers, "poisson")

    def formula(z):
        b = prob * z / (1 - (1 - prob) * z)
        return laws.occupancy(b) / laws.arrivals(b) * (1 - laws.arrivals(b)) / (rate * (1 - b))

    return discrete.invert(formula, 2000)


def test_wait_2_15_holds_for_one_server_only():
    one = discrete.steady_state(0.3, 0.4, 1, "poisson")
    assert gap_between(printed_wait(0.3, 0.4, 1), one.wait) < 1e-10
    slots = np.arange(2000)
    assert printed_wait(1.6895, 0.1898, 10) @ slots == pytest.approx(67.2, abs=0.05)
    right = discrete.GeneratingFunctions(1.6895, 0.1898, 10, "poisson").wait
    assert discrete.invert(right, 2000) @ slots == pytest.approx(2.780802, abs=1e-6)


def test_row_2_2_needs_a_factor_i():
    rate, prob, servers, size = 0.5, 0.2, 3, 200

    def matrix(with_factor):
        """(2.3), filled from (2.2), with no move up from the last state."""
        moves = np.zeros((size, size + 1))
        for present in range(size):
            busy = min(present, servers)
            gone = stats.binom.pmf(np.arange(busy + 2), busy, prob)
            for j in range(1, busy + 1):
                moves[present, present - j] = gone[j] * (1 - rate) + gone[j + 1] * rate
            factor = busy if with_factor else min(busy, 1)
            one_for_one = factor * prob * (1 - prob) ** (busy - 1) * rate
            moves[present, present] = one_for_one + gone[0] * (1 - rate)
            moves[present, present + 1] = gone[0] * rate
        return moves[:, :size]

    printed, right = matrix(False), matrix(True)
    assert printed[servers].sum() == pytest.approx(0.872)
    assert right[servers].sum() == pytest.approx(1)
    occupancy = discrete.steady_state(rate, prob, servers).occupancy
    law = np.pad(occupancy, (0, size))[:size]
    assert gap_between(law @ right, law) < 1e-10
    assert gap_between(law @ printed, law) > 0.01


def test_wait_2_7_and_2_8_is_not_a_distribution():
    rate, prob = 0.3, 0.4
    state = discrete.steady_state(rate, prob, 1)
    n, w = np.arange(1, 100), np.arange(400)[:, None]
    printed = stats.nbinom.pmf(w, n, 1 - prob) @ state.occupancy[n]
    assert printed.sum() == pytest.approx(rate / prob)
    ahead = (1 - prob) * state.occupancy[n] + prob * state.occupancy[n + 1]
    right = stats.nbinom.pmf(w - n, n, prob) @ ahead
    right[0] = state.occupancy[0] + prob * state.occupancy[1]
    assert gap_between(state.wait, right) < 1e-12
    assert gap_between(state.wait, printed) > 0.05


def test_interarrival_times_3_1_count_from_one():
    history = discrete.from_times([1, 3, 2], [2])
    expected = stats.geom.logpmf([1, 3, 2], 0.3).sum() + stats.geom.logpmf(2, 0.4)
    assert discrete.log_likelihood(history, 0.3, 0.4) == pytest.approx(expected)


def test_exponent_3_9_and_3_10_has_the_wrong_sign():
    came, left = np.array([1, 0, 0, 0, 1, 0]), np.array([0, 0, 0, 1, 0, 0])
    busy = np.array([0, 1, 1, 1, 0, 1])
    assert 1 + (left - busy).sum() < 0  # not a beta's parameter at all
    fit = discrete.fit(discrete.from_sequences(came, left), seed=1)
    assert fit.info["posterior"]["service"] == [2, 1 + (busy - left).sum()]


@pytest.mark.parametrize(
    ("printed", "right"),
    [
        ("printed_ordered_posterior", "slice_bernoulli"),
        ("printed_batch_likelihood", "conjugate_poisson"),
    ],
    ids=["3_16", "3_17"],
)
def test_printed_posterior_fails_calibration(printed, right):
    assert qlib.calibration.calibrate(f"discrete.{printed}", 300, seed=1).p_value < 1e-4
    assert qlib.calibration.calibrate(f"discrete.{right}", 300, seed=1).p_value > 1e-3


def test_rejection_steps_7_and_8_use_the_wrong_likelihood():
    times = np.array([1, 2, 1, 1, 3, 1, 1, 2])
    history, grid = discrete.from_times([9, 12], times), np.linspace(0.001, 0.999, 999)
    likeliest = grid[discrete.log_likelihood(history, 0.1, grid).argmax()]
    assert likeliest == pytest.approx(len(times) / times.sum(), abs=1e-3)
    estimate = len(times) / (len(times) + times.sum())
    chance = grid ** times.sum() * (1 - grid) ** len(times)
    chance /= estimate ** len(times) * (1 - estimate) ** times.sum()
    assert grid[chance.argmax()] == pytest.approx(1 - estimate, abs=1e-3)
    assert min(abs(likeliest - estimate), abs(likeliest - (1 - estimate))) > 0.05

    # Under the uniform ordered prior, μ's posterior is its likelihood times P(λ < μ | arrivals).
    prior = discrete.OrderedPrior()
    fit = discrete.fit(history, servers=1, prior=prior, method="rejection", draws=2000, seed=1)
    ordered = stats.beta(2 + 1, 19 + 1).cdf(grid)
    right = grid ** len(times) * (1 - grid) ** (times.sum() - len(times))
    row = fit.summary().loc["service_prob"]
    error = row["sd"] / row["ess"] ** 0.5
    assert abs(row["mean"] - np.average(grid, weights=right * ordered)) < 4.5 * error
    # As printed, the ratio can pass 1, and then the draw is simply accepted.
    assert abs(row["mean"] - np.average(grid, weights=chance.clip(max=1) * ordered)) > 10 * error


def test_rejection_steps_1_and_5_need_rescaled_not_truncated_betas():
    prior = discrete.OrderedPrior(shares=(0.2, 0.3, 0.5), strength=10)
    history = discrete.from_counts([0])
    fit = discrete.fit(history, servers=1, prior=prior, method="rejection", draws=5000, seed=1)
    used, spare, _ = np.random.default_rng(1).dirichlet(prior.concentrations, 10**6).T
    exact = np.average(used / (used + spare), weights=np.exp(-used))
    truncated = stats.beta(3, 3).cdf(used + spare) / stats.beta(2, 3).cdf(used + spare) * 0.4
    row = fit.summary().loc["load"]
    error = row["sd"] / row["ess"] ** 0.5
    assert abs(row["mean"] - exact) < 4.5 * error
    assert abs(np.mean(truncated / (used + spare)) - exact) > 30 * error


def test_predictive_mean_wait_is_infinite_under_independent_priors():
    # With μ known, each tenfold step towards instability adds the same again to the mean.
    def part(near, far):
        spare = np.geomspace(near, far, 9)
        waits = [discrete.steady_state(0.4 - gap, 0.4, 1).mean_wait for gap in spare]
        return np.trapezoid(waits * stats.beta(41, 61).pdf(0.4 - spare) * spare, np.log(spare))

    assert part(1e-4, 1e-3) == pytest.approx(part(1e-3, 1e-2), rel=0.1)
    fit = discrete.fit(discrete.from_times([10] * 300, [2] * 300), servers=1, seed=1)
    prediction = discrete.predict(fit)
    assert prediction.unstable == 0 and np.isfinite(prediction.by_draw["mean_wait"]).all()
    assert prediction.mean_wait == prediction.mean_delay == prediction.mean_occupancy == np.inf
    assert "infinite" in prediction.notes[0]
