"""A small fit of each model, and what a user would read from it, in a release's own words."""

import numpy as np
import pandas as pd
from scipy import stats

from qlib import discrete, mg1, modulated, network, planning, station

MODELS = ["modulated", "mg1", "discrete", "network", "planning", "station"]


def fresh_fit(model, draws=20):
    """A small fit of simulated data."""
    short = {"draws": draws, "chains": 2, "seed": 1}
    if model == "modulated":
        opens = pd.Timestamp("2025-03-03 09:00", tz="Europe/Paris")
        log = modulated.simulate(2, 0.5, 0.3, 4, duration="1h", opens=opens, seed=1)
        return modulated.fit(log, 2, **short)
    if model == "mg1":
        return mg1.fit(mg1.simulate(0.5, stats.uniform(1, 0.5), 40, seed=1), "gamma", **short)
    if model == "discrete":
        log = discrete.simulate(1.2, 0.4, 5, "poisson", slots=60, seed=1)
        return discrete.fit(log, slot=1, servers=5, **short)
    if model == "network":
        rates = {"arrival_rate": 0.12, "service_rate": [0.2, 0.5]}
        tasks, services = network.simulate(
            network.tandem(), **rates, tasks=40, observed=0.5, seed=1
        )
        return network.fit(tasks, network.tandem(), services, observed=0.5, **short)
    if model == "station":
        log = station.simulate(0.4, stats.gamma(4), servers=2, customers=40, seed=1)
        return station.fit(log[["arrival", "end"]], **short)
    days = pd.bdate_range("2030-01-07", periods=5)
    centre = planning.scenario(
        [20, 40], days, "09:00-10:00", handling_time="3min", patience="5min", seed=1
    )
    calendar = {"holidays": "US", "events": {"mailing": ["2030-01-08", "2030-01-14"]}}
    return planning.fit(planning.simulate(centre, agents=5, seed=1), **calendar, **short)


def decision(fit, seed=1):
    """A figure that somebody would plan by, which needs the fit's data and settings as well."""
    if fit.model == "modulated":
        modulated.state_probabilities(fit, ["2025-03-03 09:30"], draws=2)
        return modulated.predict(fit, 6, within="20s", draws=5)["service_level"].mean().item()
    if fit.model == "mg1":
        return mg1.reconstruct(fit, draws=5, seed=seed)["wait"].mean().item()
    if fit.model == "discrete":
        return discrete.servers_for_target(fit, within=1, share=0.8, probability=0.9).servers
    if fit.model == "network":
        network.queue_lengths(fit, [20.0], draws=2, seed=seed)
        future = network.predict(fit, servers={1: 2}, draws=3, seed=seed)
        return future["mean_stay"].median().item()
    if fit.model == "station":
        return station.reconstruct(fit, seed=seed)["wait"].mean().item()
    monday = planning.forecast(fit, ["2030-01-14"], seed=seed)
    return int(planning.staff(monday, planning.Target(0.8, "20s"), seed=seed)["agents"].sum())


def contents(fit):
    """All that a fit holds, in plain values: its settings, its notes and a sum of each array."""
    sums = {}
    for group in ("posterior", "data", "latent", "sample_stats"):
        for name, array in getattr(fit, group).data_vars.items():
            values = array.to_numpy()
            numeric = values.dtype.kind in "biuf"
            total = float(values[np.isfinite(values)].sum()) if numeric else None
            sums[f"{group}/{name}"] = [list(values.shape), total]
    return {"info": fit.info, "notes": list(fit.notes), "arrays": sums}
