"""The one error and the one warning that qlib raises on purpose, and checks of plain arguments."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any


class QlibError(ValueError):
    """Input that qlib cannot use. The message names the cause and the cure."""


class QlibWarning(UserWarning):
    """A result that needs care, such as chains that have not mixed."""


def whole(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    """Return `value` as an int, or say why it is not a whole number in range."""
    usable = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not usable or not math.isfinite(value) or value != int(value) or value < least:
        raise QlibError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and value > most:
        raise QlibError(f"{name} is {int(value):,}, but qlib's limit is {most:,}. Use fewer.")
    return int(value)


def positive(name: str, value: Any, *, zero: bool = False) -> float:
    """Return `value` as a finite float above zero, or from zero if `zero` is set."""
    usable = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not usable or not math.isfinite(value) or value < 0 or (value == 0 and not zero):
        kind = "zero or a positive number" if zero else "a positive number"
        raise QlibError(f"{name} must be {kind}, not {value!r}.")
    return float(value)


def share(name: str, value: Any, *, ends: bool = False) -> float:
    """Return `value` as a float between 0 and 1, which it may equal only if `ends` is set."""
    usable = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not usable or not (0 <= value <= 1 if ends else 0 < value < 1):
        raise QlibError(f"{name} must lie between 0 and 1 (write 80% as 0.8), not {value!r}.")
    return float(value)


def one_of(name: str, value: Any, options: Iterable[str]) -> str:
    """Return `value` if it is among `options`; otherwise list them, with the nearest spelling."""
    options = list(options)
    if isinstance(value, str) and value in options:
        return value
    near = difflib.get_close_matches(str(value), options, n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    raise QlibError(f"Unknown {name} {value!r}.{hint} Choose from: {', '.join(options)}.")
