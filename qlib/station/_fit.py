"""Fitting a station: the arguments, the sampler's run, and what to say of the result."""

from concurrent.futures import Executor
from typing import Any

import numpy as np

from qlib._core.checks import finish
from qlib._core.errors import one_of
from qlib._core.fit import Fit, labelled
from qlib._core.notes import Note
from qlib._core.words import chance
from qlib._inference.chains import run_chains
from qlib.logs import as_log
from qlib.station._check import check as check_fit
from qlib.station._laws import AUTO, FAMILIES
from qlib.station._posterior import Posterior
from qlib.station._prior import Laws, Prior, draw_at_least, jump_share
from qlib.station._visits import Visits, read_visits, server_count

# With at least this chance that nobody waited, the servers' 90% interval is open at the top.
_OPEN_ENDED = 0.05


def fit(
    log: Any,
    servers: int | str | None = None,
    service: str = "auto",
    *,
    prior: Prior | None = None,
    unit: str = "min",
    draws: int | None = None,
    chains: int = 4,
    seed: int | None = None,
    check: bool = True,
    progress: bool = True,
    executor: Executor | None = None,
) -> Fit:
    """Infer the number of servers and the service law from when each customer came and left.

    Customers are served in order of arrival, but for a few who jump the queue. Arrivals may follow
    any pattern. Starts of service are used where the log has them.

    Args:
        log: A log with `arrival` and `end`, or the path of one.
        servers: A number; "infinite" if nobody ever waits; or None to infer it.
        service: "exponential", "gamma", "lognormal" or "weibull"; or "auto" to weigh the last
            three by their evidence, and carry that doubt into the answer.
        unit: The unit of the answers, for a log with dates.
        check: Whether to run `check` and add its notes. The other options are in docs/fits.md.

    Returns:
        A fit of `servers`, `service_mean`, `service_cv` (the sd over the mean) and `jump_share`.
        `info["families"]` has each family's probability, and `info["chance_nobody_waited"]` the
        chance that the log bounds the servers only from below.
    """
    count = server_count(servers)
    families = AUTO if one_of("service", service, ("auto", *FAMILIES)) == "auto" else (service,)
    log = as_log(log)
    visits, clock, notes = read_visits(log, unit)
    laws = Laws.of(prior, np.sum(visits.end - visits.arrival) / visits.finished.sum())
    posterior = Posterior(visits, count, families, laws)
    posterior.narrow()
    run = run_chains(
        posterior.chain,
        draws=draws,
        chains=chains,
        seed=seed,
        progress=progress,
        executor=executor,
        label="station",
        watch=["position"],
        first=500,
        most=4000,
    )
    points, rng = run.draws["position"], np.random.default_rng([run.seed, 1])
    variables, family = unknowns(posterior, points, rng)
    if count is not None:
        variables["servers"] = np.full(family.shape, count)
    nobody_waited = float(np.mean(variables["servers"] >= visits.peak))
    info = {
        "method": "exact",
        "seed": run.seed,
        "servers": "infinite" if count == np.inf else count,
        "service": service,
        "families": {name: float(np.mean(family == FAMILIES.index(name))) for name in families},
        "chance_nobody_waited": nobody_waited,
        "most_present": visits.peak,
        "abandoned": int(log["outcome"].isin(["abandoned"]).sum()),
        "resolution": visits.tick,
        "clock": clock.to_json(),
        "prior": {name: list(law) for name, law in laws._asdict().items()},
    }
    stats = {"family": family, **{name: run.draws[name] for name in ("position", "log_density")}}
    result = Fit(
        "station",
        labelled(variables, units={"service_mean": f"{clock.word}s"}),
        visits.to_dataset(),
        sample_stats=labelled(stats, {"position": ["coordinate"]}),
        info=info,
        notes=(*notes, *_limits(visits, count, nobody_waited)),
    )
    return finish(result, check_fit if check else None, log)


def unknowns(
    posterior: Posterior, points: np.ndarray, rng: np.random.Generator
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """A fit's variables at points (..., 3), and the place in `FAMILIES` of each one's family."""
    names, servers = posterior.draw_rivals(points.reshape(-1, 3), rng)
    servers = np.where(servers == posterior.visits.peak, draw_at_least(servers, rng), servers)
    names = names.reshape(points.shape[:-1])
    variables = {
        "servers": servers.reshape(names.shape),
        "service_mean": np.exp(points[..., 0]),
        "service_cv": np.where(names == "exponential", 1.0, np.exp(points[..., 1])),
        "jump_share": jump_share(points[..., 2]),
    }
    return variables, np.searchsorted(FAMILIES, names)


def _limits(visits: Visits, servers: float | None, nobody_waited: float) -> list[Note]:
    """What this log cannot show."""
    notes = []
    if servers is None and nobody_waited >= _OPEN_ENDED:
        text = (
            f"The chance that nobody queued for a server is {chance(nobody_waited)}. If so, the "
            f"log shows only that there are at least {visits.peak:,} servers, the most customers "
            "present at once, and larger values of `servers` come from the prior alone. Give "
            '`servers` if you know it, or "infinite".'
        )
        notes.append(Note(text, "servers_bounded_below"))
    if nobody_waited < 1 - _OPEN_ENDED and np.isnan(visits.start[visits.finished]).any():
        text = (
            "Where the log has no start, service counts from the moment when a server came free. "
            "Any walk to the server or pause between customers is then part of the service, so "
            "service comes out that much too long and waits too short. A server who seldom "
            "works may be missed."
        )
        notes.append(Note(text, "starts_inferred"))
    return notes
