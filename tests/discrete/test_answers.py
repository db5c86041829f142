"""What is asked of a fit: predictions, decisions and the check."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from qlib import QlibError, discrete
from qlib._core.fit import spread_draws
from tests.discrete.dense import dense, gap_between

HISTORY = discrete.from_counts([2, 1, 3, 0, 2] * 12, [2, 9, 4, 1, 10] * 20)


@pytest.fixture(scope="module")
def fit():
    return discrete.fit(HISTORY, servers=9, seed=1)


def states(fit, servers, draws, **options):
    """Each draw's arrival rate and steady state, or None for an unstable one."""
    picked = spread_draws(fit, draws)
    for rate, prob in zip(
        picked["arrival_rate"].values, picked["service_prob"].values, strict=True
    ):
        stable = rate < servers * prob or options
        yield (
            rate,
            discrete.steady_state(rate, prob, servers, "poisson", **options) if stable else None,
        )


def test_prediction_averages_the_stable_draws_and_counts_the_rest(fit):
    prediction = discrete.predict(fit, draws=40, horizon=60)
    stable = [state for _, state in states(fit, 9, 40) if state]
    assert 0 < prediction.unstable == 40 - len(stable) == (~prediction.by_draw["stable"]).sum()
    assert prediction.p_stable == len(stable) / 40
    assert f"{prediction.unstable} of 40 draws" in prediction.notes[0]
    for name in ("occupancy", "wait", "delay"):
        expected = np.mean([getattr(state, name)[:60] for state in stable], axis=0)
        assert getattr(prediction, name) == pytest.approx(expected, abs=1e-12)
        assert prediction.beyond[name] == pytest.approx(1 - expected.sum())
    assert prediction.quantile("delay", 0.5) == np.argmax(expected.cumsum() >= 0.5)
    with pytest.raises(QlibError, match="horizon"):
        prediction.quantile("wait", 1 - 1e-9)


def test_prediction_matches_dense_solves_and_the_roots():
    history = discrete.from_counts([1, 0, 2] * 100, [1, 2, 3] * 100)
    fit = discrete.fit(history, servers=4, seed=1)
    direct, roots = (discrete.predict(fit, draws=10, method=way) for way in ("direct", "roots"))
    rates = direct.by_draw[["arrival_rate", "service_prob"]].to_numpy()
    waits = [dense(rate, prob, 4, "poisson", 120, 20)[2] for rate, prob in rates]
    assert gap_between(direct.wait, np.mean(waits, axis=0)) < 1e-12
    assert gap_between(direct.wait, roots.wait) < 1e-8
    assert gap_between(direct.occupancy, roots.occupancy) < 1e-8
    pd.testing.assert_frame_equal(direct.by_draw, roots.by_draw, atol=1e-8)


def test_no_stable_draw_is_an_answer_and_not_an_error(fit):
    prediction = discrete.predict(fit, 2)
    assert (prediction.p_stable, prediction.unstable, len(prediction.wait)) == (0, 4000, 0)
    with pytest.raises(QlibError, match="add servers"):
        prediction.quantile("wait", 0.5)


@pytest.mark.parametrize(
    ("prior", "options", "finite"),
    [
        (None, {"servers": 30}, False),
        (None, {"capacity": 20}, True),
        (discrete.OrderedPrior(), {}, False),
        (discrete.OrderedPrior(), {"servers": 10}, True),
        (discrete.OrderedPrior(strength=9), {}, True),
        (discrete.OrderedPrior(strength=9), {"servers": 8}, False),
    ],
)
def test_a_mean_is_reported_only_if_it_exists(prior, options, finite):
    prediction = discrete.predict(discrete.fit(HISTORY, servers=9, prior=prior, seed=1), **options)
    expected = prediction.by_draw["mean_wait"].mean() if finite else np.inf
    assert prediction.mean_wait == pytest.approx(expected)


@pytest.mark.parametrize("options", [{}, {"capacity": 25}])
@pytest.mark.parametrize("cost", [0.5, lambda delay: 0.1 * delay**2])
def test_cheapest_servers_matches_brute_force(cost, options):
    fit = discrete.fit(HISTORY, seed=1, **options)
    price = cost if callable(cost) else lambda delay: cost * delay
    expected = {}
    for servers in range(7, 22):
        delays = [
            rate
            * (1 - state.p_blocked)
            * (state.delay @ price(np.minimum(range(len(state.delay)), 50)))
            + rate * state.p_blocked * price(50)
            if state
            else rate * price(50)
            for rate, state in states(fit, servers, 12, **options)
        ]
        expected[servers] = servers + np.mean(delays)
    decision = discrete.cheapest_servers(fit, server_cost=1, delay_cost=cost, longest=50, draws=12)
    assert decision.servers == min(expected, key=expected.get)
    for servers in decision.table.index.intersection(expected):
        assert decision.table.loc[servers, "penalty"] == pytest.approx(expected[servers])


def test_the_search_goes_past_its_first_grid(fit):
    costs = {"server_cost": 1e-9, "delay_cost": 1.0, "draws": 20}
    found = discrete.cheapest_servers(fit, **costs)
    assert (
        found.servers == discrete.cheapest_servers(fit, servers=range(1, 60), **costs).servers > 25
    )


