"""The M/G/1 model: the paper's sampler, the exact likelihood, and ELFI's ABC beside them."""

import json
import subprocess
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from benchmarks.measure import Row, seconds
from qlib import Fit, QlibWarning, mg1
from qlib.mg1._exact.posterior import Posterior
from qlib.mg1._gaps import read_record
from qlib.mg1._paper.scheme import PaperChain
from qlib.mg1._prior import resolve

SCENARIOS = {"frequent": 3.0, "intermediate": 0.5, "rare": 3.0}
PRIORS = resolve(mg1.BENCHMARK_PRIOR, "uniform", 1.0)[0]
GAMMA = stats.gamma(2, scale=0.35)
ELFI = Path(__file__).parents[1] / ".peers" / "elfi" / "bin" / "python"
ELFI_SECONDS = 40
CLOSE = 0.1
"""A posterior is close once every margin is within this many sds of the exact one."""

fit = partial(mg1.fit, seed=1, progress=False)
fit_benchmark = partial(fit, prior=mg1.BENCHMARK_PRIOR)


def eta(draws: Fit | dict[str, np.ndarray]) -> np.ndarray:
    low, high = draws["service_min"], draws["service_max"]
    return np.array([low, high - low, np.log(draws["arrival_rate"])])


def processor_seconds(work: Callable[[], Any]) -> tuple[float, Any]:
    began = time.process_time()
    result = work()
    return time.process_time() - began, result


def paper_chain(scenario: str, scheme: str) -> PaperChain:
    case = mg1.benchmark(scenario)
    chain = PaperChain(case.gaps, PRIORS, case.schemes[scheme], np.random.default_rng(1))
    chain.warm_up()
    return chain


def paper_ess_per_second(scenario: str, scheme: str) -> float:
    """The bare compiled loop, with no charge for tuning, burn-in or diagnostics."""
    spent, draws = processor_seconds(partial(paper_chain(scenario, scheme)._run, 600_000, 1))
    return worst_ess(draws.T) / spent


def worst_ess(draws: np.ndarray) -> float:
    return min(chains.size / mg1.autocorrelation_time(chains) for chains in draws)


def default_ess_per_second(scenario: str) -> float:
    """The default chain from nothing: its search for a start and its tuning are charged."""
    record = read_record(mg1.benchmark(scenario).gaps)

    def sample() -> dict[str, np.ndarray]:
        chain = Posterior(record, "uniform", PRIORS).chains()(np.random.default_rng(1))
        chain.warm_up()
        return chain.advance(200_000)

    spent, draws = processor_seconds(sample)
    return worst_ess(eta(draws)) / spent


def whole_fit_ess_per_second(scenario: str) -> float:
    """All of `fit`, with the diagnostics and checks that the paper's loop is spared."""
    gaps = mg1.benchmark(scenario).gaps
    spent, result = processor_seconds(partial(fit_benchmark, gaps, draws=25_000))
    return worst_ess(eta(result)) / spent


def against_the_paper() -> Iterator[Row]:
    fit_benchmark(mg1.benchmark("frequent").gaps)
    for scenario in SCENARIOS:
        spent = seconds(partial(paper_chain(scenario, "all")._run, 1, 100_000), 5)
        what = f"An iteration of the paper's full scheme, {scenario} data"
        yield Row(what, spent * 10, "µs", at_most=1.5)
    for scenario, wanted in SCENARIOS.items():
        best = max(paper_ess_per_second(scenario, name) for name in mg1.benchmark(scenario).schemes)
        what = f"Default over the paper's best scheme in worst ESS/s, {scenario} data"
        yield Row(what, default_ess_per_second(scenario) / best, "×", at_least=wanted)
        what = f"The same with all of fit's diagnostics and checks charged, {scenario} data"
        yield Row(what, whole_fit_ess_per_second(scenario) / best, "×", at_least=1)
        gaps = mg1.benchmark(scenario).gaps
        bare, result = processor_seconds(partial(fit_benchmark, gaps, check=False))
        checking = processor_seconds(partial(mg1.check, result))[0]
        yield Row(
            f"Checks over the rest of a fit, {scenario} data", checking / bare, "×", at_most=1 / 3
        )


def long_records() -> Iterator[Row]:
    gaps = np.diff(mg1.simulate(1.0, GAMMA, 100_000, seed=1)["end"], prepend=0)
    fit(gaps[:1200], "gamma")
    small, large = (
        seconds(partial(mg1.log_likelihood, g, 1.0, GAMMA)) for g in (gaps[:10_000], gaps)
    )
    yield Row("Likelihood of 10,000 departures", small * 1e3, "ms", ten_times=large / small)
    yield Row("Likelihood cost at 100,000 over 10,000", large / small, "×", at_most=13)
    with warnings.catch_warnings():
        warnings.simplefilter("error", QlibWarning)  # so the time is that of a converged fit
        tenth, whole = (seconds(partial(fit, gaps[:n], "gamma"), 1) for n in (1000, 10_000))
    yield Row("Converged gamma fit of 1,000 departures", tenth, "s", ten_times=whole / tenth)
    yield Row("Converged gamma fit of 10,000 departures", whole, "s", at_most=30)


def distance(exact: np.ndarray, draws: np.ndarray, weights: Any = None) -> float:
    """The worst margin's Wasserstein distance from the exact posterior, in its sds."""
    return max(
        stats.wasserstein_distance(ours.ravel(), theirs.ravel(), None, weights) / ours.std()
        for ours, theirs in zip(exact, draws, strict=True)
    )


def against_elfi() -> Iterator[Row]:
    """Processor time to come close to the posterior, which the paper's sampler supplies.

    If ELFI never comes close, it is charged only the time it ran, so the ratio is a floor.
    """
    case = mg1.benchmark("intermediate")
    exact = eta(
        fit_benchmark(case.gaps, method=replace(case.schemes["all"], thin=10), draws=25_000)
    )
    fit_benchmark(case.gaps, seed=2)
    spent, result = processor_seconds(partial(fit_benchmark, case.gaps))
    ours = distance(exact, eta(result))
    task = json.dumps({"gaps": case.gaps.tolist(), "seconds": ELFI_SECONDS, "seed": 1})
    script = Path(__file__).parent / "peers" / "elfi_abc.py"
    ran = subprocess.run([ELFI, script], input=task, stdout=subprocess.PIPE, text=True, check=True)
    found = json.loads(ran.stdout.splitlines()[-1])
    progress = [
        (
            r["seconds"],
            distance(exact, np.array([*r["draws"][:2], np.log(r["draws"][2])]), r["weights"]),
        )
        for r in found
    ]
    taken = next((when for when, error in progress if error <= CLOSE), None)
    outcome = "ELFI's time over ours" if taken else "ELFI's time over ours (it was still not close)"
    theirs = min(error for _, error in progress)
    yield Row("Our distance from the exact posterior", ours, "sd", at_most=CLOSE)
    yield Row("ELFI's least distance from the exact posterior", theirs, "sd", at_least=ours)
    yield Row(f"{outcome}", (taken or found[-1]["seconds"]) / spent, "×", at_least=100)


GROUPS = [against_the_paper, long_records, against_elfi]
