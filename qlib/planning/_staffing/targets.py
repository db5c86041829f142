"""What a plan aims at: a target to meet, or costs to keep down."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np

from qlib._core.errors import QlibError, one_of, positive, share
from qlib.planning._data.grid import seconds

PERIODS = ("interval", "day", "week")


class Measures(NamedTuple):
    """The share of all calls answered in time, the share abandoned, and the mean wait of all."""

    service_level: np.ndarray
    abandonment: np.ndarray
    mean_wait: np.ndarray


@dataclass(frozen=True)
class Target:
    """The service to give in each interval, day or week. Every part that is given must be met.

    Attributes:
        service_level: The least share of all calls, hang-ups included, answered `within` a time.
        abandonment: The largest share of callers who hang up.
        mean_wait: The longest mean wait of all callers, such as "30s".
        per: The period whose callers are judged together: "interval", "day" or "week". Weeks are
            counted from the forecast's first day.
        floor: For a day or a week, a lower service level that each interval must also reach, with
            the same probability.
    """

    service_level: float | None = None
    within: Any = "20s"
    _: KW_ONLY
    abandonment: float | None = None
    mean_wait: Any = None
    per: str = "interval"
    floor: float | None = None

    def __post_init__(self) -> None:
        if self.service_level is None and self.abandonment is None and self.mean_wait is None:
            raise QlibError("A Target needs a service_level, an abandonment or a mean_wait.")
        for name in ("service_level", "abandonment", "floor"):
            if getattr(self, name) is not None:
                share(name, getattr(self, name))
        if one_of("period", self.per, PERIODS) == "interval" and self.floor is not None:
            raise QlibError(
                'A floor guards the intervals of a longer period. Add per="day" or per="week", or '
                "leave the floor out."
            )

    def __str__(self) -> str:
        parts = []
        if self.service_level is not None:
            parts.append(f"{100 * self.service_level:g}% of calls answered within {self.within}")
        if self.abandonment is not None:
            parts.append(f"at most {100 * self.abandonment:g}% of callers hanging up")
        if self.mean_wait is not None:
            parts.append(f"a mean wait of at most {self.mean_wait}")
        text = " and ".join(parts)
        if self.per != "interval":
            text += f" over the {self.per}"
        if self.floor is not None:
            text += f", with a floor of {100 * self.floor:g}% within {self.within} in each interval"
        return text


@dataclass(frozen=True, kw_only=True)
class Costs:
    """Prices, in any one currency: a paid agent's hour, a lost call, and an hour of waiting."""

    agent_hour: float
    abandoned_call: float = 0.0
    waiting_hour: float = 0.0

    def __post_init__(self) -> None:
        positive("agent_hour", self.agent_hour)
        lost = positive("abandoned_call", self.abandoned_call, zero=True)
        if lost + positive("waiting_hour", self.waiting_hour, zero=True) == 0:
            raise QlibError("Give a price to an abandoned_call or a waiting_hour, or to both.")


class Limits(NamedTuple):
    """A `Target` in plain numbers."""

    service_level: float = 0.0
    within: float = 20.0
    abandonment: float = 1.0
    mean_wait: float = np.inf

    @classmethod
    def of(cls, target: Any, length: Any = seconds) -> "Limits":
        """`length` turns a named length of time into a number."""
        if not isinstance(target, Target):
            raise QlibError(f'target must be like Target(0.8, within="20s"), not {target!r}.')
        return cls(
            target.service_level or 0.0,
            length("within", target.within, zero=True),
            target.abandonment or 1.0,
            np.inf if target.mean_wait is None else length("mean_wait", target.mean_wait),
        )

    def met(self, measures: Measures) -> np.ndarray:
        """Where the target is met. An endless queue meets none; an interval with no calls, all."""
        return ~(
            (measures.service_level < self.service_level)
            | (measures.abandonment > self.abandonment)
            | (measures.mean_wait > self.mean_wait)
            | (measures.mean_wait == np.inf)
        )


DEFAULT_TARGET = Target(0.8, "20s")
