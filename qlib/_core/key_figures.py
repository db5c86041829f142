"""A notebook's headline answers with their Monte Carlo errors, and whether two runs agree."""

import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from qlib._core.diagnostics import mean_error
from qlib._core.errors import QlibError
from qlib._core.fit import Estimate

MIME_TYPE = "application/vnd.qlib.key-figures+json"
"""The kind of cell output in which a notebook keeps its figures."""

# Two honest runs differ by more than this many combined errors less than once in a million
# figures. That leaves room for errors that are themselves only estimated.
MOST_ERRORS = 5
# An exact figure may still be summed in another order on another processor.
_ROUNDING = 1e-6

Figures = Mapping[str, Estimate | str]


def as_figure(name: str, given: Any) -> Estimate | str:
    """Draws as their mean and its error; a bare number as exact; an `Estimate` or text as it is."""
    if isinstance(given, str):
        return given
    if isinstance(given, Estimate):
        return Estimate(float(given.value), float(given.error))
    dims = set(getattr(given, "dims", ()))
    if "draw" in dims and given.size == given.sizes["draw"] * given.sizes.get("chain", 1):
        draws = given.transpose(..., "draw").to_numpy().reshape(-1, given.sizes["draw"])
        mean = float(draws.mean())
        return Estimate(mean, mean_error(draws) if math.isfinite(mean) else 0.0)
    if isinstance(given, numbers.Real) or getattr(given, "shape", None) == ():
        return Estimate(float(given), 0.0)
    raise QlibError(
        f"The key figure {name!r} must be a number, text, a qlib.Estimate, or the draws of one "
        f"quantity along a dim named draw, not {given!r:.60}."
    )


def to_json(figures: Figures) -> dict[str, Any]:
    """Plain values. Numbers are written as text, since JSON has no infinity."""
    return {
        name: figure if isinstance(figure, str) else [repr(part) for part in figure]
        for name, figure in figures.items()
    }


def recorded(outputs: Iterable[Mapping[str, Any]]) -> dict[str, Estimate | str]:
    """The figures kept in some cell outputs."""
    return {
        name: figure if isinstance(figure, str) else Estimate(*map(float, figure))
        for output in outputs
        for name, figure in output.get("data", {}).get(MIME_TYPE, {}).items()
    }


def moved(saved: Figures, fresh: Figures) -> pd.DataFrame:
    """A row for each figure that differs by more than Monte Carlo error, or that one run lacks."""
    rows = {}
    for name in {**saved, **fresh}:
        before, after = saved.get(name), fresh.get(name)
        if isinstance(before, Estimate) and isinstance(after, Estimate):
            allowed = _allowed(before, after)
            same = repr(before.value) == repr(after.value)  # true of infinities and NaN too
            if not same and not abs(after.value - before.value) <= allowed:
                rows[name] = _written(before), _written(after), f"±{allowed:.2g}"
        elif before != after:
            rows[name] = _written(before), _written(after), ""
    return pd.DataFrame.from_dict(rows, "index", columns=["saved", "now", "allowed"])


def _allowed(before: Estimate, after: Estimate) -> float:
    errors = MOST_ERRORS * math.hypot(before.error, after.error)
    parts = (errors, _ROUNDING * abs(before.value))
    return sum(part for part in parts if math.isfinite(part))


def _written(figure: Estimate | str | None) -> str:
    if isinstance(figure, Estimate):
        return f"{figure.value:.7g}"
    return "absent" if figure is None else figure
