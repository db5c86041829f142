"""Drafting a network from an event log, and its posterior, which is conjugate."""

import math
from functools import partial

import numpy as np
import pandas as pd

from qlib._core.checks import finish
from qlib._core.errors import QlibError, whole
from qlib._core.files import PathLike
from qlib._core.fit import Fit
from qlib._core.notes import Note
from qlib._inference.chains import run_chains
from qlib.logs import read_steps
from qlib.network._answers.check import check as check_fit
from qlib.network._data.records import Records, set_aside_notes
from qlib.network._description.layout import EXIT, MOST_NODES, UNLIMITED, Layout
from qlib.network._description.network import Network, as_network
from qlib.network._description.rate_priors import Prior, as_prior, unused_notes, with_prior
from qlib.network._description.spelling import listing
from qlib.network._description.values import fixed_values, to_posterior
from qlib.network._fitting.model import STEPS
from qlib.network._steps.posterior import ConjugateChain, count_moves, count_unknowns, shortest_mean
from qlib.network._steps.servers import Work, draft_servers, work
from qlib.network._steps.table import Steps, read_step_records

_DRAWS = 500
_INSTANT = 1000
"""A station that takes no time is fixed at about so many times the speed of the fastest other."""
_FEW_STEPS = 10
_LONG_STAY = 0.1
"""From this share of the log's span, a mean stay means that the log's edges cut many tasks."""


def from_steps(
    steps: pd.DataFrame | PathLike,
    seed: int | None = None,
    *,
    network: Network | PathLike | None = None,
    save_to: PathLike | None = None,
    prior: Prior | None = None,
    most_stations: int = 60,
    unit: str = "min",
    check: bool = True,
    draws: int | None = None,
    chains: int = 4,
    progress: bool = True,
) -> Fit:
    """Draft a network from an event log, and fit it.

    Each activity becomes a station, and each move that some task made becomes a route. A station's
    servers are read from how its steps overlap, or with completions alone from how they overtake.
    A task arrives when its first step starts, and leaves when its last one ends.

    Args:
        steps: A table from `qlib.read_steps`, or a file that it reads.
        network: A network of one class to fit in place of the draft, such as the draft edited.
        save_to: Where to write the network's file.
        prior: For the rates whose prior the network does not state.
        most_stations: Beyond so many activities, the rarest are pooled as one station.
        check: Whether to add the notes of `check`, which say how well the network fits.

    Returns:
        A fit like those of `fit`, with `info["method"]` "steps". Its network is
        `Network(**fit.info["network"])`.
    """
    if getattr(steps, "attrs", {}).get("shape", "steps") != "steps":
        raise QlibError(
            "This table has one row for each customer, as `read_log` gives. Read the event log "
            "with qlib.read_steps, or give its path."
        )
    table, prior = read_steps(steps), as_prior(prior)
    given = None if network is None else as_network(network)
    most_stations = whole("most_stations", most_stations, 2, MOST_NODES - 1)
    known = given._layout.stations if given else None
    records, stations = read_step_records(table, unit, known, most_stations)
    logged = Steps.of(records)
    by_station = [logged.at(station) for station in range(len(stations))]
    network = given or _draft(logged, by_station, stations)
    layout = with_prior(network._layout, prior)
    if len(layout.classes) > 1:
        raise QlibError("An event log is fitted with one class. Remove `classes` from the network.")
    works = list(map(work, by_station, layout.servers, layout.ordered))
    unknowns = count_unknowns(layout, records, works)
    bounded = any(len(part.limited) for part, _, _ in unknowns)
    run = run_chains(
        partial(ConjugateChain, fixed_values(layout), unknowns),
        draws=_DRAWS if draws is None and not bounded else draws,
        chains=chains,
        seed=seed,
        progress=progress,
        executor=None,
        label="network",
    )
    info = {
        "method": STEPS,
        "seed": run.seed,
        "clock": records.clock.to_json(),
        "network": network.to_dict(),
        "drafted": given is None,
        "untimed": [name for name, own in zip(stations, works, strict=True) if not own.exposure],
        "prior": prior.to_json(),
        "observed": records.observed,
        "resolution": records.resolution,
    }
    notes = [*records.notes, *set_aside_notes(table), *unused_notes(layout, prior)]
    notes += [*_station_notes(layout, by_station, works), *_edge_notes(records)]
    if save_to is not None:
        network.save(save_to)
    posterior = to_posterior(layout, run.draws["theta"], records.clock.word)
    result = Fit("network", posterior, records.data, info=info, notes=tuple(notes))
    return finish(result, check_fit if check else None, table)


