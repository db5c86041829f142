"""One station of servers or beds, from when each customer came and left (see docs/station.md)."""

from qlib.station._answers import predict, reconstruct
from qlib.station._check import check
from qlib.station._compare import compare, log_evidence
from qlib.station._fit import fit
from qlib.station._occupancy import occupancy
from qlib.station._prior import Prior
from qlib.station._simulate import simulate

__all__ = [
    "Prior",
    "check",
    "compare",
    "fit",
    "log_evidence",
    "occupancy",
    "predict",
    "reconstruct",
    "simulate",
]
