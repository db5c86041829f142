"""The paper's route to performance: generating functions, their roots, and numerical inversion."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike
from scipy import fft

from qlib._core import limits
from qlib._core.errors import QlibError, whole
from qlib.discrete._steady.queue import checked_queue, checked_rates, require_stable

_MOST_SERVERS = 1000
_MOST_ERROR = 3e-9
_OVERSAMPLING = 8


def invert(generating_function: Callable[[np.ndarray], np.ndarray], terms: int) -> np.ndarray:
    """The first `terms` probabilities behind a generating function, after Abate and Whitt (1992).

    The function is called with complex points on a circle inside the unit disc. The circle's radius
    keeps the error from later terms below 1e-12, and one Fourier transform gives every term.
    """
    terms = whole("terms", terms, most=limits.SLOTS // (4 * _OVERSAMPLING))
    points = 2 * fft.next_fast_len(_OVERSAMPLING * terms // 2)
    radius = 1e-12 ** (1 / points)
    circle = radius * np.exp(-2j * np.pi * np.arange(points // 2 + 1) / points)
    return fft.irfft(generating_function(circle), points)[:terms] / radius ** np.arange(terms)


class GeneratingFunctions:
    """The generating functions of a stable late-arrival queue, for complex z with `|z|` < 1.

    Attributes:
        roots: The c - 1 zeros inside the unit disc of the denominator of (2.9) and (2.14).
        boundary: P(occupancy = n) for n below c, which those zeros determine.
    """

    def __init__(
        self, arrival_rate: float, service_prob: float, servers: int, arrivals: str = "bernoulli"
    ) -> None:
        queue = checked_queue(servers, arrivals)
        self._rate, self._prob = checked_rates(arrival_rate, service_prob, queue)
        require_stable(self._rate, self._prob, queue)
        self._servers, self._poisson = queue.servers, queue.poisson
        if self._servers > _MOST_SERVERS:
            raise self._ill_conditioned()
        ratios = self._root_ratios()
        self.roots = self._prob * ratios / (1 - (1 - self._prob) * ratios)
        with np.errstate(all="ignore"):
            self.boundary = self._boundary(ratios)
            # A wrong boundary leaves poles in the disc, and then inversion does not give it back.
            recovered = invert(self.occupancy, 4 * self._servers)[: self._servers]
        if not abs(recovered - self.boundary).max() < _MOST_ERROR:
            raise self._ill_conditioned()

    def arrivals(self, z: ArrayLike) -> np.ndarray:
        """The arrivals in one slot: A(z) in (2.9) and E(z) in (2.14)."""
        shift = self._rate * (np.asarray(z) - 1)
        return np.exp(shift) if self._poisson else 1 + shift

    def occupancy(self, z: ArrayLike) -> np.ndarray:
        """The number present at the end of a slot: (2.9) and (2.14)."""
        return self.arrivals(z) * self._left_behind(np.asarray(z))

    def wait(self, z: ArrayLike) -> np.ndarray:
        """The slots spent in the queue: (2.10)."""
        z, prob, servers = np.asarray(z, complex), self._prob, self._servers
        total = np.zeros_like(z)
        for turn in np.exp(2j * np.pi * np.arange(servers) / servers):
            base = turn * z ** (-1 / servers)
            x = (base - 1 + prob) / prob
            slope = servers * prob * base ** (servers - 1)
            total += x ** (servers - 1) / (z * slope * (1 - x)) * self._ahead(1 / x)
        return (z - 1) * total

    def delay(self, z: ArrayLike) -> np.ndarray:
        """The slots spent in the queue and in service: (2.11)."""
        z = np.asarray(z)
        return self.wait(z) * self._prob * z / (1 - (1 - self._prob) * z)

    def _left_behind(self, z: np.ndarray) -> np.ndarray:
        """The number present after a slot's departures and before its arrivals."""
        stay = self._prob + (1 - self._prob) * z
        power = (z / stay) ** self._servers
        top = power * polynomial.polyval(stay, self.boundary) - polynomial.polyval(z, self.boundary)
        return top / (power - self.arrivals(z))

    def _ahead(self, z: np.ndarray) -> np.ndarray:
        """Q(z): those left behind, and those earlier in the customer's own batch."""
        shift = self._rate * (z - 1)
        return self._left_behind(z) * (np.expm1(shift) / shift if self._poisson else 1)

    def _mean_waiting(self) -> float:
        """The mean number in the queue, from the balance of the second moment of occupancy."""
        rate, prob, servers = self._rate, self._prob, self._servers
        counts, spare = np.arange(servers), servers * prob - rate
        drift = self.boundary @ (counts * prob - rate) ** 2 + (1 - self.boundary.sum()) * spare**2
        variance = rate * (1 if self._poisson else 1 - rate) + rate * (1 - prob)
        idle = prob * self.boundary @ (counts * (servers - counts))
        return float(((variance + drift) / 2 + idle) / spare - rate / prob)

    def _root_ratios(self) -> np.ndarray:
        """The roots in terms of u = z / H(z), where the equation is just u^c = A(z)."""
        rate, prob, servers = self._rate, self._prob, self._servers
        if not self._poisson:
            coefficients = np.zeros(servers + 2)
            coefficients[:2] = rate - 1, (1 - rate) * (1 - prob) - rate * prob
            coefficients[servers:] += 1, prob - 1
            found = polynomial.polyroots(coefficients).astype(complex)
            return found[np.argsort(abs(found))[: servers - 1]]
        turns = np.exp(2j * np.pi * np.arange(1, servers) / servers)
        ratios = np.zeros_like(turns)
        for _ in range(10_000):  # a contraction, by at least the load
            z = prob * ratios / (1 - (1 - prob) * ratios)
            ratios, previous = turns * np.exp(rate * (z - 1) / servers), ratios
            if np.all(abs(ratios - previous) < 1e-15):
                break
        return ratios

    def _boundary(self, ratios: np.ndarray) -> np.ndarray:
        """Make the numerator vanish at each root, and the probabilities sum to one."""
        counts, roots = np.arange(self._servers), self.roots[:, None]
        stay = self._prob + (1 - self._prob) * roots
        vanishing = ratios[:, None] ** self._servers * stay**counts - roots**counts
        vanishing /= abs(vanishing).max(axis=1, keepdims=True, initial=1e-300)
        system = np.vstack([vanishing, self._servers - counts])
        idle = self._servers - self._rate / self._prob
        try:
            return np.linalg.solve(system, idle * (counts == counts[-1])).real
        except np.linalg.LinAlgError:
            raise self._ill_conditioned() from None

    def _ill_conditioned(self) -> QlibError:
        return QlibError(
            f"With {self._servers} servers at these rates, the roots do not fix the probabilities "
            'to eight decimal places. Use steady_state or predict with method="direct".'
        )