@pytest.mark.parametrize(("measure", "within"), [("wait", 0), ("wait", 2), ("delay", 12)])
def test_servers_for_target_matches_brute_force(fit, measure, within):
    def chance(servers):
        found = [state for _, state in states(fit, servers, 40) if state]
        return sum(getattr(state, measure)[: within + 1].sum() >= 0.8 for state in found) / 40

    decision = discrete.servers_for_target(fit, within=within, measure=measure, draws=40)
    best = decision.servers
    assert chance(best - 1) < 0.9 <= chance(best)
    assert decision.table.loc[[best - 1, best], "probability"].tolist() == [
        chance(best - 1),
        chance(best),
    ]


@pytest.mark.parametrize("capacity", [None, 30])
@pytest.mark.parametrize(("level", "probability"), [(0.05, 0.02), (0.8, 0.9), (0.9999, 0.9)])
def test_the_search_for_a_target_agrees_with_trying_every_number(capacity, level, probability):
    fit = discrete.fit(HISTORY, capacity=capacity, seed=1)
    target = {"within": 1, "service_level": level, "probability": probability, "draws": 30}
    found = discrete.servers_for_target(fit, **target)
    assert found.servers == discrete.servers_for_target(fit, servers=range(1, 31), **target).servers
    assert {max(found.servers - 1, 1), found.servers + 1} <= set(found.table.index)


def test_the_search_for_a_target_stops_at_the_capacity():
    with pytest.raises(QlibError, match="Even 6 server"):
        discrete.servers_for_target(discrete.fit(HISTORY, capacity=6, seed=1), within=1, draws=30)


def test_a_target_in_minutes_is_rounded_down_to_slots():
    times = pd.Timestamp("2024-03-04") + pd.to_timedelta(np.arange(200) * 7, "min")
    log = pd.DataFrame({"arrival": times, "end": times + pd.Timedelta("1h")})
    fit = discrete.fit(log, "10min", seed=1)
    in_minutes, in_slots = (
        discrete.servers_for_target(fit, within=w, draws=50) for w in ("25min", 2)
    )
    assert in_minutes.table.equals(in_slots.table)


def test_decisions_that_cannot_be_made_say_why(fit):
    with pytest.raises(QlibError, match="Service alone"):
        discrete.servers_for_target(fit, within=2, measure="delay")
    with pytest.raises(QlibError, match="Even 9 server"):
        discrete.servers_for_target(fit, within=0, servers=[8, 9], draws=50)
    with pytest.raises(QlibError, match="never fall"):
        discrete.cheapest_servers(fit, server_cost=1, delay_cost=np.negative)
    with pytest.raises(QlibError, match="give `servers`"):
        discrete.predict(discrete.fit(HISTORY, seed=1))
    assert (
        "rests on that limit"
        in discrete.cheapest_servers(fit, server_cost=100, delay_cost=0.1, draws=50).notes[1]
    )


@pytest.mark.parametrize(("rate", "slots"), [(3, 30), (3, 5000), (1e6, 2500)])
def test_the_check_follows_the_chi_square_law_of_dispersion(rate, slots):
    counts = np.random.default_rng(1).poisson(rate, slots)
    result = discrete.check(discrete.fit(discrete.from_counts(counts), seed=1))
    row, law = result.table.iloc[0], stats.chi2(slots - 1, scale=1 / (slots - 1))
    assert not result.overdispersed
    assert abs(law.cdf(row["upper"]) - 0.95) < 4.5 * (0.95 * 0.05 / 1000) ** 0.5
    assert abs(row["p_value"] - law.sf(row["observed"])) < 4.5 * (0.25 / 1000) ** 0.5


@pytest.mark.parametrize(
    ("arrivals", "quiet", "busy"), [("poisson", 1, 4), ("bernoulli", 0.05, 0.3)]
)
def test_the_check_flags_a_daily_cycle(arrivals, quiet, busy):
    log = discrete.simulate([quiet] * 100 + [busy] * 100, 0.5, 20, arrivals, slots=3000, seed=1)
    fit = discrete.fit(log, arrivals=arrivals, seed=1)
    assert discrete.check(fit).overdispersed
    assert "overdispersed" in " ".join(fit.notes)


def test_replay_keeps_each_intervals_count_and_shows_the_cost_of_peaks():
    counts = [10, 110] * 20
    table = pd.DataFrame({"arrival": 60 * np.arange(40), "count": counts, "handling_time": 5.0})
    fit = discrete.fit(table, seed=1)
    log = discrete.replay(fit, 8, seed=1)
    assert np.bincount(log["arrival"].astype(int) // 60).tolist() == counts
    assert (log["start"] > log["arrival"]).mean() > 2 * discrete.predict(fit, 8).p_wait


def test_the_check_flags_services_that_are_not_geometric():
    fit = discrete.fit(discrete.from_counts([1, 2, 0] * 20, [6] * 100), seed=1)
    assert "vary less" in discrete.check(fit).notes[0]


def test_figures_label_their_axes_and_state_the_result(fit):
    prediction = discrete.predict(fit, draws=50)
    target = discrete.servers_for_target(fit, within=1, draws=50)
    cheapest = discrete.cheapest_servers(fit, server_cost=1, delay_cost=1, draws=50)
    for result, words in [
        (prediction, f"{prediction.unstable} of 50"),
        (target, str(target.servers)),
        (cheapest, str(cheapest.servers)),
        (discrete.check(fit), "no more than"),
    ]:
        figure = result.plot()
        assert words in figure.get_suptitle() and all(ax.get_xlabel() for ax in figure.axes)
        plt.close(figure)
