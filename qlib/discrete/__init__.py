"""Queues in slots of time, after Caglar and Soyer (2012): Geo/Geo/c, with or without batches.

`fit` learns the rates from a log, or from a `History` in one of the paper's designs. `predictive`,
`predict`, `stability` and `check` take that fit, as do the two decisions, `cheapest_servers` and
`servers_for_target`. `steady_state` and `simulate` take known rates.
"""

from qlib._released import keep_released
from qlib.discrete._checks.check import Check, check
from qlib.discrete._data.history import History, from_counts, from_sequences, from_times
from qlib.discrete._data.slotting import from_log
from qlib.discrete._decision import Decision, cheapest_servers, servers_for_target
from qlib.discrete._fitting.fit import fit
from qlib.discrete._fitting.likelihood import log_likelihood
from qlib.discrete._fitting.priors import OrderedPrior, Prior
from qlib.discrete._prediction import Prediction, predict, stability
from qlib.discrete._predictive import predictive
from qlib.discrete._simulation import replay, simulate
from qlib.discrete._steady.roots import GeneratingFunctions, invert
from qlib.discrete._steady.steady_state import SteadyState, steady_state

__all__ = [
    "Check",
    "Decision",
    "GeneratingFunctions",
    "History",
    "OrderedPrior",
    "Prediction",
    "Prior",
    "SteadyState",
    "cheapest_servers",
    "check",
    "fit",
    "from_counts",
    "from_log",
    "from_sequences",
    "from_times",
    "invert",
    "log_likelihood",
    "predict",
    "predictive",
    "replay",
    "servers_for_target",
    "simulate",
    "stability",
    "steady_state",
]

keep_released(globals())
