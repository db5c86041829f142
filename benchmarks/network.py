"""Converged network fits at the sizes of the paper's three studies, all on simulated logs."""

import time
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from benchmarks.measure import Row, peak_megabytes, seconds
from qlib import Fit, QlibWarning, network
from tests.network.event_logs import workshop

BOTTLENECK = {
    "arrival_rate": [0.08, 0.06, 0.04],
    "service_rate": [[0.3, 0.25, 0.2], [0.7, 0.5, 0.3], [1.5, 1.2, 0.8]],
}
TANDEM = {"arrival_rate": 0.12, "service_rate": [0.2, 0.5]}

# Table 3 of the paper: the doctor's rate and its sd, and the chance of leaving at once.
BUFFER = 3.397
DOCTOR, DOCTOR_SD, LEAVES = np.array(
    [
        (0.587, 0.038, 0.250),
        (0.723, 0.159, 0.601),
        (0.731, 0.018, 0.061),
        (0.608, 0.015, 0.333),
        (0.361, 0.079, 0.470),
        (0.920, 0.028, 0.547),
        (0.488, 0.017, 0.346),
        (0.575, 0.080, 0.318),
        (0.209, 0.012, 0.435),
        (0.339, 0.013, 0.393),
        (0.635, 0.027, 0.387),
        (0.650, 0.051, 0.399),
        (0.565, 0.013, 0.263),
        (0.209, 0.028, 0.306),
    ]
).T


def hospital(shifts: int, seed: int = 1) -> Any:
    """Eight-hour shifts of three tasks on average, with class sizes that suit Table 3's sds."""
    size = (DOCTOR / DOCTOR_SD) ** 2 / (1 - LEAVES)
    return network.simulate(
        network.feedback(14),
        arrival_rate=3 / 8 * size / size.sum(),
        service_rate={1: BUFFER, 2: DOCTOR},
        routing_probability={(1, task_class, "exit"): p for task_class, p in enumerate(LEAVES, 1)},
        duration=8,
        runs=shifts,
        seed=seed,
    ).tasks


def _timed(*arguments: Any, **options: Any) -> tuple[float, Fit]:
    began = time.perf_counter()
    fit = network.fit(*arguments, seed=1, progress=False, **options)
    return time.perf_counter() - began, fit


def _converged(*arguments: Any) -> float:
    """Seconds to an ESS of 1,000 and an R-hat of 1.01 on every parameter; infinite if never."""
    elapsed, fit = _timed(*arguments)
    table = fit.summary()
    return elapsed if table["ess"].min() >= 1000 and table["r_hat"].max() <= 1.01 else np.inf


def _ess_per_second(*arguments: Any, **options: Any) -> float:
    elapsed, fit = _timed(*arguments, **options)
    return fit.summary()["ess"].min() / elapsed


def _compile() -> None:
    warnings.simplefilter("ignore", QlibWarning)
    tasks, services = network.simulate(
        network.tandem(), **TANDEM, customers=50, observed=0.5, seed=1
    )
    for method in ("exact", "auxiliary"):
        _timed(tasks, network.tandem(), services, 0.5, method, draws=20, chains=1)


def bottleneck() -> Iterator[Row]:
    """Both engines on 1,281 tasks with half their services."""
    _compile()
    net = network.bottleneck()
    tasks, services = network.simulate(net, **BOTTLENECK, customers=1281, observed=0.5, seed=1)
    log = (tasks, net, services, 0.5)
    yield Row("Bottleneck, 1,281 tasks", _converged(*log), "s", at_most=5)
    paper = max(
        _ess_per_second(*log, "auxiliary", p=p, omega=1.2, draws=1000, chains=2)
        for p in (0.0, 0.2, 0.5, 0.7)
    )
    what = "Bottleneck, ESS per second over the paper's sampler at its best p"
    yield Row(what, _ess_per_second(*log) / paper, "×", at_least=20)


