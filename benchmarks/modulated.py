"""The modulated model: sweeps, scaling, both cores, and its peers NumPyro and Ciw."""

import itertools
import subprocess
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import ciw
import numpy as np
import pandas as pd
from scipy.linalg import expm

from benchmarks.measure import Row, peak_megabytes, seconds
from qlib import Fit, modulated
from qlib._core.diagnostics import ess_and_r_hat, mean_error
from qlib.modulated._events import events_of, read_history
from qlib.modulated._prior import RATES, Prior, complete, hyperparameters
from qlib.modulated._sampler.chain import GibbsChain
from qlib.modulated._sampler.filter import NOTHING, Events

ROOT = Path(__file__).parents[1]


def centre(states: int, calls: int) -> pd.DataFrame:
    """A simulated log with about so many calls, at 1 to 3 a minute, for eight agents."""
    generator = np.full((states, states), 1 / 45 / (states - 1))
    generator -= np.diag(generator.sum(axis=1))
    rates = (np.linspace(low, high, states) for low, high in ((1, 3), (0.3, 0.25), (0.2, 0.6)))
    return modulated.simulate(*rates, 8, generator, duration=calls / 2, seed=1)


def settled_chain(states: int, calls: int) -> GibbsChain:
    events = read_history(centre(states, calls), None, None, None, "min").events
    prior = hyperparameters(complete(None, events))
    chain = GibbsChain(events, states, prior, "gibbs", np.random.default_rng(1))
    chain.advance(30)
    return chain


def per_event(chain: GibbsChain) -> float:
    return seconds(lambda: chain.advance(10), repeats=7) / 10 / len(chain.events.gap)


def plain_forward(events: Events, rates: np.ndarray, generator: np.ndarray) -> None:
    weights = np.ones(len(generator))
    for gap, serving, waiting, kind, _ in zip(*events, strict=True):
        weights = weights @ expm((generator - np.diag([1, serving, waiting] @ rates)) * gap)
        weights = weights * rates[kind] if kind < NOTHING else weights
        weights /= weights.sum()


def sweeps() -> Iterator[Row]:
    for states, limit in ((2, 60), (4, 300)):
        chain = settled_chain(states, 30_000)
        ours, larger = per_event(chain), per_event(settled_chain(states, 300_000))
        name = f"The paper's sweep with {states} states, 30,000 calls"
        yield Row(name, ours * 1e9, "ns an event", at_most=limit, ten_times=10 * larger / ours)
        some = Events(*(column[:3000] for column in chain.events))
        parameters = chain.parameters
        plain = seconds(lambda some=some, at=parameters: plain_forward(some, *at)) / 3000
        yield Row("… against a forward pass over `expm`", plain / ours, "×", at_least=200)


def million_calls() -> Iterator[Row]:
    options = {"draws": 100, "chains": 2, "seed": 1}
    modulated.fit(centre(2, 1000), **options)
    small, large = centre(2, 100_000), centre(2, 1_000_000)
    first = seconds(lambda: modulated.fit(small, **options), repeats=1)
    with ThreadPoolExecutor(1) as one_core:
        alone = seconds(lambda: modulated.fit(small, executor=one_core, **options), repeats=1)
    second = seconds(lambda: modulated.fit(large, **options), repeats=1)
    yield Row("Warm-up and 2 × 100 draws, 100,000 calls", first, "s", ten_times=second / first)
    yield Row("… on all cores against one", alone / first, "×", at_least=1.5)
    yield Row("Peak memory for a million calls", peak_megabytes(), "MB", at_most=1000)


def by_numpyro(fit: Fit) -> dict[str, np.ndarray]:
    """NumPyro's draws, seconds and megabytes, for the events and the prior of a fit."""
    prior = hyperparameters(Prior(**fit.info["prior"]))
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "exchange.npz")
        np.savez(file, gammas=prior.gammas, **events_of(fit.data)._asdict())
        script = ROOT / "benchmarks/peers/numpyro_nuts.py"
        subprocess.run([ROOT / ".peers/numpyro/bin/python", script, file], check=True)
        return dict(np.load(file))


def against_numpyro() -> Iterator[Row]:
    """NumPyro is charged for warm-up and sampling alone, and qlib for all of `fit`.

    That includes reading the log, finding a start, each draw's likelihood, the diagnostics and the
    checks. Both the machine's speed and a seed's ESS vary, so the sides take five turns each.
    """
    fit_with = partial(modulated.fit, centre(2, 3000), chains=2, draws=1000, progress=False)
    fit_with(seed=0)
    speeds = []
    for seeds in np.arange(50).reshape(5, -1):
        began = time.perf_counter()
        fits = [fit_with(seed=int(seed)) for seed in seeds]
        elapsed, peer = time.perf_counter() - began, by_numpyro(fits[0])
        draws = [np.concatenate([fit[name] for name in RATES], axis=2) for fit in fits]
        ours, theirs = draws[0], peer["draws"]
        *our_ess, their_ess = (ess_and_r_hat(d)[0].min() for d in (*draws, theirs))
        speeds.append((sum(our_ess) / elapsed, their_ess / peer["seconds"]))
    speed, ratio = np.median([(own, own / other) for own, other in speeds], axis=0)
    apart = max(
        abs(a.mean() - b.mean()) / np.hypot(mean_error(a), mean_error(b))
        for a, b in zip(ours.transpose(2, 0, 1), theirs.transpose(2, 0, 1), strict=True)
    )
    yield Row("Worst-parameter ESS, 2 states, 3,000 calls", speed, "a second")
    yield Row("… against NumPyro's NUTS, all charged", ratio, "×", at_least=15)
    yield Row("… largest gap between the two means", apart, "Monte Carlo errors", at_most=4)
    yield Row("… NumPyro's peak memory", float(peer["megabytes"]), "MB")


def checks() -> Iterator[Row]:
    for states, calls in itertools.product((1, 2), (3000, 30_000)):
        fit = partial(modulated.fit, centre(2, calls), states, seed=1, progress=False, check=False)
        share = seconds(partial(modulated.check, fit()), repeats=5) / seconds(fit, repeats=5)
        name = f"What the checks add to a fit of {states} state(s), {calls:,} calls"
        yield Row(name, share, "×", at_most=1 / 3)


def against_ciw() -> Iterator[Row]:
    def ours(minutes: float) -> float:
        return seconds(lambda: modulated.simulate(5, 0.5, 0.5, 10, duration=minutes, seed=1), 5)

    def theirs() -> None:
        simulation = ciw.Simulation(
            ciw.create_network(
                arrival_distributions=[ciw.dists.Exponential(5)],
                service_distributions=[ciw.dists.Exponential(0.5)],
                reneging_time_distributions=[ciw.dists.Exponential(0.5)],
                number_of_servers=[10],
            )
        )
        simulation.simulate_until_max_time(20_000)
        simulation.get_all_records()

    short = ours(20_000)
    yield Row("Simulate 100,000 calls", short * 1e3, "ms", ten_times=ours(200_000) / short)
    yield Row("… against Ciw", seconds(theirs, repeats=2) / short, "×", at_least=100)


GROUPS = [sweeps, million_calls, against_numpyro, checks, against_ciw]
