"""The sufficient statistics of a queue with one state."""

import numpy as np

from qlib.modulated._sampler.filter import Events


def totals(events: Events) -> tuple[np.ndarray, np.ndarray]:
    """Arrivals, services and abandonments; and the time spent open, serving and waiting."""
    counts = np.bincount(events.kind, minlength=3)[:3].astype(float)
    gap = events.gap
    return counts, np.array([gap.sum(), (gap * events.serving).sum(), (gap * events.waiting).sum()])
