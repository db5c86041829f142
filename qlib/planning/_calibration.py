"""Trials for `qlib.calibration`: three days of four intervals, drawn from the model's own prior."""

from functools import partial
from typing import Any

import numpy as np

from qlib.planning._forecast.density import SPREADS, environment
from qlib.planning._forecast.design import (
    SPREAD_NAMES,
    Layout,
    make_cells,
    make_design,
    profile_and_levels,
)
from qlib.planning._forecast.sampler import ProfileChain

_LAYOUT = Layout(np.array([0, 1, 7]), 4, 0.5)


def _trial(rng: np.random.Generator, copies: int = 1) -> dict[str, tuple[float, Any]]:
    """With several `copies` the sampler takes each count that often, and is too sure of itself."""
    design = make_design(_LAYOUT, 3, typical=30.0)
    scalars = rng.normal(design.prior_mean, design.prior_sd)
    # While `precision` is zero, standardised effects are standard normal under the prior.
    position = np.r_[rng.standard_normal(len(design.precision)), scalars]
    (profile,), (levels,) = profile_and_levels(design, position[None])
    world, weekday = environment(scalars[SPREADS:]), _LAYOUT.day_numbers % 7
    counts = np.empty((len(levels), _LAYOUT.intervals))
    for day, t in np.ndindex(counts.shape):
        if t == 0:
            chances = world.initial
        state = rng.choice(len(chances), p=chances)
        mean = np.exp(profile[weekday[day], t] + levels[day]) * world.multiplier[state]
        counts[day, t] = rng.poisson(rng.gamma(world.shape[state], mean / world.shape[state]))
        chances = world.transition[state]

    counts = np.tile(counts, (copies, 1))
    layout = _LAYOUT._replace(day_numbers=np.tile(_LAYOUT.day_numbers, copies))
    cells = make_cells(counts, np.ones(counts.shape), layout.day_numbers % 7)
    chain = ProfileChain(cells, make_design(layout, 3, typical=30.0), rng)
    chain.warm_up()
    draws = chain.advance(100)
    names = [*SPREAD_NAMES, "ordinary spread", "surge spread", "lull spread"]
    names += [
        f"{state} {part}" for state in ("surge", "lull") for part in ("size", "entry", "exit")
    ]
    return {
        "first rate": (
            profile[0, 0] + levels[0],
            draws["profile"][:, 0, 0] + draws["levels"][:, 0],
        ),
        "later rate": (
            profile[1, 2] + levels[1],
            draws["profile"][:, 1, 2] + draws["levels"][:, 1],
        ),
        "change over the day": (
            profile[0, 3] - profile[0, 0],
            np.diff(draws["profile"][:, 0, ::3]),
        ),
        "change of level": (levels[2] - levels[0], draws["levels"][:, 2] - draws["levels"][:, 0]),
        **{name: (scalars[index], draws["scalars"][:, index]) for index, name in enumerate(names)},
    }


TRIALS = {"hmc": _trial}
WRONG = {"counted_three_times": partial(_trial, copies=3)}
