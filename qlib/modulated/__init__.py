"""The Markov-modulated Erlang-A queue of Landon, Özekici and Soyer (2016), for logs of every call.

Arrival, service and abandonment rates all depend on a hidden environment that switches between a
few states. See docs/modulated.md, and lessons 02 and 03.
"""

from qlib.modulated._check import check
from qlib.modulated._compare import compare, log_evidence
from qlib.modulated._fit import fit, log_likelihood
from qlib.modulated._hidden import sample_bridge, state_probabilities
from qlib.modulated._performance.predict import predict, predict_transient
from qlib.modulated._performance.solve import SteadyState, steady_state, transient
from qlib.modulated._plots import plot_profile, plot_states
from qlib.modulated._prior import PAPER_PRIOR, Prior
from qlib.modulated._simulate import simulate

__all__ = [
    "PAPER_PRIOR",
    "Prior",
    "SteadyState",
    "check",
    "compare",
    "fit",
    "log_evidence",
    "log_likelihood",
    "plot_profile",
    "plot_states",
    "predict",
    "predict_transient",
    "sample_bridge",
    "simulate",
    "state_probabilities",
    "steady_state",
    "transient",
]
