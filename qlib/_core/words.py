"""Numbers as a reader should see them."""

from collections.abc import Callable
from typing import Any

import numpy as np


def number(value: float, digits: int = 3) -> str:
    """A number to `digits` significant figures, or in whole units if it is larger than that."""
    if np.isnan(value):
        return "–"
    if np.isfinite(value) and abs(value) >= 10 ** (digits - 1):
        return f"{value:,.0f}"
    return f"{value:#.{digits}g}".rstrip(".") if value else "0"


def chance(probability: float) -> str:
    """A probability as a percentage that never rounds to a certainty."""
    if not 0.01 <= probability <= 0.99:
        return "over 99%" if probability > 0.99 else "under 1%"
    return f"{probability:.0%}"


def interval(draws: Any, form: Callable[[float], str] = number) -> str:
    """The median of some draws and, in brackets, their central 90% interval."""
    low, middle, high = map(form, np.quantile(draws, [0.05, 0.5, 0.95], method="inverted_cdf"))
    return middle if low == high else f"{middle} ({low} to {high})"
