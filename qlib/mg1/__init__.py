"""The M/G/1 queue, from its departure times alone (see docs/mg1.md).

`fit` and `compare` use the exact likelihood. `Scheme`, `benchmark` and `autocorrelation_time` are
the sampler and the experiment of Shestopaloff and Neal (2013).
"""

from qlib._released import keep_released
from qlib.mg1._checks.check import check
from qlib.mg1._compare import compare, log_evidence
from qlib.mg1._exact.likelihood import log_likelihood
from qlib.mg1._figures import plot_queue
from qlib.mg1._hidden import reconstruct
from qlib.mg1._inference import fit
from qlib.mg1._paper.benchmark import autocorrelation_time, benchmark
from qlib.mg1._paper.scheme import Scheme
from qlib.mg1._predict import predict, replicate
from qlib.mg1._prior import BENCHMARK_PRIOR, Prior
from qlib.mg1._simulate import simulate

__all__ = [
    "BENCHMARK_PRIOR",
    "Prior",
    "Scheme",
    "autocorrelation_time",
    "benchmark",
    "check",
    "compare",
    "fit",
    "log_evidence",
    "log_likelihood",
    "plot_queue",
    "predict",
    "reconstruct",
    "replicate",
    "simulate",
]

keep_released(globals())
