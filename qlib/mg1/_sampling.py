"""One family's bare fit by the exact likelihood, and its evidence."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from qlib._core.fit import Estimate, Fit, labelled
from qlib._core.tasks import map_tasks
from qlib._inference.chains import Run, run_chains
from qlib._inference.evidence import bridge_sampling
from qlib._queueing.laws import named
from qlib.mg1._exact.posterior import CHEAP, LONG, ExactChain, Posterior
from qlib.mg1._gaps import Record
from qlib.mg1._hidden import points_of, record_of
from qlib.mg1._prior import Marginal

_TIMES = ("service_mean", "service_min", "service_max", "service_scale")


def by_likelihood(
    record: Record, service: str, priors: dict[str, Marginal], running: dict[str, Any]
) -> Fit:
    """A bare fit by Metropolis on the exact likelihood; `run_chains` takes `running`."""
    where = {name: running[name] for name in ("progress", "executor")}
    tune = partial(tuned_chain, record, service, priors)
    (tuned,) = map_tasks(tune, [running["seed"]], label="tuning", **where)
    names = list(named(service, 1.0, 3.0, 4.0))  # Any values that every family allows would do.
    run = converged_run(tuned.sibling, record, names, running)
    stats = labelled({"log_likelihood": run.draws.pop("log_likelihood")})
    info = {"method": "exact", "seed": run.seed, "cuts": list(tuned.log_density.cuts)}
    return replace(assemble(record, service, priors, run.draws, info), sample_stats=stats)


def tuned_chain(record: Record, service: str, priors: dict[str, Marginal], seed: int) -> ExactChain:
    """A chain that has been warmed up, whose siblings will share its tuning."""
    chain = Posterior(record, service, priors).chains()(np.random.default_rng(seed))
    chain.warm_up()
    return chain


def converged_run(
    make_chain: Callable[[np.random.Generator], Any],
    record: Record,
    watch: list[str],
    running: dict[str, Any],
) -> Run[Any]:
    """Run chains until these variables have converged; the dearer a draw, the fewer are asked."""
    count = len(record.gaps)
    first, ess = (1000, 1500) if count <= CHEAP else (500, 1000) if count <= LONG else (300, 600)
    watch = [*watch, "opening_queue"] if record.pooled else watch
    return run_chains(make_chain, label="departures", watch=watch, ess=ess, first=first, **running)


def bridged(fit: Fit, priors: dict[str, Marginal], seed: int) -> Estimate:
    """The log evidence of one family, by bridge sampling."""
    record = record_of(fit)
    posterior = Posterior(record, fit.info["service"], priors)
    posterior.chains()  # This settles the scales and the trimming, as it does before a fit.
    positions = posterior.pack(points_of(fit, None)[1])
    by_chain = positions.reshape(fit.posterior.sizes["chain"], fit.posterior.sizes["draw"], -1)
    points = 2000 if len(record.gaps) <= CHEAP else 400
    return bridge_sampling(posterior, by_chain, np.random.default_rng(seed), points)


def assemble(
    record: Record,
    service: str,
    priors: dict[str, Marginal],
    draws: dict[str, np.ndarray],
    info: dict[str, Any],
) -> Fit:
    """A `Fit` from which `record_of` and `priors_of` can get back what it was made from."""
    word = record.clock.word
    units = {"arrival_rate": f"per {word}", **dict.fromkeys(_TIMES, f"{word}s")}
    period = np.repeat(np.arange(len(record.periods)), [len(part) for part in record.periods])
    data = {
        "gap": ("customer", record.gaps),
        "period": ("customer", period),
        "origin": ("periods", record.origins),
    }
    if record.visits is not None:
        data |= {
            f"visit_{name}": ("visit", record.visits[name].to_numpy()) for name in record.visits
        }
    settings = {
        "service": service,
        "start": record.start,
        "resolution": record.resolution,
        "tick": record.tick,
        "clock": record.clock.to_json(),
        "prior": {name: str(prior) for name, prior in priors.items()},
        "prior_laws": {name: prior.to_json() for name, prior in priors.items()},
    }
    return Fit("mg1", labelled(draws, units=units), xr.Dataset(data), info={**info, **settings})
