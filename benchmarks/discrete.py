"""Queues in slots: the posterior predictive beside dense solves, and inference at scale."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from benchmarks.measure import Row, seconds
from qlib import discrete

_STATES, _SLOTS = 400, 100
_DENSE_DRAWS = 200


class Dense:
    """The obvious NumPy solution, with all that does not depend on the rates worked out once.

    400 states hold a draw to 1e-8 only up to a load of about 0.96, so the size favours it.
    """

    def __init__(self, servers: int) -> None:
        self.servers, self.n = servers, np.arange(_STATES)
        self.log_factorial = special.gammaln(np.arange(_STATES + servers * _SLOTS) + 1.0)
        self.lag = self.n - self.n[:, None] + _STATES + servers

    def binomial(self, trials: np.ndarray, counts: np.ndarray, prob: float) -> np.ndarray:
        """The pmf, with a row for each number of trials."""
        rest, log_factorial = np.maximum(trials[:, None] - counts, 0), self.log_factorial
        ways = log_factorial[trials, None] - log_factorial[counts] - log_factorial[rest]
        logs = ways + counts * np.log(prob) + rest * np.log1p(-prob)
        # Dropping what is negligible keeps slow subnormal numbers out of the solve.
        return np.exp(np.maximum(logs, -60)) * (counts <= trials[:, None])

    def solve(self, rate: float, prob: float) -> tuple[np.ndarray, np.ndarray]:
        """Occupancy, and P(wait <= k)."""
        n, servers = self.n, self.servers
        counts = n[: servers + 1]
        batch = np.exp(n[:30] * np.log(rate) - rate - self.log_factorial[:30])
        gone = self.binomial(counts, counts, prob)
        steps = np.zeros((servers + 1, 2 * _STATES + servers))
        steps[:, _STATES : _STATES + servers + 30] = [np.convolve(g[::-1], batch) for g in gone]
        system = steps[np.minimum(n, servers)[:, None], self.lag].T
        system[n, n] -= 1
        system[-1] = 1
        occupancy = np.linalg.solve(system, n == n[-1])
        after = np.maximum(n[:, None] - counts, 0).ravel()
        left = np.bincount(after, (occupancy[:, None] * gone[np.minimum(n, servers)]).ravel())
        ahead = np.convolve(left, (1 - batch.cumsum()) / rate)
        at_least = ahead[::-1].cumsum()[::-1][servers:_STATES]
        served = self.binomial(servers * np.arange(_SLOTS), n[: len(at_least)], prob)
        return occupancy, 1 - served @ at_least


def hospital() -> discrete.History:
    """Data with the totals behind the paper's ten-server example."""
    rng = np.random.default_rng(1)
    counts = rng.multinomial(567, np.full(336, 1 / 336))
    return discrete.from_counts(counts, 1 + rng.multinomial(2415, np.full(565, 1 / 565)))


def prediction() -> Iterator[Row]:
    """Predictive occupancy and wait for the paper's example."""
    fit = discrete.fit(hospital(), servers=10, draws=10_000, seed=1, progress=False)
    by_draw = discrete.predict(fit, draws=4000).by_draw
    ours = seconds(lambda: discrete.predict(fit, draws=4000))
    larger = seconds(lambda: discrete.predict(fit, draws=40_000), 1)
    what = "Predictive occupancy and wait, 4,000 draws, ten servers"
    yield Row(what, ours, "s", at_most=1, ten_times=larger / ours)

    dense = Dense(10)
    occupancy, within = dense.solve(1.6895, 0.1898)
    state = discrete.steady_state(1.6895, 0.1898, 10, "poisson")
    np.testing.assert_allclose(occupancy[:100], state.occupancy[:100], atol=1e-8)
    np.testing.assert_allclose(within, state.wait.cumsum()[:_SLOTS], atol=1e-8)
    rates = by_draw.loc[by_draw["stable"], ["arrival_rate", "service_prob"]].to_numpy()
    each = seconds(lambda: [dense.solve(*pair) for pair in rates[:_DENSE_DRAWS]]) / _DENSE_DRAWS
    what = f"The same, against a dense NumPy solve of {_STATES} states per draw"
    yield Row(what, each * len(rates) / ours, "×", at_least=100)


def scale() -> Iterator[Row]:
    """Many servers, many observations and many customers."""
    discrete.steady_state(0.3, 0.4, 1)
    solve = seconds(lambda: discrete.steady_state(99, 0.2, 500, "poisson"))
    larger = seconds(lambda: discrete.steady_state(990, 0.2, 5000, "poisson"), 1)
    yield Row("Steady state, 500 servers, load 0.99", solve, "s", ten_times=larger / solve)

    def ordered(size: int) -> float:
        gaps, services = np.random.default_rng(1).geometric([[0.3], [0.3]], (2, size))
        history, prior = discrete.from_times(gaps, services), discrete.OrderedPrior()
        return seconds(
            lambda: discrete.fit(history, servers=1, prior=prior, seed=1, progress=False)
        )

    million = ordered(10**6)
    what = "Ordered-prior fit, a million observations"
    yield Row(what, million, "s", ten_times=ordered(10**7) / million)

    def simulated(slots: int) -> float:
        return seconds(
            lambda: discrete.simulate(1.6895, 0.1898, 10, "poisson", slots=slots, seed=1)
        )

    million = simulated(10**6)
    yield Row("Simulate a million slots", million, "s", ten_times=simulated(10**7) / million)


GROUPS = [prediction, scale]
