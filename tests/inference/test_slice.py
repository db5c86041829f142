"""The slice step leaves its target invariant."""

import math

import numpy as np
from scipy import stats

from qlib._core.jit import in_python
from qlib._inference.slice import slice_step


def test_one_step_from_exact_draws_gives_exact_draws():
    def log_density(x, shapes):
        return (shapes[0] - 1) * math.log(x) + (shapes[1] - 1) * math.log1p(-x)

    rng, shapes = np.random.default_rng(1), (2.0, 7.0)
    before = rng.beta(*shapes, 5000)
    step = in_python(slice_step)
    after = [step(log_density, shapes, x, log_density(x, shapes), 0, 1, rng)[0] for x in before]
    assert (after != before).all()
    assert stats.kstest(after, stats.beta(*shapes).cdf).pvalue > 1e-3
