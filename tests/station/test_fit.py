import itertools

import ciw
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import qlib
from qlib import QlibError, station
from qlib.priors import Beta, Gamma
from qlib.station._kernels import turns
from qlib.station._laws import Bins, frozen, law_of
from qlib.station._posterior import posterior_of
from qlib.station._prior import Laws, jump_logit
from qlib.station._ties import share_turns
from tests.station.helper import CASES, SERVICE, codes, near, quick, stays

pytestmark = pytest.mark.filterwarnings("ignore::qlib.QlibWarning")  # the chains are short


def turns_by_sorting(arrival, end, servers):
    latest = [np.sort(end[:i])[-servers] if i >= servers else -np.inf for i in range(len(end))]
    return np.maximum(arrival, latest)


@pytest.mark.parametrize("servers", [1, 2, 7, 300])
def test_a_turn_comes_at_the_cth_latest_earlier_end(servers):
    rng = np.random.default_rng(servers)
    arrival = np.sort(rng.integers(0, 200, 700)).astype(float)
    end = arrival + rng.integers(0, servers + 3, 700)
    assert (turns(arrival, end, servers) == turns_by_sorting(arrival, end, servers)).all()


@pytest.mark.parametrize("family", ["gamma", "lognormal", "weibull"])
def test_the_likelihood_is_that_of_the_implied_services(family):
    log = stays(3, 60, jump_share=0.1)
    posterior = posterior_of(quick(log, service=family, check=False, draws=8))
    point, law = (
        np.array([[0.1, -0.5, jump_logit(0.07)]]),
        frozen(law_of(family, np.e**0.1, np.e**-0.5)),
    )
    assert (law.mean(), law.std()) == pytest.approx((np.e**0.1, np.e**-0.4), rel=1e-4)
    found = posterior.by_rival(point)[0, 0] - posterior.laws.log_density(point)
    arrival, end = log.to_numpy().T
    for servers in (2, 3, 4):
        service = end - turns_by_sorting(arrival, end, servers)
        exact = np.log(0.93 * law.pdf(service) + 0.07 * law.pdf(end - arrival)).sum()
        # Bins that are 2% wide put each of 60 log densities out by about 0.01.
        assert found[servers - 1] == pytest.approx(exact - np.log(servers * (servers + 1)), abs=0.5)


def test_a_rounded_length_has_the_chance_of_two_rounded_stamps():
    rng, bins = np.random.default_rng(1), Bins(5.0, tick=1.0, finest=0.01)
    lengths = np.floor(rng.random(200_000) + rng.gamma(4, 0.2, 200_000))
    chances = bins.chances("gamma", np.array([0.8]), np.array([0.5]))[0]
    found = chances[bins.columns(np.arange(3.0), np.ones(3, bool))]
    assert found == pytest.approx([np.mean(lengths == k) for k in range(3)], abs=4 * 0.5 / 447)


def test_the_prior_integrates_to_one():
    axes = np.linspace(-12, 4, 81), np.linspace(-10, 3, 61), np.linspace(-14, 14, 81)
    points = np.stack(np.meshgrid(*axes), -1).reshape(-1, 3)
    cell = np.prod([axis[1] - axis[0] for axis in axes])
    laws = Laws.of(station.Prior(jump_share=Beta(2, 8)), 1.0)
    assert np.exp(laws.log_density(points)).sum() * cell == pytest.approx(1, abs=1e-3)


def test_the_mean_and_the_evidence_match_quadrature():
    log = stays("infinite", 25, rate=2)
    fit = quick(log, "infinite", "exponential", prior=station.Prior(service_mean=Gamma(3, 2)))
    means, lengths = np.linspace(0.05, 6, 2000), (log["end"] - log["arrival"]).to_numpy()
    joint = stats.gamma(3, scale=0.5).pdf(means) * stats.expon.pdf(lengths[:, None], 0, means).prod(
        0
    )
    evidence = integrate.trapezoid(joint, means)
    exact = integrate.trapezoid(means * joint, means) / evidence
    error = fit["service_mean"].std() / np.sqrt(fit.summary().loc["service_mean", "ess"])
    assert abs(fit["service_mean"].mean() - exact) < 4 * error + 0.003
    found = station.log_evidence(fit, seed=1)
    assert abs(found.value - np.log(evidence)) < 4 * found.error + 0.1
    assert np.isinf(fit["servers"]).all() and (fit["service_cv"] == 1).all()


