"""The calls that a fit keeps, so that it can be checked and replayed without its log."""

from typing import Any

import numpy as np
import pandas as pd

from qlib._core.fit import Fit
from qlib._time.clock import Clock
from qlib.logs import as_log
from qlib.planning._data.grid import dated, is_counts, wall_clock
from qlib.planning._data.laws import elapsed

_OUTCOMES = np.array(["unfinished", "served", "abandoned"])


def kept_calls(log: pd.DataFrame) -> dict[str, Any]:
    """Variables for `fit.data`, along the dim `call`; none for a file of counts.

    An arrival is kept by the clock on the wall, which is what places it in an interval. Its answer
    and end are kept as seconds since then, which stay true when the clocks change.
    """
    if is_counts(log):
        return {}
    arrival = wall_clock(log["arrival"])
    clock = Clock(arrival.min().normalize(), "s")
    stamps = {"origin": str(clock.origin), "resolution": float(log.attrs.get("resolution", 0.0))}
    outcome = np.maximum(pd.Index(_OUTCOMES).get_indexer(log["outcome"]), 0).astype(np.int8)
    return {
        "call_arrival": ("call", clock.numbers(arrival), {"units": "s", **stamps}),
        "call_start": ("call", elapsed(log["arrival"], log["start"]), {"units": "s"}),
        "call_end": ("call", elapsed(log["arrival"], log["end"]), {"units": "s"}),
        "call_outcome": ("call", outcome, {"meanings": " ".join(_OUTCOMES)}),
    }


def calls_of(fit: Fit, log: Any) -> pd.DataFrame | None:
    """The `log` if one is given, or else the calls that the fit keeps; None if it keeps none."""
    if log is not None:
        return dated(as_log(log))
    if "call_arrival" not in fit.data:
        return None
    stamps = fit.data["call_arrival"].attrs
    clock, arrival = Clock.at(stamps["origin"], "s"), fit.data["call_arrival"].to_numpy()
    calls = pd.DataFrame(
        {
            "arrival": clock.times(arrival),
            "start": clock.times(arrival + fit.data["call_start"].to_numpy()),
            "end": clock.times(arrival + fit.data["call_end"].to_numpy()),
            "outcome": _OUTCOMES[fit.data["call_outcome"].to_numpy()],
        }
    )
    calls.attrs["resolution"] = float(stamps["resolution"])
    return calls
