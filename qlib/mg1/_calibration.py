"""Trials for `qlib.calibration`: each sampler on short records drawn from a fixed prior."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from qlib._queueing.laws import CODES, Law, draw, log_power_mean, named
from qlib.mg1._exact.backward import sample_path
from qlib.mg1._exact.forward import Model
from qlib.mg1._exact.moments import NO_TABLE
from qlib.mg1._exact.opening import log_bounds
from qlib.mg1._exact.posterior import Posterior, log_shapes
from qlib.mg1._gaps import FEWEST_PERIODS, Record
from qlib.mg1._paper.scheme import PaperChain, Scheme
from qlib.mg1._prior import BENCHMARK_PRIOR, Marginal, Prior, resolve
from qlib.mg1._simulate import simulate_gaps
from qlib.priors import Uniform

Outcome = dict[str, tuple[float, Any]]

_PRIOR = Prior(
    arrival_rate=Uniform(0.2, 2), service_mean=Uniform(0.2, 1.2), service_cv=Uniform(0.15, 1.2)
)
_SCHEME = Scheme(
    metropolis_sd=(0.4, 0.6, 0.25),
    metropolis_updates=8,
    shift_sd=1.0,
    range_scale=1.2,
    rate_scale=1.3,
    burn_in=2000,
    thin=300,
)
_DRAWS, _GAPS = 50, 16


def _priors(service: str) -> dict[str, Marginal]:
    return resolve(BENCHMARK_PRIOR if service == "uniform" else _PRIOR, service, 1.0)[0]


def _from_prior(service: str, rng: np.random.Generator) -> tuple[float, Law]:
    rate, *rest = (rng.uniform(prior.low, prior.high) for prior in _priors(service).values())
    family = CODES[service]
    if service == "uniform":
        return rate, Law(family, rest[0], sum(rest))
    shape = float(np.exp(log_shapes(family, np.array(rest[1:]))[0])) if rest[1:] else 1.0
    return rate, Law(family, shape, rest[0] / np.exp(log_power_mean(family, shape, 1.0, 1)))


def _simulated(
    rate: float, law: Law, start: str, periods: int, rng: np.random.Generator
) -> tuple[Record, np.ndarray]:
    """A record, and the row of parameters that it came from."""
    pooled = start == "unknown" and periods >= FEWEST_PERIODS
    blank = Record(np.split(np.zeros(_GAPS), periods), start, np.zeros(periods), pooled=pooled)
    opening = [np.exp(rng.uniform(*log_bounds(_GAPS, periods)))] if pooled else []
    point = np.array([[rate, *law[1:], *opening]])
    gaps = simulate_gaps(blank, np.array([law.family]), point, rng)[0]
    return replace(blank, periods=np.split(gaps, periods)), point


def _exact(service: str, start: str, periods: int, rng: np.random.Generator) -> Outcome:
    rate, law = _from_prior(service, rng)
    record, point = _simulated(rate, law, start, periods, rng)
    posterior = Posterior(record, service, _priors(service))
    chain = posterior.chains()(rng, population=120, block=_DRAWS, thin=10)
    chain.warm_up()
    draws, truth = chain.advance(_DRAWS), named(service, rate, law.first, law.second)
    truth["log_likelihood"] = posterior.log_likelihood(point)[0]
    if record.pooled:
        truth["opening_queue"] = point[0, -1]
    return {name: (float(truth[name]), draws[name]) for name in truth if name != "service_scale"}


def _paths(rng: np.random.Generator) -> Outcome:
    """The backward sampler behind `reconstruct`, given the parameters."""
    rate, law = _from_prior("gamma", rng)
    arrivals = np.cumsum(rng.exponential(1 / rate, 20 * _GAPS))
    ends, rests = [0.0], 0
    for arrival, service in zip(arrivals, draw(law, rng, _GAPS), strict=False):
        rests += int(arrival > ends[-1])
        ends.append(max(arrival, ends[-1]) + service)
    model = Model(np.diff(ends), np.ones(1), rate, law, NO_TABLE)
    cuts = Posterior(Record([model.gaps], "empty", np.zeros(1)), "gamma", _priors("gamma")).cuts
    paths = [sample_path(model, cuts, rng)[1:] for _ in range(_DRAWS)]
    idle, joined = np.sum(paths, axis=2).T
    return {
        "idle_spells": (rests, idle),
        "arrivals": (int(np.sum(arrivals < ends[-1])), idle + joined),
    }


def _paper(scheme: Scheme | None, rng: np.random.Generator, **changes: int) -> Outcome:
    rate, law = _from_prior("uniform", rng)
    gaps = _simulated(rate, law, "empty", 1, rng)[0].gaps
    chain = PaperChain(gaps, _priors("uniform"), scheme, rng)
    chain.steps = chain.steps._replace(**changes)  # type: ignore[arg-type]
    chain.warm_up()
    draws = chain.advance(_DRAWS * (1 if scheme else 10))
    truth = named("uniform", rate, law.first, law.second)
    return {name: (float(truth[name]), draws[name]) for name in truth}


TRIALS = {
    "exact_uniform": partial(_exact, "uniform", "empty", 1),
    "exact_exponential": partial(_exact, "exponential", "empty", 1),
    "exact_gamma": partial(_exact, "gamma", "unknown", 2),
    "exact_lognormal": partial(_exact, "lognormal", "empty", 2),
    "exact_weibull": partial(_exact, "weibull", "unknown", 1),
    "exact_loglogistic": partial(_exact, "loglogistic", "empty", 1),
    "exact_opening_queue": partial(_exact, "gamma", "unknown", 4),
    "paths": _paths,
    "paper": partial(_paper, _SCHEME),
    "paper_tuned": partial(_paper, None),
}
WRONG = {"no_jacobian": partial(_paper, _SCHEME, range_jacobian=0, rate_jacobian=0)}
