"""What every check takes "beyond chance" and "too few" to mean."""

SIGNIFICANCE = 0.002
"""The chance that one test fails a true model. A fit may run twenty, and fail 1 time in 25."""

FEWEST = 20
"""With fewer observations than this, a check reports "not tested"."""
