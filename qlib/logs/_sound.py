"""Whether a table that was read before is still tidy, or must be read again."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from qlib.logs._decide.columns import is_tidy
from qlib.logs._decide.outcomes import WORDS
from qlib.logs._fold.aside import Faults
from qlib.logs._fold.tidy import TIMES
from qlib.logs._fold.timeline import resolution
from qlib.logs._fold.visits import Visits, check
from qlib.logs._parse.stamps import micros


def is_sound(log: pd.DataFrame) -> bool:
    """Whether a frame is a tidy table that is still in order, possible, and true to its attrs."""
    if log.empty or not log.attrs.keys() >= {"shape", "resolution", "notes"}:
        return False
    if not log.columns.is_unique or not is_tidy(log):
        return False
    dtype = log["arrival"].dtype
    if any(log[name].dtype != dtype for name in TIMES) or dtype.kind not in "Mf":
        return False
    times = _times(log)
    if log.attrs["shape"] == "counts":
        whole = "count" in log and log["count"].dtype == np.int64
        return whole and log["count"].min() >= 0 and log["arrival"].is_monotonic_increasing
    codes, words = pd.factorize(log["outcome"], use_na_sentinel=False)
    if not all(isinstance(word, str) and word in WORDS[:3] for word in words):
        return False
    outcome = np.array([WORDS.index(word) for word in words], np.int8)[codes]
    visits = Visits._make([*times, outcome])
    faults = Faults(len(log))
    check(visits, faults)
    anchor = visits.end if visits.shape == "departures" else visits.arrival
    return bool(
        faults.kept.all()
        and visits.shape == log.attrs["shape"].replace("gaps", "departures")
        and not any(np.isinf(values).any() for values in times)
        and np.isnan(visits.end[visits.outcome == WORDS.index("unfinished")]).all()
        and (anchor[1:] >= anchor[:-1]).all()
        and keeps_resolution(log, log.attrs)
    )


def _times(log: pd.DataFrame) -> list[np.ndarray]:
    if log["arrival"].dtype.kind == "M":
        return [micros(log[name]) for name in TIMES]
    return [log[name].to_numpy(float, na_value=np.nan) for name in TIMES]


def keeps_resolution(log: pd.DataFrame, attrs: Mapping[Any, Any]) -> bool:
    """False if the times have been rounded or rescaled since they were read."""
    times, dated = _times(log.head(1000)), log["arrival"].dtype.kind == "M"
    stated, together = attrs["resolution"], resolution(times, dated)
    if attrs["shape"] == "gaps" or together == stated:
        return True
    if together > stated:
        return len(times[0]) < 30
    # Stamps can be coarser than the times that were worked out from them with durations.
    return any(resolution([values], dated) == stated > 0 for values in times)
