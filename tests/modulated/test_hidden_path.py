import numpy as np
import pytest
from scipy.linalg import expm

from qlib import modulated
from qlib.modulated._events import read_history
from qlib.modulated._posterior import parameters_of
from qlib.modulated._sampler.filter import forward, workspace
from qlib.modulated._sampler.gibbs import backward
from tests.modulated import reference


def errors(draws, expected):
    return np.abs(draws.mean(axis=0) - expected) / (draws.std(axis=0) / np.sqrt(len(draws)))


@pytest.mark.parametrize(("event_rate", "busy_time"), [((1, 6), 0.0156117), (0, 0.2384058)])
def test_the_bridge_must_know_that_nothing_happened(event_rate, busy_time):
    generator = [[-0.5, 0.5], [0.5, -0.5]]
    dwell = modulated.sample_bridge(generator, event_rate, 2, 1, 1, draws=200_000, seed=1)
    assert errors(dwell.sel(state=2).to_numpy(), busy_time) < 4


@pytest.mark.parametrize("gap", [0.3, 3, 60])
def test_bridge_between_different_states_matches_van_loans_integral(gap):
    event_rate, *_, generator = reference.random_model(np.random.default_rng(3), 3)
    matrix = generator - np.diag(event_rate)
    blocks = [expm(gap * np.block([[matrix, np.diag(e)], [0 * matrix, matrix]])) for e in np.eye(3)]
    expected = [block[0, 5] / block[0, 2] for block in blocks]
    dwell = modulated.sample_bridge(generator, event_rate, gap, 1, 3, draws=20_000, seed=2)
    np.testing.assert_allclose(dwell.sum("state"), gap)
    assert errors(dwell.to_numpy(), expected).max() < 4


@pytest.mark.parametrize("exact", [True, False])
def test_whole_paths_satisfy_fishers_identity_unless_bridged_as_printed(exact):
    """The mean score of the path-and-data likelihood is the score of the data's likelihood."""
    rng = np.random.default_rng(4)
    *rates, generator = reference.random_model(rng, 3)
    rates, windows = np.array(rates), [(0, 10), (12, 25)]
    log = modulated.simulate(*rates, 1, generator, duration=25, seed=4)
    events = read_history(log, None, None, windows, "min").events
    room = workspace(events, 3)
    forward(events, rates, generator, room)
    apart = ~np.eye(3, dtype=bool)
    scores = []
    for _ in range(6000):
        counts, exposure, switches = backward(events, rates, generator, room, exact, rng)
        moves = switches - generator * exposure[0][:, None]
        scores.append(np.r_[(counts - rates * exposure).ravel(), moves[apart]])

    def at(step):
        matrix = np.zeros((3, 3))
        matrix[apart] = generator[apart] * np.exp(step[9:])
        matrix -= np.diag(matrix.sum(axis=1))
        moved = rates * np.exp(step[:9]).reshape(3, 3)
        return reference.log_likelihood(log, *moved, matrix, windows)

    slopes = [(at(step) - at(-step)) / 2e-5 for step in 1e-5 * np.eye(15)]
    assert (errors(np.array(scores), slopes).max() < 4.5) == exact


@pytest.mark.filterwarnings("ignore::qlib.QlibWarning")
def test_state_probabilities_match_plain_matrix_products():
    log = modulated.simulate((1, 4), 2, 1, 2, [[-0.2, 0.2], [0.3, -0.3]], duration=20, seed=5)
    fit = modulated.fit(log, 3, windows=[(0, 8), (11, 20)], draws=1, chains=1, seed=5)
    times = [12.5, 0.0, 9.0, 12.501, 19.99, 3.0, 25.0]
    ours = modulated.state_probabilities(fit, times)
    rates, generator = (value[0, 0] for value in parameters_of(fit.posterior))
    assert ours.loc[[9.0, 25.0]].isna().all(axis=None)
    for time in (0.0, 3.0, 12.5, 12.501, 19.99):
        window = (0, 8) if time < 8 else (11, 20)
        past, future = np.ones(3), np.eye(3)
        for moment, matrix in reference.factors(log, *rates, generator, *window, [time]):
            past, future = (past @ matrix, future) if moment <= time else (past, future @ matrix)
        both = past * future.sum(axis=1)
        np.testing.assert_allclose(ours.loc[time], both / both.sum(), atol=1e-9)
