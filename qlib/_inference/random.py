"""Random draws that several models' kernels need."""

import numpy as np

from qlib._core.jit import kernel


@kernel
def pick(weights: np.ndarray, uniform: float) -> int:
    """An index, drawn by a `uniform` number in proportion to the weights that are above zero."""
    total = 0.0
    for weight in weights:
        total += max(weight, 0.0)
    left, last = uniform * total, 0
    for index in range(len(weights)):
        if weights[index] > 0:
            left, last = left - weights[index], index
            if left < 0:
                break
    return last