@pytest.mark.parametrize(("servers", "load"), [(1, 1.3), (4, 0.5), (25, 0.95)])
def test_narrowing_drops_no_weight(servers, load):
    fit = quick(stays(servers, 300, rate=load * servers), check=False, draws=20)
    whole, narrowed = posterior_of(fit), posterior_of(fit)
    narrowed.narrow()
    points = fit.sample_stats["position"].to_numpy().reshape(-1, 3)
    assert narrowed(points) == pytest.approx(whole(points), abs=1e-4)
    assert fit["servers"].min() <= servers <= fit["servers"].max()


@pytest.mark.parametrize("columns", [["arrival", "start", "end"], ["arrival", "end"]])
def test_three_desks(columns):
    log = qlib.read_log(CASES / "three_desks.csv")
    fit = station.fit(log[columns], unit="s", seed=1)
    assert fit.trusted and (fit["servers"] == 3).all()
    assert fit["service_mean"].mean() == pytest.approx(33.8, abs=0.4)
    waits = station.reconstruct(fit, seed=1)["wait"].mean("draw")
    assert waits.mean() == pytest.approx(12.5, abs=0.2)
    assert np.mean(abs(waits - (log["start"] - log["arrival"]).dt.total_seconds()) < 1.5) > 0.97


def test_a_few_with_priority_do_not_hide_the_servers():
    ciw.seed(1)
    arrivals = {"urgent": [ciw.dists.Exponential(0.08)], "other": [ciw.dists.Exponential(2.5)]}
    network = ciw.create_network(
        arrival_distributions=arrivals,
        service_distributions={kind: [ciw.dists.Gamma(3, 1 / 3)] for kind in arrivals},
        priority_classes={"urgent": 0, "other": 1},
        number_of_servers=[3],
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(300)
    rows = [(one.arrival_date, one.exit_date) for one in simulation.get_all_records()]
    fit = quick(pd.DataFrame(rows, columns=["arrival", "end"]))
    assert (fit["servers"] == 3).all() and near(fit, service_mean=1) and not codes(fit)
    assert 0.005 < fit["jump_share"].mean() < 0.1


def test_stamps_as_coarse_as_a_service_give_the_same_answer():
    fit = quick(np.floor(stays(3, 1500)))
    assert fit.info["resolution"] == 1 and (fit["servers"] == 3).all()
    assert near(fit, service_mean=1, service_cv=SERVICE.std()) and not codes(fit)


def test_the_order_drawn_within_a_tie_is_weighted_to_give_the_mean_over_all_orders():
    rng, law = np.random.default_rng(1), stats.gamma(2)
    turn, end, runs = np.array([0, 0.3, 0.3, 0.9]), np.array([0.7, 1.0, 1.6, 2.4]), 4000
    exact = np.mean([law.pdf(end - order).prod() for order in itertools.permutations(turn)])
    ties = 4 * np.arange(runs)[:, None] + [0, 4]
    turn, end = np.tile(turn, runs), np.tile(end, runs)
    taken, log_weight = share_turns(turn, end, end > 0, ties, 3.0, rng.random(4 * runs))
    found = (law.pdf(end - turn[taken]) * np.exp(log_weight)).reshape(runs, 4).prod(axis=1)
    assert abs(found.mean() - exact) < 4 * found.std() / np.sqrt(runs) < exact / 20


def test_ties_do_not_make_many_servers_look_like_few():
    fit = quick(np.floor(4 * stays(30, 1500, rate=27)), service="gamma")
    assert 27 <= fit["servers"].median() <= 33 and "coarse_stamps" in codes(fit, "caution")


def test_unfinished_stays_count_as_lasting_at_least_so_long():
    log = stays("infinite", 600, rate=400)
    log["end"] = log["end"].where(log["end"] < log["arrival"].max())
    assert (log["end"] - log["arrival"]).mean() < 0.75
    fit = quick(log, "infinite", "gamma")
    assert near(fit, service_mean=1) and fit["service_mean"].std() < 0.06 and not codes(fit)
    assert np.isnan(station.reconstruct(fit)["service"][0]).sum() == log["end"].isna().sum()


def test_when_nobody_waits_the_servers_are_only_bounded_below():
    fit = quick(stays(20, 300, rate=4))
    assert "servers_bounded_below" in codes(fit, "caution")
    assert fit.info["most_present"] < 20 < fit.summary().loc["servers", "upper"]


def test_rows_with_no_end_or_no_service_are_used_for_what_they_show():
    log = station.simulate(2.5, SERVICE, 3, 400, seed=1)
    log.loc[[5, 50, 120], "end"] = np.nan
    left = pd.DataFrame({"arrival": [10.0, 20.0], "end": [10.5, np.nan], "outcome": "abandoned"})
    log = qlib.read_log(pd.concat([log, left], ignore_index=True))
    fit = quick(log)
    assert {"abandoned", "unknown_length"} <= codes(fit, "caution") and not codes(fit)
    assert (fit["servers"] == 3).all() and near(fit, service_mean=1)
    found = station.reconstruct(fit, draws=2)
    assert (found["start"][0] == log["start"].iloc[found["customer"]].to_numpy()).all()


def test_auto_weighs_the_families_as_compare_does():
    log = stays(2, 80)
    table = station.compare(log, ["gamma", "lognormal", "weibull"], draws=300, chains=2, seed=1)
    fit = quick(log, draws=1000)
    assert [*fit.info["families"].values()] == pytest.approx([*table["probability"]], abs=0.08)
    mixed = special.logsumexp(table["log_evidence"]) - np.log(3)
    assert station.log_evidence(fit, seed=1).value == pytest.approx(mixed, abs=0.2)
    with pytest.raises(QlibError, match="same log"):
        station.compare({"a": fit, "b": quick(stays(2, 30), check=False)})


@pytest.mark.parametrize("servers", [None, "infinite"])
def test_a_saved_fit_gives_the_same_answers(servers, tmp_path):
    fit = quick(CASES / "three_desks.csv", servers)
    fit.save(tmp_path / "fit.nc")
    loaded = qlib.load(tmp_path / "fit.nc")
    assert station.check(loaded).findings == station.check(fit).findings
    for answer in (station.predict, station.reconstruct):
        assert answer(loaded, draws=3, seed=1).identical(answer(fit, draws=3, seed=1))


@pytest.mark.parametrize(
    ("log", "options", "message"),
    [
        (stays(2, 20)[["end"]], {}, "qlib.mg1"),
        (stays(2, 20)[["arrival"]], {}, "came and the time at which they left"),
        (stays(2, 2), {}, "fewer than 3"),
        (stays(2, 20), {"servers": 0}, "at least 1"),
        (stays(2, 20), {"servers": "many"}, '"infinite"'),
        (stays(2, 20), {"service": "gama"}, "Did you mean 'gamma'"),
        (stays(2, 20), {"prior": {}}, "station.Prior"),
        (stays(2, 20), {"prior": station.Prior(service_mean=Beta(1, 2))}, "Gamma"),
    ],
)
def test_bad_input_is_refused_plainly(log, options, message):
    with pytest.raises(QlibError, match=message):
        station.fit(log, **options)


def test_the_ticket_booths_with_their_starts_hidden(public_data):
    log, right = qlib.datasets.load("ticket-booths"), 0
    for _, period in log.groupby(log["arrival"].dt.date):
        fit = quick(period[["arrival", "end"]], unit="s", draws=400, check=False)
        right += fit["servers"].median() == int(period["Servers"].iloc[0])
        recorded = (period["end"] - period["start"]).dt.total_seconds().mean()
        assert fit["service_mean"].mean() == pytest.approx(recorded, rel=0.16)
    assert right >= 3
