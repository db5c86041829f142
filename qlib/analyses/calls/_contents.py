"""What a log holds, and so which parts of the analysis it allows."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from qlib._core.errors import QlibError
from qlib._time.clock import Clock
from qlib.analyses._reading import shows_time_of_day


@dataclass(frozen=True)
class Contents:
    """What a log holds, and the units in which to speak of it.

    Attributes:
        dated: Its times are dates, not plain numbers.
        counted: It has counts per interval, not single calls.
        answered: It has answer times.
        hang_ups: Somebody in it hung up.
        rate_word: Rates are per this, such as "minute".
        time_word: Lengths of time are in these: "s", or "time units" for plain numbers.
        time_scale: How many `time_word` make one `rate_word`.
    """

    dated: bool
    counted: bool
    answered: bool
    hang_ups: bool
    rate_word: str
    time_word: str
    time_scale: float

    @classmethod
    def of(cls, log: pd.DataFrame, unit: str) -> "Contents":
        """Look through a log from `read_log`."""
        if log["arrival"].isna().all():
            raise QlibError("This log has no arrival times. Try the departures report.")
        clock = Clock.of(log["arrival"], unit)
        dated = clock.origin is not None
        return cls(
            dated=dated,
            counted="count" in log and bool(log["end"].isna().all()),
            answered=bool(log["start"].notna().any()),
            hang_ups=bool((log["outcome"] == "abandoned").any()),
            rate_word=clock.word,
            time_word="s" if dated else "time units",
            time_scale=clock.seconds if dated else 1.0,
        )

    def mean_time(self, rate: Any) -> float:
        """One over the mean of a rate's draws, in `time_word`."""
        return self.time_scale / float(rate.mean())


def why_no_profile(log: pd.DataFrame, contents: Contents, hours: Any) -> str | None:
    """Why there can be no plan by time of day, as a clause; None if there can."""
    if not contents.dated:
        return "the log's times are plain numbers, which show no time of day"
    if hours is None and not contents.counted and not shows_time_of_day(log):
        return (
            "the log covers only short stretches of its days, too little to show a daily "
            "profile (to fit one all the same, set the parameter hours)"
        )
    return None


def why_no_states(log: pd.DataFrame, contents: Contents, servers: int | None) -> str | None:
    """Why the queue cannot be followed call by call, as a clause; None if it can."""
    if contents.counted:
        return "the file has counts per interval and not single calls"
    if log["end"].isna().all():
        return "the log does not say when calls ended"
    if not (log["end"].notna() & (log["outcome"] == "served")).any():
        return "the log does not say when any answered call ended"
    if not contents.answered and servers is None:
        return (
            "the log has no answer times, so waiting cannot be told from service unless you give "
            "the number of agents in the parameter servers"
        )
    return None
