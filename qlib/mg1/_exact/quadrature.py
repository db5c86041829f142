"""Partial moments of any service law, by adaptive quadrature between the sorted gaps."""

import math
from typing import Any

import numpy as np
from scipy import special

from qlib._core.errors import QlibError
from qlib._core.jit import kernel

_TOLERANCE = 1e-9
_MOST_PANELS = 200_000
_MOST_CELLS = 200_000_000


def _clenshaw_curtis(intervals: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]. They include both ends, so no jump can hide beside one."""
    nodes = -np.cos(np.pi * np.arange(intervals + 1) / intervals)
    integrals = [0 if degree % 2 else 1 / (1 - degree**2) for degree in range(intervals + 1)]
    basis = np.polynomial.chebyshev.chebvander(nodes, intervals)
    return (nodes + 1) / 2, np.linalg.solve(basis.T, integrals)


_NODES, _FINE = _clenshaw_curtis(16)
_COARSE = _clenshaw_curtis(8)[1]


def moment_table(service: Any, gaps: np.ndarray, orders: int) -> np.ndarray:
    """A row per gap: log g(y), then log m_k(y) for k below `orders` (see `moments.py`)."""
    if len(gaps) * orders > _MOST_CELLS:
        raise QlibError(
            "There are too many gaps, or too many arrivals in the longest, to integrate this "
            "service law numerically. Split the record into periods, or use a named family."
        )
    distinct, position = np.unique(gaps, return_inverse=True)
    with np.errstate(all="ignore"):
        knots = _knots(service, distinct, orders)
        left, right, log_masses = _panels(service, knots, distinct, orders)
        below = float(service.logcdf(knots[0]))
        moments = _accumulate(left, right, log_masses, distinct, below, orders)
        return np.column_stack([service.logpdf(gaps), moments[position]])


def _knots(service: Any, gaps: np.ndarray, orders: int) -> np.ndarray:
    """First panel edges: close enough for s^k, and sure to straddle the law's own mass."""
    quantiles = service.ppf(special.expit(np.linspace(-24, 24, 33)))
    floor = 1e-12 * min(gaps[0], max(quantiles[16], 1e-200))
    ratios = np.geomspace(floor, gaps[-1], int(2 * math.log(gaps[-1] / floor)))
    steps = np.linspace(0, gaps[-1], orders // 4 + 2)
    knots = np.r_[ratios, steps, quantiles, service.support(), gaps]
    return np.unique(knots[(knots >= floor) & (knots <= gaps[-1])])


def _panels(
    service: Any, knots: np.ndarray, gaps: np.ndarray, orders: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sorted panels and the log mass at each of their nodes, halved until two rules agree."""
    median = service.median()
    yardstick = service.logcdf(gaps)
    yardstick = np.where(np.isfinite(yardstick), yardstick, service.logpdf(gaps) + np.log(gaps))
    left, right, done = knots[:-1], knots[1:], []
    while len(left):
        if len(left) > _MOST_PANELS + len(knots):
            raise QlibError("The service density is too rough to integrate. Use a smoother law.")
        nodes = left[:, None] * (1 - _NODES) + right[:, None] * _NODES
        heights = service.logpdf(nodes) + np.log(right - left)[:, None]
        peak = heights.max(axis=1)
        scaled = np.exp(heights - peak[:, None])
        fine, coarse = scaled @ _FINE, scaled[:, ::2] @ _COARSE
        # Far in the upper tail a tiny mass can still carry the high moments.
        boost = orders * np.log(np.maximum(1, right / median))
        negligible = peak + boost <= yardstick[np.searchsorted(gaps, right)] - 50
        settled = (abs(fine - coarse) <= _TOLERANCE * fine) | negligible | (peak == -np.inf)
        # At a jump or a pole of the density, the distribution function gives the mass.
        sliver = ~settled & (right - left < _TOLERANCE * right)
        if sliver.any():
            mass = np.maximum(service.cdf(right[sliver]) - service.cdf(left[sliver]), 0)
            heights[sliver] = np.log(mass)[:, None]
        keep = settled | sliver
        done.append((left[keep], right[keep], heights[keep] + np.log(_FINE)))
        middle = (left[~keep] + right[~keep]) / 2
        left, right = np.r_[left[~keep], middle], np.r_[middle, right[~keep]]
    left, right, log_masses = map(np.concatenate, zip(*done, strict=True))
    order = np.argsort(left)
    return left[order], right[order], log_masses[order]


@kernel
def _accumulate(
    left: np.ndarray,
    right: np.ndarray,
    log_masses: np.ndarray,
    gaps: np.ndarray,
    below: float,
    orders: int,
) -> np.ndarray:
    """Running sums of the panels' moments, read off at each gap; `below` is the mass near 0.

    y^k m_k(y) is the sum of mass × s^k over the nodes s of all panels up to y. Within a panel, s is
    taken as a share of the right edge, so that no power overflows. Returns log m_k as (gap, k).
    """
    table = np.empty((len(gaps), orders))
    running, sums = np.full(orders, -np.inf), np.empty(orders)
    running[0], row = below, 0
    for panel in range(len(left)):
        peak, log_right = log_masses[panel].max(), math.log(right[panel])
        if peak > -np.inf:
            sums[:] = 0.0
            for node in range(len(_NODES)):
                term = math.exp(log_masses[panel, node] - peak)
                ratio = _NODES[node] + (1 - _NODES[node]) * left[panel] / right[panel]
                for k in range(orders):
                    sums[k] += term
                    term *= ratio
            for k in range(orders):
                running[k] = np.logaddexp(running[k], peak + math.log(sums[k]) + k * log_right)
        if right[panel] == gaps[row]:
            for k in range(orders):
                table[row, k] = running[k] - k * log_right
            row += 1
    return table
