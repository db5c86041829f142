"""The one table of units of time: their lengths, their names and how files spell them."""

from typing import NamedTuple


class Unit(NamedTuple):
    """A unit's length in seconds, its name in the singular, and its other spellings."""

    seconds: float
    word: str
    short: tuple[str, ...] = ()


UNITS = {
    "us": Unit(1e-6, "microsecond", ("μs", "usec", "usecs", "micros")),
    "ms": Unit(1e-3, "millisecond", ("msec", "msecs", "millis")),
    "s": Unit(1.0, "second", ("sec", "secs")),
    "min": Unit(60.0, "minute", ("mins",)),
    "h": Unit(3600.0, "hour", ("hr", "hrs")),
    "day": Unit(86400.0, "day"),
}

SPELLINGS = {
    spelling: name
    for name, unit in UNITS.items()
    for spelling in (name, *unit.short, unit.word, f"{unit.word}s")
}
"""Every way of writing a unit, in lower case, and its key in `UNITS`."""
