"""Every sampler against posteriors and evidence found by quadrature."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

from qlib import network
from qlib._core.diagnostics import mean_error
from qlib.network import Network
from qlib.network._description.values import fixed_values
from qlib.network._fitting.coordinates import Coordinates
from qlib.network._fitting.engines import Auxiliary, Exact
from qlib.network._fitting.model import Model
from qlib.network._fitting.prior import JointPrior
from tests.network.checks import assert_mean
from tests.network.reference import Reference, random_description

pytestmark = pytest.mark.filterwarnings("ignore::qlib.QlibWarning")

OBSERVED = 0.3
TASKS = pd.DataFrame(
    [("a", 0, 2.0), ("b", 0.4, 1.1), ("c", 0.9, 2.0), ("d", 3, 4.0), ("e", 4.5, np.nan)],
    columns=["task", "arrival", "end"],
).assign(**{"class": "new"})
SERVICES = pd.DataFrame({"task": ["d"], "station": ["desk"], "time": [3.2]})


def clinic(doctor, leave):
    back = {"exit": leave, "doctor": "?" if isinstance(leave, dict) else 1 - leave}
    return {
        "stations": {"desk": {}, "doctor": {"discipline": "ps"}},
        "classes": {
            "new": {
                "entry": {"desk": 1},
                "service_rate": {"desk": 3.0, "doctor": doctor},
                "routes": {"desk": back, "doctor": {"desk as seen": 1}},
            },
            "seen": {"service_rate": {"desk": 4.0}, "routes": {"desk": {"exit": 1}}},
        },
    }


@cache
def quadrature():
    """The posterior means and the evidence, with a tie, a service and a task still inside."""
    nodes, weights = special.roots_legendre(7)
    rates, chances = 2.25 + 1.75 * nodes, 0.3 + 0.3 * nodes
    prior = np.outer(weights * stats.gamma(3, scale=1 / 2).pdf(rates), weights * chances)
    likelihood = [
        [
            Reference(clinic(rate, chance), OBSERVED).likelihood(
                TASKS, SERVICES, spacing=0.1, horizon=5.5
            )
            for chance in chances
        ]
        for rate in rates
    ]
    joint = prior * likelihood / prior.sum()
    return rates @ joint.sum(1) / joint.sum(), chances @ joint.sum(0) / joint.sum(), joint.sum()


@pytest.mark.parametrize(
    ("options", "ran"),
    [
        ({"method": "exact"}, "exact"),
        ({"method": "auxiliary", "p": 0.0}, "auxiliary"),
        ({"method": "auxiliary", "p": 0.6, "omega": 1.3}, "auxiliary"),
        ({"method": "auto", "max_states": 3}, "mixed"),
    ],
)
def test_each_engine_matches_enumeration(options, ran):
    doctor = {"shape": 3, "rate": 2, "lower": 0.5, "upper": 4}
    net = Network(**clinic(doctor, {"weight": 2, "upper": 0.6}))
    fit = network.fit(
        TASKS, net, SERVICES, OBSERVED, windows=(0, 5.5), draws=2000, chains=2, seed=1, **options
    )
    rate, chance, evidence = quadrature()
    assert (fit.info["method"], fit.info["resolution"]) == (ran, 0.1)
    assert_mean(fit["service_rate[doctor, new]"], rate, slack=1e-3)
    assert_mean(fit["routing_probability[desk, new, exit]"], chance, slack=1e-3)
    assert_mean(fit["arrival_rate[new]"], 6 / (5.5 + 0.11))
    if ran == "exact":
        found = network.log_evidence(fit)
        assert abs(found.value - np.log(evidence)) < 4.5 * found.error < 0.15


@pytest.mark.parametrize("seed", range(6))
def test_both_engines_draw_the_same_paths_on_random_networks(seed):
    rng = np.random.default_rng(seed)
    net = Network(**random_description(rng))
    tasks, services = network.simulate(net, customers=3, observed=0.2, seed=seed)
    model = Model.read(tasks, net, services, 0.2)
    pieces, theta = np.arange(len(model.line.pieces)), fixed_values(model.layout)
    exact, auxiliary = Exact(model, pieces, 20_000), Auxiliary(model, pieces, 0.2, 2.0, 20_000)
    workspace, total, sweeps = auxiliary.workspace(), model.empty_tally(), 1500
    drawn = np.array([auxiliary.sweep(theta, workspace, rng).exposure for _ in range(sweeps)])[100:]
    for _ in range(sweeps):
        exact.draw(theta, total, rng)
    for column, expected in zip(drawn.T, total.exposure / sweeps, strict=True):
        # The exact draws are independent, so their error is the smaller of the two.
        assert abs(column.mean() - expected) <= 4.5 * np.sqrt(2) * mean_error(column[None]) + 0.01


def test_abandoned_updates_leave_the_paths_unbiased():
    tasks = pd.DataFrame({"arrival": [0, 0.1, 0.2], "end": [3.0, 3.5, 3.6]})
    model = Model.read(tasks, Network([1, 2], entry=1, routes={1: 2, 2: "exit"}))
    theta, rng = np.nan_to_num(fixed_values(model.layout), nan=1.0), np.random.default_rng(1)
    auxiliary, total = Auxiliary(model, np.arange(1), 0.3, 1.5, 100), model.empty_tally()
    workspace = auxiliary.workspace()
    workspace = workspace._replace(layers=workspace.layers._replace(slot=workspace.layers.slot[:3]))
    drawn = [auxiliary.sweep(theta, workspace, rng).exposure[0] for _ in range(4000)]
    exact = Exact(model, np.arange(1), 100)
    for _ in range(2000):
        exact.draw(theta, total, rng)
    assert 400 < auxiliary.abandoned[0] < 3600
    assert_mean(drawn, total.exposure[0] / 2000, slack=4.5 * np.std(drawn) / np.sqrt(2000))


def test_the_plateau_of_a_fast_station_gets_its_share():
    """With no queueing, the tandem's likelihood is a product of hypoexponential densities."""
    stays = np.random.default_rng(1).exponential([5, 2], (80, 2)).sum(axis=1)
    tasks = pd.DataFrame({"run": range(len(stays)), "arrival": 0.0, "end": stays})
    slow, gap = np.meshgrid(np.geomspace(0.08, 0.5, 120), np.geomspace(1e-4, 3e4, 240))
    terms = np.log(-np.expm1(-gap[..., None] * stays)).sum(-1) - slow * stays.sum()
    log_joint = terms + len(stays) * np.log(slow * (slow + gap) / gap) - (2 * slow + gap) / 1000
    joint = special.softmax(log_joint + np.log(slow * gap))
    expected = joint[slow + gap > 20].sum()
    fit = network.fit(tasks, network.tandem(), chains=2, draws=1500, seed=1)
    assert 0.03 < expected < 0.97
    assert fit.converged
    assert_mean(fit["service_rate[2, 1]"] > 20, expected, slack=0.002)
    assert_mean(fit["service_rate[1, 1]"], np.sum(joint * slow))


