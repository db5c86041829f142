"""What a plan is to achieve."""

from dataclasses import dataclass
from typing import Any

from qlib.planning import Costs, Target


@dataclass(frozen=True)
class Goal:
    """The report's parameters that say how many agents are enough.

    Attributes:
        target: The service by which plans are judged, even those made for the least cost.
        costs: If given, a plan by time of day minimises these instead of meeting the target.
        shifts, same_starts, backlog: For `planning.roster`; with no shifts there is no roster.
    """

    target: Target
    costs: Costs | None
    probability: float
    shrinkage: float
    max_occupancy: float | None
    shifts: Any = None
    same_starts: bool = False
    backlog: Any = None

    @property
    def aim(self) -> Target | Costs:
        """What a plan by time of day is made for."""
        return self.target if self.costs is None else self.costs

    @property
    def staffing(self) -> dict[str, Any]:
        """The options that `planning.staff` and `planning.staff_long_run` share."""
        return {name: getattr(self, name) for name in ("probability", "shrinkage", "max_occupancy")}
