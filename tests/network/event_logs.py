"""Event logs with known answers, simulated by Ciw."""

import ciw
import numpy as np
import pandas as pd

SERVERS = {"cut": 2, "weld": 3, "cool": np.inf, "inspect": 1, "repair": 1}
MEANS = {"cut": 1.2, "weld": 1.7, "cool": 3.0, "inspect": 0.5, "repair": 2.0}
ROUTES = {
    "cut": {"weld": 1.0},
    "weld": {"cool": 1.0},
    "cool": {"inspect": 1.0},
    "inspect": {"weld": 0.2, "repair": 0.01},
    "repair": {"inspect": 1.0},
}


def workshop(tasks, seed, service=lambda mean: ciw.dists.Exponential(1 / mean)):
    """The steps of some tasks that arrive at rate 1, with a loop and a rare activity."""
    ciw.seed(seed)
    names = list(SERVERS)
    gaps = [*np.random.default_rng(seed).exponential(1.0, tasks), np.inf]
    model = ciw.create_network(
        arrival_distributions=[ciw.dists.Sequential(gaps)] + [None] * (len(names) - 1),
        service_distributions=[service(MEANS[name]) for name in names],
        number_of_servers=[SERVERS[name] for name in names],
        routing=[[ROUTES[source].get(target, 0.0) for target in names] for source in names],
    )
    simulation = ciw.Simulation(model)
    simulation.simulate_until_max_customers(tasks, method="Finish")
    visits = pd.DataFrame(simulation.get_all_records())
    station = np.array(names)[visits["node"] - 1]
    resource = station + visits["server_id"].astype(str)
    return pd.DataFrame(
        {
            "task": visits["id_number"],
            "station": station,
            "start": visits["service_start_date"],
            "end": visits["service_end_date"],
            "resource": resource.where(station != "cool"),
        }
    )
