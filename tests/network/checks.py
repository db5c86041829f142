"""Comparisons in Monte Carlo errors."""

import numpy as np

from qlib._core.diagnostics import mean_error


def assert_mean(draws, expected, slack=0.0):
    """The mean of draws of shape (chain, draw) is within 4.5 errors, and `slack`, of `expected`."""
    draws = np.atleast_2d(draws)
    assert abs(draws.mean() - expected) <= 4.5 * mean_error(draws) + slack


def assert_covers(draws, truth):
    """The truth is within four posterior sds of the mean, and those are small beside it."""
    assert abs(float(draws.mean()) - truth) < 4 * float(draws.std()) < 0.7 * truth
