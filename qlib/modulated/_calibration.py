"""Trials for `qlib.calibration`."""

from functools import partial

import numpy as np

from qlib.modulated._events import read_history
from qlib.modulated._sampler.chain import GibbsChain
from qlib.modulated._sampler.filter import forward, workspace
from qlib.modulated._sampler.gibbs import Hyperparameters, Tally, draw_rates
from qlib.modulated._sampler.marginal import to_point
from qlib.modulated._simulate import simulate

# Switches about as frequent as events make the bridge matter, and a short log mixes fast.
_PRIOR = Hyperparameters(np.array([[1.0, 0.25], [8.0, 2.0], [4.0, 4.0], [12.0, 12.0]]), 2.0)
_DURATION = 20.0


def _trial(states: int, method: str, rng: np.random.Generator) -> dict:
    nothing = Tally(np.zeros((3, states)), np.zeros((3, states)), np.zeros((states, states)))
    served = 0
    while not served:
        # Choosing among logs by what they show leaves the posterior of each as it was.
        rates, generator = draw_rates(nothing, _PRIOR, np.zeros((4, states)), rng)
        arrive, serve, abandon = rates
        seed = int(rng.integers(2**32))
        log = simulate(arrive, serve, abandon, 2, generator, duration=_DURATION, seed=seed)
        served = (log["outcome"] == "served").sum()
    events = read_history(log, None, None, [(0, _DURATION)], "min").events
    chain = GibbsChain(events, states, _PRIOR, method, rng)
    pilot = chain.advance(61)
    if method == "auto":
        # So short a log has no slow direction, so the Metropolis step is given others.
        points = to_point(pilot["rates"][::20], pilot["generator"][::20])
        chain.scheme = chain.scheme._replace(directions=(points[1:3] - points[-1]) / 3)
    draws = chain.advance(400)
    true_fit = forward(events, rates, generator, workspace(events, states))
    return {
        "arrival_rate[1]": (arrive[0], draws["rates"][:, 0, 0]),
        "busiest less calmest": (np.ptp(arrive), np.ptp(draws["rates"][:, 0], axis=1)),
        "service_rate[1]": (serve[0], draws["rates"][:, 1, 0]),
        f"abandonment_rate[{states}]": (abandon[-1], draws["rates"][:, 2, -1]),
        "switch rate, 1 to 2": (generator[0, 1], draws["generator"][:, 0, 1]),
        "log likelihood": (true_fit, draws["log_likelihood"]),
    }


TRIALS = {"gibbs": partial(_trial, 2, "gibbs"), "auto": partial(_trial, 3, "auto")}
WRONG = {"printed": partial(_trial, 2, "printed")}
