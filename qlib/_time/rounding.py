"""Where an event lies within the tick to which its stamp was rounded.

Rounding makes events tie, and models in continuous time give a tie probability zero. We take the
true time to be uniform within its tick. Each function gives positions as shares of a tick, from 0
to 1: `scattered` draws them, and `expected` gives their means.
"""

import numpy as np


def scattered(*shape: int) -> np.ndarray:
    """A uniform position for each event.

    The stream is fixed, and not the fit's seed, so that every fit of one log sees the same times.
    Otherwise their evidence could not be compared.
    """
    return np.random.default_rng(0).random(shape)


def expected(rank: np.ndarray, tied: np.ndarray) -> np.ndarray:
    """The mean position of the event of this `rank`, from 0, among `tied` that share a stamp.

    The r-th of k sorted uniform numbers has mean r / (k + 1). This suits a model that sums over the
    orders of a tie, since it needs the tie's times but not which event had which.
    """
    return (rank + 1) / (tied + 1)
