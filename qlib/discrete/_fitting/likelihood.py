"""The likelihood of a history, through its sufficient statistics."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from qlib._core.errors import QlibError, one_of
from qlib.discrete._data.history import History
from qlib.discrete._data.slotting import from_log
from qlib.discrete._fitting.ordered import Tally
from qlib.discrete._steady.queue import ARRIVALS


def log_likelihood(
    log: object,
    arrival_rate: ArrayLike,
    service_prob: ArrayLike,
    *,
    slot: object = None,
    arrivals: str | None = None,
) -> np.ndarray | float:
    """The log probability of the counts and the service times: (3.3), (3.9) or (3.17).

    `log`, `slot` and `arrivals` are as for `fit`. The rates are per slot, and may be arrays.
    """
    if isinstance(log, History) and slot is not None:
        raise QlibError("This history is in slots already, so leave out `slot`.")
    history = log if isinstance(log, History) else from_log(log, slot)
    tally = tally_of(history, arrivals)
    try:
        rate, prob = np.broadcast_arrays(np.asarray(arrival_rate, float), np.asarray(service_prob))
        possible = (
            (rate >= 0) & (rate <= (1e300 if tally.poisson else 1)) & (abs(prob - 0.5) <= 0.5)
        )
    except (TypeError, ValueError):
        possible = np.array(False)
    if not possible.all():
        raise QlibError(
            "service_prob must lie between 0 and 1, and so must arrival_rate unless "
            'arrivals="poisson", when it can be any number from 0. Arrays must match in shape.'
        )
    sizes, periods = np.unique(history.counts, return_counts=True)
    if tally.poisson:
        ways = sizes * np.log(history.span) - special.gammaln(sizes + 1)
    else:
        ways = -np.log1p(history.span) - special.betaln(sizes + 1, history.span - sizes + 1)
    total = periods @ ways + varying_part(tally, rate, prob)
    return total if np.ndim(total) else float(total)


def varying_part(tally: Tally, rate: np.ndarray, prob: np.ndarray) -> np.ndarray:
    """The terms of the log likelihood that depend on the rates."""
    quiet = -tally.exposure * rate if tally.poisson else special.xlog1py(tally.exposure, -rate)
    service = special.xlogy(tally.completions, prob) + special.xlog1py(tally.continuations, -prob)
    return special.xlogy(tally.customers, rate) + quiet + service


def tally_of(history: History, arrivals: str | None) -> Tally:
    """The sufficient statistics under an arrival model; by default, the history's own."""
    model = history.arrivals if arrivals is None else one_of("arrivals", arrivals, ARRIVALS)
    poisson, customers = model == "poisson", history.customers
    if not poisson and history.counts.max() > history.span:
        raise QlibError(
            f"{np.sum(history.counts > history.span):,} slot(s) hold several arrivals (up to "
            f"{-(-history.counts.max() // history.span):,}), but a Bernoulli model allows at most "
            'one. Use arrivals="poisson", which allows batches, or a shorter slot.'
        )
    exposure = history.slots - (0 if poisson else customers)
    # Services that average under one slot count as one each, the least that the model allows.
    continuations = max(history.busy_slots - history.completions, 0)
    return Tally(
        float(customers), float(exposure), float(history.completions), float(continuations), poisson
    )
