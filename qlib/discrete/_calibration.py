"""Trials for `qlib.calibration`: every sampler, and two that follow the paper's misprints."""

from functools import partial

import numpy as np

from qlib._inference.chains import Chain
from qlib.discrete._data.history import from_counts
from qlib.discrete._fitting.likelihood import tally_of, varying_part
from qlib.discrete._fitting.ordered import Tally, Target
from qlib.discrete._fitting.samplers import ConjugateChain, OrderedChain, conjugate_update

Ranked = dict[str, tuple[float, np.ndarray]]

_SLOTS, _SERVICES, _STEPS = 20, 6, 500


def _conjugate(poisson: bool, rng: np.random.Generator, *, printed: bool = False) -> Ranked:
    arrival, service = (2.0, 3.0), (2.0, 4.0)
    rate = rng.gamma(arrival[0], 1 / arrival[1]) if poisson else rng.beta(*arrival)
    prob = rng.beta(*service)
    tally = _observe(rate, prob, poisson, rng)
    # As printed, (3.17) has exp(-λ) where it needs exp(-n λ).
    used = tally._replace(exposure=1.0) if printed else tally
    chain = ConjugateChain(*conjugate_update(used, arrival, service), poisson, rng)
    return _ranked(chain, tally, rate, prob)


def _ordered(
    method: str, poisson: bool, rng: np.random.Generator, *, printed: bool = False
) -> Ranked:
    servers = 3 if poisson else 2
    weights = (2.0, 1.0 if method == "gibbs" else 1.5, 9.0 if printed else 3.0)
    while True:
        used, spare, _ = rng.dirichlet(weights)
        if poisson or servers * used < 1:
            break
    rate, prob = servers * used, used + spare
    tally = _observe(rate, prob, poisson, rng)
    # As printed, (3.16) raises 1 - μ to the second weight where it needs the third.
    target = Target(tally, float(servers), *weights[:2], weights[1 if printed else 2])
    return _ranked(OrderedChain(target, method, rng), tally, rate, prob)


def _observe(rate: float, prob: float, poisson: bool, rng: np.random.Generator) -> Tally:
    counts = rng.poisson(rate, _SLOTS) if poisson else rng.binomial(1, rate, _SLOTS)
    history = from_counts(counts, rng.geometric(prob, _SERVICES))
    return tally_of(history, "poisson" if poisson else "bernoulli")


def _ranked(chain: Chain, tally: Tally, rate: float, prob: float) -> Ranked:
    chain.warm_up()
    draws = chain.advance(_STEPS)
    rates, probs = np.r_[rate, draws["arrival_rate"]], np.r_[prob, draws["service_prob"]]
    quantities = {
        "arrival_rate": rates,
        "service_prob": probs,
        "offered_load": rates / probs,
        "log_likelihood": varying_part(tally, rates, probs),
    }
    return {name: (values[0], values[1:]) for name, values in quantities.items()}


TRIALS = {
    "conjugate_bernoulli": partial(_conjugate, False),
    "conjugate_poisson": partial(_conjugate, True),
    **{
        f"{method}_{name}": partial(_ordered, method, name == "poisson")
        for method in ("slice", "gibbs", "rejection")
        for name in ("bernoulli", "poisson")
    },
}
WRONG = {
    "printed_batch_likelihood": partial(_conjugate, True, printed=True),
    "printed_ordered_posterior": partial(_ordered, "slice", False, printed=True),
}
