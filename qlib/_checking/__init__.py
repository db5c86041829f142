"""The checks that several models need. Each takes arrays and returns a `Finding`.

A check says what the log shows and which way that bends the answer; its caller gives the `advice`,
a sentence on what to use instead. A misfit is a departure that is both beyond chance and large
enough to matter. In a long log every departure is beyond chance, and in a short one chance alone
makes large ones.
"""

from qlib._checking.arrivals import bursts, time_of_day
from qlib._checking.replays import replay
from qlib._checking.services import overlap, service_shape

__all__ = ["bursts", "overlap", "replay", "service_shape", "time_of_day"]
