"""What a user should know about a fit: rates that the log cannot identify, and coarse stamps."""

import itertools
from collections.abc import Iterator

import numpy as np

from qlib._core.notes import Note
from qlib.network._data.records import read_records
from qlib.network._data.timeline import MOST_TIED
from qlib.network._description.layout import EXIT, UNLIMITED, Layout
from qlib.network._description.parameters import SERVICE
from qlib.network._description.spelling import listing
from qlib.network._description.values import fixed_values
from qlib.network._fitting.chain import NetworkChain
from qlib.network._fitting.engines import MAX_STATES, Auxiliary, Exact
from qlib.network._fitting.model import Model
from qlib.network._simulation.simulate import poisson_arrivals, simulate_log

_MOST_SWAPS = 2000
# A prior's pull matters from this share of a rate, if the rate is so many times the prior's mean.
_HARMLESS_PULL, _PRIOR_MEANS = 0.05, 3


def swap_notes(model: Model, rng: np.random.Generator) -> list[Note]:
    """Name any rates that can be exchanged without changing the likelihood of any log.

    Tries each exchange on a small simulated log, so it serves both engines and any network.
    """
    layout, prior = model.layout, model.prior
    theta = fixed_values(layout)
    theta[model.arrival_prior.index] = 1.0
    theta[prior.index] = np.where(
        prior.is_rate, rng.uniform(1, 3, len(prior.index)), prior.even_shares
    )
    swaps = [swap for swap in _swaps(layout) if not _excluded(model, swap[1])][:_MOST_SWAPS]
    if not swaps:
        return []
    theta[layout.arrival[layout.arrival_node >= 0]] = theta[layout.rate].min() / np.sum(
        layout.arrival_node >= 0
    )
    arrivals = poisson_arrivals(layout, theta, rng, 3, runs=10 * len(layout.station))
    observed = model.records.observed
    tasks, services = simulate_log(layout, theta, arrivals, observed, rng)
    trial = Model.of(layout, read_records(tasks, layout, services, observed))
    exact = Exact(trial, np.arange(len(trial.line.pieces)), MAX_STATES)
    values = exact.log_likelihood(np.array([theta] + [theta[swap] for _, swap in swaps]))
    same = np.abs(values[1:] - values[0]) < 1e-7
    found: dict[bytes, str] = {}
    for words, swap in itertools.compress(swaps, same):
        found.setdefault(swap.tobytes(), words)
    return [
        Note(
            f"The rates cannot be identified: exchanging {words} leaves the likelihood unchanged, "
            "so no amount of data like these can tell them apart. Put them in `order`, fix one, "
            "or log some services.",
            "unidentified",
        )
        for words in list(found.values())[:3]
    ]


def vague_notes(model: Model, draws: np.ndarray) -> list[Note]:
    """Name the service rates that draws of θ, of shape (n, parameter), leave to the prior."""
    prior = model.prior
    low, high = np.quantile(draws[:, prior.index], [0.05, 0.95], axis=0)
    vague = prior.index[prior.is_rate & (high > 10 * low)]
    if not len(vague):
        return []
    names = listing([f"the {model.layout.parameters[index].name}" for index in vague], 3)
    return [
        Note(
            f"The log cannot identify {names}: the 90% interval spans more than a factor of ten, "
            "and depends on the prior. Give more data or a firmer prior, or share the rate among "
            "classes.",
            "unidentified",
        )
    ]


def prior_notes(model: Model, draws: np.ndarray) -> list[Note]:
    """Name the service rates that the default prior holds well below what the log suggests.

    That prior follows the mean stay, so it is firm for a station that takes a tiny part of one. Its
    factor exp(-b × rate) lowers a posterior mean by about b × sd². The factor alone makes b × sd
    about 1 for a rate that the log says nothing of, so the rate must also be far out in its tail.
    """
    prior, parameters = model.prior, model.layout.parameters
    mean, sd = draws[:, prior.index].mean(axis=0), draws[:, prior.index].std(axis=0)
    default = prior.is_rate & np.isnan([parameters[index].rate for index in prior.index])
    moved = prior.rate * sd**2 > np.maximum(sd, _HARMLESS_PULL * mean)
    held = prior.index[default & moved & (mean > _PRIOR_MEANS * prior.shape / prior.rate)]
    if not len(held):
        return []
    text = (
        f"The default prior holds down {listing([f'the {parameters[i].name}' for i in held], 3)}: "
        "it does not expect a service so much shorter than the mean stay. That service time, and "
        "its station's load, may be overstated. State a prior in the network or in `prior`."
    )
    return [Note(text, "prior_conflict")]


def crowd_notes(model: Model, auxiliary: Auxiliary | None, method: str) -> list[Note]:
    """Say, before it starts, why a network with both queues and unlimited stations will be slow."""
    layout = model.layout
    unlimited = np.array(layout.stations)[layout.servers == UNLIMITED].tolist()
    if method != "auto" or auxiliary is None or layout.queue_free or not unlimited:
        return []
    text = (
        f"Up to {auxiliary.peak.max():,} tasks are inside at once, and can pass one another at "
        f"{listing(unlimited)}. As other stations have queues, the tasks cannot be taken one at a "
        "time, so this fit is slow, and unless `draws` is given it stops early, converged or not. "
        "For a quick one, log every move and use `from_steps`; or, where tasks seldom wait, give "
        "every station unlimited servers."
    )
    return [Note(text, "crowded_network")]


