"""What every check takes "beyond chance", "too few" and "beyond the servers" to mean."""

SIGNIFICANCE = 0.002
"""The chance that one test fails a true model. A fit may run twenty, and fail 1 time in 25."""

FEWEST = 20
"""With fewer observations than this, a check reports "not tested"."""

SPARE_WORK = 0.03
"""The share of all service time that may lie beyond the servers, as slips of the pen would."""
