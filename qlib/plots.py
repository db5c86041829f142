"""One look for every figure, and the strokes that all models' figures share."""

from qlib._core.drawing import (
    COLOURS,
    band,
    density,
    headline,
    literal,
    mark_truth,
    panels,
    use_style,
)

__all__ = ["COLOURS", "band", "density", "headline", "literal", "mark_truth", "panels", "use_style"]