def stamp_notes(model: Model, draws: np.ndarray) -> list[Note]:
    """Say if the rounding of the stamps is coarse enough to matter."""
    line, layout, notes = model.line, model.layout, []
    inside = layout.station < len(layout.stations)
    shortest = 1 / np.median(draws[:, layout.rate[inside]], axis=0).max()
    if line.tied and line.spacing > shortest / 2:
        notes.append(
            Note(
                f"The stamps are rounded to {line.spacing:.3g} {model.records.clock.word}s, which "
                f"is coarse beside the shortest mean service, {shortest:.3g}. Fast rates may be "
                "biased.",
                "rounded_stamps",
            )
        )
    if line.split and (len(layout.stations) > 1 or layout.ordered.any()):
        notes.append(
            Note(
                f"{line.split:,} stamps are shared by more than {MOST_TIED} events. Those are "
                f"taken {MOST_TIED} at a time, starting with the tasks that leave first.",
                "long_ties",
            )
        )
    return notes


def window_notes(model: Model) -> list[Note]:
    """Say if the arrival rates rest on a guess at when each of many short runs was watched."""
    records = model.records
    guessed = np.isnan(records["window_start"]).any() and len(model.arrival_prior.index)
    if not guessed or len(records["run"]) == 1 or len(records["end"]) > 200 * len(records["run"]):
        return []
    return [
        Note(
            "Each run is timed from its first arrival to its last event, which leaves out idle "
            "time and can overstate the arrival rates and utilisation. Give `windows` to correct "
            "that; service rates and routing do not depend on it.",
            "guessed_windows",
        )
    ]


def _swaps(layout: Layout) -> Iterator[tuple[str, np.ndarray]]:
    """Exchanges of two rates or of two whole stations, as words and a permutation of θ."""
    parameters, unknown = layout.parameters, np.isnan(fixed_values(layout))
    nodes = {place: node for node, place in enumerate(zip(layout.station, layout.task_class))}  # noqa: B905
    routes = {ends: route for route, ends in enumerate(zip(layout.source, layout.target))}  # noqa: B905

    def permutation(pairs: list[tuple[int, int]]) -> np.ndarray:
        swap = np.arange(len(parameters))
        for one, other in pairs:
            if unknown[one] and unknown[other]:
                swap[one] = other
        return swap

    for first, second in itertools.combinations(range(len(layout.stations)), 2):
        mirror = {first: second, second: first}
        twin = {
            node: nodes.get((mirror.get(station, station), task_class), node)
            for (station, task_class), node in nodes.items()
        } | {EXIT: EXIT}
        rates = [(layout.rate[node], layout.rate[twin[node]]) for node in nodes.values()]
        shares = [
            (layout.probability[route], layout.probability[routes[twin[source], twin[target]]])
            for (source, target), route in routes.items()
            if (twin[source], twin[target]) in routes
        ]
        words = f"stations {layout.stations[first]} and {layout.stations[second]}"
        yield words, permutation(rates)
        yield words, permutation(rates + shares)
    rates_of = [
        int(index) for index in np.flatnonzero(unknown) if parameters[index].kind == SERVICE
    ]
    for one, other in itertools.combinations(rates_of, 2):
        words = f"the {parameters[one].name} and the {parameters[other].name}"
        yield words, permutation([(one, other), (other, one)])


def _excluded(model: Model, swap: np.ndarray) -> bool:
    """Whether the exchange changes nothing, or the bounds and the order rule it out."""
    layout, moved = model.layout, np.flatnonzero(swap != np.arange(len(swap)))
    if not any(layout.parameters[index].kind == SERVICE for index in moved):
        return True
    below: set[tuple[int, int]] = set()
    for smaller, larger in layout.order:
        below |= {(smaller, larger)} | {(low, larger) for low, high in below if high == smaller}
    return any(
        (one, swap[one]) in below
        or layout.parameters[one].upper <= layout.parameters[swap[one]].lower
        for one in moved
    )


def engine_notes(chains: list[NetworkChain], method: str) -> list[Note]:
    """Say where "auto" needed the auxiliary sampler, and whether that sampler ran out of room."""
    samplers = [chain.auxiliary for chain in chains if chain.auxiliary]
    if not samplers:
        return []
    line, pieces, notes = chains[0].model.line, samplers[0].pieces, []
    if method == "auto":
        share = np.diff(line.pieces[pieces]).sum() / len(line.run)
        notes.append(
            Note(
                f"The slower auxiliary sampler took {len(pieces):,} of the log's "
                f"{len(line.pieces):,} busy stretches ({share:.0%} of its events), which had too "
                "many states to list.",
                "auxiliary_sampler",
                "info",
            )
        )
    abandoned = np.mean([sampler.abandoned / sampler.sweeps for sampler in samplers], axis=0)
    if (stalled := np.sum(abandoned > 0.5)) > 0:
        notes.append(
            Note(
                f"In {stalled:,} busy stretches most updates of the path outgrew the memory "
                "budget, so it hardly moved. Do not rely on this fit; raise `p` or `max_states`, "
                "or bound the fastest rate.",
                "stalled_path",
            )
        )
    return notes
