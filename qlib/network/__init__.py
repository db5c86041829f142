"""Open networks of queues, fitted from the times at which tasks entered and left them.

After Perez, Hodge and Kypraios, "Auxiliary variables for Bayesian inference in multi-class
queueing networks". docs/network.md describes the model, and docs/network-files.md its files.
"""

from qlib._released import keep_released
from qlib.network._answers.check import check
from qlib.network._answers.history import queue_lengths
from qlib.network._answers.predict import completion_times, predict, utilisation
from qlib.network._answers.replays import replay
from qlib.network._answers.workings import StateGraph, one_iteration, uniformize
from qlib.network._description.examples import bottleneck, feedback, tandem
from qlib.network._description.network import Network, read_network
from qlib.network._description.rate_priors import Prior
from qlib.network._fit import compare, fit, log_evidence, log_likelihood
from qlib.network._from_steps import from_steps
from qlib.network._simulation.simulate import simulate

__all__ = [
    "Network",
    "Prior",
    "StateGraph",
    "bottleneck",
    "check",
    "compare",
    "completion_times",
    "feedback",
    "fit",
    "from_steps",
    "log_evidence",
    "log_likelihood",
    "one_iteration",
    "predict",
    "queue_lengths",
    "read_network",
    "replay",
    "simulate",
    "tandem",
    "uniformize",
    "utilisation",
]

keep_released(globals())