def _draft(steps: Steps, by_station: list[Steps], stations: list[str]) -> Network:
    servers = [draft_servers(own) for own in by_station]
    works = [work(own, count, True) for own, count in zip(by_station, servers, strict=True)]
    instant = 10.0 ** math.ceil(math.log10(_INSTANT / shortest_mean(works)))
    rows: dict[int, list[str]] = {source: [] for source in range(len(stations) + 1)}
    for source, target in count_moves(steps, len(stations)).index:
        rows[source].append("exit" if target == EXIT else stations[target])
    # A task that the log leaves in the middle of a step may have seen no way out yet.
    for station in np.unique(steps.station[~steps.done]):
        rows[station] = list(dict.fromkeys([*rows[station], "exit"]))
    written = [row[0] if len(row) == 1 else row for row in rows.values()]
    fixed = {name: instant for name, own in zip(stations, works, strict=True) if not own.exposure}
    return Network(
        {
            name: {"discipline": "infinite"} if count == UNLIMITED else {"servers": count}
            for name, count in zip(stations, servers, strict=True)
        },
        entry=written.pop(),
        routes=dict(zip(stations, written, strict=True)),
        service_rate=fixed or None,
    )


def _station_notes(layout: Layout, by_station: list[Steps], works: list[Work]) -> list[Note]:
    """Say at which stations the log shows less than a start and an end for plenty of steps."""
    timed = np.array([own.exposure > 0 for own in works])
    few = np.array([own.completed < _FEW_STEPS for own in works])
    inferred = timed & ~np.array([own.has_starts for own in by_station])
    entered = np.array([own.first.any() for own in by_station])
    unlimited = layout.servers == UNLIMITED
    named = np.array([len(np.unique(own.resource[own.resource >= 0])) for own in by_station])
    cases = {
        "untimed_stations": (
            ~timed,
            "The log gives no length to any step at {}. A draft lets such a station take no time.",
        ),
        "rare_stations": (
            timed & few,
            f"Fewer than {_FEW_STEPS} steps were timed at {{}}, so rates, routes and servers there "
            "are rough.",
        ),
        "batches": (
            (named > 0) & (named < layout.servers) & ~unlimited,
            "The network has more servers than the log has resources at {}. If a resource works on "
            "several tasks at once, a server there is a place in its batch, and not a person.",
        ),
        "completions_only": (
            inferred & ~unlimited,
            "The log has no starts at {}, so all the time for which a server could have worked "
            "counts as service. Check the numbers of servers, on which the service times depend.",
        ),
        "no_queue_seen": (
            inferred & unlimited,
            "The log has no starts at {}, where each task is given a server of its own. Service "
            "there is all the time since the task's last step, waiting included, and it will not "
            "grow with demand in `predict`.",
        ),
        "unseen_arrivals": (
            inferred & entered & ~unlimited & (layout.servers > 1),
            "Tasks whose first step is at {} are not seen until they finish it. Waiting for them "
            "counts as service, which comes out too long.",
        ),
    }
    return [
        Note(text.format(listing(np.array(layout.stations)[chosen].tolist())), code)
        for code, (chosen, text) in cases.items()
        if chosen.any()
    ]


def _edge_notes(records: Records) -> list[Note]:
    """Say if tasks stay so long that the log's edges must have cut many of them."""
    span = Steps.of(records).end.max() - records["arrival"].min()
    stay = np.mean(np.fmin(records["end"], records.horizon) - records["arrival"])
    if stay < _LONG_STAY * span:
        return []
    return [
        Note(
            f"The mean stay is {stay / span:.0%} of the time that the log covers. A task begun "
            "before the log or ended after it looks like a short one, so stays and the number of "
            "steps may be understated. If you can, export whole tasks only.",
            "cut_tasks",
        )
    ]