def tandem() -> Iterator[Row]:
    """The paper's 17,827 tasks, and a tenth of them."""
    _compile()
    small, large = (
        _converged(
            network.simulate(network.tandem(), **TANDEM, customers=count, seed=1).tasks,
            network.tandem(),
        )
        for count in (1783, 17_827)
    )
    yield Row("Tandem, 1,783 tasks", small, "s", ten_times=large / small)
    yield Row("Tandem, 17,827 tasks", large, "s", at_most=30)


def busy_doctor() -> Iterator[Row]:
    """The feedback network with the doctor 80% busy."""
    _compile()
    tasks, _ = network.simulate(
        network.feedback(),
        arrival_rate=0.8 * 0.6 / 0.7,
        service_rate=[BUFFER, 0.6],
        routing_probability={(1, 1, "exit"): 0.3},
        customers=1500,
        seed=1,
    )
    what = "Feedback, 1,500 tasks, doctor 80% busy"
    yield Row(what, _converged(tasks, network.feedback()), "s", at_most=300)


def hospital_size() -> Iterator[Row]:
    """Fourteen classes over 10,000 shifts."""
    _compile()
    tasks = hospital(10_000)
    what = f"Hospital, {len(tasks):,} tasks of 14 classes"
    yield Row(what, _converged(tasks, network.feedback(14)), "s", at_most=300)
    yield Row("… its peak memory", peak_megabytes(), "MB", at_most=2000)


def unlimited_servers() -> Iterator[Row]:
    """An emergency department and its ward, each with a bed for every patient."""
    unlimited = {"discipline": "infinite"}
    routes = {"ed": ["ward", "exit"], "ward": "exit"}
    net = network.Network({"ed": unlimited, "ward": unlimited}, entry="ed", routes=routes)
    values = {"service_rate": [1 / 4, 1 / 190], "routing_probability": {("ed", 1, "ward"): 0.35}}
    _, small, large = (  # The first fit is there to compile the kernels.
        _converged(network.simulate(net, arrival_rate=6, **values, customers=n, seed=1).tasks, net)
        for n in (500, 1000, 10_000)
    )
    what = "Two stations with unlimited servers, 10,000 patients"
    yield Row(what, large, "s", at_most=10, ten_times=large / small)


def checks() -> Iterator[Row]:
    """What checking itself adds to a fit of the bottleneck, and to one of an event log."""
    _compile()
    net = network.bottleneck()
    tasks, services = network.simulate(net, **BOTTLENECK, customers=1281, observed=0.5, seed=1)
    steps = workshop(5000, seed=1)
    fits = {
        "Bottleneck": partial(network.fit, tasks, net, services, 0.5),
        f"Event log of {len(steps):,} steps": partial(network.from_steps, steps),
    }
    for name, fit in fits.items():
        bare = partial(fit, check=False, seed=1, progress=False)
        share = seconds(partial(network.check, bare())) / seconds(bare)
        yield Row(f"{name}, time of the checks over that of the fit", share, "×", at_most=1 / 3)


def simulator() -> Iterator[Row]:
    """The simulator against Ciw on the tandem."""
    import ciw

    def ours(tasks: int) -> float:
        return seconds(
            lambda: network.simulate(network.tandem(), **TANDEM, customers=tasks, seed=1)
        )

    def theirs() -> None:
        model = ciw.create_network(
            arrival_distributions=[ciw.dists.Exponential(0.12), None],
            service_distributions=[ciw.dists.Exponential(rate) for rate in (0.2, 0.5)],
            number_of_servers=[1, 1],
            routing=[[0.0, 1.0], [0.0, 0.0]],
        )
        ciw.Simulation(model).simulate_until_max_customers(50_000, method="Finish")

    ours(10)
    small, large = ours(50_000), ours(500_000)
    what = "Simulating 50,000 tasks, speed over Ciw"
    yield Row(what, seconds(theirs, 1) / small, "×", at_least=100, ten_times=large / small)


GROUPS = [bottleneck, tandem, busy_doctor, hospital_size, unlimited_servers, checks, simulator]
