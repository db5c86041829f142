"""One step of slice sampling in one dimension (Neal, 2003, "Slice sampling", section 4.2)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from qlib._core.jit import inlined

# Each refusal about halves the bracket, so by then it is no wider than a float's rounding.
_MOST_SHRINKS = 100


@inlined
def slice_step(
    log_density: Callable[[float, Any], float],
    given: Any,
    now: float,
    height: float,
    left: float,
    right: float,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Move from `now` so as to leave the density f invariant; return the point and its log f.

    Draw a level u uniformly between 0 and f(now), which in logs is log f(now) less an exponential
    number. The slice is {x: f(x) > u}. Propose uniformly in (left, right); a point outside the
    slice becomes the bracket's new end on its side of `now`.

    Args:
        log_density: log f, called as `log_density(x, given)`. In a kernel it must be a kernel. From
            Python, call `in_python(slice_step)` with any function.
        height: log f(now).
        left, right: A bracket round `now`: the whole support, or a fixed width placed at random.
    """
    level = height - rng.standard_exponential()
    for _ in range(_MOST_SHRINKS):
        trial = left + (right - left) * rng.random()
        trial_height = log_density(trial, given)
        if trial_height > level:
            return trial, trial_height
        if trial < now:
            left = trial
        else:
            right = trial
    return now, height