def test_a_large_piece_is_started_and_sampled_without_its_graph():
    """Twenty tasks at two shared stations could be in 2^20 states."""
    net = Network(
        {1: {"discipline": "ps"}, 2: {"discipline": "infinite"}},
        entry=1,
        routes={1: 2, 2: "exit"},
        service_rate={1: 2.0, 2: {"upper": 1}},
    )
    tasks, _ = network.simulate(net, arrival_rate=40, service_rate={2: 0.1}, customers=20, seed=1)
    fit = network.fit(tasks, net, max_states=500, draws=30, chains=1, seed=1)
    assert fit.info["pieces"] == {"exact": 0, "auxiliary": 1}
    assert any("auxiliary sampler" in note for note in fit.notes)
    assert not any("outgrew" in note for note in fit.notes)
    assert 0.03 < fit["service_rate[2, 1]"].mean() < 0.3


def constrained_prior():
    net = Network(
        [1, 2, 3],
        entry={1: "often", 2: "seldom", 3: 0.2},
        routes={1: "exit", 2: "exit", 3: "exit"},
        service_rate={1: "a", 2: "b", 3: "c"},
        parameters={
            "a": {"rate": 1, "lower": 0.2},
            "b": {"rate": 1, "upper": 3},
            "c": {"rate": 1},
            "often": {},
            "seldom": {},
        },
        order=[["a", "b", "c"], ["seldom", "often"]],
    )
    return JointPrior(net._layout, ("service rate", "probability"), 1.0)


def test_the_constrained_prior_is_normalised_in_its_coordinates():
    prior, rng = constrained_prior(), np.random.default_rng(1)
    rates = integrate.quad(lambda b: np.exp(-2 * b) * (np.exp(-0.2) - np.exp(-b)), 0.2, 3)[0]
    mass = prior.log_mass(rng)
    assert abs(mass.value - np.log(rates / 2)) < 4.5 * mass.error
    wide = stats.t(3, scale=1.5)
    points = wide.rvs((100_000, 4), random_state=rng).clip(-30, 30)
    values, log_jacobian = Coordinates(prior).to_values(points)
    weights = np.exp(prior.log_density(values) + log_jacobian - wide.logpdf(points).sum(axis=1))
    assert abs(weights.mean() - rates / 2) < 4.5 * stats.sem(weights)
    mild = abs(points).max(axis=1) < 5
    np.testing.assert_allclose(Coordinates(prior).to_points(values[mild]), points[mild], atol=1e-6)


def test_constrained_updates_match_rejection():
    prior, rng = constrained_prior(), np.random.default_rng(1)
    counts, exposure = np.array([1, 3, 4, 2, 1.0]), np.array([0, 0, 1, 1, 1.0])
    plain = rng.gamma(1 + counts, 1 / (1 + exposure), (400_000, 5))
    plain[:, :2] *= 0.8 / plain[:, :2].sum(axis=1, keepdims=True)
    plain = plain[prior.allows(plain)]
    draws = [Coordinates(prior).allowed_near(np.ones(5))]
    for _ in range(3000):
        draws.append(prior.update(draws[-1], counts, exposure, rng))
    for column, expected in zip(np.transpose(draws), plain.T, strict=True):
        assert_mean(column, expected.mean(), slack=4.5 * stats.sem(expected))
