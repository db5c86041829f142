"""The service and abandonment rates that a plan uses, and how sure they are."""

from typing import Any

import numpy as np
import pandas as pd

from qlib._core.notes import Note
from qlib.planning._data import laws
from qlib.planning._data.grid import is_counts, seconds


class Times:
    """Handling time and patience, from the arguments or else from the log."""

    def __init__(self, log: pd.DataFrame, handling_time: Any, patience: Any) -> None:
        self.service_law = self.patience_law = laws.EXPONENTIAL
        self.spread, self.untimed = 0.0, 0
        self.notes: list[Note] = []
        # Each rate is (mean per second, gamma shape), with an infinite shape if it was given.
        self.known: dict[str, tuple[float, float]] = {}
        if is_counts(log):
            self._read_counts(log)
        else:
            self._read_calls(laws.durations(log))
        if handling_time is not None:
            self.known["service_rate"] = 1 / seconds("handling_time", handling_time), np.inf
        if patience is not None:
            self.known["abandonment_rate"] = 1 / seconds("patience", patience), np.inf
            self.patience_law = laws.EXPONENTIAL
        if "service_rate" not in self.known:
            text = (
                "The log does not show how long calls take, so it gives a forecast but no "
                'staffing. Give a handling_time, such as "3min".'
            )
            self.notes.append(Note(text, "no_handling_time", "info"))
        elif "abandonment_rate" not in self.known:
            shown = (
                f"{self.untimed:,} hang-ups but no waits" if self.untimed else "nobody giving up"
            )
            text = (
                f"The log shows {shown}, so plans assume that callers wait for ever, which errs "
                'towards more agents. Give a patience, such as "5min", to change that.'
            )
            self.notes.append(Note(text, "no_patience", "info"))
        elif self.untimed and patience is None:
            text = (
                f"{self.untimed:,} hang-up(s) have no recorded wait. They count as calls and as "
                "hang-ups, and are taken to have waited about as long as others who queued."
            )
            self.notes.append(Note(text, "untimed_hang_ups", "info"))

    def _read_calls(self, seen: laws.Durations) -> None:
        if seen.service.sum() > 0:
            mean, count = seen.service.mean(), len(seen.service)
            # The mean's own standard error, which an exponential likelihood would get wrong.
            relative_variance = (seen.service.var() * count / mean**2 + 1) / (count + 1)
            self.known["service_rate"] = 1 / mean, count / relative_variance
            self.service_law = laws.service_table(seen)
            self.spread = laws.day_to_day_spread(seen)
        self.untimed = seen.untimed
        if rate := laws.hang_up_rate(seen):
            self.known["abandonment_rate"] = rate
            self.patience_law = laws.patience_table(seen)

    def _read_counts(self, log: pd.DataFrame) -> None:
        lost = log["abandoned"].fillna(0).to_numpy(float) if "abandoned" in log else np.zeros(1)
        self.untimed = int(lost.sum())
        if "handling_time" not in log:
            return
        column = log["handling_time"]
        means = (column.dt.total_seconds() if column.dtype.kind == "m" else column).to_numpy(float)
        calls = log["count"].to_numpy(float) - lost  # only those answered were handled
        used = (calls > 0) & (means > 0)
        if used.any():
            mean = np.average(means[used], weights=calls[used])
            self.known["service_rate"] = 1 / mean, calls[used].sum()

    def rates(self, size: tuple[int, ...], rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Independent draws of each known rate, per second."""
        return {
            name: mean * (rng.gamma(shape, 1 / shape, size) if shape < np.inf else np.ones(size))
            for name, (mean, shape) in self.known.items()
        }
