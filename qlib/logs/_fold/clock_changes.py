"""Wall times in a zone whose clocks change, where an hour a year comes twice."""

import datetime

import numpy as np

from qlib.logs._options import Options
from qlib.logs._parse.dates import DAY
from qlib.logs._parse.stamps import as_dates, micros


def both_passes(wall: np.ndarray, zone: datetime.tzinfo) -> tuple[np.ndarray, np.ndarray]:
    """The earlier and the later instant that each wall time can be; they differ once a year."""
    dates = as_dates(wall)
    one, other = (
        micros(dates.tz_localize(zone, ambiguous=np.full(len(wall), summer), nonexistent="NaT"))
        for summer in (True, False)
    )
    return np.minimum(one, other), np.maximum(one, other)


def choose_passes(
    passes: dict[str, tuple[np.ndarray, np.ndarray]], options: Options
) -> dict[str, np.ndarray]:
    """Place stamps in a repeated hour by the order of the rows, and then of each visit's events."""
    first, *later = passes
    early, late = passes[first]
    repeated = np.flatnonzero(late > early)
    second = np.zeros(len(early), bool)
    for night in np.unique(early[repeated] // DAY):
        rows = repeated[early[repeated] // DAY == night]
        steps = np.diff(early[rows])
        if np.sum(steps < 0) == 1 and len(steps) > 1:
            second[rows[steps.argmin() + 1 :]] = True
        elif np.sum(steps > 0) == 1 and len(steps) > 1:
            second[rows[: steps.argmax() + 1]] = True
        else:
            # With no order to go by, take the pass that makes the visit shorter.
            for role in reversed(later):
                following = passes[role][0][rows]
                second[rows] = np.where(np.isnan(following), second[rows], following >= late[rows])
            options.note(
                "Some times fall in the hour that repeats when the clocks go back, and the order "
                "of the rows does not say in which pass. Each was placed to give the shorter "
                "visit.",
                "repeated_hour",
            )
    times = {first: np.where(second, late, early)}
    previous = times[first]
    for role in later:
        early, late = passes[role]
        times[role] = np.where(early < previous, late, early)
        previous = np.fmax(previous, times[role])
    return times
