"""Trials for `qlib.calibration`."""

from functools import partial

import numpy as np

from qlib._inference.chains import Draws
from qlib._time.clock import Clock
from qlib.modulated._events import read_history
from qlib.modulated._grid.chain import GridChain
from qlib.modulated._grid.modes import find_modes
from qlib.modulated._grid.pilot import find_starts
from qlib.modulated._grid.segments import running_totals
from qlib.modulated._profile import cut_at_cells
from qlib.modulated._sampler.chain import GibbsChain
from qlib.modulated._sampler.conjugate import Hyperparameters, Tally, draw_rates
from qlib.modulated._sampler.filter import ARRIVAL
from qlib.modulated._sampler.lanes import Parameters, log_likelihoods
from qlib.modulated._simulate import simulate

# Switches about as frequent as events make the bridge matter, and a short log mixes fast.
_PRIOR = Hyperparameters(np.array([[1.0, 0.25], [8.0, 2.0], [4.0, 4.0], [12.0, 12.0]]), 2.0)
_DURATION = 20.0
# With a profile the unit is the hour, so that the log has part of each of a day's three cells.
_CELLS, _SLOTS_PER_CELL, _OPENS = 3, 96, "2025-03-03"


def _trial(states: int, method: str, cells: int, rng: np.random.Generator) -> dict:
    nothing = Tally(np.zeros((3, states)), np.zeros((3, states)), np.zeros((states, states)))
    served = 0
    while not served:
        # Choosing among logs by what they show leaves the posterior of each as it was.
        rates, generator = draw_rates(nothing, np.zeros(states), _PRIOR, rng)
        order, heights = np.argsort(rates[ARRIVAL]), np.ones(1)
        rates, generator = rates[:, order], generator[order][:, order]
        options: dict = {"duration": _DURATION, "seed": int(rng.integers(2**32))}
        if cells > 1:
            heights = rng.exponential(size=cells)
            options |= {"profile": heights, "opens": _OPENS, "unit": "h"}
        log = simulate(rates[0], rates[1], rates[2], 2, generator, **options)
        served = (log["outcome"] == "served").sum()
    window = Clock.at(options.get("opens"), "h").times(np.array([0, _DURATION]))
    history = read_history(log, None, None, [window], "h")
    if cells > 1:
        history = cut_at_cells(history, np.tile(np.repeat(range(cells), _SLOTS_PER_CELL), (7, 1)))
    events, cell = history.events, history.cell
    if method == "auto":
        problem, modes = find_modes(running_totals(events, cell), states, _PRIOR, rng)
        draws = _draws(GridChain(problem, find_starts(problem, modes, None, rng), rng), 150)
    else:
        draws = _draws(GibbsChain(events, states, _PRIOR, method, rng), 400)
    scale = np.average(heights[cell], weights=events.gap)
    rates[ARRIVAL], heights = rates[ARRIVAL] * scale, heights / scale
    truth = Parameters(rates[None], generator[None], heights[None])
    drawn = Parameters(draws["rates"], draws["generator"], draws["profile"])
    fits = log_likelihoods(
        events, cell, Parameters(*map(np.concatenate, zip(truth, drawn, strict=True)))
    )
    arrive, serve, abandon = rates
    return {
        "arrival_rate[1]": (arrive[0], draws["rates"][:, 0, 0]),
        "busiest less calmest": (np.ptp(arrive), np.ptp(draws["rates"][:, 0], axis=1)),
        "service_rate[1]": (serve[0], draws["rates"][:, 1, 0]),
        f"abandonment_rate[{states}]": (abandon[-1], draws["rates"][:, 2, -1]),
        "switch rate, 1 to 2": (generator[0, 1], draws["generator"][:, 0, 1]),
        "log likelihood": (fits[0], fits[1:]),
    } | {f"profile[{k + 1}]": (heights[k], draws["profile"][:, k]) for k in range(cells - 1)}


def _draws(chain: GridChain | GibbsChain, length: int) -> Draws:
    """The fifty draws that are ranked, evenly spaced over so many."""
    if isinstance(chain, GridChain):
        chain.warm_up()
    else:
        chain.advance(61)  # so short a log needs none of a full warm-up's searching
    return {name: values[:: length // 50] for name, values in chain.advance(length).items()}


TRIALS = {
    "gibbs": partial(_trial, 2, "gibbs", 1),
    "auto": partial(_trial, 3, "auto", 1),
    "profile": partial(_trial, 2, "auto", _CELLS),
}
WRONG = {"printed": partial(_trial, 2, "printed", 1)}
